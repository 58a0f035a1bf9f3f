//! What the branches taken and the checks passed on the way to a block say about nodes.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, InstructionData, types};

use super::{Gated, Kind, Node};
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::clif::{self, fold};

/// How many facts about one node are tried, newest first.
const MOST_FACTS: usize = 8;
const MOST_STEPS: u32 = 48;

/// `node` is `value` in the blocks that `since` dominates.
struct Fact {
    node: Node,
    value: Constant,
    since: Block,
    /// A position plus one, as in `newest`.
    older: u32,
}

/// Its user visits blocks in the dominator tree's preorder, and their instructions in order.
#[derive(Default)]
pub struct Assumptions {
    facts: Vec<Fact>,
    newest: SecondaryMap<Node, u32>,
}

impl Assumptions {
    /// Learns what the only way into `block` implies.
    pub fn enter(&mut self, gated: &mut Gated, block: Block) {
        let flow = gated.flow;
        let mut entries =
            flow.incoming(block).iter().filter(|edge| !flow.dominators().dominates(block, edge.from));
        if let (Some(&edge), None) = (entries.next(), entries.next()) {
            self.take(gated, edge, block);
        }
    }

    /// Learns, for as long as `ask` runs, that `edge` is about to be taken.
    pub fn along<T>(&mut self, gated: &mut Gated, edge: Edge, ask: impl FnOnce(&Self, &mut Gated) -> T) -> T {
        let known = self.facts.len();
        self.take(gated, edge, edge.from);
        let answer = ask(self, gated);
        self.facts.drain(known..).rev().for_each(|fact| self.newest[fact.node] = fact.older);
        answer
    }

    fn take(&mut self, gated: &mut Gated, edge: Edge, since: Block) {
        let target = gated.flow.target(edge);
        match gated.func.dfg.insts[clif::terminator(gated.func, edge.from)] {
            InstructionData::Brif { arg, .. } => {
                let condition = gated.seen_at(arg, target);
                self.assume(gated, condition, edge.index == 0, since);
            }
            InstructionData::BranchTable { arg, .. } if edge.index != 0 => {
                let selector = gated.seen_at(arg, target);
                self.add(selector, Constant::new(types::I32, (edge.index - 1).into()), since);
            }
            _ => {}
        }
    }

    /// Learns whether `condition` is non-zero.
    pub fn assume(&mut self, gated: &mut Gated, condition: Node, truth: bool, since: Block) {
        let mut flag = gated.graph.truth(condition);
        while let Some([test, yes, no]) = gated.graph.as_gamma(flag) {
            let is_refuted = |arm| self.value(gated, arm, since) == Some(Constant::flag(!truth));
            let holds = match self.value(gated, test, since) {
                Some(known) => known.bits() != 0,
                None if is_refuted(yes) != is_refuted(no) => is_refuted(no),
                None => return self.add(flag, Constant::flag(truth), since),
            };
            self.add(test, Constant::flag(holds), since);
            if let (Kind::Test(IntCC::Equal), &[x, y], true) =
                (gated.graph[test].kind, &gated.graph[test].operands[..], holds)
            {
                gated.graph.as_constant(y).into_iter().for_each(|y| self.add(x, y, since));
            }
            flag = if holds { yes } else { no };
        }
    }

    fn add(&mut self, node: Node, value: Constant, since: Block) {
        self.facts.push(Fact { node, value, since, older: self.newest[node] });
        self.newest[node] = self.facts.len() as u32;
    }

    /// Whether `condition` is sure to be non-zero at `block`, or sure not to be.
    pub fn truth(&self, gated: &mut Gated, condition: Node, block: Block) -> Option<bool> {
        let flag = gated.graph.truth(condition);
        self.value(gated, flag, block).map(|flag| flag.bits() != 0)
    }

    /// The constant that `node` is sure to be at `block`.
    pub fn value(&self, gated: &Gated, node: Node, block: Block) -> Option<Constant> {
        self.project(gated, node, block, &mut { MOST_STEPS })
    }

    fn project(&self, gated: &Gated, node: Node, block: Block, steps: &mut u32) -> Option<Constant> {
        *steps = steps.checked_sub(1)?;
        if let Some(known) = gated.graph.as_constant(node).or_else(|| self.recall(gated, node, block)) {
            return Some(known);
        }
        let mut project = |node| self.project(gated, node, block, steps);
        match (gated.graph[node].kind, &gated.graph[node].operands[..]) {
            (Kind::Gamma, &[test, yes, no]) => match project(test) {
                Some(truth) => project(if truth.bits() != 0 { yes } else { no }),
                None => project(yes).filter(|&value| project(no) == Some(value)),
            },
            (Kind::Test(cond), &[x, y]) => {
                Some(Constant::flag(fold::compare(cond, project(x)?, project(y)?)))
            }
            (Kind::Branch { .. }, [selector, arms @ ..]) => {
                let index = project(*selector)?.bits() as usize;
                project(*arms[1..].get(index).unwrap_or(&arms[0]))
            }
            (Kind::Operation(data @ InstructionData::Unary { .. }, 0), &[x]) => {
                match fold::fold(&data, gated.graph[node].ty, &[project(x)?])? {
                    fold::Folded::One(value) => Some(value),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    fn recall(&self, gated: &Gated, node: Node, block: Block) -> Option<Constant> {
        let (nest, level) = (gated.flow.loops(), gated.graph.level(node));
        let fact = |link: u32| Some(&self.facts[link.checked_sub(1)? as usize]);
        // A twin loop has the same nodes, but what held in an iteration of one says nothing about the other.
        let is_same_iteration = |since| {
            nest.around(since)
                .nth((nest.depth(since) - level) as usize)
                .is_none_or(|cycle| nest.contains(cycle, block))
        };
        let mut facts =
            std::iter::successors(fact(self.newest[node]), |newer| fact(newer.older)).take(MOST_FACTS);
        facts
            .find(|fact| {
                gated.flow.dominators().dominates(fact.since, block) && is_same_iteration(fact.since)
            })
            .map(|fact| fact.value)
    }
}
