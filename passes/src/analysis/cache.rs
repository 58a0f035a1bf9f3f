//! The cache of one function's analyses, and the handle through which they are asked for.
//!
//! Each result is built on first use, and owns its data. What an edit does to it:
//!
//! | Result | After an edit |
//! |---|---|
//! | The control-flow graph, dominators and loops | Kept if every edge is as it was |
//! | The set of opcodes | Extended by the new instructions |
//! | All others | Dropped |
//!
//! The editor decides when an edit has happened, so no pass can leave a stale result behind.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Function, Inst, Opcode, Value, ValueDef};

use super::control::{ControlFlow, Loop};
use super::cost::frequency::{self, Frequencies};
use super::cost::{Walk, growth};
use super::loops::{self, NaturalLoop};
use super::memory::{MemorySsa, MemoryVersions, Pointers};
use super::opcodes::OpcodeSet;
use super::spectre;
use super::symbolic::{Prover, SavedProver};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::clif::target::Target;
use crate::program::Scope;

#[derive(Default)]
pub struct Cache {
    cfg: OnceCell<Rc<ControlFlow>>,
    opcodes: OpcodeSet,
    results: Results,
    /// The Spectre conditions, from when the running pass first asked about branches.
    protected_values: OnceCell<Rc<EntitySet<Value>>>,
}

/// The results that any edit may outdate.
#[derive(Default)]
struct Results {
    walk: OnceCell<Walk>,
    code_size: OnceCell<i64>,
    frequencies: OnceCell<Frequencies>,
    pointers: OnceCell<Rc<Pointers>>,
    memory_versions: OnceCell<Box<MemoryVersions>>,
    live_out_values: OnceCell<EntitySet<Value>>,
    spectre_conditions: OnceCell<Rc<EntitySet<Value>>>,
    loop_prover: Cell<Option<Box<LoopProver>>>,
}

struct LoopProver {
    /// The loops that it can answer questions about, in ascending order.
    loops: Vec<Loop>,
    saved: SavedProver,
}

impl Cache {
    pub fn cfg(&self, func: &Function) -> &Rc<ControlFlow> {
        self.cfg.get_or_init(|| Rc::new(ControlFlow::new(func)))
    }

    pub fn has_cfg(&self) -> bool {
        self.cfg.get().is_some()
    }

    pub fn walk(&self, func: &Function) -> Walk {
        *self.results.walk.get_or_init(|| Walk::of(func))
    }

    /// The size of the function, in the units of [`growth`].
    pub fn code_size(&self, func: &Function) -> i64 {
        *self
            .results
            .code_size
            .get_or_init(|| growth::code_size(func))
    }

    /// Returns false only if `func` has none of `opcodes`. See [`OpcodeSet`].
    pub fn may_contain(&self, func: &Function, opcodes: &[Opcode]) -> bool {
        self.opcodes.contains_any(func, opcodes)
    }

    /// Whether the running pass has learned from branches, and a Spectre guard depends on `value`.
    pub fn is_protected(&self, value: Value) -> bool {
        self.protected_values
            .get()
            .is_some_and(|values| values.contains(value))
    }

    pub fn begin_pass(&mut self) {
        self.protected_values.take();
    }

    /// Drops what the edits of `func` have outdated. Returns whether its edges may have changed.
    pub fn invalidate(&mut self, func: &Function) -> bool {
        self.results = Results::default();
        let is_same_graph = self.cfg.get().is_some_and(|cfg| cfg.describes(func));
        if !is_same_graph {
            self.cfg.take();
        }
        !is_same_graph
    }
}

/// A function, with all that can be asked about it.
#[derive(Clone, Copy)]
pub struct Analyses<'a> {
    pub func: &'a Function,
    pub cfg: &'a ControlFlow,
    pub scope: &'a Scope<'a>,
    cache: &'a Cache,
}

impl<'a> Analyses<'a> {
    /// `cache` must be empty, or hold results for `func` as it is.
    pub fn new(func: &'a Function, scope: &'a Scope<'a>, cache: &'a Cache) -> Self {
        Self {
            func,
            cfg: cache.cfg(func),
            scope,
            cache,
        }
    }

    pub fn target(&self) -> Target {
        self.scope.program.target
    }

    /// The load or store that `inst` is, unless it is atomic or volatile.
    pub fn access(&self, inst: Inst) -> Option<Access> {
        self.scope.access(self.func, inst)
    }

    /// The effects of `inst`. A volatile access may do anything.
    pub fn effects(&self, inst: Inst) -> Effects {
        self.scope.effects(self.func, inst)
    }

    /// Whether every path to `later` has `earlier`, which may be the same instruction.
    pub fn dominates(&self, earlier: Inst, later: Inst) -> bool {
        let first = clif::block_of(self.func, earlier);
        let second = clif::block_of(self.func, later);
        if first == second {
            return self.func.layout.pp_cmp(earlier, later).is_le();
        }
        self.cfg.dominators().dominates(first, second)
    }

    /// Whether `value` is defined on every path to `point`, so that `point` may use it.
    pub fn is_available(&self, value: Value, point: Inst) -> bool {
        match self.func.dfg.value_def(value) {
            ValueDef::Result(inst, _) => inst != point && self.dominates(inst, point),
            param => {
                let block = clif::block_of(self.func, point);
                self.cfg.dominators().dominates(param.unwrap_block(), block)
            }
        }
    }

