//! `OptimizingModule`, around the real modules.
#![cfg(all(feature = "jit", feature = "object"))]

use std::process::Command;

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::Signature;
use cranelift_codegen::isa::{self, TargetIsa};
use cranelift_codegen::settings::{self, Configurable};
use cranelift_codegen::{CodegenError, Context};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{
    DataDescription, DataId, FuncId, Linkage, Module, ModuleDeclarations, ModuleError, ModuleReloc,
    ModuleResult, default_libcall_names,
};
use cranelift_object::{ObjectBuilder, ObjectModule};
use gatelift::{Optimizer, OptimizingModule, Report};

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
    for signature in func
        .stencil
        .dfg
        .signatures
        .values_mut()
        .chain([&mut func.stencil.signature])
    {
        signature.call_conv = module.isa().default_call_conv();
    }
    Context::for_function(func)
}

fn declare(module: &mut impl Module, linkage: Linkage) -> [(FuncId, Context); 2] {
    [("square", linkage, SQUARE), ("main", Linkage::Export, MAIN)].map(|(name, linkage, text)| {
        let context = context(module, text);
        (
            module
                .declare_function(name, linkage, &context.func.signature)
                .unwrap(),
            context,
        )
    })
}

fn jit() -> OptimizingModule<JITModule> {
    OptimizingModule::new(JITModule::new(
        JITBuilder::new(default_libcall_names()).unwrap(),
    ))
}

fn call(module: &mut OptimizingModule<JITModule>, main: FuncId) -> i32 {
    module.finalize_definitions().unwrap();
    // SAFETY: `MAIN` has this signature.
    unsafe {
        std::mem::transmute::<*const u8, extern "C" fn() -> i32>(
            module.get_finalized_function(main),
        )()
    }
}

fn has_inlined(report: &Report) -> bool {
    report
        .statistics()
        .iter()
        .any(|statistic| statistic.pass == "inline")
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
        let mut module = if is_whole {
            jit().whole_program()
        } else {
            jit()
        };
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
    let isa = cranelift_native::builder()
        .unwrap()
        .finish(settings::Flags::new(flags))
        .unwrap();
    let object =
        ObjectModule::new(ObjectBuilder::new(isa, "squares", default_libcall_names()).unwrap());
    let mut module = OptimizingModule::new(object).whole_program();
    for (id, mut context) in declare(&mut module, Linkage::Local) {
        module.define_function(id, &mut context).unwrap();
    }
    module.flush().unwrap();
    assert!(has_inlined(module.report()));

    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("squares.o"),
        module.finish().emit().unwrap(),
    )
    .unwrap();
    let linked = Command::new("cc")
        .args(["squares.o", "-o", "squares"])
        .current_dir(&folder)
        .status();
    assert!(linked.unwrap().success());
    assert_eq!(
        Command::new(folder.path().join("squares"))
            .status()
            .unwrap()
            .code(),
        Some(49)
    );
}

#[test]
fn a_function_that_becomes_preemptible_is_no_longer_inlined() {
    for is_behind_the_wrapper in [false, true] {
        let mut module = jit();
        let [(square, mut callee), (main, mut caller)] = declare(&mut module, Linkage::Local);
        let signature = callee.func.signature.clone();
        module.define_function(square, &mut callee).unwrap();
        if is_behind_the_wrapper {
            module
                .inner_mut()
                .unwrap()
                .declare_function("square", Linkage::Preemptible, &signature)
                .unwrap();
        } else {
            module
                .declare_function("square", Linkage::Preemptible, &signature)
                .unwrap();
        }
        module.define_function(main, &mut caller).unwrap();
        assert!(caller.func.to_string().contains("call"), "{}", caller.func);
        assert_eq!(call(&mut module, main), 49);
    }
}

/// How a `Picky` module turns a function down.
#[derive(Clone, Copy)]
enum Refusal {
    Error,
    Panic,
}

/// A JIT whose back end cannot compile a function without a stack slot, unless it makes a call.
struct Picky(JITModule, Refusal);

impl Module for Picky {
    fn define_function_with_control_plane(
        &mut self,
        id: FuncId,
        context: &mut Context,
        plane: &mut ControlPlane,
    ) -> ModuleResult<()> {
        if !context.func.sized_stack_slots.is_empty() || !context.func.dfg.ext_funcs.is_empty() {
            return self
                .0
                .define_function_with_control_plane(id, context, plane);
        }
        // As Cranelift does, it leaves analyses of the refused function behind.
        context.flowgraph();
        match self.1 {
            Refusal::Error => Err(CodegenError::Unsupported("no slot".to_owned()).into()),
            Refusal::Panic => panic!("no slot"),
        }
    }

