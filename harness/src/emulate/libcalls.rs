//! Cranelift's libcalls, written in CLIF, since an emulated machine has no C library.

use anyhow::{Result, bail};
use cranelift_codegen::ir::{Function, LibCall};
use cranelift_codegen::isa::TargetIsa;

/// Copies upwards if the destination is the lower, and otherwise downwards.
const MEMMOVE: &str = "
function %memmove(i64, i64, i64) -> i64 {
block0(v0: i64, v1: i64, v2: i64):
    v3 = iconst.i64 0
    v4 = iconst.i64 1
    v5 = iconst.i64 -1
    v6 = icmp ult v0, v1
    v7 = iadd v2, v5
    v8 = select v6, v3, v7
    v9 = select v6, v4, v5
    brif v2, block1(v8, v2), block2

block1(v10: i64, v11: i64):
    v12 = iadd v1, v10
    v13 = load.i8 notrap v12
    v14 = iadd v0, v10
    store notrap v13, v14
    v15 = iadd v10, v9
    v16 = iadd v11, v5
    brif v16, block1(v15, v16), block2

block2:
    return v0
}";

const MEMSET: &str = "
function %memset(i64, i32, i64) -> i64 {
block0(v0: i64, v1: i32, v2: i64):
    v3 = iconst.i64 1
    brif v2, block1(v0, v2), block2

block1(v4: i64, v5: i64):
    istore8 notrap v1, v4
    v6 = iadd v4, v3
    v7 = isub v5, v3
    brif v7, block1(v6, v7), block2

block2:
    return v0
}";

const MEMCMP: &str = "
function %memcmp(i64, i64, i64) -> i32 {
block0(v0: i64, v1: i64, v2: i64):
    v3 = iconst.i32 0
    v4 = iconst.i64 1
    brif v2, block1(v0, v1, v2), block3(v3)

block1(v5: i64, v6: i64, v7: i64):
    v8 = uload8.i32 notrap v5
    v9 = uload8.i32 notrap v6
    v10 = isub v8, v9
    brif v10, block3(v10), block2

block2:
    v11 = iadd v5, v4
    v12 = iadd v6, v4
    v13 = isub v7, v4
    brif v13, block1(v11, v12, v13), block3(v3)

block3(v14: i32):
    return v14
}";

pub fn body(libcall: LibCall, isa: &dyn TargetIsa) -> Result<Function> {
    let text = match libcall {
        LibCall::Memcpy | LibCall::Memmove => MEMMOVE.to_owned(),
        LibCall::Memset => MEMSET.to_owned(),
        LibCall::Memcmp => MEMCMP.to_owned(),
        LibCall::CeilF32 => one_instruction("ceil", "f32", 1),
        LibCall::CeilF64 => one_instruction("ceil", "f64", 1),
        LibCall::FloorF32 => one_instruction("floor", "f32", 1),
        LibCall::FloorF64 => one_instruction("floor", "f64", 1),
        LibCall::TruncF32 => one_instruction("trunc", "f32", 1),
        LibCall::TruncF64 => one_instruction("trunc", "f64", 1),
        LibCall::NearestF32 => one_instruction("nearest", "f32", 1),
        LibCall::NearestF64 => one_instruction("nearest", "f64", 1),
        LibCall::FmaF32 => one_instruction("fma", "f32", 3),
        LibCall::FmaF64 => one_instruction("fma", "f64", 3),
        _ => bail!("the libcall {libcall} cannot be linked here"),
    };
    let mut func = cranelift_reader::parse_functions(&text)?.remove(0);
    func.signature.call_conv = isa.default_call_conv();
    Ok(func)
}

/// None of the emulated targets turns these instructions back into libcalls.
fn one_instruction(opcode: &str, ty: &str, arity: usize) -> String {
    let values = &["v0", "v1", "v2"][..arity];
    let types = vec![ty; arity].join(", ");
    let params = values
        .iter()
        .map(|value| format!("{value}: {ty}"))
        .collect::<Vec<_>>()
        .join(", ");
    let operands = values.join(", ");
    format!(
        "function %{opcode}({types}) -> {ty} {{
         block0({params}):
             v3 = {opcode} {operands}
             return v3
         }}"
    )
}
