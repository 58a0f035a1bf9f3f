//! Runs a Java method.

#![expect(clippy::result_large_err, reason = "the errors are ristretto_jit's")]

use anyhow::{Context, Result, bail};
use gatelift_clients::java::{self, Thread};
use ristretto_classfile::ClassFile;
use ristretto_jit::{Compiler, Value};

use crate::counted;

/// Calls a static method from `int` to `long`.
pub fn run(file: &str, name: &str, n: i32) -> Result<i64> {
    let bytes = std::fs::read(file).with_context(|| format!("cannot read {file}"))?;
    let class = ClassFile::from_bytes(&bytes)?;
    let method = java::find_method(&class, name);
    let method = method.with_context(|| format!("{file} has no method {name}"))?;

    let compiler = Compiler::new()?;
    let helpers = java::helpers();
    let function = counted::compile(|| compiler.compile(&class, method, &helpers))?;

    let thread = Thread::new(&class);
    let result = counted::run(|| function.execute(&[Value::I32(n)], thread.as_context()))?;
    if let Some(exception) = thread.exception() {
        bail!("{name} threw {exception:?}");
    }
    match result {
        Some(Value::I64(answer)) => Ok(answer),
        other => bail!("{name} returned {other:?}, not a long"),
    }
}
