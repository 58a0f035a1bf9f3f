//! Fuzzes for cost: repeats a random fragment N and 10N times, and looks for anything that grows
//! faster than the input.
//!
//! The measures are the passes' steps, the bytes that they allocate, and the size of their output.
//! All three are the same on every run. A budget lets a search be quadratic until it is spent, so a
//! suspect is made larger again. It is a fault if it goes on outgrowing its input until it is
//! beyond what any budget allows.
//!
//! Large programs are also the only ones on which the budgets run out, so some of them are run
//! before and after.

mod arrange;
mod blueprint;
mod writer;

use std::time::Duration;

use anyhow::{Context, Result};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable, Flags};
use serde::{Deserialize, Serialize};

use self::blueprint::Blueprint;
use crate::attributes::Attributes;
use crate::differential::Case;
use crate::native::{meters, world};
use crate::optimize::{self, Options};
use crate::{clif, compile, targets};

/// What the passes must make do with.
const STACK_BYTES: usize = 2 << 20;

/// How much faster than the input a measure may grow, for logarithms and for tables that double.
const TOLERANCE: f64 = 2.2;
/// A suspect grows by this factor, until its input has at least this size.
const ESCALATION: u32 = 4;
const LARGEST_INPUT: u64 = 150_000;

/// The most that each measure may come to, for each instruction or argument of a large input.
const MOST_STEPS: u64 = 1000;
const MOST_BYTES: u64 = 30_000;
const MOST_OUTPUT: u64 = 5;
/// A smaller input may go beyond those, since each budget has a floor.
const LARGE_INPUT: u64 = 5000;

/// One program in this many is also run.
const RUN_ONE_IN: u64 = 8;

/// With `--timed`, the passes and Cranelift may take this many times as long as Cranelift alone,
/// and this much more.
const MOST_SLOWDOWN: u32 = 10;
const TIME_ALLOWANCE: Duration = Duration::from_millis(100);

pub struct CostFuzzer {
    options: Options,
    isa: OwnedTargetIsa,
    repeats: u32,
    is_timed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub description: String,
    /// The size of program that shows it.
    pub repeats: u32,
}

/// What optimising one program took and gave.
struct Costs {
    input_size: u64,
    measures: [Measure; 3],
    time: Duration,
    output: Vec<Function>,
}

#[derive(Clone, Copy)]
struct Measure {
    name: &'static str,
    amount: u64,
    most_per_unit: u64,
}

/// A measure that grew faster than the input did.
struct Excess {
    description: String,
    is_beyond_budgets: bool,
}

impl CostFuzzer {
    pub fn new(options: Options, repeats: u32, is_timed: bool) -> Result<Self> {
        let mut builder = settings::builder();
        builder.enable("preserve_frame_pointers")?;
        builder.set("opt_level", "speed")?;
        builder.set("enable_verifier", "false")?;
        Ok(Self {
            options,
            isa: targets::host(&Flags::new(builder))?,
            repeats,
            is_timed,
        })
    }

    /// The larger of the two sizes that every fragment is tried at.
    pub fn full_repeats(&self) -> u32 {
        10 * self.repeats
    }

    /// The fragment and its arrangement, for people.
    pub fn describe(seed: u64) -> String {
        format!("{:?}", Blueprint::new(seed))
    }

    pub fn case(&self, seed: u64, repeats: u32) -> Case {
        let blueprint = Blueprint::new(seed);
        let functions = arrange::program(&blueprint, repeats, &*self.isa);
        let visibility = |position| optimize::visibility(position == 0 || !blueprint.is_closed);
        let arguments = |x| [world::MEMORY as i64, x, 1, 0].map(DataValue::I64).to_vec();
        let inputs: &[i64] = if blueprint.can_run() {
            &[0, 3, 1000, -1]
        } else {
            &[]
        };
        Case {
            visibilities: (0..functions.len()).map(visibility).collect(),
            functions,
            attributes: Attributes::default(),
            options: self.options.clone(),
            targets: vec![self.isa.clone()],
            calls: inputs.iter().map(|&x| (0, arguments(x))).collect(),
        }
    }

    pub fn examine(&self, seed: u64) -> Option<Finding> {
        let mut repeats = self.full_repeats();
        let description = self
            .find_fault(seed, &mut repeats)
            .unwrap_or_else(|error| Some(format!("{error:#}")))?;
        Some(Finding {
            description,
            repeats,
        })
    }

