//! A function on its way into a program.

use cranelift_codegen::ir::Function;

use crate::analysis::cost::Budget;
use crate::clif::target::Target;
use crate::clif::{self, location};

/// A function that is ready to join a program. Readying it is most of the work, and any thread can
/// do that.
pub struct PreparedFunction {
    pub body: Function,
    pub is_opaque: bool,
    pub is_changed: bool,
    pub(super) budget: Budget,
    pub(super) shadowed_traps: Vec<location::Shadowing>,
}

impl PreparedFunction {
    pub fn new(mut body: Function, target: Target) -> Self {
        let (is_opaque, mut shadowed_traps) = (
            clif::normalize::obstacle(&body, target).is_some(),
            Vec::new(),
        );
        if !is_opaque {
            shadowed_traps = location::shadowings(&body);
            clif::normalize::prepare(&mut body);
        }
        let budget = Budget::new(&body);
        Self {
            body,
            is_opaque,
            is_changed: false,
            budget,
            shadowed_traps,
        }
    }

    /// One that the passes must leave exactly as it is, with all that it names.
    pub fn into_opaque(self, original: &Function) -> Self {
        Self {
            body: original.clone(),
            is_opaque: true,
            is_changed: false,
            ..self
        }
    }
}
