//! Weighs the code that inlining a call would add against what it would save.
//!
//! Both are counted in instructions. A call's growth is the callee's size, less the call itself and
//! what constant arguments would fold away. Its allowance rises with the loops around it, and with
//! the arguments that inlining would let other passes work on.

use cranelift_codegen::ir::{Function, Inst};

use crate::analysis::constants::{Constants, Known};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Budget;
use crate::analysis::cost::size::{self, Size};
use crate::clif::{self, calls, edges};
#[cfg(feature = "module")]
use crate::program::CallGraph;
use crate::program::{FuncId, FunctionAttributes, FunctionInfo, Inline, Scope};

/// The growth that saving one call is worth, in instructions.
pub const BASE_ALLOWANCE: i32 = 8;
/// The allowance for each loop around the call.
const ALLOWANCE_PER_LOOP: i32 = 10;
/// The most loops around a call that add to its allowance.
const MAX_LOOP_DEPTH: u32 = 3;
/// A call in a loop also gets its share of this, so a callee with few calls may be larger.
const ALLOWANCE_SHARED_AMONG_CALLS: i32 = 200;
/// The allowance for each argument that points into a slot which could then be promoted, or is a
/// function that could then be inlined.
const ALLOWANCE_PER_OPPORTUNITY: i32 = 15;
/// The allowance for a callee that is declared `Inline::Hint`.
const ALLOWANCE_FOR_HINT: i32 = 15;
/// The allowance for a callee that is declared `Inline::Always`. Only the budgets limit it.
const FORCED_ALLOWANCE: i32 = i32::MAX / 2;
/// The assumed number of calls of an import. Most are in other modules, and cannot be counted.
const USERS_OF_IMPORT: u32 = 4;
/// A function with only one call is free up to this size. Its code goes through the passes again at
/// each level.
const MAX_FREE_CALLEE: u32 = 300;
/// A larger function with loops of its own keeps its own registers, even if it has only one call.
const MAX_FREE_CALLEE_WITH_LOOPS: u32 = 150;
/// A callee with a nest this deep gets nothing for the loops around its call. The call costs
/// nothing beside the nest, and each copy would make a deeper nest for the next caller.
const MIN_DEEP_NEST: u32 = 3;
/// A callee is not examined if it would be too large even after shrinking by this factor.
const MAX_SHRINKAGE: u32 = 4;
/// The walks of a callee that examining it takes: building its graph, propagating constants and
/// measuring what is left.
const WALKS_TO_FOLD: usize = 3;

/// Whether a visible function is small enough for its body to be worth keeping for later callers.
#[cfg(feature = "module")]
pub fn is_ever_worthwhile(program: &CallGraph, id: FuncId) -> bool {
    let Some(callee) = &program.members[id].info else {
        return false;
    };
    match Scope::new(program, id)
        .own_attributes()
        .map(|own| own.inline)
    {
        Some(Inline::Always) => return true,
        Some(Inline::Never) => return false,
        _ => {}
    }
    let generous_allowance = BASE_ALLOWANCE
        + ALLOWANCE_PER_LOOP * MAX_LOOP_DEPTH as i32
        + ALLOWANCE_SHARED_AMONG_CALLS / 2
        + ALLOWANCE_PER_OPPORTUNITY;
    !callee.calls_itself && callee.size.hot_code <= generous_allowance as u32 * MAX_SHRINKAGE
}

/// A call, with what is known of its callee.
pub struct Site<'a> {
    pub call: Inst,
    /// `None` for the body of an import.
    pub callee: Option<FuncId>,
    pub body: &'a Function,
    pub info: &'a FunctionInfo,
    /// The callee's budget, which the caller inherits if this is its only call.
    pub moved_budget: Option<&'a Budget>,
    is_cold: bool,
    inline: Inline,
    /// How many instructions refer to the callee.
    users: u32,
    /// How many loops are around the call.
    pub loop_depth: u32,
}

