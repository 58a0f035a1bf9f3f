//! Tail-recursion elimination: a call of the function itself, whose results are returned, becomes a
//! jump to its start.
//!
//! The result may first be combined with other values by one associative and commutative integer
//! operation. An accumulator then gathers those values, and every `return` combines it with its
//! own. Integer arithmetic wraps, so the order makes no difference.
//!
//! The next iteration reuses the frame. So a plain call stays if it could reach one of the slots.

use cranelift_codegen::ir::{
    ArgumentPurpose, Block, Function, Inst, InstBuilder, Opcode, Type, Value,
};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::analysis::memory::Base;
use crate::clif::constant::{Constant, mask};
use crate::clif::edges::{self, Args, Edge};
use crate::clif::effects::{self, Effects};
use crate::clif::{self, calls, normalize};
use crate::transform::Editor;

/// How many instructions may follow a call, and how many blocks may lie on its way to a `return`.
const MAX_DISTANCE: usize = 12;

type Values = SmallVec<[Value; 2]>;

struct TailCall {
    call: Inst,
    /// The operation that combines its result with other values, and the last result of that.
    accumulation: Option<(Opcode, Value)>,
}

pub fn run(editor: &mut Editor) {
    let mut sites = find_tail_calls(editor, &super::self_calls(editor));
    sites.retain(|site| {
        let (what, message) = match site.accumulation {
            Some(_) => (
                "calls made accumulating loops",
                "becomes a loop with an accumulator",
            ),
            None => ("tail calls made loops", "becomes a loop"),
        };
        editor.permit(site.call, what, |_| message.to_owned())
    });
    if !sites.is_empty() {
        apply(editor, &sites);
    }
}

fn find_tail_calls(editor: &Editor, self_calls: &[Inst]) -> Vec<TailCall> {
    let analyses = editor.analyses();
    let func = analyses.func;
    // `weaken_loads` may double the table of memory flags.
    if normalize::has_more_memory_flags_than(func, normalize::MAX_MEMORY_FLAGS / 2) {
        return Vec::new();
    }
    let is_frame_reusable = may_reuse_frame(analyses);
    let mut sites = Vec::new();
    for &call in self_calls {
        if !keeps_special_arguments(func, call) || calls::is_watched(func, call) {
            continue;
        }
        if func.dfg.insts[call].opcode() == Opcode::ReturnCall {
            let accumulation = None;
            sites.push(TailCall { call, accumulation });
        } else if calls::is_plain_call(func, call)
            && is_frame_reusable
            && !passes_slot(analyses, call)
        {
            sites.extend(TailCall::of(func, call));
        }
    }

    // There is one accumulator, and a `return_call` that stays would return without it.
    let is_return_call = |inst| {
        let opcode = func.dfg.insts[inst].opcode();
        opcode.is_call() && opcode.is_return()
    };
    let operation = sites.iter().find_map(TailCall::operation);
    let operation = operation.filter(|_| !clif::insts(func).any(is_return_call));
    sites.retain(|site| site.operation().is_none_or(|own| Some(own) == operation));
    sites
}

/// Whether `call` passes on the context pointer and the like, which Cranelift reads from the entry.
fn keeps_special_arguments(func: &Function, call: Inst) -> bool {
    let params = func.dfg.block_params(clif::entry(func));
    let passed = params.iter().zip(func.dfg.inst_args(call));
    let mut declared = func.signature.params.iter().zip(passed);
    declared
        .all(|(declared, (param, arg))| declared.purpose == ArgumentPurpose::Normal || param == arg)
}

fn may_reuse_frame(analyses: Analyses) -> bool {
    let func = analyses.func;
    let pointers = analyses.pointers();
    let mut slots = func.sized_stack_slots.keys();
    func.stack_limit.is_none()
        && func.dynamic_stack_slots.is_empty()
        && slots.all(|slot| !pointers.usage(Base::Slot(slot)).escapes)
}

fn passes_slot(analyses: Analyses, call: Inst) -> bool {
    let mut arguments = analyses.func.dfg.inst_args(call).iter();
    arguments.any(|&argument| analyses.pointers().private_slot(argument).is_some())
}

impl TailCall {
    fn of(func: &Function, call: Inst) -> Option<Self> {
        let block = clif::block_of(func, call);
        let end = clif::terminator(func, block);
        let mut results = Values::from_slice(func.dfg.inst_results(call));
        let mut accumulation = None;
        // The call's results, and all that is computed from them.
        let mut dependent = results.clone();
        let later = clif::insts_from(func, call).skip(1);
        for (distance, inst) in later.take_while(|&inst| inst != end).enumerate() {
            let opcode = func.dfg.insts[inst].opcode();
            if distance == MAX_DISTANCE || !effects::is_pure(opcode) {
                return None;
            }
            let operands = func.dfg.inst_args(inst);
            if !operands.iter().any(|operand| dependent.contains(operand)) {
                continue;
            }
            let (&[partial], &[x, y]) = (&results[..], operands) else {
                return None;
            };
            // `f() - y` accumulates as `f() + -y`.
            let operation = match opcode {
                Opcode::Isub if x == partial => Opcode::Iadd,
                _ => opcode,
            };
            let other = if x == partial { y } else { x };
            let is_step = (x == partial || y == partial)
                && !dependent.contains(&other)
                && identity(operation, func.dfg.value_type(partial)).is_some()
                && accumulation.is_none_or(|(earlier, _)| earlier == operation);
            if !is_step {
                return None;
            }
            results[0] = func.dfg.first_result(inst);
            dependent.push(results[0]);
            accumulation = Some((operation, results[0]));
        }
        (returned_values(func, block)? == results).then_some(Self { call, accumulation })
    }

