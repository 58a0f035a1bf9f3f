//! Address-mode folding: rewrites an address as `base + index × scale + offset`, which one
//! instruction can access.
//!
//! ```text
//! load a + (i - 1) * 8     =>    load (a + (i << 3)), offset -8
//! load a + (row + i)       =>    load (a + row) + i            ; only i varies in the loop
//! load a + extend(4i + 1)  =>    load (a + extend(4i)), offset 1
//! ```
//!
//! Constants move into the offset, even from under a scale. The loop-invariant terms are summed
//! first, so that Cranelift computes their sum before the loop. Sums and products wrap alike in any
//! order, so the address is the same. A constant leaves an extension only if adding it carries
//! nothing. Cold blocks and 32-bit addresses are left alone.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value};
use smallvec::{SmallVec, smallvec};

use crate::analysis::Analyses;
use crate::analysis::control::Loop;
use crate::clif;
use crate::clif::access::{self, Address};
use crate::clif::constant::Constant;
use crate::transform::Editor;

/// The most values of one address whose definitions are examined.
const MAX_STEPS: u32 = 8;

/// `value × scale`.
#[derive(Clone, Copy)]
struct Term {
    value: Value,
    /// How `value` is extended first, if it is narrow.
    extension: Option<Opcode>,
    scale: i64,
}

/// An address as `Σ invariant + Σ varying + offset`.
#[derive(Default)]
struct AddressMode {
    invariant: SmallVec<[Term; 3]>,
    /// The terms that could not be taken further apart.
    varying: SmallVec<[Term; 2]>,
    offset: i64,
    /// Whether it exposes a constant or a scale that Cranelift would not have found.
    beats_cranelift: bool,
}

struct Rewrite {
    access: Inst,
    old_base: Value,
    mode: AddressMode,
}

pub fn run(editor: &mut Editor) {
    for rewrite in find_rewrites(editor.analyses()) {
        let message = |_: &Function| format!("{} fits an address mode", rewrite.old_base);
        if editor.permit(rewrite.access, "addresses respelled", message) {
            apply_mode(editor.func_mut(), rewrite.access, rewrite.mode);
        }
    }
}

fn find_rewrites(analyses: Analyses) -> Vec<Rewrite> {
    let Analyses { func, cfg, .. } = analyses;
    let mut matcher = Matcher {
        analyses,
        lp: None,
        compared: EntitySet::new(),
    };
    let mut rewrites = Vec::new();
    for &block in cfg.order() {
        if func.layout.is_cold(block) {
            continue;
        }
        matcher.lp = cfg.loops().innermost(block);
        for inst in func.layout.block_insts(block) {
            if let InstructionData::IntCompare { args, .. } = func.dfg.insts[inst] {
                matcher.compared.extend(args);
            } else if let Some(address) = Address::movable(func, inst, analyses.target())
                && func.dfg.value_type(address.base) == I64
                && let Some(mode) = matcher.better_mode(address)
            {
                rewrites.push(Rewrite {
                    access: inst,
                    old_base: address.base,
                    mode,
                });
            }
        }
    }
    rewrites
}

struct Matcher<'a> {
    analyses: Analyses<'a>,
    /// The innermost loop around the current access.
    lp: Option<Loop>,
    /// The operands of the comparisons seen so far. They are computed anyway, so taking one apart
    /// would only keep more values live.
    compared: EntitySet<Value>,
}

