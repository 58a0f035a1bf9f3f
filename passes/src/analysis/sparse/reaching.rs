//! Reaching definitions, by Cytron and others' walk down the dominator tree (their Fig. 12).
//!
//! The paper keeps a stack of definitions for each variable, and fills in every φ's operands as it
//! passes. Here each stack is a log of what has been on top, so an operand can be looked up after
//! the walk, and φs that nobody asks about cost nothing.

use cranelift_codegen::entity::{SecondaryMap, entity_impl};
use cranelift_codegen::ir::Block;
use smallvec::SmallVec;

use super::{Placement, Placer};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Work;
use crate::multimap::Multimap;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Variable(u32);
entity_impl!(Variable, "var");

/// A φ: the meeting of a variable's definitions at the top of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Merge {
    pub variable: Variable,
    pub block: Block,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Definition<T> {
    /// What the variable holds when the function is entered.
    Initial,
    Merge(Block),
    Assigned(T),
}

/// Each entry holds from the block with that number in the dominator tree's preorder.
type Log<T> = SmallVec<[(u32, Definition<T>); 2]>;

pub struct Reaching<'a, T: Copy> {
    cfg: &'a ControlFlow,
    merges: Multimap<Block, Variable>,
    logs: SecondaryMap<Variable, Log<T>>,
    /// What to put back on top, and at which number: where the subtree of the block that hid it
    /// ends.
    hidden: Vec<(u32, Variable, Definition<T>)>,
    current: Block,
}

impl<'a, T: Copy> Reaching<'a, T> {
    /// With minimal φs. `assignments` lists each block that will assign each variable.
    pub fn new(cfg: &'a ControlFlow, assignments: &[(Variable, Block)], work: &Work) -> Self {
        let blocks = Multimap::new(assignments);
        let count = assignments
            .iter()
            .map(|(variable, _)| variable.0 + 1)
            .max()
            .unwrap_or(0);
        let assigned = || {
            (0..count)
                .map(Variable)
                .filter(|&variable| !blocks[variable].is_empty())
        };
        let method = Placement::best(cfg, assigned().count());
        let mut placer = Placer::new(cfg, method);
        let mut merges = Vec::new();
        for variable in assigned() {
            placer.place(&blocks[variable], |block| merges.push((block, variable)));
            if method == Placement::OnTheFly {
                work.charge(cfg.order().len());
            }
        }
        work.charge(merges.len());
        Self::with_merges(cfg, merges)
    }

    /// With these φs. If they are pruned, a variable's definition is right only where it is live.
    pub fn with_merges(cfg: &'a ControlFlow, mut merges: Vec<(Block, Variable)>) -> Self {
        merges.sort_by_key(|&(_, variable)| variable);
        let merges = Multimap::new(&merges);
        Self {
            cfg,
            merges,
            logs: SecondaryMap::new(),
            hidden: Vec::new(),
            current: cfg.entry(),
        }
    }

    /// Moves to the top of `block`. Blocks must be entered in the dominator tree's preorder.
    pub fn enter(&mut self, block: Block) {
        let number = self.cfg.dominators().number(block) as u32;
        while let Some((end, variable, definition)) = self.hidden.pop_if(|(end, ..)| *end <= number)
        {
            self.logs[variable].push((end, definition));
        }
        self.current = block;
        for index in 0..self.merges[block].len() {
            self.define(self.merges[block][index], Definition::Merge(block));
        }
    }

    pub fn assign(&mut self, variable: Variable, value: T) {
        self.define(variable, Definition::Assigned(value));
    }

    fn define(&mut self, variable: Variable, definition: Definition<T>) {
        let dominators = self.cfg.dominators();
        self.hidden.push((
            dominators.end(self.current) as u32,
            variable,
            self.current(variable),
        ));
        self.logs[variable].push((dominators.number(self.current) as u32, definition));
    }

    pub fn current(&self, variable: Variable) -> Definition<T> {
        self.logs[variable]
            .last()
            .map_or(Definition::Initial, |&(_, definition)| definition)
    }

    pub fn merged_at(&self, block: Block) -> &[Variable] {
        &self.merges[block]
    }

    pub fn at_start(&self, variable: Variable, block: Block) -> Definition<T> {
        match self.cfg.dominators().parent(block) {
            _ if self.merges[block].binary_search(&variable).is_ok() => Definition::Merge(block),
            Some(dominator) => self.at_end(variable, dominator),
            None => Definition::Initial,
        }
    }

    /// What `variable` holds at the end of a block that the walk has been through.
    pub fn at_end(&self, variable: Variable, block: Block) -> Definition<T> {
        let (log, number) = (
            &self.logs[variable],
            self.cfg.dominators().number(block) as u32,
        );
        let earlier = &log[..log.partition_point(|&(from, _)| from <= number)];
        earlier
            .last()
            .map_or(Definition::Initial, |&(_, definition)| definition)
    }
}