    fn operation(&self) -> Option<Opcode> {
        self.accumulation.map(|(operation, _)| operation)
    }
}

/// Returns what the function returns after `block`, if only jumps come first.
fn returned_values(func: &Function, mut block: Block) -> Option<Values> {
    let mut passed = SmallVec::<[(Value, Value); 4]>::new();
    for _ in 0..MAX_DISTANCE {
        let original = |value: Value| {
            let found = passed.iter().rev().find(|&&(param, _)| param == value);
            found.map_or(value, |&(_, argument)| argument)
        };
        let end = clif::terminator(func, block);
        match func.dfg.insts[end].opcode() {
            Opcode::Return => {
                return Some(
                    func.dfg
                        .inst_args(end)
                        .iter()
                        .map(|&v| original(v))
                        .collect(),
                );
            }
            Opcode::Jump => {}
            _ => return None,
        }
        let edge = Edge::new(block, 0);
        let arguments: Values = edge
            .args(func)
            .filter_map(|arg| arg.as_value())
            .map(original)
            .collect();
        block = edge.target(func);
        passed.extend(func.dfg.block_params(block).iter().copied().zip(arguments));
        if clif::first_inst(func, block) != clif::terminator(func, block) {
            return None;
        }
    }
    None
}

/// The value that `operation` leaves any other unchanged with, if it can accumulate.
fn identity(operation: Opcode, ty: Type) -> Option<Constant> {
    use Opcode::*;
    if !clif::is_word(ty) {
        return None;
    }
    let bits = match operation {
        Iadd | Bor | Bxor | Umax => 0,
        Imul => 1,
        Band | Umin => mask(ty.bits()),
        Smin => mask(ty.bits() - 1),
        Smax => !mask(ty.bits() - 1),
        _ => return None,
    };
    Some(Constant::new(ty, bits))
}

fn apply(editor: &mut Editor, sites: &[TailCall]) {
    let func = editor.func();
    let tail_calls: FxHashSet<_> = sites.iter().map(|site| site.call).collect();
    let is_other = |inst: &Inst| !tail_calls.contains(inst);
    let writes = |inst| {
        editor
            .scope
            .effects(func, inst)
            .intersects(Effects::WRITES | Effects::ORDERED)
    };
    let may_write = clif::insts(func).filter(is_other).any(writes);

    let func = editor.func_mut();
    // `readonly` held for one call, and the loop spans many.
    normalize::weaken_loads(func, !may_write);
    let header = edges::split_entry(func);
    let operation = sites.iter().find_map(TailCall::operation);
    let accumulator = operation.map(|operation| add_accumulator(func, header, operation));

    for site in sites {
        let func = editor.func_mut();
        let block = clif::block_of(func, site.call);
        let mut args: Args = func
            .dfg
            .inst_args(site.call)
            .iter()
            .map(|&arg| arg.into())
            .collect();
        let next_accumulator = site.accumulation.map(|(_, total)| total).or(accumulator);
        args.extend(next_accumulator.map(Into::into));

        let end = clif::terminator(func, block);
        func.layout.remove_inst(end);
        edges::append_jump(func, block, header, &args);
        // A `return_call` was the terminator, and has gone already.
        if func.layout.inst_block(site.call).is_some() {
            // What combined the call's result now combines the accumulator.
            editor.replace_inst(site.call, accumulator.as_slice());
        }
    }
    if let Some((operation, accumulator)) = operation.zip(accumulator) {
        editor.settle();
        combine_at_returns(editor.func_mut(), operation, accumulator);
    }
}

fn add_accumulator(func: &mut Function, header: Block, operation: Opcode) -> Value {
    let ty = func.signature.returns[0].value_type;
    let entry = clif::entry(func);
    let start = identity(operation, ty).expect("the operation accumulates");
    let start = start.materialize(&mut clif::before(func, clif::terminator(func, entry)));
    Edge::new(entry, 0).append_arg(func, start);
    func.dfg.append_block_param(header, ty)
}

fn combine_at_returns(func: &mut Function, operation: Opcode, accumulator: Value) {
    let is_return = |&inst: &Inst| func.dfg.insts[inst].opcode() == Opcode::Return;
    for inst in clif::insts(func).filter(is_return).collect::<Vec<_>>() {
        let result = func.dfg.inst_args(inst)[0];
        let ty = func.dfg.value_type(result);
        let mut at = clif::before(func, inst);
        let (total, _) = at.ins().Binary(operation, ty, accumulator, result);
        func.dfg.inst_args_mut(inst)[0] = func.dfg.first_result(total);
    }
}
