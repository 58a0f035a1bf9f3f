//! Which masks of `shuffle` become one instruction.
//!
//! A caller seldom needs every byte of the result, so it gives a [`Pattern`]. The bytes that it
//! leaves open are filled in so that the target has an instruction for the whole.

use std::array;

use super::Simd;

/// The bytes of each operand of a `shuffle`, and of its result.
const BYTES: usize = 16;

/// Which byte of the two operands each byte of the result is. The second's are numbered from 16.
pub type Mask = [u8; BYTES];

/// A mask in which some bytes do not matter.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pattern(pub [Option<u8>; BYTES]);

impl Pattern {
    /// The same, for the operands in the other order.
    pub fn swapped(self) -> Self {
        Self(self.0.map(|byte| Some(byte? ^ BYTES as u8)))
    }

    /// Whether the first operand will do as it is.
    pub fn is_identity(self) -> bool {
        self.is_met_by(&array::from_fn(|index| index as u8))
    }

    /// Whether `mask` puts each wanted byte in its place.
    pub fn is_met_by(self, mask: &Mask) -> bool {
        let mut bytes = self.0.iter().zip(mask);
        bytes.all(|(wanted, &byte)| wanted.is_none_or(|wanted| wanted == byte))
    }

    /// Whether `mask` puts each wanted byte somewhere.
    fn is_kept_by(self, mask: &Mask) -> bool {
        self.0.iter().flatten().all(|byte| mask.contains(byte))
    }

    pub fn completed(self) -> Mask {
        self.0.map(|byte| byte.unwrap_or(0))
    }

    /// Returns the lane that each of `N` lanes comes from, if the pattern moves only whole ones.
    fn as_lanes<const N: usize>(self) -> Option<[Option<usize>; N]> {
        let size = BYTES / N;
        let mut lanes = [None; N];
        for (index, byte) in self.0.into_iter().enumerate() {
            let Some(byte) = byte.map(usize::from) else {
                continue;
            };
            let lane = *lanes[index / size].get_or_insert(byte / size);
            if byte != lane * size + index % size {
                return None;
            }
        }
        Some(lanes)
    }
}

impl Simd {
    /// Returns a mask that meets `pattern`, which names only the first operand, in one instruction.
    pub fn quick_permutation(self, pattern: Pattern) -> Option<Mask> {
        match pattern.as_lanes::<4>() {
            Some(lanes) => Some(of_lanes(4, |lane| lanes[lane].unwrap_or(lane))),
            None => (self >= Self::Sse4).then(|| pattern.completed()),
        }
    }

    /// Returns a mask that meets `pattern` in one instruction.
    pub fn quick_shuffle(self, pattern: Pattern) -> Option<Mask> {
        let masks = self.quick_masks(pattern);
        masks.into_iter().find(|mask| pattern.is_met_by(mask))
    }

    /// Returns a mask that brings the bytes of `pattern` into one vector, in any order, in one
    /// instruction.
    pub fn quick_merge(self, pattern: Pattern) -> Option<Mask> {
        let masks = self.quick_masks(pattern);
        masks.into_iter().find(|mask| pattern.is_kept_by(mask))
    }

    /// The cost of any other shuffle of two vectors. Without SSSE3 that is a call.
    pub fn general_shuffle_cost(self) -> Option<u32> {
        match self {
            Self::None | Self::Sse2 => None,
            Self::Sse4 | Self::Neon => Some(3),
        }
    }

    /// The masks of the instructions on two vectors that may be of use for `pattern`.
    fn quick_masks(self, pattern: Pattern) -> Vec<Mask> {
        let mut masks = Vec::new();
        for size in [8, 4, 2, 1] {
            let count = BYTES / size;
            for half in 0..2 {
                // `punpckl` and `punpckh`, or `zip1` and `zip2`.
                let zip = |lane| lane % 2 * count + half * count / 2 + lane / 2;
                masks.push(of_lanes(size, zip));
                if self == Self::Neon {
                    let unzip = |lane| 2 * lane + half;
                    let transpose = |lane| lane % 2 * count + lane / 2 * 2 + half;
                    masks.extend([of_lanes(size, unzip), of_lanes(size, transpose)]);
                }
            }
        }
        if self == Self::Sse4 {
            masks.extend(pblendw(pattern));
        }
        if self >= Self::Sse4 {
            // `palignr` or `ext`, from the lowest byte that is wanted or to the place of the first.
            let lowest = pattern.0.iter().flatten().min().copied().map(usize::from);
            let mut wanted = pattern.0.iter().enumerate();
            let shift = wanted.find_map(|(index, &byte)| usize::from(byte?).checked_sub(index));
            for start in shift.into_iter().chain(lowest) {
                if start < BYTES {
                    masks.push(of_lanes(1, |byte| start + byte));
                }
            }
        }
        if self != Self::Neon {
            masks.extend(shufps_in_place(pattern));
            masks.extend(shufps_in_any_order(pattern));
        }
        masks
    }
}

/// The mask that makes each lane of `size` bytes the one that `source` gives.
fn of_lanes(size: usize, source: impl Fn(usize) -> usize) -> Mask {
    array::from_fn(|byte| (source(byte / size) * size + byte % size) as u8)
}

/// `pblendw` takes each 16-bit lane from the same place in either operand.
fn pblendw(pattern: Pattern) -> Option<Mask> {
    let lanes = pattern.as_lanes::<8>()?;
    let source = |lane: usize| lanes[lane].map_or(lane, |wanted| wanted / 8 * 8 + lane);
    Some(of_lanes(2, source))
}

/// `shufps` takes any two 32-bit lanes of the first operand, and then any two of the second.
fn shufps_in_place(pattern: Pattern) -> Option<Mask> {
    let lanes = pattern.as_lanes::<4>()?;
    let source = |lane: usize| lane / 2 * 4 + lanes[lane].unwrap_or(0) % 4;
    Some(of_lanes(4, source))
}

fn shufps_in_any_order(pattern: Pattern) -> Option<Mask> {
    let wanted = || {
        pattern
            .0
            .iter()
            .flatten()
            .map(|&byte| usize::from(byte) / 4)
    };
    let of_first = || wanted().filter(|&lane| lane < 4);
    let of_second = || wanted().filter(|&lane| lane >= 4);
    let lanes = [
        of_first().min()?,
        of_first().max()?,
        of_second().min()?,
        of_second().max()?,
    ];
    Some(of_lanes(4, |lane| lanes[lane]))
}
