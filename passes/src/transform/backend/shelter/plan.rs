//! Decides which values are in registers at each point, after Braun and Hack.
//!
//! Blocks are visited in reverse postorder. Each starts with the values that all its edges bring in
//! registers, and those whose worth repays a reload on the others. Within a block a value is
//! reloaded before it is read, and the one that is worth least makes room. Last, an edge whose ends
//! disagree gets moves.
//!
//! A live value that is not in a register is always in its slot.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Inst, Opcode, Value};
use smallvec::SmallVec;

use super::Context;
use super::liveness::{Position, before_edge};
use super::webs::Webs;
use super::worth::Worth;
use crate::clif::edges::Edge;
use crate::clif::{self, calls};
use crate::tables;

/// How often the blocks are visited. A header learns from the last visit what its back edges bring.
const VISITS: usize = 2;
/// The general registers of x86-64, less the stack and frame pointers.
pub const REGISTERS: usize = 14;
/// The registers that are left free for constants and for moves.
const SPARE_REGISTERS: usize = 1;
/// A reload on an edge into a block must save more than it costs, by about this factor.
const EARLY_RELOAD_PENALTY: f32 = 1.43;
/// Evicting a value that is not yet in its slot may cost a store too.
const UNSAVED_PENALTY: f32 = 1.25;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Site {
    Before(Inst),
    On(Edge),
}

#[derive(Clone, Copy)]
pub enum Move {
    /// Writes a value to the slot of its web.
    Spill(Value),
    Reload(Value),
    /// Writes an argument to the slot of a parameter that is in another web.
    StoreArgument {
        argument: Value,
        param: Value,
    },
}

impl Move {
    /// The value whose slot it reads or writes.
    pub fn owner(self) -> Value {
        match self {
            Self::Spill(value) | Self::Reload(value) => value,
            Self::StoreArgument { param, .. } => param,
        }
    }

    pub fn is_store(self) -> bool {
        !matches!(self, Self::Reload(_))
    }
}

#[derive(Default)]
pub struct Plan {
    /// The moves of each site are together, and in order.
    pub moves: Vec<(Site, Move)>,
    /// The parameters that are passed in their slots alone.
    pub slot_params: Vec<Value>,
}

#[derive(Clone, Copy)]
struct Held {
    value: Value,
    /// Whether its slot has it too.
    is_saved: bool,
}

/// The values that are in registers.
#[derive(Clone, Default)]
struct Registers(SmallVec<[Held; 16]>);

impl Registers {
    fn get(&self, value: Value) -> Option<Held> {
        self.0.iter().copied().find(|held| held.value == value)
    }

    fn insert(&mut self, value: Value, is_saved: bool) {
        self.0.push(Held { value, is_saved });
    }

    fn retain(&mut self, keeps: impl Fn(Value) -> bool) {
        self.0.retain(|held| keeps(held.value));
    }

    /// Whether the slot of the live `value` has it.
    fn is_in_slot(&self, value: Value) -> bool {
        self.get(value).is_none_or(|held| held.is_saved)
    }
}

/// How a value comes into a block.
struct Arrival {
    frequency: f32,
    /// How often it would have to be reloaded, to arrive in a register.
    reloads: f32,
    /// Whether every edge has it in its slot.
    is_saved: bool,
}

pub(super) struct Planner<'a> {
    context: &'a Context<'a>,
    webs: &'a Webs,
    worth: Worth<'a>,
    at_start: SecondaryMap<Block, Registers>,
    at_end: SecondaryMap<Block, Option<Registers>>,
    plan: Plan,
}

