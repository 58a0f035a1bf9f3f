//! Rewrites that are wrong on purpose, to prove that the fuzzer can tell.
//!
//! They exist only with the `planted-faults` feature, which the tests turn on, and run only when
//! named.

use std::hint::black_box;
use std::iter::successors;

use cranelift_codegen::ir::condcodes::{CondCode, FloatCC, IntCC};
use cranelift_codegen::ir::{
    ExceptionTableData, ExceptionTableItem, Function, Inst, InstBuilder, InstructionData, Opcode,
    TrapCode, Value,
};

use super::Editor;
use crate::analysis::control::{ControlFlow, Loop};
use crate::clif::access::Access;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::clif::effects::Effects;
use crate::clif::{self, calls};
use crate::program::{FunctionAttributes, Memory, Returns, Symbol};

/// Calls `rewrite` on each instruction for which `find` returns something, and passes that along.
fn plant<T>(
    editor: &mut Editor,
    find: impl Fn(&Function, Inst) -> Option<T>,
    rewrite: impl Fn(&mut Function, Inst, T),
) {
    plant_with_editor(editor, find, |editor, inst, found| {
        rewrite(editor.func_mut(), inst, found)
    });
}

/// Like `plant`, for a rewrite that replaces values.
fn plant_with_editor<T>(
    editor: &mut Editor,
    find: impl Fn(&Function, Inst) -> Option<T>,
    rewrite: impl Fn(&mut Editor, Inst, T),
) {
    for inst in clif::insts(editor.func()).collect::<Vec<_>>() {
        let message = |func: &Function| func.dfg.display_inst(inst).to_string();
        if let Some(found) = find(editor.func(), inst)
            && editor.permit(inst, "faults planted", message)
        {
            rewrite(editor, inst, found);
        }
    }
}

/// Calls `rewrite` on each instruction that `is_candidate` accepts.
fn plant_if(
    editor: &mut Editor,
    is_candidate: impl Fn(&Function, Inst) -> bool,
    rewrite: impl Fn(&mut Function, Inst),
) {
    plant(
        editor,
        |func, inst| is_candidate(func, inst).then_some(()),
        |func, inst, ()| rewrite(func, inst),
    );
}

/// Calls `rewrite` on each instruction with this opcode.
fn plant_at(editor: &mut Editor, opcode: Opcode, rewrite: impl Fn(&mut Function, Inst)) {
    plant_if(
        editor,
        |func, inst| opcode_of(func, inst) == opcode,
        rewrite,
    );
}

fn opcode_of(func: &Function, inst: Inst) -> Opcode {
    func.dfg.insts[inst].opcode()
}

fn remove(func: &mut Function, inst: Inst) {
    func.layout.remove_inst(inst);
}

fn is_same_location(a: Access, b: Access) -> bool {
    a.address == b.address && a.offset == b.offset && a.ty == b.ty
}

// Faults in traps, and in the order of effects.

pub fn dropped_trap(editor: &mut Editor) {
    plant_at(editor, Opcode::Trapz, remove);
}

pub fn dropped_trap_without_avx(editor: &mut Editor) {
    if editor.target().lacks_avx {
        dropped_trap(editor);
    }
}

pub fn changed_trap_code(editor: &mut Editor) {
    plant_at(editor, Opcode::Trap, |func, inst| {
        func.replace(inst).trap(TrapCode::unwrap_user(99));
    });
}

pub fn lost_location(editor: &mut Editor) {
    plant_at(editor, Opcode::Trapz, |func, inst| {
        func.srclocs[inst] = Default::default();
    });
}

pub fn dropped_trapping_load(editor: &mut Editor) {
    let used = clif::used_values(editor.func());
    let is_unused_load = |func: &Function, inst| {
        opcode_of(func, inst) == Opcode::Load && !used.contains(func.dfg.first_result(inst))
    };
    plant_if(editor, is_unused_load, remove);
}

pub fn store_past_trap(editor: &mut Editor) {
    sink_stores_past(editor, |func, inst| {
        Effects::of(func, inst) == Effects::TRAPS
    });
}

pub fn store_past_call(editor: &mut Editor) {
    sink_stores_past(editor, |func, inst| {
        Symbol::called_by(func, inst) == Some("stranger".into())
    });
}

/// Moves each store past the next instruction with an effect, if `is_barrier` accepts that one.
fn sink_stores_past(editor: &mut Editor, is_barrier: fn(&Function, Inst) -> bool) {
    plant(
        editor,
        |func, inst| position_past_barrier(func, inst, is_barrier),
        |func, store, position| {
            func.layout.remove_inst(store);
            func.layout.insert_inst(store, position);
        },
    );
}

