//! Whether each iteration of a loop could have its own copy of an array: Tu and Padua's section 6.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Opcode, Type};

use super::{Meaning, Model};
use crate::analysis::gated::{Kind, Node};
use crate::analysis::symbolic::{Effort, Point, Sign};
use crate::presburger::{Affine, Constraint, Relation, Result, Set, Unknown, Var};

impl Model<'_> {
    /// `uses` are all the accesses of one array in the loop at `depth`.
    pub(super) fn can_be_private(&mut self, uses: &[usize], depth: u32) -> Result<bool> {
        for &index in uses {
            if !self.references[index].is_write && !self.is_covered(index, depth)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether all that `load` reads is sure to have been written in the same iteration of the loop
    /// at `depth`.
    fn is_covered(&mut self, load: usize, depth: u32) -> Result<bool> {
        let domain = self.domain(self.references[load].block)?;
        let bounds = self.subscript_bounds(load)?;
        let mut open = self.solver.intersection(&domain, &bounds)?;
        for (level, writes) in self
            .writers(load)
            .into_iter()
            .filter(|(level, _)| level.shared >= depth)
        {
            for write in writes {
                let same = self.conflicts(write, load, level, &open)?.same;
                let covered = self.readers(&same)?;
                open = self.solver.difference(&open, &covered)?;
            }
        }
        Ok(open.is_empty())
    }

    /// What the prover can say of a subscript that is not affine: its range, and the symbols that
    /// it is below.
    fn subscript_bounds(&mut self, load: usize) -> Result<Set> {
        let (element, block, offsets) = (
            self.element(load)?,
            self.references[load].block,
            self.offsets(load)?,
        );
        let is_affine =
            !self.any_varies_below(offsets.iter().flat_map(|(_, offset)| offset.vars()), 0);
        let Some((index, scale, constant)) = self
            .index(element.address, element.array)
            .filter(|_| !is_affine)
        else {
            return Ok(Set::everything());
        };
        let offset = |index: Affine| {
            index
                .scaled(scale)?
                .offset(constant + i128::from(element.access.offset))
        };
        let (mut least, most) = self
            .prover
            .at(Point::end_of(block))
            .range(index)
            .ok_or(Unknown)?
            .get(Sign::Signed);
        let mut highs = vec![offset(Affine::number(most)?)?];
        let may_wrap = scale.saturating_mul(least.abs().max(most))
            >= 1 << (self.type_of(element.address).bits() - 3);
        let ty = self.type_of(index);
        let one = self.prover.number(ty, 1);
        if self.proves(IntCC::SignedGreaterThanOrEqual, index, one) {
            least = least.max(1);
        }
        let low = offset(Affine::number(least)?)?;
        if may_wrap {
            return Ok(Set::everything());
        }
        for (node, var) in self.signed_invariants(self.type_of(index)) {
            let mut orders = [
                (IntCC::SignedLessThan, -1),
                (IntCC::SignedLessThanOrEqual, 0),
            ]
            .into_iter();
            if let Some((_, gap)) = orders.find(|&(cond, _)| self.proves(cond, index, node)) {
                highs.push(offset(Affine::from(var).offset(gap)?)?);
            }
        }
        let mut bounds = Set::default();
        for (when, offset) in offsets {
            let is_element = Constraint::new(offset.minus(&low)?, Relation::MultipleOf(scale));
            let below = highs.iter().map(|high| Constraint::below(&offset, 0, high));
            let constraints = below.chain([Constraint::below(&low, 0, &offset), Ok(is_element)]);
            bounds
                .0
                .extend(when.and(constraints.collect::<Result<Vec<_>>>()?));
        }
        Ok(bounds)
    }

    fn proves(&mut self, cond: IntCC, x: Node, y: Node) -> bool {
        self.prover.compare(cond, x, y, Effort::Full) == Some(true)
    }

    /// The nodes of this type that no loop changes and that have a signed symbol, with that.
    fn signed_invariants(&self, ty: Type) -> Vec<(Node, Var)> {
        let invariants = self
            .symbol_index
            .iter()
            .filter_map(|(key, &var)| match *key {
                (Meaning::Value(node, Sign::Signed), None) if self.type_of(node) == ty => {
                    Some((node, var))
                }
                _ => None,
            });
        invariants.collect()
    }

    /// `address` as `array + scale × index + constant`, where the index is read with its sign.
    fn index(&mut self, address: Node, array: Node) -> Option<(Node, i128, i128)> {
        let (address, constant) = self.prover.without_constant(address);
        let graph = &self.prover.graph;
        let parts = |node: Node| match graph[node].kind {
            Kind::Operation(data, 0) => Some((data.opcode(), &graph[node].operands[..])),
            _ => None,
        };
        let (Opcode::Iadd, &[x, y]) = parts(address)? else {
            return None;
        };
        let scaled = [(x, y), (y, x)]
            .into_iter()
            .find(|&(base, _)| base == array)?
            .1;
        let (wide, scale) = match parts(scaled) {
            Some((Opcode::Imul, &[index, factor]))
                if let Some(factor @ 1..=4096) =
                    graph.as_constant(factor).map(|factor| factor.signed()) =>
            {
                (index, factor)
            }
            Some((Opcode::Ishl, &[index, amount]))
                if let Some(amount @ 0..=12) =
                    graph.as_constant(amount).map(|amount| amount.signed()) =>
            {
                (index, 1 << amount)
            }
            _ => (scaled, 1),
        };
        let index = if let Some((Opcode::Sextend, &[narrow])) = parts(wide) {
            narrow
        } else {
            wide
        };
        Some((index, scale, constant))
    }
}
