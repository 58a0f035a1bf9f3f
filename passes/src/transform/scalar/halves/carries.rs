//! Add with carry: fuses a 64-bit addition, and the addition of its carry, into one `i128` sum.
//!
//! ```text
//! low = a + b                           low, high = isplit ((h:a) + uextend b)
//! high = h + (low < a)          →
//! ```
//!
//! The comparison holds just when the sum wraps. Cranelift would compute it, set a byte, extend
//! that and add it, where the wide sum takes one addition with carry.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I64, I128};
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value};
use rustc_hash::FxHashSet;

use crate::analysis::Analyses;
use crate::clif::constant::Constant;
use crate::clif::{self, condition};
use crate::transform::Editor;

struct Chain {
    /// The sum that may carry.
    low: Inst,
    /// The addition of its carry to `word`.
    high: Inst,
    word: Value,
}

pub fn run(editor: &mut Editor) {
    if !editor.target().is_complete {
        return;
    }
    let analyses = editor.analyses();
    // An addition can be in only one chain.
    let mut taken = FxHashSet::default();
    let chains = clif::insts(analyses.func).filter_map(|inst| Chain::ending_with(analyses, inst));
    let chains: Vec<_> = chains
        .filter(|chain| taken.insert(chain.low) && taken.insert(chain.high))
        .collect();
    for Chain { low, high, word } in chains {
        let message = |_: &Function| "adds the carry with the carry flag".to_owned();
        let sum = editor.func().dfg.first_result(low);
        if !editor.may_replace(sum) || !editor.permit(high, "carries chained", message) {
            continue;
        }
        let func = editor.func_mut();
        let a = func.dfg.inst_args(low)[0];
        let b = func.dfg.inst_args(low)[1];
        let mut at = clif::before(func, low);
        let x = at.ins().iconcat(a, word);
        let y = at.ins().uextend(I128, b);
        let total = at.ins().iadd(x, y);
        let (new_low, new_high) = at.ins().isplit(total);
        editor.replace_inst(low, &[new_low]);
        editor.replace_inst(high, &[new_high]);
    }
}

impl Chain {
    fn ending_with(analyses: Analyses, high: Inst) -> Option<Self> {
        let func = analyses.func;
        let InstructionData::Binary {
            opcode: Opcode::Iadd,
            args: [x, y],
        } = func.dfg.insts[high]
        else {
            return None;
        };
        if func.dfg.value_type(x) != I64 {
            return None;
        }
        [(x, y), (y, x)].into_iter().find_map(|(word, flag)| {
            let low = carrying_sum(func, flag)?;
            let is_same_block = clif::block_of(func, low) == clif::block_of(func, high);
            (is_same_block && analyses.is_available(word, low)).then_some(Self { low, high, word })
        })
    }
}

/// Returns the 64-bit sum whose carry `flag` is, as 0 or 1.
fn carrying_sum(func: &Function, flag: Value) -> Option<Inst> {
    if !matches!(
        clif::definition(func, flag)?.0,
        Opcode::Uextend | Opcode::Select
    ) || !condition::is_flag(func, flag)
    {
        return None;
    }
    let (sum, operand) = match condition::comparison(func, flag) {
        (IntCC::UnsignedLessThan, sum, Some(operand)) => (sum, operand),
        (IntCC::UnsignedGreaterThan, operand, Some(sum)) => (sum, operand),
        _ => return None,
    };
    let (Opcode::Iadd, &[a, b]) = clif::definition(func, sum)? else {
        return None;
    };
    // A counter is better left for the loop passes to see.
    let is_carry = func.dfg.value_type(sum) == I64
        && (operand == a || operand == b)
        && Constant::of(func, b).is_none();
    is_carry.then(|| func.dfg.value_def(sum).unwrap_inst())
}
