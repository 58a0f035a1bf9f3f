//! Calls of the embedder's helpers: repeated, invariant, unused, caught, and never returning.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{AbiParam, InstBuilder, MemFlagsData, Signature, Type, Value};
use cranelift_codegen::isa::CallConv;
use target_lexicon::Triple;

use super::Embedder;
use crate::attributes::Symbol;
use crate::fuzz::generate::Generator;
use crate::fuzz::generate::calls::Target;
use crate::fuzz::generate::memory::REACH;

/// The offset in the page of bytes that no pointer reaches.
const APART: i64 = 320;

/// A call that can be made more than once.
pub(super) struct HelperCall {
    target: Target,
    /// The pointers come first.
    pub arguments: Vec<Value>,
}

impl<'a> Generator<'a> {
    pub(super) fn embedder(&self) -> &'a Embedder {
        let embedder = self.taste.embedder.as_ref();
        embedder.expect("only a program with an embedder has these statements")
    }

    fn target(&mut self, symbol: &Symbol, signature: Signature) -> Target {
        if let Symbol::Address(address) = *symbol {
            let address = self.number(I64, address.into());
            return Target::Indirect(self.builder.import_signature(signature), address);
        }
        let name = symbol.declare_in(self.builder.func);
        Target::Direct(self.import(name, signature))
    }

    fn call_target(&mut self, target: Target, arguments: &[Value]) -> Vec<Value> {
        self.work += 4 * self.trips;
        let call = match target {
            Target::Direct(callee) => self.builder.ins().call(callee, arguments),
            Target::Indirect(signature, address) => self
                .builder
                .ins()
                .call_indirect(signature, address, arguments),
        };
        self.builder.inst_results(call).to_vec()
    }

    /// Calls `symbol` under the C convention.
    pub(super) fn call_symbol(
        &mut self,
        symbol: &Symbol,
        arguments: &[Value],
        results: &[Type],
    ) -> Vec<Value> {
        let mut signature = Signature::new(CallConv::triple_default(&Triple::host()));
        let types = arguments.iter().map(|&argument| self.type_of(argument));
        signature.params.extend(types.map(AbiParam::new));
        signature
            .returns
            .extend(results.iter().copied().map(AbiParam::new));
        let target = self.target(symbol, signature);
        self.call_target(target, arguments)
    }

    /// Some helper, by its name or address or through the table.
    fn some_helper(&mut self) -> Target {
        let embedder = self.embedder();
        let signature = embedder.convention.signature.clone();
        let position = self.rng.usize(..embedder.helpers.len());
        if !self.one_in(5) {
            return self.target(&embedder.helpers[position], signature);
        }
        let mut entry = self.address_of(&embedder.vtable);
        let mut offset = 8 * position as i32;
        if self.one_in(3) {
            let condition = self.condition();
            let other = self.builder.ins().iadd_imm_s(entry, i64::from(offset));
            entry = self.builder.ins().select(condition, entry, other);
            offset = 0;
        }
        let flags = self.constant_flags();
        let address = self.builder.ins().load(I64, flags, entry, offset);
        Target::Indirect(self.builder.import_signature(signature), address)
    }

    /// `pointer` is one of the pointers, if the helpers take any.
    pub(super) fn prepare_helper_call(&mut self, pointer: Option<Value>) -> HelperCall {
        let convention = &self.embedder().convention;
        let first = pointer.unwrap_or_else(|| self.roomy_object(REACH).address);
        let second = match convention.are_apart {
            true => self.builder.ins().iadd_imm_s(self.base, APART),
            false if self.one_in(3) => first,
            false => self.roomy_object(REACH).address,
        };
        let mut arguments = [first, second][..convention.pointer_count].to_vec();
        self.rng.shuffle(&mut arguments);
        let x = self.leaf(convention.ty);
        arguments.push(match convention.mask {
            Some(mask) => self.builder.ins().band_imm_u(x, mask),
            None => x,
        });
        HelperCall {
            target: self.some_helper(),
            arguments,
        }
    }

    /// Most often of a helper that writes nothing.
    fn prepare_repeatable_call(&mut self) -> HelperCall {
        let mut call = self.prepare_helper_call(None);
        if self.one_in(2) {
            let embedder = self.embedder();
            call.target = self.target(&embedder.helpers[0], embedder.convention.signature.clone());
        }
        call
    }

    pub(super) fn make(&mut self, call: &HelperCall) {
        let result = self.call_target(call.target, &call.arguments)[0];
        match self.rng.u8(..6) {
            0 => {}
            // The result's range may decide this.
            1 | 2 => {
                let cond = self.some_condition_code();
                let bound = self.pick(&[-4, -1, 0, 1, 3, 4, 7, 8, 63, 64, 127]);
                let bound = self.number(self.type_of(result), bound);
                let holds = self.builder.ins().icmp(cond, result, bound);
                self.publish(holds);
            }
            _ => self.publish(result),
        }
    }

    pub(super) fn call_helper(&mut self) {
        let call = self.prepare_helper_call(None);
        self.make(&call);
    }

    /// An access of memory that `call` may use, or any other statement.
    fn disturb(&mut self, call: &HelperCall) {
        let pointers = &call.arguments[..call.arguments.len() - 1];
        let (address, flags) = match self.rng.u8(..8) {
            0 => return self.statements(0),
            1 => return self.call_helper(),
            2..6 if !pointers.is_empty() => (self.pick(pointers), MemFlagsData::new()),
            _ => {
                let number = self.rng.u32(..3);
                let area = self.area(number);
                (area.address, area.flags)
            }
        };
        let offset = self.pick(&[0, 0, 0, 8]);
        let ty = self.some_integer_type();
        if self.one_in(2) {
            let value = self.leaf(ty);
            self.builder
                .ins()
                .store(flags.with_notrap(), value, address, offset);
        } else {
            let value = self
                .builder
                .ins()
                .load(ty, flags.with_notrap(), address, offset);
            self.publish(value);
        }
    }

    /// One call twice, or one access on both sides of a call.
    pub(super) fn repeat_helper_call(&mut self) {
        let call = self.prepare_repeatable_call();
        if self.one_in(3) {
            let seed = self.rng.u64(..);
            self.replay(seed, |this| this.disturb(&call));
            self.make(&call);
            return self.replay(seed, |this| this.disturb(&call));
        }
        // Publishing the first result would itself be a store between the two.
        let first = self.call_target(call.target, &call.arguments)[0];
        for _ in 0..self.rng.u8(..3) {
            self.disturb(&call);
        }
        self.make(&call);
        self.publish(first);
    }

    pub(super) fn helper_call_in_loop(&mut self) {
        let call = self.prepare_repeatable_call();
        let body = |this: &mut Self| {
            if this.one_in(4) {
                this.disturb(&call);
            }
            let is_conditional = this.one_in(4);
            this.perhaps(is_conditional, |this| {
                let result = this.call_target(call.target, &call.arguments)[0];
                this.accumulate(result);
            });
            if this.one_in(2) {
                this.disturb(&call);
            }
        };
        if self.one_in(3) {
            let count = self.count_over_indices(7);
            self.repeat(count, |this, _| body(this));
        } else {
            self.at_least_once(body);
        }
    }

    /// A loop that is tested at the bottom, so that its first statements are sure to run.
    fn at_least_once(&mut self, body: impl FnOnce(&mut Self)) {
        const MOST_TRIPS: u32 = 8;
        if !self.has_time_for(MOST_TRIPS) {
            return;
        }
        let count = self.small(I64, MOST_TRIPS - 1);
        let counter = self.new_variable(count);
        let [top, end] = self.blocks();
        self.fall_into(top);
        self.trips *= MOST_TRIPS;
        body(self);
        self.trips /= MOST_TRIPS;

        let remaining = self.builder.use_var(counter);
        let next = self.builder.ins().iadd_imm_s(remaining, -1);
        self.builder.def_var(counter, next);
        self.builder.ins().brif(remaining, top, &[], end, &[]);
        self.builder.switch_to_block(end);
    }

    /// Adds `value` to a variable, which is no effect.
    pub(super) fn accumulate(&mut self, value: Value) {
        let old = self.leaf(self.type_of(value));
        let sum = self.builder.ins().iadd(old, value);
        self.assign(sum);
    }

    /// Generates `body`, which runs only under some condition if `is_conditional`.
    pub(super) fn perhaps(&mut self, is_conditional: bool, body: impl FnOnce(&mut Self)) {
        if !is_conditional {
            return body(self);
        }
        let condition = self.condition();
        self.when(condition, body);
    }

    pub(super) fn when(&mut self, condition: Value, body: impl FnOnce(&mut Self)) {
        let [taken, join] = self.blocks();
        self.builder.ins().brif(condition, taken, &[], join, &[]);
        self.builder.switch_to_block(taken);
        body(self);
        self.fall_into(join);
    }

    pub(super) fn try_helper(&mut self) {
        let call = self.prepare_helper_call(None);
        match self.embedder().convention.signature.call_conv {
            CallConv::Tail => self.catch(call.target, &call.arguments),
            _ => self.make(&call),
        }
    }

    /// The code goes on as if the call returned, as a front end that knew no better would have it.
    pub(super) fn perhaps_fail(&mut self) {
        let ty = self.some_integer_type();
        let x = self.leaf(ty);
        let bits = self.builder.ins().band_imm_u(x, 7);
        let fails = self.builder.ins().icmp_imm_u(IntCC::Equal, bits, 5);
        self.when(fails, |this| {
            if this.one_in(2) {
                this.store();
            }
            this.call_symbol(&this.embedder().fail, &[x], &[]);
            this.assign(bits);
        });
    }
}
