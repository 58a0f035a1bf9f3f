//! Gives a slot to each web that a plan reloads, and chooses when the slot is written.
//!
//! The plan stores a value only where it must leave its register. If that happens as often as its
//! web is assigned, the web is stored after each assignment instead.

use cranelift_codegen::ir::{Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Context;
use super::liveness::Intervals;
use super::plan::{Move, Site};
use super::webs::Webs;

/// How many slots are tried for one web, before it gets a new one.
const MAX_SLOTS_TRIED: usize = 32;

pub struct Slots {
    /// The number of the slot of each value that is moved.
    pub numbers: FxHashMap<Value, usize>,
    pub count: usize,
}

/// Leaves in `moves` the stores that are needed, and returns the slots.
pub(super) fn assign(context: &Context, webs: &Webs, moves: &mut Vec<(Site, Move)>) -> Slots {
    // A slot that is never read need not be written.
    let loads = moves.iter().filter(|(_, step)| !step.is_store());
    let mut read_webs: Vec<_> = loads.map(|(_, step)| webs.of(step.owner())).collect();
    read_webs.sort_unstable();
    read_webs.dedup();
    moves.retain(|(_, step)| read_webs.binary_search(&webs.of(step.owner())).is_ok());
    store_early_where_cheaper(context, webs, &read_webs, moves);

    let (web_numbers, count) = share_slots(context, webs, &read_webs);
    let owners = moves.iter().map(|(_, step)| step.owner());
    let numbers = owners.map(|value| (value, web_numbers[&webs.of(value)]));
    Slots {
        numbers: numbers.collect(),
        count,
    }
}

fn store_early_where_cheaper(
    context: &Context,
    webs: &Webs,
    read_webs: &[Value],
    moves: &mut Vec<(Site, Move)>,
) {
    let mut late_costs = FxHashMap::<Value, f32>::default();
    for &(site, step) in moves.iter().filter(|(_, step)| step.is_store()) {
        *late_costs.entry(webs.of(step.owner())).or_default() += context.frequency_at(site);
    }
    let mut early_webs = FxHashSet::default();
    let mut early_stores = Vec::new();
    for web in read_webs {
        let stores = stores_at_assignments(context, webs, *web);
        let cost: f32 = stores
            .iter()
            .map(|&(site, _)| context.frequency_at(site))
            .sum();
        if cost <= late_costs.get(web).copied().unwrap_or(0.0) {
            early_webs.insert(*web);
            early_stores.extend(stores);
        }
    }
    moves.retain(|(_, step)| !step.is_store() || !early_webs.contains(&webs.of(step.owner())));

    // A value is stored before anything can reload it, and an argument follows the reloads of its
    // edge.
    let (argument_stores, spills): (Vec<_>, Vec<_>) = early_stores
        .into_iter()
        .partition(|(_, step)| matches!(step, Move::StoreArgument { .. }));
    moves.splice(0..0, spills);
    moves.extend(argument_stores);
}

/// Returns the stores that keep the slot of `web` up to date at all times.
fn stores_at_assignments(context: &Context, webs: &Webs, web: Value) -> Vec<(Site, Move)> {
    let Context { func, cfg, .. } = context;
    let mut stores = Vec::new();
    for &value in webs.members(&web) {
        let next = match func.dfg.value_def(value) {
            ValueDef::Param(block, _) if block == cfg.entry() => func.layout.first_inst(block),
            ValueDef::Param(block, position) => {
                for &edge in cfg.incoming(block) {
                    let argument = edge
                        .value(func, position)
                        .expect("the function has no `try_call`");
                    if webs.of(argument) != web {
                        stores.push((
                            Site::On(edge),
                            Move::StoreArgument {
                                argument,
                                param: value,
                            },
                        ));
                    }
                }
                None
            }
            definition => func.layout.next_inst(definition.unwrap_inst()),
        };
        stores.extend(next.map(|next| (Site::Before(next), Move::Spill(value))));
    }
    stores
}

/// Numbers the slots of `read_webs`. Webs that are never live at once may share one.
fn share_slots(
    context: &Context,
    webs: &Webs,
    read_webs: &[Value],
) -> (FxHashMap<Value, usize>, usize) {
    let mut slots = Vec::<Intervals>::new();
    let mut numbers = FxHashMap::default();
    for &web in read_webs {
        let intervals = webs.intervals(context, web);
        let mut recent = (0..slots.len()).rev().take(MAX_SLOTS_TRIED);
        let free = recent.find(|&number| !slots[number].overlaps(&intervals));
        let number = free.unwrap_or(slots.len());
        slots.resize_with(slots.len().max(number + 1), Intervals::default);
        slots[number].add(intervals.spans());
        numbers.insert(web, number);
    }
    (numbers, slots.len())
}
