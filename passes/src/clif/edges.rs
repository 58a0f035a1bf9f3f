//! Control-flow edges and the arguments that they carry.
//!
//! A terminator may reach one block many times with different arguments, so an edge is a source
//! and a position among its destinations, never a pair of blocks.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{
    Block, BlockArg, BlockCall, ExceptionTableData, ExceptionTableItem, Function, Inst,
    InstBuilder, InstructionData, Opcode, TrapCode, Value,
};
use smallvec::SmallVec;

use super::terminator;

pub type Args = SmallVec<[BlockArg; 8]>;

/// One of the destinations of a block's terminator.
///
/// `brif` lists its true side first, `br_table` its default, and `try_call` lists its normal return
/// last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Edge {
    pub from: Block,
    pub index: u32,
}

impl Edge {
    pub fn new(from: Block, index: usize) -> Self {
        Self {
            from,
            index: index as u32,
        }
    }

    /// The other edge of the same `brif`.
    pub fn opposite(self) -> Self {
        Self {
            index: 1 - self.index,
            ..self
        }
    }

    fn call(self, func: &Function) -> BlockCall {
        destinations(func, terminator(func, self.from))[self.index as usize]
    }

    pub fn target(self, func: &Function) -> Block {
        self.call(func).block(&func.dfg.value_lists)
    }

    pub fn args(self, func: &Function) -> impl ExactSizeIterator<Item = BlockArg> + '_ {
        self.call(func).args(&func.dfg.value_lists)
    }

    /// The value passed to parameter `position`, unless it is a `retN` or `exnN`.
    pub fn value(self, func: &Function, position: usize) -> Option<Value> {
        let value = self.args(func).nth(position)?.as_value()?;
        Some(func.dfg.resolve_aliases(value))
    }

    pub fn redirect(self, func: &mut Function, target: Block, args: &[BlockArg]) {
        let call = func.dfg.block_call(target, args);
        *self.call_mut(func) = call;
    }

    /// Sends the edge to `target`, with the arguments that it has.
    pub fn retarget(self, func: &mut Function, target: Block) {
        let mut call = self.call(func);
        call.set_block(target, &mut func.dfg.value_lists);
    }

    pub fn append_arg(self, func: &mut Function, value: Value) {
        let mut call = self.call(func);
        call.append_argument(value, &mut func.dfg.value_lists);
        *self.call_mut(func) = call;
    }

    fn call_mut(self, func: &mut Function) -> &mut BlockCall {
        let inst = terminator(func, self.from);
        let dfg = &mut func.stencil.dfg;
        let calls =
            dfg.insts[inst].branch_destination_mut(&mut dfg.jump_tables, &mut dfg.exception_tables);
        &mut calls[self.index as usize]
    }

    /// Replaces the source's terminator by a jump along this edge.
    pub fn make_unconditional(self, func: &mut Function) {
        let destination = self.call(func);
        let inst = terminator(func, self.from);
        func.dfg.insts[inst] = InstructionData::Jump {
            opcode: Opcode::Jump,
            destination,
        };
    }

    /// How CLIF would name this edge: `true`, `default`, `3`, `tag1`, `return`, or nothing for a
    /// jump.
    pub fn label(self, func: &Function) -> String {
        let data = &func.dfg.insts[terminator(func, self.from)];
        if let Some(table) = data.exception_table() {
            return exception_label(&func.dfg.exception_tables[table], self.index);
        }
        match (data.opcode(), self.index) {
            (Opcode::Brif, index) => (index == 0).to_string(),
            (Opcode::BrTable, 0) => "default".to_owned(),
            (Opcode::BrTable, index) => (index - 1).to_string(),
            _ => String::new(),
        }
    }
}

/// Names the edge at `index` of a `try_call` that has this `table`.
fn exception_label(table: &ExceptionTableData, index: u32) -> String {
    let mut handlers = table.items().filter_map(|item| match item {
        ExceptionTableItem::Tag(tag, _) => Some(tag.to_string()),
        ExceptionTableItem::Default(_) => Some("default".to_owned()),
        ExceptionTableItem::Context(_) => None,
    });
    handlers
        .nth(index as usize)
        .unwrap_or_else(|| "return".to_owned())
}

/// The targets and arguments of the edges of `inst`, in the order of `Edge::index`.
pub fn destinations(func: &Function, inst: Inst) -> &[BlockCall] {
    // Cranelift's own method is not inlined, and this is asked for every block in most passes.
    match &func.dfg.insts[inst] {
        InstructionData::Jump { destination, .. } => std::slice::from_ref(destination),
        InstructionData::Brif { blocks, .. } => blocks,
        data => data.branch_destination(&func.dfg.jump_tables, &func.dfg.exception_tables),
    }
}

/// Where the edges of `block` lead. A block that has left the layout has none.
pub fn targets(func: &Function, block: Block) -> impl ExactSizeIterator<Item = Block> + '_ {
    let calls = func
        .layout
        .last_inst(block)
        .map_or(&[][..], |last| destinations(func, last));
    calls.iter().map(|call| call.block(&func.dfg.value_lists))
}

