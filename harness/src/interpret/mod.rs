//! Cranelift's interpreter: as `test interpret` uses it, and as a second opinion on native code.

mod audit;
mod defined;
mod machine;
mod memory;
mod outside;
mod stop;
mod volatile;
mod watcher;

use anyhow::{Result, anyhow, bail, ensure};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Function, LibCall, SourceLoc};
use cranelift_interpreter::environment::FunctionStore;
use cranelift_interpreter::interpreter::{Interpreter, InterpreterState, LibCallValues};
use cranelift_interpreter::step::{ControlFlow, CraneliftTrap};

pub use self::audit::{Breach, audit};
pub use self::defined::is_defined;
pub use self::machine::simulate;
pub use self::volatile::VolatileAccesses;
use crate::outcome::Outcome;
use crate::panics;

pub fn call(functions: &[Function], name: &str, arguments: &[DataValue]) -> Result<Outcome> {
    let mut store = FunctionStore::default();
    for func in functions {
        ensure!(
            store.index_of(&func.name.to_string()).is_none(),
            "two functions are named {}",
            func.name
        );
        store.add(func.name.to_string(), func);
    }
    let state = InterpreterState::default()
        .with_function_store(store)
        .with_libcall_handler(round);
    let result = panics::catch(|| Interpreter::new(state).call_by_name(name, arguments));
    Ok(
        match result.map_err(|panic| anyhow!("the interpreter panics: {panic}"))?? {
            ControlFlow::Return(results) => Outcome::Returned(results.to_vec()),
            ControlFlow::Trap(CraneliftTrap::User(code)) => {
                Outcome::Trapped(code, SourceLoc::default())
            }
            ControlFlow::Trap(trap) => Outcome::Crashed(trap.to_string()),
            other => bail!("the interpreter stopped at {other:?}"),
        },
    )
}

/// The only libcalls that Cranelift's runner provides.
fn round(libcall: LibCall, arguments: LibCallValues) -> Result<LibCallValues, CraneliftTrap> {
    let result = match (libcall, &arguments[..]) {
        (LibCall::CeilF32, [DataValue::F32(x)]) => DataValue::F32(x.ceil()),
        (LibCall::CeilF64, [DataValue::F64(x)]) => DataValue::F64(x.ceil()),
        (LibCall::FloorF32, [DataValue::F32(x)]) => DataValue::F32(x.floor()),
        (LibCall::FloorF64, [DataValue::F64(x)]) => DataValue::F64(x.floor()),
        (LibCall::TruncF32, [DataValue::F32(x)]) => DataValue::F32(x.trunc()),
        (LibCall::TruncF64, [DataValue::F64(x)]) => DataValue::F64(x.trunc()),
        _ => return Err(CraneliftTrap::UnreachableCodeReached),
    };
    Ok([result].into())
}
