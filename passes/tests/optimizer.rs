//! `Optimizer`, at its edges.

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::isa::{self, OwnedTargetIsa};
use cranelift_codegen::settings::Configurable;
use cranelift_codegen::{Context, settings};
use cranelift_reader::parse_functions;
use gatelift::{Error, Optimizer, Pass, Program, Visibility};

const BRANCHY: &str = "function %branchy() -> i8 {
block0:
    v0 = iconst.i8 1
    brif v0, block1, block2
block1:
    return v0
block2:
    trap user1
}";

fn for_speed(builder: isa::Builder) -> OwnedTargetIsa {
    let mut flags = settings::builder();
    flags.set("opt_level", "speed").unwrap();
    builder.finish(settings::Flags::new(flags)).unwrap()
}

fn host() -> OwnedTargetIsa {
    cranelift_native::builder()
        .unwrap()
        .finish(settings::Flags::new(settings::builder()))
        .unwrap()
}

#[test]
fn a_context_with_analyses_of_the_old_function_still_compiles() {
    let mut context = Context::for_function(parse_functions(BRANCHY).unwrap().remove(0));
    context.flowgraph();
    Optimizer::new()
        .optimize_context(&mut context, &*host())
        .unwrap();
    assert_eq!(context.func.layout.blocks().count(), 1);
    context
        .compile(&*host(), &mut ControlPlane::default())
        .unwrap();
}

#[test]
fn one_invalid_function_leaves_all_as_they_were() {
    let functions = parse_functions(&format!(
        "{BRANCHY} function %bad() -> i8 {{ block0: return }}"
    ))
    .unwrap();
    let mut program = Program::new();
    functions
        .iter()
        .for_each(|func| program.add(func.clone(), Visibility::Exported));
    let error = Optimizer::new()
        .optimize_program(&mut program, &*host())
        .unwrap_err();
    assert!(
        matches!(&error, Error::InvalidInput { function, .. } if function.to_string() == "%bad"),
        "{error}"
    );
    assert!(program.functions().eq(&functions));
}

#[test]
fn calls_that_double_at_each_level_do_not_blow_up() {
    let level = |depth: u32| {
        let body = "v1 = call fn0(v0) \n v2 = call fn0(v1) \n v3 = imul v2, v0 \n return v3";
        format!(
            "function %f{depth}(i64) -> i64 {{ fn0 = %f{}(i64) -> i64 \n block0(v0: i64): {body} }}\n",
            depth + 1
        )
    };
    let mut program = Program::new();
    let text: String = (0..60).map(level).collect();
    for (depth, func) in parse_functions(&text).unwrap().into_iter().enumerate() {
        program.add(
            func,
            if depth == 0 {
                Visibility::Exported
            } else {
                Visibility::Private
            },
        );
    }
    Optimizer::new()
        .optimize_program(&mut program, &*host())
        .unwrap();
    let size: usize = program.functions().map(|func| func.dfg.num_insts()).sum();
    assert!(size < 20 * 60 * 4, "{size}");
}

#[test]
fn a_volatile_region_keeps_every_access() {
    let polls = "function %polls(i64) -> i32 {
        region0 = 7 \"flag\"
    block0(v0: i64):
        v1 = load.i32 notrap region0 v0
        v2 = load.i32 notrap region0 v0
        store notrap region0 v2, v0
        store notrap region0 v2, v0
        return v2
    }";
    let accesses = |optimizer: Optimizer| {
        let mut func = parse_functions(polls).unwrap().remove(0);
        optimizer.optimize_function(&mut func, &*host()).unwrap();
        func.to_string().matches("notrap").count()
    };
    assert_eq!(accesses(Optimizer::new().volatile_region(7)), 4);
    assert_eq!(accesses(Optimizer::new().volatile_region(8)), 1);
}

