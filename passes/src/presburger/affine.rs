//! Affine expressions with integer coefficients, such as `2i - j + 1`.
//!
//! The arithmetic is that of unbounded integers. An operation whose result would be too large fails
//! with `Unknown`, and never wraps.

use smallvec::{SmallVec, smallvec};

use super::{Result, Unknown};

/// Bounds coefficients and constants, so that one can be negated, and a few added, without a check.
const MAX_MAGNITUDE: i128 = 1 << 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Var(pub u32);

/// `Σ coefficient × variable + constant`. This is the one type of linear expression: the analyses
/// use it with variables of their own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Affine<V = Var> {
    /// The terms are sorted by variable, and no coefficient is zero.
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

/// Takes the result of a checked operation, and fails if it overflowed or is too large.
fn within_limit(number: Option<i128>) -> Result<i128> {
    match number {
        Some(number) if (-MAX_MAGNITUDE..MAX_MAGNITUDE).contains(&number) => Ok(number),
        _ => Err(Unknown),
    }
}

/// Returns `x × y`, unless that is too large for a coefficient.
pub fn multiply(x: i128, y: i128) -> Result<i128> {
    within_limit(x.checked_mul(y))
}

/// Returns `sum + x × y`.
fn multiply_add(sum: i128, x: i128, y: i128) -> Result<i128> {
    let product = x.checked_mul(y).ok_or(Unknown)?;
    within_limit(product.checked_add(sum))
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
            .find(|&&(other, _)| other == var)
            .map_or(0, |&(_, coefficient)| coefficient)
    }

    /// Returns `self + constant`.
    pub fn offset(mut self, constant: i128) -> Result<Self> {
        self.add_constant(constant)?;
        Ok(self)
    }

    pub fn add_constant(&mut self, constant: i128) -> Result<()> {
        self.constant = within_limit(self.constant.checked_add(constant))?;
        Ok(())
    }

    pub fn add_term(&mut self, var: V, coefficient: i128) -> Result<()> {
        match self.terms.binary_search_by_key(&var, |&(var, _)| var) {
            Ok(index) => {
                let sum = within_limit(self.terms[index].1.checked_add(coefficient))?;
                if sum == 0 {
                    self.terms.remove(index);
                } else {
                    self.terms[index].1 = sum;
                }
            }
            Err(_) if coefficient == 0 => {}
            Err(index) => {
                let coefficient = within_limit(Some(coefficient))?;
                self.terms.insert(index, (var, coefficient));
            }
        }
        Ok(())
    }

    /// Returns `self + factor × other`.
    pub fn plus(mut self, factor: i128, other: &Self) -> Result<Self> {
        for &(var, coefficient) in &other.terms {
            let scaled = factor.checked_mul(coefficient).ok_or(Unknown)?;
            self.add_term(var, scaled)?;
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

    /// Returns `self / divisor`, if that divides the constant and every coefficient.
    pub fn divided(&self, divisor: i128) -> Option<Self> {
        let mut terms = SmallVec::new();
        for &(var, coefficient) in &self.terms {
            if coefficient % divisor != 0 {
                return None;
            }
            terms.push((var, coefficient / divisor));
        }
        if self.constant % divisor != 0 {
            return None;
        }
        Some(Self {
            terms,
            constant: self.constant / divisor,
        })
    }

    /// Returns the expression without its term in `var`.
    pub fn without(&self, var: V) -> Self {
        let others = self.terms.iter().filter(|&&(other, _)| other != var);
        Self {
            terms: others.copied().collect(),
            constant: self.constant,
        }
    }

    /// Replaces every variable that has a replacement, all at once.
    pub fn substitute(&self, replacement: &impl Fn(V) -> Option<Self>) -> Result<Self> {
        let mut sum = Self {
            terms: SmallVec::new(),
            constant: self.constant,
        };
        for &(var, coefficient) in &self.terms {
            let value = replacement(var).unwrap_or_else(|| var.into());
            sum = sum.plus(coefficient, &value)?;
        }
        Ok(sum)
    }

    /// Returns the least and greatest values of the expression, given those of its variables.
    pub fn interval(
        &self,
        mut bounds: impl FnMut(V) -> Option<(i128, i128)>,
    ) -> Option<(i128, i128)> {
        let mut least = self.constant;
        let mut most = self.constant;
        for &(var, coefficient) in &self.terms {
            let (mut low, mut high) = bounds(var)?;
            if coefficient < 0 {
                std::mem::swap(&mut low, &mut high);
            }
            least = multiply_add(least, coefficient, low).ok()?;
            most = multiply_add(most, coefficient, high).ok()?;
        }
        Some((least, most))
    }
}
