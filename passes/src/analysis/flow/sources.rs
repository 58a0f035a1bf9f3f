//! Lazy, exact, value-based dependence: the source function of Maslov's Fig. 10.
//!
//! The search goes back from a load, level by level, and stops once every instance has its source. A subscript or a
//! bound that is itself loaded is made affine by its own source function, which is also Tu and Padua's rule for
//! index arrays. If that leads back to the same load, it stays a symbol, and the sources become approximate.

use std::rc::Rc;

use cranelift_codegen::ir::{Block, Opcode, Value};

use super::arrays::Level;
use super::{Goal, Instance, Meaning, Model, SUBJECT};
use crate::analysis::gated::Node;
use crate::analysis::symbolic::Sign;
use crate::clif;
use crate::presburger::{Affine, Conjunct, Constraint, Result, Set, Unknown, Var};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// This reference, in the same iteration of the first `shared` loops, and the primed one of the rest.
    Write { reference: usize, shared: u32 },
    /// What was there on entry.
    Initial,
    /// Perhaps several writes, or one that may not run.
    Unknown,
}

#[derive(Clone)]
pub(super) struct Source {
    pub origin: Origin,
    pub when: Conjunct,
}

/// `Σ factor × value + constant`, where a value that is too narrow is extended with its sign.
pub struct Formula {
    pub terms: Vec<(Value, Sign, i128)>,
    pub constant: i128,
}

