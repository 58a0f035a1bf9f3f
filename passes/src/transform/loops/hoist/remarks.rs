//! Says which call keeps a load or another call in its loop, though its operands are invariant.

use cranelift_codegen::ir::Inst;
use rustc_hash::FxHashSet;

use super::{changes_nothing, has_invariant_operands};
use crate::analysis::loops::NaturalLoop;
use crate::analysis::memory::Touch;
use crate::analysis::{Analyses, advice};
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::clif::{self, calls};
use crate::transform::Editor;

/// How many of a loop's calls are searched for one to name.
const MAX_SUSPECTS: usize = 16;

pub fn explain(editor: &mut Editor, lp: &NaturalLoop, hoisted: &FxHashSet<Inst>) {
    let analyses = editor.analyses();
    let func = analyses.func;
    let stays = |inst: &Inst| !hoisted.contains(inst);
    let is_call = |&inst: &Inst| func.dfg.insts[inst].opcode().is_call();
    let staying_calls = lp.insts(func).filter(stays).filter(is_call);
    let suspects: Vec<_> = staying_calls.take(MAX_SUSPECTS).collect();

    let mut remarks = Vec::new();
    for inst in lp.hot_insts(func).filter(stays) {
        // An inner loop has its own remarks.
        let innermost = analyses.cfg.loops().innermost(clif::block_of(func, inst));
        if innermost != Some(lp.id) {
            continue;
        }
        let is_invariant = || has_invariant_operands(analyses, lp, inst, hoisted);
        if let Some(load) = analyses.access(inst)
            && load.stored.is_none()
            && is_invariant()
            && let Some(reason) = why_load_stays(analyses, &load, &suspects)
        {
            remarks.push((inst, format!("the load stays in its loop: {reason}")));
        } else if calls::is_plain_call(func, inst) && func.dfg.has_results(inst) && is_invariant() {
            let reason = why_call_stays(analyses, inst, &suspects);
            remarks.push((inst, format!("the call stays in its loop: {reason}")));
        }
    }
    for (inst, message) in remarks {
        editor.miss(inst, |_| message);
    }
}

/// Returns `None` unless one of `suspects` is the cause.
fn why_load_stays(analyses: Analyses, load: &Access, suspects: &[Inst]) -> Option<String> {
    if load.flags.readonly() {
        return None;
    }
    let location = analyses.location(load);
    let clobbers = |&&call: &&Inst| {
        let writes = analyses.footprint(call, Touch::Write);
        analyses.may_touch(&writes, &location)
    };
    let &culprit = suspects.iter().find(clobbers)?;
    Some(advice::about_writes(analyses.func, analyses.scope, culprit))
}

fn why_call_stays(analyses: Analyses, call: Inst, suspects: &[Inst]) -> String {
    let Analyses { func, scope, .. } = analyses;
    let reads = analyses.footprint(call, Touch::Read);
    let clobbers = |&&other: &&Inst| reads.may_overlap(&analyses.footprint(other, Touch::Write));
    if !changes_nothing(analyses, call) {
        advice::about_writes(func, scope, call)
    } else if let Some(&culprit) = suspects.iter().find(clobbers) {
        advice::about_writes(func, scope, culprit)
    } else if analyses.effects(call).intersects(Effects::STOPS) {
        advice::about_stopping(func, scope, call)
    } else {
        "it is not sure to run, or the loop writes what it reads".to_owned()
    }
}
