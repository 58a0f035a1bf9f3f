//! Marks the steps whose instructions callgrind counts.

/// Counts two compilations. Only the first pays for what a process does once, such as building a
/// library of helper bodies.
pub fn compile<T>(mut compile: impl FnMut() -> T) -> T {
    drop(run(&mut compile));
    run(&mut compile)
}

/// Counts one call of `step`.
pub fn run<T>(step: impl FnOnce() -> T) -> T {
    let mut step = Some(step);
    let mut result = None;
    counted_step(&mut || result = step.take().map(|step| step()));
    result.expect("the step has run")
}

/// callgrind finds this by name, and writes a count each time that it returns.
#[unsafe(no_mangle)]
#[inline(never)]
fn counted_step(step: &mut dyn FnMut()) {
    step();
    // A tail call would leave this function before the step has run.
    std::hint::black_box(());
}
