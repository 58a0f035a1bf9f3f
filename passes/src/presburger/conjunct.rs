//! Conjunctions of constraints, in a normal form that shows the plainest contradictions.

use super::{Affine, Result, Unknown, Var};

/// Negating a divisibility makes a case for each remainder.
const LARGEST_NEGATED_MODULUS: i128 = 64;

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

/// With no constraint, it holds everywhere.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Conjunct(pub(super) Vec<Constraint>);

fn gcd(a: i128, b: i128) -> i128 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}

impl Constraint {
    pub fn new(affine: Affine, relation: Relation) -> Self {
        Self { relation, affine }
    }

    /// `low + gap ≤ high`
    pub fn below(low: &Affine, gap: i128, high: &Affine) -> Result<Self> {
        Ok(Self::new(
            high.minus(low)?.offset(-gap)?,
            Relation::NotNegative,
        ))
    }

    pub fn equal(x: &Affine, y: &Affine) -> Result<Self> {
        Ok(Self::new(x.minus(y)?, Relation::Zero))
    }

    /// That `affine` is in an interval.
    pub fn within(affine: &Affine, (least, most): (i128, i128)) -> Result<[Self; 2]> {
        Ok([
            affine.clone().offset(-least)?,
            affine.negated().offset(most)?,
        ]
        .map(|room| Self::new(room, Relation::NotNegative)))
    }

    /// The disjoint ways in which it can fail.
    pub fn negations(&self) -> Result<Vec<Self>> {
        let above = |affine: Affine| Ok(Self::new(affine.offset(-1)?, Relation::NotNegative));
        match self.relation {
            Relation::NotNegative => Ok(vec![above(self.affine.negated())?]),
            Relation::Zero => Ok(vec![
                above(self.affine.negated())?,
                above(self.affine.clone())?,
            ]),
            Relation::MultipleOf(modulus @ ..=LARGEST_NEGATED_MODULUS) => (1..modulus)
                .map(|remainder| {
                    Ok(Self::new(
                        self.affine.clone().offset(remainder)?,
                        self.relation,
                    ))
                })
                .collect(),
            Relation::MultipleOf(_) => Err(Unknown),
        }
    }

    /// Divides out common factors. The error is its truth, if that does not depend on any variable.
    fn normalised(mut self) -> std::result::Result<Self, bool> {
        let Affine { terms, constant } = &mut self.affine;
        let modulus = if let Relation::MultipleOf(modulus) = self.relation {
            modulus
        } else {
            0
        };
        if modulus != 0 {
            terms
                .iter_mut()
                .for_each(|term| term.1 = term.1.rem_euclid(modulus));
            terms.retain(|term| term.1 != 0);
            *constant = constant.rem_euclid(modulus);
        }
        if terms.is_empty() {
            return Err(if self.relation == Relation::NotNegative {
                *constant >= 0
            } else {
                *constant == 0
            });
        }
        let mut factor =
            terms.iter().fold(
                modulus,
                |factor, term| if factor == 1 { 1 } else { gcd(term.1, factor) },
            );
        if self.relation == Relation::Zero && terms[0].1 < 0 {
            factor = -factor;
        }
        if factor != 1 {
            if self.relation != Relation::NotNegative && *constant % factor != 0 {
                return Err(false);
            }
            terms.iter_mut().for_each(|term| term.1 /= factor);
            *constant = constant.div_euclid(factor);
            if modulus != 0 {
                self.relation = Relation::MultipleOf(modulus / factor);
            }
        }
        Ok(self)
    }

    /// 1 if their terms are the same, and -1 if they are opposite.
    fn direction(&self, other: &Self) -> Option<i128> {
        let (these, those) = (&self.affine.terms, &other.affine.terms);
        let sign = if these[0].1 == those[0].1 { 1 } else { -1 };
        (these.len() == those.len()
            && these
                .iter()
                .zip(those)
                .all(|(this, that)| *this == (that.0, sign * that.1)))
        .then_some(sign)
    }
}

impl Conjunct {
    pub fn constraints(&self) -> &[Constraint] {
        &self.0
    }

    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.0
            .iter()
            .flat_map(|constraint| constraint.affine.vars())
    }

    /// `None` if that is plainly a contradiction.
    pub fn and(mut self, constraints: impl IntoIterator<Item = Constraint>) -> Option<Self> {
        constraints
            .into_iter()
            .all(|constraint| self.add(constraint))
            .then_some(self)
    }

    /// Both at once, or `None` if that is plainly a contradiction.
    pub fn meet(&self, other: &Self) -> Option<Self> {
        self.clone().and(other.0.iter().cloned())
    }

    pub fn substitute(&self, replacement: &impl Fn(Var) -> Option<Affine>) -> Result<Option<Self>> {
        let replaced = self.0.iter().map(|old| {
            Ok(Constraint::new(
                old.affine.substitute(replacement)?,
                old.relation,
            ))
        });
        Ok(Self::default().and(replaced.collect::<Result<Vec<_>>>()?))
    }

    /// What an equality says that `var` is, in variables that are all `allowed`.
    pub fn solve(&self, var: Var, allowed: impl Fn(Var) -> bool) -> Option<Affine> {
        let equalities = self
            .0
            .iter()
            .filter(|constraint| constraint.relation == Relation::Zero);
        let solved =
            equalities.filter_map(|Constraint { affine, .. }| match affine.coefficient(var) {
                1 => Some(affine.without(var).negated()),
                -1 => Some(affine.without(var)),
                _ => None,
            });
        solved
            .filter(|value| value.vars().all(&allowed))
            .min_by_key(|value| value.terms.len())
    }

    /// Returns whether it may still hold.
    fn add(&mut self, constraint: Constraint) -> bool {
        use Relation::{MultipleOf, NotNegative, Zero};
        let mut new = match constraint.normalised() {
            Ok(new) => new,
            Err(truth) => return truth,
        };
        let mut index = 0;
        while let Some(old) = self.0.get(index) {
            index += 1;
            let Some(sign) = new.direction(old) else {
                continue;
            };
            // The new expression is this much more than the old one, or than its negation.
            let excess = new.affine.constant - sign * old.affine.constant;
            match (new.relation, old.relation) {
                (MultipleOf(this), MultipleOf(that)) if this == that && sign == 1 => {
                    return excess == 0;
                }
                (MultipleOf(_), _) | (_, MultipleOf(_)) => continue,
                (Zero, Zero) => return excess == 0,
                (NotNegative, Zero) => return excess >= 0,
                (Zero, NotNegative) if sign * excess > 0 => return false,
                (NotNegative, NotNegative) if sign == 1 && excess >= 0 => return true,
                (NotNegative, NotNegative) if sign == -1 && excess < 0 => return false,
                (NotNegative, NotNegative) if sign == -1 && excess > 0 => continue,
                (NotNegative, NotNegative) if sign == -1 => {
                    // Two opposite bounds meet, so start again with an equality.
                    let affine = if new.affine.terms[0].1 < 0 {
                        new.affine.negated()
                    } else {
                        new.affine
                    };
                    new = Constraint::new(affine, Zero);
                    index = 0;
                    continue;
                }
                // The new one implies the old.
                _ => {}
            }
            index -= 1;
            self.0.remove(index);
        }
        self.0.push(new);
        true
    }
}
