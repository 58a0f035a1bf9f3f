//! Loop idiom recognition: turns loops that fill or copy memory into calls of `Memset` and
//! `Memmove`.
//!
//! ```text
//! for i in 0..n:                if n >= 8, and a does not start within b[1..n]:
//!     a[i] = b[i]         =>        Memmove(a, b, n * size)
//!                               else: the original loop
//! ```
//!
//! None of the loop's accesses can trap, so only the bytes that it leaves can be observed. A copy
//! agrees with `Memmove` unless it writes ahead of where it reads, which is tested first.
//!
//! A short loop stays a loop, and so does one that carries anything but counters. A loop inside
//! another is replaced only if the outer loop already makes a call.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{Block, Function, InstBuilder, LibCall, Opcode};
use cranelift_codegen::isa::CallConv;

use crate::analysis::Analyses;
use crate::analysis::gated::{Gated, Node};
use crate::analysis::loops::{Dependence, LoopAccess, NaturalLoop, UnitStrideLoop};
use crate::analysis::symbolic::Prover;
use crate::clif::{self, calls};
use crate::transform::Editor;
use crate::transform::edit::expand::{Expander, Expansion};
use crate::transform::edit::main_loop::{End, MainLoop, Request};

/// The size of the largest loop that is examined.
const MAX_LOOP_SIZE: u32 = 16;
/// The most blocks of an outer loop that are searched for a call.
const MAX_OUTER_BLOCKS: usize = 8;
/// The fewest iterations that pay for the call.
const MIN_ITERATIONS: u32 = 8;

/// A call that stands in for a loop.
struct Plan {
    main_loop: MainLoop,
    libcall: LibCall,
    destination: Expansion,
    /// The address to copy from, or the byte to fill with.
    source: Expansion,
    store: LoopAccess,
}

pub fn run(editor: &mut Editor) {
    let Some(convention) = editor.target().libcall_convention else {
        return;
    };
    if !editor.scope.links_libcalls() {
        return;
    }
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut candidates = NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|lp| is_promising(analyses, lp));
    let plans = analyses.plan_loops(&candidates, plan);

    for (mut lp, plan) in plans {
        let store = plan.store.inst;
        if editor.scope.defines_libcall() {
            // If this loop is the body of `memset`, the call would recurse for ever.
            editor.miss(store, |_| {
                "the loop stays: the program may be what supplies the libcall".to_owned()
            });
        } else if editor.afford(store, plan.main_loop.growth())
            && editor.permit(store, "loops made calls", |_| {
                format!("becomes a call of `{}`", plan.libcall)
            })
        {
            apply(editor.func_mut(), &mut lp, plan, convention);
        }
    }
}

/// Whether the loop has the shape of a fill or a copy, and a call in its place would be cheap.
fn is_promising(analyses: Analyses, lp: &NaturalLoop) -> bool {
    let func = analyses.func;
    let accesses = lp.insts(func).filter_map(|inst| analyses.access(inst));
    let stored_values: Vec<_> = accesses.map(|access| access.stored).collect();
    // A fill has one store, and a copy has a load and then a store.
    let is_fill_or_copy = matches!(stored_values[..], [Some(_)] | [None, Some(_)]);
    if !is_fill_or_copy || UnitStrideLoop::check_shape(analyses, lp).is_err() {
        return false;
    }

    // The first call in an outer loop would cost that loop its registers.
    let nest = lp.cfg.loops();
    let Some(outer) = nest.parent(lp.id) else {
        return true;
    };
    nest.blocks(outer)
        .iter()
        .take(MAX_OUTER_BLOCKS)
        .any(|&block| makes_hot_call(func, block))
}

fn makes_hot_call(func: &Function, block: Block) -> bool {
    let is_call = |inst| func.dfg.insts[inst].opcode().is_call();
    !func.layout.is_cold(block) && func.layout.block_insts(block).any(is_call)
}

fn plan(prover: &mut Prover, lp: &NaturalLoop) -> Option<Plan> {
    let mut shape = UnitStrideLoop::of(prover, lp).ok()?;
    let store = *shape.accesses.last()?;
    let stored = prover.stored(store.inst)?;
    let span = shape.iterations.span(prover, store.address, store.size());
    let (libcall, source) = match shape.accesses[..] {
        [_] => {
            let byte = repeated_byte(prover, stored)?;
            let varies = prover.graph.level(byte) >= lp.depth;
            if varies {
                return None;
            }
            (LibCall::Memset, byte)
        }
        [load, _] if is_copy(prover, load, store, stored) => {
            let from = load.address.start;
            // A loop that writes ahead of where it reads would read its own output.
            if !matches!(Dependence::of(prover, lp, &load, &store), Dependence::None) {
                let distance = prover.graph.binary(Opcode::Isub, store.address.start, from);
                shape
                    .iterations
                    .require_distance(prover, distance, span.length);
            }
            (LibCall::Memmove, from)
        }
        _ => return None,
    };

    let request = Request::for_unit_stride(shape, MIN_ITERATIONS);
    let main_loop = MainLoop::plan(prover, lp, request)?;
    // The call computes none of the loop's parameters, so each needs a closed form for its value
    // after the call.
    let param_count = prover.func.dfg.num_block_params(lp.header);
    if !(0..param_count).all(|position| main_loop.has_closed_form(position)) {
        return None;
    }
    let mut expander = Expander::new(prover, lp);
    let destination = expander.expand(store.address.start)?;
    let source = expander.expand(source)?;
    Some(Plan {
        main_loop,
        libcall,
        destination,
        source,
        store,
    })
}

/// Whether `stored`, which `store` writes, is just the bytes that `load` has read.
fn is_copy(gated: &mut Gated, load: LoopAccess, store: LoopAccess, stored: Node) -> bool {
    let result = gated.func.dfg.first_result(load.inst);
    let loaded = gated.seen_at(result, clif::block_of(gated.func, store.inst));
    load.access.ty == store.access.ty && gated.graph.resize(loaded, load.access.ty) == stored
}

/// Returns the byte that `value` repeats, as the `i32` that `Memset` takes.
fn repeated_byte(gated: &mut Gated, value: Node) -> Option<Node> {
    if gated.graph[value].ty == I8 {
        return Some(gated.graph.resize(value, I32));
    }
    let constant = gated.graph.as_constant(value)?;
    let bytes = &constant.bits().to_le_bytes()[..constant.ty().bytes() as usize];
    if bytes.iter().any(|&byte| byte != bytes[0]) {
        return None;
    }
    Some(gated.number(I32, bytes[0].into()))
}

fn apply(func: &mut Function, lp: &mut NaturalLoop, plan: Plan, convention: CallConv) {
    let setup = plan.main_loop.begin(func, lp);
    let source_type = if plan.libcall == LibCall::Memset {
        I32
    } else {
        I64
    };
    let callee = calls::declare_libcall(func, plan.libcall, &[I64, source_type, I64], convention);

    let mut at = FuncCursor::new(func).at_bottom(setup.block);
    let destination = plan.destination.emit(&mut at);
    let source = plan.source.emit(&mut at);
    let bytes = at
        .ins()
        .imul_imm_u(setup.length, i64::from(plan.store.size()));
    at.ins().call(callee, &[destination, source, bytes]);
    let unchanged = |position: usize| setup.initial_args[position];
    plan.main_loop
        .resume(&mut at, lp, &setup, End::Complete, unchanged);
}
