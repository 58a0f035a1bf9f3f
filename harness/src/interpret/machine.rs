//! Runs functions in the simulated world, on Cranelift's interpreter.
//!
//! The interpreter's `step` does all arithmetic. Memory, calls and exceptions are done here,
//! because it knows only its own stack, and because they are where a function can break what its
//! flags promise.

use anyhow::{Context, Result, anyhow};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::immediates::{Ieee32, Ieee64};
use cranelift_codegen::ir::{
    BlockArg, BlockCall, ExceptionTableData, ExceptionTableItem, Function, GlobalValueData, Inst,
    InstructionData, LibCall, Opcode, Type, Value, types,
};
use cranelift_interpreter::instruction::DfgInstructionContext;
use cranelift_interpreter::interpreter::InterpreterState;
use cranelift_interpreter::state::State;
use cranelift_interpreter::step::{ControlFlow, CraneliftTrap, step};

use super::memory::Memory;
use super::outside::Interpreted;
use super::stop::{Stop, broken};
use super::watcher::{Nobody, Watcher};
use crate::clif::{self, spell};
use crate::native::world::{self, Exit, UnknownFunction};
use crate::outcome::Outcome;
use crate::panics;

const MOST_STEPS: u64 = 2_000_000;
const DEEPEST_CALL: usize = 2_000;
/// Function `n` lies at this address plus `n`.
const CODE: u64 = 0x2000_0000_0000;

#[derive(Clone, Copy)]
pub struct Limits {
    /// Chooses where slots lie and what they first hold, which must not matter.
    pub layout: u8,
    pub most_steps: u64,
}

/// Whether it is the address of a slot or a function, which optimisation may change.
pub fn is_private(address: u64) -> bool {
    Memory::is_on_stack(address) || is_code(address)
}

pub fn is_code(address: u64) -> bool {
    address.wrapping_sub(CODE) < 1 << 20
}

pub fn simulate(
    functions: &[Function],
    entry: usize,
    arguments: &[DataValue],
    layout: u8,
) -> Result<Outcome> {
    watch(
        functions,
        entry,
        arguments,
        Limits {
            layout,
            most_steps: MOST_STEPS,
        },
        &mut Nobody,
    )
}

pub fn watch(
    functions: &[Function],
    entry: usize,
    arguments: &[DataValue],
    limits: Limits,
    watcher: &mut dyn Watcher,
) -> Result<Outcome> {
    world::heap().set_layout(limits.layout);
    let names = functions.iter().map(|func| func.name.to_string()).collect();
    let mut machine = Machine {
        functions,
        names,
        state: InterpreterState::default(),
        memory: Memory::new(limits.layout),
        callers: Vec::new(),
        watcher,
    };
    let run = || machine.run(&functions[entry], arguments, limits.most_steps);
    match panics::catch(run).map_err(|panic| anyhow!("{panic}"))? {
        Ok(results) => Ok(Outcome::Returned(results)),
        Err(Stop::Outcome(outcome)) => Ok(outcome),
        Err(Stop::Unsupported(error)) => Err(error),
    }
}

struct Machine<'a> {
    functions: &'a [Function],
    /// Those of `functions`, and then of the outside functions whose addresses have been taken.
    names: Vec<String>,
    state: InterpreterState<'a>,
    memory: Memory,
    /// The call in progress in each frame but the last.
    callers: Vec<Inst>,
    watcher: &'a mut dyn Watcher,
}

enum Next {
    Inst(Inst),
    /// The outermost function has returned these.
    End(Vec<DataValue>),
}

impl<'a> Machine<'a> {
    fn run(
        &mut self,
        func: &'a Function,
        arguments: &[DataValue],
        most_steps: u64,
    ) -> Result<Vec<DataValue>, Stop> {
        let mut next = self.enter(func, arguments.to_vec())?;
        for _ in 0..most_steps {
            match next {
                Next::Inst(inst) => next = self.execute(inst)?,
                Next::End(results) => return Ok(results),
            }
        }
        Err(Stop::Outcome(Outcome::RanOutOfTime))
    }

