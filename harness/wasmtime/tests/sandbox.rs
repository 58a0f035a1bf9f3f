//! gatelift must not weaken the sandbox. The filetests in `filetests/wasmtime/` show the same on
//! Wasmtime's CLIF.

use std::time::Duration;

use gatelift::Optimizer;
use gatelift_wasmtime::{Memory, Mode, compiling_with};
use wasmtime::{Caller, Collector, Engine, Func, Instance, Module, Store, Trap};

fn compile(engine: &Engine, text: &str, is_on: bool) -> Module {
    let optimizer = Optimizer::new().verify_each(true);
    let (module, observed) =
        compiling_with(is_on.then_some(&optimizer), || Module::new(engine, text));
    assert_eq!(observed.functions != 0, is_on);
    module.unwrap()
}

fn call(store: &mut Store<()>, module: &Module, argument: i32) -> Result<i32, Trap> {
    let collect = Func::wrap(&mut *store, |mut caller: Caller<()>| _ = caller.gc(None));
    let imports = vec![collect.into(); module.imports().len()];
    let func = Instance::new(&mut *store, module, &imports)
        .unwrap()
        .get_typed_func(&mut *store, "f")
        .unwrap();
    func.call(store, argument)
        .map_err(|error| error.downcast().unwrap())
}

/// The loop computes nothing, and would end after `n` × 2³² iterations.
const IDLE: &str = r#"(module (func (export "f") (param $n i32) (result i32) (local $i i64)
    (loop $again
        (br_if $again (i64.lt_u (local.tee $i (i64.add (local.get $i) (i64.const 1)))
                                (i64.shl (i64.extend_i32_u (local.get $n)) (i64.const 32)))))
    (i32.const 0)))"#;

#[test]
fn a_new_epoch_stops_a_loop_that_does_nothing() {
    let engine = Mode {
        epochs: true,
        ..Mode::default()
    }
    .engine()
    .unwrap();
    let (module, mut store) = (compile(&engine, IDLE, true), Store::new(&engine, ()));
    store.set_epoch_deadline(1);
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_millis(100));
        engine.increment_epoch();
    });
    assert_eq!(call(&mut store, &module, -1), Err(Trap::Interrupt));
}

const FILL: &str = r#"(module (memory (export "memory") 1) (func (export "f") (param $n i32) (result i32) (local $i i32)
    (loop $again
        (i32.store8 (local.get $i) (i32.const 7))
        (br_if $again (i32.lt_u (local.tee $i (i32.add (local.get $i) (i32.const 1))) (local.get $n))))
    (local.get $i)))"#;

/// How the call ends, the fuel left, and how many bytes it filled.
fn fill(
    mode: Mode,
    is_on: bool,
    fuel: u64,
    length: i32,
) -> (Result<i32, Trap>, Option<u64>, usize) {
    let engine = mode.engine().unwrap();
    let (module, mut store) = (compile(&engine, FILL, is_on), Store::new(&engine, ()));
    store.set_epoch_deadline(1);
    _ = store.set_fuel(fuel);
    let instance = Instance::new(&mut store, &module, &[]).unwrap();
    let result = instance
        .get_typed_func(&mut store, "f")
        .unwrap()
        .call(&mut store, length);
    let memory = instance.get_memory(&mut store, "memory").unwrap();
    let filled = memory
        .data(&store)
        .iter()
        .filter(|&&byte| byte == 7)
        .count();
    (
        result.map_err(|error| error.downcast().unwrap()),
        store.get_fuel().ok(),
        filled,
    )
}

#[test]
fn fuel_runs_out_in_the_same_iteration() {
    for mode in Mode::all().into_iter().filter(|mode| mode.fuel) {
        for fuel in [5, 100, 1001, 100_000] {
            let ours = fill(mode, true, fuel, 1000);
            assert_eq!(ours, fill(mode, false, fuel, 1000), "{mode}");
            assert_eq!(ours.0 == Err(Trap::OutOfFuel), fuel < 100_000);
        }
    }
}

#[test]
fn a_loop_that_leaves_the_memory_fills_it_first() {
    for mode in Mode::all() {
        let (result, _, filled) = fill(mode, true, u64::MAX, 70_000);
        assert_eq!(
            (result, filled),
            (Err(Trap::MemoryOutOfBounds), 65_536),
            "{mode}"
        );
    }
}

/// Adds one to each of `n` words, from one array into another.
const INCREMENT: &str = r#"(module (memory (export "memory") 1 2)
    (func (export "grow") (drop (memory.grow (i32.const 1))))
    (func (export "f") (param $from i32) (param $to i32) (param $n i32)
        (loop $again
            (i32.store (local.get $to) (i32.add (i32.load (local.get $from)) (i32.const 1)))
            (local.set $from (i32.add (local.get $from) (i32.const 4)))
            (local.set $to (i32.add (local.get $to) (i32.const 4)))
            (br_if $again (local.tee $n (i32.sub (local.get $n) (i32.const 1)))))))"#;

