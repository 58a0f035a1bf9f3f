//! Measures how the passes' time and memory grow when their input grows tenfold, on one thread with
//! a 2 MiB stack.
//!
//!     cargo bench --bench scaling -- [SHAPE…]

mod shapes;

use std::error::Error;
use std::time::{Duration, Instant};

use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::settings;
use gatelift::{Optimizer, Program, Visibility};
use peak_alloc::PeakAlloc;

const BLOCKS: usize = 40_000;
const STACK: usize = 2 << 20;
const RUNS: usize = 3;

#[global_allocator]
static MEMORY: PeakAlloc = PeakAlloc;

type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

struct Cost {
    time: Duration,
    /// At the peak, beyond the input.
    bytes: usize,
    slowest: &'static str,
}

fn measure(text: &str, isa: &dyn TargetIsa) -> Fallible<Cost> {
    let mut program = Program::new();
    for func in cranelift_reader::parse_functions(text)? {
        let is_main = func.name.to_string() == "%main";
        program.add(
            func,
            if is_main {
                Visibility::Exported
            } else {
                Visibility::Private
            },
        );
    }
    MEMORY.reset_peak_usage();
    let (before, start) = (MEMORY.current_usage(), Instant::now());
    let report = Optimizer::new()
        .verify_input(false)
        .timings(true)
        .optimize_program(&mut program, isa)?;
    let slowest = report
        .timings()
        .iter()
        .max_by_key(|(_, time)| *time)
        .map_or("", |(pass, _)| *pass);
    Ok(Cost {
        time: start.elapsed(),
        bytes: MEMORY.peak_usage() - before,
        slowest,
    })
}

fn fastest(text: &str, isa: &dyn TargetIsa) -> Fallible<Cost> {
    (1..RUNS).try_fold(measure(text, isa)?, |best, _| {
        Ok(std::cmp::min_by_key(best, measure(text, isa)?, |cost| {
            cost.time
        }))
    })
}

fn run(wanted: &[String]) -> Fallible<()> {
    let names: Vec<_> = shapes::ALL.iter().map(|&(name, _)| name).collect();
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(format!(
            "there is no shape {unknown}; there are {}",
            names.join(", ")
        )
        .into());
    }
    let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
    println!("shape              ms      MiB   time × memory ×  slowest pass");
    for (name, shape) in shapes::ALL
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|it| it == name))
    {
        let (small, large) = (
            fastest(&shape(BLOCKS / 10), &*isa)?,
            fastest(&shape(BLOCKS), &*isa)?,
        );
        println!(
            "{name:12} {:8} {:8} {:8.1} {:8.1}  {}",
            large.time.as_millis(),
            large.bytes >> 20,
            large.time.div_duration_f64(small.time),
            large.bytes as f64 / small.bytes as f64,
            large.slowest
        );
    }
    Ok(())
}

fn main() -> Fallible<()> {
    let wanted: Vec<_> = std::env::args()
        .skip(1)
        .filter(|arg| !arg.starts_with("--"))
        .collect();
    rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .stack_size(STACK)
        .build()?
        .install(|| run(&wanted))
}
