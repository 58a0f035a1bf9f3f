//! What the pipeline knows about a pass.

use super::table::{PASSES, PLANTED, RETIRED};
use crate::clif::target::Target;
use crate::error::Error;
use crate::program::CallGraph;
use crate::transform::{Changes, Editor, RewriteLog};

/// One optimisation, which can be run alone or skipped.
#[derive(Debug)]
pub struct Pass {
    name: &'static str,
    about: &'static str,
    is_required: bool,
    pub(super) run: Run,
    /// The changes that may give it work.
    pub(super) wants: Changes,
    /// The changes that each of its rewrites makes.
    pub(super) brings: Changes,
    /// Whether the levels run it for a target.
    pub(super) is_useful_for: fn(Target) -> bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Run {
    Function(fn(&mut Editor)),
    Program(fn(&mut CallGraph, &mut RewriteLog)),
}

impl Pass {
    /// Every pass. Later releases add more.
    pub fn all() -> &'static [Pass] {
        PASSES
    }

    /// The pass with this name.
    pub fn named(name: &str) -> Result<&'static Pass, Error> {
        let mut passes = PASSES.iter().chain(RETIRED).chain(PLANTED);
        let found = passes.find(|pass| pass.name == name);
        found.ok_or_else(|| Error::UnknownPass {
            name: name.to_owned(),
        })
    }

    /// The name that selects it.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What it does, in one line.
    pub fn about(&self) -> &'static str {
        self.about
    }

    /// Whether it keeps Cranelift from mistranslating what other passes have made. Such a pass runs
    /// last on every function that has changed. It cannot be skipped, and needs no fuel there.
    pub fn is_required(&self) -> bool {
        self.is_required
    }

    /// Its position in `all`.
    pub(super) fn index(&self) -> Option<usize> {
        PASSES.element_offset(self)
    }
}

/// The words that the table is written in.
impl Pass {
    pub(super) const fn function(name: &'static str, run: fn(&mut Editor)) -> Self {
        Self::new(name, Run::Function(run))
    }

    pub(super) const fn program(
        name: &'static str,
        run: fn(&mut CallGraph, &mut RewriteLog),
    ) -> Self {
        Self::new(name, Run::Program(run))
    }

    pub(super) const fn wants(self, changes: &[Changes]) -> Self {
        Self {
            wants: union(changes),
            ..self
        }
    }

    pub(super) const fn brings(self, changes: &[Changes]) -> Self {
        Self {
            brings: union(changes),
            ..self
        }
    }

    pub(super) const fn useful_for(self, is_useful_for: fn(Target) -> bool) -> Self {
        Self {
            is_useful_for,
            ..self
        }
    }

    pub(super) const fn required(self) -> Self {
        Self {
            is_required: true,
            ..self
        }
    }

    pub(super) const fn does(self, about: &'static str) -> Self {
        Self { about, ..self }
    }

    const fn new(name: &'static str, run: Run) -> Self {
        Self {
            name,
            about: "",
            is_required: false,
            run,
            wants: Changes::all(),
            brings: Changes::empty(),
            is_useful_for: |_| true,
        }
    }
}

const fn union(changes: &[Changes]) -> Changes {
    match changes {
        [first, rest @ ..] => first.union(union(rest)),
        [] => Changes::empty(),
    }
}
