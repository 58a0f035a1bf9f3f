//! A place in a function at which to make an edit, and the values that can be used there.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::flowgraph::ControlFlowGraph;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Type, Value};
use fastrand::Rng;

use crate::clif;
use crate::differential::edge_value;

pub struct Site<'a> {
    pub rng: &'a mut Rng,
    pub func: &'a mut Function,
    pub inst: Inst,
    /// The values that are defined on every path to `inst`, the nearest first.
    available: Vec<Value>,
}

pub fn dominators(func: &Function) -> DominatorTree {
    DominatorTree::with_function(func, &ControlFlowGraph::with_function(func))
}

/// Whether it is an integer that `iconst` can make.
pub fn is_narrow_int(ty: Type) -> bool {
    ty.is_int() && ty.bits() <= 64
}

impl<'a> Site<'a> {
    /// Any instruction that `is_fit`.
    pub fn choose(
        rng: &'a mut Rng,
        func: &'a mut Function,
        is_fit: impl Fn(&Function, Inst) -> bool,
    ) -> Option<Self> {
        let fitting: Vec<_> = clif::insts(func)
            .filter(|&inst| is_fit(func, inst))
            .collect();
        let inst = rng.choice(fitting)?;
        let dominators = dominators(func);
        let home = func.layout.inst_block(inst)?;
        let mut available = Vec::new();
        for block in std::iter::successors(Some(home), |&block| dominators.idom(block)) {
            let last = if block == home {
                func.layout.prev_inst(inst)
            } else {
                func.layout.last_inst(block)
            };
            for earlier in std::iter::successors(last, |&earlier| func.layout.prev_inst(earlier)) {
                available.extend(func.dfg.inst_results(earlier));
            }
            available.extend(func.dfg.block_params(block));
        }
        Some(Self {
            rng,
            func,
            inst,
            available,
        })
    }

    /// What is inserted here goes just before the instruction.
    pub fn cursor(&mut self) -> FuncCursor<'_> {
        FuncCursor::new(self.func).at_inst(self.inst)
    }

    pub fn type_of(&self, value: Value) -> Type {
        self.func.dfg.value_type(value)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// A value that is available here, converted if need be, or else a constant.
    pub fn some_value(&mut self, ty: Type) -> Value {
        let may_convert = is_narrow_int(ty) && self.rng.u8(..4) == 0;
        let is_fit = |other: Type| other == ty || (may_convert && is_narrow_int(other));
        let fitting: Vec<_> = self
            .available
            .iter()
            .copied()
            .filter(|&value| is_fit(self.type_of(value)))
            .collect();
        // What was computed just before is the likeliest to make sense.
        let reach = if self.rng.bool() {
            fitting.len().min(6)
        } else {
            fitting.len()
        };
        match self.rng.choice(&fitting[..reach]) {
            Some(&value) => self.resize(value, ty),
            None => self.some_constant(ty),
        }
    }

    pub fn some_constant(&mut self, ty: Type) -> Value {
        let is_small = ty.is_int() && self.rng.bool();
        let bits = if is_small {
            self.rng.i128(-2..9) as u128
        } else {
            edge_value(self.rng, ty.lane_type())
        };
        clif::constant(&mut self.cursor(), ty, bits)
    }

    /// Extends with either sign. A value that is no integer must already have the type.
    pub fn resize(&mut self, value: Value, ty: Type) -> Value {
        let from = self.type_of(value);
        if from == ty {
            value
        } else if from.bits() > ty.bits() {
            self.cursor().ins().ireduce(ty, value)
        } else if self.rng.bool() {
            self.cursor().ins().sextend(ty, value)
        } else {
            self.cursor().ins().uextend(ty, value)
        }
    }

    /// Replaces one operand or edge argument of the instruction by what `change` makes of it.
    pub fn change_operand(
        &mut self,
        change: impl FnOnce(&mut Self, Value) -> Option<Value>,
    ) -> Option<()> {
        let mut operands: Vec<_> = self.func.dfg.inst_values(self.inst).collect();
        let position = self.rng.choice(0..operands.len())?;
        operands[position] = change(self, operands[position])?;
        self.func
            .dfg
            .overwrite_inst_values(self.inst, operands.into_iter());
        Some(())
    }
}
