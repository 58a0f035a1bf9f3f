//! A kernel: what one iteration computes, as scalar expressions without branches.
//!
//! ```text
//! if a[i] > k { b[i] = a[i] + 1 }        e0 = load a         e2 = k < e0
//!                                        e1 = e0 + 1         store b, e1, where e2
//! ```
//!
//! A condition is a mask: an integer whose bits are all set or all clear. Every expression is total,
//! so it may be computed for any iteration. Every load reads what memory held before any store of
//! its round; the pass that makes the kernel sees to it that this is right.
//!
//! | File | Job |
//! |---|---|
//! | `expr`, `build` | The expressions, and their normal form |
//! | `choice` | Minima, maxima and absolute values that are spelled as choices |
//! | `cost` | What each costs |
//! | `lift` | From instructions to expressions |
//! | `narrow` | The narrowest type for each |
//! | `idioms` | Saturation, averages and division |
//! | `terms` | What a total is made of |

mod build;
mod choice;
mod cost;
mod expr;
mod idioms;
mod lift;
mod narrow;
mod terms;
#[cfg(test)]
mod tests;

use cranelift_codegen::ir::{MemFlagsData, Opcode, Type};

pub use self::build::{is_commutative, is_shift};
pub use self::choice::with_sign;
pub use self::cost::scalar_cost;
pub use self::expr::{Expr, Exprs, Kind, Node};
pub use self::idioms::is_for_vectors_only;
use self::narrow::Narrower;
use crate::analysis::symbolic::Sign;

#[derive(Default)]
pub struct Kernel {
    pub exprs: Exprs,
    pub arrays: Vec<Array>,
    /// No two write the same byte within a round.
    pub stores: Vec<Store>,
    pub scatters: Vec<Scatter>,
    /// What each `Kind::Carried` stands for.
    pub carried: Vec<Carried>,
    pub totals: Vec<Total>,
    /// A round in which any lane of these masks is set must not run.
    pub exits: Vec<Expr>,
    /// If there are any, a round in which no lane of these masks is set changes no `Kind::Carried`.
    pub updates: Vec<Expr>,
}

/// Memory that is accessed at constant offsets from an address that moves by `step` bytes in each
/// iteration. The pass supplies the first address.
#[derive(Clone, Copy, PartialEq)]
pub struct Array {
    pub step: i64,
    pub flags: MemFlagsData,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub array: usize,
    pub offset: i32,
}

#[derive(Clone, Copy)]
pub struct Store {
    pub place: Place,
    pub value: Expr,
    /// The iterations that make the store, unless all do. It is as wide as `value`.
    pub mask: Option<Expr>,
}

/// A store to an address that each iteration computes.
#[derive(Clone, Copy)]
pub struct Scatter {
    pub address: Expr,
    pub flags: MemFlagsData,
    pub value: Expr,
}

/// A value that each iteration hands to the next.
#[derive(Clone, Copy)]
pub struct Carried {
    pub first: Expr,
    pub next: Expr,
    /// Whether it is needed once the rounds are over.
    pub is_live_out: bool,
}

/// A reduction: the terms of all iterations, combined by `opcode` in any order.
#[derive(Clone)]
pub struct Total {
    pub opcode: Opcode,
    pub ty: Type,
    pub terms: Vec<Term>,
}

/// A value that may be narrower than its total, and is then extended with `sign`.
#[derive(Clone, Copy)]
pub struct Term {
    pub value: Expr,
    /// If the term is a product of two `i16`s, the other one.
    pub factor: Option<Expr>,
    pub sign: Sign,
    pub is_subtracted: bool,
}

impl Total {
    pub fn of(exprs: &Exprs, opcode: Opcode, value: Expr) -> Self {
        Self {
            opcode,
            ty: exprs[value].ty,
            terms: vec![Term::of(value, Sign::Unsigned)],
        }
    }
}

impl Term {
    pub fn of(value: Expr, sign: Sign) -> Self {
        Self {
            value,
            factor: None,
            sign,
            is_subtracted: false,
        }
    }
}

impl Kernel {
    /// The expressions that the kernel's effects and results are made of, operands first.
    pub fn live_exprs(&self) -> Vec<Expr> {
        let mut roots = self.effects();
        let live_out = self.carried.iter().filter(|carried| carried.is_live_out);
        roots.extend(live_out.map(|carried| carried.next));
        let mut live = self.exprs.reachable(&roots);
        // A parameter keeps alive what it is computed from, which may be another.
        loop {
            let known = live.len();
            for &expr in &live {
                if let Kind::Carried(index) = self.exprs[expr].kind {
                    roots.push(self.carried[index].next);
                }
            }
            live = self.exprs.reachable(&roots);
            if live.len() == known {
                return live;
            }
        }
    }

    /// What it stores, adds up and tests.
    pub fn effects(&self) -> Vec<Expr> {
        let mut roots = [&self.exits[..], &self.updates[..]].concat();
        for store in &self.stores {
            roots.push(store.value);
            roots.extend(store.mask);
        }
        for scatter in &self.scatters {
            roots.extend([scatter.address, scatter.value]);
        }
        for term in self.totals.iter().flat_map(|total| &total.terms) {
            roots.push(term.value);
            roots.extend(term.factor);
        }
        roots
    }

    /// Replaces each of `effects`, and the next value of each of `carried`.
    pub fn map_roots(&mut self, mut map: impl FnMut(&mut Exprs, Expr) -> Expr) {
        let mut roots: Vec<&mut Expr> = self.exits.iter_mut().chain(&mut self.updates).collect();
        for store in &mut self.stores {
            roots.push(&mut store.value);
            roots.extend(&mut store.mask);
        }
        for scatter in &mut self.scatters {
            roots.extend([&mut scatter.address, &mut scatter.value]);
        }
        for term in self.totals.iter_mut().flat_map(|total| &mut total.terms) {
            roots.push(&mut term.value);
            roots.extend(&mut term.factor);
        }
        roots.extend(self.carried.iter_mut().map(|carried| &mut carried.next));
        for root in roots {
            *root = map(&mut self.exprs, *root);
        }
    }

    /// About how many machine instructions one iteration takes as scalar code.
    pub fn scalar_cost(&self) -> u32 {
        let live = self.live_exprs();
        let arithmetic: u32 = live.iter().map(|&expr| self.exprs.scalar_cost(expr)).sum();
        let masks = self.stores.iter().filter(|store| store.mask.is_some());
        // A branch on data is mispredicted now and then. One that leaves the loop is not.
        let branches = 3 * masks.count() + self.exits.len();
        let effects = self.stores.len() + self.scatters.len() + self.totals.len() + branches;
        arithmetic + effects as u32
    }

    /// Computes each value in the narrowest type that is enough, and brings in the operations that
    /// only vectors have.
    pub fn narrow(&mut self) {
        let mut narrower = Narrower::new(&mut self.exprs);
        for store in &mut self.stores {
            store.value = narrower.narrow(store.value);
            store.mask = store.mask.map(|mask| narrower.narrow(mask));
        }
        for scatter in &mut self.scatters {
            scatter.value = narrower.narrow(scatter.value);
        }
        for carried in &mut self.carried {
            carried.next = narrower.narrow(carried.next);
        }
        let may_be_empty = !self.exits.is_empty();
        for total in &mut self.totals {
            narrower.split_total(total, may_be_empty);
        }
        self.exits = narrower.split_masks(&self.exits);
        self.updates = narrower.split_masks(&self.updates);
    }
}
