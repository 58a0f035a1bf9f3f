//! The values that a parameter or a result may have.

use std::ops::RangeInclusive;

use cranelift_codegen::ir::Type;
use fastrand::Rng;

#[derive(Clone, Default, PartialEq)]
pub struct ValueAttributes {
    pub is_noalias: bool,
    pub is_nonnull: bool,
    pub range: Option<RangeInclusive<i64>>,
    pub readable: u64,
    pub bytes: Option<Vec<u8>>,
}

impl ValueAttributes {
    /// How many bytes it is known to point to.
    pub fn extent(&self) -> u64 {
        let given = self.bytes.as_ref().map_or(0, Vec::len);
        self.readable.max(given as u64)
    }

    pub fn is_pointer(&self) -> bool {
        self.is_noalias || self.extent() != 0
    }

    /// Whether these bits are in its range, and are not a zero that it excludes.
    pub fn admits(&self, bits: u128, ty: Type) -> bool {
        if !ty.is_int() {
            return true;
        }
        let is_in_range = self.bounds(ty).is_none_or(|(least, greatest)| {
            let spare = 128 - ty.bits();
            let number = match least < 0 {
                true => (bits << spare) as i128 >> spare,
                false => bits as i128,
            };
            (least..=greatest).contains(&number)
        });
        is_in_range && (bits != 0 || !self.is_nonnull)
    }

    /// Returns `bits` if it admits them, and otherwise bits that it does, most often at an edge.
    pub fn conform(&self, bits: u128, ty: Type, rng: &mut Rng) -> u128 {
        if self.admits(bits, ty) {
            return bits;
        }
        let (least, greatest) = self.bounds(ty).unwrap_or((1, 1));
        let chosen = match rng.u8(..4) {
            0 => least,
            1 => greatest,
            _ => rng.i128(least..=greatest.max(least)),
        };
        let candidates = [chosen, greatest, least];
        let mut candidates = candidates
            .into_iter()
            .map(|it| it as u128 & u128::MAX >> (128 - ty.bits()));
        candidates.find(|&it| self.admits(it, ty)).unwrap_or(bits)
    }

    /// The part of its range that `ty` can hold.
    fn bounds(&self, ty: Type) -> Option<(i128, i128)> {
        let range = self.range.as_ref()?;
        let least = i128::from(*range.start());
        let greatest = i128::from(*range.end());
        let half = 1i128 << (ty.bits().min(64) - 1);
        Some(match least < 0 {
            true => (least.max(-half), greatest.min(half - 1)),
            false => (least, greatest.min(2 * half - 1)),
        })
    }
}
