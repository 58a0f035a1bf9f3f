//! Loop guards: conditions, to be tested before a loop, under which something holds in all its
//! iterations.
//!
//! ```text
//! for i in 0..=last { check(a + i < len) }
//!
//! a <= a + last                        the index does not wrap
//! a < len, and a + last < len          the check passes at both ends
//! ```

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, Opcode};

use super::paths::Fact;
use super::range::limits;
use super::{AddRec, CountedExit, Effort, Prover, Sign};
use crate::analysis::gated::{Gated, Kind, Node, Recurrence};
use crate::clif::constant::Constant;

/// How deep an expression is searched for extensions.
const MAX_DEPTH: u32 = 6;
/// A term that can be larger than this is unlikely to be meant to reach its greatest value.
const MAX_BOUNDED_TERM: i128 = 1 << 20;
/// How far apart the members of a family may be. A mispredicted test then cannot take an address
/// far beyond what its narrow type reaches, which a sandbox with guard pages relies on.
const MAX_FAMILY_SPREAD: i128 = 1 << 16;

/// Iterations 0 to `last` of the loop at `depth`.
#[derive(Clone)]
pub struct Iterations {
    pub depth: u32,
    pub last: Node,
    /// The flags that must be set before the loop, for the answers given so far to be true.
    pub conditions: Vec<Node>,
    /// The position among those of the test that `last` is at most this.
    max_last: Option<(usize, i128)>,
    families: Vec<Family>,
    /// Whether a stride that is not a constant may be required to be 1.
    assumes_unit_strides: bool,
}

/// The extensions of narrow counters that are constants apart, as `i` and `i + 1` are. One test
/// shows that none of them wraps.
#[derive(Clone, Copy)]
struct Family {
    /// Each counter starts at a constant offset from this.
    base: Node,
    step: i128,
    sign: Sign,
    /// The offset of the first member, and the start of its extension.
    first: (i128, Node),
    /// The least and the greatest offset.
    offsets: (i128, i128),
    /// The position of the test among the conditions. `None` while each member has a proof.
    test: Option<usize>,
}

/// A narrow counter that is extended with `sign`.
#[derive(Clone, Copy)]
struct Extension {
    start: Node,
    step: i128,
    sign: Sign,
}

/// `length` bytes from `start`, which may wrap around the address space.
#[derive(Clone, Copy)]
pub struct Span {
    pub start: Node,
    pub length: Node,
}

/// How far a linear value moves from the first iteration to the last.
struct Displacement {
    distance: Node,
    is_downward: bool,
}

impl Iterations {
    /// The iterations that can reach `block` before `exit` ends the loop, at most.
    pub fn reaching(gated: &mut Gated, exit: CountedExit, block: Block) -> Self {
        let cfg = gated.cfg;
        // The iteration that exits does not reach the blocks after the test.
        let body = cfg.target(exit.stays);
        let is_after_test =
            cfg.incoming(body).len() == 1 && cfg.dominators().dominates(body, block);
        let mut last = exit.count.iteration;
        if is_after_test {
            last = gated.graph.plus(last, -1);
        }
        Self {
            depth: cfg.loops().depth(exit.stays.from),
            last,
            conditions: exit.count.proviso.into_iter().collect(),
            max_last: None,
            families: Vec::new(),
            assumes_unit_strides: false,
        }
    }

    pub fn require(&mut self, gated: &mut Gated, cond: IntCC, x: Node, y: Node) {
        self.conditions.push(gated.graph.compare(cond, x, y));
    }

    /// Returns `last × step`, and requires that this does not overflow. A step that is not a
    /// constant is taken to be positive.
    fn displacement(&mut self, gated: &mut Gated, step: Node) -> Displacement {
        let ty = gated.graph[step].ty;
        let constant = gated.graph.as_constant(step).map(Constant::signed);
        let stride = match constant {
            Some(step) => gated.number(ty, step.abs()),
            None => step,
        };
        let last = gated.graph.resize(self.last, ty);
        let (_, type_max) = limits(ty.bits(), Sign::Unsigned);
        match constant {
            Some(0) => {}
            Some(step) => self.require_last_at_most(gated, type_max / step.abs()),
            None => {
                self.require_last_at_most(gated, type_max);
                // Not every target can tell whether a product overflows, so each factor is held to
                // half the width.
                let limit = gated.number(ty, 1 << (ty.bits() / 2));
                self.require(gated, IntCC::UnsignedLessThan, last, limit);
                self.require(gated, IntCC::UnsignedLessThan, stride, limit);
            }
        }
        Displacement {
            distance: gated.graph.binary(Opcode::Imul, last, stride),
            is_downward: constant.is_some_and(|step| step < 0),
        }
    }

