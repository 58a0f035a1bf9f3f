//! Passes a value to the next iteration in a parameter, where the loop passed it through an array.
//!
//! The load's address is the one that the store had an iteration earlier, modulo 2⁶⁴, and every
//! other store of the loop is a known distance from it or in another object. The first iteration's
//! value is loaded before the loop, which is safe because the load is sure to run and cannot trap.

use cranelift_codegen::ir::{Inst, InstBuilder, Opcode};

use crate::analysis::gated::Node;
use crate::analysis::memory::{Location, Pointers};
use crate::analysis::symbolic::{Point, Prover};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::transform::Editor;
use crate::transform::edit::loops::expand::{Expander, Recipe};
use crate::transform::edit::loops::invariant::{self, Certainty};
use crate::transform::edit::loops::{self, Candidate};

const MAX_LOOP_SIZE: u32 = 80;

struct Use {
    inst: Inst,
    access: Access,
    /// What its first address is a constant away from, that constant, and its step.
    line: Option<(Node, i128, i128)>,
}

pub fn run(editor: &mut Editor) {
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let mut candidates = Candidate::innermost(func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|this| {
        let accesses = || this.insts(func).filter_map(|inst| scope.access(func, inst));
        let are_neighbours = |load: &Access, store: &Access| {
            load.ty == store.ty
                && load
                    .distance_to(func, store)
                    .is_some_and(|distance| distance != 0)
        };
        this.latches(&cfg).count() == 1
            && this.insts(func).all(|inst| {
                !scope.effects(func, inst).intersects(Effects::WRITES)
                    || scope.access(func, inst).is_some()
            })
            && accesses().any(|store| {
                store.stored.is_some()
                    && accesses().any(|load| load.stored.is_none() && are_neighbours(&load, &store))
            })
    });
    if candidates.is_empty() {
        return;
    }
    let (mut prover, pointers) = (
        loops::prover(func, &cfg, &scope, editor.target, &candidates),
        Pointers::to_slots(func, &cfg, &scope),
    );
    let plans: Vec<_> = candidates
        .iter()
        .map(|this| plan(&mut prover, &pointers, this))
        .collect();
    drop(prover);

    let spent = editor.log.rewrites;
    for (mut this, plans) in candidates.into_iter().zip(plans) {
        for (load, store, address) in plans {
            if editor.permit(load, "loads carried", |_| {
                "the previous iteration stored its value".to_owned()
            }) {
                let (func, latch) = (
                    &mut editor.func,
                    this.latches(&cfg).next().expect("the loop has one"),
                );
                let (jump, [read, written]) = (
                    this.preheader(func),
                    [load, store].map(|inst| Access::of(func, inst).expect("it is an access")),
                );
                let mut at = clif::before(func, jump);
                let address = address.follow(&mut at);
                let (first, param) = (
                    at.ins().load(read.ty, read.flags, address, 0),
                    func.dfg.append_block_param(this.header, read.ty),
                );
                this.entry.append_arg(func, first);
                written
                    .stored
                    .into_iter()
                    .for_each(|value| latch.append_arg(func, value));
                clif::replace_inst(func, load, &[param]);
            }
        }
    }
    if editor.log.rewrites != spent {
        editor.resolve_aliases();
    }
}

/// Each load with its store, and with its first address.
fn plan(prover: &mut Prover, pointers: &Pointers, this: &Candidate) -> Vec<(Inst, Inst, Recipe)> {
    let (func, cfg, scope, mut certain) = (
        prover.gated.func,
        prover.gated.cfg,
        prover.gated.scope,
        Vec::new(),
    );
    invariant::walk(func, cfg, scope, this, |inst, certainty| {
        certain.extend(
            (certainty != Certainty::Maybe && func.dfg.insts[inst].opcode() == Opcode::Load)
                .then_some(inst),
        );
        false
    });
    let as_use = |inst| {
        let (access, block) = (Access::of(func, inst)?, clif::block_of(func, inst));
        let address = prover.gated.seen_at(access.address, block);
        let line = prover
            .at(Point::start_of(this.header))
            .linear(address, this.depth)
            .and_then(|linear| {
                let (base, distance) = prover.gated.without_constant(linear.start);
                Some((
                    base,
                    distance + i128::from(access.offset),
                    prover.gated.graph.as_constant(linear.step)?.signed(),
                ))
            });
        Some(Use {
            inst,
            access,
            line: line.filter(|&(_, distance, step)| distance.abs().max(step.abs()) < 1 << 29),
        })
    };
    let uses: Vec<_> = this.insts(func).filter_map(as_use).collect();
    let stores = || uses.iter().filter(|it| it.access.stored.is_some());
    let carried = |load: &Use| {
        let (base, start, step) = load.line.filter(|_| {
            certain.contains(&load.inst)
                && load.access.flags.notrap()
                && prover.gated.plain_access(load.inst).is_some()
        })?;
        let is_source = |it: &&Use| {
            let is_always_run = this.latches(cfg).all(|latch| {
                cfg.dominators()
                    .dominates(clif::block_of(func, it.inst), latch.from)
            });
            let is_whole = func.dfg.insts[it.inst].opcode() == Opcode::Store
                && it.access.ty == load.access.ty
                && prover.gated.plain_access(it.inst).is_some();
            it.line == Some((base, start + step, step)) && is_whole && is_always_run
        };
        let source = stores().find(is_source)?;
        let misses = |it: &Use, distance: i128| {
            distance >= load.access.ty.bytes().into() || -distance >= it.access.ty.bytes().into()
        };
        let is_harmless = |it: &Use| match it.line {
            Some((other, from, pace)) if (other, pace) == (base, step) => {
                misses(it, from - start)
                    && (it.inst == source.inst || misses(it, from - start - step))
            }
            _ => Location::of_access(func, pointers, &it.access).no_alias(
                &Location::of_access(func, pointers, &load.access),
                |_, _| false,
            ),
        };
        let address = stores()
            .all(is_harmless)
            .then(|| prover.gated.graph.plus(base, start))?;
        Some((
            load.inst,
            source.inst,
            Expander::new(prover, this).recipe(address)?,
        ))
    };
    uses.iter().filter_map(carried).collect()
}