/// A call is worth inlining if its growth is within its allowance.
#[derive(Clone, Copy)]
pub struct Verdict {
    pub growth: i32,
    pub allowance: i32,
}

impl<'a> Site<'a> {
    /// Describes `call`, whose callee has a body, as a site at which that might be inlined, or says
    /// why it cannot be.
    pub fn new(
        caller: &Function,
        cfg: &ControlFlow,
        scope: &Scope<'a>,
        call: Inst,
    ) -> Result<Self, &'static str> {
        const UNAVAILABLE: &str =
            "it is recursive, too large or not yet optimised, or must stay as it is";
        let attributes = scope.attributes(caller, call);
        let inline = attributes.map_or(Inline::Auto, |callee| callee.inline);
        if inline == Inline::Never {
            return Err("it is declared `inline = \"never\"`");
        }
        // Inlining would hide the call from `allocations` and `refcounts`, and might leave plain
        // accesses of a count between other pairs.
        if attributes.is_some_and(FunctionAttributes::manages_memory) {
            return Err("it allocates, frees, retains or releases");
        }

        let callee = scope.callee(caller, call);
        let (body, info, users, moved_budget) = match callee {
            Some(id) => {
                let member = scope.finished_callee(id).ok_or(UNAVAILABLE)?;
                let is_only_call = member.users == 1 && !scope.program.members[id].is_visible;
                let moved_budget = is_only_call.then_some(member.budget);
                (member.body, member.info, member.users, moved_budget)
            }
            None => {
                let body = scope.import_body(caller, call).ok_or(UNAVAILABLE)?;
                (body.optimized(), body.info(), USERS_OF_IMPORT, None)
            }
        };
        if info.calls_itself {
            return Err(UNAVAILABLE);
        }

