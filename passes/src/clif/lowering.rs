//! Whether Cranelift can compile a function.
//!
//! Every back end lacks some operations, and Cranelift's optimiser does not know which. It turns
//! `x - (x + y)` into `ineg.i128` for Pulley, and it may or may not delete a dead `usub_overflow`.
//! Any pass can change what it does, so the only sure test is a trial compilation. Most functions
//! need none: they keep to operations that are always lowered, and that the optimiser rewrites only
//! into each other.

use std::panic::{self, AssertUnwindSafe};

use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::types::{F32, F32X4, F64, I8, I8X16, I16, I16X8, I32, I32X4, I64, I128};
use cranelift_codegen::ir::{Function, Inst, Opcode, Type, Value};
use cranelift_codegen::isa::TargetIsa;

use super::simd::Simd;
use super::target::Target;

/// A frame is at most 1 GiB, so this offset plus a slot's place in the frame still fits an `i32`.
const MAX_SLOT_OFFSET: u32 = 1 << 29;

/// Compiles a copy of `func`, and says why if that fails.
pub fn try_to_compile(func: &Function, isa: &dyn TargetIsa) -> Result<(), String> {
    let mut context = Context::for_function(func.clone());
    let compile = || match context.compile(isa, &mut ControlPlane::default()) {
        Ok(_) => Ok(()),
        Err(error) => Err(error.inner.to_string()),
    };
    catch_panic(compile)?
}

/// Runs `compile`, and turns a panic into its message. Some back ends panic on what they cannot
/// lower.
pub fn catch_panic<T>(compile: impl FnOnce() -> T) -> Result<T, String> {
    panic::catch_unwind(AssertUnwindSafe(compile)).map_err(|payload| {
        let message = match payload.downcast_ref::<String>() {
            Some(formatted) => formatted.as_str(),
            None => payload
                .downcast_ref::<&str>()
                .unwrap_or(&"it does not say why"),
        };
        format!("Cranelift panics: {message}")
    })
}

/// Whether `func` can do without `try_to_compile`. It must have been through the pass
/// `narrow-rotations`, if the target needs that.
pub fn is_sure_to_compile(func: &Function, target: Target) -> bool {
    let has_plain_type = |&value: &Value| {
        let ty = func.dfg.value_type(value);
        is_plain(ty) || is_plain_vector(ty, target)
    };
    let is_sure = |inst| {
        let has_plain_types = func.dfg.inst_args(inst).iter().all(has_plain_type)
            && func.dfg.inst_results(inst).iter().all(has_plain_type);
        if has_plain_types {
            is_always_lowered(func, inst, target)
        } else {
            is_lowered_wide_move(func, inst, target)
        }
    };
    func.layout.blocks().all(|block| {
        func.dfg.block_params(block).iter().all(has_plain_type)
            && func.layout.block_insts(block).all(is_sure)
    })
}

/// Whether `inst` only puts an `i128` together, takes it apart, loads it or stores it, and the
/// target lowers all of those.
fn is_lowered_wide_move(func: &Function, inst: Inst, target: Target) -> bool {
    if !target.is_complete {
        return false;
    }
    let ty = func.dfg.ctrl_typevar(inst);
    match func.dfg.insts[inst].opcode() {
        Opcode::Load | Opcode::Store | Opcode::Uextend | Opcode::Sextend => {
            ty == I128 && is_always_lowered(func, inst, target)
        }
        Opcode::Isplit => ty == I128,
        Opcode::Iconcat => ty == I64,
        _ => false,
    }
}

/// Whether `ty` is a scalar type that every back end supports.
fn is_plain(ty: Type) -> bool {
    matches!(ty, I8 | I16 | I32 | I64 | F32 | F64)
}

fn is_plain_vector(ty: Type, target: Target) -> bool {
    target.is_complete && ty.is_vector() && ty.bits() == 128 && is_plain(ty.lane_type())
}

