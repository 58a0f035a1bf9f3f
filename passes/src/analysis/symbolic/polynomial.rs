//! Polynomials with integer coefficients, in normal form. An operation that would overflow gives
//! `None`.

use std::num::NonZeroU32;

use smallvec::SmallVec;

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

/// Atoms in ascending order, and then `None`s. The derived order puts a prefix first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Product([Option<PackedAtom>; HIGHEST_DEGREE]);

/// An atom in one word, with the same order. Polynomials are copied and compared at every step of a proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct PackedAtom(NonZeroU32);

impl PackedAtom {
    fn new(atom: Atom) -> Self {
        let bits = atom.node.as_u32() << 1 | u32::from(atom.sign == Sign::Signed);
        Self(NonZeroU32::MIN.saturating_add(bits))
    }

    fn unpack(self) -> Atom {
        let bits = self.0.get() - 1;
        let sign = if bits & 1 == 1 {
            Sign::Signed
        } else {
            Sign::Unsigned
        };
        Atom {
            node: Node::from_u32(bits >> 1),
            sign,
        }
    }
}

impl Product {
    const ONE: Self = Self([None; HIGHEST_DEGREE]);

    fn of(atom: Atom) -> Self {
        let mut product = Self::ONE;
        product.0[0] = Some(PackedAtom::new(atom));
        product
    }

    pub fn atoms(self) -> impl Iterator<Item = Atom> {
        self.0.into_iter().map_while(|atom| Some(atom?.unpack()))
    }

    fn degree(self) -> usize {
        self.0.iter().flatten().count()
    }

    /// `None` if the degree would be too high.
    fn times(mut self, other: Self) -> Option<Self> {
        if other == Self::ONE {
            return Some(self);
        }
        let (degree, other_degree) = (self.degree(), other.degree());
        self.0
            .get_mut(degree..degree + other_degree)?
            .copy_from_slice(&other.0[..other_degree]);
        self.0[..degree + other_degree].sort_unstable();
        Some(self)
    }

    /// The product divided by `atom`, if that is one of its factors.
    fn divided_by(mut self, atom: Atom) -> Option<Self> {
        let position = self
            .0
            .iter()
            .position(|&other| other == Some(PackedAtom::new(atom)))?;
        self.0[position] = None;
        self.0[position..].rotate_left(1);
        Some(self)
    }
}

/// Its terms are in order, and none is zero.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Polynomial(SmallVec<[(Product, i128); 4]>);

/// `SmallVec` clones element by element.
impl Clone for Polynomial {
    fn clone(&self) -> Self {
        Self(SmallVec::from_slice(&self.0))
    }
}

impl From<Atom> for Polynomial {
    fn from(atom: Atom) -> Self {
        Self::of_term(Product::of(atom), 1)
    }
}

impl From<i128> for Polynomial {
    fn from(constant: i128) -> Self {
        if constant == 0 {
            Self::default()
        } else {
            Self::of_term(Product::ONE, constant)
        }
    }
}

impl Polynomial {
    fn of_term(product: Product, coefficient: i128) -> Self {
        let mut terms = SmallVec::new();
        terms.push((product, coefficient));
        Self(terms)
    }

    pub fn terms(&self) -> impl Iterator<Item = (Product, i128)> {
        self.0.iter().copied()
    }

    pub fn atoms(&self) -> impl Iterator<Item = Atom> + '_ {
        self.0.iter().flat_map(|(product, _)| product.atoms())
    }

    pub fn is_zero(&self) -> bool {
        self.0.is_empty()
    }

    fn add_term(&mut self, product: Product, coefficient: i128) -> Option<()> {
        let index = self.0.iter().position(|&(other, _)| other >= product);
        match index {
            None => self.0.push((product, coefficient)),
            Some(index) if self.0[index].0 != product => {
                self.0.insert(index, (product, coefficient))
            }
            Some(index) => {
                self.0[index].1 = self.0[index].1.checked_add(coefficient)?;
                if self.0[index].1 == 0 {
                    self.0.remove(index);
                }
            }
        }
        (self.0.len() <= MAX_TERMS).then_some(())
    }

    /// `self + factor × other`
    pub fn plus(mut self, factor: i128, other: &Self) -> Option<Self> {
        for (product, coefficient) in other.0.iter().filter(|_| factor != 0) {
            self.add_term(*product, coefficient.checked_mul(factor)?)?;
        }
        Some(self)
    }

    pub fn offset(mut self, constant: i128) -> Option<Self> {
        if constant != 0 {
            self.add_term(Product::ONE, constant)?;
        }
        Some(self)
    }

    pub fn scaled(&self, factor: i128) -> Option<Self> {
        Self::default().plus(factor, self)
    }

    pub fn times(&self, other: &Self) -> Option<Self> {
        let mut result = Self::default();
        for (left, left_coefficient) in self.terms() {
            for (right, right_coefficient) in other.terms() {
                result.add_term(
                    left.times(right)?,
                    left_coefficient.checked_mul(right_coefficient)?,
                )?;
            }
        }
        Some(result)
    }

    /// Returns `a` and `b` such that `self = a × atom + b`, if neither need hold `atom`.
    pub fn split(&self, atom: Atom) -> Option<(Self, Self)> {
        let mut factor = Self::default();
        let mut rest = Self::default();
        for (product, coefficient) in self.terms() {
            match product.divided_by(atom) {
                None => rest.0.push((product, coefficient)),
                Some(quotient) if quotient.divided_by(atom).is_some() => return None,
                Some(quotient) => factor.add_term(quotient, coefficient)?,
            }
        }
        Some((factor, rest))
    }

    /// Replaces every atom at once.
    pub fn substitute(&self, mut replacement: impl FnMut(Atom) -> Option<Self>) -> Option<Self> {
        let mut sum = Self::default();
        for (product, coefficient) in self.terms() {
            let mut atoms = product.atoms();
            let Some(first) = atoms.next() else {
                sum.add_term(Product::ONE, coefficient)?;
                continue;
            };
            let mut replaced = replacement(first)?;
            for atom in atoms {
                replaced = replaced.times(&replacement(atom)?)?;
            }
            sum = sum.plus(coefficient, &replaced)?;
        }
        Some(sum)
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
