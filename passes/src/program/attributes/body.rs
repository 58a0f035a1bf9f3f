//! Code that stands for an import.

use std::fmt;
use std::sync::Arc;

use cranelift_codegen::ir::{AbiParam, Function, Signature};

use crate::program::FunctionInfo;

/// One function of a [`Library`](crate::Library). A clone shares the code.
#[derive(Clone)]
pub struct Body(Arc<Shared>);

struct Shared {
    original: Function,
    optimized: Function,
    info: FunctionInfo,
}

impl Body {
    pub(crate) fn new(original: Function, optimized: Function, info: FunctionInfo) -> Self {
        Self(Arc::new(Shared {
            original,
            optimized,
            info,
        }))
    }

    /// The function as the embedder wrote it.
    pub(crate) fn original(&self) -> &Function {
        &self.0.original
    }

    pub(crate) fn optimized(&self) -> &Function {
        &self.0.optimized
    }

    pub(crate) fn info(&self) -> &FunctionInfo {
        &self.0.info
    }

    /// Whether it can stand for a callee with `signature`. It is never called, so only the types
    /// matter.
    pub(crate) fn fits(&self, signature: &Signature) -> bool {
        let kind = |param: &AbiParam| (param.value_type, param.purpose);
        let own = &self.optimized().signature;
        let are_alike = |a: &[_], b: &[_]| a.iter().map(kind).eq(b.iter().map(kind));
        are_alike(&own.params, &signature.params) && are_alike(&own.returns, &signature.returns)
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Body({})", self.original().name)
    }
}
