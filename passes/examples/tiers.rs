//! A JIT with two tiers. Every function starts at `O1`. Once one is hot, another thread compiles it
//! again at `O2`, while the first version goes on running.
//!
//! Both tiers share one `Optimizer`, and with it the body of the host's helper.

use std::error::Error;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::thread;
use std::time::Instant;

use cranelift_codegen::Context;
use cranelift_codegen::ir::{Function, SigRef};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_jit::JITBuilder;
use cranelift_module::{Linkage, Module, default_libcall_names};
use gatelift::{Attributes, JITModule, Level, Library, Optimizer};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;
type Sum = extern "C" fn(*const u32, u64) -> u32;

/// The calls after which a function counts as hot.
const HOT: u32 = 1000;

/// What the front end emits. A module numbers functions as they are declared, so `u0:0` is the
/// import `element`.
const SUM: &str = "function u0:1(i64, i64) -> i32 {
    fn0 = u0:0(i64, i64) -> i32
block0(v0: i64, v1: i64):
    v2 = iconst.i64 0
    v3 = iconst.i32 0
    jump block1(v2, v3)
block1(v4: i64, v5: i32):
    v6 = icmp ult v4, v1
    brif v6, block2, block3
block2:
    v7 = call fn0(v0, v4)
    v8 = iadd v5, v7
    v9 = iconst.i64 1
    v10 = iadd v4, v9
    jump block1(v10, v8)
block3:
    return v5
}";

const HELPERS: &str = "function %element(i64, i64) -> i32 {
block0(v0: i64, v1: i64):
    v2 = iconst.i64 4
    v3 = imul v1, v2
    v4 = iadd v0, v3
    v5 = load.i32 notrap v4
    return v5
}";

extern "C" fn element(array: *const u32, index: u64) -> u32 {
    // SAFETY: `SUM` stays within the array that it is given.
    unsafe { *array.add(index as usize) }
}

/// What every compilation shares.
struct Compiler {
    isa: OwnedTargetIsa,
    optimizer: Optimizer,
}

impl Compiler {
    fn new() -> Result<Self> {
        let mut flags = settings::builder();
        flags.set("opt_level", "speed")?;
        let isa = cranelift_native::builder()?.finish(settings::Flags::new(flags))?;

        let helpers = cranelift_reader::parse_functions(HELPERS)?;
        let library = Library::new(helpers, &Optimizer::new(), &*isa)?;
        let mut attributes = Attributes::new();
        attributes.library(&library);
        let optimizer = Optimizer::new().attributes(attributes);
        Ok(Self { isa, optimizer })
    }

    /// Compiles `func` in a module of its own, which is never freed, and publishes it in `entry`.
    fn compile(&self, func: &Function, level: Level, entry: &AtomicPtr<u8>) -> Result<()> {
        let mut builder = JITBuilder::with_isa(self.isa.clone(), default_libcall_names());
        builder.symbol("element", element as *const u8);
        let mut module = JITModule::with_optimizer(builder, self.optimizer.clone());

        let element_signature = &func.dfg.signatures[SigRef::from_u32(0)];
        module.declare_function("element", Linkage::Import, element_signature)?;
        let id = module.declare_function("sum", Linkage::Export, &func.signature)?;
        module.set_level(id, level);
        module.define_function(id, &mut Context::for_function(func.clone()))?;
        module.finalize_definitions()?;

        println!("{level:?}: {} rewrites", module.report().rewrites());
        let code = module.get_finalized_function(id);
        entry.store(code.cast_mut(), Ordering::Release);
        Ok(())
    }
}

fn main() -> Result<()> {
    let compiler = Compiler::new()?;
    let mut func = cranelift_reader::parse_functions(SUM)?.remove(0);
    func.signature.call_conv = compiler.isa.default_call_conv();
    for signature in func.dfg.signatures.values_mut() {
        signature.call_conv = compiler.isa.default_call_conv();
    }

    let array: Vec<u32> = (0..10_000).collect();
    let expected: u32 = array.iter().sum();
    let entry = AtomicPtr::default();
    let call = || {
        // SAFETY: `entry` holds a version of `SUM`, and no module is freed.
        let sum: Sum = unsafe { std::mem::transmute(entry.load(Ordering::Acquire)) };
        assert_eq!(sum(array.as_ptr(), array.len() as u64), expected);
    };
    let run_until_hot = || {
        let start = Instant::now();
        (0..HOT).for_each(|_| call());
        println!("    {:?} a call", start.elapsed() / HOT);
    };

    compiler.compile(&func, Level::O1, &entry)?;
    run_until_hot();
    thread::scope(|scope| {
        let recompilation = scope.spawn(|| compiler.compile(&func, Level::O2, &entry));
        while !recompilation.is_finished() {
            call();
        }
        recompilation.join().expect("the compiler does not panic")
    })?;
    run_until_hot();
    Ok(())
}
