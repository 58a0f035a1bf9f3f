//! Reductions: header parameters that a loop only combines with other values, by one operation
//! whose order does not matter.
//!
//! ```text
//! sum += a[i]        if c[i] { count += 1 }        if a[i] > best { best = a[i] }
//! ```
//!
//! They are read from the gated form, where a branch and a `select` look alike. Floats never count,
//! since their sums must keep their order.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{InstructionData, Opcode, Type, Value};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use crate::analysis::gated::{Gated, Graph, Kind, Node};
use crate::clif;
use crate::clif::constant::Constant;

/// How many operations, choices and inner loops a total is followed through. This also bounds the
/// recursion.
const MAX_STEPS: u32 = 64;
/// How many nodes are searched for other uses of the total.
const MAX_NODES: usize = 512;

pub struct Reduction {
    pub opcode: Opcode,
}

impl Reduction {
    /// The reduction that the header parameter `param` is. Only its own next value is looked at, so
    /// the loop may also do other things with the total so far.
    pub fn of(gated: &mut Gated, param: Value) -> Option<Self> {
        let total = gated.node(param);
        if !gated.graph[total].ty.is_int() {
            return None;
        }
        let next = gated.next(total)?;
        let mut search = Search {
            gated,
            total,
            opcode: None,
            steps_left: MAX_STEPS,
        };
        if !search.accumulates(next, total) {
            return None;
        }
        let opcode = search.opcode?;
        Some(Self { opcode })
    }

    /// The value of type `ty` that changes no total when `opcode` combines it with one. Partial
    /// totals start from this.
    pub fn identity(opcode: Opcode, ty: Type) -> Constant {
        let sign_bit = 1 << (ty.bits() - 1);
        let bits = match opcode {
            Opcode::Imul => 1,
            Opcode::Band | Opcode::Umin => u128::MAX,
            Opcode::Smax => sign_bit,
            Opcode::Smin => sign_bit - 1,
            _ => 0,
        };
        Constant::new(ty, bits)
    }

    /// The operation that a chain of `opcode`s comes to, if they may be done in any order.
    pub fn operation(opcode: Opcode) -> Option<Opcode> {
        use Opcode::*;
        match opcode {
            Isub => Some(Iadd),
            Iadd | Imul | Band | Bor | Bxor | Smin | Smax | Umin | Umax => Some(opcode),
            _ => None,
        }
    }
}

struct Search<'a, 'b> {
    gated: &'a mut Gated<'b>,
    /// The μ of the parameter.
    total: Node,
    /// The operation, once one has been met.
    opcode: Option<Opcode>,
    steps_left: u32,
}

impl Search<'_, '_> {
    /// Whether `node` is `start`, combined only with values that do not depend on the total.
    fn accumulates(&mut self, node: Node, start: Node) -> bool {
        if node == start {
            return true;
        }
        if self.steps_left == 0 {
            return false;
        }
        self.steps_left -= 1;

        if let Some((opcode, [x, y])) = self.gated.graph.as_binary(node) {
            let Some(operation) = Reduction::operation(opcode) else {
                return false;
            };
            if *self.opcode.get_or_insert(operation) != operation {
                return false;
            }
            if !self.may_use_total(y) {
                return self.accumulates(x, start);
            }
            return opcode != Opcode::Isub && !self.may_use_total(x) && self.accumulates(y, start);
        }

        let term = self.gated.graph[node].clone();
        match (term.kind, &term.operands[..]) {
            // The first operand of each of these is what chooses among the others.
            (Kind::Gamma | Kind::Branch { .. } | Kind::Eta(_), &[choice, ref arms @ ..]) => {
                !self.may_use_total(choice) && arms.iter().all(|&arm| self.accumulates(arm, start))
            }
            // An inner loop takes the total over, and must treat it in the same way.
            (Kind::Mu(depth, _), &[initial]) if depth > self.gated.graph.level(self.total) => {
                self.accumulates(initial, start)
                    && self
                        .gated
                        .next(node)
                        .is_some_and(|next| self.accumulates(next, node))
            }
            _ => false,
        }
    }

    /// Whether `node` may be computed from the total, other than through memory.
    fn may_use_total(&mut self, node: Node) -> bool {
        let depth = self.gated.graph.level(self.total);
        let mut seen = FxHashSet::default();
        let mut pending = SmallVec::<[Node; 16]>::from_elem(node, 1);
        while let Some(node) = pending.pop() {
            if node == self.total || seen.len() == MAX_NODES {
                return true;
            }
            if self.gated.graph.level(node) < depth || !seen.insert(node) {
                continue;
            }
            pending.extend_from_slice(&self.gated.graph[node].operands);
            // Some nodes depend on more than their operands.
            match self.gated.graph[node].kind {
                Kind::Mu(..) => match self.gated.next(node) {
                    Some(next) => pending.push(next),
                    None => return true,
                },
                Kind::Opaque(value) => {
                    let func = self.gated.func;
                    // A φ without a gate may be the total, or be chosen by it.
                    let Some(inst) = func.dfg.value_def(value).inst() else {
                        return true;
                    };
                    for &operand in func.dfg.inst_args(inst) {
                        pending.push(self.gated.seen_at(operand, clif::block_of(func, inst)));
                    }
                }
                Kind::Exits(_) => return true,
                _ => {}
            }
        }
        false
    }
}

impl Graph {
    /// The binary operation that `node` is. A γ that picks the lesser of two is a minimum.
    pub fn as_binary(&self, node: Node) -> Option<(Opcode, [Node; 2])> {
        let term = &self[node];
        if let (Kind::Operation(InstructionData::Binary { opcode, .. }, 0), &[x, y]) =
            (term.kind, &term.operands[..])
        {
            return Some((opcode, [x, y]));
        }
        let [test, yes, no] = self.as_gamma(node)?;
        let (min, max) = match self[test].kind {
            Kind::Test(IntCC::SignedLessThan) => (Opcode::Smin, Opcode::Smax),
            Kind::Test(IntCC::UnsignedLessThan) => (Opcode::Umin, Opcode::Umax),
            _ => return None,
        };
        match self[test].operands[..] {
            [lesser, greater] if [lesser, greater] == [yes, no] => Some((min, [yes, no])),
            [lesser, greater] if [lesser, greater] == [no, yes] => Some((max, [yes, no])),
            _ => None,
        }
    }
}
