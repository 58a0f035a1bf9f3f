//! Alias regions: how functions number them, and accesses to the volatile one.

use cranelift_codegen::ir::{AliasRegionData, InstBuilder, Type, Value};
use fastrand::Rng;

use super::Generator;
use crate::native::world::REGION_IDS;
use crate::version;

/// The `user_id` of the volatile region, which is the same in every function.
const VOLATILE: u32 = 7;

/// What a program makes of the two areas of memory that can be alias regions.
#[derive(Clone, Copy)]
pub struct Regions {
    /// Whether every function has regions. Otherwise only a few do.
    are_everywhere: bool,
    /// Whether an id means the same area in every function.
    pub have_common_ids: bool,
    /// Whether the second area is volatile.
    pub has_volatile: bool,
    /// Whether its accesses say so by their flag. Otherwise the optimiser must be told its id.
    pub uses_volatile_flag: bool,
}

impl Regions {
    pub fn choose(rng: &mut Rng, need_common_ids: bool) -> Self {
        let are_everywhere = rng.u8(..5) == 0;
        let have_common_ids = need_common_ids || rng.bool();
        let has_volatile = are_everywhere && rng.u8(..3) == 0;
        Self {
            are_everywhere,
            have_common_ids,
            has_volatile,
            uses_volatile_flag: has_volatile && version::HAS_VOLATILE_FLAG && rng.bool(),
        }
    }

    /// The id that the optimiser must be told is volatile.
    pub fn volatile_id(self) -> Option<u32> {
        (self.has_volatile && !self.uses_volatile_flag).then_some(VOLATILE)
    }

    /// Whether accesses should favour the regions, which otherwise seldom meet.
    pub(super) fn are_favoured(self) -> bool {
        self.are_everywhere
    }
}

impl Generator<'_> {
    pub(super) fn declare_regions(&mut self) {
        let regions = self.taste.regions;
        if !regions.are_everywhere && !self.one_in(8) {
            return;
        }
        let mut ids = if self.taste.embedder.is_some() {
            REGION_IDS
        } else if regions.have_common_ids {
            [1, 2]
        } else {
            [(); 2].map(|()| self.rng.u32(1..4))
        };
        if regions.has_volatile {
            ids[1] = VOLATILE;
        }
        let region = |user_id| AliasRegionData {
            user_id,
            description: "area".into(),
        };
        self.regions = Some(ids.map(|id| self.builder.func.dfg.alias_regions.insert(region(id))));
    }

    /// Accesses that would be redundant if they were not volatile: repeated, unused, overwritten or
    /// invariant.
    pub(super) fn volatile_accesses(&mut self) {
        let ty = self.some_integer_type();
        if self.one_in(3) {
            let count = self.count_over_indices(7);
            self.repeat(count, |this, _| this.volatile_run(ty));
        } else {
            self.volatile_run(ty);
        }
    }

    fn volatile_run(&mut self, ty: Type) {
        let area = self.area(2);
        let flags = area.flags.with_notrap();
        let mut last_seen: Option<Value> = None;
        for _ in 0..self.rng.u8(1..5) {
            let offset = self.pick(&[0, 0, 0, 8]);
            if self.one_in(3) {
                let value = last_seen
                    .filter(|_| self.rng.bool())
                    .unwrap_or_else(|| self.leaf(ty));
                self.builder.ins().store(flags, value, area.address, offset);
                last_seen = Some(value);
            } else {
                let value = self.builder.ins().load(ty, flags, area.address, offset);
                if self.one_in(2) {
                    self.assign(value);
                }
                last_seen = Some(value);
            }
            if self.one_in(3) {
                self.store();
            }
        }
    }
}
