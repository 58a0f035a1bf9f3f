//! The body of a vector loop, as steps on lanes, and what it costs.
//!
//! A kernel does not say how many lanes there are. For `a[i] = b[i] + k`, with bytes in `b`:
//!
//! ```text
//! 0: i8  = Load b        2: i16 = Splat k               4: i16 = Store a, 3
//! 1: i16 = Widen 0       3: i16 = Binary iadd, 1, 2
//! ```

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::{MemFlagsData, Opcode, Type};

use crate::analysis::symbolic::Sign;
use crate::clif::constant::Constant;
use crate::transform::edit::expand::Expansion;

/// The size of a vector.
pub const VECTOR_BYTES: u32 = 16;

/// The position of a step in its kernel.
pub type StepId = usize;

pub struct Kernel {
    /// Each step comes after its operands, and the accesses are in their original order.
    pub steps: Vec<Step>,
    pub reductions: Vec<Reduction>,
}

pub struct Step {
    pub kind: StepKind,
    pub lane_type: Type,
}

pub enum StepKind {
    /// An invariant, in every lane.
    Splat(Expansion),
    /// `start + i × stride` in the lane of iteration `i`.
    Counter {
        start: Expansion,
        stride: i128,
    },
    Load(Array),
    Store(Array, StepId),
    Unary(Opcode, StepId),
    Binary(Opcode, StepId, StepId),
    /// A shift of every lane by one invariant amount.
    Shift(Opcode, StepId, Expansion),
    Compare(IntCC, StepId, StepId),
    FloatCompare(FloatCC, StepId, StepId),
    /// The lanes of `mask` are as wide as those that it chooses between.
    Select {
        mask: StepId,
        if_true: StepId,
        if_false: StepId,
    },
    /// An extension to twice the width.
    Widen(Sign, StepId),
    /// A truncation to half the width.
    Narrow(StepId),
}

/// The elements that a load or store goes through. The first is at `base + offset`.
pub struct Array {
    pub base: Expansion,
    pub offset: i32,
    pub flags: MemFlagsData,
}

/// The header's parameter at `position` is combined with `operand` in each iteration.
pub struct Reduction {
    pub position: usize,
    pub opcode: Opcode,
    pub identity: Constant,
    pub operand: StepId,
}

impl Kernel {
    /// The fewest iterations that a round can do: those that fill a vector of the narrowest type.
    pub fn lanes(&self) -> u32 {
        self.steps
            .iter()
            .map(|step| VECTOR_BYTES / step.lane_type.bytes())
            .max()
            .unwrap_or(1)
    }

    /// The instructions that it takes to do `lanes` iterations.
    pub fn cost(&self) -> u32 {
        let lanes = self.lanes();
        let vectors = |step: &Step| lanes * step.lane_type.bytes() / VECTOR_BYTES;
        let mut cost = 0;
        for step in &self.steps {
            cost += step.cost_per_vector() * vectors(step);
        }
        for reduction in &self.reductions {
            cost += vectors(&self.steps[reduction.operand]);
        }
        cost
    }

    /// Returns the index of the reduction of the header's parameter at `position`.
    pub fn reduction_at(&self, position: usize) -> Option<usize> {
        self.reductions
            .iter()
            .position(|reduction| reduction.position == position)
    }
}

impl Step {
    /// An estimate of the machine instructions that it takes in the loop.
    fn cost_per_vector(&self) -> u32 {
        match self.kind {
            StepKind::Splat(_) => 0,
            StepKind::Select { .. }
            | StepKind::Narrow(_)
            | StepKind::Compare(IntCC::UnsignedLessThan, ..) => 3,
            StepKind::Shift(..) if self.lane_type.bytes() == 1 => 2,
            _ => 1,
        }
    }
}
