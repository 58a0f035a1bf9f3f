//! The view of what the prover knows: ranges, decided comparisons, recurrences and trip counts.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Value};
use gatelift::inspect::{ControlFlow, Prover, Range};
use serde_json::json;

use super::Picture;

pub fn symbolic(func: &Function, flow: &ControlFlow, prover: &mut Prover) -> Picture {
    let (mut picture, mut entries) = (Picture::default(), Vec::new());
    for block in func.layout.blocks() {
        let mut facts = loop_facts(func, flow, prover, block);
        let mut defined = func.dfg.block_params(block);
        for inst in func.layout.block_insts(block) {
            facts.extend(
                defined
                    .iter()
                    .filter_map(|&value| value_fact(func, prover, inst, value)),
            );
            defined = func.dfg.inst_results(inst);
        }
        let lines: Vec<_> = facts
            .iter()
            .map(|(subject, _, text)| format!("{subject} {text}"))
            .collect();
        if !lines.is_empty() {
            picture.lines.push(format!("{block}:"));
            picture
                .lines
                .extend(lines.iter().map(|line| format!("    {line}")));
        }
        picture.graph.node(
            block,
            lines
                .iter()
                .fold(format!("{block}"), |label, line| label + "\n" + line),
        );
        func.block_successors(block)
            .for_each(|successor| picture.graph.edge(block, successor, ""));
        entries.extend(facts.into_iter().map(|(subject, kind, text)| json!({ "block": block.to_string(), "subject": subject, "kind": kind, "text": text })));
    }
    picture.fields.insert("facts".to_owned(), entries.into());
    picture
}

/// Its subject, its kind, and what it says.
type Fact = (String, &'static str, String);

fn loop_facts(
    func: &Function,
    flow: &ControlFlow,
    prover: &mut Prover,
    header: Block,
) -> Vec<Fact> {
    if flow.loops().iter().all(|cycle| cycle.header != header) {
        return Vec::new();
    }
    let ends = if prover.ends(header) {
        "ends"
    } else {
        "may not end"
    };
    let mut facts = vec![("the loop".to_owned(), "termination", ends.to_owned())];
    facts.extend(
        prover
            .trip_counts(header)
            .into_iter()
            .map(|(block, count)| {
                (
                    format!("the test in {block}"),
                    "trip count",
                    format!("passes {count}"),
                )
            }),
    );
    for &param in func.dfg.block_params(header) {
        let Some(recurrence) = prover.recurrence(param) else {
            continue;
        };
        let form = recurrence
            .closed_form
            .map(|form| format!("= {form}"))
            .or(recurrence
                .increment
                .map(|increment| format!("+= {increment}")));
        facts.extend(form.map(|form| (param.to_string(), "recurrence", form)));
        facts.extend(recurrence.trends.into_iter().map(|trend| {
            let never = if trend.unsigned() == IntCC::UnsignedLessThanOrEqual {
                "falls"
            } else {
                "rises"
            };
            (
                param.to_string(),
                "trend",
                format!(
                    "never {never}, {}",
                    if trend == trend.unsigned() {
                        "unsigned"
                    } else {
                        "signed"
                    }
                ),
            )
        }));
    }
    facts
}

/// `next` is the instruction after the definition of `value`.
fn value_fact(func: &Function, prover: &mut Prover, next: Inst, value: Value) -> Option<Fact> {
    let ty = func.dfg.value_type(value);
    match func
        .dfg
        .value_def(value)
        .inst()
        .map(|inst| func.dfg.insts[inst])
    {
        Some(InstructionData::UnaryImm { .. }) => None,
        Some(InstructionData::IntCompare {
            cond, args: [x, y], ..
        }) => Some((
            value.to_string(),
            "comparison",
            format!("is {}", prover.compare(next, cond, x, y)?),
        )),
        _ => {
            let Range {
                signed,
                unsigned,
                bits,
                ..
            } = prover.range(next, value)?;
            let (by_sign, by_size) = (
                signed.end().abs_diff(*signed.start()),
                unsigned.end() - unsigned.start(),
            );
            let mut parts = Vec::new();
            if by_sign.min(by_size) != u64::MAX >> (64 - ty.bits()) {
                parts.push(if by_sign < by_size {
                    format!("is in {signed:?}")
                } else {
                    format!("is in {unsigned:?}")
                });
            }
            if by_size != 0 && bits & bits.wrapping_add(1) != 0 {
                parts.push(format!("has only the bits {bits:#x}"));
            }
            (!parts.is_empty()).then(|| (value.to_string(), "range", parts.join(", and ")))
        }
    }
}