impl<'a> Planner<'a> {
    /// Returns `None` if the work runs out.
    pub fn plan(context: &'a Context<'a>, webs: &'a Webs) -> Option<Plan> {
        let cfg = context.cfg;
        let mut planner = Self {
            context,
            webs,
            worth: Worth::new(context, webs)?,
            at_start: tables::filled(cfg.size()),
            at_end: tables::filled(cfg.size()),
            plan: Plan::default(),
        };
        let has_loops = cfg.loops().all().next().is_some();
        let visits = if has_loops { VISITS } else { 1 };
        for _ in 0..visits {
            planner.plan.moves.clear();
            for &block in cfg.order() {
                let live = context.liveness.at_start[block].len();
                // The function's own parameters all start in registers, and leave one by one.
                let scans = if block == cfg.entry() {
                    live
                } else {
                    cfg.incoming(block).len()
                };
                if !context.work.try_spend(live * scans) {
                    return None;
                }
                planner.visit(block);
            }
        }
        for &block in &cfg.order()[1..] {
            planner.connect(block);
        }
        Some(planner.plan)
    }

    fn visit(&mut self, block: Block) {
        let mut registers = self.choose_at_start(block);
        self.at_start[block] = registers.clone();
        self.worth.enter(block);
        for inst in self.context.func.layout.block_insts(block) {
            self.visit_inst(&mut registers, inst);
        }
        self.at_end[block] = Some(registers);
    }

    fn choose_at_start(&self, block: Block) -> Registers {
        let incoming = self.context.cfg.incoming(block);
        let mut chosen = Vec::new();
        for (value, worth) in self.worth.at_start(block) {
            let Arrival {
                frequency,
                reloads,
                is_saved,
            } = self.arrival(block, value);
            let can_stay_in_slot = is_saved && worth == 0.0;
            let repays_reloads =
                reloads == 0.0 || reloads * EARLY_RELOAD_PENALTY < worth * frequency;
            if repays_reloads && !can_stay_in_slot {
                chosen.push((worth, Held { value, is_saved }));
            }
        }
        // The function's own parameters have no edge on which to be spilled.
        if !incoming.is_empty() {
            chosen.sort_by(|a, b| b.0.total_cmp(&a.0));
            chosen.truncate(REGISTERS - SPARE_REGISTERS);
        }
        Registers(chosen.into_iter().map(|(_, held)| held).collect())
    }

    fn arrival(&self, block: Block, value: Value) -> Arrival {
        let Context { func, cfg, .. } = self.context;
        let mut arrival = Arrival {
            frequency: 0.0,
            reloads: 0.0,
            is_saved: block != cfg.entry(),
        };
        for &edge in cfg.incoming(block) {
            let frequency = self.context.frequencies.of_edge(edge);
            let source = before_edge(func, edge, block, value);
            arrival.frequency += frequency;
            let Some(registers) = &self.at_end[edge.from] else {
                // A back edge that is yet to be visited is taken to bring the value in a register.
                // The slot stays valid only if the value is unchanged.
                arrival.is_saved &= source == value;
                continue;
            };
            if self.context.liveness.is_tracked(source) && registers.get(source).is_none() {
                arrival.reloads += frequency;
            }
            let shares_slot = self.webs.of(source) == self.webs.of(value);
            arrival.is_saved &= shares_slot && registers.is_in_slot(source);
        }
        arrival
    }

    fn visit_inst(&mut self, registers: &mut Registers, inst: Inst) {
        let Context { func, liveness, .. } = self.context;
        if liveness.is_anchor(inst) {
            return;
        }
        let opcode = func.dfg.insts[inst].opcode();
        let before = liveness.positions[inst];
        let after = before + 1;
        registers.retain(|value| liveness.is_live_at(value, before));

        // Reload the operands, and make room for temporaries.
        let mut reloads = SmallVec::<[Move; 4]>::new();
        for value in liveness.read_by(func, inst) {
            if registers.get(value).is_none() {
                reloads.push(Move::Reload(value));
                registers.insert(value, true);
            }
        }
        let operands = func.dfg.inst_args(inst);
        self.make_room(registers, inst, before, temporaries(opcode), operands);

        // Free the operands that die here. Those of a terminator stay, for its edges.
        if !opcode.is_terminator() {
            registers.retain(|value| liveness.is_live_at(value, after));
        }
        if calls::is_plain_call(func, inst) {
            self.cross_call(registers, inst);
        }
        let results = func.dfg.inst_results(inst).iter().copied();
        let results = results.filter(|&result| liveness.is_tracked(result));
        self.make_room(registers, inst, after, results.clone().count(), &[]);
        for result in results {
            registers.insert(result, false);
        }

        // Reloads follow the spills that freed their registers.
        for reload in reloads {
            self.plan.moves.push((Site::Before(inst), reload));
        }
    }

