//! The view of the gated form, and of the values that it shows to be congruent.

use std::collections::BTreeMap;

use cranelift_codegen::ir::Function;
use gatelift::inspect::{GatedForm, TermId, TermKind, ValueNumbers};
use serde_json::json;

use super::Picture;

pub fn gated(func: &Function, form: &GatedForm, numbers: &ValueNumbers) -> Picture {
    let mut uses = vec![0; form.terms().len()];
    form.terms()
        .iter()
        .flat_map(|term| &term.operands)
        .for_each(|operand| uses[operand.index()] += 1);
    let mut printer = Printer {
        form,
        uses,
        names: BTreeMap::new(),
        picture: Picture::default(),
    };
    let mut entries = Vec::new();
    for group in form.definitions().chunk_by(|a, b| a.block == b.block) {
        printer.picture.lines.push(format!("{}:", group[0].block));
        for definition in group {
            let (subject, term) = (
                printer.spell(definition.subject),
                printer.spell(definition.term),
            );
            let is_exit = matches!(form[definition.term].kind, TermKind::Eta(_))
                && defining_block(func, form, definition.subject) != Some(definition.block);
            printer.picture.lines.push(format!(
                "    {subject}{} = {term}",
                if is_exit { " after its loop" } else { "" }
            ));
            printer
                .picture
                .graph
                .dashed_edge(definition.subject.index(), definition.term.index());
            entries.push(json!({ "block": definition.block.to_string(), "subject": definition.subject.index(), "term": definition.term.index() }));
        }
    }

    let (mut picture, mut terms) = (printer.picture, Vec::new());
    for (index, term) in form.terms().iter().enumerate() {
        picture.graph.node(index, head(term.kind));
        term.operands
            .iter()
            .enumerate()
            .for_each(|(position, operand)| {
                picture
                    .graph
                    .edge(index, operand.index(), role(term.kind, position))
            });
        terms.push(json!({ "head": head(term.kind), "operands": term.operands.iter().map(|operand| operand.index()).collect::<Vec<_>>() }));
    }
    let classes = congruent(func, numbers);
    picture.lines.extend(
        classes
            .iter()
            .map(|class| format!("congruent: {}", class.join(" "))),
    );
    picture.fields.extend(
        [
            ("terms", json!(terms)),
            ("definitions", json!(entries)),
            ("congruent", json!(classes)),
        ]
        .map(|(name, value)| (name.to_owned(), value)),
    );
    picture
}

fn defining_block(
    func: &Function,
    form: &GatedForm,
    subject: TermId,
) -> Option<cranelift_codegen::ir::Block> {
    let TermKind::Value(value) = form[subject].kind else {
        return None;
    };
    let definition = func.dfg.value_def(value);
    definition.inst().map_or_else(
        || Some(definition.unwrap_block()),
        |inst| func.layout.inst_block(inst),
    )
}

/// The classes of more than one value, leaving out those that only repeat a constant or an address.
fn congruent(func: &Function, numbers: &ValueNumbers) -> Vec<Vec<String>> {
    let mut classes = BTreeMap::<u32, Vec<_>>::new();
    for block in func.layout.blocks() {
        let results = func
            .layout
            .block_insts(block)
            .flat_map(|inst| func.dfg.inst_results(inst));
        for &value in func.dfg.block_params(block).iter().chain(results) {
            numbers
                .number(value)
                .into_iter()
                .for_each(|number| classes.entry(number).or_default().push(value));
        }
    }
    let is_computed = |&value: &_| {
        func.dfg
            .value_def(value)
            .inst()
            .is_none_or(|inst| !func.dfg.inst_args(inst).is_empty())
    };
    let classes = classes
        .into_values()
        .filter(|class| class.len() > 1 && class.iter().any(is_computed));
    classes
        .map(|class| class.iter().map(ToString::to_string).collect())
        .collect()
}

struct Printer<'a> {
    form: &'a GatedForm,
    uses: Vec<u32>,
    /// The γs that are used more than once, and so get lines of their own.
    names: BTreeMap<TermId, String>,
    picture: Picture,
}

impl Printer<'_> {
    fn spell(&mut self, id: TermId) -> String {
        let term = &self.form[id];
        if let Some(name) = self
            .names
            .get(&id)
            .cloned()
            .or(term.operands.is_empty().then(|| head(term.kind)))
        {
            return name;
        }
        let mut operands: Vec<_> = term
            .operands
            .iter()
            .map(|&operand| self.spell(operand))
            .collect();
        if !matches!(term.kind, TermKind::Gamma | TermKind::Switch) {
            return format!("{}({})", head(term.kind), operands.join(", "));
        }
        (1..operands.len()).for_each(|position| {
            operands[position] = format!("{}: {}", role(term.kind, position), operands[position])
        });
        if term.kind == TermKind::Switch {
            operands[1..].rotate_left(1);
        }
        let text = format!("γ({}; {})", operands[0], operands[1..].join(", "));
        if self.uses[id.index()] < 2 {
            return text;
        }
        let name = format!("g{}", self.names.len() + 1);
        self.picture.lines.push(format!("    {name} = {text}"));
        self.names.entry(id).or_insert(name).clone()
    }
}

fn head(kind: TermKind) -> String {
    match kind {
        TermKind::Value(value) => value.to_string(),
        TermKind::Constant(number) => number.to_string(),
        TermKind::Never => "⊤".to_owned(),
        TermKind::Gamma | TermKind::Switch => "γ".to_owned(),
        TermKind::Mu(header, level) => format!("μ[{header}, level {level}]"),
        TermKind::Eta(_) => "η".to_owned(),
        TermKind::Memory {
            slot: Some(slot),
            version,
            ..
        } => format!("{slot}.{version}"),
        TermKind::Memory {
            region: Some(region),
            version,
            ..
        } => format!("{region}.{version}"),
        TermKind::Memory { version, .. } => format!("memory.{version}"),
        TermKind::Access | TermKind::Update | TermKind::HiddenUpdate => format!("{kind:?}"),
        TermKind::Operation(opcode) => opcode.to_string(),
        _ => "?".to_owned(),
    }
}

/// What the operand at `position` is to its term.
fn role(kind: TermKind, position: usize) -> String {
    match kind {
        TermKind::Gamma => ["if", "true", "false"][position].to_owned(),
        TermKind::Switch => ["if", "default"]
            .get(position)
            .map_or_else(|| (position - 2).to_string(), |&role| role.to_owned()),
        TermKind::Mu(..) => ["initial", "next"][position].to_owned(),
        TermKind::Eta(_) => ["exits", "value"][position].to_owned(),
        _ => position.to_string(),
    }
}
