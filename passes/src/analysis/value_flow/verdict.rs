//! Whether the iterations of a loop could run in any order, after Tu and Padua's section 6.
//!
//! A dependence that the loop carries does not count if its array can be private, because each read
//! is covered by a write in the same iteration, or if the array only accumulates. Nor does a scalar
//! that has a closed form or accumulates.

use cranelift_codegen::ir::{Block, Inst, Value};

use super::Model;
use super::conflicts::Level;
use crate::analysis::control::Loop;
use crate::analysis::gated::Node;
use crate::clif::effects::Effects;
use crate::presburger::Result;

pub enum Verdict {
    Parallel {
        private: Vec<Node>,
        reduced_arrays: Vec<Node>,
        reduced_values: Vec<Value>,
        apart: Vec<(Node, Node)>,
    },
    /// From one reference to another.
    Carries(usize, usize),
    CarriesValue(Value),
    /// It does something that is not a plain load or store.
    Acts(Inst),
    OpenEnded,
    Unknown,
}

impl Model<'_> {
    pub fn verdict(&mut self, lp: Loop) -> Verdict {
        self.with_own_assumptions(|this| this.judge(lp).unwrap_or(Verdict::Unknown))
    }

    pub(super) fn insts(&self, lp: Loop) -> Vec<Inst> {
        let blocks = self.cfg().loops().blocks(lp);
        blocks
            .iter()
            .flat_map(|&block| self.func().layout.block_insts(block))
            .collect()
    }

    fn judge(&mut self, lp: Loop) -> Result<Verdict> {
        if let Some(inst) = self.insts(lp).into_iter().find(|&inst| self.acts(inst)) {
            return Ok(Verdict::Acts(inst));
        }
        let (header, mut reduced_values) = (self.cfg().loops().header(lp), Vec::new());
        for &param in self.func().dfg.block_params(header) {
            if self.has_closed_form(param, header) {
                continue;
            }
            if !self.is_private_reduction(lp, param) {
                return Ok(Verdict::CarriesValue(param));
            }
            reduced_values.push(param);
        }
        if self.is_open_ended(lp)? {
            return Ok(Verdict::OpenEnded);
        }
        self.judge_arrays(lp, reduced_values)
    }

    /// Whether `inst` touches memory other than by a plain load or store.
    fn acts(&self, inst: Inst) -> bool {
        let (func, scope) = (self.func(), self.prover.analyses.scope);
        if self.prover.plain_access(inst).is_some() {
            return false;
        }
        let effects = if func.dfg.insts[inst].opcode().is_call() {
            scope.summary(func, inst).effects_of_call(&[], |_| false)
        } else {
            scope.effects(func, inst)
        };
        effects.intersects(Effects::READS | Effects::WRITES) || self.reference_of(inst).is_some()
    }

    fn has_closed_form(&mut self, param: Value, header: Block) -> bool {
        let (node, depth) = (self.prover.node(param), self.depth(header));
        let pieces = self.value(node, header);
        let vars = pieces
            .iter()
            .flat_map(|(when, value)| when.vars().chain(value.vars()));
        !self.any_varies_below(vars, depth - 1)
            || self.prover.at_iteration(node, depth, node).is_some()
    }

    /// The verdict on a loop that nothing but its accesses could keep serial.
    fn judge_arrays(&mut self, lp: Loop, reduced_values: Vec<Value>) -> Result<Verdict> {
        let nest = self.cfg().loops();
        let depth = nest.depth(nest.header(lp));
        let is_inside = |&index: &usize| nest.contains(lp, self.references[index].block);
        let inside: Vec<_> = (0..self.references.len()).filter(is_inside).collect();
        let (mut private, mut reduced_arrays) = (Vec::new(), Vec::new());
        for (&from, &to) in inside
            .iter()
            .flat_map(|to| inside.iter().map(move |from| (from, to)))
        {
            let array = self.element(from)?.array;
            let is_one_array = array == self.element(to)?.array;
            let is_settled =
                is_one_array && (private.contains(&array) || reduced_arrays.contains(&array));
            let writes = self.references[from].is_write || self.references[to].is_write;
            if !writes || !self.may_meet(from, to) || is_settled {
                continue;
            }
            let domain = self.domain(self.references[to].block)?;
            if self
                .conflicts(
                    from,
                    to,
                    Level {
                        shared: depth - 1,
                        is_carried: true,
                    },
                    &domain,
                )?
                .is_empty()
            {
                continue;
            }
            let is_use = |&index: &usize| {
                self.element(index)
                    .is_ok_and(|element| element.array == array)
            };
            let uses: Vec<_> = inside.iter().copied().filter(is_use).collect();
            let is_whole = is_one_array && self.level_of(array) < depth;
            if is_whole && self.can_be_private(&uses, depth)? {
                private.push(array);
            } else if is_whole
                && self.only_accumulates(lp, &uses)
                && self.are_in_step(&uses, depth)?
            {
                reduced_arrays.push(array);
            } else {
                return Ok(Verdict::Carries(from, to));
            }
        }
        let inherited = self
            .apart_for_values
            .iter()
            .filter(|pair| !self.apart.contains(pair));
        let apart = self.apart.iter().chain(inherited).copied().collect();
        Ok(Verdict::Parallel {
            private,
            reduced_arrays,
            reduced_values,
            apart,
        })
    }
}
