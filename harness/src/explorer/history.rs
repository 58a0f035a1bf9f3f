//! A function's text as the passes changed it: each distinct line once, and an edit script for each
//! pass.

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData};
use gatelift::{Remark, Snapshot};
use imara_diff::{Algorithm, Diff, InternedInput};
use serde::Serialize;

use crate::clif;

/// The text, and the number of the instruction if it is one.
type Line = (String, Option<u32>);

#[derive(Serialize)]
pub struct History {
    lines: Vec<Line>,
    /// Positions in `lines`.
    input: Vec<u32>,
    steps: Vec<Step>,
    missed: Vec<Note>,
}

#[derive(Serialize)]
struct Step {
    pass: &'static str,
    /// Each replaces the lines from one position up to another, in the text before the pass.
    edits: Vec<(u32, u32, Vec<u32>)>,
    notes: Vec<Note>,
}

#[derive(Serialize)]
struct Note {
    pass: &'static str,
    instruction: Option<u32>,
    message: String,
}

impl Note {
    fn of(remark: &Remark) -> Self {
        Self {
            pass: remark.pass,
            instruction: remark.instruction.map(Inst::as_u32),
            message: remark.message.clone(),
        }
    }
}

impl History {
    pub fn new(original: &Function, snapshots: &[&Snapshot], missed: &[&Remark]) -> Self {
        let (mut texts, mut steps) = (InternedInput::default(), Vec::new());
        texts.update_before(listing(original).into_iter());
        let input = texts.before.iter().map(|token| token.0).collect();
        for snapshot in snapshots {
            texts.update_after(listing(&snapshot.function).into_iter());
            let edit = |hunk: imara_diff::Hunk| {
                let added = texts.after[hunk.after.start as usize..hunk.after.end as usize]
                    .iter()
                    .map(|token| token.0);
                (hunk.before.start, hunk.before.end, added.collect())
            };
            let edits: Vec<_> = Diff::compute(Algorithm::Histogram, &texts)
                .hunks()
                .map(edit)
                .collect();
            if !edits.is_empty() {
                steps.push(Step {
                    pass: snapshot.pass,
                    edits,
                    notes: snapshot.remarks.iter().map(Note::of).collect(),
                });
            }
            std::mem::swap(&mut texts.before, &mut texts.after);
        }
        let lines = (0..texts.interner.num_tokens())
            .map(|token| texts.interner[token.into()].clone())
            .collect();
        Self {
            lines,
            input,
            steps,
            missed: missed.iter().copied().map(Note::of).collect(),
        }
    }
}

/// Like CLIF, but with each declaration shown where it is used.
fn listing(func: &Function) -> Vec<Line> {
    let mut lines = vec![(format!("function {}{}", func.name, func.signature), None)];
    for block in func.layout.blocks() {
        lines.push((header(func, block), None));
        lines.extend(
            func.layout
                .block_insts(block)
                .map(|inst| (instruction(func, inst), Some(inst.as_u32()))),
        );
    }
    lines
}

fn header(func: &Function, block: Block) -> String {
    let params: Vec<_> = func
        .dfg
        .block_params(block)
        .iter()
        .map(|&param| format!("{param}: {}", func.dfg.value_type(param)))
        .collect();
    let params = if params.is_empty() {
        String::new()
    } else {
        format!("({})", params.join(", "))
    };
    format!(
        "{block}{params}{}:",
        if func.layout.is_cold(block) {
            " cold"
        } else {
            ""
        }
    )
}

fn instruction(func: &Function, inst: Inst) -> String {
    use InstructionData::{Call, FuncAddr, StackAddr, TryCall, UnaryGlobalValue};
    let meaning = match func.dfg.insts[inst] {
        Call { func_ref, .. } | TryCall { func_ref, .. } | FuncAddr { func_ref, .. } => {
            format!(
                "  ; {}",
                clif::spell(func, &func.dfg.ext_funcs[func_ref].name)
            )
        }
        StackAddr { stack_slot, .. } => {
            format!("  ; {} bytes", func.sized_stack_slots[stack_slot].size)
        }
        UnaryGlobalValue { global_value, .. } => {
            format!("  ; {}", func.global_values[global_value])
        }
        _ => String::new(),
    };
    let location = Some(func.srcloc(inst)).filter(|location| !location.is_default());
    format!(
        "    {}{meaning}{}",
        func.dfg.display_inst(inst),
        location.map_or(String::new(), |location| format!("  ; {location}"))
    )
}
