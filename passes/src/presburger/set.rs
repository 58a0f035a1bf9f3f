//! Unions of conjuncts, and the operations on them.

use super::{Affine, Conjunct, Constraint, Relation, Result, Solver, Unknown, Var};

const MAX_CONJUNCTS: usize = 128;

/// The points that satisfy any of its conjuncts, which may overlap.
#[derive(Clone, Debug, Default)]
pub struct Set(pub Vec<Conjunct>);

impl From<Conjunct> for Set {
    fn from(conjunct: Conjunct) -> Self {
        Self(vec![conjunct])
    }
}

impl FromIterator<Conjunct> for Set {
    fn from_iter<T: IntoIterator<Item = Conjunct>>(conjuncts: T) -> Self {
        Self(conjuncts.into_iter().collect())
    }
}

impl Set {
    pub fn everything() -> Self {
        Conjunct::default().into()
    }

    pub fn of(constraints: impl IntoIterator<Item = Constraint>) -> Self {
        Conjunct::default().and(constraints).into_iter().collect()
    }

    /// Every operation of the solver leaves only conjuncts that have solutions, so this is exact
    /// for their results.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn union(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    pub fn substitute(&self, replacement: &impl Fn(Var) -> Option<Affine>) -> Result<Self> {
        self.0
            .iter()
            .filter_map(|conjunct| conjunct.substitute(replacement).transpose())
            .collect()
    }

    /// Where the tuple `earlier` comes lexicographically before `later`.
    pub fn precedes(earlier: &[Var], later: &[Var]) -> Result<Self> {
        let (mut same, mut set) = (Vec::new(), Self::default());
        for (&earlier, &later) in earlier.iter().zip(later) {
            let is_less = Constraint::below(&earlier.into(), 1, &later.into())?;
            set = set.union(Self::of(same.iter().cloned().chain([is_less])));
            same.push(Constraint::equal(&earlier.into(), &later.into())?);
        }
        Ok(set)
    }
}

impl Solver {
    /// Adds `conjunct` to `set`, if it is new and has a solution.
    fn keep(&mut self, set: &mut Set, conjunct: Option<Conjunct>) -> Result<()> {
        self.spend(1)?;
        if let Some(conjunct) = conjunct.filter(|conjunct| !set.0.contains(conjunct))
            && self.is_feasible(&conjunct)?
        {
            set.0.push(conjunct);
        }
        if set.0.len() > MAX_CONJUNCTS {
            Err(Unknown)
        } else {
            Ok(())
        }
    }

    pub fn intersection(&mut self, these: &Set, those: &Set) -> Result<Set> {
        let mut set = Set::default();
        for (this, that) in these
            .0
            .iter()
            .flat_map(|this| those.0.iter().map(move |that| (this, that)))
        {
            self.keep(&mut set, this.meet(that))?;
        }
        Ok(set)
    }

    /// From `Set::everything()`, this is negation.
    pub fn difference(&mut self, set: &Set, removed: &Set) -> Result<Set> {
        let mut left = self.intersection(set, &Set::everything())?;
        for hole in &removed.0 {
            for conjunct in std::mem::take(&mut left.0) {
                if !conjunct
                    .meet(hole)
                    .map_or(Ok(false), |both| self.is_feasible(&both))?
                {
                    left.0.push(conjunct);
                    continue;
                }
                // The first constraint of the hole that fails gives disjoint cases.
                let mut inside = Some(conjunct);
                for constraint in &hole.0 {
                    let Some(so_far) = inside else { break };
                    let mut failures = Set::default();
                    for negation in constraint.negations()? {
                        self.keep(&mut failures, so_far.clone().and([negation]))?;
                    }
                    inside = if failures.is_empty() {
                        Some(so_far)
                    } else {
                        so_far.and([constraint.clone()])
                    };
                    left.0.extend(failures.0);
                }
            }
            if left.0.len() > MAX_CONJUNCTS {
                return Err(Unknown);
            }
        }
        Ok(left)
    }

    /// Where there are values for the variables that are `hidden`.
    pub fn project(&mut self, set: &Set, hidden: impl Fn(Var) -> bool) -> Result<Set> {
        let mut shadow = Set::default();
        for conjunct in &set.0 {
            for part in self.eliminate(conjunct.clone(), &hidden)? {
                self.keep(&mut shadow, Some(part))?;
            }
        }
        Ok(shadow)
    }

