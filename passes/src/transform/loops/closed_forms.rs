//! Replaces the values that leave a counted loop by their closed forms, where the loop then need
//! not compute them.
//!
//! The loop has one exit, so a value that leaves it is that of the iteration which the trip count
//! names. If the loop never ends, nothing sees the closed form. A loop that is left with nothing to
//! do is for `adce` to remove.

use cranelift_codegen::ir::Function;
use cranelift_codegen::ir::Value;
use rustc_hash::FxHashMap;
use rustc_hash::FxHashSet;

use crate::analysis::Analyses;
use crate::analysis::cost::Growth;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::Prover;
use crate::clif::edges::Edge;
use crate::clif::{self, edges};
use crate::transform::Editor;
use crate::transform::edit::expand::Expander;
use crate::transform::edit::expand::Expansion;

const MAX_LOOP_SIZE: u32 = 120;

/// A loop with one exit, and the values that are used after it.
struct Candidate<'a> {
    lp: NaturalLoop<'a>,
    exit: Edge,
    leaving: Vec<Value>,
    /// The values that the loop computes for its own effects and branches.
    needed: FxHashSet<Value>,
    /// Whether it has no effect, so that it can go once nothing uses its values.
    is_idle: bool,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let loops = NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE);
    let candidates: Vec<_> = loops
        .into_iter()
        .filter_map(|lp| Candidate::new(analyses, lp))
        .collect();
    if candidates.is_empty() {
        return;
    }
    let plans: Vec<_> =
        analyses.with_loop_prover(candidates.iter().map(|candidate| &candidate.lp), |prover| {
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
                let last = closed_form.emit(&mut clif::before(func, jump));
                let args: edges::Args = exit
                    .args(func)
                    .map(|arg| arg.map_value(|arg| if arg == value { last } else { arg }))
                    .collect();
                exit.redirect(func, exit.target(func), &args);
                replacements.insert(value, (lp, last));
            }
        }
    }
    if !replacements.is_empty() {
        replace_uses_after_loops(editor.func_mut(), &replacements);
    }
}

impl<'a> Candidate<'a> {
    /// `None` unless a closed form could spare the loop something.
    fn new(analyses: Analyses, lp: NaturalLoop<'a>) -> Option<Self> {
        let func = analyses.func;
        let exit = lp.only_exit()?;
        let passed = exit
            .args(func)
            .filter_map(|arg| arg.as_value())
            .filter(|&value| lp.defines(func, value));
        let live_out = analyses.live_out_values();
        let mut leaving: Vec<_> = lp
            .values(func)
            .filter(|&value| live_out.contains(value))
            .chain(passed)
            .collect();
        if leaving.is_empty() {
            return None;
        }
        leaving.sort_unstable();
        leaving.dedup();

        let mut is_idle = true;
        let mut roots = Vec::new();
        for inst in lp.insts(func) {
            let is_observable = analyses.effects(inst).is_observable();
            is_idle &= !is_observable;
            if is_observable || edges::selector(func, inst).is_some() {
                roots.extend(func.dfg.inst_args(inst));
            }
        }
        let needed = lp.backward_slice(func, roots, |_| true);
        let could_go = |value: &Value| {
            func.dfg.value_type(*value).is_int() && (is_idle || !needed.contains(value))
        };
        leaving.iter().any(could_go).then_some(Self {
            lp,
            exit,
            leaving,
            needed,
            is_idle,
        })
    }

    /// The leaving values that are worth replacing, each with how to compute its last value.
    fn closed_forms(&self, prover: &mut Prover) -> Vec<(Value, Expansion)> {
        let Some(counted) = prover.counted_exits(self.lp.id).pop() else {
            return Vec::new();
        };
        let mut closed_forms = Vec::new();
        for &value in &self.leaving {
            let node = prover.node(value);
            if let Some(last) = prover.at_iteration(node, self.lp.depth, counted.count.iteration)
                && let Some(expansion) = Expander::new(prover, &self.lp).expand(last)
            {
                closed_forms.push((value, expansion));
            }
        }
        let loop_can_go = self.is_idle && closed_forms.len() == self.leaving.len();
        if !loop_can_go {
            // What is one step from a counter that stays costs the loop nothing.
            closed_forms.retain(|&(value, _)| {
                let (base, _) = clif::constant::without_addends(prover.func, value);
                !self.needed.contains(&base) && !self.needed.contains(&value)
            });
        }
        closed_forms
    }
}

/// `replacements` gives each value's loop, and what stands for the value outside that.
fn replace_uses_after_loops(
    func: &mut Function,
    replacements: &FxHashMap<Value, (NaturalLoop, Value)>,
) {
    for inst in clif::insts(func).collect::<Vec<_>>() {
        let block = clif::block_of(func, inst);
        func.dfg
            .map_inst_values(inst, |value| match replacements.get(&value) {
                Some(&(lp, last)) if !lp.contains(block) => last,
                _ => value,
            });
    }
}
