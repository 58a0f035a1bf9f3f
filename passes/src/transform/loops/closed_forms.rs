//! Replaces the values that leave a counted loop by their closed forms, where the loop then need
//! not compute them.
//!
//! The loop has one exit, so a value that leaves it is that of the iteration which the trip count
//! names. If the loop never ends, nothing sees the closed form. A loop that is left with nothing to
//! do is for `adce` to remove.

use cranelift_codegen::ir::{Inst, Value};
use rustc_hash::FxHashMap;

use crate::analysis::cost::Growth;
use crate::clif::{self, edges};
use crate::transform::Editor;
use crate::transform::edit::loops::expand::Expander;
use crate::transform::edit::loops::{self, Candidate};

const MAX_LOOP_SIZE: u32 = 120;

pub fn run(editor: &mut Editor) {
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let escaping = std::cell::LazyCell::new(|| loops::escaping_values(func, &cfg));
    let survey = |this: &Candidate| {
        let mut exits = this.exits(&cfg);
        let (Some(exit), None) = (exits.next(), exits.next()) else {
            return None;
        };
        let is_inside = |value| {
            cfg.loops()
                .contains(this.lp, clif::defining_block(func, value))
        };
        let passed = exit
            .args(func)
            .filter_map(|arg| arg.as_value())
            .filter(|&value| is_inside(value));
        let mut leaving: Vec<_> = this
            .blocks
            .iter()
            .flat_map(|&block| clif::values_of(func, block))
            .filter(|&value| escaping.contains(value))
            .chain(passed)
            .collect();
        leaving.sort_unstable();
        leaving.dedup();
        let is_observable = |&inst: &Inst| scope.effects(func, inst).is_observable();
        let is_idle = !this.insts(func).any(|inst| is_observable(&inst));
        let roots = this
            .insts(func)
            .filter(|inst| is_observable(inst) || edges::selector(func, *inst).is_some());
        let needed = loops::needed_values(
            func,
            &cfg,
            this,
            roots
                .flat_map(|inst| func.dfg.inst_args(inst))
                .copied()
                .collect(),
            |_| true,
        );
        let is_arithmetic = |&value: &Value| func.dfg.value_type(value).is_int();
        let is_promising = leaving
            .iter()
            .any(|value| is_arithmetic(value) && (is_idle || !needed.contains(value)));
        is_promising.then_some((exit, leaving, needed, is_idle))
    };
    let found: Vec<_> = Candidate::innermost(func, &cfg, MAX_LOOP_SIZE)
        .into_iter()
        .filter_map(|this| Some((this, survey(&this)?)))
        .collect();
    if found.is_empty() {
        return;
    }
    let (mut prover, mut plans) = (
        loops::prover(
            func,
            &cfg,
            &scope,
            editor.target,
            found.iter().map(|found| &found.0),
        ),
        Vec::new(),
    );
    for (this, (exit, leaving, needed, is_idle)) in found {
        let Some(counted) = prover.gated.counted_exits(this.lp).pop() else {
            continue;
        };
        let close = |&value: &Value| {
            let node = prover.gated.node(value);
            let closed = prover
                .gated
                .at_iteration(node, this.depth, counted.count.iteration)?;
            Some((value, Expander::new(&mut prover, &this).recipe(closed)?))
        };
        let mut closed: Vec<_> = leaving.iter().filter_map(close).collect();
        if !is_idle || closed.len() != leaving.len() {
            // What is one step from a counter that stays costs the loop nothing.
            closed.retain(|&(value, _)| {
                !needed.contains(&clif::constant::without_addends(func, value).0)
                    && !needed.contains(&value)
            });
        }
        plans.push((this, exit, closed));
    }
    drop((prover, escaping));

    let mut replacements = FxHashMap::default();
    for (mut this, exit, closed) in plans {
        for (value, recipe) in closed {
            let branch = clif::terminator(&editor.func, exit.from);
            if editor.afford(branch, Growth::instructions(recipe.instructions()))
                && editor.permit(branch, "exit values replaced", |_| {
                    format!("the last value of {value} has a closed form")
                })
            {
                let func = &mut editor.func;
                let jump = this.preheader(func);
                let last = recipe.follow(&mut clif::before(func, jump));
                let args: edges::Args = exit
                    .args(func)
                    .map(|arg| arg.map_value(|arg| if arg == value { last } else { arg }))
                    .collect();
                exit.redirect(func, exit.target(func), &args);
                replacements.insert(value, (this.lp, last));
            }
        }
    }
    let func = &mut editor.func;
    for inst in clif::insts(func)
        .take_while(|_| !replacements.is_empty())
        .collect::<Vec<_>>()
    {
        let is_outside = |lp| !cfg.loops().contains(lp, clif::block_of(func, inst));
        let operands: Vec<_> = func
            .dfg
            .inst_values(inst)
            .map(|value| {
                replacements
                    .get(&value)
                    .filter(|&&(lp, _)| is_outside(lp))
                    .map_or(value, |&(_, last)| last)
            })
            .collect();
        func.dfg.overwrite_inst_values(inst, operands.into_iter());
    }
}
