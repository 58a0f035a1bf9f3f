//! Where each integer is live, as intervals of positions. Instructions are numbered in reverse
//! postorder. Each reads at an even position, and writes at the next.

use std::collections::BTreeMap;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Value, ValueDef};
use cranelift_codegen::packed_option::PackedOption;

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Work;
use crate::clif::edges;
use crate::clif::{self, calls, placement};
use crate::multimap::Multimap;
use crate::tables::{self, DenseSet};

pub type Position = u32;

/// The positions from `start` up to `end`, which is not one of them.
#[derive(Clone, Copy, Default)]
pub struct Span {
    pub start: Position,
    pub end: Position,
}

/// Spans that do not overlap, by their starts.
#[derive(Clone, Default)]
pub struct Intervals(BTreeMap<Position, Position>);

impl Intervals {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        self.0.iter().map(|(&start, &end)| Span { start, end })
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        if other.len() > self.len() {
            return other.overlaps(self);
        }
        other.spans().any(|span| {
            let last_before = self.0.range(..span.end).next_back();
            last_before.is_some_and(|(_, &end)| end > span.start)
        })
    }

    pub fn add(&mut self, spans: impl IntoIterator<Item = Span>) {
        self.0
            .extend(spans.into_iter().map(|span| (span.start, span.end)));
    }
}

pub struct Liveness {
    pub positions: SecondaryMap<Inst, Position>,
    pub blocks: SecondaryMap<Block, Span>,
    /// The values that take a general register, and that Cranelift does not make afresh.
    tracked: DenseSet<Value>,
    /// The instructions that only steer Cranelift, and read nothing.
    anchors: DenseSet<Inst>,
    /// Where each value is read, in order. Passing it along an edge does not count.
    pub reads: Multimap<Value, (Position, Block)>,
    /// Where each value is live, in order.
    pub spans: Multimap<Value, Span>,
    /// The tracked values that are live at the start of each block, with its parameters.
    pub at_start: Multimap<Block, Value>,
    /// The position of each call, in order, with its block.
    pub calls: Vec<(Position, Block)>,
}

impl Liveness {
    /// Returns `None` if `work` runs out.
    pub fn new(func: &Function, cfg: &ControlFlow, work: &Work) -> Option<Self> {
        let mut liveness = Self {
            positions: tables::filled(func.dfg.num_insts()),
            blocks: tables::filled(cfg.size()),
            tracked: DenseSet::new(func.dfg.num_values()),
            anchors: DenseSet::new(func.dfg.num_insts()),
            reads: Multimap::EMPTY,
            spans: Multimap::EMPTY,
            at_start: Multimap::EMPTY,
            calls: Vec::new(),
        };
        let (values, uses) = liveness.number(func, cfg);
        liveness.find_spans(func, cfg, &values, &uses, work)?;
        Some(liveness)
    }

    pub fn is_tracked(&self, value: Value) -> bool {
        self.tracked.contains(value)
    }

    pub fn is_anchor(&self, inst: Inst) -> bool {
        self.anchors.contains(inst)
    }

