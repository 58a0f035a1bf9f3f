//! The order in which functions go through the passes: callees first, with the same output on any
//! number of threads.

use std::fmt::Write;

use cranelift_codegen::settings;
use cranelift_reader::parse_functions;
use gatelift::{Level, Optimizer, Program, Report, Visibility};

/// More operations than any callee that is inlined has.
const HUGE: usize = 1500;

/// How one function reaches another.
#[derive(Clone, Copy)]
enum Edge {
    Call(usize),
    /// A call through the function's address, which the passes make direct.
    Indirect(usize),
}

use Edge::{Call, Indirect};

/// Returns `%f{number}`, which does `operations` multiplications and then follows `edges`.
fn function(number: usize, operations: usize, edges: &[Edge]) -> String {
    let mut declarations = String::from("sig0 = (i64) -> i64\n");
    let mut body = String::new();
    let mut last = 0;
    for _ in 0..operations {
        writeln!(body, "v{} = imul v{last}, v0", last + 1).unwrap();
        last += 1;
    }
    for (index, &edge) in edges.iter().enumerate() {
        let (Call(callee) | Indirect(callee)) = edge;
        writeln!(declarations, "fn{index} = colocated %f{callee} sig0").unwrap();
        let address = last + 1;
        let result = last + 2;
        let call = match edge {
            Call(_) => format!("v{result} = call fn{index}(v{last})"),
            Indirect(_) => format!(
                "v{address} = func_addr.i64 fn{index}
                v{result} = call_indirect sig0, v{address}(v{last})"
            ),
        };
        writeln!(body, "{call}").unwrap();
        last = result;
    }
    format!(
        "function %f{number}(i64) -> i64 {{
            {declarations}
        block0(v0: i64):
            {body}
            return v{last}
        }}\n"
    )
}

/// Optimises the functions of `text`, of which the first `exported` are visible.
fn optimize(optimizer: &Optimizer, text: &str, exported: usize) -> (Program, Report) {
    let mut program = Program::new();
    for (position, func) in parse_functions(text).unwrap().into_iter().enumerate() {
        let visibility = if position < exported {
            Visibility::Exported
        } else {
            Visibility::Private
        };
        program.add(func, visibility);
    }
    let flags = settings::Flags::new(settings::builder());
    let isa = cranelift_native::builder().unwrap().finish(flags).unwrap();
    let report = optimizer.optimize_program(&mut program, &*isa).unwrap();
    (program, report)
}

fn assert_threads_change_nothing(text: &str, exported: usize) {
    let output = |optimizer: &Optimizer, threads: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
        let pool = pool.build().unwrap();
        let (program, report) = pool.install(|| optimize(optimizer, text, exported));
        let code: String = program.functions().map(ToString::to_string).collect();
        let remarks = report.remarks();
        let statistics = report.statistics();
        format!("{code}{remarks:#?}{statistics:#?}{}", report.steps())
    };
    let optimizer = Optimizer::new().remarks(true);
    let expected = output(&optimizer, 1);
    assert!(expected.contains("calls inlined"));
    for threads in [2, 2, 3, 16, 16] {
        assert!(output(&optimizer, threads) == expected, "{threads} threads");
    }
    assert!(output(&optimizer.fuel(u64::MAX), 16) == expected, "fuel");
}

#[test]
fn diamonds_come_out_the_same_on_any_threads() {
    let mut text = String::new();
    for top in (0..30).step_by(3) {
        text += &function(top, 1, &[Call(top + 1), Indirect(top + 2)]);
        text += &function(top + 1, 60, &[Call(top + 3)]);
        text += &function(top + 2, 1, &[Call(top + 3)]);
    }
    text += &function(30, 1, &[]);
    assert_threads_change_nothing(&text, 1);
}

/// By inlining `%f2`, `%f0` gains a call of `%f1`, which neither of them has waited for.
#[test]
fn a_callee_gained_from_a_cycle_comes_out_the_same_on_any_threads() {
    let text = [
        function(0, 1, &[Call(2)]),
        function(1, 4, &[Call(2), Call(3)]),
        function(2, 0, &[Call(1)]),
        function(3, 0, &[]),
    ];
    assert_threads_change_nothing(&text.concat(), 2);
}

#[test]
fn a_huge_callee_comes_out_the_same_on_any_threads() {
    let text = [
        function(0, 1, &[Call(1), Call(2), Call(3)]),
        function(1, 1, &[Call(3), Call(4)]),
        function(2, 1, &[Call(4)]),
        function(3, HUGE, &[Call(4), Call(1)]),
        function(4, 1, &[]),
    ];
    assert_threads_change_nothing(&text.concat(), 1);
}

#[test]
fn random_call_graphs_come_out_the_same_on_any_threads() {
    const FUNCTIONS: usize = 40;
    for seed in 0..10 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut text = String::new();
        for number in 0..FUNCTIONS {
            let mut edges = Vec::new();
            for _ in 0..rng.usize(..4) {
                let callee = rng.usize(..FUNCTIONS);
                edges.push(rng.choice([Call(callee), Indirect(callee)]).unwrap());
            }
            let operations = rng.choice([0, 1, 2, 20, 200]).unwrap();
            text += &function(number, operations, &edges);
        }
        assert_threads_change_nothing(&text, 10);
    }
}

#[test]
fn a_huge_callee_that_shrinks_is_inlined() {
    // The callee returns its argument, so all its multiplications are dead.
    let callee = function(1, HUGE, &[]).replace(&format!("return v{HUGE}"), "return v0");
    let text = function(0, 1, &[Call(1), Call(1)]) + &callee;
    // This level has one stage, so the caller gets no second chance.
    let (program, _) = optimize(&Optimizer::new().level(Level::O1), &text, 1);
    assert_eq!(program.functions().len(), 1);
}

#[test]
fn a_callee_gained_by_inlining_is_inlined_in_the_same_stage() {
    // `%f1` takes the address of `%f2`, and only its caller calls that.
    let text = "function %f0(i64) -> i64 {
        sig0 = (i64) -> i64
        fn0 = colocated %f1() -> i64
    block0(v0: i64):
        v1 = call fn0()
        v2 = call_indirect sig0, v1(v0)
        return v2
    }
    function %f1() -> i64 {
        fn0 = colocated %f2(i64) -> i64
    block0:
        v0 = func_addr.i64 fn0
        return v0
    }\n";
    let text = text.to_owned() + &function(2, 1, &[]);
    let passes = ["inline", "sccp", "inline"].map(|name| gatelift::Pass::named(name).unwrap());
    let (program, _) = optimize(&Optimizer::new().passes(passes), &text, 1);
    let caller = program.functions().next().unwrap().to_string();
    assert!(caller.contains("imul"), "{caller}");
}
