//! Symbols: the variables that stand for whatever is not affine.
//!
//! ```text
//! for i in 0..n {      n is a symbol of level 0, which is the same in every iteration
//!     k = a[i]         k is a symbol of level 1
//!     b[k + 1] = 0     the subscript is affine in k
//! }
//! ```
//!
//! Each symbol has two variables: its own, and a primed one for its value in the primed instance.
//! Two iterations of this loop store to the same element if `k′ = k`. Nothing is known of `k′`, so
//! that conflict is possible, and never certain.

use std::collections::hash_map::Entry;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Inst, InstructionData, Opcode};
use rustc_hash::{FxHashMap, FxHashSet};

use super::instances::depth_of;
use super::wrapping::max_factor;
use super::{Assume, Instance, Model, UNKNOWN_VALUE};
use crate::analysis::control::Loop;
use crate::analysis::gated::{Gated, Node};
use crate::analysis::symbolic::Sign;
use crate::clif;
use crate::clif::edges::Edge;
use crate::presburger::{Affine, Result, Set, Var};

const FIRST_SYMBOL_VAR: u32 = UNKNOWN_VALUE.0 + 1;

/// The high bits that an integer leaves unused, if it is assumed to be far from wrapping.
const HEADROOM_BITS: u32 = 8;

/// What a symbol stands for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum SymbolKind {
    /// A node, read with this sign.
    Value(Node, Sign),
    /// An invariant symbol times an affine expression, such as the start `n × i` of a matrix's row.
    Product(Var, Affine),
    /// The offset of an access from its array.
    Offset(Inst),
    /// The last value of a loop's iteration variable.
    Last(Loop),
    /// 1 if the edge is taken.
    Taken(Edge),
}

pub(super) struct Symbol {
    pub kind: SymbolKind,
    /// The depth of the innermost loop that it may vary with.
    pub level: u32,
    pub bounds: Bounds,
}

/// Where the solver's bounds for a symbol come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bounds {
    Proved,
    /// They are assumed, but no result has needed them.
    Assumed,
    /// They are assumed, and a result may hold only within them.
    ReliedOn,
}

/// A set from which some unknown symbols have been projected away.
pub(super) struct Projection {
    /// The part that holds whatever those symbols are.
    pub certain: Set,
    /// The part that holds for some values of them.
    pub possible: Set,
}

/// Returns the position in `Model::symbols` of the symbol that `var` belongs to.
fn symbol_index(var: Var) -> Option<usize> {
    Some(var.0.checked_sub(FIRST_SYMBOL_VAR)? as usize / 2)
}

fn primed_twin(symbol: Var) -> Var {
    Var(symbol.0 + 1)
}

pub(super) fn is_primed_symbol(var: Var) -> bool {
    var.0 >= FIRST_SYMBOL_VAR && (var.0 - FIRST_SYMBOL_VAR) % 2 == 1
}