    /// The tracked values that `inst` needs in registers.
    pub fn read_by<'a>(
        &'a self,
        func: &'a Function,
        inst: Inst,
    ) -> impl Iterator<Item = Value> + 'a {
        let operands = func.dfg.inst_args(inst).iter().copied();
        operands.filter(move |&operand| self.is_tracked(operand) && !self.anchors.contains(inst))
    }

    pub fn is_live_at(&self, value: Value, position: Position) -> bool {
        let spans = &self.spans[value];
        let begun = spans.partition_point(|span| span.start <= position);
        spans[..begun]
            .last()
            .is_some_and(|span| position < span.end)
    }

    /// The calls that a value lives across if it is live throughout `span`.
    pub fn calls_within(&self, span: Span) -> &[(Position, Block)] {
        let first = self.calls.partition_point(|&(call, _)| call < span.start);
        let last = self.calls.partition_point(|&(call, _)| call + 1 < span.end);
        &self.calls[first..last.max(first)]
    }

    /// Numbers the instructions. Returns the tracked values, and all their uses.
    fn number(
        &mut self,
        func: &Function,
        cfg: &ControlFlow,
    ) -> (Vec<Value>, Multimap<Value, (Position, Block)>) {
        let used = clif::used_values(func);
        let mut values = Vec::new();
        let mut reads = Vec::new();
        let mut uses = Vec::new();
        let mut position = 0;
        for &block in cfg.order() {
            for value in clif::values_of(func, block) {
                if clif::is_word(func.dfg.value_type(value)) && !placement::is_leaf(func, value) {
                    self.tracked.insert(value);
                    values.push(value);
                }
            }
            // The parameters are written at a position of their own.
            let start = position;
            position += 2;
            for inst in func.layout.block_insts(block) {
                self.positions[inst] = position;
                if placement::is_anchor(func, inst, &used) {
                    self.anchors.insert(inst);
                    continue;
                }
                if calls::is_plain_call(func, inst) {
                    self.calls.push((position, block));
                }
                let site = (position, block);
                reads.extend(self.read_by(func, inst).map(|value| (value, site)));
                clif::for_each_operand(&func.dfg, inst, |value| uses.push((value, site)));
                position += 2;
            }
            self.blocks[block] = Span {
                start,
                end: position,
            };
        }
        self.reads = Multimap::new(&reads);
        (values, Multimap::new(&uses))
    }

    /// Walks back from the uses of each value to its definition.
    fn find_spans(
        &mut self,
        func: &Function,
        cfg: &ControlFlow,
        values: &[Value],
        uses: &Multimap<Value, (Position, Block)>,
        work: &Work,
    ) -> Option<()> {
        let mut spans = Vec::<(Value, Span)>::with_capacity(values.len());
        let mut at_start = Vec::new();
        // The latest value found to be live in each block, and where it ends there. Since each
        // entry names its value, the table is never cleared.
        let mut ends = tables::filled::<Block, (PackedOption<Value>, Position)>(cfg.size());
        let mut live_blocks = Vec::new();
        for &value in values {
            let home = clif::defining_block(func, value);
            let start = match func.dfg.value_def(value) {
                ValueDef::Result(inst, _) => self.positions[inst] + 1,
                _ => self.blocks[home].start,
            };
            live_blocks.clear();
            let mut extend = |live_blocks: &mut Vec<Block>, block, end: Position| {
                if ends[block].0 != value.into() {
                    ends[block] = (value.into(), end);
                    live_blocks.push(block);
                }
                ends[block].1 = end.max(ends[block].1);
            };
            extend(&mut live_blocks, home, start + 1);
            for &(position, block) in &uses[value] {
                extend(&mut live_blocks, block, position + 1);
            }
            // The walk stops at the defining block, which is the first.
            let mut next = 1;
            while let Some(&block) = live_blocks.get(next) {
                next += 1;
                if !work.try_spend(cfg.incoming(block).len()) {
                    return None;
                }
                for from in cfg.predecessors(block) {
                    extend(&mut live_blocks, from, self.blocks[from].end);
                }
            }

            live_blocks.sort_unstable_by_key(|&block| cfg.rank(block));
            for &block in &live_blocks {
                let start = if block == home {
                    start
                } else {
                    self.blocks[block].start
                };
                let end = ends[block].1;
                if start == self.blocks[block].start {
                    at_start.push((block, value));
                }
                match spans.last_mut() {
                    Some((last, span)) if *last == value && span.end == start => span.end = end,
                    _ => spans.push((value, Span { start, end })),
                }
            }
        }
        self.spans = Multimap::new(&spans);
        self.at_start = Multimap::new(&at_start);
        Some(())
    }
}

/// What `value`, which is live at the start of the target of `edge`, is before the edge.
pub fn before_edge(func: &Function, edge: edges::Edge, target: Block, value: Value) -> Value {
    match func.dfg.value_def(value) {
        ValueDef::Param(block, position) if block == target => edge
            .value(func, position)
            .expect("the function has no `try_call`"),
        _ => value,
    }
}