/// Returns the instruction that `store` would be moved in front of.
fn position_past_barrier(
    func: &Function,
    store: Inst,
    is_barrier: fn(&Function, Inst) -> bool,
) -> Option<Inst> {
    if opcode_of(func, store) != Opcode::Store {
        return None;
    }
    let next = |&inst: &Inst| func.layout.next_inst(inst);
    let effect =
        successors(next(&store), next).find(|&inst| Effects::of(func, inst) != Effects::NONE)?;
    if !is_barrier(func, effect) {
        return None;
    }
    next(&effect)
}

// Faults in values.

/// Forgets that stores through other pointers may overlap.
pub fn forwarded_past_alias(editor: &mut Editor) {
    plant_with_editor(editor, earlier_loaded_value, |editor, load, value| {
        editor.replace_inst(load, &[value]);
    });
}

/// Returns the result of an earlier load of the same location in the block, with no call between.
fn earlier_loaded_value(func: &Function, inst: Inst) -> Option<Value> {
    let load = plain_load(func, inst)?;
    let previous = |&inst: &Inst| func.layout.prev_inst(inst);
    let earlier = successors(previous(&inst), previous)
        .take_while(|&other| !opcode_of(func, other).is_call())
        .find(|&other| {
            plain_load(func, other).is_some_and(|other| is_same_location(load, other))
        })?;
    Some(func.dfg.first_result(earlier))
}

fn plain_load(func: &Function, inst: Inst) -> Option<Access> {
    if opcode_of(func, inst) != Opcode::Load {
        return None;
    }
    Access::of(func, inst)
}

/// Compares `x + 1 <= n` as `x <= n - 1`, and so on, as if neither side could wrap.
pub fn ignored_wrap(editor: &mut Editor) {
    plant(editor, SumComparison::of, |func, inst, comparison| {
        let mut at = clif::before(func, inst);
        let bound = at.ins().isub(comparison.bound, comparison.addend);
        func.replace(inst)
            .icmp(comparison.cond, comparison.x, bound);
    });
}

/// An ordering of `x + addend` and `bound`, where `addend` is a constant.
struct SumComparison {
    cond: IntCC,
    x: Value,
    addend: Value,
    bound: Value,
}

impl SumComparison {
    fn of(func: &Function, inst: Inst) -> Option<Self> {
        let InstructionData::IntCompare { cond, args, .. } = func.dfg.insts[inst] else {
            return None;
        };
        let [sum, bound] = args;
        let (Opcode::Iadd, &[x, addend]) = clif::definition(func, sum)? else {
            return None;
        };
        if Constant::of(func, addend).is_none() || matches!(cond, IntCC::Equal | IntCC::NotEqual) {
            return None;
        }
        Some(Self {
            cond,
            x,
            addend,
            bound,
        })
    }
}

/// Takes `x >= y` for the opposite of `x < y`, which it is not when either is a NaN.
pub fn ignored_nan(editor: &mut Editor) {
    let is_at_least = |func: &Function, inst| {
        func.dfg.insts[inst].fp_cond_code() == Some(FloatCC::GreaterThanOrEqual)
    };
    plant_if(editor, is_at_least, |func, inst| {
        let x = func.dfg.inst_args(inst)[0];
        let y = func.dfg.inst_args(inst)[1];
        func.replace(inst)
            .fcmp(FloatCC::LessThan.complement(), x, y);
    });
}

// Faults in control flow.

/// Leaves at once any loop without effects or results.
pub fn deleted_endless_loop(editor: &mut Editor) {
    let cfg = editor.cfg();
    plant(
        editor,
        |func, inst| exit_of_unused_loop(func, &cfg, inst),
        |func, _, exit| exit.make_unconditional(func),
    );
}

/// Returns an exit without arguments, if `branch` ends the header of an unused loop.
fn exit_of_unused_loop(func: &Function, cfg: &ControlFlow, branch: Inst) -> Option<Edge> {
    let loops = cfg.loops();
    let block = clif::block_of(func, branch);
    let lp = loops.innermost(block)?;
    let ends_header = loops.header(lp) == block && opcode_of(func, branch) == Opcode::Brif;
    if !ends_header || !is_unused_loop(func, cfg, lp) {
        return None;
    }
    edges::leaving(func, block)
        .find(|edge| !loops.contains(lp, edge.target(func)) && edge.args(func).len() == 0)
}

