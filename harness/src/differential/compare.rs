//! Compares one call of the original with the same call of the optimised code, and says whose fault
//! a difference is.

use std::borrow::Cow;
use std::time::Duration;

use anyhow::{Context, Result};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{OwnedTargetIsa, TargetIsa};

use super::observation::{Aspect, Difference, Observation};
use crate::attributes::Attributes;
use crate::emulate::{CALLS_THE_HOST, Stack};
use crate::interpret::{Breach, VolatileAccesses};
use crate::native::Outside;
use crate::native::world::{self, Host};
use crate::outcome::Outcome;
use crate::runnable::Runnable;
use crate::stage::{stage, stage_with_bodies_twice};
use crate::{interpret, targets};

/// Most calls end well within this. One is run for `LONG` only if its twin ended and it did not.
const SHORT: Duration = Duration::from_millis(3);
const LONG: Duration = Duration::from_secs(1);

/// What to make of an original that runs for long, when the optimised code does not.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    /// The call is known to end soon if it ends at all.
    Strict,
    /// The original is known to end within a few thousand steps, so the optimised code is not given
    /// long.
    Brief,
    /// It may be a long loop that was rightly removed.
    Lenient,
}

pub enum Finding {
    Same,
    /// The call shows nothing, for this reason.
    Undecided(String),
    /// The optimised CLIF means something else.
    Ours(Difference),
    /// The two differ when compiled, and agree when interpreted.
    Cranelifts(Difference),
    /// The two differ, and the original breaks an attribute. `is_certain` unless that may be the
    /// fault of the arguments.
    FalseAttribute {
        description: String,
        is_certain: bool,
    },
}

struct Version<'a> {
    /// As staged.
    functions: Cow<'a, [Function]>,
    executable: Runnable,
}

impl Version<'_> {
    fn run(&self, entry: usize, arguments: &[DataValue], limit: Duration) -> Result<Observation> {
        Observation::of(&self.functions[entry], arguments, || {
            self.executable
                .call(entry, arguments, Some(limit), Stack::AsLeft)
        })
    }

    fn interpret(&self, entry: usize, arguments: &[DataValue], layout: u8) -> Result<Observation> {
        Observation::of(&self.functions[entry], arguments, || {
            interpret::simulate(&self.functions, entry, arguments, layout)
        })
    }
}

/// A program before and after, compiled.
pub struct Pair<'a> {
    host: Host,
    originals: &'a [Function],
    before: Version<'a>,
    after: Version<'a>,
    reference: OwnedTargetIsa,
    volatile_regions: &'a [u32],
}

impl<'a> Pair<'a> {
    /// `entries` are positions in `before`, and `after` must have functions of the same names.
    pub fn link(
        isa: &dyn TargetIsa,
        before: &'a [Function],
        after: &'a [Function],
        attributes: &Attributes,
        entries: &[usize],
    ) -> Result<Self> {
        // The payloads of NaNs are unspecified, and the functions have been verified.
        let isa = targets::with_settings(
            isa,
            &[
                ("enable_nan_canonicalization", "true"),
                ("enable_verifier", "false"),
            ],
        )?;
        let reference = targets::with_settings(&*isa, &[("opt_level", "none")])?;
        let moved: Vec<_> = entries
            .iter()
            .map(|&entry| position_of(before, entry, after))
            .collect::<Result<_>>()?;
        let host = Host::new(attributes, before, &*isa)?;
        let originals = before;
        let before = stage(&host, before, &*isa);
        let before = Version {
            executable: Runnable::link(&*reference, &before, entries, Outside::Simulated)?,
            functions: before,
        };
        let after = stage(&host, after, &*isa);
        let after = Version {
            executable: Runnable::link(&*isa, &after, &moved, Outside::Simulated)?,
            functions: after,
        };
        Ok(Self {
            host,
            originals,
            before,
            after,
            reference,
            volatile_regions: &[],
        })
    }

    /// The accesses of the alias regions with these ids are then compared one by one.
    pub fn with_volatile_regions(self, volatile_regions: &'a [u32]) -> Self {
        Self {
            volatile_regions,
            ..self
        }
    }

    /// Why the original at `entry` cannot be called.
    pub fn obstacle(&self, entry: usize) -> Option<&str> {
        self.before
            .executable
            .failures()
            .get(&entry)
            .map(|cause| &**cause)
    }

    /// Why an optimised function does not compile, if all the originals do, and not just thanks to
    /// the level that they were compiled at.
    pub fn new_failure(&self) -> Option<&str> {
        let (_, cause) = self.after.executable.failures().first_key_value()?;
        let originals = Runnable::link(
            self.after.executable.isa(),
            &self.before.functions,
            &[],
            Outside::Simulated,
        );
        (self.before.executable.failures().is_empty()
            && originals.is_ok_and(|originals| originals.failures().is_empty()))
        .then_some(cause)
    }

    pub fn compare(
        &self,
        entry: usize,
        arguments: &[DataValue],
        patience: Patience,
    ) -> Result<Finding> {
        self.host
            .run(|| self.compare_in_world(entry, arguments, patience))
    }

