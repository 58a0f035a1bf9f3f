//! Reference-count elimination: cancels a retain against the releases that follow it.
//!
//! ```text
//!     call %retain(v0)
//!     v1 = load.i64 v0+8                  v1 = load.i64 v0+8
//!     brif v1, block1, block2             brif v1, block1, block2
//! block1:                         →   block1:
//!     call %release(v0)                   return v1
//!     return v1                       block2:
//! block2:                                 call %retain(v0)
//!     call %keep(v0)                      call %keep(v0)
//! ```
//!
//! The object is alive at the retain, so another reference keeps it alive until the next possible
//! release. Until then nothing depends on the count either, so the retain can sink that far. Where
//! it meets a release of the same object, the two do nothing.
//!
//! A retain moves down every path at once, and stops in front of whatever may release or see a
//! count. Each path meets one such place, so none makes more calls than it did.

use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value};
use rustc_hash::FxHashMap;

use crate::analysis::advice;
use crate::analysis::control::ControlFlow;
use crate::analysis::memory::Pointers;
use crate::clif::effects::Effects;
use crate::clif::{self, calls, location};
use crate::program::{FunctionAttributes, Scope};
use crate::transform::Editor;

/// The most blocks that one retain moves through.
const MAX_BLOCKS: usize = 32;
/// The most copies of one retain that are left on the paths without a release.
const MAX_COPIES: usize = 3;
/// Cancelling one pair may expose another that overlaps it. This bounds how often that is tried.
const MAX_SWEEPS: usize = 4;

/// A call that does nothing but retain an object, or release it.
#[derive(Clone, Copy, PartialEq)]
struct Counted<'a> {
    object: Value,
    family: &'a str,
}

/// How far a retain gets in one block.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    Cancels(Inst),
    StopsAt(Inst),
    Passes,
}

/// The releases that a retain cancels, and the instructions that it must stay in front of.
#[derive(Default)]
struct Plan {
    releases: Vec<Inst>,
    stops: Vec<Inst>,
}

pub fn run(editor: &mut Editor) {
    if !editor.scope.has_function_attributes() {
        return;
    }
    let scope = editor.scope.clone();
    let is_retain = |&inst: &Inst| retained(editor.func(), &scope, inst).is_some();
    let mut retains: Vec<_> = clif::insts(editor.func()).filter(is_retain).collect();
    if retains.is_empty() {
        return;
    }
    // The edits change no edge, and make no pointer escape.
    let cfg = editor.cfg();
    let pointers = editor.analyses().pointers().clone();
    let plan_for = |func: &Function, retain| {
        let search = Search {
            func,
            cfg: &cfg,
            scope: &scope,
            pointers: &pointers,
        };
        search.plan(retain)
    };

    // Inner pairs come first.
    retains.reverse();
    for _ in 0..MAX_SWEEPS {
        let mut remaining = Vec::new();
        for &retain in &retains {
            let plan = plan_for(editor.func(), retain);
            let pays = !plan.releases.is_empty() && plan.stops.len() <= MAX_COPIES;
            let message = |_: &Function| {
                "no other release can come before the one that matches it".to_owned()
            };
            if pays && editor.permit(retain, "retains cancelled", message) {
                cancel(editor.func_mut(), retain, &plan);
            } else {
                remaining.push((retain, plan.stops.first().copied()));
            }
        }
        if remaining.len() == retains.len() {
            for (retain, stop) in remaining {
                remark_on_stop(editor, &scope, retain, stop);
            }
            return;
        }
        retains = remaining.into_iter().map(|(retain, _)| retain).collect();
    }
}

fn cancel(func: &mut Function, retain: Inst, plan: &Plan) {
    for &stop in &plan.stops {
        let copy = func.dfg.clone_inst(retain);
        func.layout.insert_inst(copy, stop);
        location::set(func, copy, func.srcloc(retain));
    }
    func.layout.remove_inst(retain);
    for &release in &plan.releases {
        func.layout.remove_inst(release);
    }
}

fn remark_on_stop(editor: &mut Editor, scope: &Scope, retain: Inst, stop: Option<Inst>) {
    let Some(call) = stop.filter(|&stop| calls::is_plain_call(editor.func(), stop)) else {
        return;
    };
    editor.miss(retain, |func| match released(func, scope, call) {
        Some(_) => "the retain stays: another release comes first, and may free its object".into(),
        None => format!(
            "the retain stays: {}",
            advice::about_release(func, scope, call)
        ),
    });
}

fn retained<'a>(func: &Function, scope: &Scope<'a>, inst: Inst) -> Option<Counted<'a>> {
    counted(func, scope, inst, |attributes| attributes.retains)
}

