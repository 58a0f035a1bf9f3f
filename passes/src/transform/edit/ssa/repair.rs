//! SSA repair: restores SSA form after blocks or values have been duplicated.
//!
//! ```text
//! block1:                             block1:
//!     v1 = ...; jump block3               v1 = ...; jump block3(v1)
//! block2:     ; a copy of block1  →   block2:
//!     v2 = ...; jump block3               v2 = ...; jump block3(v2)
//! block3:                             block3(v3):
//!     return v1                           return v3
//! ```
//!
//! A value and its copies are taken as assignments of one variable, which is then renamed.
//!
//! The block arguments that this takes are known only afterwards, and may be quadratic in the
//! copies. So a variable whose φs the function's budget cannot pay for is kept in a stack slot
//! instead, at one store for each assignment and one load for each use. The slot is new and nothing
//! else can see it. Only the conditions of Spectre guards, and values of unusual types, get their
//! φs whatever they cost.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::{EntitySet, PrimaryMap, SecondaryMap};
use cranelift_codegen::ir::{Block, Function, Inst, InstBuilder, StackSlot, Type, Value, ValueDef};
use cranelift_codegen::packed_option::PackedOption;
use smallvec::SmallVec;

use super::Renamer;
use crate::analysis::Analyses;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::{Growth, growth};
use crate::analysis::sparse::{LiveRange, Occurrences, Pruner, Variable};
use crate::clif::duplicate::Duplicate;
use crate::clif::labels;
use crate::clif::{self, constant};
use crate::multimap::Multimap;
use crate::transform::Editor;

/// The search for a variable's φs may follow this many edges, even once the work has run out.
const MIN_SEARCHED_EDGES: usize = 32;
/// A variable that needs no more arguments than this stays a value, since a slot would cost as
/// much.
const MAX_FREE_ARGUMENTS: usize = 8;

#[derive(Clone, Copy)]
struct Assignment {
    variable: Variable,
    value: Value,
}

/// The copies that a pass has made. The function is not in SSA form again until `finish`.
#[derive(Default)]
pub struct Repair {
    /// The limit on the number of variables, found on first use.
    room_for_variables: Option<usize>,
    /// The variable of each value that has been copied.
    variables: SecondaryMap<Value, PackedOption<Variable>>,
    types: PrimaryMap<Variable, Type>,
    /// The value that each variable was before it was copied.
    originals: PrimaryMap<Variable, Value>,
    /// Each assignment counts from the top of its block, since the block's own uses all follow it.
    assignments: Vec<(Block, Assignment)>,
    /// The instructions that assign a variable in the middle of a block.
    redefinitions: SecondaryMap<Inst, PackedOption<Variable>>,
}

/// Where each variable will be kept.
struct Placement {
    /// The φs of the variables that stay values.
    merges: Vec<(Block, Variable)>,
    /// The slots of the others.
    slots: SecondaryMap<Variable, Option<StackSlot>>,
}

impl Repair {
    /// Whether the budget allows `count` copies of `region`, for a rewrite at `inst`. If so they
    /// are paid for.
    #[must_use]
    pub fn afford(
        &mut self,
        editor: &mut Editor,
        inst: Inst,
        region: &[Block],
        count: u32,
    ) -> bool {
        self.afford_less(editor, inst, region, count, 0)
    }

    /// As `afford`, for copies that will then lose this much of their code.
    #[must_use]
    pub fn afford_less(
        &mut self,
        editor: &mut Editor,
        inst: Inst,
        region: &[Block],
        count: u32,
        lost_code: i64,
    ) -> bool {
        // Even measuring a region is work, and a pass may ask about a large one for each of many
        // edges.
        if !editor.scope.work.try_spend(1) {
            return false;
        }
        let func = editor.func();
        let value_count = region
            .iter()
            .flat_map(|&block| clif::values_of(func, block))
            .count();
        // What comes into a region tends to leave it, through a φ that joins it with its copy.
        let likely_arguments = Growth::arguments(2 * func.dfg.num_block_params(region[0]));
        let size = growth::size_of_blocks(func, region);
        let copies = Growth::of_code(i64::from(count) * size - lost_code);
        let steps = (size / growth::INSTRUCTION) as usize;
        editor.scope.work.record_spent(steps);
        self.has_room_for(func, value_count) && editor.afford(inst, copies + likely_arguments)
    }

