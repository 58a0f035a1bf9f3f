//! Runs a WASI command.

use std::path::Path;

use wasmtime::{Linker, Module, Result, Store};
use wasmtime_wasi::{FsPerms, I32Exit, WasiCtxBuilder, p1};

use crate::Mode;

/// It has our standard streams, and sees just `folders`. Returns its exit code.
pub fn run(module: &Module, mode: Mode, arguments: &[String], folders: &[String]) -> Result<i32> {
    let mut wasi = WasiCtxBuilder::new();
    wasi.inherit_stdio()
        .args(arguments)
        .allow_blocking_current_thread(true);
    for folder in folders {
        wasi.preopened_dir(Path::new(folder), folder, FsPerms::ReadWrite)?;
    }
    let (mut store, mut linker) = (
        Store::new(module.engine(), wasi.build_p1()),
        Linker::new(module.engine()),
    );
    mode.provide(&mut store);
    p1::add_to_linker_sync(&mut linker, |wasi| wasi)?;
    let start = linker
        .instantiate(&mut store, module)?
        .get_typed_func::<(), ()>(&mut store, "_start")?;
    start
        .call(&mut store, ())
        .map(|()| 0)
        .or_else(|error| error.downcast::<I32Exit>().map(|exit| exit.0))
}
