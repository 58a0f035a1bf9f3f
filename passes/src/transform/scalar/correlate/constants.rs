//! The part of `correlate` that uses the constants which branches establish.
//!
//! ```text
//!     v3 = ishl 1, v0                     v3 = ishl 1, v0
//!     if v0 == 6 {                →       if v0 == 6 {
//!         return v3 + v1 / v0                 return 64 + v1 / 6
//! ```
//!
//! A flag that is passed along an edge of its own test also becomes the constant that it is there,
//! if the other edges into that block pass constants too. Other arguments stay, since a constant
//! would cost a move where the value costs none.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Value};
use smallvec::SmallVec;

use crate::analysis::constants::Established;
use crate::analysis::control::ControlFlow;
use crate::analysis::{Analyses, spectre};
use crate::clif::access::Address;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::fold::{self, Folded};
use crate::clif::{self, condition, effects};
use crate::tables::DenseSet;
use crate::transform::Editor;

/// How many of a join's edges are looked at to see whether it is given constants.
const MAX_EDGES: usize = 8;
/// How many operations deep an operand is evaluated.
const MAX_DEPTH: u32 = 3;
/// No object lies this near to null. A pointer that equals a larger constant keeps its name, which
/// is what says where it may point.
const MAX_NON_ADDRESS: u128 = 4095;

/// An operand that is a constant where it is used.
pub struct KnownOperand {
    inst: Inst,
    position: usize,
    constant: Constant,
}

pub fn find_known_operands(analyses: Analyses) -> Vec<KnownOperand> {
    let Analyses { func, cfg, .. } = analyses;
    let mut search = Search {
        analyses,
        established: Established::new(func, cfg),
        candidates: DenseSet::new(func.dfg.num_values()),
        guarded: spectre::with_inputs(func, analyses.spectre_conditions()),
    };
    let mut found = Vec::new();
    for &block in cfg.order() {
        for inst in func.layout.block_insts(block) {
            search.visit(block, inst, &mut found);
        }
    }
    found
}

struct Search<'a> {
    analyses: Analyses<'a>,
    established: Established<'a>,
    /// The results that are constants wherever some established values are.
    candidates: DenseSet<Value>,
    /// What a guard has checked must be what is used, on mispredicted paths too.
    guarded: EntitySet<Value>,
}

impl Search<'_> {
    fn is_candidate(&self, value: Value) -> bool {
        self.candidates.contains(value) || self.established.is_ever_known(value)
    }

    fn visit(&mut self, block: Block, inst: Inst, found: &mut Vec<KnownOperand>) {
        let func = self.analyses.func;
        let operands = func.dfg.inst_args(inst);
        if !operands.iter().any(|&operand| self.is_candidate(operand)) {
            return;
        }
        let address = Address::of(func, inst).map(|address| address.base);
        for (position, &operand) in operands.iter().enumerate() {
            if Some(operand) != address
                && Constant::of(func, operand).is_none()
                && let Some(constant) = self.evaluate(operand, block, MAX_DEPTH)
            {
                found.push(KnownOperand {
                    inst,
                    position,
                    constant,
                });
            }
        }

        let may_fold =
            |&value: &Value| self.is_candidate(value) || Constant::of(func, value).is_some();
        if let &[result] = func.dfg.inst_results(inst)
            && effects::is_pure(func.dfg.insts[inst].opcode())
            && clif::is_word(func.dfg.value_type(result))
            && operands.iter().all(may_fold)
        {
            self.candidates.insert(result);
        }
    }

    fn evaluate(&self, value: Value, block: Block, depth_left: u32) -> Option<Constant> {
        let func = self.analyses.func;
        if let Some(constant) = Constant::of(func, value) {
            return Some(constant);
        }
        if self.guarded.contains(value) {
            return None;
        }
        if let Some(constant) = self.established.within(value, block) {
            let may_be_address = constant.ty() == self.analyses.target().pointer_type
                && constant.signed().unsigned_abs() > MAX_NON_ADDRESS;
            return (!may_be_address).then_some(constant);
        }
        if !self.candidates.contains(value) {
            return None;
        }

        let depth_left = depth_left.checked_sub(1)?;
        let inst = func.dfg.value_def(value).inst()?;
        let mut operands = SmallVec::<[Constant; 3]>::new();
        for &operand in func.dfg.inst_args(inst) {
            operands.push(self.evaluate(operand, block, depth_left)?);
        }
        match fold::fold(&func.dfg.insts[inst], func.dfg.value_type(value), &operands)? {
            Folded::One(constant) => Some(constant),
            _ => None,
        }
    }
}

impl KnownOperand {
    pub fn replace(self, editor: &mut Editor) {
        let Self {
            inst,
            position,
            constant,
        } = self;
        let operand = editor.func().dfg.inst_args(inst)[position];
        let message = |_: &Function| format!("{operand} is {constant} here");
        if editor.permit(inst, "operands made constant", message) {
            let func = editor.func_mut();
            let value = constant.materialize(&mut clif::before(func, inst));
            func.dfg.inst_args_mut(inst)[position] = value;
        }
    }
}

/// Where `block` passes on the flag that it has just tested, and other edges pass constants, makes
/// it pass a constant too.
pub fn pass_known_flags(editor: &mut Editor, cfg: &ControlFlow, block: Block) {
    let func = editor.func();
    let branch = clif::terminator(func, block);
    let InstructionData::Brif { arg, blocks, .. } = func.dfg.insts[branch] else {
        return;
    };
    let pool = &func.dfg.value_lists;
    if blocks.iter().all(|call| call.args(pool).len() == 0) {
        return;
    }

    let (flag, is_negated) = condition::simplest(func, arg);
    for edge in edges::leaving(func, block) {
        let func = editor.func();
        let Some(position) = edge.args(func).position(|arg| arg == flag.into()) else {
            continue;
        };
        // A value that is not zero is known only if it can be nothing but 1.
        let is_set = (edge.index == 0) != is_negated;
        if is_set && !condition::is_flag(func, flag) {
            continue;
        }
        // The permit covers only the branch, but a Spectre guard may depend on the parameter.
        let target = cfg.target(edge);
        if !editor.may_replace(func.dfg.block_params(target)[position])
            || !others_pass_constants(func, cfg, edge, position)
        {
            continue;
        }

        let message =
            |_: &Function| format!("{flag} is {} on the way to {target}", u8::from(is_set));
        if editor.permit(branch, "arguments made constant", message) {
            let func = editor.func_mut();
            let known = Constant::new(func.dfg.value_type(flag), is_set.into());
            let mut args: Args = edge.args(func).collect();
            args[position] = known.materialize(&mut clif::before(func, branch)).into();
            edge.redirect(func, target, &args);
        }
    }
}

/// Whether the first few other edges into the target of `edge` pass constants at `position`.
fn others_pass_constants(func: &Function, cfg: &ControlFlow, edge: Edge, position: usize) -> bool {
    let incoming = cfg.incoming(cfg.target(edge)).iter().take(MAX_EDGES);
    incoming.filter(|&&other| other != edge).all(|other| {
        let argument = other.value(func, position);
        argument.is_some_and(|value| Constant::of(func, value).is_some())
    })
}
