//! Brings lanes together from any number of vectors, by a tree of shuffles.
//!
//! ```text
//! [a₀, b₀, c₀, d₀]        ab = [a₀, b₀, a₁, b₁]
//!                         cd = [c₀, d₀, c₁, d₁]        [ab₀, ab₁, cd₀, cd₁]
//! ```
//!
//! A shuffle within the tree may leave its bytes in any order, so it can usually be a quick one.
//! Equal shuffles are shared, which turns four such trees into the usual transposition.

use std::collections::VecDeque;

use cranelift_codegen::ir::Type;
use cranelift_codegen::ir::types::I8;

use super::builder::Builder;
use super::{OpId, OpKind, Vectors};
use crate::clif::simd::{Mask, Pattern, Simd};

/// Where a lane, or a byte, is to be found.
#[derive(Clone, Copy)]
pub struct Source {
    pub vector: OpId,
    pub byte: u32,
}

impl Builder<'_> {
    /// Returns the vectors whose lanes are those at `sources`.
    pub fn arrange(&mut self, sources: &[Source], lane_type: Type) -> Vectors {
        let mut vectors = Vectors::new();
        for chunk in sources.chunks(self.simd.lanes(lane_type)) {
            let mut bytes = Vec::new();
            for source in chunk {
                let vector = self.uncast(source.vector);
                let lane = source.byte..source.byte + lane_type.bytes();
                bytes.extend(lane.map(|byte| Source { vector, byte }));
            }
            let vector = self.permute(&mut bytes);
            vectors.push(self.cast(vector, lane_type));
        }
        vectors
    }

    fn permute(&mut self, bytes: &mut [Source]) -> OpId {
        let mut pending = VecDeque::new();
        for source in &*bytes {
            if !pending.contains(&source.vector) {
                pending.push_back(source.vector);
            }
        }
        loop {
            let first = pending.pop_front().expect("there is a source");
            let Some(second) = pending.pop_front() else {
                return self.reorder(first, bytes);
            };
            pending.push_back(self.merge(first, second, bytes));
        }
    }

    /// Returns one vector with what `bytes` has in `first` or `second`, and redirects those to it.
    fn merge(&mut self, first: OpId, second: OpId, bytes: &mut [Source]) -> OpId {
        let (pair, mask, cost) = self.choose_shuffle(first, second, bytes);
        let merged = self.shuffle(pair, mask, cost);
        let pattern = self.pattern_of(bytes, pair);
        for (index, (source, wanted)) in bytes.iter_mut().zip(pattern.0).enumerate() {
            let Some(wanted) = wanted else {
                continue;
            };
            let elsewhere = || mask.iter().position(|&byte| byte == wanted);
            let position = (mask[index] == wanted).then_some(index).or_else(elsewhere);
            *source = Source {
                vector: merged,
                byte: position.expect("the mask keeps each wanted byte") as u32,
            };
        }
        merged
    }

    /// Prefers one instruction that puts the bytes in place, and then one that only keeps them.
    fn choose_shuffle(
        &self,
        first: OpId,
        second: OpId,
        bytes: &[Source],
    ) -> ([OpId; 2], Mask, Option<u32>) {
        let pattern = self.pattern_of(bytes, [first, second]);
        let orders = [
            ([first, second], pattern),
            ([second, first], pattern.swapped()),
        ];
        for find in [Simd::quick_shuffle, Simd::quick_merge] {
            for (pair, pattern) in orders {
                if let Some(mask) = find(self.simd, pattern) {
                    return (pair, mask, Some(1));
                }
            }
        }
        (
            [first, second],
            pattern.completed(),
            self.simd.general_shuffle_cost(),
        )
    }

    fn reorder(&mut self, vector: OpId, bytes: &[Source]) -> OpId {
        let pattern = self.pattern_of(bytes, [vector; 2]);
        if pattern.is_identity() {
            return vector;
        }
        let mask = self.simd.quick_permutation(pattern);
        let cost = mask.is_some().then_some(1);
        self.shuffle([vector; 2], mask.unwrap_or(pattern.completed()), cost)
    }

    /// The pattern that puts in place those of `bytes` that are in `pair`.
    fn pattern_of(&self, bytes: &[Source], pair: [OpId; 2]) -> Pattern {
        let mut pattern = Pattern::default();
        for (wanted, source) in pattern.0.iter_mut().zip(bytes) {
            let operand = pair.iter().position(|&vector| vector == source.vector);
            *wanted =
                operand.map(|operand| (operand as u32 * self.simd.bytes() + source.byte) as u8);
        }
        pattern
    }

    fn shuffle(&mut self, pair: [OpId; 2], mask: Mask, cost: Option<u32>) -> OpId {
        let operands = pair.map(|vector| self.cast(vector, I8));
        let ty = self.simd.vector_of(I8);
        self.op(OpKind::Shuffle(mask), ty, &operands, cost)
    }
}
