//! Live-range splitting: gives a loop without calls its own copies of the values that it reads and
//! that live across calls elsewhere.
//!
//! ```text
//! call f()                    call f()
//!                       =>    m = copy(n)
//! while i < n { … }           while i < m { … }
//! ```
//!
//! Cranelift's register allocator cuts such a value into one piece for each use, and reloads each,
//! even in a loop with registers to spare. A copy made on entry lives only in the loop.
//! `placement::copy` makes it in a form that Cranelift does not fold away. The copy equals the
//! original and is made in the preheader, which dominates every use that is changed.
//!
//! Only `i32` and `i64` values are copied. Calls and uses in cold blocks are ignored. A loop is
//! left alone if it has a second hot exit, a Spectre guard or no registers to spare.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value};
use rustc_hash::FxHashMap;

use crate::analysis::constants::Known;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::loops::NaturalLoop;
use crate::clif::{self, placement};
use crate::tables;
use crate::transform::Editor;

/// A loop that reads and carries more integers than this has no registers to spare.
const MAX_REGISTERS: usize = 8;

pub fn run(editor: &mut Editor) {
    if crate::tables::knob("ISO",0.0) > 0.0 { return super::iso2::run(editor); }
    let cfg = editor.cfg();
    let loops = cfg.loops();
    if loops.all().next().is_none() {
        return;
    }
    let Some(calls) = CallCounts::new(editor.func(), &cfg) else {
        return;
    };
    let is_call_free = |lp| calls.is_call_free(&cfg, lp);
    for id in loops.all() {
        // Only the outermost loop of a nest without calls needs the copies.
        if is_call_free(id)
            && !loops.parent(id).is_some_and(is_call_free)
            && let Some(lp) = NaturalLoop::new(editor.func(), &cfg, id)
        {
            isolate_loop(editor, &calls, lp);
        }
    }
}

fn isolate_loop(editor: &mut Editor, calls: &CallCounts, mut lp: NaturalLoop) {
    let func = editor.func();
    let insts: Vec<Inst> = lp.hot_insts(func).collect();
    let mut values = distinct_operands(func, &insts);
    if !repays_copies(func, &lp, &values) {
        return;
    }
    values.retain(|&value| {
        placement::can_copy(func, value) && calls.lives_across_call(func, value, &lp)
    });
    let message = |_: &Function| format!("gets its own copies of {} values", values.len());
    if values.is_empty() || !editor.permit(insts[0], "loops isolated", message) {
        return;
    }

    let func = editor.func_mut();
    let jump = lp.preheader(func);
    let mut copies = FxHashMap::default();
    for value in values {
        let copy = placement::copy(func, value, jump);
        copies.insert(value, copy);
    }
    for inst in insts {
        for arg in func.dfg.inst_args_mut(inst) {
            if let Some(&copy) = copies.get(arg) {
                *arg = copy;
            }
        }
    }
}

fn distinct_operands(func: &Function, insts: &[Inst]) -> Vec<Value> {
    let mut operands = Vec::new();
    for &inst in insts {
        operands.extend_from_slice(func.dfg.inst_args(inst));
    }
    operands.sort_unstable();
    operands.dedup();
    operands
}

/// Whether the loop is likely to run for long enough, and has registers to spare for `operands`.
fn repays_copies(func: &Function, lp: &NaturalLoop, operands: &[Value]) -> bool {
    // A loop with a second hot exit is a search, which may end at once.
    if lp.hot_exits(func).count() > 1 {
        return false;
    }
    // A Spectre guard takes registers that the count below does not see.
    let is_guard = |inst| func.dfg.insts[inst].opcode() == Opcode::SelectSpectreGuard;
    if lp.hot_insts(func).any(is_guard) {
        return false;
    }

    let is_live_in = |value| !lp.defines(func, value) && Known::of(func, value).is_none();
    let live_in = operands.iter().filter(|&&value| is_live_in(value));
    let headers = lp.blocks.iter().filter(|&&block| lp.cfg.is_header(block));
    let carried = headers.flat_map(|&header| func.dfg.block_params(header));
    let integers = live_in
        .chain(carried)
        .filter(|&&value| func.dfg.value_type(value).is_int());
    integers.count() <= MAX_REGISTERS
}

/// A running count of the calls that are not cold, along `ControlFlow::nested_order`. That order
/// keeps each loop's blocks together, so two counts tell whether a loop or a live range has a call.
struct CallCounts {
    blocks: SecondaryMap<Block, Interval>,
    /// From each value's definition to its last use.
    values: SecondaryMap<Value, Interval>,
}

/// The running count at the start and at the end of a block or a live range. The two differ if a
/// call lies between.
#[derive(Clone, Copy, Default)]
struct Interval {
    start: u32,
    end: u32,
}

impl CallCounts {
    /// Counts the calls outside cold blocks, and returns the `Interval` of each block and value.
    /// Returns `None` if there are no such calls.
    fn new(func: &Function, cfg: &ControlFlow) -> Option<Self> {
        let mut blocks = tables::filled(cfg.size());
        let mut values = tables::filled::<Value, Interval>(func.dfg.num_values());
        let mut count = 0;
        for &block in cfg.nested_order() {
            let start = count;
            for &param in func.dfg.block_params(block) {
                values[param].start = count;
            }
            for inst in func.layout.block_insts(block) {
                clif::for_each_operand(&func.dfg, inst, |value| values[value].end = count);
                if func.dfg.insts[inst].opcode().is_call() && !func.layout.is_cold(block) {
                    count += 1;
                }
                for &result in func.dfg.inst_results(inst) {
                    values[result].start = count;
                }
            }
            blocks[block] = Interval { start, end: count };
        }
        (count != 0).then_some(Self { blocks, values })
    }

    fn at_end_of_loop(&self, cfg: &ControlFlow, lp: Loop) -> u32 {
        let blocks = cfg.loops().blocks(lp);
        let last = *blocks.last().expect("a loop has its header");
        self.blocks[last].end
    }

    fn is_call_free(&self, cfg: &ControlFlow, lp: Loop) -> bool {
        let header = cfg.loops().header(lp);
        self.blocks[header].start == self.at_end_of_loop(cfg, lp)
    }

    /// Whether `value`, which `lp` reads, comes from outside it and seems to live across a call.
    fn lives_across_call(&self, func: &Function, value: Value, lp: &NaturalLoop) -> bool {
        let definition = clif::defining_block(func, value);
        // The value is live throughout the outermost loop around `lp` that does not define it.
        // There is no such loop if `lp` itself defines the value.
        let Some(outer) = lp.cfg.loops().left(lp.header, definition) else {
            return false;
        };
        let live_range = self.values[value];
        let end = live_range.end.max(self.at_end_of_loop(lp.cfg, outer));
        end > live_range.start
    }
}
