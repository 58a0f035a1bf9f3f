//! Random functions that do little but make, pass on and follow pointers.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{
    AbiParam, AliasRegionData, Block, ExtFuncData, ExternalName, Function, GlobalValueData,
    InstBuilder, JumpTableData, LibCall, MemFlagsData, Signature, StackSlot, StackSlotData,
    StackSlotKind, TrapCode, UserFuncName, Value,
};
use cranelift_codegen::isa::CallConv;
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use fastrand::Rng;

use crate::analysis::control::ControlFlow;
use crate::clif::calls;
use crate::program::{Attributes, Memory};
use crate::testing;

/// Liveness tracks the largest slot in granules of two bytes.
const SLOT_SIZES: [u32; 3] = [24, 32, 100];

/// The parameters are two pointers and a number to branch on. The result may be a pointer too.
fn signature() -> Signature {
    Signature {
        params: [I64, I64, I32].map(AbiParam::new).to_vec(),
        returns: vec![AbiParam::new(I64)],
        call_conv: CallConv::SystemV,
    }
}

pub fn name(number: usize) -> String {
    format!("f{number}")
}

/// The imports that have attributes. The machine has each do all that those allow.
const DECLARED: [&str; 4] = ["peek", "poke", "look", "fresh"];

/// With `has_noalias`, the first parameter of every generated function is `noalias`.
pub fn attributes(has_noalias: bool) -> Attributes {
    let mut attributes = Attributes::new();
    attributes
        .function("peek")
        .memory(Memory::ReadsArguments)
        .noescape(0)
        .noescape(1);
    attributes
        .function("poke")
        .memory(Memory::Arguments)
        .pointers([0])
        .noescape(1);
    attributes
        .function("look")
        .memory(Memory::Reads)
        .noescape(0)
        .noescape(1);
    let fresh = attributes.function("fresh").memory(Memory::None);
    fresh.noescape(0).noescape(1).result(0).noalias();
    for number in (0..super::FUNCTIONS_PER_PROGRAM).filter(|_| has_noalias) {
        attributes.function(name(number)).noalias(0);
    }
    attributes
}

/// Generates the function with this number, on the graph `shape`. It may call itself, and those
/// with lower numbers.
pub fn function(number: usize, shape: &ControlFlow, rng: &mut Rng) -> Function {
    let mut func = Function::with_name_signature(UserFuncName::testcase(name(number)), signature());
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    for _ in 0..shape.size() {
        builder.create_block();
    }
    builder.append_block_params_for_function_params(shape.entry());
    let slots = SLOT_SIZES.map(|size| {
        builder.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, size, 0))
    });
    let pointers = [(); 4].map(|()| builder.declare_var(I64));
    let params = builder.block_params(shape.entry()).try_into().unwrap();
    // Most functions keep their pointers apart, or everything would escape.
    let keeps_pointers_apart = rng.u8(..3) != 0;
    let mut generator = Generator {
        builder,
        rng,
        number,
        slots,
        pointers,
        params,
        keeps_pointers_apart,
    };
    for &block in shape.order() {
        generator.builder.switch_to_block(block);
        if block == shape.entry() {
            generator.start_pointers();
        }
        for _ in 0..generator.rng.usize(..5) {
            generator.statement();
        }
        generator.branch(shape.successors(block));
    }
    testing::finish(generator.builder);
    func
}

struct Generator<'a> {
    builder: FunctionBuilder<'a>,
    rng: &'a mut Rng,
    number: usize,
    slots: [StackSlot; 3],
    pointers: [Variable; 4],
    params: [Value; 3],
    /// Whether it does without `escaping_statement`, and returns no pointer.
    keeps_pointers_apart: bool,
}

