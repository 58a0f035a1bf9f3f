//! What the passes may rely on about the machines that will run the code.

use cranelift_codegen::ir::types::{F32, F64, I8, I16, I32, I64, I128};
use cranelift_codegen::ir::{Endianness, Function, Inst, Opcode, Type};
use cranelift_codegen::isa::{CallConv, TargetIsa};
use cranelift_codegen::settings::OptLevel;

use super::effects;
use super::simd::Simd;

/// The alignment of s390x's frames, in bytes. The other targets have 16.
pub const LEAST_STACK_ALIGNMENT: u32 = 8;

/// The properties that hold on every one of a set of targets.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// The targets' byte order. `None` when the targets disagree.
    pub byte_order: Option<Endianness>,
    /// Unaligned loads and stores of up to this many bytes are legal and quick.
    pub widest_unaligned_access: u32,
    pub pointer_type: Type,
    /// The most that a slot can be aligned to, in bytes. Since 0.138 it is an error to ask for
    /// more.
    pub stack_alignment: u32,
    /// Whether one instruction gives the high half of a 64-bit product.
    pub multiplies_wide: bool,
    /// Whether `i8` and `i16` can be rotated.
    pub rotates_narrow_integers: bool,
    /// Whether vector types compile at all. `simd` says which operations are worth using.
    pub has_vectors: bool,
    /// Whether the back ends lower nearly every operation on scalars of up to 64 bits. Some have
    /// many gaps.
    pub is_complete: bool,
    pub simd: Simd,
    /// How many integer registers a call preserves. `None` unless they are scarce.
    pub callee_saved_registers: Option<u8>,
    /// Whether a rotation by a constant may write any register, and so can serve as a move.
    pub copies_by_rotation: bool,
    /// The calling convention of libcalls. `None` when the targets disagree, or if a libcall is a
    /// call of the host.
    pub libcall_convention: Option<CallConv>,
    /// On Pulley a direct call that is not `colocated` leaves the interpreter, and an indirect call
    /// never does.
    pub far_calls_reach_host: bool,
    /// Pulley's back end ignores the offset of a store of an `i128`.
    pub drops_wide_store_offsets: bool,
    /// Whether it is x86-64 without AVX, where a vector operand in memory must be aligned.
    pub lacks_avx: bool,
    /// Whether Cranelift folds an unaligned load into `cmpps` even without AVX, where it faults.
    pub folds_unaligned_loads_into_fcmp: bool,
    /// On Pulley an access traps if its base is null, whatever its offset.
    pub traps_on_null_base: bool,
    /// Whether Cranelift's own optimiser runs, and so gathers the constants of a sum.
    pub reassociates: bool,
    /// Whether a load may be given what an earlier access of the other byte order saw.
    pub confuses_byte_orders: bool,
    /// Whether an `atomic_store` that repeats the one before it may be dropped.
    pub merges_atomic_stores: bool,
    /// Whether a store that may trap is dropped if another with the same trap code overwrites it.
    pub drops_trapping_stores: bool,
    /// Whether a store that starts a join in a loop is dropped if one after the loop overwrites it.
    pub drops_stores_at_joins: bool,
    /// Whether invariants stay in a loop once Cranelift has visited one of its exits.
    pub forgets_loops_at_exits: bool,
    /// Whether a branch on the flag of `uadd_overflow` needs no comparison.
    pub fuses_unsigned_overflow: bool,
    /// The same for `sadd_overflow`.
    pub fuses_signed_overflow: bool,
}

impl Default for Target {
    fn default() -> Self {
        Self::UNKNOWN
    }
}

