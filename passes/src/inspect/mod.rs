//! Read-only views of the analyses behind the passes.
//!
//! Each takes a function that Cranelift's verifier accepts, and describes it as it was then. Like
//! Cranelift, they may panic on one that it rejects. Later releases may prove more, and reword the
//! parts that are text. Each but `ControlFlow` can also be given [`Attributes`].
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
pub use self::value_flow::{CharacteristicGraph, Dependence, Dependences, ValueFlow, Verdict};
use crate::analysis::gated::{Form, Gated};
pub use crate::analysis::sparse::Placement;
pub use crate::analysis::value_flow::{DependenceKind, Distance, FRelation, Propagation};
use crate::analysis::{Analyses, Cache};
use crate::clif::target::Target;
use crate::program::{Attributes, CallGraph, PreparedFunction, Scope};

/// Lends `describe` the analyses of a copy of `func`. Returns `None` if that has no body, or is one
/// that the passes leave alone.
fn with_analyses<T>(
    func: &Function,
    isa: &dyn TargetIsa,
    attributes: &Attributes,
    describe: impl FnOnce(Analyses) -> T,
) -> Option<T> {
    // The function is a program of its own, so only attributes tell of its callees.
    let target = Target::of(isa);
    let mut program = CallGraph::new(target, attributes.clone().into());
    let id = program.add(None, PreparedFunction::new(func.clone(), target), true);
    if program.members[id].is_opaque {
        return None;
    }
    let scope = Scope::new(&program, id);
    let cache = Cache::default();
    let analyses = Analyses::new(program.body(id), &scope, &cache);
    Some(describe(analyses))
}

/// Lends `describe` a gated form of `func`. Returns `None` where `with_analyses` does.
fn with_gated<T>(
    func: &Function,
    isa: &dyn TargetIsa,
    attributes: &Attributes,
    form: Form,
    describe: impl FnOnce(Gated) -> T,
) -> Option<T> {
    with_analyses(func, isa, attributes, |analyses| {
        describe(Gated::new(analyses, form))
    })
}
