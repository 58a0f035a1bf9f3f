//! The body of a loop over arrays: stores, totals, searches and early exits.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I8;
use cranelift_codegen::ir::{InstBuilder, Opcode, Value};

use super::arrays::{Array, Walk};
use super::{Generator, Sweep};

impl Generator<'_> {
    pub(super) fn sweep_body(&mut self, sweep: &Sweep) {
        for _ in 0..self.pick(&[1, 1, 1, 2, 2, 3]) {
            self.lane_statement(sweep, 2);
        }
    }

    fn lane_statement(&mut self, sweep: &Sweep, depth: u32) {
        let array = self.pick(&sweep.arrays);
        match self.rng.u8(..if depth == 0 { 15 } else { 24 }) {
            0..7 => self.store_some(sweep, array),
            7..11 => self.add_to_total(sweep),
            11 | 12 => self.keep_best(sweep),
            13 | 14 => self.use_previous(sweep, array),
            15..18 => {
                let condition = self.lane_condition(sweep, 1);
                self.only_if(condition, |this| this.lane_statement(sweep, depth - 1));
            }
            18 | 19 => self.store_in_both_arms(sweep, array),
            20 | 21 => self.keep_last_match(sweep),
            _ => self.leave_early(sweep),
        }
    }

    pub(super) fn only_if(&mut self, condition: Value, then: impl FnOnce(&mut Self)) {
        let [yes, join] = self.blocks();
        self.builder.ins().brif(condition, yes, &[], join, &[]);
        self.builder.switch_to_block(yes);
        then(self);
        self.fall_into(join);
    }

    pub(super) fn store_lane(&mut self, sweep: &Sweep, array: Array, extra: u32, value: Value) {
        let store = |this: &mut Self| {
            let (flags, address) = this.element_at(sweep, array, extra);
            this.builder.ins().store(flags, value, address, 0);
        };
        let Walk::Until(limit) = array.walk else {
            return store(self);
        };
        let is_inside = self
            .builder
            .ins()
            .icmp(IntCC::SignedLessThan, sweep.index, limit);
        self.only_if(is_inside, store);
    }

    /// Stores to one of the iteration's elements, or to each.
    fn store_some(&mut self, sweep: &Sweep, array: Array) {
        let is_group = matches!(array.walk, Walk::Forwards(2..) | Walk::Backwards(2..));
        let one = self.rng.u32(..=array.reach);
        let extras = if is_group && !self.one_in(4) {
            0..=array.reach
        } else {
            one..=one
        };
        for extra in extras {
            let depth = self.rng.u32(1..4);
            let value = self.element_value(sweep, array.ty, depth);
            self.store_lane(sweep, array, extra, value);
        }
    }

    fn store_in_both_arms(&mut self, sweep: &Sweep, array: Array) {
        let condition = self.lane_condition(sweep, 1);
        let [yes, no, join] = self.blocks();
        self.builder.ins().brif(condition, yes, &[], no, &[]);
        for arm in [yes, no] {
            self.builder.switch_to_block(arm);
            let value = self.element_value(sweep, array.ty, 1);
            self.store_lane(sweep, array, array.reach, value);
            self.builder.ins().jump(join, &[]);
        }
        self.builder.switch_to_block(join);
    }

    fn add_to_total(&mut self, sweep: &Sweep) {
        use Opcode::*;
        let variable = self.pick(&sweep.carried);
        let total = self.builder.use_var(variable);
        let ty = self.type_of(total);
        let term = match self.rng.u8(..6) {
            _ if ty.is_float() => self.lane_float(sweep, ty, 1),
            0 => {
                let [x, y] = [(); 2].map(|()| self.some_element(sweep, sweep.wide));
                self.builder.ins().imul(x, y)
            }
            1 => self.lane_condition(sweep, 0),
            2 => self.some_element(sweep, ty),
            _ => self.lane_integer(sweep, 2),
        };
        let is_signed = self.rng.bool();
        let term = self.cast(term, ty, is_signed);
        let opcode = match ty.is_float() {
            true => Fadd,
            false => self.pick(&[
                Iadd, Iadd, Iadd, Iadd, Iadd, Isub, Imul, Band, Bor, Bxor, Smin, Smax, Umin, Umax,
            ]),
        };
        let total = self.binary(opcode, total, term);
        self.builder.def_var(variable, total);
    }

    /// A minimum or a maximum, perhaps with its index.
    fn keep_best(&mut self, sweep: &Sweep) {
        let variable = self.pick(&[sweep.carried[0], sweep.carried[3]]);
        let best = self.builder.use_var(variable);
        let rival = self.some_element(sweep, self.type_of(best));
        let is_better = self.compare_lanes(rival, best);
        let has_index = self.rng.bool();
        self.only_if(is_better, |this| {
            this.builder.def_var(variable, rival);
            if has_index {
                let index = this.cast(sweep.index, sweep.wide, true);
                this.builder.def_var(sweep.carried[1], index);
            }
        });
    }

    fn keep_last_match(&mut self, sweep: &Sweep) {
        let variable = self.pick(&sweep.carried[..3]);
        let old = self.builder.use_var(variable);
        let mut matches = self.lane_condition(sweep, 0);
        if self.one_in(4) {
            let is_first = self.builder.ins().icmp_imm_u(IntCC::SignedLessThan, old, 1);
            matches = self.builder.ins().band(matches, is_first);
        }
        let new = match self.rng.u8(..4) {
            0 => self.pick(&sweep.invariants),
            1 => self.lane_integer(sweep, 0),
            _ => sweep.index,
        };
        let new = self.cast(new, self.type_of(old), true);
        let kept = self.either(matches, new, old);
        self.builder.def_var(variable, kept);
    }

    fn use_previous(&mut self, sweep: &Sweep, array: Array) {
        let variable = self.pick(&sweep.carried);
        let previous = self.builder.use_var(variable);
        let current = self.element_value(sweep, self.type_of(previous), 1);
        self.builder.def_var(variable, current);
        let opcode = if self.type_of(previous).is_float() {
            Opcode::Fadd
        } else {
            Opcode::Isub
        };
        let value = self.binary(opcode, current, previous);
        let value = self.cast(value, array.ty, true);
        self.store_lane(sweep, array, 0, value);
    }

    /// Breaks or traps, seldom enough for some rounds to run first.
    fn leave_early(&mut self, sweep: &Sweep) {
        let element = self.some_element(sweep, sweep.wide);
        let key = self.resize(sweep.invariants[1], I8);
        let byte = self.resize(element, I8);
        let goes_on = self.builder.ins().icmp(IntCC::NotEqual, byte, key);
        if self.one_in(3) {
            return self.check(goes_on);
        }
        let [on] = self.blocks();
        self.builder.ins().brif(goes_on, on, &[], sweep.end, &[]);
        self.builder.switch_to_block(on);
    }
}
