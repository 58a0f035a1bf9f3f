//! Adds copies where Cranelift would tie values together that are better apart. Above all, long
//! webs are kept from the registers that calls and divisions insist on.
//!
//! ```text
//! v2 = ushr v1, 8                 v3 = copy v1
//! call fn0(v2)            =>      v2 = ushr v3, 8
//!                                 call fn0(v2)
//! ```
//!
//! Cranelift gives a two-address operation and its first operand one register, and so on along the
//! chain. If that ends at a call, the whole web of `v1` must be in the argument's register. The
//! next call needs it for something else, and the web is then spilled everywhere.

use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Context;
use super::plan::{Move, Plan, Site};
use super::webs::Webs;
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::clif::{self, calls, placement};

/// A web that is live at fewer positions than this seldom meets two fixed registers.
const MIN_LONG_WEB: u32 = 200;
/// How many two-address operations are followed.
const MAX_CHAIN: usize = 8;

#[derive(Default)]
pub struct Copies {
    /// A value, and the instruction from which a copy takes its place.
    pub range_splits: Vec<(Value, Inst)>,
    /// A value, and the one instruction that reads a copy instead.
    pub operands: Vec<(Value, Inst)>,
}

impl Copies {
    /// Cuts long webs off from fixed registers.
    pub(super) fn untie_fixed_registers(&mut self, context: &Context, webs: &Webs, plan: &Plan) {
        let Context { func, cfg, .. } = context;
        let mut lengths = FxHashMap::default();
        let mut is_long = |value| {
            let web = webs.of(value);
            let length = *lengths
                .entry(web)
                .or_insert_with(|| webs.length(context, web));
            length >= MIN_LONG_WEB && placement::can_copy(func, value)
        };

        // A value that is reloaded for a call has a short range of its own.
        let mut untied = FxHashSet::default();
        for &(site, step) in &plan.moves {
            if let (Site::Before(inst), Move::Reload(value)) = (site, step)
                && calls::is_plain_call(func, inst)
                && !webs.is_preserved(value)
            {
                untied.insert((value, inst));
            }
        }

        for inst in cfg
            .order()
            .iter()
            .flat_map(|&block| func.layout.block_insts(block))
        {
            if has_fixed_results(func, inst)
                && let Some(next) = func.layout.next_inst(inst)
            {
                let results = func.dfg.inst_results(inst).iter();
                let long_results = results.filter(|&&result| is_long(result));
                self.range_splits
                    .extend(long_results.map(|&result| (result, next)));
            }
            for &operand in fixed_operands(func, inst) {
                let chain = std::iter::successors(Some((operand, inst)), |&(value, _)| {
                    tied_operand(func, value)
                });
                if let Some(link) = chain.take(MAX_CHAIN).find(|&(value, _)| is_long(value))
                    && untied.insert(link)
                {
                    self.operands.push(link);
                }
            }
        }
    }

    /// Where a parameter of a loop cannot share a register with its next value, makes the move at
    /// the top of the loop. On the back edge it would need a block and a jump.
    pub(super) fn untie_latches(
        &mut self,
        context: &Context,
        webs: &Webs,
        plan: &Plan,
        split_edges: &FxHashSet<Edge>,
    ) {
        let Context { func, cfg, .. } = context;
        let slot_params: FxHashSet<_> = plan.slot_params.iter().copied().collect();
        for &header in cfg.order() {
            let &[latch] = cfg.retreating_edges(header) else {
                continue;
            };
            let is_usual_branch = cfg.successors(latch.from).len() == 2
                && context.frequencies.probability_of(latch) >= 0.5;
            if !is_usual_branch || split_edges.contains(&latch) || func.layout.is_cold(header) {
                continue;
            }
            // It is all or nothing: one move on the back edge still needs a block.
            let moved = moved_along(context, webs, latch, header);
            let can_untie = |&(next, param): &(Value, Value)| {
                let is_computed = func.dfg.value_def(next).inst().is_some();
                is_computed && placement::can_copy(func, next) && !slot_params.contains(&param)
            };
            if moved.iter().all(can_untie) {
                let first = clif::first_inst(func, header);
                self.range_splits
                    .extend(moved.iter().map(|&(_, param)| (param, first)));
            }
        }
    }
}

/// The arguments of `edge` that need a move, with their parameters.
fn moved_along(context: &Context, webs: &Webs, edge: Edge, target: Block) -> Vec<(Value, Value)> {
    let Context { func, liveness, .. } = context;
    let needs_move = |&(argument, param): &(Value, Value)| {
        // A select overwrites its last operand, while the other is still live.
        let selects_param = matches!(
            clif::definition(func, argument),
            Some((Opcode::Select, &[_, chosen, _])) if chosen == param
        );
        liveness.is_tracked(param) && (selects_param || webs.of(argument) != webs.of(param))
    };
    let arguments = edge.args(func).filter_map(|arg| arg.as_value());
    let params = func.dfg.block_params(target).iter().copied();
    arguments.zip(params).filter(needs_move).collect()
}

/// The operands that `inst` needs in particular registers.
fn fixed_operands(func: &Function, inst: Inst) -> &[Value] {
    use Opcode::*;
    let operands = func.dfg.inst_args(inst);
    match func.dfg.insts[inst].opcode() {
        Call | CallIndirect | ReturnCall | ReturnCallIndirect => calls::arguments(func, inst),
        Return => operands,
        Udiv | Urem | Sdiv | Srem | Umulhi | Smulhi => &operands[..1],
        Rotl | Rotr => &operands[1..],
        _ => &[],
    }
}

fn has_fixed_results(func: &Function, inst: Inst) -> bool {
    use Opcode::*;
    matches!(
        func.dfg.insts[inst].opcode(),
        Call | CallIndirect | Udiv | Urem | Sdiv | Srem
    )
}

/// Returns the operand whose register `value` takes over, and the instruction that does that.
fn tied_operand(func: &Function, value: Value) -> Option<(Value, Inst)> {
    use Opcode::*;
    let inst = func.dfg.value_def(value).inst()?;
    let operand = match (func.dfg.insts[inst].opcode(), func.dfg.inst_args(inst)) {
        (Ireduce | Ineg | Bnot | Isub | Band | Bor | Bxor, &[x, ..]) => x,
        (Ishl | Ushr | Sshr, &[x, amount]) if Constant::of(func, amount).is_some() => x,
        (Imul, &[x, factor])
            if Constant::of(func, factor).is_none_or(|factor| factor.bits().is_power_of_two()) =>
        {
            x
        }
        (Uextend, &[x]) if func.dfg.value_type(x).bits() == 32 => x,
        (Select, &[_, _, otherwise]) => otherwise,
        _ => return None,
    };
    Some((operand, inst))
}
