//! Superword-level parallelism: packs like operations of straight-line code into vectors, where
//! their results are stored side by side.
//!
//! ```text
//! x = a[0] × k;  y = a[1] × k
//! b[0] = x;      b[1] = y            =>        b[0..2] = a[0..2] × splat(k)
//! ```
//!
//! The stores are made together, where the last one was, and the loads just before that. So nothing
//! that they pass may trap, or touch their bytes. The same bytes are read and written. A load that
//! cannot move stays a scalar, and the stores stay as they are unless the vectors cost less.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Value};
use rustc_hash::FxHashMap;

use super::kernel::{Array, Expr, Exprs, Kernel, Kind, Place, Store};
use super::round::{Emitter, Packing, Position, Round};
use super::{is_profitable, vector_flags};
use crate::analysis::Analyses;
use crate::analysis::cost::size;
use crate::analysis::memory::Overlap;
use crate::analysis::symbolic::Sign;
use crate::clif;
use crate::clif::access::{self, Access};
use crate::clif::effects::Effects;
use crate::clif::simd::Simd;
use crate::transform::Editor;

/// How many of the stores that follow one are searched for its neighbours.
const MAX_STORES_AHEAD: usize = 16;
/// The most instructions that an access moves past. This also bounds the recursion.
const MAX_DISTANCE: usize = 160;
/// Loads that are further apart than this do not count as one array.
const MAX_OFFSET: i64 = 1 << 12;

type Candidate = (Inst, Access);

struct Plan {
    stores: Vec<Inst>,
    last: Inst,
    round: Round,
    /// The address of each array.
    bases: Vec<Value>,
}

pub fn run(editor: &mut Editor) {
    if editor.target().simd == Simd::None {
        return;
    }
    let analyses = editor.analyses();
    let mut uses = None;
    let mut plans = Vec::new();
    for block in analyses.func.layout.blocks() {
        for group in groups(analyses, block) {
            let uses = uses.get_or_insert_with(|| count_uses(analyses.func));
            plans.extend(plan(analyses, &group, uses));
        }
    }

    for plan in plans {
        let count = plan.stores.len();
        let message = |_: &Function| format!("{count} stores, and what they store, share vectors");
        if editor.permit(plan.last, "stores packed", message) {
            apply(editor.func_mut(), &plan);
        }
    }
}

fn apply(func: &mut Function, plan: &Plan) {
    let at = &mut clif::before(func, plan.last);
    let position = Position {
        addresses: &plan.bases,
        ahead: 0,
    };
    let mut emitter = Emitter::new(&plan.round, at, &plan.bases);
    emitter.begin(at, position, &[]);
    emitter.finish(at, position);
    for &store in &plan.stores {
        func.layout.remove_inst(store);
    }
}

fn count_uses(func: &Function) -> SecondaryMap<Value, u32> {
    let mut uses = SecondaryMap::new();
    for inst in clif::insts(func) {
        clif::for_each_operand(&func.dfg, inst, |value| uses[value] += 1);
    }
    uses
}

/// Returns `inst` if it is an access that cannot trap, and could be one lane of a vector's.
fn as_lane(analyses: Analyses, inst: Inst) -> Option<Access> {
    let access = analyses.access(inst)?;
    let dfg = &analyses.func.dfg;
    let value = access.stored.unwrap_or_else(|| dfg.first_result(inst));
    let is_native = access.is_in_native_order(analyses.target());
    let has_room = access::as_offset(i128::from(access.offset).abs() + 2 * i128::from(MAX_OFFSET));
    let fits = Simd::has_lanes_of(dfg.value_type(value)) && has_room.is_some();
    (fits && is_native && access.flags.notrap()).then_some(access)
}