    pub fn code_size(&self) -> i64 {
        self.cache.code_size(self.func)
    }

    /// How often each block is expected to run.
    pub fn frequencies(&self) -> &'a Frequencies {
        let estimate = || frequency::estimate(self.func, self.cfg);
        self.cache.results.frequencies.get_or_init(estimate)
    }

    /// Where the addresses of stack slots, and the pointers that are `noalias`, go.
    pub fn pointers(&self) -> &'a Rc<Pointers> {
        let follow = || Rc::new(Pointers::to_slots(self.func, self.cfg, self.scope));
        self.cache.results.pointers.get_or_init(follow)
    }

    pub fn memory_ssa(&self) -> MemorySsa<'a> {
        let build = || Box::new(MemoryVersions::new(*self));
        MemorySsa::new(*self, self.cache.results.memory_versions.get_or_init(build))
    }

    /// The values that are used outside the innermost loop that defines them.
    pub fn live_out_values(&self) -> &'a EntitySet<Value> {
        let find = || loops::live_out_values(self.func, self.cfg);
        self.cache.results.live_out_values.get_or_init(find)
    }

    /// The values that the conditions of Spectre guards are computed from.
    pub fn spectre_conditions(&self) -> &'a Rc<EntitySet<Value>> {
        self.cache.results.spectre_conditions.get_or_init(|| {
            if !self
                .cache
                .may_contain(self.func, &[Opcode::SelectSpectreGuard])
            {
                return Rc::default();
            }
            Rc::new(spectre::guard_conditions(self.func, self.cfg))
        })
    }

    /// Notes that the running pass is about to learn from branches, which may be mispredicted.
    pub(super) fn protect_spectre_conditions(&self) {
        self.cache
            .protected_values
            .get_or_init(|| self.spectre_conditions().clone());
    }

    /// Lends `ask` a prover for questions about `loops`. It keeps what it has proved for the next
    /// pass, unless the function is edited first.
    pub fn with_loop_prover<'b, T>(
        &self,
        loops: impl IntoIterator<Item = &'b NaturalLoop<'b>>,
        ask: impl FnOnce(&mut Prover<'a>) -> T,
    ) -> T {
        let mut ids: Vec<Loop> = loops.into_iter().map(|lp| lp.id).collect();
        ids.sort_unstable();
        ids.dedup();

        let slot = &self.cache.results.loop_prover;
        let mut prover = match slot.take() {
            Some(cached) if ids.iter().all(|id| cached.loops.binary_search(id).is_ok()) => {
                ids = cached.loops;
                Prover::resume(*self, cached.saved)
            }
            _ => Prover::for_loops(*self, &ids),
        };
        let answer = ask(&mut prover);

        // Answers that were cut short should not outlast the budget that cut them.
        if !self.scope.work.has_run_out() {
            slot.set(Some(Box::new(LoopProver {
                loops: ids,
                saved: prover.save(),
            })));
        }
        answer
    }

    /// Asks `plan` about each of `loops`, and returns those that it has a plan for.
    pub fn plan_loops<'b, T>(
        &self,
        loops: &[NaturalLoop<'b>],
        mut plan: impl FnMut(&mut Prover<'a>, &NaturalLoop<'b>) -> Option<T>,
    ) -> Vec<(NaturalLoop<'b>, T)> {
        if loops.is_empty() {
            return Vec::new();
        }
        self.with_loop_prover(loops, |prover| {
            loops
                .iter()
                .filter_map(|lp| Some((*lp, plan(prover, lp)?)))
                .collect()
        })
    }

    /// Compares each cached result with a fresh one, and names the first that differs.
    pub fn stale_result(&self) -> Option<&'static str> {
        let fresh_cache = Cache::default();
        let fresh = Analyses::new(self.func, self.scope, &fresh_cache);
        let cached = &self.cache.results;

        fn differs<T: PartialEq>(cached: &OnceCell<T>, fresh: impl FnOnce() -> T) -> bool {
            cached.get().is_some_and(|cached| *cached != fresh())
        }
        fn differ_as_sets(a: &EntitySet<Value>, b: &EntitySet<Value>) -> bool {
            !a.iter().eq(b.iter())
        }

        let has_same_edges = self.cfg.order() == fresh.cfg.order()
            && fresh
                .cfg
                .order()
                .iter()
                .all(|&block| self.cfg.incoming(block) == fresh.cfg.incoming(block));
        if !has_same_edges {
            return Some("control-flow graph");
        }
        if differs(&cached.walk, || fresh_cache.walk(self.func))
            || differs(&cached.code_size, || fresh.code_size())
        {
            return Some("size");
        }
        if differs(&cached.frequencies, || fresh.frequencies().clone()) {
            return Some("frequencies");
        }
        if differs(&cached.pointers, || fresh.pointers().clone()) {
            return Some("pointers");
        }
        if cached.memory_versions.get().is_some()
            && !self.memory_ssa().has_same_writes(&fresh.memory_ssa())
        {
            return Some("memory SSA");
        }
        if let Some(values) = cached.live_out_values.get()
            && differ_as_sets(values, fresh.live_out_values())
        {
            return Some("live-out values");
        }
        if let Some(values) = cached.spectre_conditions.get()
            && differ_as_sets(values, fresh.spectre_conditions())
        {
            return Some("Spectre conditions");
        }
        None
    }
}
