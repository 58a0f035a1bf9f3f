//! The views of control flow.

use cranelift_codegen::ir::{Block, Function};
use gatelift::inspect::{ControlFlow, Edge};
use serde_json::{Value, json};

use super::Picture;

fn blocks(flow: &ControlFlow) -> Vec<Block> {
    let mut blocks = flow.blocks().to_vec();
    blocks.sort_unstable();
    blocks
}

fn names(blocks: &[Block]) -> Vec<String> {
    blocks.iter().map(Block::to_string).collect()
}

fn list(blocks: &[Block]) -> String {
    if blocks.is_empty() {
        "-".to_owned()
    } else {
        names(blocks).join(" ")
    }
}

fn labelled(func: &Function, edge: Edge, block: Block) -> String {
    let label = edge.label(func);
    if label.is_empty() {
        block.to_string()
    } else {
        format!("{block} ({label})")
    }
}

pub fn cfg(func: &Function, flow: &ControlFlow) -> Picture {
    let (mut picture, mut entries) = (Picture::default(), Vec::new());
    for block in blocks(flow) {
        let edges = flow.edges(block);
        let [above, below] = [
            flow.immediate_dominator(block),
            flow.immediate_post_dominator(block),
        ];
        let targets: Vec<_> = edges
            .iter()
            .map(|&edge| labelled(func, edge, edge.to))
            .collect();
        let targets = if targets.is_empty() {
            "exit".to_owned()
        } else {
            targets.join(", ")
        };
        picture.lines.push(format!(
            "{block} -> {targets}; dominator {}; post-dominator {}",
            list(above.as_slice()),
            list(below.as_slice())
        ));
        picture.graph.node(block, block);
        edges
            .iter()
            .for_each(|edge| picture.graph.edge(block, edge.to, edge.label(func)));
        entries.push(json!({
            "block": block.to_string(),
            "edges": edges.iter().map(|edge| json!({ "to": edge.to.to_string(), "label": edge.label(func) })).collect::<Value>(),
            "dominator": above.map(|block| block.to_string()),
            "post_dominator": below.map(|block| block.to_string()),
        }));
    }
    picture.fields.insert("blocks".to_owned(), entries.into());
    picture
}

/// The graph is the dominator tree, with dashed edges to each block's frontier.
pub fn frontiers(flow: &ControlFlow) -> Picture {
    let (mut picture, mut entries) = (Picture::default(), Vec::new());
    for block in blocks(flow) {
        let (frontier, iterated) = (flow.frontier(block), flow.iterated_frontier(&[block]));
        picture.lines.push(format!(
            "{block}: {}; iterated {}",
            list(&frontier),
            list(&iterated)
        ));
        picture.graph.node(block, block);
        flow.immediate_dominator(block)
            .into_iter()
            .for_each(|parent| picture.graph.edge(parent, block, ""));
        frontier
            .iter()
            .for_each(|member| picture.graph.dashed_edge(block, member));
        entries.push(
            json!({ "block": block.to_string(), "frontier": names(&frontier), "iterated": names(&iterated) }),
        );
    }
    picture.fields.insert("blocks".to_owned(), entries.into());
    picture
}

pub fn dependence(func: &Function, flow: &ControlFlow) -> Picture {
    let mut picture = Picture::default();
    let always: Vec<_> = blocks(flow)
        .into_iter()
        .filter(|&block| flow.depends_on_entry(block))
        .collect();
    picture
        .lines
        .push(format!("entry: {}", names(&always).join(", ")));
    always
        .iter()
        .for_each(|block| picture.graph.edge("entry", block, ""));

    let controlled = |block| {
        flow.controlling_edges(block)
            .into_iter()
            .map(move |edge| (edge, block))
    };
    let mut dependences: Vec<_> = blocks(flow).into_iter().flat_map(controlled).collect();
    dependences.sort_by_key(|&(edge, block)| (edge.from, block));
    for group in dependences.chunk_by(|a, b| a.0.from == b.0.from) {
        let decided: Vec<_> = group
            .iter()
            .map(|&(edge, block)| labelled(func, edge, block))
            .collect();
        picture
            .lines
            .push(format!("{}: {}", group[0].0.from, decided.join(", ")));
    }
    dependences
        .iter()
        .for_each(|(edge, block)| picture.graph.edge(edge.from, block, edge.label(func)));
    let entry = |(edge, block): &(Edge, Block)| json!({ "block": block.to_string(), "on": edge.from.to_string(), "label": edge.label(func) });
    picture
        .fields
        .insert("entry".to_owned(), names(&always).into());
    picture.fields.insert(
        "dependences".to_owned(),
        dependences.iter().map(entry).collect(),
    );
    picture
}

pub fn loops(func: &Function, flow: &ControlFlow) -> Picture {
    let (mut picture, mut entries, mut open) = (Picture::default(), Vec::new(), 0);
    for cycle in flow.loops() {
        let title = format!(
            "{} {}",
            if cycle.is_reducible {
                "loop"
            } else {
                "irreducible loop"
            },
            cycle.header
        );
        picture.lines.push(format!(
            "{}{title}: {}",
            "    ".repeat(cycle.depth as usize - 1),
            list(&cycle.blocks)
        ));
        (cycle.depth..=open).for_each(|_| picture.graph.close_cluster());
        open = cycle.depth;
        picture.graph.open_cluster(title);
        cycle
            .blocks
            .iter()
            .for_each(|block| picture.graph.node(block, block));
        entries.push(json!({
            "header": cycle.header.to_string(),
            "parent": cycle.parent.map(|block| block.to_string()),
            "depth": cycle.depth,
            "reducible": cycle.is_reducible,
            "blocks": names(&cycle.blocks),
        }));
    }
    (0..open).for_each(|_| picture.graph.close_cluster());
    for edge in blocks(flow).into_iter().flat_map(|block| flow.edges(block)) {
        picture.graph.edge(edge.from, edge.to, edge.label(func));
    }
    picture.fields.insert("loops".to_owned(), entries.into());
    picture
}
