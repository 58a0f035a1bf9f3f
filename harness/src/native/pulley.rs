//! Pulley's interpreter, surviving crashes and hangs.

use std::ffi::c_int;
use std::ops::Range;
use std::ptr::NonNull;
use std::time::Duration;

use anyhow::{Result, anyhow};
use pulley_interpreter::XReg;
use pulley_interpreter::interp::{DoneReason, Vm};

const STACK_SIZE: usize = 1 << 20;

pub struct Interpreter {
    vm: Vm,
    stack: Range<u64>,
}

impl Interpreter {
    /// The first function that it runs returns to the host.
    pub fn new() -> Result<Self> {
        let mut vm = Vm::with_stack(STACK_SIZE)
            .map_err(|_| anyhow!("there is no memory for Pulley's stack"))?;
        // SAFETY: this only sets the return address.
        unsafe { vm.call_start(&[]) };
        let top = vm.state()[XReg::sp].get_u64();
        Ok(Self {
            vm,
            stack: top - STACK_SIZE as u64..top,
        })
    }

    pub fn stack(&self) -> Range<u64> {
        self.stack.clone()
    }

    fn stack_pointer_to(&self, address: u64, length: usize) -> *mut u8 {
        assert!(self.stack.contains(&address) && length as u64 <= self.stack.end - address);
        address as *mut u8
    }

    pub fn read_stack(&self, address: u64, bytes: &mut [u8]) {
        let source = self.stack_pointer_to(address, bytes.len());
        // SAFETY: the bytes lie in the stack, which the interpreter keeps. Leftovers are as good as
        // any.
        unsafe { libc::memcpy(bytes.as_mut_ptr().cast(), source.cast(), bytes.len()) };
    }

    pub fn write_stack(&mut self, address: u64, bytes: &[u8]) {
        let destination = self.stack_pointer_to(address, bytes.len());
        // SAFETY: the bytes lie in the stack, which the interpreter keeps.
        unsafe { libc::memcpy(destination.cast(), bytes.as_ptr().cast(), bytes.len()) };
    }

    pub fn set_registers(&mut self, sp: u64, fp: u64, [first, second]: [u64; 2]) {
        let state = self.vm.state_mut();
        state[XReg::sp].set_u64(sp);
        state[XReg::x0].set_u64(first);
        state[XReg::x1].set_u64(second);
        // SAFETY: only bytecode uses it.
        unsafe { self.vm.set_fp(fp as *mut u8) };
    }

    pub fn arguments(&self) -> [u64; 3] {
        [XReg::x0, XReg::x1, XReg::x2].map(|register| self.vm.state()[register].get_u64())
    }

    pub fn return_address(&self) -> u64 {
        self.vm.lr() as u64
    }

    /// Runs the bytecode at `pc`, for at most `limit` of processor time. An error is the signal
    /// that ended it.
    pub fn run(&mut self, pc: u64, limit: Option<Duration>) -> Result<DoneReason<()>, c_int> {
        let pc = NonNull::new(pc as *mut u8).ok_or(libc::SIGSEGV)?;
        // SAFETY: the interpreter's frames own nothing. The bytecode is the user's, and may do what
        // it likes.
        unsafe { super::call::survive(limit, || self.vm.call_run(pc)) }
    }
}