    /// The points whose `tuple` is the greatest for their other variables. `spare` is as many
    /// unused variables.
    pub fn lexicographic_maximum(
        &mut self,
        set: &Set,
        tuple: &[Var],
        spare: &[Var],
    ) -> Result<Set> {
        let rivals = set
            .substitute(&|var| Some(spare[tuple.iter().position(|&other| other == var)?].into()))?;
        let later = self.intersection(&rivals, &Set::precedes(tuple, spare)?)?;
        let beaten = self.project(&later, |var| spare.contains(&var))?;
        self.difference(set, &beaten)
    }

    pub fn implies(&mut self, conjunct: &Conjunct, constraint: &Constraint) -> Result<bool> {
        for negation in constraint.negations()? {
            if conjunct
                .clone()
                .and([negation])
                .map_or(Ok(false), |failure| self.is_feasible(&failure))?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether `constraint` holds throughout `set`.
    pub fn always(&mut self, set: &Set, constraint: &Constraint) -> Result<bool> {
        set.0.iter().try_fold(true, |holds, conjunct| {
            Ok(holds && self.implies(conjunct, constraint)?)
        })
    }

    /// What `conjunct` says that `context` does not, with no constraint that the others imply.
    pub fn gist(&mut self, conjunct: &Conjunct, context: &Set) -> Result<Conjunct> {
        let mut kept = conjunct.0.clone();
        // Bounds go before equalities, and those with huge constants first of all.
        kept.sort_by_key(|constraint| {
            (
                constraint.relation,
                constraint.affine.constant.abs() >> 16,
                constraint.affine.terms.len() == 1,
            )
        });
        for index in (0..kept.len()).rev() {
            let constraint = kept.remove(index);
            let others: Set = context
                .0
                .iter()
                .filter_map(|known| known.clone().and(kept.iter().cloned()))
                .collect();
            if !self.always(&others, &constraint)? {
                kept.insert(index, constraint);
            }
        }
        Ok(Conjunct(kept))
    }

    /// Makes an equality of each inequality that can only hold tightly.
    pub fn tighten(&mut self, conjunct: &Conjunct) -> Result<Conjunct> {
        let mut tight = Vec::new();
        for Constraint { affine, .. } in conjunct
            .0
            .iter()
            .filter(|constraint| constraint.relation == Relation::NotNegative)
        {
            if self.implies(
                conjunct,
                &Constraint::new(affine.negated(), Relation::NotNegative),
            )? {
                tight.push(Constraint::new(affine.clone(), Relation::Zero));
            }
        }
        conjunct.clone().and(tight).ok_or(Unknown)
    }

    /// The same points, with no needless constraint, and with conjuncts joined where their union is
    /// one.
    pub fn simplify(&mut self, set: &Set) -> Result<Set> {
        let mut simple: Vec<Conjunct> = Vec::new();
        for conjunct in self.intersection(set, &Set::everything())?.0 {
            let mut conjunct = self.gist(&conjunct, &Set::everything())?;
            let mut index = 0;
            while let Some(other) = simple.get(index) {
                index += 1;
                if let Some(joined) = self.join(&conjunct, other)? {
                    simple.remove(index - 1);
                    (conjunct, index) = (joined, 0);
                }
            }
            simple.push(conjunct);
        }
        Ok(Set(simple))
    }

    /// The constraints of either that hold in both, if they let in nothing else.
    fn join(&mut self, this: &Conjunct, that: &Conjunct) -> Result<Option<Conjunct>> {
        let mut shared = Vec::new();
        for (own, other) in [(this, that), (that, this)] {
            for constraint in &own.0 {
                let halves = match constraint.relation {
                    Relation::Zero => Constraint::within(&constraint.affine, (0, 0))?.to_vec(),
                    _ => vec![constraint.clone()],
                };
                for half in halves {
                    shared.extend(self.implies(other, &half)?.then_some(half));
                }
            }
        }
        let hull = Set::of(shared);
        let is_exact = self
            .difference(&hull, &Set(vec![this.clone(), that.clone()]))?
            .is_empty();
        hull.0
            .first()
            .filter(|_| is_exact)
            .map(|hull| self.gist(hull, &Set::everything()))
            .transpose()
    }
}
