//! The ranges of nodes: everywhere, and as the path condition narrows them. A γ lies within its
//! arms, which is the paper's rules 7 and 8.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Opcode, ValueDef};
use smallvec::SmallVec;

use super::paths::Fact;
use super::polynomial::Polynomial;
use super::range::{self, Interval, Range};
use super::{Prover, Sign};
use crate::analysis::gated::operands_from;
use crate::analysis::gated::{Kind, Node, Recurrence};
use crate::clif::constant::Constant;

/// How far a range looks through operands and tests, with and without the path condition.
const REACH_HERE: u32 = 3;
const REACH_ANYWHERE: u32 = 12;
/// How many nodes the path condition is applied to, for one range.
const MAX_NARROWINGS: u32 = 24;
const MAX_FACTS: usize = 6;
const MAX_EDGES: usize = 8;
const MAX_SOURCES: usize = 24;

impl Prover<'_> {
    pub(super) fn range_here(&mut self, node: Node) -> Range {
        let outer = std::mem::replace(&mut self.narrowings, MAX_NARROWINGS);
        let range = self.narrowed(node, REACH_HERE);
        self.narrowings = outer;
        range
    }

    /// What the integer `node` can be, whatever the point.
    pub fn range_everywhere(&mut self, node: Node) -> Option<Range> {
        self.is_integer(node)
            .then(|| self.range_anywhere(node, REACH_ANYWHERE))
    }

    fn range_anywhere(&mut self, node: Node, reach: u32) -> Range {
        match (self.memo.ranges[node], reach.checked_sub(1)) {
            (Some(range), _) => range,
            (None, None) => self
                .gated
                .graph
                .as_constant(node)
                .map_or(Range::full(self.gated.graph[node].ty), Range::of),
            (None, Some(reach)) => {
                let range = self.carried(node, reach).unwrap_or_else(|| {
                    self.defined(
                        node,
                        |this, operand| this.range_anywhere(operand, reach),
                        |_, _| None,
                    )
                });
                *self.memo.ranges[node].insert(range)
            }
        }
    }

    /// The range of a node that only carries values from other places or times, where no path
    /// condition reaches.
    fn carried(&mut self, node: Node, reach: u32) -> Option<Range> {
        let (func, term) = (self.gated.func, &self.gated.graph[node]);
        let (param, full) = match term.kind {
            Kind::Eta(_) => return Some(self.range_anywhere(term.operands[1], reach)),
            Kind::Opaque(param) | Kind::Mu(_, Recurrence::Param(param)) => {
                (param, Range::full(term.ty))
            }
            _ => return None,
        };
        // A twin has the other's back edges, but a start of its own.
        let mut sources: SmallVec<[_; 8]> = term.operands.iter().copied().collect();
        let (mut web, mut done) = (SmallVec::<[_; 8]>::from_elem(param, 1), 0);
        // Parameters that only pass values round among themselves hold what comes into them.
        while let Some(&value) = web.get(done) {
            done += 1;
            match func.dfg.value_def(value) {
                ValueDef::Param(block, position)
                    if (1..=MAX_EDGES).contains(&self.gated.cfg.incoming(block).len())
                        && web.len() <= MAX_SOURCES =>
                {
                    for edge in self.gated.cfg.incoming(block) {
                        let argument = edge.value(func, position)?;
                        web.extend((!web.contains(&argument)).then_some(argument));
                    }
                }
                _ if value == param => return None,
                _ => sources.push(self.gated.node(value)),
            }
        }
        self.memo.ranges[node] = Some(full);
        let mut range = self.range_anywhere(sources.pop()?, reach);
        while let Some(source) = sources.pop().filter(|_| range != full) {
            range = range.union(self.range_anywhere(source, reach));
        }
        Some(range)
    }

    /// What the definition of `node` allows, given the ranges of its operands and the tests that
    /// are `known`.
    fn defined(
        &mut self,
        node: Node,
        mut range: impl FnMut(&mut Self, Node) -> Range,
        known: impl Fn(&Self, Node) -> Option<bool>,
    ) -> Range {
        let term = &self.gated.graph[node];
        let (kind, ty, operands) = (term.kind, term.ty, operands_from(&term.operands));
        match (kind, &operands[..]) {
            (Kind::Constant(constant), _) => Range::of(constant),
            (Kind::Operation(data, position), &([x @ y] | [.., x, y]))
                if self.is_integer(x) && self.is_integer(y) =>
            {
                let (x, y) = (range(self, x), range(self, y));
                Range::of_operation(data.opcode(), position, ty, x, y)
            }
            (Kind::Operation(data, _), _) if data.fp_cond_code().is_some() => {
                Range::full(ty).with_bits(1)
            }
            (Kind::Gamma, &[test, yes, no]) => match known(self, test) {
                Some(truth) => range(self, if truth { yes } else { no }),
                None => range(self, yes).union(range(self, no)),
            },
            (Kind::Branch { .. }, [selector, arms @ ..]) => {
                let chosen = range(self, *selector)
                    .only()
                    .map(|index| *arms[1..].get(index as usize).unwrap_or(&arms[0]));
                let is_possible =
                    |&arm: &Node| chosen.is_none_or(|chosen| chosen == arm) && self.is_integer(arm);
                let possible: Vec<_> = arms.iter().copied().filter(is_possible).collect();
                possible
                    .into_iter()
                    .map(|arm| range(self, arm))
                    .reduce(Range::union)
                    .unwrap_or(Range::full(ty))
            }
            (Kind::Mu(_, Recurrence::Step(step)), &[initial]) => {
                let bits = range(self, initial).bits | step.bits() as u64;
                Range::full(ty).with_bits(u64::MAX.unbounded_shl(bits.trailing_zeros()))
            }
            _ => Range::full(ty),
        }
    }

    /// What `node` can be at the point, given its operands, its trend and the facts about it.
    fn narrowed(&mut self, node: Node, reach: u32) -> Range {
        let anywhere = self.range_anywhere(node, REACH_ANYWHERE);
        if anywhere.only().is_some() {
            return anywhere;
        }
        if let Some(&range) = self.context.ranges.get(&node) {
            return range;
        }
        let Some(left) = self.narrowings.checked_sub(1) else {
            return anywhere;
        };
        self.narrowings = left;
        let of = |this: &mut Self, other| {
            reach
                .checked_sub(1)
                .map(|reach| this.narrowed(other, reach))
                .unwrap_or_else(|| this.range_anywhere(other, REACH_ANYWHERE))
        };
        let mut range = anywhere;
        if reach != 0 && !self.gated.graph[node].operands.is_empty() {
            range = range.intersection(self.defined(node, of, Self::known));
        }
        if let Kind::Mu(_, Recurrence::Step(step)) = self.gated.graph[node].kind {
            let (initial, rises) = (
                of(self, self.gated.graph[node].operands[0]),
                step.signed() > 0,
            );
            for sign in [Sign::Signed, Sign::Unsigned] {
                let allowed = if rises {
                    (initial.get(sign).0, i128::MAX)
                } else {
                    (i128::MIN, initial.get(sign).1)
                };
                if range.within(sign, allowed) != range && self.has_trend(node, sign, rises) {
                    range = range.within(sign, allowed);
                }
            }
        }
        // Facts come last, and they lead back here.
        let facts = self.facts_about(node);
        let facts = &facts[..facts.len().min(MAX_FACTS)];
        if !self.draw(1 + facts.len()) {
            return range;
        }
        self.context.ranges.insert(node, range);
        for fact in facts.iter().rev() {
            range = self.narrowed_by(*fact, node, range, of);
        }
        // A range that was cut short should not stand in for a better one.
        match reach + 1 >= REACH_HERE {
            true => self.context.ranges.insert(node, range),
            false => self.context.ranges.remove(&node),
        };
        range
    }

    /// The part of `range`, which is that of `node`, where `fact` can hold. `of` gives the ranges
    /// of other nodes.
    fn narrowed_by(
        &mut self,
        fact: Fact,
        node: Node,
        range: Range,
        of: impl Fn(&mut Self, Node) -> Range,
    ) -> Range {
        let Some((cond, x, y)) = self.parts(fact.condition) else {
            return range;
        };
        let offset_of = |side| {
            if side == node {
                return Some(0);
            }
            let (base, offset) = self.gated.graph.as_offset(side)?;
            (base == node).then(|| offset.bits())
        };
        let (is_left, offset, other) = match (offset_of(x), offset_of(y)) {
            (Some(offset), _) => (true, offset, y),
            (None, Some(offset)) => (false, offset, x),
            (None, None) => return range,
        };
        let (ty, other) = (self.gated.graph[node].ty, of(self, other));
        if offset == 0 {
            return satisfying(range, cond, fact.truth, is_left, other);
        }
        let shifted = |range, by| {
            Range::of_operation(Opcode::Iadd, 0, ty, range, Range::of(Constant::new(ty, by)))
        };
        let side = satisfying(shifted(range, offset), cond, fact.truth, is_left, other);
        range.intersection(shifted(side, offset.wrapping_neg()))
    }

    /// `None` if it overflows.
    pub(super) fn interval(&mut self, polynomial: &Polynomial) -> Option<Interval> {
        polynomial
            .terms()
            .try_fold((0i128, 0i128), |sum, (atoms, coefficient)| {
                let term = atoms
                    .atoms()
                    .try_fold((coefficient, coefficient), |term, atom| {
                        range::product(term, self.range_here(atom.node).get(atom.sign))
                    })?;
                Some((sum.0.checked_add(term.0)?, sum.1.checked_add(term.1)?))
            })
    }
}

/// The part of `range` for which a test with `other` can be `truth`.
fn satisfying(range: Range, cond: IntCC, truth: bool, is_left: bool, other: Range) -> Range {
    let (sign, gap) = (Sign::of(cond), i128::from(truth));
    match (cond, truth) {
        (IntCC::Equal, true) => range.intersection(other),
        (IntCC::Equal, false) => range.without(other),
        _ if is_left == truth => range.within(sign, (i128::MIN, other.get(sign).1 - gap)),
        _ => range.within(sign, (other.get(sign).0 + gap, i128::MAX)),
    }
}
