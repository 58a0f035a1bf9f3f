//! Words for a remark about a call that stands in the way: its callee, and the attribute that would
//! help.

use std::cell::OnceCell;

use cranelift_codegen::ir::{Function, Inst};
use rustc_hash::FxHashMap;

use super::memory::{Base, Pointers};
use crate::clif::calls;
use crate::clif::effects::Effects;
use crate::program::{Scope, Symbol};

/// Says what `call` may do among `unwanted`, and how to declare that it does not.
pub fn about_effects(func: &Function, scope: &Scope, call: Inst, unwanted: Effects) -> String {
    let effects = scope.effects(func, call) & unwanted;
    let (deed, attribute) = if effects.intersects(Effects::WRITES) {
        ("write memory", "a narrower `memory`")
    } else if effects.intersects(Effects::READS) {
        ("read memory", "`memory = \"none\"`")
    } else if effects.intersects(Effects::STOPS) {
        ("not return", "`returns = \"always\"`")
    } else {
        ("have effects", "a `body`")
    };
    advise(func, scope, call, deed, attribute)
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
    scope: &'a Scope<'a>,
    pointers: &'a Pointers,
    /// Each call, with the position of the argument.
    calls: OnceCell<FxHashMap<Base, (Inst, usize)>>,
}

impl<'a> Escapes<'a> {
    pub fn new(scope: &'a Scope<'a>, pointers: &'a Pointers) -> Self {
        Self {
            scope,
            pointers,
            calls: OnceCell::new(),
        }
    }

    /// Returns a clause that names a call by which `base` escapes, or nothing if none does.
    pub fn cause(&self, func: &Function, base: Base) -> String {
        let Some(&(call, position)) = self.calls.get_or_init(|| self.find(func)).get(&base) else {
            return String::new();
        };
        let attribute = format!("`noescape = [{position}]`");
        let advice = advise(func, self.scope, call, "keep the pointer", &attribute);
        format!(", as {advice}")
    }

    fn find(&self, func: &Function) -> FxHashMap<Base, (Inst, usize)> {
        let mut found = FxHashMap::default();
        let is_call = |&&inst: &&Inst| func.dfg.insts[inst].opcode().is_call();
        for &call in self.pointers.users().iter().filter(is_call) {
            let callee = self.scope.attributes(func, call);
            for (position, &argument) in calls::arguments(func, call).iter().enumerate() {
                if let Some(base) = self.pointers.base(argument)
                    && self.scope.summary(func, call).param(position).escapes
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
