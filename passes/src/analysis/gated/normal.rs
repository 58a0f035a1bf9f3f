//! Builds nodes in normal form, so that more values are congruent than are spelled alike.
//!
//! A comparison is a γ of 1 and 0 on a test, so negated and commuted predicates share their test.
//! Nested γs are ordered by their tests, as in a binary decision diagram, and operations are
//! distributed over them. Both can multiply the size of a term, so both stop at a few leaves.

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{InstructionData, Opcode, Type, Value, types};
use smallvec::SmallVec;

use super::graph::{Graph, Kind, Node, Operands, Term};
use crate::analysis::gated::operands_from;
use crate::clif::constant::{Constant, mask};
use crate::clif::effects;
use crate::clif::fold::{self, Folded};

const MAX_ORDERED_LEAVES: u32 = 16;
const MAX_DISTRIBUTED_LEAVES: u32 = 4;

/// `data`, which must have a fixed number of operands, with each replaced by the same value.
pub fn blank(mut data: InstructionData) -> InstructionData {
    data.arguments_mut(&mut Default::default())
        .fill(Value::new(0));
    data
}

pub fn is_commutative(kind: Kind) -> bool {
    use Opcode::*;
    match kind {
        Kind::Operation(data, _) => {
            matches!(
                data.opcode(),
                Iadd | Imul | Band | Bor | Bxor | Umin | Umax | Smin | Smax | Umulhi | Smulhi
            ) || matches!(
                data.opcode(),
                UaddOverflow | SaddOverflow | UmulOverflow | SmulOverflow
            )
        }
        _ => matches!(kind, Kind::Test(IntCC::Equal)),
    }
}

impl Graph {
    /// A term like `node` on other operands.
    pub fn rebuild(&mut self, node: Node, operands: &[Node]) -> Node {
        match (self[node].kind, operands) {
            (Kind::Operation(data, result), _) => {
                self.operation(data, result, self[node].ty, operands)
            }
            (Kind::Test(cond), &[x, y]) => self.compare(cond, x, y),
            (Kind::Gamma, &[condition, yes, no]) => self.select(condition, yes, no),
            (Kind::Branch { is_table: true }, [selector, arms @ ..]) => {
                self.switch(*selector, arms)
            }
            (kind, _) => self.intern(kind, self[node].ty, operands),
        }
    }

    pub fn unary(&mut self, opcode: Opcode, ty: Type, x: Node) -> Node {
        if self[x].ty == ty {
            x
        } else {
            self.operation(
                InstructionData::Unary {
                    opcode,
                    arg: Value::new(0),
                },
                0,
                ty,
                &[x],
            )
        }
    }

    pub fn binary(&mut self, opcode: Opcode, x: Node, y: Node) -> Node {
        self.operation(
            InstructionData::Binary {
                opcode,
                args: [Value::new(0); 2],
            },
            0,
            self[x].ty,
            &[x, y],
        )
    }

    pub fn plus(&mut self, x: Node, addend: i128) -> Node {
        if addend == 0 {
            return x;
        }
        let addend = self.constant(Constant::new(self[x].ty, addend as u128));
        self.binary(Opcode::Iadd, x, addend)
    }

    /// `x` cut down to `ty`, or extended to it with zeros.
    pub fn resize(&mut self, x: Node, ty: Type) -> Node {
        self.unary(
            if ty.bits() < self[x].ty.bits() {
                Opcode::Ireduce
            } else {
                Opcode::Uextend
            },
            ty,
            x,
        )
    }

    /// The node and the constant that `node` is the sum of.
    pub fn as_offset(&self, node: Node) -> Option<(Node, Constant)> {
        match (self[node].kind, &self[node].operands[..]) {
            (Kind::Operation(data, 0), &[base, offset]) if data.opcode() == Opcode::Iadd => {
                Some((base, self.as_constant(offset)?))
            }
            _ => None,
        }
    }

