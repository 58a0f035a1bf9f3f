//! What a function hands to its callers while a stage of passes is still running.

use std::sync::Arc;

use cranelift_codegen::ir::Function;
use rustc_hash::FxHashMap;

use super::{FuncId, FunctionInfo, Reference};
use crate::analysis::cost::Budget;

/// One function after a stage of passes.
pub struct Outcome {
    pub body: Function,
    pub budget: Budget,
    pub is_changed: bool,
    /// The measurements of the new body. `None` if the measurements in the call graph still hold.
    pub measurements: Option<Measurements>,
    /// The outcomes that this function could see. A caller that inlines it can see them too.
    pub awaited: Arc<Awaited>,
}

pub struct Measurements {
    pub info: FunctionInfo,
    pub references: Vec<Reference>,
}

/// The functions that are sure to have finished the stage before a given function starts, each with
/// an estimate of its users.
///
/// It starts with the functions that were waited for, and grows as calls are inlined.
pub type Awaited = FxHashMap<FuncId, u32>;