    fn func(&self) -> &'a Function {
        self.state.get_current_function()
    }

    fn values(&self, values: &[Value]) -> Vec<DataValue> {
        self.state.current_frame().get_all(values)
    }

    fn execute(&mut self, inst: Inst) -> Result<Next, Stop> {
        let func = self.func();
        let (data, arguments) = (func.dfg.insts[inst], self.values(func.dfg.inst_args(inst)));
        self.watcher.step(func, inst, &arguments);
        let address = |address: u64| vec![DataValue::I64(address as i64)];
        let results = match data {
            _ if data.opcode().is_call() => return self.call(inst, arguments),
            InstructionData::StackAddr {
                stack_slot, offset, ..
            } => address(
                self.memory
                    .slot(stack_slot)
                    .wrapping_add_signed(offset.into()),
            ),
            InstructionData::FuncAddr { func_ref, .. } => {
                address(self.code_address(spell(func, &func.dfg.ext_funcs[func_ref].name)))
            }
            InstructionData::UnaryGlobalValue { global_value, .. } => {
                match &func.global_values[global_value] {
                    GlobalValueData::Symbol { name, offset, .. }
                        if !self.names.contains(&spell(func, name)) =>
                    {
                        address(
                            (world::symbol(&spell(func, name)) as u64)
                                .wrapping_add_signed(offset.bits()),
                        )
                    }
                    _ => return Err(anyhow!("cannot resolve {global_value}").into()),
                }
            }
            _ if data.opcode().can_load() || data.opcode().can_store() => {
                self.memory.access(func, inst, &arguments, self.watcher)?
            }
            _ if matches!(data.opcode(), Opcode::Fence | Opcode::SequencePoint) => Vec::new(),
            // The interpreter traps on the most negative number.
            _ if data.opcode() == Opcode::Srem && signed(&arguments[1]) == -1 => {
                vec![clif::from_bits(0, arguments[1].ty())]
            }
            _ => match self.compute(inst, &arguments)? {
                ControlFlow::Assign(results) => {
                    let lane_type = func.dfg.ctrl_typevar(inst).lane_type();
                    results
                        .into_iter()
                        .map(|result| canonical(data.opcode(), lane_type, result))
                        .collect()
                }
                ControlFlow::Continue => Vec::new(),
                ControlFlow::ContinueAt(block, arguments) => {
                    return Ok(self.jump(block, arguments.to_vec()));
                }
                ControlFlow::Return(results) => {
                    self.leave();
                    return self.return_to_caller(results.to_vec());
                }
                ControlFlow::Trap(CraneliftTrap::User(code)) => {
                    return Err(Stop::Outcome(Outcome::Trapped(code, func.srcloc(inst))));
                }
                other => return Err(anyhow!("the interpreter stopped at {other:?}").into()),
            },
        };
        Ok(self.proceed(inst, results))
    }

    fn compute(&mut self, inst: Inst, arguments: &[DataValue]) -> Result<ControlFlow<'a>, Stop> {
        let func = self.func();
        let flow = step(&mut self.state, DfgInstructionContext::new(inst, &func.dfg))
            .context("cannot interpret")?;
        let results: &[_] = if let ControlFlow::Assign(results) = &flow {
            results
        } else {
            &[]
        };
        self.watcher.compute(func, inst, arguments, results)?;
        Ok(flow)
    }

    fn proceed(&mut self, inst: Inst, results: Vec<DataValue>) -> Next {
        let func = self.func();
        if let Some(table) = func.dfg.insts[inst].exception_table() {
            return self.follow(*func.dfg.exception_tables[table].normal_return(), &results);
        }
        self.state
            .current_frame_mut()
            .set_all(func.dfg.inst_results(inst), results);
        Next::Inst(
            func.layout
                .next_inst(inst)
                .expect("a block ends in a terminator"),
        )
    }

    /// Takes an edge of a `try_call`. `produced` is its results or its payload.
    fn follow(&mut self, edge: BlockCall, produced: &[DataValue]) -> Next {
        let pool = &self.func().dfg.value_lists;
        let argument = |argument| match argument {
            BlockArg::Value(value) => self.state.current_frame().get(value).clone(),
            BlockArg::TryCallRet(index) | BlockArg::TryCallExn(index) => {
                produced[index as usize].clone()
            }
        };
        self.jump(edge.block(pool), edge.args(pool).map(argument).collect())
    }

    fn jump(&mut self, block: cranelift_codegen::ir::Block, arguments: Vec<DataValue>) -> Next {
        let func = self.func();
        self.watcher.arrive(func, block);
        self.state
            .current_frame_mut()
            .set_all(func.dfg.block_params(block), arguments);
        Next::Inst(
            func.layout
                .first_inst(block)
                .expect("a block ends in a terminator"),
        )
    }

    fn enter(&mut self, func: &'a Function, arguments: Vec<DataValue>) -> Result<Next, Stop> {
        if self.callers.len() > DEEPEST_CALL {
            return Err(Stop::Outcome(Outcome::RanOutOfStack));
        }
        let first_slot = self.memory.next_slot();
        self.watcher.enter(func, first_slot)?;
        self.watcher
            .begin(func, &arguments, self.callers.len(), first_slot)?;
        self.state.push_frame(func);
        self.memory.enter(func);
        Ok(self.jump(
            func.layout
                .entry_block()
                .context("a function has no body")?,
            arguments,
        ))
    }

    fn leave(&mut self) {
        self.state.pop_frame();
        self.memory.leave();
        self.watcher.leave();
    }

    fn return_to_caller(&mut self, results: Vec<DataValue>) -> Result<Next, Stop> {
        self.watcher.end(self.callers.len(), Some(&results))?;
        let Some(call) = self.callers.pop() else {
            return Ok(Next::End(results));
        };
        self.watcher.resume(self.func(), call);
        Ok(self.proceed(call, results))
    }

    fn code_address(&mut self, name: String) -> u64 {
        let index = self
            .names
            .iter()
            .position(|known| *known == name)
            .unwrap_or(self.names.len());
        self.names
            .extend((index == self.names.len()).then_some(name));
        CODE + index as u64
    }

    fn call(&mut self, inst: Inst, mut arguments: Vec<DataValue>) -> Result<Next, Stop> {
        let func = self.func();
        let signature = &func.dfg.signatures[func
            .dfg
            .call_signature(inst)
            .context("cannot switch stacks")?];
        let address = match func.dfg.insts[inst] {
            InstructionData::Call { func_ref, .. } | InstructionData::TryCall { func_ref, .. } => {
                self.code_address(spell(func, &func.dfg.ext_funcs[func_ref].name))
            }
            _ => signed(&arguments.remove(0)) as u64,
        };
        let index = address.wrapping_sub(CODE) as usize;
        let name = self
            .names
            .get(index)
            .cloned()
            .ok_or_else(|| broken("it calls what is no function"))?;
        match func.dfg.insts[inst].opcode().is_return() {
            true => self.leave(),
            false => self.callers.push(inst),
        }
        match self.functions.get(index) {
            Some(callee) if callee.signature == *signature => return self.enter(callee, arguments),
            Some(_) => return Err(broken("it calls a function with the wrong signature")),
            None => {}
        }

        let mut cells = world::to_cells(&arguments, signature);
        if let Ok(libcall) = name.trim_start_matches('%').parse::<LibCall>() {
            self.memory.libcall(libcall, &mut cells, self.watcher)?;
        } else {
            self.watcher.call_outside(&name, &arguments)?;
            let mut caller = Interpreted {
                memory: &mut self.memory,
                watcher: self.watcher,
                stop: None,
            };
            let signature = signature.clone();
            match (UnknownFunction { name, signature }).call(&mut cells, &mut caller) {
                Ok(()) => self.memory.check_readonly()?,
                Err(Exit::Throw(exception)) => return self.throw(exception),
                Err(exit) => return Err(caller.stop.unwrap_or(Stop::Outcome(exit.into()))),
            }
        }
        self.return_to_caller(world::from_cells(&cells, &signature.returns))
    }

    fn throw(&mut self, world::Exception { tag, payload }: world::Exception) -> Result<Next, Stop> {
        while let Some(call) = self.callers.pop() {
            self.watcher.end(self.callers.len() + 1, None)?;
            self.watcher.resume(self.func(), call);
            let dfg = &self.func().dfg;
            let table = dfg.insts[call]
                .exception_table()
                .map(|table| &dfg.exception_tables[table]);
            if let Some(edge) = table.and_then(|table| self.find_handler(table, tag)) {
                return Ok(self.follow(
                    edge,
                    &payload.map(|word| clif::from_bits(word.into(), types::I64)),
                ));
            }
            self.leave();
        }
        Err(Stop::Outcome(Outcome::Threw { tag, payload }))
    }

    fn find_handler(&self, table: &ExceptionTableData, tag: u32) -> Option<BlockCall> {
        let mut context = None;
        for item in table.items() {
            match item {
                ExceptionTableItem::Context(value) => {
                    context = Some(clif::to_bits(self.state.current_frame().get(value)) as u64);
                }
                ExceptionTableItem::Tag(caught, edge) if caught.as_u32() == tag => {
                    if let Some(context) = context {
                        world::note_context(context, is_private(context));
                    }
                    return Some(edge);
                }
                ExceptionTableItem::Tag(..) => {}
                ExceptionTableItem::Default(edge) => return Some(edge),
            }
        }
        None
    }
}