    /// Evicts the values that are worth least at `position`, until `spare` registers are free.
    fn make_room(
        &mut self,
        registers: &mut Registers,
        inst: Inst,
        position: Position,
        spare: usize,
        pinned: &[Value],
    ) {
        let block = clif::block_of(self.context.func, inst);
        while registers.0.len() + spare > REGISTERS {
            let cost = |held: &Held| {
                let penalty = if held.is_saved { 1.0 } else { UNSAVED_PENALTY };
                penalty * self.worth.at(held.value, block, position)
            };
            let candidates = registers.0.iter().enumerate();
            let unpinned = candidates.filter(|(_, held)| !pinned.contains(&held.value));
            let costs = unpinned.map(|(index, held)| (cost(held), index));
            let Some((_, index)) = costs.min_by(|a, b| a.0.total_cmp(&b.0)) else {
                return;
            };
            let held = registers.0.remove(index);
            self.save(held, inst);
        }
    }

    /// Evicts what `call` would destroy.
    fn cross_call(&mut self, registers: &mut Registers, call: Inst) {
        for held in std::mem::take(&mut registers.0) {
            if self.webs.is_preserved(held.value) {
                registers.0.push(held);
            } else {
                self.save(held, call);
            }
        }
    }

    fn save(&mut self, held: Held, inst: Inst) {
        if !held.is_saved {
            self.plan
                .moves
                .push((Site::Before(inst), Move::Spill(held.value)));
        }
    }

    /// Adds the moves that each edge needs, to bring values where `block` expects them.
    fn connect(&mut self, block: Block) {
        let Context {
            func,
            cfg,
            liveness,
            ..
        } = self.context;
        let expected = &self.at_start[block];
        for &edge in cfg.incoming(block) {
            let brought = self.at_end[edge.from]
                .as_ref()
                .expect("every block has been visited");
            let mut spills = SmallVec::<[Move; 4]>::new();
            let mut reloads = SmallVec::<[Value; 4]>::new();
            let mut argument_stores = SmallVec::<[Move; 4]>::new();
            for &value in &liveness.at_start[block] {
                let source = before_edge(func, edge, block, value);
                let changes_web = self.webs.of(source) != self.webs.of(value);
                let needs_slot = expected.is_in_slot(value);
                if changes_web && needs_slot {
                    argument_stores.push(Move::StoreArgument {
                        argument: source,
                        param: value,
                    });
                } else if needs_slot && !brought.is_in_slot(source) {
                    spills.push(Move::Spill(source));
                }
                // An argument from another web reaches the parameter's slot through a register.
                let needs_register = changes_web || expected.get(value).is_some();
                let is_missing = liveness.is_tracked(source) && brought.get(source).is_none();
                if needs_register && is_missing && !reloads.contains(&source) {
                    reloads.push(source);
                }
            }
            // Arguments go last, since one may overwrite a slot that a reload reads.
            let moves = spills
                .into_iter()
                .chain(reloads.into_iter().map(Move::Reload))
                .chain(argument_stores);
            self.plan
                .moves
                .extend(moves.map(|step| (Site::On(edge), step)));
        }
        let params = func.dfg.block_params(block).iter();
        let in_slots =
            params.filter(|&&param| liveness.is_tracked(param) && expected.get(param).is_none());
        self.plan.slot_params.extend(in_slots);
    }
}

/// The registers that Cranelift's code for `opcode` takes besides its operands.
fn temporaries(opcode: Opcode) -> usize {
    use Opcode::*;
    match opcode {
        BrTable => 3,
        Udiv | Urem | Sdiv | Srem | Umulhi | Smulhi => 2,
        _ => SPARE_REGISTERS,
    }
}
