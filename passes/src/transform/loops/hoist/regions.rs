//! The part of `hoist` that moves a whole inner loop, with the branches around it.
//!
//! ```text
//! for i in 0..n:                        h = x
//!     h = x                             for j in 0..m: h = mix(h)
//!     for j in 0..m: h = mix(h)   =>    for i in 0..n:
//!     s += h ^ i                            s += h ^ i
//! ```
//!
//! A region starts with one terminator, and ends where all its paths meet again. It gives the same
//! in every iteration if all that it takes from outside is invariant, it writes nothing, and no
//! store of the outer loop can change what it reads. It moves on the same terms as one instruction:
//! it must be sure to run, and must come first if it may trap or never end.

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Value};
use rustc_hash::FxHashSet;

use crate::analysis::Analyses;
use crate::analysis::control::Loop;
use crate::analysis::cost::Growth;
use crate::analysis::loops::{Certainty, NaturalLoop, Termination};
use crate::clif;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::effects::Effects;
use crate::transform::Editor;

/// The size of the largest outer loop that is searched.
const MAX_LOOP_SIZE: u32 = 400;

struct Region {
    /// The block whose terminator starts it.
    start: Block,
    blocks: Vec<Block>,
    /// The block where its paths meet.
    end: Block,
    /// The values that it takes from outside.
    inputs: Vec<Value>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let nest = cfg.loops();
    let mut plans = Vec::<(NaturalLoop, Region)>::new();
    for id in nest.preorder() {
        // A region that moves would outdate what is known of the loops within its own.
        let is_within_last = plans
            .last()
            .is_some_and(|(lp, _)| lp.contains(nest.header(id)));
        if !is_within_last
            && !nest.is_innermost(id)
            && nest.blocks(id).len() <= MAX_LOOP_SIZE as usize
            && let Some(lp) = NaturalLoop::new(analyses.func, &cfg, id)
            && lp.depth <= super::MAX_LOOP_DEPTH
            && let Some(region) = find_region(analyses, &lp)
        {
            plans.push((lp, region));
        }
    }

    for (mut lp, region) in plans {
        let branch = clif::terminator(editor.func(), region.start);
        let message = |_: &Function| format!("does not vary with the loop at {}", lp.header);
        if editor.afford(branch, Growth::live_blocks(lp.blocks.len()))
            && editor.permit(branch, "loops hoisted", message)
        {
            region.move_before(editor.func_mut(), &mut lp);
        }
    }
}

fn find_region(analyses: Analyses, lp: &NaturalLoop) -> Option<Region> {
    let Analyses { func, cfg, .. } = analyses;
    let nest = cfg.loops();
    let mut inner_loops = lp.blocks[1..]
        .iter()
        .filter_map(|&block| cfg.loop_headed_by(block));
    let starts_alike = |inner: Loop| {
        let entries = cfg.forward_edges(nest.header(inner)).iter();
        let mut arguments = entries.flat_map(|edge| edge.args(func));
        arguments.all(|arg| {
            arg.as_value()
                .is_some_and(|value| analyses.is_invariant(lp.id, value))
        })
    };
    if !inner_loops.any(starts_alike) || lp.size(func) > MAX_LOOP_SIZE {
        return None;
    }

    let certain = analyses.certain_insts(lp).into_iter();
    let mut branches = certain.filter(|&(inst, _)| func.dfg.insts[inst].opcode().is_branch());
    branches.find_map(|(branch, certainty)| {
        let region = Region::from(analyses, lp, clif::block_of(func, branch))?;
        region.can_move(analyses, lp, certainty).then_some(region)
    })
}

