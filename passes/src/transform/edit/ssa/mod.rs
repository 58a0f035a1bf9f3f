//! Turns variables into SSA values, by Cytron and others' renaming.
//!
//! ```text
//!     x = v0                              brif v2, block1, block2(v0)
//!     if v2 { x = v1 }            →   block1:
//!     return x                            jump block2(v1)
//!                                     block2(v3):
//!                                         return v3
//! ```
//!
//! The φs are placed beforehand by `Pruner`, so that a pass knows what each variable will cost.

mod repair;

use std::collections::hash_map::Entry;

use cranelift_codegen::entity::PrimaryMap;
use cranelift_codegen::ir::{Block, Function, Type, Value};
use rustc_hash::FxHashMap;

pub use self::repair::Repair;
use crate::analysis::control::ControlFlow;
use crate::analysis::sparse::{Definition, Merge, Reaching, Variable};
use crate::clif::{self, constant};

/// Returns how many variables may be renamed at once: a block holds at most 2¹⁶ parameters.
pub fn room_for_variables(func: &Function) -> usize {
    let blocks = func.layout.blocks();
    let max_params = blocks.map(|block| func.dfg.num_block_params(block)).max();
    usize::from(u16::MAX).saturating_sub(max_params.unwrap_or(0))
}

/// Tracks the value of each variable. The caller enters the blocks in the dominator tree's
/// preorder, reads and assigns variables as it goes, and then calls `finish`.
pub struct Renamer<'a> {
    cfg: &'a ControlFlow,
    reaching: Reaching<Value>,
    types: &'a PrimaryMap<Variable, Type>,
    /// The block parameter of each φ that has been read.
    params: FxHashMap<Merge, Value>,
    /// The keys of `params` in the order in which they were made, which arguments must follow.
    merges: Vec<Merge>,
    /// The constants that stand for unassigned variables.
    zeros: FxHashMap<Type, Value>,
}

impl<'a> Renamer<'a> {
    /// Each of `merges` becomes a block parameter once something reads it.
    pub fn new(
        cfg: &'a ControlFlow,
        types: &'a PrimaryMap<Variable, Type>,
        merges: Vec<(Block, Variable)>,
    ) -> Self {
        Self {
            cfg,
            reaching: Reaching::with_merges(merges),
            types,
            params: FxHashMap::default(),
            merges: Vec::new(),
            zeros: FxHashMap::default(),
        }
    }

    pub fn enter(&mut self, block: Block) {
        self.reaching.enter(self.cfg.dominators(), block);
    }

    pub fn assign(&mut self, variable: Variable, value: Value) {
        self.reaching.assign(variable, value);
    }

    /// Returns the current value of `variable`. One that was never assigned is zero.
    pub fn read(&mut self, func: &mut Function, variable: Variable) -> Value {
        self.value_of(func, variable, self.reaching.current(variable))
    }

    /// Passes each new parameter its arguments, and returns all the new parameters.
    pub fn finish(mut self, func: &mut Function) -> FxHashMap<Merge, Value> {
        let cfg = self.cfg;
        // An argument may be another φ, so the list grows as it is read.
        let mut next = 0;
        while let Some(&Merge { variable, block }) = self.merges.get(next) {
            for edge in cfg.incoming(block) {
                let definition = self.reaching.at_end(cfg.dominators(), variable, edge.from);
                let value = self.value_of(func, variable, definition);
                edge.append_arg(func, value);
            }
            next += 1;
        }
        self.params
    }

    fn value_of(
        &mut self,
        func: &mut Function,
        variable: Variable,
        definition: Definition<Value>,
    ) -> Value {
        match definition {
            Definition::Assigned(value) => value,
            Definition::Merge(block) => self.param_for(func, Merge { variable, block }),
            Definition::Initial => self.zero(func, self.types[variable]),
        }
    }

    /// Returns the block parameter for `merge`, which is added on first use.
    fn param_for(&mut self, func: &mut Function, merge: Merge) -> Value {
        match self.params.entry(merge) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                let ty = self.types[merge.variable];
                let param = func.dfg.append_block_param(merge.block, ty);
                self.merges.push(merge);
                *entry.insert(param)
            }
        }
    }

    /// Returns a zero of type `ty`, which is made at the top of the function on first use.
    fn zero(&mut self, func: &mut Function, ty: Type) -> Value {
        if let Some(&zero) = self.zeros.get(&ty) {
            return zero;
        }
        let first = clif::first_inst(func, self.cfg.entry());
        let zero = constant::zero(&mut clif::before(func, first), ty);
        self.zeros.insert(ty, zero);
        zero
    }
}