    pub fn require_last_at_most(&mut self, gated: &mut Gated, max: i128) {
        let ty = gated.graph[self.last].ty;
        let (_, type_max) = limits(ty.bits(), Sign::Unsigned);
        if max >= self.max_last.map_or(type_max, |(_, so_far)| so_far) {
            return;
        }
        let limit = gated.number(ty, max);
        let holds = gated
            .graph
            .compare(IntCC::UnsignedLessThanOrEqual, self.last, limit);
        let position = self.replace_condition(self.max_last.map(|(position, _)| position), holds);
        self.max_last = Some((position, max));
    }

    /// Puts `condition` in the place of the one at `position`, which it implies, or else adds it.
    /// Returns where it is.
    fn replace_condition(&mut self, position: Option<usize>, condition: Node) -> usize {
        let position = position.unwrap_or_else(|| {
            self.conditions.push(condition);
            self.conditions.len() - 1
        });
        self.conditions[position] = condition;
        position
    }

    /// Requires that `linear` does not wrap when read with `sign`, and returns its last value.
    fn require_no_wrap(&mut self, gated: &mut Gated, linear: AddRec, sign: Sign) -> Node {
        let first = linear.start;
        let moved = self.displacement(gated, linear.step);
        if moved.is_downward {
            let last = gated.graph.binary(Opcode::Isub, first, moved.distance);
            self.require(gated, sign.at_most(), last, first);
            last
        } else {
            let last = gated.graph.binary(Opcode::Iadd, first, moved.distance);
            self.require(gated, sign.at_most(), first, last);
            last
        }
    }

    /// Requires that `flag` is set in every iteration. `None` unless it compares linear values.
    pub fn require_always(&mut self, prover: &mut Prover, flag: Node) -> Option<()> {
        let (cond, x, y) = prover.as_inequality(flag)?;
        let x = self.linear(prover, x)?;
        let y = self.linear(prover, y)?;
        self.require_ordered(prover, cond, x, y);
        Some(())
    }

    /// Returns conditions under which `flag` is always set in the loop at `depth`, if its operands
    /// vary only by one term with a small range, as `base + (x & 255)` does.
    pub fn conditions_over_range(prover: &mut Prover, flag: Node, depth: u32) -> Option<Vec<Node>> {
        let (cond, x, y) = prover.as_inequality(flag)?;
        let (x_base, x_term) = prover.split_invariant(x, depth, MAX_DEPTH);
        let (y_base, y_term) = prover.split_invariant(y, depth, MAX_DEPTH);
        let term = x_term.or(y_term)?;
        // That a byte has only 256 values is no sign that a table has as many entries.
        let is_extension = |(opcode, operands): (Opcode, &[Node])| {
            opcode == Opcode::Uextend && prover.graph.as_operation(operands[0]).is_none()
        };
        if y_term.is_some_and(|other| other != term)
            || prover.graph.as_operation(term).is_none_or(is_extension)
        {
            return None;
        }
        let (least, greatest) = prover.range_at_any_point(term)?.get(Sign::Unsigned);
        if greatest > MAX_BOUNDED_TERM {
            return None;
        }

        // The term stands in for the number of the iteration.
        let ty = prover.graph[term].ty;
        let mut values = Self {
            depth,
            last: prover.number(ty, greatest - least),
            conditions: Vec::new(),
            max_last: None,
            families: Vec::new(),
            assumes_unit_strides: false,
        };
        let [x, y] = [(x_base, x_term), (y_base, y_term)].map(|(base, term)| {
            let step = i128::from(term.is_some());
            AddRec {
                start: prover.graph.plus(base, step * least),
                step: prover.number(ty, step),
            }
        });
        values.require_ordered(prover, cond, x, y);
        Some(values.conditions)
    }