    fn compare_in_world(
        &self,
        entry: usize,
        arguments: &[DataValue],
        patience: Patience,
    ) -> Result<Finding> {
        let moved = position_of(&self.before.functions, entry, &self.after.functions)?;
        if let Some(cause) = self.obstacle(entry) {
            return Ok(Finding::Undecided(cause.to_owned()));
        }
        if let Some(cause) = self.after.executable.failures().get(&moved) {
            return Ok(Finding::Undecided(cause.clone()));
        }
        let mut before = self.before.run(entry, arguments, SHORT)?;
        if let Outcome::Crashed(_) | Outcome::RanOutOfStack = before.outcome {
            return Ok(Finding::Undecided(format!(
                "the original ends in a {}",
                before.outcome
            )));
        }
        let mut after = self.after.run(moved, arguments, SHORT)?;
        match (before.is_unfinished(), after.is_unfinished(), patience) {
            (true, true, Patience::Lenient) => {
                return Ok(Finding::Undecided("it runs for too long".to_owned()));
            }
            (true, false, Patience::Lenient) => {
                before = self.before.run(entry, arguments, 10 * SHORT)?
            }
            (true, false, _) => before = self.before.run(entry, arguments, LONG)?,
            (false, true, Patience::Brief) => {
                after = self.after.run(moved, arguments, 10 * SHORT)?
            }
            (false, true, _) => after = self.after.run(moved, arguments, LONG)?,
            _ => {}
        }
        let Some(difference) = before.difference(&after) else {
            let difference = self.volatile_difference(entry, moved, arguments);
            return Ok(difference.map_or(Finding::Same, Finding::Ours));
        };
        if before.outcome == Outcome::RanOutOfTime && patience == Patience::Lenient {
            return Ok(Finding::Undecided(
                "the original runs for too long".to_owned(),
            ));
        }
        self.blame([entry, moved], arguments, [&before, &after], difference)
    }

    /// Says whose fault `difference` is, if it is anybody's.
    fn blame(
        &self,
        [entry, moved]: [usize; 2],
        arguments: &[DataValue],
        [before, after]: [&Observation; 2],
        difference: Difference,
    ) -> Result<Finding> {
        if let Outcome::Crashed(_) | Outcome::RanOutOfStack = before.outcome {
            return Ok(Finding::Undecided(format!(
                "the original ends in a {}",
                before.outcome
            )));
        }
        if matches!(after.outcome, Outcome::Crashed(_))
            && !self.after.executable.failures().is_empty()
        {
            return Ok(Finding::Undecided(
                "it calls a function that Cranelift cannot compile".to_owned(),
            ));
        }

        if let Some(finding) = self.audit(entry, arguments, before) {
            return Ok(finding);
        }

        // An original that did not end has already had its time.
        let limit = if before.is_unfinished() {
            10 * SHORT
        } else {
            LONG
        };
        let elsewhere = self.rerun_original(&*self.reference, entry, arguments, limit)?;
        if elsewhere.as_ref() != Some(before) {
            return Ok(unspecified());
        }
        if self.bodies_show_when_repeated(entry, arguments, before, limit)? {
            return Ok(Finding::Undecided(
                "a body does something else than the simulated import that it calls".to_owned(),
            ));
        }
        // Code that Cranelift has broken may not do the same twice, so compare the CLIF as well.
        let is_untouched = self.before.functions == self.after.functions;
        let isa = self.after.executable.isa();
        if is_untouched
            || self
                .rerun_original(isa, entry, arguments, limit)?
                .is_some_and(|stock| stock == *after || crash_alike([&stock, after]))
        {
            return Ok(Finding::Undecided(
                "Cranelift's own optimiser changes what the original does".to_owned(),
            ));
        }

        // The interpreter does not know what `colocated` means on Pulley, and would blame
        // Cranelift.
        if matches!(&after.outcome, Outcome::Crashed(cause) if cause == CALLS_THE_HOST) {
            return Ok(Finding::Ours(difference));
        }
        Ok(self.second_opinion([entry, moved], arguments, [before, after], difference))
    }

    /// Says how the original breaks its attributes, if it does.
    fn audit(
        &self,
        entry: usize,
        arguments: &[DataValue],
        before: &Observation,
    ) -> Option<Finding> {
        if self.host.is_empty() {
            return None;
        }
        let functions = &self.before.functions;
        world::reset_for(&functions[entry], arguments);
        let (description, is_certain) =
            match interpret::audit(functions, entry, arguments, before.is_unfinished())? {
                Breach::Certain(description) => (description, true),
                Breach::OnTheseArguments(description) => (description, false),
                Breach::Opaque(reason) => return Some(Finding::Undecided(reason)),
            };
        Some(Finding::FalseAttribute {
            description,
            is_certain,
        })
    }

