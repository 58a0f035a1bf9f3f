//! Optimises and compiles a program on one thread with a 2 MiB stack.

use std::time::{Duration, Instant};

use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{OwnedTargetIsa, TargetIsa};
use cranelift_codegen::settings::{self, Configurable};
use gatelift::{Optimizer, Program, Report, Visibility};

const STACK_BYTES: usize = 2 << 20;

pub fn host() -> OwnedTargetIsa {
    let mut flags = settings::builder();
    flags.set("opt_level", "speed").unwrap();
    flags.set("enable_verifier", "false").unwrap();
    cranelift_native::builder()
        .unwrap()
        .finish(settings::Flags::new(flags))
        .unwrap()
}

pub fn optimize(
    functions: &[Function],
    optimizer: &Optimizer,
    isa: &dyn TargetIsa,
) -> (Vec<Function>, Report) {
    let mut program = Program::new();
    for func in functions {
        program.add(func.clone(), Visibility::Exported);
    }
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .stack_size(STACK_BYTES)
        .build()
        .unwrap();
    let report = pool
        .install(|| optimizer.optimize_program(&mut program, isa))
        .unwrap();
    (program.into_functions().collect(), report)
}

/// The bytes of machine code, and the time that Cranelift takes.
pub fn compile(functions: &[Function], isa: &dyn TargetIsa) -> (usize, Duration) {
    let start = Instant::now();
    let mut bytes = 0;
    for func in functions {
        let mut context = Context::for_function(func.clone());
        bytes += context
            .compile(isa, &mut ControlPlane::default())
            .unwrap()
            .code_buffer()
            .len();
    }
    (bytes, start.elapsed())
}
