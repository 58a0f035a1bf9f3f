//! Turns variables into SSA values, by Cytron and others' renaming.
//!
//! The φs are placed beforehand by `Pruner`, so that a pass knows what each variable will cost.

mod repair;

use cranelift_codegen::entity::PrimaryMap;
use cranelift_codegen::ir::{Block, Function, Type, Value};
use rustc_hash::FxHashMap;

pub use self::repair::Repair;
use crate::analysis::control::ControlFlow;
use crate::analysis::sparse::{Definition, Merge, Reaching, Variable};
use crate::clif::{self, constant};

/// How many variables may be renamed at once: a block holds at most 2¹⁶ parameters.
pub fn room_for_variables(func: &Function) -> usize {
    let most = func
        .layout
        .blocks()
        .map(|block| func.dfg.num_block_params(block))
        .max();
    usize::from(u16::MAX).saturating_sub(most.unwrap_or(0))
}

/// Its user enters the blocks in the dominator tree's preorder, reading and assigning as it goes.
pub struct Renamer<'a> {
    cfg: &'a ControlFlow,
    reaching: Reaching<Value>,
    types: &'a PrimaryMap<Variable, Type>,
    params: FxHashMap<Merge, Value>,
    /// In the order in which they became parameters, which their arguments must follow.
    merges: Vec<Merge>,
    zeros: FxHashMap<Type, Value>,
}

impl<'a> Renamer<'a> {
    /// Each of `merges` becomes a block parameter once something reads it.
    pub fn new(
        cfg: &'a ControlFlow,
        types: &'a PrimaryMap<Variable, Type>,
        merges: Vec<(Block, Variable)>,
    ) -> Self {
        let reaching = Reaching::with_merges(merges);
        Self {
            cfg,
            reaching,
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

    /// A variable that was never assigned is zero.
    pub fn read(&mut self, func: &mut Function, variable: Variable) -> Value {
        self.value_of(func, variable, self.reaching.current(variable))
    }

    /// Passes each new parameter its arguments, which may call for more parameters. Returns them
    /// all.
    pub fn finish(mut self, func: &mut Function) -> FxHashMap<Merge, Value> {
        let mut done = 0;
        while let Some(&Merge { variable, block }) = self.merges.get(done) {
            for edge in self.cfg.incoming(block) {
                let definition = self
                    .reaching
                    .at_end(self.cfg.dominators(), variable, edge.from);
                let value = self.value_of(func, variable, definition);
                edge.append_arg(func, value);
            }
            done += 1;
        }
        self.params
    }

    fn value_of(
        &mut self,
        func: &mut Function,
        variable: Variable,
        definition: Definition<Value>,
    ) -> Value {
        let ty = self.types[variable];
        match definition {
            Definition::Assigned(value) => value,
            Definition::Merge(block) => *self
                .params
                .entry(Merge { variable, block })
                .or_insert_with(|| {
                    self.merges.push(Merge { variable, block });
                    func.dfg.append_block_param(block, ty)
                }),
            Definition::Initial => *self.zeros.entry(ty).or_insert_with(|| {
                let first = clif::first_inst(func, self.cfg.entry());
                constant::zero(&mut clif::before(func, first), ty)
            }),
        }
    }
}
