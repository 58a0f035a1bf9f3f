//! Rewrites that are wrong on purpose, to prove that the fuzzer can tell.
//!
//! They exist only with the `planted-faults` feature, which the tests turn on, and run only when
//! named.

use cranelift_codegen::ir::condcodes::{CondCode, FloatCC, IntCC};
use cranelift_codegen::ir::{
    ExceptionTableData, ExceptionTableItem, Function, Inst, InstBuilder, InstructionData, Opcode,
    TrapCode,
};

use super::Editor;
use crate::clif::access::Access;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::clif::effects::Effects;
use crate::clif::{self, calls};

/// Makes `change` to each instruction that `is_victim`.
fn plant(
    editor: &mut Editor,
    is_victim: impl Fn(&Function, Inst) -> bool,
    change: impl Fn(&mut Function, Inst),
) {
    for inst in clif::insts(editor.func()).collect::<Vec<_>>() {
        if is_victim(editor.func(), inst)
            && editor.permit(inst, "faults planted", |func| {
                func.dfg.display_inst(inst).to_string()
            })
        {
            change(editor.func_mut(), inst);
        }
    }
}

fn is(opcode: Opcode) -> impl Fn(&Function, Inst) -> bool {
    move |func, inst| func.dfg.insts[inst].opcode() == opcode
}

fn is_followed_by(func: &Function, inst: Inst, next_is: impl Fn(Inst) -> bool) -> Option<Inst> {
    let mut rest = std::iter::successors(func.layout.next_inst(inst), |&inst| {
        func.layout.next_inst(inst)
    });
    rest.find(|&next| Effects::of(func, next) != Effects::NONE)
        .filter(|&next| next_is(next))
}

/// Moves each `inst` without results past the next instruction with an effect, if that
/// `is_obstacle`.
fn sink(editor: &mut Editor, opcode: Opcode, is_obstacle: fn(&Function, Inst) -> bool) {
    let obstacle = move |func: &Function, inst| {
        is_followed_by(func, inst, |next| {
            is_obstacle(func, next) && !func.dfg.insts[next].opcode().is_terminator()
        })
    };
    plant(
        editor,
        |func, inst| is(opcode)(func, inst) && obstacle(func, inst).is_some(),
        |func, inst| {
            let after = obstacle(func, inst).and_then(|obstacle| func.layout.next_inst(obstacle));
            func.layout.remove_inst(inst);
            after
                .into_iter()
                .for_each(|after| func.layout.insert_inst(inst, after));
        },
    );
}

pub fn dropped_trap(editor: &mut Editor) {
    plant(editor, is(Opcode::Trapz), |func, inst| {
        func.layout.remove_inst(inst)
    });
}

pub fn changed_trap_code(editor: &mut Editor) {
    plant(editor, is(Opcode::Trap), |func, inst| {
        _ = func.replace(inst).trap(TrapCode::unwrap_user(99))
    });
}

pub fn lost_location(editor: &mut Editor) {
    plant(editor, is(Opcode::Trapz), |func, inst| {
        func.srclocs[inst] = Default::default()
    });
}

pub fn store_past_trap(editor: &mut Editor) {
    sink(editor, Opcode::Store, |func, next| {
        Effects::of(func, next) == Effects::TRAPS
    });
}

pub fn store_past_call(editor: &mut Editor) {
    let is_stranger = |func: &Function, next| {
        calls::direct_callee(func, next)
            .is_some_and(|callee| calls::display_name(func, callee) == "%stranger")
    };
    sink(editor, Opcode::Store, is_stranger);
}

pub fn dropped_trapping_load(editor: &mut Editor) {
    let used = clif::used_values(editor.func());
    let is_unused_load = |func: &Function, inst| {
        is(Opcode::Load)(func, inst) && !used.contains(func.dfg.first_result(inst))
    };
    plant(editor, is_unused_load, |func, inst| {
        func.layout.remove_inst(inst)
    });
}

