//! Holds what a model says of a function against one run of it.
//!
//! An access in the run is known by its index in `Trace::events`.

use cranelift_codegen::ir::Block;

use super::super::instances::depth_of;
use super::super::symbols::is_primed_symbol;
use super::super::{
    ArrayPair, Bounds, Dependence, DependenceKind, Distance, Instance, Model, Origin, Parallel,
    Source, Verdict,
};
use super::Tally;
use super::claims::{Claims, Decision, MAX_STEPS_PER_QUESTION};
use super::trace::{Event, Trace, Visit};
use super::valuation::{Point, Valuation, any, holds, read};
use crate::analysis::control::Loop;
use crate::analysis::gated::Node;
use crate::clif::constant::Constant;
use crate::presburger::{Affine, Conjunct, Constraint, Set, Solver, Var};

/// An error says what is wrong.
type Outcome = Result<(), String>;

macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}

pub struct Checker<'a, 'm> {
    model: &'a Model<'m>,
    claims: &'a Claims,
    trace: &'a Trace,
    valuation: Valuation<'a, 'm>,
    /// The reference that each event is an instance of.
    references: Vec<usize>,
    /// The values of the variables at each event.
    points: Vec<Point>,
}

impl<'a, 'm> Checker<'a, 'm> {
    pub fn new(model: &'a Model<'m>, claims: &'a Claims, trace: &'a Trace) -> Self {
        let valuation = Valuation::new(model, &claims.first_values, trace);
        let mut references = Vec::new();
        let mut points = Vec::new();
        for event in &trace.events {
            let visit = &trace.visits[event.visit];
            references.push(model.reference_of(event.inst).unwrap());
            points.push(valuation.point(visit.block, &visit.counts));
        }
        Self {
            model,
            claims,
            trace,
            valuation,
            references,
            points,
        }
    }

    /// Checks every claim whose assumptions the run meets.
    pub fn check(&self, tally: &mut Tally) -> Outcome {
        if !self.meets_assumed_bounds() {
            return Ok(());
        }
        // A verdict lists the arrays that must not overlap, so it must hold whatever the others do.
        for (lp, verdict) in &self.claims.verdicts {
            self.check_verdict(*lp, verdict, tally)?;
        }
        if !self.meets_no_alias(&self.model.no_alias) {
            return Ok(());
        }

        tally.add("runs");
        for (block, domain) in &self.claims.domains {
            self.check_domain(*block, domain, tally)?;
        }
        self.check_decisions(tally)?;
        for event in 0..self.trace.events.len() {
            self.check_formula(event, tally)?;
            self.check_sources(event, tally)?;
            for from in (0..event).filter(|&from| self.is_dependent(from, event)) {
                self.check_pair_is_claimed(from, event, tally)?;
            }
            self.check_exact_pairs_are_real(event, tally)?;
        }
        Ok(())
    }

    /// A block runs just where its domain says, in each iteration of its loop and in the one after.
    fn check_domain(&self, block: Block, domain: &Set, tally: &mut Tally) -> Outcome {
        let cfg = self.model.cfg();
        let visits = &self.trace.visits;
        let lp = cfg.loops().innermost(block);
        let header = lp.map_or(cfg.entry(), |lp| self.model.header(lp));
        for visit in visits.iter().filter(|visit| visit.block == header) {
            let mut next = visit.counts.clone();
            if let Some(count) = next.last_mut() {
                *count += 1;
            }
            for counts in [&visit.counts, &next] {
                let runs = visits
                    .iter()
                    .any(|visit| visit.block == block && visit.counts == *counts);
                let point = self.valuation.point(block, counts);
                let claim = any(domain.conjuncts.iter().map(|when| holds_at(when, &point)));
                ensure!(
                    claim != Some(!runs),
                    "whether {block} runs at {counts:?} is {runs}: {domain:?}"
                );
                tally.add(match claim {
                    Some(_) => "instances of blocks",
                    None => "undecided instances of blocks",
                });
            }
        }
        Ok(())
    }

    fn check_decisions(&self, tally: &mut Tally) -> Outcome {
        for visit in &self.trace.visits {
            if let Some(&Decision { tested, is_set }) = self.claims.decisions.get(&visit.block) {
                let was_set = visit.values[tested].bits() != 0;
                ensure!(
                    was_set == is_set,
                    "{tested} is not {is_set} at {:?}",
                    visit.counts
                );
                tally.add("decided branches");
            }
        }
        Ok(())
    }