/// What `enable_nan_canonicalization` makes of a result in native code.
fn canonical(opcode: Opcode, lane_type: Type, result: DataValue) -> DataValue {
    use Opcode::{
        Ceil, Fadd, Fdemote, Fdiv, Floor, Fma, Fmax, Fmin, Fmul, Fpromote, Fsub, Nearest, Sqrt,
        Trunc,
    };
    let is_arithmetic = matches!(
        opcode,
        Fadd | Fsub
            | Fmul
            | Fdiv
            | Fma
            | Fmin
            | Fmax
            | Sqrt
            | Ceil
            | Floor
            | Trunc
            | Nearest
            | Fpromote
            | Fdemote
    );
    match result {
        DataValue::F32(x) if is_arithmetic && x.is_nan() => DataValue::F32(Ieee32::NAN),
        DataValue::F64(x) if is_arithmetic && x.is_nan() => DataValue::F64(Ieee64::NAN),
        DataValue::V128(mut bytes) if is_arithmetic => {
            for lane in bytes.chunks_mut(lane_type.bytes() as usize) {
                if <[u8; 4]>::try_from(&*lane).is_ok_and(|bits| f32::from_le_bytes(bits).is_nan()) {
                    lane.copy_from_slice(&Ieee32::NAN.bits().to_le_bytes());
                } else if <[u8; 8]>::try_from(&*lane)
                    .is_ok_and(|bits| f64::from_le_bytes(bits).is_nan())
                {
                    lane.copy_from_slice(&Ieee64::NAN.bits().to_le_bytes());
                }
            }
            DataValue::V128(bytes)
        }
        _ => result,
    }
}

fn signed(value: &DataValue) -> i128 {
    let spare = 128 - value.ty().bits();
    (clif::to_bits(value) << spare) as i128 >> spare
}
