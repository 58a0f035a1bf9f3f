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
use crate::analysis;
use crate::analysis::gated::{Form, Gated};
pub use crate::analysis::sparse::Placement;
pub use crate::analysis::value_flow::{DependenceKind, Distance, Propagation};
use crate::clif::target::Target;
use crate::program::{CallGraph, PreparedFunction, Scope};

/// `None` if `func` has no body, or is one that the passes leave alone.
fn with_gated<T>(
    func: &Function,
    isa: &dyn TargetIsa,
    form: Form,
    work: impl FnOnce(Gated) -> T,
) -> Option<T> {
    let (mut program, target) = (CallGraph::default(), Target::of(isa));
    let id = program.add(None, PreparedFunction::new(func.clone(), target), true);
    if program.members[id].is_opaque {
        return None;
    }
    let (func, scope) = (program.body(id), Scope::new(&program, id));
    let cfg = analysis::control::ControlFlow::new(func);
    Some(work(Gated::new(func, &cfg, &scope, target, form)))
}
