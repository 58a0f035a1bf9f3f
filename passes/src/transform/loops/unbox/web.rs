//! The parameters that carry one boxed variable round a loop, and all that defines or uses them.

use cranelift_codegen::ir::{Inst, Value, ValueDef};

use super::boxing::{Chain, MAX_STEPS, Step};
use crate::analysis::Analyses;
use crate::analysis::loops::NaturalLoop;
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::multimap::Multimap;

/// The most parameters in one web.
const MAX_PARAMS: usize = 12;
/// A parameter with more edges or uses than this is left alone.
const MAX_DEGREE: usize = 32;

/// The instructions that use each value, once for each use.
pub type Users = Multimap<Value, Inst>;

pub struct Web {
    pub params: Vec<Value>,
    /// What the hot paths of the loop pass to them.
    pub boxed: Vec<Value>,
    /// What comes from outside the loop, from its cold blocks, or from constants.
    pub foreign: Vec<(Edge, Value)>,
}

impl Web {
    /// Returns the web of the header's `param`, if the loop boxes all that its hot paths pass.
    pub fn of(analyses: Analyses, lp: &NaturalLoop, param: Value) -> Option<Self> {
        let Analyses { func, cfg, .. } = analyses;
        let mut web = Self {
            params: vec![param],
            boxed: Vec::new(),
            foreign: Vec::new(),
        };
        let mut next = 0;
        while let Some(&param) = web.params.get(next) {
            next += 1;
            let incoming = cfg.incoming(clif::defining_block(func, param));
            let position = func.dfg.value_def(param).num();
            if next > MAX_PARAMS
                || incoming.len() > MAX_DEGREE
                || !analyses.scope.work.try_spend(incoming.len() + position)
            {
                return None;
            }
            for &edge in incoming {
                // Nothing can be computed on the edge of a `try_call`.
                let branch = clif::terminator(func, edge.from);
                if func.dfg.insts[branch].opcode().is_call() {
                    return None;
                }
                web.add_source(analyses, lp, edge, edge.value(func, position)?)?;
            }
        }
        (!web.boxed.is_empty()).then_some(web)
    }

    fn add_source(
        &mut self,
        analyses: Analyses,
        lp: &NaturalLoop,
        edge: Edge,
        value: Value,
    ) -> Option<()> {
        let func = analyses.func;
        let is_foreign = !lp.defines(func, value)
            || func.layout.is_cold(clif::defining_block(func, value))
            || Constant::of(func, value).is_some();
        if is_foreign {
            self.foreign.push((edge, value));
            return Some(());
        }
        let list = match func.dfg.value_def(value) {
            ValueDef::Param(..) => &mut self.params,
            _ => {
                let mut boxings = boxings(analyses, value);
                boxings.find(|(_, chain)| chain[0].changes_form())?;
                &mut self.boxed
            }
        };
        if !list.contains(&value) {
            list.push(value);
        }
        Some(())
    }

    /// Returns the uses of `param`, other than passing it to the web's own parameters.
    pub fn uses(&self, analyses: Analyses, users: &Users, param: Value) -> Option<Vec<Inst>> {
        let func = analyses.func;
        if users[param].len() > MAX_DEGREE {
            return None;
        }
        let stays_in_web = |inst| {
            let passes_within = |edge: Edge| {
                let params = func.dfg.block_params(edge.target(func));
                let mut pairs = edge.args(func).zip(params);
                pairs.all(|(arg, to)| arg != param.into() || self.params.contains(to))
            };
            let opcode = func.dfg.insts[inst].opcode();
            opcode.is_branch()
                && !opcode.is_call()
                && !func.dfg.inst_args(inst).contains(&param)
                && edges::leaving(func, clif::block_of(func, inst)).all(passes_within)
        };
        let uses = users[param].iter().copied();
        Some(uses.filter(|&inst| !stays_in_web(inst)).collect())
    }
}

/// Returns each way to see `value` as a payload and the chain that boxes it, shortest first.
pub fn boxings(analyses: Analyses, value: Value) -> impl Iterator<Item = (Value, Chain)> {
    let func = analyses.func;
    let longer = |(value, chain): &(Value, Chain)| {
        let (step, payload) = Step::of(func, func.dfg.value_def(*value).inst()?)?;
        let mut chain = chain.clone();
        chain.insert(0, step);
        Some((payload, chain))
    };
    let all = std::iter::successors(Some((value, Chain::new())), longer);
    all.skip(1).take(MAX_STEPS)
}

/// Returns the steps that start at `first`, each with its instruction. Each but the last has just
/// one use, which is the next.
pub fn unboxing(analyses: Analyses, users: &Users, first: Inst) -> Vec<(Step, Inst)> {
    let func = analyses.func;
    let mut steps = Vec::new();
    let mut inst = first;
    while let Some((step, _)) = Step::of(func, inst) {
        steps.push((step, inst));
        match users[func.dfg.first_result(inst)] {
            [next] if steps.len() < MAX_STEPS => inst = next,
            _ => break,
        }
    }
    steps
}
