//! Call-edge pruning: removes the ways out of a call that its callee cannot take.
//!
//! ```text
//!     call %abort()                                   call %abort()
//!     jump block2(v0)                         →       trap user1
//!
//!     try_call %length(v0), block1(ret0), […]  →      v1 = call %length(v0)
//!                                                     jump block1(v1)
//! ```
//!
//! The new `trap` is never reached, so its code means nothing. Both facts come from the callee's
//! summary, whether that was inferred or declared.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, TrapCode};

use crate::clif::effects::Effects;
use crate::clif::{self, calls, edges};
use crate::program::Scope;
use crate::transform::Editor;

const UNREACHED: TrapCode = TrapCode::unwrap_user(1);

pub fn run(editor: &mut Editor) {
    let func = editor.func();
    let scope = &editor.scope;
    let mut dead_ends = Vec::new();
    let mut safe_calls = Vec::new();
    for block in func.layout.blocks() {
        let last = clif::terminator(func, block);
        let mut insts = func.layout.block_insts(block);
        if let Some(call) = insts.find(|&inst| never_returns(func, scope, inst)) {
            let is_cut = func.layout.next_inst(call) == Some(last)
                && func.dfg.insts[last].opcode() == Opcode::Trap;
            if !is_cut {
                dead_ends.push(call);
            }
        } else if func.dfg.insts[last].exception_table().is_some()
            && !scope.effects(func, last).intersects(Effects::THROWS)
        {
            safe_calls.push(last);
        }
    }

    let program = scope.program;
    for call in dead_ends {
        let message =
            |func: &Function| format!("{} never returns", program.callee_name(func, call));
        if editor.permit(call, "dead ends cut", message) {
            let func = editor.func_mut();
            let next = func.layout.next_inst(call).expect("a call ends no block");
            edges::trap_instead(func, next, UNREACHED);
        }
    }
    for call in safe_calls {
        let message = |func: &Function| format!("{} never throws", program.callee_name(func, call));
        if editor.permit(call, "handlers removed", message) {
            remove_handlers(editor.func_mut(), call);
        }
    }
}

fn never_returns(func: &Function, scope: &Scope, inst: Inst) -> bool {
    calls::is_plain_call(func, inst) && !scope.summary(func, inst).may_return
}

/// Replaces a `try_call` by a plain call, and a jump along its normal edge.
fn remove_handlers(func: &mut Function, try_call: Inst) {
    let data = func.dfg.insts[try_call];
    let table = &func.dfg.exception_tables[data.exception_table().expect("it is a `try_call`")];
    let signature = table.signature();
    let normal_edge = *table.normal_return();

    let arguments = calls::arguments(func, try_call).to_vec();
    let address = calls::indirect_callee(func, try_call);
    let mut at = clif::before(func, try_call);
    let call = match (data, address) {
        (InstructionData::TryCall { func_ref, .. }, _) => at.ins().call(func_ref, &arguments),
        (_, Some(address)) => at.ins().call_indirect(signature, address, &arguments),
        (_, None) => unreachable!("a `try_call` is direct or indirect"),
    };

    let results = func.dfg.inst_results(call).to_vec();
    let block = clif::block_of(func, try_call);
    func.layout.remove_inst(try_call);
    edges::append_normal_return(func, block, normal_edge, &results);
}
