//! Combines a function's attributes with what is known of it otherwise.

use super::summary::Regions;
use super::{Summary, Usage};
use crate::clif::effects::Effects;
use crate::program::{FunctionAttributes, Memory, Returns};

impl Summary {
    /// Returns this summary, improved by `attributes`.
    pub fn given(&self, attributes: &FunctionAttributes) -> Self {
        // Keep what is inferred if it touches only the frame and the arguments' memory. No
        // attribute says more than that.
        let outside = Effects::READS | Effects::WRITES | Effects::ORDERED;
        let is_of_use =
            |memory: &&Memory| **memory != Memory::Any && self.effects.intersects(outside);
        let memory = Some(&attributes.memory).filter(is_of_use);

        let mut summary = self.clone();
        if let Some(memory) = memory {
            summary.has_memory_attribute = true;
            summary.effects = self.effects.without(outside) | effects_beyond_arguments(memory);
            summary.regions = Regions::of(memory);
        }
        let (mentioned_count, _) = attributes.least_arity();
        let count = mentioned_count.max(self.params.len());
        summary.params = (0..count)
            .map(|position| self.usage_given(position, memory, attributes))
            .collect();
        summary.other_params = self.usage_given(count, memory, attributes);

        match attributes.returns {
            Returns::Always => summary.effects = summary.effects.without(Effects::STOPS),
            Returns::Never => summary.may_return = false,
            Returns::Maybe => {}
        }
        if attributes.is_nothrow {
            summary.effects = summary.effects.without(Effects::THROWS);
        }
        summary.may_release = may_release(self.may_release, attributes);
        // Two such calls are never the same, however little memory they touch.
        if attributes.manages_memory() || attributes.has_noalias_result() {
            summary.effects |= Effects::ORDERED;
        }
        summary
    }

    /// What is done with the parameter at `position`, by a function that touches `memory`, or
    /// else what is inferred.
    fn usage_given(
        &self,
        position: usize,
        memory: Option<&Memory>,
        attributes: &FunctionAttributes,
    ) -> Usage {
        if attributes.frees == Some(position) || attributes.releases == Some(position) {
            return Usage::ANY;
        }
        let pointers = attributes.pointers.as_ref();
        let is_pointer = pointers.is_none_or(|pointers| pointers.contains(&position));
        let mut usage = self.param(position);
        usage.escapes &= !attributes.noescape.contains(&position);
        match memory {
            None if usage.escapes => usage = self.usage_beyond_effects(position),
            None => {}
            Some(memory @ (Memory::ReadsArguments | Memory::Arguments)) => {
                usage.read = is_pointer;
                usage.written = is_pointer && *memory == Memory::Arguments;
            }
            Some(memory) => {
                let effects = effects_beyond_arguments(memory);
                usage.read &= effects.intersects(Effects::READS);
                usage.written &= effects.intersects(Effects::WRITES);
            }
        }
        usage.escapes |= attributes.retains == Some(position);
        usage
    }
}

/// Whether a function with `attributes` may release, given what was `inferred` of it.
fn may_release(inferred: bool, attributes: &FunctionAttributes) -> bool {
    if attributes.releases.is_some() {
        return true;
    }
    let may_write = attributes.memory == Memory::Arguments
        || effects_beyond_arguments(&attributes.memory).intersects(Effects::WRITES);
    inferred && may_write && !attributes.releases_nothing && attributes.retains.is_none()
}

fn effects_beyond_arguments(memory: &Memory) -> Effects {
    match memory {
        Memory::None | Memory::ReadsArguments | Memory::Arguments => Effects::NONE,
        Memory::Reads => Effects::READS,
        Memory::Regions { writes, .. } if !writes.is_empty() => Effects::READS | Effects::WRITES,
        Memory::Regions { reads, .. } if !reads.is_empty() => Effects::READS,
        Memory::Regions { .. } => Effects::NONE,
        Memory::Any => Effects::ALL,
    }
}

impl Regions {
    fn of(memory: &Memory) -> Option<Self> {
        let Memory::Regions { reads, writes } = memory else {
            return None;
        };
        Some(Self {
            read: [&reads[..], &writes[..]].concat(),
            written: writes.clone(),
        })
    }
}