/// Whether `lp` has no effects, and defines no value that is used outside it.
fn is_unused_loop(func: &Function, cfg: &ControlFlow, lp: Loop) -> bool {
    let loops = cfg.loops();
    let has_effects = loops
        .blocks(lp)
        .iter()
        .flat_map(|&block| func.layout.block_insts(block))
        .any(|inst| Effects::of(func, inst) != Effects::NONE);
    let mut used_outside = clif::insts(func)
        .filter(|&inst| !loops.contains(lp, clif::block_of(func, inst)))
        .flat_map(|inst| func.dfg.inst_values(inst));
    !has_effects && !used_outside.any(|value| loops.contains(lp, clif::defining_block(func, value)))
}

/// Takes the arguments of the first of two parallel edges for both.
pub fn merged_parallel_edges(editor: &mut Editor) {
    plant(editor, first_parallel_edge, |func, _, edge| {
        edge.make_unconditional(func)
    });
}

fn first_parallel_edge(func: &Function, branch: Inst) -> Option<Edge> {
    if opcode_of(func, branch) != Opcode::Brif {
        return None;
    }
    let block = clif::block_of(func, branch);
    let first = Edge::new(block, 0);
    let second = Edge::new(block, 1);
    (first.target(func) == second.target(func)).then_some(first)
}

pub fn dropped_handlers(editor: &mut Editor) {
    filter_exception_tables(editor, |_| false);
}

pub fn dropped_contexts(editor: &mut Editor) {
    filter_exception_tables(editor, |item| {
        !matches!(item, ExceptionTableItem::Context(_))
    });
}

fn filter_exception_tables(editor: &mut Editor, keeps: fn(&ExceptionTableItem) -> bool) {
    plant_at(editor, Opcode::TryCall, |func, inst| {
        if let Some(table) = func.dfg.insts[inst].exception_table() {
            let old = &func.dfg.exception_tables[table];
            let items = old.items().filter(keeps);
            func.dfg.exception_tables[table] =
                ExceptionTableData::new(old.signature(), *old.normal_return(), items);
        }
    });
}

// Rewrites of `notrap` loads that are right unless the load is volatile.

pub fn dropped_volatile_load(editor: &mut Editor) {
    let used = clif::used_values(editor.func());
    let is_unused = |func: &Function, inst| {
        notrap_load(func, inst).is_some() && !used.contains(func.dfg.first_result(inst))
    };
    plant_if(editor, is_unused, remove);
}

pub fn merged_volatile_loads(editor: &mut Editor) {
    plant_with_editor(
        editor,
        next_load_of_same_location,
        |editor, first, second| {
            let value = editor.func().dfg.first_result(first);
            editor.replace_inst(second, &[value]);
        },
    );
}

pub fn swapped_volatile_loads(editor: &mut Editor) {
    plant(editor, next_load_at_higher_offset, |func, first, second| {
        func.layout.remove_inst(second);
        func.layout.insert_inst(second, first);
    });
}

fn notrap_load(func: &Function, inst: Inst) -> Option<Access> {
    plain_load(func, inst).filter(|load| load.flags.notrap())
}

fn next_load_of_same_location(func: &Function, inst: Inst) -> Option<Inst> {
    let next = func.layout.next_inst(inst)?;
    let first = notrap_load(func, inst)?;
    let second = notrap_load(func, next)?;
    is_same_location(first, second).then_some(next)
}

fn next_load_at_higher_offset(func: &Function, inst: Inst) -> Option<Inst> {
    let next = func.layout.next_inst(inst)?;
    let first = notrap_load(func, inst)?;
    let second = notrap_load(func, next)?;
    (second.address == first.address && second.offset > first.offset).then_some(next)
}

// Rewrites that read too much into an attribute.

/// The calls whose callees have attributes that `accepts`.
fn calls_of(editor: &Editor, accepts: fn(&FunctionAttributes) -> bool) -> Vec<Inst> {
    let func = editor.func();
    let is_accepted = |&inst: &Inst| editor.scope.attributes(func, inst).is_some_and(accepts);
    let calls = clif::insts(func).filter(|&inst| calls::is_plain_call(func, inst));
    calls.filter(is_accepted).collect()
}

/// Calls `rewrite` on each call whose callee has attributes that `accepts`.
fn plant_at_calls(
    editor: &mut Editor,
    accepts: fn(&FunctionAttributes) -> bool,
    rewrite: impl Fn(&mut Function, Inst),
) {
    let calls = calls_of(editor, accepts);
    let is_void_call = |func: &Function, inst| calls.contains(&inst) && !func.dfg.has_results(inst);
    plant_if(editor, is_void_call, rewrite);
}

