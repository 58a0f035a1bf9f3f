//! Keeps values in slots while calls run, where that costs less than a callee-saved register.
//!
//! Cranelift gives such a register to any value that lives across any call, however rare, and saves
//! it in the prologue. Once they run out it reloads a value at every use. Here the path that makes
//! the call pays instead.
//!
//! Each slot is new and holds one value, and is read only where every path has written it since the
//! value's definition.

mod plan;
mod stretches;

use cranelift_codegen::ir::{Function, InstBuilder, StackSlotData, StackSlotKind, Type};

use self::plan::{Move, Plan, Planner};
use self::stretches::Stretches;
use crate::analysis::cost::Growth;
use crate::clif::{self, calls, placement};
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// What a callee-saved register costs, in moves for each run of the function: one that the prologue
/// saves already, one that it does not, and the reloads of a value that finds none.
const SHARED_REGISTER: f32 = 0.5;
const NEW_REGISTER: f32 = 3.0;
const NO_REGISTER: f32 = 0.5;
/// In larger functions and in nested loops, wrong guesses at frequency lose more than right ones
/// gain.
const MAX_BLOCKS: usize = 300;
const MAX_LOOP_DEPTH: u32 = 1;

pub fn run(editor: &mut Editor) {
    let (func, Some(registers)) = (editor.func(), editor.target.callee_saved_registers) else {
        return;
    };
    // Accesses without a region would cost the function those that it has.
    if func.dfg.alias_regions.len() != 0
        || !clif::insts(func).any(|inst| calls::returns_here(func, inst))
    {
        return;
    }
    let (cfg, func) = (editor.cfg(), editor.func());
    let is_deep = |&block| cfg.loops().depth(block) > MAX_LOOP_DEPTH;
    if cfg.order().len() > MAX_BLOCKS || cfg.order().iter().any(is_deep) {
        return;
    }
    let stretches = Stretches::new(func, &cfg);
    let Some(plans) = Planner::new(editor.analyses(), &stretches).all(&editor.scope.work) else {
        return;
    };
    let mut repair = Repair::default();
    for plan in choose(plans, &stretches, registers) {
        let (call, value) = (stretches.ends[plan.crossed[0]], plan.value);
        if repair.has_room_for(editor.func(), 1)
            && editor.afford(call, Growth::instructions(plan.moves.len()))
            && editor.permit(call, "values sheltered", |_| {
                format!("{value} waits in a slot")
            })
        {
            let pointer_type = editor.target.pointer_type;
            carry_out(editor.func_mut(), plan, pointer_type, &mut repair);
        }
    }
    repair.finish(editor);
}

fn carry_out(
    func: &mut Function,
    Plan { value, moves, .. }: Plan,
    pointer: Type,
    repair: &mut Repair,
) {
    let ty = func.dfg.value_type(value);
    let slot = func.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3));
    for (kind, inst) in moves {
        let mut at = clif::before(func, inst);
        match kind {
            Move::Save => _ = at.ins().stack_store(pointer, value, slot, 0),
            Move::Restore => {
                let copy = at.ins().stack_load(pointer, ty, slot, 0);
                // Fused into arithmetic, the load would need the slot's address in a register.
                placement::anchor(func, copy, inst);
                repair.redefine(func, value, copy);
            }
        }
    }
}

/// Gives registers to the values that would cost most without, and returns the plans of the others.
fn choose(mut plans: Vec<Plan>, stretches: &Stretches, registers: u8) -> Vec<Plan> {
    plans.sort_by(|a, b| b.cost.total_cmp(&a.cost));
    let (mut taken, mut saved) = (vec![0; stretches.ends.len()], 0);
    plans.retain(|plan| {
        let needed = 1 + plan
            .crossed
            .iter()
            .map(|&call| taken[call])
            .max()
            .unwrap_or(0);
        let price = match needed {
            _ if needed <= saved => SHARED_REGISTER,
            _ if needed <= registers => NEW_REGISTER,
            _ => NO_REGISTER,
        };
        let is_sheltered = plan.cost <= price;
        if !is_sheltered && needed <= registers {
            plan.crossed.iter().for_each(|&call| taken[call] += 1);
            saved = saved.max(needed);
        }
        is_sheltered
    });
    plans
}
