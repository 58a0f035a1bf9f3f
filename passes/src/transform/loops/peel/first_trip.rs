//! The tests by which a loop tells its first iteration from the others: of a flag that the back
//! edges set, or of a counter against its initial value.

use cranelift_codegen::ir::{Function, Inst, InstructionData, Value};

use crate::analysis::Analyses;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::{Effort, Prover};
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::clif::{self, condition};

/// Whether the loop tests a parameter to which every back edge passes one invariant. Once the loop
/// is peeled, its entry passes that too, and `cfg` removes the parameter.
pub fn has_flag(analyses: Analyses, lp: &NaturalLoop) -> bool {
    let func = analyses.func;
    let is_settled = |value| {
        let Some(position) = position_in_header(func, lp, value) else {
            return false;
        };
        let Some(later) = lp.latches()[0].value(func, position) else {
            return false;
        };
        let passes_later = |edge: &Edge| {
            let argument = edge.value(func, position);
            argument.is_some_and(|argument| are_alike(func, argument, later))
        };
        is_fixed(func, lp, later)
            && lp.latches().iter().all(passes_later)
            && !passes_later(&lp.entry)
    };
    tested_values(func, lp).any(|tested| {
        let (_, lhs, rhs) = condition::comparison(func, tested);
        is_settled(lhs) && rhs.is_none_or(|rhs| is_fixed(func, lp, rhs))
    })
}

/// A comparison of a parameter of the header with its initial value.
pub struct StartTest {
    pub inst: Inst,
    position: usize,
}

pub fn start_tests(analyses: Analyses, lp: &NaturalLoop) -> Vec<StartTest> {
    let func = analyses.func;
    let mut tests = Vec::<StartTest>::new();
    for tested in tested_values(func, lp) {
        let (flag, _) = condition::simplest(func, tested);
        // Testing a parameter itself compares it with zero, and has no result to replace.
        let test = [flag, tested].into_iter().find_map(|value| {
            let inst = func.dfg.value_def(value).inst()?;
            let position = compared_with_start(func, lp, inst)?;
            Some(StartTest { inst, position })
        });
        if let Some(test) = test
            && lp.contains(clif::block_of(func, test.inst))
            && !tests.iter().any(|other| other.inst == test.inst)
            && !analyses
                .spectre_conditions()
                .contains(func.dfg.first_result(test.inst))
        {
            tests.push(test);
        }
    }
    tests
}

/// The conditions that the hot blocks test, apart from those of exits.
fn tested_values<'a>(func: &'a Function, lp: &'a NaturalLoop) -> impl Iterator<Item = Value> + 'a {
    let is_exit = |inst| {
        let successors = lp.cfg.successors(clif::block_of(func, inst));
        func.dfg.insts[inst].opcode().is_branch()
            && !successors.iter().all(|&next| lp.contains(next))
    };
    let choices = lp.hot_insts(func).filter(move |&inst| !is_exit(inst));
    choices.filter_map(|inst| condition::tested(func, inst))
}

/// If `inst` compares a parameter of the header with its initial value, returns its position.
fn compared_with_start(func: &Function, lp: &NaturalLoop, inst: Inst) -> Option<usize> {
    let InstructionData::IntCompare {
        args: [lhs, rhs], ..
    } = func.dfg.insts[inst]
    else {
        return None;
    };
    let position = position_in_header(func, lp, lhs)?;
    let is_start = are_alike(func, lp.entry.value(func, position)?, rhs);
    (is_start && clif::is_word(func.dfg.value_type(lhs))).then_some(position)
}

/// Returns the result of `test` after the first iteration, if that is always the opposite of its
/// result in the first.
pub fn later_truth(prover: &mut Prover, lp: &NaturalLoop, test: &StartTest) -> Option<bool> {
    let StartTest { inst, position } = *test;
    let func = prover.func;
    let cond = func.dfg.insts[inst].cond_code()?;
    let start = prover.seen_at(lp.entry.value(func, position)?, lp.header);
    let first = prover.graph.compare(cond, start, start);
    let holds_at_first = prover.graph.as_constant(first)?.bits() != 0;
    let later = !holds_at_first;
    for &latch in lp.latches() {
        let next = prover.seen_at(latch.value(func, position)?, latch.from);
        let flag = prover.graph.compare(cond, next, start);
        if !prover.along(latch).proves(flag, later, Effort::Full) {
            return None;
        }
    }
    Some(later)
}

fn position_in_header(func: &Function, lp: &NaturalLoop, value: Value) -> Option<usize> {
    let params = func.dfg.block_params(lp.header);
    params.iter().position(|&param| param == value)
}

fn is_fixed(func: &Function, lp: &NaturalLoop, value: Value) -> bool {
    !lp.defines(func, value) || Constant::of(func, value).is_some()
}

fn are_alike(func: &Function, x: Value, y: Value) -> bool {
    x == y || Constant::of(func, x).is_some_and(|x| Constant::of(func, y) == Some(x))
}
