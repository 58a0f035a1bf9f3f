//! Why a loop stays scalar, and which access or value is the cause.

use cranelift_codegen::ir::{Function, Inst, Value};

use crate::analysis::advice;
use crate::analysis::loops::{NaturalLoop, Reason};
use crate::clif;
use crate::clif::access::Access;
use crate::transform::Editor;

#[derive(Clone, Copy)]
pub struct Obstacle {
    culprit: Culprit,
    /// Continues a sentence about the culprit.
    reason: Reason,
    /// Ends that sentence.
    other: Option<Inst>,
}

#[derive(Clone, Copy)]
enum Culprit {
    Loop,
    Inst(Inst),
    Param(Value),
}

impl Obstacle {
    pub fn of_loop(reason: Reason) -> Self {
        Self::new(Culprit::Loop, reason)
    }

    pub fn at(inst: Inst, reason: Reason) -> Self {
        Self::new(Culprit::Inst(inst), reason)
    }

    pub fn of_param(param: Value, reason: Reason) -> Self {
        Self::new(Culprit::Param(param), reason)
    }

    pub fn between(inst: Inst, reason: Reason, other: Inst) -> Self {
        Self {
            other: Some(other),
            ..Self::at(inst, reason)
        }
    }

    fn new(culprit: Culprit, reason: Reason) -> Self {
        Self {
            culprit,
            reason,
            other: None,
        }
    }

    /// Leaves a remark beside the culprit.
    pub fn report(self, editor: &mut Editor, lp: &NaturalLoop) {
        let place = match self.culprit {
            Culprit::Inst(inst) => inst,
            _ => clif::first_inst(editor.func(), lp.header),
        };
        let scope = editor.scope.clone();
        editor.miss(place, |func| {
            let (subject, hint) = match self.culprit {
                Culprit::Loop => ("it".to_owned(), String::new()),
                Culprit::Param(param) => (param.to_string(), String::new()),
                Culprit::Inst(inst) if func.dfg.insts[inst].opcode().is_call() => {
                    let hint = advice::about_first_call(func, &scope, [inst].into_iter());
                    ("it".to_owned(), hint)
                }
                Culprit::Inst(inst) => (describe(func, inst), String::new()),
            };
            let object = match self.other {
                Some(other) => format!(" {}", describe(func, other)),
                None => String::new(),
            };
            format!(
                "the loop stays scalar: {subject} {}{object}{hint}",
                self.reason
            )
        });
    }
}

fn describe(func: &Function, inst: Inst) -> String {
    let opcode = func.dfg.insts[inst].opcode();
    match (Access::of(func, inst), func.dfg.inst_results(inst)) {
        (
            Some(Access {
                stored: Some(value),
                ..
            }),
            _,
        ) => format!("the store of {value}"),
        (Some(_), [result]) => format!("the load of {result}"),
        (_, [result, ..]) => format!("the `{opcode}` for {result}"),
        _ => format!("its `{opcode}`"),
    }
}
