//! Loop rotation: moves a loop's test from its top to its bottom, which saves a jump in every
//! iteration.
//!
//! ```text
//!     jump header                       brif test, body, exit
//! header:                           body:
//!     brif test, body, exit     =>      ...
//! body:                             header:
//!     ...                               brif test, body, exit
//!     jump header
//! ```
//!
//! The edges into the loop get a copy of the header, and the header itself becomes the last block
//! of the loop. Every path runs the same instructions as before.
//!
//! A loop that already ends with a test is rotated only if the test at its top is its counter's.

use cranelift_codegen::ir::{Block, Function, Opcode, Value};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size;
use crate::analysis::loops::counter;
use crate::clif::constant::strip_constant_addends;
use crate::clif::edges::{self, Edge};
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The size of the largest header that is copied.
const MAX_HEADER_SIZE: u32 = 12;
/// The most instructions in such a header. Those that cost no code still define values.
const MAX_HEADER_INSTS: usize = 48;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut repair = Repair::default();
    // In postorder a copy inherits the edges that already lead to other copies.
    for &header in cfg.order().iter().rev() {
        if !cfg.is_header(header) || !is_worth_rotating(editor.func(), &cfg, header) {
            continue;
        }
        let test = clif::terminator(editor.func(), header);
        if repair.afford(editor, test, &[header], 1)
            && editor.permit(test, "loops rotated", |_| {
                "the test moves to the bottom".to_owned()
            })
        {
            let func = editor.func_mut();
            let copy = repair.duplicate(func, &[header]);
            for entry in cfg.forward_edges(header) {
                entry.retarget(func, copy.blocks[&header]);
            }
        }
    }
    repair.finish(editor);
}

fn is_worth_rotating(func: &Function, cfg: &ControlFlow, header: Block) -> bool {
    let nest = cfg.loops();
    let Some(lp) = nest.innermost(header) else {
        return false;
    };
    let &[first, second] = cfg.successors(header) else {
        return false;
    };
    let (body, exit) = if nest.contains(lp, first) {
        (first, second)
    } else {
        (second, first)
    };

    // The body's first block becomes the new header, so nothing else may lead to it.
    let can_rotate = nest.is_reducible(lp)
        && clif::ends_with(func, header, Opcode::Brif)
        && !nest.contains(lp, exit)
        && cfg.incoming(body).len() == 1;
    if !can_rotate || func.layout.is_cold(header) || func.layout.is_cold(exit) {
        return false;
    }

    // A latch gains if it loses its jump. Or the counter's test comes last, so that the counter can
    // be stepped in place.
    let is_counted = |block| tests_counter(func, cfg, header, block);
    let gains = |latch: &Edge| {
        clif::ends_with(func, latch.from, Opcode::Jump)
            || (is_counted(header) && !is_counted(latch.from))
    };
    cfg.latches(lp).iter().any(gains) && is_small(func, header)
}

/// Whether the branch that ends `block` compares a counter of the loop at `header`.
fn tests_counter(func: &Function, cfg: &ControlFlow, header: Block, block: Block) -> bool {
    let Some(selector) = edges::selector(func, clif::terminator(func, block)) else {
        return false;
    };
    let is_counter = |side: Value| {
        let (base, _) = strip_constant_addends(func, side);
        func.dfg.block_params(header).contains(&base) && counter::step(func, cfg, base).is_some()
    };
    let (_, lhs, rhs) = condition::comparison(func, selector);
    rhs.is_some_and(is_counter) || is_counter(lhs)
}

fn is_small(func: &Function, header: Block) -> bool {
    let insts = || func.layout.block_insts(header);
    insts().nth(MAX_HEADER_INSTS).is_none()
        && insts().map(|inst| size::weight(func, inst)).sum::<u32>() <= MAX_HEADER_SIZE
}