/// The edges that leave `block`.
pub fn leaving(func: &Function, block: Block) -> impl Iterator<Item = Edge> + use<> {
    let count = destinations(func, terminator(func, block)).len();
    (0..count).map(move |index| Edge::new(block, index))
}

/// The value that chooses among the edges of a `brif` or `br_table`.
pub fn selector(func: &Function, inst: Inst) -> Option<Value> {
    match func.dfg.insts[inst] {
        InstructionData::Brif { arg, .. } | InstructionData::BranchTable { arg, .. } => Some(arg),
        _ => None,
    }
}

/// The position of the edge that a `brif` or `br_table` takes when its selector is `bits`.
pub fn taken(func: &Function, inst: Inst, bits: u128) -> usize {
    if func.dfg.insts[inst].opcode() == Opcode::Brif {
        return usize::from(bits == 0);
    }
    // The default comes first, and then the table.
    let table_size = destinations(func, inst).len() - 1;
    if bits < table_size as u128 {
        bits as usize + 1
    } else {
        0
    }
}

/// The operands of a `try_call` that are neither its arguments nor those of its edges.
pub fn contexts(func: &Function, inst: Inst) -> impl Iterator<Item = Value> + '_ {
    let table = match func.dfg.insts[inst] {
        InstructionData::TryCall { exception, .. }
        | InstructionData::TryCallIndirect { exception, .. } => Some(exception),
        _ => None,
    };
    let items = table
        .into_iter()
        .flat_map(|table| func.dfg.exception_tables[table].items());
    items.filter_map(|item| match item {
        ExceptionTableItem::Context(value) => Some(value),
        _ => None,
    })
}

/// Appends a jump to `block`.
pub fn append_jump(func: &mut Function, block: Block, target: Block, args: &[BlockArg]) {
    FuncCursor::new(func)
        .at_bottom(block)
        .ins()
        .jump(target, args);
}

/// Appends a jump that goes where a `try_call`'s normal `edge` does, with `results` as the call's.
pub fn append_normal_return(func: &mut Function, block: Block, edge: BlockCall, results: &[Value]) {
    let lists = &func.dfg.value_lists;
    let resolve = |arg| match arg {
        BlockArg::TryCallRet(position) => results[position as usize].into(),
        arg => arg,
    };
    let args: Args = edge.args(lists).map(resolve).collect();
    append_jump(func, block, edge.block(lists), &args);
}

/// Replaces `inst` and the rest of its block by a `trap`.
pub fn trap_instead(func: &mut Function, inst: Inst, code: TrapCode) {
    let trap = super::before(func, inst).ins().trap(code);
    while let Some(unreached) = func.layout.next_inst(trap) {
        func.layout.remove_inst(unreached);
    }
}

pub fn new_block_after(func: &mut Function, previous: Block) -> Block {
    let block = func.dfg.make_block();
    func.layout.insert_block_after(block, previous);
    block
}

/// Puts a new block on an edge of a `jump`, `brif` or `br_table`. It is cold if either end is.
pub fn split(func: &mut Function, edge: Edge) -> Block {
    let target = edge.target(func);
    let args: Args = edge.args(func).collect();
    let block = new_block_after(func, edge.from);
    if func.layout.is_cold(edge.from) || func.layout.is_cold(target) {
        func.layout.set_cold(block);
    }
    append_jump(func, block, target, &args);
    edge.redirect(func, block, &[]);
    block
}

/// Returns a new block, in front of `target`, that passes its own parameters on to it.
pub fn new_way_into(func: &mut Function, target: Block) -> Block {
    let block = func.dfg.make_block();
    func.layout.insert_block(block, target);
    let mut args = Args::new();
    for param in func.dfg.block_params(target).to_vec() {
        let ty = func.dfg.value_type(param);
        let copy = func.dfg.append_block_param(block, ty);
        super::labels::copy(func, param, copy);
        args.push(copy.into());
    }
    append_jump(func, block, target, &args);
    block
}

/// Gives the function a new entry, so that edges may lead to the old one. Returns the old one.
pub fn split_entry(func: &mut Function) -> Block {
    let old_entry = super::entry(func);
    new_way_into(func, old_entry);
    old_entry
}

/// Drops the parameters of `block` that `keep` rejects, and their arguments on the `incoming`
/// edges.
pub fn retain_params(
    func: &mut Function,
    block: Block,
    incoming: impl IntoIterator<Item = Edge>,
    keep: impl Fn(Value) -> bool,
) {
    let params = SmallVec::<[Value; 8]>::from_slice(func.dfg.block_params(block));
    if params.iter().all(|&param| keep(param)) {
        return;
    }
    for edge in incoming {
        let kept = edge
            .args(func)
            .zip(&params)
            .filter(|&(_, &param)| keep(param));
        let args: Args = kept.map(|(arg, _)| arg).collect();
        edge.redirect(func, block, &args);
    }
    func.dfg.detach_block_params(block);
    for param in params.into_iter().filter(|&param| keep(param)) {
        func.dfg.attach_block_param(block, param);
    }
}
