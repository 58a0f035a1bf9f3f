//! Polynomials with integer coefficients, in normal form, so that like terms cancel.
//!
//! ```text
//! (i + 1) × n - i × n - 1        [(1, -1), (n, 1)]
//! ```
//!
//! The integers do not wrap. An operation gives `None` if a coefficient would overflow, or if there
//! would be too many terms or too high a degree.

use std::num::NonZeroU32;

use cranelift_codegen::ir::Opcode;
use smallvec::SmallVec;

use super::Sign;
use crate::analysis::gated::Node;

/// How many terms a polynomial may have.
const MAX_TERMS: usize = 12;
/// How many atoms a term may multiply.
const MAX_DEGREE: usize = 4;

/// The integer that a node is when it is read with this sign. Later nodes compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Atom {
    pub node: Node,
    pub sign: Sign,
}

/// A product of atoms. They are in ascending order, and `None`s follow them. The derived order puts
/// a prefix first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Product([Option<PackedAtom>; MAX_DEGREE]);

/// An atom in one word, with the same order. Polynomials are copied and compared at every step of a
/// proof.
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
    const ONE: Self = Self([None; MAX_DEGREE]);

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

    /// Returns the product of two monomials. Returns `None` if the degree would be too high.
    fn times(mut self, other: Self) -> Option<Self> {
        if other == Self::ONE {
            return Some(self);
        }
        if self == Self::ONE {
            return Some(other);
        }
        let own_degree = self.degree();
        let degree = own_degree + other.degree();
        if degree > MAX_DEGREE {
            return None;
        }
        self.0[own_degree..degree].copy_from_slice(&other.0[..other.degree()]);
        self.0[..degree].sort_unstable();
        Some(self)
    }

    /// The product divided by `atom`, if that is one of its factors.
    fn divided_by(mut self, atom: Atom) -> Option<Self> {
        let factor = Some(PackedAtom::new(atom));
        let position = self.0.iter().position(|&other| other == factor)?;
        self.0[position] = None;
        self.0[position..].rotate_left(1);
        Some(self)
    }
}

/// A sum of products, in ascending order, each with a coefficient that is not zero.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Polynomial(SmallVec<[(Product, i128); 4]>);

/// The derived `clone` would copy the terms one by one.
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

    pub fn is_constant(&self) -> bool {
        self.atoms().next().is_none()
    }

    /// Whether any atom is a reading of `node`.
    pub fn mentions(&self, node: Node) -> bool {
        self.atoms().any(|atom| atom.node == node)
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
                let (_, sum) = &mut self.0[index];
                *sum = sum.checked_add(coefficient)?;
                if *sum == 0 {
                    self.0.remove(index);
                }
            }
        }
        (self.0.len() <= MAX_TERMS).then_some(())
    }

    /// `self + factor × other`
    pub fn plus(mut self, factor: i128, other: &Self) -> Option<Self> {
        self.add_multiple(factor, other)?;
        Some(self)
    }

    pub fn minus(self, other: &Self) -> Option<Self> {
        self.plus(-1, other)
    }

    fn add_multiple(&mut self, factor: i128, other: &Self) -> Option<()> {
        if factor == 0 {
            return Some(());
        }
        for (product, coefficient) in other.terms() {
            self.add_term(product, multiply(factor, coefficient)?)?;
        }
        Some(())
    }

    /// `self + constant`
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
                let coefficient = multiply(left_coefficient, right_coefficient)?;
                result.add_term(left.times(right)?, coefficient)?;
            }
        }
        Some(result)
    }

    /// Applies `iadd`, `isub` or `imul`, without wrapping.
    pub fn apply(self, opcode: Opcode, other: &Self) -> Option<Self> {
        match opcode {
            Opcode::Iadd => self.plus(1, other),
            Opcode::Imul => self.times(other),
            _ => self.minus(other),
        }
    }

    /// Returns `factor` and `rest` such that `self = factor × atom + rest`, if `self` is linear in
    /// `atom`.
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
            sum.add_multiple(coefficient, &replaced)?;
        }
        Some(sum)
    }

    /// Reduces each coefficient to a signed integer of `bits` bits, which keeps the polynomial's
    /// value modulo 2 to that power.
    pub fn wrapped(mut self, bits: u32) -> Self {
        let spare_bits = 128 - bits;
        for (_, coefficient) in &mut self.0 {
            *coefficient = *coefficient << spare_bits >> spare_bits;
        }
        self.0.retain(|(_, coefficient)| *coefficient != 0);
        self
    }
}

/// Most factors are 1 or -1, and a checked product of 128 bits is slow.
fn multiply(factor: i128, coefficient: i128) -> Option<i128> {
    match factor {
        1 => Some(coefficient),
        -1 => coefficient.checked_neg(),
        _ => factor.checked_mul(coefficient),
    }
}
