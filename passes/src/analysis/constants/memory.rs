//! Addresses in constant memory, and what loads find there.
//!
//! ```text
//! v1 = symbol_value %table       %table+0
//! v2 = load.i64 v1+8             64, or the address that the table holds there
//! ```

use cranelift_codegen::ir::{Endianness, Function, Inst, Type};

use super::Known;
use crate::clif::access;
use crate::clif::constant::Constant;
use crate::program::{Contents, DataAttributes, Scope, Symbol, SymbolId};

/// Memory whose contents are declared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConstantObject {
    Symbol(SymbolId),
    /// What the function's parameter at this position points to.
    Parameter(u16),
}

/// A place at some distance from the start of a constant object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub object: ConstantObject,
    pub offset: i64,
}

impl Place {
    /// Returns the address that `inst` takes, if it is that of a constant object.
    pub fn of(func: &Function, scope: &Scope, inst: Inst) -> Option<Self> {
        let (symbol, offset) = scope.constant_object(func, inst)?;
        let object = ConstantObject::Symbol(symbol);
        Some(Self { object, offset })
    }

    pub fn of_parameter(scope: &Scope, position: usize) -> Option<Self> {
        scope.constant_parameter(position)?;
        let object = ConstantObject::Parameter(position.try_into().ok()?);
        Some(Self { object, offset: 0 })
    }

    pub fn plus(self, addend: i128) -> Option<Self> {
        let offset = self.offset.checked_add(addend.try_into().ok()?)?;
        Some(Self { offset, ..self })
    }

    /// Whether it is one of the object's own bytes, and so is not null.
    pub fn is_inside(self, scope: &Scope) -> bool {
        self.read(scope, 1).is_some() || self.stored_symbol(scope).is_some()
    }

    /// The symbol whose address is stored here, with no addend.
    pub fn stored_symbol<'a>(self, scope: &Scope<'a>) -> Option<&'a Symbol> {
        match self.read(scope, scope.program.target.pointer_type.bytes())? {
            Contents::Pointer(target, 0) => Some(target),
            _ => None,
        }
    }

    fn read<'a>(self, scope: &Scope<'a>, size: u32) -> Option<Contents<'a>> {
        let pointer_size = scope.program.target.pointer_type.bytes();
        self.data(scope)?
            .read(self.offset.try_into().ok()?, size, pointer_size)
    }

    fn data<'a>(self, scope: &Scope<'a>) -> Option<&'a DataAttributes> {
        match self.object {
            ConstantObject::Symbol(symbol) => scope.program.attributes.constant(symbol),
            ConstantObject::Parameter(position) => scope.constant_parameter(position.into()),
        }
    }
}

/// Returns what `load` gives when its address is `address`, if it reads constant memory.
pub fn evaluate_load(func: &Function, scope: &Scope, load: Inst, address: Known) -> Option<Known> {
    let access = scope.access(func, load)?;
    let result_type = func.dfg.value_type(func.dfg.first_result(load));
    if result_type.is_vector() {
        return None;
    }
    let place = place_of(scope, address)?.plus(access.offset.into())?;
    let native_order = scope.program.target.byte_order;
    let order = access.flags.explicit_endianness().or(native_order)?;

    match place.read(scope, access.ty.bytes())? {
        Contents::Bytes(bytes) => {
            let loaded = from_bytes(access.ty, bytes, order);
            let bits = if access::sign_extends(func.dfg.insts[load].opcode()) {
                loaded.signed() as u128
            } else {
                loaded.bits()
            };
            Some(Known::Constant(Constant::new(result_type, bits)))
        }
        Contents::Pointer(target, addend) => {
            let is_plain =
                result_type == scope.program.target.pointer_type && Some(order) == native_order;
            is_plain.then(|| pointer_at(scope, place, target, addend))
        }
    }
}

/// Finds the constant object that `address` may lie in.
fn place_of(scope: &Scope, address: Known) -> Option<Place> {
    match address {
        Known::Data(place) => Some(place),
        Known::Constant(address) => {
            let attributes = &scope.program.attributes;
            let address = address.bits() as u64;
            let start = attributes.range_before(address)?;
            Some(Place {
                object: ConstantObject::Symbol(attributes.id(&Symbol::Address(start))?),
                offset: (address - start).try_into().ok()?,
            })
        }
        _ => None,
    }
}

/// Describes `target + addend`, which is stored at `place`.
fn pointer_at(scope: &Scope, place: Place, target: &Symbol, addend: i64) -> Known {
    let program = scope.program;
    if let Symbol::Address(address) = *target {
        let bits = address.wrapping_add_signed(addend).into();
        return Known::Constant(Constant::new(program.target.pointer_type, bits));
    }
    match program.symbol_id(target) {
        Some(symbol) if program.attributes.constant(symbol).is_some() => Known::Data(Place {
            object: ConstantObject::Symbol(symbol),
            offset: addend,
        }),
        _ => Known::StoredAt(place),
    }
}

fn from_bytes(ty: Type, mut bytes: [u8; 16], order: Endianness) -> Constant {
    if order == Endianness::Big {
        bytes[..ty.bytes() as usize].reverse();
    }
    Constant::new(ty, u128::from_le_bytes(bytes))
}
