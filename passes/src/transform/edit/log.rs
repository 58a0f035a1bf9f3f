//! The gate that every rewrite passes through, and its record of what was done and what was not.

use std::fmt;
use std::time::{Duration, Instant};

use cranelift_codegen::ir::{Block, Function, Inst, SourceLoc, UserFuncName};

/// What a pass did at one place, or why it could not.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Remark {
    /// The function that it concerns.
    pub function: UserFuncName,
    /// The name of the pass.
    pub pass: &'static str,
    /// Whether anything was changed.
    pub kind: RemarkKind,
    /// The block as it was numbered then. Blocks of the input keep their numbers until the passes
    /// end, unless there are over 1,000 in a scattered order. Those are renumbered first, which a
    /// trace shows as the pass `renumber`.
    pub block: Option<Block>,
    /// The instruction, as the function's [`Snapshot`]s number it.
    pub instruction: Option<Inst>,
    /// The source location of the instruction, if it has one.
    pub location: SourceLoc,
    /// A sentence for people. Its wording may change between releases.
    pub message: String,
}

/// Whether a [`Remark`] tells of a rewrite or of a missed one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RemarkKind {
    /// The function was changed.
    Applied,
    /// The pass would have liked to change the function, and could not.
    Missed,
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.function)?;
        if let Some(block) = self.block {
            write!(f, " {block}")?;
        }
        if !self.location.is_default() {
            write!(f, " {}", self.location)?;
        }
        let missed = if self.kind == RemarkKind::Missed {
            " missed"
        } else {
            ""
        };
        write!(f, ": {}{missed}: {}", self.pass, self.message)
    }
}

/// How often a pass made one kind of rewrite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistic {
    /// The name of the pass.
    pub pass: &'static str,
    /// What is counted, as in "calls inlined".
    pub what: &'static str,
    /// How many.
    pub count: u64,
}

/// A function as one pass left it. Its blocks, instructions and values keep their numbers from one
/// snapshot to the next.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// The name of the pass.
    pub pass: &'static str,
    /// The function, which may still declare things that it no longer uses.
    pub function: Function,
    /// The rewrites that the pass made to it, if [`Optimizer::remarks`](crate::Optimizer::remarks)
    /// asked for them.
    pub remarks: Vec<Remark>,
}

#[derive(Clone, Debug, Default)]
pub struct RewriteLog {
    pass: &'static str,
    /// How many more rewrites are allowed.
    pub fuel: Option<u64>,
    /// How many have been made.
    pub rewrites: u64,
    /// The work that the passes have drawn from the functions' budgets.
    pub steps: u64,
    pub statistics: Vec<Statistic>,
    /// `None` if nobody wants them.
    pub remarks: Option<Vec<Remark>>,
    pub timings: Option<Vec<(&'static str, Duration)>>,
    pub snapshots: Vec<Snapshot>,
    /// Where the remarks of the running pass start.
    first_remark: usize,
}

impl RewriteLog {
    /// An empty journal for work that `absorb` will later add to this one.
    pub fn fork(&self) -> Self {
        let (remarks, timings) = (
            self.remarks.is_some().then(Vec::new),
            self.is_timed().then(Vec::new),
        );
        Self {
            fuel: self.fuel,
            remarks,
            timings,
            ..Self::default()
        }
    }

    pub fn absorb(&mut self, fork: Self) {
        self.fuel = fork.fuel;
        self.rewrites += fork.rewrites;
        self.steps += fork.steps;
        self.snapshots.extend(fork.snapshots);
        fork.statistics
            .into_iter()
            .for_each(|statistic| self.add(statistic));
        self.remarks
            .iter_mut()
            .zip(fork.remarks)
            .for_each(|(all, new)| all.extend(new));
        fork.timings
            .into_iter()
            .flatten()
            .for_each(|(pass, time)| self.add_time(pass, time));
    }

    pub fn is_timed(&self) -> bool {
        self.timings.is_some()
    }

