//! Holds what a model says of a function against one run of it.

use cranelift_codegen::ir::{Block, Inst, Value};
use rustc_hash::FxHashMap;

use super::super::{
    Bounds, Dependence, DependenceKind, Distance, Formula, Instance, Model, Origin, Source, Verdict,
};
use super::Tally;
use super::trace::{Event, Trace, Visit};
use super::valuation::{Point, Valuation, any, holds};
use crate::analysis::control::Loop;
use crate::analysis::gated::Node;
use crate::analysis::symbolic::Sign;
use crate::clif::constant::Constant;
use crate::clif::{self, edges};
use crate::presburger::{Affine, Conjunct, Constraint, Set, Solver, Var};

/// Small, so that answers given as the budget runs out are checked too.
pub const STEPS_PER_QUESTION: u32 = 20_000;
const STEPS_IN_ALL: u32 = 100_000;

/// An error says what is wrong.
type Outcome = Result<(), String>;

macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}

/// All that a model has to say, as far as its budget goes.
#[derive(Default)]
pub struct Claims {
    verdicts: Vec<(Loop, Verdict)>,
    dependences: Vec<Dependence>,
    sources: FxHashMap<usize, Vec<Source>>,
    formulas: FxHashMap<Inst, Formula>,
    domains: Vec<(Block, Set)>,
    decisions: FxHashMap<Block, (Value, bool)>,
    firsts: FxHashMap<Loop, Vec<(Conjunct, Affine)>>,
}

/// The steps that are left to hand out.
struct Budget(u32);

impl Budget {
    fn renew<'a, 'm>(&mut self, model: &'a mut Model<'m>) -> &'a mut Model<'m> {
        let granted = (STEPS_PER_QUESTION - model.solver.steps).min(self.0);
        self.0 -= granted;
        model.solver.steps += granted;
        model
    }
}

impl Claims {
    pub fn of(model: &mut Model) -> Self {
        let (func, cfg, mut claims) = (model.func(), model.cfg(), Self::default());
        let mut budget = Budget(STEPS_IN_ALL);
        for lp in cfg.loops().preorder() {
            claims.verdicts.push((lp, budget.renew(model).verdict(lp)));
            claims
                .firsts
                .extend(budget.renew(model).first(lp).map(|first| (lp, first)));
        }
        for (index, reference) in model.references.clone().into_iter().enumerate() {
            claims
                .dependences
                .extend(budget.renew(model).dependences(index));
            if !reference.is_write {
                claims.sources.extend(
                    budget
                        .renew(model)
                        .sources(index)
                        .map(|sources| (index, sources.to_vec())),
                );
                claims.formulas.extend(
                    budget
                        .renew(model)
                        .formula(index)
                        .map(|formula| (reference.inst, formula)),
                );
            }
        }
        for &block in cfg.order() {
            claims.domains.extend(
                budget
                    .renew(model)
                    .domain(block)
                    .map(|domain| (block, Set::clone(&domain))),
            );
            if let Some(tested) = edges::selector(func, clif::terminator(func, block)) {
                let condition = model.prover.seen_at(tested, block);
                claims.decisions.extend(
                    budget
                        .renew(model)
                        .decide(condition, block)
                        .map(|truth| (block, (tested, truth))),
                );
            }
        }
        claims
    }
}

pub struct Checker<'a, 'm> {
    model: &'a Model<'m>,
    claims: &'a Claims,
    trace: &'a Trace,
    valuation: Valuation<'a, 'm>,
    /// For each event.
    references: Vec<usize>,
    points: Vec<Point>,
}

impl<'a, 'm> Checker<'a, 'm> {
    pub fn new(model: &'a Model<'m>, claims: &'a Claims, trace: &'a Trace) -> Self {
        let valuation = Valuation::new(model, &claims.firsts, trace);
        let references = trace
            .events
            .iter()
            .map(|event| model.reference_of(event.inst).unwrap())
            .collect();
        let visits = trace.events.iter().map(|event| &trace.visits[event.visit]);
        let points = visits
            .map(|visit| valuation.point(visit.block, &visit.counts))
            .collect();
        Self {
            model,
            claims,
            trace,
            valuation,
            references,
            points,
        }
    }

