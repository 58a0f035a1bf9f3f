//! Small functions, built in CLIF, that join compiled code to Rust. Values cross in 16-byte cells.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{
    AbiParam, BlockCall, Endianness, ExceptionTableData, ExceptionTableItem, Function, InstBuilder,
    MemFlagsData, Signature, StackSlotData, StackSlotKind, Type, UserFuncName, Value,
};
use cranelift_codegen::isa::{CallConv, TargetIsa};

use crate::version;

const CELL: i32 = 16;

pub fn of_pointers(isa: &dyn TargetIsa, count: usize, call_conv: CallConv) -> Signature {
    Signature {
        params: vec![AbiParam::new(isa.pointer_type()); count],
        returns: Vec::new(),
        call_conv,
    }
}

/// A function whose entry block `body` fills, given its parameters.
pub fn build(signature: Signature, body: impl FnOnce(&mut FuncCursor, &[Value])) -> Function {
    let mut func = Function::with_name_signature(UserFuncName::default(), signature.clone());
    let entry = func.dfg.make_block();
    func.layout.append_block(entry);
    let params: Vec<_> = signature
        .params
        .iter()
        .map(|param| func.dfg.append_block_param(entry, param.value_type))
        .collect();
    body(&mut FuncCursor::new(&mut func).at_bottom(entry), &params);
    func
}

fn cell_flags(ty: Type) -> MemFlagsData {
    if ty.is_vector() {
        MemFlagsData::trusted().with_endianness(Endianness::Little)
    } else {
        MemFlagsData::trusted()
    }
}

fn load_cells(at: &mut FuncCursor, cells: Value, params: &[AbiParam]) -> Vec<Value> {
    let load = |(param, index): (&AbiParam, i32)| {
        at.ins().load(
            param.value_type,
            cell_flags(param.value_type),
            cells,
            index * CELL,
        )
    };
    params.iter().zip(0..).map(load).collect()
}

fn store_cells(at: &mut FuncCursor, cells: Value, values: &[Value]) {
    for (&value, index) in values.iter().zip(0..) {
        let flags = cell_flags(at.func.dfg.value_type(value));
        // Pulley's back end would ignore an offset in a store of an `i128`.
        let cell = at.ins().iadd_imm_s(cells, i64::from(index * CELL));
        at.ins().store(flags, value, cell, 0);
    }
}

/// `(callee, cells)`: calls a function of this signature on the cells, and leaves its results in
/// them.
pub fn trampoline(isa: &dyn TargetIsa, signature: &Signature) -> Function {
    build(of_pointers(isa, 2, CallConv::Tail), |at, params| {
        let arguments = load_cells(at, params[1], &signature.params);
        let signature = at.func.import_signature(signature.clone());
        let call = at.ins().call_indirect(signature, params[0], &arguments);
        let results = at.func.dfg.inst_results(call).to_vec();
        store_cells(at, params[1], &results);
        at.ins().return_(&[]);
    })
}

/// A function of this signature that calls `host(context, cells, its own frame)`.
pub fn stub(isa: &dyn TargetIsa, signature: &Signature, host: usize, context: usize) -> Function {
    build(signature.clone(), |at, params| {
        let size = signature.params.len().max(signature.returns.len()).max(1) as u32 * CELL as u32;
        let slot = at.func.create_sized_stack_slot(StackSlotData::new(
            StackSlotKind::ExplicitSlot,
            size,
            version::most_align_shift(isa).min(4),
        ));
        let cells = at.ins().stack_addr(isa.pointer_type(), slot, 0);
        store_cells(at, cells, params);
        let [host, context] =
            [host, context].map(|address| at.ins().iconst(isa.pointer_type(), address as i64));
        let frame = at.ins().get_frame_pointer(isa.pointer_type());
        let host_signature = at
            .func
            .import_signature(of_pointers(isa, 3, isa.default_call_conv()));
        at.ins()
            .call_indirect(host_signature, host, &[context, cells, frame]);
        let results = load_cells(at, cells, &signature.returns);
        at.ins().return_(&results);
    })
}

/// A function that never returns, and so does for any signature.
pub fn crash(isa: &dyn TargetIsa) -> Function {
    build(of_pointers(isa, 0, isa.default_call_conv()), |at, _| {
        let null = at.ins().iconst(isa.pointer_type(), 0);
        at.ins().store(MemFlagsData::trusted(), null, null, 0);
        at.ins().return_(&[]);
    })
}

/// `(trampoline, callee, cells, recovery)`: calls the trampoline under a handler for every
/// exception, which makes Cranelift save every register. Meanwhile `recovery` holds that handler's
/// address, stack and frame pointers, so that a signal handler can jump there.
pub fn guard(isa: &dyn TargetIsa) -> Function {
    build(
        of_pointers(isa, 4, isa.default_call_conv()),
        |at, params| {
            let (&[trampoline, callee, cells, recovery], pointer) = (params, isa.pointer_type())
            else {
                unreachable!()
            };
            let [calling, returned, caught] = [(); 3].map(|()| at.func.dfg.make_block());
            at.ins().jump(calling, &[]);
            at.insert_block(calling);
            let handler = at.ins().get_exception_handler_address(pointer, calling, 0);
            let fields = [
                handler,
                at.ins().get_stack_pointer(pointer),
                at.ins().get_frame_pointer(pointer),
            ];
            for (index, field) in fields.into_iter().enumerate().rev() {
                at.ins().store(
                    MemFlagsData::trusted(),
                    field,
                    recovery,
                    index as i32 * pointer.bytes() as i32,
                );
            }
            let signature = at
                .func
                .import_signature(of_pointers(isa, 2, CallConv::Tail));
            let [on_return, on_throw] = [returned, caught]
                .map(|block| BlockCall::new(block, [], &mut at.func.dfg.value_lists));
            let table = at.func.dfg.exception_tables.push(ExceptionTableData::new(
                signature,
                on_return,
                [ExceptionTableItem::Default(on_throw)],
            ));
            at.ins()
                .try_call_indirect(trampoline, &[callee, cells], table);
            for block in [returned, caught] {
                at.insert_block(block);
                let null = at.ins().iconst(pointer, 0);
                at.ins().store(MemFlagsData::trusted(), null, recovery, 0);
                at.ins().return_(&[]);
            }
        },
    )
}
