//! The views of value flow and of dependences.

use gatelift::inspect::{
    CharacteristicGraph, Dependence, Dependences, Distance, FRelation, ValueFlow, Verdict,
};
use serde_json::{Value, json};

use super::Picture;

fn with_assumptions(assumptions: &[String]) -> Picture {
    let mut picture = Picture::default();
    picture.lines.extend(
        (!assumptions.is_empty()).then(|| format!("given that {}", assumptions.join(", "))),
    );
    picture
        .fields
        .insert("assumptions".to_owned(), json!(assumptions));
    picture
}

pub fn too_hard() -> Picture {
    let reason = "not analysed: it has an irreducible loop, loops more than 8 deep, or more than 400 accesses";
    Picture {
        lines: vec![reason.to_owned()],
        fields: [("error".to_owned(), reason.into())].into_iter().collect(),
        ..Picture::default()
    }
}

fn spell(
    FRelation {
        instance,
        value,
        condition,
        ..
    }: &FRelation,
) -> String {
    format!("{instance} = {value} | {condition}")
}

fn relations(relations: &[FRelation]) -> Value {
    relations.iter().map(|relation| json!({ "instance": relation.instance, "value": relation.value, "condition": relation.condition })).collect()
}

pub fn flow(flow: &ValueFlow) -> Picture {
    let mut picture = with_assumptions(&flow.assumptions);
    picture.lines.extend(
        flow.stages
            .is_empty()
            .then(|| "the analysis ran out of steps".to_owned()),
    );
    for (index, graph) in flow.stages.iter().enumerate() {
        let is_last = index + 1 == flow.stages.len();
        picture.lines.push(if is_last {
            "relations:".to_owned()
        } else {
            format!("after splintering step {}:", index + 1)
        });
        picture.lines.extend(
            graph
                .relations
                .iter()
                .zip(1..)
                .map(|(relation, number)| format!("    R{number}: {}", spell(relation))),
        );
        if is_last {
            draw(&mut picture, graph);
        }
    }
    picture
        .lines
        .extend((!flow.loads.is_empty()).then(|| "loads:".to_owned()));
    picture
        .lines
        .extend(flow.loads.iter().map(|load| format!("    {}", spell(load))));
    picture
        .fields
        .insert("loads".to_owned(), relations(&flow.loads));
    picture
}

fn draw(picture: &mut Picture, graph: &CharacteristicGraph) {
    graph
        .relations
        .iter()
        .enumerate()
        .for_each(|(index, relation)| picture.graph.node(index, spell(relation)));
    picture
        .lines
        .extend((!graph.arcs.is_empty()).then(|| "arcs:".to_owned()));
    for (from, to, transfer) in &graph.arcs {
        picture
            .lines
            .push(format!("    R{} → R{} | {transfer}", from + 1, to + 1));
        picture.graph.edge(from, to, transfer);
    }
    picture
        .fields
        .insert("relations".to_owned(), relations(&graph.relations));
    picture.fields.insert(
        "arcs".to_owned(),
        graph
            .arcs
            .iter()
            .map(|(from, to, transfer)| json!({ "from": from, "to": to, "transfer": transfer }))
            .collect(),
    );
}

pub fn dependences(all: &Dependences) -> Picture {
    let (mut picture, mut entries, mut verdicts) =
        (with_assumptions(&all.assumptions), Vec::new(), Vec::new());
    for Dependence {
        kind,
        names: [from, to],
        carrier,
        distances,
        is_exact,
        pairs,
        ..
    } in &all.dependences
    {
        let spell = |distance: &Distance| match distance {
            Distance::Exactly(distance) => distance.to_string(),
            Distance::Positive => "+".to_owned(),
            Distance::Negative => "-".to_owned(),
            _ => "*".to_owned(),
        };
        let (kind, distances) = (
            format!("{kind:?}").to_lowercase(),
            distances.iter().map(spell).collect::<Vec<_>>(),
        );
        let label = format!("{}{kind}", if *is_exact { "" } else { "possible " });
        picture.lines.push(format!(
            "{label} {from} → {to} ({}) | {pairs}",
            distances.join(", ")
        ));
        picture
            .graph
            .edge(from, to, format_args!("{label} ({})", distances.join(", ")));
        let carrier = carrier.map(|header| header.to_string());
        entries.push(json!({ "kind": kind, "from": from, "to": to, "carrier": carrier, "distances": distances, "exact": is_exact, "pairs": pairs }));
    }
    for (header, verdict) in &all.verdicts {
        let (text, entry) = match verdict {
            Verdict::Parallel {
                private,
                reductions,
                conditions,
                ..
            } => {
                let clauses = [
                    (", with private ", private),
                    (", reducing ", reductions),
                    (", if ", conditions),
                ]
                .into_iter()
                .filter(|(_, items)| !items.is_empty());
                let text = clauses.fold("parallel".to_owned(), |text, (words, items)| {
                    text + words + &items.join(" and ")
                });
                (
                    text,
                    json!({ "header": header.to_string(), "parallel": true, "private": private, "reductions": reductions, "conditions": conditions }),
                )
            }
            Verdict::Serial(reason) => (
                format!("serial: {reason}"),
                json!({ "header": header.to_string(), "parallel": false, "reason": reason }),
            ),
            _ => continue,
        };
        picture.lines.push(format!("loop {header} is {text}"));
        verdicts.push(entry);
    }
    picture.fields.extend([
        ("dependences".to_owned(), entries.into()),
        ("loops".to_owned(), verdicts.into()),
    ]);
    picture
}
