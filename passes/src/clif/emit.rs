//! Helpers for passes that write new instructions and blocks at a cursor.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{
    Block, BlockArg, Endianness, InstBuilder, MemFlagsData, Opcode, Type, Value,
};

use super::edges::{self, Args};

/// Emits `opcode`, whose result has type `ty`.
pub fn inst(at: &mut FuncCursor, opcode: Opcode, ty: Type, args: &[Value]) -> Value {
    if opcode == Opcode::Bitcast {
        return bitcast(at, args[0], ty);
    }
    // Some opcodes take their controlling type from an operand, not from the result.
    let is_typed_by_operand =
        opcode.constraints().use_typevar_operand() && opcode != Opcode::Select;
    let ty = match is_typed_by_operand {
        true => at.func.dfg.value_type(args[0]),
        false if opcode.constraints().is_polymorphic() => ty,
        false => Type::default(),
    };
    let (inst, dfg) = match *args {
        [x] => at.ins().Unary(opcode, ty, x),
        [x, y] => at.ins().Binary(opcode, ty, x, y),
        _ => at.ins().Ternary(opcode, ty, args[0], args[1], args[2]),
    };
    dfg.first_result(inst)
}

/// Reinterprets `value` as `ty`, unless it has that type already.
pub fn bitcast(at: &mut FuncCursor, value: Value, ty: Type) -> Value {
    if at.func.dfg.value_type(value) == ty {
        return value;
    }
    let flags = match ty.is_vector() {
        true => MemFlagsData::new().with_endianness(Endianness::Little),
        false => MemFlagsData::new(),
    };
    at.ins().bitcast(ty, flags, value)
}

/// Makes blocks that follow the cursor's, in order.
pub fn new_blocks<const N: usize>(at: &mut FuncCursor) -> [Block; N] {
    let mut last = at.current_block().expect("the cursor is in a block");
    [(); N].map(|()| {
        last = edges::new_block_after(at.func, last);
        last
    })
}

/// Moves the cursor to `block`, and gives that a parameter like each of `values`.
pub fn enter_with_params(at: &mut FuncCursor, block: Block, values: &[Value]) -> Vec<Value> {
    at.goto_bottom(block);
    let dfg = &mut at.func.dfg;
    let add_param = |&value| dfg.append_block_param(block, dfg.value_type(value));
    values.iter().map(add_param).collect()
}

pub fn as_args(values: &[Value]) -> Args {
    values.iter().map(|&value| BlockArg::from(value)).collect()
}
