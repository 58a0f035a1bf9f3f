//! `OptimizingModule`, around the real modules.
#![cfg(all(feature = "jit", feature = "object"))]

use std::process::Command;

use cranelift_codegen::Context;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{FuncId, Linkage, Module, ModuleError, default_libcall_names};
use cranelift_object::{ObjectBuilder, ObjectModule};
use gatelift::{OptimizingModule, Report};

const SQUARE: &str = "function u0:0(i32) -> i32 {
block0(v0: i32):
    v1 = imul v0, v0
    return v1
}";

/// Front ends often leave every function with the default name, which here is its callee's.
const MAIN: &str = "function u0:0() -> i32 {
    fn0 = u0:0(i32) -> i32
block0:
    v0 = iconst.i32 7
    v1 = call fn0(v0)
    return v1
}";

fn context(module: &impl Module, text: &str) -> Context {
    let mut func = cranelift_reader::parse_functions(text).unwrap().remove(0);
    for signature in func.stencil.dfg.signatures.values_mut().chain([&mut func.stencil.signature]) {
        signature.call_conv = module.isa().default_call_conv();
    }
    Context::for_function(func)
}

fn declare(module: &mut impl Module, linkage: Linkage) -> [(FuncId, Context); 2] {
    [("square", linkage, SQUARE), ("main", Linkage::Export, MAIN)].map(|(name, linkage, text)| {
        let context = context(module, text);
        (module.declare_function(name, linkage, &context.func.signature).unwrap(), context)
    })
}

fn jit() -> OptimizingModule<JITModule> {
    OptimizingModule::new(JITModule::new(JITBuilder::new(default_libcall_names()).unwrap()))
}

fn call(module: &mut OptimizingModule<JITModule>, main: FuncId) -> i32 {
    module.finalize_definitions().unwrap();
    // SAFETY: `MAIN` has this signature.
    unsafe { std::mem::transmute::<*const u8, extern "C" fn() -> i32>(module.get_finalized_function(main))() }
}

fn has_inlined(report: &Report) -> bool {
    report.statistics().iter().any(|statistic| statistic.pass == "inline")
}

#[test]
fn a_function_is_compiled_when_it_is_defined_and_inlines_earlier_ones() {
    let mut module = jit();
    let [(square, mut callee), (main, mut caller)] = declare(&mut module, Linkage::Local);
    module.define_function(square, &mut callee).unwrap();
    caller.flowgraph();
    module.define_function(main, &mut caller).unwrap();
    assert!(caller.compiled_code().is_some() && has_inlined(module.report()));
    assert_eq!(call(&mut module, main), 49);
}

#[test]
fn only_a_whole_program_inlines_later_functions() {
    for is_whole in [false, true] {
        let mut module = if is_whole { jit().whole_program() } else { jit() };
        let [(square, mut callee), (main, mut caller)] = declare(&mut module, Linkage::Local);
        module.define_function(main, &mut caller).unwrap();
        module.define_function(square, &mut callee).unwrap();
        assert!(matches!(
            module.define_function(square, &mut callee),
            Err(ModuleError::DuplicateDefinition(_))
        ));
        assert_eq!(call(&mut module, main), 49);
        assert_eq!(has_inlined(module.report()), is_whole);
    }
}

#[test]
fn a_function_that_the_linker_may_replace_is_not_inlined() {
    let mut module = jit();
    for (id, mut context) in declare(&mut module, Linkage::Preemptible) {
        module.define_function(id, &mut context).unwrap();
    }
    assert!(!has_inlined(module.report()));
}

#[test]
fn a_body_that_does_not_compile_is_handed_back_and_forgotten() {
    let unsupported = "function u0:0(i32) -> i32 {
    block0(v0: i32):
        v1 = uextend.i128 v0
        v2 = udiv v1, v1
        v3 = ireduce.i32 v2
        v4 = iadd v0, v0
        return v3
    }";
    let mut module = jit();
    let [(square, mut callee), (main, mut caller)] = declare(&mut module, Linkage::Local);
    let mut failing = context(&module, unsupported);
    let before = failing.func.clone();
    assert!(module.define_function(square, &mut failing).is_err());
    assert_eq!(failing.func, before);
    module.define_function(main, &mut caller).unwrap();
    module.define_function(square, &mut callee).unwrap();
    assert_eq!(call(&mut module, main), 49);
}

#[test]
fn an_object_links_and_runs() {
    let mut flags = settings::builder();
    flags.enable("is_pic").unwrap();
    let isa = cranelift_native::builder().unwrap().finish(settings::Flags::new(flags)).unwrap();
    let object = ObjectModule::new(ObjectBuilder::new(isa, "squares", default_libcall_names()).unwrap());
    let mut module = OptimizingModule::new(object).whole_program();
    for (id, mut context) in declare(&mut module, Linkage::Local) {
        module.define_function(id, &mut context).unwrap();
    }
    module.flush().unwrap();
    assert!(has_inlined(module.report()));

    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("squares.o"), module.finish().emit().unwrap()).unwrap();
    let linked = Command::new("cc").args(["squares.o", "-o", "squares"]).current_dir(&folder).status();
    assert!(linked.unwrap().success());
    assert_eq!(Command::new(folder.path().join("squares")).status().unwrap().code(), Some(49));
}