    /// Two lines that are in order at both ends are in order in between.
    fn require_ordered(&mut self, gated: &mut Gated, cond: IntCC, x: AddRec, y: AddRec) {
        let x_last = self.require_no_wrap(gated, x, Sign::of(cond));
        let y_last = self.require_no_wrap(gated, y, Sign::of(cond));
        self.require(gated, cond, x.start, y.start);
        self.require(gated, cond, x_last, y_last);
    }

    /// Returns `node` as a linear function of the iterations. Requires that the counters which it
    /// extends do not wrap, unless that can be proved at the prover's point.
    pub fn linear(&mut self, prover: &mut Prover, node: Node) -> Option<AddRec> {
        if !prover.is_integer(node) {
            return None;
        }
        let depth = self.depth;
        let wide = prover.widen_counters(node, depth, MAX_DEPTH, Some(self));
        prover.gated.linear(wide, depth)
    }

    /// Like `linear`, for an address whose stride is not a constant. Requires that it steps from
    /// one element of `size` bytes to the next.
    pub fn linear_with_unit_stride(
        &mut self,
        prover: &mut Prover,
        address: Node,
        size: u32,
    ) -> Option<AddRec> {
        self.assumes_unit_strides = true;
        let linear = self.linear(prover, address);
        self.assumes_unit_strides = false;
        let AddRec { start, step } = linear?;
        let ty = prover.graph[step].ty;
        let size = prover.number(ty, size.into());
        self.require(prover, IntCC::Equal, step, size);
        Some(AddRec { start, step: size })
    }

    /// Requires that the stride in `step` is 1, if that is allowed, and returns what `step` is then.
    fn assume_unit_stride(&mut self, gated: &mut Gated, step: Node) -> Option<i128> {
        if !self.assumes_unit_strides {
            return None;
        }
        let (stride, factor) = match gated.graph.as_operation(step) {
            Some((Opcode::Imul, &[stride, factor])) => (stride, gated.graph.as_constant(factor)?),
            _ => (step, Constant::new(gated.graph[step].ty, 1)),
        };
        let one = gated.number(factor.ty(), 1);
        self.require(gated, IntCC::Equal, stride, one);
        Some(factor.signed())
    }

    /// Returns the start of the extension of `counter`, and requires that the counter does not wrap
    /// unless that `is_proved`. The extensions of one family get starts that are constants apart.
    fn extend(
        &mut self,
        gated: &mut Gated,
        counter: Extension,
        wide_start: Node,
        is_proved: bool,
    ) -> Node {
        let Extension { start, step, sign } = counter;
        let ty = gated.graph[start].ty;
        let (base, offset) = match gated.graph.as_constant(start) {
            Some(constant) => (gated.number(ty, 0), constant.signed()),
            None => gated.without_constant(start),
        };
        let (_, quarter) = limits(ty.bits() - 2, Sign::Unsigned);
        let max_spread = quarter.min(MAX_FAMILY_SPREAD);
        let is_related = |family: &Family| {
            (family.base, family.step, family.sign) == (base, step, sign)
                && gated.graph[family.first.1].ty == gated.graph[wide_start].ty
                && family.offsets.1.max(offset) - family.offsets.0.min(offset) <= max_spread
        };
        let position = self.families.iter().position(is_related);
        let position = position.unwrap_or_else(|| {
            self.families.push(Family {
                base,
                step,
                sign,
                first: (offset, wide_start),
                offsets: (offset, offset),
                test: None,
            });
            self.families.len() - 1
        });

        let family = &mut self.families[position];
        if is_proved && family.test.is_none() {
            return wide_start;
        }
        family.offsets = (family.offsets.0.min(offset), family.offsets.1.max(offset));
        let (first_offset, first_start) = family.first;
        self.require_family_in_range(gated, position);
        gated.graph.plus(first_start, offset - first_offset)
    }

