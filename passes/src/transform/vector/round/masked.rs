//! Accesses that only some lanes make. CLIF has no instruction for them, so the mask is tested.
//!
//! A store must leave the other lanes' bytes alone, since another thread may own them. A load may
//! read the lanes between two that it must read.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, InstBuilder, Opcode, Type, Value};

use super::Piece;
use super::emit::{self, Address};
use crate::clif::emit::{enter_with_params, new_blocks};
use crate::clif::{self, access, constant};

/// Stores the lanes of `value` whose `bits` are set: all at once, or none, or one by one.
pub fn store(at: &mut FuncCursor, piece: Piece, address: Address, value: Value, bits: Value) {
    let [some, next] = new_blocks(at);
    at.ins().brif(bits, some, &[], next, &[]);
    at.goto_bottom(some);
    if piece.lanes > 1 {
        let [all, mixed] = new_blocks(at);
        let is_all = at
            .ins()
            .icmp_imm_u(IntCC::Equal, bits, (1 << piece.lanes) - 1);
        at.ins().brif(is_all, all, &[], mixed, &[]);

        at.goto_bottom(mixed);
        store_each_lane(at, piece, address, value, bits, next);
        at.goto_bottom(all);
    }
    emit::store_piece(at, piece, address, value);
    at.ins().jump(next, &[]);
    at.goto_bottom(next);
}

/// Writes a loop over the set `bits`, which goes on to `next`.
///
/// The lanes go through a slot. That keeps the code short, and has Cranelift compute `value` once.
fn store_each_lane(
    at: &mut FuncCursor,
    piece: Piece,
    address: Address,
    value: Value,
    bits: Value,
    next: Block,
) {
    let slot = clif::new_slot(at.func, at.func.dfg.value_type(value));
    let copy = at.ins().stack_addr(I64, slot, 0);
    // A function that mixes accesses with and without alias regions would lose its regions.
    let flags = address.flags;
    at.ins().store(flags, value, copy, 0);
    let [each_lane] = new_blocks(at);
    at.ins().jump(each_lane, &[bits.into()]);

    let bits = enter_with_params(at, each_lane, &[bits])[0];
    let lane = lowest_lane(at, bits);
    let size = piece.lane_type.bytes().into();
    let from = access::indexed(at, copy, lane, size);
    let to = access::indexed(at, address.base, lane, size);
    let element = at.ins().load(piece.lane_type, flags, from, 0);
    at.ins().store(flags, element, to, address.offset);
    // Clear the lowest set bit.
    let less_one = at.ins().iadd_imm_s(bits, -1);
    let rest = at.ins().band(bits, less_one);
    at.ins().brif(rest, each_lane, &[rest.into()], next, &[]);
}

/// Returns a vector of type `ty`, in which the lanes whose `bits` are set have been loaded.
pub fn load(at: &mut FuncCursor, piece: Piece, address: Address, ty: Type, bits: Value) -> Value {
    let [some, next] = new_blocks(at);
    let nothing = constant::zero(at, ty);
    at.ins().brif(bits, some, &[], next, &[nothing.into()]);

    at.goto_bottom(some);
    if piece.bytes() == ty.bytes() {
        let [whole, mixed] = new_blocks(at);
        let ends = 1 | 1 << (piece.lanes - 1);
        let at_ends = at.ins().band_imm_u(bits, ends);
        let has_ends = at.ins().icmp_imm_u(IntCC::Equal, at_ends, ends);
        at.ins().brif(has_ends, whole, &[], mixed, &[]);

        at.goto_bottom(whole);
        let vector = emit::load(at, Opcode::Load, ty, address);
        at.ins().jump(next, &[vector.into()]);
        at.goto_bottom(mixed);
    }

    // A lane that is not wanted reads one that is, which takes no branch.
    let wanted_lane = lowest_lane(at, bits);
    let mut vector = nothing;
    for lane in 0..piece.lanes {
        let is_wanted = at.ins().band_imm_u(bits, 1 << lane);
        let own_lane = at.ins().iconst(I64, i64::from(lane));
        let index = at.ins().select(is_wanted, own_lane, wanted_lane);
        let base = access::indexed(at, address.base, index, piece.lane_type.bytes().into());
        let element = emit::load(
            at,
            Opcode::Load,
            piece.lane_type,
            Address { base, ..address },
        );
        vector = at.ins().insertlane(vector, element, lane as u8);
    }
    at.ins().jump(next, &[vector.into()]);
    enter_with_params(at, next, &[vector])[0]
}

fn lowest_lane(at: &mut FuncCursor, bits: Value) -> Value {
    let lane = at.ins().ctz(bits);
    at.ins().uextend(I64, lane)
}
