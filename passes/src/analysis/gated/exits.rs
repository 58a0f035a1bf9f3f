//! Values that leave loops: the η gates, and the exit conditions that they take.
//!
//! ```text
//! loop { i = μ(0, i + 1); j = i * 4; if i == n { break } }
//!
//! j, seen in the loop:      i * 4
//! j, seen after it:         η(i = n, i) * 4
//! ```
//!
//! An η is pushed down through operations to the μs, where the prover can find its closed form.

use cranelift_codegen::ir::{Block, Value, types};

use super::gate::Thinning;
use super::{Gated, Kind, Node, Operands};
use crate::analysis::control::Loop;
use crate::clif::{self, edges};

/// How many operations deep an η is pushed down.
const MAX_ETA_DEPTH: u32 = 6;

impl Gated<'_> {
    /// Returns the node of `value` as seen from `block`, which its definition must dominate.
    pub fn seen_at(&mut self, value: Value, block: Block) -> Node {
        self.seen_in(value, self.cfg.loops().innermost(block))
    }

    /// Returns the node of `value` as seen from the loop `place`, or from outside all loops.
    pub(super) fn seen_in(&mut self, value: Value, place: Option<Loop>) -> Node {
        let node = self.node(value);
        if self.graph.level(node) == 0 {
            return node;
        }
        self.leave_loops(node, clif::defining_block(self.func, value), place)
    }

    /// Takes `node`, which is as seen at `from`, through an η for each loop around `from` that does
    /// not contain `place`.
    pub(super) fn leave_loops(&mut self, mut node: Node, from: Block, place: Option<Loop>) -> Node {
        let nest = self.cfg.loops();
        let is_exited = |lp| !place.is_some_and(|place| nest.contains(lp, nest.header(place)));
        if !nest.innermost(from).is_some_and(is_exited) {
            return node;
        }

        // Opaque loops share no nodes, so one η serves for any number of them.
        let outermost_opaque =
            nest.outermost(from, |lp| self.tables.is_opaque_loop[lp] && is_exited(lp));
        let start = outermost_opaque.map_or(from, |lp| nest.header(lp));
        for lp in nest.around(start) {
            if !is_exited(lp) {
                break;
            }
            node = self.eta(lp, node, MAX_ETA_DEPTH);
        }
        node
    }

    /// Returns what `node` is in the iteration that leaves `lp`.
    fn eta(&mut self, lp: Loop, node: Node, depth_left: u32) -> Node {
        let nest = self.cfg.loops();
        let loop_depth = nest.depth(nest.header(lp));
        if self.graph.level(node) < loop_depth {
            return node;
        }
        if let Some(&eta) = self.tables.etas.get(&(lp, node)) {
            return eta;
        }
        // These depend only on what their operands are in the same iteration.
        let is_pointwise = matches!(
            self.graph[node].kind,
            Kind::Operation(..) | Kind::Test(_) | Kind::Gamma | Kind::Access
        );
        let eta = if is_pointwise && depth_left != 0 {
            let mut operands = self.graph.operands(node);
            for operand in &mut operands {
                *operand = self.eta(lp, *operand, depth_left - 1);
            }
            self.graph.rebuild(node, &operands)
        } else {
            let exits = self.exit_condition(lp);
            let ty = self.graph[node].ty;
            self.graph.intern(Kind::Eta(loop_depth), ty, &[exits, node])
        };
        self.tables.etas.insert((lp, node), eta);
        eta
    }

    /// Returns a flag that is set in the iteration that leaves `lp`: Havlak's Fig. 6.
    fn exit_condition(&mut self, lp: Loop) -> Node {
        if let Some(condition) = self.tables.exit_conditions[lp].expand() {
            return condition;
        }
        let condition = match self.run_loop_query(|gated| gated.build_exit_condition(lp)) {
            Some(condition) => condition,
            // Without a gate, the condition is known only by the loop's name.
            None => {
                let header = self.cfg.loops().header(lp);
                let depth = self.cfg.loops().depth(header);
                self.graph.leaf(Kind::Exits(header), types::I8, depth)
            }
        };
        self.tables.exit_conditions[lp] = condition.into();
        condition
    }

    fn build_exit_condition(&mut self, lp: Loop) -> Option<Node> {
        let nest = self.cfg.loops();
        let header = nest.header(lp);
        let blocks = nest.blocks(lp);
        if self.tables.is_opaque_loop[lp] || !self.work().try_spend(blocks.len()) {
            return None;
        }
        // An iteration ends by a back edge, which gives 0, or by an exit, which gives 1.
        let mut last_edges = Vec::new();
        let mut flags = Operands::new();
        for &block in blocks {
            for edge in edges::leaving(self.func, block) {
                let target = self.cfg.target(edge);
                if target == header || !nest.contains(lp, target) {
                    last_edges.push(edge);
                    flags.push(self.graph.flag(target != header));
                }
            }
        }
        let gate = self.find_gate(header, &last_edges, Thinning::Thinned)?;
        let never = self.graph.never();
        self.build_gammas(&gate, &flags, never, Some(lp))
    }
}
