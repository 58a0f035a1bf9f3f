//! Arguments that keep to the attributes of their parameters.
//!
//! Unknown functions read and change the page. So a pointer that is `noalias`, or that leads to
//! constant bytes, gets an object of its own in the annex.

use anyhow::{Result, ensure};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Function, types};
use fastrand::Rng;

use super::annex::{ARGUMENTS, with_annex};
use super::heap::Object;
use super::host::ROOM_IN_PAGE;
use super::{MEMORY, Page, fill_plausibly, state, with_host};
use crate::attributes::{FunctionAttributes, ValueAttributes};
use crate::clif;

const SPACING: u64 = 1 << 20;
const MOST_OBJECTS: u64 = (ARGUMENTS.end - ARGUMENTS.start) / SPACING;
const LEAST_SIZE: u64 = 4096;
/// How far into its object an argument points.
const HEADROOM: u64 = 256;

fn needs_object(parameter: &ValueAttributes) -> bool {
    parameter.is_noalias || parameter.bytes.is_some() || parameter.readable > ROOM_IN_PAGE
}

pub(super) fn check_room(function: &FunctionAttributes) -> Result<()> {
    let parameters = function.parameters.values();
    let objects = parameters.clone().filter(|it| needs_object(it)).count() as u64;
    ensure!(
        objects <= MOST_OBJECTS,
        "more than {MOST_OBJECTS} of its parameters need objects of their own"
    );
    let largest = parameters.map(ValueAttributes::extent).max();
    ensure!(
        largest.unwrap_or(0) < SPACING - HEADROOM,
        "a parameter points to too many bytes"
    );
    Ok(())
}

/// Changes those of `arguments` that break the attributes of `function`.
pub fn conform(function: &FunctionAttributes, arguments: &mut [DataValue], rng: &mut Rng) {
    let mut next_object = ARGUMENTS.start;
    for (&position, parameter) in &function.parameters {
        let Some(argument) = arguments.get_mut(position) else {
            continue;
        };
        let ty = argument.ty();
        let mut bits = clif::to_bits(argument);
        if ty == types::I64 && parameter.readable != 0 {
            let is_readable = Page
                .find(bits as u64, parameter.readable as usize)
                .is_some();
            if !is_readable {
                bits = (MEMORY + 16 * rng.u64(16..128)).into();
            } else if !parameter.is_noalias && parameter.bytes.is_none() {
                continue;
            }
        }
        if ty == types::I64 && needs_object(parameter) {
            bits = (next_object + HEADROOM).into();
            next_object += SPACING;
        }
        *argument = clif::from_bits(parameter.conform(bits, ty, rng), ty);
    }
}

/// Makes the objects that `arguments` point into, and writes the bytes that `func` is promised.
pub fn place_arguments(func: &Function, arguments: &[DataValue]) {
    let pointers = || {
        let arguments = arguments.iter().enumerate();
        arguments.filter_map(|(position, argument)| match *argument {
            DataValue::I64(address) => Some((position, address as u64)),
            _ => None,
        })
    };
    with_host(|host| {
        let function = host.function(&func.name.to_string());
        let parameter = |position| function?.parameters.get(&position);
        for start in ARGUMENTS.step_by(SPACING as usize) {
            let is_inside =
                |&(_, address): &(usize, u64)| (start..start + SPACING).contains(&address);
            if let Some((position, address)) = pointers().find(is_inside) {
                add_object(start, address, parameter(position));
            }
        }
        for (position, address) in pointers() {
            if let Some(bytes) = parameter(position).and_then(|it| it.bytes.as_ref())
                && !host.constants_range().contains(&address)
                && let Some(memory) = Page.find(address, bytes.len())
            {
                memory.copy_from_slice(bytes);
            }
        }
    });
}

fn add_object(start: u64, pointer: u64, parameter: Option<&ValueAttributes>) {
    let needed = pointer - start + parameter.map_or(0, ValueAttributes::extent);
    let object = Object {
        start,
        size: needed.clamp(LEAST_SIZE, SPACING - 1),
        is_initialised: true,
        is_constant: parameter.is_some_and(|it| it.bytes.is_some()),
        ..Object::default()
    };
    let mut rng = Rng::with_seed(state().seed.get() ^ start);
    with_annex(object.range(), |bytes| fill_plausibly(bytes, &mut rng));
    state().heap.add(object);
}