fn released<'a>(func: &Function, scope: &Scope<'a>, inst: Inst) -> Option<Counted<'a>> {
    counted(func, scope, inst, |attributes| attributes.releases)
}

fn counted<'a>(
    func: &Function,
    scope: &Scope<'a>,
    inst: Inst,
    role: fn(&FunctionAttributes) -> Option<usize>,
) -> Option<Counted<'a>> {
    if !calls::is_plain_call(func, inst) || func.dfg.has_results(inst) {
        return None;
    }
    let attributes = scope.attributes(func, inst)?;
    if attributes.managed_arguments().count() != 1 {
        return None;
    }
    Some(Counted {
        object: *calls::arguments(func, inst).get(role(attributes)?)?,
        family: &attributes.family,
    })
}

struct Search<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    scope: &'a Scope<'a>,
    pointers: &'a Pointers,
}

impl Search<'_> {
    fn plan(&self, retain: Inst) -> Plan {
        let start = clif::block_of(self.func, retain);
        let (order, mut reaches) = self.explore(retain);

        // The retain enters a block only if it arrives along every edge, and passes a block only if
        // it enters all the successors. Suppose that it does, until that is contradicted.
        let mut is_changed = true;
        while is_changed && self.scope.work.try_spend(order.len()) {
            is_changed = false;
            for &block in &order {
                let Some(&reach) = reaches.get(&block) else {
                    continue;
                };
                let passes = |from| reaches.get(&from) == Some(&Reach::Passes);
                let enters = |next: &Block| *next != start && reaches.contains_key(next);
                let incoming = self.cfg.incoming(block);
                if block != start && !incoming.iter().all(|edge| passes(edge.from)) {
                    reaches.remove(&block);
                    is_changed = true;
                } else if reach == Reach::Passes && !self.cfg.successors(block).iter().all(enters) {
                    reaches.insert(block, Reach::StopsAt(clif::terminator(self.func, block)));
                    is_changed = true;
                }
            }
        }

        let mut plan = Plan::default();
        // The budget ran out before the answer was sure.
        if is_changed {
            return plan;
        }
        for block in order {
            match reaches.get(&block) {
                Some(&Reach::Cancels(release)) => plan.releases.push(release),
                Some(&Reach::StopsAt(inst)) => plan.stops.push(inst),
                Some(Reach::Passes) | None => {}
            }
        }
        plan
    }

    /// Returns the blocks that `retain` may get to, its own first, and how far it gets in each.
    fn explore(&self, retain: Inst) -> (Vec<Block>, FxHashMap<Block, Reach>) {
        let func = self.func;
        let counted = retained(func, self.scope, retain).expect("it is a retain");
        let start = clif::block_of(func, retain);
        let mut order = vec![start];
        let mut reaches = FxHashMap::default();
        reaches.insert(start, self.reach(func.layout.next_inst(retain), counted));

        let mut visited = 0;
        while let Some(&block) = order.get(visited) {
            visited += 1;
            if reaches[&block] != Reach::Passes {
                continue;
            }
            for &next in self.cfg.successors(block) {
                if order.len() < MAX_BLOCKS && !reaches.contains_key(&next) {
                    order.push(next);
                    reaches.insert(next, self.reach(func.layout.first_inst(next), counted));
                }
            }
        }
        (order, reaches)
    }

    /// How far a retain gets from `next`, within its block.
    fn reach(&self, mut next: Option<Inst>, counted: Counted) -> Reach {
        while let Some(inst) = next {
            if released(self.func, self.scope, inst) == Some(counted) {
                return Reach::Cancels(inst);
            }
            if !self.scope.work.try_spend(1) || self.is_hazard(inst) {
                return Reach::StopsAt(inst);
            }
            next = self.func.layout.next_inst(inst);
        }
        Reach::Passes
    }

    /// Whether `inst` may release an object or see its count, or lets the caller do so.
    fn is_hazard(&self, inst: Inst) -> bool {
        let Self { func, scope, .. } = *self;
        match func.dfg.insts[inst].opcode() {
            Opcode::Jump | Opcode::Brif | Opcode::BrTable | Opcode::Trap => false,
            opcode if opcode.is_terminator() => true,
            opcode if opcode.is_call() => {
                if retained(func, scope, inst).is_some() {
                    return false;
                }
                // A callee that writes only the caller's slots reaches no count.
                let is_private = |argument| self.pointers.private_slot(argument).is_some();
                let effects = scope.effects_of_call(func, inst, is_private);
                let reaches_counts = effects.intersects(Effects::WRITES | Effects::ORDERED);
                effects.intersects(Effects::THROWS)
                    || (reaches_counts && scope.may_release(func, inst))
            }
            _ => scope.may_release(func, inst),
        }
    }
}
