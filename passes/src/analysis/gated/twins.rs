//! Finds the μs that are congruent: twin recurrences in one loop, and those of twin loops.
//!
//! ```text
//! a = μ(1, b * 3)
//! b = μ(1, a * 3)        a = b, since a = b in one iteration gives a = b in the next
//! ```
//!
//! Hashing cannot see through a cycle. So two μs are assumed equal, and so is each other pair that
//! their initial and next values then call for. If nothing contradicts that, it holds by induction
//! on the iterations. Numbering the function again then gives each pair one node.

use std::hash::BuildHasher;

use cranelift_codegen::ir::Value;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{Gated, Graph, Kind, Node, Recurrence, normal};

/// How many pairs of nodes are compared for one pair of μs. This also bounds the recursion.
const MAX_STEPS: u32 = 200;
/// How deep two μs must look alike to be compared.
const SHAPE_DEPTH: u32 = 3;
/// How many operands of a node count towards its shape.
const MAX_SHAPE_OPERANDS: usize = 4;

/// Why a header's parameter needs no recurrence of its own.
#[derive(Clone, Copy)]
pub enum Twin {
    /// It keeps its initial value.
    Invariant,
    /// It changes as another μ does.
    Follows(Recurrence),
}

/// The state of a proof that two μs are congruent.
struct Proof {
    /// The pairs of μs that are assumed equal.
    assumed: Vec<[Node; 2]>,
    steps_left: u32,
}

impl Gated<'_> {
    /// Adds what it finds to `tables.twins`.
    pub(super) fn find_twins(&mut self) {
        let nest = self.cfg.loops();
        let mut first_of_shape = FxHashMap::default();
        for lp in nest.preorder() {
            for &param in self.func.dfg.block_params(nest.header(lp)) {
                self.find_twin_of(param, &mut first_of_shape);
            }
        }
    }

    fn find_twin_of(&mut self, param: Value, first_of_shape: &mut FxHashMap<[u64; 2], Node>) {
        let mu = self.node(param);
        if own_parameter(&self.graph, mu) != Some(param) {
            return;
        }
        let Some(next) = self.next(mu) else {
            return;
        };
        let initial = self.graph[mu].operands[0];
        if next == mu || next == initial {
            self.tables.twins.insert(param, Twin::Invariant);
            return;
        }

        // Only the first μ that looks alike is tried, which keeps the search linear.
        let shapes = [mu, next].map(|node| shape(&self.graph, node, SHAPE_DEPTH));
        let candidate = *first_of_shape.entry(shapes).or_insert(mu);
        let mut proof = Proof {
            assumed: Vec::new(),
            steps_left: MAX_STEPS,
        };
        if candidate != mu && self.are_congruent(candidate, mu, &mut proof) {
            for pair in proof.assumed {
                self.record_twins(pair);
            }
        }
    }

    fn record_twins(&mut self, mut pair: [Node; 2]) {
        // The later follows the earlier, so that no two follow each other. A counter always leads.
        pair.sort_by_key(|&mu| (own_parameter(&self.graph, mu).is_some(), mu));
        let [leader, follower] = pair;
        let Kind::Mu(_, mut recurrence) = self.graph[leader].kind else {
            return;
        };
        let Some(param) = own_parameter(&self.graph, follower) else {
            return;
        };
        // The leader may follow a third.
        if let Recurrence::Param(leading) = recurrence
            && let Some(&Twin::Follows(followed)) = self.tables.twins.get(&leading)
        {
            recurrence = followed;
        }
        let twin = Twin::Follows(recurrence);
        self.tables.twins.entry(param).or_insert(twin);
    }

    fn are_congruent(&mut self, x: Node, y: Node, proof: &mut Proof) -> bool {
        if x == y || proof.assumed.contains(&[x, y]) {
            return true;
        }
        if proof.steps_left == 0 || !self.work().try_spend(1) {
            return false;
        }
        proof.steps_left -= 1;

        let mut x_operands = self.graph.operands(x);
        let mut y_operands = self.graph.operands(y);
        // Two different leaves are never congruent.
        if self.graph[x].ty != self.graph[y].ty
            || x_operands.len() != y_operands.len()
            || x_operands.is_empty()
        {
            return false;
        }
        let kind = self.graph[x].kind;
        let assumed_before = proof.assumed.len();
        match (kind, self.graph[y].kind) {
            (Kind::Mu(x_depth, _), Kind::Mu(y_depth, _)) if x_depth == y_depth => {
                let x_next = self.next(x);
                let y_next = self.next(y);
                let (Some(x_next), Some(y_next)) = (x_next, y_next) else {
                    return false;
                };
                proof.assumed.push([x, y]);
                x_operands.push(x_next);
                y_operands.push(y_next);
            }
            // Two unknown changes to the same memory may differ.
            (Kind::HiddenUpdate, _) => return false,
            (_, y_kind) if y_kind != kind => return false,
            _ => {}
        }

        let orders = if normal::is_commutative(kind) { 2 } else { 1 };
        for _ in 0..orders {
            let mut pairs = x_operands.iter().zip(&y_operands);
            if pairs.all(|(&x, &y)| self.are_congruent(x, y, proof)) {
                return true;
            }
            proof.assumed.truncate(assumed_before);
            y_operands.reverse();
        }
        false
    }
}

/// Returns the parameter whose back edges `node` takes, if it is such a μ.
fn own_parameter(graph: &Graph, node: Node) -> Option<Value> {
    match graph[node].kind {
        Kind::Mu(_, Recurrence::Param(param)) => Some(param),
        _ => None,
    }
}

/// Hashes the top of `node`. The hash does not tell μs apart by their recurrences, nor operands by
/// their order.
fn shape(graph: &Graph, node: Node, depth_left: u32) -> u64 {
    let term = &graph[node];
    let kind = match term.kind {
        // No real η has such a depth.
        Kind::Mu(depth, _) => Kind::Eta(!depth),
        kind => kind,
    };
    let mut operand_sum = 0u64;
    if depth_left != 0 {
        for &operand in term.operands.iter().take(MAX_SHAPE_OPERANDS) {
            operand_sum = operand_sum.wrapping_add(shape(graph, operand, depth_left - 1));
        }
    }
    FxBuildHasher.hash_one((kind, term.ty, operand_sum))
}
