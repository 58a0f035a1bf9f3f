//! Moves a loop's test from its top to its bottom, which saves a jump in every iteration.
//!
//! The edges into the loop get a copy of the header, and the header itself becomes the last block
//! of the loop. Every path runs the same instructions as before. A loop that ends with a test is
//! rotated too, if the test at its top is its counter's.

use cranelift_codegen::ir::{Block, Function, Opcode};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size;
use crate::analysis::loops::counter;
use crate::clif::constant::without_addends;
use crate::clif::edges::{self, Args};
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

const LARGEST_HEADER: u32 = 12;
/// Instructions that cost no code still define values.
const MAX_INSTRUCTIONS: usize = 48;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut repair = Repair::default();
    // In postorder a copy inherits the edges that already lead to other copies.
    for &header in cfg
        .order()
        .iter()
        .rev()
        .filter(|&&block| cfg.is_header(block))
    {
        let (func, test) = (editor.func(), clif::terminator(editor.func(), header));
        if is_worthwhile(func, &cfg, header)
            && repair.afford(editor, test, &[header], 1)
            && editor.permit(test, "loops rotated", |_| {
                "the test moves to the bottom".to_owned()
            })
        {
            let func = editor.func_mut();
            let copy = repair.duplicate(func, &[header]);
            for edge in cfg.forward_edges(header) {
                edge.redirect(
                    func,
                    copy.blocks[&header],
                    &edge.args(func).collect::<Args>(),
                );
            }
        }
    }
    repair.finish(editor);
}

fn is_worthwhile(func: &Function, cfg: &ControlFlow, header: Block) -> bool {
    let (nest, opcode) = (cfg.loops(), |block| {
        func.dfg.insts[clif::terminator(func, block)].opcode()
    });
    let (Some(lp), &[first, second]) = (nest.innermost(header), cfg.successors(header)) else {
        return false;
    };
    let (body, exit) = if nest.contains(lp, first) {
        (first, second)
    } else {
        (second, first)
    };
    let mut latches = cfg.latches(lp).iter().map(|latch| latch.from);
    // With the counter's test last, it can be stepped in place.
    let counts = |block| {
        edges::selector(func, clif::terminator(func, block)).is_some_and(|condition| {
            let (_, x, y) = condition::comparison(func, condition);
            y.into_iter()
                .chain([x])
                .map(|side| without_addends(func, side).0)
                .any(|side| {
                    func.dfg.block_params(header).contains(&side)
                        && counter::step(func, cfg, side).is_some()
                })
        })
    };
    nest.is_reducible(lp)
        && opcode(header) == Opcode::Brif
        && !nest.contains(lp, exit)
        && cfg.incoming(body).len() == 1
        && !func.layout.is_cold(header)
        && !func.layout.is_cold(exit)
        && latches.any(|latch| opcode(latch) == Opcode::Jump || (counts(header) && !counts(latch)))
        && func
            .layout
            .block_insts(header)
            .nth(MAX_INSTRUCTIONS)
            .is_none()
        && func
            .layout
            .block_insts(header)
            .map(|inst| size::weight(func, inst))
            .sum::<u32>()
            <= LARGEST_HEADER
}
