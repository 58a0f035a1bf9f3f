//! What can go wrong.

use std::fmt;

use cranelift_codegen::ir::UserFuncName;
use cranelift_codegen::verifier::VerifierErrors;

/// Why nothing was optimised. The caller's functions are as they were.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// No pass has this name.
    #[non_exhaustive]
    UnknownPass {
        /// The name that was given.
        name: String,
    },
    /// Cranelift's verifier rejects a function that was passed in.
    #[non_exhaustive]
    InvalidInput {
        /// Its name.
        function: UserFuncName,
        /// What is wrong with it.
        errors: VerifierErrors,
    },
    /// A function cannot be part of a [`Library`](crate::Library).
    #[non_exhaustive]
    UnusableBody {
        /// Its name.
        function: UserFuncName,
        /// Why not.
        reason: &'static str,
    },
    /// A pass left a function that the verifier rejects, which is a bug in gatelift.
    /// Only [`Optimizer::verify_each`](crate::Optimizer::verify_each) finds this.
    #[non_exhaustive]
    BrokenPass {
        /// The name of the pass.
        pass: &'static str,
        /// The name of the function.
        function: UserFuncName,
        /// The broken function, with the verifier's messages beside it.
        listing: String,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::UnknownPass { name } => {
                let names: Vec<_> = crate::Pass::all().iter().map(|pass| pass.name()).collect();
                write!(
                    f,
                    "there is no pass `{name}`; the passes are {}",
                    names.join(", ")
                )
            }
            Self::InvalidInput { function, errors } => {
                write!(f, "{function} is not valid CLIF:\n{errors}")
            }
            Self::UnusableBody { function, reason } => {
                write!(f, "{function} cannot stand for an import: {reason}")
            }
            Self::BrokenPass {
                pass,
                function,
                listing,
            } => {
                write!(f, "the pass `{pass}` broke {function}:\n{listing}")
            }
        }
    }
}

impl std::error::Error for Error {}
