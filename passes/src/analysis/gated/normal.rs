//! Builds operations in normal form, so that more values are congruent than are written alike.
//!
//! ```text
//! 3 + x                 x + 3                 constants go last
//! (x + 3) - 1           x + 2                 offsets are summed
//! x << 3                x * 8                 shifts to the left are products
//! γ(t, 1, 2) + 4        γ(t, 5, 6)            operations are distributed over γs
//! ```
//!
//! Distribution can multiply the size of a term, so it stops at a few leaves. `gamma.rs` has the
//! normal form of comparisons and γs.

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{InstructionData, Opcode, Type, Value, types};
use smallvec::SmallVec;

use super::gamma::MAX_ORDERED_LEAVES;
use super::graph::{Graph, Kind, Node, Operands, Term, copy_operands};
use crate::clif::constant::{Constant, mask};
use crate::clif::effects;
use crate::clif::fold::{self, Folded};

/// How many leaves the distribution of arithmetic over γs may give.
const MAX_DISTRIBUTED_LEAVES: u32 = 4;

/// Stands for every operand of an instruction in a `Kind::Operation`.
fn dummy() -> Value {
    Value::new(0)
}

/// Replaces the operands of `data`, which must have a fixed number of them, by dummies.
pub fn without_operands(mut data: InstructionData) -> InstructionData {
    data.arguments_mut(&mut Default::default()).fill(dummy());
    data
}

pub fn is_commutative(kind: Kind) -> bool {
    use Opcode::*;
    match kind {
        Kind::Operation(data, _) => matches!(
            data.opcode(),
            Iadd | Imul
                | Umulhi
                | Smulhi
                | Band
                | Bor
                | Bxor
                | Umin
                | Umax
                | Smin
                | Smax
                | UaddOverflow
                | SaddOverflow
                | UmulOverflow
                | SmulOverflow
        ),
        Kind::Test(cond) => cond == IntCC::Equal,
        _ => false,
    }
}

impl Graph {
    /// Builds a term like `node` on other operands.
    pub fn rebuild(&mut self, node: Node, operands: &[Node]) -> Node {
        let ty = self[node].ty;
        match (self[node].kind, operands) {
            (Kind::Operation(data, position), _) => self.operation(data, position, ty, operands),
            (Kind::Test(cond), &[x, y]) => self.compare(cond, x, y),
            (Kind::Gamma, &[condition, yes, no]) => self.select(condition, yes, no),
            (Kind::Branch { is_table: true }, [selector, arms @ ..]) => {
                self.switch(*selector, arms)
            }
            (kind, _) => self.intern(kind, ty, operands),
        }
    }

    /// Converts `x` to `ty` by `opcode`, unless it has that type already.
    pub fn unary(&mut self, opcode: Opcode, ty: Type, x: Node) -> Node {
        if self[x].ty == ty {
            return x;
        }
        let arg = dummy();
        self.operation(InstructionData::Unary { opcode, arg }, 0, ty, &[x])
    }

    pub fn binary(&mut self, opcode: Opcode, x: Node, y: Node) -> Node {
        let args = [dummy(); 2];
        let data = InstructionData::Binary { opcode, args };
        self.operation(data, 0, self[x].ty, &[x, y])
    }

    pub fn plus(&mut self, x: Node, addend: i128) -> Node {
        if addend == 0 {
            return x;
        }
        let addend = self.constant(Constant::new(self[x].ty, addend as u128));
        self.binary(Opcode::Iadd, x, addend)
    }

    fn times(&mut self, x: Node, factor: u128) -> Node {
        let factor = self.constant(Constant::new(self[x].ty, factor));
        self.binary(Opcode::Imul, x, factor)
    }

    /// Truncates `x` to `ty`, or extends it with zeros.
    pub fn resize(&mut self, x: Node, ty: Type) -> Node {
        let opcode = if ty.bits() < self[x].ty.bits() {
            Opcode::Ireduce
        } else {
            Opcode::Uextend
        };
        self.unary(opcode, ty, x)
    }

    /// Returns a flag: 1 or 0, as an `i8`.
    pub fn compare(&mut self, cond: IntCC, x: Node, y: Node) -> Node {
        let data = InstructionData::IntCompare {
            opcode: Opcode::Icmp,
            args: [dummy(); 2],
            cond,
        };
        self.operation(data, 0, types::I8, &[x, y])
    }