    pub fn check(&self, tally: &mut Tally) -> Outcome {
        if !self.has_modest_integers() {
            return Ok(());
        }
        // A verdict lists the arrays that it takes to be apart, so it must hold whatever the others
        // do.
        for (lp, verdict) in &self.claims.verdicts {
            self.verdict(*lp, verdict, tally)?;
        }
        if !self.are_apart(&self.model.apart) {
            return Ok(());
        }
        tally.add("runs");
        self.domains(tally)?;
        self.values(tally)?;
        (0..self.trace.events.len()).try_for_each(|event| {
            self.sources(event, tally)?;
            self.real_pairs_are_claimed(event, tally)?;
            self.exact_pairs_are_real(event, tally)
        })
    }

    fn has_modest_integers(&self) -> bool {
        self.valuation
            .point(self.model.cfg().entry(), &[])
            .iter()
            .all(|(var, value)| {
                self.model.symbol_of(*var).unwrap().bounds != Bounds::ReliedOn
                    || value.abs() <= self.model.solver.bounds[var].1
            })
    }

    fn are_apart(&self, arrays: &[(Node, Node)]) -> bool {
        self.conflicts().all(|(from, to)| {
            let (this, that) = (self.array(from), self.array(to));
            !arrays.contains(&(this.min(that), this.max(that)))
        })
    }

    fn conflicts(&self) -> impl Iterator<Item = (usize, usize)> {
        let events = &self.trace.events;
        let pairs = (0..events.len()).flat_map(|to| (0..to).map(move |from| (from, to)));
        pairs.filter(|&(from, to)| events[from].conflicts_with(&events[to]))
    }

    fn visit(&self, event: usize) -> &Visit {
        &self.trace.visits[self.trace.events[event].visit]
    }

    fn array(&self, event: usize) -> Node {
        self.model.element(self.references[event]).unwrap().array
    }

    fn name(&self, event: usize) -> String {
        let inst = self
            .model
            .func()
            .dfg
            .display_inst(self.trace.events[event].inst);
        format!("`{inst}` at {:?}", self.visit(event).counts)
    }

    /// How many loops hold both events in one iteration.
    fn shared(&self, from: usize, to: usize) -> u32 {
        let (this, that) = (self.visit(from), self.visit(to));
        let common = self.model.common_depth(this.block, that.block) as usize;
        (0..common)
            .take_while(|&depth| this.counts[depth] == that.counts[depth])
            .count() as u32
    }

    /// Whether `conjunct` holds with the primed variables of `from` and the plain ones of `to`.
    fn relates(&self, conjunct: &Conjunct, from: usize, to: usize) -> Option<bool> {
        holds(conjunct, &|var| match var {
            _ if Instance::Other.owns(var) => self.points[from]
                .get(&Var(var.0 - Instance::Other.var(1).0))
                .copied(),
            _ if Model::is_primed_symbol(var) => self.points[from].get(&Var(var.0 - 1)).copied(),
            _ => self.points[to].get(&var).copied(),
        })
    }

    /// A value-based dependence for a load, and a memory-based one for a store.
    fn depends(&self, from: usize, to: usize) -> bool {
        let events = &self.trace.events;
        match events[to].is_write {
            true => from < to && events[from].conflicts_with(&events[to]),
            false => events[to].writers.contains(&Some(from)),
        }
    }

    /// A block runs just where its domain says, in each iteration of its loop and in the one after.
    fn domains(&self, tally: &mut Tally) -> Outcome {
        let (cfg, visits) = (self.model.cfg(), &self.trace.visits);
        for (block, domain) in &self.claims.domains {
            let header = cfg
                .loops()
                .innermost(*block)
                .map_or(cfg.entry(), |lp| cfg.loops().header(lp));
            for visit in visits.iter().filter(|visit| visit.block == header) {
                let mut next = visit.counts.clone();
                next.last_mut().into_iter().for_each(|count| *count += 1);
                for counts in [&visit.counts, &next] {
                    let runs = visits
                        .iter()
                        .any(|visit| visit.block == *block && visit.counts == *counts);
                    let point = self.valuation.point(*block, counts);
                    let claim = any(domain
                        .0
                        .iter()
                        .map(|when| holds(when, &|var| point.get(&var).copied())));
                    ensure!(
                        claim != Some(!runs),
                        "whether {block} runs at {counts:?} is {runs}: {domain:?}"
                    );
                    tally.add(if claim.is_some() {
                        "instances of blocks"
                    } else {
                        "undecided instances of blocks"
                    });
                }
            }
        }
        Ok(())
    }