impl Model<'_> {
    /// Returns the symbol for something that varies with the first `level` loops around `block`.
    /// `bounds` are its least and greatest values, if they are proved.
    pub(super) fn symbol(
        &mut self,
        kind: SymbolKind,
        block: Block,
        level: u32,
        bounds: Option<(i128, i128)>,
    ) -> Var {
        let key = (kind, self.loop_at_depth(block, level));
        let entry = match self.symbol_vars.entry(key) {
            Entry::Occupied(known) => return *known.get(),
            Entry::Vacant(entry) => entry,
        };
        let var = Var(FIRST_SYMBOL_VAR + 2 * self.symbols.len() as u32);
        let (kind, _) = entry.key().clone();
        entry.insert(var);
        self.symbols.push(Symbol {
            kind,
            level,
            bounds: Bounds::Proved,
        });
        if let Some(bounds) = bounds {
            self.solver.bounds.insert(var, bounds);
            self.solver.bounds.insert(primed_twin(var), bounds);
        }
        var
    }

    /// Returns the symbol for `node`, read with `sign`.
    pub(super) fn value_symbol(&mut self, node: Node, sign: Sign, block: Block) -> Var {
        let range = self.prover.range_at_any_point(node);
        let bounds = range.map(|range| range.get(sign));
        self.symbol(
            SymbolKind::Value(node, sign),
            block,
            self.level_of(node),
            bounds,
        )
    }

    /// Returns the symbol for `node`, read with its likelier sign.
    pub(super) fn opaque_value(&mut self, node: Node, block: Block) -> Affine {
        let sign = if self.unsigned_nodes.contains(&node) {
            Sign::Unsigned
        } else {
            Sign::Signed
        };
        let old_count = self.symbols.len();
        let var = self.value_symbol(node, sign, block);

        let is_new = self.symbols.len() > old_count;
        if is_new
            && let Some(limit) = self.assumed_limit(node)
            && let Some((least, most)) = self.solver.bounds.get_mut(&var)
            && *least < limit
            && limit < *most
        {
            // The assumption is tighter than the proved range, and does not contradict it.
            *least = (*least).max(-limit);
            *most = limit;
            self.symbols[old_count].bounds = Bounds::Assumed;
        }
        var.into()
    }

    /// Returns the greatest magnitude that the model may assume for `node`.
    fn assumed_limit(&self, node: Node) -> Option<i128> {
        let ty = self.type_of(node);
        let is_wide = ty.is_int() && matches!(ty.bits(), 32 | 64);
        if !is_wide || self.level_of(node) != 0 {
            return None;
        }
        match self.assume {
            Assume::Nothing | Assume::NoAlias => None,
            Assume::NoWrapInProducts if !self.is_array(node) => Some(max_factor(ty.bits()) / 2),
            Assume::NoWrapInSums | Assume::NoWrapInProducts => {
                Some(1 << (ty.bits() - HEADROOM_BITS))
            }
        }
    }

    /// Returns the symbol that `var` stands for. Returns `None` for an iteration variable, and for
    /// `UNKNOWN_VALUE`.
    pub(super) fn symbol_of(&self, var: Var) -> Option<&Symbol> {
        self.symbols.get(symbol_index(var)?)
    }

    pub(super) fn symbol_kind(&self, var: Var) -> Option<&SymbolKind> {
        Some(&self.symbol_of(var)?.kind)
    }

    /// Records that a result may hold only within the bounds that are assumed for `var`.
    pub(super) fn rely_on_bounds(&mut self, var: Var) {
        if let Some(index) = symbol_index(var)
            && let Some(symbol) = self.symbols.get_mut(index)
            && symbol.bounds == Bounds::Assumed
        {
            symbol.bounds = Bounds::ReliedOn;
        }
    }

    /// Whether `var` is a symbol that varies with a loop inside the first `depth`.
    pub(super) fn varies_below(&self, var: Var, depth: u32) -> bool {
        self.symbol_of(var)
            .is_some_and(|symbol| symbol.level > depth)
    }

    pub(super) fn any_varies_below(&self, mut vars: impl Iterator<Item = Var>, depth: u32) -> bool {
        vars.any(|var| self.varies_below(var, depth))
    }

    /// Returns what `var` becomes in the primed instance, which is in the same iteration of the
    /// first `shared` loops. `None` means that it is the same in both instances.
    pub(super) fn primed(&self, var: Var, shared: u32) -> Option<Affine> {
        if Instance::Current.owns_below(var, shared) {
            Some(Instance::Primed.var(depth_of(var)).into())
        } else if self.varies_below(var, shared) {
            Some(primed_twin(var).into())
        } else {
            None
        }
    }

    /// Projects away the hidden variables, which is exact, and the unknown symbols, which is not.
    pub(super) fn project_unknowns(
        &mut self,
        set: &Set,
        is_hidden: impl Fn(Var) -> bool,
        is_unknown: impl Fn(&Self, Var) -> bool,
    ) -> Result<Projection> {
        let unknowns: Vec<_> = set.vars().filter(|&var| is_unknown(self, var)).collect();
        let mut independent = Set::empty();
        let mut dependent = Set::empty();
        for conjunct in &set.conjuncts {
            if conjunct.vars().any(|var| unknowns.contains(&var)) {
                dependent.conjuncts.push(conjunct.clone());
            } else {
                independent.conjuncts.push(conjunct.clone());
            }
        }
        let certain = self.solver.project(&independent, &is_hidden)?;
        let possible = self
            .solver
            .project(&dependent, |var| is_hidden(var) || unknowns.contains(&var))?;
        Ok(Projection { certain, possible })
    }

    /// Projects away the hidden variables, and the symbols that vary inside the first `depth`
    /// loops.
    pub(super) fn project_varying(
        &mut self,
        set: &Set,
        is_hidden: impl Fn(Var) -> bool,
        depth: u32,
    ) -> Result<Projection> {
        self.project_unknowns(set, is_hidden, |model, var| model.varies_below(var, depth))
    }
}

/// Finds the nodes that are read without a sign more often than with one.
pub(super) fn find_unsigned_nodes(gated: &Gated) -> FxHashSet<Node> {
    let dfg = &gated.func.dfg;
    let mut votes = FxHashMap::<Node, i32>::default();
    for inst in clif::insts(gated.func) {
        let vote = vote_for_unsigned(dfg.insts[inst]);
        for &operand in dfg.inst_args(inst) {
            // A use of `x + 1` counts as a use of `x`.
            let node = gated.node(operand);
            let base = gated.graph.as_offset(node).map_or(node, |(base, _)| base);
            *votes.entry(base).or_default() += vote;
        }
    }
    votes
        .into_iter()
        .filter(|&(_, votes)| votes > 0)
        .map(|(node, _)| node)
        .collect()
}

/// Returns how strongly an instruction suggests that its operands are unsigned.
fn vote_for_unsigned(data: InstructionData) -> i32 {
    const STRONG: i32 = 8;
    const WEAK: i32 = 1;
    match data {
        // Without a sign, `x ≠ 0` is the one case `x > 0`. With a sign it is two.
        InstructionData::IntCompare {
            cond: IntCC::Equal | IntCC::NotEqual,
            ..
        }
        | InstructionData::Brif { .. } => WEAK,
        InstructionData::IntCompare { cond, .. } => match Sign::of(cond) {
            Sign::Unsigned => STRONG,
            Sign::Signed => -STRONG,
        },
        _ => match data.opcode() {
            Opcode::Uextend => STRONG,
            Opcode::Sextend => -STRONG,
            _ => -WEAK,
        },
    }
}