    /// Whether it matters how many times a body is run on the way to its import. If so, inlining
    /// the body makes a difference that the real import would not.
    fn bodies_show_when_repeated(
        &self,
        entry: usize,
        arguments: &[DataValue],
        before: &Observation,
        limit: Duration,
    ) -> Result<bool> {
        if self.host.functions().all(|(_, it)| it.body.is_none()) {
            return Ok(false);
        }
        let functions = stage_with_bodies_twice(&self.host, self.originals, &*self.reference);
        let twice = Version {
            executable: Runnable::link(&*self.reference, &functions, &[entry], Outside::Simulated)?,
            functions,
        };
        Ok(twice.run(entry, arguments, limit)? != *before)
    }

    fn volatile_difference(
        &self,
        entry: usize,
        moved: usize,
        arguments: &[DataValue],
    ) -> Option<Difference> {
        let mut functions = self.before.functions.iter();
        if self.volatile_regions.is_empty() && !functions.any(crate::version::uses_volatile_flag) {
            return None;
        }
        world::reset_for(&self.before.functions[entry], arguments);
        let original = VolatileAccesses::record(
            self.volatile_regions,
            &self.before.functions,
            entry,
            arguments,
        )?;
        world::reset_for(&self.before.functions[entry], arguments);
        let description = original.difference(&self.after.functions, moved, arguments)?;
        Some(Difference {
            aspect: Aspect::VolatileAccesses,
            description,
        })
    }

    /// Runs the original at other addresses, on a stack with other leftovers. `None` if it does not
    /// compile.
    fn rerun_original(
        &self,
        isa: &dyn TargetIsa,
        entry: usize,
        arguments: &[DataValue],
        limit: Duration,
    ) -> Result<Option<Observation>> {
        let copy = Runnable::link(isa, &self.before.functions, &[entry], Outside::Simulated)?;
        if copy.failures().contains_key(&entry) {
            return Ok(None);
        }
        Observation::of(&self.before.functions[entry], arguments, || {
            world::heap().set_layout(Stack::LEFTOVER);
            copy.call(entry, arguments, Some(limit), Stack::Disturbed)
        })
        .map(Some)
    }

    fn second_opinion(
        &self,
        [entry, moved]: [usize; 2],
        arguments: &[DataValue],
        native: [&Observation; 2],
        difference: Difference,
    ) -> Finding {
        let interpret = || {
            Ok([
                self.before.interpret(entry, arguments, 0)?,
                self.before.interpret(entry, arguments, 0x55)?,
                self.after.interpret(moved, arguments, 0x55)?,
            ])
        };
        let with = |opinion: &str| Difference {
            description: format!("{}; {opinion}", difference.description),
            ..difference
        };
        match interpret() {
            Err::<_, anyhow::Error>(error) => {
                Finding::Ours(with(&format!("the interpreter has no opinion: {error:#}")))
            }
            Ok(
                [
                    Observation {
                        outcome: Outcome::Crashed(cause),
                        ..
                    },
                    ..,
                ],
            ) => Finding::Undecided(format!("on these arguments {cause}")),
            Ok([before, again, _]) if before != again => unspecified(),
            Ok([before, _, after]) if before.difference(&after).is_some() => {
                Finding::Ours(with("the interpreter also sees a difference"))
            }
            Ok([before, ..]) if before.is_unfinished() && !native[0].is_unfinished() => {
                Finding::Ours(with("it runs for too long to interpret"))
            }
            Ok(_) if differ_only_in_location(native) => Finding::Same,
            Ok([before, ..]) => {
                let wrong = if before.difference(native[1]).is_none() {
                    "original"
                } else {
                    "optimised code"
                };
                Finding::Cranelifts(with(&format!(
                    "the interpreter sees no difference, so Cranelift miscompiles the {wrong}"
                )))
            }
        }
    }
}

/// What a crash leaves behind, such as an allocation, is not promised.
fn crash_alike([before, after]: [&Observation; 2]) -> bool {
    matches!(before.outcome, Outcome::Crashed(_)) && before.outcome == after.outcome
}

/// Cranelift gives a load that it fuses with another instruction the location of that one.
fn differ_only_in_location([before, after]: [&Observation; 2]) -> bool {
    matches!((&before.outcome, &after.outcome), (Outcome::Trapped(old, _), Outcome::Trapped(new, _)) if old == new)
        && before.difference_in_world(after).is_none()
}

fn unspecified() -> Finding {
    Finding::Undecided("what it does depends on addresses or on uninitialised memory".to_owned())
}

/// Where `before[entry]` is in `after`. Functions that share a name all stay, in their order.
fn position_of(before: &[Function], entry: usize, after: &[Function]) -> Result<usize> {
    let name = &before[entry].name;
    let mut namesakes = after
        .iter()
        .enumerate()
        .filter(|(_, func)| func.name == *name)
        .map(|(position, _)| position);
    let position = namesakes.nth(
        before[..entry]
            .iter()
            .filter(|func| func.name == *name)
            .count(),
    );
    position.with_context(|| format!("{name} is visible outside, and was removed"))
}
