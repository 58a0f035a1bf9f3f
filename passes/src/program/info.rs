//! What callers want to know about a function.

use super::Reference;
use crate::analysis::Analyses;
use crate::analysis::cost::size::Size;
use crate::analysis::memory::Summary;
use crate::clif::splice::InliningConstraints;
use crate::clif::{self, calls};

pub struct FunctionInfo {
    pub summary: Summary,
    pub size: Size,
    pub blocks: usize,
    pub constraints: InliningConstraints,
    pub calls_itself: bool,
    /// The depth of its deepest loop.
    pub loop_depth: u32,
    /// Whether it accesses a volatile region. The `volatile` flag does not count.
    pub has_volatile_accesses: bool,
}

impl FunctionInfo {
    /// `references` are those that the function's body makes to other functions and to itself.
    pub fn of(analyses: Analyses, references: &[Reference]) -> Self {
        let Analyses {
            func, cfg, scope, ..
        } = analyses;
        let calls_itself = references
            .iter()
            .any(|reference| scope.is_self_call(func, reference.inst));
        let size = Size::of(func);
        let mut summary = if calls_itself {
            Summary::of_recursive(func, cfg, scope)
        } else {
            Summary::of(analyses)
        };
        if let Some(attributes) = scope.own_attributes()
            && !calls::passes_struct(&func.signature)
        {
            summary = summary.given(attributes);
        }
        let headers = cfg.order().iter().filter(|&&block| cfg.is_header(block));
        let loop_depth = headers.map(|&header| cfg.loops().depth(header)).max();
        let has_volatile_accesses = scope.has_volatile_regions()
            && clif::insts(func).any(|inst| scope.is_in_volatile_region(func, inst));
        Self {
            summary,
            size,
            blocks: cfg.order().len(),
            constraints: InliningConstraints::of(func),
            calls_itself,
            loop_depth: loop_depth.unwrap_or(0),
            has_volatile_accesses,
        }
    }
}
