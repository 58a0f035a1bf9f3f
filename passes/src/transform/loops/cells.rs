//! Scalar promotion: keeps a memory cell in a value across a loop.
//!
//! ```text
//!                               if p overlaps a[0..n]: run a copy of the original
//!                               slot = *p
//! for i in 0..n:                for i in 0..n:
//!     *p = *p + a[i]      =>        slot = slot + a[i]
//!                               *p = slot
//! ```
//!
//! A cell is what some accesses at one invariant address touch. No other store of the loop may
//! overlap it: that is proved, or else tested before the loop, with a copy of the loop for the
//! other case. The cell is read once into a new slot, which `slots` then promotes. That read is
//! safe because an access of the cell is sure to come. If that access may trap, it must be a load
//! with nothing observable before it, so that the early read traps in its place.
//!
//! Each store of the cell writes both the slot and memory. The writes to memory sink to the exits
//! only if the delay cannot be observed: one of the stores is sure to run, the loop is proved to
//! end, and nothing in the loop can trap or read the cell through another address.
//!
//! An access behind an early exit is not sure to come, but every iteration that goes round has made
//! it. So a small loop's first iteration is peeled, and the cell is read after that.
//!
//! Loops with atomics, volatile accesses or calls that touch memory are left alone.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode};

use crate::analysis::Analyses;
use crate::analysis::loops::{Certainty, LoopAccess, NaturalLoop, Termination};
use crate::analysis::memory::Location;
use crate::analysis::symbolic::{Iterations, Prover};
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::clif::{self, constant, edges, location};
use crate::transform::Editor;
use crate::transform::edit::expand::{Expander, Expansion};
use crate::transform::edit::ssa::Repair;

/// The size of the largest loop that is searched, and perhaps copied.
const MAX_LOOP_SIZE: u32 = 120;
/// The size of the largest loop whose first iteration is peeled.
const MAX_PEELED_SIZE: u32 = 40;
/// The most cells that are promoted in one loop.
const MAX_CELLS: usize = 6;
/// The most pairs of a cell and another access that are tested for overlap before one loop.
const MAX_OVERLAP_TESTS: usize = 6;

/// A load or store of the loop.
#[derive(Clone, Copy)]
struct Reference {
    inst: Inst,
    access: Access,
    location: Location,
    certainty: Certainty,
    /// Whether a peeled first iteration would have made it.
    follows_peeling: bool,
}

struct Cell {
    /// The loads and stores of the cell. The first is sure to run.
    references: Vec<Reference>,
    /// The other accesses that may overlap it, and so must be tested.
    conflicts: Vec<Reference>,
    /// Whether memory is written only at the loop's exits.
    sinks_stores: bool,
    /// Whether the early load or the late stores rely on a peeled iteration.
    needs_peeling: bool,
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
    let mut candidates = NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|lp| is_promising(analyses, lp));
    let mut plans = plan_cells(analyses, candidates);
    let missed = plan_guards(analyses, &mut plans);
    for inst in missed {
        editor.miss(inst, |_| {
            "the cell stays in memory: another access of the loop may overlap it".to_owned()
        });
    }

    let mut repair = Repair::default();
    for plan in plans {
        let Some(first_cell) = plan.cells.first() else {
            continue;
        };
        let inst = first_cell.leader().inst;
        let cells = plan.cells.len();
        let tests = plan.guards.len();
        let what = match plan.needs_peeling() {
            true => "loops peeled for cells",
            false => "loops with cells promoted",
        };
        if (!plan.needs_peeling() || repair.afford(editor, inst, plan.lp.blocks, 1))
            && plan.lp.afford_version(editor, &mut repair, &plan.guards)
            && editor.permit(inst, what, |_| {
                format!("{cells} cells are kept in values, after {tests} tests for overlap")
            })
        {
            apply(editor.func_mut(), &mut repair, plan);
        }
    }
    repair.finish(editor);
}

/// Whether the loop touches memory only by plain loads and stores, one of them at a fixed address.
fn is_promising(analyses: Analyses, lp: &NaturalLoop) -> bool {
    let reads_or_writes = Effects::READS | Effects::WRITES;
    let touches_memory = |inst| analyses.effects(inst).intersects(reads_or_writes);
    let is_understood = |inst| !touches_memory(inst) || analyses.access(inst).is_some();
    let is_fixed = |access: Access| analyses.is_invariant(lp.id, access.address);
    lp.insts(analyses.func).all(is_understood)
        && lp
            .hot_insts(analyses.func)
            .filter_map(|inst| analyses.access(inst))
            .any(is_fixed)
}

impl Reference {
    fn is_store(&self) -> bool {
        self.access.stored.is_some()
    }

    /// Whether it neither extends nor truncates its value.
    fn is_full_width(&self, func: &Function) -> bool {
        matches!(
            func.dfg.insts[self.inst].opcode(),
            Opcode::Load | Opcode::Store
        )
    }

    fn is_same_cell(&self, func: &Function, leader: &Self) -> bool {
        self.is_full_width(func)
            && self.location == leader.location
            && self.access.ty == leader.access.ty
            && self.access.flags == leader.access.flags
    }

