//! How far a caller may grow: its limits on code and frame, and what each call draws from its
//! budget of growth.

use cranelift_codegen::ir::Function;
use rustc_hash::FxHashSet;

use super::cost::Site;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size::Size;
use crate::analysis::cost::{Growth, growth};
use crate::clif::edges;
use crate::transform::Editor;

/// Beyond this size Cranelift's register allocator gets slow, and its code worse.
const LARGEST_CALLER: u32 = 10_000;
const LARGEST_FRAME: u64 = 4096;
/// Recursion multiplies a frame by its depth.
const LARGEST_RECURSIVE_FRAME: u64 = 256;

/// The caller as it will be, once the calls paid for so far have been inlined.
pub struct Account {
    code: u32,
    frame: u64,
    largest_frame: u64,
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
            largest_frame: if is_recursive {
                LARGEST_RECURSIVE_FRAME
            } else {
                LARGEST_FRAME
            },
            blocks: cfg.order().len(),
            regions: region_ids(caller).collect(),
        }
    }

    /// Whether the caller stays within its limits on code and frame. A callee that adds no code, or
    /// no slot, always fits that limit.
    pub fn has_space(&self, site: &Site, is_shrinking: bool) -> bool {
        let added = site.info.size;
        let code_fits = is_shrinking || self.code + added.code <= LARGEST_CALLER;
        let frame_fits = added.frame == 0 || self.frame + added.frame <= self.largest_frame;
        code_fits && frame_fits
    }

    /// Returns whether there was room.
    pub fn pay(&mut self, editor: &mut Editor, site: &Site) -> bool {
        let mut new_regions = Vec::new();
        // Otherwise the callee's accesses lose their regions.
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
        let moved = site.is_only_call.then_some(site.budget);
        let room = editor.room() + moved.map_or(0, |moved| moved.size_limit());
        if growth.total() > room.max(0) {
            return false;
        }
        if let Some(moved) = moved {
            editor.absorb_budget(moved);
        }
        editor.grow(growth);
        self.code += site.info.size.code;
        self.frame += site.info.size.frame;
        self.blocks = blocks;
        self.regions.extend(new_regions);
        true
    }
}

fn region_ids(func: &Function) -> impl Iterator<Item = u32> + '_ {
    func.dfg
        .alias_regions
        .iter()
        .map(|(_, region)| region.user_id)
}

fn code_growth(caller: &Function, site: &Site) -> Growth {
    let call = growth::size_of_inst(caller, site.call);
    // Each call in the callee gets a copy of this call's handlers. The last destination is the
    // normal return.
    let handlers = edges::destinations(caller, site.call).iter().rev().skip(1);
    let per_call: usize = handlers
        .map(|handler| 1 + handler.len(&caller.dfg.value_lists))
        .sum();
    Growth::of_code(site.info.copy_size - call) + Growth::arguments(per_call * site.info.calls)
}
