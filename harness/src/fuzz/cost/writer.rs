//! Writes the steps of a fragment into a function.
//!
//! Every function is `(memory, x, one, zero) -> i64`. The last two let loops and back edges be what
//! no pass can see through, and yet end at once when the program is run.

use std::collections::BTreeMap;

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{
    AbiParam, AliasRegionData, Block, BlockArg, ExceptionTableData, ExceptionTableItem,
    ExtFuncData, ExternalName, FuncRef, InstBuilder, JumpTableData, LibCall, MemFlagsData,
    Signature, StackSlot, StackSlotData, StackSlotKind, TrapCode, Value,
};
use cranelift_codegen::isa::{CallConv, TargetIsa};
use cranelift_frontend::{FunctionBuilder, Variable};

use super::blueprint::{Blueprint, Callee, Condition, Index, Operand, Place, Step, Trips};

pub const HELPER: &str = "helper";
pub const UPDATER: &str = "updater";
const UNKNOWN: &str = "unknown";

/// The world's memory holds an array, and then this many fields.
const FIELDS: u32 = 448;
const FIRST_FIELD: u32 = 512;
/// More would make the input itself quadratic, in its block arguments.
const VARIABLES: u32 = 12;

pub fn signature() -> Signature {
    Signature {
        params: vec![AbiParam::new(I64); 4],
        returns: vec![AbiParam::new(I64)],
        call_conv: CallConv::Tail,
    }
}

pub struct Writer<'a> {
    pub builder: FunctionBuilder<'a>,
    blueprint: &'a Blueprint,
    isa: &'a dyn TargetIsa,
    /// The number of the repetition in hand, and how many there are.
    repetition: u32,
    repetitions: u32,
    pub params: [Value; 4],
    current: Variable,
    incoming: Variable,
    /// Always zero, though loaded.
    flag: Variable,
    counter: Option<Value>,
    variables: BTreeMap<u32, Variable>,
    slots: BTreeMap<u32, StackSlot>,
    callees: BTreeMap<String, FuncRef>,
    /// The first block of each repetition so far, where it may be entered again.
    starts: Vec<Block>,
    /// It gets its stores last, once the slots are known.
    entry: Block,
    pub end: Block,
    /// These exist only if something leads to them.
    failure: Option<Block>,
    shared_handler: Option<Block>,
}

impl<'a> Writer<'a> {
    pub fn new(
        mut builder: FunctionBuilder<'a>,
        blueprint: &'a Blueprint,
        isa: &'a dyn TargetIsa,
        repetitions: u32,
    ) -> Self {
        let [entry, body, end] = [(); 3].map(|()| builder.create_block());
        builder.append_block_params_for_function_params(entry);
        builder.switch_to_block(entry);
        let params: [Value; 4] = builder
            .block_params(entry)
            .try_into()
            .expect("the signature has four");
        let [current, incoming, flag] = [params[1], params[1], params[3]].map(|value| {
            let variable = builder.declare_var(I64);
            builder.def_var(variable, value);
            variable
        });
        builder.ins().jump(body, &[]);
        builder.switch_to_block(body);
        Self {
            builder,
            blueprint,
            isa,
            repetition: 0,
            repetitions,
            params,
            current,
            incoming,
            flag,
            counter: None,
            variables: BTreeMap::new(),
            slots: BTreeMap::new(),
            callees: BTreeMap::new(),
            starts: Vec::new(),
            entry,
            end,
            failure: None,
            shared_handler: None,
        }
    }

    /// Writes repetition number `repetition` of the fragment.
    pub fn repeat(&mut self, repetition: u32) {
        self.repetition = repetition;
        let start = self.builder.create_block();
        self.fall_into(start);
        self.starts.push(start);
        let value = self.get();
        self.builder.def_var(self.incoming, value);
        self.steps(&self.blueprint.fragment);
    }

    /// Goes to the end, which returns the current value, mixed with every slot if `reads_slots`.
    pub fn finish(mut self, reads_slots: bool) {
        self.builder.ins().jump(self.end, &[]);
        if let Some(failure) = self.failure {
            self.builder.switch_to_block(failure);
            self.builder.ins().trap(TrapCode::unwrap_user(1));
        }
        if let Some(handler) = self.shared_handler {
            self.builder.switch_to_block(handler);
            self.builder.ins().jump(self.end, &[]);
        }

        self.builder.switch_to_block(self.end);
        let slots: Vec<_> = self.slots.values().copied().collect();
        if reads_slots {
            for &slot in &slots {
                let contents = self.builder.ins().stack_load(I64, I64, slot, 0);
                self.mix(contents);
            }
        }
        let result = self.get();
        self.builder.ins().return_(&[result]);

        self.builder.seal_all_blocks();
        if self.blueprint.initialises_slots {
            let mut at = FuncCursor::new(self.builder.func).at_last_inst(self.entry);
            for slot in slots {
                at.ins().stack_store(I64, self.params[1], slot, 0);
            }
        }
        self.builder.finalize(self.isa.frontend_config());
    }

