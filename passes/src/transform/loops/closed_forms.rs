//! Final value replacement: replaces the values that leave a counted loop by their closed forms,
//! where the loop then need not compute them.
//!
//! ```text
//! sum = 0                       sum = 0
//! for i in 0..n:                for i in 0..n:
//!     sum += k            =>        sum += k
//! return sum                    return k * n
//! ```
//!
//! The loop has one exit, so a value that leaves it is that of the iteration which the trip count
//! names. The closed form is computed before the loop, and cannot trap. The count may assume a
//! condition, such as that `n` is even in `for (i = 0; i != n; i += 2)`. If that fails the loop
//! never ends, so nothing sees the wrong value.
//!
//! A loop that is left with nothing to do is for `adce` to remove. If the loop must stay, a value
//! that it computes anyway for its own effects or branches is not replaced.

use cranelift_codegen::ir::{Function, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::analysis::Analyses;
use crate::analysis::cost::Growth;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::edges::{self, Args, Edge};
use crate::transform::Editor;
use crate::transform::edit::expand::{Expander, Expansion};

/// The size of the largest loop that is examined.
const MAX_LOOP_SIZE: u32 = 120;

/// A loop with one exit, and the values that are used after it.
struct Candidate<'a> {
    lp: NaturalLoop<'a>,
    exit: Edge,
    exit_values: Vec<Value>,
    /// The values that the loop computes for its own effects and branches.
    needed: FxHashSet<Value>,
    /// Whether it must stay even if nothing uses its values.
    has_effects: bool,
}

/// What stands for one of a loop's values outside that loop.
struct Replacement<'a> {
    lp: NaturalLoop<'a>,
    final_value: Value,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let candidates: Vec<_> = NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE)
        .into_iter()
        .filter_map(|lp| Candidate::new(analyses, lp))
        .collect();
    if candidates.is_empty() {
        return;
    }
    let loops = candidates.iter().map(|candidate| &candidate.lp);
    let plans: Vec<_> = analyses.with_loop_prover(loops, |prover| {
        candidates
            .iter()
            .map(|candidate| candidate.closed_forms(prover))
            .collect()
    });

    let mut replacements = FxHashMap::default();
    for (Candidate { mut lp, exit, .. }, closed_forms) in candidates.into_iter().zip(plans) {
        for (value, closed_form) in closed_forms {
            let branch = clif::terminator(editor.func(), exit.from);
            if editor.may_replace(value)
                && editor.afford(branch, Growth::instructions(closed_form.instructions()))
                && editor.permit(branch, "exit values replaced", |_| {
                    format!("the last value of {value} has a closed form")
                })
            {
                let func = editor.func_mut();
                let jump = lp.preheader(func);
                let final_value = closed_form.emit(&mut clif::before(func, jump));
                replace_argument(func, exit, value, final_value);
                replacements.insert(value, Replacement { lp, final_value });
            }
        }
    }
    // One walk over the function serves all the loops.
    if !replacements.is_empty() {
        replace_uses_after_loops(editor.func_mut(), &replacements);
    }
}

impl<'a> Candidate<'a> {
    /// Returns `lp` as a candidate, with the values that leave it. Returns `None` unless a closed
    /// form could spare the loop something.
    fn new(analyses: Analyses, lp: NaturalLoop<'a>) -> Option<Self> {
        let func = analyses.func;
        let exit = lp.only_exit()?;
        let exit_values = exit_values(analyses, &lp, exit);
        if exit_values.is_empty() {
            return None;
        }

        let mut has_effects = false;
        let mut roots = Vec::new();
        for inst in lp.insts(func) {
            let is_observable = analyses.effects(inst).is_observable();
            has_effects |= is_observable;
            if is_observable || edges::selector(func, inst).is_some() {
                roots.extend(func.dfg.inst_args(inst));
            }
        }
        let needed = lp.backward_slice(func, roots, |_| true);

        let could_go = |value: &Value| {
            func.dfg.value_type(*value).is_int() && (!has_effects || !needed.contains(value))
        };
        if !exit_values.iter().any(could_go) {
            return None;
        }
        Some(Self {
            lp,
            exit,
            exit_values,
            needed,
            has_effects,
        })
    }

    /// Returns the exit values that are worth replacing, each with its closed form.
    fn closed_forms(&self, prover: &mut Prover) -> Vec<(Value, Expansion)> {
        let Some(counted) = prover.counted_exits(self.lp.id).pop() else {
            return Vec::new();
        };
        let mut closed_forms = Vec::new();
        for &value in &self.exit_values {
            let node = prover.node(value);
            if let Some(last) = prover.at_iteration(node, self.lp.depth, counted.count.iteration)
                && let Some(expansion) = Expander::new(prover, &self.lp).expand(last)
            {
                closed_forms.push((value, expansion));
            }
        }
        let loop_can_go = !self.has_effects && closed_forms.len() == self.exit_values.len();
        if !loop_can_go {
            closed_forms.retain(|&(value, _)| !self.is_free(prover.func, value));
        }
        closed_forms
    }

    /// Whether `value` costs the loop nothing: it is needed anyway, or a constant away from a value
    /// that is.
    fn is_free(&self, func: &Function, value: Value) -> bool {
        let (base, _) = clif::constant::strip_constant_addends(func, value);
        self.needed.contains(&base) || self.needed.contains(&value)
    }
}

/// Returns the values of `lp` that are used after it, or passed along its `exit`.
fn exit_values(analyses: Analyses, lp: &NaturalLoop, exit: Edge) -> Vec<Value> {
    let func = analyses.func;
    let live_out = analyses.live_out_values();
    let used_later = lp.values(func).filter(|&value| live_out.contains(value));
    let passed = exit
        .args(func)
        .filter_map(|arg| arg.as_value())
        .filter(|&value| lp.defines(func, value));
    let mut values: Vec<_> = used_later.chain(passed).collect();
    values.sort_unstable();
    values.dedup();
    values
}

fn replace_argument(func: &mut Function, edge: Edge, old: Value, new: Value) {
    let replace = |value| if value == old { new } else { value };
    let args: Args = edge.args(func).map(|arg| arg.map_value(replace)).collect();
    edge.redirect(func, edge.target(func), &args);
}

fn replace_uses_after_loops(func: &mut Function, replacements: &FxHashMap<Value, Replacement>) {
    for inst in clif::insts(func).collect::<Vec<_>>() {
        let block = clif::block_of(func, inst);
        let replace = |value| match replacements.get(&value) {
            Some(replacement) if !replacement.lp.contains(block) => replacement.final_value,
            _ => value,
        };
        func.dfg.map_inst_values(inst, replace);
    }
}
