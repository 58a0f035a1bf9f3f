//! Known bits, followed round loops. This is what shows that a sum of tagged integers is tagged.
//!
//! ```text
//!     jump block1(1)
//! block1(v1):                   ???1, because it starts so and the back edge keeps it so
//!     v2 = iadd v1, 2           ???1
//!     jump block1(v2)
//! ```
//!
//! The solver is optimistic: a parameter starts with the bits of its first argument, and loses
//! those that any other lacks. An operand also has the bits that the tests on the way to it imply,
//! so the answers do not hold on mispredicted paths. Only the values that a question depends on are
//! visited.

mod implied;
mod known;
#[cfg(test)]
mod tests;

use cranelift_codegen::ir::{Block, Inst, InstructionData, Opcode, Value, ValueDef};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub use self::implied::{Facts, implied_by, is_bit_test};
pub use self::known::{KnownBits, all_bits};
use super::Analyses;
use super::loops::NaturalLoop;
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;

/// A solution that takes more rounds than this is given up.
const MAX_ROUNDS: usize = 12;
/// From this round on, a carry that is still climbing is taken to go all the way.
const FIRST_WIDENING_ROUND: usize = 2;
/// How many tests of one value are remembered.
const MAX_TESTS: usize = 8;
/// The work that it costs to visit a value.
const VISIT_COST: usize = 2;

pub struct Bits<'a> {
    analyses: Analyses<'a>,
    /// The values that are solved for. `None` until a path to the definition has been seen.
    values: FxHashMap<Value, Option<KnownBits>>,
    /// What tests imply about a value, from an instruction on.
    tests: FxHashMap<Value, SmallVec<[(Inst, KnownBits); 2]>>,
}

impl<'a> Bits<'a> {
    /// Finds the bits of `roots`.
    pub fn solve(analyses: Analyses<'a>, roots: impl Iterator<Item = Value>) -> Self {
        let mut bits = Self::empty(analyses);
        bits.add_slice(roots, |_| true);
        bits.iterate(analyses.cfg.order());
        bits
    }

    /// Finds the bits of `roots` in `lp`, given only what is `assumed` of values from outside it.
    pub fn solve_in_loop(
        analyses: Analyses<'a>,
        lp: &NaturalLoop,
        assumed: &[(Value, KnownBits)],
        roots: impl Iterator<Item = Value>,
    ) -> Self {
        let mut bits = Self::empty(analyses);
        bits.add_slice(roots, |value| lp.defines(analyses.func, value));
        for &(value, known) in assumed {
            let entry = bits.values.entry(value).or_default();
            *entry = Some(known.both(entry.unwrap_or_default()));
        }
        bits.iterate(lp.blocks);
        bits
    }

    /// Whether `condition`, which is a root, is sure to be non-zero or sure to be zero.
    pub fn truth(&self, condition: Value) -> Option<bool> {
        let ty = self.analyses.func.dfg.value_type(condition);
        self.at_definition(condition)?.truth(ty)
    }

    /// The bits that `value`, which is a root, has when `edge` is taken.
    pub fn along(&self, value: Value, edge: Edge) -> KnownBits {
        self.on_edge(value, edge).unwrap_or_default()
    }

    fn empty(analyses: Analyses<'a>) -> Self {
        analyses.protect_spectre_conditions();
        Self {
            analyses,
            values: FxHashMap::default(),
            tests: FxHashMap::default(),
        }
    }

    /// Adds the integers that `roots` are computed from, as far as `is_wanted` accepts them.
    fn add_slice(&mut self, roots: impl Iterator<Item = Value>, is_wanted: impl Fn(Value) -> bool) {
        let Analyses {
            func, cfg, scope, ..
        } = self.analyses;
        cfg.slice(func, roots.collect(), |value| {
            let is_new = clif::is_word(func.dfg.value_type(value))
                && Constant::of(func, value).is_none()
                && is_wanted(value)
                && scope.work.try_spend(VISIT_COST)
                && self.values.insert(value, None).is_none();
            is_new && clif::definition(func, value).is_none_or(|(opcode, _)| !is_opaque(opcode))
        });
    }

    /// Visits the values of `blocks`, which follow forward edges, until none changes.
    fn iterate(&mut self, blocks: &[Block]) {
        if self.values.is_empty() {
            return;
        }
        let mut order = Vec::with_capacity(self.values.len());
        for &block in blocks {
            self.collect_tests(block);
            let values = clif::values_of(self.analyses.func, block);
            order.extend(values.filter(|value| self.values.contains_key(value)));
        }

        for round in 0..MAX_ROUNDS {
            let mut is_changed = false;
            for &value in &order {
                if !self.analyses.scope.work.try_spend(self.cost_of(value)) {
                    return self.values.clear();
                }
                is_changed |= self.update(value, round);
            }
            if !is_changed {
                return;
            }
        }
        // What is not a fixed point is only a hope.
        self.values.clear();
    }

    fn cost_of(&self, value: Value) -> usize {
        match self.analyses.func.dfg.value_def(value) {
            ValueDef::Param(block, _) => VISIT_COST * self.analyses.cfg.incoming(block).len(),
            _ => VISIT_COST,
        }
    }

