//! What went wrong with a case.

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use serde::{Deserialize, Serialize};

use super::compare::Finding;
use super::observation::Aspect;
use crate::text;

#[derive(Clone, Serialize, Deserialize)]
pub struct Fault {
    pub kind: FaultKind,
    pub description: String,
    /// The position of the call that shows it.
    pub call: Option<usize>,
    /// Whether the passes are to blame, and not Cranelift or an attribute.
    pub is_ours: bool,
}

/// Two faults of one kind are likely to have one cause.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum FaultKind {
    /// The process that judged the case crashed or hung.
    Death,
    Panic,
    Invalid,
    Uncompilable,
    Unlinkable,
    Different(Aspect),
    FalseAttribute,
}

impl Fault {
    pub fn new(kind: FaultKind, description: impl ToString) -> Self {
        Self {
            kind,
            description: description.to_string(),
            call: None,
            is_ours: true,
        }
    }

    /// `place` is that of `Case::place`.
    pub fn of(
        finding: Finding,
        func: &Function,
        arguments: &[DataValue],
        place: &str,
    ) -> Option<Self> {
        let call = text::spell_call(&func.name, arguments);
        let (is_ours, difference) = match finding {
            Finding::FalseAttribute { description, .. } => {
                let description = format!("{call}{place} shows that {description}");
                return Some(Self {
                    is_ours: false,
                    ..Self::new(FaultKind::FalseAttribute, description)
                });
            }
            Finding::Same | Finding::Undecided(_) => return None,
            Finding::Ours(difference) => (true, difference),
            Finding::Cranelifts(difference) => (false, difference),
        };
        let description = format!("{call}{place} {}", difference.description);
        Some(Self {
            kind: FaultKind::Different(difference.aspect),
            description,
            call: None,
            is_ours,
        })
    }
}
