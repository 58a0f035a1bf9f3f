//! Functions that return at once at depth 0, and otherwise combine the results of their own calls.

use cranelift_codegen::ir::{InstBuilder, Opcode};
use cranelift_codegen::isa::TargetIsa;

use super::Generator;

/// How many calls a function that calls itself twice makes, from a depth of 3.
const MAX_CALLS: u32 = 15;

impl Generator<'_> {
    /// Makes such a recursion the whole of the function. Returns how much work a call may be.
    pub(super) fn recursive_body(mut self, isa: &dyn TargetIsa) -> u32 {
        self.may_recurse = false;
        self.trips = MAX_CALLS;
        let signature = self.builder.func.signature.clone();
        let [deeper, bottom] = self.blocks();
        if self.one_in(4) {
            self.store();
        }
        self.builder
            .ins()
            .brif(self.depth, deeper, &[], bottom, &[]);

        self.builder.switch_to_block(bottom);
        let mut results = Vec::new();
        for result in &signature.returns {
            results.push(self.leaf(result.value_type));
        }
        self.builder.ins().return_(&results);

        self.builder.switch_to_block(deeper);
        self.statements(0);
        results.clear();
        for result in &signature.returns {
            results.push(self.value(result.value_type));
        }
        for _ in 0..self.rng.u8(1..3) {
            let (callee, arguments) = self.prepare_own_call(false);
            let call = self.builder.ins().call(callee, &arguments);
            for (position, result) in results.iter_mut().enumerate() {
                let returned = self.builder.inst_results(call)[position];
                let opcodes: &[Opcode] = match self.type_of(returned) {
                    ty if ty.is_float() => &[Opcode::Fadd],
                    ty if ty.is_vector() => &[Opcode::Iadd, Opcode::Bxor],
                    _ => &[
                        Opcode::Iadd,
                        Opcode::Iadd,
                        Opcode::Imul,
                        Opcode::Band,
                        Opcode::Bxor,
                        Opcode::Isub,
                    ],
                };
                let opcode = self.pick(opcodes);
                *result = match self.rng.u8(..5) {
                    0 => returned,
                    1 | 2 => self.binary(opcode, returned, *result),
                    _ => self.binary(opcode, *result, returned),
                };
            }
            if self.one_in(6) {
                self.store();
            }
        }
        self.builder.ins().return_(&results);
        self.builder.seal_all_blocks();
        self.builder.finalize(isa.frontend_config());
        self.work + MAX_CALLS
    }
}
