//! Repeats the operations that Cranelift's x86-64 back end folds into their users, in front of each
//! user. It is their operands that stay live.
//!
//! ```text
//! v2 = iadd v0, v1                 call fn0()
//! call fn0()               =>      v3 = iadd v0, v1
//! load v2+8                        load v3+8
//! ```

use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value};
use smallvec::SmallVec;

use crate::clif::access::Address;
use crate::clif::constant::Constant;
use crate::clif::{self, condition, duplicate, labels, placement};

/// How many operations deep a user reaches.
const MAX_DEPTH: u32 = 4;

/// The place of a value in its user, which decides what Cranelift folds there.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// A whole address. Any sum is folded.
    Address,
    /// The `x` of `x + constant`. Any sum is folded.
    Base,
    /// One side of `x + y`. A scaling, or the addition of a constant, is folded.
    Summand,
    /// A term of a folded sum. A scaling is folded.
    Index,
    /// What a branch tests. A comparison, or a test of bits, is folded.
    Condition,
    Other,
}

pub fn repeat_folded_insts(func: &mut Function, block: Block) {
    let mut last_call = None;
    let mut next = func.layout.first_inst(block);
    while let Some(user) = next {
        next = func.layout.next_inst(user);
        let mut operands = SmallVec::<[Value; 8]>::new();
        clif::for_each_operand(&func.dfg, user, |operand| operands.push(operand));
        let mut is_changed = false;
        for operand in &mut operands {
            let site = UseSite { user, last_call };
            let repeated = site.repeat(func, *operand, role_in(func, user, *operand), MAX_DEPTH);
            is_changed |= repeated != *operand;
            *operand = repeated;
        }
        if is_changed {
            func.dfg.overwrite_inst_values(user, operands.into_iter());
        }
        if func.dfg.insts[user].opcode().is_call() {
            last_call = Some(user);
        }
    }
}

fn role_in(func: &Function, user: Inst, operand: Value) -> Role {
    if Address::of(func, user).is_some_and(|address| address.base == operand) {
        return Role::Address;
    }
    if condition::tested(func, user) == Some(operand) {
        return Role::Condition;
    }
    // A sum is computed as an address is.
    match func.dfg.insts[user].opcode() {
        Opcode::Iadd => role_in_sum(func, func.dfg.inst_args(user)),
        _ => Role::Other,
    }
}

fn role_in_sum(func: &Function, operands: &[Value]) -> Role {
    let is_constant = |&operand: &Value| Constant::of(func, operand).is_some();
    if operands.iter().any(is_constant) {
        Role::Base
    } else {
        Role::Summand
    }
}

/// If `inst` is folded where its result has this `role`, returns the role of its own operands.
fn folded_role(func: &Function, inst: Inst, role: Role) -> Option<Role> {
    use Opcode::*;
    let operands = func.dfg.inst_args(inst);
    let constant = operands
        .get(1)
        .and_then(|&y| Constant::of(func, y))
        .map(Constant::bits);
    match (func.dfg.insts[inst].opcode(), role, constant) {
        (Iadd, Role::Address, _) => Some(role_in_sum(func, operands)),
        (Iadd, Role::Base, _) | (Iadd, Role::Summand, Some(_)) => Some(Role::Index),
        (Imul, Role::Summand | Role::Index, Some(2 | 4 | 8)) => Some(Role::Other),
        (Ishl, Role::Summand | Role::Index, Some(..=3)) => Some(Role::Other),
        (Icmp, Role::Condition, Some(0)) => Some(Role::Condition),
        (Icmp | Band, Role::Condition, _) | (Ireduce, ..) => Some(Role::Other),
        _ => None,
    }
}

#[derive(Clone, Copy)]
struct UseSite {
    user: Inst,
    /// The last call before it in its block.
    last_call: Option<Inst>,
}

impl UseSite {
    /// Returns `value`, or a copy of it in front of the user if Cranelift would compute it there.
    fn repeat(self, func: &mut Function, value: Value, role: Role, depth_left: u32) -> Value {
        let Some(inst) = func.dfg.value_def(value).inst().filter(|_| depth_left != 0) else {
            return value;
        };
        let is_in_block = clif::block_of(func, inst) == clif::block_of(func, self.user);
        let is_after_call = |call| func.layout.pp_cmp(call, inst).is_lt();
        if is_in_block && self.last_call.is_none_or(is_after_call) {
            return value;
        }
        let is_rematerialized =
            !is_in_block && placement::rematerialized_from(func, value).is_some();
        let operand_role = match folded_role(func, inst, role) {
            Some(operand_role) => operand_role,
            None if is_rematerialized => role_in(func, inst, value),
            None => return value,
        };

        let copy = duplicate::copy_inst(func, inst);
        for position in 0..func.dfg.inst_args(inst).len() {
            let operand = func.dfg.inst_args(inst)[position];
            func.dfg.inst_args_mut(copy)[position] =
                self.repeat(func, operand, operand_role, depth_left - 1);
        }
        func.layout.insert_inst(copy, self.user);
        let result = func.dfg.first_result(copy);
        labels::copy(func, value, result);
        result
    }
}
