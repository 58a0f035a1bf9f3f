//! Functions that only move two counters towards each other. An unused call of one may be removed
//! just if its loop ends.

use cranelift_codegen::ir::InstBuilder;
use cranelift_codegen::ir::condcodes::IntCC::{
    NotEqual, SignedLessThan, UnsignedLessThan, UnsignedLessThanOrEqual,
};
use cranelift_codegen::ir::types::I8;
use cranelift_codegen::isa::TargetIsa;

use super::Generator;

/// By then the two `i8`s are back where they started, and the loop never ends.
const MAX_TRIPS: u32 = 256;

impl Generator<'_> {
    /// Makes `while lo < hi { lo += 1; hi -= 1 }`, or a near miss, the whole of the function.
    /// Returns how much work a call may be.
    pub(super) fn converging_body(mut self, isa: &dyn TargetIsa) -> u32 {
        let starts = [self.leaf(I8).into(), self.leaf(I8).into()];
        let [header, body, exit] = self.blocks();
        let low = self.builder.append_block_param(header, I8);
        let high = self.builder.append_block_param(header, I8);
        self.builder.ins().jump(header, &starts);

        self.builder.switch_to_block(header);
        let cond = if self.one_in(4) {
            self.pick(&[UnsignedLessThanOrEqual, NotEqual])
        } else {
            self.pick(&[UnsignedLessThan, SignedLessThan])
        };
        let stays = self.builder.ins().icmp(cond, low, high);
        self.builder.ins().brif(stays, body, &[], exit, &[]);

        self.builder.switch_to_block(body);
        let rise = self.pick(&[1, 1, 1, 1, 2]);
        let fall = self.pick(&[-1, -1, -1, -1, -2, 1]);
        let next_low = self.builder.ins().iadd_imm_s(low, rise);
        let next_high = self.builder.ins().iadd_imm_s(high, fall);
        self.builder
            .ins()
            .jump(header, &[next_low.into(), next_high.into()]);

        self.builder.switch_to_block(exit);
        let mut results = Vec::new();
        for result in self.builder.func.signature.returns.clone() {
            results.push(self.convert(low, result.value_type));
        }
        self.builder.ins().return_(&results);
        self.builder.seal_all_blocks();
        self.builder.finalize(isa.frontend_config());
        self.work + MAX_TRIPS
    }
}
