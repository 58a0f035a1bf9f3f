//! Loop strength reduction: gives a loop as few counters as its addresses and its exit need.
//!
//! ```text
//! loop(i, p):                        loop(k, q):
//!     x = load a + 4 * sext(i)           x = load a + 4 * k
//!     store x, p                 =>      store x, b + 8 * k
//!     store x, c + 100 * sext(i)         store x, q
//!     i += 1; p += 8                     k += 1; q += 100
//!     while i < n                        while k != limit
//! ```
//!
//! An address that is a linear function of the iteration becomes a base plus a scaled counter,
//! which is one of Cranelift's address modes. All such addresses share that counter, and so does
//! the exit test if it can. An address whose step is not 1, 2, 4 or 8 times the counter's gets a
//! pointer of its own, which each iteration advances. So one rewrite merges counters, widens them
//! and removes multiplications.
//!
//! Each address equals `start + iteration × step` modulo 2⁶⁴, which is what the new code computes.
//! An extension counts as linear only if its operand is proved not to wrap. The shared counter
//! starts at zero, so each address is made from its own start, and never from another array's
//! pointer. The new exit test is an equality, so it is used only if the counter cannot meet the
//! limit in an earlier iteration.
//!
//! Only innermost loops with one back edge are rewritten, and only their 64-bit addresses outside
//! cold blocks. A loop is left alone if it makes calls, or if the rewrite would save no
//! instruction.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value};
use rustc_hash::FxHashSet;

use crate::analysis::Analyses;
use crate::analysis::gated::{Gated, Kind, Node, Recurrence};
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::{AddRec, Point, Prover};
use crate::clif::access::{self, Address};
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::clif::{self, effects};
use crate::transform::Editor;
use crate::transform::edit::expand::{Expander, Expansion};

/// The size of the largest loop that is examined.
const MAX_LOOP_SIZE: u32 = 200;
/// The most groups of accesses that are rewritten in one loop. Each takes a register.
const MAX_GROUPS: usize = 8;

/// Loads and stores, each with its offset from a common address.
type Accesses = Vec<(Inst, i32)>;

/// Accesses whose addresses differ only by constants.
struct Group {
    address: AddRec,
    accesses: Accesses,
}

/// How a group's address is to be computed.
struct GroupPlan {
    start: Expansion,
    mode: AddressMode,
    accesses: Accesses,
}

enum AddressMode {
    /// The start, plus the shared counter times this scale.
    Indexed { scale: i64 },
    /// A new parameter, which each iteration advances.
    Pointer { step: Expansion },
}

/// An exit test on the shared counter.
struct ExitTest {
    latch: Edge,
    /// The counter's next value in the iteration that does not take `latch`.
    limit: Expansion,
}

struct Plan {
    /// The step of the shared counter, or zero if there is none.
    unit: i64,
    /// A parameter that already counts from zero by `unit`.
    existing_counter: Option<Value>,
    exit_test: Option<ExitTest>,
    groups: Vec<GroupPlan>,
    /// The instructions that each iteration saves.
    saving: usize,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let mut candidates = NaturalLoop::innermost(func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|lp| !lp.makes_calls(func) && is_promising(func, lp));
    let plans = editor.analyses().plan_loops(&candidates, best_plan);

    for (mut lp, plan) in plans {
        let saving = plan.saving;
        if editor.permit_block(lp.header, "loops given new counters", |_| {
            format!("saves {saving} counters, extensions and multiplications")
        }) {
            apply(editor.func_mut(), &mut lp, plan);
        }
    }
}

/// A cheap sign that there is something to save.
fn is_promising(func: &Function, lp: &NaturalLoop) -> bool {
    let is_access = |inst| Address::of(func, inst).is_some();
    if lp.only_latch().is_none() || !lp.hot_insts(func).any(is_access) {
        return false;
    }
    let params = func.dfg.block_params(lp.header);
    let integer_params = params
        .iter()
        .filter(|&&param| func.dfg.value_type(param).is_int());
    // Several counters may merge. A single one gains only if something costly can go.
    match integer_params.count() {
        0 => false,
        1 => lp.hot_insts(func).any(|inst| is_costly(func, inst)),
        _ => true,
    }
}

