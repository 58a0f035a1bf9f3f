//! Path conditions: the tests that are decided by the branches taken and the checks passed on the
//! way to a point.
//!
//! ```text
//! block0:  brif (i < n && p != 0), block1, block2
//! block1:  trapz d                   from the start: i < n, and p = 0 is false
//!          ...                       from here also: d = 0 is false
//! block2:  ...                       only that the whole condition is false
//! ```

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Inst, InstructionData, Opcode, types};
use cranelift_codegen::packed_option::PackedOption;
use smallvec::SmallVec;

use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::gated::{Gated, Graph, Node};
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::multimap::Multimap;

/// How many of the facts about a node that come before a point are looked at.
const MAX_CANDIDATES: usize = 16;

/// The place just before the instruction at this position of a block.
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

/// A condition whose truth is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fact {
    /// A `Test`, or a γ of flags that decides no single test.
    pub condition: Node,
    pub truth: bool,
}

impl Fact {
    pub fn new(condition: Node, truth: bool) -> Self {
        Self { condition, truth }
    }

    /// Returns the fact that holds just when `flag` is set, if `flag` makes a single test.
    pub fn of_flag(graph: &Graph, flag: Node) -> Option<Self> {
        let [test, yes, no] = graph.as_gamma(flag)?;
        match (graph.as_constant(yes), graph.as_constant(no)) {
            (Some(yes), Some(_)) => Some(Self::new(test, yes.bits() != 0)),
            _ => None,
        }
    }
}

pub type Facts = SmallVec<[Fact; 4]>;

/// A fact that holds at all the points that `since` dominates.
#[derive(Clone, Copy)]
struct PathFact {
    fact: Fact,
    since: Point,
    /// The number of that point's block in the dominator tree's preorder.
    number: usize,
    /// The innermost loop around that point that the fact varies with.
    varies_with: Option<Loop>,
}

/// A fact that a part of a proof takes for granted.
#[derive(Clone, Copy)]
pub struct Assumption {
    pub fact: Fact,
    /// The nodes that the fact is about.
    subjects: [PackedOption<Node>; 4],
}

impl Assumption {
    pub fn new(graph: &Graph, fact: Fact) -> Self {
        Self {
            fact,
            subjects: subjects(graph, fact.condition).map(PackedOption::from),
        }
    }

    pub fn is_about(&self, node: Node) -> bool {
        self.subjects.contains(&node.into())
    }
}

/// Each fact is filed under the nodes that it is about, in the dominator tree's preorder.
pub struct Paths(Multimap<Node, PathFact>);

impl Paths {
    pub fn none() -> &'static Self {
        static NONE: Paths = Paths(Multimap::EMPTY);
        &NONE
    }

    /// Collects the facts of the blocks in focus.
    pub fn new(gated: &mut Gated) -> Self {
        let func = gated.func;
        let blocks: Vec<Block> = gated.focus().blocks(gated.cfg).collect();
        let mut filed = Vec::new();
        for block in blocks {
            if let Some(edge) = sole_entry(gated.cfg, block)
                && let Some((flag, truth)) = edge_condition(gated, edge, block)
            {
                let fact = Fact::new(flag, truth);
                file(gated, fact, Point::start_of(block), &mut filed);
            }
            // A check's fact holds from the instruction after it.
            for (inst, position) in func.layout.block_insts(block).zip(1..) {
                if let Some(fact) = check_condition(gated, block, inst) {
                    file(gated, fact, Point { block, position }, &mut filed);
                }
            }
        }
        Self(Multimap::new(&filed))
    }

    /// Returns the facts about `node` that hold at `point`, nearest first.
    pub fn about<'a>(
        &'a self,
        gated: &'a Gated,
        node: Node,
        point: Point,
    ) -> impl Iterator<Item = Fact> + 'a {
        // Whatever dominates the point comes before it in preorder.
        let here = (gated.cfg.dominators().number(point.block), point.position);
        let filed = &self.0[node];
        let earlier = filed.partition_point(|entry| (entry.number, entry.since.position) <= here);
        let candidates = filed[..earlier].iter().rev().take(MAX_CANDIDATES);
        candidates
            .filter(move |entry| entry.holds_in(gated, point.block))
            .map(|entry| entry.fact)
    }
}

impl PathFact {
    fn holds_in(&self, gated: &Gated, block: Block) -> bool {
        if !gated.cfg.dominators().dominates(self.since.block, block) {
            return false;
        }
        // A twin loop has the same nodes, but what held in an iteration of one says nothing about
        // the other. So the block must be in the loop that the fact varies with.
        let nest = gated.cfg.loops();
        self.varies_with.is_none_or(|lp| nest.contains(lp, block))
    }
}