    /// Returns the opcode and the operands of `node`, if it is the first result of an instruction.
    pub fn as_operation(&self, node: Node) -> Option<(Opcode, &[Node])> {
        match &self[node].kind {
            Kind::Operation(data, 0) => Some((data.opcode(), &self[node].operands)),
            _ => None,
        }
    }

    /// Returns the node and the constant that `node` is the sum of.
    pub fn as_offset(&self, node: Node) -> Option<(Node, Constant)> {
        match self.as_operation(node)? {
            (Opcode::Iadd, &[base, offset]) => Some((base, self.as_constant(offset)?)),
            _ => None,
        }
    }

    /// Returns `x - y`, if both are constant offsets from one node.
    fn constant_difference(&self, x: Node, y: Node) -> Option<u128> {
        let split = |node| match self.as_offset(node) {
            Some((base, offset)) => (base, offset.bits()),
            None => (node, 0),
        };
        let (x_base, x_offset) = split(x);
        let (y_base, y_offset) = split(y);
        (x_base == y_base).then(|| x_offset.wrapping_sub(y_offset))
    }

    /// Builds the result at `position`, of type `ty`, of `data`, whose own operands are dummies.
    pub fn operation(
        &mut self,
        data: InstructionData,
        position: u8,
        ty: Type,
        operands: &[Node],
    ) -> Node {
        let kind = Kind::Operation(data, position);
        let opcode = data.opcode();
        let swapped;
        let operands = match *operands {
            [x, y] if is_commutative(kind) && self.sorts_before(y, x) => {
                swapped = [y, x];
                &swapped
            }
            _ => operands,
        };
        if opcode == Opcode::Select {
            return self.select(operands[0], operands[1], operands[2]);
        }
        // What a Spectre guard chooses matters on paths that are only speculated, where no gate
        // holds.
        if ty.is_vector() || operands.is_empty() || opcode == Opcode::SelectSpectreGuard {
            return self.intern(kind, ty, operands);
        }
        if let Some(constant) = self.fold(data, position, ty, operands) {
            return self.constant(constant);
        }
        if let Some(simpler) = self.simplify(data, ty, operands) {
            return simpler;
        }
        if let Some(test) = self.first_test(operands)
            && self.can_distribute(opcode, operands)
        {
            return self.distribute(data, position, ty, operands, test);
        }
        match data {
            InstructionData::IntCompare { cond, .. } => {
                self.comparison_as_gamma(cond, operands[0], operands[1])
            }
            _ => self.intern(kind, ty, operands),
        }
    }

    /// The order of commutative operands: by age, with constants last.
    pub(super) fn sorts_before(&self, x: Node, y: Node) -> bool {
        let key = |node| (self.as_constant(node).is_some(), node);
        key(x) < key(y)
    }

    fn fold(
        &self,
        data: InstructionData,
        position: u8,
        ty: Type,
        operands: &[Node],
    ) -> Option<Constant> {
        let mut constants = SmallVec::<[Constant; 3]>::new();
        for &operand in operands {
            constants.push(self.as_constant(operand)?);
        }
        match fold::fold(&data, ty, &constants)? {
            Folded::Two(_, second) if position == 1 => Some(second),
            Folded::One(first) | Folded::Two(first, _) => Some(first),
            Folded::Trap(_) => None,
        }
    }