impl Generator<'_> {
    fn start_pointers(&mut self) {
        for variable in self.pointers {
            let start = self.root();
            self.builder.def_var(variable, start);
        }
    }

    /// Returns a parameter, the address of the symbol, or an address in a slot.
    fn root(&mut self) -> Value {
        match self.rng.usize(..8) {
            position @ 0..2 => self.params[position],
            2 => {
                let name = ExternalName::testcase("global");
                let symbol = GlobalValueData::Symbol {
                    name,
                    offset: 0.into(),
                    colocated: false,
                    tls: false,
                };
                let symbol = self.builder.create_global_value(symbol);
                self.builder.ins().symbol_value(I64, symbol)
            }
            _ => {
                let slot = self.rng.choice(self.slots).unwrap();
                self.builder.ins().stack_addr(I64, slot, self.rng.i32(0..3))
            }
        }
    }

    fn pointer(&mut self) -> Value {
        if self.rng.u8(..4) == 0 {
            return self.root();
        }
        let variable = self.rng.choice(self.pointers).unwrap();
        self.builder.use_var(variable)
    }

    /// Returns a small number, which is not always a constant.
    fn length(&mut self) -> Value {
        if self.rng.u8(..3) != 0 {
            return self.builder.ins().iconst(I64, self.rng.i64(0..9));
        }
        let wide = self.builder.ins().uextend(I64, self.params[2]);
        self.builder.ins().band_imm_u(wide, 7)
    }

    fn flags(&mut self) -> MemFlagsData {
        let mut flags = MemFlagsData::new();
        if self.rng.u8(..8) != 0 {
            flags = flags.with_notrap();
        }
        // A quarter of the accesses are in one of two regions.
        let user_id = self.rng.u32(..8);
        if user_id < 2 {
            let data = AliasRegionData {
                user_id,
                description: "area".into(),
            };
            let region = self.builder.func.dfg.alias_regions.insert(data);
            flags = flags.with_alias_region(Some(region));
        }
        flags
    }

    fn call(&mut self, name: &str, args: [Value; 2]) -> Value {
        let signature = self.builder.import_signature(signature());
        let name = ExternalName::testcase(name);
        let callee = self.builder.import_function(ExtFuncData {
            name,
            signature,
            colocated: true,
            patchable: false,
        });
        let call = self
            .builder
            .ins()
            .call(callee, &[args[0], args[1], self.params[2]]);
        self.builder.inst_results(call)[0]
    }

    fn statement(&mut self) {
        if !self.keeps_pointers_apart && self.rng.u8(..4) == 0 {
            return self.escaping_statement();
        }
        let pointer = self.pointer();
        let ty = self.rng.choice([I8, I16, I32]).unwrap();
        let offset = self.rng.i32(0..6);
        match self.rng.u8(..19) {
            0..5 => {
                let flags = self.flags();
                self.builder.ins().load(ty, flags, pointer, offset);
            }
            5..10 => {
                let flags = self.flags();
                let zero = self.builder.ins().iconst(ty, 0);
                self.builder.ins().store(flags, zero, pointer, offset);
            }
            10..13 => self.advance(),
            13 => self.bulk_write(pointer),
            14..17 => self.declared_call(pointer),
            17.. if self.number != 0 => {
                let other = self.pointer();
                let callee = self.rng.usize(..self.number);
                self.call(&name(callee), [pointer, other]);
            }
            _ => {}
        }
    }

    fn declared_call(&mut self, pointer: Value) {
        let other = self.pointer();
        let name = self.rng.choice(DECLARED).unwrap();
        // `poke` keeps its first argument.
        if name == "poke" && self.keeps_pointers_apart && self.rng.bool() {
            return;
        }
        let result = self.call(name, [pointer, other]);
        if name == "fresh" {
            let variable = self.rng.choice(self.pointers).unwrap();
            self.builder.def_var(variable, result);
        }
    }

    fn bulk_write(&mut self, to: Value) {
        let libcall = self
            .rng
            .choice([LibCall::Memset, LibCall::Memmove])
            .unwrap();
        let source = if libcall == LibCall::Memset {
            self.length()
        } else {
            self.pointer()
        };
        let length = self.length();
        let callee =
            calls::declare_libcall(self.builder.func, libcall, &[I64; 3], CallConv::SystemV);
        self.builder.ins().call(callee, &[to, source, length]);
    }

    /// Moves a variable within its object.
    fn advance(&mut self) {
        let variable = self.rng.choice(self.pointers).unwrap();
        let old = self.builder.use_var(variable);
        let distance = self.length();
        let ahead = self.builder.ins().iadd(old, distance);
        let new = match self.rng.u8(..4) {
            0 => ahead,
            1 => self.builder.ins().iadd(distance, old),
            2 => self.builder.ins().select(self.params[2], old, ahead),
            _ => {
                let further = self.builder.ins().iadd_imm_s(ahead, 3);
                self.builder.ins().isub(further, distance)
            }
        };
        self.builder.def_var(variable, new);
    }

    /// Emits a statement that may mix pointers up, or let them escape.
    fn escaping_statement(&mut self) {
        let first = self.pointer();
        let second = self.pointer();
        let new = match self.rng.u8(..9) {
            0 => first,
            1 => self.builder.ins().select(self.params[2], first, second),
            2 => self
                .builder
                .ins()
                .load(I64, MemFlagsData::trusted(), first, 0),
            3 => {
                self.builder
                    .ins()
                    .store(MemFlagsData::trusted(), first, second, 0);
                return;
            }
            4 => self.call("unknown", [first, first]),
            5 => {
                let callee = self.rng.usize(..=self.number);
                self.call(&name(callee), [first, second])
            }
            6 => {
                let distance = self.builder.ins().isub(second, first);
                self.builder.ins().iadd(first, distance)
            }
            7 => self.builder.ins().bor(first, first),
            _ => {
                let is_same = self.builder.ins().icmp(IntCC::Equal, first, second);
                self.builder.ins().trapnz(is_same, TrapCode::unwrap_user(1));
                return;
            }
        };
        let variable = self.rng.choice(self.pointers).unwrap();
        self.builder.def_var(variable, new);
    }

    fn branch(&mut self, targets: &[Block]) {
        let selector = self.params[2];
        match *targets {
            [] => {
                let is_number = self.keeps_pointers_apart || self.rng.bool();
                let result = if is_number {
                    self.builder.ins().iconst(I64, self.rng.i64(0..2))
                } else {
                    self.pointer()
                };
                self.builder.ins().return_(&[result])
            }
            [next] => self.builder.ins().jump(next, &[]),
            [yes, no] => self.builder.ins().brif(selector, yes, &[], no, &[]),
            _ => {
                let edges: Vec<_> = targets
                    .iter()
                    .map(|&to| self.builder.func.dfg.block_call(to, &[]))
                    .collect();
                let table = self
                    .builder
                    .create_jump_table(JumpTableData::new(edges[0], &edges[1..]));
                self.builder.ins().br_table(selector, table)
            }
        };
    }
}
