//! Loops: counted, over arrays, with counters that wrap, and irreducible.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types::{I8, I64};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Value};

use super::{FIXED_PARAMS, Generator, WORK};

/// `for (counter = start; counter stays bound; counter += step)`
pub(super) struct Count {
    pub start: Value,
    pub stays: IntCC,
    pub bound: Value,
    pub step: i128,
    pub most_trips: u32,
    /// A number that the counter is below, in the body.
    pub limit: Option<u32>,
}

impl Generator<'_> {
    pub(super) fn has_time_for(&self, trips: u32) -> bool {
        self.work + self.trips * trips * 3 <= WORK
    }

    /// A value from 0 to `most`, which is one less than a power of two.
    pub(super) fn small(&mut self, ty: cranelift_codegen::ir::Type, most: u32) -> Value {
        let (value, choice) = (self.leaf(ty), self.rng.u32(..=most));
        match (self.rng.u8(..4), self.indices.last()) {
            (0, _) => self.number(ty, choice.into()),
            (1, Some(&(outer, limit))) if limit <= most => self.resize(outer, ty),
            _ => self.builder.ins().band_imm_u(value, i64::from(most)),
        }
    }

    pub(super) fn count_over_indices(&mut self, most: u32) -> Count {
        use IntCC::{
            NotEqual, SignedGreaterThan, SignedGreaterThanOrEqual, SignedLessThan,
            SignedLessThanOrEqual, UnsignedLessThan,
        };
        let ty = self.some_integer_type();
        let (zero, end) = (self.number(ty, 0), self.small(ty, most));
        let (start, stays, bound, step) = match self.rng.u8(..8) {
            0 => (
                end,
                self.pick(&[SignedGreaterThan, SignedGreaterThanOrEqual, NotEqual]),
                zero,
                -1,
            ),
            1 => (zero, NotEqual, end, 1),
            2 => (
                self.small(ty, 3),
                self.pick(&[SignedLessThan, UnsignedLessThan, SignedLessThanOrEqual]),
                end,
                self.pick(&[1, 1, 2, 3]),
            ),
            _ => (zero, self.pick(&[SignedLessThan, UnsignedLessThan]), end, 1),
        };
        Count {
            start,
            stays,
            bound,
            step,
            most_trips: most + 1,
            limit: Some(most + 1),
        }
    }

    /// A few steps from anywhere, so perhaps across a place where the counter wraps.
    pub(super) fn count_from_anywhere(&mut self) -> Count {
        let (ty, step) = (self.some_integer_type(), self.pick(&[1, 1, 2, -1, 5]));
        let (start, trips) = (self.leaf(ty), self.small(ty, 7));
        let distance = self.builder.ins().imul_imm_s(trips, step as i64);
        let bound = self.builder.ins().iadd(start, distance);
        let stays = if step == 1 {
            self.pick(&[
                IntCC::NotEqual,
                IntCC::SignedLessThan,
                IntCC::UnsignedLessThan,
            ])
        } else {
            IntCC::NotEqual
        };
        Count {
            start,
            stays,
            bound,
            step,
            most_trips: 8,
            limit: None,
        }
    }

    /// A loop that a copy of its function would run faster, for the constants that a caller passes.
    pub(super) fn divide_by_parameters(&mut self) {
        let entry = self
            .builder
            .func
            .layout
            .entry_block()
            .expect("it was made first");
        let mut params = vec![self.depth];
        params.extend(&self.builder.block_params(entry)[FIXED_PARAMS..]);
        params.retain(|&param| self.type_of(param).is_int());
        let count = self.count_over_indices(3);
        self.repeat(count, |this, _| {
            for param in params {
                let word = this.resize(param, I64);
                let divisor = this.builder.ins().bor_imm_u(word, 1);
                let dividend = this.value(I64);
                let remainder = this.builder.ins().urem(dividend, divisor);
                this.publish(remainder);
            }
            this.statements(1);
        });
    }

    pub(super) fn counted_loop(&mut self) {
        let count = if self.one_in(4) {
            self.count_from_anywhere()
        } else {
            self.count_over_indices(7)
        };
        self.repeat(count, |this, _| this.statements(0));
    }

    pub(super) fn array_loop(&mut self) {
        let most = self.pick(&[3, 7, 15, 31]);
        let count = self.count_over_indices(most);
        self.repeat(count, |this, _| {
            for _ in 0..this.rng.u8(1..3) {
                let ty = this.some_type();
                match this.rng.u8(..4) {
                    0 if !ty.is_float() => {
                        let (element, (variable, total_type)) =
                            (this.load(ty), this.pick(&this.variables.clone()));
                        let (element, total) = (
                            this.convert(element, total_type),
                            this.builder.use_var(variable),
                        );
                        let sum = if total_type.is_float() {
                            this.builder.ins().fadd(total, element)
                        } else {
                            this.builder.ins().iadd(total, element)
                        };
                        this.builder.def_var(variable, sum);
                    }
                    1 if this.nesting < 3 => {
                        this.nesting += 1;
                        this.array_loop();
                        this.nesting -= 1;
                    }
                    _ => this.store(),
                }
            }
        });
    }

    /// A loop that starts with checks, divisions and loads that do not vary with it.
    pub(super) fn invariant_loop(&mut self) {
        let ty = self.some_integer_type();
        let [x, y] = [(); 2].map(|()| self.leaf(ty));
        let condition = self.condition();
        let object = self.roomy_object(8);
        let count = self.count_over_indices(31);
        self.repeat(count, |this, _| {
            // An effect that comes first must stay ahead of whatever may trap.
            if this.one_in(5) {
                this.store();
            }
            let mut values = Vec::new();
            for _ in 0..this.rng.u8(1..4) {
                this.relocate();
                match this.rng.u8(..3) {
                    0 => this.check(condition),
                    1 => values.push(this.builder.ins().urem(x, y)),
                    _ => values.push(this.builder.ins().load(ty, object.flags, object.address, 0)),
                }
            }
            for value in values {
                this.publish(value);
            }
            this.statements(0);
        });
    }

    /// Perhaps returns what a nest of three loops has computed.
    pub(super) fn nest_and_return(&mut self) {
        let returns = self.builder.func.signature.returns.clone();
        let Some(ty) = returns
            .first()
            .map(|result| result.value_type)
            .filter(|ty| ty.is_int())
        else {
            return;
        };
        let first = self.leaf(ty);
        let total = self.new_variable(first);
        let [outer, middle, inner] = [3, 3, 7].map(|most| self.count_over_indices(most));
        let mix = |this: &mut Self, _| {
            let old = this.builder.use_var(total);
            let tripled = this.builder.ins().imul_imm_u(old, 3);
            let element = this.load(ty);
            let new = this.builder.ins().bxor(tripled, element);
            this.builder.def_var(total, new);
        };
        self.repeat(outer, |this, _| {
            this.repeat(middle, |this, _| this.repeat(inner, mix))
        });

        let [away, on] = self.blocks();
        let stays = self.leaf(I8);
        self.builder.ins().brif(stays, on, &[], away, &[]);
        self.builder.switch_to_block(away);
        let mut results: Vec<_> = returns
            .iter()
            .map(|result| self.leaf(result.value_type))
            .collect();
        results[0] = self.builder.use_var(total);
        self.builder.ins().return_(&results);
        self.builder.switch_to_block(on);
    }

    /// Perhaps returns, by way of a cold loop or of a short cut, which share the return.
    pub(super) fn cold_loop_and_return(&mut self) {
        if !self.has_time_for(8) {
            return;
        }
        let [choice, slow, fast, end, on] = self.blocks();
        let returns = self.builder.func.signature.returns.clone();
        let results: Vec<_> = returns
            .iter()
            .map(|result| self.leaf(result.value_type))
            .collect();
        let stays = self.leaf(I8);
        self.builder.ins().brif(stays, on, &[], choice, &[]);

        self.builder.switch_to_block(choice);
        let trips = self.small(I64, 7);
        let is_slow = self.condition();
        self.builder
            .ins()
            .brif(is_slow, slow, &[trips.into()], fast, &[]);

        let left = self.builder.append_block_param(slow, I64);
        self.builder.switch_to_block(slow);
        self.builder.set_cold_block(slow);
        let address = self.builder.ins().iadd(self.base, left);
        self.builder
            .ins()
            .store(MemFlagsData::new(), left, address, 0);
        let next = self.builder.ins().iadd_imm_s(left, -1);
        self.builder
            .ins()
            .brif(left, slow, &[next.into()], end, &[]);

        self.builder.switch_to_block(fast);
        self.store();
        self.fall_into(end);
        self.builder.ins().return_(&results);
        self.builder.switch_to_block(on);
    }

    /// An 8-bit counter with any test, which ends within 256 trips or never.
    pub(super) fn wrapping_loop(&mut self) {
        let (start, bound, stays, step) = (
            self.leaf(I8),
            self.leaf(I8),
            self.some_condition_code(),
            self.pick(&[1, 1, 1, -1, 3, 2, -4]),
        );
        self.repeat(
            Count {
                start,
                stays,
                bound,
                step,
                most_trips: 256,
                limit: None,
            },
            |this, _| this.statements(0),
        );
    }

    /// The body is given the counter. The loop is left out if there is no time for it.
    pub(super) fn repeat(&mut self, count: Count, body: impl FnOnce(&mut Self, Value)) {
        if !self.has_time_for(count.most_trips) {
            return;
        }
        let (counter, [test, top, latch, end]) = (self.new_variable(count.start), self.blocks());
        let (is_rotated, is_swapped, is_negated) = (self.one_in(3), self.one_in(4), self.one_in(4));
        let branch = |this: &mut Self| {
            let (value, stays) = (
                this.builder.use_var(counter),
                if is_negated {
                    count.stays.complement()
                } else {
                    count.stays
                },
            );
            let holds = match is_swapped {
                true => this
                    .builder
                    .ins()
                    .icmp(stays.swap_args(), count.bound, value),
                false => this.builder.ins().icmp(stays, value, count.bound),
            };
            let (yes, no) = if is_negated { (end, top) } else { (top, end) };
            this.builder.ins().brif(holds, yes, &[], no, &[]);
        };
        self.fall_into(test);
        branch(self);

        self.builder.switch_to_block(top);
        let (value, indices) = (self.builder.use_var(counter), self.indices.len());
        self.indices.extend(count.limit.map(|limit| (value, limit)));
        self.exits.push([latch, end]);
        self.trips *= count.most_trips;
        self.work += self.trips;
        body(self, value);
        self.trips /= count.most_trips;
        self.exits.pop();
        self.indices.truncate(indices);

        self.fall_into(latch);
        let next = self.builder.ins().iadd_imm_s(value, count.step as i64);
        self.builder.def_var(counter, next);
        if is_rotated {
            branch(self)
        } else {
            _ = self.builder.ins().jump(test, &[])
        }
        self.builder.switch_to_block(end);
        if self.one_in(3) {
            let last = self.builder.use_var(counter);
            self.assign(last);
        }
    }

    /// Blocks that jump to each other at random, until a counter runs out.
    pub(super) fn tangle(&mut self) {
        if !self.has_time_for(8) {
            return;
        }
        let (fuel, knots @ [first, second, _], [end]) =
            (self.small(I8, 7), self.blocks::<3>(), self.blocks());
        let (fuel, condition) = (self.new_variable(fuel), self.condition());
        self.builder.ins().brif(condition, first, &[], second, &[]);
        self.trips *= 8;
        for (index, knot) in knots.into_iter().enumerate() {
            self.builder.switch_to_block(knot);
            self.statements(0);
            let (left, [choose]) = (self.builder.use_var(fuel), self.blocks());
            let less = self.builder.ins().iadd_imm_s(left, -1);
            self.builder.def_var(fuel, less);
            self.builder.ins().brif(left, choose, &[], end, &[]);
            self.builder.switch_to_block(choose);
            let (condition, other) = (self.condition(), self.pick(&knots));
            self.builder
                .ins()
                .brif(condition, knots[(index + 1) % knots.len()], &[], other, &[]);
        }
        self.trips /= 8;
        self.builder.switch_to_block(end);
    }
}