/// Whether the target can lower `inst`, whose operands and results are plain scalars or vectors.
fn is_always_lowered(func: &Function, inst: Inst, target: Target) -> bool {
    use Opcode::*;
    let data = &func.dfg.insts[inst];
    let args = func.dfg.inst_args(inst);
    let values = args.iter().chain(func.dfg.inst_results(inst));
    let mut types = values.map(|&value| func.dfg.value_type(value));
    match data.opcode() {
        Nop | Jump | Brif | BrTable | Return | Trap | Trapz | Trapnz => true,
        Call | CallIndirect | TryCall | TryCallIndirect | ReturnCall | ReturnCallIndirect => true,
        Iconst | F32const | F64const | Vconst | StackAddr | SymbolValue | FuncAddr | Splat => true,
        Load | Uload8 | Sload8 | Uload16 | Sload16 | Uload32 | Sload32 | Store | Istore8
        | Istore16 | Istore32 | Uload8x8 | Sload8x8 | Uload16x4 | Sload16x4 | Uload32x2
        | Sload32x2 => {
            let order = data
                .memflags()
                .and_then(|flags| func.dfg.mem_flags[flags].explicit_endianness());
            // The address may turn out to be a slot's. Cranelift panics if the offsets overflow.
            let is_far = |offset: i32| offset.unsigned_abs() > MAX_SLOT_OFFSET;
            let may_overflow =
                !func.sized_stack_slots.is_empty() && data.load_store_offset().is_some_and(is_far);
            !may_overflow && (order.is_none() || order == target.byte_order)
        }
        Bitcast | Extractlane | Insertlane | Shuffle => true,
        SwidenLow | SwidenHigh | UwidenLow | UwidenHigh | FvpromoteLow | Fvdemote => true,
        VanyTrue => true,
        VhighBits => func.dfg.ctrl_typevar(inst) == I32 && types.all(|ty| ty.lane_type().is_int()),
        ScalarToVector => func.dfg.ctrl_typevar(inst).lane_type().is_float(),
        UaddSat | SaddSat | UsubSat | SsubSat | AvgRound | Snarrow | Unarrow => {
            types.all(|ty| ty.is_vector() && ty.lane_bits() <= 32)
                && func.dfg.value_type(func.dfg.first_result(inst)).lane_bits() <= 16
        }
        IaddPairwise => matches!(func.dfg.ctrl_typevar(inst), I16X8 | I32X4),
        FcvtFromSint | FcvtFromUint | FcvtToSintSat | FcvtToUintSat
            if func.dfg.ctrl_typevar(inst).is_vector() =>
        {
            types.all(|ty| matches!(ty, F32X4 | I32X4))
        }
        Imul => func.dfg.ctrl_typevar(inst) != I8X16,
        Iadd | Isub | Ineg | Iabs | Smin | Smax | Umin | Umax | Band | Bor | Bxor | Bnot | Ishl
        | Ushr | Sshr | Icmp => types.all(|ty| ty.lane_type().is_int()),
        Umulhi | Smulhi | Udiv | Sdiv | Urem | Srem | Clz | Ctz | Popcnt | Bswap | Bmask
        | Uextend | Sextend | Ireduce => types.all(Type::is_int),
        Bitselect => types.all(Type::is_vector),
        Fadd | Fsub | Fmul | Fdiv | Fneg | Fabs | Sqrt => true,
        Fcmp => {
            data.fp_cond_code().is_some_and(Simd::compares_floats)
                || (target.is_complete && types.all(is_plain))
        }
        Rotl | Rotr => {
            let is_narrow = func.dfg.ctrl_typevar(inst).bits() < 32;
            types.all(Type::is_int) && (!is_narrow || target.rotates_narrow_integers)
        }
        Select | Fcopysign | Fmin | Fmax | Fpromote | Fdemote | FcvtFromSint | FcvtFromUint
        | Ceil | Floor | Trunc | Nearest => types.all(is_plain),
        FcvtToSint | FcvtToUint | FcvtToSintSat | FcvtToUintSat | UaddOverflowTrap => {
            types.all(|ty| is_plain(ty) && ty.bits() >= 32)
        }
        UaddOverflow if matches!(func.dfg.ctrl_typevar(inst), I32 | I64) => true,
        UaddOverflow | SaddOverflow | UsubOverflow | SsubOverflow | UmulOverflow | SmulOverflow
        | Bitrev | SelectSpectreGuard => target.is_complete && types.all(Type::is_int),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
    use cranelift_codegen::isa::{self, OwnedTargetIsa};
    use cranelift_codegen::settings::{self, Configurable};
    use cranelift_codegen::verify_function;

    use super::*;

    const TYPES: [&str; 13] = [
        "i8", "i16", "i32", "i64", "i128", "f32", "f64", "i8x16", "i16x8", "i32x4", "i64x2",
        "f32x4", "f64x2",
    ];

    /// The operations that Cranelift's rules can introduce on integers of up to 64 bits.
    const MADE_BY_RULES: &str = "iadd isub imul ineg iabs umulhi smulhi smin smax umin umax \
                                 band bor bxor bnot ishl ushr sshr rotl bswap";

    /// The operations that they can introduce on vectors of integers.
    const MADE_FROM_VECTORS: &str =
        "iadd isub ineg iabs smin smax umin umax band bor bxor bnot ishl ushr sshr";

    fn targets() -> [OwnedTargetIsa; 5] {
        let mut flags = settings::builder();
        flags.set("opt_level", "speed").unwrap();
        let flags = settings::Flags::new(flags);
        ["x86_64", "aarch64", "riscv64", "s390x", "pulley64"].map(|name| {
            isa::lookup_by_name(name)
                .unwrap()
                .finish(flags.clone())
                .unwrap()
        })
    }

    /// The ways in which an instruction with `opcode` might be written. Most are invalid.
    fn forms(opcode: &str) -> Vec<String> {
        let mut forms = vec![
            format!("v3 = {opcode} v0"),
            format!("v3 = {opcode} v0, v1"),
            format!("v3 = {opcode} v0, 1"),
            format!("v3 = {opcode} v0, v1, user1"),
            format!("v3 = {opcode} v0, v9"),
            format!("v3 = {opcode} v0, v1, v0"),
            format!("v3 = {opcode} v9, v0, v1"),
            format!("v3, v4 = {opcode} v0\n store notrap v4, v9+32"),
            format!("v3, v4 = {opcode} v0, v1\n store notrap v4, v9+32"),
        ];
        forms.extend(TYPES.map(|result| format!("v3 = {opcode}.{result} v0")));
        forms.extend(TYPES.map(|result| format!("v3 = {opcode}.{result} user1 v9+0x7fff_fff0")));
        if opcode == "icmp" {
            for cond in IntCC::all() {
                forms.push(format!("v3 = icmp {cond} v0, v1"));
            }
        }
        if opcode == "fcmp" {
            for cond in FloatCC::all() {
                forms.push(format!("v3 = fcmp {cond} v0, v1"));
            }
        }
        forms
    }

    /// Wraps `form` in a function whose `v0` and `v1` have type `ty`, if the result is valid.
    fn valid_function(form: &str, ty: &str, isa: &dyn TargetIsa) -> Option<Function> {
        let text = format!(
            "function %f(i64) {{
             block0(v9: i64):
                 v0 = load.{ty} notrap v9
                 v1 = load.{ty} notrap v9+16
                 {form}
                 store v3, v9
                 return
             }}"
        );
        let func = cranelift_reader::parse_functions(&text).ok()?.pop()?;
        verify_function(&func, isa).is_ok().then_some(func)
    }

    /// The valid functions that apply `opcode` to operands of type `ty`.
    fn uses(opcode: &str, ty: &str, isa: &dyn TargetIsa) -> Vec<Function> {
        // The parser and the verifier panic on a few of the invalid ones.
        forms(opcode)
            .iter()
            .filter_map(|form| catch_panic(|| valid_function(form, ty, isa)).ok()?)
            .collect()
    }

    fn are_all_uses_sure(opcode: &str, ty: &str, isa: &dyn TargetIsa) -> bool {
        let target = Target::of(isa);
        uses(opcode, ty, isa)
            .iter()
            .all(|func| is_sure_to_compile(func, target))
    }

    #[test]
    fn what_is_sure_to_compile_does() {
        let mut compiled = 0;
        let mut failures = Vec::new();
        for isa in targets() {
            for opcode in Opcode::all().iter().map(Opcode::to_string) {
                for func in TYPES.into_iter().flat_map(|ty| uses(&opcode, ty, &*isa)) {
                    if is_sure_to_compile(&func, Target::of(&*isa)) {
                        compiled += 1;
                        if let Err(error) = try_to_compile(&func, &*isa) {
                            failures.push(format!("{}: {error}\n{func}", isa.name()));
                        }
                    }
                }
            }
        }
        assert!(
            compiled > 1000 && failures.is_empty(),
            "{compiled} {}",
            failures.concat()
        );
    }

    #[test]
    fn moving_a_wide_integer_needs_no_trial_but_arithmetic_on_it_does() {
        let cases = [
            ("v3 = load.i128 v9", "i64", true),
            ("v3 = uextend.i128 v0", "i32", true),
            ("v3 = iconcat v0, v1", "i64", true),
            ("v3, v4 = isplit v0", "i128", true),
            ("v3 = imul v0, v1", "i128", false),
            ("v3 = ireduce.i64 v0", "i128", false),
        ];
        for isa in targets() {
            let target = Target::of(&*isa);
            for (form, ty, is_move) in cases {
                let func = valid_function(form, ty, &*isa).unwrap();
                let is_sure = is_sure_to_compile(&func, target);
                assert_eq!(
                    is_sure,
                    is_move && target.is_complete,
                    "{form} on {}",
                    isa.name()
                );
            }
        }
    }

    #[test]
    fn what_the_optimiser_makes_of_it_is_sure_to_compile_too() {
        for isa in targets() {
            let target = Target::of(&*isa);
            for opcode in MADE_BY_RULES.split(' ') {
                for ty in ["i8", "i16", "i32", "i64"] {
                    let is_hidden = opcode == "rotl"
                        && !target.rotates_narrow_integers
                        && matches!(ty, "i8" | "i16");
                    let is_sure = are_all_uses_sure(opcode, ty, &*isa);
                    assert_eq!(is_sure, !is_hidden, "{opcode}.{ty} on {}", isa.name());
                }
            }
            if !target.is_complete {
                continue;
            }
            for opcode in MADE_FROM_VECTORS.split(' ') {
                for ty in ["i8x16", "i16x8", "i32x4", "i64x2"] {
                    let is_sure = are_all_uses_sure(opcode, ty, &*isa);
                    assert!(is_sure, "{opcode}.{ty} on {}", isa.name());
                }
            }
        }
    }
}
