//! A set of functions to optimise together.
//!
//! `Program` is the embedder's list of them. The passes work on a `CallGraph` of copies, and each
//! function sees the others through its `Scope`.

mod attributes;
mod call_graph;
mod info;
mod names;
mod outcome;
mod prepared;
mod scope;

use cranelift_codegen::ir::Function;

pub use self::attributes::{
    Allocation, Attributes, Body, Contents, DataAttributes, FunctionAttributes, Inline, Memory,
    RegionAttributes, Returns, Symbol, SymbolId, ValueAttributes,
};
pub use self::call_graph::{CallGraph, FuncId, Reference};
pub use self::info::FunctionInfo;
pub use self::outcome::{Awaited, Measurements, Outcome};
pub use self::prepared::PreparedFunction;
pub use self::scope::Scope;

/// Who may call a function of a [`Program`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Visibility {
    /// Code or data outside the program may refer to it. It stays, with its signature.
    Exported,
    /// Only the program's functions name it. Its signature may change, and it may be removed.
    Private,
}

/// Functions that call each other by name.
///
/// A call of `%f` or `u0:7` means the function whose [`Function::name`] is that, if there is
/// exactly one. Any other callee is outside the program, and may do anything that its
/// [`Attributes`] allow.
/// [`Optimizer::optimize_program`](crate::Optimizer::optimize_program) has an example.
#[derive(Clone, Debug, Default)]
pub struct Program {
    pub(crate) functions: Vec<(Function, Visibility)>,
}

impl Program {
    /// A program without functions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a function. Callers and callees may come in any order.
    pub fn add(&mut self, function: Function, visibility: Visibility) {
        self.functions.push((function, visibility));
    }

    /// The functions that remain, in the order in which they were added.
    pub fn functions(&self) -> impl ExactSizeIterator<Item = &Function> {
        self.functions.iter().map(|(function, _)| function)
    }

    /// Returns the [`functions`](Self::functions) by value.
    pub fn into_functions(self) -> impl ExactSizeIterator<Item = Function> {
        self.functions.into_iter().map(|(function, _)| function)
    }
}
