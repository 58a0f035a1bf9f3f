//! Function specialisation: gives a function a copy of its body for the constants that some callers
//! pass.
//!
//! ```text
//! call %sum(a, 4)                       %sum(a, step):
//! call %sum(b, n)               →           if step == 4: a copy of the body, in which step is 4
//!                                           else: the body
//! ```
//!
//! The copy is within the function, behind a test of its parameters. So the program gains no symbol
//! that its embedder would have to know of, and the callers stay as they are. The test shows that
//! the copy is given what the body would have been.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{ArgumentPurpose, Function, Inst, InstBuilder, Opcode, Value};

use super::Passed;
use crate::analysis::constants::{Constants, Known};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::frequency::{self, Frequencies};
use crate::analysis::cost::size::{self, Size};
use crate::clif::duplicate::Duplicate;
use crate::clif::edges::{self, Args};
use crate::clif::{self, calls};
use crate::program::{CallGraph, FuncId, Inline, Scope};
use crate::transform::RewriteLog;

/// The size of the largest function that is copied.
const MAX_SIZE: u32 = 300;
/// How many lists of arguments are weighed for one function, and how many get a copy.
const MAX_CANDIDATES: usize = 4;
const MAX_COPIES: usize = 2;
/// The instructions that a copy must be expected to save in each call, for each parameter tested.
const MIN_SAVING: f32 = 12.0;
/// A copy may have this many instructions for each that it saves in a call.
const SIZE_PER_SAVING: f32 = 2.0;
/// What a constant divisor saves, and what a known callee does, in instructions.
const DIVISION_SAVING: f32 = 10.0;
const CALL_SAVING: f32 = 8.0;

/// What a call passes for each parameter.
type Arguments = Vec<Passed>;

pub fn run(program: &mut CallGraph, log: &mut RewriteLog) {
    for (id, candidates) in fixed_arguments(program).iter() {
        if candidates.is_empty() {
            continue;
        }
        let mut chosen = Estimator::new(program, id)
            .map_or_else(Vec::new, |estimator| estimator.choose(candidates));
        let func = program.body_mut(id);
        let first = clif::first_inst(func, clif::entry(func));
        chosen.retain(|arguments| {
            let message = |func: &Function| describe(func, arguments);
            log.permit(func, first, "bodies specialised", message)
        });
        if !chosen.is_empty() {
            add_copies(func, &chosen);
            program.note_change(id);
        }
    }
}

/// Returns, for each function, the first few different lists that its hot calls pass.
fn fixed_arguments(program: &CallGraph) -> SecondaryMap<FuncId, Vec<Arguments>> {
    let mut all = SecondaryMap::<FuncId, Vec<Arguments>>::new();
    for (id, caller) in program.bodies() {
        let references = program.members[id].references.iter();
        for reference in references.filter(|reference| reference.is_call) {
            let known = &mut all[reference.to];
            let is_cold = caller
                .layout
                .is_cold(clif::block_of(caller, reference.inst));
            if is_cold || known.len() == MAX_CANDIDATES {
                continue;
            }
            let args = caller.dfg.inst_args(reference.inst).iter();
            let arguments: Arguments = args
                .map(|&arg| Passed::of_argument(caller, reference.inst, arg))
                .collect();
            if arguments.iter().any(Passed::is_fixed) && !known.contains(&arguments) {
                known.push(arguments);
            }
        }
    }
    all
}

/// Weighs the copies of one function.
struct Estimator<'a> {
    func: &'a Function,
    scope: Scope<'a>,
    cfg: ControlFlow,
    frequencies: Frequencies,
}

impl<'a> Estimator<'a> {
    fn new(program: &'a CallGraph, id: FuncId) -> Option<Self> {
        let member = &program.members[id];
        let func = member.body.as_deref().filter(|_| !member.is_opaque)?;
        let scope = Scope::new(program, id);
        let size = match &member.info {
            Some(info) => info.size,
            None => Size::of(func),
        };
        let attributes = scope.own_attributes();
        let is_always_inlined = attributes.is_some_and(|own| own.inline == Inline::Always);
        if size.code > MAX_SIZE || is_always_inlined {
            return None;
        }
        // A Spectre guard may not rely on a test that can be mispredicted.
        let is_guard = |inst| func.dfg.insts[inst].opcode() == Opcode::SelectSpectreGuard;
        if clif::insts(func).any(is_guard) {
            return None;
        }
        let cfg = ControlFlow::new(func);
        // Outside a loop, a constant saves about what its test costs.
        let has_loop = cfg.loops().all().next().is_some();
        has_loop.then(|| Self {
            frequencies: frequency::estimate(func, &cfg),
            func,
            scope,
            cfg,
        })
    }

