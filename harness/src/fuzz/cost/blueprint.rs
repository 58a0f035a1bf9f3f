//! A random fragment of code, and a way to repeat it. One blueprint gives a program of any size.
//!
//! What makes an optimiser quadratic is how the repetitions relate, so most of the choice is there:
//! each may use its own slot, the previous one's, or one of a pool; the same constant or its own;
//! and so on.

use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::condcodes::IntCC;
use fastrand::Rng;

#[derive(Debug)]
pub struct Blueprint {
    pub fragment: Vec<Step>,
    pub arrangement: Arrangement,
    pub ending: Ending,
    /// Whether fields of memory have alias regions, one each.
    pub has_regions: bool,
    /// Whether the entry stores to every slot. Otherwise the program cannot be run.
    pub initialises_slots: bool,
    /// Whether only `%main` is visible.
    pub is_closed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrangement {
    Row,
    RowInLoop,
    NestedBranches,
    NestedLoops,
    /// Each repetition is the handler of a call, and goes on to the one before, or else to the end.
    Handlers {
        are_chained: bool,
    },
    /// Each is an arm of one `br_table`, and goes on to the next, or else back to the table.
    Table {
        falls_through: bool,
    },
    /// Each is a function that calls the one before this many times.
    Chain {
        calls: u32,
        is_in_loop: bool,
    },
    /// Each is a function that `%main` calls.
    Fan,
}

/// What is still needed once all the repetitions have run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    LastValue,
    EverySlot,
    /// Each repetition's result, in an arrangement where those dominate the end.
    EveryResult,
}

/// Each step may read the current value, and most replace it.
#[derive(Debug)]
pub enum Step {
    Arithmetic(Opcode, Operand),
    /// Narrows the value and extends it again, which takes no machine code.
    Truncate,
    CheckedAdd(Operand),
    Select(Condition, Operand),
    Load(Place),
    Store(Place, Operand),
    Copy {
        to: Index,
        from: Index,
    },
    Assign(Index),
    Call(Callee),
    TryCall {
        shares_handler: bool,
    },
    Check(Condition),
    If(Condition, Vec<Step>, Vec<Step>),
    Switch(Operand, Vec<Step>),
    Loop(Trips, Vec<Step>),
    /// Goes to the end of the function.
    Leave(Condition),
    /// Has an edge, which is never taken, to the start of an earlier repetition.
    Retry(Index),
}

#[derive(Clone, Copy, Debug)]
pub enum Operand {
    Current,
    /// The current value as this repetition found it.
    Incoming,
    Parameter,
    Constant(Index),
    Variable(Index),
    Loaded(Place),
    /// That of the innermost loop.
    Counter,
}

#[derive(Clone, Copy, Debug)]
pub struct Condition {
    pub code: IntCC,
    pub operands: [Operand; 2],
}

#[derive(Clone, Copy, Debug)]
pub enum Place {
    Slot(Index),
    /// A byte of a slot, chosen at run time, which keeps the slot in memory.
    ByteOfSlot(Index),
    Field(Index),
    /// This far beyond the element that the innermost loop's counter names.
    Element(u8),
}

/// Which slot, field, variable or constant a repetition uses.
#[derive(Clone, Copy, Debug)]
pub enum Index {
    Same(u8),
    Own,
    Previous,
    OfSeven,
    /// One of a pool that is a tenth as large as the program.
    Pooled,
    Scattered,
}

#[derive(Clone, Copy, Debug)]
pub enum Callee {
    Unknown,
    /// A small function of the program, with a branch.
    Helper,
    /// One that updates a slot through a pointer.
    Updater(Index),
}

#[derive(Clone, Copy, Debug)]
pub enum Trips {
    Constant(u8),
    Parameter,
    /// It has no counter, and tests what the previous such loop loaded.
    Uncounted,
}

impl Index {
    /// For repetition `k` of `count`.
    pub fn of(self, k: u32, count: u32) -> u32 {
        let pool = (count / 10).max(1);
        match self {
            Self::Same(index) => index.into(),
            Self::Own => k,
            Self::Previous => k.saturating_sub(1),
            Self::OfSeven => k % 7,
            Self::Pooled => k % pool,
            Self::Scattered => k.wrapping_mul(7919) % pool,
        }
    }
}

impl Blueprint {
    pub fn new(seed: u64) -> Self {
        let mut chooser = Chooser(crate::fuzz::stream(seed));
        Self {
            fragment: chooser.steps(1, 0),
            arrangement: chooser.arrangement(),
            ending: chooser.pick(&[Ending::LastValue, Ending::EverySlot, Ending::EveryResult]),
            has_regions: chooser.0.u8(..4) == 0,
            initialises_slots: chooser.0.u8(..4) != 0,
            is_closed: chooser.0.bool(),
        }
    }

