//! Statements, and control flow other than loops.

use cranelift_codegen::ir::types::{I8, I32};
use cranelift_codegen::ir::{Block, BlockArg, InstBuilder, JumpTableData, TrapCode, Value};

use super::{Generator, embedder};

pub type Statement = fn(&mut Generator);

/// With their weights. The first few nest nothing.
pub const STATEMENTS: &[(u32, Statement)] = &[
    (16, |this| this.assignment()),
    (14, |this| this.store()),
    (3, |this| this.move_pointer()),
    (4, |this| this.copy_or_fill()),
    (1, |this| this.atomic()),
    (3, |this| this.call_unknown()),
    (12, |this| this.call_function()),
    (4, |this| this.guard()),
    (4, |this| this.escape()),
    (8, |this| this.revisit()),
    (3, |this| this.reload_after_join()),
    (10, |this| this.branch()),
    (3, |this| this.tagged_join()),
    (2, |this| this.switch()),
    (2, |this| this.comparison_chain()),
    (8, |this| this.counted_loop()),
    (5, |this| this.array_loop()),
    (4, |this| this.kernel()),
    (1, |this| this.wrapping_loop()),
    (1, |this| this.tangle()),
    (2, |this| this.try_call()),
    (1, |this| this.twin_switches()),
    (3, |this| {
        let speciality = this.pick(SPECIALITIES);
        speciality(this);
    }),
];

/// Shapes that chance would hardly ever put together. Some programs are built round one of them.
pub const SPECIALITIES: &[Statement] = &[
    |this| this.nests(),
    |this| this.nests(),
    |this| this.nests(),
    |this| this.nests(),
    |this| this.nests(),
    |this| this.nests(),
    |this| this.nests(),
    |this| this.nests(),
    |this| this.word_from_parts(),
    |this| this.fill_or_copy_loop(),
    |this| this.recurrence_loop(),
    |this| this.ranged_arithmetic(),
    |this| this.short_circuit(),
    |this| this.short_circuit(),
    |this| this.polled_flag(),
    |this| this.polled_flag(),
    |this| this.invariant_loop(),
    |this| this.copy_through_temporary(),
    |this| this.comparison_chain(),
    |this| this.search_loop(),
    |this| this.cold_loop_and_return(),
    |this| this.cold_loop_and_return(),
    |this| this.nest_and_return(),
    |this| this.neighbouring_elements(),
    |this| this.neighbouring_elements(),
    |this| this.boxed_loop(),
    |this| this.boxed_loop(),
    |this| this.guarded_array_loop(),
    |this| this.check_of_regions(),
    |this| this.three_way_comparison(),
    |this| this.state_machine(),
    |this| this.state_machine(),
    |this| this.state_machine(),
    |this| this.equal_arms(),
    |this| this.first_trip_loop(),
    |this| this.big_number_loop(),
    |this| this.crowded_loop(),
];

/// The speciality of a function that others call.
pub const LOOP_OVER_PARAMETERS: Statement = |this| this.divide_by_parameters();

const FLAT_STATEMENTS: usize = 9;

