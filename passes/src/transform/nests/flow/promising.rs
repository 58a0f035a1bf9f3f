//! A cheap guess at where the value flow analysis, which is dear, can find something.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Opcode, StackSlot, Value, ValueDef};
use rustc_hash::FxHashMap;

use crate::analysis::Analyses;
use crate::analysis::control::ControlFlow;
use crate::analysis::loops::counter;
use crate::analysis::memory::Pointers;
use crate::clif;
use crate::clif::access::Access;
use crate::clif::constant::{self, Constant};
use crate::clif::edges::Edge;
use crate::clif::effects::{self, Effects};

const DEEPEST_ADDRESS: usize = 6;
const LONGEST_PERIOD: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Array {
    Private(StackSlot),
    /// Any other write may overlap it.
    Shared(Value),
}

fn array(func: &Function, pointers: &Pointers, address: Value) -> Array {
    let base = |&value: &Value| {
        clif::definition(func, value)
            .filter(|&(opcode, _)| opcode == Opcode::Iadd)
            .map(|(_, operands)| operands[0])
    };
    let root = || {
        std::iter::successors(Some(address), base)
            .take(DEEPEST_ADDRESS)
            .last()
            .unwrap_or(address)
    };
    pointers
        .private_slot(address)
        .map_or_else(|| Array::Shared(root()), Array::Private)
}

/// Whether a parameter starts from a constant, and then is mirrored or is passed round with others.
fn takes_turns(func: &Function, cfg: &ControlFlow, header: Block, position: usize) -> bool {
    let (edges, params) = (cfg.incoming(header), func.dfg.block_params(header));
    let argument = |edge: Option<&Edge>, position| edge?.value(func, position);
    let follows = |&position: &usize| match func.dfg.value_def(argument(edges.last(), position)?) {
        ValueDef::Param(block, next) if block == header => Some(next),
        _ => None,
    };
    let is_mirrored =
        match argument(edges.last(), position).and_then(|next| clif::definition(func, next)) {
            Some((Opcode::Isub, &[x, y]) | (Opcode::Bxor, &[y, x])) => {
                y == params[position] && Constant::of(func, x).is_some()
            }
            _ => false,
        };
    let period = std::iter::successors(follows(&position), follows)
        .take(LONGEST_PERIOD)
        .position(|other| other == position);
    argument(edges.first(), position).is_some_and(|start| Constant::of(func, start).is_some())
        && (is_mirrored || period > Some(0))
}

/// Whether `block` runs in each iteration of a loop with a counter.
fn is_regular(func: &Function, cfg: &ControlFlow, block: Block) -> bool {
    cfg.loops().innermost(block).is_some_and(|lp| {
        let has_counter = func
            .dfg
            .block_params(cfg.loops().header(lp))
            .iter()
            .any(|&param| counter::step(func, cfg, param).is_some());
        cfg.dominates_latches(lp, block) && has_counter
    })
}

/// The loads of arrays that an earlier loop has filled with something computable, the parameters
/// that take turns, and what is computed from those alone.
pub fn values(analyses: Analyses) -> EntitySet<Value> {
    let Analyses {
        func, cfg, scope, ..
    } = analyses;
    let (mut promising, mut unknown) = (EntitySet::new(), EntitySet::new());
    if !cfg.order().iter().any(|&block| cfg.is_header(block)) {
        return promising;
    }
    let (pointers, nest, mut filled) = (analyses.pointers(), cfg.loops(), FxHashMap::default());
    for &block in cfg.nested_order() {
        let lp = nest.innermost(block);
        for (position, &param) in func
            .dfg
            .block_params(block)
            .iter()
            .enumerate()
            .filter(|_| lp.is_some())
        {
            if cfg.is_header(block) && takes_turns(func, cfg, block, position) {
                promising.insert(param);
            } else if counter::step(func, cfg, param).is_none() && cfg.is_header(block) {
                unknown.insert(param);
            }
        }
        for inst in func.layout.block_insts(block) {
            let (is_pure, args) = (
                effects::is_pure(func.dfg.insts[inst].opcode()),
                func.dfg.inst_args(inst),
            );
            let access = analyses
                .access(inst)
                .map(|access| (access, array(func, pointers, access.address)));
            let is_unknown = args.iter().any(|&arg| unknown.contains(arg));
            let is_promising = match access {
                Some((Access { stored: None, .. }, array)) => {
                    !is_unknown && filled.get(&array).is_some_and(|&filler| Some(filler) != lp)
                }
                _ => is_pure && !is_unknown && args.iter().any(|&arg| promising.contains(arg)),
            };
            let written = access.map(|(_, array)| array);
            if !is_pure
                && scope.effects(func, inst).intersects(Effects::WRITES)
                && !matches!(written, Some(Array::Private(_)))
            {
                filled.retain(|&array, _| {
                    matches!(array, Array::Private(_)) || Some(array) == written
                });
            }
            match (access, lp) {
                (
                    Some((
                        Access {
                            stored: Some(_),
                            address,
                            ..
                        },
                        array,
                    )),
                    _,
                ) if unknown.contains(address) => _ = filled.remove(&array),
                (
                    Some((
                        Access {
                            stored: Some(_),
                            address,
                            ..
                        },
                        array,
                    )),
                    Some(lp),
                ) if !is_unknown
                    && array != Array::Shared(constant::without_addends(func, address).0)
                    && is_regular(func, cfg, block) =>
                {
                    filled.entry(array).or_insert(lp);
                }
                _ => {}
            }
            let set = if is_promising {
                Some(&mut promising)
            } else {
                (is_unknown || (!is_pure && lp.is_some())).then_some(&mut unknown)
            };
            set.into_iter().for_each(|set| {
                func.dfg
                    .inst_results(inst)
                    .iter()
                    .for_each(|&result| _ = set.insert(result))
            });
        }
    }
    promising
}
