//! The memory that one call may read, or write.
//!
//! A summary speaks of parameters and region ids. A footprint says the same of the caller's own
//! objects, so that it can be compared with a location.

use cranelift_codegen::ir::{Inst, Value};
use smallvec::SmallVec;

use super::{Location, Object, Usage};
use crate::analysis::Analyses;
use crate::clif::calls;
use crate::clif::effects::Effects;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    Read,
    Write,
}

pub struct Footprint<'a> {
    /// The objects that it reaches through its arguments.
    objects: SmallVec<[Object; 2]>,
    elsewhere: Elsewhere<'a>,
}

#[derive(Clone, Copy)]
enum Elsewhere<'a> {
    Nothing,
    /// The alias regions with these `user_id`s.
    Regions(&'a [u32]),
    /// Any memory but private slots and exclusive `noalias` objects.
    Shared,
    Everything,
}

impl Touch {
    fn effect(self) -> Effects {
        match self {
            Self::Read => Effects::READS,
            Self::Write => Effects::WRITES,
        }
    }

    fn is_in(self, usage: Usage) -> bool {
        match self {
            Self::Read => usage.read,
            Self::Write => usage.written,
        }
    }
}

impl Footprint<'_> {
    pub fn objects(&self) -> &[Object] {
        &self.objects
    }

    /// Whether it includes any memory other than private slots.
    pub fn leaves_frame(&self) -> bool {
        let is_slot = |object: &Object| matches!(object, Object::Private(_));
        !matches!(self.elsewhere, Elsewhere::Nothing) || !self.objects.iter().all(is_slot)
    }

    pub fn may_overlap(&self, other: &Footprint) -> bool {
        use Elsewhere::{Everything, Nothing, Regions};
        let meet_elsewhere = match (self.elsewhere, other.elsewhere) {
            (Everything, _) | (_, Everything) => true,
            (Nothing, _) | (_, Nothing) => false,
            (Regions(a), Regions(b)) => a.iter().any(|region| b.contains(region)),
            _ => true,
        };
        meet_elsewhere
            || other
                .objects
                .iter()
                .any(|&object| self.may_include(object, None))
            || self
                .objects
                .iter()
                .any(|&object| other.may_include(object, None))
    }

    /// Whether it may include a part of `object` that is in the region with this `user_id`.
    fn may_include(&self, object: Object, region: Option<u32>) -> bool {
        let is_elsewhere = match self.elsewhere {
            Elsewhere::Nothing => false,
            Elsewhere::Everything => true,
            _ if object.is_exclusive() => false,
            Elsewhere::Regions(regions) => region.is_none_or(|id| regions.contains(&id)),
            Elsewhere::Shared => true,
        };
        is_elsewhere || self.objects.iter().any(|own| own.may_be(object))
    }
}

impl<'a> Analyses<'a> {
    /// What `call` may read, or write.
    pub fn footprint(&self, call: Inst, touch: Touch) -> Footprint<'a> {
        let Self { func, scope, .. } = *self;
        let summary = scope.summary(func, call);
        let elsewhere = if calls::is_watched(func, call) {
            Elsewhere::Everything
        } else if !summary.effects.intersects(touch.effect()) {
            Elsewhere::Nothing
        } else if let Some(regions) = summary.regions(touch) {
            Elsewhere::Regions(regions)
        } else {
            Elsewhere::Shared
        };

        let mut objects = SmallVec::new();
        for (argument, usage) in scope.accessed_arguments(func, call) {
            if !touch.is_in(usage) {
                continue;
            }
            let object = self.object_behind(argument, summary.has_memory_attribute);
            // What lies elsewhere covers every object that other pointers may reach.
            if object.is_exclusive() || matches!(elsewhere, Elsewhere::Nothing) {
                objects.push(object);
            }
        }
        // New memory gets its contents from the call that returns it.
        for &result in func.dfg.inst_results(call) {
            if touch == Touch::Write && scope.is_noalias(func, result) {
                objects.push(self.location_at(result, 0, None).object);
            }
        }
        Footprint { objects, elsewhere }
    }

    /// Whether `footprint` may include any of `location`.
    pub fn may_touch(&self, footprint: &Footprint, location: &Location) -> bool {
        let user_id = |region| self.func.dfg.alias_regions[region].user_id;
        footprint.may_include(location.object, location.region.map(user_id))
    }

    /// The object that a callee reaches through `argument`. Unless its `memory` is declared, it may
    /// offset the pointer into another object.
    fn object_behind(&self, argument: Value, stays_within: bool) -> Object {
        let object = self.location_at(argument, 0, None).object;
        if stays_within || object.is_exclusive() {
            object
        } else {
            Object::Unknown
        }
    }
}
