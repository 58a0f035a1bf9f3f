//! Times calls natively, before and after optimising.

mod costs;
mod report;
mod statistics;

use std::time::{Duration, Instant};

use anyhow::Result;
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{
    AbiParam, ExtFuncData, ExternalName, Function, InstBuilder, Signature, UserFuncName,
};
use cranelift_codegen::isa::TargetIsa;

pub use self::costs::{Costs, fastest};
pub use self::report::Report;
use self::statistics::Comparison;
use crate::native::{Executable, Outside};
use crate::outcome::Outcome;

/// A sample repeats its call until it takes this long.
const SHORTEST_SAMPLE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
pub struct Effort {
    /// How many samples to take of each side.
    pub runs: usize,
    /// For one call, or one sample.
    pub time_limit: Duration,
}

/// One side's machine code.
pub struct Subject {
    executable: Executable,
    /// For each function that is timed, its position and that of its repeater.
    entries: Vec<[usize; 2]>,
}

impl Subject {
    /// `timed` are positions in `functions`.
    pub fn new(isa: &dyn TargetIsa, mut functions: Vec<Function>, timed: &[usize]) -> Result<Self> {
        let mut entries = Vec::new();
        for &position in timed {
            entries.push([position, functions.len()]);
            functions.push(repeater(isa, &functions[position], functions.len()));
        }
        Ok(Self {
            executable: Executable::link(isa, &functions, entries.as_flattened(), Outside::System)?,
            entries,
        })
    }

    fn call(&self, index: usize, arguments: &[DataValue], limit: Duration) -> Outcome {
        self.executable
            .call(self.entries[index][0], arguments, Some(limit))
    }

    fn time(
        &self,
        index: usize,
        arguments: &[DataValue],
        count: i64,
        limit: Duration,
    ) -> Result<Duration, Outcome> {
        let (arguments, start) = (
            [&[DataValue::I64(count)], arguments].concat(),
            Instant::now(),
        );
        match self
            .executable
            .call(self.entries[index][1], &arguments, Some(limit))
        {
            Outcome::Returned(_) => Ok(start.elapsed()),
            failure => Err(failure),
        }
    }
}

/// Times the call of the subjects' entry `index`, if both return the same. Otherwise it says why
/// not.
pub fn compare(
    subjects: &[Subject; 2],
    index: usize,
    arguments: &[DataValue],
    effort: Effort,
    tick: impl FnMut(),
) -> Result<Comparison, String> {
    match subjects
        .each_ref()
        .map(|subject| subject.call(index, arguments, effort.time_limit))
    {
        [Outcome::RanOutOfTime, _] => Err(format!(
            "it did not end within {} seconds",
            effort.time_limit.as_secs()
        )),
        [before, after] if before != after => Err(format!(
            "it gives {before} before optimising, and {after} after"
        )),
        [Outcome::Returned(_), _] => sample(subjects, index, arguments, effort, tick)
            .map_err(|outcome| format!("when it is repeated it ends with `{outcome}`")),
        [outcome, _] => Err(format!("it ends with `{outcome}`")),
    }
}

/// It fails with the outcome of a repetition that did not return.
fn sample(
    subjects: &[Subject; 2],
    index: usize,
    arguments: &[DataValue],
    Effort {
        runs,
        time_limit: limit,
    }: Effort,
    mut tick: impl FnMut(),
) -> Result<Comparison, Outcome> {
    let mut counts = [1; 2];
    for (subject, count) in subjects.iter().zip(&mut counts) {
        while subject.time(index, arguments, *count, limit)? < SHORTEST_SAMPLE {
            *count *= 2;
        }
    }
    let mut pairs = vec![[0.0; 2]; runs];
    for (run, pair) in pairs.iter_mut().enumerate() {
        // Neither side always goes first.
        for side in [run % 2, 1 - run % 2] {
            pair[side] = subjects[side]
                .time(index, arguments, counts[side], limit)?
                .as_secs_f64()
                / counts[side] as f64;
        }
        tick();
    }
    Ok(Comparison::of(&pairs))
}

/// A function that takes a count and the arguments of `callee`, and calls it that often.
fn repeater(isa: &dyn TargetIsa, callee: &Function, number: usize) -> Function {
    let types = [I64]
        .into_iter()
        .chain(callee.signature.params.iter().map(|param| param.value_type));
    let signature = Signature {
        params: types.clone().map(AbiParam::new).collect(),
        ..Signature::new(isa.default_call_conv())
    };
    let mut func = Function::with_name_signature(
        UserFuncName::testcase(format!("repeater {number}")),
        signature,
    );
    let name = match &callee.name {
        UserFuncName::User(name) => {
            ExternalName::User(func.declare_imported_user_function(name.clone()))
        }
        UserFuncName::Testcase(name) => ExternalName::TestCase(name.clone()),
    };
    let signature = func.import_signature(callee.signature.clone());
    let callee = func.import_function(ExtFuncData {
        name,
        signature,
        colocated: false,
        patchable: false,
    });

    let [entry, body, end] = [(); 3].map(|()| func.dfg.make_block());
    let params: Vec<_> = types
        .map(|ty| func.dfg.append_block_param(entry, ty))
        .collect();
    let (count, mut at) = (
        func.dfg.append_block_param(body, I64),
        FuncCursor::new(&mut func),
    );
    at.insert_block(entry);
    at.ins().jump(body, &[params[0].into()]);
    at.insert_block(body);
    at.ins().call(callee, &params[1..]);
    let left = at.ins().iadd_imm_s(count, -1);
    at.ins().brif(left, body, &[left.into()], end, &[]);
    at.insert_block(end);
    at.ins().return_(&[]);
    func
}
