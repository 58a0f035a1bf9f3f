//! The form that passes receive and leave a function in.
//!
//! Between passes every block is reachable and no operand is an alias.

use cranelift_codegen::entity::{EntityRef, EntitySet};
use cranelift_codegen::ir::function::FunctionStencil;
use cranelift_codegen::ir::{
    Block, BlockArg, BlockCall, DataFlowGraph, ExtFuncData, ExternalName, Function, Inst,
    InstructionData, LibCall, MemFlags, MemFlagsData, Opcode, Value,
};
use smallvec::SmallVec;

use super::target::Target;
use super::{calls, edges, effects, entry, insts, labels, version};
use crate::tables::DenseSet;

/// The most sets of memory flags that a function may come with. It is half of what the table can
/// hold, which leaves room for a weaker copy of each.
pub const MAX_MEMORY_FLAGS: usize = 30_000;

/// Why `func` must be handed back exactly as it came, if it must.
pub fn obstacle(func: &Function, target: Target) -> Option<&'static str> {
    let is_undeclared = |name| is_undeclared(func, name);
    let has = |opcode| insts(func).any(|inst| func.dfg.insts[inst].opcode() == opcode);
    let is_vector = |value| func.dfg.value_type(value).is_vector();
    let is_misdeclared = |callee| is_misdeclared_libcall(func, callee, target);
    if func.layout.entry_block().is_none() {
        Some("it has no body")
    } else if !func.dfg.dynamic_types.is_empty() || !func.dynamic_stack_slots.is_empty() {
        Some("it uses dynamic vectors")
    } else if calls::declared_names(func).any(is_undeclared) {
        Some("it refers to a user name that it does not declare")
    } else if has_more_memory_flags_than(func, MAX_MEMORY_FLAGS) {
        Some("its table of memory flags is nearly full")
    } else if memory_flags(func).any(has_unknown_flag) {
        Some("it has a memory flag that gatelift does not know")
    } else if has(Opcode::GetExceptionHandlerAddress) {
        Some("it takes the address of an exception handler")
    } else if !target.has_vectors && func.dfg.values().any(is_vector) {
        // Some vector operations compile all the same, until their operands become constants.
        Some("it uses vectors, which the target lacks")
    } else if func.dfg.ext_funcs.values().any(is_misdeclared) {
        Some("it passes a memory libcall something other than a pointer")
    } else {
        None
    }
}

fn is_undeclared(func: &Function, name: &ExternalName) -> bool {
    match *name {
        ExternalName::User(reference) => !func.params.user_named_funcs().is_valid(reference),
        _ => false,
    }
}

/// Whether `callee` is one of C's memory functions, with a first parameter that is no pointer.
fn is_misdeclared_libcall(func: &Function, callee: &ExtFuncData, target: Target) -> bool {
    use LibCall::{Memcmp, Memcpy, Memmove, Memset};
    let ExternalName::LibCall(Memcpy | Memmove | Memset | Memcmp) = callee.name else {
        return false;
    };
    // A gap in the numbering is filled with a callee that has no signature.
    let signature = func.dfg.signatures.get(callee.signature);
    let first = signature.and_then(|signature| signature.params.first());
    first.is_some_and(|first| first.value_type != target.pointer_type)
}

pub fn has_more_memory_flags_than(func: &Function, count: usize) -> bool {
    func.dfg.mem_flags.is_valid(MemFlags::new(count))
}

/// Each set of memory flags that `func` declares.
fn memory_flags(func: &Function) -> impl Iterator<Item = MemFlagsData> {
    let table = &func.dfg.mem_flags;
    (0..)
        .map(MemFlags::new)
        .take_while(|&flags| table.is_valid(flags))
        .map(|flags| table[flags])
}

/// Brings a function from outside into the form that passes expect.
pub fn prepare(func: &mut Function) {
    remove_unreachable_blocks(func);
    unshare_operands(func);
    rewrite_aliased_operands(func);
    if memory_flags(func).any(MemFlagsData::can_move) {
        pin_loads(func);
    }
}

