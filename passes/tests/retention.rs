//! The memory that a module keeps. This is a program of its own, so that nothing else allocates.
#![cfg(feature = "jit")]

use cranelift_codegen::Context;
use cranelift_jit::JITBuilder;
use cranelift_module::{Linkage, Module, default_libcall_names};
use peak_alloc::PeakAlloc;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const FUNCTIONS: usize = 1000;
const LIMIT: usize = 256 << 10;
/// What a module keeps of every function, whatever its limit: that it is defined.
const BYTES_PER_DEFINITION: usize = 32;

const SMALL: &str = "function u0:0(i64, i64) -> i64 {
block0(v0: i64, v1: i64):
    v2 = icmp ult v0, v1
    brif v2, block1, block2(v0)
block1:
    v3 = load.i64 v0
    v4 = imul v3, v1
    v5 = iadd v4, v0
    jump block2(v5)
block2(v6: i64):
    return v6
}";

fn builder() -> JITBuilder {
    JITBuilder::new(default_libcall_names()).unwrap()
}

/// Defines many small functions, and returns the bytes that stay allocated.
fn fill(module: &mut impl Module) -> usize {
    let func = cranelift_reader::parse_functions(SMALL).unwrap().remove(0);
    let before = HEAP.current_usage();
    for number in 0..FUNCTIONS {
        let id = module.declare_function(&format!("f{number}"), Linkage::Local, &func.signature);
        let mut context = Context::for_function(func.clone());
        module.define_function(id.unwrap(), &mut context).unwrap();
    }
    HEAP.current_usage() - before
}

#[test]
fn a_module_keeps_no_more_than_its_limit_and_can_free_that() {
    // The first module starts the threads.
    fill(&mut gatelift::JITModule::new(builder()));
    let stock = fill(&mut cranelift_jit::JITModule::new(builder()));
    let floor = stock + BYTES_PER_DEFINITION * FUNCTIONS;

    let mut limited = gatelift::JITModule::new(builder());
    limited.set_memory_limit(LIMIT);
    let kept_within_limit = fill(&mut limited);

    let mut module = gatelift::JITModule::new(builder());
    let kept = fill(&mut module);
    let before = HEAP.current_usage();
    module.forget_definitions();
    let kept_after_forgetting = kept - (before - HEAP.current_usage());

    println!(
        "stock {stock}, default {kept}, limited {kept_within_limit}, forgotten {kept_after_forgetting}"
    );
    assert!(kept > floor + LIMIT, "the limit is never reached");
    assert!(kept_within_limit < floor + LIMIT);
    assert!(kept_after_forgetting < floor);
}
