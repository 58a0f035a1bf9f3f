//! Compares compile time and code size with stock Cranelift's, on shapes of input whose cost can
//! run away.
//!
//!     cargo bench --bench runaway -- [SHAPE or FILE…]
//!
//! Each shape is measured at its own size and at ten times that, or as near as Cranelift's reader
//! allows.

mod measure;
mod shapes;

use std::time::{Duration, Instant};

use cranelift_codegen::ir::Function;
use gatelift::Optimizer;

/// The fastest of this many runs counts.
const RUNS: usize = 3;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut wanted: Vec<_> = std::env::args()
        .skip(1)
        .filter(|arg| !arg.starts_with("--"))
        .collect();
    if wanted.is_empty() {
        wanted.extend(shapes::ALL.iter().map(|shape| shape.name.to_owned()));
    }
    println!(
        "{:40} stock ms  passes ms   after ms   time ×   code ×  slowest pass",
        "input"
    );
    for name in wanted {
        let Some(shape) = shapes::ALL.iter().find(|shape| shape.name == name) else {
            let text = std::fs::read_to_string(&name)
                .map_err(|error| format!("{name} is no shape or file: {error}"))?;
            report(&name, &cranelift_reader::parse_functions(&text)?);
            continue;
        };
        let read = |size| {
            Some((
                size,
                cranelift_reader::parse_functions(&(shape.write)(size)).ok()?,
            ))
        };
        let largest = [10, 4, 2]
            .into_iter()
            .find_map(|factor| read(factor * shape.size));
        for (size, functions) in read(shape.size).into_iter().chain(largest) {
            report(&format!("{name} {size}"), &functions);
        }
    }
    Ok(())
}

/// Whether regions are program-wide decides whether inlining keeps them, so a program with any is
/// measured both ways.
fn report(label: &str, functions: &[Function]) {
    let optimizer = Optimizer::new().timings(true);
    print_row(label, functions, &optimizer);
    if functions
        .iter()
        .any(|func| func.dfg.alias_regions.len() != 0)
    {
        print_row(
            &format!("{label}, program-wide"),
            functions,
            &optimizer.program_wide_regions(true),
        );
    }
}

fn print_row(label: &str, functions: &[Function], optimizer: &Optimizer) {
    let isa = measure::host();
    let mut times = [Duration::MAX; 3];
    let mut code_growth = 0.0;
    let mut slowest_pass = "";
    for _ in 0..RUNS {
        let (stock_bytes, stock_time) = measure::compile(functions, &*isa);
        let start = Instant::now();
        let (optimized, report) = measure::optimize(functions, optimizer, &*isa);
        let pass_time = start.elapsed();
        let (bytes, time) = measure::compile(&optimized, &*isa);

        for (best, time) in times.iter_mut().zip([stock_time, pass_time, time]) {
            *best = time.min(*best);
        }
        code_growth = bytes as f64 / stock_bytes as f64;
        slowest_pass = report
            .timings()
            .iter()
            .max_by_key(|(_, time)| *time)
            .map_or("", |(pass, _)| *pass);
    }
    let [stock, passes, after] = times.map(|time| 1e3 * time.as_secs_f64());
    let slowdown = (passes + after) / stock;
    println!(
        "{label:38} {stock:10.1} {passes:10.1} {after:10.1} {slowdown:8.1} {code_growth:8.2}  {slowest_pass}"
    );
}
