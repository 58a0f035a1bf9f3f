//! A cheap guess at where the value flow analysis, which is expensive, can find something.
//!
//! A value is promising if it is one of these, or is computed from them and from nothing opaque:
//!
//! - a load of an array that another loop has filled with something computable;
//! - a periodic variable, such as `x` in `x = 1 - x` or in `(x, y) = (y, x)`.
//!
//! A wrong guess costs time or an optimisation, but never soundness.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Inst, Opcode, StackSlot, Value, ValueDef};
use rustc_hash::FxHashMap;

use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::loops::counter;
use crate::analysis::memory::Pointers;
use crate::clif;
use crate::clif::constant::{self, Constant};
use crate::clif::edges::Edge;
use crate::clif::effects::{self, Effects};

/// The most additions that are followed from an address to its base.
const MAX_ADDITIONS: usize = 5;
/// The most parameters that a value is followed through, as they pass it round.
const MAX_PERIOD: usize = 4;

/// A guess at the array that an address points into.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Array {
    Private(StackSlot),
    /// The array at this base. Any write that is not to a private slot may overlap it.
    Shared(Value),
}

/// The state of one walk over the function.
struct Scan<'a> {
    analyses: Analyses<'a>,
    pointers: &'a Pointers,
    promising: EntitySet<Value>,
    /// The values that vary with a loop in a way that no formula is likely to give.
    opaque: EntitySet<Value>,
    /// The arrays that hold something computable, each with the loop that filled it.
    filled: FxHashMap<Array, Loop>,
}

/// Returns the promising values of the function.
pub fn values(analyses: Analyses) -> EntitySet<Value> {
    let Analyses { func, cfg, .. } = analyses;
    if !cfg.order().iter().any(|&block| cfg.is_header(block)) {
        return EntitySet::new();
    }
    let mut scan = Scan {
        analyses,
        pointers: analyses.pointers(),
        promising: EntitySet::new(),
        opaque: EntitySet::new(),
        filled: FxHashMap::default(),
    };
    for &block in cfg.nested_order() {
        let lp = cfg.loops().innermost(block);
        if lp.is_some() && cfg.is_header(block) {
            scan.visit_header(block);
        }
        for inst in func.layout.block_insts(block) {
            scan.visit_inst(inst, block, lp);
        }
    }
    scan.promising
}

impl Scan<'_> {
    fn visit_header(&mut self, header: Block) {
        let Analyses { func, cfg, .. } = self.analyses;
        for (position, &param) in func.dfg.block_params(header).iter().enumerate() {
            if is_periodic(func, cfg, header, position) {
                self.promising.insert(param);
            } else if counter::step(func, cfg, param).is_none() {
                self.opaque.insert(param);
            }
        }
    }

    /// `lp` is the innermost loop around `block`, which holds `inst`.
    fn visit_inst(&mut self, inst: Inst, block: Block, lp: Option<Loop>) {
        let Analyses { func, cfg, .. } = self.analyses;
        let operands = func.dfg.inst_args(inst);
        let is_pure = effects::is_pure(func.dfg.insts[inst].opcode());
        let has_opaque_operand = contains_any(&self.opaque, operands);
        let access = self.analyses.access(inst);
        let array = access.map(|access| self.array_at(access.address));
        let is_load = access.is_some_and(|access| access.stored.is_none());

        // Classify the results.
        let has_promising_source = match array {
            Some(array) if is_load => self.is_filled_by_other_loop(array, lp),
            _ => is_pure && contains_any(&self.promising, operands),
        };
        for &result in func.dfg.inst_results(inst) {
            if has_promising_source && !has_opaque_operand {
                self.promising.insert(result);
            } else if has_opaque_operand || (!is_pure && lp.is_some()) {
                self.opaque.insert(result);
            }
        }

        // Track what the arrays hold.
        if !is_pure && self.analyses.effects(inst).intersects(Effects::WRITES) {
            self.forget_overlapping(array);
        }
        if let Some(store) = access
            && let Some(array) = array
            && !is_load
        {
            // A store at an opaque address may change any element. An opaque value spoils only
            // some.
            if self.opaque.contains(store.address) {
                self.filled.remove(&array);
            } else if let Some(lp) = lp
                && !has_opaque_operand
                && is_indexed(func, array, store.address)
                && runs_in_each_counted_iteration(func, cfg, lp, block)
            {
                self.filled.entry(array).or_insert(lp);
            }
        }
    }

    fn is_filled_by_other_loop(&self, array: Array, lp: Option<Loop>) -> bool {
        self.filled
            .get(&array)
            .is_some_and(|&filler| Some(filler) != lp)
    }

    /// Forgets the other arrays that a write may overlap. `written` is its own array, if known.
    fn forget_overlapping(&mut self, written: Option<Array>) {
        if let Some(Array::Private(_)) = written {
            return;
        }
        self.filled
            .retain(|&array, _| matches!(array, Array::Private(_)) || Some(array) == written);
    }

    fn array_at(&self, address: Value) -> Array {
        if let Some(slot) = self.pointers.private_slot(address) {
            return Array::Private(slot);
        }
        // Guess that the base is the left operand of each addition.
        let mut base = address;
        for _ in 0..MAX_ADDITIONS {
            let Some((Opcode::Iadd, operands)) = clif::definition(self.analyses.func, base) else {
                break;
            };
            base = operands[0];
        }
        Array::Shared(base)
    }
}