    /// Whether this many more variables would fit among a block's parameters.
    pub fn has_room_for(&mut self, func: &Function, variables: usize) -> bool {
        let room = *self
            .room_for_variables
            .get_or_insert_with(|| super::room_for_variables(func));
        self.types.len() + variables <= room
    }

    /// Copies `region`, and notes each value of the copy as standing for its original. The copy may
    /// be entered only at its first block.
    pub fn duplicate(&mut self, func: &mut Function, region: &[Block]) -> Duplicate {
        let copy = Duplicate::of(func, region);
        for &block in region {
            let new_block = copy.blocks[&block];
            for original in clif::values_of(func, block) {
                let assignment = Assignment {
                    variable: self.variable_for(func, original, block),
                    value: copy.value(original),
                };
                self.assignments.push((new_block, assignment));
            }
        }
        copy
    }

    /// Notes that `copy`, an instruction's only result, stands for `value` from there on.
    pub fn redefine(&mut self, func: &mut Function, value: Value, copy: Value) {
        labels::copy(func, value, copy);
        let variable = self.variable_for(func, value, clif::defining_block(func, value));
        self.redefinitions[func.dfg.value_def(copy).unwrap_inst()] = variable.into();
    }

    /// Returns the variable of `value`, which `block` defines. It is made on first use.
    fn variable_for(&mut self, func: &Function, value: Value, block: Block) -> Variable {
        if let Some(variable) = self.variables[value].expand() {
            return variable;
        }
        let variable = self.types.push(func.dfg.value_type(value));
        self.originals.push(value);
        self.variables[value] = variable.into();
        let assignment = Assignment { variable, value };
        self.assignments.push((block, assignment));
        variable
    }

    /// Makes each use name the original or copy that reaches it. Some definition always reaches the
    /// use: the original dominated it, so every path to it passes through the original or a copy.
    pub fn finish(mut self, editor: &mut Editor) {
        if self.types.is_empty() {
            return;
        }
        // Renaming needs the new edges, and no aliases among the operands.
        editor.settle();
        let cfg = editor.cfg();
        self.assignments
            .retain(|&(block, _)| cfg.is_reachable(block));
        let assignments = Multimap::new(&self.assignments);
        let (occurrences, users) = self.find_occurrences(editor.func(), &cfg, &assignments);
        let Placement { merges, slots } = self.place_variables(editor, &cfg, &occurrences);

        let pointer_type = editor.target().pointer_type;
        let mut rewriter = Rewriter {
            func: editor.func_mut(),
            repair: &self,
            renamer: Renamer::new(&cfg, &self.types, merges),
            slots,
            pointer_type,
        };
        for &block in cfg.dominators().preorder() {
            rewriter.renamer.enter(block);
            for &Assignment { variable, value } in &assignments[block] {
                rewriter.assign(variable, value);
            }
            for &inst in &users[block] {
                rewriter.rewrite(inst);
            }
        }
        let params = rewriter.renamer.finish(rewriter.func);
        for (merge, param) in params {
            labels::copy(rewriter.func, self.originals[merge.variable], param);
        }
    }

    /// Gives each variable its φs if the budgets allow, and otherwise a slot.
    fn place_variables(
        &self,
        editor: &mut Editor,
        cfg: &ControlFlow,
        occurrences: &Occurrences,
    ) -> Placement {
        let mut pruner = Pruner::new(cfg, occurrences);
        let guarded = self.guarded_variables(editor.analyses());
        let mut merges = Vec::new();
        let mut slots = SecondaryMap::new();
        for (variable, &ty) in &self.types {
            let mut range = affordable_range(editor, &mut pruner, variable);
            // A slot would hide a guard's condition, and not every target can load and store an
            // uncommon type.
            if range.is_none() && (guarded.contains(variable) || !constant::is_common_type(ty)) {
                range = range_at_any_cost(editor, &mut pruner, variable);
            }
            match range {
                Some(range) => merges.extend(range.merges.iter().map(|&block| (block, variable))),
                None => slots[variable] = Some(new_slot(editor, ty)),
            }
        }
        Placement { merges, slots }
    }

    /// Returns the variables that a Spectre guard's condition is computed from. Later passes could
    /// not tell that through a slot.
    fn guarded_variables(&self, analyses: Analyses) -> EntitySet<Variable> {
        let mut guarded = EntitySet::new();
        for value in analyses.spectre_conditions().iter() {
            if let Some(variable) = self.variables[value].expand() {
                guarded.insert(variable);
            }
        }
        guarded
    }