    fn isa(&self) -> &dyn TargetIsa {
        self.0.isa()
    }

    fn declarations(&self) -> &ModuleDeclarations {
        self.0.declarations()
    }

    fn declare_function(
        &mut self,
        name: &str,
        linkage: Linkage,
        signature: &Signature,
    ) -> ModuleResult<FuncId> {
        self.0.declare_function(name, linkage, signature)
    }

    fn declare_anonymous_function(&mut self, signature: &Signature) -> ModuleResult<FuncId> {
        self.0.declare_anonymous_function(signature)
    }

    fn declare_data(
        &mut self,
        name: &str,
        linkage: Linkage,
        writable: bool,
        tls: bool,
    ) -> ModuleResult<DataId> {
        self.0.declare_data(name, linkage, writable, tls)
    }

    fn declare_anonymous_data(&mut self, writable: bool, tls: bool) -> ModuleResult<DataId> {
        self.0.declare_anonymous_data(writable, tls)
    }

    fn define_function_bytes(
        &mut self,
        id: FuncId,
        align: u64,
        bytes: &[u8],
        relocs: &[ModuleReloc],
    ) -> ModuleResult<()> {
        self.0.define_function_bytes(id, align, bytes, relocs)
    }

    fn define_data(&mut self, id: DataId, data: &DataDescription) -> ModuleResult<()> {
        self.0.define_data(id, data)
    }
}

fn fallbacks(report: &Report) -> Vec<&str> {
    let remarks = report
        .remarks()
        .iter()
        .filter(|remark| remark.pass == "compile");
    remarks.map(|remark| remark.message.as_str()).collect()
}

#[test]
fn the_original_is_defined_if_the_optimised_body_does_not_compile() {
    let square_in_a_slot = "function u0:0(i32) -> i32 {
        ss0 = explicit_slot 4
    block0(v0: i32):
        v1 = stack_addr.i64 ss0
        store v0, v1
        jump block1
    block1:
        v2 = load.i32 v1
        v3 = imul v2, v2
        return v3
    }";
    for refusal in [Refusal::Error, Refusal::Panic] {
        for is_whole in [false, true] {
            let picky = Picky(jit().into_inner().unwrap(), refusal);
            let module = OptimizingModule::with_optimizer(picky, Optimizer::new().remarks(true));
            let mut module = if is_whole {
                module.whole_program()
            } else {
                module
            };
            let [(square, _), (main, mut caller)] = declare(&mut module, Linkage::Local);
            let mut callee = context(&module, square_in_a_slot);
            module.define_function(square, &mut callee).unwrap();
            module.define_function(main, &mut caller).unwrap();
            module.flush().unwrap();
            assert_eq!(callee.compiled_code().is_some(), !is_whole);

            // In a whole program the caller has already inlined the body, and is refused too.
            let reasons = fallbacks(module.report());
            assert_eq!(reasons.len(), if is_whole { 2 } else { 1 });
            assert!(
                reasons.iter().all(|reason| reason.ends_with("no slot")),
                "{reasons:?}"
            );
            assert_eq!(
                call(
                    &mut OptimizingModule::new(module.into_inner().unwrap().0),
                    main
                ),
                49
            );
        }
    }
}

#[test]
fn an_operation_that_cranelift_makes_and_cannot_lower_is_no_error() {
    let add = "function u0:0(i128, i128) -> i128 {
    block0(v0: i128, v1: i128):
        v2 = iadd v0, v1
        return v2
    }";
    let negate = "function u0:1(i128, i128) -> i128 {
        fn0 = colocated u0:0(i128, i128) -> i128
    block0(v0: i128, v1: i128):
        v2 = call fn0(v0, v1)
        v3 = isub v0, v2
        return v3
    }";
    let mut flags = settings::builder();
    flags.set("opt_level", "speed").unwrap();
    let pulley = isa::lookup_by_name("pulley64")
        .unwrap()
        .finish(settings::Flags::new(flags))
        .unwrap();
    let inner = JITModule::new(JITBuilder::with_isa(pulley, default_libcall_names()));
    let mut module = OptimizingModule::with_optimizer(inner, Optimizer::new().remarks(true));
    for text in [add, negate] {
        let mut context = context(&module, text);
        let id = module
            .declare_anonymous_function(&context.func.signature)
            .unwrap();
        module.define_function(id, &mut context).unwrap();
    }
    assert!(matches!(fallbacks(module.report())[..], [reason] if reason.contains("ineg")));
}
