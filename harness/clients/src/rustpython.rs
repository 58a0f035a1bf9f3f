//! Runs a Python function.

use anyhow::{Context, Result, bail};
use rustpython_compiler::{CodeObject, CompileOpts, Mode};
use rustpython_compiler_core::bytecode::ConstantData;
use rustpython_jit::{AbiValue, JitType};

use crate::counted;

/// Calls a function from integers to an integer.
pub fn run(file: &str, name: &str, numbers: &[i64]) -> Result<i64> {
    let source = std::fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    let module = rustpython_compiler::compile(&source, Mode::Exec, file, CompileOpts::default())?;
    let function = find_function(&module, name);
    let function = function.with_context(|| format!("{file} has no function {name}"))?;

    let types = vec![JitType::Int; numbers.len()];
    let code = counted::compile(|| rustpython_jit::compile(function, &types, Some(JitType::Int)))?;

    let arguments: Vec<AbiValue> = numbers.iter().map(|&number| number.into()).collect();
    match counted::run(|| code.invoke(&arguments))? {
        Some(AbiValue::Int(answer)) => Ok(answer),
        other => bail!("{name} returned {other:?}, not an integer"),
    }
}

fn find_function<'a>(module: &'a CodeObject, name: &str) -> Option<&'a CodeObject> {
    module.constants.iter().find_map(|constant| match constant {
        ConstantData::Code { code } if code.obj_name == name => Some(&**code),
        _ => None,
    })
}
