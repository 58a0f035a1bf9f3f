//! Conjunctions of constraints, in a normal form that shows the plainest contradictions.
//!
//! Each new constraint is divided by its common factor, and compared with the old ones that have
//! the same terms or the opposite ones. That needs no search, and costs no steps.
//!
//! ```text
//! 2i ≥ 3             becomes    i ≥ 2
//! i ≥ 2 ∧ i ≥ 5      becomes    i ≥ 5
//! i ≥ j ∧ i ≤ j      becomes    i = j
//! i ≥ 5 ∧ i ≤ 2      is a contradiction, and so is 2i = 3
//! ```

use std::cmp::Ordering;

use super::{Affine, Result, Unknown, Var};

/// Bounds the modulus of a divisibility that is negated, which makes a case for each remainder.
const MAX_NEGATED_MODULUS: i128 = 64;

/// What a constraint says of its expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Relation {
    Zero,
    NotNegative,
    MultipleOf(i128),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Constraint {
    pub relation: Relation,
    pub affine: Affine,
}

/// Constraints that all hold at once. The default has none, and so holds everywhere.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Conjunct {
    pub(super) constraints: Vec<Constraint>,
}

enum NormalForm {
    Constraint(Constraint),
    /// The constraint has this truth whatever its variables are.
    Constant(bool),
}

/// How a new constraint bears on one that a conjunct already has.
enum Interaction {
    Independent,
    Contradiction,
    NewIsRedundant,
    OldIsRedundant,
    /// They are opposite bounds that meet, as in `i ≥ j ∧ i ≤ j`.
    Equality,
}

fn gcd(a: i128, b: i128) -> i128 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}

impl Constraint {
    pub fn new(affine: Affine, relation: Relation) -> Self {
        Self { relation, affine }
    }

    /// `affine = 0`
    pub fn zero(affine: Affine) -> Self {
        Self::new(affine, Relation::Zero)
    }

    /// `affine ≥ 0`
    pub fn not_negative(affine: Affine) -> Self {
        Self::new(affine, Relation::NotNegative)
    }

    /// `affine > 0`
    pub fn positive(affine: Affine) -> Result<Self> {
        Ok(Self::not_negative(affine.offset(-1)?))
    }

    /// `lhs = rhs`
    pub fn equal(lhs: &Affine, rhs: &Affine) -> Result<Self> {
        Ok(Self::zero(lhs.minus(rhs)?))
    }

    /// `lhs ≤ rhs`
    pub fn at_most(lhs: &Affine, rhs: &Affine) -> Result<Self> {
        Ok(Self::not_negative(rhs.minus(lhs)?))
    }

    /// `lhs < rhs`
    pub fn less_than(lhs: &Affine, rhs: &Affine) -> Result<Self> {
        Self::positive(rhs.minus(lhs)?)
    }

    /// `least ≤ affine` and `affine ≤ most`
    pub fn within(affine: &Affine, (least, most): (i128, i128)) -> Result<[Self; 2]> {
        let lower = Self::not_negative(affine.clone().offset(-least)?);
        let upper = Self::not_negative(affine.negated().offset(most)?);
        Ok([lower, upper])
    }

    /// Returns the disjoint ways in which the constraint can fail.
    pub fn negations(&self) -> Result<Vec<Self>> {
        match self.relation {
            Relation::NotNegative => Ok(vec![Self::positive(self.affine.negated())?]),
            Relation::Zero => Ok(vec![
                Self::positive(self.affine.negated())?,
                Self::positive(self.affine.clone())?,
            ]),
            Relation::MultipleOf(modulus) => {
                if modulus > MAX_NEGATED_MODULUS {
                    return Err(Unknown);
                }
                let mut negations = Vec::new();
                for remainder in 1..modulus {
                    let shifted = self.affine.clone().offset(remainder)?;
                    negations.push(Self::new(shifted, self.relation));
                }
                Ok(negations)
            }
        }
    }

    /// Divides out common factors, so that parallel constraints have the same or opposite terms.
    fn normalise(mut self) -> NormalForm {
        let Affine { terms, constant } = &mut self.affine;
        let is_inequality = self.relation == Relation::NotNegative;

        let mut factor = 0;
        if let Relation::MultipleOf(modulus) = self.relation {
            // Only the remainders matter to a divisibility.
            for (_, coefficient) in terms.iter_mut() {
                *coefficient = coefficient.rem_euclid(modulus);
            }
            terms.retain(|&mut (_, coefficient)| coefficient != 0);
            *constant = constant.rem_euclid(modulus);
            factor = modulus;
        }
        let Some(&(_, first_coefficient)) = terms.first() else {
            let holds = if is_inequality {
                *constant >= 0
            } else {
                *constant == 0
            };
            return NormalForm::Constant(holds);
        };

        for &(_, coefficient) in terms.iter() {
            if factor == 1 {
                break;
            }
            factor = gcd(coefficient, factor);
        }
        // An equality can be written with either sign. Choose the one that starts positive.
        if self.relation == Relation::Zero && first_coefficient < 0 {
            factor = -factor;
        }
        if factor == 1 {
            return NormalForm::Constraint(self);
        }

        if !is_inequality && *constant % factor != 0 {
            return NormalForm::Constant(false);
        }
        for (_, coefficient) in terms.iter_mut() {
            *coefficient /= factor;
        }
        // Rounding down tightens an inequality, and loses no integer point.
        *constant = constant.div_euclid(factor);
        if let Relation::MultipleOf(modulus) = &mut self.relation {
            *modulus /= factor;
        }
        NormalForm::Constraint(self)
    }