impl Target {
    /// A 64-bit target of which little can be assumed.
    pub const UNKNOWN: Self = Self {
        byte_order: None,
        widest_unaligned_access: 1,
        pointer_type: I64,
        stack_alignment: LEAST_STACK_ALIGNMENT,
        multiplies_wide: false,
        rotates_narrow_integers: false,
        has_vectors: true,
        is_complete: false,
        simd: Simd::None,
        callee_saved_registers: None,
        copies_by_rotation: false,
        libcall_convention: None,
        far_calls_reach_host: false,
        drops_wide_store_offsets: false,
        lacks_avx: false,
        folds_unaligned_loads_into_fcmp: false,
        traps_on_null_base: false,
        reassociates: true,
        confuses_byte_orders: false,
        merges_atomic_stores: false,
        drops_trapping_stores: false,
        drops_stores_at_joins: false,
        forgets_loops_at_exits: true,
        fuses_unsigned_overflow: false,
        fuses_signed_overflow: false,
    };

    pub fn of(isa: &dyn TargetIsa) -> Self {
        let widest_unaligned_access = match isa.name() {
            "x64" | "aarch64" | "s390x" => 16,
            "riscv64" => 1,
            _ => 8,
        };
        let stack_alignment = match isa.name() {
            "s390x" => LEAST_STACK_ALIGNMENT,
            _ => 16,
        };
        let callee_saved_registers = match (isa.name(), isa.default_call_conv()) {
            ("x64", CallConv::WindowsFastcall) => Some(7),
            ("x64", _) => Some(5),
            _ => None,
        };
        let is_pulley = isa.name().starts_with("pulley");
        let libcall_convention = if is_pulley {
            None
        } else {
            Some(CallConv::for_libcall(isa.flags(), isa.default_call_conv()))
        };
        Self {
            byte_order: Some(isa.endianness()),
            widest_unaligned_access,
            pointer_type: isa.pointer_type(),
            stack_alignment,
            multiplies_wide: matches!(isa.name(), "x64" | "aarch64" | "riscv64"),
            rotates_narrow_integers: !is_pulley,
            is_complete: matches!(isa.name(), "x64" | "aarch64"),
            has_vectors: isa.name() != "riscv64" || has_flag(isa, "has_v"),
            simd: simd_of(isa),
            callee_saved_registers,
            copies_by_rotation: has_flag(isa, "has_bmi2"),
            libcall_convention,
            far_calls_reach_host: is_pulley,
            drops_wide_store_offsets: is_pulley,
            lacks_avx: isa.name() == "x64" && !has_flag(isa, "has_avx"),
            folds_unaligned_loads_into_fcmp: !cfg!(cranelift_since = "0.138"),
            traps_on_null_base: is_pulley,
            reassociates: isa.flags().opt_level() != OptLevel::None,
            confuses_byte_orders: !cfg!(cranelift_since = "0.135"),
            drops_trapping_stores: cfg!(cranelift_since = "0.135"),
            drops_stores_at_joins: cfg!(cranelift_since = "0.135")
                && !cfg!(cranelift_since = "0.136"),
            merges_atomic_stores: !cfg!(cranelift_since = "0.138"),
            forgets_loops_at_exits: !cfg!(cranelift_since = "0.137"),
            fuses_unsigned_overflow: cfg!(cranelift_since = "0.136")
                && matches!(isa.name(), "x64" | "aarch64"),
            fuses_signed_overflow: cfg!(cranelift_since = "0.138") && isa.name() == "x64",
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

    /// Asks `can_speculate` about `inst`.
    pub fn can_speculate_inst(self, func: &Function, inst: Inst) -> bool {
        let args = func.dfg.inst_args(inst);
        let values = args.iter().chain(func.dfg.inst_results(inst));
        let types = values.map(|&value| func.dfg.value_type(value));
        self.can_speculate(func.dfg.insts[inst].opcode(), types)
    }

    /// Returns what can be relied on if the code must run on both targets.
    pub fn shared_with(self, other: Self) -> Self {
        Self {
            byte_order: if_equal(self.byte_order, other.byte_order),
            widest_unaligned_access: self
                .widest_unaligned_access
                .min(other.widest_unaligned_access),
            pointer_type: self.pointer_type,
            stack_alignment: self.stack_alignment.min(other.stack_alignment),
            multiplies_wide: self.multiplies_wide && other.multiplies_wide,
            rotates_narrow_integers: self.rotates_narrow_integers && other.rotates_narrow_integers,
            has_vectors: self.has_vectors && other.has_vectors,
            is_complete: self.is_complete && other.is_complete,
            simd: self.simd.min(other.simd),
            callee_saved_registers: self
                .callee_saved_registers
                .min(other.callee_saved_registers),
            copies_by_rotation: self.copies_by_rotation && other.copies_by_rotation,
            libcall_convention: if_equal(self.libcall_convention, other.libcall_convention),
            far_calls_reach_host: self.far_calls_reach_host || other.far_calls_reach_host,
            drops_wide_store_offsets: self.drops_wide_store_offsets
                || other.drops_wide_store_offsets,
            lacks_avx: self.lacks_avx || other.lacks_avx,
            folds_unaligned_loads_into_fcmp: self.folds_unaligned_loads_into_fcmp
                || other.folds_unaligned_loads_into_fcmp,
            traps_on_null_base: self.traps_on_null_base || other.traps_on_null_base,
            reassociates: self.reassociates && other.reassociates,
            confuses_byte_orders: self.confuses_byte_orders || other.confuses_byte_orders,
            drops_trapping_stores: self.drops_trapping_stores || other.drops_trapping_stores,
            drops_stores_at_joins: self.drops_stores_at_joins || other.drops_stores_at_joins,
            merges_atomic_stores: self.merges_atomic_stores || other.merges_atomic_stores,
            forgets_loops_at_exits: self.forgets_loops_at_exits || other.forgets_loops_at_exits,
            fuses_unsigned_overflow: self.fuses_unsigned_overflow && other.fuses_unsigned_overflow,
            fuses_signed_overflow: self.fuses_signed_overflow && other.fuses_signed_overflow,
        }
    }
}

fn simd_of(isa: &dyn TargetIsa) -> Simd {
    const SSE4_FLAGS: [&str; 3] = ["has_ssse3", "has_sse41", "has_sse42"];
    match isa.name() {
        "x64" if SSE4_FLAGS.iter().all(|flag| has_flag(isa, flag)) => Simd::Sse4,
        "x64" => Simd::Sse2,
        "aarch64" => Simd::Neon,
        _ => Simd::None,
    }
}

fn has_flag(isa: &dyn TargetIsa, name: &str) -> bool {
    isa.isa_flags()
        .iter()
        .any(|flag| flag.name == name && flag.as_bool() == Some(true))
}

fn if_equal<T: PartialEq>(a: Option<T>, b: Option<T>) -> Option<T> {
    if a == b { a } else { None }
}

#[cfg(test)]
mod tests {
    use cranelift_codegen::{isa, settings, verify_function};

    use super::*;
    use crate::clif::{self, lowering};

    /// Returns a function whose fourth instruction applies `opcode` to operands of type `ty`, if
    /// that parses.
    fn function_using(opcode: Opcode, ty: &str) -> Option<Function> {
        let operands = match opcode.constraints().num_fixed_value_arguments() {
            1 => "v0",
            2 => "v0, v1",
            3 => "v0, v1, v2",
            _ => return None,
        };
        let results = match opcode.constraints().num_fixed_results() {
            2 => "v3, v4",
            _ => "v3",
        };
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
        cranelift_reader::parse_functions(&text).ok()?.pop()
    }

    #[test]
    fn what_can_be_speculated_compiles() {
        let mut compiled = 0;
        let mut failures = Vec::new();
        for name in ["x86_64", "aarch64", "riscv64", "s390x", "pulley64"] {
            let flags = settings::Flags::new(settings::builder());
            let isa = isa::lookup_by_name(name).unwrap().finish(flags).unwrap();
            for &opcode in Opcode::all() {
                for ty in ["i8", "i16", "i32", "i64", "i128", "f32", "f64"] {
                    let Some(func) = function_using(opcode, ty) else {
                        continue;
                    };
                    let inst = clif::insts(&func).nth(3).unwrap();
                    if verify_function(&func, &*isa).is_ok()
                        && Target::of(&*isa).can_speculate_inst(&func, inst)
                    {
                        compiled += 1;
                        if lowering::try_to_compile(&func, &*isa).is_err() {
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