    fn choose(&self, candidates: &[Arguments]) -> Vec<Arguments> {
        let mut chosen = Vec::new();
        for candidate in candidates {
            let (arguments, saving) = self.useful_part(candidate);
            if chosen.len() < MAX_COPIES
                && saving > 0.0
                && !chosen.contains(&arguments)
                && self.size_given(&arguments) as f32 <= SIZE_PER_SAVING * saving
            {
                chosen.push(arguments);
            }
        }
        chosen
    }

    /// Returns those of `arguments` that repay their tests, and what they save.
    fn useful_part(&self, arguments: &Arguments) -> (Arguments, f32) {
        let mut useful = vec![Passed::Anything; arguments.len()];
        let mut total = 0.0;
        for (position, argument) in arguments.iter().enumerate() {
            let declared = self.func.signature.params[position];
            if !argument.is_fixed()
                || !clif::is_word(declared.value_type)
                || declared.purpose != ArgumentPurpose::Normal
            {
                continue;
            }
            let saving = self.saving(position, argument);
            if saving >= MIN_SAVING {
                useful[position] = argument.clone();
                total += saving;
            }
        }
        (useful, total)
    }

    /// The instructions that one call is expected to save in its loops, given one argument.
    fn saving(&self, position: usize, argument: &Passed) -> f32 {
        let func = self.func;
        let mut arguments = vec![Passed::Anything; func.signature.params.len()];
        arguments[position] = argument.clone();
        let constants = self.solve(&arguments);
        let is_known =
            |value: Value| constants.get(value).is_some() && Known::of(func, value).is_none();
        let param = func.dfg.block_params(self.cfg.entry())[position];

        let saving_at = |inst: Inst| {
            use Opcode::*;
            match (func.dfg.insts[inst].opcode(), func.dfg.inst_args(inst)) {
                _ if calls::indirect_callee(func, inst) == Some(param) => CALL_SAVING,
                (Udiv | Urem | Sdiv | Srem, &[_, divisor]) if is_known(divisor) => DIVISION_SAVING,
                (Brif | BrTable | Select | Trapz | Trapnz, &[tested, ..]) if is_known(tested) => {
                    (1 + size::weight(func, inst)) as f32
                }
                _ => 0.0,
            }
        };
        let mut total = 0.0;
        for inst in clif::insts(func).filter(|&inst| constants.reaches(func, inst)) {
            let block = clif::block_of(func, inst);
            if self.cfg.loops().depth(block) != 0 {
                total += self.frequencies[block] * saving_at(inst);
            }
        }
        total
    }

    fn size_given(&self, arguments: &Arguments) -> u32 {
        let constants = self.solve(arguments);
        Size::of_insts(self.func, |inst| constants.reaches(self.func, inst)).code
    }

    fn solve(&self, arguments: &Arguments) -> Constants {
        let known = |argument: &Passed| match argument {
            Passed::Constant(constant) => Some(Known::Constant(*constant)),
            _ => None,
        };
        let arguments: Vec<_> = arguments.iter().map(known).collect();
        Constants::solve(self.func, &self.cfg, &self.scope, &arguments)
    }
}

fn describe(func: &Function, arguments: &Arguments) -> String {
    let params = func
        .dfg
        .block_params(clif::entry(func))
        .iter()
        .zip(arguments);
    let fixed = params.filter(|(_, argument)| argument.is_fixed());
    let names: Vec<_> = fixed.map(|(param, _)| param.to_string()).collect();
    format!(
        "has a copy for what a caller passes as {}",
        names.join(" and ")
    )
}

/// Adds a copy of the body for each of `chosen`, and the tests that lead to them.
fn add_copies(func: &mut Function, chosen: &[Arguments]) {
    // A constant address is available before the test that makes it safe.
    clif::normalize::weaken_loads(func, true);
    let blocks: Vec<_> = func.layout.blocks().collect();
    let body = edges::split_entry(func);
    let params = func.dfg.block_params(clif::entry(func)).to_vec();
    let unchanged: Args = params.iter().map(|&param| param.into()).collect();

    let mut jump = clif::terminator(func, clif::entry(func));
    for arguments in chosen {
        let copy = Duplicate::of(func, &blocks).blocks[&body];
        let mut passed = unchanged.clone();
        let mut all_match = None;
        for (position, argument) in arguments
            .iter()
            .enumerate()
            .filter(|(_, argument)| argument.is_fixed())
        {
            let param = params[position];
            let value = argument.materialize(func, jump, func.dfg.value_type(param));
            let mut at = clif::before(func, jump);
            let matches = at.ins().icmp(IntCC::Equal, param, value);
            all_match = Some(all_match.map_or(matches, |earlier| at.ins().band(earlier, matches)));
            passed[position] = value.into();
        }

        let otherwise = edges::new_block_after(func, clif::block_of(func, jump));
        let all_match = all_match.expect("some argument is fixed");
        func.replace(jump)
            .brif(all_match, copy, &passed, otherwise, &[]);
        jump = FuncCursor::new(func)
            .at_bottom(otherwise)
            .ins()
            .jump(body, &unchanged);
    }
}
