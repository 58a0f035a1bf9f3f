//! Unions of conjuncts, and the operations on them.
//!
//! ```text
//! a = { 0 ≤ i ≤ 9 }    b = { i = 4 }
//!
//! difference(a, b)              { 0 ≤ i ≤ 3  ∨  5 ≤ i ≤ 9 }
//! simplify(that ∪ b)            { 0 ≤ i ≤ 9 }
//! lexicographic_maximum(a)      { i = 9 }
//! gist(0 ≤ i ≤ 3, given a)      i ≤ 3
//! ```

use super::{Affine, Conjunct, Constraint, Relation, Result, Solver, Unknown, Var};

/// Bounds the conjuncts in the result of one operation.
const MAX_CONJUNCTS: usize = 128;

/// The points that satisfy any of its conjuncts, which may overlap.
#[derive(Clone, Debug)]
pub struct Set {
    pub conjuncts: Vec<Conjunct>,
}

impl From<Conjunct> for Set {
    fn from(conjunct: Conjunct) -> Self {
        Self {
            conjuncts: vec![conjunct],
        }
    }
}

impl FromIterator<Conjunct> for Set {
    fn from_iter<T: IntoIterator<Item = Conjunct>>(conjuncts: T) -> Self {
        Self {
            conjuncts: conjuncts.into_iter().collect(),
        }
    }
}

impl Set {
    pub fn empty() -> Self {
        Self {
            conjuncts: Vec::new(),
        }
    }

    pub fn everything() -> Self {
        Conjunct::default().into()
    }

    /// Returns the points that satisfy all of `constraints`.
    pub fn of(constraints: impl IntoIterator<Item = Constraint>) -> Self {
        Self::from_iter(Conjunct::of(constraints))
    }

    /// Whether there is no conjunct. The solver's operations leave only conjuncts that have
    /// solutions, so for their results this is exact.
    pub fn is_empty(&self) -> bool {
        self.conjuncts.is_empty()
    }

    /// Returns each variable, once for every constraint that it is in.
    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.conjuncts.iter().flat_map(Conjunct::vars)
    }

    /// Adds the points of `conjunct` that satisfy all of `constraints`.
    pub fn add_where(
        &mut self,
        conjunct: &Conjunct,
        constraints: impl IntoIterator<Item = Constraint>,
    ) {
        self.conjuncts.extend(conjunct.clone().and(constraints));
    }

    pub fn union(mut self, other: Self) -> Self {
        self.conjuncts.extend(other.conjuncts);
        self
    }

    pub fn substitute(&self, replacement: &impl Fn(Var) -> Option<Affine>) -> Result<Self> {
        let mut result = Self::empty();
        for conjunct in &self.conjuncts {
            result.conjuncts.extend(conjunct.substitute(replacement)?);
        }
        Ok(result)
    }

    /// Returns the points where the tuple `earlier` comes lexicographically before `later`.
    pub fn precedes(earlier: &[Var], later: &[Var]) -> Result<Self> {
        // There is a conjunct for each position at which the two may first differ.
        let mut result = Self::empty();
        let mut equal_prefix = Vec::new();
        for (&a, &b) in earlier.iter().zip(later) {
            let is_less = Constraint::less_than(&a.into(), &b.into())?;
            result = result.union(Self::of(equal_prefix.iter().cloned().chain([is_less])));
            equal_prefix.push(Constraint::equal(&a.into(), &b.into())?);
        }
        Ok(result)
    }
}

impl Solver {
    pub fn intersection(&mut self, lhs: &Set, rhs: &Set) -> Result<Set> {
        let mut result = Set::empty();
        for a in &lhs.conjuncts {
            for b in &rhs.conjuncts {
                self.add_if_feasible(&mut result, a.meet(b))?;
            }
        }
        Ok(result)
    }

    /// Whether the two sets have a point in common.
    pub fn intersects(&mut self, lhs: &Set, rhs: &Set) -> Result<bool> {
        Ok(!self.intersection(lhs, rhs)?.is_empty())
    }

