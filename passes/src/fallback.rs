//! Keeps the promise that output compiles wherever the input did. A function that would not stays as it was.

use std::fmt;
use std::sync::Arc;

use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{self, OwnedTargetIsa, TargetIsa};
use cranelift_codegen::settings::Flags;

use crate::RemarkKind;
use crate::clif::lowering;
use crate::clif::target::Target;
use crate::transform::Journal;

/// A target that was only lent to the optimiser, as a recipe for making it again.
#[derive(Clone)]
pub struct SavedIsa {
    builder: Arc<isa::Builder>,
    flags: Flags,
}

impl SavedIsa {
    pub fn new(isa: &dyn TargetIsa) -> Self {
        Self { builder: Arc::new(isa::Builder::from_target_isa(isa)), flags: isa.flags().clone() }
    }

    pub fn build(&self) -> OwnedTargetIsa {
        self.builder.finish(self.flags.clone()).expect("these settings have made a target before")
    }
}

impl fmt::Debug for SavedIsa {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.builder.triple())
    }
}

/// Targets that optimised functions must still compile for.
pub struct Trial<'a>(Vec<(&'a dyn TargetIsa, Target)>);

impl<'a> Trial<'a> {
    pub fn new(first: Option<&'a dyn TargetIsa>, others: &'a [OwnedTargetIsa]) -> Self {
        let isas = first.into_iter().chain(others.iter().map(|isa| &**isa));
        Self(isas.map(|isa| (isa, Target::of(isa))).collect())
    }

    /// Why `optimized` cannot stand in for `original`, if it cannot.
    pub fn objection(&self, original: &Function, optimized: &Function) -> Option<String> {
        for &(isa, target) in &self.0 {
            if !lowering::is_sure_to_compile(optimized, target)
                && let Err(error) = lowering::try_to_compile(optimized, isa)
                && lowering::try_to_compile(original, isa).is_ok()
            {
                return Some(describe(isa, &error));
            }
        }
        None
    }
}

pub fn describe(isa: &dyn TargetIsa, error: &str) -> String {
    format!("its optimised body does not compile for {}: {error}", isa.triple().architecture)
}

/// Leaves the remark that `original` was kept.
pub fn remark(journal: &mut Journal, original: &Function, reason: &str) {
    // To begin a pass in `journal` itself would drop its earlier remarks of this kind.
    let mut fork = journal.fork();
    fork.begin("compile");
    fork.remark(original, None, RemarkKind::Missed, |_| format!("it stays as it was, since {reason}"));
    journal.absorb(fork);
}
