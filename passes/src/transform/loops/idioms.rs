//! Turns loops that fill or copy memory into calls of `Memset` and `Memmove`.
//!
//! None of the loop's accesses can trap, so only the bytes that it leaves can be observed. A copy
//! agrees with `Memmove` unless it writes ahead of where it reads, which is tested first. A short
//! loop stays a loop.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{Block, InstBuilder, LibCall, Opcode};

use crate::analysis::gated::{Gated, Node};
use crate::clif::access::Access;
use crate::clif::{self, calls};
use crate::transform::Editor;
use crate::transform::edit::loops::expand::{Expander, Recipe};
use crate::transform::edit::loops::main_loop::MainLoop;
use crate::transform::edit::loops::unit_stride::{self, Stream, UnitStrideLoop};
use crate::transform::edit::loops::{self, Candidate};

const MAX_LOOP_SIZE: u32 = 16;
const MAX_OUTER_BLOCKS: usize = 8;
/// Fewer would not pay for the call.
const MIN_ITERATIONS: u32 = 8;

pub fn run(editor: &mut Editor) {
    let Some(convention) = editor
        .target
        .libcall_convention
        .filter(|_| editor.scope.links_libcalls())
    else {
        return;
    };
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let mut candidates = Candidate::innermost(func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|this| {
        let stores: Vec<_> = this
            .insts(func)
            .filter_map(|inst| Some(Access::of(func, inst)?.stored.is_some()))
            .collect();
        // The first call in an outer loop would cost that its registers.
        let outer = cfg
            .loops()
            .parent(this.lp)
            .map(|outer| cfg.loops().blocks(outer));
        let calls = |&block: &Block| {
            !func.layout.is_cold(block)
                && func
                    .layout
                    .block_insts(block)
                    .any(|inst| func.dfg.insts[inst].opcode().is_call())
        };
        matches!(stores[..], [true] | [false, true])
            && unit_stride::check_shape(func, &cfg, &scope, this).is_ok()
            && outer.is_none_or(|outer| outer.iter().take(MAX_OUTER_BLOCKS).any(calls))
    });
    if candidates.is_empty() {
        return;
    }
    let (mut prover, escaping) = (
        loops::prover(func, &cfg, &scope, editor.target, &candidates),
        loops::escaping_values(func, &cfg),
    );
    let plan = |this: &Candidate| {
        let mut sweep = UnitStrideLoop::of(&mut prover, this).ok()?;
        let (gated, store) = (&mut prover.gated, *sweep.streams.last()?);
        let (stored, span) = (
            gated.stored(store.inst)?,
            sweep
                .iterations
                .span(gated, store.address, store.access.ty.bytes()),
        );
        let (libcall, source) = match sweep.streams[..] {
            [_] => (
                LibCall::Memset,
                repeated_byte(gated, stored)
                    .filter(|&byte| gated.graph.level(byte) < this.depth)?,
            ),
            [load, _] if is_copy(gated, load, store, stored) => {
                let lead =
                    gated
                        .graph
                        .binary(Opcode::Isub, store.address.start, load.address.start);
                sweep.iterations.conditions.push(gated.graph.compare(
                    IntCC::UnsignedGreaterThanOrEqual,
                    lead,
                    span.length,
                ));
                (LibCall::Memmove, load.address.start)
            }
            _ => return None,
        };
        let main_loop = MainLoop::plan(
            &mut prover,
            this,
            sweep.request(func, this, &escaping, 1, MIN_ITERATIONS),
        )?;
        let mut expander = Expander::new(&mut prover, this);
        let operands: [Recipe; 2] = [
            expander.recipe(store.address.start)?,
            expander.recipe(source)?,
        ];
        (0..func.dfg.num_block_params(this.header))
            .all(|position| main_loop.has_closed_form(position))
            .then_some((main_loop, libcall, operands, store))
    };
    let plans: Vec<_> = candidates.iter().map(plan).collect();
    drop(prover);

    for (mut this, (main_loop, libcall, operands, store)) in candidates
        .into_iter()
        .zip(plans)
        .filter_map(|(this, plan)| Some((this, plan?)))
    {
        if scope.defines_libcall() {
            editor.miss(store.inst, |_| {
                "the loop stays: the program may be what supplies the libcall".to_owned()
            });
        } else if editor.afford(store.inst, main_loop.growth())
            && editor.permit(store.inst, "loops made calls", |_| {
                format!("becomes a call of `{libcall}`")
            })
        {
            let func = &mut editor.func;
            let (block, count, initial) = main_loop.begin(func, &mut this);
            let callee = calls::declare_libcall(
                func,
                libcall,
                &[I64, if libcall == LibCall::Memset { I32 } else { I64 }, I64],
                convention,
            );
            let mut at = FuncCursor::new(func).at_bottom(block);
            let ([to, source], length) = (
                operands.map(|operand| operand.follow(&mut at)),
                at.ins()
                    .imul_imm_u(count, i64::from(store.access.ty.bytes())),
            );
            at.ins().call(callee, &[to, source, length]);
            main_loop.resume(&mut at, &this, |_, position| initial[position]);
        }
    }
}

fn is_copy(gated: &mut Gated, load: Stream, store: Stream, stored: Node) -> bool {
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