/// Gives each instruction its own tables and lists of arguments.
///
/// These are handles, so Cranelift's API lets a front end use one twice, and the verifier does not
/// mind. An edit of one edge would then change another.
fn unshare_operands(func: &mut Function) {
    let FunctionStencil { dfg, layout, .. } = &mut func.stencil;
    let mut seen_jump_tables = EntitySet::new();
    let mut seen_exception_tables = EntitySet::new();
    for inst in layout.blocks().flat_map(|block| layout.block_insts(block)) {
        let opcode = dfg.insts[inst].opcode();
        if !opcode.is_terminator() && !opcode.is_call() {
            // Only terminators and calls have lists.
            continue;
        }
        let mut data = dfg.insts[inst].deep_clone(&mut dfg.value_lists);
        let table_edges = match &mut data {
            InstructionData::BranchTable { table, .. } => {
                if !seen_jump_tables.insert(*table) {
                    *table = dfg.jump_tables.push(dfg.jump_tables[*table].clone());
                }
                dfg.jump_tables[*table].all_branches_mut()
            }
            InstructionData::TryCall { exception, .. }
            | InstructionData::TryCallIndirect { exception, .. } => {
                if !seen_exception_tables.insert(*exception) {
                    *exception = dfg
                        .exception_tables
                        .push(dfg.exception_tables[*exception].clone());
                }
                dfg.exception_tables[*exception].all_branches_mut()
            }
            _ => &mut [],
        };
        for edge in table_edges {
            *edge = edge.deep_clone(&mut dfg.value_lists);
        }
        dfg.insts[inst] = data;
    }
}

pub fn remove_unreachable_blocks(func: &mut Function) {
    let mut reached = DenseSet::new(func.dfg.num_blocks());
    let mut pending = Vec::with_capacity(func.dfg.num_blocks());
    pending.push(entry(func));
    reached.insert(entry(func));
    while let Some(block) = pending.pop() {
        for successor in edges::targets(func, block) {
            if reached.insert(successor) {
                pending.push(successor);
            }
        }
    }
    retain_blocks(func, |block| reached.contains(block));
}

/// Removes the blocks that `keep` rejects, with their instructions.
pub fn retain_blocks(func: &mut Function, keep: impl Fn(Block) -> bool) {
    let mut next = func.layout.entry_block();
    while let Some(block) = next {
        next = func.layout.next_block(block);
        if !keep(block) {
            func.layout.remove_block_and_insts(block);
        }
    }
}

/// Takes `can_move` from each load that could not already move to the entry.
///
/// The flag says that a load is safe wherever its address is available. Almost any pass can make an
/// address available earlier, above the check that made the load safe.
fn pin_loads(func: &mut Function) {
    // The values that could be computed at the entry.
    let mut at_entry = DenseSet::new(func.dfg.num_values());
    at_entry.extend(func.dfg.block_params(entry(func)).iter().copied());

    let FunctionStencil { dfg, layout, .. } = &mut func.stencil;
    for inst in layout.blocks().flat_map(|block| layout.block_insts(block)) {
        let has_operands_at_entry = dfg
            .inst_args(inst)
            .iter()
            .all(|&operand| at_entry.contains(operand));
        if has_operands_at_entry {
            if is_movable(dfg, inst) {
                at_entry.extend(dfg.inst_results(inst).iter().copied());
            }
        } else if let InstructionData::Load { flags, .. } = &mut dfg.insts[inst] {
            let old = dfg.mem_flags[*flags];
            if old.can_move() {
                *flags = dfg
                    .mem_flags
                    .insert_unchecked(weakened(old, old.readonly()));
            }
        }
    }
}

/// Whether `inst` may run wherever its operands are available.
fn is_movable(dfg: &DataFlowGraph, inst: Inst) -> bool {
    match dfg.insts[inst] {
        InstructionData::Load { flags, .. } => {
            let flags = dfg.mem_flags[flags];
            flags.can_move() && flags.readonly() && flags.notrap()
        }
        data => effects::is_pure(data.opcode()),
    }
}

/// Takes `can_move` from every load, and `readonly` too unless it `stays_readonly`.
pub fn weaken_loads(func: &mut Function, stays_readonly: bool) {
    let FunctionStencil { dfg, layout, .. } = &mut func.stencil;
    for inst in layout.blocks().flat_map(|block| layout.block_insts(block)) {
        if let InstructionData::Load { flags, .. } = &mut dfg.insts[inst] {
            let old = dfg.mem_flags[*flags];
            let new = weakened(old, old.readonly() && stays_readonly);
            *flags = dfg.mem_flags.insert_unchecked(new);
        }
    }
}

