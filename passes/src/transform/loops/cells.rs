//! Keeps a memory cell in a value across a loop.
//!
//! A cell is what some accesses at one invariant address touch. No other store of the loop may
//! overlap it: that is proved, or else tested before the loop, with a copy of the loop for the
//! other case. The cell is read once into a new slot, which `slots` then promotes. That read is
//! safe because an access of the cell is sure to come.
//!
//! The stores stay as well, unless nothing can tell: one of them is sure to run, the loop ends, and
//! nothing in it can trap or read the cell by another name. Then the exits store the last value.

use cranelift_codegen::ir::{
    Function, Inst, InstBuilder, MemFlagsData, Opcode, StackSlotData, StackSlotKind,
};

use crate::analysis::control::ControlFlow;
use crate::analysis::loops::termination;
use crate::analysis::memory::{Location, Pointers};
use crate::analysis::symbolic::{Iterations, Point, Prover};
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::clif::target::Target;
use crate::clif::{self, constant, edges, location};
use crate::program::Scope;
use crate::transform::Editor;
use crate::transform::edit::loops::expand::{Expander, Recipe};
use crate::transform::edit::loops::invariant::{self, Certainty};
use crate::transform::edit::loops::{self, Candidate};
use crate::transform::edit::ssa::Repair;

const MAX_LOOP_SIZE: u32 = 120;
const MAX_CELLS: usize = 6;
/// Of a cell against another access, for each loop.
const MAX_TESTS: usize = 6;

#[derive(Clone, Copy)]
struct Use {
    inst: Inst,
    access: Access,
    location: Location,
    certainty: Certainty,
}

struct Cell {
    /// The first is sure to run.
    uses: Vec<Use>,
    /// The other accesses that may overlap it and must not.
    rivals: Vec<Use>,
    defers_stores: bool,
}

pub fn run(editor: &mut Editor) {
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let pointers = std::cell::LazyCell::new(|| Pointers::to_slots(func, &cfg, &scope));
    let with_cells = |this| {
        Some((
            this,
            cells(func, &cfg, &scope, editor.target, &pointers, &this)?,
        ))
        .filter(|(_, cells)| !cells.is_empty())
    };
    let found: Vec<_> = Candidate::innermost(func, &cfg, MAX_LOOP_SIZE)
        .into_iter()
        .filter_map(with_cells)
        .collect();
    let (mut prover, mut missed) = (None, Vec::new());
    let loops: Vec<_> = found.iter().map(|&(this, _)| this).collect();
    let plan = |(this, mut cells): (_, Vec<Cell>)| {
        let (mut guards, mut tests) = (Vec::new(), 0);
        cells.retain(|cell| {
            let no_alias = cell.rivals.is_empty()
                || (tests + cell.rivals.len() <= MAX_TESTS && {
                    let prover = prover.get_or_insert_with(|| {
                        loops::prover(func, &cfg, &scope, editor.target, &loops)
                    });
                    overlap_tests(prover, &this, cell)
                        .map(|more| guards.extend(more))
                        .is_some()
                });
            if no_alias {
                tests += cell.rivals.len()
            } else {
                missed.push(cell.uses[0].inst)
            }
            no_alias
        });
        if let Some(prover) = prover.as_mut().filter(|_| !guards.is_empty()) {
            let accesses = cells.iter().map(|cell| cell.uses.len()).sum();
            Expander::new(prover, &this).skip_if_short(this.lp, &mut guards, accesses);
        }
        (!cells.is_empty()).then_some((this, cells, guards))
    };
    let plans: Vec<_> = found.into_iter().filter_map(plan).collect();
    drop((prover, pointers));
    missed.into_iter().for_each(|inst| {
        editor.miss(inst, |_| {
            "the cell stays in memory: another access of the loop may overlap it".to_owned()
        })
    });

    let mut repair = Repair::default();
    for (mut this, cells, guards) in plans {
        let message = |_: &_| {
            format!(
                "{} cells are kept in values, after {} tests for overlap",
                cells.len(),
                guards.len()
            )
        };
        if this.afford_version(editor, &mut repair, &guards)
            && editor.permit(cells[0].uses[0].inst, "loops with cells promoted", message)
        {
            let func = &mut editor.func;
            let jump = this.preheader(func);
            cells.iter().for_each(|cell| {
                invariant::lift(func, &cfg, this.lp, cell.uses[0].access.address, jump)
            });
            this.version(func, &mut repair, &guards);
            let has_deferred = cells.iter().any(|cell| cell.defers_stores);
            let exits: Vec<_> = this
                .exits(&cfg)
                .filter(|_| has_deferred)
                .map(|exit| edges::split(func, exit))
                .collect();
            let (jump, exits) = (
                this.preheader(func),
                exits
                    .iter()
                    .map(|&block| clif::terminator(func, block))
                    .collect::<Vec<_>>(),
            );
            cells
                .iter()
                .for_each(|cell| promote(func, cell, jump, &exits));
        }
    }
    repair.finish(editor);
}