    pub fn get(&mut self) -> Value {
        self.builder.use_var(self.current)
    }

    pub fn set(&mut self, value: Value) {
        self.builder.def_var(self.current, value);
    }

    pub fn mix(&mut self, value: Value) {
        let old = self.get();
        let mixed = self.builder.ins().bxor(old, value);
        self.set(mixed);
    }

    pub fn fall_into(&mut self, block: Block) {
        self.builder.ins().jump(block, &[]);
        self.builder.switch_to_block(block);
    }

    /// Goes to `away` if `condition` is `goes_away`, and else on in a new block.
    pub fn branch_off(&mut self, condition: Value, goes_away: bool, away: Block) {
        let onward = self.builder.create_block();
        let (yes, no) = if goes_away {
            (away, onward)
        } else {
            (onward, away)
        };
        self.builder.ins().brif(condition, yes, &[], no, &[]);
        self.builder.switch_to_block(onward);
    }

    /// Starts a counted loop, and returns its header.
    pub fn open_loop(&mut self) -> Block {
        let header = self.builder.create_block();
        self.counter = Some(self.builder.append_block_param(header, I64));
        let zero = self.builder.ins().iconst(I64, 0);
        self.builder.ins().jump(header, &[zero.into()]);
        self.builder.switch_to_block(header);
        header
    }

    pub fn close_loop(&mut self, header: Block, trips: Value) {
        let counter = self.builder.block_params(header)[0];
        let next = self.builder.ins().iadd_imm_u(counter, 1);
        let goes_on = self
            .builder
            .ins()
            .icmp(IntCC::UnsignedLessThan, next, trips);
        let exit = self.builder.create_block();
        self.builder
            .ins()
            .brif(goes_on, header, &[next.into()], exit, &[]);
        self.builder.switch_to_block(exit);
    }

    /// Calls a function of the program, or an unknown one, on the current value.
    pub fn call(&mut self, name: &str, pointer: Value) {
        let callee = self.import(ExternalName::testcase(name), signature());
        let arguments = [pointer, self.get(), self.params[2], self.params[3]];
        let call = self.builder.ins().call(callee, &arguments);
        self.set(self.builder.inst_results(call)[0]);
    }

    /// Calls an unknown function, and goes on in a new block unless that throws.
    pub fn try_call(&mut self, handler: Block) {
        let callee = self.import(ExternalName::testcase(UNKNOWN), signature());
        let arguments = [self.params[0], self.get(), self.params[2], self.params[3]];
        let returned = self.builder.create_block();
        let result = self.builder.append_block_param(returned, I64);
        let dfg = &mut self.builder.func.dfg;
        let normal = dfg.block_call(returned, &[BlockArg::TryCallRet(0)]);
        let caught = ExceptionTableItem::Default(dfg.block_call(handler, &[]));
        let table = ExceptionTableData::new(dfg.ext_funcs[callee].signature, normal, [caught]);
        let table = dfg.exception_tables.push(table);
        self.builder.ins().try_call(callee, &arguments, table);
        self.builder.switch_to_block(returned);
        self.set(result);
    }

    pub fn branch_by_table(&mut self, selector: Value, default: Block, arms: &[Block]) {
        let selector = self.builder.ins().ireduce(I32, selector);
        let dfg = &mut self.builder.func.dfg;
        let entries: Vec<_> = arms.iter().map(|&arm| dfg.block_call(arm, &[])).collect();
        let table = JumpTableData::new(dfg.block_call(default, &[]), &entries);
        let table = self.builder.create_jump_table(table);
        self.builder.ins().br_table(selector, table);
    }

    fn steps(&mut self, steps: &[Step]) {
        steps.iter().for_each(|step| self.step(step));
    }

