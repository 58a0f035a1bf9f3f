//! Affine expressions with integer coefficients.

use smallvec::{SmallVec, smallvec};

use super::{Result, Unknown};

/// Below this, a number can be negated, and a few can be added, without a check.
const LIMIT: i128 = 1 << 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Var(pub u32);

/// `Σ coefficient × variable + constant`. This is the one type of linear expression: the analyses
/// use it with variables of their own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Affine<V = Var> {
    /// In order, and none is zero.
    pub(super) terms: SmallVec<[(V, i128); 4]>,
    pub(super) constant: i128,
}

impl<V> Default for Affine<V> {
    fn default() -> Self {
        Self {
            terms: SmallVec::new(),
            constant: 0,
        }
    }
}

impl<V> From<V> for Affine<V> {
    fn from(var: V) -> Self {
        Self {
            terms: smallvec![(var, 1)],
            constant: 0,
        }
    }
}

fn within_limit(number: Option<i128>) -> Result<i128> {
    number
        .filter(|number| (-LIMIT..LIMIT).contains(number))
        .ok_or(Unknown)
}

/// `sum + x × y`
fn multiply_add(sum: i128, x: i128, y: i128) -> Result<i128> {
    within_limit(
        x.checked_mul(y)
            .and_then(|product| product.checked_add(sum)),
    )
}

impl<V: Copy + Ord> Affine<V> {
    pub fn number(constant: i128) -> Result<Self> {
        Self::default().offset(constant)
    }

    pub fn terms(&self) -> &[(V, i128)] {
        &self.terms
    }

    pub fn constant(&self) -> i128 {
        self.constant
    }

    pub fn as_constant(&self) -> Option<i128> {
        self.terms.is_empty().then_some(self.constant)
    }

    pub fn vars(&self) -> impl Iterator<Item = V> + '_ {
        self.terms.iter().map(|&(var, _)| var)
    }

    pub fn coefficient(&self, var: V) -> i128 {
        self.terms
            .iter()
            .find(|term| term.0 == var)
            .map_or(0, |term| term.1)
    }

    pub fn offset(mut self, constant: i128) -> Result<Self> {
        self.add_constant(constant)?;
        Ok(self)
    }

    pub fn add_constant(&mut self, constant: i128) -> Result<()> {
        self.constant = within_limit(self.constant.checked_add(constant))?;
        Ok(())
    }

    pub fn add_term(&mut self, var: V, coefficient: i128) -> Result<()> {
        match self.terms.binary_search_by_key(&var, |term| term.0) {
            Ok(index) => {
                let sum = within_limit(self.terms[index].1.checked_add(coefficient))?;
                if sum == 0 {
                    self.terms.remove(index);
                } else {
                    self.terms[index].1 = sum;
                }
            }
            Err(_) if coefficient == 0 => {}
            Err(index) => self
                .terms
                .insert(index, (var, within_limit(Some(coefficient))?)),
        }
        Ok(())
    }

    /// `self + factor × other`
    pub fn plus(mut self, factor: i128, other: &Self) -> Result<Self> {
        for &(var, coefficient) in &other.terms {
            self.add_term(var, factor.checked_mul(coefficient).ok_or(Unknown)?)?;
        }
        self.constant = multiply_add(self.constant, factor, other.constant)?;
        Ok(self)
    }

    pub fn minus(&self, other: &Self) -> Result<Self> {
        self.clone().plus(-1, other)
    }

    pub fn scaled(&self, factor: i128) -> Result<Self> {
        Self::default().plus(factor, self)
    }

    pub fn negated(&self) -> Self {
        Self {
            terms: self
                .terms
                .iter()
                .map(|&(var, coefficient)| (var, -coefficient))
                .collect(),
            constant: -self.constant,
        }
    }

    /// `None` unless `divisor` divides all of it.
    pub fn divided(&self, divisor: i128) -> Option<Self> {
        let terms = self.terms.iter().map(|&(var, coefficient)| {
            (coefficient % divisor == 0).then_some((var, coefficient / divisor))
        });
        Some(Self {
            terms: terms.collect::<Option<_>>()?,
            constant: (self.constant % divisor == 0).then_some(self.constant / divisor)?,
        })
    }

    pub fn without(&self, var: V) -> Self {
        Self {
            terms: self
                .terms
                .iter()
                .copied()
                .filter(|term| term.0 != var)
                .collect(),
            constant: self.constant,
        }
    }

    /// Replaces all the variables that have a replacement at once.
    pub fn substitute(&self, replacement: &impl Fn(V) -> Option<Self>) -> Result<Self> {
        let start = Self {
            terms: SmallVec::new(),
            constant: self.constant,
        };
        self.terms
            .iter()
            .try_fold(start, |sum, &(var, coefficient)| {
                sum.plus(coefficient, &replacement(var).unwrap_or_else(|| var.into()))
            })
    }

    /// The least and greatest values that it has, given those of its variables.
    pub fn interval(
        &self,
        mut bounds: impl FnMut(V) -> Option<(i128, i128)>,
    ) -> Option<(i128, i128)> {
        self.terms.iter().try_fold(
            (self.constant, self.constant),
            |(least, most), &(var, coefficient)| {
                let (low, high) = bounds(var).map(|(low, high)| {
                    if coefficient > 0 {
                        (low, high)
                    } else {
                        (high, low)
                    }
                })?;
                Some((
                    multiply_add(least, coefficient, low).ok()?,
                    multiply_add(most, coefficient, high).ok()?,
                ))
            },
        )
    }
}
