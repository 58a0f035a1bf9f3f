//! Compiles with stock Cranelift without running anything: to see that it can, and what it makes.

use anyhow::{Result, anyhow, bail};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{OwnedTargetIsa, TargetIsa};
use cranelift_codegen::{CompiledCode, Context, verify_function};
use pulley_interpreter::decode::Decoder;
use pulley_interpreter::disas::Disassembler;

use crate::{clif, panics, targets};

/// Checks that `func`, which was `originals[position]`, compiles wherever the program did.
pub fn still_compiles(
    originals: &[&Function],
    position: usize,
    func: &Function,
    targets: &[OwnedTargetIsa],
) -> Result<()> {
    for isa in targets {
        if let Err(error) = verify_function(func, &**isa)
            .map_err(|errors| anyhow!("{errors}"))
            .and_then(|()| compile(func, &**isa).map(drop))
            && reached_from(originals, position)
                .into_iter()
                .all(|original| compile(original, &**isa).is_ok())
        {
            bail!(
                "{} no longer compiles for {}: {error}\n{func}",
                func.name,
                isa.triple()
            );
        }
    }
    Ok(())
}

/// The functions whose code may have been inlined into one.
fn reached_from<'a>(functions: &[&'a Function], position: usize) -> Vec<&'a Function> {
    let (mut reached, mut done) = (vec![functions[position]], 0);
    while let Some(&func) = reached.get(done) {
        let names: Vec<_> = func
            .dfg
            .ext_funcs
            .values()
            .map(|callee| clif::spell(func, &callee.name))
            .collect();
        for &callee in functions
            .iter()
            .filter(|callee| names.contains(&callee.name.to_string()))
        {
            if !reached.iter().any(|&other| std::ptr::eq(other, callee)) {
                reached.push(callee);
            }
        }
        done += 1;
    }
    reached
}

pub fn compile(func: &Function, isa: &dyn TargetIsa) -> Result<CompiledCode> {
    let compile = || {
        let mut context = Context::for_function(func.clone());
        context
            .compile(isa, &mut ControlPlane::default())
            .map_err(|error| anyhow!("{:?}", error.inner))?;
        Ok(context.take_compiled_code().expect("it was just compiled"))
    };
    panics::catch(compile).map_err(|panic| anyhow!("Cranelift panics: {panic}"))?
}

pub fn disassemble(isa: &dyn TargetIsa, func: &Function, code: &CompiledCode) -> Result<String> {
    if targets::is_pulley(isa) {
        let mut disassembler = Disassembler::new(code.buffer.data());
        disassembler.hexdump(false).offsets(false);
        Decoder::decode_all(&mut disassembler)?;
        return Ok(disassembler.disas().to_owned());
    }
    code.disassemble(
        Some(&func.params),
        &isa.to_capstone().map_err(|error| anyhow!("{error}"))?,
    )
}
