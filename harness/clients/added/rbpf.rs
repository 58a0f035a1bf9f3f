//! What gatelift is told of rbpf's entry point, and of the helpers that come with rbpf.

use gatelift::{Attributes, Memory, Optimizer, Returns};

use crate::ebpf::Helper;
use crate::helpers;

/// `registered` has the helpers that the user has chosen, by the numbers that programs call.
pub(crate) fn optimizer<'a>(registered: impl Iterator<Item = (&'a u32, &'a Helper)>) -> Optimizer {
    let mut attributes = Attributes::new();

    // These are the lengths of two slices.
    let main = attributes.function("main");
    main.parameter(1).range(0..=i64::MAX);
    main.parameter(3).range(0..=i64::MAX);

    for (number, &helper) in registered {
        let is = |known: Helper| std::ptr::fn_addr_eq(helper, known);
        let function = attributes.function(format!("helper_{number}"));
        if is(helpers::gather_bytes) || is(helpers::sqrti) {
            function.memory(Memory::None).returns(Returns::Always);
        } else if is(helpers::strcmp) {
            function.memory(Memory::ReadsArguments).pointers([0, 1]);
            function.noescape(0).noescape(1);
        } else if is(helpers::memfrob) {
            function.memory(Memory::Arguments).pointers([0]).noescape(0);
        }
    }
    Optimizer::new().attributes(attributes)
}