/// Whether `inst` is an extension or a multiplication that no address mode can absorb.
fn is_costly(func: &Function, inst: Inst) -> bool {
    let is_scale = |factor: u128| access::is_scale(factor as i64);
    match func.dfg.insts[inst] {
        InstructionData::Unary { opcode, .. } => {
            matches!(opcode, Opcode::Uextend | Opcode::Sextend)
        }
        InstructionData::Binary {
            opcode: Opcode::Imul,
            args: [_, factor],
        } => !Constant::of(func, factor).is_some_and(|factor| is_scale(factor.bits())),
        InstructionData::Binary {
            opcode: Opcode::Ishl,
            args: [_, amount],
        } => !Constant::of(func, amount).is_some_and(|amount| is_scale(1 << (amount.bits() % 64))),
        _ => false,
    }
}

/// Tries each unit that the shared counter could have, smallest first, and then having none.
fn best_plan(prover: &mut Prover, lp: &NaturalLoop) -> Option<Plan> {
    let groups = group_accesses(prover, lp);
    let params = prover.func.dfg.block_params(lp.header);
    let mut units: Vec<_> = params
        .iter()
        .filter_map(|&param| step_from_zero(prover, lp, param))
        .collect();
    for group in &groups {
        if let Some(step) = constant_step(prover, group.address) {
            // The counter may count iterations, or bytes.
            units.extend([step.signum(), step]);
        }
    }
    units.sort_unstable_by_key(|unit| (unit.unsigned_abs(), *unit));
    units.dedup();
    units.push(0);

    let costly = costly_values(prover, lp);
    let mut best: Option<Plan> = None;
    for unit in units {
        if let Some(plan) = plan(prover, lp, &groups, &costly, unit)
            && best.as_ref().is_none_or(|best| plan.saving > best.saving)
        {
            best = Some(plan);
        }
    }
    best
}

/// Sorts the hot accesses whose addresses move linearly into groups.
fn group_accesses(prover: &mut Prover, lp: &NaturalLoop) -> Vec<Group> {
    let mut groups = Vec::<Group>::new();
    for inst in lp.hot_insts(prover.func) {
        let Some((address, offset)) = linear_address(prover, lp, inst) else {
            continue;
        };
        let has_same_address = |group: &Group| {
            group.address.start == address.start && group.address.step == address.step
        };
        if let Some(index) = groups.iter().position(has_same_address) {
            groups[index].accesses.push((inst, offset));
        } else if groups.len() < MAX_GROUPS {
            let accesses = vec![(inst, offset)];
            groups.push(Group { address, accesses });
        }
    }
    groups
}

/// Splits the 64-bit address of `inst` into a linear function that moves, and a constant offset.
fn linear_address(prover: &mut Prover, lp: &NaturalLoop, inst: Inst) -> Option<(AddRec, i32)> {
    let func = prover.func;
    let address = Address::movable(func, inst, prover.analyses.target())?;
    if func.dfg.value_type(address.base) != I64 {
        return None;
    }
    let block = clif::block_of(func, inst);
    let base = prover.seen_at(address.base, block);
    let linear = prover.at(Point::start_of(block)).linear(base, lp.depth)?;
    if constant_step(prover, linear) == Some(0) {
        return None;
    }
    // With the constant in the offset, neighbours such as `a[i]` and `a[i + 1]` share a group.
    let (start, addend) = prover.without_constant(linear.start);
    match access::as_offset(addend + i128::from(address.offset)) {
        Some(offset) => Some((AddRec { start, ..linear }, offset)),
        None => Some((linear, address.offset)),
    }
}

fn constant_step(gated: &Gated, linear: AddRec) -> Option<i64> {
    let step = gated.graph.as_constant(linear.step)?;
    Some(step.signed() as i64)
}

/// Returns the step of `param`, if it is a 64-bit counter of `lp` that starts at zero.
fn step_from_zero(gated: &Gated, lp: &NaturalLoop, param: Value) -> Option<i64> {
    let term = &gated.graph[gated.node(param)];
    let Kind::Mu(depth, Recurrence::Step(step)) = term.kind else {
        return None;
    };
    let start = gated.graph.as_constant(term.operands[0])?;
    (depth == lp.depth && term.ty == I64 && start.bits() == 0).then_some(step.signed() as i64)
}

