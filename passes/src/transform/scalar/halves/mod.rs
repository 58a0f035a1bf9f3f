//! Wide-integer splitting: does `i128` operations on their 64-bit halves.
//!
//! ```text
//!     v3 = imul v1, v2                    v3 = imul v1, v2
//!     v4 = ushr v3, 64            →       v6, v5 = isplit v3
//!     v5 = ireduce.i64 v4
//!     v6 = ireduce.i64 v3
//! ```
//!
//! Cranelift shifts an `i128` as if the amount were unknown, and computes a low half again for each
//! `ireduce`. Once split, such operations cost little or nothing, and the other passes can see
//! which halves are constant. Each rewrite is an identity on all 128 bits.
//!
//! Sums, differences and products stay whole, since that is the only way to ask for a carry flag or
//! a widening multiplication. For the same reason `carries` makes a sum whole again.

mod carries;
mod pair;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I64, I128};
use cranelift_codegen::ir::{Block, Function, Inst, InstBuilder, Opcode, Value};
use smallvec::SmallVec;

use self::pair::Pair;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Growth;
use crate::clif::constant::Constant;
use crate::clif::{self, bytes, edges, labels};
use crate::tables::DenseSet;
use crate::transform::Editor;

/// A block with more parameters than this keeps them whole.
const MAX_PARAMS: usize = 64;

/// How an instruction is done by halves.
#[derive(Clone, Copy)]
enum Split {
    /// The same operation on each half.
    Bitwise,
    Select,
    /// A shift or a rotation by this amount.
    Shift(u32),
    /// An `ireduce`, which takes the low half.
    Low,
    /// An `isplit` of what is in halves already.
    Both,
    /// A comparison of values whose high halves are both zero.
    CompareLow(IntCC),
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let dfg = &editor.func().dfg;
    if dfg.values().any(|value| dfg.value_type(value) == I128) {
        let needs_high = values_needed_whole(editor.func(), &cfg);
        for &block in &cfg.order()[1..] {
            split_params(editor, &cfg, block);
        }
        editor.sweep(cfg.order(), |editor, _, inst| {
            let message = |_: &Function| "is done on 64-bit halves".to_owned();
            if let Some(split) = plan(editor.func(), &needs_high, inst)
                && editor.permit(inst, "operations split", message)
            {
                let results = apply(editor.func_mut(), inst, split);
                editor.replace_inst(inst, &results);
            }
        });
        editor.settle();
    }
    carries::run(editor);
}

/// Returns the values whose high halves something reads. Cranelift narrows the others by itself.
fn values_needed_whole(func: &Function, cfg: &ControlFlow) -> DenseSet<Value> {
    use Opcode::*;
    let mut needed = DenseSet::new(func.dfg.num_values());
    for &block in cfg.order().iter().rev() {
        for inst in func.layout.block_insts(block).rev() {
            let reads_high = match func.dfg.insts[inst].opcode() {
                Ireduce => false,
                Iadd | Isub | Imul | Band | Bor | Bxor => {
                    needed.contains(func.dfg.first_result(inst))
                }
                _ => true,
            };
            if reads_high {
                clif::for_each_operand(&func.dfg, inst, |operand| {
                    needed.insert(operand);
                });
            }
        }
    }
    needed
}