    /// Whether it justifies a load of its location in front of the loop.
    fn allows_early_load(&self) -> bool {
        if self.access.flags.notrap() {
            // The flag holds only where the access really runs.
            self.certainty >= Certainty::Reached
        } else {
            // The early load must trap just as this access would have.
            self.certainty == Certainty::First && !self.is_store()
        }
    }

    /// Whether a peeled iteration shows that a load of its location cannot trap.
    fn allows_load_after_peeling(&self) -> bool {
        self.follows_peeling && (self.access.flags.notrap() || !self.is_store())
    }
}

impl Cell {
    /// The reference that is sure to run, and whose address is invariant.
    fn leader(&self) -> &Reference {
        &self.references[0]
    }

    fn is_worth_promoting(&self) -> bool {
        // An access from the same base is a known distance away, so its test could only fail.
        let anchor = self.leader().location.anchor;
        let is_sure_to_overlap = self
            .conflicts
            .iter()
            .any(|other| other.location.anchor == anchor);
        let saves_accesses = self.sinks_stores || !self.references.iter().all(Reference::is_store);
        saves_accesses && !is_sure_to_overlap
    }
}

impl Plan<'_> {
    fn needs_peeling(&self) -> bool {
        self.cells.iter().any(|cell| cell.needs_peeling)
    }

    fn needs_guards(&self) -> bool {
        self.cells.iter().any(|cell| !cell.conflicts.is_empty())
    }
}

/// Returns a plan for each loop, as yet without guards.
fn plan_cells<'a>(analyses: Analyses, candidates: Vec<NaturalLoop<'a>>) -> Vec<Plan<'a>> {
    let mut termination = Termination::new(analyses, candidates.iter().map(|lp| lp.id));
    let mut plans = Vec::new();
    for lp in candidates {
        let cells = find_cells(analyses, &lp, &mut termination);
        plans.push(Plan {
            lp,
            cells,
            guards: Vec::new(),
        });
    }
    plans
}

fn find_cells(analyses: Analyses, lp: &NaturalLoop, termination: &mut Termination) -> Vec<Cell> {
    let func = analyses.func;
    let all = references_of(analyses, lp);
    let may_stop = |inst| {
        analyses
            .effects(inst)
            .intersects(Effects::TRAPS | Effects::DIVERGES)
    };
    let cannot_trap = !lp.insts(func).any(may_stop);

    let mut cells = Vec::<Cell>::new();
    for leader in &all {
        let can_lead = (leader.allows_early_load() || leader.allows_load_after_peeling())
            && leader.is_full_width(func)
            && leader.location.size.is_some()
            && constant::is_common_type(leader.access.ty)
            && analyses.is_invariant(lp.id, leader.access.address);
        let is_member = |reference: &Reference| reference.is_same_cell(func, leader);
        let is_same_cell = |cell: &Cell| cell.references.iter().any(is_member);
        if !can_lead || cells.iter().any(is_same_cell) || cells.len() == MAX_CELLS {
            continue;
        }

        let (mut references, mut conflicts): (Vec<Reference>, Vec<Reference>) =
            all.iter().partition(|reference| is_member(reference));
        // Move the leader to the front.
        references.sort_by_key(|reference| reference.inst != leader.inst);
        conflicts.retain(|other| analyses.may_depend(lp, &leader.location, &other.location));

        // A store at the exits must be one that the original would have made, and no trap or
        // endless loop may show that it is late.
        let stores = || references.iter().filter(|reference| reference.is_store());
        let is_sure_to_store = stores().any(|store| store.certainty != Certainty::Maybe);
        let will_have_stored = stores().any(|store| store.follows_peeling);
        let sinks_stores =
            cannot_trap && (is_sure_to_store || will_have_stored) && termination.ends(lp.id);
        // A cell that is only read is for `peel`.
        let needs_peeling = !leader.allows_early_load() || (sinks_stores && !is_sure_to_store);
        if needs_peeling && !will_have_stored {
            continue;
        }
        if !sinks_stores {
            // Memory stays up to date, so other loads may overlap the cell.
            conflicts.retain(Reference::is_store);
        }

        let cell = Cell {
            references,
            conflicts,
            sinks_stores,
            needs_peeling,
        };
        if cell.is_worth_promoting() {
            cells.push(cell);
        }
    }
    cells
}

fn references_of(analyses: Analyses, lp: &NaturalLoop) -> Vec<Reference> {
    let certain_insts = analyses.certain_insts(lp);
    let can_peel = lp.size(analyses.func) <= MAX_PEELED_SIZE;
    let mut references = Vec::new();
    for inst in lp.insts(analyses.func) {
        let Some(access) = analyses.access(inst) else {
            continue;
        };
        let certainty = match certain_insts.iter().find(|(other, _)| *other == inst) {
            Some(&(_, certainty)) => certainty,
            None => Certainty::Maybe,
        };
        let location = analyses.location(&access);
        references.push(Reference {
            inst,
            access,
            location,
            certainty,
            follows_peeling: can_peel && lp.always_runs(clif::block_of(analyses.func, inst)),
        });
    }
    references
}

