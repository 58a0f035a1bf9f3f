//! Holds each analysis of memory to the bytes that random programs really touch.

mod distance;
mod generator;
mod machine;

use cranelift_codegen::ir::{Function, StackSlot};

use self::machine::{End, OUTSIDE_OBJECTS, Run, Step, object_at, slot_address};
use super::location::BulkLocations;
use super::*;
use crate::analysis::control::tests::random_flows;
use crate::analysis::{Analyses, Cache};
use crate::clif::access::{Access, BulkWrite};
use crate::clif::effects::Effects;
use crate::clif::target::Target;
use crate::clif::{self, calls};
use crate::program::{CallGraph, FunctionInfo, PreparedFunction, Scope};
use crate::testing;

const PROGRAMS: u64 = 400;
const FUNCTIONS_PER_PROGRAM: usize = 3;
const RUNS_PER_FUNCTION: usize = 4;
const LARGEST_SHAPE: usize = 10;

/// A function, and some runs of it.
struct Subject<'a> {
    analyses: Analyses<'a>,
    summary: &'a Summary,
    runs: &'a [Run],
}

/// `check` returns how many claims that say something it has confirmed. There must be `least` in
/// all.
fn for_random_functions(least: usize, check: impl Fn(Subject) -> usize) {
    let shapes: Vec<_> = random_flows()
        .filter(|shape| shape.size() <= LARGEST_SHAPE)
        .collect();
    let mut confirmed = 0;
    for seed in 0..PROGRAMS {
        let mut rng = testing::scrambled_rng(seed);
        let has_noalias = seed % 3 == 0;
        let attributes = generator::attributes(has_noalias);
        let mut program = CallGraph::new(Target::UNKNOWN, attributes.into());
        for number in 0..FUNCTIONS_PER_PROGRAM {
            let func = generator::function(number, rng.choice(&shapes).unwrap(), &mut rng);
            let id = program.add(
                Some(func.name.clone()),
                PreparedFunction::new(func, Target::UNKNOWN),
                true,
            );
            let cache = Cache::default();
            let scope = Scope::new(&program, id);
            let analyses = Analyses::new(program.body(id), &scope, &cache);
            let info = FunctionInfo::of(analyses, &scope.references(analyses.func));
            program.members[id].info = Some(info);

            let func = program.body(id);
            let functions: Vec<_> = program.bodies().map(|(_, body)| body).collect();
            let runs: Vec<_> = (0..RUNS_PER_FUNCTION)
                .map(|_| machine::run(&functions, func, has_noalias, &mut rng))
                .collect();
            let summary = &program.members[id].info.as_ref().unwrap().summary;
            let scope = Scope::new(&program, id);
            let cache = Cache::default();
            let analyses = Analyses::new(func, &scope, &cache);
            confirmed += check(Subject {
                analyses,
                summary,
                runs: &runs,
            });
        }
    }
    testing::assert_enough("claims", confirmed, least);
}

fn is_in_slot(byte: u64, slot: StackSlot) -> bool {
    object_at(byte) == object_at(slot_address(slot))
}

#[test]
fn a_pointer_is_where_it_is_said_to_be() {
    for_random_functions(10_000, |Subject { analyses, runs, .. }| {
        let func = analyses.func;
        let pointers = Pointers::to_slots_and_params(func, analyses.cfg, analyses.scope);
        let mut confirmed = 0;
        for run in runs {
            for step in &run.steps {
                for &operand in func.dfg.inst_args(step.inst) {
                    let Some(Pointer { base, offset }) = pointers.get(operand) else {
                        continue;
                    };
                    let is_address =
                        Access::of(func, step.inst).is_some_and(|access| access.address == operand);
                    let is_accessed = is_address && !step.touched().is_empty();
                    let start = match base {
                        Base::Slot(slot) => slot_address(slot),
                        Base::Param(position) => run.arguments[usize::from(position)],
                        Base::NoAlias(_) => unreachable!("a summary does not follow those"),
                    };
                    match offset {
                        Some(offset) => {
                            assert_eq!(
                                step.value(operand),
                                start.wrapping_add(offset as u64),
                                "{operand} in {func}"
                            )
                        }
                        // A pointer may stray, so long as nothing is accessed there.
                        None if !is_accessed => continue,
                        None => assert_eq!(
                            object_at(step.value(operand)),
                            object_at(start),
                            "{operand} in {func}"
                        ),
                    }
                    confirmed += 1;
                }
            }
        }
        confirmed
    });
}

