//! What the passes may rely on about the machines that will run the code.

use cranelift_codegen::ir::condcodes::FloatCC;
use cranelift_codegen::ir::types::{F32, F64, I8, I16, I32, I64, I128};
use cranelift_codegen::ir::{Endianness, Function, Inst, Opcode, Type};
use cranelift_codegen::isa::{CallConv, TargetIsa};

use super::effects;

/// The traits that all of a set of targets share.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// `None` when the targets disagree.
    pub byte_order: Option<Endianness>,
    /// Unaligned loads and stores of up to this many bytes are legal and quick.
    pub widest_unaligned_access: u32,
    pub pointer_type: Type,
    /// Whether one instruction gives the high half of a 64-bit product.
    pub multiplies_wide: bool,
    pub rotates_narrow_integers: bool,
    pub has_vectors: bool,
    /// Whether the back ends lower nearly every operation on scalars of up to 64 bits. Some have
    /// many gaps.
    pub is_complete: bool,
    pub simd: Simd,
    /// How many integer registers a call keeps, if they are scarce.
    pub callee_saved_registers: Option<u8>,
    /// `None` when the targets disagree, or if a libcall is a call of the host.
    pub libcall_convention: Option<CallConv>,
    /// On Pulley a direct call that is not `colocated` leaves the interpreter, and an indirect call
    /// never does.
    pub far_calls_reach_host: bool,
    /// Pulley's back end ignores the offset of a store of an `i128`.
    pub drops_wide_store_offsets: bool,
}

/// Which operations on 128-bit vectors Cranelift lowers well.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Simd {
    None,
    /// Those of SSE2.
    Basic,
    /// Those of SSE4.2, which NEON has too.
    Full,
}

impl Simd {
    /// `Uextend` stands for every change of width.
    pub fn supports(self, opcode: Opcode, lane: Type) -> bool {
        use Opcode::*;
        self >= match (opcode, lane.bits()) {
            (Fadd | Fsub | Fmul | Fdiv | Fneg | Fabs | Sqrt, _) => Self::Basic,
            _ if !lane.is_int() => return false,
            (Iadd | Isub | Ineg | Band | Bor | Bxor | Bnot | Ishl | Ushr, _)
            | (Sshr, 16 | 32)
            | (Imul, 16)
            | (Icmp, ..=32) => Self::Basic,
            (Imul, 32) | (Smin | Smax | Umin | Umax | Iabs, ..=32) | (Icmp | Uextend, _) => {
                Self::Full
            }
            _ => return false,
        }
    }

    pub fn compares_floats(cond: FloatCC) -> bool {
        use FloatCC::*;
        matches!(
            cond,
            Equal | NotEqual | LessThan | LessThanOrEqual | GreaterThan | GreaterThanOrEqual
        )
    }
}

impl Target {
    #[cfg(test)]
    pub const UNKNOWN: Self = Self {
        byte_order: None,
        widest_unaligned_access: 1,
        pointer_type: I64,
        multiplies_wide: false,
        rotates_narrow_integers: false,
        has_vectors: true,
        is_complete: false,
        simd: Simd::None,
        callee_saved_registers: None,
        libcall_convention: None,
        far_calls_reach_host: false,
        drops_wide_store_offsets: false,
    };

    pub fn of(isa: &dyn TargetIsa) -> Self {
        let widest_unaligned_access = match isa.name() {
            "x64" | "aarch64" | "s390x" => 16,
            "riscv64" => 1,
            _ => 8,
        };
        let is_set = |name| {
            isa.isa_flags()
                .iter()
                .any(|flag| flag.name == name && flag.as_bool() == Some(true))
        };
        let simd = match isa.name() {
            "x64"
                if !["has_ssse3", "has_sse41", "has_sse42"]
                    .into_iter()
                    .all(is_set) =>
            {
                Simd::Basic
            }
            "x64" | "aarch64" => Simd::Full,
            _ => Simd::None,
        };
        let is_pulley = isa.name().starts_with("pulley");
        let has_vectors = isa.name() != "riscv64" || is_set("has_v");
        Self {
            byte_order: Some(isa.endianness()),
            widest_unaligned_access,
            pointer_type: isa.pointer_type(),
            multiplies_wide: matches!(isa.name(), "x64" | "aarch64" | "riscv64"),
            rotates_narrow_integers: !is_pulley,
            is_complete: matches!(isa.name(), "x64" | "aarch64"),
            simd,
            callee_saved_registers: (isa.name() == "x64").then(|| {
                if isa.default_call_conv() == CallConv::WindowsFastcall {
                    7
                } else {
                    5
                }
            }),
            libcall_convention: (!is_pulley)
                .then(|| CallConv::for_libcall(isa.flags(), isa.default_call_conv())),
            far_calls_reach_host: is_pulley,
            drops_wide_store_offsets: is_pulley,
            has_vectors,
        }
    }