    /// `to - from`, if they are constants away from one node.
    fn distance(&self, from: Node, to: Node) -> Option<u128> {
        let [from, to] = [from, to].map(|node| {
            self.as_offset(node)
                .map_or((node, 0), |(base, offset)| (base, offset.bits()))
        });
        (from.0 == to.0).then(|| to.1.wrapping_sub(from.1))
    }

    /// 1 or 0, as an `i8`.
    pub fn compare(&mut self, cond: IntCC, x: Node, y: Node) -> Node {
        self.operation(
            InstructionData::IntCompare {
                opcode: Opcode::Icmp,
                args: [Value::new(0); 2],
                cond,
            },
            0,
            types::I8,
            &[x, y],
        )
    }

    /// The result at position `result`, whose type is `ty`, of the blanked instruction `data`.
    pub fn operation(
        &mut self,
        data: InstructionData,
        result: u8,
        ty: Type,
        operands: &[Node],
    ) -> Node {
        let mut operands = operands_from(operands);
        let (kind, opcode) = (Kind::Operation(data, result), data.opcode());
        if is_commutative(kind) && self.is_before(operands[1], operands[0]) {
            operands.swap(0, 1);
        }
        if opcode == Opcode::Select {
            return self.select(operands[0], operands[1], operands[2]);
        }
        // What a Spectre guard chooses matters on paths that are only speculated, where no gate
        // holds.
        if ty.is_vector() || operands.is_empty() || opcode == Opcode::SelectSpectreGuard {
            return self.intern(kind, ty, &operands);
        }
        if let Some(simpler) = self
            .fold(data, result, ty, &operands)
            .or_else(|| self.simplify(data, ty, &operands))
        {
            return simpler;
        }
        let leaves = operands.iter().fold(1u32, |leaves, &operand| {
            leaves.saturating_mul(self.leaves(operand))
        });
        let most = if opcode == Opcode::Icmp
            || operands
                .iter()
                .all(|&operand| self[operand].ty == types::I8)
        {
            MAX_ORDERED_LEAVES
        } else {
            MAX_DISTRIBUTED_LEAVES
        };
        match self
            .first_test(&operands)
            .filter(|_| leaves <= most && effects::is_pure(opcode))
        {
            Some(test) => self.distribute(data, result, Term { kind, ty, operands }, test),
            None if let InstructionData::IntCompare { cond, .. } = data => {
                self.test(cond, operands[0], operands[1])
            }
            None => self.intern(kind, ty, &operands),
        }
    }

    /// The order of commutative operands, with constants last.
    fn is_before(&self, x: Node, y: Node) -> bool {
        (self.as_constant(x).is_some(), x) < (self.as_constant(y).is_some(), y)
    }

    fn fold(
        &mut self,
        data: InstructionData,
        result: u8,
        ty: Type,
        operands: &[Node],
    ) -> Option<Node> {
        operands
            .iter()
            .all(|&operand| self.as_constant(operand).is_some())
            .then_some(())?;
        let constants: SmallVec<[_; 3]> = operands
            .iter()
            .filter_map(|&operand| self.as_constant(operand))
            .collect();
        match fold::fold(&data, ty, &constants)? {
            Folded::Two(_, second) if result == 1 => Some(self.constant(second)),
            Folded::One(first) | Folded::Two(first, _) => Some(self.constant(first)),
            Folded::Trap(_) => None,
        }
    }

