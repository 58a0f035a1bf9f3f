//! A round, or vector iteration: the instructions that do several iterations of a kernel at once,
//! and what they cost. Its width is the vectorisation factor.
//!
//! A *lane* is one expression in one iteration, and a *row* is a list of lanes that is wanted in
//! vectors: what SLP calls a bundle. Planning starts from the rows that the stores need, in the order of their addresses:
//!
//! ```text
//! c[2i] = a[2i] + x;  c[2i + 1] = a[2i + 1] + y
//!
//! [a₀ + x, a₁ + y, a₂ + x, a₃ + y]  =  [a₀, a₁, a₂, a₃] + [x, y, x, y]
//! ```
//!
//! A row of like operations is that operation on the rows of their operands. Any other row is
//! shuffled together, or built lane by lane. So one mechanism covers loops that run backwards,
//! interleaved and unrolled loops, and straight-line code, which is a round of one iteration.
//!
//! | File | Job |
//! |---|---|
//! | `builder` | Makes and prices operations |
//! | `rows`, `convert` | The vectors for a row |
//! | `scalars` | Lanes that are computed one by one |
//! | `memory` | Loads and stores |
//! | `permute` | Networks of shuffles |
//! | `totals` | Reductions, and tests of whole masks |
//! | `schedule` | What is needed when, and its cost |
//! | `emit`, `masked`, `accumulator` | From operations to CLIF |

mod accumulator;
mod builder;
mod convert;
mod emit;
mod masked;
mod memory;
mod permute;
mod rows;
mod scalars;
mod schedule;
mod totals;

use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::{MemFlagsData, Opcode, Type, Value};
use smallvec::SmallVec;

use self::accumulator::Accumulator;
use self::builder::Builder;
pub use self::emit::{Emitter, Position};
use self::schedule::Schedule;
use super::kernel::{Array, Expr, Kernel, Place};
use crate::clif::simd::{Mask, Simd};

/// Whether a row of different expressions may be computed as one, if they are alike. Otherwise each
/// gets a row of its own, and those are interleaved.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Packing {
    Packed,
    #[default]
    Separate,
}

#[derive(Default)]
pub struct Round {
    /// The iterations that it does.
    pub width: u32,
    pub packing: Packing,
    /// About how many machine instructions it takes.
    pub cost: u32,
    /// The same for what is computed once, before the first round.
    pub setup_cost: u32,
    /// Whether it reads some bytes of the iteration after its last, which must therefore exist.
    pub reads_ahead: bool,
    /// How many rounds its accumulators can take without overflowing, if there is a limit.
    pub max_rounds: Option<u64>,
    pub accumulators: Vec<Accumulator>,
    arrays: Vec<Array>,
    ops: PrimaryMap<OpId, Op>,
    /// The first stand for the kernel's carried values.
    states: Vec<State>,
    effects: Vec<Effect>,
    /// The flag that says that the round must not run.
    exit: Option<OpId>,
    /// The flag that says that some lane may update a rare state.
    update: Option<OpId>,
    schedule: Schedule,
}

/// An operation is always greater than its operands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct OpId(u32);
entity_impl!(OpId, "op");

struct Op {
    node: Node,
    /// `None` if the target cannot do it.
    cost: Option<u32>,
    is_invariant: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Node {
    kind: OpKind,
    ty: Type,
    operands: SmallVec<[OpId; 3]>,
}

/// A place is relative to the round's first iteration.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum OpKind {
    /// The bits of a scalar or a vector.
    Constant(u128),
    Value(Value),
    State(usize),
    Inst(Opcode),
    Compare(IntCC),
    FloatCompare(FloatCC),
    Shuffle(Mask),
    Extract(u8),
    Insert(u8),
    Load(Opcode, Place),
    InitialLoad(Place),
    /// `[address]`
    Gather(MemFlagsData),
    /// `[a bit for each lane that may be read]`
    MaskedLoad(Piece),
}

/// Some lanes side by side in memory, which fill the low end of a vector.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Piece {
    place: Place,
    lane_type: Type,
    /// A power of two.
    lanes: u32,
}

enum Effect {
    /// The value is a scalar if the piece has one lane.
    Store(Piece, OpId),
    MaskedStore {
        piece: Piece,
        value: OpId,
        /// A bit for each lane that is stored.
        bits: OpId,
    },
    Scatter {
        address: OpId,
        flags: MemFlagsData,
        value: OpId,
    },
}

/// A value that each round hands to the next.
struct State {
    op: OpId,
    initial: OpId,
    next: OpId,
    /// Whether it changes only in a round whose `update` flag is set.
    is_rare: bool,
    is_live_out: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Lane {
    iteration: u32,
    expr: Expr,
}

/// The vectors that hold a row. The last may have lanes to spare, which hold anything.
type Vectors = SmallVec<[OpId; 4]>;

impl Round {
    /// Plans `width` iterations. Returns `None` if that takes an instruction that `simd` lacks.
    pub fn plan(kernel: &Kernel, simd: Simd, width: u32, packing: Packing) -> Option<Self> {
        let mut builder = Builder::new(kernel, simd, width, packing);
        builder.vectorise_operands_of_scalars();
        builder.run_recurrences();
        builder.round.exit = builder.any_set(&kernel.exits);
        builder.round.update = builder.any_set(&kernel.updates);
        builder.add_stores();
        for (index, total) in kernel.totals.iter().enumerate() {
            builder.add_total(index, total);
        }
        builder.close_states();
        if builder.is_impossible {
            return None;
        }
        let mut round = builder.round;
        round.make_schedule()?;
        Some(round)
    }

    pub fn has_exit(&self) -> bool {
        self.exit.is_some()
    }

    pub fn has_branches(&self) -> bool {
        self.has_exit() || self.update.is_some() || self.has_masked_accesses()
    }

    pub fn has_masked_accesses(&self) -> bool {
        let is_masked = |effect: &Effect| matches!(effect, Effect::MaskedStore { .. });
        let is_masked_load = |op: &Op| matches!(op.node.kind, OpKind::MaskedLoad(_));
        self.effects.iter().any(is_masked) || self.ops.values().any(is_masked_load)
    }
}

impl Piece {
    /// The cost of accessing only some of its lanes: two tests, and now and then a few instructions
    /// for each lane.
    fn masked_cost(self) -> u32 {
        3 + self.lanes
    }

    fn bytes(self) -> u32 {
        self.lanes * self.lane_type.bytes()
    }
}

impl Lane {
    /// The lane of another expression, in the same iteration.
    fn with(self, expr: Expr) -> Self {
        Self { expr, ..self }
    }
}
