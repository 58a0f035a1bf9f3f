//! Value labels, which tell a debugger where a source variable is, survive the passes.
//!
//! `cargo test --test labels -- --nocapture` prints how much of the code shows each variable.

use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{
    AbiParam, Function, InstBuilder, MemFlagsData, SourceLoc, TrapCode, Value, ValueLabel,
    ValueLabelAssignments,
};
use cranelift_codegen::isa::{self, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use gatelift::{Optimizer, Pass};

/// The labels of the two variables.
const COUNTER: u32 = 0;
const SUM: u32 = 1;

/// A variation on `for i in 0..n { sum = 3 * sum + a[i] }`.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Plain,
    /// `i` is checked against a length.
    Checked,
    /// `n` is 4.
    Short,
    /// The sum is not multiplied, so it can be vectorised.
    Summing,
    /// The multiplication depends on a flag.
    Switched,
    /// The elements are 12 bytes apart, so a pointer can take the counter's place.
    Strided,
}

const SHAPES: [Shape; 6] = [
    Shape::Plain,
    Shape::Checked,
    Shape::Short,
    Shape::Summing,
    Shape::Switched,
    Shape::Strided,
];

fn x86_64(opt_level: &str) -> OwnedTargetIsa {
    let mut flags = settings::builder();
    flags.set("opt_level", opt_level).unwrap();
    let builder = isa::lookup_by_name("x86_64").unwrap();
    builder.finish(settings::Flags::new(flags)).unwrap()
}

/// Labels each value that a variable is read from or set to, as Wasmtime does.
fn read(builder: &mut FunctionBuilder, variable: Variable) -> Value {
    let value = builder.use_var(variable);
    builder.set_val_label(value, ValueLabel::from_u32(variable.as_u32()));
    value
}

fn write(builder: &mut FunctionBuilder, variable: Variable, value: Value) {
    builder.def_var(variable, value);
    builder.set_val_label(value, ValueLabel::from_u32(variable.as_u32()));
}

fn labelled_loop(shape: Shape) -> Function {
    let mut func = Function::new();
    func.dfg.collect_debug_info();
    func.signature.params = vec![AbiParam::new(I64); 3];
    func.signature.returns = vec![AbiParam::new(I32)];
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    builder.set_srcloc(SourceLoc::new(1));
    let counter = builder.declare_var(I64);
    let sum = builder.declare_var(I32);
    let [entry, header, body, latch, exit] = [(); 5].map(|()| builder.create_block());

    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    let [array, mut count, other] = builder.block_params(entry).try_into().unwrap();
    if shape == Shape::Short {
        count = builder.ins().iconst(I64, 4);
    }
    let zero = builder.ins().iconst(I64, 0);
    write(&mut builder, counter, zero);
    let zero = builder.ins().iconst(I32, 0);
    write(&mut builder, sum, zero);
    builder.ins().jump(header, &[]);

    builder.switch_to_block(header);
    let index = read(&mut builder, counter);
    let stays = builder.ins().icmp(IntCC::UnsignedLessThan, index, count);
    builder.ins().brif(stays, body, &[], exit, &[]);

    builder.switch_to_block(body);
    if shape == Shape::Checked {
        let is_inside = builder.ins().icmp(IntCC::UnsignedLessThan, index, other);
        builder.ins().trapz(is_inside, TrapCode::HEAP_OUT_OF_BOUNDS);
    }
    let stride = if shape == Shape::Strided { 12 } else { 4 };
    let distance = builder.ins().imul_imm_u(index, stride);
    let address = builder.ins().iadd(array, distance);
    let element = builder.ins().load(I32, MemFlagsData::trusted(), address, 0);
    let old_sum = read(&mut builder, sum);
    if shape == Shape::Switched {
        let then = builder.create_block();
        builder.ins().brif(other, then, &[], latch, &[]);
        builder.switch_to_block(then);
    }
    if shape != Shape::Summing {
        let product = builder.ins().imul_imm_u(old_sum, 3);
        write(&mut builder, sum, product);
    }
    builder.ins().jump(latch, &[]);

    builder.switch_to_block(latch);
    let product = read(&mut builder, sum);
    let new_sum = builder.ins().iadd(product, element);
    write(&mut builder, sum, new_sum);
    let next = builder.ins().iadd_imm_u(index, 1);
    write(&mut builder, counter, next);
    builder.ins().jump(header, &[]);

    builder.switch_to_block(exit);
    let result = read(&mut builder, sum);
    builder.ins().return_(&[result]);
    builder.seal_all_blocks();
    builder.finalize(x86_64("none").frontend_config());
    func
}