/// How each call ends, and a checksum of the memory after it. The memory grows half way.
fn increments(engine: &Engine, module: &Module) -> Vec<(bool, u64)> {
    let mut store = Store::new(engine, ());
    let instance = Instance::new(&mut store, module, &[]).unwrap();
    let increment = instance
        .get_typed_func::<(i32, i32, i32), ()>(&mut store, "f")
        .unwrap();
    let grow = instance
        .get_typed_func::<(), ()>(&mut store, "grow")
        .unwrap();
    let memory = instance.get_memory(&mut store, "memory").unwrap();
    let mut outcomes = Vec::new();
    for _ in 0..2 {
        for end in [0, 1 << 16, 1 << 17] {
            for near in [-257, -256, -255, -252, -8].map(|distance| end + distance) {
                for (from, to) in [(near, 1000), (1000, near), (near, near), (near - 4, near)] {
                    let traps = increment.call(&mut store, (from, to, 64)).is_err();
                    let bytes = memory.data(&store).iter();
                    let checksum =
                        bytes.fold(0u64, |sum, &byte| sum.wrapping_mul(31) ^ u64::from(byte));
                    outcomes.push((traps, checksum));
                }
            }
        }
        grow.call(&mut store, ()).unwrap();
    }
    outcomes
}

#[test]
fn a_vector_loop_traps_where_the_memory_ends_now() {
    for memory in [Memory::Guarded, Memory::Branching] {
        let mode = Mode {
            memory,
            ..Mode::default()
        };
        let engine = mode.engine().unwrap();
        let optimizer = Optimizer::new().verify_each(true);
        let (module, observed) =
            compiling_with(Some(&optimizer), || Module::new(&engine, INCREMENT));
        assert!(observed.rewrites.contains_key("vectorize"), "{mode}");
        let outcomes = increments(&engine, &module.unwrap());
        assert_eq!(
            outcomes,
            increments(&engine, &compile(&engine, INCREMENT, false)),
            "{mode}"
        );
        assert!(
            outcomes.iter().any(|&(traps, _)| traps) && outcomes.iter().any(|&(traps, _)| !traps)
        );
    }
}

#[test]
fn a_branch_does_not_stand_in_for_a_spectre_guard() {
    let text = r#"(module (memory 1 1) (func (export "f") (param $i i32) (result i32)
        (if (result i32) (i32.lt_u (local.get $i) (i32.const 100))
            (then (i32.load (local.get $i))) (else (i32.const 0)))))"#;
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("spectre");
    _ = std::fs::remove_dir_all(&folder);
    std::fs::create_dir_all(&folder).unwrap();
    let mut config = Mode {
        memory: Memory::Checked,
        ..Mode::default()
    }
    .config();
    compile(&Engine::new(config.emit_clif(&folder)).unwrap(), text, true);
    // This is the CLIF after Cranelift's optimiser too, which drops a guard whose condition is
    // constant.
    let clif = std::fs::read_to_string(folder.join("wasm[0]--function[0].clif")).unwrap();
    assert!(
        clif.contains("select_spectre_guard")
            && clif.contains("icmp ugt") | clif.contains("icmp.i64 ugt"),
        "{clif}"
    );
}

/// Two lists grow across collections, in a loop that invites unswitching and unrolling.
const LISTS: &str = r#"(module
    (type $cell (struct (field i32) (field (ref null $cell))))
    (import "host" "collect" (func $collect))
    (func $sum (param $list (ref null $cell)) (result i32) (local $total i32)
        (block $end (loop $again
            (local.set $total (i32.add (struct.get $cell 0 (br_on_null $end (local.get $list))) (local.get $total)))
            (local.set $list (struct.get $cell 1 (local.get $list)))
            (call $collect)
            (br $again)))
        (local.get $total))
    (func (export "f") (param $way i32) (result i32) (local $i i32) (local $a (ref null $cell)) (local $b (ref null $cell))
        (loop $again
            (local.set $a (struct.new $cell (local.get $i) (local.get $a)))
            (call $collect)
            (local.set $b (struct.new $cell (i32.const 100)
                (if (result (ref null $cell)) (local.get $way) (then (local.get $a)) (else (local.get $b)))))
            (call $collect)
            (br_if $again (i32.lt_u (local.tee $i (i32.add (local.get $i) (i32.const 1))) (i32.const 4))))
        (i32.add (call $sum (local.get $a)) (call $sum (local.get $b)))))"#;

#[test]
fn references_survive_collections() {
    for collector in [Collector::Copying, Collector::DeferredReferenceCounting] {
        let engine = Engine::new(Mode::default().config().collector(collector)).unwrap();
        let (module, mut store) = (compile(&engine, LISTS, true), Store::new(&engine, ()));
        assert_eq!(
            [0, 1].map(|way| call(&mut store, &module, way)),
            [Ok(406), Ok(112)]
        );
    }
}