impl Model<'_> {
    pub(super) fn sources(&mut self, load: usize) -> Result<Rc<[Source]>> {
        if !self.sources.contains_key(&load) {
            let sources = self.pursue(Goal::Sources(load), |this| this.search(load))?;
            self.sources.insert(load, sources.into());
        }
        Ok(self.sources[&load].clone())
    }

    /// The writes that may come before `load`, in groups by level, the most recent first.
    pub(super) fn writers(&mut self, load: usize) -> Vec<(Level, Vec<usize>)> {
        let writes: Vec<_> = (0..self.references.len())
            .filter(|&other| {
                self.references[other].is_write && !self.is_failure(self.references[other].block)
            })
            .collect();
        let writes: Vec<_> = writes
            .into_iter()
            .filter(|&write| self.levels(write, load).next().is_some() && self.may_meet(write, load))
            .collect();
        let levels = (0..=self.depth(self.references[load].block))
            .rev()
            .flat_map(|shared| [true, false].map(|is_carried| Level { shared, is_carried }));
        levels
            .map(|level| {
                (
                    level,
                    writes
                        .iter()
                        .copied()
                        .filter(|&write| self.levels(write, load).any(|other| other == level))
                        .collect(),
                )
            })
            .collect()
    }

    fn search(&mut self, load: usize) -> Result<Vec<Source>> {
        let block =
            Some(self.references[load].block).filter(|&block| !self.is_failure(block)).ok_or(Unknown)?;
        let (mut open, mut sources) = (Set::clone(&*self.domain(block)?), Vec::new());
        for (level, writes) in self.writers(load) {
            let (mut exact, mut inexact) = (Vec::new(), Vec::new());
            for &write in writes.iter().take_while(|_| !open.is_empty()) {
                let [same, partial, possible] = self.conflicts(write, load, level, &open)?;
                exact.extend(Some((write, same)).filter(|(_, set)| !set.is_empty()));
                inexact.extend(Some((write, partial.union(possible))).filter(|(_, set)| !set.is_empty()));
            }
            let mut unknown = Set::default();
            for (write, set) in inexact {
                let set = self.unbeaten(write, set, &exact, level)?;
                unknown = unknown.union(self.readers(&set)?);
            }
            for (write, set) in &exact {
                let [tuple, spare] = [Instance::Other, Instance::Rival]
                    .map(|instance| instance.vars(level.shared, self.depth(self.references[*write].block)));
                let rivals: Vec<_> = exact.iter().filter(|(other, _)| other != write).cloned().collect();
                let latest = self.solver.lexicographic_maximum(set, &tuple, &spare)?;
                let latest = self.unbeaten(*write, latest, &rivals, level)?;
                let (origin, covered) =
                    (Origin::Write { reference: *write, shared: level.shared }, self.readers(set)?);
                sources.extend(
                    self.solver
                        .difference(&latest, &unknown)?
                        .0
                        .into_iter()
                        .map(|when| Source { origin, when }),
                );
                open = self.solver.difference(&open, &covered)?;
            }
            if !unknown.is_empty() {
                open = self.solver.difference(&open, &unknown)?;
                sources.extend(unknown.0.into_iter().map(|when| Source { origin: Origin::Unknown, when }));
            }
        }
        sources.extend(open.0.into_iter().map(|when| Source { origin: Origin::Initial, when }));
        Ok(sources)
    }

    pub(super) fn readers(&mut self, pairs: &Set) -> Result<Set> {
        self.solver.project(pairs, |var| Instance::Other.owns(var))
    }

    /// The instances of `write` in `set` that no instance of the `rivals` comes after.
    fn unbeaten(&mut self, write: usize, mut set: Set, rivals: &[(usize, Set)], level: Level) -> Result<Set> {
        for (rival, theirs) in rivals {
            let common = self.common_depth(self.references[write].block, self.references[*rival].block);
            let [ours, others] =
                [Instance::Other, Instance::Rival].map(|instance| instance.vars(level.shared, common));
            let mut later = Set::precedes(&ours, &others)?;
            if *rival > write {
                let same = ours.iter().zip(&others).map(|(&x, &y)| Constraint::equal(&x.into(), &y.into()));
                later = later.union(Set::of(same.collect::<Result<Vec<_>>>()?));
            }
            let theirs = theirs.substitute(&|var| {
                Instance::Other.owns(var).then(|| Var(var.0 + super::DEEPEST_LOOP).into())
            })?;
            let later = self.solver.intersection(&theirs, &later)?;
            let beaten = self.solver.project(&later, |var| Instance::Rival.owns(var))?;
            set = self.solver.difference(&set, &beaten)?;
        }
        Ok(set)
    }

    /// What the load that defines `value` reads.
    pub(super) fn loaded(&mut self, value: Value, block: Block) -> Result<Vec<(Conjunct, Affine)>> {
        let func = self.func();
        let inst = func
            .dfg
            .value_def(value)
            .inst()
            .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::Load)
            .ok_or(Unknown)?;
        let (load, node) = (self.reference_of(inst).ok_or(Unknown)?, self.prover.gated.node(value));
        let (sources, mut cases) = (self.sources(load)?, Vec::new());
        let own = self.opaque(node, block);
        for Source { origin, when } in sources.iter() {
            let stored = match *origin {
                Origin::Write { reference, shared } => {
                    self.stored(reference, func.dfg.value_type(value), shared)?
                }
                _ => vec![(Conjunct::default(), own.clone())],
            };
            for (also, stored) in stored {
                let Some(both) = when.meet(&also) else { continue };
                let is_known = !both.vars().chain(stored.vars()).any(Self::is_primed_symbol);
                let both = Set::from_iter(
                    both.and(is_known.then(|| Constraint::equal(&SUBJECT.into(), &stored)).transpose()?),
                );
                for conjunct in self
                    .solver
                    .project(&both, |var| Instance::Other.owns(var) || Self::is_primed_symbol(var))?
                    .0
                {
                    let conjunct = if conjunct.solve(SUBJECT, |_| true).is_some() {
                        conjunct
                    } else {
                        self.solver.tighten(&conjunct)?
                    };
                    let solution = conjunct.solve(SUBJECT, |_| true).unwrap_or_else(|| own.clone());
                    cases.extend(
                        self.solver
                            .eliminate(conjunct, &|var| var == SUBJECT)?
                            .into_iter()
                            .map(|when| (when, solution.clone())),
                    );
                }
            }
        }
        if cases.iter().all(|(_, value)| *value == own) {
            return Err(Unknown);
        }
        // Listing the writers again shows which were only assumed to miss the load.
        self.with_own_assumptions(|this| {
            this.writers(load);
            this.apart_for_values.retain(|pair| !this.apart.contains(pair));
            this.apart_for_values.extend(&this.apart);
        });
        Ok(cases)
    }

    /// What the primed instance of `store` writes, if that has this type.
    fn stored(
        &mut self,
        store: usize,
        ty: cranelift_codegen::ir::Type,
        shared: u32,
    ) -> Result<Vec<(Conjunct, Affine)>> {
        let (inst, block) = (self.references[store].inst, self.references[store].block);
        let node = self
            .prover
            .gated
            .stored(inst)
            .filter(|&node| self.prover.gated.graph[node].ty == ty)
            .ok_or(Unknown)?;
        let pieces = self.value(node, block);
        let prime = |var| self.primed(var, shared);
        pieces
            .iter()
            .filter_map(|(when, value)| {
                when.substitute(&prime)
                    .and_then(|when| Ok(when.zip(Some(value.substitute(&prime)?))))
                    .transpose()
            })
            .collect()
    }

    /// How to compute what a load reads from values that are at hand there, if one formula does for all its instances.
    pub fn formula(&mut self, load: usize) -> Option<Formula> {
        let (func, inst, block) = (self.func(), self.references[load].inst, self.references[load].block);
        let result = func.dfg.first_result(inst);
        let pieces = self.value(self.prover.gated.node(result), block);
        let candidate = pieces.iter().map(|(_, value)| value).find(|candidate| {
            pieces.iter().all(|(when, value)| {
                Constraint::equal(candidate, value).and_then(|same| self.solver.implies(when, &same))
                    == Ok(true)
            })
        })?;
        let term = |&(var, factor): &(Var, i128)| {
            let (value, sign): (Value, Sign) = match self.symbol_of(var).map(|symbol| symbol.meaning.clone())
            {
                Some(Meaning::Value(node, sign)) => (self.at_hand(node, inst)?, sign),
                Some(_) => return None,
                None => {
                    let counter = self.counter(self.cycle(block, var.0 + 1)?)?;
                    (
                        Some(counter).filter(|&counter| {
                            func.dfg.value_type(counter).bits() >= func.dfg.value_type(result).bits()
                        })?,
                        Sign::Signed,
                    )
                }
            };
            Some((value, sign, factor))
        };
        Some(Formula {
            terms: candidate.terms().iter().map(term).collect::<Option<_>>()?,
            constant: candidate.constant(),
        })
    }

    fn at_hand(&mut self, node: Node, point: cranelift_codegen::ir::Inst) -> Option<Value> {
        let (func, value) = (self.func(), *self.names.get(&node)?);
        let (home, block) = (clif::defining_block(func, value), clif::block_of(func, point));
        let is_earlier = home != block
            || func.dfg.value_def(value).inst().is_none_or(|inst| func.layout.pp_cmp(inst, point).is_lt());
        (is_earlier
            && self.flow().dominators().dominates(home, block)
            && self.prover.gated.seen_at(value, block) == node)
            .then_some(value)
    }
}
