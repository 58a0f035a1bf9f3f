//! Turns loops that fill or copy memory into calls of `Memset` and `Memmove`.
//!
//! None of the loop's accesses can trap, so only the bytes that it leaves can be observed. A copy
//! agrees with `Memmove` unless it writes ahead of where it reads, which is tested first. A short
//! loop stays a loop.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::Function;
use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{Block, InstBuilder, LibCall, Opcode};
use cranelift_codegen::isa::CallConv;

use crate::analysis::Analyses;
use crate::analysis::gated::{Gated, Node};
use crate::analysis::loops::Dependence;
use crate::analysis::loops::LoopAccess;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::loops::UnitStrideLoop;
use crate::analysis::symbolic::Prover;
use crate::clif::{self, calls};
use crate::transform::Editor;
use crate::transform::edit::expand::Expander;
use crate::transform::edit::expand::Expansion;
use crate::transform::edit::main_loop::MainLoop;
use crate::transform::edit::main_loop::Request;

const MAX_LOOP_SIZE: u32 = 16;
const MAX_OUTER_BLOCKS: usize = 8;
/// Fewer would not pay for the call.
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
    let Some(convention) = editor.target.libcall_convention else {
        return;
    };
    if !editor.scope.links_libcalls() {
        return;
    }
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut candidates = NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|lp| is_promising(analyses, lp));
    if candidates.is_empty() {
        return;
    }
    let plans: Vec<_> = analyses.with_loop_prover(&candidates, |prover| {
        candidates
            .iter()
            .filter_map(|lp| Some((*lp, plan(prover, lp)?)))
            .collect()
    });

    for (mut lp, plan) in plans {
        let store = plan.store.inst;
        if editor.scope.defines_libcall() {
            editor.miss(store, |_| {
                "the loop stays: the program may be what supplies the libcall".to_owned()
            });
        } else if editor.afford(store, plan.main_loop.growth())
            && editor.permit(store, "loops made calls", |_| {
                format!("becomes a call of `{}`", plan.libcall)
            })
        {
            emit_call(editor.func_mut(), &mut lp, plan, convention);
        }
    }
}

fn is_promising(analyses: Analyses, lp: &NaturalLoop) -> bool {
    let func = analyses.func;
    let accesses = lp.insts(func).filter_map(|inst| analyses.access(inst));
    let are_stores: Vec<_> = accesses.map(|access| access.stored.is_some()).collect();
    if !matches!(are_stores[..], [true] | [false, true])
        || UnitStrideLoop::check_shape(analyses, lp).is_err()
    {
        return false;
    }
    // The first call in an outer loop would cost that its registers.
    let nest = lp.cfg.loops();
    let makes_call = |&block: &Block| {
        !func.layout.is_cold(block)
            && func
                .layout
                .block_insts(block)
                .any(|inst| func.dfg.insts[inst].opcode().is_call())
    };
    nest.parent(lp.id).is_none_or(|outer| {
        nest.blocks(outer)
            .iter()
            .take(MAX_OUTER_BLOCKS)
            .any(makes_call)
    })
}

fn plan(prover: &mut Prover, lp: &NaturalLoop) -> Option<Plan> {
    let mut shape = UnitStrideLoop::of(prover, lp).ok()?;
    let store = *shape.accesses.last()?;
    let stored = prover.stored(store.inst)?;
    let span = shape.iterations.span(prover, store.address, store.size());
    let (libcall, source) = match shape.accesses[..] {
        [_] => {
            let byte = repeated_byte(prover, stored)?;
            if prover.graph.level(byte) >= lp.depth {
                return None;
            }
            (LibCall::Memset, byte)
        }
        [load, _] if is_copy(prover, load, store, stored) => {
            if !matches!(Dependence::of(prover, lp, &load, &store), Dependence::None) {
                let bytes =
                    prover
                        .graph
                        .binary(Opcode::Isub, store.address.start, load.address.start);
                shape
                    .iterations
                    .require_distance(prover, bytes, span.length);
            }
            (LibCall::Memmove, load.address.start)
        }
        _ => return None,
    };

    let request = Request::for_unit_stride(prover.analyses, lp, shape, 1, MIN_ITERATIONS);
    let main_loop = MainLoop::plan(prover, lp, request)?;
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

fn emit_call(func: &mut Function, lp: &mut NaturalLoop, plan: Plan, convention: CallConv) {
    let (block, count, initial) = plan.main_loop.begin(func, lp);
    let source_type = if plan.libcall == LibCall::Memset {
        I32
    } else {
        I64
    };
    let callee = calls::declare_libcall(func, plan.libcall, &[I64, source_type, I64], convention);
    let mut at = FuncCursor::new(func).at_bottom(block);
    let destination = plan.destination.emit(&mut at);
    let source = plan.source.emit(&mut at);
    let length = at.ins().imul_imm_u(count, i64::from(plan.store.size()));
    at.ins().call(callee, &[destination, source, length]);
    plan.main_loop
        .resume(&mut at, lp, |_, position| initial[position]);
}

fn is_copy(gated: &mut Gated, load: LoopAccess, store: LoopAccess, stored: Node) -> bool {
    let loaded = gated.seen_at(
        gated.func.dfg.first_result(load.inst),
        clif::block_of(gated.func, store.inst),
    );
    load.access.ty == store.access.ty && gated.graph.resize(loaded, load.access.ty) == stored
}

/// As an `i32`, if each byte of `value` is the same.
fn repeated_byte(gated: &mut Gated, value: Node) -> Option<Node> {
    if gated.graph[value].ty == I8 {
        return Some(gated.graph.resize(value, I32));
    }
    let constant = gated.graph.as_constant(value)?;
    let bytes = &constant.bits().to_le_bytes()[..constant.ty().bytes() as usize];
    bytes
        .iter()
        .all(|&byte| byte == bytes[0])
        .then(|| gated.number(I32, bytes[0].into()))
}
