//! Sorts the operations that a round needs by when they are needed, and adds up their costs.

use cranelift_codegen::entity::SecondaryMap;

use super::{Effect, OpId, OpKind, Round};

/// How many loaded vectors fit in registers, beside what is computed from them.
const MAX_LOADS_IN_REGISTERS: usize = 12;
/// One round in this many is taken to change the rare states.
const ROUNDS_PER_UPDATE: u32 = 8;

/// Each list has operands first.
#[derive(Default)]
pub struct Schedule {
    /// Before the first round.
    pub setup: Vec<OpId>,
    /// Before the test for an exit.
    pub test: Vec<OpId>,
    /// Before the stores.
    pub body: Vec<OpId>,
    /// Only if the rare states change.
    pub rare: Vec<OpId>,
    /// The indices of the states that are in use.
    pub states: Vec<usize>,
}

impl Round {
    /// Returns `None` if the target cannot do one of the operations that are needed.
    pub(super) fn make_schedule(&mut self) -> Option<()> {
        let mut roots: Vec<OpId> = self.update.into_iter().collect();
        for effect in &self.effects {
            match *effect {
                Effect::Store(_, value) => roots.push(value),
                Effect::MaskedStore { value, bits, .. } => roots.extend([value, bits]),
                Effect::Scatter { address, value, .. } => roots.extend([address, value]),
            }
        }
        for accumulator in &self.accumulators {
            roots.extend(&accumulator.parts);
        }
        let states = self.live_states(&roots);
        let mut rare_roots = Vec::new();
        for state in states.iter().map(|&index| &self.states[index]) {
            roots.push(state.initial);
            if state.is_rare {
                rare_roots.push(state.next);
            } else {
                roots.push(state.next);
            }
        }

        let mut is_placed = SecondaryMap::new();
        let mut test = self.newly_needed(self.exit.as_slice(), &mut is_placed);
        let mut body = self.newly_needed(&roots, &mut is_placed);
        let mut rare = self.newly_needed(&rare_roots, &mut is_placed);
        let mut setup = Vec::new();
        for ops in [&mut test, &mut body, &mut rare] {
            setup.extend(ops.extract_if(.., |op| self.ops[*op].is_invariant));
        }
        self.schedule = Schedule {
            setup,
            test,
            body,
            rare,
            states,
        };
        self.add_costs()
    }

    fn live_states(&self, roots: &[OpId]) -> Vec<usize> {
        let mut roots = roots.to_vec();
        roots.extend(self.exit);
        let live_out = self.states.iter().filter(|state| state.is_live_out);
        roots.extend(live_out.map(|state| state.op));

        let mut is_needed = SecondaryMap::new();
        let mut live = Vec::new();
        while !roots.is_empty() {
            for op in self.newly_needed(&std::mem::take(&mut roots), &mut is_needed) {
                if let OpKind::State(index) = self.ops[op].node.kind {
                    live.push(index);
                    roots.push(self.states[index].next);
                }
            }
        }
        live.sort_unstable();
        live
    }

    /// Marks `roots` and all that they need, and returns what was not marked before, in order.
    fn newly_needed(&self, roots: &[OpId], is_marked: &mut SecondaryMap<OpId, bool>) -> Vec<OpId> {
        let mut needed = Vec::new();
        let mut pending = roots.to_vec();
        while let Some(op) = pending.pop() {
            if !std::mem::replace(&mut is_marked[op], true) {
                needed.push(op);
                pending.extend(&self.ops[op].node.operands);
            }
        }
        needed.sort_unstable();
        needed
    }

    fn add_costs(&mut self) -> Option<()> {
        let schedule = &self.schedule;
        let cost_of = |ops: &[OpId]| ops.iter().map(|&op| self.ops[op].cost).sum::<Option<u32>>();
        let arithmetic = cost_of(&schedule.test)? + cost_of(&schedule.body)?;
        let updates = cost_of(&schedule.rare)?.div_ceil(ROUNDS_PER_UPDATE);
        let stores: u32 = self.effects.iter().map(Effect::cost).sum();

        // Every load comes before every store, so beyond some number they are spilled.
        let is_load = |&&op: &&OpId| matches!(self.ops[op].node.kind, OpKind::Load(..));
        let loads = schedule.body.iter().filter(is_load).count();
        let spills = loads.saturating_sub(MAX_LOADS_IN_REGISTERS) as u32;

        self.setup_cost = cost_of(&schedule.setup)?;
        self.cost += arithmetic + updates + stores + spills;
        Some(())
    }

    /// About how many instructions one copy of the round adds to the function.
    pub fn size(&self) -> usize {
        self.cost as usize + self.schedule.rare.len()
    }
}

impl Effect {
    fn cost(&self) -> u32 {
        match self {
            Self::Store(..) | Self::Scatter { .. } => 1,
            Self::MaskedStore { piece, .. } if piece.lanes == 1 => 2,
            Self::MaskedStore { piece, .. } => piece.masked_cost(),
        }
    }
}