/// `None` if the loop touches memory other than by plain loads and stores.
fn cells(
    func: &Function,
    cfg: &ControlFlow,
    scope: &Scope,
    target: Target,
    pointers: &std::cell::LazyCell<Pointers, impl FnOnce() -> Pointers>,
    this: &Candidate,
) -> Option<Vec<Cell>> {
    let is_plain = |inst| {
        !scope
            .effects(func, inst)
            .intersects(Effects::READS | Effects::WRITES)
            || scope.access(func, inst).is_some()
    };
    let is_fixed = |access: &Access| {
        invariant::is_invariant(func, cfg, target, this.lp, access.address, |_| false)
    };
    if !this.insts(func).all(is_plain)
        || !this
            .hot_insts(func)
            .filter_map(|inst| scope.access(func, inst))
            .any(|access| is_fixed(&access))
    {
        return None;
    }
    let mut certain = Vec::new();
    invariant::walk(func, cfg, scope, this, |inst, certainty| {
        certain.extend((certainty != Certainty::Maybe).then_some((inst, certainty)));
        false
    });
    let as_use = |inst| {
        let (access, certainty) = (
            scope.access(func, inst)?,
            certain
                .iter()
                .find(|(other, _)| *other == inst)
                .map_or(Certainty::Maybe, |found| found.1),
        );
        Some(Use {
            inst,
            access,
            location: Location::of_access(func, pointers, &access),
            certainty,
        })
    };
    let all: Vec<_> = this.insts(func).filter_map(as_use).collect();
    let is_quiet = !this.insts(func).any(|inst| {
        scope
            .effects(func, inst)
            .intersects(Effects::TRAPS | Effects::DIVERGES)
    }) && termination::ends(func, cfg, this.lp);
    let (mut cells, is_store) = (Vec::<Cell>::new(), |it: &Use| it.access.stored.is_some());
    for first in &all {
        let is_whole = |it: &Use| {
            matches!(
                func.dfg.insts[it.inst].opcode(),
                Opcode::Load | Opcode::Store
            )
        };
        let is_same = |it: &Use| {
            is_whole(it)
                && it.location == first.location
                && it.access.ty == first.access.ty
                && it.access.flags == first.access.flags
        };
        let is_safe = if first.access.flags.notrap() {
            first.certainty >= Certainty::Reached
        } else {
            first.certainty == Certainty::First && !is_store(first)
        };
        let is_new = || !cells.iter().flat_map(|cell| &cell.uses).any(is_same);
        if !is_safe
            || !is_whole(first)
            || first.location.size.is_none()
            || !constant::has_zero(first.access.ty)
            || !is_fixed(&first.access)
            || !is_new()
            || cells.len() == MAX_CELLS
        {
            continue;
        }
        let (mut uses, mut rivals): (Vec<Use>, Vec<Use>) = all.iter().partition(|it| is_same(it));
        uses.sort_by_key(|it| it.inst != first.inst);
        rivals.retain(|it| {
            !it.location
                .no_alias(&first.location, |this, that| this == that)
        });
        let defers_stores = is_quiet
            && uses
                .iter()
                .any(|it| is_store(it) && it.certainty != Certainty::Maybe);
        rivals.retain(|it| defers_stores || is_store(it));
        let is_hopeless = rivals
            .iter()
            .any(|it| it.location.anchor == first.location.anchor);
        if !is_hopeless && (defers_stores || !uses.iter().all(is_store)) {
            cells.push(Cell {
                uses,
                rivals,
                defers_stores,
            });
        }
    }
    Some(cells)
}

fn overlap_tests(prover: &mut Prover, this: &Candidate, cell: &Cell) -> Option<Vec<Recipe>> {
    let exit = prover.gated.counted_exits(this.lp).into_iter().next()?;
    let mut iterations = Iterations::reaching(&mut prover.gated, exit, this.header);
    let span = |it: &Use| {
        let address = prover.gated.seen_at(
            it.access.address,
            clif::block_of(prover.gated.func, it.inst),
        );
        let address = prover.gated.graph.plus(address, it.access.offset.into());
        let address = iterations.linear(prover.at(Point::start_of(this.header)), address)?;
        Some(iterations.span(&mut prover.gated, address, it.access.ty.bytes()))
    };
    let spans: Vec<_> = cell.uses[..1]
        .iter()
        .chain(&cell.rivals)
        .map(span)
        .collect::<Option<_>>()?;
    spans[1..]
        .iter()
        .for_each(|&rival| iterations.keep_apart(&mut prover.gated, spans[0], rival));
    Expander::new(prover, this).guards(iterations.conditions)
}

fn promote(func: &mut Function, cell: &Cell, jump: Inst, exits: &[Inst]) {
    let Access {
        address,
        offset,
        ty,
        flags,
        ..
    } = cell.uses[0].access;
    let (pointer, plain) = (func.dfg.value_type(address), MemFlagsData::trusted());
    let slot = func.create_sized_stack_slot(StackSlotData::new(
        StackSlotKind::ExplicitSlot,
        ty.bytes(),
        ty.bytes().ilog2() as u8,
    ));
    let mut at = clif::before(func, jump);
    let (stand_in, initial) = (
        at.ins().stack_addr(pointer, slot, 0),
        at.ins().load(ty, flags, address, offset),
    );
    at.ins().store(plain, initial, stand_in, 0);
    location::set(
        func,
        func.dfg.value_def(initial).unwrap_inst(),
        func.srcloc(cell.uses[0].inst),
    );
    for Use { inst, access, .. } in &cell.uses {
        match access.stored {
            None => _ = func.replace(*inst).load(ty, plain, stand_in, 0),
            Some(value) if cell.defers_stores => {
                _ = func.replace(*inst).store(plain, value, stand_in, 0)
            }
            Some(value) => {
                _ = clif::before(func, *inst)
                    .ins()
                    .store(plain, value, stand_in, 0)
            }
        }
    }
    for &exit in exits.iter().filter(|_| cell.defers_stores) {
        let mut at = clif::before(func, exit);
        let last = at.ins().load(ty, plain, stand_in, 0);
        at.ins().store(flags, last, address, offset);
    }
}
