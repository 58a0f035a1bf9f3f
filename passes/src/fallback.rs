//! Keeps the promise that output compiles wherever the input did. A function that would not stays
//! as it was.
//!
//! Most functions use only what every back end lowers. Any other is compiled on trial, and a
//! failure counts against it only if its original compiled.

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

/// The settings of a target that was only lent to the optimiser, from which it can be built again.
/// Unlike the target itself, they leave `Optimizer` unwind-safe.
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
    target: Target,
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
        Self {
            originals,
            targets: isas.map(TrialTarget::new).collect(),
        }
    }

    /// Returns why `optimized` cannot stand in for the original at `position`, if it cannot.
    pub fn objection(&self, position: usize, optimized: &Function) -> Option<String> {
        for target in &self.targets {
            let Some(error) = target.compile_error(optimized) else {
                continue;
            };
            let was_compiling = target
                .was_compiling
                .get_or_init(|| self.compiling_originals(target));
            if was_compiling[position] {
                return Some(describe(target.isa, &error));
            }
        }
        None
    }

    /// Returns whether each original compiles, with all that it leads to. Nothing is promised of a
    /// function whose callee does not compile, so it may as well inline that.
    fn compiling_originals(&self, target: &TrialTarget) -> Vec<bool> {
        let mut failing = Vec::new();
        for (position, func) in self.originals.iter().enumerate() {
            // A failure here only spares a function from being put back, so one that is missed does
            // no harm.
            if target.compile_error(func).is_some() {
                failing.push(position);
            }
        }

        // Spread the failures to callers. Each list of callers is taken once, so cycles end.
        let mut callers = self.callers_by_name();
        let mut compiles = vec![true; self.originals.len()];
        while let Some(position) = failing.pop() {
            compiles[position] = false;
            if let Some(positions) = callers.remove(&self.originals[position].name) {
                failing.extend(positions);
            }
        }
        compiles
    }

    /// Returns the positions of the originals that declare each function.
    fn callers_by_name(&self) -> FxHashMap<UserFuncName, Vec<usize>> {
        let mut callers = FxHashMap::<_, Vec<_>>::default();
        for (position, func) in self.originals.iter().enumerate() {
            for callee in func.dfg.ext_funcs.values() {
                if let Some(name) = calls::defined_name(func, &callee.name) {
                    callers.entry(name).or_default().push(position);
                }
            }
        }
        callers
    }
}

impl<'a> TrialTarget<'a> {
    fn new(isa: &'a dyn TargetIsa) -> Self {
        Self {
            isa,
            target: Target::of(isa),
            was_compiling: OnceLock::new(),
        }
    }

    /// Returns Cranelift's error for `func`. It is compiled only if there is any doubt.
    fn compile_error(&self, func: &Function) -> Option<String> {
        if lowering::is_sure_to_compile(func, self.target) {
            return None;
        }
        lowering::try_to_compile(func, self.isa).err()
    }
}

/// Words a compilation error as a reason to keep the original.
pub fn describe(isa: &dyn TargetIsa, error: &str) -> String {
    format!(
        "its optimised body does not compile for {}: {error}",
        isa.triple().architecture
    )
}

/// Leaves the remark that `original` was kept. `name` is what its module calls it.
pub fn remark(log: &mut RewriteLog, original: &Function, name: Option<String>, reason: &str) {
    // To begin a pass in `log` itself would drop its earlier remarks of this kind.
    let mut fork = log.fork();
    fork.function_name = name;
    fork.begin("compile");
    fork.remark(original, None, RemarkKind::Missed, |_| {
        format!("it stays as it was, since {reason}")
    });
    log.absorb(fork);
}
