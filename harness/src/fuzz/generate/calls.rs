//! Calls of every kind, and returns.

use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{
    AbiParam, BlockArg, ExceptionTableData, ExceptionTableItem, ExceptionTag, ExtFuncData,
    ExternalName, FuncRef, InstBuilder, SigRef, Signature, Type, Value,
};
use cranelift_codegen::isa::CallConv;
use target_lexicon::Triple;

use super::{Callee, FIXED_PARAMS, Generator, WORK};
use crate::native::world;

/// What a call names.
#[derive(Clone, Copy)]
pub(super) enum Target {
    Direct(FuncRef),
    Indirect(SigRef, Value),
}

fn named(name: &str) -> ExternalName {
    ExternalName::testcase(name.trim_start_matches('%'))
}

impl<'a> Generator<'a> {
    pub(super) fn import(&mut self, name: ExternalName, signature: Signature) -> FuncRef {
        let dfg = &self.builder.func.dfg;
        let known = dfg
            .ext_funcs
            .iter()
            .find(|(_, data)| data.name == name && dfg.signatures[data.signature] == signature);
        known.map(|(callee, _)| callee).unwrap_or_else(|| {
            let signature = self.builder.import_signature(signature);
            self.builder.import_function(ExtFuncData {
                name,
                signature,
                colocated: false,
                patchable: false,
            })
        })
    }

    pub(super) fn call_outside(
        &mut self,
        name: ExternalName,
        arguments: &[Value],
        results: &[Type],
    ) -> Vec<Value> {
        let params = arguments
            .iter()
            .map(|&argument| AbiParam::new(self.type_of(argument)))
            .collect();
        let (returns, call_conv) = (
            results.iter().copied().map(AbiParam::new).collect(),
            CallConv::triple_default(&Triple::host()),
        );
        let callee = self.import(
            name,
            Signature {
                params,
                returns,
                call_conv,
            },
        );
        let call = self.builder.ins().call(callee, arguments);
        self.builder.inst_results(call).to_vec()
    }

    pub(super) fn hide(&mut self, pointer: Value) -> Value {
        self.call_outside(named(world::HIDE), &[pointer], &[I64])[0]
    }

    pub(super) fn call_unknown(&mut self) {
        self.work += 4 * self.trips;
        match self.rng.u8(..6) {
            0 => {
                let object = self.object(true);
                let length = self.number(I64, object.size.min(24).into());
                self.call_outside(named(world::TOUCH), &[object.address, length], &[]);
            }
            1 => {
                let arguments = self.exception();
                if self.one_in(3) {
                    self.call_outside(named(world::THROW), &arguments, &[]);
                } else {
                    let thrower = self.thrower();
                    self.builder.ins().call(thrower, &arguments);
                }
            }
            _ => {
                let ty = self.some_integer_type();
                let argument = self.value(ty);
                let result = self.call_outside(named("stranger"), &[argument], &[ty])[0];
                self.assign(result);
            }
        }
    }

    fn thrower(&mut self) -> FuncRef {
        let signature = Signature {
            params: [I32, I64].map(AbiParam::new).into(),
            returns: Vec::new(),
            call_conv: CallConv::Tail,
        };
        self.import(named(world::THROW), signature)
    }

    /// A tag, which is 0 for none, and a payload.
    fn exception(&mut self) -> [Value; 2] {
        let (condition, tag) = (self.condition(), self.rng.i128(1..4));
        let [tag, none] = [tag, 0].map(|tag| self.number(I32, tag));
        [
            self.builder.ins().select(condition, tag, none),
            self.leaf(I64),
        ]
    }

