//! Loops whose iterations tell each other what to do, by a state or a flag.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I32};
use cranelift_codegen::ir::{Block, InstBuilder, JumpTableData, Value};

use super::Generator;

const STATES: usize = 3;

impl Generator<'_> {
    /// Each state names the next: by a constant, a choice of two, a computation, or not at all.
    pub(super) fn state_machine(&mut self) {
        let first = self.small(I32, 3);
        let state = self.new_variable(first);
        let count = self.count_over_indices(15);
        self.repeat(count, |this, _| {
            let arms = this.blocks::<STATES>();
            let [join] = this.blocks();
            let current = this.builder.use_var(state);
            this.dispatch(current, &arms, join);
            for arm in arms {
                this.builder.switch_to_block(arm);
                this.store();
                if this.one_in(4) {
                    this.statements(0);
                }
                let [one, other] = [(); 2].map(|()| {
                    let number = this.rng.usize(..=STATES);
                    this.number(I32, number as i128)
                });
                let next = match this.rng.u8(..8) {
                    0 => current,
                    1 => this.small(I32, 3),
                    2..5 => {
                        let condition = this.condition();
                        this.builder.ins().select(condition, one, other)
                    }
                    _ => one,
                };
                this.builder.def_var(state, next);
                this.builder.ins().jump(join, &[]);
            }
            this.builder.switch_to_block(join);
        });
        let last = self.builder.use_var(state);
        self.publish(last);
    }

    /// Ends the block with a table or with a chain of comparisons.
    fn dispatch(&mut self, state: Value, arms: &[Block], default: Block) {
        if self.one_in(2) {
            let dfg = &mut self.builder.func.dfg;
            let edges: Vec<_> = arms.iter().map(|&arm| dfg.block_call(arm, &[])).collect();
            let table = JumpTableData::new(dfg.block_call(default, &[]), &edges);
            let table = self.builder.create_jump_table(table);
            self.builder.ins().br_table(state, table);
            return;
        }
        for (number, &arm) in (0..).zip(arms) {
            let [next] = self.blocks();
            let is_chosen = self.builder.ins().icmp_imm_u(IntCC::Equal, state, number);
            self.builder.ins().brif(is_chosen, arm, &[], next, &[]);
            self.builder.switch_to_block(next);
        }
        self.builder.ins().jump(default, &[]);
    }

    /// A loop whose first iteration differs, by a flag or by the counter.
    pub(super) fn first_trip_loop(&mut self) {
        let is_set = self.small(I8, 1);
        let flag = self.new_variable(is_set);
        let count = if self.one_in(4) {
            self.count_from_anywhere()
        } else {
            self.count_over_indices(31)
        };
        let start = count.start;
        self.repeat(count, |this, counter| {
            let is_first = if this.one_in(2) {
                this.builder.use_var(flag)
            } else {
                let cond = if this.one_in(3) {
                    this.some_condition_code()
                } else {
                    IntCC::Equal
                };
                this.builder.ins().icmp(cond, counter, start)
            };
            let [first, rest] = this.blocks();
            this.builder.ins().brif(is_first, first, &[], rest, &[]);
            this.builder.switch_to_block(first);
            this.store();
            this.fall_into(rest);
            this.statements(1);
            let next = if this.one_in(6) {
                this.small(I8, 1)
            } else {
                this.number(I8, 0)
            };
            this.builder.def_var(flag, next);
        });
    }
}