    /// Just the algebra that addresses and conditions need. Cranelift does the rest.
    fn simplify(&mut self, data: InstructionData, ty: Type, operands: &[Node]) -> Option<Node> {
        use Opcode::*;
        let (x, y) = (operands[0], operands[operands.len() - 1]);
        let inner = if let Kind::Operation(inner, 0) = self[x].kind {
            Some((inner.opcode(), operands_from(&self[x].operands)))
        } else {
            None
        };
        let (inner, constant) = (
            inner
                .as_ref()
                .map(|(opcode, operands)| (*opcode, &operands[..])),
            self.as_constant(y),
        );
        Some(match (data.opcode(), inner, constant.map(Constant::bits)) {
            _ if !ty.is_int() => return None,
            (Iadd | Bor | Bxor | Ishl | Ushr | Sshr, _, Some(0)) | (Imul, _, Some(1)) => x,
            (Band | Imul, _, Some(0)) => y,
            (Band, _, Some(bits)) if bits == mask(ty.bits()) => x,
            (Band | Bor, ..) if x == y => x,
            (Isub | Bxor, ..) if x == y => self.constant(Constant::new(ty, 0)),
            (Isub, _, Some(bits)) => self.plus(x, (bits as i128).wrapping_neg()),
            (Isub, Some((Iadd, &[first, second])), _) if first == y || second == y => {
                if first == y { second } else { first }
            }
            (Isub, ..) if let Some(distance) = self.distance(y, x) => {
                self.constant(Constant::new(ty, distance))
            }
            (Iadd, Some((Iadd, &[base, first])), Some(second)) => self.plus(
                base,
                self.as_constant(first)?.bits().wrapping_add(second) as i128,
            ),
            (Ireduce, Some((Uextend | Sextend, &[narrow])), _) if self[narrow].ty == ty => narrow,
            (Uextend, Some((Uextend, &[narrow])), _) => self.unary(Uextend, ty, narrow),
            (Icmp, ..) if x == y => self.flag(fold::compare(
                data.cond_code()?,
                Constant::flag(false),
                Constant::flag(false),
            )),
            (Icmp, ..)
                if matches!(data.cond_code(), Some(IntCC::Equal | IntCC::NotEqual))
                    && self.distance(y, x).is_some() =>
            {
                self.flag(data.cond_code() == Some(IntCC::NotEqual))
            }
            (Icmp, Some((Uextend, &[narrow])), Some(bits))
                if bits <= mask(self[narrow].ty.bits()) =>
            {
                let y = self.constant(Constant::new(self[narrow].ty, bits));
                self.compare(data.cond_code()?.unsigned(), narrow, y)
            }
            _ => return None,
        })
    }

    fn test(&mut self, cond: IntCC, x: Node, y: Node) -> Node {
        use IntCC::*;
        let is_swapped = match cond {
            Equal | NotEqual => self.is_before(y, x),
            _ => matches!(
                cond,
                SignedGreaterThan
                    | UnsignedGreaterThan
                    | SignedLessThanOrEqual
                    | UnsignedLessThanOrEqual
            ),
        };
        let (cond, x, y) = if is_swapped {
            (cond.swap_args(), y, x)
        } else {
            (cond, x, y)
        };
        let is_negated = !matches!(cond, Equal | SignedLessThan | UnsignedLessThan);
        let cond = if is_negated { cond.complement() } else { cond };
        // `c < y` is `y >= c + 1`, which leaves every constant on the right.
        if let Some(bound) = self.as_constant(x) {
            let next = Constant::new(bound.ty(), bound.bits().wrapping_add(1));
            if !fold::compare(cond, bound, next) {
                return self.flag(is_negated);
            }
            let next = self.constant(next);
            return self.compare(if is_negated { cond } else { cond.complement() }, y, next);
        }
        if cond == UnsignedLessThan && self.as_constant(y).is_some_and(|bound| bound.bits() == 1) {
            let zero = self.constant(Constant::new(self[y].ty, 0));
            return self.compare(if is_negated { NotEqual } else { Equal }, x, zero);
        }
        let (test, yes, no) = (
            self.intern(Kind::Test(cond), types::I8, &[x, y]),
            self.flag(!is_negated),
            self.flag(is_negated),
        );
        self.intern(Kind::Gamma, types::I8, &[test, yes, no])
    }

    fn first_test(&self, nodes: &[Node]) -> Option<Node> {
        nodes
            .iter()
            .filter_map(|&node| Some(self.as_gamma(node)?[0]))
            .min()
    }

