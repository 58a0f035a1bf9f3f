//! Caller-side spilling: keeps a value in a slot while a call runs, where that costs less than a
//! callee-saved register.
//!
//! ```text
//!     brif v0, block1, block2              brif v0, block1, block2(v1)
//! block1 cold:                         block1 cold:
//!                                          store v1, ss0
//!     call fn0()                 =>        call fn0()
//!                                          v2 = load ss0
//!     jump block2                          jump block2(v2)
//! block2:                              block2(v3):
//!     return v1                            return v3
//! ```
//!
//! Cranelift gives such a register to any value that lives across any call, however rare, and saves
//! it in the prologue. Once they run out it reloads a value at every use. Here the path that makes
//! the call pays instead.
//!
//! Each slot is new and holds one value, and is read only where every path has written it since the
//! value's definition.

mod plan;
mod segments;

use cranelift_codegen::ir::{Function, InstBuilder, StackSlotData, StackSlotKind, Type};

use self::plan::{Move, Plan, Planner};
use self::segments::Segments;
use crate::analysis::cost::Growth;
use crate::clif::{self, calls, placement};
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

// What it costs not to spill a value, in moves for each run of the function.
/// The value gets a callee-saved register that the prologue saves already.
const SHARED_REGISTER_COST: f32 = 0.5;
/// The prologue must save one more register.
const NEW_REGISTER_COST: f32 = 3.0;
/// No register is left, so Cranelift reloads the value itself.
const NO_REGISTER_COST: f32 = 0.5;

/// The largest function and the deepest nest that are handled. Beyond them, wrong guesses at
/// frequency lose more than right ones gain.
const MAX_BLOCKS: usize = 300;
const MAX_LOOP_DEPTH: u32 = 1;

pub fn run(editor: &mut Editor) {
    let Some(registers) = editor.target().callee_saved_registers else {
        return;
    };
    let func = editor.func();
    // Adding accesses without an alias region would cost the function the regions that it has.
    let has_regions = func.dfg.alias_regions.len() != 0;
    if has_regions || !clif::insts(func).any(|inst| calls::is_plain_call(func, inst)) {
        return;
    }
    let cfg = editor.cfg();
    let is_too_deep = |&block| cfg.loops().depth(block) > crate::tables::knob("DEPTH",1.0) as u32;
    if cfg.order().len() > crate::tables::knob("BLOCKS",300.0) as usize || cfg.order().iter().any(is_too_deep) {
        return;
    }

    editor.scope.work.reset(u64::MAX);
    let segments = Segments::new(func, &cfg);
    let planner = Planner::new(editor.analyses(), &segments);
    let Some(plans) = planner.plan_all(&editor.scope.work) else {
        return;
    };
    let mut repair = Repair::default();
    for plan in profitable_plans(plans, &segments, registers) {
        let first_call = segments.last_inst(plan.crossed_calls[0]);
        let message = |_: &Function| format!("{} waits in a slot", plan.value);
        if repair.has_room_for(editor.func(), 1)
            && editor.afford(first_call, Growth::instructions(plan.moves.len()))
            && editor.permit(first_call, "values sheltered", message)
        {
            let pointer_type = editor.target().pointer_type;
            spill(editor.func_mut(), &plan, pointer_type, &mut repair);
        }
    }
    repair.finish(editor);
}

/// Gives the callee-saved registers to the values that would cost most to spill. Returns the plans
/// that cost no more than leaving their values to Cranelift.
fn profitable_plans(mut plans: Vec<Plan>, segments: &Segments, registers: u8) -> Vec<Plan> {
    plans.sort_by(|a, b| b.cost.total_cmp(&a.cost));
    let mut allocation = Allocation {
        available: crate::tables::knob("REGS",registers as f32) as u8,
        saved_in_prologue: 0,
        taken_at_call: vec![0; segments.count()],
    };
    plans.retain(|plan| {
        let is_profitable = plan.cost <= allocation.cost_without_spill(plan);
        if !is_profitable {
            allocation.take_register(plan);
        }
        is_profitable
    });
    plans
}

/// An estimate of how Cranelift will use the callee-saved registers.
struct Allocation {
    available: u8,
    saved_in_prologue: u8,
    /// How many hold a value across the call that ends each segment.
    taken_at_call: Vec<u8>,
}

impl Allocation {
    /// Returns how many registers would be in use at the busiest of the plan's calls, if its value
    /// had one too.
    fn registers_needed(&self, plan: &Plan) -> u8 {
        let calls = plan.crossed_calls.iter();
        let taken = calls.map(|&call| self.taken_at_call[call as usize]).max();
        taken.unwrap_or(0) + 1
    }

    fn cost_without_spill(&self, plan: &Plan) -> f32 {
        let needed = self.registers_needed(plan);
        if needed <= self.saved_in_prologue {
            SHARED_REGISTER_COST
        } else if needed <= self.available {
            NEW_REGISTER_COST
        } else {
            NO_REGISTER_COST + crate::tables::knob("USE",0.0) * plan.use_cost
        }
    }

    /// Gives the plan's value a register, if one is left.
    fn take_register(&mut self, plan: &Plan) {
        let needed = self.registers_needed(plan);
        if needed > self.available {
            return;
        }
        for &call in &plan.crossed_calls {
            self.taken_at_call[call as usize] += 1;
        }
        self.saved_in_prologue = self.saved_in_prologue.max(needed);
    }
}

fn spill(func: &mut Function, plan: &Plan, pointer_type: Type, repair: &mut Repair) {
    let ty = func.dfg.value_type(plan.value);
    // Eight bytes, aligned to 2³.
    let slot = func.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3));
    for &(kind, inst) in &plan.moves {
        let mut at = clif::before(func, inst);
        match kind {
            Move::Spill => {
                at.ins().stack_store(pointer_type, plan.value, slot, 0);
            }
            Move::Reload => {
                let reloaded = at.ins().stack_load(pointer_type, ty, slot, 0);
                // Fused into arithmetic, the load would need the slot's address in a register.
                placement::anchor(func, reloaded, inst);
                repair.redefine(func, plan.value, reloaded);
            }
        }
    }
}
