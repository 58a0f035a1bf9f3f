//! What can be seen of an interpreted run while it happens.

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Block, Function, Inst, LibCall, MemFlagsData};

use super::stop::Stop;

/// A load, a store or an atomic.
pub struct Access<'a> {
    pub flags: MemFlagsData,
    pub address: u64,
    pub size: usize,
    pub reads: bool,
    /// What a store writes, or the last operand of an atomic that may write.
    pub written: Option<&'a DataValue>,
}

/// Is told of each step, and may end the run.
pub trait Watcher {
    /// The slots of `func` have the numbers from `first_slot` on.
    fn enter(&mut self, _func: &Function, _first_slot: usize) -> Result<(), Stop> {
        Ok(())
    }

    /// A function has been entered, while `depth` calls are in progress.
    fn begin(
        &mut self,
        _func: &Function,
        _arguments: &[DataValue],
        _depth: usize,
        _first_slot: usize,
    ) -> Result<(), Stop> {
        Ok(())
    }

    fn leave(&mut self) {}

    /// What began at `depth`, and all that it has tail-called, returns `results` or throws.
    fn end(&mut self, _depth: usize, _results: Option<&[DataValue]>) -> Result<(), Stop> {
        Ok(())
    }

    /// Any instruction is about to run.
    fn step(&mut self, _func: &Function, _inst: Inst, _operands: &[DataValue]) {}

    fn arrive(&mut self, _func: &Function, _block: Block) {}

    /// `call` has returned, or is about to catch.
    fn resume(&mut self, _func: &Function, _call: Inst) {}

    /// An instruction has run that is no call or access, and takes no address.
    fn compute(
        &mut self,
        _func: &Function,
        _inst: Inst,
        _operands: &[DataValue],
        _results: &[DataValue],
    ) -> Result<(), Stop> {
        Ok(())
    }

    /// An access is about to be made.
    fn access(&mut self, _func: &Function, _access: &Access) -> Result<(), Stop> {
        Ok(())
    }

    /// A libcall has returned. `from` is the byte of a `Memset`.
    fn libcall(
        &mut self,
        _libcall: LibCall,
        _to: u64,
        _from: u64,
        _length: usize,
    ) -> Result<(), Stop> {
        Ok(())
    }

    /// A function that is not defined is about to be called.
    fn call_outside(&mut self, _name: &str, _arguments: &[DataValue]) -> Result<(), Stop> {
        Ok(())
    }

    /// That function is about to read or write these bytes.
    fn touch(&mut self, _address: u64, _length: usize, _writes: bool) -> Result<(), Stop> {
        Ok(())
    }
}

pub struct Nobody;

impl Watcher for Nobody {}