/// Plans for a shared counter that steps by `unit`, or for none if that is zero. Returns `None` if
/// this would save nothing.
fn plan(
    prover: &mut Prover,
    lp: &NaturalLoop,
    groups: &[Group],
    costly: &[Value],
    unit: i64,
) -> Option<Plan> {
    let analyses = prover.analyses;
    let latch = lp.only_latch()?;
    let params = analyses.func.dfg.block_params(lp.header);
    let existing_counter = params
        .iter()
        .copied()
        .find(|&param| step_from_zero(prover, lp, param) == Some(unit));
    let scales: Vec<_> = groups
        .iter()
        .map(|group| scale_of(prover, group, unit))
        .collect();
    let new_pointers = scales.iter().filter(|scale| scale.is_none()).count();
    let needs_new_counter = unit != 0 && existing_counter.is_none();
    let added = new_pointers + usize::from(needs_new_counter);
    if costly.len() <= added {
        return None;
    }
    let mut exit_test = plan_exit_test(prover, lp, latch, unit);

    // Weigh the costly values that would die against the counters that would be added.
    let count_dead = |replaced_branch| {
        let needed = needed_values(analyses, lp, groups, existing_counter, replaced_branch);
        costly
            .iter()
            .filter(|value| !needed.contains(value))
            .count()
    };
    let branch = clif::terminator(analyses.func, latch.from);
    let removed = count_dead(exit_test.is_some().then_some(branch));
    if removed <= added {
        return None;
    }
    // Keep the old exit test, unless a new one lets something more die.
    if exit_test.is_some() && removed <= count_dead(None) {
        exit_test = None;
    }

    Some(Plan {
        unit,
        existing_counter,
        exit_test,
        groups: plan_groups(prover, lp, groups, &scales)?,
        saving: removed - added,
    })
}

/// Returns the scale by which an address mode can make the step of `group` from `unit`.
fn scale_of(gated: &Gated, group: &Group, unit: i64) -> Option<i64> {
    let step = constant_step(gated, group.address)?;
    if step.checked_rem(unit) != Some(0) {
        return None;
    }
    let scale = step / unit;
    access::is_scale(scale).then_some(scale)
}

/// Linear function test replacement: plans to decide `latch` by a counter that steps by `unit`.
fn plan_exit_test(
    prover: &mut Prover,
    lp: &NaturalLoop,
    latch: Edge,
    unit: i64,
) -> Option<ExitTest> {
    let last = last_count(prover, lp, latch, unit)?;
    // The new test compares the counter after its step.
    let limit = prover.graph.plus(last, unit.into());
    let limit = Expander::new(prover, lp).expand(limit)?;
    Some(ExitTest { latch, limit })
}

/// Returns the value of a counter that steps by `unit`, in the iteration that does not take
/// `latch`. Returns `None` if the counter could wrap round to that value earlier.
fn last_count(gated: &mut Gated, lp: &NaturalLoop, latch: Edge, unit: i64) -> Option<Node> {
    let exits = gated.counted_exits(lp.id);
    let count = exits.into_iter().find(|exit| exit.stays == latch)?.count;
    let width = gated.graph[count.iteration].ty.bits();

    // The old test fires just when `iteration × unit` wraps to `distance.total`. The new one then
    // fires in the same iteration, or likewise never, so the proviso does not matter.
    if let Some(distance) = count.distance
        && width == 64
        && distance.step == i128::from(unit)
    {
        return Some(distance.total);
    }
    // The counter repeats after 2^(64 - the trailing zeros of its step) iterations, and the count
    // may be up to 2^width - 1. A `unit` of zero, which means no counter, is refused here too.
    let may_repeat = width + unit.trailing_zeros() > 64;
    // If a proviso fails, the old test never fires, but the new one would.
    if count.proviso.is_some() || may_repeat {
        return None;
    }
    let iteration = gated.graph.resize(count.iteration, I64);
    let unit = gated.number(I64, unit.into());
    Some(gated.graph.binary(Opcode::Imul, iteration, unit))
}

