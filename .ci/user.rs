//! The program of the new crates that `.ci/package` makes. It prints its Cranelift's version, and
//! fails unless gatelift has optimised the code that it runs.

use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{AbiParam, InstBuilder, MemFlagsData, StackSlotData, StackSlotKind};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Linkage, Module, default_libcall_names};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let builder = JITBuilder::with_flags(&[("opt_level", "speed")], default_libcall_names())?;
    let mut module = gatelift::OptimizingModule::new(JITModule::new(builder));

    let mut context = module.make_context();
    context.func.signature.params.push(AbiParam::new(I64));
    context.func.signature.returns.push(AbiParam::new(I64));
    let mut scratch = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut context.func, &mut scratch);
    sum_of_squares(&mut builder);
    builder.finalize(module.target_config());

    let id = module.declare_function("sum", Linkage::Export, &context.func.signature)?;
    module.define_function(id, &mut context)?;
    module.finalize_definitions()?;

    let statistics = module.report().statistics();
    assert!(statistics.iter().any(|statistic| statistic.pass == "slots"));
    let code = module.get_finalized_function(id);
    // SAFETY: the function has this signature, and the module is never freed.
    let sum: extern "C" fn(i64) -> i64 = unsafe { std::mem::transmute(code) };
    assert_eq!(sum(100), 338_350);
    println!("{}", cranelift_codegen::VERSION);
    Ok(())
}

/// Adds up the squares from the parameter down to 1, in a stack slot.
fn sum_of_squares(builder: &mut FunctionBuilder) {
    let [entry, body, exit] = [(); 3].map(|()| builder.create_block());
    let slot = StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3);
    let slot = builder.create_sized_stack_slot(slot);
    let flags = MemFlagsData::trusted();

    builder.switch_to_block(entry);
    let count = builder.append_block_param(entry, I64);
    let total = builder.ins().stack_addr(I64, slot, 0);
    let zero = builder.ins().iconst(I64, 0);
    builder.ins().store(flags, zero, total, 0);
    builder.ins().jump(body, &[count.into()]);

    builder.switch_to_block(body);
    let number = builder.append_block_param(body, I64);
    let square = builder.ins().imul(number, number);
    let old = builder.ins().load(I64, flags, total, 0);
    let new = builder.ins().iadd(old, square);
    builder.ins().store(flags, new, total, 0);
    let next = builder.ins().iadd_imm_s(number, -1);
    builder.ins().brif(next, body, &[next.into()], exit, &[]);

    builder.switch_to_block(exit);
    let result = builder.ins().load(I64, flags, total, 0);
    builder.ins().return_(&[result]);
    builder.seal_all_blocks();
}