    /// Whether a call of `%main` is well defined and ends soon.
    pub fn can_run(&self) -> bool {
        self.initialises_slots && !matches!(self.arrangement, Arrangement::Chain { calls: 2.., .. })
    }
}

struct Chooser(Rng);

impl Chooser {
    const DEEPEST: u32 = 2;

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    fn arrangement(&mut self) -> Arrangement {
        match self.0.u8(..12) {
            0..3 => Arrangement::Row,
            3 => Arrangement::RowInLoop,
            4 => Arrangement::NestedBranches,
            5 => Arrangement::NestedLoops,
            6 => Arrangement::Handlers {
                are_chained: self.0.bool(),
            },
            7 | 8 => Arrangement::Table {
                falls_through: self.0.bool(),
            },
            9 | 10 => Arrangement::Chain {
                calls: self.0.u32(1..=2),
                is_in_loop: self.0.u8(..3) == 0,
            },
            _ => Arrangement::Fan,
        }
    }

    fn steps(&mut self, least: usize, depth: u32) -> Vec<Step> {
        let most = if depth == 0 { 4 } else { 3 };
        (0..self.0.usize(least..=most))
            .map(|_| self.step(depth))
            .collect()
    }

    fn step(&mut self, depth: u32) -> Step {
        use Opcode::{Band, Bxor, Iadd, Imul, Ishl, Isub, Umin};
        let kinds = if depth < Self::DEEPEST { 32 } else { 23 };
        match self.0.u8(..kinds) {
            0..4 => Step::Arithmetic(
                self.pick(&[Iadd, Iadd, Iadd, Isub, Imul, Band, Bxor, Ishl, Umin]),
                self.operand(),
            ),
            4 => Step::Truncate,
            5 => Step::CheckedAdd(self.operand()),
            6 => Step::Select(self.condition(), self.operand()),
            7..9 => Step::Load(self.place()),
            9..14 => Step::Store(self.place(), self.operand()),
            14 => Step::Copy {
                to: self.index(),
                from: self.index(),
            },
            15 => Step::Assign(self.index()),
            16 | 17 => Step::Call(self.callee()),
            18 => Step::TryCall {
                shares_handler: self.0.bool(),
            },
            19 | 20 => Step::Check(self.condition()),
            21 => Step::Leave(self.condition()),
            22 => Step::Retry(self.index()),
            23..27 => Step::If(
                self.condition(),
                self.steps(1, depth + 1),
                self.steps(0, Self::DEEPEST),
            ),
            27 => Step::Switch(self.operand(), self.steps(1, depth + 1)),
            _ => {
                let trips = [
                    Trips::Constant(3),
                    Trips::Constant(20),
                    Trips::Parameter,
                    Trips::Parameter,
                    Trips::Uncounted,
                ];
                Step::Loop(self.pick(&trips), self.steps(1, depth + 1))
            }
        }
    }

    fn operand(&mut self) -> Operand {
        match self.0.u8(..12) {
            0..2 => Operand::Current,
            2 => Operand::Incoming,
            3 | 4 => Operand::Parameter,
            5..8 => Operand::Constant(self.index()),
            8 => Operand::Variable(self.index()),
            9 | 10 => Operand::Loaded(self.place()),
            _ => Operand::Counter,
        }
    }

    fn condition(&mut self) -> Condition {
        let tested = if self.0.bool() {
            self.operand()
        } else {
            self.pick(&[Operand::Current, Operand::Parameter])
        };
        Condition {
            code: self.pick(IntCC::all()),
            operands: [tested, self.operand()],
        }
    }

    fn place(&mut self) -> Place {
        match self.0.u8(..10) {
            0..5 => Place::Slot(self.index()),
            5 => Place::ByteOfSlot(self.index()),
            6 | 7 => Place::Field(self.index()),
            _ => Place::Element(self.0.u8(..2)),
        }
    }

    fn index(&mut self) -> Index {
        use Index::{OfSeven, Own, Pooled, Previous, Same, Scattered};
        self.pick(&[
            Same(0),
            Same(1),
            Own,
            Own,
            Previous,
            OfSeven,
            Pooled,
            Scattered,
        ])
    }

    fn callee(&mut self) -> Callee {
        let updater = Callee::Updater(self.index());
        self.pick(&[Callee::Unknown, Callee::Unknown, Callee::Helper, updater])
    }
}
