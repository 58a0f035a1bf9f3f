//! Path conditions: the tests that the branches taken and the checks passed on the way to a point
//! decide.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Inst, InstructionData, Opcode, types};
use smallvec::SmallVec;

use crate::analysis::gated::{Gated, Graph, Kind, Node};
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::multimap::Multimap;

/// How many of the facts about a node that come before a point are looked at.
const MAX_CANDIDATES: usize = 16;

/// Before the instruction at this position of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Point {
    pub block: Block,
    pub position: u32,
}

impl Point {
    pub fn start_of(block: Block) -> Self {
        Self { block, position: 0 }
    }

    pub fn end_of(block: Block) -> Self {
        Self {
            block,
            position: u32::MAX,
        }
    }
}

/// `condition` is a `Test`, or a γ of flags that decides no single test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fact {
    pub condition: Node,
    pub truth: bool,
}

pub type Facts = SmallVec<[Fact; 4]>;

/// Each fact is filed under the nodes that it is about, in the dominator tree's preorder.
pub struct Paths(Multimap<Node, (Fact, Point)>);

impl Paths {
    pub fn none() -> &'static Self {
        static NONE: Paths = Paths(Multimap::EMPTY);
        &NONE
    }

    pub fn new(gated: &mut Gated) -> Self {
        let (func, cfg, mut filed) = (gated.func, gated.cfg, Vec::new());
        for block in gated.focus().blocks(cfg).collect::<Vec<_>>() {
            let mut file = |gated: &mut Gated, (flag, truth), position| {
                for fact in consequences(&gated.graph, flag, truth, |_| None) {
                    let entry = (fact, Point { block, position });
                    filed.extend(
                        subjects(&gated.graph, fact.condition)
                            .into_iter()
                            .map(|node| (node, entry)),
                    );
                }
            };
            let mut entries = cfg
                .incoming(block)
                .iter()
                .filter(|edge| !cfg.dominators().dominates(block, edge.from));
            if let (Some(&edge), None) = (entries.next(), entries.next())
                && let Some(condition) = edge_condition(gated, edge, block)
            {
                file(gated, condition, 0);
            }
            for (inst, position) in func.layout.block_insts(block).zip(1..) {
                if let Some(condition) = check_condition(gated, block, inst) {
                    file(gated, condition, position);
                }
            }
        }
        Self(Multimap::new(&filed))
    }

    /// Those that hold at `point`, nearest first.
    pub fn about<'a>(
        &'a self,
        gated: &'a Gated,
        node: Node,
        point: Point,
    ) -> impl Iterator<Item = Fact> + 'a {
        let (dominators, nest, all) = (gated.cfg.dominators(), gated.cfg.loops(), &self.0[node]);
        let order = |point: Point| (dominators.number(point.block), point.position);
        // A twin loop has the same nodes, but what held in an iteration of one says nothing about
        // the other.
        let is_same_iteration = move |fact: &Fact, since: Block| {
            nest.at_depth(since, gated.graph.level(fact.condition))
                .is_none_or(|lp| nest.contains(lp, point.block))
        };
        let earlier = all[..all.partition_point(|&(_, since)| order(since) <= order(point))]
            .iter()
            .rev()
            .take(MAX_CANDIDATES);
        earlier
            .filter(move |(fact, since)| {
                dominators.dominates(since.block, point.block)
                    && is_same_iteration(fact, since.block)
            })
            .map(|&(fact, _)| fact)
    }
}

/// A flag, as seen from `place`, and what it is when `edge` is taken.
pub fn edge_condition(gated: &mut Gated, edge: Edge, place: Block) -> Option<(Node, bool)> {
    match gated.func.dfg.insts[clif::terminator(gated.func, edge.from)] {
        InstructionData::Brif { arg, .. } => {
            let condition = gated.seen_at(arg, place);
            Some((gated.graph.truth(condition), edge.index == 0))
        }
        InstructionData::BranchTable { arg, .. } => {
            let (selector, entries) = (
                gated.seen_at(arg, place),
                gated.cfg.successors(edge.from).len() as u32 - 1,
            );
            let (cond, number) = edge
                .index
                .checked_sub(1)
                .map_or((IntCC::UnsignedGreaterThanOrEqual, entries), |index| {
                    (IntCC::Equal, index)
                });
            let number = gated
                .graph
                .constant(Constant::new(types::I32, number.into()));
            Some((gated.graph.compare(cond, selector, number), true))
        }
        _ => None,
    }
}

/// A flag, and what it is if `inst` does not trap.
fn check_condition(gated: &mut Gated, block: Block, inst: Inst) -> Option<(Node, bool)> {
    let (tested, truth) = match gated.func.dfg.insts[inst] {
        InstructionData::CondTrap { opcode, arg, .. } => (arg, opcode == Opcode::Trapz),
        InstructionData::Binary {
            opcode: Opcode::Udiv | Opcode::Urem | Opcode::Sdiv | Opcode::Srem,
            args,
        } => (args[1], true),
        _ => return None,
    };
    let condition = gated.seen_at(tested, block);
    Some((gated.graph.truth(condition), truth))
}

/// What follows from `flag` being `truth`, given the tests that are `known`.
pub fn consequences(
    graph: &Graph,
    mut flag: Node,
    truth: bool,
    known: impl Fn(Node) -> Option<bool>,
) -> Facts {
    let mut facts = Facts::new();
    while let Some([test, yes, no]) = graph.as_gamma(flag) {
        let is_refuted = |mut arm| {
            while let Some(([_, yes, no], holds)) = graph
                .as_gamma(arm)
                .and_then(|gamma| Some((gamma, known(gamma[0])?)))
            {
                arm = if holds { yes } else { no };
            }
            graph.as_constant(arm) == Some(Constant::flag(!truth))
        };
        let Some(holds) =
            known(test).or((is_refuted(yes) != is_refuted(no)).then(|| is_refuted(no)))
        else {
            facts.push(Fact {
                condition: flag,
                truth,
            });
            break;
        };
        facts.push(Fact {
            condition: test,
            truth: holds,
        });
        flag = if holds { yes } else { no };
    }
    facts
}

/// A test is about its operands, and what they are a constant away from. A γ is about its first
/// tests.
pub fn subjects(graph: &Graph, condition: Node) -> SmallVec<[Node; 4]> {
    if let Some([test, yes, no]) = graph.as_gamma(condition) {
        return [yes, no]
            .into_iter()
            .filter_map(|arm| Some(graph.as_gamma(arm)?[0]))
            .chain([test])
            .collect();
    }
    let mut subjects = SmallVec::new();
    for &operand in graph[condition]
        .operands
        .iter()
        .filter(|&&operand| !matches!(graph[operand].kind, Kind::Constant(_)))
    {
        graph
            .as_offset(operand)
            .into_iter()
            .for_each(|(base, _)| subjects.push(base));
        subjects.push(operand);
    }
    subjects
}
