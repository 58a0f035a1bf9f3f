//! Symbols, which stand for whatever is not affine.
//!
//! Each has two variables, which follow `SUBJECT`: its own, and a primed one for its value in
//! another instance.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Inst, InstructionData, Opcode};
use rustc_hash::{FxHashMap, FxHashSet};

use super::wrapping::largest_factor;
use super::{Instance, Licence, Model, SUBJECT};
use crate::analysis::control::Loop;
use crate::analysis::gated::{Gated, Node};
use crate::analysis::symbolic::Sign;
use crate::clif;
use crate::clif::edges::Edge;
use crate::presburger::{Affine, Conjunct, Result, Set, Var};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Meaning {
    Value(Node, Sign),
    /// A symbol times an affine expression: the row of a matrix, in elements.
    Product(Var, Affine),
    /// Of an access from its array.
    Offset(Inst),
    /// The iteration variable's last value.
    Last(Loop),
    /// 1 if it is taken.
    Taken(Edge),
}

pub(super) struct Symbol {
    pub meaning: Meaning,
    /// The depth of the innermost loop that it may vary with.
    pub level: u32,
    pub bounds: Bounds,
}

/// Where the solver's bounds for a symbol come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bounds {
    Proved,
    /// From the licence, but no result has needed them.
    Assumed,
    /// From the licence, and a result may hold only within them.
    ReliedOn,
}

/// In `Model::symbols`.
fn position_of(var: Var) -> Option<usize> {
    Some(var.0.checked_sub(SUBJECT.0 + 1)? as usize / 2)
}

impl Model<'_> {
    /// For something that varies with the first `level` loops around `block`.
    pub(super) fn symbol(
        &mut self,
        meaning: Meaning,
        block: Block,
        level: u32,
        bounds: Option<(i128, i128)>,
    ) -> Var {
        let key = (meaning.clone(), self.lp(block, level));
        *self.symbol_index.entry(key).or_insert_with(|| {
            let var = Var(SUBJECT.0 + 1 + 2 * self.symbols.len() as u32);
            self.symbols.push(Symbol {
                meaning,
                level,
                bounds: Bounds::Proved,
            });
            if let Some(bounds) = bounds {
                self.solver
                    .bounds
                    .extend([(var, bounds), (Var(var.0 + 1), bounds)]);
            }
            var
        })
    }

    pub(super) fn value_symbol(&mut self, node: Node, sign: Sign, block: Block) -> Var {
        let bounds = self
            .prover
            .range_everywhere(node)
            .map(|range| range.get(sign));
        self.symbol(
            Meaning::Value(node, sign),
            block,
            self.level_of(node),
            bounds,
        )
    }

    /// The symbol for `node`, read with its likelier sign. A new one is as small as the licence
    /// allows.
    pub(super) fn opaque(&mut self, node: Node, block: Block) -> Affine {
        let (position, ty) = (self.symbols.len(), self.type_of(node));
        let sign = if self.unsigned.contains(&node) {
            Sign::Unsigned
        } else {
            Sign::Signed
        };
        let var = self.value_symbol(node, sign, block);
        let is_new_invariant = self
            .symbols
            .get(position)
            .is_some_and(|symbol| symbol.level == 0);
        let is_wide = ty.is_int() && matches!(ty.bits(), 32 | 64);
        if !is_new_invariant || !is_wide || self.licence < Licence::Modest {
            return var.into();
        }
        let largest = match self.licence {
            Licence::Small if !self.is_array(node) => largest_factor(ty.bits()) / 2,
            _ => 1 << (ty.bits() - 8),
        };
        if let Some((least, most)) = self.solver.bounds.get_mut(&var)
            && *least < largest
            && largest < *most
        {
            (*least, *most) = ((*least).max(-largest), largest);
            self.symbols[position].bounds = Bounds::Assumed;
        }
        var.into()
    }

    /// `None` for an iteration variable, or `SUBJECT`.
    pub(super) fn symbol_of(&self, var: Var) -> Option<&Symbol> {
        self.symbols.get(position_of(var)?)
    }

    pub(super) fn rely_on_bounds(&mut self, var: Var) {
        if let Some(symbol) = position_of(var).and_then(|position| self.symbols.get_mut(position))
            && symbol.bounds == Bounds::Assumed
        {
            symbol.bounds = Bounds::ReliedOn;
        }
    }

    pub(super) fn is_primed_symbol(var: Var) -> bool {
        var > SUBJECT && (var.0 - SUBJECT.0).is_multiple_of(2)
    }

    /// Whether it is a symbol that varies with a loop below the first `depth`.
    pub(super) fn varies_below(&self, var: Var, depth: u32) -> bool {
        self.symbol_of(var)
            .is_some_and(|symbol| symbol.level > depth)
    }

    pub(super) fn any_varies_below(&self, mut vars: impl Iterator<Item = Var>, depth: u32) -> bool {
        vars.any(|var| self.varies_below(var, depth))
    }

    /// What `var` is called in another instance, which has the first `shared` iterations in common
    /// with this one.
    pub(super) fn primed(&self, var: Var, shared: u32) -> Option<Affine> {
        match Instance::This.owns(var) {
            true => (var.0 >= shared).then(|| Instance::Other.var(var.0 + 1).into()),
            false => self
                .varies_below(var, shared)
                .then(|| Var(var.0 + 1).into()),
        }
    }

    /// Projects `hidden` and `unknown` away. The first result holds whatever the latter are, and
    /// the second may.
    pub(super) fn hide(
        &mut self,
        set: &Set,
        hidden: impl Fn(Var) -> bool,
        unknown: impl Fn(&Self, Var) -> bool,
    ) -> Result<(Set, Set)> {
        let unknown: Vec<_> = set
            .0
            .iter()
            .flat_map(Conjunct::vars)
            .filter(|&var| unknown(self, var))
            .collect();
        let (possible, certain) = set
            .0
            .iter()
            .cloned()
            .partition(|conjunct| conjunct.vars().any(|var| unknown.contains(&var)));
        Ok((
            self.solver.project(&Set(certain), &hidden)?,
            self.solver
                .project(&Set(possible), |var| hidden(var) || unknown.contains(&var))?,
        ))
    }
}

/// The nodes that are read without a sign more often than with one.
pub(super) fn unsigned_nodes(gated: &Gated) -> FxHashSet<Node> {
    let (func, mut votes) = (gated.func, FxHashMap::<Node, i32>::default());
    for inst in clif::insts(func) {
        // A value that is only tested for zero has one way fewer not to be, without a sign.
        let vote = match func.dfg.insts[inst] {
            InstructionData::IntCompare {
                cond: IntCC::Equal | IntCC::NotEqual,
                ..
            }
            | InstructionData::Brif { .. } => 1,
            InstructionData::IntCompare { cond, .. } if Sign::of(cond) == Sign::Unsigned => 8,
            InstructionData::IntCompare { .. } => -8,
            data if data.opcode() == Opcode::Uextend => 8,
            data if data.opcode() == Opcode::Sextend => -8,
            _ => -1,
        };
        for &operand in func.dfg.inst_args(inst) {
            let node = gated.node(operand);
            *votes
                .entry(gated.graph.as_offset(node).map_or(node, |(base, _)| base))
                .or_default() += vote;
        }
    }
    votes
        .into_iter()
        .filter(|&(_, votes)| votes > 0)
        .map(|(node, _)| node)
        .collect()
}
