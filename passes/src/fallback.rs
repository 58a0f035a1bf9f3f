//! Keeps the promise that output compiles wherever the input did. A function that would not stays
//! as it was.

use std::fmt;
use std::sync::{Arc, OnceLock};

use cranelift_codegen::ir::{Function, UserFuncName};
use cranelift_codegen::isa::{self, OwnedTargetIsa, TargetIsa};
use cranelift_codegen::settings::Flags;
use rustc_hash::FxHashMap;

use crate::RemarkKind;
use crate::clif::target::Target;
use crate::clif::{calls, lowering};
use crate::transform::RewriteLog;

/// A target that was only lent to the optimiser, as a recipe for making it again. Unlike the target
/// itself, a recipe leaves `Optimizer` unwind-safe.
#[derive(Clone)]
pub struct SavedIsa {
    builder: Arc<isa::Builder>,
    flags: Flags,
}

impl SavedIsa {
    pub fn new(isa: &dyn TargetIsa) -> Self {
        Self {
            builder: Arc::new(isa::Builder::from_target_isa(isa)),
            flags: isa.flags().clone(),
        }
    }

    pub fn build(&self) -> OwnedTargetIsa {
        self.builder
            .finish(self.flags.clone())
            .expect("these settings have made a target before")
    }
}

impl fmt::Debug for SavedIsa {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.builder.triple())
    }
}

/// Judges the optimised versions of some functions, for targets that they must still compile for.
pub struct Trial<'a> {
    originals: Vec<&'a Function>,
    targets: Vec<TrialTarget<'a>>,
}

struct TrialTarget<'a> {
    isa: &'a dyn TargetIsa,
    traits: Target,
    /// Whether each original compiles, with all that it leads to. This is needed only after a
    /// failure.
    was_compiling: OnceLock<Vec<bool>>,
}

impl<'a> Trial<'a> {
    pub fn new(
        originals: Vec<&'a Function>,
        first: Option<&'a dyn TargetIsa>,
        others: &'a [OwnedTargetIsa],
    ) -> Self {
        let isas = first.into_iter().chain(others.iter().map(|isa| &**isa));
        let target = |isa| TrialTarget {
            isa,
            traits: Target::of(isa),
            was_compiling: OnceLock::new(),
        };
        Self {
            originals,
            targets: isas.map(target).collect(),
        }
    }

    /// Why `optimized` cannot stand in for the original at `position`, if it cannot.
    pub fn objection(&self, position: usize, optimized: &Function) -> Option<String> {
        for target in &self.targets {
            if !lowering::is_sure_to_compile(optimized, target.traits)
                && let Err(error) = lowering::try_to_compile(optimized, target.isa)
                && target
                    .was_compiling
                    .get_or_init(|| self.compiling_originals(target))[position]
            {
                return Some(describe(target.isa, &error));
            }
        }
        None
    }

    /// Nothing is promised of a function whose callee does not compile, so it may as well inline
    /// that.
    fn compiling_originals(&self, target: &TrialTarget) -> Vec<bool> {
        let mut callers = FxHashMap::<UserFuncName, Vec<usize>>::default();
        let mut failing = Vec::new();
        for (position, &func) in self.originals.iter().enumerate() {
            for name in func
                .dfg
                .ext_funcs
                .values()
                .filter_map(|callee| calls::defined_name(func, &callee.name))
            {
                callers.entry(name).or_default().push(position);
            }
            // A failure here only spares a function from being put back, so one that is missed does
            // no harm.
            if !lowering::is_sure_to_compile(func, target.traits)
                && lowering::try_to_compile(func, target.isa).is_err()
            {
                failing.push(position);
            }
        }
        let mut compiles = vec![true; self.originals.len()];
        while let Some(position) = failing.pop() {
            compiles[position] = false;
            failing.extend(
                callers
                    .remove(&self.originals[position].name)
                    .unwrap_or_default(),
            );
        }
        compiles
    }
}

pub fn describe(isa: &dyn TargetIsa, error: &str) -> String {
    format!(
        "its optimised body does not compile for {}: {error}",
        isa.triple().architecture
    )
}

/// Leaves the remark that `original` was kept.
pub fn remark(log: &mut RewriteLog, original: &Function, reason: &str) {
    // To begin a pass in `log` itself would drop its earlier remarks of this kind.
    let mut fork = log.fork();
    fork.begin("compile");
    fork.remark(original, None, RemarkKind::Missed, |_| {
        format!("it stays as it was, since {reason}")
    });
    log.absorb(fork);
}
