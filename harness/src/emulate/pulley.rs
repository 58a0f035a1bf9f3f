//! Pulley's interpreter as a machine. It runs in this process, and so shares the world's page.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use cranelift_codegen::ir::TrapCode;
use pulley_interpreter::encode;
use pulley_interpreter::interp::{DoneReason, TrapKind};

use super::image::Image;
use super::machine::{Machine, Resume, Stop};
use crate::native::meters;
use crate::native::pulley::Interpreter;
use crate::native::workers::signal_name;

/// The one host function. A direct call that is not `colocated` asks for number 0.
const ASK: u8 = 1;

/// The cause of a crash in a direct call that is not `colocated`, of a function that is bytecode.
pub const CALLS_THE_HOST: &str = "Pulley code calls the host";

/// Where a stub calls to stop the machine.
pub fn ask_address() -> u64 {
    static BYTECODE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut bytecode = Vec::new();
        encode::call_indirect_host(&mut bytecode, ASK);
        bytecode
    });
    BYTECODE.as_ptr() as u64
}

pub struct Pulley {
    interpreter: Interpreter,
    code: Vec<u8>,
}

impl Pulley {
    pub fn new() -> Result<Self> {
        Ok(Self {
            interpreter: Interpreter::new()?,
            code: Vec::new(),
        })
    }
}

impl Machine for Pulley {
    fn load(&mut self, image: &Image) -> Result<u64> {
        self.code = vec![0; image.size()];
        let address = self.code.as_ptr() as u64;
        self.code.copy_from_slice(&image.relocated(address)?);
        Ok(address)
    }

    fn stack(&self) -> Range<u64> {
        self.interpreter.stack()
    }

    fn read_stack(&self, address: u64, bytes: &mut [u8]) -> Result<()> {
        self.interpreter.read_stack(address, bytes);
        Ok(())
    }

    fn write_stack(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.interpreter.write_stack(address, bytes);
        Ok(())
    }

    fn clock(&self) -> Result<Duration> {
        Ok(meters::processor_time())
    }

    fn run(&mut self, resume: Resume, limit: Option<Duration>) -> Result<Stop> {
        let pc = match resume {
            Resume::Call { pc, sp, arguments } => {
                self.interpreter.set_registers(sp, 0, arguments);
                pc
            }
            Resume::Return => self.interpreter.return_address(),
            Resume::Handler {
                pc,
                sp,
                fp,
                payload,
            } => {
                self.interpreter.set_registers(sp, fp, payload);
                pc
            }
        };
        Ok(match self.interpreter.run(pc, limit) {
            Ok(DoneReason::ReturnToHost(())) => Stop::Returned,
            Ok(DoneReason::CallIndirectHost { id: ASK, .. }) => {
                let [callee, cells, frame] = self.interpreter.arguments();
                Stop::Asked {
                    callee,
                    cells,
                    frame,
                }
            }
            Ok(DoneReason::CallIndirectHost { .. }) => Stop::Fault {
                pc: None,
                cause: CALLS_THE_HOST.to_owned(),
            },
            Ok(DoneReason::Trap { pc, kind }) => explain_trap(pc.as_ptr() as u64, kind),
            Err(libc::SIGVTALRM) => Stop::OutOfTime,
            // Pulley has no guard pages: only an access through a null pointer is a trap.
            Err(signal) => Stop::Fault {
                pc: None,
                cause: signal_name(signal),
            },
        })
    }
}

/// Cranelift records no trap for the instructions that have their own.
fn explain_trap(pc: u64, kind: Option<TrapKind>) -> Stop {
    let code = match kind {
        Some(TrapKind::DivideByZero) => TrapCode::INTEGER_DIVISION_BY_ZERO,
        Some(TrapKind::IntegerOverflow) => TrapCode::INTEGER_OVERFLOW,
        Some(TrapKind::BadConversionToInteger) => TrapCode::BAD_CONVERSION_TO_INTEGER,
        Some(TrapKind::MemoryOutOfBounds) => TrapCode::HEAP_OUT_OF_BOUNDS,
        Some(TrapKind::StackOverflow) => return Stop::OutOfStack,
        Some(TrapKind::DisabledOpcode) | None => {
            return Stop::Fault {
                pc: Some(pc),
                cause: "a trap in Pulley".to_owned(),
            };
        }
    };
    Stop::Trap { pc, code }
}
