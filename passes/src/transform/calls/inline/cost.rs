//! Weighs the code that inlining a call would add against what it would save.

use cranelift_codegen::ir::{Function, Inst};

use crate::analysis::constants::{Constants, Known};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Budget;
use crate::analysis::cost::size::{self, Size};
use crate::clif::{self, calls, edges};
use crate::program::{CallGraph, Callee, FuncId, FunctionInfo, Scope};

/// The growth that saving one call is worth, in instructions.
const ALLOWANCE: i32 = 8;
const PER_LOOP: i32 = 10;
const MAX_LOOP_DEPTH: u32 = 3;
/// A call in a loop also gets its share of this, so a callee with few calls may be larger.
const SHARED_AMONG_CALLS: i32 = 200;
/// For each argument that points into a slot which could then be promoted, or is a function that
/// could then be inlined.
const PER_OPPORTUNITY: i32 = 15;
/// A function with only one caller is free up to this size. Its code goes through the passes again
/// at each level.
const LARGEST_GUEST: u32 = 300;
/// The most that spare room adds to the allowance of every call.
const MAX_SPARE: i32 = 40;
/// A larger function with loops of its own keeps its own registers, even if it has only one caller.
const LARGEST_LOOPING_GUEST: u32 = 150;
/// A call costs nothing beside a nest this deep, and each copy would make a deeper nest for the
/// next caller.
const DEEP_NEST: u32 = 3;
/// A callee is not examined if it would be too large even with only this fraction left.
const MAX_SHRINKAGE: u32 = 4;
/// Examining it builds its graph, propagates constants and measures what is left.
const WALKS_TO_FOLD: usize = 3;

/// Whether a visible function is small enough for its body to be worth keeping for later callers.
#[cfg(feature = "module")]
pub fn is_ever_worthwhile(callee: &FunctionInfo) -> bool {
    let generous =
        ALLOWANCE + PER_LOOP * MAX_LOOP_DEPTH as i32 + SHARED_AMONG_CALLS / 2 + PER_OPPORTUNITY;
    !callee.calls_itself && callee.size.hot_code <= generous as u32 * MAX_SHRINKAGE
}

/// What every call may add beyond its allowance, if inlining all that this admits leaves the
/// program smaller than it came.
pub fn spare_allowance(program: &CallGraph) -> i32 {
    let (mut size, mut growths) = (0, Vec::new());
    for member in program
        .members
        .values()
        .filter(|member| member.body.is_some() && !member.is_opaque)
    {
        let Some(info) = &member.info else { return 0 };
        size += u64::from(info.size.code);
        let copies = member.users.saturating_sub(u32::from(!member.is_visible));
        let may_grow = !info.calls_itself && info.summary.may_return;
        growths.extend(may_grow.then_some((
            info.size.hot_code as i32,
            u64::from(copies) * u64::from(info.size.code),
        )));
    }
    growths.sort_unstable();
    let is_too_much = |&(_, growth): &(i32, u64)| {
        size += growth;
        size > program.original_size
    };
    let first_refused = growths
        .into_iter()
        .find(is_too_much)
        .map_or(i32::MAX, |(code, _)| code);
    (first_refused - ALLOWANCE).clamp(0, MAX_SPARE)
}

pub struct Site<'a> {
    pub call: Inst,
    pub id: FuncId,
    pub body: &'a Function,
    pub info: &'a FunctionInfo,
    pub budget: &'a Budget,
    /// Whether the callee goes once this call does.
    pub is_only_call: bool,
    is_cold: bool,
    users: u32,
    pub loop_depth: u32,
}

#[derive(Clone, Copy)]
pub struct Verdict {
    pub growth: i32,
    pub allowance: i32,
}

