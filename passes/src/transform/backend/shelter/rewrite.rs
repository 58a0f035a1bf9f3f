//! Carries a plan out: inserts its stores, loads and copies, and renames what they redefine.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, StackSlot, Type, Value, types};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Context;
use super::plan::{Move, Plan, Site};
use super::slots::{self, Slots};
use super::ties::Copies;
use super::webs::Webs;
use crate::analysis::control::ControlFlow;
use crate::clif::edges::{self, Edge};
use crate::clif::{self, effects, placement};
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The spills and reloads of an edge that is this likely go before its branch, to save a jump.
const MIN_UNSPLIT_PROBABILITY: f32 = 0.7;

pub struct Rewrite {
    plan: Plan,
    slots: Slots,
    copies: Copies,
    /// Values that must be computed before these instructions.
    anchors: Vec<(Value, Inst)>,
    /// The edges whose moves need a block of their own.
    split_edges: FxHashSet<Edge>,
}

impl Rewrite {
    /// Returns `None` if no value needs a slot.
    pub(super) fn new(context: &Context, webs: &Webs, mut plan: Plan) -> Option<Self> {
        let slots = slots::assign(context, webs, &mut plan.moves);
        if slots.count == 0 {
            return None;
        }
        let split_edges = edges_to_split(context, &plan);
        let mut copies = Copies::default();
        if context.target.copies_by_rotation {
            copies.untie_latches(context, webs, &plan, &split_edges);
            copies.untie_fixed_registers(context, webs, &plan);
        }
        let anchors = values_to_anchor(context, &plan);
        Some(Self {
            plan,
            slots,
            copies,
            anchors,
            split_edges,
        })
    }

    pub fn slot_count(&self) -> usize {
        self.slots.count
    }

    /// How many stores, loads and copies it adds.
    pub fn move_count(&self) -> usize {
        self.plan.moves.len() + self.copies.range_splits.len() + self.copies.operands.len()
    }

    pub fn apply(self, editor: &mut Editor, mut repair: Repair) {
        let cfg = editor.cfg();
        let pointer_type = editor.target().pointer_type;
        let func = editor.func_mut();

        // The arguments go first, so that the repair does not take them for uses.
        remove_params(func, &cfg, &self.plan.slot_params);
        for &(value, next) in &self.anchors {
            placement::anchor(func, value, next);
        }
        for &(value, next) in &self.copies.range_splits {
            let copy = placement::copy_by_rotation(func, value, next);
            placement::anchor(func, copy, next);
            repair.redefine(func, value, copy);
        }
        self.insert_moves(func, &mut repair, pointer_type);
        for &(value, user) in &self.copies.operands {
            let copy = placement::copy_by_rotation(func, value, user);
            let operands = func.dfg.inst_args_mut(user).iter_mut();
            for operand in operands.filter(|operand| **operand == value) {
                *operand = copy;
            }
        }
        repair.finish(editor);
    }

    fn insert_moves(&self, func: &mut Function, repair: &mut Repair, pointer_type: Type) {
        let new_slot = |_| clif::new_slot(func, types::I64);
        let slots: Vec<StackSlot> = (0..self.slots.count).map(new_slot).collect();
        let mut split_jumps = FxHashMap::default();
        for &(site, step) in &self.plan.moves {
            let next = match site {
                Site::Before(inst) => inst,
                Site::On(edge) if self.split_edges.contains(&edge) => {
                    *split_jumps.entry(edge).or_insert_with(|| {
                        let block = edges::split(func, edge);
                        clif::terminator(func, block)
                    })
                }
                Site::On(edge) => clif::terminator(func, edge.from),
            };
            let slot = slots[self.slots.numbers[&step.owner()]];
            let ty = func.dfg.value_type(step.owner());
            let mut at = clif::before(func, next);
            match step {
                Move::Spill(value)
                | Move::StoreArgument {
                    argument: value, ..
                } => {
                    at.ins().stack_store(pointer_type, value, slot, 0);
                }
                Move::Reload(value) => {
                    let reloaded = at.ins().stack_load(pointer_type, ty, slot, 0);
                    // Fused into arithmetic, the load would need the slot's address in a register.
                    placement::anchor(func, reloaded, next);
                    repair.redefine(func, value, reloaded);
                }
            }
        }
    }
}

fn edges_to_split(context: &Context, plan: &Plan) -> FxHashSet<Edge> {
    let mut split_edges = FxHashSet::default();
    for &(site, step) in &plan.moves {
        let Site::On(edge) = site else {
            continue;
        };
        // On another edge, the slot that an argument overwrites may still be needed.
        let overwrites_param = matches!(step, Move::StoreArgument { .. });
        let is_unlikely = context.frequencies.probability_of(edge) < MIN_UNSPLIT_PROBABILITY;
        if (overwrites_param || is_unlikely)
            && !clif::ends_with(context.func, edge.from, Opcode::Jump)
        {
            split_edges.insert(edge);
        }
    }
    split_edges
}

/// Returns the pure values that are live across a reload in their block, each with the instruction
/// after it. Cranelift would compute them after the reload, with their operands still in registers.
fn values_to_anchor(context: &Context, plan: &Plan) -> Vec<(Value, Inst)> {
    let Context { func, liveness, .. } = context;
    let mut anchors = Vec::new();
    let mut seen = FxHashSet::default();
    for &(site, step) in &plan.moves {
        let (Site::Before(user), Move::Reload(_)) = (site, step) else {
            continue;
        };
        let mut next = user;
        while let Some(inst) = func.layout.prev_inst(next)
            && seen.insert(inst)
        {
            if let &[value] = func.dfg.inst_results(inst)
                && effects::is_pure(func.dfg.insts[inst].opcode())
                && liveness.is_live_at(value, liveness.positions[user])
            {
                anchors.push((value, next));
            }
            next = inst;
        }
    }
    anchors
}

/// Removes the parameters that are passed in their slots alone. Those of a block are together.
fn remove_params(func: &mut Function, cfg: &ControlFlow, params: &[Value]) {
    let removed: FxHashSet<_> = params.iter().copied().collect();
    let homes: Vec<_> = params
        .iter()
        .map(|&param| clif::defining_block(func, param))
        .collect();
    for run in homes.chunk_by(PartialEq::eq) {
        let incoming = cfg.incoming(run[0]).iter().copied();
        edges::retain_params(func, run[0], incoming, |param| !removed.contains(&param));
    }
    // Every read of one follows a reload. But until the repair it needs a definition.
    for (&param, block) in params.iter().zip(homes) {
        let ty = func.dfg.value_type(param);
        let first = clif::first_inst(func, block);
        clif::before(func, first)
            .ins()
            .with_result(param)
            .iconst(ty, 0);
    }
}
