//! Turns block parameters into gates: a γ where forward edges meet, and a μ at a loop's header.
//!
//! ```text
//! block0:      brif v0, block1(v1), block1(v2)
//! block1(v3):  jump block2(v3)                        v3 = γ(v0, v1, v2)
//! block2(v4):  brif v9, block2(v4 + 1), block3        v4 = μ(v3), with a step of 1
//! ```
//!
//! A μ has only its initial value as an operand. [`Gated::next`] gives the value on its back edges.

use std::rc::Rc;

use cranelift_codegen::ir::{Block, Opcode, Value, ValueDef};

use super::gate::{Choice, Gate, Thinning};
use super::twins::Twin;
use super::{Form, Gated, Kind, Node, Operands, Recurrence};
use crate::analysis::control::Loop;
use crate::analysis::loops::counter;
use crate::clif;
use crate::clif::edges::{self, Edge};

/// Which of the edges into a block. Only a loop's header has back edges.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum EdgeKind {
    Forward,
    Back,
}

impl Gated<'_> {
    /// Returns the γ or μ that `param` is. `None` for a parameter of the function, or where there
    /// is no gate.
    pub fn gate_of(&mut self, param: Value) -> Option<Node> {
        let block = clif::defining_block(self.func, param);
        let initial = self.merge_arguments(param, EdgeKind::Forward)?;
        if !self.cfg.is_header(block) {
            return Some(initial);
        }
        let recurrence = match self.tables.twins.get(&param) {
            Some(Twin::Invariant) => return Some(initial),
            Some(&Twin::Follows(recurrence)) => recurrence,
            None => self.own_recurrence(param),
        };
        let mu = Kind::Mu(self.cfg.loops().depth(block), recurrence);
        Some(self.graph.intern(mu, self.graph[initial].ty, &[initial]))
    }

    fn own_recurrence(&self, param: Value) -> Recurrence {
        // Counters with the same start and step then get the same node by hashing alone.
        if self.tables.form.is_normalised()
            && let Some(step) = counter::step(self.func, self.cfg, param)
        {
            return Recurrence::Step(step);
        }
        Recurrence::Param(param)
    }

    /// Returns what the μ `node` is in the next iteration. `None` if its back edges have no gate.
    pub fn next(&mut self, node: Node) -> Option<Node> {
        let Kind::Mu(_, recurrence) = self.graph[node].kind else {
            return None;
        };
        match recurrence {
            Recurrence::Step(step) => Some(self.graph.plus(node, step.signed())),
            Recurrence::Param(param) => self.merge_arguments(param, EdgeKind::Back),
            Recurrence::Memory(partition, header) => {
                self.merge_states(partition, header, EdgeKind::Back)
            }
        }
    }

    /// Returns a flag that is set just when `join` is reached from its dominator, as seen from
    /// `join`.
    pub fn arrival_condition(&mut self, join: Block) -> Option<Node> {
        if self.cfg.is_header(join) || self.is_in_opaque_loop(join) {
            return None;
        }
        let edges = self.cfg.incoming(join);
        let dominator = self.cfg.dominators().parent(join)?;
        let gate = self.find_gate(dominator, edges, Thinning::Unthinned)?;
        let arrives = Operands::from_elem(self.graph.flag(true), edges.len());
        let misses = self.graph.flag(false);
        self.build_gammas(&gate, &arrives, misses, self.cfg.loops().innermost(join))
    }

    /// Returns the gate that picks among the forward edges into `join`.
    pub fn gate_into(&mut self, join: Block) -> Option<Rc<Gate>> {
        self.cached_gate(join, EdgeKind::Forward, self.cfg.forward_edges(join))
    }

    fn merge_arguments(&mut self, param: Value, kind: EdgeKind) -> Option<Node> {
        let ValueDef::Param(block, position) = self.func.dfg.value_def(param) else {
            return None;
        };
        self.merge(block, kind, |gated, edge, place| {
            let argument = edge.value(gated.func, position)?;
            Some(gated.seen_in(argument, place))
        })
    }

    /// Merges the nodes that `node_on` gives for the edges of this kind into `block`. It is passed
    /// the edge, and the loop to see the node from.
    pub(super) fn merge(
        &mut self,
        block: Block,
        kind: EdgeKind,
        mut node_on: impl FnMut(&mut Self, Edge, Option<Loop>) -> Option<Node>,
    ) -> Option<Node> {
        let cfg = self.cfg;
        let edges = match kind {
            EdgeKind::Forward => cfg.forward_edges(block),
            EdgeKind::Back => cfg.retreating_edges(block),
        };
        if self.is_in_opaque_loop(block) || !self.work().try_spend(edges.len()) {
            return None;
        }
        let mut place = cfg.loops().innermost(block);
        // A header's forward edges meet in its preheader, outside its own loop.
        if kind == EdgeKind::Forward && cfg.is_header(block) {
            place = place.and_then(|lp| cfg.loops().parent(lp));
        }
        let mut leaves = Operands::new();
        for &edge in edges {
            leaves.push(node_on(self, edge, place)?);
        }

        let is_uniform = leaves.iter().all(|&leaf| leaf == leaves[0]);
        if is_uniform && (self.thinning() == Thinning::Thinned || leaves.len() == 1) {
            return leaves.first().copied();
        }
        let gate = self.cached_gate(block, kind, edges)?;
        let never = self.graph.never();
        self.build_gammas(&gate, &leaves, never, place)
    }

    fn thinning(&self) -> Thinning {
        match self.tables.form {
            Form::Unthinned => Thinning::Unthinned,
            _ => Thinning::Thinned,
        }
    }

    /// Returns the gate for the `edges` of this kind into `block`. All its parameters share it.
    fn cached_gate(&mut self, block: Block, kind: EdgeKind, edges: &[Edge]) -> Option<Rc<Gate>> {
        if let Some(gate) = self.tables.gates.get(&(block, kind)) {
            return gate.clone();
        }
        let start = match kind {
            EdgeKind::Forward => self.cfg.dominators().parent(block)?,
            EdgeKind::Back => block,
        };
        let gate = self.find_gate(start, edges, self.thinning()).map(Rc::new);
        self.tables.gates.insert((block, kind), gate.clone());
        gate
    }

    /// Builds the γs that pick among `leaves` as `gate` picks among its edges, and give `otherwise`
    /// if it takes none. `None` if that depends on whether a call throws, or the work runs out.
    pub(super) fn build_gammas(
        &mut self,
        gate: &Gate,
        leaves: &[Node],
        otherwise: Node,
        place: Option<Loop>,
    ) -> Option<Node> {
        let never = self.graph.never();
        let node_of = |choice, gammas: &[Node]| match choice {
            Choice::Never => otherwise,
            Choice::Edge(position) => leaves[usize::from(position)],
            Choice::Selector(position) => gammas[usize::from(position)],
        };
        let mut gammas = Operands::new();
        for selector in &gate.selectors {
            if !self.work().try_spend(selector.choices.len()) {
                return None;
            }
            let mut arms = Operands::new();
            for &choice in &selector.choices {
                arms.push(node_of(choice, &gammas));
            }
            gammas.push(self.build_gamma(selector.block, &arms, never, place)?);
        }
        Some(node_of(gate.root, &gammas))
    }

    /// Builds the γ that picks among `arms` as the branch of `block` picks among its edges.
    fn build_gamma(
        &mut self,
        block: Block,
        arms: &[Node],
        never: Node,
        place: Option<Loop>,
    ) -> Option<Node> {
        let first = *arms.iter().find(|&&arm| arm != never)?;
        // Thinning drops a γ whose only other choice is ⊤.
        let is_thinned = self.thinning() == Thinning::Thinned;
        let is_redundant = |&arm: &Node| arm == first || (arm == never && is_thinned);
        if arms.iter().all(is_redundant) {
            return Some(first);
        }

        let branch = clif::terminator(self.func, block);
        let selector = self.seen_in(edges::selector(self.func, branch)?, place);
        let is_table = self.func.dfg.insts[branch].opcode() == Opcode::BrTable;
        Some(if !self.tables.form.is_normalised() {
            let operands = [&[selector], arms].concat();
            let ty = self.graph[first].ty;
            self.graph.intern(Kind::Branch { is_table }, ty, &operands)
        } else if is_table {
            self.graph.switch(selector, arms)
        } else {
            self.graph.select(selector, arms[0], arms[1])
        })
    }
}
