//! Conditions, to be tested before a loop, under which something holds in all its iterations.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, Opcode};

use super::range::limits;
use super::{AddRec, CountedExit, Effort, Prover, Sign};
use crate::analysis::gated::{Gated, Kind, Node, Recurrence};
use crate::clif::constant::Constant;

/// How deep an expression is searched for extensions.
const REACH: u32 = 6;

/// Iterations 0 to `last` of the loop at `depth`, with the flags that must be set for what has been
/// said of them.
pub struct Iterations {
    pub depth: u32,
    pub last: Node,
    pub conditions: Vec<Node>,
    origins: Vec<Origin>,
}

/// The extension of a value that starts at `base + offset`, and is required not to wrap.
#[derive(Clone, Copy)]
struct Origin {
    base: Node,
    offset: i128,
    sign: Sign,
    /// The first value of the extension.
    wide: Node,
}

/// `length` bytes from `start`, which may wrap around the address space.
#[derive(Clone, Copy)]
pub struct Span {
    start: Node,
    pub length: Node,
}

impl Iterations {
    /// Those that can reach `block`, at most.
    pub fn reaching(gated: &mut Gated, exit: CountedExit, block: Block) -> Self {
        let (cfg, body) = (gated.cfg, gated.cfg.target(exit.stays));
        let is_after_exit =
            cfg.incoming(body).len() == 1 && cfg.dominators().dominates(body, block);
        let last = gated
            .graph
            .plus(exit.count.iteration, -i128::from(is_after_exit));
        Self {
            depth: cfg.loops().depth(exit.stays.from),
            last,
            conditions: exit.count.proviso.into_iter().collect(),
            origins: Vec::new(),
        }
    }

    fn require(&mut self, gated: &mut Gated, cond: IntCC, x: Node, y: Node) {
        self.conditions.push(gated.graph.compare(cond, x, y));
    }

    /// How far `step` goes in all, and whether that is downwards. An unknown step is taken to be
    /// positive.
    fn travel(&mut self, gated: &mut Gated, step: Node) -> (Node, bool) {
        let (ty, count_type, constant) = (
            gated.graph[step].ty,
            gated.graph[self.last].ty,
            gated.graph.as_constant(step),
        );
        let stride = constant.map_or(step, |step| gated.number(ty, step.signed().abs()));
        let (last, most) = (
            gated.graph.resize(self.last, ty),
            limits(ty.bits(), Sign::Unsigned).1,
        );
        let longest = most / constant.map_or(1, |step| step.signed().abs().max(1));
        if longest < limits(count_type.bits(), Sign::Unsigned).1
            && constant.is_none_or(|step| step.bits() != 0)
        {
            let longest = gated.number(count_type, longest);
            self.require(gated, IntCC::UnsignedLessThanOrEqual, self.last, longest);
        }
        // Not every target can tell whether a product overflows.
        for factor in [last, stride].into_iter().filter(|_| constant.is_none()) {
            let root = gated.number(ty, 1 << (ty.bits() / 2));
            self.require(gated, IntCC::UnsignedLessThan, factor, root);
        }
        (
            gated.graph.binary(Opcode::Imul, last, stride),
            constant.is_some_and(|step| step.signed() < 0),
        )
    }

    /// Its first and last values. It does not wrap between them.
    fn ends(&mut self, gated: &mut Gated, linear: AddRec, sign: Sign) -> [Node; 2] {
        let (travel, falls) = self.travel(gated, linear.step);
        let last = gated.graph.binary(
            if falls { Opcode::Isub } else { Opcode::Iadd },
            linear.start,
            travel,
        );
        let (low, high) = if falls {
            (last, linear.start)
        } else {
            (linear.start, last)
        };
        self.require(gated, sign.at_most(), low, high);
        [linear.start, last]
    }

    /// Requires that `flag` is set in each. Two lines that are in order at both ends are so in
    /// between.
    pub fn always(&mut self, prover: &mut Prover, flag: Node) -> Option<()> {
        let [test, yes, no] = prover.graph.as_gamma(flag)?;
        let holds = prover
            .graph
            .as_constant(no)
            .and(prover.graph.as_constant(yes))?
            .bits()
            != 0;
        let (cond, x, y) = match prover.parts(test)? {
            (IntCC::Equal, x, y) if !holds && prover.graph.as_constant(y)?.bits() == 0 => {
                (IntCC::UnsignedLessThanOrEqual, x, y)
            }
            (IntCC::Equal, ..) => return None,
            parts => parts,
        };
        let (x, y) = (self.linear(prover, x)?, self.linear(prover, y)?);
        let [x, y] = [x, y].map(|side| self.ends(&mut *prover, side, Sign::of(cond)));
        let cond = if holds { cond } else { cond.complement() };
        x.into_iter()
            .zip(y)
            .for_each(|(x, y)| self.require(&mut *prover, cond, x, y));
        Some(())
    }

