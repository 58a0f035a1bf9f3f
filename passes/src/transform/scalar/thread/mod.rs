//! Jump threading: sends an edge straight past the branches that its arguments decide.
//!
//! ```text
//!     jump block1(1)                      jump block4(1)
//! block1(v1):                         block4(v3):
//!     v2 = iadd v0, v1            →       v4 = iadd v0, v3
//!     brif v1, block2, block3             jump block2
//! ```
//!
//! This is what removes the tag of an `Option` once the function that made it is inlined. The edge
//! gets a copy of each block from its target to the branch. The copies run the same instructions,
//! and then jump where the branch would have gone.
//!
//! Only a little code is copied. Loop headers never are, so no loop gains a second entry. That is
//! left to `state_machines`, which runs after the loop passes.

mod route;
pub mod state_machines;

use cranelift_codegen::ir::{Block, Function, Inst, Opcode};
use rustc_hash::FxHashMap;

pub use self::route::Route;
use self::route::{Limits, Search, size_of_copy};
use crate::analysis::constants::Known;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::growth;
use crate::clif;
use crate::clif::edges::{self, Edge};
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The most code that is copied to save one branch.
const MAX_COPY_SIZE: u32 = 8;
/// The most blocks that are looked at for one edge.
const MAX_VISITS: u32 = 3;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let limits = Limits {
        size: MAX_COPY_SIZE,
        visits: MAX_VISITS,
        crossed_loop: None,
    };
    let mut routes = Vec::new();
    for &block in cfg.order() {
        if cfg.incoming(block).len() <= 1 || func.dfg.num_block_params(block) == 0 {
            continue;
        }
        for &edge in cfg.incoming(block) {
            let search = Search::new(func, &cfg, &editor.scope, limits);
            if let Some(route) = search.from(edge, |value| Known::of(func, value)) {
                routes.push((edge, route));
            }
        }
    }
    thread_edges(editor, routes, "edges threaded");
}

/// Sends each edge along a copy of its route. `what` names the statistic.
pub fn thread_edges(editor: &mut Editor, mut routes: Vec<(Edge, Route)>, what: &'static str) {
    // In postorder a copy inherits the edges that have already been threaded onward.
    let cfg = editor.cfg();
    routes.sort_by_key(|(_, route)| std::cmp::Reverse(cfg.rank(route.block)));

    let mut copies = Copies::default();
    for (edge, route) in routes {
        let branch = clif::terminator(editor.func(), edge.from);
        if !copies.afford(editor, branch, &route) {
            continue;
        }
        let message = |func: &Function| {
            let destination = route.last_decided_edge().target(func);
            format!("passes through {} to {destination}", route.block)
        };
        if editor.permit(branch, what, message) {
            let func = editor.func_mut();
            let copy = copies.of(func, &route);
            edge.retarget(func, copy);
        }
    }
    copies.repair.finish(editor);
}

/// The copies of routes. Edges that go on the same way share one.
#[derive(Default)]
struct Copies {
    first_blocks: FxHashMap<Route, Block>,
    repair: Repair,
}

impl Copies {
    /// Pays for the parts of `route` that have no copy yet, if the budget allows.
    fn afford(&mut self, editor: &mut Editor, branch: Inst, route: &Route) -> bool {
        let func = editor.func();
        let mut blocks = Vec::new();
        let mut lost_code = 0;
        let mut pending = vec![route];
        while let Some(part) = pending.pop() {
            if self.first_blocks.contains_key(part) {
                continue;
            }
            blocks.push(part.block);
            pending.extend(part.continuations.iter().map(|(_, rest)| rest));
            // The copy of a table that is decided ends in a jump.
            if part.decided.is_some() && clif::ends_with(func, part.block, Opcode::BrTable) {
                lost_code += growth::size_of_inst(func, clif::terminator(func, part.block))
                    - growth::INSTRUCTION;
            }
        }
        blocks.is_empty()
            || self
                .repair
                .afford_less(editor, branch, &blocks, 1, lost_code)
    }

    /// Returns the first block of the copy of `route`, which is made on first use.
    fn of(&mut self, func: &mut Function, route: &Route) -> Block {
        if let Some(&copy) = self.first_blocks.get(route) {
            return copy;
        }
        let copy = self.repair.duplicate(func, &[route.block]).blocks[&route.block];
        // What decided this copy's branch need not hold when the block is entered again.
        for edge in edges::leaving(func, copy) {
            if edge.target(func) == copy {
                edge.retarget(func, route.block);
            }
        }
        for (index, rest) in &route.continuations {
            let next = self.of(func, rest);
            Edge::new(copy, *index).retarget(func, next);
        }
        if let Some(index) = route.decided {
            Edge::new(copy, index).make_unconditional(func);
        }
        self.first_blocks.insert(route.clone(), copy);
        copy
    }
}

/// Whether `block` is a join that does little but branch.
pub fn is_candidate(func: &Function, cfg: &ControlFlow, block: Block) -> bool {
    cfg.incoming(block).len() > 1
        && !cfg.is_header(block)
        && edges::selector(func, clif::terminator(func, block)).is_some()
        && size_of_copy(func, block, MAX_COPY_SIZE).is_some()
}