/// Runs the passes that `names` lists. The last must make a rewrite.
fn after_passes(shape: Shape, names: &str) -> Function {
    let passes = names.split(' ').map(|name| Pass::named(name).unwrap());
    let mut func = labelled_loop(shape);
    let optimizer = Optimizer::new().passes(passes).verify_each(true);
    let report = optimizer
        .optimize_function(&mut func, &*x86_64("speed"))
        .unwrap();
    let last = names.rsplit(' ').next().unwrap();
    let is_reached = report
        .statistics()
        .iter()
        .any(|statistic| statistic.pass == last);
    assert!(is_reached, "{shape:?} gives `{last}` nothing to do");
    func
}

fn labels_of(func: &Function, value: Value) -> Vec<u32> {
    match func.dfg.values_labels.as_ref().unwrap().get(&value) {
        Some(ValueLabelAssignments::Starts(starts)) => {
            starts.iter().map(|start| start.label.as_u32()).collect()
        }
        Some(ValueLabelAssignments::Alias { value, .. }) => labels_of(func, *value),
        None => Vec::new(),
    }
}

/// How many loops `func` has, and in how many a parameter of the header is each variable.
#[derive(Debug, Default, PartialEq)]
struct Census {
    loops: usize,
    counters: usize,
    sums: usize,
}

fn census(func: &Function) -> Census {
    let mut context = Context::for_function(func.clone());
    context.flowgraph();
    context.compute_loop_analysis();
    let mut census = Census::default();
    for lp in context.loop_analysis.loops() {
        let params = func.dfg.block_params(context.loop_analysis.loop_header(lp));
        let has = |label| {
            params
                .iter()
                .any(|&param| labels_of(func, param).contains(&label))
        };
        census.loops += 1;
        census.counters += usize::from(has(COUNTER));
        census.sums += usize::from(has(SUM));
    }
    census
}

/// The percentage of the machine code in which a debugger can find the counter, and the sum.
fn visibility(func: &Function, opt_level: &str) -> [usize; 2] {
    let mut context = Context::for_function(func.clone());
    let code = context
        .compile(&*x86_64(opt_level), &mut ControlPlane::default())
        .unwrap();
    let size = code.code_buffer().len();
    [COUNTER, SUM].map(|label| {
        let ranges = code.value_labels_ranges.get(&ValueLabel::from_u32(label));
        let is_visible = |byte: &u32| {
            ranges
                .into_iter()
                .flatten()
                .any(|range| (range.start..range.end).contains(byte))
        };
        100 * (0..size as u32).filter(is_visible).count() / size
    })
}

fn returns_the_sum(func: &Function) -> bool {
    let last_insts = func
        .layout
        .blocks()
        .filter_map(|block| func.layout.last_inst(block));
    last_insts
        .filter(|&inst| func.dfg.insts[inst].opcode().is_return())
        .all(|inst| labels_of(func, func.dfg.inst_args(inst)[0]).contains(&SUM))
}