    /// A function that there is time to call.
    fn callee(&mut self, accepts: impl Fn(&Signature) -> bool) -> Option<&'a Callee> {
        let fits = |callee: &&Callee| {
            accepts(&callee.signature) && self.work + self.trips * callee.work <= WORK
        };
        let fitting: Vec<_> = self.callees.iter().filter(fits).collect();
        let callee = self.rng.choice(fitting)?;
        self.work += self.trips * callee.work;
        Some(callee)
    }

    fn arguments(&mut self, signature: &Signature, depth: Value, is_tail_call: bool) -> Vec<Value> {
        let mut arguments = vec![self.base, self.pointer(is_tail_call), depth];
        for param in &signature.params[FIXED_PARAMS..] {
            arguments.push(if self.one_in(3) {
                self.literal(param.value_type)
            } else {
                self.value(param.value_type)
            });
        }
        arguments
    }

    fn prepare_call(&mut self, callee: &Callee, is_tail_call: bool) -> (FuncRef, Vec<Value>) {
        let depth = if self.one_in(2) {
            self.depth
        } else {
            self.number(I8, 1)
        };
        let arguments = self.arguments(&callee.signature, depth, is_tail_call);
        (
            self.import(named(&callee.name), callee.signature.clone()),
            arguments,
        )
    }

    pub(super) fn call_function(&mut self) {
        if self.one_in(16) && self.may_recurse && self.trips == 1 {
            return self.recurse();
        }
        let Some(callee) = self.callee(|_| true) else {
            return;
        };
        let (target, arguments) = self.prepare_call(callee, false);
        let call = if self.one_in(5) {
            let mut address = self.builder.ins().func_addr(I64, target);
            if self.one_in(2)
                && let Some(other) = self.callee(|signature| *signature == callee.signature)
            {
                let (other, condition) = (
                    self.import(named(&other.name), other.signature.clone()),
                    self.condition(),
                );
                let other = self.builder.ins().func_addr(I64, other);
                address = self.builder.ins().select(condition, address, other);
            }
            let signature = self.builder.func.dfg.ext_funcs[target].signature;
            self.builder
                .ins()
                .call_indirect(signature, address, &arguments)
        } else {
            self.builder.ins().call(target, &arguments)
        };
        self.use_results(self.builder.inst_results(call).to_vec());
    }

    fn use_results(&mut self, results: Vec<Value>) {
        for result in results {
            if !self.one_in(4) {
                self.assign(result);
            }
        }
    }

    fn recurse(&mut self) {
        self.may_recurse = false;
        let ([deeper, after], signature) = (self.blocks(), self.builder.func.signature.clone());
        self.builder.ins().brif(self.depth, deeper, &[], after, &[]);
        self.builder.switch_to_block(deeper);
        let is_tail_call = signature.call_conv == CallConv::Tail && self.one_in(2);
        let (this, arguments) = self.prepare_own_call(is_tail_call);
        if is_tail_call {
            self.builder.ins().return_call(this, &arguments);
            return self.builder.switch_to_block(after);
        }
        let call = self.builder.ins().call(this, &arguments);
        self.use_results(self.builder.inst_results(call).to_vec());
        self.fall_into(after);
    }

    /// Returns the function itself, and arguments for the next depth.
    pub(super) fn prepare_own_call(&mut self, is_tail_call: bool) -> (FuncRef, Vec<Value>) {
        let signature = self.builder.func.signature.clone();
        let depth = self.builder.ins().iadd_imm_s(self.depth, -1);
        let arguments = self.arguments(&signature, depth, is_tail_call);
        (self.import(named(self.name), signature), arguments)
    }

    pub(super) fn try_call(&mut self) {
        // Under any other convention the unwinder would have to restore registers.
        let (target, arguments) =
            match self.callee(|signature| signature.call_conv == CallConv::Tail) {
                Some(callee) => self.prepare_call(callee, false),
                None => (self.thrower(), self.exception().into()),
            };
        self.catch(Target::Direct(target), &arguments);
    }

    /// Calls `target` with handlers.
    pub(super) fn catch(&mut self, target: Target, arguments: &[Value]) {
        let [returned, caught, join] = self.blocks();
        let signature = match target {
            Target::Direct(callee) => self.builder.func.dfg.ext_funcs[callee].signature,
            Target::Indirect(signature, _) => signature,
        };
        let types: Vec<_> = self.builder.func.dfg.signatures[signature]
            .returns
            .iter()
            .map(|result| result.value_type)
            .collect();
        let results: Vec<_> = types
            .into_iter()
            .map(|ty| self.builder.append_block_param(returned, ty))
            .collect();
        let payload = self.builder.append_block_param(caught, I64);
        let normal = self.builder.func.dfg.block_call(
            returned,
            &(0..results.len() as u32)
                .map(BlockArg::TryCallRet)
                .collect::<Vec<_>>(),
        );
        let handler = |_| {
            let edge = self
                .builder
                .func
                .dfg
                .block_call(caught, &[BlockArg::TryCallExn(self.rng.u32(..2))]);
            if self.one_in(3) {
                ExceptionTableItem::Default(edge)
            } else {
                ExceptionTableItem::Tag(ExceptionTag::from_u32(self.rng.u32(1..4)), edge)
            }
        };
        let mut handlers: Vec<_> = (0..2).map(handler).collect();
        // A context holds for the handlers that follow it.
        for _ in 0..self.pick(&[0, 0, 1, 2]) {
            let context = self.leaf(I64);
            handlers.insert(
                self.rng.usize(..handlers.len()),
                ExceptionTableItem::Context(context),
            );
        }
        let table = self
            .builder
            .func
            .dfg
            .exception_tables
            .push(ExceptionTableData::new(signature, normal, handlers));
        match target {
            Target::Direct(callee) => self.builder.ins().try_call(callee, arguments, table),
            Target::Indirect(_, address) => self
                .builder
                .ins()
                .try_call_indirect(address, arguments, table),
        };
        for (block, values) in [(returned, results), (caught, vec![payload])] {
            self.builder.switch_to_block(block);
            self.use_results(values);
            self.statements(0);
            self.builder.ins().jump(join, &[]);
        }
        self.builder.switch_to_block(join);
    }

    /// Ends the current block with a return or a tail call.
    pub(super) fn leave(&mut self) {
        let own = self.builder.func.signature.clone();
        let is_tied = |other: &Signature| {
            [own.call_conv, other.call_conv] == [CallConv::Tail; 2] && own.returns == other.returns
        };
        if self.one_in(3)
            && let Some(callee) = self.callee(is_tied)
        {
            let (target, arguments) = self.prepare_call(callee, true);
            self.builder.ins().return_call(target, &arguments);
            return;
        }
        // Most variables should matter, or there would be little left to get wrong.
        if self.nesting == 0 && !self.one_in(4) {
            for (index, (variable, _)) in self.variables.clone().into_iter().enumerate() {
                let value = self.builder.use_var(variable);
                self.builder.ins().store(
                    cranelift_codegen::ir::MemFlagsData::trusted(),
                    value,
                    self.base,
                    512 + 16 * index as i32,
                );
            }
        }
        let results: Vec<_> = own
            .returns
            .iter()
            .map(|result| self.value(result.value_type))
            .collect();
        self.builder.ins().return_(&results);
    }
}
