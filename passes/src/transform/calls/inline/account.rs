//! How far a caller may grow: its limits on code and frame, and what each call draws from its
//! budget of growth.

use cranelift_codegen::ir::Function;
use rustc_hash::FxHashSet;

use super::cost::{Site, Verdict};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size::Size;
use crate::analysis::cost::{Budget, Growth, growth};
use crate::clif::edges;
use crate::transform::Editor;

/// The most code that inlining may leave in a caller. Beyond this Cranelift's register allocator
/// gets slow, and its code worse.
const MAX_CALLER_CODE: u32 = 10_000;
/// The most bytes of slots that inlining may leave in a caller.
const MAX_FRAME: u64 = 4096;
/// The limit on the frame of a recursive caller. Recursion multiplies a frame by its depth.
const MAX_RECURSIVE_FRAME: u64 = 256;

/// A splice clears a table of the callee's values, removed ones included. This many cost one step.
const VALUES_PER_STEP: usize = 64;

/// The caller as it will be, once the calls paid for so far have been inlined.
pub struct Account {
    code: u32,
    frame: u64,
    max_frame: u64,
    blocks: usize,
    /// The `user_id` of each alias region.
    regions: FxHashSet<u32>,
}

impl Account {
    pub fn new(caller: &Function, cfg: &ControlFlow, is_recursive: bool) -> Self {
        let Size { code, frame, .. } = Size::of(caller);
        Self {
            code,
            frame,
            max_frame: if is_recursive {
                MAX_RECURSIVE_FRAME
            } else {
                MAX_FRAME
            },
            blocks: cfg.order().len(),
            regions: region_ids(caller).collect(),
        }
    }

    /// Whether the caller stays within its limits on code and frame. A callee that adds no code, or
    /// no slot, always fits that limit.
    pub fn has_space(&self, site: &Site, verdict: Verdict) -> bool {
        let added = site.info.size;
        // An only call may cost the program nothing, but its caller still grows.
        let is_shrinking = verdict.growth <= 0 && !site.is_only_call();
        let code_fits = is_shrinking || self.code + added.code <= MAX_CALLER_CODE;
        let frame_fits = added.frame == 0 || self.frame + added.frame <= self.max_frame;
        code_fits && frame_fits
    }

    /// Draws the cost of inlining `site` from the caller's budgets, or says that there is no room.
    pub fn pay(&mut self, editor: &mut Editor, site: &Site) -> Result<(), &'static str> {
        let steps = site.body.dfg.num_values() / VALUES_PER_STEP;
        if !editor.scope.work.try_spend(steps) {
            return Err("the caller's budget of work is spent");
        }

        // The callee's accesses keep their regions only if those are program-wide.
        let mut new_regions = Vec::new();
        if editor.scope.program.has_program_wide_regions {
            new_regions.extend(region_ids(site.body).filter(|id| !self.regions.contains(id)));
        }
        let blocks = self.blocks + site.info.blocks;
        let regions = self.regions.len() + new_regions.len();
        let alias_cost = growth::alias_cost(regions, blocks)
            - growth::alias_cost(self.regions.len(), self.blocks);
        let growth = code_growth(editor.func(), site)
            + Growth::nesting(site.info.blocks, site.loop_depth)
            + Growth::of_compile_cost(alias_cost);

        // A function with one call moves, and brings its own budget.
        let brought = site.moved_budget.map_or(0, Budget::size_limit);
        if growth.total() > 0 && !editor.has_room_for(growth.total() - brought) {
            return Err("the caller has grown as much as its budget allows");
        }
        if let Some(budget) = site.moved_budget {
            editor.absorb_budget(budget);
        }
        editor.grow(growth);

        self.code += site.info.size.code;
        self.frame += site.info.size.frame;
        self.blocks = blocks;
        self.regions.extend(new_regions);
        Ok(())
    }
}

fn region_ids(func: &Function) -> impl Iterator<Item = u32> + '_ {
    func.dfg
        .alias_regions
        .iter()
        .map(|(_, region)| region.user_id)
}

/// Returns the instructions and block arguments that inlining `site` adds to `caller`.
fn code_growth(caller: &Function, site: &Site) -> Growth {
    let call_size = growth::size_of_inst(caller, site.call);
    // Each call in the callee gets a copy of this call's handlers. The last destination is the
    // normal return.
    let handlers = edges::destinations(caller, site.call).iter().rev().skip(1);
    let arguments_per_call: usize = handlers
        .map(|handler| 1 + handler.len(&caller.dfg.value_lists))
        .sum();
    Growth::of_code(site.info.size.copy_cost - call_size)
        + Growth::arguments(arguments_per_call * site.info.size.calls)
}
