//! Calls as values. One that changes nothing is a function of its arguments, and of the versions of
//! the memory that it reads.
//!
//! ```text
//! v1 = call %length(v0)          n1 = Call(n0, initial memory)
//! store v1, ss0
//! v2 = call %length(v0)          n1 again
//! ```
//!
//! It may trap or never end. But as with a division, if it gives a result at all then those
//! operands decide which.

use cranelift_codegen::ir::{Inst, Signature};

use super::{Gated, Kind, Node, Operands, UNTYPED};
use crate::clif::{self, calls};
use crate::program::{Symbol, SymbolId};

/// What tells one callee from another, however often a function has declared it.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct CalleeKey {
    name: CalleeName,
    signature: Signature,
}

#[derive(PartialEq, Eq, Hash)]
enum CalleeName {
    /// A module may know one import both by number and by name.
    Declared(SymbolId),
    Other(Symbol),
}

impl Gated<'_> {
    /// Returns the node of a result of `call`, if that changes nothing. A call without results has
    /// a node at position 0 all the same.
    pub fn call(&mut self, call: Inst, position: usize) -> Option<Node> {
        let func = self.func;
        if !self.analyses.scope.is_repeatable_call(func, call) {
            return None;
        }
        let kind = Kind::Call(self.first_call_like(call)?, position.try_into().ok()?);

        let block = clif::block_of(func, call);
        let mut operands = Operands::new();
        for &argument in calls::arguments(func, call) {
            operands.push(self.seen_at(argument, block));
        }
        let place = self.cfg.loops().innermost(block);
        for (partition, state) in self.memory().sources_of_call(call) {
            operands.push(self.version(partition, state, place));
        }

        let result = func.dfg.inst_results(call).get(position);
        let ty = result.map_or(UNTYPED, |&result| func.dfg.value_type(result));
        Some(self.graph.intern(kind, ty, &operands))
    }

    fn first_call_like(&mut self, call: Inst) -> Option<Inst> {
        let name = match self.analyses.scope.callee_entry(self.func, call) {
            Some(id) => CalleeName::Declared(id),
            None => CalleeName::Other(Symbol::called_by(self.func, call)?),
        };
        let signature = calls::signature(self.func, call)?.clone();
        let first = self.tables.first_calls.entry(CalleeKey { name, signature });
        Some(*first.or_insert(call))
    }
}
