//! Runs the loops that are said to end.

use cranelift_codegen::ir::Function;
use cranelift_codegen::ir::condcodes::IntCC;
use fastrand::Rng;

use super::{End, run};
use crate::analysis::loops::Termination;
use crate::testing::{self, assert_enough};

const LOOPS: u64 = 1500;
/// A loop of `i8`s that ends has a value, or a distance between two, that is different in each
/// iteration. An iteration runs up to three blocks.
const MAX_BLOCKS: usize = 3 * 520;
const INPUTS: [i64; 9] = [0, 1, 2, 7, 126, 127, 128, 254, 255];

/// A loop that steps two counters. It has two back edges, which may step them differently.
fn random_loop(rng: &mut Rng) -> Function {
    let any = *rng.choice(IntCC::all()).unwrap();
    let cond = rng
        .choice([IntCC::UnsignedLessThan, IntCC::SignedLessThan, any])
        .unwrap();
    let rise = rng.choice([1, 1, 1, 1, 0, 2, -1]).unwrap();
    let fall = rng.choice([1, 1, 1, 1, 0, 2, -1]).unwrap();
    let bound = rng.choice(["v5", "v5", "v5", "v1"]).unwrap();
    let [first, second] = [(); 2].map(|()| {
        let arguments = [
            "v7, v8", "v7, v8", "v7, v8", "v7, v5", "v4, v8", "v4, v5", "v8, v7",
        ];
        rng.choice(arguments).unwrap()
    });
    testing::parse(&format!(
        "function %f(i8, i8) {{
        block0(v0: i8, v1: i8):
            v2 = iconst.i8 {rise}
            v3 = iconst.i8 {fall}
            jump block1(v0, v1)
        block1(v4: i8, v5: i8):
            v6 = icmp {cond} v4, {bound}
            brif v6, block2, block4
        block2:
            v7 = iadd v4, v2
            v8 = isub v5, v3
            v9 = band v4, v1
            brif v9, block1({first}), block3
        block3:
            jump block1({second})
        block4:
            return
        }}"
    ))
}

#[test]
fn a_loop_that_is_said_to_end_does() {
    let mut counted = 0;
    let mut proved = 0;
    for seed in 0..LOOPS {
        let func = random_loop(&mut testing::scrambled_rng(seed));
        testing::with_analyses(func, |analyses| {
            let func = analyses.func;
            let lp = analyses.cfg.loops().all().next().unwrap();
            let mut termination = Termination::new(analyses, [lp]);
            if !termination.ends(lp) {
                return;
            }
            for low in INPUTS {
                for high in INPUTS {
                    let end = run(func, &[low, high], MAX_BLOCKS, |_, _| {});
                    assert!(end == End::Returned, "on {low} and {high} of {func}");
                }
            }
            if termination.are_all_counted() {
                counted += 1;
            } else {
                proved += 1;
            }
        });
    }
    assert_enough("counted loops", counted, 30);
    assert_enough("loops that took the prover", proved, 30);
}
