//! `wasm-smith`'s modules, with gatelift off and on.
//!
//! Each export is called a few times. After each call its results or its trap with the place, the
//! fuel left, the globals and the memories must be the same. Cranelift's own optimiser gives some
//! traps the place of the branch before them, so where the two differ, a build without any
//! optimiser decides.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::path::Path;

use arbitrary::{Arbitrary, Unstructured};
use fastrand::Rng;
use gatelift::Optimizer;
use rayon::prelude::*;
use wasmtime::{
    Collector, Engine, Error, Extern, Instance, Module, OptLevel, Result, Store, StoreLimits,
    StoreLimitsBuilder, Trap, Val, ValType, WasmBacktrace,
};

use crate::{Memory, Mode, compiling_with};

const CALLS: usize = 3;
const FUEL: u64 = 20_000;
const LARGEST_MEMORY: u64 = 1 << 18;

struct Case {
    wasm: Vec<u8>,
    mode: Mode,
    collector: Collector,
}

#[derive(Default)]
struct Tally {
    passed: u64,
    failed: u64,
    skipped: u64,
    calls: usize,
    rewrites: BTreeMap<&'static str, u64>,
}

/// Saves each module that shows a difference in `folder`. Returns whether there were none.
pub fn run(optimizer: &Optimizer, seeds: Range<u64>, folder: &Path) -> bool {
    let tally = std::sync::Mutex::new(Tally::default());
    seeds.into_par_iter().for_each(|seed| {
        let Some((case, stock)) = generate(seed).and_then(|case| {
            observe(&case, seed, OptLevel::Speed)
                .ok()
                .map(|log| (case, log))
        }) else {
            tally.lock().unwrap().skipped += 1;
            return;
        };
        let attempt = std::panic::AssertUnwindSafe(|| observe(&case, seed, OptLevel::Speed));
        let (ours, observed) =
            compiling_with(Some(optimizer), || std::panic::catch_unwind(attempt));
        let fault = match ours {
            Ok(Ok(ours)) => first_difference(&stock, &ours, || {
                observe(&case, seed, OptLevel::None).unwrap_or_default()
            }),
            Ok(Err(error)) => Some(format!("{error:?}")),
            Err(_) => Some("a panic".to_owned()),
        };
        let mut tally = tally.lock().unwrap();
        tally.calls += stock.len().saturating_sub(1);
        observed
            .rewrites
            .into_iter()
            .for_each(|(pass, count)| *tally.rewrites.entry(pass).or_default() += count);
        let Some(fault) = fault else {
            return tally.passed += 1;
        };
        let path = folder.join(format!("{seed}.wasm"));
        let saved =
            std::fs::create_dir_all(folder).and_then(|()| std::fs::write(&path, &case.wasm));
        let place = saved.map_or_else(
            |error| format!("not saved: {error}"),
            |()| path.display().to_string(),
        );
        println!("FAIL --seed {seed} ({}, {place}): {fault}", case.mode);
        tally.failed += 1;
    });
    let Tally {
        passed,
        failed,
        skipped,
        calls,
        rewrites,
    } = tally.into_inner().unwrap();
    let rewrites: Vec<_> = rewrites
        .iter()
        .map(|(pass, count)| format!("{pass} {count}"))
        .collect();
    println!(
        "{calls} calls compared, after these rewrites: {}",
        rewrites.join(", ")
    );
    println!("{passed} passed, {failed} failed, {skipped} skipped");
    failed == 0 && passed != 0
}

fn first_difference(
    stock: &[String],
    ours: &[String],
    unoptimized: impl FnOnce() -> Vec<String>,
) -> Option<String> {
    let unoptimized = LazyCell::new(unoptimized);
    let mut lines = stock.iter().zip(ours).enumerate();
    let (_, (before, after)) = lines
        .find(|&(at, (before, after))| before != after && (*unoptimized).get(at) != Some(after))?;
    Some(format!("{before}\n  became {after}"))
}

fn generate(seed: u64) -> Option<Case> {
    let mut random = Rng::with_seed(seed);
    let mut bytes = vec![0; random.usize(2000..12_000)];
    random.fill(&mut bytes);
    let mut entropy = Unstructured::new(&bytes);
    // Each module has its own subset of the language, which finds more than all of it at once.
    let swarm = wasm_smith::Config::arbitrary(&mut entropy).ok()?;
    let is_plain = random.bool();
    let config = wasm_smith::Config {
        allowed_instructions: if is_plain {
            Default::default()
        } else {
            swarm.allowed_instructions
        },
        gc_enabled: !is_plain && swarm.gc_enabled,
        exceptions_enabled: swarm.exceptions_enabled,
        simd_enabled: !is_plain && swarm.simd_enabled,
        memory64_enabled: swarm.memory64_enabled,
        custom_page_sizes_enabled: swarm.custom_page_sizes_enabled,
        disallow_traps: random.bool(),
        // What may differ from run to run even in stock Wasmtime.
        canonicalize_nans: true,
        relaxed_simd_enabled: false,
        threads_enabled: false,
        export_everything: true,
        max_imports: 0,
        min_types: 1,
        max_types: 8,
        min_funcs: 2,
        max_funcs: 6,
        max_globals: 8,
        max_tags: 3,
        min_memories: 1,
        max_memories: 2,
        max_memory32_bytes: LARGEST_MEMORY,
        max_memory64_bytes: LARGEST_MEMORY.into(),
        max_table_elements: 100,
        max_data_segments: random.usize(..3),
        max_element_segments: random.usize(..3),
        max_instructions: 400,
        allow_start_export: false,
        ..Default::default()
    };
    let mut module = wasm_smith::Module::new(config, &mut entropy).ok()?;
    let memory = random.choice([Memory::Guarded, Memory::Checked, Memory::Branching])?;
    let mode = Mode {
        memory,
        fuel: random.bool(),
        epochs: random.bool(),
    };
    if !mode.fuel {
        module.ensure_termination(2000).ok()?;
    }
    let collector = random.choice([Collector::Copying, Collector::DeferredReferenceCounting])?;
    Some(Case {
        wasm: module.to_bytes(),
        mode,
        collector,
    })
}

