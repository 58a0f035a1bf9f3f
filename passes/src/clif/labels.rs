//! Value labels, which tell a debugger which values a source variable is in.
//!
//! Between passes each label is on a real value, never on an alias, and is listed in full. A
//! rewrite that makes another value hold the same thing gives it the same labels.

use std::collections::BTreeMap;

use cranelift_codegen::ir::{Function, Value, ValueLabelAssignments, ValueLabelStart};

/// Cranelift follows no longer a chain of `ValueLabelAssignments::Alias`.
const MAX_CHAIN: usize = 10;

/// Gives `copy` the labels of `original`.
pub fn copy(func: &mut Function, original: Value, copy: Value) {
    if func.dfg.values_labels.is_some() {
        let starts = starts_of(func, original).to_vec();
        add(func, copy, starts);
    }
}

/// Moves the labels of each alias to the value that it stands for.
pub fn follow_aliases(func: &mut Function) {
    let Some(labels) = &func.dfg.values_labels else {
        return;
    };
    let mut moves = Vec::new();
    for (&value, assignments) in labels {
        let is_indirect = matches!(assignments, ValueLabelAssignments::Alias { .. });
        if func.dfg.value_is_valid_for_parser(value)
            && (is_indirect || func.dfg.value_is_alias(value))
        {
            moves.push((value, starts_of(func, value).to_vec()));
        }
    }
    if let Some(labels) = &mut func.dfg.values_labels {
        for (value, _) in &moves {
            labels.remove(value);
        }
    }
    // Thousands of aliases may stand for one value, whose labels should be sorted only once.
    let mut arrivals = BTreeMap::<Value, Vec<ValueLabelStart>>::new();
    for (value, starts) in moves {
        let real = func.dfg.resolve_aliases(value);
        arrivals.entry(real).or_default().extend(starts);
    }
    for (value, starts) in arrivals {
        add(func, value, starts);
    }
}

fn starts_of(func: &Function, mut value: Value) -> &[ValueLabelStart] {
    for _ in 0..MAX_CHAIN {
        match func
            .dfg
            .values_labels
            .as_ref()
            .and_then(|labels| labels.get(&value))
        {
            Some(ValueLabelAssignments::Starts(starts)) => return starts,
            Some(ValueLabelAssignments::Alias { value: next, .. }) => value = *next,
            None => break,
        }
    }
    &[]
}

fn add(func: &mut Function, value: Value, mut starts: Vec<ValueLabelStart>) {
    if starts.is_empty() {
        return;
    }
    // Cranelift ignores where a label starts, so one entry for each will do. Keeping more would let
    // them multiply, as copies are made and merged again.
    starts.splice(0..0, starts_of(func, value).iter().cloned());
    starts.sort_by_key(|start| start.label.as_u32());
    starts.dedup_by_key(|start| start.label);
    if let Some(labels) = &mut func.dfg.values_labels {
        labels.insert(value, ValueLabelAssignments::Starts(starts));
    }
}