    fn step(&mut self, step: &Step) {
        match *step {
            Step::Arithmetic(opcode, operand) => {
                let [x, y] = [self.get(), self.operand(operand)];
                let (inst, dfg) = self.builder.ins().Binary(opcode, I64, x, y);
                let result = dfg.first_result(inst);
                self.set(result);
            }
            Step::Truncate => {
                let value = self.get();
                let narrow = self.builder.ins().ireduce(I32, value);
                let wide = self.builder.ins().uextend(I64, narrow);
                self.set(wide);
            }
            Step::CheckedAdd(operand) => {
                let [x, y] = [self.get(), self.operand(operand)];
                let (sum, overflows) = self.builder.ins().sadd_overflow(x, y);
                self.builder
                    .ins()
                    .trapnz(overflows, TrapCode::INTEGER_OVERFLOW);
                self.set(sum);
            }
            Step::Select(condition, operand) => {
                let [condition, x, y] =
                    [self.condition(condition), self.get(), self.operand(operand)];
                let chosen = self.builder.ins().select(condition, x, y);
                self.set(chosen);
            }
            Step::Load(place) => {
                let contents = self.load(place);
                self.set(contents);
            }
            Step::Store(place, operand) => self.store(place, operand),
            Step::Copy { to, from } => self.copy(to, from),
            Step::Assign(index) => {
                let (variable, value) = (self.variable(index), self.get());
                self.builder.def_var(variable, value);
            }
            Step::Call(Callee::Unknown) => self.call(UNKNOWN, self.params[0]),
            Step::Call(Callee::Helper) => self.call(HELPER, self.params[0]),
            Step::Call(Callee::Updater(index)) => {
                let address = self.slot_address(index);
                self.call(UPDATER, address);
            }
            Step::TryCall { shares_handler } => self.catch(shares_handler),
            Step::Check(condition) => {
                let condition = self.condition(condition);
                let failure = *self
                    .failure
                    .get_or_insert_with(|| self.builder.create_block());
                self.branch_off(condition, false, failure);
            }
            Step::If(condition, ref yes, ref no) => {
                let condition = self.condition(condition);
                let arms = [(); 2].map(|()| self.builder.create_block());
                self.builder
                    .ins()
                    .brif(condition, arms[0], &[], arms[1], &[]);
                self.arms(&[(arms[0], yes), (arms[1], no)]);
            }
            Step::Switch(selector, ref steps) => {
                let selector = self.operand(selector);
                let arms = [(); 3].map(|()| self.builder.create_block());
                self.branch_by_table(
                    selector,
                    arms[0],
                    &[arms[1], arms[2], arms[0], arms[1], arms[2]],
                );
                self.arms(&[(arms[0], &[]), (arms[1], steps), (arms[2], &steps[..1])]);
            }
            Step::Loop(trips, ref body) => self.write_loop(trips, body),
            Step::Leave(condition) => {
                let condition = self.condition(condition);
                self.branch_off(condition, true, self.end);
            }
            Step::Retry(index) => {
                let earlier = (self.index(index) as usize).min(self.starts.len() - 1);
                self.branch_off(self.params[3], true, self.starts[earlier]);
            }
        }
    }

    fn arms(&mut self, arms: &[(Block, &[Step])]) {
        let join = self.builder.create_block();
        for &(block, steps) in arms {
            self.builder.switch_to_block(block);
            self.steps(steps);
            self.builder.ins().jump(join, &[]);
        }
        self.builder.switch_to_block(join);
    }

    fn catch(&mut self, shares_handler: bool) {
        if shares_handler {
            let handler = *self
                .shared_handler
                .get_or_insert_with(|| self.builder.create_block());
            return self.try_call(handler);
        }
        let [handler, join] = [(); 2].map(|()| self.builder.create_block());
        self.try_call(handler);
        self.builder.ins().jump(join, &[]);
        self.builder.switch_to_block(handler);
        self.fall_into(join);
    }

    fn write_loop(&mut self, trips: Trips, body: &[Step]) {
        let trips = match trips {
            Trips::Constant(trips) => self.builder.ins().iconst(I64, i64::from(trips)),
            Trips::Parameter => self.params[2],
            Trips::Uncounted => return self.uncounted_loop(body),
        };
        let outer = self.counter;
        let header = self.open_loop();
        self.steps(body);
        self.close_loop(header, trips);
        self.counter = outer;
    }

    fn uncounted_loop(&mut self, body: &[Step]) {
        let tested = self.builder.use_var(self.flag);
        let header = self.builder.create_block();
        self.fall_into(header);
        let loaded = self.load(Place::Element(0));
        let flag = self.builder.ins().band(loaded, self.params[3]);
        self.steps(body);
        self.branch_off(tested, true, header);
        self.builder.def_var(self.flag, flag);
    }

