//! Shares out the room that a program has gained by shrinking.
//!
//! Suppose that every call's allowance were raised. Callees would then be inlined everywhere, the
//! smallest first. The spare allowance is the raise at which the program would outgrow its input.

use super::cost::BASE_ALLOWANCE;
use crate::program::CallGraph;

/// The most that spare room adds to the allowance of every call.
const MAX_SPARE_ALLOWANCE: i32 = 40;

/// A function that a higher allowance could get inlined. The smallest sort first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Inlinable {
    hot_code: u32,
    /// What the program would grow by if every call of it were inlined.
    growth: u64,
}

/// Returns what every call may add beyond its allowance, such that inlining all that this admits
/// leaves the program smaller than it came.
pub fn spare_allowance(program: &CallGraph) -> i32 {
    let mut program_size = 0;
    let mut callees = Vec::new();
    for member in program.members.values() {
        if member.body.is_none() || member.is_opaque {
            continue;
        }
        // Nothing is spare until every function has been measured.
        let Some(info) = &member.info else {
            return 0;
        };
        let code = u64::from(info.size.code);
        program_size += code;
        if !info.calls_itself && info.summary.may_return {
            // A private function goes with its last call, which makes up for one copy.
            let copies = member.users.saturating_sub(u32::from(!member.is_visible));
            callees.push(Inlinable {
                hot_code: info.size.hot_code,
                growth: u64::from(copies) * code,
            });
        }
    }

    callees.sort_unstable();
    for callee in callees {
        program_size += callee.growth;
        if program_size > program.original_size {
            return (callee.hot_code as i32 - BASE_ALLOWANCE).clamp(0, MAX_SPARE_ALLOWANCE);
        }
    }
    MAX_SPARE_ALLOWANCE
}
