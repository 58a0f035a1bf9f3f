//! What optimising costs: compile time and code size.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;

use crate::compile;

/// The fastest of this many compilations counts, or of as many as start within the time.
const MOST_COMPILATIONS: usize = 9;
const COMPILATION_TIME: Duration = Duration::from_secs(1);

/// Of a whole file. Each pair is before and after.
pub struct Costs {
    /// The second includes `pass_seconds`.
    pub compile_seconds: [f64; 2],
    pub pass_seconds: f64,
    pub code_bytes: [usize; 2],
}

impl Costs {
    pub fn measure(
        isa: &dyn TargetIsa,
        before: &[Function],
        after: &[Function],
        pass_time: Duration,
    ) -> Result<Self> {
        let (old_size, old_time) = fastest(|| code_size(isa, before))?;
        let (new_size, new_time) = fastest(|| code_size(isa, after))?;
        Ok(Self {
            compile_seconds: [old_time.as_secs_f64(), (new_time + pass_time).as_secs_f64()],
            pass_seconds: pass_time.as_secs_f64(),
            code_bytes: [old_size, new_size],
        })
    }
}

fn code_size(isa: &dyn TargetIsa, functions: &[Function]) -> Result<usize> {
    let size = |func: &Function| {
        let code = compile::compile(func, isa)
            .with_context(|| format!("Cranelift cannot compile {}", func.name))?;
        Ok(code.code_buffer().len())
    };
    functions.iter().map(size).sum()
}

/// The result of a compilation, and the least time that it takes.
pub fn fastest<T>(mut work: impl FnMut() -> Result<T>) -> Result<(T, Duration)> {
    let first = Instant::now();
    let result = work()?;
    let mut best = first.elapsed();
    for _ in (1..MOST_COMPILATIONS).take_while(|_| first.elapsed() < COMPILATION_TIME) {
        let start = Instant::now();
        let _freed_after_timing = work()?;
        best = best.min(start.elapsed());
    }
    Ok((result, best))
}