    fn values(&self, tally: &mut Tally) -> Outcome {
        for Visit {
            block,
            values,
            counts,
            ..
        } in &self.trace.visits
        {
            if let Some(&(tested, truth)) = self.claims.decisions.get(block) {
                ensure!(
                    (values[tested].bits() != 0) == truth,
                    "{tested} is not {truth} at {counts:?}"
                );
                tally.add("decided branches");
            }
        }
        for (event, Event { inst, .. }) in self.trace.events.iter().enumerate() {
            let Some(formula) = self.claims.formulas.get(inst) else {
                continue;
            };
            let values = &self.visit(event).values;
            let sum =
                formula
                    .terms()
                    .iter()
                    .fold(formula.constant(), |sum, &((value, sign), factor)| {
                        let value = if sign == Sign::Signed {
                            values[value].signed()
                        } else {
                            values[value].bits() as i128
                        };
                        sum.wrapping_add(value.wrapping_mul(factor))
                    });
            let loaded = values[self.model.func().dfg.first_result(*inst)];
            ensure!(
                Constant::new(loaded.ty(), sum as u128) == loaded,
                "{} is not {formula:?}",
                self.name(event)
            );
            tally.add("formulas");
        }
        Ok(())
    }

    /// The load has a source that is right, and none that is wrong.
    fn sources(&self, load: usize, tally: &mut Tally) -> Outcome {
        let Some(sources) = self.claims.sources.get(&self.references[load]) else {
            return Ok(());
        };
        let Event { writers, bytes, .. } = &self.trace.events[load];
        let only_writer = writers[0].filter(|&writer| {
            self.trace.events[writer].bytes == *bytes
                && writers.iter().all(|&other| other == Some(writer))
        });
        let mut is_explained = false;
        for Source { origin, when } in sources {
            let applies = holds(when, &|var| self.points[load].get(&var).copied());
            let (is_right, kind) = match *origin {
                Origin::Unknown => (applies != Some(false), "unknown sources"),
                Origin::Initial => {
                    let is_initial = writers.iter().all(Option::is_none);
                    ensure!(
                        is_initial || applies != Some(true),
                        "{} is not initial",
                        self.name(load)
                    );
                    (is_initial && applies != Some(false), "initial sources")
                }
                Origin::Write { reference, shared } => {
                    let writer = only_writer.filter(|&writer| {
                        (self.references[writer], self.shared(writer, load)) == (reference, shared)
                    });
                    ensure!(
                        self.has_only(when, load, shared, writer.as_slice()) != Some(false),
                        "{} has a false source in reference {reference}: {when:?}",
                        self.name(load)
                    );
                    (
                        writer
                            .is_some_and(|writer| self.relates(when, writer, load) != Some(false)),
                        "exact sources",
                    )
                }
            };
            if is_right && !std::mem::replace(&mut is_explained, true) {
                tally.add(kind);
            }
        }
        ensure!(is_explained, "no source explains {}", self.name(load));
        Ok(())
    }

    /// Whether `pairs` ties `to` to no instance but these events. The solver finds those that never
    /// run, too.
    fn has_only(&self, pairs: &Conjunct, to: usize, shared: u32, events: &[usize]) -> Option<bool> {
        let known = |var| Affine::number(*self.points[to].get(&var)?).ok();
        let Some(claimed) = pairs.substitute(&known).ok()? else {
            return Some(true);
        };
        claimed
            .vars()
            .all(|var| Instance::Other.owns(var))
            .then_some(())?;
        let instance = |&event: &usize| {
            let coordinates = (shared + 1..=self.visit(event).counts.len() as u32).map(|depth| {
                let coordinate =
                    Affine::number(*self.points[event].get(&Instance::This.var(depth))?).ok()?;
                Constraint::equal(&Instance::Other.var(depth).into(), &coordinate).ok()
            });
            Conjunct::default().and(coordinates.collect::<Option<Vec<_>>>()?)
        };
        let real = events.iter().map(instance).collect::<Option<Set>>()?;
        Some(
            Solver::new(STEPS_PER_QUESTION)
                .difference(&claimed.into(), &real)
                .ok()?
                .is_empty(),
        )
    }

