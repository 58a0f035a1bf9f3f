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

use crate::analysis::Analyses;
use crate::analysis::loops::Certainty;
use crate::analysis::loops::LoopAccess;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::loops::Termination;
use crate::analysis::memory::Location;
use crate::analysis::symbolic::{Iterations, Prover};
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::clif::{self, constant, edges, location};
use crate::transform::Editor;
use crate::transform::edit::expand::Expander;
use crate::transform::edit::expand::Expansion;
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

/// The cells of one loop, and the tests that keep other accesses away from them.
struct Plan<'a> {
    lp: NaturalLoop<'a>,
    cells: Vec<Cell>,
    guards: Vec<Expansion>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut loops = NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE);
    loops.retain(|lp| is_promising(analyses, lp));
    let mut termination = Termination::new(analyses, loops.iter().map(|lp| lp.id));
    let mut plans = Vec::new();
    for lp in loops {
        let cells = cells(analyses, &lp, &mut termination);
        plans.push(Plan {
            lp,
            cells,
            guards: Vec::new(),
        });
    }
    drop(termination);

    let needs_guards = |plan: &Plan| plan.cells.iter().any(|cell| !cell.rivals.is_empty());
    let guarded_loops: Vec<_> = plans
        .iter()
        .filter(|plan| needs_guards(plan))
        .map(|plan| plan.lp)
        .collect();
    let mut missed = Vec::new();
    if !guarded_loops.is_empty() {
        analyses.with_loop_prover(&guarded_loops, |prover| {
            for plan in plans.iter_mut().filter(|plan| needs_guards(plan)) {
                add_guards(prover, plan, &mut missed);
            }
        });
    }
    for inst in missed {
        editor.miss(inst, |_| {
            "the cell stays in memory: another access of the loop may overlap it".to_owned()
        });
    }

    let mut repair = Repair::default();
    for plan in plans.into_iter().filter(|plan| !plan.cells.is_empty()) {
        let Plan { lp, cells, guards } = &plan;
        let message = |_: &_| {
            format!(
                "{} cells are kept in values, after {} tests for overlap",
                cells.len(),
                guards.len()
            )
        };
        if lp.afford_version(editor, &mut repair, guards)
            && editor.permit(cells[0].uses[0].inst, "loops with cells promoted", message)
        {
            apply(editor.func_mut(), &mut repair, plan);
        }
    }
    repair.finish(editor);
}

/// Plans the tests for overlap. A cell that they cannot protect is dropped, and noted in `missed`.
fn add_guards(prover: &mut Prover, plan: &mut Plan, missed: &mut Vec<Inst>) {
    let mut tests = 0;
    for cell in std::mem::take(&mut plan.cells) {
        if cell.rivals.is_empty() {
            plan.cells.push(cell);
        } else if tests + cell.rivals.len() <= MAX_TESTS
            && let Some(guards) = overlap_tests(prover, &plan.lp, &cell)
        {
            tests += cell.rivals.len();
            plan.guards.extend(guards);
            plan.cells.push(cell);
        } else {
            missed.push(cell.uses[0].inst);
        }
    }
    if !plan.guards.is_empty() {
        let accesses = plan.cells.iter().map(|cell| cell.uses.len()).sum();
        Expander::new(prover, &plan.lp).skip_if_short(plan.lp.id, &mut plan.guards, accesses);
    }
}

fn apply(
    func: &mut Function,
    repair: &mut Repair,
    Plan {
        mut lp,
        cells,
        guards,
    }: Plan,
) {
    lp.preheader(func);
    for cell in &cells {
        lp.hoist_value(func, cell.uses[0].access.address);
    }
    lp.version(func, repair, &guards);

    let mut exit_jumps = Vec::new();
    if cells.iter().any(|cell| cell.defers_stores) {
        for exit in lp.exits() {
            let block = edges::split(func, exit);
            exit_jumps.push(clif::terminator(func, block));
        }
    }
    let jump = lp.preheader(func);
    for cell in &cells {
        promote(func, cell, jump, &exit_jumps);
    }
}

/// Whether the loop touches memory only by plain loads and stores, one of them at a fixed address.
fn is_promising(analyses: Analyses, lp: &NaturalLoop) -> bool {
    let is_plain = |inst| {
        !analyses
            .effects(inst)
            .intersects(Effects::READS | Effects::WRITES)
            || analyses.access(inst).is_some()
    };
    let is_fixed = |inst| {
        analyses
            .access(inst)
            .is_some_and(|access| analyses.is_invariant(lp.id, access.address))
    };
    lp.insts(analyses.func).all(is_plain) && lp.hot_insts(analyses.func).any(is_fixed)
}

fn cells(analyses: Analyses, lp: &NaturalLoop, termination: &mut Termination) -> Vec<Cell> {
    let Analyses { func, scope, .. } = analyses;
    let is_fixed = |access: &Access| analyses.is_invariant(lp.id, access.address);
    let certain = analyses.certain_insts(lp);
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
            location: analyses.location(&access),
            certainty,
        })
    };
    let all: Vec<_> = lp.insts(func).filter_map(as_use).collect();
    let cannot_trap = !lp.insts(func).any(|inst| {
        scope
            .effects(func, inst)
            .intersects(Effects::TRAPS | Effects::DIVERGES)
    });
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
        rivals.retain(|it| analyses.may_depend(lp, &first.location, &it.location));
        let defers_stores = cannot_trap
            && uses
                .iter()
                .any(|it| is_store(it) && it.certainty != Certainty::Maybe)
            && termination.ends(lp.id);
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
    cells
}

fn overlap_tests(prover: &mut Prover, lp: &NaturalLoop, cell: &Cell) -> Option<Vec<Expansion>> {
    let exit = prover.counted_exits(lp.id).into_iter().next()?;
    let mut iterations = Iterations::reaching(prover, exit, lp.header);
    let mut accesses = Vec::new();
    for &Use { inst, access, .. } in cell.uses[..1].iter().chain(&cell.rivals) {
        accesses.push(LoopAccess::guarded(
            prover,
            lp,
            &mut iterations,
            inst,
            access,
        )?);
    }
    iterations.require_disjoint(prover, &accesses[0], &accesses[1..]);
    Expander::new(prover, lp).guards(iterations.conditions)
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