/// Files each consequence of `flag` under the nodes that it is about.
fn file(gated: &Gated, flag: Fact, since: Point, filed: &mut Vec<(Node, PathFact)>) {
    let Gated { graph, cfg, .. } = gated;
    for fact in consequences(graph, flag.condition, flag.truth, |_| None) {
        let level = graph.level(fact.condition);
        let entry = PathFact {
            fact,
            since,
            number: cfg.dominators().number(since.block),
            varies_with: cfg.loops().at_depth(since.block, level),
        };
        for subject in subjects(graph, fact.condition).into_iter().flatten() {
            filed.push((subject, entry));
        }
    }
}

/// Returns the edge into `block`, if it has just one besides its back edges.
fn sole_entry(cfg: &ControlFlow, block: Block) -> Option<Edge> {
    let enters = |edge: &&Edge| !cfg.dominators().dominates(block, edge.from);
    let mut entries = cfg.incoming(block).iter().filter(enters);
    let first = *entries.next()?;
    entries.next().is_none().then_some(first)
}

/// Returns a flag, as seen from `place`, and what it is when `edge` is taken.
pub fn edge_condition(gated: &mut Gated, edge: Edge, place: Block) -> Option<(Node, bool)> {
    match gated.func.dfg.insts[clif::terminator(gated.func, edge.from)] {
        InstructionData::Brif { arg, .. } => {
            let condition = gated.seen_at(arg, place);
            Some((gated.graph.truth(condition), edge.index == 0))
        }
        InstructionData::BranchTable { arg, .. } => {
            let selector = gated.seen_at(arg, place);
            let table_size = gated.cfg.successors(edge.from).len() as u32 - 1;
            // The first edge is the default.
            let (cond, bound) = match edge.index {
                0 => (IntCC::UnsignedGreaterThanOrEqual, table_size),
                index => (IntCC::Equal, index - 1),
            };
            let bound = gated.number(types::I32, bound.into());
            Some((gated.graph.compare(cond, selector, bound), true))
        }
        _ => None,
    }
}

/// Returns a flag, and what it is if `inst` does not trap.
fn check_condition(gated: &mut Gated, block: Block, inst: Inst) -> Option<Fact> {
    let (tested, is_non_zero) = match gated.func.dfg.insts[inst] {
        InstructionData::CondTrap { opcode, arg, .. } => (arg, opcode == Opcode::Trapz),
        InstructionData::Binary {
            opcode: Opcode::Udiv | Opcode::Urem | Opcode::Sdiv | Opcode::Srem,
            args: [_, divisor],
        } => (divisor, true),
        _ => return None,
    };
    let condition = gated.seen_at(tested, block);
    Some(Fact::new(gated.graph.truth(condition), is_non_zero))
}

/// Returns what follows from `flag` being `truth`, given the tests that are `known`.
pub fn consequences(
    graph: &Graph,
    mut flag: Node,
    truth: bool,
    known: impl Fn(Node) -> Option<bool>,
) -> Facts {
    let opposite = Constant::flag(!truth);
    let is_refuted = |arm| graph.as_constant(follow_known(graph, arm, &known)) == Some(opposite);
    let mut facts = Facts::new();
    while let Some([test, yes, no]) = graph.as_gamma(flag) {
        // If just one arm would give the flag the wrong value, the test must choose the other.
        let holds = match known(test) {
            Some(holds) => holds,
            None => match (is_refuted(yes), is_refuted(no)) {
                (false, true) => true,
                (true, false) => false,
                _ => {
                    facts.push(Fact::new(flag, truth));
                    break;
                }
            },
        };
        facts.push(Fact::new(test, holds));
        flag = if holds { yes } else { no };
    }
    facts
}

/// Descends through the γs of `node` for as long as their tests are `known`.
fn follow_known(graph: &Graph, mut node: Node, known: impl Fn(Node) -> Option<bool>) -> Node {
    while let Some([test, yes, no]) = graph.as_gamma(node)
        && let Some(holds) = known(test)
    {
        node = if holds { yes } else { no };
    }
    node
}

/// The nodes that a fact is about. For a γ these are its first tests. For a test they are its
/// variable operands, and what those are constant offsets from.
fn subjects(graph: &Graph, condition: Node) -> [Option<Node>; 4] {
    let top_test = |node| graph.as_gamma(node).map(|[test, ..]| test);
    let variable = |node| graph.as_constant(node).is_none().then_some(node);
    let base = |node| graph.as_offset(node).map(|(base, _)| base);
    match graph[condition].operands[..] {
        [test, yes, no] => [top_test(yes), top_test(no), Some(test), None],
        [x, y] => [base(x), variable(x), base(y), variable(y)],
        _ => [None; 4],
    }
}
