//! Iteration domains: which instances of a block run. This is Maslov's `IsExecuted`.
//!
//! Each block has a condition that is local to its parent, which is its nearest dominator outside
//! the loops that it comes after. Its domain is the conjunction of those, up to the entry.
//!
//! ```text
//!                                local condition     domain
//! for i in 0..n {                0 ≤ i < n           0 ≤ i < n
//!     if i ≥ 2 {                 2 ≤ i               2 ≤ i < n
//!         for j in 0..i { … }    0 ≤ j < i           2 ≤ i < n ∧ 0 ≤ j < i
//!     }
//! }
//! ```
//!
//! A question about two instances then needs only the conditions that they do not share.
//!
//! A domain is exact even where control flow is not affine, because a symbol stands for what is
//! unknown. A loop that may leave early runs while `i ≤ last`, and an unpredictable edge is taken
//! where `1 ≤ taken`.

use std::rc::Rc;

use cranelift_codegen::ir::{Block, Opcode};
use rustc_hash::FxHashSet;

use super::symbols::Projection;
use super::{Goal, Instance, Model, SymbolKind};
use crate::analysis::control::Loop;
use crate::analysis::symbolic;
use crate::clif;
use crate::clif::edges::{self, Edge};
use crate::presburger::{Affine, Conjunct, Constraint, Result, Set};

