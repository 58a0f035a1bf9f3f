//! Array privatisation, after Tu and Padua's section 6: whether each iteration of a loop could have
//! its own copy of an array.
//!
//! ```text
//! for i in 0..n {
//!     for j in 0..m { t[j] = … }
//!     for j in 0..m { … = t[j] }       covered by the writes above
//!     … = t[k]                         covered too, if the prover shows that 0 ≤ k < m
//! }
//! ```
//!
//! An array can be private if every read is covered: it reads only what the same iteration wrote.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Opcode, Type};

use super::arrays::Element;
use super::{Model, SymbolKind};
use crate::analysis::gated::Node;
use crate::analysis::symbolic::{Effort, Point, Sign};
use crate::presburger::{Affine, Constraint, Relation, Result, Set, Unknown, Var};

/// Bounds the factor that is taken for the size of an element, as a power of two.
const MAX_SCALE_BITS: i128 = 12;

/// An offset from an array, as `scale × index + constant`. The index is read with its sign.
struct ScaledIndex {
    index: Node,
    scale: i128,
    constant: i128,
}

impl ScaledIndex {
    /// Returns the offset that this value of the index gives.
    fn offset_at(&self, index: Affine) -> Result<Affine> {
        index.scaled(self.scale)?.offset(self.constant)
    }
}

/// What the prover knows of an offset: one lower bound, and several upper bounds.
struct OffsetBounds {
    lower: Affine,
    upper: Vec<Affine>,
}

impl Model<'_> {
    /// Whether an array can be private to the loop at `depth`, given all its `accesses` there.
    pub(super) fn can_be_private(&mut self, accesses: &[usize], depth: u32) -> Result<bool> {
        for &reference in accesses {
            if !self.references[reference].is_write && !self.is_covered(reference, depth)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether all that `load` reads is sure to have been written in the same iteration of the loop
    /// at `depth`.
    fn is_covered(&mut self, load: usize, depth: u32) -> Result<bool> {
        let domain = self.domain(self.references[load].block)?;
        let facts = self.subscript_facts(load)?;
        let mut uncovered = self.solver.intersection(&domain, &facts)?;
        for (level, writes) in self.writes_by_level(load) {
            if level.shared < depth {
                continue;
            }
            for write in writes {
                let conflicts = self.conflicts(write, load, level, &uncovered)?;
                let covered = self.later_instances(&conflicts.exact)?;
                uncovered = self.solver.difference(&uncovered, &covered)?;
            }
        }
        Ok(uncovered.is_empty())
    }

    /// Returns what the prover can say of the subscript of `load`, if that is not affine.
    fn subscript_facts(&mut self, load: usize) -> Result<Set> {
        let element = self.element(load)?;
        let block = self.references[load].block;
        let offsets = self.offsets(load)?;
        let offset_vars = offsets.iter().flat_map(|(_, offset)| offset.vars());
        let is_affine = !self.any_varies_below(offset_vars, 0);
        let scaled = match self.as_scaled_index(&element) {
            Some(scaled) if !is_affine => scaled,
            _ => return Ok(Set::everything()),
        };
        let address_bits = self.type_of(element.address).bits();
        let Some(bounds) = self.offset_bounds(&scaled, address_bits, block)? else {
            return Ok(Set::everything());
        };

        let mut facts = Set::empty();
        for (when, offset) in offsets {
            let mut constraints = Vec::new();
            for upper in &bounds.upper {
                constraints.push(Constraint::at_most(&offset, upper)?);
            }
            // The offset lies a whole number of elements above the lower bound.
            let above_lower = offset.minus(&bounds.lower)?;
            constraints.push(Constraint::not_negative(above_lower.clone()));
            constraints.push(Constraint::new(
                above_lower,
                Relation::MultipleOf(scaled.scale),
            ));
            facts.add_where(&when, constraints);
        }
        Ok(facts)
    }

    /// Bounds an offset in `block` by the range of its index, and by the symbols that the index is
    /// below. Returns `None` if the offset may wrap.
    fn offset_bounds(
        &mut self,
        scaled: &ScaledIndex,
        address_bits: u32,
        block: Block,
    ) -> Result<Option<OffsetBounds>> {
        let index = scaled.index;
        let ty = self.type_of(index);
        let range = self.prover.at(Point::end_of(block)).range(index);
        let (mut least, most) = range.ok_or(Unknown)?.get(Sign::Signed);
        let max_magnitude = scaled.scale.saturating_mul(least.abs().max(most));
        let mut upper = vec![scaled.offset_at(Affine::number(most)?)?];

        // The prover's full effort may show that the index is positive where its range does not.
        let one = self.prover.number(ty, 1);
        if self.proves(IntCC::SignedGreaterThanOrEqual, index, one) {
            least = least.max(1);
        }
        let lower = scaled.offset_at(Affine::number(least)?)?;
        if max_magnitude >= 1 << (address_bits - 3) {
            return Ok(None);
        }

        for (node, var) in self.signed_invariants(ty) {
            if self.proves(IntCC::SignedLessThan, index, node) {
                upper.push(scaled.offset_at(Affine::from(var).offset(-1)?)?);
            } else if self.proves(IntCC::SignedLessThanOrEqual, index, node) {
                upper.push(scaled.offset_at(var.into())?);
            }
        }
        Ok(Some(OffsetBounds { lower, upper }))
    }

    fn proves(&mut self, cond: IntCC, x: Node, y: Node) -> bool {
        self.prover.proves_comparison(cond, x, y, Effort::Full)
    }

    /// Returns the nodes of this type that no loop changes and that have a signed symbol, each with
    /// its symbol.
    fn signed_invariants(&self, ty: Type) -> Vec<(Node, Var)> {
        let mut invariants = Vec::new();
        for (key, &var) in &self.symbol_vars {
            if let (SymbolKind::Value(node, Sign::Signed), None) = *key
                && self.type_of(node) == ty
            {
                invariants.push((node, var));
            }
        }
        invariants
    }

    /// Matches the address of `element` against `array + scale × index + constant`.
    fn as_scaled_index(&mut self, element: &Element) -> Option<ScaledIndex> {
        let (address, constant) = self.prover.without_constant(element.address);
        let offset = match self.prover.graph.as_operation(address)? {
            (Opcode::Iadd, &[base, offset] | &[offset, base]) if base == element.array => offset,
            _ => return None,
        };
        let (wide_index, scale) = self.as_multiple(offset).unwrap_or((offset, 1));
        let index = match self.prover.graph.as_operation(wide_index) {
            Some((Opcode::Sextend, &[narrow_index])) => narrow_index,
            _ => wide_index,
        };
        Some(ScaledIndex {
            index,
            scale,
            constant: constant + i128::from(element.access.offset),
        })
    }

    /// Splits `node` into an operand and a small positive factor.
    fn as_multiple(&self, node: Node) -> Option<(Node, i128)> {
        let (opcode, &[operand, constant]) = self.prover.graph.as_operation(node)? else {
            return None;
        };
        let constant = self.prover.graph.as_constant(constant)?.signed();
        let is_scale = opcode == Opcode::Imul && (1..=1 << MAX_SCALE_BITS).contains(&constant);
        is_scale.then_some((operand, constant))
    }
}