    /// Whether `opcode` may be computed where it might not have been, on operands and results of
    /// these types.
    ///
    /// It must be pure, and known to compile: Cranelift may have been about to delete it with a
    /// block that is dead.
    pub fn can_speculate(self, opcode: Opcode, mut types: impl Iterator<Item = Type>) -> bool {
        use Opcode::*;
        let is_plain = |ty: Type| matches!(ty, I8 | I16 | I32 | I64 | F32 | F64);
        match opcode {
            Iconcat | Isplit => types.any(|ty| ty == I128),
            Uextend | Sextend | Ireduce | Iadd | Isub | Icmp => types.all(Type::is_int),
            Iconst | F32const | F64const | StackAddr | SymbolValue | FuncAddr | Select | Imul
            | Ineg | Ishl | Ushr | Sshr | Fadd | Fsub | Fmul | Fdiv | Fneg | Fabs => {
                types.all(is_plain)
            }
            Band | Bor | Bxor | Bnot => types.all(|ty| is_plain(ty) && ty.is_int()),
            UaddOverflowCin | SaddOverflowCin | UsubOverflowBin | SsubOverflowBin | Cls
            | UaddSat | SaddSat | UsubSat | SsubSat | AvgRound | Bitselect | Blendv | TlsValue => {
                false
            }
            _ => self.is_complete && effects::is_pure(opcode) && types.all(is_plain),
        }
    }

    pub fn can_speculate_inst(self, func: &Function, inst: Inst) -> bool {
        let values = func
            .dfg
            .inst_args(inst)
            .iter()
            .chain(func.dfg.inst_results(inst));
        self.can_speculate(
            func.dfg.insts[inst].opcode(),
            values.map(|&value| func.dfg.value_type(value)),
        )
    }

    pub fn shared_with(self, other: Self) -> Self {
        Self {
            byte_order: self
                .byte_order
                .filter(|_| self.byte_order == other.byte_order),
            widest_unaligned_access: self
                .widest_unaligned_access
                .min(other.widest_unaligned_access),
            pointer_type: self.pointer_type,
            multiplies_wide: self.multiplies_wide && other.multiplies_wide,
            rotates_narrow_integers: self.rotates_narrow_integers && other.rotates_narrow_integers,
            has_vectors: self.has_vectors && other.has_vectors,
            is_complete: self.is_complete && other.is_complete,
            simd: self.simd.min(other.simd),
            callee_saved_registers: self
                .callee_saved_registers
                .min(other.callee_saved_registers),
            libcall_convention: self
                .libcall_convention
                .filter(|_| self.libcall_convention == other.libcall_convention),
            far_calls_reach_host: self.far_calls_reach_host || other.far_calls_reach_host,
            drops_wide_store_offsets: self.drops_wide_store_offsets
                || other.drops_wide_store_offsets,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use cranelift_codegen::{Context, isa, settings, verify_function};

    use super::*;

    #[test]
    fn what_can_be_speculated_compiles() {
        let (mut compiled, mut failures) = (0, Vec::new());
        for name in ["x86_64", "aarch64", "riscv64", "s390x", "pulley64"] {
            let isa = isa::lookup_by_name(name)
                .unwrap()
                .finish(settings::Flags::new(settings::builder()));
            let isa = isa.unwrap();
            for &opcode in Opcode::all() {
                let operands = match opcode.constraints().num_fixed_value_arguments() {
                    count @ 1..=3 => ["v0", "v1", "v2"][..count].join(", "),
                    _ => continue,
                };
                let results =
                    ["v3", "v3, v4"][usize::from(opcode.constraints().num_fixed_results() == 2)];
                for ty in ["i8", "i16", "i32", "i64", "i128", "f32", "f64"] {
                    let text = format!(
                        "function %f(i64) {{
                         block0(v9: i64):
                             v0 = load.{ty} notrap v9
                             v1 = load.{ty} notrap v9+16
                             v2 = load.{ty} notrap v9+32
                             {results} = {opcode} {operands}
                             store notrap v3, v9
                             return
                         }}"
                    );
                    let Ok(mut functions) = cranelift_reader::parse_functions(&text) else {
                        continue;
                    };
                    let func = functions.remove(0);
                    let inst = crate::clif::insts(&func).nth(3).unwrap();
                    if verify_function(&func, &*isa).is_ok()
                        && Target::of(&*isa).can_speculate_inst(&func, inst)
                    {
                        compiled += 1;
                        let compiles = || {
                            Context::for_function(func)
                                .compile(&*isa, &mut Default::default())
                                .is_ok()
                        };
                        if !catch_unwind(AssertUnwindSafe(compiles)).unwrap_or(false) {
                            failures.push(format!("{name}: {opcode}.{ty}"));
                        }
                    }
                }
            }
        }
        assert!(
            compiled > 400 && failures.is_empty(),
            "{compiled} {failures:?}"
        );
    }
}
