//! The ranges of nodes: everywhere, and as the path condition refines them.
//!
//! ```text
//! x = y & 255             x is 0 to 255 everywhere
//! if x + 1 < 10 { .. }    x is 0 to 8 in here, and 2 * x is 0 to 16
//! ```
//!
//! A γ is at least the lesser of its arms and at most the greater: Tu and Padua's rules 7 and 8.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Opcode, Type, Value, ValueDef};
use smallvec::SmallVec;

use super::paths::Fact;
use super::polynomial::Polynomial;
use super::range::{self, Interval, Range};
use super::{Prover, Sign};
use crate::analysis::gated::{Kind, Node, Recurrence};
use crate::clif::constant::Constant;

/// How far a range looks through operands and tests with the path condition.
const MAX_REFINED_DEPTH: u32 = 3;
/// How far a range looks through operands without the path condition.
const MAX_GLOBAL_DEPTH: u32 = 12;
/// How far a range looks through the operands of a speculated node. These are not memoised.
const MAX_SPECULATED_DEPTH: u32 = 8;
/// How many nodes the path condition is applied to, for one range.
const MAX_REFINEMENTS: u32 = 24;
/// How many facts are applied to one node.
const MAX_FACTS: usize = 6;
/// A parameter of a block with more edges than this is not looked through.
const MAX_EDGES: usize = 8;
/// Once this many values have been found to flow into a parameter, no more are looked through.
const MAX_INCOMING_VALUES: usize = 24;

/// Which ranges of its operands the range of a node is computed from.
#[derive(Clone, Copy)]
enum Lookup {
    /// The ranges that hold everywhere, to this depth.
    Global(u32),
    /// The ranges that hold at the point, to this depth.
    Refined(u32),
    /// The ranges that hold even where the node would not have been computed, to this depth.
    Speculated(u32),
}

impl Lookup {
    /// The lookup for the operands and facts of a node that is being refined.
    fn below(depth_left: u32) -> Self {
        match depth_left.checked_sub(1) {
            Some(depth_left) => Self::Refined(depth_left),
            None => Self::Global(MAX_GLOBAL_DEPTH),
        }
    }
}

/// Which operand of a test.
#[derive(Clone, Copy, PartialEq)]
enum Side {
    Left,
    Right,
}

type Sources = SmallVec<[Node; 8]>;

