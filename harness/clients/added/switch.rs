//! Picks gatelift's mode from the environment, so that one build of a client serves every mode.
//! Each client gets this file. A real embedder needs none of it.

#![allow(dead_code, reason = "each client uses a part")]

use std::sync::LazyLock;

use cranelift_jit::JITBuilder;
use cranelift_module::Module;
use gatelift::{JITModule, Optimizer};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The client as published.
    Off,
    /// The same, with Cranelift's `opt_level` at `speed`.
    Speed,
    /// With gatelift as well.
    Wrapper,
    /// With the client's declarations and helper bodies as well.
    Attributes,
}

pub(crate) static MODE: LazyLock<Mode> = LazyLock::new(|| {
    let name = std::env::var("GATELIFT").unwrap_or_default();
    match name.as_str() {
        "off" => Mode::Off,
        "speed" => Mode::Speed,
        "wrapper" => Mode::Wrapper,
        "attributes" => Mode::Attributes,
        _ => panic!("GATELIFT is {name:?}, and should be off, speed, wrapper or attributes"),
    }
});

/// Cranelift's `opt_level`, for a client that is published with `none`.
pub(crate) fn opt_level() -> &'static str {
    if *MODE == Mode::Off { "none" } else { "speed" }
}

/// Makes a module. `declare` gives an optimiser that has the client's declarations.
pub(crate) fn new_module(builder: JITBuilder, declare: impl FnOnce() -> Optimizer) -> JITModule {
    let mut module = match *MODE {
        Mode::Attributes => JITModule::with_optimizer(builder, declare()),
        _ => JITModule::new(builder),
    };
    if let Some(path) = std::env::var_os("GATELIFT_RECORD") {
        let started = module.record_input(path);
        started.expect("GATELIFT_RECORD should name a file that can be written");
    }
    module
}

/// The module to define a function in. With gatelift off that is Cranelift's own, so that the
/// function never passes through gatelift.
pub(crate) fn definer(module: &mut JITModule) -> &mut dyn Module {
    match *MODE {
        Mode::Off | Mode::Speed => module.inner_mut().expect("nothing is deferred"),
        Mode::Wrapper | Mode::Attributes => module,
    }
}