    /// Requires that no member of a family wraps. This replaces its earlier test.
    fn require_family_in_range(&mut self, gated: &mut Gated, position: usize) {
        let family = self.families[position];
        let ty = gated.graph[family.base].ty;
        let step = gated.number(ty, family.step);
        let moved = self.displacement(gated, step);
        let mut least = gated.graph.plus(family.base, family.offsets.0);
        let mut greatest = gated.graph.plus(family.base, family.offsets.1);
        if moved.is_downward {
            least = gated.graph.binary(Opcode::Isub, least, moved.distance);
        } else {
            greatest = gated.graph.binary(Opcode::Iadd, greatest, moved.distance);
        }
        // The ends are in order only if nothing wraps, provided that their distance fits the type.
        if family.offsets.0 != family.offsets.1 && family.step != 0 {
            let (_, half) = limits(ty.bits(), Sign::Signed);
            self.require_last_at_most(gated, half / family.step.abs());
        }
        let is_ordered = gated.graph.compare(family.sign.at_most(), least, greatest);
        self.families[position].test = Some(self.replace_condition(family.test, is_ordered));
    }

    /// Returns all the bytes that accesses of `size` bytes at `address` touch, if it varies only by
    /// one term with a small range, as `table + 4 × byte` does. That holds for speculated ones too.
    pub fn span_of_table(&self, prover: &mut Prover, address: Node, size: u32) -> Option<Span> {
        let (base, term) = prover.split_invariant(address, self.depth, MAX_DEPTH);
        let (least, greatest) = prover.range_if_speculated(term?)?.get(Sign::Unsigned);
        if greatest > MAX_BOUNDED_TERM {
            return None;
        }
        let ty = prover.graph[address].ty;
        Some(Span {
            start: prover.graph.plus(base, least),
            length: prover.number(ty, greatest - least + i128::from(size)),
        })
    }

    /// Returns all the bytes that accesses of `size` bytes at `address` touch.
    pub fn span(&mut self, gated: &mut Gated, address: AddRec, size: u32) -> Span {
        let moved = self.displacement(gated, address.step);
        let length = gated.graph.plus(moved.distance, size.into());
        // Adding the size must not overflow.
        self.require(gated, IntCC::UnsignedLessThan, moved.distance, length);
        let start = if moved.is_downward {
            gated
                .graph
                .binary(Opcode::Isub, address.start, moved.distance)
        } else {
            address.start
        };
        Span { start, length }
    }

    /// Requires that two spans do not overlap: neither starts within the other.
    pub fn require_no_overlap(&mut self, gated: &mut Gated, a: Span, b: Span) {
        for (first, second) in [(a, b), (b, a)] {
            let distance = gated.graph.binary(Opcode::Isub, second.start, first.start);
            let at_least = IntCC::UnsignedGreaterThanOrEqual;
            self.require(gated, at_least, distance, first.length);
        }
    }
}