impl Region {
    /// Returns the region that starts at the end of `start`, if it has a loop and invariant inputs.
    fn from(analyses: Analyses, lp: &NaturalLoop, start: Block) -> Option<Self> {
        let Analyses { func, cfg, .. } = analyses;
        let nest = cfg.loops();
        let is_own = |block| nest.innermost(block) == Some(lp.id);
        let mut end = cfg.post_dominators().parent(start)?;
        while end != cfg.exit() && lp.contains(end) && !is_own(end) {
            end = cfg.post_dominators().parent(end)?;
        }
        if end == cfg.exit() || end == lp.header || !is_own(end) {
            return None;
        }

        let mut blocks = Vec::new();
        let mut members = FxHashSet::from_iter([start]);
        let mut pending = cfg.successors(start).to_vec();
        while let Some(block) = pending.pop() {
            if block == lp.header || !lp.contains(block) || !analyses.scope.work.try_spend(1) {
                return None;
            }
            if block != end && members.insert(block) {
                blocks.push(block);
                pending.extend(cfg.successors(block));
            }
        }
        let is_entered_within =
            |&block: &Block| cfg.predecessors(block).all(|from| members.contains(&from));
        let has_one_entry = blocks.iter().all(is_entered_within) && is_entered_within(&end);
        if !has_one_entry || !blocks.iter().any(|&block| cfg.is_header(block)) {
            return None;
        }

        blocks.sort_by_key(|&block| cfg.rank(block));
        let mut region = Self {
            start,
            blocks,
            end,
            inputs: Vec::new(),
        };
        let mut inputs = Vec::new();
        for inst in region.insts(func) {
            clif::for_each_operand(&func.dfg, inst, |value| {
                let home = clif::defining_block(func, value);
                if home == start || !members.contains(&home) {
                    inputs.push(value);
                }
            });
        }
        region.inputs = inputs;
        let is_invariant = |&value: &Value| analyses.is_invariant(lp.id, value);
        region.inputs.iter().all(is_invariant).then_some(region)
    }

    fn insts<'a>(&'a self, func: &'a Function) -> impl Iterator<Item = Inst> + 'a {
        let within = self
            .blocks
            .iter()
            .flat_map(|&block| func.layout.block_insts(block));
        within.chain([clif::terminator(func, self.start)])
    }

    fn can_move(&self, analyses: Analyses, lp: &NaturalLoop, certainty: Certainty) -> bool {
        let Analyses { func, cfg, .. } = analyses;
        let mut effects = Effects::NONE;
        for inst in self.insts(func) {
            let own = analyses.effects(inst);
            // The stack pointer and the like are tied to their places.
            let is_pinned = matches!(func.dfg.insts[inst], InstructionData::NullAry { .. });
            if is_pinned
                || own.intersects(Effects::WRITES | Effects::ORDERED | Effects::THROWS)
                || (own.intersects(Effects::READS) && !reads_invariant_memory(analyses, lp, inst))
            {
                return false;
            }
            effects |= own;
        }
        if certainty == Certainty::First {
            return true;
        }
        let loops = self
            .blocks
            .iter()
            .filter_map(|&block| cfg.loop_headed_by(block));
        let mut termination = Termination::new(analyses, loops.clone());
        !effects.intersects(Effects::STOPS)
            && loops.into_iter().all(|inner| termination.ends(inner))
    }

    fn move_before(self, func: &mut Function, lp: &mut NaturalLoop) {
        let entry_jump = lp.preheader(func);
        for &value in &self.inputs {
            lp.hoist_value(func, value);
        }

        // The region now ends in a new block, which has the old end's parameters and enters the
        // loop.
        let mut previous = lp.entry.from;
        for &block in &self.blocks {
            move_after(func, block, previous);
            previous = block;
        }
        let new_end = edges::new_block_after(func, previous);
        for param in func.dfg.block_params(self.end).to_vec() {
            func.dfg.remove_block_param(param);
            func.dfg.attach_block_param(new_end, param);
        }
        for &edge in lp.cfg.incoming(self.end) {
            edge.retarget(func, new_end);
        }

        let branch = clif::terminator(func, self.start);
        func.layout.remove_inst(branch);
        edges::append_jump(func, self.start, self.end, &Args::new());
        func.layout.remove_inst(entry_jump);
        func.layout.append_inst(branch, lp.entry.from);
        func.layout.append_inst(entry_jump, new_end);
        lp.entry = Edge::new(new_end, 0);
    }
}

/// Whether `inst` is a load that no write of `lp` can touch.
fn reads_invariant_memory(analyses: Analyses, lp: &NaturalLoop, inst: Inst) -> bool {
    let Some(load) = analyses.access(inst) else {
        return false;
    };
    if !analyses.scope.work.try_spend(lp.blocks.len()) {
        return false;
    }
    let stores = analyses.plain_stores(lp);
    stores.is_some_and(|stores| analyses.conflicts(lp, &load, &stores).is_empty())
}

/// Moves `block` in the layout, with its instructions.
fn move_after(func: &mut Function, block: Block, previous: Block) {
    let insts: Vec<_> = func.layout.block_insts(block).collect();
    for &inst in &insts {
        func.layout.remove_inst(inst);
    }
    func.layout.remove_block(block);
    func.layout.insert_block_after(block, previous);
    for inst in insts {
        func.layout.append_inst(inst, block);
    }
}