    /// Requires that what `node` extends does not wrap, unless that can be proved at the prover's
    /// point.
    pub fn linear(&mut self, prover: &mut Prover, node: Node) -> Option<AddRec> {
        let depth = self.depth;
        prover.is_integer(node).then_some(())?;
        let wide = prover.widened(node, depth, REACH, &mut |gated, linear, sign, start| {
            self.ends(gated, linear, sign);
            Some(self.beside_neighbour(gated, linear.start, sign, start))
        });
        prover.linear(wide, depth)
    }

    /// `wide`, the extension of `narrow`, as a constant away from an earlier one, if the narrow
    /// values are so.
    fn beside_neighbour(
        &mut self,
        gated: &mut Gated,
        narrow: Node,
        sign: Sign,
        wide: Node,
    ) -> Node {
        let (base, offset) = gated.without_constant(narrow);
        let is_neighbour = |origin: &&Origin| {
            (origin.base, origin.sign) == (base, sign)
                && gated.graph[origin.wide].ty == gated.graph[wide].ty
        };
        let Some(&origin) = self.origins.iter().find(is_neighbour) else {
            self.origins.push(Origin {
                base,
                offset,
                sign,
                wide,
            });
            return wide;
        };
        let distance = Constant::new(gated.graph[narrow].ty, (offset - origin.offset) as u128);
        let expected = gated.graph.plus(origin.wide, distance.signed());
        self.require(gated, IntCC::Equal, wide, expected);
        expected
    }

    /// All that accesses of `size` bytes at `address` touch.
    pub fn span(&mut self, gated: &mut Gated, address: AddRec, size: u32) -> Span {
        let (travel, falls) = self.travel(gated, address.step);
        let length = gated.graph.plus(travel, size.into());
        self.require(gated, IntCC::UnsignedLessThan, travel, length);
        let start = if falls {
            gated.graph.binary(Opcode::Isub, address.start, travel)
        } else {
            address.start
        };
        Span { start, length }
    }

    /// Requires that the two do not overlap.
    pub fn keep_apart(&mut self, gated: &mut Gated, this: Span, that: Span) {
        for (first, second) in [(this, that), (that, this)] {
            let distance = gated.graph.binary(Opcode::Isub, second.start, first.start);
            self.require(
                gated,
                IntCC::UnsignedGreaterThanOrEqual,
                distance,
                first.length,
            );
        }
    }
}

impl Prover<'_> {
    /// `node` at the point as a function of the iterations of the loop at `depth`, through
    /// extensions that are proved not to wrap.
    pub fn linear(&mut self, node: Node, depth: u32) -> Option<AddRec> {
        let wide = self.widened(node, depth, REACH, &mut |_, _, _, _| None);
        self.gated.linear(wide, depth)
    }

    /// `node` with wide counters for extended narrow ones. `assume` may vouch that one does not
    /// wrap, by returning a node for its first value.
    fn widened(
        &mut self,
        node: Node,
        depth: u32,
        reach: u32,
        assume: &mut dyn FnMut(&mut Gated, AddRec, Sign, Node) -> Option<Node>,
    ) -> Node {
        let term = self.gated.graph[node].clone();
        let (Kind::Operation(data, 0), Some(reach)) = (term.kind, reach.checked_sub(1)) else {
            return node;
        };
        if self.gated.graph.level(node) != depth || !self.is_integer(node) {
            return node;
        }
        let sign = match data.opcode() {
            Opcode::Uextend => Sign::Unsigned,
            Opcode::Sextend => Sign::Signed,
            Opcode::Iadd | Opcode::Isub | Opcode::Imul | Opcode::Ishl => {
                let operands = [0, 1]
                    .map(|position| self.widened(term.operands[position], depth, reach, assume));
                return self.gated.graph.rebuild(node, &operands);
            }
            _ => return node,
        };
        let narrow = term.operands[0];
        let Some(linear) = self.gated.linear(narrow, depth) else {
            return node;
        };
        let Some(step) = self
            .gated
            .graph
            .as_constant(linear.step)
            .map(Constant::signed)
        else {
            return node;
        };
        let (base, offset) = self
            .gated
            .graph
            .as_offset(narrow)
            .map_or((narrow, 0), |(base, offset)| (base, offset.signed()));
        let (low, high) = if offset < 0 {
            (narrow, base)
        } else {
            (base, narrow)
        };
        let is_proved = self.has_trend(base, sign, step > 0)
            && self.compare(sign.at_most(), low, high, Effort::Full) == Some(true);
        let (start, offset) = if is_proved {
            (self.gated.graph[base].operands[0], offset)
        } else {
            (linear.start, 0)
        };
        let start = self.gated.graph.unary(data.opcode(), term.ty, start);
        let start = if is_proved {
            Some(start)
        } else {
            assume(&mut self.gated, linear, sign, start)
        };
        let Some(start) = start else { return node };
        let recurrence = Recurrence::Step(Constant::new(term.ty, step as u128));
        let counter = self
            .gated
            .graph
            .intern(Kind::Mu(depth, recurrence), term.ty, &[start]);
        self.gated.graph.plus(counter, offset)
    }
}