    /// Applies just the algebra that addresses and conditions need. Cranelift does the rest.
    fn simplify(&mut self, data: InstructionData, ty: Type, operands: &[Node]) -> Option<Node> {
        use Opcode::*;
        if !ty.is_int() {
            return None;
        }
        let x = operands[0];
        let y = operands[operands.len() - 1];
        match (data.opcode(), self.as_constant(y).map(Constant::bits)) {
            (Iadd | Bor | Bxor | Ishl | Ushr | Sshr, Some(0)) | (Imul, Some(1)) => Some(x),
            (Band | Imul, Some(0)) => Some(y),
            (Band, Some(bits)) if bits == mask(ty.bits()) => Some(x),
            (Band | Bor, _) if x == y => Some(x),
            (Isub | Bxor, _) if x == y => Some(self.constant(Constant::new(ty, 0))),
            (Isub, Some(bits)) => Some(self.plus(x, (bits as i128).wrapping_neg())),
            (Isub, None) => self.simplify_difference(ty, x, y),
            (Iadd, Some(bits)) => {
                let (base, offset) = self.as_offset(x)?;
                Some(self.plus(base, offset.bits().wrapping_add(bits) as i128))
            }
            (Iadd, None) if x == y && ty.bits() <= 64 => Some(self.times(x, 2)),
            (Ishl, Some(amount)) if ty.bits() <= 64 => {
                Some(self.times(x, 1 << (amount % u128::from(ty.bits()))))
            }
            (Imul, Some(second)) => {
                let (Imul, &[base, first]) = self.as_operation(x)? else {
                    return None;
                };
                let first = self.as_constant(first)?.bits();
                Some(self.times(base, first.wrapping_mul(second)))
            }
            (Ireduce, _) => match self.as_operation(x)? {
                (Uextend | Sextend, &[narrow]) if self[narrow].ty == ty => Some(narrow),
                _ => None,
            },
            (Uextend, _) => match self.as_operation(x)? {
                (Uextend, &[narrow]) => Some(self.unary(Uextend, ty, narrow)),
                _ => None,
            },
            (Icmp, _) => self.simplify_comparison(data.cond_code()?, x, y),
            _ => None,
        }
    }

    fn simplify_difference(&mut self, ty: Type, x: Node, y: Node) -> Option<Node> {
        // `(a + b) - a` is `b`, and `(a + b) - b` is `a`.
        if let Some((Opcode::Iadd, &[a, b])) = self.as_operation(x) {
            if a == y {
                return Some(b);
            }
            if b == y {
                return Some(a);
            }
        }
        let difference = self.constant_difference(x, y)?;
        Some(self.constant(Constant::new(ty, difference)))
    }

    fn simplify_comparison(&mut self, cond: IntCC, x: Node, y: Node) -> Option<Node> {
        if x == y {
            let zero = Constant::flag(false);
            return Some(self.flag(fold::compare(cond, zero, zero)));
        }
        // Different nodes with one base have different offsets.
        if matches!(cond, IntCC::Equal | IntCC::NotEqual)
            && self.constant_difference(x, y).is_some()
        {
            return Some(self.flag(cond == IntCC::NotEqual));
        }
        // A zero extension can be compared in its narrow type, if the constant fits that.
        let bits = self.as_constant(y)?.bits();
        let (Opcode::Uextend, &[narrow]) = self.as_operation(x)? else {
            return None;
        };
        let narrow_ty = self[narrow].ty;
        if bits > mask(narrow_ty.bits()) {
            return None;
        }
        let bound = self.constant(Constant::new(narrow_ty, bits));
        Some(self.compare(cond.unsigned(), narrow, bound))
    }

    fn can_distribute(&self, opcode: Opcode, operands: &[Node]) -> bool {
        let mut leaves = 1u32;
        for &operand in operands {
            leaves = leaves.saturating_mul(self.leaves(operand));
        }
        // Conditions may grow as large as any ordered γ.
        let is_on_flags = operands.iter().all(|&node| self[node].ty == types::I8);
        let max_leaves = if opcode == Opcode::Icmp || is_on_flags {
            MAX_ORDERED_LEAVES
        } else {
            MAX_DISTRIBUTED_LEAVES
        };
        leaves <= max_leaves && effects::is_pure(opcode)
    }

    /// Builds the operation once for each outcome of `test`, and joins the two in a γ.
    fn distribute(
        &mut self,
        data: InstructionData,
        position: u8,
        ty: Type,
        operands: &[Node],
        test: Node,
    ) -> Node {
        let term = Term::new(Kind::Operation(data, position), ty, operands);
        if let Some(node) = self.lookup(&term) {
            return node;
        }
        let if_true = self.cofactors(operands, test, true);
        let yes = self.operation(data, position, ty, &if_true);
        let if_false = self.cofactors(operands, test, false);
        let no = self.operation(data, position, ty, &if_false);
        let node = self.gamma(test, yes, no);
        self.record_rewrite(term, node);
        node
    }

    fn cofactors(&self, nodes: &[Node], test: Node, truth: bool) -> Operands {
        let mut cofactors = copy_operands(nodes);
        for node in &mut cofactors {
            *node = self.cofactor(*node, test, truth);
        }
        cofactors
    }
}
