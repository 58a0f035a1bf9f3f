//! The log of rewrites. Every rewrite asks it for a permit, which draws on the fuel, counts towards
//! a statistic and leaves a remark. It also keeps the passes' timings and snapshots.

use std::fmt;
use std::time::{Duration, Instant};

use cranelift_codegen::ir::{Block, Function, Inst, SourceLoc, UserFuncName};

use crate::program::Symbol;

/// The most warnings that are kept.
const MAX_WARNINGS: usize = 100;

/// What a pass did at one place, or why it could not.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Remark {
    /// The function that it concerns.
    pub function: UserFuncName,
    /// The function as its module has declared it, such as `%square`, if its own name is only a
    /// number. This is what the remark shows.
    pub name: Option<String>,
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
        match &self.name {
            Some(name) => write!(f, "{name}")?,
            None => write!(f, "{}", self.function)?,
        }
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

/// A call that was replaced by its callee's body.
///
/// Inlined code keeps its source locations. To rebuild a stack trace, find the function that a
/// location belongs to, and follow the calls of it up to the function that is running.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InlinedCall {
    /// The function that got the code. In a module this is its `FuncId`.
    pub caller: Symbol,
    /// What was called.
    pub callee: Symbol,
    /// The source location of the call. That may be in a function that `caller` inlined earlier.
    pub location: SourceLoc,
}

/// What the passes have done so far, and how much more they may do.
#[derive(Clone, Debug, Default)]
pub struct RewriteLog {
    /// The name of the running pass.
    pass: &'static str,
    /// How many more rewrites are allowed. `None` if there is no limit.
    pub fuel: Option<u64>,
    /// How many rewrites have been made.
    pub rewrites: u64,
    /// The work that the passes have drawn from the functions' budgets.
    pub steps: u64,
    pub statistics: Vec<Statistic>,
    /// The remarks made so far. `None` unless remarks were asked for.
    pub remarks: Option<Vec<Remark>>,
    /// The total time of each pass. `None` unless timings were asked for.
    pub timings: Option<Vec<(&'static str, Duration)>>,
    pub snapshots: Vec<Snapshot>,
    /// The calls inlined so far. `None` unless they were asked for.
    pub inlined_calls: Option<Vec<InlinedCall>>,
    pub warnings: Vec<String>,
    /// What remarks call the function that is being optimised, if not by its own name.
    pub function_name: Option<String>,
    /// Where the remarks of the running pass start.
    first_remark: usize,
}

impl RewriteLog {
    /// Returns an empty log with the same fuel and settings, for `absorb` to add back later.
    pub fn fork(&self) -> Self {
        Self {
            fuel: self.fuel,
            remarks: self.remarks.is_some().then(Vec::new),
            timings: self.is_timed().then(Vec::new),
            inlined_calls: self.inlined_calls.is_some().then(Vec::new),
            ..Self::default()
        }
    }

    /// Adds what `fork` has recorded, and takes over its remaining fuel.
    pub fn absorb(&mut self, fork: Self) {
        self.fuel = fork.fuel;
        self.rewrites += fork.rewrites;
        self.steps += fork.steps;
        self.snapshots.extend(fork.snapshots);
        for statistic in fork.statistics {
            self.add_statistic(statistic);
        }
        if let Some(remarks) = &mut self.remarks {
            remarks.extend(fork.remarks.unwrap_or_default());
        }
        if let Some(inlined_calls) = &mut self.inlined_calls {
            inlined_calls.extend(fork.inlined_calls.unwrap_or_default());
        }
        for (pass, time) in fork.timings.unwrap_or_default() {
            self.add_time(pass, time);
        }
    }

    pub fn has_remarks(&self) -> bool {
        self.remarks.is_some()
    }

    /// Adds `warning`, unless it has been given already.
    pub fn warn(&mut self, warning: String) {
        if self.warnings.len() < MAX_WARNINGS && !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// Notes that `call` is about to be inlined into `func`, which the embedder knows as `caller`.
    pub fn note_inlining(&mut self, caller: &Symbol, func: &Function, call: Inst) {
        if let Some(inlined_calls) = &mut self.inlined_calls
            && let Some(callee) = Symbol::called_by(func, call)
        {
            inlined_calls.push(InlinedCall {
                caller: caller.clone(),
                callee,
                location: func.srcloc(call),
            });
        }
    }

    pub fn is_timed(&self) -> bool {
        self.timings.is_some()
    }

    /// Starts a run of `pass`.
    pub fn begin(&mut self, pass: &'static str) {
        self.pass = pass;
        // What an earlier run of the pass missed, this one will either do or miss again.
        self.forget_misses(|remark| remark.pass == pass);
        self.first_remark = self.remarks.as_ref().map_or(0, Vec::len);
    }

    /// Drops the remarks about missed rewrites that `is_outdated` selects.
    pub fn forget_misses(&mut self, is_outdated: impl Fn(&Remark) -> bool) {
        if let Some(remarks) = &mut self.remarks {
            remarks.retain(|remark| remark.kind == RemarkKind::Applied || !is_outdated(remark));
        }
    }

    /// Keeps a copy of `func`, with the remarks on what the running pass did to it.
    pub fn take_snapshot(&mut self, func: &Function) {
        let recent = match &self.remarks {
            Some(remarks) => &remarks[self.first_remark..],
            None => &[],
        };
        let applied = recent
            .iter()
            .filter(|remark| remark.kind == RemarkKind::Applied && remark.function == func.name);
        self.snapshots.push(Snapshot {
            pass: self.pass,
            function: func.clone(),
            remarks: applied.cloned().collect(),
        });
    }

    /// Ends the running pass, which began at `start` if it was timed.
    pub fn end(&mut self, start: Option<Instant>) {
        if let Some(start) = start {
            self.add_time(self.pass, start.elapsed());
        }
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

    /// Like `permit`, for a rewrite that is too common to be worth a remark.
    #[must_use]
    pub fn permit_quietly(&mut self, what: &'static str) -> bool {
        let is_permitted = self.spend();
        if is_permitted {
            self.count(what, 1);
        }
        is_permitted
    }

    /// Draws one unit of fuel, if there is any left. A rewrite whose parts cannot be made singly
    /// asks this once, and then calls `record` for each part.
    #[must_use]
    pub fn spend(&mut self) -> bool {
        if self.fuel == Some(0) {
            return false;
        }
        self.fuel = self.fuel.map(|fuel| fuel - 1);
        self.rewrites += 1;
        true
    }

    /// Counts and remarks on a rewrite whose fuel has been drawn.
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

    /// Adds `count` to the running pass's statistic `what`.
    pub fn count(&mut self, what: &'static str, count: u64) {
        if count != 0 {
            self.add_statistic(Statistic {
                pass: self.pass,
                what,
                count,
            });
        }
    }

    /// Remarks on a rewrite that could not be made at `inst`.
    pub fn miss(&mut self, func: &Function, inst: Inst, message: impl FnOnce(&Function) -> String) {
        self.remark(func, Some(inst), RemarkKind::Missed, message);
    }

    /// Leaves a remark. `message` is called only if remarks were asked for.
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
                name: self.function_name.clone(),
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

    fn add_statistic(&mut self, new: Statistic) {
        // The names are literals, so equal ones usually have the same address.
        let is_same = |a: &str, b: &str| std::ptr::eq(a, b) || a == b;
        let existing = self
            .statistics
            .iter_mut()
            .rfind(|old| is_same(old.what, new.what) && is_same(old.pass, new.pass));
        match existing {
            Some(old) => old.count += new.count,
            None => self.statistics.push(new),
        }
    }
}
