//! What an instruction may do besides computing its results.

use std::ops::{BitAnd, BitOr, BitOrAssign};

use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode};

use super::constant::Constant;

/// A set of things that code may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effects(u8);

impl Effects {
    pub const NONE: Self = Self(0);
    pub const READS: Self = Self(1);
    pub const WRITES: Self = Self(2);
    pub const TRAPS: Self = Self(4);
    /// May loop or recurse for ever.
    pub const DIVERGES: Self = Self(8);
    /// May throw. That ends the function as a trap does, so it always comes with `TRAPS`.
    pub const THROWS: Self = Self(16);
    /// Anything else that the outside can see the order of: an unknown call, an atomic, a fence.
    pub const ORDERED: Self = Self(32);
    /// The ways of not going on to the next instruction.
    pub const STOPS: Self = Self::TRAPS.union(Self::DIVERGES).union(Self::THROWS);
    pub const ALL: Self = Self(63);

    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Whether the code must run even if nothing uses its results.
    pub fn is_observable(self) -> bool {
        self.without(Self::READS) != Self::NONE
    }

    /// The effects of `inst`. Control flow is not one, and a call may do anything.
    pub fn of(func: &Function, inst: Inst) -> Self {
        let (effect, flags) = match func.dfg.insts[inst] {
            InstructionData::Load { flags, .. } => (Self::READS, flags),
            InstructionData::Store { flags, .. } => (Self::WRITES, flags),
            _ => return Self::of_non_access(func, inst),
        };
        if func.dfg.mem_flags[flags].notrap() {
            effect
        } else {
            effect | Self::TRAPS
        }
    }

    /// The effects of an instruction that is not a plain load or store.
    #[inline]
    fn of_non_access(func: &Function, inst: Inst) -> Self {
        let opcode = func.dfg.insts[inst].opcode();
        if opcode.is_call()
            || opcode.other_side_effects()
            || opcode.can_load()
            || opcode.can_store()
        {
            Self::ALL
        } else if opcode.can_trap() && !divides_safely(func, inst) {
            Self::TRAPS
        } else {
            Self::NONE
        }
    }
}

/// Whether `inst` is a division by a constant that no dividend makes trap.
fn divides_safely(func: &Function, inst: Inst) -> bool {
    let InstructionData::Binary {
        opcode,
        args: [_, divisor],
    } = func.dfg.insts[inst]
    else {
        return false;
    };
    Constant::of(func, divisor).is_some_and(|divisor| match opcode {
        Opcode::Udiv | Opcode::Urem | Opcode::Srem => divisor.bits() != 0,
        Opcode::Sdiv => !matches!(divisor.signed(), 0 | -1),
        _ => false,
    })
}

/// Whether `opcode` only computes results from its operands, and is harmless on any operands.
#[inline]
pub fn is_pure(opcode: Opcode) -> bool {
    use Opcode::*;
    match opcode {
        // These make up most of any function.
        Iconst | Iadd | Imul | Icmp | Uextend | Sextend | Ireduce | Band | StackAddr => true,
        Load | Store | Call | Jump | Brif => false,
        _ => {
            !(opcode.can_load()
                || opcode.can_store()
                || opcode.can_trap()
                || opcode.is_call()
                || opcode.is_terminator()
                || opcode.other_side_effects())
        }
    }
}

impl BitOr for Effects {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Effects {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOrAssign for Effects {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}
