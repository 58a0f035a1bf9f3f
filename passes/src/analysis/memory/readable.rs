//! Which loads cannot fault, wherever they run.

use crate::analysis::Analyses;
use crate::clif::access::Access;
use crate::clif::constant::{self, Constant};

impl Analyses<'_> {
    /// Whether `load` stays within the bytes that a parameter or a result is declared to make
    /// readable.
    pub fn is_declared_readable(&self, load: &Access) -> bool {
        if !self.scope.has_function_attributes() {
            return false;
        }
        let (root, addend) = constant::strip_constant_addends(self.func, load.address);
        let Some(attributes) = self.scope.value_attributes(self.func, root) else {
            return false;
        };
        let addend = Constant::new(self.func.dfg.value_type(root), addend);
        let start = addend.signed() + i128::from(load.offset);
        let end = start + i128::from(load.ty.bytes());
        start >= 0 && end <= attributes.readable.into()
    }

    /// Whether `load` may run where the original did not. Its bytes must be readable there, and it
    /// may have no flag that could be false there, since flags are true only where a load really
    /// runs.
    pub fn is_safe_anywhere(&self, load: &Access) -> bool {
        if load.flags.readonly() {
            return false;
        }
        let Some((slot, start)) = self.pointers().place_in_slot(self.func, load) else {
            return !load.flags.aligned() && self.is_declared_readable(load);
        };
        if !load.flags.aligned() {
            return true;
        }
        let size = load.ty.bytes();
        let slot_alignment = 1 << self.func.sized_stack_slots[slot].align_shift;
        size <= slot_alignment && start.is_multiple_of(size)
    }
}
