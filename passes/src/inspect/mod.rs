//! Read-only views of the analyses behind the passes.
//!
//! Each takes a function that Cranelift's verifier accepts, and describes it as it was then.

mod control;
mod gated;
mod symbolic;

use cranelift_codegen::ir::{Function, Value};
use cranelift_codegen::isa::TargetIsa;
use rustc_hash::FxHashMap;

pub use control::{ControlFlow, Edge, Loop};
pub use gated::{Definition, GatedForm, Term, TermId, TermKind, Thinning, ValueNumbers};

pub use symbolic::{Prover, Range, Recurrence};

use crate::analysis::gated::{Form, Gated, Node};
use crate::analysis::program::{Program, Scope};
pub use crate::analysis::sparse::Method as Placement;
use crate::clif::{self, target::Target};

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

/// The first value that has each node.
fn names(gated: &Gated) -> FxHashMap<Node, Value> {
    let values: Vec<_> =
        gated.flow.order().iter().flat_map(|&block| clif::values_of(gated.func, block)).collect();
    values.into_iter().rev().map(|value| (gated.node(value), value)).collect()
}
