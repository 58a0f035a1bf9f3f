//! Gives a loop without calls its own copies of the values that it reads and that live across
//! calls.
//!
//! Cranelift's register allocator cuts such a value into one piece for each use, and reloads each,
//! even in a loop with registers to spare. A copy made on entry lives only in the loop.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value};
use rustc_hash::FxHashMap;

use crate::analysis::constants::Known;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::loops::NaturalLoop;
use crate::clif::{self, placement};
use crate::transform::Editor;

/// A loop that reads and carries more integers than this has no registers to spare.
const MAX_REGISTERS: usize = 8;

pub fn run(editor: &mut Editor) {
    let (cfg, func) = (editor.cfg(), editor.func());
    let nest = cfg.loops();
    let Some(calls) = nest.all().next().and_then(|_| Calls::new(func, &cfg)) else {
        return;
    };
    let is_quiet = |lp| calls.within(nest.header(lp), last_block(&cfg, lp)) == 0;
    for id in nest
        .all()
        .filter(|&lp| is_quiet(lp) && !nest.parent(lp).is_some_and(is_quiet))
    {
        let func = editor.func();
        let Some(mut lp) = NaturalLoop::new(func, &cfg, id) else {
            continue;
        };
        let insts: Vec<Inst> = lp.hot_insts(func).collect();
        let mut read: Vec<Value> = insts
            .iter()
            .flat_map(|&inst| func.dfg.inst_args(inst))
            .copied()
            .collect();
        read.sort_unstable();
        read.dedup();
        if !repays_copies(func, &cfg, &lp, &read) {
            continue;
        }
        read.retain(|&value| {
            placement::can_copy(func, value) && calls.cross(func, &cfg, value, id)
        });
        if read.is_empty()
            || !editor.permit(insts[0], "loops isolated", |_| {
                format!("gets its own copies of {} values", read.len())
            })
        {
            continue;
        }
        let func = editor.func_mut();
        let jump = lp.preheader(func);
        let copy = |value| (value, placement::copy(func, value, jump));
        let copies: FxHashMap<_, _> = read.into_iter().map(copy).collect();
        for inst in insts {
            func.dfg
                .inst_args_mut(inst)
                .iter_mut()
                .for_each(|arg| *arg = copies.get(arg).copied().unwrap_or(*arg));
        }
    }
}

/// Whether the loop runs for long enough, and has registers to spare for what it `read`s.
fn repays_copies(func: &Function, cfg: &ControlFlow, lp: &NaturalLoop, read: &[Value]) -> bool {
    let is_search = lp.hot_exits(func).count() > 1;
    // A Spectre guard takes registers that the count does not see.
    let is_guarded = lp
        .hot_insts(func)
        .any(|inst| func.dfg.insts[inst].opcode() == Opcode::SelectSpectreGuard);
    let is_outside = |&&value: &&Value| {
        !cfg.loops()
            .contains(lp.id, clif::defining_block(func, value))
            && Known::of(func, value).is_none()
    };
    let headers = lp.blocks.iter().filter(|&&block| cfg.is_header(block));
    let kept = read
        .iter()
        .filter(is_outside)
        .chain(headers.flat_map(|&block| func.dfg.block_params(block)));
    !is_search
        && !is_guarded
        && kept
            .filter(|&&value| func.dfg.value_type(value).is_int())
            .count()
            <= MAX_REGISTERS
}

fn last_block(cfg: &ControlFlow, lp: Loop) -> Block {
    cfg.loops()
        .blocks(lp)
        .last()
        .copied()
        .expect("a loop has its header")
}

/// Where the calls that are not cold lie in `ControlFlow::nested_order`.
struct Calls {
    /// The number before each block, and up to its end.
    counts: SecondaryMap<Block, [u32; 2]>,
    /// The number before each value is defined, and before its last use.
    spans: SecondaryMap<Value, [u32; 2]>,
}

impl Calls {
    /// `None` if there are none.
    fn new(func: &Function, cfg: &ControlFlow) -> Option<Self> {
        let (mut calls, mut count) = (
            Self {
                counts: SecondaryMap::new(),
                spans: SecondaryMap::with_capacity(func.dfg.num_values()),
            },
            0,
        );
        for &block in cfg.nested_order() {
            let before = count;
            func.dfg
                .block_params(block)
                .iter()
                .for_each(|&param| calls.spans[param][0] = count);
            for inst in func.layout.block_insts(block) {
                clif::for_each_operand(&func.dfg, inst, |value| calls.spans[value][1] = count);
                count += u32::from(
                    func.dfg.insts[inst].opcode().is_call() && !func.layout.is_cold(block),
                );
                func.dfg
                    .inst_results(inst)
                    .iter()
                    .for_each(|&result| calls.spans[result][0] = count);
            }
            calls.counts[block] = [before, count];
        }
        (count != 0).then_some(calls)
    }

    fn within(&self, first: Block, last: Block) -> u32 {
        self.counts[last][1] - self.counts[first][0]
    }

    /// Whether `value`, which `lp` reads, comes from outside it and seems to live across a call.
    fn cross(&self, func: &Function, cfg: &ControlFlow, value: Value, lp: Loop) -> bool {
        let (nest, home) = (cfg.loops(), clif::defining_block(func, value));
        nest.left(nest.header(lp), home).is_some_and(|outer| {
            self.spans[value][1].max(self.counts[last_block(cfg, outer)][1]) > self.spans[value][0]
        })
    }
}