#[test]
fn every_access_to_a_private_slot_is_known() {
    for_random_functions(5_000, |Subject { analyses, runs, .. }| {
        let func = analyses.func;
        let pointers = analyses.pointers();
        let mut confirmed = 0;
        for slot in func.sized_stack_slots.keys() {
            let usage = pointers.usage(Base::Slot(slot));
            if usage.escapes {
                continue;
            }
            for step in runs.iter().flat_map(|run| &run.steps) {
                let is_read = step.reads.iter().any(|&byte| is_in_slot(byte, slot));
                let is_written = step.writes.iter().any(|&byte| is_in_slot(byte, slot));
                if is_read || is_written {
                    let mut operands = func.dfg.inst_args(step.inst).iter();
                    let is_known =
                        operands.any(|&operand| pointers.private_slot(operand) == Some(slot));
                    let is_noted = usage.read >= is_read && usage.written >= is_written;
                    assert!(
                        is_known && is_noted,
                        "{slot} at {} in {func}",
                        func.dfg.display_inst(step.inst)
                    );
                    confirmed += 1;
                }
            }
        }
        confirmed
    });
}

/// The locations that the steps of `run` access, each with its bytes.
fn locations<'a>(analyses: Analyses, run: &'a Run) -> Vec<(&'a Step, Location, machine::Bytes)> {
    let func = analyses.func;
    let mut locations = Vec::new();
    for step in run.steps.iter().filter(|step| !step.touched().is_empty()) {
        if let Some(access) = Access::of(func, step.inst) {
            locations.push((step, analyses.location(&access), step.touched()));
        } else if let Some(bulk) = BulkWrite::of(func, step.inst) {
            let BulkLocations { written, read } = analyses.bulk_locations(&bulk);
            locations.push((step, written, step.writes.clone()));
            locations.extend(read.map(|read| (step, read, step.reads.clone())));
        }
    }
    locations
}

#[test]
fn locations_are_apart_or_nested_only_if_their_bytes_are() {
    for_random_functions(50_000, |Subject { analyses, runs, .. }| {
        let func = analyses.func;
        let mut confirmed = 0;
        for run in runs {
            let locations = locations(analyses, run);
            for (step_a, a, bytes_a) in &locations {
                for (step_b, b, bytes_b) in &locations {
                    let are_equal = |x, y| x == y && step_a.value(x) == step_b.value(y);
                    if analyses.overlap_given(a, b, are_equal) == Overlap::No {
                        assert!(bytes_a.is_disjoint(bytes_b), "{a:?} and {b:?} in {func}");
                        confirmed += 1;
                    }
                    if let Some(distance) = analyses.offset_within(a, b, are_equal) {
                        let start = bytes_a.first().unwrap() + u64::from(distance);
                        let is_nested =
                            bytes_a.is_superset(bytes_b) && bytes_b.first() == Some(&start);
                        assert!(is_nested, "{a:?} and {b:?} in {func}");
                    }
                }
            }
        }
        confirmed
    });
}

/// The steps at the end of `history` that have run since memory was last in `state`.
fn steps_since<'a>(func: &Function, state: State, history: &'a [Step]) -> &'a [Step] {
    let last_run_of = |inst| {
        history
            .iter()
            .rposition(|step| step.inst == inst)
            .expect("a state dominates its uses")
    };
    match state {
        State::Initial => history,
        State::Merge(block) => &history[last_run_of(clif::first_inst(func, block))..],
        State::Assigned(write) => &history[last_run_of(write) + 1..],
    }
}