/// Returns the stores of computed values that lie side by side, each group by rising addresses.
fn groups(analyses: Analyses, block: Block) -> Vec<Vec<Candidate>> {
    let func = analyses.func;
    let is_computed = |value| {
        let inst = func.dfg.value_def(value).inst();
        inst.is_some_and(|inst| {
            let is_plain = !func.dfg.inst_args(inst).is_empty() && analyses.access(inst).is_none();
            is_plain && func.layout.inst_block(inst) == Some(block)
        })
    };
    let mut stores = Vec::new();
    for inst in func.layout.block_insts(block) {
        if func.dfg.insts[inst].opcode().can_store()
            && let Some(access) = as_lane(analyses, inst)
            && access.stored.is_some_and(is_computed)
        {
            stores.push(Some((inst, access)));
        }
    }
    if stores.len() < 2 || func.layout.is_cold(block) {
        return Vec::new();
    }

    let mut groups = Vec::new();
    for index in 0..stores.len() {
        if let Some(first) = stores[index] {
            let end = stores.len().min(index + MAX_STORES_AHEAD);
            groups.extend(take_neighbours(analyses, first.1, &mut stores[index..end]));
        }
    }
    groups
}

/// Takes from `stores` the first of them, `first`, with as many of its neighbours as fill a vector
/// or the low part of one.
fn take_neighbours(
    analyses: Analyses,
    first: Access,
    stores: &mut [Option<Candidate>],
) -> Option<Vec<Candidate>> {
    let size = i64::from(first.ty.bytes());
    let mut by_distance = FxHashMap::default();
    for (index, store) in stores.iter().enumerate() {
        if let Some((_, other)) = store
            && other.ty == first.ty
            && analyses.scope.work.try_spend(1)
            && let Some(distance) = distance(analyses, &first, other)
        {
            by_distance.entry(distance).or_insert(index);
        }
    }
    let run = |direction: i64| {
        let distances = (1..).map(move |count| count * direction * size);
        distances.map_while(|distance| by_distance.get(&distance).copied())
    };
    let mut indices: Vec<usize> = run(-1).collect();
    indices.reverse();
    indices.push(0);
    indices.extend(run(1));

    let count = indices.len().min(analyses.target().simd.lanes(first.ty));
    indices.truncate(1 << count.ilog2());
    (indices.len() > 1).then(|| {
        indices
            .iter()
            .filter_map(|&index| stores[index].take())
            .collect()
    })
}

/// Returns how many bytes after `first` `other` starts, if they could be parts of one access.
fn distance(analyses: Analyses, first: &Access, other: &Access) -> Option<i64> {
    if vector_flags(first) != vector_flags(other) {
        return None;
    }
    let distance = analyses.distance(&analyses.location(first), &analyses.location(other))?;
    (distance.abs() < MAX_OFFSET).then_some(distance)
}

/// Turns what a group stores into a kernel.
struct Packer<'a> {
    analyses: Analyses<'a>,
    stores: Vec<Inst>,
    /// The instructions before the last store, nearest first.
    window: Vec<Inst>,
    kernel: Kernel,
    /// The first access of each of the kernel's arrays.
    arrays: Vec<Access>,
    values: FxHashMap<Value, Expr>,
    /// The instructions that the kernel stands for, operands first.
    lifted: Vec<Inst>,
}

fn plan(analyses: Analyses, group: &[Candidate], uses: &SecondaryMap<Value, u32>) -> Option<Plan> {
    let func = analyses.func;
    let stores: Vec<Inst> = group.iter().map(|&(inst, _)| inst).collect();
    let last = *stores.iter().max_by(|&&a, &&b| func.layout.pp_cmp(a, b))?;
    let window: Vec<Inst> = clif::insts_before(func, last).take(MAX_DISTANCE).collect();
    if !analyses.scope.work.try_spend(window.len()) {
        return None;
    }
    let mut packer = Packer {
        analyses,
        stores: stores.clone(),
        window,
        kernel: Kernel::default(),
        arrays: Vec::new(),
        values: FxHashMap::default(),
        lifted: Vec::new(),
    };
    if !group
        .iter()
        .all(|(inst, access)| *inst == last || packer.can_sink(*inst, access))
    {
        return None;
    }
    for (_, access) in group {
        packer.add_store(access);
    }
    packer.kernel.narrow();

    let round = Round::plan(&packer.kernel, analyses.target().simd, 1, Packing::Packed)?;
    let pays = is_profitable(round.cost + round.setup_cost, packer.saving(uses));
    let bases = packer.arrays.iter().map(|access| access.address).collect();
    pays.then_some(Plan {
        stores,
        last,
        round,
        bases,
    })
}