    /// Leaves in `repeats` the size that it got to.
    fn find_fault(&self, seed: u64, repeats: &mut u32) -> Result<Option<String>> {
        let mut small = measure(&self.case(seed, self.repeats))?;
        let case = self.case(seed, *repeats);
        let mut large = measure(&case)?;
        if self.is_timed
            && let Some(slowness) = too_slow(&case, &large)?
            // Time is noisy, so it must show twice.
            && too_slow(&case, &measure(&case)?)?.is_some()
        {
            return Ok(Some(slowness));
        }
        if seed.is_multiple_of(RUN_ONE_IN)
            && !case.calls.is_empty()
            && let Err(fault) = case.judge()
        {
            return Ok(Some(fault.description));
        }

        while let Some(excess) = outgrowth(&small, &large) {
            // The first step proves nothing alone: a small program has small constants, and more of
            // it may fold away.
            if excess.is_beyond_budgets && *repeats > self.full_repeats() {
                return Ok(Some(excess.description));
            }
            if large.input_size >= LARGEST_INPUT {
                break;
            }
            *repeats *= ESCALATION;
            small = large;
            large = measure(&self.case(seed, *repeats))?;
        }
        Ok(None)
    }
}

/// Optimises on one thread with a small stack.
fn measure(case: &Case) -> Result<Costs> {
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .stack_size(STACK_BYTES)
        .build()?;
    pool.install(|| {
        let bytes_before = meters::allocated_bytes();
        let time_before = meters::processor_time();
        let optimized = case
            .run_passes()
            .map_err(|fault| anyhow::anyhow!(fault.description))?;
        let time = meters::processor_time() - time_before;
        let bytes = meters::allocated_bytes() - bytes_before;

        let steps = optimized.report.steps();
        let output = optimized.into_functions();
        let measures = [
            Measure {
                name: "steps",
                amount: steps,
                most_per_unit: MOST_STEPS,
            },
            Measure {
                name: "allocated bytes",
                amount: bytes,
                most_per_unit: MOST_BYTES,
            },
            Measure {
                name: "output size",
                amount: size(&output),
                most_per_unit: MOST_OUTPUT,
            },
        ];
        Ok(Costs {
            input_size: size(&case.functions),
            measures,
            time,
            output,
        })
    })
}

/// Instructions and block arguments.
fn size(functions: &[Function]) -> u64 {
    let mut size = 0;
    for func in functions {
        let dfg = &func.dfg;
        for inst in clif::insts(func) {
            let edges = dfg.insts[inst].branch_destination(&dfg.jump_tables, &dfg.exception_tables);
            size += 1 + edges
                .iter()
                .map(|edge| edge.len(&dfg.value_lists) as u64)
                .sum::<u64>();
        }
    }
    size
}

/// A measure that grew faster than the input did: one that is beyond the budgets, if any is.
fn outgrowth(small: &Costs, large: &Costs) -> Option<Excess> {
    let input_growth = large.input_size as f64 / small.input_size as f64;
    let mut suspect = None;
    for (
        before,
        Measure {
            name,
            amount,
            most_per_unit,
        },
    ) in small.measures.iter().zip(large.measures)
    {
        // Whatever is far smaller than the input may grow as it likes.
        let growth = amount as f64 / before.amount.max(small.input_size) as f64;
        if growth <= TOLERANCE * input_growth {
            continue;
        }
        let is_beyond_budgets =
            large.input_size >= LARGE_INPUT && amount > most_per_unit * large.input_size;
        let description = format!(
            "{name} grew {growth:.1} times, from {} to {amount}, as the input grew {input_growth:.1} times",
            before.amount
        );
        suspect = Some(Excess {
            description,
            is_beyond_budgets,
        });
        if is_beyond_budgets {
            break;
        }
    }
    suspect
}

fn too_slow(case: &Case, costs: &Costs) -> Result<Option<String>> {
    let compile_time = |functions: &[Function]| -> Result<Duration> {
        let start = meters::processor_time();
        for func in functions {
            compile::compile(func, &*case.targets[0])
                .with_context(|| format!("cannot compile {}", func.name))?;
        }
        Ok(meters::processor_time() - start)
    };
    let stock = compile_time(&case.functions)?;
    let after = compile_time(&costs.output)?;
    let is_slow = costs.time + after > MOST_SLOWDOWN * stock + TIME_ALLOWANCE;
    Ok(is_slow.then(|| {
        format!(
            "the passes take {:.2?} and Cranelift then {after:.2?}, where it took {stock:.2?}",
            costs.time
        )
    }))
}
