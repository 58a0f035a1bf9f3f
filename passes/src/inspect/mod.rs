//! Read-only views of the analyses behind the passes.
//!
//! Each takes a function that Cranelift's verifier accepts, and describes it as it was then.

mod control;
mod flow;
mod gated;
mod symbolic;

use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;

pub use crate::analysis::flow::{DependenceKind, Distance, Propagation};
pub use control::{ControlFlow, Edge, Loop};
pub use flow::{CharacteristicGraph, Dependence, Dependences, FRelation, ValueFlow, Verdict};
pub use gated::{Definition, GatedForm, Term, TermId, TermKind, Thinning, ValueNumbers};

pub use symbolic::{Prover, Range, Recurrence};

use crate::analysis::gated::{Form, Gated};
use crate::analysis::program::{Program, Scope};
pub use crate::analysis::sparse::Method as Placement;
use crate::clif::target::Target;

fn with_gated<T>(
    func: &Function,
    isa: &dyn TargetIsa,
    form: Form,
    work: impl FnOnce(Gated) -> T,
) -> Option<T> {
    let mut program = Program::default();
    let id = Some(program.add(None, func.clone(), true, Target::of(isa)))
        .filter(|&id| !program.members[id].is_opaque)?;
    let (func, scope) = (program.body(id), Scope::new(&program, id));
    Some(work(Gated::new(
        func,
        &crate::analysis::control::ControlFlow::new(func),
        &scope,
        Target::of(isa),
        form,
    )))
}
