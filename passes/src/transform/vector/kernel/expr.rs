//! The expressions of a kernel. They are hash-consed, and each knows its range.

use cranelift_codegen::entity::{EntityRef, PrimaryMap, entity_impl};
use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::{MemFlagsData, Opcode, Type, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Place;
use crate::analysis::symbolic::{Range, Sign};
use crate::clif::constant::Constant;

/// An expression is always greater than its operands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Expr(u32);
entity_impl!(Expr, "e");

pub type Operands = SmallVec<[Expr; 3]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Constant(Constant),
    /// A value that is the same in every iteration.
    Invariant(Value),
    /// A value that straight-line code has computed already.
    Scalar(Value),
    /// `[start]`, to which each iteration adds this step.
    Counter(i64),
    /// `[]`, or `[mask]` if only those iterations may read it.
    Load(Place),
    /// What a place holds before the first iteration.
    InitialLoad(Place),
    /// `[address]`
    Gather(MemFlagsData),
    /// The carried value with this index, which the iterations must compute one after another.
    Carried(usize),
    /// The same, as it was when the round began.
    Held(usize),
    /// `[first, value]`: `value` in the previous iteration, or `first` if there was none. This
    /// is a first-order recurrence.
    Previous,
    /// An instruction, on as many operands as it takes. `snarrow` and `unarrow` take one.
    Op(Opcode),
    /// `[x, y]`: a mask as wide as they are. The condition is `Equal`, or a `LessThan`.
    Compare(IntCC),
    FloatCompare(FloatCC),
    /// `[mask, if it is set, if not]`, all of one width.
    Select,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Node {
    pub kind: Kind,
    pub ty: Type,
    pub operands: Operands,
}

struct Entry {
    node: Node,
    /// `None` for a float.
    range: Option<Range>,
    /// A bit for each `Carried` that it is computed from.
    carried: u32,
    is_invariant: bool,
}

#[derive(Default)]
pub struct Exprs {
    entries: PrimaryMap<Expr, Entry>,
    index: FxHashMap<Node, Expr>,
}

impl Node {
    pub fn is_unmasked_load(&self) -> bool {
        matches!(self.kind, Kind::Load(_)) && self.operands.is_empty()
    }

    pub fn is_masked_load(&self) -> bool {
        matches!(self.kind, Kind::Load(_)) && !self.operands.is_empty()
    }
}

impl Exprs {
    /// The most `Carried`s that there may be.
    pub const MAX_CARRIED: usize = u32::BITS as usize;

    /// Returns the expression for exactly this node, which is not normalised.
    pub fn intern(&mut self, kind: Kind, ty: Type, operands: &[Expr]) -> Expr {
        let node = Node {
            kind,
            ty,
            operands: Operands::from_slice(operands),
        };
        if let Some(&expr) = self.index.get(&node) {
            return expr;
        }
        let is_invariant = match kind {
            Kind::Constant(_) | Kind::Invariant(_) | Kind::InitialLoad(_) => true,
            Kind::Op(_) | Kind::Compare(_) | Kind::FloatCompare(_) | Kind::Select => {
                operands.iter().all(|&operand| self.is_invariant(operand))
            }
            _ => false,
        };
        let carried = match kind {
            Kind::Carried(index) => 1 << index,
            _ => self.carried_in_all(operands),
        };
        let expr = self.entries.push(Entry {
            range: ty.is_int().then(|| self.range_of(&node)),
            node: node.clone(),
            carried,
            is_invariant,
        });
        self.index.insert(node, expr);
        expr
    }

    fn range_of(&self, node: &Node) -> Range {
        use Opcode::{Band, Bnot, Bor, Bxor};
        let full = Range::full(node.ty);
        let mask = full.within(Sign::Signed, (-1, 0));
        let are_masks = node.operands.iter().all(|&operand| self.is_mask(operand));
        let range = |operand: Expr| self.entries[operand].range;
        match (node.kind, &node.operands[..]) {
            (Kind::Constant(constant), _) => Range::of(constant),
            (Kind::Compare(_) | Kind::FloatCompare(_), _) => mask,
            (Kind::Op(Band | Bor | Bxor | Bnot), _) if are_masks => mask,
            (Kind::Select | Kind::Previous, &[.., x, y]) => self.range(x).union(self.range(y)),
            (Kind::Op(opcode), &[x @ y] | &[x, y]) => match (range(x), range(y)) {
                (Some(x), Some(y)) => Range::of_operation(opcode, 0, node.ty, x, y),
                _ => full,
            },
            _ => full,
        }
    }

    /// `expr` must be an integer.
    pub fn range(&self, expr: Expr) -> Range {
        self.entries[expr].range.expect("an integer has a range")
    }

    /// Records that `expr` is within `range`, whatever its leaves hold.
    pub fn refine(&mut self, expr: Expr, range: Range) {
        self.entries[expr].range = Some(self.range(expr).intersection(range));
    }

    pub fn fits(&self, expr: Expr, ty: Type, sign: Sign) -> bool {
        self.range(expr).fits(ty, sign)
    }

    /// Whether its bits are always all set or all clear.
    pub fn is_mask(&self, expr: Expr) -> bool {
        self.entries[expr].range.is_some_and(|range| {
            let (min, max) = range.get(Sign::Signed);
            -1 <= min && max <= 0
        })
    }

    pub fn is_invariant(&self, expr: Expr) -> bool {
        self.entries[expr].is_invariant
    }

    /// A bit for each `Carried` that `expr` is computed from.
    pub fn carried_in(&self, expr: Expr) -> u32 {
        self.entries[expr].carried
    }

    pub fn carried_in_all(&self, exprs: &[Expr]) -> u32 {
        exprs
            .iter()
            .fold(0, |all, &expr| all | self.carried_in(expr))
    }

    /// Whether each iteration needs the one before it to compute `expr`.
    pub fn is_serial(&self, expr: Expr) -> bool {
        self.carried_in(expr) != 0
    }

    pub fn as_constant(&self, expr: Expr) -> Option<Constant> {
        match self[expr].kind {
            Kind::Constant(constant) => Some(constant),
            _ => None,
        }
    }

    /// Returns an integer constant, with its sign.
    pub fn as_number(&self, expr: Expr) -> Option<i128> {
        let constant = self.as_constant(expr)?;
        constant.ty().is_int().then(|| constant.signed())
    }

    pub fn as_unary(&self, expr: Expr) -> Option<(Opcode, Expr)> {
        match (self[expr].kind, &self[expr].operands[..]) {
            (Kind::Op(opcode), &[x]) => Some((opcode, x)),
            _ => None,
        }
    }

    pub fn as_binary(&self, expr: Expr) -> Option<(Opcode, Expr, Expr)> {
        match (self[expr].kind, &self[expr].operands[..]) {
            (Kind::Op(opcode), &[x, y]) => Some((opcode, x, y)),
            _ => None,
        }
    }

    /// Returns what `expr` extends, and with which sign.
    pub fn as_extension(&self, expr: Expr) -> Option<(Expr, Sign)> {
        match self.as_unary(expr)? {
            (Opcode::Uextend, narrow) => Some((narrow, Sign::Unsigned)),
            (Opcode::Sextend, narrow) => Some((narrow, Sign::Signed)),
            _ => None,
        }
    }

    /// Splits `expr` into another expression, unless it is a constant, and a constant addend.
    pub fn as_offset(&self, expr: Expr) -> (Option<Expr>, i128) {
        if let Some(number) = self.as_number(expr) {
            return (None, number);
        }
        if let Some((Opcode::Iadd, base, addend)) = self.as_binary(expr)
            && let Some(addend) = self.as_number(addend)
        {
            return (Some(base), addend);
        }
        (Some(expr), 0)
    }

    /// Returns `mask` as it was before any change of width.
    pub fn unresized(&self, mut mask: Expr) -> Expr {
        while let Some((Opcode::Sextend | Opcode::Ireduce, inner)) = self.as_unary(mask)
            && self.is_mask(inner)
        {
            mask = inner;
        }
        mask
    }

    /// Returns `roots` and all that they are computed from, operands first.
    pub fn reachable(&self, roots: &[Expr]) -> Vec<Expr> {
        let mut is_reached = vec![false; self.entries.len()];
        for root in roots {
            is_reached[root.index()] = true;
        }
        let mut reached = Vec::new();
        for (expr, entry) in self.entries.iter().rev() {
            if is_reached[expr.index()] {
                reached.push(expr);
                for operand in &entry.node.operands {
                    is_reached[operand.index()] = true;
                }
            }
        }
        reached.reverse();
        reached
    }
}

impl std::ops::Index<Expr> for Exprs {
    type Output = Node;

    fn index(&self, expr: Expr) -> &Node {
        &self.entries[expr].node
    }
}