fn split_params(editor: &mut Editor, cfg: &ControlFlow, block: Block) {
    let func = editor.func();
    let params = func.dfg.block_params(block);
    let is_wide = |&param: &Value| func.dfg.value_type(param) == I128;
    let mut wide: SmallVec<[Value; 2]> = params.iter().copied().filter(is_wide).collect();
    // Nothing can be computed on the edge of a `try_call`.
    let ends_with_call = |from| {
        func.dfg.insts[clif::terminator(func, from)]
            .opcode()
            .is_call()
    };
    if wide.is_empty() || params.len() > MAX_PARAMS || cfg.predecessors(block).any(ends_with_call) {
        return;
    }
    let first = clif::first_inst(func, block);
    let incoming = cfg.incoming(block);
    wide.retain(|&mut param| {
        let message = |_: &Function| format!("{param} is passed in 64-bit halves");
        editor.afford(first, Growth::arguments(incoming.len()))
            && editor.permit_param(param, "parameters split", message)
    });

    for param in wide {
        let func = editor.func_mut();
        let position = func.dfg.value_def(param).num();
        for edge in incoming {
            let argument = edge.value(func, position).expect("the edge passes values");
            let branch = clif::terminator(func, edge.from);
            let halves = Pair::of(&mut clif::before(func, branch), argument);
            edge.append_arg(func, halves.low);
            edge.append_arg(func, halves.high);
        }
        let low = func.dfg.append_block_param(block, I64);
        let high = func.dfg.append_block_param(block, I64);
        let top = clif::first_inst(func, block);
        let whole = clif::before(func, top).ins().iconcat(low, high);
        labels::copy(func, param, whole);
        edges::retain_params(func, block, incoming.iter().copied(), |other| {
            other != param
        });
        editor.replace_value(param, whole);
    }
}

fn plan(func: &Function, needs_high: &DenseSet<Value>, inst: Inst) -> Option<Split> {
    use Opcode::*;
    let operands = func.dfg.inst_args(inst);
    let opcode = func.dfg.insts[inst].opcode();
    let is_wide = |value| func.dfg.value_type(value) == I128;
    match (opcode, operands) {
        (Band | Bor | Bxor | Bnot, &[x, ..]) if is_wide(x) => Some(Split::Bitwise),
        (Select, &[_, x, _]) if is_wide(x) => Some(Split::Select),
        (Ishl | Ushr | Sshr | Rotl | Rotr, &[x, amount]) if is_wide(x) => Some(Split::Shift(
            (Constant::of(func, amount)?.bits() % 128) as u32,
        )),
        (Ireduce, &[x]) if is_wide(x) && (Pair::is_split(func, x) || needs_high.contains(x)) => {
            Some(Split::Low)
        }
        (Isplit, &[x]) if is_wide(x) && Pair::is_split(func, x) => Some(Split::Both),
        (Icmp, &[x, y]) if is_wide(x) && Pair::fits_low(func, x) && Pair::fits_low(func, y) => {
            Some(Split::CompareLow(
                func.dfg.insts[inst].cond_code()?.unsigned(),
            ))
        }
        _ => None,
    }
}

/// Does `inst` by halves, in front of it, and returns its results.
fn apply(func: &mut Function, inst: Inst, split: Split) -> SmallVec<[Value; 2]> {
    let opcode = func.dfg.insts[inst].opcode();
    let operands = SmallVec::<[Value; 3]>::from_slice(func.dfg.inst_args(inst));
    let ty = func.dfg.value_type(func.dfg.first_result(inst));
    let at = &mut clif::before(func, inst);
    let result = match split {
        Split::Bitwise if opcode == Opcode::Bnot => {
            let x = Pair::of(at, operands[0]);
            x.zip(x, |x, _| at.ins().bnot(x)).whole(at)
        }
        Split::Bitwise => {
            let x = Pair::of(at, operands[0]);
            let y = Pair::of(at, operands[1]);
            let both = x.zip(y, |x, y| {
                let (half, dfg) = at.ins().Binary(opcode, I64, x, y);
                dfg.first_result(half)
            });
            both.whole(at)
        }
        Split::Select => {
            let x = Pair::of(at, operands[1]);
            let y = Pair::of(at, operands[2]);
            x.zip(y, |x, y| at.ins().select(operands[0], x, y))
                .whole(at)
        }
        Split::Shift(amount) => Pair::of(at, operands[0])
            .shifted(at, opcode, amount)
            .whole(at),
        Split::Low => {
            let low = Pair::of(at, operands[0]).low;
            bytes::resize(at, low, ty)
        }
        Split::Both => {
            let Pair { low, high } = Pair::of(at, operands[0]);
            return SmallVec::from([low, high]);
        }
        Split::CompareLow(cond) => {
            let x = Pair::of(at, operands[0]);
            let y = Pair::of(at, operands[1]);
            at.ins().icmp(cond, x.low, y.low)
        }
    };
    SmallVec::from_elem(result, 1)
}