impl Packer<'_> {
    /// Whether `access`, which `inst` makes, may wait until the last store.
    fn can_sink(&self, inst: Inst, access: &Access) -> bool {
        let analyses = self.analyses;
        let Some(distance) = self.window.iter().position(|&other| other == inst) else {
            return false;
        };
        let location = analyses.location(access);
        let is_store = access.stored.is_some();
        let is_harmless = |&other: &Inst| match analyses.access(other) {
            // The group's own stores come after all its loads.
            Some(_) if self.stores.contains(&other) => true,
            Some(other) if !other.flags.notrap() => false,
            Some(other) if is_store || other.stored.is_some() => {
                analyses.overlap(&location, &analyses.location(&other)) == Overlap::No
            }
            Some(_) => true,
            None => analyses.effects(other) == Effects::NONE,
        };
        analyses.scope.work.try_spend(distance) && self.window[..distance].iter().all(is_harmless)
    }

    fn place_of(&mut self, access: &Access) -> Place {
        for (array, first) in self.arrays.iter().enumerate() {
            if let Some(distance) = distance(self.analyses, first, access) {
                let offset = first.offset + distance as i32;
                return Place { array, offset };
            }
        }
        self.arrays.push(*access);
        self.kernel.arrays.push(Array {
            step: 0,
            flags: vector_flags(access),
        });
        Place {
            array: self.arrays.len() - 1,
            offset: access.offset,
        }
    }

    fn add_store(&mut self, access: &Access) {
        let place = self.place_of(access);
        let value = self.value(access.stored.expect("it is a store"));
        let value = self.kernel.exprs.resize(value, access.ty, Sign::Unsigned);
        self.kernel.stores.push(Store {
            place,
            value,
            mask: None,
        });
    }

    fn value(&mut self, value: Value) -> Expr {
        if let Some(&expr) = self.values.get(&value) {
            return expr;
        }
        let inst = self.analyses.func.dfg.value_def(value).inst();
        let expr = match inst.and_then(|inst| self.lift(inst)) {
            Some(expr) => expr,
            None => self.kernel.exprs.leaf(self.analyses, value, Kind::Scalar),
        };
        self.values.insert(value, expr);
        expr
    }

    fn lift(&mut self, inst: Inst) -> Option<Expr> {
        let func = self.analyses.func;
        let args = func.dfg.inst_args(inst);
        if args.is_empty() || !self.window.contains(&inst) {
            return None;
        }
        let expr = if let Some(access) = as_lane(self.analyses, inst) {
            if !self.can_sink(inst, &access) {
                return None;
            }
            let load = Kind::Load(self.place_of(&access));
            let loaded = self.kernel.exprs.intern(load, access.ty, &[]);
            self.kernel.exprs.extend_as(func, inst, loaded)
        } else if Exprs::can_lift(self.analyses, inst) {
            let operands: Vec<Expr> = args.iter().map(|&arg| self.value(arg)).collect();
            self.kernel.exprs.lift(func, inst, &operands)
        } else {
            return None;
        };
        self.lifted.push(inst);
        Some(expr)
    }

    /// The size of the scalar code that nothing would use any more.
    fn saving(&self, uses: &SecondaryMap<Value, u32>) -> u32 {
        let func = self.analyses.func;
        let mut lost_uses = FxHashMap::<Value, u32>::default();
        let mut saving = 0;
        for &inst in self.stores.iter().chain(self.lifted.iter().rev()) {
            let is_dead = |result| lost_uses.get(result) == Some(&uses[*result]);
            if func.dfg.inst_results(inst).iter().all(is_dead) {
                saving += size::weight(func, inst);
                for &arg in func.dfg.inst_args(inst) {
                    *lost_uses.entry(arg).or_default() += 1;
                }
            }
        }
        saving
    }
}