/// A chain of products in which each block is `stride` away from the one before.
fn chain(blocks: usize, stride: usize) -> String {
    let block = |at: usize| {
        let (sum, next) = (blocks + at, (at + stride) % blocks);
        let end = if next == 0 {
            format!("return v{sum}")
        } else {
            format!("jump block{next}(v{sum})")
        };
        format!("block{at}(v{at}: i64):\nv{sum} = imul v{at}, v0\n{end}\n")
    };
    let body: String = (1..blocks).map(block).collect();
    format!("function %chain(i64) -> i64 {{\nblock0(v0: i64):\njump block{stride}(v0)\n{body}}}")
}

#[test]
fn only_a_large_scattered_function_is_renumbered_and_it_comes_out_the_same() {
    let optimize = |text: String| {
        let mut func = parse_functions(&text).unwrap().remove(0);
        let optimizer = Optimizer::new().trace(func.name.clone());
        let report = optimizer.optimize_function(&mut func, &*host()).unwrap();
        (report.snapshots()[0].pass == "renumber", func.to_string())
    };
    let (in_order, scattered) = (optimize(chain(1201, 1)), optimize(chain(1201, 97)));
    assert!(!in_order.0 && scattered.0 && !optimize(chain(211, 97)).0);
    assert_eq!(in_order.1, scattered.1);
}

#[test]
fn an_unused_memory_libcall_allows_idioms_even_if_its_function_is_renumbered() {
    const CLEARS: &str = "function %clears(i64, i64) {
    block0(v0: i64, v1: i64):
        v2 = iconst.i64 0
        v3 = iconst.i8 0
        v4 = iconst.i64 1
        jump block1(v2)
    block1(v5: i64):
        v6 = iadd v0, v5
        store notrap v3, v6
        v7 = iadd v5, v4
        v8 = icmp ult v7, v1
        brif v8, block1(v7), block2
    block2:
        return
    }";
    let calls_memset = |declaration: &str| {
        let scattered = chain(1201, 97).replacen('\n', &format!("\n{declaration}\n"), 1);
        let mut program = Program::new();
        for func in parse_functions(&format!("{scattered}\n{CLEARS}")).unwrap() {
            program.add(func, Visibility::Exported);
        }
        Optimizer::new()
            .optimize_program(&mut program, &*host())
            .unwrap();
        let clears = program.functions().last().unwrap();
        clears.to_string().contains("%Memset")
    };
    assert!(calls_memset("fn0 = %Memcpy(i64, i64, i64) -> i64"));
    assert!(!calls_memset(""));
}

/// Stock Cranelift merges two loads with no store or call between them, whatever their region.
#[test]
fn a_function_that_polls_a_volatile_region_stays_a_call() {
    let text = "function %poll(i64) -> i32 {
        region0 = 7 \"flag\"
    block0(v0: i64):
        v1 = load.i32 notrap region0 v0
        return v1
    }
    function %twice(i64) -> i32, i32 {
        fn0 = colocated %poll(i64) -> i32
    block0(v0: i64):
        v1 = call fn0(v0)
        v2 = call fn0(v0)
        return v1, v2
    }";
    let calls = |optimizer: Optimizer| {
        let mut program = Program::new();
        for func in parse_functions(text).unwrap() {
            program.add(func, Visibility::Exported);
        }
        optimizer.optimize_program(&mut program, &*host()).unwrap();
        program
            .functions()
            .last()
            .unwrap()
            .to_string()
            .matches("call fn")
            .count()
    };
    assert_eq!(calls(Optimizer::new().volatile_region(7)), 2);
    assert_eq!(
        calls(
            Optimizer::new()
                .volatile_region(7)
                .program_wide_regions(true)
        ),
        2
    );
    assert_eq!(calls(Optimizer::new().volatile_region(8)), 0);
}

/// Once the slot has gone, Cranelift turns `x - (x + y)` into `ineg.i128`, which Pulley lacks.
const NEGATES: &str = "function %negates(i64) {
    ss0 = explicit_slot 16
block0(v0: i64):
    v1 = load.i128 notrap v0
    v2 = load.i128 notrap v0+16
    v3 = iadd v1, v2
    v4 = stack_addr.i64 ss0
    store notrap v3, v4
    store v0, v0+32
    v5 = load.i128 notrap v4
    v6 = isub v1, v5
    store notrap v6, v0
    return
}";

