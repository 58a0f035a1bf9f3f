//! Reaching definitions, by Cytron and others' walk down the dominator tree (their Fig. 12).
//!
//! The paper keeps a stack of definitions for each variable, and fills in every φ's operands as it
//! passes. Here each stack is a log of what has been on top, so an operand can be looked up after
//! the walk, and φs that nobody asks about cost nothing.

use std::ops::Range;

use cranelift_codegen::entity::{SecondaryMap, entity_impl};
use cranelift_codegen::ir::Block;
use smallvec::SmallVec;

use super::{Placement, Placer};
use crate::analysis::control::{ControlFlow, Dominators};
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

/// The history of a variable's definitions. Each entry holds from the block with that number in the
/// dominator tree's preorder.
type Log<T> = SmallVec<[(u32, Definition<T>); 2]>;

pub struct Reaching<T: Copy> {
    merges: Multimap<Block, Variable>,
    logs: SecondaryMap<Variable, Log<T>>,
    hidden: Vec<Hidden<T>>,
    /// The numbers of the current block and of those that it dominates.
    subtree: Range<u32>,
}

/// A definition that a later one hides, until the walk leaves the later one's subtree.
struct Hidden<T> {
    variable: Variable,
    definition: Definition<T>,
    /// The number in the preorder at which the subtree ends.
    until: u32,
}

impl<T: Copy> Reaching<T> {
    /// Starts a walk with minimal φs. `assignments` lists each block that will assign each
    /// variable.
    pub fn new(cfg: &ControlFlow, assignments: &[(Variable, Block)], work: &Work) -> Self {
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
        let mut merges = Vec::with_capacity(assignments.len());
        for variable in assigned() {
            placer.place(&blocks[variable], |block| merges.push((block, variable)));
            if method == Placement::OnTheFly {
                work.record_spent(cfg.order().len());
            }
        }
        work.record_spent(merges.len());

        let mut reaching = Self::with_merges(merges);
        reaching.logs.resize(count as usize);
        reaching
    }

    /// Starts a walk with the given φs. If they are pruned, a variable's definition is right only
    /// where it is live.
    pub fn with_merges(mut merges: Vec<(Block, Variable)>) -> Self {
        // `at_start` does a binary search of each block's variables.
        merges.sort_by_key(|&(_, variable)| variable);
        let merges = Multimap::new(&merges);
        Self {
            merges,
            logs: SecondaryMap::new(),
            hidden: Vec::new(),
            subtree: 0..0,
        }
    }

    /// Moves to the top of `block`. Blocks must be entered in the dominator tree's preorder.
    pub fn enter(&mut self, dominators: &Dominators, block: Block) {
        let number = dominators.number(block) as u32;
        // Restore what was hidden in the subtrees that the walk has left.
        while let Some(hidden) = self.hidden.pop_if(|hidden| hidden.until <= number) {
            self.logs[hidden.variable].push((hidden.until, hidden.definition));
        }
        self.subtree = number..dominators.end(block) as u32;
        for index in 0..self.merges[block].len() {
            self.define(self.merges[block][index], Definition::Merge(block));
        }
    }

    pub fn assign(&mut self, variable: Variable, value: T) {
        self.define(variable, Definition::Assigned(value));
    }

    fn define(&mut self, variable: Variable, definition: Definition<T>) {
        self.hidden.push(Hidden {
            variable,
            definition: self.current(variable),
            until: self.subtree.end,
        });
        self.logs[variable].push((self.subtree.start, definition));
    }

    /// What `variable` holds at the current point of the walk.
    pub fn current(&self, variable: Variable) -> Definition<T> {
        self.logs[variable]
            .last()
            .map_or(Definition::Initial, |&(_, definition)| definition)
    }

    /// The variables that have a φ at `block`, in ascending order.
    pub fn merged_at(&self, block: Block) -> &[Variable] {
        &self.merges[block]
    }

    /// What `variable` holds at the top of `block`, after its φs.
    pub fn at_start(
        &self,
        dominators: &Dominators,
        variable: Variable,
        block: Block,
    ) -> Definition<T> {
        if self.merges[block].binary_search(&variable).is_ok() {
            return Definition::Merge(block);
        }
        match dominators.parent(block) {
            Some(dominator) => self.at_end(dominators, variable, dominator),
            None => Definition::Initial,
        }
    }

    /// What `variable` holds at the end of a block that the walk has been through.
    pub fn at_end(
        &self,
        dominators: &Dominators,
        variable: Variable,
        block: Block,
    ) -> Definition<T> {
        let log = &self.logs[variable];
        let number = dominators.number(block) as u32;
        let earlier = &log[..log.partition_point(|&(from, _)| from <= number)];
        earlier
            .last()
            .map_or(Definition::Initial, |&(_, definition)| definition)
    }
}
