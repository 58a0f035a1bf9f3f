//! Polynomials with integer coefficients, in normal form. An operation that would overflow gives
//! `None`.

use smallvec::{SmallVec, smallvec};

use super::Sign;
use crate::analysis::gated::Node;

const MAX_TERMS: usize = 12;
const HIGHEST_DEGREE: usize = 4;

/// The integer that a node is when it is read with this sign. Later nodes compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Atom {
    pub node: Node,
    pub sign: Sign,
}

/// In ascending order.
type Product = SmallVec<[Atom; 2]>;

/// Its terms are in order, and none is zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Polynomial(SmallVec<[(Product, i128); 4]>);

impl From<Atom> for Polynomial {
    fn from(atom: Atom) -> Self {
        Self(smallvec![(smallvec![atom], 1)])
    }
}

impl From<i128> for Polynomial {
    fn from(constant: i128) -> Self {
        Self(if constant == 0 {
            SmallVec::new()
        } else {
            smallvec![(Product::new(), constant)]
        })
    }
}

impl Polynomial {
    pub fn terms(&self) -> impl Iterator<Item = (&[Atom], i128)> {
        self.0
            .iter()
            .map(|(product, coefficient)| (&product[..], *coefficient))
    }

    pub fn atoms(&self) -> impl Iterator<Item = Atom> + '_ {
        self.0
            .iter()
            .flat_map(|(product, _)| product.iter().copied())
    }

    pub fn is_zero(&self) -> bool {
        self.0.is_empty()
    }

    fn add_term(&mut self, product: Product, coefficient: i128) -> Option<()> {
        match self.0.binary_search_by(|(other, _)| other.cmp(&product)) {
            Ok(index) if self.0[index].1.checked_add(coefficient)? == 0 => _ = self.0.remove(index),
            Ok(index) => self.0[index].1 += coefficient,
            Err(index) => self.0.insert(index, (product, coefficient)),
        }
        (self.0.len() <= MAX_TERMS).then_some(())
    }

    /// `self + factor × other`
    pub fn plus(mut self, factor: i128, other: &Self) -> Option<Self> {
        for (product, coefficient) in other.0.iter().filter(|_| factor != 0) {
            self.add_term(product.clone(), coefficient.checked_mul(factor)?)?;
        }
        Some(self)
    }

    pub fn offset(self, constant: i128) -> Option<Self> {
        self.plus(1, &constant.into())
    }

    pub fn scaled(&self, factor: i128) -> Option<Self> {
        Self::default().plus(factor, self)
    }

    pub fn times(&self, other: &Self) -> Option<Self> {
        let mut result = Self::default();
        for ((these, first), (those, second)) in self
            .0
            .iter()
            .flat_map(|this| other.0.iter().map(move |that| (this, that)))
        {
            let mut product: Product = these.iter().chain(those).copied().collect();
            product.sort_unstable();
            if product.len() > HIGHEST_DEGREE {
                return None;
            }
            result.add_term(product, first.checked_mul(*second)?)?;
        }
        Some(result)
    }

    /// `a` and `b` such that `self = a × atom + b`, if neither need hold `atom`.
    pub fn split(&self, atom: Atom) -> Option<(Self, Self)> {
        let (mut factor, mut rest) = (Self::default(), Self::default());
        for (product, coefficient) in &self.0 {
            let others: Product = product
                .iter()
                .copied()
                .filter(|&other| other != atom)
                .collect();
            match product.len() - others.len() {
                0 => rest.add_term(others, *coefficient)?,
                1 => factor.add_term(others, *coefficient)?,
                _ => return None,
            }
        }
        Some((factor, rest))
    }

    /// Replaces every atom at once.
    pub fn substitute(&self, mut replacement: impl FnMut(Atom) -> Option<Self>) -> Option<Self> {
        self.0
            .iter()
            .try_fold(Self::default(), |sum, (product, coefficient)| {
                let product = product.iter().try_fold(Self::from(1), |product, &atom| {
                    product.times(&replacement(atom)?)
                })?;
                sum.plus(*coefficient, &product)
            })
    }

    /// The same modulo 2 to the power of `bits`.
    pub fn wrapped(mut self, bits: u32) -> Self {
        self.0.iter_mut().for_each(|(_, coefficient)| {
            *coefficient = *coefficient << (128 - bits) >> (128 - bits)
        });
        self.0.retain(|(_, coefficient)| *coefficient != 0);
        self
    }
}