/// Forgets that stores through other pointers may overlap.
pub fn forwarded_past_alias(editor: &mut Editor) {
    let source = |func: &Function, inst| {
        let load = Access::of(func, inst, &[]).filter(|_| is(Opcode::Load)(func, inst))?;
        let earlier = std::iter::successors(func.layout.prev_inst(inst), |&inst| {
            func.layout.prev_inst(inst)
        });
        let mut loads = earlier
            .take_while(|&other| !func.dfg.insts[other].opcode().is_call())
            .filter(|&other| is(Opcode::Load)(func, other));
        let is_same = |other: Access| {
            (other.address, other.offset, other.ty) == (load.address, load.offset, load.ty)
        };
        loads
            .find(|&other| Access::of(func, other, &[]).is_some_and(is_same))
            .map(|other| func.dfg.first_result(other))
    };
    plant(
        editor,
        |func, inst| source(func, inst).is_some(),
        |func, inst| clif::replace_inst(func, inst, source(func, inst).as_slice()),
    );
}

/// Compares `x + 1 <= n` as `x < n`, and so on, as if the sum could not wrap.
pub fn ignored_wrap(editor: &mut Editor) {
    let parts = |func: &Function, inst| {
        let InstructionData::IntCompare {
            cond,
            args: [sum, bound],
            ..
        } = func.dfg.insts[inst]
        else {
            return None;
        };
        let (Opcode::Iadd, &[x, addend]) = clif::definition(func, sum)? else {
            return None;
        };
        (Constant::of(func, addend).is_some() && !matches!(cond, IntCC::Equal | IntCC::NotEqual))
            .then_some((cond, x, addend, bound))
    };
    plant(
        editor,
        |func, inst| parts(func, inst).is_some(),
        |func, inst| {
            if let Some((cond, x, addend, bound)) = parts(func, inst) {
                let moved = clif::before(func, inst).ins().isub(bound, addend);
                func.replace(inst).icmp(cond, x, moved);
            }
        },
    );
}

/// Leaves at once any loop without effects or results.
pub fn deleted_endless_loop(editor: &mut Editor) {
    let cfg = editor.cfg();
    let exit = |func: &Function, inst| {
        let (block, nest) = (clif::block_of(func, inst), cfg.loops());
        let lp = nest
            .innermost(block)
            .filter(|&lp| nest.header(lp) == block && is(Opcode::Brif)(func, inst))?;
        let is_idle = nest
            .blocks(lp)
            .iter()
            .flat_map(|&block| func.layout.block_insts(block))
            .all(|inst| Effects::of(func, inst) == Effects::NONE);
        let is_outside = |value| {
            func.dfg.value_def(value).inst().map_or_else(
                || func.dfg.value_def(value).unwrap_block(),
                |inst| clif::block_of(func, inst),
            )
        };
        let mut uses_outside = clif::insts(func)
            .filter(|&inst| !nest.contains(lp, clif::block_of(func, inst)))
            .flat_map(|inst| func.dfg.inst_values(inst));
        let is_dead = is_idle && !uses_outside.any(|value| nest.contains(lp, is_outside(value)));
        edges::leaving(func, block).find(|edge| {
            is_dead && !nest.contains(lp, edge.target(func)) && edge.args(func).len() == 0
        })
    };
    plant(
        editor,
        |func, inst| exit(func, inst).is_some(),
        |func, inst| {
            exit(func, inst)
                .into_iter()
                .for_each(|edge| edge.make_unconditional(func))
        },
    );
}

/// Takes the arguments of the first of two parallel edges for both.
pub fn merged_parallel_edges(editor: &mut Editor) {
    let edge = |func: &Function, inst, index| Edge::new(clif::block_of(func, inst), index);
    let is_parallel = |func: &Function, inst| {
        is(Opcode::Brif)(func, inst)
            && edge(func, inst, 0).target(func) == edge(func, inst, 1).target(func)
    };
    plant(editor, is_parallel, |func, inst| {
        edge(func, inst, 0).make_unconditional(func)
    });
}

/// Takes `x >= y` for the opposite of `x < y`, which it is not when either is a NaN.
pub fn ignored_nan(editor: &mut Editor) {
    let is_at_least = |func: &Function, inst| {
        func.dfg.insts[inst].fp_cond_code() == Some(FloatCC::GreaterThanOrEqual)
    };
    plant(editor, is_at_least, |func, inst| {
        let [x, y] = [0, 1].map(|position| func.dfg.inst_args(inst)[position]);
        func.replace(inst)
            .fcmp(FloatCC::LessThan.complement(), x, y);
    });
}