    /// Returns the points of `set` that are not in `removed`.
    pub fn difference(&mut self, set: &Set, removed: &Set) -> Result<Set> {
        let mut result = self.without_empty_conjuncts(set)?;
        for hole in &removed.conjuncts {
            for conjunct in std::mem::take(&mut result.conjuncts) {
                self.add_difference(&mut result, conjunct, hole)?;
            }
            if result.conjuncts.len() > MAX_CONJUNCTS {
                return Err(Unknown);
            }
        }
        Ok(result)
    }

    /// Adds to `result` the points of `conjunct` that are not in `hole`.
    fn add_difference(
        &mut self,
        result: &mut Set,
        conjunct: Conjunct,
        hole: &Conjunct,
    ) -> Result<()> {
        if !self.can_both_hold(&conjunct, hole)? {
            result.conjuncts.push(conjunct);
            return Ok(());
        }
        // Split by which constraint of the hole is the first to fail, so the cases are disjoint.
        let mut inside = conjunct;
        for constraint in &hole.constraints {
            let mut outside = Set::empty();
            for negation in constraint.negations()? {
                self.add_if_feasible(&mut outside, inside.clone().and([negation]))?;
            }
            if outside.is_empty() {
                continue;
            }
            result.conjuncts.extend(outside.conjuncts);
            match inside.and([constraint.clone()]) {
                Some(rest) => inside = rest,
                None => break,
            }
        }
        Ok(())
    }

    /// Projects the hidden variables away. The result holds where `set` does for some values of
    /// them.
    pub fn project(&mut self, set: &Set, is_hidden: impl Fn(Var) -> bool) -> Result<Set> {
        let mut result = Set::empty();
        for conjunct in &set.conjuncts {
            for part in self.eliminate(conjunct.clone(), &is_hidden)? {
                self.add_if_feasible(&mut result, Some(part))?;
            }
        }
        Ok(result)
    }

    /// Returns the points whose `tuple` is the greatest for the values of their other variables.
    /// `spare` must be as many unused variables.
    pub fn lexicographic_maximum(
        &mut self,
        set: &Set,
        tuple: &[Var],
        spare: &[Var],
    ) -> Result<Set> {
        let to_spare = |var| {
            let position = tuple.iter().position(|&other| other == var)?;
            Some(spare[position].into())
        };
        // A point is the maximum unless a second copy of the set has a greater one.
        let copy = set.substitute(&to_spare)?;
        let with_greater = self.intersection(&copy, &Set::precedes(tuple, spare)?)?;
        let not_greatest = self.project(&with_greater, |var| spare.contains(&var))?;
        self.difference(set, &not_greatest)
    }

    /// Whether the two conjuncts have a solution in common.
    pub fn can_both_hold(&mut self, a: &Conjunct, b: &Conjunct) -> Result<bool> {
        match a.meet(b) {
            Some(both) => self.is_feasible(&both),
            None => Ok(false),
        }
    }