#[test]
fn every_copy_of_a_loop_keeps_its_variables() {
    for (shape, passes, loops) in [
        (Shape::Plain, "cfg", 1),
        (Shape::Plain, "orient", 1),
        (Shape::Plain, "rotate", 1),
        (Shape::Plain, "cfg rotate cfg sink", 1),
        (Shape::Plain, "cfg rotate cfg partial-unroll", 2),
        (Shape::Checked, "version", 2),
        (Shape::Checked, "cfg rotate cfg version", 2),
        (Shape::Short, "unroll", 0),
        (Shape::Short, "cfg rotate cfg sccp", 1),
        (Shape::Short, "cfg rotate cfg gvn", 1),
        (Shape::Short, "cfg rotate cfg correlate", 1),
        (Shape::Switched, "select", 1),
        (Shape::Switched, "unswitch", 2),
    ] {
        let func = after_passes(shape, passes);
        let expected = Census {
            loops,
            counters: loops,
            sums: loops,
        };
        assert_eq!(census(&func), expected, "{shape:?} after {passes}: {func}");
        assert!(returns_the_sum(&func), "{shape:?} after {passes}: {func}");
    }
}

/// The vector loop holds several partial sums, none of which is the variable.
#[test]
fn the_remainder_of_a_vectorised_loop_keeps_its_variables() {
    let func = after_passes(Shape::Summing, "cfg rotate cfg vectorize");
    let Census {
        loops,
        counters,
        sums,
    } = census(&func);
    // One loop does several rounds at a time, one does single rounds, and one is the original.
    assert!(loops == 3 && counters >= 1 && sums == 1, "{func}");
    assert!(returns_the_sum(&func), "{func}");
}

#[test]
fn strength_reduction_keeps_the_variable_that_it_does_not_replace() {
    let func = after_passes(
        Shape::Strided,
        "cfg rotate cfg partial-unroll cfg induction",
    );
    let Census { loops, sums, .. } = census(&func);
    assert!(loops == 2 && sums == 2, "{func}");
}

#[test]
fn a_debugger_finds_the_variables_in_much_of_the_code() {
    for shape in SHAPES {
        let stock = labelled_loop(shape);
        let mut optimised = stock.clone();
        Optimizer::new()
            .optimize_function(&mut optimised, &*x86_64("speed"))
            .unwrap();
        for opt_level in ["none", "speed"] {
            let [stock_counter, stock_sum] = visibility(&stock, opt_level);
            let [counter, sum] = visibility(&optimised, opt_level);
            println!(
                "{shape:?}, opt_level={opt_level}: the counter goes from {stock_counter}% to \
                 {counter}%, and the sum from {stock_sum}% to {sum}%"
            );
            // Guards make up much of the optimised code, and there the counter is only a constant.
            if matches!(shape, Shape::Plain | Shape::Checked) {
                assert!(counter >= 20 && sum >= 50, "{optimised}");
            }
        }
    }
}

/// `gvn` makes all the values aliases of the first.
#[test]
fn values_that_are_merged_pool_their_labels() {
    const VARIABLES: u32 = 20_000;
    let mut func = Function::new();
    func.dfg.collect_debug_info();
    func.signature.params = vec![AbiParam::new(I64)];
    func.signature.returns = vec![AbiParam::new(I64)];
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let entry = builder.create_block();
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    let param = builder.block_params(entry)[0];
    let mut square = param;
    for label in 0..VARIABLES {
        square = builder.ins().imul(param, param);
        builder.set_val_label(square, ValueLabel::from_u32(label));
    }
    builder.ins().return_(&[square]);
    builder.seal_all_blocks();
    builder.finalize(x86_64("none").frontend_config());

    let optimizer = Optimizer::new().passes([Pass::named("gvn").unwrap()]);
    optimizer
        .optimize_function(&mut func, &*x86_64("speed"))
        .unwrap();
    let last = func
        .layout
        .last_inst(func.layout.entry_block().unwrap())
        .unwrap();
    let labels = labels_of(&func, func.dfg.inst_args(last)[0]);
    assert!(labels.into_iter().eq(0..VARIABLES));
}
