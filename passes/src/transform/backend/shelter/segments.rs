//! Cuts a function's blocks at their calls into segments, and finds the segments that define and
//! use each value.
//!
//! ```text
//! block0(v0):
//!     v1 = iadd v0, v0     ; segment 0
//!     call f(v1)           ; segment 0
//!     return v0            ; segment 1, so v0 is a non-local value
//! ```

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Value};

use crate::analysis::control::ControlFlow;
use crate::clif::{self, calls, placement};
use crate::multimap::Multimap;
use crate::tables;

/// Segments are numbered in reverse postorder. Each ends with a call or a terminator.
pub type Segment = u32;

/// The first use of a value in a segment that does not define it.
#[derive(Clone, Copy)]
pub struct Use {
    pub segment: Segment,
    pub block: Block,
    pub inst: Inst,
}

pub struct Segments {
    /// The last instruction of each segment.
    ends: Vec<Inst>,
    /// Each value's uses, in the order of their segments.
    pub uses: Multimap<Value, Use>,
    /// The values that have a `Use`, each with the segment that defines it.
    pub non_local_values: Vec<(Value, Segment)>,
    of_block: SecondaryMap<Block, Span>,
}

/// The segments from `first` to `last`, inclusive.
#[derive(Clone, Copy, Default)]
pub struct Span {
    pub first: Segment,
    pub last: Segment,
}

impl Span {
    fn only(segment: Segment) -> Self {
        Self {
            first: segment,
            last: segment,
        }
    }
}

impl Segments {
    pub fn new(func: &Function, cfg: &ControlFlow) -> Self {
        let mut ends = Vec::new();
        let mut uses = Vec::new();
        let mut non_local_values = Vec::new();
        let mut of_block = tables::filled(cfg.size());
        // From each value's definition to its latest use so far.
        let mut spans = tables::filled::<Value, Span>(func.dfg.num_values());
        let mut segment = 0;

        for &block in cfg.order() {
            let first = segment;
            for &param in func.dfg.block_params(block) {
                spans[param] = Span::only(segment);
            }
            for inst in func.layout.block_insts(block) {
                let site = Use {
                    segment,
                    block,
                    inst,
                };
                clif::for_each_operand(&func.dfg, inst, |value| {
                    let span = spans[value];
                    if span.last == segment || !needs_register(func, value) {
                        return;
                    }
                    let is_first_use = span.last == span.first;
                    if is_first_use {
                        non_local_values.push((value, span.first));
                    }
                    uses.push((value, site));
                    spans[value].last = segment;
                });
                if calls::is_plain_call(func, inst) || func.dfg.insts[inst].opcode().is_terminator()
                {
                    ends.push(inst);
                    segment += 1;
                }
                // A call's results belong to the segment after it.
                for &result in func.dfg.inst_results(inst) {
                    spans[result] = Span::only(segment);
                }
            }
            let last = segment - 1;
            of_block[block] = Span { first, last };
        }
        Self {
            ends,
            uses: Multimap::new(&uses),
            non_local_values,
            of_block,
        }
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    /// Returns the call or terminator that ends `segment`.
    pub fn last_inst(&self, segment: Segment) -> Inst {
        self.ends[segment as usize]
    }

    pub fn of_block(&self, block: Block) -> Span {
        self.of_block[block]
    }

    pub fn calls_in(&self, block: Block) -> u32 {
        let span = self.of_block[block];
        span.last - span.first
    }
}

/// Whether `value` takes an integer register, and cannot be rematerialised.
fn needs_register(func: &Function, value: Value) -> bool {
    let ty = func.dfg.value_type(value);
    !placement::is_leaf(func, value) && clif::is_word(ty)
}