impl<'a> Site<'a> {
    /// `None` if the callee is not ready, as in a cycle of calls, or could be inlined without end.
    pub fn new(
        caller: &Function,
        cfg: &ControlFlow,
        scope: &Scope<'a>,
        call: Inst,
        id: FuncId,
    ) -> Option<Self> {
        let Callee {
            body,
            info,
            budget,
            users,
        } = scope.finished_callee(id)?;
        if info.calls_itself {
            return None;
        }
        let block = clif::block_of(caller, call);
        Some(Self {
            call,
            id,
            body,
            info,
            budget,
            is_only_call: users == 1 && !scope.program.members[id].is_visible,
            is_cold: caller.layout.is_cold(block) || !info.summary.may_return,
            users,
            loop_depth: cfg.loops().depth(block),
        })
    }

    pub fn weigh(&self, caller: &Function, scope: &Scope) -> Verdict {
        let arguments: Vec<_> = caller
            .dfg
            .inst_args(self.call)
            .iter()
            .map(|&arg| Known::of(caller, arg))
            .collect();
        let allowance = self.allowance(&arguments, scope);
        let saved = size::weight(caller, self.call) as i32;
        // Cold code takes room but not time, so it counts for less.
        let growth = |size: Size| (size.hot_code + (size.code - size.hot_code) / 2) as i32 - saved;
        let whole = growth(self.info.size);
        let constants: Vec<_> = arguments
            .iter()
            .map(|known| known.filter(|known| known.constant().is_some()))
            .collect();
        let largest_guest = if self.info.loop_depth != 0 {
            LARGEST_LOOPING_GUEST
        } else {
            LARGEST_GUEST
        };
        let growth =
            if self.is_only_call && !self.is_cold && self.info.size.hot_code <= largest_guest {
                -saved
            } else if whole > allowance
                && whole <= (allowance + saved) * MAX_SHRINKAGE as i32
                && constants.iter().any(Option::is_some)
                && scope.work.spend(WALKS_TO_FOLD * self.body.dfg.num_insts())
            {
                growth(self.size_given(&constants, scope))
            } else {
                whole
            };
        Verdict { growth, allowance }
    }

    fn allowance(&self, arguments: &[Option<Known>], scope: &Scope) -> i32 {
        let is_opportunity = |&(position, known): &(usize, &Option<Known>)| match known {
            Some(Known::Slot(..)) => !self.info.summary.param(position).escapes,
            Some(Known::Function(_)) => {
                scope.work.spend(self.body.dfg.num_insts()) && self.calls_param(position)
            }
            _ => false,
        };
        let opportunities = arguments.iter().enumerate().filter(is_opportunity).count() as i32;
        if self.is_cold {
            return 0;
        }
        ALLOWANCE
            + scope.program.spare_allowance
            + self.allowance_for_loops()
            + PER_OPPORTUNITY * opportunities
    }

    /// For the loops around the call.
    fn allowance_for_loops(&self) -> i32 {
        if self.loop_depth == 0 || self.info.loop_depth >= DEEP_NEST {
            return 0;
        }
        let copies = self.users.max(2) as i32;
        PER_LOOP * self.loop_depth.min(MAX_LOOP_DEPTH) as i32 + SHARED_AMONG_CALLS / copies
    }

    fn calls_param(&self, position: usize) -> bool {
        let param = self.body.dfg.block_params(clif::entry(self.body))[position];
        clif::insts(self.body).any(|inst| calls::indirect_callee(self.body, inst) == Some(param))
    }

    /// The size of what is left of the callee once it is given these arguments.
    fn size_given(&self, arguments: &[Option<Known>], scope: &Scope) -> Size {
        let body = self.body;
        let constants = Constants::solve(
            body,
            &ControlFlow::new(body),
            &scope.of_callee(self.id),
            arguments,
        );
        Size::of_insts(body, |inst| {
            let decisive =
                edges::selector(body, inst).or(body.dfg.inst_results(inst).first().copied());
            let is_folded = !body.dfg.insts[inst].opcode().is_call()
                && decisive.is_some_and(|value| constants.get(value).is_some());
            constants.reaches(inst) && !is_folded
        })
    }
}
