//! Loops that do nothing but sweep over arrays, element by element.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, Value};

use super::Candidate;
use super::main_loop::Request;
use crate::analysis::control::ControlFlow;
use crate::analysis::symbolic::{CountedExit, Iterations, Linear, Point, Prover};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::edges::Edge;
use crate::clif::effects::Effects;
use crate::program::Scope;

/// Why a loop is left alone.
pub type Reason = &'static str;

/// It has one exit, which is counted and at its bottom, and nothing in it can trap.
pub struct UnitStrideLoop {
    exit: CountedExit,
    /// With the conditions for `streams` to be right.
    pub iterations: Iterations,
    /// In the order in which each iteration makes them.
    pub streams: Vec<Stream>,
}

/// An access that moves up by its own size in each iteration.
#[derive(Clone, Copy)]
pub struct Stream {
    pub inst: Inst,
    pub access: Access,
    /// With the access's offset.
    pub address: Linear,
}

/// What can be seen without the prover.
pub fn check_shape(
    func: &Function,
    cfg: &ControlFlow,
    scope: &Scope,
    this: &Candidate,
) -> Result<(), Reason> {
    let (mut exits, mut latches) = (this.exits(cfg), this.latches(cfg));
    let (Some(exit), None, Some(latch), None) =
        (exits.next(), exits.next(), latches.next(), latches.next())
    else {
        return Err("it has more than one exit or back edge");
    };
    let obstacle = |inst| match scope.access(func, inst) {
        Some(access) if !access.flags.notrap() => Some("an access may trap"),
        Some(_)
            if !cfg
                .dominators()
                .dominates(clif::block_of(func, inst), latch.from) =>
        {
            Some("an access is conditional")
        }
        Some(access) => {
            (func.dfg.value_type(access.address) != I64).then_some("its pointers are narrow")
        }
        None => (scope.effects(func, inst) != Effects::NONE)
            .then_some("it has a call, a check or an atomic"),
    };
    this.insts(func)
        .find_map(obstacle)
        .or((exit.from != latch.from).then_some("its test is not at its bottom"))
        .map_or(Ok(()), Err)
}

impl UnitStrideLoop {
    pub fn of(prover: &mut Prover, this: &Candidate) -> Result<Self, Reason> {
        let (func, exit) = (
            prover.gated.func,
            prover
                .gated
                .counted_exits(this.lp)
                .pop()
                .ok_or("it has no trip count")?,
        );
        let mut iterations = Iterations::reaching(&mut prover.gated, exit, this.header);
        let stream = |inst| {
            let access = prover
                .gated
                .plain_access(inst)
                .ok_or("an access is not in the target's byte order")?;
            let address = prover
                .gated
                .seen_at(access.address, clif::block_of(func, inst));
            let address = prover.gated.graph.plus(address, access.offset.into());
            let address = iterations
                .linear(prover.at(Point::start_of(this.header)), address)
                .ok_or("an address is not linear")?;
            let step = prover
                .gated
                .graph
                .as_constant(address.step)
                .map(|step| step.signed());
            if step == Some(access.ty.bytes().into()) {
                Ok(Stream {
                    inst,
                    access,
                    address,
                })
            } else {
                Err("an access does not step from element to element")
            }
        };
        let streams = this
            .insts(func)
            .filter(|&inst| Access::of(func, inst).is_some())
            .map(stream)
            .collect::<Result<_, _>>()?;
        Ok(Self {
            exit,
            iterations,
            streams,
        })
    }

    pub fn request(
        self,
        func: &Function,
        this: &Candidate,
        escaping: &EntitySet<Value>,
        multiple: u32,
        least: u32,
    ) -> Request {
        let exit = Edge {
            index: 1 - self.exit.stays.index,
            ..self.exit.stays
        };
        let is_passed = |value| exit.args(func).any(|arg| arg.as_value() == Some(value));
        let leaves_values = this
            .blocks
            .iter()
            .flat_map(|&block| clif::values_of(func, block))
            .any(|value| escaping.contains(value) || is_passed(value));
        Request {
            count: self.exit.count,
            multiple,
            least,
            conditions: self.iterations.conditions,
            exit: (!leaves_values).then_some(exit),
        }
    }
}