    /// Returns 1 if the two have the same terms, and -1 if they have opposite ones.
    fn relative_sign(&self, other: &Self) -> Option<i128> {
        let a = self.affine.terms();
        let b = other.affine.terms();
        if a.len() != b.len() {
            return None;
        }
        let sign = if a[0] == b[0] { 1 } else { -1 };
        for (&term, &(var, coefficient)) in a.iter().zip(b) {
            if term != (var, sign * coefficient) {
                return None;
            }
        }
        Some(sign)
    }
}

impl Interaction {
    /// Compares two constraints in normal form.
    fn between(new: &Constraint, old: &Constraint) -> Self {
        use Relation::{MultipleOf, NotNegative, Zero};
        let Some(sign) = new.relative_sign(old) else {
            return Self::Independent;
        };
        // The expressions are related by `new = sign × old + excess`.
        let excess = new.affine.constant - sign * old.affine.constant;
        match (new.relation, old.relation) {
            (MultipleOf(a), MultipleOf(b)) if a == b && sign == 1 => Self::decided(excess == 0),
            (MultipleOf(_), _) | (_, MultipleOf(_)) => Self::Independent,
            (Zero, Zero) => Self::decided(excess == 0),
            (NotNegative, Zero) => Self::decided(excess >= 0),
            (Zero, NotNegative) if sign * excess > 0 => Self::Contradiction,
            (Zero, NotNegative) => Self::OldIsRedundant,
            // Of two bounds on one side, the tighter stays.
            (NotNegative, NotNegative) if sign == 1 && excess >= 0 => Self::NewIsRedundant,
            (NotNegative, NotNegative) if sign == 1 => Self::OldIsRedundant,
            // Opposite bounds lie `excess` apart.
            (NotNegative, NotNegative) => match excess.cmp(&0) {
                Ordering::Less => Self::Contradiction,
                Ordering::Equal => Self::Equality,
                Ordering::Greater => Self::Independent,
            },
        }
    }

    /// The old constraint decides whether the new one holds.
    fn decided(new_holds: bool) -> Self {
        if new_holds {
            Self::NewIsRedundant
        } else {
            Self::Contradiction
        }
    }
}

impl Conjunct {
    /// Returns the conjunction of `constraints`, or `None` if that is plainly a contradiction.
    pub fn of(constraints: impl IntoIterator<Item = Constraint>) -> Option<Self> {
        Self::default().and(constraints)
    }

    pub fn constraints(&self) -> &[Constraint] {
        &self.constraints
    }

    /// Returns each variable, once for every constraint that it is in.
    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.constraints
            .iter()
            .flat_map(|constraint| constraint.affine.vars())
    }

    /// Adds `constraints`. Returns `None` if the result is plainly a contradiction.
    pub fn and(mut self, constraints: impl IntoIterator<Item = Constraint>) -> Option<Self> {
        for constraint in constraints {
            let is_consistent = self.add(constraint);
            if !is_consistent {
                return None;
            }
        }
        Some(self)
    }

    /// Returns the conjunction of the two, or `None` if that is plainly a contradiction.
    pub fn meet(&self, other: &Self) -> Option<Self> {
        self.clone().and(other.constraints.iter().cloned())
    }

    /// Replaces variables. Returns `None` if the result is plainly a contradiction.
    pub fn substitute(&self, replacement: &impl Fn(Var) -> Option<Affine>) -> Result<Option<Self>> {
        let mut replaced = Vec::new();
        for Constraint { relation, affine } in &self.constraints {
            replaced.push(Constraint::new(affine.substitute(replacement)?, *relation));
        }
        Ok(Self::of(replaced))
    }

    /// Returns the shortest expression that an equality gives for `var`, in allowed variables only.
    pub fn solve(&self, var: Var, is_allowed: impl Fn(Var) -> bool) -> Option<Affine> {
        self.constraints
            .iter()
            .filter(|constraint| constraint.relation == Relation::Zero)
            .filter_map(|equality| solve_for(var, &equality.affine))
            .filter(|solution| solution.vars().all(&is_allowed))
            .min_by_key(|solution| solution.terms.len())
    }

    /// Adds `constraint`. Returns false if that shows a contradiction.
    fn add(&mut self, constraint: Constraint) -> bool {
        let mut new = match constraint.normalise() {
            NormalForm::Constraint(new) => new,
            NormalForm::Constant(holds) => return holds,
        };
        let mut index = 0;
        while let Some(old) = self.constraints.get(index) {
            match Interaction::between(&new, old) {
                Interaction::Independent => index += 1,
                Interaction::Contradiction => return false,
                Interaction::NewIsRedundant => return true,
                Interaction::OldIsRedundant => {
                    self.constraints.remove(index);
                }
                Interaction::Equality => {
                    // Start again with the equality, in normal form. It makes the old bound
                    // redundant.
                    let (_, first_coefficient) = new.affine.terms[0];
                    if first_coefficient < 0 {
                        new.affine = new.affine.negated();
                    }
                    new.relation = Relation::Zero;
                    index = 0;
                }
            }
        }
        self.constraints.push(new);
        true
    }
}

/// Solves `affine = 0` for `var`, if that needs no division.
fn solve_for(var: Var, affine: &Affine) -> Option<Affine> {
    match affine.coefficient(var) {
        1 => Some(affine.without(var).negated()),
        -1 => Some(affine.without(var)),
        _ => None,
    }
}
