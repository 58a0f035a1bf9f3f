//! A function on its way into a program.

use cranelift_codegen::ir::Function;

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size::Size;
use crate::analysis::cost::{Budget, Walk};
use crate::clif::target::Target;
use crate::clif::{calls, copy, location, normalize, null_base};

/// A function with up to this many blocks fits the processor's cache in any order.
const MAX_CACHED_BLOCKS: usize = 1000;
/// Two blocks count as near in memory if their numbers differ by no more than this.
const MAX_NEAR_DISTANCE: u32 = 16;

/// A function that is ready to join a program. Preparing it is most of the work, and any thread can
/// do that.
pub struct PreparedFunction {
    pub body: Function,
    /// Whether the passes must leave the body exactly as it is.
    pub is_opaque: bool,
    /// Whether `gathered` has renumbered the body.
    pub is_renumbered: bool,
    /// Whether the input declared one of C's memory functions. Renumbering drops a declaration that
    /// is not used, so the body cannot be asked.
    pub(super) declares_memory_libcall: bool,
    pub(super) budget: Budget,
    pub(super) original_size: u32,
    pub(super) shadowed_traps: Vec<location::Shadowing>,
}

impl PreparedFunction {
    pub fn new(mut body: Function, target: Target) -> Self {
        let is_opaque = normalize::obstacle(&body, target).is_some();
        let declares_memory_libcall = calls::declares_memory_libcall(&body);
        let mut shadowed_traps = Vec::new();
        if !is_opaque {
            shadowed_traps = location::shadowings(&body);
            normalize::prepare(&mut body);
            null_base::expose(&mut body, target);
        }
        let size = Size::of(&body);
        Self {
            budget: Budget::new(size.copy_cost, Walk::of(&body)),
            original_size: size.code,
            body,
            is_opaque,
            is_renumbered: false,
            declares_memory_libcall,
            shadowed_traps,
        }
    }

    /// Renumbers the body in the order in which the passes walk it, if they would otherwise miss
    /// the cache at most blocks, as in a generated state machine.
    pub fn gathered(mut self) -> Self {
        if self.is_opaque || self.body.dfg.num_blocks() <= MAX_CACHED_BLOCKS {
            return self;
        }
        let cfg = ControlFlow::new(&self.body);
        let order = cfg.order();
        let far_steps = order
            .windows(2)
            .filter(|pair| pair[0].as_u32().abs_diff(pair[1].as_u32()) > MAX_NEAR_DISTANCE)
            .count();
        if far_steps > order.len().max(MAX_CACHED_BLOCKS) / 2 {
            self.body = copy::reordered(&self.body, order);
            self.is_renumbered = true;
        }
        self
    }

    /// Goes back to `original`, which the passes must then leave as it is, with all that it names.
    pub fn into_opaque(self, original: &Function) -> Self {
        Self {
            body: original.clone(),
            is_opaque: true,
            is_renumbered: false,
            ..self
        }
    }
}
