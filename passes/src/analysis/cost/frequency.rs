//! Guesses how often each block runs, for each run of its function.
//!
//! The guesses are Ball and Larus's: a loop goes round, and of two ways the one that makes more
//! calls is the rarer.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function};

use crate::analysis::control::{ControlFlow, Loop};
use crate::clif::calls;

const TRIPS: f32 = 8.0;
/// The odds of a cold block, and of a way that makes one more call than the other.
const COLD: f32 = 1.0 / 256.0;
const CALLING: f32 = 1.0 / 4.0;
/// Keeps deep nests finite.
const HOTTEST: f32 = 1e9;

pub fn estimate(func: &Function, cfg: &ControlFlow) -> SecondaryMap<Block, f32> {
    let nest = cfg.loops();
    let mut exits = SecondaryMap::<Loop, f32>::new();
    for &block in cfg.order() {
        let warm = cfg
            .successors(block)
            .iter()
            .filter(|&&next| !func.layout.is_cold(next));
        warm.filter_map(|&next| nest.left(block, next))
            .for_each(|lp| exits[lp] += 1.0);
    }

    // The calls to expect from the start of each block until a back edge or a return.
    let mut ahead = SecondaryMap::<Block, f32>::with_capacity(cfg.size());
    let (mut chances, mut forward) = (Vec::new(), Vec::new());
    for &block in cfg.order().iter().rev() {
        let (successors, calls_after) = (cfg.successors(block), |next| {
            if cfg.retreats(block, next) {
                0.0
            } else {
                ahead[next]
            }
        });
        let is_usual =
            |&&next: &&Block| !func.layout.is_cold(next) && nest.left(block, next).is_none();
        let fewest = successors
            .iter()
            .filter(is_usual)
            .map(|&next| calls_after(next))
            .fold(f32::MAX, f32::min);
        let odds = |&next: &Block| match nest.left(block, next) {
            _ if func.layout.is_cold(next) => COLD,
            Some(lp) => 1.0 / ((TRIPS - 1.0) * exits[lp]),
            None => 1.0 - (1.0 - CALLING) * (calls_after(next) - fewest).min(1.0),
        };
        chances.clear();
        chances.extend(successors.iter().map(odds));
        let (total, mut expected) = (
            chances.iter().sum::<f32>(),
            calls::count_in(func, block) as f32,
        );
        for (&next, odds) in successors.iter().zip(&chances) {
            expected += calls_after(next) * odds / total;
            forward.extend((!cfg.retreats(block, next)).then_some((block, next, odds / total)));
        }
        ahead[block] = expected;
    }

    let mut frequencies = SecondaryMap::with_capacity(cfg.size());
    frequencies[cfg.entry()] = 1.0;
    for &(block, next, chance) in forward.iter().rev() {
        let trips = if cfg.is_header(next) { TRIPS } else { 1.0 };
        frequencies[next] = HOTTEST.min(frequencies[next] + frequencies[block] * chance * trips);
    }
    frequencies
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
