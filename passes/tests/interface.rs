//! The traits that users may rely on. Most of these hold by inference, so a private change could
//! lose them.

use std::fmt::Debug;
use std::hash::Hash;

use gatelift::inspect::*;
use gatelift::*;

/// Fails to compile unless each of the types has the bounds.
macro_rules! assert_bounds {
    ([$($bounds:tt)*]: $($ty:ty),*) => {{
        fn check<T: $($bounds)*>() {}
        $(check::<$ty>();)*
    }};
}

#[test]
fn settings_and_results_can_be_shown_copied_and_shared() {
    assert_bounds!([Debug + Clone + Send + Sync]:
        Optimizer, Level, &'static Pass, Program, Report, Remark, RemarkKind, Snapshot, Statistic, ValueNumbers);
    assert_bounds!([Debug + Clone + Send + Sync]:
        Attributes, FunctionAttributes, ValueAttributes, DataAttributes, Library, Body);
    assert_bounds!([Debug + Clone + Eq + Send + Sync]: Symbol, Memory, Returns, Inline, Allocation, InlinedCall);
    assert_bounds!([std::panic::UnwindSafe + std::panic::RefUnwindSafe]: Optimizer, Report, Remark);
    assert_bounds!([Debug + Clone + Eq + Send + Sync]:
        Loop, GatedForm, Term, Range, Recurrence,
        ValueFlow, CharacteristicGraph, FRelation, Dependences, Dependence, Verdict);
    assert_bounds!([Debug + Copy + Eq + Hash + Send + Sync]:
        Visibility, Edge, Placement, Thinning, TermId, TermKind, Definition, Propagation, DependenceKind, Distance);
    assert_bounds!([Debug + Send]: ControlFlow);
    assert_bounds!([Debug]: Prover<'static>);
}

#[test]
fn an_error_can_be_boxed_and_compared() {
    assert_bounds!([std::error::Error + Clone + Eq + Send + Sync + 'static]: Error);
}

#[cfg(feature = "module")]
#[test]
fn a_wrapper_crosses_threads_if_its_module_does() {
    assert_bounds!([Debug + Send + Sync]: OptimizingModule<()>);
}

#[cfg(feature = "jit")]
#[test]
fn the_jit_module_can_go_to_another_thread() {
    assert_bounds!([Debug + Send]: JITModule);
}
