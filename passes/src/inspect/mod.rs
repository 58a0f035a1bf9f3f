//! Read-only views of the analyses behind the passes.
//!
//! Each takes a function that Cranelift's verifier accepts, and describes it as it was then. Like
//! Cranelift, they may panic on one that it rejects. Later releases may prove more, and reword the
//! parts that are text.
//!
//! | View | Tells |
//! |---|---|
//! | [`ControlFlow`] | Dominance, control dependence, φ placement and loops |
//! | [`GatedForm`] | Each block parameter as a function of the branches that decide it |
//! | [`ValueNumbers`] | Which values are equal |
//! | [`Prover`] | Comparisons, ranges, recurrences and trip counts |
//! | [`ValueFlow`] | Which instance of which store each load reads |
//! | [`Dependences`] | Which accesses must stay in order, and which loops are parallel |

mod control;
mod gated;
mod symbolic;
mod value_flow;

use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;

pub use self::control::{ControlFlow, Edge, Loop};
pub use self::gated::{Definition, GatedForm, Term, TermId, TermKind, Thinning, ValueNumbers};
pub use self::symbolic::{Prover, Range, Recurrence};
pub use self::value_flow::{
    CharacteristicGraph, Dependence, Dependences, FRelation, ValueFlow, Verdict,
};
use crate::analysis::Analyses;
use crate::analysis::Cache;
use crate::analysis::gated::{Form, Gated};
pub use crate::analysis::sparse::Placement;
pub use crate::analysis::value_flow::{DependenceKind, Distance, Propagation};
use crate::clif::target::Target;
use crate::program::{CallGraph, PreparedFunction, Scope};

/// `None` if `func` has no body, or is one that the passes leave alone.
fn with_analyses<T>(
    func: &Function,
    isa: &dyn TargetIsa,
    work: impl FnOnce(Analyses) -> T,
) -> Option<T> {
    let target = Target::of(isa);
    let mut program = CallGraph::default();
    let id = program.add(None, PreparedFunction::new(func.clone(), target), true);
    if program.members[id].is_opaque {
        return None;
    }
    let scope = Scope::new(&program, id);
    let cache = Cache::default();
    Some(work(Analyses::new(
        program.body(id),
        &scope,
        target,
        &cache,
    )))
}

fn with_gated<T>(
    func: &Function,
    isa: &dyn TargetIsa,
    form: Form,
    work: impl FnOnce(Gated) -> T,
) -> Option<T> {
    with_analyses(func, isa, |analyses| work(Gated::new(analyses, form)))
}