#[test]
fn nothing_writes_what_a_load_reads_after_its_source() {
    for_random_functions(1_000, |Subject { analyses, runs, .. }| {
        let func = analyses.func;
        let memory = analyses.memory_ssa();
        let mut confirmed = 0;
        for run in runs {
            for (now, step) in run
                .steps
                .iter()
                .enumerate()
                .filter(|(_, step)| !step.reads.is_empty())
            {
                let Some(load) = Access::of(func, step.inst) else {
                    continue;
                };
                let location = analyses.location(&load);
                let nearest = memory.before(Partition::of(&location), step.inst);
                let source = memory.source(nearest, &location, step.block, is_same_value);
                for state in [nearest, source] {
                    let since = steps_since(func, state, &run.steps[..=now]);
                    let is_unchanged = since
                        .iter()
                        .all(|other| other.writes.is_disjoint(&step.reads));
                    assert!(
                        is_unchanged,
                        "{} in {func}",
                        func.dfg.display_inst(step.inst)
                    );
                }
                confirmed += usize::from(source != nearest);
            }
        }
        confirmed
    });
}

#[test]
fn a_footprint_holds_all_that_a_call_touches() {
    for_random_functions(5_000, |Subject { analyses, runs, .. }| {
        let func = analyses.func;
        let mut confirmed = 0;
        for run in runs {
            let locations = locations(analyses, run);
            for call in run
                .steps
                .iter()
                .filter(|step| calls::is_plain_call(func, step.inst))
            {
                for (touch, touched) in [(Touch::Read, &call.reads), (Touch::Write, &call.writes)] {
                    let footprint = analyses.footprint(call.inst, touch);
                    for (_, location, bytes) in &locations {
                        if !analyses.may_touch(&footprint, location) {
                            let call = func.dfg.display_inst(call.inst);
                            assert!(
                                bytes.is_disjoint(touched),
                                "{call} and {location:?} in {func}"
                            );
                            confirmed += usize::from(!touched.is_empty());
                        }
                    }
                }
            }
        }
        confirmed
    });
}

#[test]
fn nothing_writes_what_a_call_reads_after_its_sources() {
    for_random_functions(100, |Subject { analyses, runs, .. }| {
        let func = analyses.func;
        let memory = analyses.memory_ssa();
        let mut confirmed = 0;
        for run in runs {
            for (now, call) in run.steps.iter().enumerate() {
                if !analyses.scope.is_repeatable_call(func, call.inst) {
                    continue;
                }
                let place = func.dfg.display_inst(call.inst);
                let sources = memory.sources_of_call(call.inst);
                // The call's own frame lies beyond these.
                let objects = OUTSIDE_OBJECTS + func.sized_stack_slots.len();
                for &byte in call
                    .reads
                    .iter()
                    .filter(|&&byte| object_at(byte) < Some(objects))
                {
                    let is_private = |&slot: &StackSlot| {
                        is_in_slot(byte, slot)
                            && !analyses.pointers().usage(Base::Slot(slot)).escapes
                    };
                    let slot = func.sized_stack_slots.keys().find(is_private);
                    let partition = slot.map_or(Partition::Shared, Partition::Slot);
                    let source = sources.iter().find(|&&(listed, _)| listed == partition);
                    let &(_, source) = source.unwrap_or_else(|| panic!("{place} in {func}"));

                    let since = steps_since(func, source, &run.steps[..=now]);
                    let is_unchanged = since.iter().all(|step| !step.writes.contains(&byte));
                    assert!(is_unchanged, "{place} in {func}");
                    confirmed += usize::from(source != memory.before(partition, call.inst));
                }
            }
        }
        confirmed
    });
}