    /// `node` when `test` is known to be `truth`. In an ordered γ the test can only be at the top.
    fn given(&self, node: Node, test: Node, truth: bool) -> Node {
        self.as_gamma(node)
            .filter(|gamma| gamma[0] == test)
            .map_or(node, |gamma| gamma[2 - usize::from(truth)])
    }

    fn distribute(&mut self, data: InstructionData, result: u8, term: Term, test: Node) -> Node {
        if let Some(node) = self.recall(&term) {
            return node;
        }
        let [yes, no] = [true, false].map(|truth| {
            let operands: Operands = term
                .operands
                .iter()
                .map(|&operand| self.given(operand, test, truth))
                .collect();
            self.operation(data, result, term.ty, &operands)
        });
        let node = self.gamma(test, yes, no);
        self.remember(term, node);
        node
    }

    /// Whether `condition` is non-zero: a constant, or γs with constant leaves.
    pub fn truth(&mut self, condition: Node) -> Node {
        let flags = [self.flag(false), self.flag(true)];
        if self
            .as_gamma(condition)
            .is_some_and(|[_, yes, no]| flags.contains(&yes) && flags.contains(&no))
        {
            return condition;
        }
        let zero = self.constant(Constant::new(self[condition].ty, 0));
        self.compare(IntCC::NotEqual, condition, zero)
    }

    /// `yes` if `condition` is non-zero, and else `no`.
    pub fn select(&mut self, condition: Node, yes: Node, no: Node) -> Node {
        match (self[yes].kind, self[no].kind) {
            (Kind::Never, _) => no,
            (_, Kind::Never) => yes,
            _ if yes == no => yes,
            _ => {
                let truth = self.truth(condition);
                self.follow(truth, yes, no)
            }
        }
    }

    fn follow(&mut self, truth: Node, yes: Node, no: Node) -> Node {
        let Some([test, first, second]) = self.as_gamma(truth) else {
            return if self
                .as_constant(truth)
                .is_some_and(|truth| truth.bits() != 0)
            {
                yes
            } else {
                no
            };
        };
        let [first, second] = [first, second].map(|arm| self.follow(arm, yes, no));
        self.gamma(test, first, second)
    }

    pub fn gamma(&mut self, test: Node, yes: Node, no: Node) -> Node {
        let (yes, no) = (self.given(yes, test, true), self.given(no, test, false));
        let is_small = self.leaves(yes).saturating_add(self.leaves(no)) <= MAX_ORDERED_LEAVES;
        let (test, [yes, no]) = match self
            .first_test(&[yes, no])
            .filter(|&first| first < test && is_small && yes != no)
        {
            Some(first) => (
                first,
                [true, false].map(|truth| {
                    self.gamma(
                        test,
                        self.given(yes, first, truth),
                        self.given(no, first, truth),
                    )
                }),
            ),
            None => (test, [yes, no]),
        };
        if yes == no {
            yes
        } else {
            self.intern(Kind::Gamma, self[yes].ty, &[test, yes, no])
        }
    }

    /// What a `br_table` chooses. The first arm is its default.
    pub fn switch(&mut self, selector: Node, arms: &[Node]) -> Node {
        let kind = Kind::Branch { is_table: true };
        let is_same_switch = |arm: Node| {
            self[arm].kind == kind
                && self[arm].operands[0] == selector
                && self[arm].operands.len() == arms.len() + 1
        };
        let narrowed = arms.iter().enumerate().map(|(index, &arm)| {
            if is_same_switch(arm) {
                self[arm].operands[index + 1]
            } else {
                arm
            }
        });
        let operands: Operands = [selector].into_iter().chain(narrowed).collect();
        let mut possible = operands[1..]
            .iter()
            .filter(|&&arm| self[arm].kind != Kind::Never);
        match possible.next() {
            Some(&first) if possible.any(|&arm| arm != first) => {
                self.intern(kind, self[first].ty, &operands)
            }
            first => *first.unwrap_or(&arms[0]),
        }
    }
}
