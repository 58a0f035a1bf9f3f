//! Repeats a fragment into a program.

use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, Function, InstBuilder, MemFlagsData, UserFuncName};
use cranelift_codegen::isa::TargetIsa;
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};

use super::blueprint::{Arrangement, Blueprint, Ending};
use super::writer::{self, HELPER, UPDATER, Writer};

/// The first function is `%main`.
pub fn program(blueprint: &Blueprint, count: u32, isa: &dyn TargetIsa) -> Vec<Function> {
    let mut functions = Vec::new();
    let mut context = FunctionBuilderContext::new();
    let mut define = |name: &str, body: &dyn Fn(&mut Writer)| {
        let mut func =
            Function::with_name_signature(UserFuncName::testcase(name), writer::signature());
        let mut writer = Writer::new(
            FunctionBuilder::new(&mut func, &mut context),
            blueprint,
            isa,
            count,
        );
        body(&mut writer);
        writer.finish(blueprint.ending == Ending::EverySlot);
        functions.push(func);
    };

    let name = |k: u32| format!("f{k}");
    match blueprint.arrangement {
        Arrangement::Row => define("main", &|writer| row(writer, count, blueprint.ending)),
        Arrangement::RowInLoop => define("main", &|writer| {
            let header = writer.open_loop();
            row(writer, count, blueprint.ending);
            writer.close_loop(header, writer.params[2]);
        }),
        Arrangement::NestedBranches => define("main", &|writer| nested_branches(writer, count)),
        Arrangement::NestedLoops => define("main", &|writer| nested_loops(writer, count)),
        Arrangement::Handlers { are_chained } => {
            define("main", &|writer| handlers(writer, count, are_chained))
        }
        Arrangement::Table { falls_through } => {
            define("main", &|writer| table(writer, count, falls_through))
        }
        Arrangement::Chain { calls, is_in_loop } => {
            define("main", &|writer| {
                writer.call(&name(count - 1), writer.params[0])
            });
            for k in 0..count {
                define(&name(k), &|writer| {
                    let header = is_in_loop.then(|| writer.open_loop());
                    writer.repeat(k);
                    let calls = if k == 0 { 0 } else { calls };
                    for _ in 0..calls {
                        writer.call(&name(k - 1), writer.params[0]);
                    }
                    if let Some(header) = header {
                        writer.close_loop(header, writer.params[2]);
                    }
                });
            }
        }
        Arrangement::Fan => {
            define("main", &|writer| {
                (0..count).for_each(|k| writer.call(&name(k), writer.params[0]))
            });
            for k in 0..count {
                define(&name(k), &|writer| writer.repeat(k));
            }
        }
    }
    define(HELPER, &helper);
    define(UPDATER, &updater);
    functions
}

fn row(writer: &mut Writer, count: u32, ending: Ending) {
    let mut results = Vec::new();
    for k in 0..count {
        writer.repeat(k);
        results.push(writer.get());
    }
    if ending == Ending::EveryResult {
        results.into_iter().for_each(|result| writer.mix(result));
    }
}

fn new_blocks(writer: &mut Writer, count: u32) -> Vec<Block> {
    (0..count).map(|_| writer.builder.create_block()).collect()
}

fn nested_branches(writer: &mut Writer, count: u32) {
    let joins = new_blocks(writer, count);
    for (k, &join) in (0..).zip(&joins) {
        writer.repeat(k);
        let value = writer.get();
        writer.branch_off(value, false, join);
    }
    for &join in joins.iter().rev() {
        writer.fall_into(join);
        writer.mix(writer.params[2]);
    }
}

fn nested_loops(writer: &mut Writer, count: u32) {
    let mut headers = Vec::new();
    for k in 0..count {
        headers.push(writer.open_loop());
        writer.repeat(k);
    }
    for &header in headers.iter().rev() {
        writer.close_loop(header, writer.params[2]);
    }
}

/// The fragment runs before each call, and again in that call's handler.
fn handlers(writer: &mut Writer, count: u32, are_chained: bool) {
    let pads = new_blocks(writer, count);
    for (k, &pad) in (0..).zip(&pads) {
        writer.repeat(k);
        writer.try_call(pad);
    }
    for (k, &pad) in pads.iter().enumerate().rev() {
        writer
            .builder
            .ins()
            .jump(if are_chained { pad } else { writer.end }, &[]);
        writer.builder.switch_to_block(pad);
        writer.repeat(k as u32);
    }
}

fn table(writer: &mut Writer, count: u32, falls_through: bool) {
    let arms = new_blocks(writer, count);
    let dispatch = writer.builder.create_block();
    let state = writer.builder.append_block_param(dispatch, I64);
    writer
        .builder
        .ins()
        .jump(dispatch, &[writer.params[2].into()]);
    writer.builder.switch_to_block(dispatch);
    writer.branch_by_table(state, writer.end, &arms);
    for (k, &arm) in (0..).zip(&arms) {
        if k != 0 && falls_through {
            writer.builder.ins().jump(arm, &[]);
        } else if k != 0 {
            let next = writer.builder.ins().iconst(I64, i64::from(k));
            writer.builder.ins().jump(dispatch, &[next.into()]);
        }
        writer.builder.switch_to_block(arm);
        writer.repeat(k);
    }
}

/// Returns its argument, or 1 for 0.
fn helper(writer: &mut Writer) {
    let value = writer.get();
    writer.branch_off(value, true, writer.end);
    let one = writer.builder.ins().iconst(I64, 1);
    writer.set(one);
}

/// Adds its argument to what its pointer leads to.
fn updater(writer: &mut Writer) {
    let [pointer, addend, ..] = writer.params;
    let old = writer
        .builder
        .ins()
        .load(I64, MemFlagsData::trusted(), pointer, 0);
    let new = writer.builder.ins().iadd(old, addend);
    writer
        .builder
        .ins()
        .store(MemFlagsData::trusted(), new, pointer, 0);
    writer.set(old);
}