    pub fn begin(&mut self, pass: &'static str) {
        self.pass = pass;
        self.forget_misses(|remark| remark.pass == pass);
        self.first_remark = self.remarks.as_ref().map_or(0, Vec::len);
    }

    /// What an earlier run of a pass missed, the next will either do or miss again.
    pub fn forget_misses(&mut self, is_outdated: impl Fn(&Remark) -> bool) {
        if let Some(remarks) = &mut self.remarks {
            remarks.retain(|remark| remark.kind == RemarkKind::Applied || !is_outdated(remark));
        }
    }

    pub fn take_snapshot(&mut self, func: &Function) {
        let recent = self
            .remarks
            .as_deref()
            .map_or(&[][..], |remarks| &remarks[self.first_remark..]);
        let applied = recent
            .iter()
            .filter(|remark| remark.kind == RemarkKind::Applied && remark.function == func.name);
        self.snapshots.push(Snapshot {
            pass: self.pass,
            function: func.clone(),
            remarks: applied.cloned().collect(),
        });
    }

    pub fn end(&mut self, start: Option<Instant>) {
        start
            .into_iter()
            .for_each(|start| self.add_time(self.pass, start.elapsed()));
    }

    /// Asks to make one rewrite at `inst`, which the caller must then make. `what` names its
    /// statistic.
    #[must_use]
    pub fn permit(
        &mut self,
        func: &Function,
        inst: Inst,
        what: &'static str,
        message: impl FnOnce(&Function) -> String,
    ) -> bool {
        let is_permitted = self.spend();
        if is_permitted {
            self.record(func, inst, what, message);
        }
        is_permitted
    }

    /// The same, for a rewrite that is too common to be worth a remark.
    #[must_use]
    pub fn permit_quietly(&mut self, what: &'static str) -> bool {
        let is_permitted = self.spend();
        self.count(what, is_permitted.into());
        is_permitted
    }

    /// Asks to make a rewrite whose parts cannot be made singly. Each part is then `record`ed.
    #[must_use]
    pub fn spend(&mut self) -> bool {
        if self.fuel == Some(0) {
            return false;
        }
        self.fuel = self.fuel.map(|fuel| fuel - 1);
        self.rewrites += 1;
        true
    }

    pub fn record(
        &mut self,
        func: &Function,
        inst: Inst,
        what: &'static str,
        message: impl FnOnce(&Function) -> String,
    ) {
        self.count(what, 1);
        self.remark(func, Some(inst), RemarkKind::Applied, message);
    }

    pub fn count(&mut self, what: &'static str, count: u64) {
        if count != 0 {
            self.add(Statistic {
                pass: self.pass,
                what,
                count,
            });
        }
    }

    pub fn miss(&mut self, func: &Function, inst: Inst, message: impl FnOnce(&Function) -> String) {
        self.remark(func, Some(inst), RemarkKind::Missed, message);
    }

    pub fn remark(
        &mut self,
        func: &Function,
        inst: Option<Inst>,
        kind: RemarkKind,
        message: impl FnOnce(&Function) -> String,
    ) {
        if let Some(remarks) = &mut self.remarks {
            remarks.push(Remark {
                function: func.name.clone(),
                pass: self.pass,
                kind,
                block: inst.and_then(|inst| func.layout.inst_block(inst)),
                instruction: inst,
                location: inst.map_or(SourceLoc::default(), |inst| func.srcloc(inst)),
                message: message(func),
            });
        }
    }

    fn add_time(&mut self, pass: &'static str, time: Duration) {
        let Some(timings) = &mut self.timings else {
            return;
        };
        match timings.iter_mut().find(|(name, _)| *name == pass) {
            Some((_, total)) => *total += time,
            None => timings.push((pass, time)),
        }
    }

    fn add(&mut self, new: Statistic) {
        let is_same = |this: &str, that: &str| std::ptr::eq(this, that) || this == that;
        match self
            .statistics
            .iter_mut()
            .rfind(|old| is_same(old.what, new.what) && is_same(old.pass, new.pass))
        {
            Some(old) => old.count += new.count,
            None => self.statistics.push(new),
        }
    }
}