    fn real_pairs_are_claimed(&self, to: usize, tally: &mut Tally) -> Outcome {
        for from in (0..to).filter(|&from| self.depends(from, to)) {
            let key = (
                self.references[from],
                self.references[to],
                self.shared(from, to),
            );
            let pair = || format!("{} → {}", self.name(from), self.name(to));
            let found = self
                .claims
                .dependences
                .iter()
                .find(|found| (found.from, found.to, found.shared) == key);
            let found = found.ok_or_else(|| format!("there is no dependence for {}", pair()))?;
            let is_claimed = any(found
                .pairs
                .0
                .iter()
                .map(|pairs| self.relates(pairs, from, to)));
            ensure!(
                is_claimed != Some(false),
                "{} is not among {:?}",
                pair(),
                found.pairs
            );
            let kind = match [from, to].map(|event| self.trace.events[event].is_write) {
                [true, false] => DependenceKind::Flow,
                [false, _] => DependenceKind::Anti,
                [true, true] => DependenceKind::Output,
            };
            ensure!(found.kind == kind, "{} is not {:?}", pair(), found.kind);
            for (&claim, depth) in found.distances.iter().zip(1..) {
                let ends =
                    [from, to].map(|event| self.points[event].get(&Instance::This.var(depth)));
                let [Some(earlier), Some(later)] = ends else {
                    continue;
                };
                let is_right = match claim {
                    Distance::Exactly(distance) => later - earlier == distance.into(),
                    Distance::Positive => later > earlier,
                    Distance::Negative => later < earlier,
                    Distance::Any => true,
                };
                ensure!(
                    is_right,
                    "{} does not have distances {:?}",
                    pair(),
                    found.distances
                );
            }
            tally.add(match is_claimed {
                None => "undecided pairs",
                Some(_) if found.is_exact => "exact pairs",
                Some(_) => "inexact pairs",
            });
        }
        Ok(())
    }

    fn exact_pairs_are_real(&self, to: usize, tally: &mut Tally) -> Outcome {
        for found in self
            .claims
            .dependences
            .iter()
            .filter(|found| found.is_exact && found.to == self.references[to])
        {
            let real: Vec<_> = (0..to)
                .filter(|&from| self.references[from] == found.from && self.depends(from, to))
                .filter(|&from| self.shared(from, to) == found.shared)
                .collect();
            for pairs in &found.pairs.0 {
                let is_real = self.has_only(pairs, to, found.shared, &real);
                ensure!(
                    is_real != Some(false),
                    "{} does not depend on reference {}: {pairs:?}",
                    self.name(to),
                    found.from
                );
                tally.add(if is_real.is_some() {
                    "exact claims"
                } else {
                    "undecided claims"
                });
            }
        }
        Ok(())
    }

    fn verdict(&self, lp: Loop, verdict: &Verdict, tally: &mut Tally) -> Outcome {
        let nest = self.model.cfg().loops();
        let (header, depth) = (nest.header(lp), nest.depth(nest.header(lp)));
        let is_inside = |event: usize| nest.contains(lp, self.visit(event).block);
        let mut carried = self.conflicts().filter(|&(from, to)| {
            is_inside(from) && is_inside(to) && self.shared(from, to) == depth - 1
        });
        let Verdict::Parallel {
            private,
            reduced_arrays,
            apart,
            ..
        } = verdict
        else {
            tally.add(if carried.next().is_some() {
                "serial loops with a conflict"
            } else {
                "other serial loops"
            });
            return Ok(());
        };
        if !self.are_apart(apart) {
            return Ok(());
        }
        for (from, to) in carried {
            let (array, events) = (self.array(to), &self.trace.events);
            // Updates commute only if they are of the very same bytes.
            let is_reduced =
                reduced_arrays.contains(&array) && events[from].bytes == events[to].bytes;
            ensure!(
                self.array(from) == array && (private.contains(&array) || is_reduced),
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
        for (load, event) in self.trace.events.iter().enumerate() {
            let is_local = |writer: &Option<usize>| {
                writer.is_some_and(|writer| self.shared(writer, load) >= depth)
            };
            let is_private =
                !event.is_write && is_inside(load) && private.contains(&self.array(load));
            ensure!(
                !is_private || event.writers.iter().all(is_local),
                "{} is not private to {header}",
                self.name(load)
            );
        }
        tally.add("parallel loops");
        Ok(())
    }
}
