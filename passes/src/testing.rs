//! What the tests of several analyses share: building functions, running them slowly, and asking
//! z3.

use std::io::Write;
use std::process::{Command, Stdio};

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Endianness, Function, Inst, InstructionData, Value};
use cranelift_codegen::settings;
use cranelift_frontend::FunctionBuilder;
use fastrand::Rng;

use crate::analysis::gated::{Gated, Kind, Node};
use crate::analysis::{Analyses, Cache};
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::clif::fold::{self, Folded};
use crate::clif::target::Target;
use crate::program::{CallGraph, PreparedFunction, Scope};

/// A target of which only the byte order is known.
const LITTLE_ENDIAN: Target = Target {
    byte_order: Some(Endianness::Little),
    ..Target::UNKNOWN
};

/// What a run has computed so far.
pub type Values = SecondaryMap<Value, Constant>;

/// Scrambles `seed` first, so that neighbouring seeds give unrelated streams.
pub fn scrambled_rng(seed: u64) -> Rng {
    Rng::with_seed(Rng::with_seed(seed).u64(..))
}

/// Seals the blocks of `builder`, and finalises its function for the host.
pub fn finish(mut builder: FunctionBuilder) {
    let isa = cranelift_native::builder()
        .unwrap()
        .finish(settings::Flags::new(settings::builder()))
        .unwrap();
    builder.seal_all_blocks();
    builder.finalize(isa.frontend_config());
}

pub fn parse(text: &str) -> Function {
    match cranelift_reader::parse_functions(text) {
        Ok(mut functions) => functions.remove(0),
        Err(error) => panic!("{error} in {text}"),
    }
}

/// Lends `ask` the analyses of `func`, as the only function of its program.
pub fn with_analyses<T>(func: Function, ask: impl FnOnce(Analyses) -> T) -> T {
    let mut program = CallGraph::new(LITTLE_ENDIAN, Default::default());
    let id = program.add(None, PreparedFunction::new(func, LITTLE_ENDIAN), true);
    let scope = Scope::new(&program, id);
    let cache = Cache::default();
    ask(Analyses::new(program.body(id), &scope, &cache))
}

/// Fails unless a test has confirmed `least` claims, since an analysis that made none would pass.
#[track_caller]
pub fn assert_enough(what: &str, confirmed: usize, least: usize) {
    println!("{confirmed} {what}");
    assert!(
        confirmed >= least,
        "only {confirmed} {what} were put to the test"
    );
}

/// The values with which a run of `func` starts. Each argument is cut to its parameter's width.
pub fn entry_values(func: &Function, arguments: impl IntoIterator<Item = u128>) -> Values {
    let mut values = Values::with_default(Constant::flag(false));
    let params = func.dfg.block_params(clif::entry(func));
    for (&param, argument) in params.iter().zip(arguments) {
        values[param] = Constant::new(func.dfg.value_type(param), argument);
    }
    values
}

/// The one result of a pure instruction. `None` if it traps, or cannot be folded.
pub fn compute(func: &Function, inst: Inst, values: &Values) -> Option<Constant> {
    let data = &func.dfg.insts[inst];
    let result = func.dfg.first_result(inst);
    if let InstructionData::UnaryImm { .. } = data {
        return Some(Constant::of(func, result).unwrap());
    }
    let operands: Vec<_> = func
        .dfg
        .inst_args(inst)
        .iter()
        .map(|&arg| values[arg])
        .collect();
    let Folded::One(value) = fold::fold(data, func.dfg.value_type(result), &operands)? else {
        return None;
    };
    Some(value)
}

/// Computes the result of each of `insts` that has one. None of them may trap.
pub fn compute_all(func: &Function, insts: impl IntoIterator<Item = Inst>, values: &mut Values) {
    for inst in insts {
        if let &[result] = func.dfg.inst_results(inst) {
            values[result] = compute(func, inst, values).unwrap();
        }
    }
}

/// What a node that does not vary with its loop comes to, as a guard would compute it.
pub fn evaluate(gated: &Gated, node: Node, values: &Values) -> Constant {
    let term = &gated.graph[node];
    let operands: Vec<_> = term
        .operands
        .iter()
        .map(|&operand| evaluate(gated, operand, values))
        .collect();
    match term.kind {
        Kind::Constant(constant) => constant,
        Kind::Opaque(value) => values[value],
        Kind::Test(cond) => Constant::flag(fold::compare(cond, operands[0], operands[1])),
        Kind::Gamma => operands[if operands[0].bits() != 0 { 1 } else { 2 }],
        Kind::Operation(data, 0)
            if let Some(Folded::One(result)) = fold::fold(&data, term.ty, &operands) =>
        {
            result
        }
        kind => panic!("a guard cannot compute {kind:?}"),
    }
}

/// The edge by which a run leaves `block`, unless it ends there.
pub fn chosen_edge(func: &Function, block: Block, values: &Values) -> Option<Edge> {
    let branch = clif::terminator(func, block);
    let index = match edges::selector(func, branch) {
        Some(selector) => edges::taken(func, branch, values[selector].bits()),
        None => 0,
    };
    edges::leaving(func, block).nth(index)
}

/// Passes the arguments of `edge`, and returns the block that it enters.
pub fn follow(func: &Function, edge: Edge, values: &mut Values) -> Block {
    // Read every argument first, since a parameter may be passed to another.
    let arguments: Vec<_> = edge
        .args(func)
        .map(|arg| values[arg.as_value().unwrap()])
        .collect();
    let target = edge.target(func);
    for (&param, argument) in func.dfg.block_params(target).iter().zip(arguments) {
        values[param] = argument;
    }
    target
}

/// What z3 prints for `script`.
pub fn z3(options: &[&str], script: &str) -> String {
    let mut command = Command::new("z3");
    command
        .arg("-in")
        .args(options)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut z3 = command.spawn().expect("z3 is installed");
    z3.stdin
        .take()
        .unwrap()
        .write_all(script.as_bytes())
        .unwrap();
    String::from_utf8(z3.wait_with_output().unwrap().stdout).unwrap()
}