impl Prover<'_> {
    /// Returns what the integer `node` can be at the point.
    pub(super) fn range_here(&mut self, node: Node) -> Range {
        // A proof of a trend asks for ranges in the middle of another range.
        let outer = std::mem::replace(&mut self.refinements_left, MAX_REFINEMENTS);
        let range = self.refined_range(node, MAX_REFINED_DEPTH);
        self.refinements_left = outer;
        range
    }

    /// Returns what `node` can be, whatever the point. `None` unless it is an integer.
    pub fn range_at_any_point(&mut self, node: Node) -> Option<Range> {
        self.is_integer(node)
            .then(|| self.global_range(node, MAX_GLOBAL_DEPTH))
    }

    /// Returns what `node` can be if it is computed on paths that would not have reached it. What is
    /// declared of a value, or known of a variable, need not hold there. `None` unless it is an integer.
    pub fn range_if_speculated(&mut self, node: Node) -> Option<Range> {
        self.is_integer(node)
            .then(|| self.speculated_range(node, MAX_SPECULATED_DEPTH))
    }

    fn speculated_range(&mut self, node: Node, depth_left: u32) -> Range {
        match self.graph[node].kind {
            Kind::Constant(constant) => Range::of(constant),
            Kind::Operation(..) | Kind::Gamma if depth_left != 0 => {
                self.range_by_definition(node, Lookup::Speculated(depth_left - 1))
            }
            _ => Range::full(self.graph[node].ty),
        }
    }

    /// Bounds `polynomial` by the ranges of its atoms. `None` if that overflows.
    pub(super) fn interval(&mut self, polynomial: &Polynomial) -> Option<Interval> {
        let mut min = 0i128;
        let mut max = 0i128;
        for (product, coefficient) in polynomial.terms() {
            let mut term = (coefficient, coefficient);
            for atom in product.atoms() {
                term = range::product(term, self.range_here(atom.node).get(atom.sign))?;
            }
            min = min.checked_add(term.0)?;
            max = max.checked_add(term.1)?;
        }
        Some((min, max))
    }

    fn look_up(&mut self, node: Node, lookup: Lookup) -> Range {
        match lookup {
            Lookup::Global(depth_left) => self.global_range(node, depth_left),
            Lookup::Refined(depth_left) => self.refined_range(node, depth_left),
            Lookup::Speculated(depth_left) => self.speculated_range(node, depth_left),
        }
    }

    #[inline]
    fn global_range(&mut self, node: Node, depth_left: u32) -> Range {
        match self.memo.ranges.get(node) {
            Some(range) => range,
            None => self.compute_global_range(node, depth_left),
        }
    }

    fn compute_global_range(&mut self, node: Node, depth_left: u32) -> Range {
        let Some(depth_left) = depth_left.checked_sub(1) else {
            return match self.graph.as_constant(node) {
                Some(constant) => Range::of(constant),
                None => Range::full(self.graph[node].ty),
            };
        };
        // ηs and parameters carry values from other places or times, where the path condition does
        // not apply. So only global ranges look through them.
        let carried = match self.graph[node].kind {
            Kind::Eta(_) => Some(self.global_range(self.graph[node].operands[1], depth_left)),
            Kind::Opaque(value) | Kind::Mu(_, Recurrence::Param(value)) => {
                self.range_of_parameter(node, value, depth_left)
            }
            _ => None,
        };
        let range = match carried {
            Some(range) => range,
            None => self.range_by_definition(node, Lookup::Global(depth_left)),
        };
        self.memo.ranges.insert(node, range);
        range
    }

    /// Returns the union of all that flows into `node`, if its `value` is a block parameter.
    fn range_of_parameter(&mut self, node: Node, value: Value, depth_left: u32) -> Option<Range> {
        let mut sources = self.sources_of_parameter(node, value)?;
        // A source may be computed from the parameter itself.
        let full = Range::full(self.graph[node].ty);
        self.memo.ranges.insert(node, full);

        let mut range = self.global_range(sources.pop()?, depth_left);
        while range != full
            && let Some(source) = sources.pop()
        {
            range = range.union(self.global_range(source, depth_left));
        }
        Some(range)
    }

    /// Finds the nodes that flow into `param`. Parameters that only pass values round among
    /// themselves hold what comes into them.
    fn sources_of_parameter(&self, node: Node, param: Value) -> Option<Sources> {
        // A twin has the other's back edges, but an initial value of its own.
        let mut sources = Sources::new();
        if let Some(&initial) = self.graph[node].operands.first() {
            sources.push(initial);
        }
        let mut found = SmallVec::<[Value; 8]>::new();
        found.push(param);
        let mut visited = 0;
        while let Some(&value) = found.get(visited) {
            visited += 1;
            if let ValueDef::Param(block, position) = self.func.dfg.value_def(value)
                && (1..=MAX_EDGES).contains(&self.cfg.incoming(block).len())
                && found.len() <= MAX_INCOMING_VALUES
            {
                for edge in self.cfg.incoming(block) {
                    let argument = edge.value(self.func, position)?;
                    if !found.contains(&argument) {
                        found.push(argument);
                    }
                }
            } else if value == param {
                return None;
            } else {
                sources.push(self.node(value));
            }
        }
        Some(sources)
    }

    /// Returns what the definition of `node` allows, given the ranges of its operands.
    fn range_by_definition(&mut self, node: Node, lookup: Lookup) -> Range {
        let term = &self.graph[node];
        let ty = term.ty;
        match (term.kind, &term.operands[..]) {
            (Kind::Constant(constant), _) => Range::of(constant),
            (Kind::Opaque(value), _) => {
                Range::declared(ty, self.analyses.scope.value_attributes(self.func, value))
            }
            (Kind::Call(call, position), _) => {
                let result = self.func.dfg.inst_results(call)[usize::from(position)];
                Range::declared(ty, self.analyses.scope.value_attributes(self.func, result))
            }
            // A unary operation has its operand twice. A Spectre guard's first is its condition.
            (Kind::Operation(data, position), &([x @ y] | [.., x, y]))
                if self.is_integer(x) && self.is_integer(y) =>
            {
                let x = self.look_up(x, lookup);
                let y = self.look_up(y, lookup);
                Range::of_operation(data.opcode(), position, ty, x, y)
            }
            (Kind::Operation(data, _), _) if data.fp_cond_code().is_some() => {
                Range::full(ty).with_bits(1)
            }
            (Kind::Gamma, &[test, yes, no]) => {
                if let Lookup::Refined(_) = lookup
                    && let Some(truth) = self.known(test)
                {
                    return self.look_up(if truth { yes } else { no }, lookup);
                }
                let yes = self.look_up(yes, lookup);
                let no = self.look_up(no, lookup);
                yes.union(no)
            }
            (Kind::Branch { .. }, [_, ..]) => self.range_of_switch(node, lookup),
            // A counter keeps the low zeros that its start and its step have in common.
            (Kind::Mu(_, Recurrence::Step(step)), &[initial]) => {
                let bits = self.look_up(initial, lookup).bits | step.bits() as u64;
                Range::full(ty).with_low_zeros(bits.trailing_zeros())
            }
            _ => Range::full(ty),
        }
    }

    fn range_of_switch(&mut self, node: Node, lookup: Lookup) -> Range {
        let operands = self.graph.operands(node);
        let selector = self.look_up(operands[0], lookup);
        let arms = &operands[1..];
        // The first arm is the default.
        let arm_at = |index: u64| *arms[1..].get(index as usize).unwrap_or(&arms[0]);
        let chosen = selector.as_constant().map(arm_at);

        let mut union = None;
        for &arm in arms {
            if chosen.is_none_or(|chosen| chosen == arm) && self.is_integer(arm) {
                let range = self.look_up(arm, lookup);
                union = Some(union.map_or(range, |union: Range| union.union(range)));
            }
        }
        union.unwrap_or(Range::full(self.graph[node].ty))
    }

    /// Returns what `node` can be at the point.
    #[inline]
    fn refined_range(&mut self, node: Node, depth_left: u32) -> Range {
        let global = self.global_range(node, MAX_GLOBAL_DEPTH);
        if global.as_constant().is_some() {
            return global;
        }
        if let Some(range) = self.context_ranges.get(node) {
            return range;
        }
        if self.refinements_left == 0 {
            return global;
        }
        self.refinements_left -= 1;
        self.refine(node, global, depth_left)
    }

    /// Narrows the `range` of `node` by its operands, its trend and the facts about it.
    fn refine(&mut self, node: Node, mut range: Range, depth_left: u32) -> Range {
        let lookup = Lookup::below(depth_left);
        if depth_left != 0 && !self.graph[node].operands.is_empty() {
            range = range.intersection(self.range_by_definition(node, lookup));
        }
        if let Kind::Mu(_, Recurrence::Step(step)) = self.graph[node].kind {
            range = self.refine_counter(node, step, range, lookup);
        }

        let facts = self.facts_about(node);
        let facts = &facts[..facts.len().min(MAX_FACTS)];
        if !self.afford(1 + facts.len()) {
            return range;
        }
        if !facts.is_empty() {
            // The other operand of a fact has the same fact, which leads back to this node.
            self.context_ranges.insert(node, range);
        }
        for &fact in facts.iter().rev() {
            range = self.refine_by_fact(node, range, fact, lookup);
        }

        // A range that was cut short should not stand in for a better one.
        if depth_left + 1 >= MAX_REFINED_DEPTH {
            self.context_ranges.insert(node, range);
        } else {
            self.context_ranges.remove(node);
        }
        range
    }

    /// A counter that does not wrap stays on one side of its initial value.
    fn refine_counter(
        &mut self,
        mu: Node,
        step: Constant,
        mut range: Range,
        lookup: Lookup,
    ) -> Range {
        let initial = self.look_up(self.graph[mu].operands[0], lookup);
        let rises = step.signed() > 0;
        for sign in [Sign::Signed, Sign::Unsigned] {
            let (min, max) = initial.get(sign);
            let refined = if rises {
                range.at_least(sign, min)
            } else {
                range.at_most(sign, max)
            };
            // The proof is dear, so it is tried only if it would help.
            if refined != range && self.is_monotonic(mu, sign, rises) {
                range = refined;
            }
        }
        range
    }

    /// Returns the part of the `range` of `node` where `fact` can hold.
    fn refine_by_fact(&mut self, node: Node, range: Range, fact: Fact, lookup: Lookup) -> Range {
        let Some((cond, x, y)) = self.as_comparison(fact.condition) else {
            return range;
        };
        let (side, offset, other) = if let Some(offset) = self.offset_from(node, x) {
            (Side::Left, offset, y)
        } else if let Some(offset) = self.offset_from(node, y) {
            (Side::Right, offset, x)
        } else {
            return range;
        };
        let other = self.look_up(other, lookup);
        if offset == 0 {
            return satisfying(range, side, cond, fact.truth, other);
        }
        // The fact is about `node + offset`. Refine that sum, and take the offset off again.
        let ty = self.graph[node].ty;
        let sum = add_constant(range, ty, offset);
        let sum = satisfying(sum, side, cond, fact.truth, other);
        range.intersection(add_constant(sum, ty, offset.wrapping_neg()))
    }

    /// Returns the constant that `sum` adds to `base`.
    pub(super) fn offset_from(&self, base: Node, sum: Node) -> Option<u128> {
        if sum == base {
            return Some(0);
        }
        let (sum_base, offset) = self.graph.as_offset(sum)?;
        (sum_base == base).then(|| offset.bits())
    }
}

fn add_constant(range: Range, ty: Type, addend: u128) -> Range {
    let addend = Range::of(Constant::new(ty, addend));
    Range::of_operation(Opcode::Iadd, 0, ty, range, addend)
}

/// Returns the part of `range`, on this `side` of a test against `other`, for which the test can be
/// `truth`. `cond` is `=` or `<`.
fn satisfying(range: Range, side: Side, cond: IntCC, truth: bool, other: Range) -> Range {
    if cond == IntCC::Equal {
        return if truth {
            range.intersection(other)
        } else {
            range.without(other)
        };
    }
    let sign = Sign::of(cond);
    let (other_min, other_max) = other.get(sign);
    match (side, truth) {
        (Side::Left, true) => range.at_most(sign, other_max - 1),
        (Side::Left, false) => range.at_least(sign, other_min),
        (Side::Right, true) => range.at_least(sign, other_min + 1),
        (Side::Right, false) => range.at_most(sign, other_max),
    }
}