impl Model<'_> {
    /// Returns the nearest dominator of `block` that is in no loop but those around `block`.
    pub(super) fn parent(&self, block: Block) -> Option<Block> {
        let nest = self.cfg().loops();
        let dominators = self.cfg().dominators();
        let mut dominator = dominators.parent(block)?;
        while let Some(lp) = nest.innermost(dominator)
            && !nest.contains(lp, block)
        {
            dominator = dominators.parent(dominator)?;
        }
        Some(dominator)
    }

    /// Returns `block` and its ancestors, from the nearest. It stops short of the first for which
    /// `is_end` holds.
    fn ancestors_until(&self, block: Block, is_end: impl Fn(&Self, Block) -> bool) -> Vec<Block> {
        std::iter::successors(Some(block), |&block| self.parent(block))
            .take_while(|&block| !is_end(self, block))
            .collect()
    }

    /// Whether `block` ends in a trap. The model takes every check to pass, so it never runs.
    pub fn is_trap_block(&self, block: Block) -> bool {
        let terminator = clif::terminator(self.func(), block);
        self.func().dfg.insts[terminator].opcode() == Opcode::Trap
    }

    /// Returns the instances of `block` that run. While a condition that it depends on is still
    /// being computed, this is a superset.
    pub(super) fn domain(&mut self, block: Block) -> Result<Rc<Set>> {
        // Start from the nearest ancestor whose domain is known.
        let pending = self.ancestors_until(block, |model, block| model.domains[block].is_some());
        let known = match pending.last() {
            Some(&highest) => self.parent(highest),
            None => Some(block),
        };
        let mut domain = known
            .and_then(|known| self.domains[known].clone())
            .unwrap_or_else(|| Rc::new(Set::everything()));
        self.solver.spend(pending.len())?;

        for block in pending.into_iter().rev() {
            if self.goals.contains(&Goal::LocalCondition(block)) {
                // The query comes from this very condition. Return what is known, uncached.
                if let Some(lp) = self.cfg().loop_headed_by(block) {
                    let started = self.where_started(lp)?;
                    domain = Rc::new(self.solver.intersection(&domain, &started)?);
                }
                break;
            }
            let local = self.local_condition(block)?;
            let is_unconditional = local.conjuncts == [Conjunct::default()];
            if !is_unconditional {
                domain = Rc::new(self.solver.intersection(&domain, &local)?);
            }
            self.domains[block] = Some(domain.clone());
        }
        Ok(domain)
    }

    /// Returns where `block` runs, given that the nearest ancestor for which `is_given` holds does.
    pub(super) fn path_condition(
        &mut self,
        block: Block,
        is_given: impl Fn(&Self, Block) -> bool,
    ) -> Result<Set> {
        let mut condition = Set::everything();
        for block in self.ancestors_until(block, is_given).into_iter().rev() {
            let local = self.local_condition(block)?;
            condition = self.solver.intersection(&condition, &local)?;
        }
        Ok(condition)
    }

    /// Returns where `block` runs, given that its parent does.
    fn local_condition(&mut self, block: Block) -> Result<Rc<Set>> {
        if let Some(known) = &self.local_conditions[block] {
            return Ok(known.clone());
        }
        let goal = Goal::LocalCondition(block);
        let condition = self.with_goal(goal, |model| model.compute_local_condition(block))?;
        let condition = Rc::new(condition);
        self.local_conditions[block] = Some(condition.clone());
        Ok(condition)
    }

    fn compute_local_condition(&mut self, block: Block) -> Result<Set> {
        let Some(parent) = self.parent(block) else {
            return Ok(Set::everything());
        };
        let mut condition = self.where_entered(block, parent)?;
        let context = self.domain(parent)?;
        if let Some(lp) = self.cfg().loop_headed_by(block) {
            let loop_context = self.solver.intersection(&context, &condition)?;
            let iterations = self.iterations(lp, &loop_context)?;
            condition = self.solver.intersection(&condition, &iterations)?;
        }
        self.simplify_within(&condition, &context)
    }

    /// Returns a simple set that agrees with `set` within `context`.
    fn simplify_within(&mut self, set: &Set, context: &Set) -> Result<Set> {
        let mut simple = Set::empty();
        for conjunct in &set.conjuncts {
            if self.solver.intersects(context, &conjunct.clone().into())? {
                simple.conjuncts.push(self.solver.gist(conjunct, context)?);
            }
        }
        if simple.conjuncts.len() > 1 {
            self.solver.simplify(&simple)
        } else {
            Ok(simple)
        }
    }

    /// Returns where a forward edge into `block` is taken, given that `parent` runs.
    fn where_entered(&mut self, block: Block, parent: Block) -> Result<Set> {
        let cfg = self.cfg();
        // A check that comes before all loops says something about their bounds, so keep it.
        let may_follow_outer_check =
            matches!(cfg.incoming(block), [edge] if self.depth(edge.from) == 0);
        if !may_follow_outer_check && self.is_always_reached(block, parent)? {
            return Ok(Set::everything());
        }

        // A header is entered from outside its own loop.
        let depth = self.depth(block) - u32::from(cfg.is_header(block));
        let mut entered = Set::empty();
        for &edge in cfg.forward_edges(block) {
            let taken = self.where_taken(edge, parent, depth)?;
            let one = Affine::number(1)?;
            let taken = self.make_exact(taken, one, SymbolKind::Taken(edge), block, depth)?;
            entered = entered.union(taken);
        }
        Ok(entered)
    }

    /// Returns the certain part of `set`, and its possible part where `value ≤ symbol`. The symbol
    /// has this kind, and varies with the first `level` loops around `block`.
    fn make_exact(
        &mut self,
        set: Projection,
        value: Affine,
        kind: SymbolKind,
        block: Block,
        level: u32,
    ) -> Result<Set> {
        let doubtful = self.solver.difference(&set.possible, &set.certain)?;
        if doubtful.is_empty() {
            return Ok(set.certain);
        }
        let symbol = self.symbol(kind, block, level, None);
        let within_symbol = Set::of([Constraint::at_most(&value, &symbol.into())?]);
        let actual = self.solver.intersection(&doubtful, &within_symbol)?;
        Ok(set.certain.union(actual))
    }

    /// Returns where `edge` is taken once `ancestor` runs, in some iteration of the loops inside
    /// the first `depth`.
    fn where_taken(&mut self, edge: Edge, ancestor: Block, depth: u32) -> Result<Projection> {
        let reached = self.path_condition(edge.from, |_, block| block == ancestor)?;
        let condition = match symbolic::edge_condition(&mut self.prover, edge, edge.from) {
            Some((flag, outcome)) => self.where_condition_is(flag, outcome, edge.from)?,
            None if self.cfg().successors(edge.from).len() == 1 => Set::everything(),
            None => {
                // The edge has no condition that can be stated, so it is never certain.
                let possible = self.solver.project(&reached, |_| true)?;
                return Ok(Projection {
                    certain: Set::empty(),
                    possible,
                });
            }
        };
        let taken = self.solver.intersection(&reached, &condition)?;
        let is_inner_iteration = |var| Instance::Current.owns_below(var, depth);
        self.project_varying(&taken, is_inner_iteration, depth)
    }

    /// Whether every path from `parent` that passes its checks comes to `block`.
    fn is_always_reached(&mut self, block: Block, parent: Block) -> Result<bool> {
        let cfg = self.cfg();

        // Collect the blocks that `parent` reaches without passing through `block`.
        let mut between = FxHashSet::default();
        let mut pending = vec![parent];
        while let Some(from) = pending.pop() {
            self.solver.spend(1)?;
            for &to in cfg.successors(from) {
                if to == block || self.is_trap_block(to) {
                    continue;
                }
                // A back edge to the parent, or to before it, skips `block` in this iteration.
                if cfg.rank(to) <= cfg.rank(parent) {
                    return Ok(false);
                }
                if between.insert(to) {
                    pending.push(to);
                }
            }
        }

        // Each must lead on to `block`. One that can no longer get there would see what was
        // skipped, even if it is bound to trap or to spin.
        pending.push(block);
        while let Some(to) = pending.pop() {
            for edge in cfg.incoming(to) {
                if between.remove(&edge.from) {
                    pending.push(edge.from);
                }
            }
        }
        Ok(between.is_empty())
    }

    /// Returns the iterations of `lp` that run, given that it is entered in `context`. An iteration
    /// runs if no earlier one has left the loop.
    fn iterations(&mut self, lp: Loop, context: &Set) -> Result<Set> {
        let header = self.header(lp);
        let depth = self.depth(header);
        let started = self.where_started(lp)?;
        let exits = self.where_exited(lp)?;
        let after_certain_exit = self.iterations_after(&exits.certain, &started, depth)?;
        let after_possible_exit = self.iterations_after(&exits.possible, &started, depth)?;

        let possible = self
            .solver
            .difference(&started, &after_certain_exit.certain)?;
        let possible = self.simplify_within(&possible, context)?;

        let may_have_left = after_certain_exit
            .possible
            .union(after_possible_exit.certain)
            .union(after_possible_exit.possible);
        let doubtful = self.solver.intersection(&may_have_left, &possible)?;
        if !self.solver.intersects(&doubtful, context)? {
            return Ok(possible);
        }

        // The doubtful iterations run up to a last one, which a symbol stands for.
        let certain = self.solver.difference(&possible, &doubtful)?;
        let runs = Projection { certain, possible };
        let var = Instance::Current.var(depth);
        self.make_exact(runs, var.into(), SymbolKind::Last(lp), header, depth - 1)
    }

    /// Returns the iterations that leave `lp` if they run, other than to trap.
    fn where_exited(&mut self, lp: Loop) -> Result<Projection> {
        let cfg = self.cfg();
        let header = self.header(lp);
        let mut certain = Set::empty();
        let mut possible = Set::empty();
        for &block in cfg.loops().blocks(lp) {
            for edge in edges::leaving(self.func(), block) {
                let target = cfg.target(edge);
                if cfg.loops().contains(lp, target) || self.is_trap_block(target) {
                    continue;
                }
                let taken = self.where_taken(edge, header, self.depth(header))?;
                certain = certain.union(taken.certain);
                possible = possible.union(taken.possible);
            }
        }
        Ok(Projection { certain, possible })
    }

    /// Returns the iterations of the loop at `depth` that come after one of `exits`.
    fn iterations_after(&mut self, exits: &Set, started: &Set, depth: u32) -> Result<Projection> {
        let current = Instance::Current.var(depth);
        let earlier = Instance::Primed.var(depth);
        let exits = self.solver.intersection(exits, started)?;
        let exits = exits.substitute(&|var| (var == current).then(|| earlier.into()))?;
        let is_earlier = Set::precedes(&[earlier], &[current])?;
        let pairs = self.solver.intersection(&exits, &is_earlier)?;
        self.project_varying(&pairs, |var| var == earlier, depth - 1)
    }

    /// Whether it takes more than its counters to know when `lp` ends.
    pub(super) fn has_unknown_trip_count(&mut self, lp: Loop) -> Result<bool> {
        let condition = self.local_condition(self.header(lp))?;
        let last = SymbolKind::Last(lp);
        let is_last = |var| self.symbol_kind(var) == Some(&last);
        Ok(condition.vars().any(is_last))
    }
}
