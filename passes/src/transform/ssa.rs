//! Turns variables into SSA values, by Cytron and others' φ placement and renaming.
//!
//! A φ becomes a block parameter only once something reads it, so the form is pruned without a
//! liveness analysis.

use cranelift_codegen::entity::{PrimaryMap, SecondaryMap};
use cranelift_codegen::ir::{Block, Function, Inst, Type, Value};
use cranelift_codegen::packed_option::PackedOption;
use rustc_hash::FxHashMap;

use super::Editor;
use crate::analysis::control::ControlFlow;
use crate::analysis::sparse::{Definition, Merge, Reaching, Variable};
use crate::clif::duplicate::Duplicate;
use crate::clif::{self, constant};
use crate::multimap::Multimap;

/// How many variables may be renamed at once: a block holds at most 2¹⁶ parameters.
pub fn room_for_variables(func: &Function) -> usize {
    let most = func.layout.blocks().map(|block| func.dfg.num_block_params(block)).max();
    usize::from(u16::MAX).saturating_sub(most.unwrap_or(0))
}

/// Its user enters the blocks in the dominator tree's preorder, reading and assigning as it goes.
pub struct Renamer<'a> {
    flow: &'a ControlFlow,
    reaching: Reaching<'a, Value>,
    types: &'a PrimaryMap<Variable, Type>,
    params: FxHashMap<Merge, Value>,
    /// In the order in which they became parameters, which their arguments must follow.
    merges: Vec<Merge>,
    zeros: FxHashMap<Type, Value>,
}

impl<'a> Renamer<'a> {
    pub fn new(
        flow: &'a ControlFlow,
        types: &'a PrimaryMap<Variable, Type>,
        assignments: &[(Variable, Block)],
    ) -> Self {
        let reaching = Reaching::new(flow, assignments);
        Self {
            flow,
            reaching,
            types,
            params: FxHashMap::default(),
            merges: Vec::new(),
            zeros: FxHashMap::default(),
        }
    }

    pub fn enter(&mut self, block: Block) {
        self.reaching.enter(block);
    }

    pub fn assign(&mut self, variable: Variable, value: Value) {
        self.reaching.assign(variable, value);
    }

    /// A variable that was never assigned is zero.
    pub fn read(&mut self, func: &mut Function, variable: Variable) -> Value {
        self.value_of(func, variable, self.reaching.current(variable))
    }

    /// Passes each new parameter its arguments, which may call for more parameters.
    pub fn finish(mut self, func: &mut Function) {
        let mut done = 0;
        while let Some(&Merge { variable, block }) = self.merges.get(done) {
            for edge in self.flow.incoming(block) {
                let value = self.value_of(func, variable, self.reaching.at_end(variable, edge.from));
                edge.append_arg(func, value);
            }
            done += 1;
        }
    }

    fn value_of(&mut self, func: &mut Function, variable: Variable, definition: Definition<Value>) -> Value {
        let ty = self.types[variable];
        match definition {
            Definition::Assigned(value) => value,
            Definition::Merge(block) => *self.params.entry(Merge { variable, block }).or_insert_with(|| {
                self.merges.push(Merge { variable, block });
                func.dfg.append_block_param(block, ty)
            }),
            Definition::Initial => *self.zeros.entry(ty).or_insert_with(|| {
                let first = clif::first_inst(func, self.flow.entry());
                constant::zero(&mut clif::before(func, first), ty)
            }),
        }
    }
}

/// Restores SSA after blocks or values have been duplicated: a value and its copies are assignments of one variable.
#[derive(Default)]
pub struct Repair {
    room: Option<usize>,
    variables: SecondaryMap<Value, PackedOption<Variable>>,
    types: PrimaryMap<Variable, Type>,
    assignments: Vec<(Block, (Variable, Value))>,
    /// The instructions that assign a variable in the middle of a block.
    redefinitions: SecondaryMap<Inst, PackedOption<Variable>>,
}

impl Repair {
    /// Whether one more variable fits, beside the values of `region`.
    pub fn has_room(&mut self, func: &Function, region: &[Block]) -> bool {
        let room = *self.room.get_or_insert_with(|| room_for_variables(func));
        self.types.len() + region.iter().flat_map(|&block| clif::values_of(func, block)).count() < room
    }

    /// Copies `region`, and takes note of it.
    pub fn duplicate(&mut self, func: &mut Function, region: &[Block]) -> Duplicate {
        let copy = Duplicate::of(func, region);
        for &block in region {
            for value in clif::values_of(func, block) {
                let variable = self.variable(func, value, block);
                self.assignments.push((copy.blocks[&block], (variable, copy.value(value))));
            }
        }
        copy
    }

    /// Notes that `copy`, an instruction's only result, stands for `value` from there on.
    pub fn redefine(&mut self, func: &Function, value: Value, copy: Value) {
        let variable = self.variable(func, value, clif::defining_block(func, value));
        self.redefinitions[func.dfg.value_def(copy).unwrap_inst()] = variable.into();
    }

    fn variable(&mut self, func: &Function, value: Value, block: Block) -> Variable {
        self.variables[value].expand().unwrap_or_else(|| {
            let variable = self.types.push(func.dfg.value_type(value));
            self.variables[value] = variable.into();
            self.assignments.push((block, (variable, value)));
            variable
        })
    }

    /// Makes each use name the original or copy that reaches it. One always does, as the original did.
    pub fn finish(mut self, editor: &mut Editor) {
        if self.types.is_empty() {
            return;
        }
        editor.settle_flow();
        let (flow, func) = (editor.flow(), &mut editor.func);
        self.assignments.retain(|&(block, _)| flow.is_reachable(block));
        let redefined = (self.redefinitions.iter())
            .filter_map(|(inst, variable)| Some((variable.expand()?, func.layout.inst_block(inst)?)));
        let places: Vec<_> = self
            .assignments
            .iter()
            .map(|&(block, (variable, _))| (variable, block))
            .chain(redefined)
            .collect();
        let assignments = Multimap::new(&self.assignments);
        let mut renamer = Renamer::new(&flow, &self.types, &places);
        let mut operands = Vec::new();
        for &block in flow.dominators().preorder() {
            renamer.enter(block);
            assignments[block].iter().for_each(|&(variable, value)| renamer.assign(variable, value));
            let mut next = func.layout.first_inst(block);
            while let Some(inst) = next {
                let mut uses_variable = false;
                clif::for_each_operand(&func.dfg, inst, |value| {
                    uses_variable |= self.variables[value].is_some()
                });
                if uses_variable {
                    operands.extend(func.dfg.inst_values(inst));
                    for operand in &mut operands {
                        if let Some(variable) = self.variables[*operand].expand() {
                            *operand = renamer.read(func, variable);
                        }
                    }
                    func.dfg.overwrite_inst_values(inst, operands.drain(..));
                }
                if let Some(variable) = self.redefinitions[inst].expand() {
                    renamer.assign(variable, func.dfg.first_result(inst));
                }
                next = func.layout.next_inst(inst);
            }
        }
        renamer.finish(func);
    }
}