/// Returns `flags` without `can_move`, and with `readonly` only if asked.
pub fn weakened(flags: MemFlagsData, readonly: bool) -> MemFlagsData {
    rebuilt(flags, readonly, false)
}

/// Whether `flags` says anything that `rebuilt` does not know of.
fn has_unknown_flag(flags: MemFlagsData) -> bool {
    rebuilt(flags, flags.readonly(), flags.can_move()) != flags
}

/// Copies `flags` one by one, since before 0.138 Cranelift can set a flag but not clear it.
fn rebuilt(flags: MemFlagsData, readonly: bool, can_move: bool) -> MemFlagsData {
    let mut new = MemFlagsData::new()
        .with_trap_code(flags.trap_code())
        .with_alias_region(flags.alias_region());
    if let Some(order) = flags.explicit_endianness() {
        new.set_endianness(order);
    }
    // The names are the same in every version, and the setters are not.
    let switches = [
        ("aligned", flags.aligned()),
        ("volatile", version::has_volatile_flag(flags)),
        ("readonly", readonly),
        ("can_move", can_move),
    ];
    for (name, is_set) in switches {
        if is_set {
            let outcome = new.set_by_name(name);
            assert_eq!(outcome, Ok(true), "Cranelift has the flag `{name}`");
        }
    }
    new
}

/// Makes operands and labels name real values. Unlike `resolve_all_aliases`, this visits only the
/// layout.
pub fn rewrite_aliased_operands(func: &mut Function) {
    labels::follow_aliases(func);
    let func = &mut func.stencil;
    for block in func.layout.blocks() {
        for inst in func.layout.block_insts(block) {
            rewrite_aliases_of(&mut func.dfg, inst);
        }
    }
}

/// Makes the operands of `inst` name real values. Most already do, so only the test is inlined.
#[inline]
pub fn rewrite_aliases_of(dfg: &mut DataFlowGraph, inst: Inst) {
    let is_alias = |&value: &Value| dfg.value_is_alias(value);
    let passes_alias = |edge: &BlockCall| {
        edge.args(&dfg.value_lists)
            .any(|arg| matches!(arg, BlockArg::Value(value) if is_alias(&value)))
    };
    let has_alias = match &dfg.insts[inst] {
        InstructionData::UnaryImm { .. } | InstructionData::StackAddr { .. } => false,
        InstructionData::Unary { arg, .. } | InstructionData::Load { arg, .. } => is_alias(arg),
        InstructionData::Binary { args: [x, y], .. }
        | InstructionData::IntCompare { args: [x, y], .. }
        | InstructionData::Store { args: [x, y], .. } => is_alias(x) || is_alias(y),
        InstructionData::Jump { destination, .. } => passes_alias(destination),
        InstructionData::Brif {
            arg,
            blocks: [yes, no],
            ..
        } => is_alias(arg) || passes_alias(yes) || passes_alias(no),
        _ => has_aliased_operand(dfg, inst),
    };
    if has_alias {
        resolve_operands(dfg, inst);
    }
}

#[inline(never)]
fn resolve_operands(dfg: &mut DataFlowGraph, inst: Inst) {
    let mut data = dfg.insts[inst];
    match &mut data {
        InstructionData::Unary { arg, .. } | InstructionData::Load { arg, .. } => {
            *arg = dfg.resolve_aliases(*arg)
        }
        InstructionData::Binary { args, .. }
        | InstructionData::IntCompare { args, .. }
        | InstructionData::Store { args, .. } => *args = args.map(|arg| dfg.resolve_aliases(arg)),
        _ => {
            let mut operands = SmallVec::<[Value; 8]>::new();
            super::for_each_operand(dfg, inst, |value| operands.push(dfg.resolve_aliases(value)));
            return dfg.overwrite_inst_values(inst, operands.iter().copied());
        }
    }
    dfg.insts[inst] = data;
}

fn has_aliased_operand(dfg: &DataFlowGraph, inst: Inst) -> bool {
    let mut is_aliased = false;
    super::for_each_operand(dfg, inst, |value| is_aliased |= dfg.value_is_alias(value));
    is_aliased
}

/// Returns the first instruction that has an alias as an operand.
pub fn aliased_inst(func: &Function) -> Option<Inst> {
    insts(func).find(|&inst| has_aliased_operand(&func.dfg, inst))
}