    fn check_formula(&self, load: usize, tally: &mut Tally) -> Outcome {
        let inst = self.trace.events[load].inst;
        let Some(formula) = self.claims.formulas.get(&inst) else {
            return Ok(());
        };
        let values = &self.visit(load).values;
        let mut sum = formula.constant();
        for &((value, sign), factor) in formula.terms() {
            sum = sum.wrapping_add(read(values[value], sign).wrapping_mul(factor));
        }
        let loaded = values[self.model.func().dfg.first_result(inst)];
        let computed = Constant::new(loaded.ty(), sum as u128);
        ensure!(computed == loaded, "{} is not {formula:?}", self.name(load));
        tally.add("formulas");
        Ok(())
    }

    /// The load has a source that is right, and none that is wrong.
    fn check_sources(&self, load: usize, tally: &mut Tally) -> Outcome {
        let Some(sources) = self.claims.sources.get(&self.references[load]) else {
            return Ok(());
        };
        let mut explanation = None;
        for source in sources {
            let is_right = self.check_source(load, source)?;
            if is_right && explanation.is_none() {
                explanation = Some(source.origin);
            }
        }
        tally.add(match explanation {
            Some(Origin::Unknown) => "unknown sources",
            Some(Origin::Initial) => "initial sources",
            Some(Origin::Write { .. }) => "exact sources",
            None => return Err(format!("no source explains {}", self.name(load))),
        });
        Ok(())
    }

    /// Fails if `source` is wrong about `load`. Otherwise returns whether it explains that load.
    fn check_source(&self, load: usize, Source { origin, when }: &Source) -> Result<bool, String> {
        let applies = holds_at(when, &self.points[load]);
        match *origin {
            Origin::Unknown => Ok(applies != Some(false)),
            Origin::Initial => {
                let is_initial = self.trace.events[load].writers.iter().all(Option::is_none);
                ensure!(
                    is_initial || applies != Some(true),
                    "{} is not initial",
                    self.name(load)
                );
                Ok(is_initial && applies != Some(false))
            }
            Origin::Write { reference, shared } => {
                let writer = self.only_writer(load).filter(|&writer| {
                    self.references[writer] == reference && self.shared(writer, load) == shared
                });
                ensure!(
                    self.relates_only(when, writer.as_slice(), load, shared) != Some(false),
                    "{} has a false source in reference {reference}: {when:?}",
                    self.name(load)
                );
                Ok(writer.is_some_and(|writer| self.relates(when, writer, load) != Some(false)))
            }
        }
    }

    /// A dependent pair of events is claimed, with the right kind and distances.
    fn check_pair_is_claimed(&self, from: usize, to: usize, tally: &mut Tally) -> Outcome {
        let pair = || format!("{} → {}", self.name(from), self.name(to));
        let mut dependences = self.claims.dependences.iter();
        let Some(found) = dependences.find(|found| self.is_about(found, from, to)) else {
            return Err(format!("there is no dependence for {}", pair()));
        };
        let conjuncts = found.pairs.conjuncts.iter();
        let is_claimed = any(conjuncts.map(|pairs| self.relates(pairs, from, to)));
        ensure!(
            is_claimed != Some(false),
            "{} is not among {:?}",
            pair(),
            found.pairs
        );

        let events = &self.trace.events;
        let kind = match (events[from].is_write, events[to].is_write) {
            (true, false) => DependenceKind::Flow,
            (false, _) => DependenceKind::Anti,
            (true, true) => DependenceKind::Output,
        };
        ensure!(found.kind == kind, "{} is not {:?}", pair(), found.kind);

        for (depth, &claim) in (1..).zip(&found.distances) {
            if let Some(earlier) = self.iteration(from, depth)
                && let Some(later) = self.iteration(to, depth)
            {
                ensure!(
                    allows(claim, later - earlier),
                    "{} does not have distances {:?}",
                    pair(),
                    found.distances
                );
            }
        }
        tally.add(match is_claimed {
            None => "undecided pairs",
            Some(_) if found.is_exact => "exact pairs",
            Some(_) => "inexact pairs",
        });
        Ok(())
    }