    /// Whether `constraint` holds throughout `conjunct`.
    pub fn implies(&mut self, conjunct: &Conjunct, constraint: &Constraint) -> Result<bool> {
        for negation in constraint.negations()? {
            if let Some(counterexample) = conjunct.clone().and([negation])
                && self.is_feasible(&counterexample)?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether `constraint` holds throughout `set`.
    pub fn always(&mut self, set: &Set, constraint: &Constraint) -> Result<bool> {
        for conjunct in &set.conjuncts {
            if !self.implies(conjunct, constraint)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns what `conjunct` says that `context` does not, with no constraint that the others
    /// imply.
    pub fn gist(&mut self, conjunct: &Conjunct, context: &Set) -> Result<Conjunct> {
        // Constraints are dropped from the back: bounds before equalities, and those with huge
        // constants first of all.
        let mut kept = conjunct.constraints.clone();
        kept.sort_by_key(|Constraint { relation, affine }| {
            let magnitude = affine.constant.abs() >> 16;
            let has_one_var = affine.terms.len() == 1;
            (*relation, magnitude, has_one_var)
        });

        for index in (0..kept.len()).rev() {
            let candidate = kept.remove(index);
            let mut others = Set::empty();
            for known in &context.conjuncts {
                others.add_where(known, kept.iter().cloned());
            }
            if !self.always(&others, &candidate)? {
                kept.insert(index, candidate);
            }
        }
        Ok(Conjunct { constraints: kept })
    }

    /// Makes an equality of each inequality that can only hold tightly.
    pub fn tighten(&mut self, conjunct: &Conjunct) -> Result<Conjunct> {
        let mut equalities = Vec::new();
        for Constraint { relation, affine } in &conjunct.constraints {
            if *relation != Relation::NotNegative {
                continue;
            }
            let opposite = Constraint::not_negative(affine.negated());
            if self.implies(conjunct, &opposite)? {
                equalities.push(Constraint::zero(affine.clone()));
            }
        }
        conjunct.clone().and(equalities).ok_or(Unknown)
    }

    /// Drops redundant constraints, and coalesces conjuncts whose union is one conjunct.
    pub fn simplify(&mut self, set: &Set) -> Result<Set> {
        let mut result = Set::empty();
        for conjunct in self.without_empty_conjuncts(set)?.conjuncts {
            let mut conjunct = self.gist(&conjunct, &Set::everything())?;
            let mut index = 0;
            while let Some(other) = result.conjuncts.get(index) {
                let Some(union) = self.coalesce(&conjunct, other)? else {
                    index += 1;
                    continue;
                };
                // The union may coalesce with a conjunct that neither part did.
                result.conjuncts.remove(index);
                conjunct = union;
                index = 0;
            }
            result.conjuncts.push(conjunct);
        }
        Ok(result)
    }

    /// Returns the union of `a` and `b` as one conjunct, if their own constraints can describe it.
    fn coalesce(&mut self, a: &Conjunct, b: &Conjunct) -> Result<Option<Conjunct>> {
        let mut shared = self.implied_constraints(a, b)?;
        shared.extend(self.implied_constraints(b, a)?);

        // The hull contains both. It is their union if it contains nothing else.
        let hull = Set::of(shared);
        let union = Set::from_iter([a.clone(), b.clone()]);
        let excess = self.difference(&hull, &union)?;
        match hull.conjuncts.first() {
            Some(hull) if excess.is_empty() => Ok(Some(self.gist(hull, &Set::everything())?)),
            _ => Ok(None),
        }
    }

    /// Returns the constraints of `conjunct` that `other` implies. An equality counts as two
    /// bounds.
    fn implied_constraints(
        &mut self,
        conjunct: &Conjunct,
        other: &Conjunct,
    ) -> Result<Vec<Constraint>> {
        let mut implied = Vec::new();
        for constraint in &conjunct.constraints {
            let parts = match constraint.relation {
                Relation::Zero => Constraint::within(&constraint.affine, (0, 0))?.to_vec(),
                _ => vec![constraint.clone()],
            };
            for part in parts {
                if self.implies(other, &part)? {
                    implied.push(part);
                }
            }
        }
        Ok(implied)
    }

    fn without_empty_conjuncts(&mut self, set: &Set) -> Result<Set> {
        self.intersection(set, &Set::everything())
    }

    /// Adds `conjunct` to `set`, if it is new and has a solution. `None` is a contradiction.
    fn add_if_feasible(&mut self, set: &mut Set, conjunct: Option<Conjunct>) -> Result<()> {
        self.spend(1)?;
        if let Some(conjunct) = conjunct
            && !set.conjuncts.contains(&conjunct)
            && self.is_feasible(&conjunct)?
        {
            set.conjuncts.push(conjunct);
        }
        if set.conjuncts.len() > MAX_CONJUNCTS {
            return Err(Unknown);
        }
        Ok(())
    }
}