impl Matcher<'_> {
    /// Takes `address` apart. Returns `None` unless the result improves on how it is written.
    fn better_mode(&self, address: Address) -> Option<AddressMode> {
        let mut mode = AddressMode {
            offset: address.offset.into(),
            ..AddressMode::default()
        };
        let mut pending: SmallVec<[Term; 2]> = smallvec![Term::new(address.base, 1)];
        let mut steps = 0;
        while let Some(term) = pending.pop() {
            let Term { value, scale, .. } = term;
            steps += 1;
            if steps > MAX_STEPS || self.compared.contains(value) {
                mode.varying.push(term);
                continue;
            }
            if let Some((narrow, addend)) = self.without_narrow_addend(term) {
                mode.offset = mode.offset.checked_add(scale.wrapping_mul(addend))?;
                mode.beats_cranelift = true;
                mode.varying.push(narrow);
                continue;
            }
            let Some((opcode, &[x, y])) = clif::definition(self.analyses.func, value) else {
                mode.varying.push(term);
                continue;
            };

            let is_only_varying_term = mode.varying.is_empty() && pending.is_empty();
            // A term can be an index only if another term can be the base.
            let has_base = !mode.invariant.is_empty() || !is_only_varying_term;
            let may_scale = has_base && mode.varying.iter().all(|other| other.scale == 1);
            let constant = Constant::of(self.analyses.func, y).map(|y| y.signed() as i64);

            match (opcode, constant) {
                // A constant addend moves into the offset.
                (Opcode::Iadd | Opcode::Isub, Some(constant)) => {
                    let addend = scale.wrapping_mul(constant);
                    mode.offset = match opcode {
                        Opcode::Iadd => mode.offset.checked_add(addend)?,
                        _ => mode.offset.checked_sub(addend)?,
                    };
                    mode.beats_cranelift |= has_base || self.is_invariant(value);
                    pending.push(Term::new(x, scale));
                }
                // A constant factor moves into the scale.
                (Opcode::Imul | Opcode::Ishl, Some(constant))
                    if may_scale && let Some(scale) = combined_scale(scale, opcode, constant) =>
                {
                    // Cranelift would turn `x * 2` into an addition.
                    mode.beats_cranelift |= opcode == Opcode::Imul && constant == 2;
                    pending.push(Term::new(x, scale));
                }
                // An invariant addend moves into the base.
                (Opcode::Iadd, None)
                    if is_only_varying_term
                        && let Some((invariant, varying)) = self.invariant_and_varying(x, y) =>
                {
                    mode.invariant.push(Term::new(invariant, scale));
                    pending.push(Term::new(varying, scale));
                }
                // Any other outermost sum gives the base and the index.
                (Opcode::Iadd, None) if !has_base && !self.is_invariant(value) => {
                    pending.push(Term::new(y, 1));
                    pending.push(Term::new(x, 1));
                }
                _ => mode.varying.push(term),
            }
        }

        let is_better = mode.beats_cranelift || mode.invariant.len() > 1;
        let offset_fits = access::as_offset(mode.offset.into()).is_some();
        (is_better && offset_fits).then_some(mode)
    }

    /// Splits `extend(x + c)` into `extend(x)` and `c`, if `c` only sets bits that are clear in `x`.
    fn without_narrow_addend(&self, term: Term) -> Option<(Term, i64)> {
        let func = self.analyses.func;
        let (extension @ (Opcode::Uextend | Opcode::Sextend), &[sum]) =
            clif::definition(func, term.value)?
        else {
            return None;
        };
        let (Opcode::Iadd | Opcode::Bor, &[x, addend]) = clif::definition(func, sum)? else {
            return None;
        };
        let addend = Constant::of(func, addend)?.signed() as i64;
        if addend <= 0 || self.analyses.local_range(x).bits & addend as u64 != 0 {
            return None;
        }
        let narrow = Term {
            value: x,
            extension: Some(extension),
            scale: term.scale,
        };
        Some((narrow, addend))
    }

    fn is_invariant(&self, value: Value) -> bool {
        self.lp
            .is_some_and(|lp| self.analyses.is_invariant(lp, value))
    }

    /// If just one of `x` and `y` is invariant, returns that one and then the other.
    fn invariant_and_varying(&self, x: Value, y: Value) -> Option<(Value, Value)> {
        if self.is_invariant(x) && !self.is_invariant(y) {
            Some((x, y))
        } else if self.is_invariant(y) && !self.is_invariant(x) {
            Some((y, x))
        } else {
            None
        }
    }
}

impl Term {
    fn new(value: Value, scale: i64) -> Self {
        Self {
            value,
            extension: None,
            scale,
        }
    }

    /// Returns its value in 64 bits, not yet scaled.
    fn extended(self, at: &mut FuncCursor) -> Value {
        match self.extension {
            Some(Opcode::Sextend) => at.ins().sextend(I64, self.value),
            Some(_) => at.ins().uextend(I64, self.value),
            None => self.value,
        }
    }
}

/// Returns `scale` multiplied or shifted by `constant`, if an address mode can have that scale.
fn combined_scale(scale: i64, opcode: Opcode, constant: i64) -> Option<i64> {
    let factor = match opcode {
        Opcode::Ishl => 1 << (constant & 63),
        _ => constant,
    };
    let combined = scale.wrapping_mul(factor);
    access::is_scale(combined).then_some(combined)
}

fn apply_mode(func: &mut Function, inst: Inst, mut mode: AddressMode) {
    // The scaled index is added last, where Cranelift's address modes look for it.
    mode.varying.sort_by_key(|term| term.scale);
    let mut terms = mode.invariant.into_iter().chain(mode.varying);
    let mut at = clif::before(func, inst);

    let base = terms.next().expect("there is a base");
    let mut address = base.extended(&mut at);
    if base.scale != 1 {
        address = at.ins().imul_imm_s(address, base.scale);
    }
    for term in terms {
        let index = term.extended(&mut at);
        address = access::indexed(&mut at, address, index, term.scale);
    }
    access::set_address(func, inst, address, mode.offset as i32);
}