/// Returns the parameters, extensions and multiplications that each iteration must compute anew.
fn costly_values(gated: &Gated, lp: &NaturalLoop) -> Vec<Value> {
    let func = gated.func;
    let params = func.dfg.block_params(lp.header);
    lp.hot_insts(func)
        .filter(|&inst| is_costly(func, inst))
        .map(|inst| func.dfg.first_result(inst))
        .chain(params.iter().copied())
        .filter(|&value| gated.graph.level(gated.node(value)) == lp.depth)
        .collect()
}

/// Returns the values that the loop still needs once `groups` have new addresses, and
/// `replaced_branch` has a new condition.
fn needed_values(
    analyses: Analyses,
    lp: &NaturalLoop,
    groups: &[Group],
    existing_counter: Option<Value>,
    replaced_branch: Option<Inst>,
) -> FxHashSet<Value> {
    let func = analyses.func;
    let live_out = analyses.live_out_values();
    let mut roots: Vec<_> = lp
        .values(func)
        .filter(|&value| live_out.contains(value))
        .collect();
    roots.extend(existing_counter);
    for exit in lp.exits() {
        roots.extend(exit.args(func).filter_map(|arg| arg.as_value()));
    }
    for inst in lp.insts(func) {
        if effects::is_pure(func.dfg.insts[inst].opcode()) {
            continue;
        }
        let mut accesses = groups.iter().flat_map(|group| &group.accesses);
        let is_rewritten =
            accesses.any(|&(access, _)| access == inst) || replaced_branch == Some(inst);
        // The address or condition that is replaced is the last operand.
        let operands = func.dfg.inst_args(inst).iter().rev();
        roots.extend(operands.skip(usize::from(is_rewritten)));
    }
    lp.backward_slice(func, roots, effects::is_pure)
}

/// Indexes each group that has a scale, and gives each other group a pointer.
fn plan_groups(
    prover: &mut Prover,
    lp: &NaturalLoop,
    groups: &[Group],
    scales: &[Option<i64>],
) -> Option<Vec<GroupPlan>> {
    let mut expander = Expander::new(prover, lp);
    let mut plans = Vec::new();
    for (group, &scale) in groups.iter().zip(scales) {
        let mode = match scale {
            Some(scale) => AddressMode::Indexed { scale },
            None => AddressMode::Pointer {
                step: expander.expand(group.address.step)?,
            },
        };
        let start = expander.expand(group.address.start)?;
        let accesses = group.accesses.clone();
        plans.push(GroupPlan {
            start,
            mode,
            accesses,
        });
    }
    Some(plans)
}

fn apply(func: &mut Function, lp: &mut NaturalLoop, plan: Plan) {
    let jump = lp.preheader(func);
    let zero = clif::before(func, jump).ins().iconst(I64, 0);
    let unit = clif::before(func, jump).ins().iconst(I64, plan.unit);
    let counter = match plan.existing_counter {
        Some(counter) => counter,
        // A placeholder: such a plan has no indexed group and no exit test.
        None if plan.unit == 0 => zero,
        None => lp.add_counter(func, zero, unit),
    };

    for group in plan.groups {
        let start = group.start.emit(&mut clif::before(func, jump));
        let address = match group.mode {
            AddressMode::Indexed { scale } => {
                let top = clif::first_inst(func, lp.header);
                access::indexed(&mut clif::before(func, top), start, counter, scale)
            }
            AddressMode::Pointer { step } => {
                let step = step.emit(&mut clif::before(func, jump));
                lp.add_counter(func, start, step)
            }
        };
        for (inst, offset) in group.accesses {
            access::set_address(func, inst, address, offset);
        }
    }

    if let Some(ExitTest { latch, limit }) = plan.exit_test {
        let limit = limit.emit(&mut clif::before(func, jump));
        let branch = clif::terminator(func, latch.from);
        let stays_if_true = latch.index == 0;
        let cond = if stays_if_true {
            IntCC::NotEqual
        } else {
            IntCC::Equal
        };
        let mut at = clif::before(func, branch);
        let next = at.ins().iadd(counter, unit);
        let condition = at.ins().icmp(cond, next, limit);
        func.dfg.inst_args_mut(branch)[0] = condition;
    }
}
