//! All that can be seen of one call, and how two calls differ.

use anyhow::Result;
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use serde::{Deserialize, Serialize};

use crate::native::world::{self, Aftermath};
use crate::outcome::Outcome;

/// What differs between two calls.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Aspect {
    Outcome,
    OutsideCalls,
    Memory,
    Counts,
    Leaks,
    VolatileAccesses,
}

pub struct Difference {
    pub aspect: Aspect,
    pub description: String,
}

#[derive(PartialEq)]
pub struct Observation {
    pub outcome: Outcome,
    world: Aftermath,
}

impl Observation {
    /// `run` makes the call of `func`.
    pub fn of(
        func: &Function,
        arguments: &[DataValue],
        run: impl FnOnce() -> Result<Outcome>,
    ) -> Result<Self> {
        world::reset_for(func, arguments);
        let mut outcome = run()?;
        let world = match outcome {
            Outcome::RanOutOfTime | Outcome::RanOutOfStack => Aftermath::default(),
            _ => Aftermath::of(&mut outcome),
        };
        Ok(Self { outcome, world })
    }

    pub fn is_unfinished(&self) -> bool {
        self.outcome == Outcome::RanOutOfTime
    }

    pub fn difference(&self, after: &Self) -> Option<Difference> {
        if self.outcome == after.outcome {
            return self.difference_in_world(after);
        }
        Some(Difference {
            aspect: Aspect::Outcome,
            description: format!("gave {}, and now gives {}", self.outcome, after.outcome),
        })
    }

    pub fn difference_in_world(&self, after: &Self) -> Option<Difference> {
        let old = &self.world;
        let new = &after.world;
        let changed_byte = old.page.iter().zip(&new.page).position(|(a, b)| a != b);
        let (aspect, description) = if old.trace != new.trace {
            let how = if old.trace.calls == new.trace.calls {
                "with other arguments or other memory".to_owned()
            } else {
                format!("{} times instead of {}", new.trace.calls, old.trace.calls)
            };
            (
                Aspect::OutsideCalls,
                format!("now calls outside functions {how}"),
            )
        } else if let Some(offset) = changed_byte {
            let address = world::MEMORY + offset as u64;
            let description = format!(
                "left {:#04x} at {address:#x}, and now leaves {:#04x}",
                old.page[offset], new.page[offset]
            );
            (Aspect::Memory, description)
        } else if old.objects != new.objects {
            let description =
                "now leaves something else in an allocation, a region or an argument's object";
            (Aspect::Memory, description.to_owned())
        } else if old.counts != new.counts {
            (
                Aspect::Counts,
                "now leaves other reference counts".to_owned(),
            )
        } else if old.live_allocations < new.live_allocations {
            let leaks = new.live_allocations - old.live_allocations;
            (
                Aspect::Leaks,
                format!("now leaks {leaks} more of its allocations"),
            )
        } else {
            return None;
        };
        Some(Difference {
            aspect,
            description,
        })
    }
}
