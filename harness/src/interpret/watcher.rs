//! What can be seen of an interpreted run while it happens.

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Function, Inst, LibCall, MemFlagsData};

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

    fn leave(&mut self) {}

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

    /// A function that is not defined is about to be called, and will read and overwrite the bytes
    /// `touched`.
    fn call_outside(
        &mut self,
        _name: &str,
        _arguments: &[DataValue],
        _touched: (u64, usize),
    ) -> Result<(), Stop> {
        Ok(())
    }
}

pub struct Nobody;

impl Watcher for Nobody {}
