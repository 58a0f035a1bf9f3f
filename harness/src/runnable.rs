//! Compiled functions that can be called, on this machine or on an emulated one.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::Duration;

use anyhow::Result;
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;

use crate::emulate::{self, Emulated, Stack};
use crate::native::{Executable, Outside};
use crate::outcome::Outcome;

pub enum Runnable {
    Native(Box<Executable>),
    Emulated(Box<Emulated>),
}

impl Runnable {
    /// `entries` are the positions of the functions that will be called.
    pub fn link(
        isa: &dyn TargetIsa,
        functions: &[Function],
        entries: &[usize],
        outside: Outside,
    ) -> Result<Self> {
        if emulate::is_emulated(isa) {
            Ok(Self::Emulated(Box::new(Emulated::link(
                isa, functions, entries, outside,
            )?)))
        } else {
            Ok(Self::Native(Box::new(Executable::link(
                isa, functions, entries, outside,
            )?)))
        }
    }

    pub fn isa(&self) -> &dyn TargetIsa {
        match self {
            Self::Native(executable) => executable.isa(),
            Self::Emulated(emulated) => emulated.isa(),
        }
    }

    /// Why a function cannot be compiled or called, by its position.
    pub fn failures(&self) -> &BTreeMap<usize, String> {
        match self {
            Self::Native(executable) => executable.failures(),
            Self::Emulated(emulated) => emulated.failures(),
        }
    }

    /// Calls the entry at `position`, for at most about `limit` of processor time.
    pub fn call(
        &self,
        position: usize,
        arguments: &[DataValue],
        limit: Option<Duration>,
        stack: Stack,
    ) -> Result<Outcome> {
        match (self, stack) {
            (Self::Emulated(emulated), _) => emulated.call(position, arguments, limit, stack),
            (Self::Native(executable), Stack::AsLeft) => {
                Ok(executable.call(position, arguments, limit))
            }
            (Self::Native(executable), Stack::Disturbed) => Ok(on_disturbed_stack(&|| {
                executable.call(position, arguments, limit)
            })),
        }
    }
}

#[inline(never)]
fn on_disturbed_stack(call: &dyn Fn() -> Outcome) -> Outcome {
    let padding = black_box([0u8; Stack::SHIFT]);
    scribble_on_stack();
    let outcome = call();
    black_box(&padding);
    outcome
}

#[inline(never)]
fn scribble_on_stack() {
    black_box(&mut [Stack::LEFTOVER; Stack::LEFTOVER_DEPTH]);
}