#[test]
fn a_byte_is_live_from_its_last_write_to_a_read() {
    for_random_functions(5_000, |Subject { analyses, runs, .. }| {
        let func = analyses.func;
        let pointers = analyses.pointers();
        let liveness = SlotLiveness::new(func, analyses.cfg, analyses.scope, pointers);
        let mut confirmed = 0;
        for (slot, data) in &func.sized_stack_slots {
            if pointers.usage(Base::Slot(slot)).escapes {
                continue;
            }
            let live = liveness
                .live(slot)
                .expect("a small function is within the budget");
            let touched = liveness
                .touched(slot)
                .expect("a small function is within the budget");
            let events = |step: &Step| liveness.events_in(slot, step.block);
            let live_after = |step: &Step| {
                let later = events(step)
                    .iter()
                    .filter(|event| func.layout.pp_cmp(event.inst, step.inst).is_gt());
                later.rfold(live.before(step.block), |live, event| {
                    event.live_before(live)
                })
            };
            let granules = |bytes: &machine::Bytes| {
                let offsets = bytes
                    .iter()
                    .filter(|&&byte| is_in_slot(byte, slot))
                    .map(|byte| byte - slot_address(slot));
                offsets.fold(0u64, |mask, offset| {
                    mask | 1 << (offset / u64::from(data.size.div_ceil(64)))
                })
            };
            for run in runs {
                // Going back, these are the bytes that the run reads before it writes them
                // again.
                let mut needed = machine::Bytes::new();
                for step in run.steps.iter().rev() {
                    let own_events = events(step).iter().filter(|event| event.inst == step.inst);
                    let may_write = own_events.fold(0, |mask, event| mask | event.may_write);
                    let place = func.dfg.display_inst(step.inst);
                    assert_eq!(
                        granules(&step.writes) & !may_write,
                        0,
                        "{slot} at {place} in {func}"
                    );
                    assert_eq!(
                        granules(&needed) & !live_after(step),
                        0,
                        "{slot} after {place} in {func}"
                    );
                    confirmed += usize::from(granules(&needed) != 0);
                    needed = &(&needed - &step.writes) | &step.reads;
                }
                for step in run
                    .steps
                    .iter()
                    .skip_while(|step| granules(&step.touched()) == 0)
                {
                    assert_ne!(
                        touched.after(step.block),
                        0,
                        "{slot} in {} of {func}",
                        step.block
                    );
                }
            }
        }
        confirmed
    });
}

#[test]
fn a_summary_covers_all_that_a_call_does() {
    for_random_functions(1_000, |subject| {
        let Subject { summary, runs, .. } = subject;
        let func = subject.analyses.func;
        let mut confirmed = 0;
        for run in runs {
            let returned_object = match run.end {
                End::Returned(result) => object_at(result),
                _ => None,
            };
            for object in 0..OUTSIDE_OBJECTS {
                let mut usage = Usage::NONE;
                let mut effects = summary.effects;
                for position in
                    (0..2).filter(|&position| object_at(run.arguments[position]) == Some(object))
                {
                    let param = summary.param(position);
                    usage.add(param);
                    if param.read && !param.escapes {
                        effects |= Effects::READS;
                    }
                    if param.written && !param.escapes {
                        effects |= Effects::WRITES;
                    }
                }
                let reaches = |bytes: &machine::Bytes| {
                    bytes.iter().any(|&byte| object_at(byte) == Some(object))
                };
                let is_read = run.steps.iter().any(|step| reaches(&step.reads));
                let is_written = run.steps.iter().any(|step| reaches(&step.writes));
                assert!(
                    !is_read || effects.intersects(Effects::READS),
                    "{summary:?} of {func}"
                );
                assert!(
                    !is_written || effects.intersects(Effects::WRITES),
                    "{summary:?} of {func}"
                );
                // The first object is exposed from the start.
                let is_kept = object != 0
                    && (run.exposed.contains(&object) || returned_object == Some(object));
                assert!(!is_kept || usage.escapes, "{summary:?} of {func}");
                confirmed += usize::from(
                    (is_read || is_written) && !summary.effects.intersects(Effects::WRITES),
                );
            }
            let allows_end = match run.end {
                End::Returned(result) => {
                    summary.may_return
                        && summary
                            .result(0)
                            .is_none_or(|constant| constant.bits() == result.into())
                }
                End::Trapped => summary.effects.intersects(Effects::TRAPS),
                End::Looped => summary.effects.intersects(Effects::DIVERGES),
                End::Abandoned => true,
            };
            assert!(allows_end, "{summary:?} of {func}");
        }
        confirmed
    });
}
