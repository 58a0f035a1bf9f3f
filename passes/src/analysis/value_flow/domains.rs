//! Which instances of a block run: Maslov's `IsExecuted`.
//!
//! Each block has a condition that is local to its parent, which is its nearest dominator outside
//! the loops that it comes after. A question about two instances then needs only the conditions
//! that they do not share.

use std::rc::Rc;

use cranelift_codegen::ir::{Block, Opcode};
use rustc_hash::FxHashSet;

use super::{Goal, Instance, Meaning, Model};
use crate::analysis::control::Loop;
use crate::analysis::symbolic;
use crate::clif;
use crate::clif::edges::{self, Edge};
use crate::presburger::{Affine, Conjunct, Constraint, Result, Set, Unknown};

impl Model<'_> {
    pub(super) fn parent(&self, block: Block) -> Option<Block> {
        let (nest, dominators) = (self.cfg().loops(), self.cfg().dominators());
        std::iter::successors(dominators.parent(block), |&above| dominators.parent(above)).find(
            |&above| {
                nest.innermost(above)
                    .is_none_or(|lp| nest.contains(lp, block))
            },
        )
    }

    /// Whether `block` can only end in a trap. The way there is taken never to be chosen.
    pub fn is_failure(&self, block: Block) -> bool {
        self.func().dfg.insts[clif::terminator(self.func(), block)].opcode() == Opcode::Trap
    }

    /// The instances of `block` that run. While its loop is still being worked out, this is more.
    pub(super) fn domain(&mut self, block: Block) -> Result<Rc<Set>> {
        let pending: Vec<_> = std::iter::successors(Some(block), |&block| self.parent(block))
            .take_while(|&block| self.domains[block].is_none())
            .collect();
        let known = pending
            .last()
            .map_or(Some(block), |&highest| self.parent(highest));
        let mut domain = known
            .and_then(|known| self.domains[known].clone())
            .unwrap_or_else(|| Rc::new(Set::everything()));
        self.solver.spend(pending.len())?;
        for block in pending.into_iter().rev() {
            if self.in_progress.contains(&Goal::Local(block)) {
                let Some(lp) = self.loop_headed_by(block) else {
                    break;
                };
                let started = self.started(lp)?;
                return Ok(Rc::new(self.solver.intersection(&domain, &started)?));
            }
            let local = self.local(block)?;
            if local.0 != [Default::default()] {
                domain = Rc::new(self.solver.intersection(&domain, &local)?);
            }
            self.domains[block] = Some(domain.clone());
        }
        Ok(domain)
    }

    /// Where `block` runs, given that the first of its ancestors which `is_known` does.
    pub(super) fn reach(
        &mut self,
        block: Block,
        is_known: impl Fn(&Self, Block) -> bool,
    ) -> Result<Set> {
        let chain: Vec<_> = std::iter::successors(Some(block), |&block| self.parent(block))
            .take_while(|&block| !is_known(self, block))
            .collect();
        chain
            .into_iter()
            .rev()
            .try_fold(Set::everything(), |so_far, block| {
                let local = self.local(block)?;
                self.solver.intersection(&so_far, &local)
            })
    }

    /// Where `block` runs, given that its parent does.
    fn local(&mut self, block: Block) -> Result<Rc<Set>> {
        if self.locals[block].is_none() {
            let local = self.pursue(Goal::Local(block), |this| {
                let Some(parent) = this.parent(block) else {
                    return Ok(Set::everything());
                };
                let (mut local, context) = (this.entered(block, parent)?, this.domain(parent)?);
                if let Some(lp) = this.loop_headed_by(block) {
                    let outer = this.solver.intersection(&context, &local)?;
                    let iterations = this.iterations(lp, &outer)?;
                    local = this.solver.intersection(&local, &iterations)?;
                }
                this.given(&local, &context)
            })?;
            self.locals[block] = Some(Rc::new(local));
        }
        self.locals[block].clone().ok_or(Unknown)
    }

    /// A simple set that agrees with `set` within `context`.
    fn given(&mut self, set: &Set, context: &Set) -> Result<Set> {
        let mut simple = Set::default();
        for conjunct in &set.0 {
            if !self
                .solver
                .intersection(context, &conjunct.clone().into())?
                .is_empty()
            {
                simple.0.push(self.solver.gist(conjunct, context)?);
            }
        }
        if simple.0.len() > 1 {
            self.solver.simplify(&simple)
        } else {
            Ok(simple)
        }
    }

    /// Where a forward edge into `block` is taken, given that `parent` runs.
    fn entered(&mut self, block: Block, parent: Block) -> Result<Set> {
        let cfg = self.cfg();
        // A check that comes before all loops says something about their bounds.
        let is_check =
            cfg.incoming(block).len() == 1 && self.depth(cfg.incoming(block)[0].from) == 0;
        if !is_check && self.is_certain(block, parent)? {
            return Ok(Set::everything());
        }
        let depth = self.depth(block) - u32::from(cfg.is_header(block));
        let mut entered = Set::default();
        for &edge in cfg
            .incoming(block)
            .iter()
            .filter(|edge| !cfg.retreats(edge.from, block))
        {
            let ((certain, possible), one) = (self.taken(edge, parent, depth)?, Affine::number(1)?);
            entered = entered.union(self.settled(
                certain,
                &possible,
                Meaning::Taken(edge),
                block,
                depth,
                one,
            )?);
        }
        Ok(entered)
    }

    /// What is `certain`, and as much of what is `possible` as has `value` no greater than a new
    /// symbol.
    fn settled(
        &mut self,
        certain: Set,
        possible: &Set,
        meaning: Meaning,
        block: Block,
        level: u32,
        value: Affine,
    ) -> Result<Set> {
        let open = self.solver.difference(possible, &certain)?;
        if open.is_empty() {
            return Ok(certain);
        }
        let symbol = self.symbol(meaning, block, level, None);
        let within = Set::of([Constraint::below(&value, 0, &symbol.into())?]);
        Ok(certain.union(self.solver.intersection(&open, &within)?))
    }

    /// Where `edge` is sure to be taken once `ancestor` runs, in some iteration of the loops below
    /// `depth`, and where it may be.
    fn taken(&mut self, edge: Edge, ancestor: Block, depth: u32) -> Result<(Set, Set)> {
        let reach = self.reach(edge.from, |_, block| block == ancestor)?;
        let condition = match symbolic::edge_condition(&mut *self.prover, edge, edge.from) {
            Some((flag, truth)) => self.truth(flag, truth, edge.from)?,
            None if self.cfg().successors(edge.from).len() == 1 => Set::everything(),
            None => return Ok((Set::default(), self.solver.project(&reach, |_| true)?)),
        };
        let taken = self.solver.intersection(&reach, &condition)?;
        self.hide(
            &taken,
            |var| Instance::This.owns(var) && var.0 >= depth,
            |this, var| this.varies_below(var, depth),
        )
    }

    /// Whether every path from `parent` that passes its checks comes to `block`.
    fn is_certain(&mut self, block: Block, parent: Block) -> Result<bool> {
        let (cfg, mut on_the_way, mut pending) = (self.cfg(), FxHashSet::default(), vec![parent]);
        while let Some(from) = pending.pop() {
            self.solver.spend(1)?;
            let others = cfg
                .successors(from)
                .iter()
                .filter(|&&to| to != block && !self.is_failure(to));
            if others.clone().any(|&to| cfg.rank(to) <= cfg.rank(parent)) {
                return Ok(false);
            }
            pending.extend(others.filter(|&&to| on_the_way.insert(to)));
        }
        // A block that can no longer get there would see what was skipped, even if it is bound to
        // fail or to spin.
        pending.push(block);
        while let Some(to) = pending.pop() {
            pending.extend(
                cfg.incoming(to)
                    .iter()
                    .map(|edge| edge.from)
                    .filter(|from| on_the_way.remove(from)),
            );
        }
        Ok(on_the_way.is_empty())
    }

    /// An iteration runs if no earlier one has left the loop.
    fn iterations(&mut self, lp: Loop, context: &Set) -> Result<Set> {
        let (func, cfg, nest) = (self.func(), self.cfg(), self.cfg().loops());
        let (header, started) = (nest.header(lp), self.started(lp)?);
        let (depth, mut stops) = (self.depth(header), Set::default());
        let (var, earlier) = (Instance::This.var(depth), Instance::Other.var(depth));
        let mut may_stop = Set::default();
        for edge in nest
            .blocks(lp)
            .iter()
            .flat_map(|&block| edges::leaving(func, block))
        {
            if !nest.contains(lp, cfg.target(edge)) && !self.is_failure(cfg.target(edge)) {
                let (certain, possible) = self.taken(edge, header, depth)?;
                (stops, may_stop) = (stops.union(certain), may_stop.union(possible));
            }
        }
        let mut before = |stops: &Set| {
            let stops = self
                .solver
                .intersection(stops, &started)?
                .substitute(&|other| (other == var).then(|| earlier.into()))?;
            let stops = self
                .solver
                .intersection(&stops, &Set::precedes(&[earlier], &[var])?)?;
            self.hide(
                &stops,
                |other| other == earlier,
                |this, other| this.varies_below(other, depth - 1),
            )
        };
        let ((stopped, perhaps), (also, further)) = (before(&stops)?, before(&may_stop)?);
        let possible = self.solver.difference(&started, &stopped)?;
        let possible = self.given(&possible, context)?;
        let doubtful = self
            .solver
            .intersection(&perhaps.union(also).union(further), &possible)?;
        if self.solver.intersection(&doubtful, context)?.is_empty() {
            return Ok(possible);
        }
        let certain = self.solver.difference(&possible, &doubtful)?;
        self.settled(
            certain,
            &possible,
            Meaning::Last(lp),
            header,
            depth - 1,
            var.into(),
        )
    }

    /// Whether it takes more than its counters to know when `lp` ends.
    pub(super) fn is_open_ended(&mut self, lp: Loop) -> Result<bool> {
        let local = self.local(self.cfg().loops().header(lp))?;
        let mut symbols = local
            .0
            .iter()
            .flat_map(Conjunct::vars)
            .filter_map(|var| self.symbol_of(var));
        Ok(symbols.any(|symbol| symbol.meaning == Meaning::Last(lp)))
    }
}