fn contains_any(set: &EntitySet<Value>, values: &[Value]) -> bool {
    values.iter().any(|&value| set.contains(value))
}

/// Returns false if `address` is only a constant away from the base of a shared `array`.
fn is_indexed(func: &Function, array: Array, address: Value) -> bool {
    let (base, _) = constant::strip_constant_addends(func, address);
    array != Array::Shared(base)
}

/// Whether `lp` has a counter, and runs `block` in each iteration.
fn runs_in_each_counted_iteration(
    func: &Function,
    cfg: &ControlFlow,
    lp: Loop,
    block: Block,
) -> bool {
    let params = func.dfg.block_params(cfg.loops().header(lp));
    let has_counter = params
        .iter()
        .any(|&param| counter::step(func, cfg, param).is_some());
    has_counter && cfg.dominates_latches(lp, block)
}

/// Whether the parameter of `header` at `position` starts from a constant, and then repeats.
fn is_periodic(func: &Function, cfg: &ControlFlow, header: Block, position: usize) -> bool {
    let incoming = cfg.incoming(header);
    let (Some(entry), Some(&latch)) = (incoming.first(), incoming.last()) else {
        return false;
    };
    let start = entry.value(func, position);
    start.is_some_and(|start| Constant::of(func, start).is_some())
        && (is_flip_flop(func, header, latch, position)
            || is_rotated(func, header, latch, position))
}

/// Whether `latch` passes `c - x` or `x ^ c` to the parameter `x` at `position`, for a constant
/// `c`.
fn is_flip_flop(func: &Function, header: Block, latch: Edge, position: usize) -> bool {
    let param = func.dfg.block_params(header)[position];
    let next = latch.value(func, position);
    match next.and_then(|next| clif::definition(func, next)) {
        Some((Opcode::Isub, &[c, x]) | (Opcode::Bxor, &[x, c])) => {
            x == param && Constant::of(func, c).is_some()
        }
        _ => false,
    }
}

/// Whether `latch` passes the parameter at `position` round a cycle of two or more parameters.
fn is_rotated(func: &Function, header: Block, latch: Edge, position: usize) -> bool {
    let mut current = position;
    for period in 1..=MAX_PERIOD {
        let Some(argument) = latch.value(func, current) else {
            return false;
        };
        current = match func.dfg.value_def(argument) {
            ValueDef::Param(block, source) if block == header => source,
            _ => return false,
        };
        if current == position {
            return period > 1;
        }
    }
    false
}