    /// An exact dependence ties `to` only to events that it really depends on.
    fn check_exact_pairs_are_real(&self, to: usize, tally: &mut Tally) -> Outcome {
        for found in &self.claims.dependences {
            if !found.is_exact || found.to != self.references[to] {
                continue;
            }
            let real: Vec<_> = (0..to)
                .filter(|&from| self.is_about(found, from, to) && self.is_dependent(from, to))
                .collect();
            for pairs in &found.pairs.conjuncts {
                let is_real = self.relates_only(pairs, &real, to, found.shared);
                ensure!(
                    is_real != Some(false),
                    "{} does not depend on reference {}: {pairs:?}",
                    self.name(to),
                    found.from
                );
                tally.add(match is_real {
                    Some(_) => "exact claims",
                    None => "undecided claims",
                });
            }
        }
        Ok(())
    }

    /// A parallel loop carries conflicts only within its private and reduced arrays.
    fn check_verdict(&self, lp: Loop, verdict: &Verdict, tally: &mut Tally) -> Outcome {
        let header = self.model.header(lp);
        let depth = self.model.depth(header);
        let mut carried = self.conflicts().filter(|&(from, to)| {
            self.is_inside(lp, from) && self.is_inside(lp, to) && self.shared(from, to) == depth - 1
        });
        let Verdict::Parallel(parallel) = verdict else {
            tally.add(match carried.next() {
                Some(_) => "serial loops with a conflict",
                None => "other serial loops",
            });
            return Ok(());
        };
        if !self.meets_no_alias(&parallel.no_alias) {
            return Ok(());
        }

        for (from, to) in carried {
            let array = self.array(to);
            let is_private = parallel.private_arrays.contains(&array);
            // Updates commute only if they are of the very same bytes.
            let has_same_bytes = self.trace.events[from].bytes == self.trace.events[to].bytes;
            let is_reduced = parallel.reduced_arrays.contains(&array) && has_same_bytes;
            ensure!(
                self.array(from) == array && (is_private || is_reduced),
                "parallel {header} carries {} → {}",
                self.name(from),
                self.name(to)
            );
            tally.add(if is_reduced {
                "pairs in reductions"
            } else {
                "pairs in private arrays"
            });
        }
        self.check_private_arrays(lp, parallel)?;
        tally.add("parallel loops");
        Ok(())
    }

    /// A load of a private array reads only bytes that its own iteration of `lp` wrote.
    fn check_private_arrays(&self, lp: Loop, parallel: &Parallel) -> Outcome {
        let header = self.model.header(lp);
        let depth = self.model.depth(header);
        for (load, event) in self.trace.events.iter().enumerate() {
            let is_private = parallel.private_arrays.contains(&self.array(load));
            if event.is_write || !is_private || !self.is_inside(lp, load) {
                continue;
            }
            for writer in &event.writers {
                let is_local = writer.is_some_and(|writer| self.shared(writer, load) >= depth);
                ensure!(is_local, "{} is not private to {header}", self.name(load));
            }
        }
        Ok(())
    }

    fn meets_assumed_bounds(&self) -> bool {
        let invariants = self.valuation.point(self.model.cfg().entry(), &[]);
        invariants.iter().all(|(var, value)| {
            let is_relied_on = self.model.symbol_of(*var).unwrap().bounds == Bounds::ReliedOn;
            !is_relied_on || value.abs() <= self.model.solver.bounds[var].1
        })
    }

    /// Whether the run has no conflict between the two arrays of any of `pairs`.
    fn meets_no_alias(&self, pairs: &[ArrayPair]) -> bool {
        self.conflicts().all(|(from, to)| {
            let a = self.array(from);
            let b = self.array(to);
            !pairs.contains(&(a.min(b), a.max(b)))
        })
    }

    /// Returns the pairs of an earlier and a later event that conflict.
    fn conflicts(&self) -> impl Iterator<Item = (usize, usize)> {
        let events = &self.trace.events;
        let pairs = (0..events.len()).flat_map(|to| (0..to).map(move |from| (from, to)));
        pairs.filter(|&(from, to)| events[from].conflicts_with(&events[to]))
    }

    /// Whether `to` depends on the earlier `from`: by value if it is a load, and by memory if not.
    fn is_dependent(&self, from: usize, to: usize) -> bool {
        let events = &self.trace.events;
        if events[to].is_write {
            events[from].conflicts_with(&events[to])
        } else {
            events[to].writers.contains(&Some(from))
        }
    }