impl Prover<'_> {
    /// Returns the inequality that holds just when `flag` is set.
    fn as_inequality(&self, flag: Node) -> Option<(IntCC, Node, Node)> {
        let fact = Fact::of_flag(&self.graph, flag)?;
        let (mut cond, x, y) = self.as_comparison(fact.condition)?;
        if cond == IntCC::Equal {
            // Only `x != 0` is an inequality: the negation of the unsigned `x <= 0`.
            if fact.truth || self.graph.as_constant(y)?.bits() != 0 {
                return None;
            }
            cond = IntCC::UnsignedLessThanOrEqual;
        }
        Some((if fact.truth { cond } else { cond.complement() }, x, y))
    }

    /// Splits the sum `node` into what does not vary with the loop at `loop_depth`, and the rest.
    fn split_invariant(
        &mut self,
        node: Node,
        loop_depth: u32,
        depth_left: u32,
    ) -> (Node, Option<Node>) {
        if self.graph.level(node) < loop_depth {
            return (node, None);
        }
        if let Some((Opcode::Iadd, &[x, y])) = self.graph.as_operation(node) {
            for (varying, invariant) in [(x, y), (y, x)] {
                if depth_left != 0 && self.graph.level(invariant) < loop_depth {
                    let (base, term) = self.split_invariant(varying, loop_depth, depth_left - 1);
                    return (self.graph.binary(Opcode::Iadd, base, invariant), term);
                }
            }
        }
        let ty = self.graph[node].ty;
        (self.number(ty, 0), Some(node))
    }

    /// Returns `node`, at the point, as a linear function of the iterations of the loop at
    /// `loop_depth`. It looks through the extensions of counters that are proved not to wrap.
    pub fn linear(&mut self, node: Node, loop_depth: u32) -> Option<AddRec> {
        let wide = self.widen_counters(node, loop_depth, MAX_DEPTH, None);
        self.gated.linear(wide, loop_depth)
    }

    /// Replaces each extension of a narrow counter in `node` by a wide counter. If there is no
    /// proof that the narrow one does not wrap, that may be required of `guard`.
    fn widen_counters(
        &mut self,
        node: Node,
        loop_depth: u32,
        depth_left: u32,
        mut guard: Option<&mut Iterations>,
    ) -> Node {
        if depth_left == 0 || self.graph.level(node) != loop_depth || !self.is_integer(node) {
            return node;
        }
        match self.graph.as_operation(node) {
            Some((opcode @ (Opcode::Uextend | Opcode::Sextend), _)) => {
                let wide = self.widen_extension(node, opcode, loop_depth, guard);
                wide.unwrap_or(node)
            }
            Some((Opcode::Iadd | Opcode::Isub | Opcode::Imul | Opcode::Ishl, &[x, y])) => {
                let x = self.widen_counters(x, loop_depth, depth_left - 1, guard.as_deref_mut());
                let y = self.widen_counters(y, loop_depth, depth_left - 1, guard);
                self.graph.rebuild(node, &[x, y])
            }
            _ => node,
        }
    }

    fn widen_extension(
        &mut self,
        extension: Node,
        opcode: Opcode,
        loop_depth: u32,
        mut guard: Option<&mut Iterations>,
    ) -> Option<Node> {
        let ty = self.graph[extension].ty;
        let narrow = self.graph[extension].operands[0];
        let sign = match opcode {
            Opcode::Sextend => Sign::Signed,
            _ => Sign::Unsigned,
        };
        let linear = self.gated.linear(narrow, loop_depth)?;
        let step = match self.graph.as_constant(linear.step) {
            Some(step) => step.signed(),
            None => guard.as_mut()?.assume_unit_stride(self, linear.step)?,
        };

        let proved = self.split_without_wrap(narrow, step, sign);
        let (initial, offset) = match proved {
            Some((mu, offset)) => (self.graph[mu].operands[0], offset),
            None => (linear.start, 0),
        };
        let initial = self.graph.unary(opcode, ty, initial);
        let mut start = self.graph.plus(initial, offset);
        match guard {
            Some(guard) => {
                let counter = Extension {
                    start: linear.start,
                    step,
                    sign,
                };
                start = guard.extend(self, counter, start, proved.is_some());
            }
            None if proved.is_none() => return None,
            None => {}
        }

        // Counters that differ only in a proved offset share their μ.
        let initial = self.graph.plus(start, -offset);
        let recurrence = Recurrence::Step(Constant::new(ty, step as u128));
        let counter = self
            .graph
            .intern(Kind::Mu(loop_depth, recurrence), ty, &[initial]);
        Some(self.graph.plus(counter, offset))
    }

    /// Splits `narrow` into a μ and a constant, if neither the μ nor the sum can wrap.
    fn split_without_wrap(&mut self, narrow: Node, step: i128, sign: Sign) -> Option<(Node, i128)> {
        let (base, offset) = match self.graph.as_offset(narrow) {
            Some((base, offset)) => (base, offset.signed()),
            None => (narrow, 0),
        };
        let rises = step > 0;
        if !self.is_monotonic(base, sign, rises) {
            return None;
        }
        // A sum that wrapped would lie on the wrong side of its base.
        let (low, high) = if offset < 0 {
            (narrow, base)
        } else {
            (base, narrow)
        };
        let is_ordered = self.proves_comparison(sign.at_most(), low, high, Effort::Full);
        is_ordered.then_some((base, offset))
    }
}