#[test]
fn a_function_that_would_no_longer_compile_for_some_target_stays_as_it_was() {
    let [x64, pulley] =
        ["x86_64", "pulley64"].map(|name| for_speed(isa::lookup_by_name(name).unwrap()));
    let original = parse_functions(NEGATES).unwrap().remove(0);
    let stays = |optimizer: Optimizer, isa: &OwnedTargetIsa| {
        let mut func = original.clone();
        let report = optimizer
            .remarks(true)
            .optimize_function(&mut func, &**isa)
            .unwrap();
        assert_eq!(
            report
                .remarks()
                .iter()
                .any(|remark| remark.pass == "compile"),
            func == original
        );
        func == original
    };
    assert!(stays(Optimizer::new(), &pulley));
    assert!(stays(Optimizer::new().also_for(&*pulley), &x64));
    assert!(!stays(Optimizer::new(), &x64));
}

#[test]
fn cranelift_still_polls_once_the_store_between_two_polls_has_gone() {
    for flags in ["notrap", ""] {
        let text = format!(
            "function %poll(i64) -> i64 {{
                ss0 = explicit_slot 8
                region0 = 5 \"flag\"
            block0(v0: i64):
                v1 = stack_addr.i64 ss0
                v2 = load.i64 {flags} region0 v0
                store notrap v2, v1
                jump block1
            block1:
                v3 = load.i64 notrap v1
                v4 = iadd v3, v3
                store notrap v4, v1
                v5 = load.i64 {flags} region0 v0
                brif v5, block1, block2
            block2:
                return v4
            }}"
        );
        let isa = for_speed(cranelift_native::builder().unwrap());
        let mut context = Context::for_function(parse_functions(&text).unwrap().remove(0));

        Optimizer::new()
            .volatile_region(5)
            .optimize_context(&mut context, &*isa)
            .unwrap();
        context.optimize(&*isa, &mut Default::default()).unwrap();
        let listing = context.func.to_string();
        assert_eq!(listing.matches("load.i64").count(), 2, "{listing}");
        assert!(!listing.contains("store"), "{listing}");
    }
}

#[test]
fn an_optimiser_with_a_second_target_works_inside_catch_unwind() {
    let optimizer =
        Optimizer::new().also_for(&*for_speed(isa::lookup_by_name("pulley64").unwrap()));
    let rewrites = std::panic::catch_unwind(|| {
        let mut func = parse_functions(BRANCHY).unwrap().remove(0);
        optimizer
            .optimize_function(&mut func, &*host())
            .unwrap()
            .rewrites()
    });
    assert_ne!(rewrites.unwrap(), 0);
}

/// `sccp` has two rewrites to make, and `wide-selects` has two as well.
const WIDE_SELECTS: &str = "function %wide(i128, i128, i8) -> i128, i128, i8, i8 {
block0(v0: i128, v1: i128, v2: i8):
    v3 = select v2, v0, v1
    v4 = select v2, v1, v0
    v5 = iconst.i8 1
    v6 = iadd v5, v5
    v7 = ishl v6, v5
    return v3, v4, v6, v7
}";

fn selects_split(optimizer: Optimizer) -> u64 {
    let mut func = parse_functions(WIDE_SELECTS).unwrap().remove(0);
    let report = optimizer.optimize_function(&mut func, &*host()).unwrap();
    let statistics = report.statistics().iter();
    let of_the_pass = statistics.filter(|statistic| statistic.pass == "wide-selects");
    of_the_pass.map(|statistic| statistic.count).sum()
}

#[test]
fn a_required_pass_runs_though_it_is_skipped() {
    let required = Pass::named("wide-selects").unwrap();
    assert!(required.is_required());
    // `halves` would split them first.
    let optimizer = Optimizer::new().skip(Pass::named("halves").unwrap());
    assert_eq!(selects_split(optimizer.skip(required)), 2);
}

#[test]
fn a_required_pass_runs_after_the_fuel_is_gone() {
    assert_eq!(selects_split(Optimizer::new().fuel(1)), 2);
    // A function that has not changed is handed back as it came.
    assert_eq!(selects_split(Optimizer::new().fuel(0)), 0);
}
