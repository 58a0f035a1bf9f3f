//! Passes that make vector code. Each goes through the same three stages:
//!
//! | Stage | Says | Where |
//! |---|---|---|
//! | Legality | What may be reordered, and under which guards | Each pass |
//! | A kernel | What one iteration computes, as expressions without branches | [`kernel`] |
//! | A round | The vector instructions for several iterations, and their cost | [`round`] |
//!
//! A kernel and a round know nothing of the code that they came from.

mod kernel;
mod round;
pub mod slp;
pub mod vectorize;

use cranelift_codegen::ir::MemFlagsData;

use crate::clif::access::Access;

/// The flags for what stands in for `access`. Others, such as `aligned`, need not hold for that.
fn vector_flags(access: &Access) -> MemFlagsData {
    let region = access.flags.alias_region();
    MemFlagsData::new().with_notrap().with_alias_region(region)
}

/// Whether vectors save a quarter. A smaller gain is eaten by what the costs leave out, such as a
/// remainder loop, or a load that waits for scalar stores.
fn is_profitable(vector_cost: u32, scalar_cost: u32) -> bool {
    4 * vector_cost <= 3 * scalar_cost
}