impl Generator<'_> {
    pub(super) fn statement(&mut self) {
        self.room = self.room.saturating_sub(1);
        self.work += self.trips;
        if self.taste.regions.has_volatile && self.one_in(4) {
            return self.volatile_accesses();
        }
        let (fresh, reused) = (self.rng.u64(..), self.rng.usize(..16));
        let seed = self
            .statement_seeds
            .iter()
            .rev()
            .nth(reused)
            .copied()
            .filter(|_| reused < 2)
            .unwrap_or(fresh);
        self.replay(seed, |this| {
            let may_nest = this.nesting < 4 && this.room != 0;
            if this.taste.embedder.is_some() && this.one_in(4) {
                let count = if may_nest {
                    embedder::SHAPES.len()
                } else {
                    embedder::FLAT_SHAPES
                };
                let shape = this.pick(&embedder::SHAPES[..count]);
                return shape(this);
            }
            let kinds = if may_nest {
                STATEMENTS.len()
            } else {
                FLAT_STATEMENTS
            };
            let weights = &this.taste.weights[..kinds];
            let mut ticket = this.rng.u32(..=weights.iter().sum::<u32>());
            let is_drawn = |&weight: &u32| {
                ticket
                    .checked_sub(weight)
                    .map(|rest| ticket = rest)
                    .is_none()
            };
            STATEMENTS[weights.iter().position(is_drawn).unwrap_or(0)].1(this);
        });
        self.statement_seeds.push(seed);
    }

    pub(super) fn statements(&mut self, least: u32) {
        self.nesting += 1;
        (0..self.rng.u32(least..3)).for_each(|_| self.statement());
        self.nesting -= 1;
    }

    pub(super) fn assign(&mut self, value: Value) {
        let (variable, ty) = self.pick(&self.variables.clone());
        let value = self.convert(value, ty);
        self.builder.def_var(variable, value);
    }

    fn assignment(&mut self) {
        let (variable, ty) = self.pick(&self.variables.clone());
        let mut value = if self.one_in(4) {
            self.literal(ty)
        } else {
            self.value(ty)
        };
        if self.one_in(3) && !ty.is_float() {
            let old = self.builder.use_var(variable);
            value = self.builder.ins().iadd(old, value);
        }
        self.builder.def_var(variable, value);
    }

    pub(super) fn blocks<const N: usize>(&mut self) -> [Block; N] {
        [(); N].map(|()| self.builder.create_block())
    }

    pub(super) fn fall_into(&mut self, block: Block) {
        self.builder.ins().jump(block, &[]);
        self.builder.switch_to_block(block);
    }

    /// Traps unless `condition` holds.
    pub(super) fn check(&mut self, condition: Value) {
        let code = TrapCode::unwrap_user(self.rng.u8(6..9));
        self.relocate();
        if self.one_in(2) {
            self.builder.ins().trapz(condition, code);
            return;
        }
        let [passed, failed] = self.blocks();
        self.builder.ins().brif(condition, passed, &[], failed, &[]);
        self.builder.switch_to_block(failed);
        self.builder.ins().trap(code);
        self.builder.switch_to_block(passed);
    }

    fn guard(&mut self) {
        if self.taste.traps {
            let condition = self.condition();
            self.check(condition);
        }
    }

    /// Perhaps returns, or goes on with or breaks out of any enclosing loop.
    fn escape(&mut self) {
        let (condition, [away, on]) = (self.condition(), self.blocks());
        let exit = self
            .exits
            .get(self.rng.usize(..=self.exits.len()))
            .map(|exits| exits[self.rng.usize(..2)]);
        self.builder
            .ins()
            .brif(condition, exit.unwrap_or(away), &[], on, &[]);
        if exit.is_none() {
            self.builder.switch_to_block(away);
            self.leave();
        }
        self.builder.switch_to_block(on);
    }

    fn branch(&mut self) {
        let (condition, [yes, no, join]) = (self.condition(), self.blocks());
        let has_else = self.one_in(2);
        self.builder
            .ins()
            .brif(condition, yes, &[], if has_else { no } else { join }, &[]);
        if self.one_in(12) {
            self.builder.set_cold_block(yes);
        }
        self.arms(&[yes, no][..1 + usize::from(has_else)], join);
    }

    /// Each arm reads or writes one place, which is read again afterwards.
    fn reload_after_join(&mut self) {
        let (condition, [yes, no, join], seed, ty) = (
            self.condition(),
            self.blocks(),
            self.rng.u64(..),
            self.some_type(),
        );
        self.builder.ins().brif(condition, yes, &[], no, &[]);
        for block in [yes, no, join] {
            self.builder.switch_to_block(block);
            let is_store = block != join && self.one_in(2);
            self.visit_place(seed, ty, is_store);
            if block != join {
                (0..self.rng.u8(..4) / 3).for_each(|_| self.store());
                self.builder.ins().jump(join, &[]);
            }
        }
    }

    /// A slow path touches a flag, which is tested after the join.
    fn polled_flag(&mut self) {
        let is_slow = self.condition();
        let [slow, join, raised, rest] = self.blocks();
        let seed = self.rng.u64(..);
        let ty = self.some_integer_type();
        self.builder.ins().brif(is_slow, slow, &[], join, &[]);

        self.builder.switch_to_block(slow);
        self.builder.set_cold_block(slow);
        self.call_unknown();
        let is_store = self.rng.bool();
        self.visit_place(seed, ty, is_store);
        self.builder.ins().jump(join, &[]);

        self.builder.switch_to_block(join);
        let flag = self.replay(seed, |this| this.load(ty));
        self.assign(flag);
        self.builder.ins().brif(flag, raised, &[], rest, &[]);
        self.arms(&[raised], rest);
    }

    /// Two arms that scale one value in different ways, mostly by the same amount.
    fn equal_arms(&mut self) {
        let ty = self.some_integer_type();
        let (value, shift) = (self.value(ty), self.rng.i64(1..4));
        let (condition, [yes, no, join]) = (self.condition(), self.blocks());
        let scaled = self.builder.append_block_param(join, ty);
        self.builder.ins().brif(condition, yes, &[], no, &[]);

        self.builder.switch_to_block(yes);
        self.store();
        let shifted = self.builder.ins().ishl_imm_u(value, shift);
        self.builder.ins().jump(join, &[shifted.into()]);

        self.builder.switch_to_block(no);
        let factor = (1 << shift) + i64::from(self.one_in(4));
        let product = self.builder.ins().imul_imm_u(value, factor);
        self.builder.ins().jump(join, &[product.into()]);

        self.builder.switch_to_block(join);
        self.publish(scaled);
    }

    fn arms(&mut self, arms: &[Block], join: Block) {
        for (index, &arm) in arms.iter().enumerate() {
            self.builder.switch_to_block(arm);
            self.statements(0);
            let next = arms
                .get(index + 1)
                .filter(|_| arms.len() > 2 && self.one_in(4));
            self.builder.ins().jump(*next.unwrap_or(&join), &[]);
        }
        self.builder.switch_to_block(join);
    }

    /// Like a function that returns an `Option`, and its caller. The two edges may be parallel.
    fn tagged_join(&mut self) {
        let (condition, [side, join, yes, no, end]) = (self.condition(), self.blocks());
        let (ty, is_parallel) = (self.some_type(), self.one_in(2));
        let [tag, payload] = [I8, ty].map(|ty| self.builder.append_block_param(join, ty));
        let arguments = |this: &mut Self| {
            [
                if this.one_in(5) {
                    this.leaf(I8)
                } else {
                    this.literal(I8)
                },
                this.leaf(ty),
            ]
            .map(BlockArg::from)
        };
        let first = arguments(self);
        if is_parallel {
            let second = arguments(self);
            self.builder
                .ins()
                .brif(condition, join, &first, join, &second);
        } else {
            self.builder.ins().brif(condition, join, &first, side, &[]);
            self.builder.switch_to_block(side);
            self.statements(0);
            let second = arguments(self);
            self.builder.ins().jump(join, &second);
        }
        self.builder.switch_to_block(join);
        self.assign(payload);
        let (cond, expected) = (self.some_condition_code(), self.literal(I8));
        let matches = self.builder.ins().icmp(cond, tag, expected);
        self.builder.ins().brif(matches, yes, &[], no, &[]);
        self.arms(&[yes, no], end);
    }

    /// `a && b || c` as a value. An operand that settles it passes on its own flag, or a constant.
    fn short_circuit(&mut self) {
        let [join] = self.blocks();
        let result = self.builder.append_block_param(join, I8);
        for _ in 0..self.rng.u8(1..4) {
            let condition = self.condition();
            let flag = self.resize(condition, I8);
            let settles_if_set = self.rng.bool();
            let passed = if self.one_in(3) {
                self.number(I8, settles_if_set.into())
            } else {
                flag
            };
            let [next] = self.blocks();
            if settles_if_set {
                self.builder
                    .ins()
                    .brif(flag, join, &[passed.into()], next, &[]);
            } else {
                self.builder
                    .ins()
                    .brif(flag, next, &[], join, &[passed.into()]);
            }
            self.builder.switch_to_block(next);
            self.store();
        }
        let last = if self.one_in(4) {
            self.leaf(I8)
        } else {
            self.literal(I8)
        };
        self.builder.ins().jump(join, &[last.into()]);
        self.builder.switch_to_block(join);
        self.publish(result);
    }

    fn switch(&mut self) {
        let (selector, [first, second, third, join]) = (self.value(I32), self.blocks());
        let selector = if self.one_in(2) {
            self.builder.ins().band_imm_u(selector, 3)
        } else {
            selector
        };
        let mut targets: Vec<_> = (0..self.rng.usize(..4))
            .map(|_| self.pick(&[first, second, join]))
            .chain([first, second, third])
            .collect();
        self.rng.shuffle(&mut targets);
        let edges: Vec<_> = targets
            .into_iter()
            .map(|target| self.builder.func.dfg.block_call(target, &[]))
            .collect();
        let table = self
            .builder
            .create_jump_table(JumpTableData::new(edges[0], &edges[1..]));
        self.builder.ins().br_table(selector, table);
        self.arms(&[first, second, third], join);
    }

    /// Two `br_table`s with the same targets, which may come to share one table.
    fn twin_switches(&mut self) {
        let [left, right, first, second, third, join] = self.blocks();
        let condition = self.condition();
        let payload = self.leaf(I32);
        let received = self.builder.append_block_param(first, I32);
        let mut targets = vec![first, second, third];
        targets.extend((0..self.rng.usize(..4)).map(|_| self.pick(&[first, second, join])));
        self.rng.shuffle(&mut targets);

        self.builder.ins().brif(condition, left, &[], right, &[]);
        for block in [left, right] {
            self.builder.switch_to_block(block);
            let selector = self.small(I32, 7);
            let mut edges = Vec::new();
            for &target in &targets {
                let arguments: &[BlockArg] = if target == first {
                    &[payload.into()]
                } else {
                    &[]
                };
                edges.push(self.builder.func.dfg.block_call(target, arguments));
            }
            let table = self
                .builder
                .create_jump_table(JumpTableData::new(edges[0], &edges[1..]));
            self.builder.ins().br_table(selector, table);
        }
        let [first_arm] = self.blocks();
        self.builder.switch_to_block(first);
        self.assign(received);
        self.builder.ins().jump(first_arm, &[]);
        self.arms(&[first_arm, second, third], join);
    }

    /// A `switch` as a plain front end spells it.
    fn comparison_chain(&mut self) {
        let (ty, [first, second, third, join]) = (self.some_integer_type(), self.blocks());
        let (selector, mut case) = (self.value(ty), self.rng.i128(-2..3));
        for target in [first, second, third]
            .into_iter()
            .chain((0..self.rng.usize(..9)).map(|index| [first, join, second][index % 3]))
        {
            let (expected, [next]) = (self.number(ty, case), self.blocks());
            let matches = self.builder.ins().icmp(
                cranelift_codegen::ir::condcodes::IntCC::Equal,
                selector,
                expected,
            );
            self.builder.ins().brif(matches, target, &[], next, &[]);
            self.builder.switch_to_block(next);
            case += self.pick(&[0, 1, 1, 1, 1, 2]);
        }
        self.builder.ins().jump(join, &[]);
        self.arms(&[first, second, third], join);
    }
}