    /// Notes what the branch into `block`, and each of its checks, implies.
    fn collect_tests(&mut self, block: Block) {
        let func = self.analyses.func;
        if let &[edge] = self.analyses.cfg.incoming(block) {
            self.note_test(clif::first_inst(func, block), self.implied_by_edge(edge));
        }
        for inst in func.layout.block_insts(block) {
            if let InstructionData::CondTrap { opcode, arg, .. } = func.dfg.insts[inst]
                && let Some(next) = func.layout.next_inst(inst)
            {
                self.note_test(next, implied_by(func, arg, opcode == Opcode::Trapz));
            }
        }
    }

    fn note_test(&mut self, since: Inst, facts: Facts) {
        for (value, known) in facts {
            let tests = self.tests.entry(value).or_default();
            if tests.len() < MAX_TESTS {
                tests.push((since, known));
            }
        }
    }

    fn implied_by_edge(&self, edge: Edge) -> Facts {
        let func = self.analyses.func;
        match func.dfg.insts[clif::terminator(func, edge.from)] {
            InstructionData::Brif { arg, .. } if is_bit_test(func, arg) => {
                implied_by(func, arg, edge.index == 0)
            }
            _ => Facts::new(),
        }
    }

    /// Computes the bits of `value` again. Returns whether they changed.
    fn update(&mut self, value: Value, round: usize) -> bool {
        let definition = self.analyses.func.dfg.value_def(value);
        let computed = match definition {
            ValueDef::Param(block, position) => self.of_parameter(block, position),
            ValueDef::Result(inst, 0) => self.of_result(inst, value),
            _ => Some(KnownBits::UNKNOWN),
        };
        let old = self.values[&value];
        let new = match (old, computed) {
            (Some(old), Some(computed)) if definition.inst().is_none() => {
                descend(old, computed, round >= FIRST_WIDENING_ROUND)
            }
            (_, Some(computed)) => computed,
            (_, None) => return false,
        };
        self.values.insert(value, Some(new));
        old != Some(new)
    }

    fn of_parameter(&self, block: Block, position: usize) -> Option<KnownBits> {
        let Analyses { func, cfg, .. } = self.analyses;
        if block == cfg.entry() {
            return Some(KnownBits::UNKNOWN);
        }
        let arguments =
            cfg.incoming(block)
                .iter()
                .filter_map(|&edge| match edge.value(func, position) {
                    Some(argument) => self.on_edge(argument, edge),
                    None => Some(KnownBits::UNKNOWN),
                });
        arguments.reduce(KnownBits::either)
    }

    fn of_result(&self, inst: Inst, result: Value) -> Option<KnownBits> {
        let dfg = &self.analyses.func.dfg;
        let data = &dfg.insts[inst];
        let args = dfg.inst_args(inst);
        let is_word = |&value: &Value| clif::is_word(dfg.value_type(value));
        if args.is_empty() || is_opaque(data.opcode()) || !args.iter().all(is_word) {
            // A narrow load or an attribute may still rule some bits out.
            let impossible = !self.analyses.local_range(result).bits;
            let mask = impossible & all_bits(dfg.value_type(result));
            return Some(KnownBits::under(mask, 0));
        }
        let mut operands = SmallVec::<[KnownBits; 3]>::new();
        for &arg in args {
            operands.push(self.before(arg, inst)?);
        }
        let from = dfg.value_type(args[0]);
        let ty = dfg.value_type(result);
        Some(KnownBits::of_operation(data, from, ty, &operands))
    }

    fn at_definition(&self, value: Value) -> Option<KnownBits> {
        if let Some(&known) = self.values.get(&value) {
            return known;
        }
        let constant = Constant::of(self.analyses.func, value);
        Some(constant.map_or(KnownBits::UNKNOWN, KnownBits::of))
    }

    /// The bits that `value` has when `inst` uses it.
    fn before(&self, value: Value, inst: Inst) -> Option<KnownBits> {
        let mut known = self.at_definition(value)?;
        for &(since, implied) in self.tests.get(&value).into_iter().flatten() {
            if self.analyses.dominates(since, inst) {
                known = known.both(implied);
            }
        }
        Some(known)
    }

    fn on_edge(&self, value: Value, edge: Edge) -> Option<KnownBits> {
        let branch = clif::terminator(self.analyses.func, edge.from);
        let mut known = self.before(value, branch)?;
        for (tested, implied) in self.implied_by_edge(edge) {
            if tested == value {
                known = known.both(implied);
            }
        }
        Some(known)
    }
}

/// Whether the operands of `opcode` say nothing about its result.
fn is_opaque(opcode: Opcode) -> bool {
    opcode.can_load() || opcode.is_call()
}

/// Returns what a parameter still has of its `old` bits, now that its arguments give `computed`.
///
/// A counter would lose one bit in each round. With `widens`, it loses the rest of that half of the
/// word at once. The other half may hold a tag.
fn descend(old: KnownBits, computed: KnownBits, widens: bool) -> KnownBits {
    let new = old.either(computed);
    let lost = old.mask() & !new.mask();
    if lost == 0 || !widens {
        return new;
    }
    let lowest = lost.trailing_zeros();
    let half = if lowest < 32 {
        u32::MAX.into()
    } else {
        u64::MAX
    };
    new.masked(!(half & u64::MAX << lowest))
}