        let block = clif::block_of(caller, call);
        let is_cold = caller.layout.is_cold(block)
            || !scope.summary(caller, call).may_return
            || attributes.is_some_and(|callee| callee.is_cold);
        // This may be the slow path of the same body, which would be inlined again and again.
        if callee.is_none() && caller.layout.is_cold(block) && info.size.calls != 0 {
            return Err("the call is cold, and the body makes calls of its own");
        }
        Ok(Self {
            call,
            callee,
            body,
            info,
            moved_budget,
            is_cold,
            inline,
            users,
            loop_depth: cfg.loops().depth(block),
        })
    }

    pub fn is_only_call(&self) -> bool {
        self.moved_budget.is_some()
    }

    pub fn weigh(&self, caller: &Function, scope: &Scope) -> Verdict {
        let call_size = size::weight(caller, self.call) as i32;
        if self.inline == Inline::Always {
            return Verdict {
                growth: weighted(self.info.size) - call_size,
                allowance: FORCED_ALLOWANCE,
            };
        }
        let args = calls::arguments(caller, self.call);
        let arguments: Vec<_> = args.iter().map(|&arg| Known::of(caller, arg)).collect();
        let allowance = self.allowance(&arguments, scope);
        let growth = self.growth(arguments, call_size, allowance, scope);
        Verdict { growth, allowance }
    }

    /// Whether the callee just moves into its caller, and so adds nothing to the program.
    fn is_free(&self) -> bool {
        let max_size = if self.info.loop_depth == 0 {
            MAX_FREE_CALLEE
        } else {
            MAX_FREE_CALLEE_WITH_LOOPS
        };
        self.is_only_call() && !self.is_cold && self.info.size.hot_code <= max_size
    }

    /// Estimates what the program would grow by. Constant arguments are taken into account only if
    /// they might bring that within `allowance`.
    fn growth(
        &self,
        mut arguments: Vec<Option<Known>>,
        call_size: i32,
        allowance: i32,
        scope: &Scope,
    ) -> i32 {
        if self.is_free() {
            return -call_size;
        }
        let unfolded_growth = weighted(self.info.size) - call_size;
        let is_hopeless = unfolded_growth > (allowance + call_size) * MAX_SHRINKAGE as i32;
        if unfolded_growth <= allowance || is_hopeless {
            return unfolded_growth;
        }

        // A slot or a function of the caller's means nothing in the callee.
        for argument in &mut arguments {
            *argument = argument.filter(|known| known.constant().is_some());
        }
        let has_constants = arguments.iter().any(Option::is_some);
        if has_constants
            && scope
                .work
                .try_spend(WALKS_TO_FOLD * self.body.dfg.num_insts())
        {
            return weighted(self.size_given(&arguments, scope)) - call_size;
        }
        unfolded_growth
    }

    fn allowance(&self, arguments: &[Option<Known>], scope: &Scope) -> i32 {
        if self.is_cold {
            return 0;
        }
        let hinted = if self.inline == Inline::Hint {
            ALLOWANCE_FOR_HINT
        } else {
            0
        };
        BASE_ALLOWANCE
            + hinted
            + scope.program.spare_allowance
            + self.allowance_for_loops()
            + ALLOWANCE_PER_OPPORTUNITY * self.count_opportunities(arguments, scope)
    }

    /// Returns the allowance for the loops around the call.
    fn allowance_for_loops(&self) -> i32 {
        if self.loop_depth == 0 || self.info.loop_depth >= MIN_DEEP_NEST {
            return 0;
        }
        let loops = self.loop_depth.min(MAX_LOOP_DEPTH) as i32;
        let copies = self.users.clamp(2, i32::MAX as u32) as i32;
        ALLOWANCE_PER_LOOP * loops + ALLOWANCE_SHARED_AMONG_CALLS / copies
    }

    /// Counts the slots that could be promoted, and the functions that could be inlined, once this
    /// call is inlined.
    fn count_opportunities(&self, arguments: &[Option<Known>], scope: &Scope) -> i32 {
        let mut count = 0;
        for (position, argument) in arguments.iter().enumerate() {
            let is_opportunity = match argument {
                Some(Known::Slot(..)) => !self.info.summary.param(position).escapes,
                Some(Known::Function(_)) => {
                    scope.work.try_spend(self.body.dfg.num_insts()) && self.calls_param(position)
                }
                _ => false,
            };
            count += i32::from(is_opportunity);
        }
        count
    }

    /// Whether the callee calls the function that it gets at `position`.
    fn calls_param(&self, position: usize) -> bool {
        let param = self.body.dfg.block_params(clif::entry(self.body))[position];
        clif::insts(self.body).any(|inst| calls::indirect_callee(self.body, inst) == Some(param))
    }

    /// Returns the size of what is left of the callee once it is given these arguments.
    fn size_given(&self, arguments: &[Option<Known>], scope: &Scope) -> Size {
        let body = self.body;
        let cfg = ControlFlow::new(body);
        let callee_scope = match self.callee {
            Some(id) => scope.of_callee(id),
            None => Scope::of_import(scope.program),
        };
        let constants = Constants::solve(body, &cfg, &callee_scope, arguments);
        Size::of_insts(body, |inst| {
            constants.reaches(body, inst) && !folds_away(body, inst, &constants)
        })
    }
}

/// Whether `inst` is a branch that `constants` decide, or computes one of them. A call stays even
/// if its result is known.
fn folds_away(func: &Function, inst: Inst, constants: &Constants) -> bool {
    if func.dfg.insts[inst].opcode().is_call() {
        return false;
    }
    let first_result = func.dfg.inst_results(inst).first().copied();
    let deciding_value = edges::selector(func, inst).or(first_result);
    deciding_value.is_some_and(|value| constants.get(value).is_some())
}

/// Returns `size` as one number. Cold code takes room but not time, so it counts for half.
fn weighted(size: Size) -> i32 {
    let cold_code = size.code - size.hot_code;
    (size.hot_code + cold_code / 2) as i32
}
