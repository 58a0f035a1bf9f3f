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
            let successor_count = [0, 1, 1, 2, 2, 2, 3][rng.usize(..7)];
            for _ in 0..successor_count {
                let to = if rng.bool() && from + 1 < size {
                    from + 1
                } else {
                    rng.usize(1..size)
                };
                edges.push((Block::new(from), Block::new(to)));
            }
        }
        ControlFlow::of_graph(Graph::from_edges(Block::new(0), size, &edges))
    })
}

/// Two chains, and an edge from each block of the first to the same place in the second.
pub fn ladder(rungs: usize) -> ControlFlow {
    let rung = |rung| {
        [
            (2 * rung, 2 * rung + 2),
            (2 * rung, 2 * rung + 1),
            (2 * rung + 1, 2 * rung + 3),
        ]
    };
    let edges: Vec<_> = (0..rungs)
        .flat_map(rung)
        .map(|(from, to)| (Block::new(from), Block::new(to)))
        .collect();
    ControlFlow::of_graph(Graph::from_edges(Block::new(0), 2 * rungs + 2, &edges))
}

/// Returns the blocks that `next` leads to from `start`, through `allowed` blocks alone.
fn reached(
    start: Block,
    allowed: impl Fn(Block) -> bool,
    next: impl Fn(Block) -> Vec<Block>,
) -> Blocks {
    let mut seen = Blocks::new();
    let mut pending = vec![start];
    while let Some(block) = pending.pop() {
        if allowed(block) && seen.insert(block) {
            pending.extend(next(block));
        }
    }
    seen
}

/// Returns the blocks that `start` reaches without passing through `avoided`.
fn reached_avoiding(cfg: &ControlFlow, start: Block, avoided: Block) -> Blocks {
    reached(
        start,
        |block| block != avoided,
        |block| cfg.successors(block).to_vec(),
    )
}

fn dominates(cfg: &ControlFlow, a: Block, b: Block) -> bool {
    !reached_avoiding(cfg, cfg.entry(), a).contains(&b)
}

fn post_dominates(cfg: &ControlFlow, a: Block, b: Block) -> bool {
    let avoiding = reached_avoiding(cfg, b, a);
    !cfg.exiting_blocks()
        .iter()
        .any(|block| avoiding.contains(block))
}

fn pairs(cfg: &ControlFlow) -> impl Iterator<Item = (Block, Block)> + '_ {
    cfg.order()
        .iter()
        .flat_map(|&a| cfg.order().iter().map(move |&b| (a, b)))
}

#[test]
fn dominators_are_on_every_path_from_the_entry() {
    for cfg in random_flows() {
        for (a, b) in pairs(&cfg) {
            assert_eq!(cfg.dominators().dominates(a, b), dominates(&cfg, a, b));
            assert_eq!(
                cfg.dominators().children(a).any(|child| child == b),
                cfg.dominators().parent(b) == Some(a)
            );
        }
    }
}

#[test]
fn post_dominators_are_on_every_path_to_the_exit() {
    for cfg in random_flows() {
        for (a, b) in pairs(&cfg) {
            assert_eq!(
                cfg.post_dominators().dominates(a, b),
                post_dominates(&cfg, a, b)
            );
        }
    }
}

#[test]
fn only_endless_loops_get_a_virtual_exit() {
    for cfg in random_flows() {
        for &block in cfg.order() {
            let ahead = reached(block, |_| true, |block| cfg.successors(block).to_vec());
            assert!(
                cfg.exiting_blocks()
                    .iter()
                    .any(|exiting| ahead.contains(exiting))
            );
            if cfg.exiting_blocks().contains(&block) && !cfg.successors(block).is_empty() {
                assert!(ahead.iter().all(|&other| !cfg.successors(other).is_empty()));
            }
        }
    }
}

#[test]
fn a_frontier_is_where_dominance_ends() {
    for cfg in random_flows() {
        for (x, y) in pairs(&cfg) {
            let expected = cfg.predecessors(y).any(|from| dominates(&cfg, x, from))
                && (x == y || !dominates(&cfg, x, y));
            assert_eq!(
                cfg.frontiers()[x]
                    .iter()
                    .filter(|&&member| member == y)
                    .count(),
                expected.into()
            );
        }
    }
}

#[test]
fn a_controlling_edge_makes_a_block_certain_that_was_not() {
    for cfg in random_flows() {
        for (x, y) in pairs(&cfg) {
            for (index, &target) in cfg.successors(x).iter().enumerate() {
                let expected =
                    post_dominates(&cfg, y, target) && (x == y || !post_dominates(&cfg, y, x));
                assert_eq!(
                    cfg.controlling_edges(y)
                        .any(|edge| edge == Edge::new(x, index)),
                    expected
                );
            }
        }
    }
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct LoopShape {
    header: Block,
    blocks: Blocks,
    depth: u32,
    is_reducible: bool,
}

/// Finds the loops among `blocks` straight from the definition.
fn loops_among(cfg: &ControlFlow, blocks: &Blocks, depth: u32) -> BTreeSet<LoopShape> {
    let mut found = BTreeSet::new();
    for &header in blocks {
        let ahead = reached(
            header,
            |block| blocks.contains(&block),
            |block| cfg.successors(block).to_vec(),
        );
        let region = reached(
            header,
            |block| ahead.contains(&block),
            |block| cfg.predecessors(block).collect(),
        );
        let is_cycle = cfg.predecessors(header).any(|from| region.contains(&from));
        if is_cycle
            && region
                .iter()
                .all(|&block| cfg.number(header) <= cfg.number(block))
        {
            let inside = &region - &Blocks::from([header]);
            let is_reducible = inside
                .iter()
                .all(|&block| cfg.predecessors(block).all(|from| region.contains(&from)));
            found.extend(loops_among(cfg, &inside, depth + 1));
            found.insert(LoopShape {
                header,
                blocks: region,
                depth,
                is_reducible,
            });
        }
    }
    found
}

#[test]
fn loops_are_nested_strongly_connected_regions() {
    let mut irreducible = 0;
    for cfg in random_flows() {
        let nest = cfg.loops();
        let describe = |lp| {
            let blocks: Blocks = nest.blocks(lp).iter().copied().collect();
            assert!(
                cfg.order()
                    .iter()
                    .all(|&block| nest.contains(lp, block) == blocks.contains(&block))
            );
            LoopShape {
                header: nest.header(lp),
                blocks,
                depth: nest.depth(nest.header(lp)),
                is_reducible: nest.is_reducible(lp),
            }
        };
        let expected = loops_among(&cfg, &cfg.order().iter().copied().collect(), 1);
        assert_eq!(nest.all().map(describe).collect::<BTreeSet<_>>(), expected);
        irreducible += nest.all().filter(|&lp| !nest.is_reducible(lp)).count();
    }
    assert!(irreducible > 100);
}

#[test]
fn controllers_taken_one_by_one_are_those_of_the_whole_relation() {
    let mut rng = fastrand::Rng::with_seed(1);
    for cfg in random_flows() {
        let mut controllers = Controllers::new(&cfg);
        let mut taken = Blocks::new();
        let mut expected = Blocks::new();
        let mut blocks = cfg.order().to_vec();
        rng.shuffle(&mut blocks);
        for block in blocks {
            controllers.take(block, |controller| {
                taken.insert(controller);
            });
            expected.extend(cfg.controllers(block));
            assert_eq!(taken, expected);
        }
    }
}
