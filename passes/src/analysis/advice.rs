//! Words for a remark about a call that stands in the way: its callee, and the attribute that would
//! help.

use std::cell::OnceCell;

use cranelift_codegen::ir::{Function, Inst};
use rustc_hash::FxHashMap;

use super::memory::{Base, Pointers};
use crate::clif::calls;
use crate::clif::effects::Effects;
use crate::program::{Scope, Symbol};

/// Says that `call` may write memory, and how to declare that it does not.
pub fn about_writes(func: &Function, scope: &Scope, call: Inst) -> String {
    if scope.effects(func, call).intersects(Effects::WRITES) {
        advise(func, scope, call, "write memory", "a narrower `memory`")
    } else {
        // It allocates or synchronises, which no attribute denies.
        advise(func, scope, call, "have effects", "a `body`")
    }
}

/// Says that `call` may not return, and how to declare that it does.
pub fn about_stopping(func: &Function, scope: &Scope, call: Inst) -> String {
    advise(func, scope, call, "not return", "`returns = \"always\"`")
}

/// Says why a retain cannot wait until after `call`.
pub fn about_release(func: &Function, scope: &Scope, call: Inst) -> String {
    if !scope.may_release(func, call) {
        return advise(func, scope, call, "throw", "`nothrow = true`");
    }
    advise(
        func,
        scope,
        call,
        "release an object",
        "`releases-nothing = true`",
    )
}

/// Returns a clause that names the first call among `insts`, which only inlining would remove, or
/// nothing if there is none.
pub fn about_first_call(
    func: &Function,
    scope: &Scope,
    mut insts: impl Iterator<Item = Inst>,
) -> String {
    let Some(call) = insts.find(|&inst| func.dfg.insts[inst].opcode().is_call()) else {
        return String::new();
    };
    let callee = scope.program.callee_name(func, call);
    if scope.callee(func, call).is_some() || scope.import_body(func, call).is_some() {
        format!(" (it calls {callee}; `inline = \"always\"` may help)")
    } else if Symbol::called_by(func, call).is_some() {
        format!(" (it calls {callee}; a `body` may help)")
    } else {
        format!(" (it calls {callee})")
    }
}

/// Finds, once a remark asks, the first call by which each pointer escapes.
pub struct Escapes<'a> {
    pointers: &'a Pointers,
    /// Each call, with the position of the argument.
    calls: OnceCell<FxHashMap<Base, (Inst, usize)>>,
}

impl<'a> Escapes<'a> {
    pub fn new(pointers: &'a Pointers) -> Self {
        Self {
            pointers,
            calls: OnceCell::new(),
        }
    }

    /// Returns a clause that names a call by which `base` escapes, or nothing if none does.
    pub fn cause(&self, func: &Function, scope: &Scope, base: Base) -> String {
        let calls = self.calls.get_or_init(|| self.find(func, scope));
        let Some(&(call, position)) = calls.get(&base) else {
            return String::new();
        };
        let attribute = format!("`noescape = [{position}]`");
        let advice = advise(func, scope, call, "keep the pointer", &attribute);
        format!(", as {advice}")
    }

    fn find(&self, func: &Function, scope: &Scope) -> FxHashMap<Base, (Inst, usize)> {
        let mut found = FxHashMap::default();
        let is_call = |&&inst: &&Inst| func.dfg.insts[inst].opcode().is_call();
        for &call in self.pointers.users().iter().filter(is_call) {
            let callee = scope.attributes(func, call);
            for (position, &argument) in calls::arguments(func, call).iter().enumerate() {
                if let Some(base) = self.pointers.base(argument)
                    && scope.summary(func, call).param(position).escapes
                    && callee.is_none_or(|callee| callee.frees != Some(position))
                {
                    found.entry(base).or_insert((call, position));
                }
            }
        }
        found
    }
}

fn advise(func: &Function, scope: &Scope, call: Inst, deed: &str, attribute: &str) -> String {
    let callee = scope.program.callee_name(func, call);
    let fact = format!("the call of {callee} may {deed}");
    // No attribute can reach an unknown callee, or speak for a debugger or a collector.
    if Symbol::called_by(func, call).is_none() || calls::is_watched(func, call) {
        return fact;
    }
    format!("{fact}; {attribute} would help, if true")
}
