//! Holds each analysis to its definition on random graphs.

use std::collections::BTreeSet;

use super::*;

type Blocks = BTreeSet<Block>;

/// Graphs with parallel edges, self-loops, irreducible and endless loops, and unreachable blocks.
pub fn random_flows() -> impl Iterator<Item = ControlFlow> {
    (0..1500).map(|seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let size = rng.usize(2..14);
        let mut edges = Vec::new();
        for from in 0..size {
            for _ in 0..[0, 1, 1, 2, 2, 2, 3][rng.usize(..7)] {
                let to = if rng.bool() && from + 1 < size { from + 1 } else { rng.usize(1..size) };
                edges.push((Block::new(from), Block::new(to)));
            }
        }
        ControlFlow::of_graph(Graph::new(Block::new(0), size, &edges))
    })
}

/// Two chains, and an edge from each block of the first to the same place in the second.
pub fn ladder(rungs: usize) -> ControlFlow {
    let rung = |rung| [(2 * rung, 2 * rung + 2), (2 * rung, 2 * rung + 1), (2 * rung + 1, 2 * rung + 3)];
    let edges: Vec<_> =
        (0..rungs).flat_map(rung).map(|(from, to)| (Block::new(from), Block::new(to))).collect();
    ControlFlow::of_graph(Graph::new(Block::new(0), 2 * rungs + 2, &edges))
}

fn reached(start: Block, allowed: impl Fn(Block) -> bool, next: impl Fn(Block) -> Vec<Block>) -> Blocks {
    let (mut seen, mut pending) = (Blocks::new(), vec![start]);
    while let Some(block) = pending.pop() {
        if allowed(block) && seen.insert(block) {
            pending.extend(next(block));
        }
    }
    seen
}

fn dominates(flow: &ControlFlow, a: Block, b: Block) -> bool {
    !reached(flow.entry(), |block| block != a, |block| flow.successors(block).to_vec()).contains(&b)
}

fn post_dominates(flow: &ControlFlow, a: Block, b: Block) -> bool {
    let avoiding = reached(b, |block| block != a, |block| flow.successors(block).to_vec());
    !flow.exiting_blocks().iter().any(|block| avoiding.contains(block))
}

fn pairs(flow: &ControlFlow) -> impl Iterator<Item = (Block, Block)> + '_ {
    flow.order().iter().flat_map(|&a| flow.order().iter().map(move |&b| (a, b)))
}

#[test]
fn dominators_are_on_every_path_from_the_entry() {
    for flow in random_flows() {
        for (a, b) in pairs(&flow) {
            assert_eq!(flow.dominators().dominates(a, b), dominates(&flow, a, b));
            assert_eq!(
                flow.dominators().children(a).any(|child| child == b),
                flow.dominators().parent(b) == Some(a)
            );
        }
    }
}

#[test]
fn post_dominators_are_on_every_path_to_the_exit() {
    for flow in random_flows() {
        for (a, b) in pairs(&flow) {
            assert_eq!(flow.post_dominators().dominates(a, b), post_dominates(&flow, a, b));
        }
    }
}

#[test]
fn only_endless_loops_get_a_virtual_exit() {
    for flow in random_flows() {
        for &block in flow.order() {
            let ahead = reached(block, |_| true, |block| flow.successors(block).to_vec());
            assert!(flow.exiting_blocks().iter().any(|exiting| ahead.contains(exiting)));
            if flow.exiting_blocks().contains(&block) && !flow.successors(block).is_empty() {
                assert!(ahead.iter().all(|&other| !flow.successors(other).is_empty()));
            }
        }
    }
}

#[test]
fn a_frontier_is_where_dominance_ends() {
    for flow in random_flows() {
        for (x, y) in pairs(&flow) {
            let expected = flow.predecessors(y).any(|from| dominates(&flow, x, from))
                && (x == y || !dominates(&flow, x, y));
            assert_eq!(flow.frontiers()[x].iter().filter(|&&member| member == y).count(), expected.into());
        }
    }
}

#[test]
fn a_controlling_edge_makes_a_block_certain_that_was_not() {
    for flow in random_flows() {
        for (x, y) in pairs(&flow) {
            for (index, &target) in flow.successors(x).iter().enumerate() {
                let expected = post_dominates(&flow, y, target) && (x == y || !post_dominates(&flow, y, x));
                assert_eq!(flow.controlling_edges(y).any(|edge| edge == Edge::new(x, index)), expected);
            }
        }
    }
}

/// The header, blocks, depth and reducibility of each loop among `blocks`.
fn loops_among(flow: &ControlFlow, blocks: &Blocks, depth: u32) -> BTreeSet<(Block, Blocks, u32, bool)> {
    let mut found = BTreeSet::new();
    for &header in blocks {
        let ahead = reached(header, |block| blocks.contains(&block), |block| flow.successors(block).to_vec());
        let region =
            reached(header, |block| ahead.contains(&block), |block| flow.predecessors(block).collect());
        let is_cycle = flow.predecessors(header).any(|from| region.contains(&from));
        if is_cycle && region.iter().all(|&block| flow.number(header) <= flow.number(block)) {
            let inside = &region - &Blocks::from([header]);
            let is_reducible =
                inside.iter().all(|&block| flow.predecessors(block).all(|from| region.contains(&from)));
            found.extend(loops_among(flow, &inside, depth + 1));
            found.insert((header, region, depth, is_reducible));
        }
    }
    found
}

#[test]
fn loops_are_nested_strongly_connected_regions() {
    let mut irreducible = 0;
    for flow in random_flows() {
        let nest = flow.loops();
        let describe = |this| {
            let blocks: Blocks = nest.blocks(this).iter().copied().collect();
            assert!(flow.order().iter().all(|&block| nest.contains(this, block) == blocks.contains(&block)));
            (nest.header(this), blocks, nest.depth(nest.header(this)), nest.is_reducible(this))
        };
        let expected = loops_among(&flow, &flow.order().iter().copied().collect(), 1);
        assert_eq!(nest.all().map(describe).collect::<BTreeSet<_>>(), expected);
        irreducible += nest.all().filter(|&this| !nest.is_reducible(this)).count();
    }
    assert!(irreducible > 100);
}

#[test]
fn controllers_taken_one_by_one_are_those_of_the_whole_relation() {
    let mut rng = fastrand::Rng::with_seed(1);
    for flow in random_flows() {
        let (mut controllers, mut blocks) = (Controllers::new(&flow), flow.order().to_vec());
        let (mut taken, mut expected) = (Blocks::new(), Blocks::new());
        rng.shuffle(&mut blocks);
        for block in blocks {
            controllers.take(block, |controller| _ = taken.insert(controller));
            expected.extend(flow.controllers(block));
            assert_eq!(taken, expected);
        }
    }
}