/// A line for the instantiation, and one for each call until the stack overflows, which depends on
/// frame sizes.
fn observe(case: &Case, seed: u64, level: OptLevel) -> Result<Vec<String>> {
    let engine = Engine::new(
        case.mode
            .config()
            .collector(case.collector)
            .cranelift_opt_level(level),
    )?;
    let module = Module::new(&engine, &case.wasm)?;
    let limits = StoreLimitsBuilder::new()
        .memory_size(4 * LARGEST_MEMORY as usize)
        .table_elements(1000);
    let (mut store, mut random) = (Store::new(&engine, limits.build()), Rng::with_seed(seed));
    store.limiter(|limits| limits);
    case.mode.provide(&mut store);
    let instance = match Instance::new(&mut store, &module, &[]) {
        Ok(instance) => instance,
        Err(error) => return Ok(vec![describe_error(&error)]),
    };
    let exports: Vec<_> = instance
        .exports(&mut store)
        .map(|export| export.into_extern())
        .collect();
    let mut log = vec![state(&mut store, &exports)];
    for func in exports
        .iter()
        .filter_map(|export| export.clone().into_func())
        .flat_map(|func| [func; CALLS])
    {
        let ty = func.ty(&store);
        let Some(arguments) = ty
            .params()
            .map(|ty| argument(&ty, &mut random))
            .collect::<Option<Vec<_>>>()
        else {
            continue;
        };
        if case.mode.fuel {
            store.set_fuel(FUEL)?;
        }
        let mut results = vec![Val::I32(0); ty.results().len()];
        let outcome = match func.call(&mut store, &arguments, &mut results) {
            Ok(()) => results.iter().map(describe).collect::<Vec<_>>().join(" "),
            Err(error) if error.downcast_ref() == Some(&Trap::StackOverflow) => break,
            Err(error) => describe_error(&error),
        };
        store.take_pending_exception();
        log.push(format!("{outcome}; {}", state(&mut store, &exports)));
    }
    Ok(log)
}

fn argument(ty: &ValType, random: &mut Rng) -> Option<Val> {
    let bits = match random.u8(..4) {
        0 => random.i64(-2..3),
        1 => random.i64(0..1000),
        2 => (1i64 << random.u32(..64)).wrapping_sub(random.i64(0..2)),
        _ => random.i64(..),
    };
    Some(match ty {
        ValType::I32 => Val::I32(bits as i32),
        ValType::I64 => Val::I64(bits),
        ValType::F32 => (bits as f32 / 4.0).into(),
        ValType::F64 => (bits as f64 / 4.0).into(),
        ValType::V128 => Val::V128(random.u128(..).into()),
        ValType::Ref(_) => return Val::default_for_ty(ty),
    })
}

fn describe(value: &Val) -> String {
    (*value).ref_().map_or_else(
        || format!("{value:?}"),
        |it| if it.is_null() { "null" } else { "ref" }.to_owned(),
    )
}

fn describe_error(error: &Error) -> String {
    let frames = error
        .downcast_ref::<WasmBacktrace>()
        .map_or(&[][..], WasmBacktrace::frames);
    // Cranelift gives a load that it fuses with its user the place of that user.
    let is_inexact = matches!(error.downcast_ref(), Some(Trap::MemoryOutOfBounds));
    let places: Vec<_> = frames
        .iter()
        .take(4)
        .skip(is_inexact.into())
        .map(|frame| frame.module_offset())
        .collect();
    format!("{} at {places:?}", error.root_cause())
}

fn state(store: &mut Store<StoreLimits>, exports: &[Extern]) -> String {
    let fuel = store.get_fuel().ok();
    let part = |export: &Extern| match export {
        Extern::Global(global) => Some(describe(&global.get(&mut *store))),
        Extern::Table(table) => Some(format!("table of {}", table.size(&*store))),
        Extern::Memory(memory) => {
            let mut hasher = DefaultHasher::new();
            memory.data(&*store).hash(&mut hasher);
            Some(format!("memory {:x}", hasher.finish()))
        }
        _ => None,
    };
    format!(
        "fuel {fuel:?}, {}",
        exports
            .iter()
            .filter_map(part)
            .collect::<Vec<_>>()
            .join(", ")
    )
}