/// Forgets that a store between two calls may change what they read.
pub fn merged_calls_past_store(editor: &mut Editor) {
    let readers = calls_of(editor, |callee| callee.memory == Memory::ReadsArguments);
    let earlier_results = |func: &Function, call: Inst| {
        let previous = |&inst: &Inst| func.layout.prev_inst(inst);
        let earlier = successors(previous(&call), previous)
            .find(|&other| opcode_of(func, other).is_call())?;
        let is_repeat = readers.contains(&call)
            && Symbol::called_by(func, earlier) == Symbol::called_by(func, call)
            && func.dfg.inst_args(earlier) == func.dfg.inst_args(call);
        is_repeat.then(|| func.dfg.inst_results(earlier).to_vec())
    };
    plant_with_editor(editor, earlier_results, |editor, call, results| {
        editor.replace_inst(call, &results);
    });
}

/// Removes an unused call that writes nothing, though it need not return.
pub fn dropped_call_that_may_trap(editor: &mut Editor) {
    let readers = calls_of(editor, |callee| {
        let only_reads = matches!(
            callee.memory,
            Memory::None | Memory::ReadsArguments | Memory::Reads
        );
        only_reads && callee.returns == Returns::Maybe && !callee.manages_memory()
    });
    let used = clif::used_values(editor.func());
    let is_unused = |func: &Function, inst| {
        let results = func.dfg.inst_results(inst);
        readers.contains(&inst) && !results.iter().any(|&result| used.contains(result))
    };
    plant_if(editor, is_unused, remove);
}

pub fn dropped_free(editor: &mut Editor) {
    plant_at_calls(editor, |callee| callee.frees.is_some(), remove);
}

pub fn doubled_free(editor: &mut Editor) {
    plant_at_calls(
        editor,
        |callee| callee.frees.is_some(),
        |func, free| {
            let copy = func.dfg.clone_inst(free);
            func.layout.insert_inst(copy, free);
        },
    );
}

/// Frees an allocation before the last load from it.
pub fn early_free(editor: &mut Editor) {
    let frees = calls_of(editor, |callee| callee.frees == Some(0));
    let last_load = |func: &Function, free: Inst| {
        if !frees.contains(&free) {
            return None;
        }
        let previous = |&inst: &Inst| func.layout.prev_inst(inst);
        let is_load = |&inst: &Inst| {
            let address = plain_load(func, inst).map(|load| load.address);
            address.is_some_and(|address| func.dfg.inst_args(free) == [address])
        };
        successors(previous(&free), previous).find(is_load)
    };
    plant(editor, last_load, |func, free, load| {
        func.layout.remove_inst(free);
        func.layout.insert_inst(free, load);
    });
}

pub fn dropped_retain(editor: &mut Editor) {
    plant_at_calls(editor, |callee| callee.retains.is_some(), remove);
}

/// Puts a retain off until after the next atomic or fence.
pub fn retain_past_atomic(editor: &mut Editor) {
    let retains = calls_of(editor, |callee| callee.retains.is_some());
    let past_atomic = |func: &Function, retain: Inst| {
        let next = |&inst: &Inst| func.layout.next_inst(inst);
        let is_ordered = |&inst: &Inst| Effects::of(func, inst).intersects(Effects::ORDERED);
        let ordered = successors(next(&retain), next).find(is_ordered)?;
        let is_candidate = retains.contains(&retain) && !opcode_of(func, ordered).is_call();
        next(&ordered).filter(|_| is_candidate)
    };
    plant(editor, past_atomic, |func, retain, position| {
        func.layout.remove_inst(retain);
        func.layout.insert_inst(retain, position);
    });
}

// Faults in the optimiser's own use of time, memory and space.

/// Compares every instruction with every other, whatever the budget says.
pub fn quadratic_search(editor: &mut Editor) {
    let insts: Vec<_> = clif::insts(editor.func()).collect();
    for (position, &inst) in insts.iter().enumerate() {
        editor.scope.work.record_spent(position);
        let data = &editor.func().dfg.insts;
        let earlier = &insts[..position];
        black_box(earlier.iter().any(|&other| data[other] == data[inst]));
    }
}

/// Builds a table of all values for each block, and counts no step.
pub fn quadratic_tables(editor: &mut Editor) {
    for _ in editor.func().layout.blocks() {
        black_box(vec![0u64; editor.func().dfg.num_values()]);
    }
}

/// Pads each block with an instruction for every twenty blocks, and draws on no budget.
pub fn quadratic_output(editor: &mut Editor) {
    let padding = editor.func().dfg.num_blocks() / 20;
    let is_terminator = |func: &Function, inst| opcode_of(func, inst).is_terminator();
    plant_if(editor, is_terminator, |func, inst| {
        for _ in 0..padding {
            clif::before(func, inst).ins().nop();
        }
    });
}

/// Ends the process at a fence, as a stack overflow would.
pub fn ended_process(editor: &mut Editor) {
    plant_at(editor, Opcode::Fence, |_, _| std::process::exit(3));
}