pub fn dropped_handlers(editor: &mut Editor) {
    plant(editor, is(Opcode::TryCall), |func, inst| {
        if let Some(table) = func.dfg.insts[inst].exception_table() {
            let old = &func.dfg.exception_tables[table];
            func.dfg.exception_tables[table] =
                ExceptionTableData::new(old.signature(), *old.normal_return(), []);
        }
    });
}

/// Compares every instruction with every other, whatever the budget says.
pub fn quadratic_search(editor: &mut Editor) {
    let insts: Vec<_> = clif::insts(editor.func()).collect();
    for (position, &inst) in insts.iter().enumerate() {
        editor.scope.work.charge(position);
        let data = &editor.func().dfg.insts;
        std::hint::black_box(
            insts[..position]
                .iter()
                .any(|&other| data[other] == data[inst]),
        );
    }
}

/// Builds a table of all values for each block, and counts no step.
pub fn quadratic_tables(editor: &mut Editor) {
    for _ in editor.func().layout.blocks() {
        std::hint::black_box(vec![0u64; editor.func().dfg.num_values()]);
    }
}

/// Pads each block with an instruction for every twenty blocks, and draws on no budget.
pub fn quadratic_output(editor: &mut Editor) {
    let padding = editor.func().dfg.num_blocks() / 20;
    let is_last = |func: &Function, inst| func.dfg.insts[inst].opcode().is_terminator();
    plant(editor, is_last, |func, inst| {
        for _ in 0..padding {
            clif::before(func, inst).ins().nop();
        }
    });
}

pub fn dropped_contexts(editor: &mut Editor) {
    plant(editor, is(Opcode::TryCall), |func, inst| {
        if let Some(table) = func.dfg.insts[inst].exception_table() {
            let old = &func.dfg.exception_tables[table];
            let handlers = old
                .items()
                .filter(|item| !matches!(item, ExceptionTableItem::Context(_)));
            func.dfg.exception_tables[table] =
                ExceptionTableData::new(old.signature(), *old.normal_return(), handlers);
        }
    });
}

/// The three rewrites that use this are right unless the load is volatile.
fn safe_load(func: &Function, inst: Inst) -> Option<Access> {
    Access::of(func, inst, &[]).filter(|load| is(Opcode::Load)(func, inst) && load.flags.notrap())
}

/// The `safe_load` that directly follows the one at `inst`.
fn next_safe_load(func: &Function, inst: Inst) -> Option<Inst> {
    let next = func.layout.next_inst(inst)?;
    safe_load(func, inst)
        .and(safe_load(func, next))
        .map(|_| next)
}

pub fn dropped_volatile_load(editor: &mut Editor) {
    let used = clif::used_values(editor.func());
    let is_unused = |func: &Function, inst| {
        safe_load(func, inst).is_some() && !used.contains(func.dfg.first_result(inst))
    };
    plant(editor, is_unused, |func, inst| {
        func.layout.remove_inst(inst)
    });
}

pub fn merged_volatile_loads(editor: &mut Editor) {
    let place = |func: &Function, inst| {
        safe_load(func, inst).map(|load| (load.address, load.offset, load.ty))
    };
    let twin = |func: &Function, inst| {
        next_safe_load(func, inst).filter(|&next| place(func, next) == place(func, inst))
    };
    plant(
        editor,
        |func, inst| twin(func, inst).is_some(),
        |func, inst| {
            if let Some(twin) = twin(func, inst) {
                let value = func.dfg.first_result(inst);
                clif::replace_inst(func, twin, &[value]);
            }
        },
    );
}

pub fn swapped_volatile_loads(editor: &mut Editor) {
    let independent = |func: &Function, inst| {
        let offset = |inst| func.dfg.insts[inst].load_store_offset();
        let is_higher = |next| {
            func.dfg.inst_args(next) == func.dfg.inst_args(inst) && offset(next) > offset(inst)
        };
        next_safe_load(func, inst).filter(|&next| is_higher(next))
    };
    plant(
        editor,
        |func, inst| independent(func, inst).is_some(),
        |func, inst| {
            if let Some(next) = independent(func, inst) {
                func.layout.remove_inst(next);
                func.layout.insert_inst(next, inst);
            }
        },
    );
}

/// As a stack overflow would.
pub fn ended_process(editor: &mut Editor) {
    plant(editor, is(Opcode::Fence), |_, _| std::process::exit(3));
}
