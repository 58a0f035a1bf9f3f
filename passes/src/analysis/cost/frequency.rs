//! The frequency model: which edges are rare, and how often each block runs for each run of its
//! function. Cold marks come first, and then guesses.
//!
//! The guesses are Ball and Larus's: a loop goes round, and of two paths the one that makes more
//! calls is the rarer.

use std::ops::Index;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function};
use smallvec::SmallVec;

use crate::analysis::control::{ControlFlow, Loop};
use crate::clif::calls;
use crate::clif::edges::Edge;
use crate::multimap::Multimap;
use crate::tables;

/// How often a loop is guessed to run its header each time that it is entered.
const TRIPS: f32 = 8.0;
/// The odds of an edge to a cold block, against a usual edge.
const COLD_ODDS: f32 = 1.0 / 256.0;
/// The odds of a path that makes one more call than the other.
const CALL_ODDS: f32 = 1.0 / 4.0;
/// The cap on a frequency, which keeps deep nests finite.
const MAX_FREQUENCY: f32 = 1e9;

/// How often each block and each edge is expected to run. Indexing gives a block's frequency.
#[derive(Clone, PartialEq)]
pub struct Frequencies {
    blocks: SecondaryMap<Block, f32>,
    /// The chance of each edge of a block, once that block has run.
    probabilities: Multimap<Block, f32>,
}

impl Frequencies {
    pub fn probability_of(&self, edge: Edge) -> f32 {
        self.probabilities[edge.from][edge.index as usize]
    }

    pub fn of_edge(&self, edge: Edge) -> f32 {
        // No edge is impossible, however many unlikely branches lead to it.
        (self[edge.from] * self.probability_of(edge)).max(f32::MIN_POSITIVE)
    }
}

impl Index<Block> for Frequencies {
    type Output = f32;

    fn index(&self, block: Block) -> &f32 {
        &self.blocks[block]
    }
}

/// Why one edge out of a block is taken less often than another, if it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EdgeKind {
    /// It leads to a cold block.
    Cold,
    /// It leaves this loop, and any within it.
    LoopExit(Loop),
    Usual,
}

impl EdgeKind {
    pub fn of(func: &Function, cfg: &ControlFlow, from: Block, to: Block) -> Self {
        if func.layout.is_cold(to) {
            return Self::Cold;
        }
        cfg.loops()
            .left(from, to)
            .map_or(Self::Usual, Self::LoopExit)
    }
}

/// Returns the calling arm of `block`, if it has two successors and exactly one is a calling arm.
/// That arm is guessed to be the rarer.
///
/// A calling arm is a successor that has one incoming edge and itself contains a call. The blocks
/// after it are not examined.
pub fn calling_arm(func: &Function, cfg: &ControlFlow, block: Block) -> Option<Block> {
    let &[first, second] = cfg.successors(block) else {
        return None;
    };
    let is_call = |inst| func.dfg.insts[inst].opcode().is_call();
    let is_calling_arm =
        |arm| cfg.incoming(arm).len() == 1 && func.layout.block_insts(arm).any(is_call);
    match (is_calling_arm(first), is_calling_arm(second)) {
        (true, false) => Some(first),
        (false, true) => Some(second),
        _ => None,
    }
}

pub fn estimate(func: &Function, cfg: &ControlFlow) -> Frequencies {
    let mut frequencies = tables::filled(cfg.size());
    frequencies[cfg.entry()] = 1.0;
    let probabilities = probabilities(func, cfg);
    for &from in cfg.order() {
        for (&to, probability) in cfg.successors(from).iter().zip(&probabilities[from]) {
            // Back edges are left out. A header's trips stand for them.
            if !cfg.retreats(from, to) {
                let trips = if cfg.is_header(to) { TRIPS } else { 1.0 };
                let arrivals = frequencies[from] * probability * trips;
                frequencies[to] = MAX_FREQUENCY.min(frequencies[to] + arrivals);
            }
        }
    }
    Frequencies {
        blocks: frequencies,
        probabilities,
    }
}

fn probabilities(func: &Function, cfg: &ControlFlow) -> Multimap<Block, f32> {
    let exit_counts = count_exits(func, cfg);
    // The calls to expect from the start of each block until a back edge or a return.
    let mut calls_ahead = tables::filled::<Block, f32>(cfg.size());
    let mut edges = Vec::with_capacity(2 * cfg.order().len());
    let mut weights = SmallVec::<[f32; 4]>::new();
    for &block in cfg.order().iter().rev() {
        let successors = cfg.successors(block);
        let kind = |next| EdgeKind::of(func, cfg, block, next);
        let calls_after = |next| {
            if cfg.retreats(block, next) {
                0.0
            } else {
                calls_ahead[next]
            }
        };
        let usual = successors
            .iter()
            .filter(|&&next| kind(next) == EdgeKind::Usual);
        let fewest_calls = usual
            .map(|&next| calls_after(next))
            .fold(f32::MAX, f32::min);

        weights.clear();
        for &next in successors {
            weights.push(match kind(next) {
                EdgeKind::Cold => COLD_ODDS,
                // A loop's exits share the one trip that leaves it.
                EdgeKind::LoopExit(lp) => 1.0 / ((TRIPS - 1.0) * exit_counts[lp]),
                EdgeKind::Usual => {
                    let extra_calls = (calls_after(next) - fewest_calls).min(1.0);
                    1.0 - (1.0 - CALL_ODDS) * extra_calls
                }
            });
        }
        let total: f32 = weights.iter().sum();

        let mut expected_calls = calls::count_in(func, block) as f32;
        for (&next, weight) in successors.iter().zip(&weights) {
            expected_calls += calls_after(next) * weight / total;
            edges.push((block, weight / total));
        }
        calls_ahead[block] = expected_calls;
    }
    Multimap::new(&edges)
}

/// Counts the edges that are an `EdgeKind::LoopExit` of each loop.
fn count_exits(func: &Function, cfg: &ControlFlow) -> SecondaryMap<Loop, f32> {
    let mut counts = SecondaryMap::new();
    for &block in cfg.order() {
        if cfg.loops().innermost(block).is_none() {
            continue;
        }
        for &next in cfg.successors(block) {
            if let EdgeKind::LoopExit(lp) = EdgeKind::of(func, cfg, block, next) {
                counts[lp] += 1.0;
            }
        }
    }
    counts
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(body: &str) -> Vec<f32> {
        let text = format!("function %f(i32) {{\nfn0 = %g()\nblock0(v0: i32):\n{body}\n}}");
        let func = cranelift_reader::parse_functions(&text).unwrap().remove(0);
        let frequencies = estimate(&func, &ControlFlow::new(&func));
        func.layout
            .blocks()
            .map(|block| (frequencies[block] * 100.0).round() / 100.0)
            .collect()
    }

    #[test]
    fn the_way_with_a_call_is_the_rarer() {
        let body = "brif v0, block1, block2\nblock1:\ncall fn0()\njump block2\nblock2:\nreturn";
        assert_eq!(of(body), [1.0, 0.2, 1.0]);
    }

    #[test]
    fn a_loop_is_left_as_often_as_it_is_entered() {
        let body = "jump block1\nblock1:\nbrif v0, block1, block2\nblock2:\nreturn";
        assert_eq!(of(body), [1.0, TRIPS, 1.0]);
    }
}