    fn index(&self, index: Index) -> u32 {
        index.of(self.repetition, self.repetitions)
    }

    fn condition(&mut self, Condition { code, operands }: Condition) -> Value {
        let [x, y] = operands.map(|operand| self.operand(operand));
        self.builder.ins().icmp(code, x, y)
    }

    fn operand(&mut self, operand: Operand) -> Value {
        match operand {
            Operand::Current => self.get(),
            Operand::Incoming => self.builder.use_var(self.incoming),
            Operand::Parameter => self.params[1],
            Operand::Constant(index) => {
                let number = self.index(index);
                self.builder.ins().iconst(I64, i64::from(number))
            }
            Operand::Variable(index) => {
                let variable = self.variable(index);
                self.builder.use_var(variable)
            }
            Operand::Loaded(place) => self.load(place),
            Operand::Counter => self.counter.unwrap_or(self.params[2]),
        }
    }

    /// The front end makes it zero until it is assigned.
    fn variable(&mut self, index: Index) -> Variable {
        let index = self.index(index) % VARIABLES;
        *self
            .variables
            .entry(index)
            .or_insert_with(|| self.builder.declare_var(I64))
    }

    fn slot_address(&mut self, index: Index) -> Value {
        let data = StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3);
        let slot = *self
            .slots
            .entry(self.index(index))
            .or_insert_with(|| self.builder.create_sized_stack_slot(data));
        self.builder.ins().stack_addr(I64, slot, 0)
    }

    /// The flags, the address and the offset.
    fn locate(&mut self, place: Place) -> (MemFlagsData, Value, i32) {
        match place {
            Place::Slot(index) => (MemFlagsData::trusted(), self.slot_address(index), 0),
            Place::ByteOfSlot(index) => {
                let start = self.slot_address(index);
                (
                    MemFlagsData::trusted(),
                    self.builder.ins().iadd(start, self.params[2]),
                    0,
                )
            }
            Place::Field(index) => {
                let field = self.index(index) % FIELDS;
                (
                    self.flags(1 + field),
                    self.params[0],
                    (FIRST_FIELD + 8 * field) as i32,
                )
            }
            Place::Element(lead) => {
                let index = self.counter.unwrap_or(self.params[2]);
                let distance = self.builder.ins().imul_imm_u(index, 8);
                (
                    self.flags(0),
                    self.builder.ins().iadd(self.params[0], distance),
                    8 * i32::from(lead),
                )
            }
        }
    }

    fn flags(&mut self, user_id: u32) -> MemFlagsData {
        let region = AliasRegionData {
            user_id,
            description: "field".into(),
        };
        let region = self
            .blueprint
            .has_regions
            .then(|| self.builder.func.dfg.alias_regions.insert(region));
        MemFlagsData::trusted().with_alias_region(region)
    }

    fn load(&mut self, place: Place) -> Value {
        let (flags, address, offset) = self.locate(place);
        match place {
            Place::ByteOfSlot(_) => self.builder.ins().uload8(I64, flags, address, offset),
            _ => self.builder.ins().load(I64, flags, address, offset),
        }
    }

    fn store(&mut self, place: Place, operand: Operand) {
        let mut value = self.operand(operand);
        if let Place::ByteOfSlot(_) = place {
            value = self.builder.ins().ireduce(I8, value);
        }
        let (flags, address, offset) = self.locate(place);
        self.builder.ins().store(flags, value, address, offset);
    }

    fn copy(&mut self, to: Index, from: Index) {
        let params = vec![AbiParam::new(I64); 3];
        let signature = Signature {
            params,
            returns: Vec::new(),
            call_conv: self.isa.default_call_conv(),
        };
        let callee = self.import(ExternalName::LibCall(LibCall::Memmove), signature);
        let arguments = [
            self.slot_address(to),
            self.slot_address(from),
            self.builder.ins().iconst(I64, 8),
        ];
        self.builder.ins().call(callee, &arguments);
    }

    fn import(&mut self, name: ExternalName, signature: Signature) -> FuncRef {
        *self
            .callees
            .entry(name.display(None).to_string())
            .or_insert_with(|| {
                let signature = self.builder.import_signature(signature);
                self.builder.import_function(ExtFuncData {
                    name,
                    signature,
                    colocated: false,
                    patchable: false,
                })
            })
    }
}