    /// Returns where the variables are read and assigned, and the instructions of each block that
    /// read or redefine one.
    fn find_occurrences(
        &self,
        func: &Function,
        cfg: &ControlFlow,
        assignments: &Multimap<Block, Assignment>,
    ) -> (Occurrences, Multimap<Block, Inst>) {
        let mut occurrences = Occurrences::default();
        let mut users = Vec::new();
        for &block in cfg.order() {
            for assignment in &assignments[block] {
                occurrences.assign(assignment.variable, block);
            }
            for inst in func.layout.block_insts(block) {
                let mut is_user = false;
                clif::for_each_operand(&func.dfg, inst, |value| {
                    if let Some(variable) = self.variables[value].expand() {
                        occurrences.read(variable, block);
                        is_user = true;
                    }
                });
                if let Some(variable) = self.redefinitions[inst].expand() {
                    occurrences.assign(variable, block);
                    is_user = true;
                }
                if is_user {
                    users.push((block, inst));
                }
            }
        }
        (occurrences, Multimap::new(&users))
    }
}

/// Pays for the live range of `variable` and returns it, unless the budgets do not allow that.
fn affordable_range(
    editor: &mut Editor,
    pruner: &mut Pruner,
    variable: Variable,
) -> Option<LiveRange> {
    let steps_left = usize::try_from(editor.scope.work.left()).unwrap_or(usize::MAX);
    let range = pruner.live_range(variable, steps_left.max(MIN_SEARCHED_EDGES));
    editor.scope.work.record_spent(pruner.take_steps());

    let range = range?;
    if range.arguments > MAX_FREE_ARGUMENTS {
        let growth = Growth::arguments(range.arguments);
        if !editor.has_room_for(growth.total()) {
            return None;
        }
        editor.grow(growth);
    }
    Some(range)
}

/// Pays for the live range of `variable` and returns it, even if that overdraws the budgets.
fn range_at_any_cost(
    editor: &mut Editor,
    pruner: &mut Pruner,
    variable: Variable,
) -> Option<LiveRange> {
    let range = pruner.live_range(variable, usize::MAX);
    editor.scope.work.record_spent(pruner.take_steps());
    let arguments = range.as_ref().map_or(0, |range| range.arguments);
    editor.grow(Growth::arguments(arguments));
    range
}

fn new_slot(editor: &mut Editor, ty: Type) -> StackSlot {
    let slot = clif::new_slot(editor.func_mut(), ty);
    editor.miss_in_function(|_| {
        format!("a copied value goes through {slot}: the function's budgets ran out")
    });
    slot
}

/// Reads and assigns variables, through the renamer or through their slots.
struct Rewriter<'a> {
    func: &'a mut Function,
    repair: &'a Repair,
    renamer: Renamer<'a>,
    slots: SecondaryMap<Variable, Option<StackSlot>>,
    pointer_type: Type,
}

impl Rewriter<'_> {
    /// Renames the operands of `inst`, and then makes its assignment if it has one.
    fn rewrite(&mut self, inst: Inst) {
        let mut operands: SmallVec<[Value; 8]> = self.func.dfg.inst_values(inst).collect();
        for operand in &mut operands {
            if let Some(variable) = self.repair.variables[*operand].expand() {
                *operand = self.read(variable, inst);
            }
        }
        self.func
            .dfg
            .overwrite_inst_values(inst, operands.into_iter());
        if let Some(variable) = self.repair.redefinitions[inst].expand() {
            self.assign(variable, self.func.dfg.first_result(inst));
        }
    }

    fn read(&mut self, variable: Variable, user: Inst) -> Value {
        let Some(slot) = self.slots[variable] else {
            return self.renamer.read(self.func, variable);
        };
        let ty = self.repair.types[variable];
        clif::before(self.func, user)
            .ins()
            .stack_load(self.pointer_type, ty, slot, 0)
    }

    fn assign(&mut self, variable: Variable, value: Value) {
        let Some(slot) = self.slots[variable] else {
            self.renamer.assign(variable, value);
            return;
        };
        // Store the value as soon as it is defined.
        let definition = self.func.dfg.value_def(value);
        let cursor = FuncCursor::new(self.func);
        let mut at = match definition {
            ValueDef::Result(inst, _) => cursor.after_inst(inst),
            param => cursor.at_first_insertion_point(param.unwrap_block()),
        };
        at.ins().stack_store(self.pointer_type, value, slot, 0);
    }
}