/// Adds the tests for overlap to `plans`, and drops the cells that tests cannot protect. Returns an
/// access of each dropped cell.
fn plan_guards(analyses: Analyses, plans: &mut [Plan]) -> Vec<Inst> {
    let guarded_loops: Vec<_> = plans
        .iter()
        .filter(|plan| plan.needs_guards())
        .map(|plan| plan.lp)
        .collect();
    let mut missed = Vec::new();
    if !guarded_loops.is_empty() {
        analyses.with_loop_prover(&guarded_loops, |prover| {
            for plan in plans.iter_mut().filter(|plan| plan.needs_guards()) {
                add_guards(prover, plan, &mut missed);
            }
        });
    }
    missed
}

fn add_guards(prover: &mut Prover, plan: &mut Plan, missed: &mut Vec<Inst>) {
    let mut tests = 0;
    for cell in std::mem::take(&mut plan.cells) {
        if cell.conflicts.is_empty() {
            plan.cells.push(cell);
        } else if tests + cell.conflicts.len() <= MAX_OVERLAP_TESTS
            && let Some(guards) = overlap_tests(prover, &plan.lp, &cell)
        {
            tests += cell.conflicts.len();
            plan.guards.extend(guards);
            plan.cells.push(cell);
        } else {
            missed.push(cell.leader().inst);
        }
    }
    if !plan.guards.is_empty() {
        let saving = plan.cells.iter().map(|cell| cell.references.len()).sum();
        Expander::new(prover, &plan.lp).add_trip_count_guard(plan.lp.id, &mut plan.guards, saving);
    }
}

/// Returns guards that hold only if no conflicting access touches `cell` in any iteration.
fn overlap_tests(prover: &mut Prover, lp: &NaturalLoop, cell: &Cell) -> Option<Vec<Expansion>> {
    let exit = prover.counted_exits(lp.id).into_iter().next()?;
    let mut iterations = Iterations::reaching(prover, exit, lp.header);
    let &Reference { inst, access, .. } = cell.leader();
    let leader = LoopAccess::guarded(prover, lp, &mut iterations, inst, access)?;
    let mut conflicts = Vec::new();
    for &Reference { inst, access, .. } in &cell.conflicts {
        let conflict = LoopAccess::guarded(prover, lp, &mut iterations, inst, access)?;
        conflicts.push(conflict);
    }
    iterations.require_disjoint(prover, &leader, &conflicts);
    Expander::new(prover, lp).guards(iterations.conditions)
}

fn apply(func: &mut Function, repair: &mut Repair, plan: Plan) {
    let mut lp = plan.lp;
    lp.preheader(func);
    for cell in &plan.cells {
        lp.hoist_value(func, cell.leader().access.address);
    }
    if plan.needs_peeling() {
        lp.peel(func, repair);
    }
    lp.version(func, repair, &plan.guards);

    // Sunk stores need blocks that only this loop's exits reach.
    let mut exit_jumps = Vec::new();
    if plan.cells.iter().any(|cell| cell.sinks_stores) {
        for exit in lp.exits() {
            let block = edges::split(func, exit);
            exit_jumps.push(clif::terminator(func, block));
        }
    }
    let entry_jump = lp.preheader(func);
    for cell in &plan.cells {
        promote(func, cell, entry_jump, &exit_jumps);
    }
}

/// Makes the references of `cell` use a new stack slot.
fn promote(func: &mut Function, cell: &Cell, entry_jump: Inst, exit_jumps: &[Inst]) {
    let Access {
        address,
        offset,
        ty,
        flags,
        ..
    } = cell.leader().access;
    let pointer_type = func.dfg.value_type(address);
    let slot_flags = clif::slot_flags(ty);
    let slot = clif::new_slot(func, ty);

    let mut at = clif::before(func, entry_jump);
    let slot_address = at.ins().stack_addr(pointer_type, slot, 0);
    let initial = at.ins().load(ty, flags, address, offset);
    at.ins().store(slot_flags, initial, slot_address, 0);
    // If the early load traps, it does so in the leader's place.
    let early_load = func.dfg.value_def(initial).unwrap_inst();
    location::set(func, early_load, func.srcloc(cell.leader().inst));

    for &Reference { inst, access, .. } in &cell.references {
        match access.stored {
            None => {
                func.replace(inst).load(ty, slot_flags, slot_address, 0);
            }
            Some(value) if cell.sinks_stores => {
                func.replace(inst).store(slot_flags, value, slot_address, 0);
            }
            Some(value) => {
                let mut at = clif::before(func, inst);
                at.ins().store(slot_flags, value, slot_address, 0);
            }
        }
    }

    if cell.sinks_stores {
        for &exit_jump in exit_jumps {
            let mut at = clif::before(func, exit_jump);
            let last = at.ins().load(ty, slot_flags, slot_address, 0);
            at.ins().store(flags, last, address, offset);
        }
    }
}
