//! The passes' steps, memory and output stay in proportion to the input, on a 2 MiB stack.

#[path = "../benches/runaway/measure.rs"]
mod measure;
#[path = "../benches/runaway/shapes.rs"]
mod shapes;

use gatelift::Optimizer;
use peak_alloc::PeakAlloc;

#[global_allocator]
static MEMORY: PeakAlloc = PeakAlloc;

/// One test, since the allocator's peak is that of the whole process.
#[test]
fn no_shape_runs_away() {
    let isa = measure::host();
    for shape in shapes::ALL {
        let text = (shape.write)(shape.size);
        let functions = cranelift_reader::parse_functions(&text).unwrap();
        let words = text.split_whitespace().count();
        let (stock_bytes, _) = measure::compile(&functions, &*isa);

        MEMORY.reset_peak_usage();
        let before = MEMORY.current_usage();
        let optimizer = Optimizer::new().program_wide_regions(true);
        let (optimized, report) = measure::optimize(&functions, &optimizer, &*isa);
        let peak = MEMORY.peak_usage() - before;

        let name = shape.name;
        assert!(
            report.steps() <= 1_000_000 + 150 * words as u64,
            "{name}: {} steps",
            report.steps()
        );
        assert!(
            peak <= 2_000_000 + 500 * words,
            "{name}: {peak} bytes of memory for {words} words"
        );
        for func in &optimized {
            cranelift_codegen::verify_function(func, &*isa).unwrap();
            assert!(
                func.dfg.alias_regions.len() <= 200,
                "{name}: Cranelift is cubic in the regions"
            );
        }
        let (bytes, _) = measure::compile(&optimized, &*isa);
        assert!(
            bytes <= 3 * stock_bytes,
            "{name}: {bytes} bytes of code against {stock_bytes}"
        );
    }
}
