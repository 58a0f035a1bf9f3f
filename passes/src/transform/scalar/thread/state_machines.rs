//! State-machine threading: where an iteration names the next state by a constant, jumps straight
//! to that state's code.
//!
//! ```text
//! loop:                                   goto A
//!     switch state:               →       A: ...; goto B
//!         0: A; state = 1                 B: ...; if c goto A else goto B
//!         1: B; state = c ? 0 : 1
//! ```
//!
//! This is jump threading through the loop's header, and is sound for the same reason. The edges
//! with an unknown state keep the dispatch. The result is seldom a reducible loop, so the pass runs
//! after the loop passes.
//!
//! The next state may also be a `select` of constants, which first becomes a branch. Or it may be
//! the current state, which the dispatch has established.

use cranelift_codegen::ir::{Function, InstBuilder, Opcode, Value};
use rustc_hash::FxHashSet;

use super::route::{Limits, Route, Search};
use crate::analysis::Analyses;
use crate::analysis::constants::{Established, Known};
use crate::analysis::control::{ControlFlow, Loop};
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::{Args, Edge};
use crate::transform::Editor;

/// The most code that is copied for one edge.
const MAX_COPY_SIZE: u32 = 24;
/// The most blocks that are looked at for one edge.
const MAX_VISITS: u32 = 20;

/// A jump that passes a `select` of two constants.
struct Choice {
    edge: Edge,
    select: Value,
    condition: Value,
    arms: [Value; 2],
}

/// The edges of one loop that decide its dispatch.
#[derive(Default)]
struct Machine {
    routes: Vec<(Edge, Route)>,
    choices: Vec<Choice>,
}

pub fn run(editor: &mut Editor) {
    let mut machines = find_machines(editor.analyses());
    let choices: Vec<_> = machines.iter().flat_map(|found| &found.choices).collect();
    if !choices.is_empty() {
        for choice in choices {
            let jump = clif::terminator(editor.func(), choice.edge.from);
            let message = |_: &Function| format!("branches on {}", choice.condition);
            if editor.permit(jump, "selects made branches", message) {
                choice.make_branch(editor.func_mut());
            }
        }
        editor.settle();
        machines = find_machines(editor.analyses());
    }
    let routes = machines.into_iter().flat_map(|found| found.routes);
    super::thread_edges(editor, routes.collect(), "transitions threaded");
}

fn find_machines(analyses: Analyses) -> Vec<Machine> {
    let Analyses { func, cfg, .. } = analyses;
    let nest = cfg.loops();
    let mut candidates = nest.all().filter(|&lp| {
        nest.is_reducible(lp)
            && !func.layout.is_cold(nest.header(lp))
            && carries_constants(analyses, lp)
    });
    let Some(first) = candidates.next() else {
        return Vec::new();
    };
    let established = Established::new(func, cfg);
    std::iter::once(first)
        .chain(candidates)
        .filter_map(|lp| Machine::of(analyses, &established, lp))
        .collect()
}

/// Whether some constant of the loop's own reaches a parameter of its header. This is a cheap
/// filter.
fn carries_constants(analyses: Analyses, lp: Loop) -> bool {
    let Analyses { func, cfg, .. } = analyses;
    let nest = cfg.loops();
    let mut pending = func.dfg.block_params(nest.header(lp)).to_vec();
    let mut seen = FxHashSet::default();
    while let Some(param) = pending.pop() {
        let block = clif::defining_block(func, param);
        let position = func.dfg.value_def(param).num();
        let edges = cfg.incoming(block).iter();
        for edge in edges.filter(|edge| nest.contains(lp, edge.from)) {
            if !analyses.scope.work.try_spend(1 + position) {
                return false;
            }
            let Some(arg) = edge.value(func, position) else {
                continue;
            };
            if Constant::of(func, arg).is_some() || selected_constants(func, arg).is_some() {
                return true;
            }
            let is_own_param = func.dfg.value_def(arg).inst().is_none()
                && nest.contains(lp, clif::defining_block(func, arg));
            if is_own_param && seen.insert(arg) {
                pending.push(arg);
            }
        }
    }
    false
}

impl Machine {
    fn of(analyses: Analyses, established: &Established, lp: Loop) -> Option<Self> {
        let Analyses {
            func, cfg, scope, ..
        } = analyses;
        let nest = cfg.loops();
        let limits = Limits {
            size: MAX_COPY_SIZE,
            visits: MAX_VISITS,
            crossed_loop: Some(lp),
        };
        // Follows `edge`, supposing that a `select` has `chosen` one of its arms.
        let route_from = |edge: Edge, chosen: Option<(Value, Value)>| {
            let known = |value| match chosen {
                Some((select, arm)) if value == select => Known::of(func, arm),
                _ => Known::of(func, value)
                    .or_else(|| established.along(value, edge).map(Known::Constant)),
            };
            let route = Search::new(func, cfg, scope, limits).from(edge, known)?;
            route.contains(nest.header(lp)).then_some(route)
        };

        let mut machine = Self::default();
        // Where the dispatch goes from within the loop.
        let mut states = FxHashSet::default();
        for edge in edges_with_arguments(func, cfg, lp) {
            if !scope.work.try_spend(MAX_VISITS as usize) {
                return None;
            }
            if let Some(route) = route_from(edge, None) {
                if nest.contains(lp, edge.from) {
                    states.insert(route.last_decided_edge());
                }
                machine.routes.push((edge, route));
            } else if let Some(choice) = Choice::on(func, edge)
                && let Some(first) = route_from(edge, Some((choice.select, choice.arms[0])))
                && let Some(second) = route_from(edge, Some((choice.select, choice.arms[1])))
            {
                states.extend([first.last_decided_edge(), second.last_decided_edge()]);
                machine.choices.push(choice);
            }
        }
        // With one state, the loop only has a first or a last iteration that differs.
        (states.len() > 1).then_some(machine)
    }
}

/// The edges that pass arguments to the blocks of `lp`, apart from those of its inner loops.
fn edges_with_arguments(func: &Function, cfg: &ControlFlow, lp: Loop) -> Vec<Edge> {
    let nest = cfg.loops();
    let mut edges = Vec::new();
    for &block in nest.blocks(lp) {
        if nest.innermost(block) == Some(lp) && func.dfg.num_block_params(block) != 0 {
            edges.extend(cfg.incoming(block));
        }
    }
    edges
}

/// Returns the condition and the arms of `value`, if it is a `select` of two constants.
fn selected_constants(func: &Function, value: Value) -> Option<(Value, [Value; 2])> {
    let (Opcode::Select, &[condition, yes, no]) = clif::definition(func, value)? else {
        return None;
    };
    Constant::of(func, yes)?;
    Constant::of(func, no)?;
    Some((condition, [yes, no]))
}

impl Choice {
    fn on(func: &Function, edge: Edge) -> Option<Self> {
        if !clif::ends_with(func, edge.from, Opcode::Jump) {
            return None;
        }
        edge.args(func).find_map(|arg| {
            let select = arg.as_value()?;
            let (condition, arms) = selected_constants(func, select)?;
            Some(Self {
                edge,
                select,
                condition,
                arms,
            })
        })
    }

    fn make_branch(&self, func: &mut Function) {
        let target = self.edge.target(func);
        let [if_true, if_false] = self.arms.map(|arm| {
            let replace = |arg| {
                if arg == self.select.into() {
                    arm.into()
                } else {
                    arg
                }
            };
            self.edge.args(func).map(replace).collect::<Args>()
        });
        let jump = clif::terminator(func, self.edge.from);
        func.replace(jump)
            .brif(self.condition, target, &if_true, target, &if_false);
    }
}
