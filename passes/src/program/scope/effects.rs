//! What each instruction of a function may do, calls and volatile accesses included.

use cranelift_codegen::ir::{Function, Inst, Value};

use super::Scope;
use crate::analysis::memory::{Summary, Usage};
use crate::clif::access::{self, Access};
use crate::clif::constant::Constant;
use crate::clif::effects::Effects;
use crate::clif::{calls, version};

impl<'a> Scope<'a> {
    /// A load or store that is neither atomic nor volatile.
    #[inline]
    pub fn access(&self, func: &Function, inst: Inst) -> Option<Access> {
        let access = Access::of(func, inst)?;
        (!self.is_volatile(func, inst)).then_some(access)
    }

    /// The effects of `inst`. A volatile access may do anything.
    pub fn effects(&self, func: &Function, inst: Inst) -> Effects {
        if func.dfg.insts[inst].opcode().is_call() {
            self.effects_of_call(func, inst, |_| false)
        } else if self.is_volatile(func, inst) {
            Effects::ALL
        } else {
            Effects::of(func, inst)
        }
    }

    /// This says nothing of the `volatile` flag. See `may_have_volatile_accesses`.
    pub fn has_volatile_regions(&self) -> bool {
        !self.program.volatile_regions.is_empty()
    }

    /// Whether `is_volatile` can hold at all.
    pub fn may_have_volatile_accesses(&self) -> bool {
        version::HAS_VOLATILE_FLAG || self.has_volatile_regions()
    }

    /// Whether `inst`, which may be atomic, has the `volatile` flag or accesses a volatile region.
    #[inline]
    pub fn is_volatile(&self, func: &Function, inst: Inst) -> bool {
        version::is_marked_volatile(func, inst) || self.is_in_volatile_region(func, inst)
    }

    /// Whether `inst` is volatile by the embedder's word, which Cranelift knows nothing of.
    pub fn is_in_volatile_region(&self, func: &Function, inst: Inst) -> bool {
        if self.has_volatile_regions()
            && let Some(flags) = func.dfg.insts[inst].memflags()
            && let Some(region) = func.dfg.mem_flags[flags].alias_region()
        {
            let user_id = func.dfg.alias_regions[region].user_id;
            return self.program.volatile_regions.contains(&user_id);
        }
        false
    }

    /// What the call `inst` may do.
    pub fn summary(&self, func: &Function, inst: Inst) -> &'a Summary {
        if calls::is_watched(func, inst) {
            return Summary::unknown();
        }
        let inferred = match self.callee(func, inst) {
            Some(id) if Some(id) == self.owner => self.own_summary,
            Some(id) => self.info(id).map(|info| &info.summary),
            None => access::memory_libcall(func, inst)
                .map(|(libcall, _)| Summary::of_memory_libcall(libcall)),
        };
        // What is inferred of a member includes what is declared of it.
        inferred.unwrap_or_else(|| self.declared_summary(func, inst))
    }

    fn declared_summary(&self, func: &Function, call: Inst) -> &'a Summary {
        let Some(declared) = self.declared(func, call) else {
            return Summary::unknown();
        };
        match self.import_body(func, call) {
            Some(body) => declared.summary_with(body),
            None => declared.summary(),
        }
    }

    /// The arguments through which `call` touches memory that its summary's `effects` leave out.
    pub fn accessed_arguments(
        &self,
        func: &Function,
        call: Inst,
    ) -> impl Iterator<Item = (Value, Usage)> {
        let summary = self.summary(func, call);
        let arguments = calls::arguments(func, call).iter().enumerate();
        arguments.filter_map(move |(position, &argument)| {
            let usage = summary.usage_beyond_effects(position);
            let is_accessed = (usage.read || usage.written)
                && (!summary.has_memory_attribute || self.may_point_to_object(func, argument));
            is_accessed.then_some((argument, usage))
        })
    }

    fn may_point_to_object(&self, func: &Function, value: Value) -> bool {
        let ty = func.dfg.value_type(value);
        let is_small = |constant: Constant| constant.bits() < access::LEAST_ADDRESS;
        ty.bits() >= self.program.target.pointer_type.bits()
            && !ty.is_float()
            && !Constant::of(func, value).is_some_and(is_small)
    }

    /// The effects of `call`, those on the memory behind each argument included unless `is_exempt`.
    pub fn effects_of_call(
        &self,
        func: &Function,
        call: Inst,
        is_exempt: impl Fn(Value) -> bool,
    ) -> Effects {
        let mut effects = self.summary(func, call).effects;
        if effects == Effects::ALL {
            return effects;
        }
        for (argument, usage) in self.accessed_arguments(func, call) {
            if is_exempt(argument) {
                continue;
            }
            if usage.read {
                effects |= Effects::READS;
            }
            if usage.written {
                effects |= Effects::WRITES;
            }
        }
        effects
    }

    /// Whether `inst` may release an object, or depend on a reference count.
    pub fn may_release(&self, func: &Function, inst: Inst) -> bool {
        if func.dfg.insts[inst].opcode().is_call() {
            self.summary(func, inst).may_release
        } else {
            self.effects(func, inst).intersects(Effects::ORDERED)
        }
    }

    /// Whether `inst` is a plain call that changes nothing, and does the same whenever it gets the
    /// same arguments and memory.
    pub fn is_repeatable_call(&self, func: &Function, inst: Inst) -> bool {
        let changes = Effects::WRITES | Effects::ORDERED;
        calls::is_plain_call(func, inst) && !self.effects(func, inst).intersects(changes)
    }
}