    /// Returns the store that wrote just the bytes that `load` reads, if one did.
    fn only_writer(&self, load: usize) -> Option<usize> {
        let Event { writers, bytes, .. } = &self.trace.events[load];
        let writer = writers[0]?;
        let has_same_bytes = self.trace.events[writer].bytes == *bytes;
        let wrote_all = writers.iter().all(|&other| other == Some(writer));
        (has_same_bytes && wrote_all).then_some(writer)
    }

    /// Whether `dependence` is between the references of the two events, and at their level.
    fn is_about(&self, dependence: &Dependence, from: usize, to: usize) -> bool {
        dependence.from == self.references[from]
            && dependence.to == self.references[to]
            && dependence.shared == self.shared(from, to)
    }

    /// Whether `pairs` holds with the primed variables of `from` and the current ones of `to`.
    fn relates(&self, pairs: &Conjunct, from: usize, to: usize) -> Option<bool> {
        holds(pairs, &|var| {
            if Instance::Primed.owns(var) {
                self.iteration(from, depth_of(var))
            } else if is_primed_symbol(var) {
                let unprimed = Var(var.0 - 1);
                self.points[from].get(&unprimed).copied()
            } else {
                self.points[to].get(&var).copied()
            }
        })
    }

    /// Whether `pairs` ties `to` to no instance but `events`. The solver finds instances that never
    /// run, too.
    fn relates_only(
        &self,
        pairs: &Conjunct,
        events: &[usize],
        to: usize,
        shared: u32,
    ) -> Option<bool> {
        let known_value = |var| Affine::number(*self.points[to].get(&var)?).ok();
        let Some(claimed) = pairs.substitute(&known_value).ok()? else {
            return Some(true);
        };
        if !claimed.vars().all(|var| Instance::Primed.owns(var)) {
            return None;
        }
        let mut real = Set::empty();
        for &event in events {
            real.conjuncts.push(self.primed_instance(event, shared)?);
        }
        let mut solver = Solver::new(MAX_STEPS_PER_QUESTION);
        let false_claims = solver.difference(&claimed.into(), &real).ok()?;
        Some(false_claims.is_empty())
    }

    /// Returns the equalities that make `event` the primed instance, inside the `shared` loops.
    fn primed_instance(&self, event: usize, shared: u32) -> Option<Conjunct> {
        let mut equalities = Vec::new();
        for depth in shared + 1..=self.visit(event).counts.len() as u32 {
            let var = Affine::from(Instance::Primed.var(depth));
            let iteration = Affine::number(self.iteration(event, depth)?).ok()?;
            equalities.push(Constraint::equal(&var, &iteration).ok()?);
        }
        Conjunct::of(equalities)
    }

    /// Returns how many loops hold both events in one iteration.
    fn shared(&self, from: usize, to: usize) -> u32 {
        let a = self.visit(from);
        let b = self.visit(to);
        let common = self.model.common_depth(a.block, b.block) as usize;
        (0..common)
            .take_while(|&depth| a.counts[depth] == b.counts[depth])
            .count() as u32
    }

    /// Returns the value at `event` of the iteration variable of the loop at `depth`.
    fn iteration(&self, event: usize, depth: u32) -> Option<i128> {
        let var = Instance::Current.var(depth);
        self.points[event].get(&var).copied()
    }

    fn is_inside(&self, lp: Loop, event: usize) -> bool {
        let nest = self.model.cfg().loops();
        nest.contains(lp, self.visit(event).block)
    }

    fn visit(&self, event: usize) -> &Visit {
        &self.trace.visits[self.trace.events[event].visit]
    }

    fn array(&self, event: usize) -> Node {
        self.model.element(self.references[event]).unwrap().array
    }

    fn name(&self, event: usize) -> String {
        let dfg = &self.model.func().dfg;
        let inst = dfg.display_inst(self.trace.events[event].inst);
        format!("`{inst}` at {:?}", self.visit(event).counts)
    }
}

fn holds_at(conjunct: &Conjunct, point: &Point) -> Option<bool> {
    holds(conjunct, &|var| point.get(&var).copied())
}

fn allows(claim: Distance, distance: i128) -> bool {
    match claim {
        Distance::Exactly(claimed) => distance == claimed.into(),
        Distance::Positive => distance > 0,
        Distance::Negative => distance < 0,
        Distance::Any => true,
    }
}
