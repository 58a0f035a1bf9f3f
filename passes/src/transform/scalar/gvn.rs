//! Global value numbering: removes redundant parameters, operations, loads, stores and calls.
//!
//! ```text
//!     v3 = load.i32 v1                    v3 = load.i32 v1
//!     brif v0, block1, block2             brif v0, block1, block2(v3)
//! block1:                             block1:
//!     store v2, v1                →       store v2, v1
//!     jump block2                         jump block2(v2)
//! block2:                             block2(v4):
//!     v4 = load.i32 v1                    return v4
//!     return v4
//! ```
//!
//! A value's number is its node in the gated form. A value is replaced by one that dominates it and
//! has the same node as seen from there. A load that is redundant along every edge into a join
//! becomes a parameter of the join, if all those edges come from the join's own loop. A store is
//! removed if memory already holds the value that it writes. A parameter whose arguments are all
//! congruent is computed at its join instead.
//!
//! A load, a division or a call can be congruent only to a value that came from the same access,
//! division or call, so removing it removes no trap. A store that may trap is left alone.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{
    Block, Function, Inst, InstBuilderBase, InstructionData, Opcode, Type, Value,
};
use cranelift_codegen::packed_option::PackedOption;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Growth;
use crate::analysis::gated::{Form, Gated, Kind, Node};
use crate::clif::constant::Constant;
use crate::clif::effects::{self, Effects};
use crate::clif::{self, calls, edges};
use crate::tables::{self, DenseSet};
use crate::transform::{Changes, Editor};

/// How many values of one node are tried, newest first.
const MAX_CANDIDATES: usize = 8;
/// A join that carries this many values gains nothing from another.
const MAX_PARAMS: usize = 32;
/// How many operations deep a parameter is computed again.
const MAX_RECIPE_DEPTH: u32 = 3;

#[derive(Clone, Copy)]
enum Replacement {
    Value(Value),
    Constant(Constant),
}

type Replacements = SmallVec<[Replacement; 2]>;

enum Rewrite {
    /// Replaces a parameter by what `recipe` computes at the top of its block.
    Param {
        block: Block,
        param: Value,
        recipe: Recipe,
    },
    /// Removes an instruction, given a replacement for each of its results.
    Inst { inst: Inst, results: Replacements },
    /// Makes a load a parameter of `join`, given an argument for each incoming edge.
    LoadToParam {
        load: Inst,
        join: Block,
        arguments: Vec<Replacement>,
    },
}

/// How to compute a value again in another block.
enum Recipe {
    Available(Replacement),
    /// A pure instruction with this controlling type, on these operands.
    Operation(InstructionData, Type, Vec<Recipe>),
}

/// A parameter that is about to become an alias of `value`.
struct ReplacedParam {
    block: Block,
    param: Value,
    value: Value,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let rewrites = find_redundancies(editor.analyses());

    // Parameters go last, so that each block's edges are rebuilt only once.
    let mut replaced_params = Vec::new();
    for rewrite in rewrites {
        match rewrite {
            Rewrite::Param {
                block,
                param,
                recipe,
            } => replaced_params.extend(compute_param(editor, block, param, &recipe)),
            Rewrite::Inst { inst, results } => remove_inst(editor, inst, &results),
            Rewrite::LoadToParam {
                load,
                join,
                arguments,
            } => turn_load_into_param(editor, &cfg, load, join, &arguments),
        }
    }
    if !replaced_params.is_empty() {
        remove_params(editor, &cfg, &replaced_params);
        editor.changes |= Changes::EDGES;
    }
}

fn find_redundancies(analyses: Analyses) -> Vec<Rewrite> {
    let value_count = analyses.func.dfg.num_values();
    let mut search = Search {
        gated: Gated::new(analyses, Form::Numbered),
        newest: tables::filled(value_count),
        older: tables::filled(value_count),
        stored: DenseSet::new(value_count),
        checks: FxHashMap::default(),
        rewrites: Vec::new(),
    };
    for &block in analyses.cfg.dominators().preorder() {
        search.visit_params(block);
        search.visit_insts(block);
    }
    search.rewrites
}

struct Search<'a> {
    gated: Gated<'a>,
    /// For each node, the head of a linked list of the values that have it and will stay.
    newest: SecondaryMap<Node, PackedOption<Value>>,
    /// The links of those lists.
    older: SecondaryMap<Value, PackedOption<Value>>,
    /// The nodes that the stores so far have written.
    stored: DenseSet<Node>,
    /// For each node of a call without results, the block of the newest one that will stay.
    checks: FxHashMap<Node, Block>,
    rewrites: Vec<Rewrite>,
}

impl Search<'_> {
    fn visit_params(&mut self, block: Block) {
        let twins = self.twins_of_header(block);
        for &param in self.gated.func.dfg.block_params(block) {
            let twin = twins.get(&param).copied().map(Replacement::Value);
            let replacement = self.find_available(self.gated.node(param), block).or(twin);
            let recipe = replacement
                .map(Recipe::Available)
                .or_else(|| self.recipe_for_param(param, block));
            match recipe {
                Some(recipe) => self.rewrites.push(Rewrite::Param {
                    block,
                    param,
                    recipe,
                }),
                None => self.make_available(param),
            }
        }
    }

    /// Maps each parameter of a loop's header to an earlier one that every edge passes the same.
    /// The two have different nodes if one copies the other's next value.
    fn twins_of_header(&mut self, block: Block) -> FxHashMap<Value, Value> {
        let Analyses { func, cfg, .. } = self.gated.analyses;
        let params = func.dfg.block_params(block);
        let mut twins = FxHashMap::default();
        if params.len() < 2 || !cfg.is_header(block) {
            return twins;
        }

        let mut arguments = vec![SmallVec::<[Node; 2]>::new(); params.len()];
        for edge in cfg.incoming(block) {
            for (nodes, argument) in arguments.iter_mut().zip(edge.args(func)) {
                let Some(value) = argument.as_value() else {
                    return twins;
                };
                nodes.push(self.gated.seen_at(value, edge.from));
            }
        }
        let mut first_with = FxHashMap::default();
        for (&param, nodes) in params.iter().zip(arguments) {
            let first = *first_with.entry(nodes).or_insert(param);
            if first != param {
                twins.insert(param, first);
            }
        }
        twins
    }

    /// Finds how to compute `param` at the top of `block`, if it is congruent to its first
    /// argument.
    fn recipe_for_param(&mut self, param: Value, block: Block) -> Option<Recipe> {
        let node = self.gated.node(param);
        if !matches!(self.gated.graph[node].kind, Kind::Operation(..)) {
            return None;
        }
        let func = self.gated.func;
        let edge = self.gated.cfg.forward_edges(block).first()?;
        let argument = edge.value(func, func.dfg.value_def(param).num())?;
        if self.gated.seen_at(argument, block) != node {
            return None;
        }
        self.recipe_for(argument, block, MAX_RECIPE_DEPTH)
    }

    fn recipe_for(&mut self, value: Value, block: Block, depth_left: u32) -> Option<Recipe> {
        let func = self.gated.func;
        let node = self.gated.seen_at(value, block);
        if let Some(replacement) = self.find_available(node, block) {
            return Some(Recipe::Available(replacement));
        }
        let inst = func.dfg.value_def(value).inst()?;
        let operands = func.dfg.inst_args(inst);
        let can_copy = func.dfg.inst_results(inst).len() == 1
            && !operands.is_empty()
            && self.gated.analyses.target().can_speculate_inst(func, inst)
            && func.dfg.insts[inst].opcode() != Opcode::SelectSpectreGuard;
        if !can_copy {
            return None;
        }
        let mut recipes = Vec::new();
        for &operand in operands {
            recipes.push(self.recipe_for(operand, block, depth_left.checked_sub(1)?)?);
        }
        let ty = func.dfg.ctrl_typevar(inst);
        Some(Recipe::Operation(func.dfg.insts[inst], ty, recipes))
    }

    fn visit_insts(&mut self, block: Block) {
        let func = self.gated.func;
        for inst in func.layout.block_insts(block) {
            match func.dfg.insts[inst] {
                InstructionData::UnaryImm { .. }
                | InstructionData::Jump { .. }
                | InstructionData::Brif { .. } => {}
                InstructionData::Store { .. } => {
                    if self.is_redundant_store(inst) {
                        let results = Replacements::new();
                        self.rewrites.push(Rewrite::Inst { inst, results });
                    }
                }
                _ if calls::is_plain_call(func, inst) && !func.dfg.has_results(inst) => {
                    if self.is_redundant_check(inst, block) {
                        let results = Replacements::new();
                        self.rewrites.push(Rewrite::Inst { inst, results });
                    }
                }
                _ => self.visit_computation(inst, block),
            }
        }
    }

    fn visit_computation(&mut self, inst: Inst, block: Block) {
        let dfg = &self.gated.func.dfg;
        let values = dfg.inst_results(inst);
        if let Some(results) = self.replace_results(inst, values, block) {
            self.rewrites.push(Rewrite::Inst { inst, results });
            return;
        }
        if matches!(dfg.insts[inst], InstructionData::Load { .. })
            && let Some(rewrite) = self.replace_by_param(inst)
        {
            self.rewrites.push(rewrite);
        }
        // A load that becomes a parameter still has its value, so later ones may use it.
        for &value in values {
            self.make_available(value);
        }
    }

    fn make_available(&mut self, value: Value) {
        let newest = &mut self.newest[self.gated.node(value)];
        self.older[value] = std::mem::replace(newest, value.into());
    }

    /// Finds something that equals `node` at the point that the walk has reached in `block`, or at
    /// the end of `block` if the walk has left it.
    fn find_available(&mut self, node: Node, block: Block) -> Option<Replacement> {
        if let Some(constant) = self.gated.graph.as_constant(node) {
            return Some(Replacement::Constant(constant));
        }
        let mut next = self.newest[node];
        for _ in 0..MAX_CANDIDATES {
            let candidate = next.expand()?;
            let home = clif::defining_block(self.gated.func, candidate);
            // A value from inside a loop may have another node once the loop has been left.
            if self.gated.cfg.dominators().dominates(home, block)
                && self.gated.seen_at(candidate, block) == node
            {
                return Some(Replacement::Value(candidate));
            }
            next = self.older[candidate];
        }
        None
    }

    /// Finds a replacement for every one of the `results` of `inst`.
    fn replace_results(
        &mut self,
        inst: Inst,
        results: &[Value],
        block: Block,
    ) -> Option<Replacements> {
        let func = self.gated.func;
        let &first = results.first()?;
        let operands = func.dfg.inst_args(inst);
        let is_leaf = operands.is_empty() && !calls::is_plain_call(func, inst);
        if is_leaf || Constant::of(func, first).is_some() {
            return None;
        }

        let mut replacements = Replacements::new();
        for &result in results {
            let replacement = self.find_available(self.gated.node(result), block)?;
            // Cranelift can fuse a comparison with a branch, and an addition with an access, but
            // not a parameter.
            if let Replacement::Value(value) = replacement
                && effects::is_pure(func.dfg.insts[inst].opcode())
                && func.dfg.value_def(value).inst().is_none()
                && !operands.contains(&value)
            {
                return None;
            }
            replacements.push(replacement);
        }
        Some(replacements)
    }

    /// Finds what `load` would read along each edge into the join that decides it.
    fn replace_by_param(&mut self, load: Inst) -> Option<Rewrite> {
        let (join, nodes) = self.gated.load_by_edges(load)?;
        let cfg = self.gated.cfg;
        let loops = cfg.loops();
        let mut arguments = Vec::new();
        for (edge, node) in cfg.incoming(join).iter().zip(nodes) {
            let argument = self.find_available(node, edge.from)?;
            // The argument was found as seen from the edge. In another loop its node would mean
            // something else.
            if loops.innermost(edge.from) != loops.innermost(join) {
                return None;
            }
            arguments.push(argument);
        }
        Some(Rewrite::LoadToParam {
            load,
            join,
            arguments,
        })
    }

    /// Whether `call`, which can only stop the function, has already been made and has not.
    fn is_redundant_check(&mut self, call: Inst, block: Block) -> bool {
        let Some(node) = self.gated.call(call, 0) else {
            return false;
        };
        let cfg = self.gated.cfg;
        // Twin loops share nodes, so the earlier call may not be in a loop that has been left.
        let is_redundant = self.checks.get(&node).is_some_and(|&earlier| {
            cfg.dominators().dominates(earlier, block) && cfg.loops().left(earlier, block).is_none()
        });
        if !is_redundant {
            self.checks.insert(node, block);
        }
        is_redundant
    }

    /// Whether `store` cannot trap, and writes what is already there.
    fn is_redundant_store(&mut self, store: Inst) -> bool {
        let Some(stored) = self.gated.stored(store) else {
            return false;
        };
        // Memory is known to hold only what was loaded or stored, or a choice among such values.
        let was_stored = !self.stored.insert(stored);
        let is_loaded_or_chosen = matches!(
            self.gated.graph[stored].kind,
            Kind::Access | Kind::Gamma | Kind::Branch { .. }
        );
        let may_be_there = was_stored || is_loaded_or_chosen;
        if !may_be_there || Effects::of(self.gated.func, store).intersects(Effects::TRAPS) {
            return false;
        }
        let Some(query) = self.gated.query(store) else {
            return false;
        };
        self.gated.contents_before(store, &query) == stored
    }
}

impl Recipe {
    fn value_before(&self, func: &mut Function, user: Inst) -> Value {
        let (mut data, ty, recipes) = match self {
            Self::Available(replacement) => return replacement.value_before(func, user),
            Self::Operation(data, ty, recipes) => (*data, *ty, recipes),
        };
        for (position, recipe) in recipes.iter().enumerate() {
            let operand = recipe.value_before(func, user);
            data.arguments_mut(&mut func.dfg.value_lists)[position] = operand;
        }
        let mut at = clif::before(func, user);
        let (inst, dfg) = at.ins().build(data, ty);
        dfg.first_result(inst)
    }
}

impl Replacement {
    /// Returns the replacement as a value. A constant is made in front of `inst`.
    fn value_before(self, func: &mut Function, inst: Inst) -> Value {
        match self {
            Self::Value(value) => value,
            Self::Constant(constant) => constant.materialize(&mut clif::before(func, inst)),
        }
    }

    fn describe(self, replaced: Value) -> String {
        match self {
            Self::Value(value) => format!("{replaced} is always {value}"),
            Self::Constant(constant) => format!("{replaced} is always {constant}"),
        }
    }
}

/// Computes what is to replace `param`, at the top of its block.
fn compute_param(
    editor: &mut Editor,
    block: Block,
    param: Value,
    recipe: &Recipe,
) -> Option<ReplacedParam> {
    let is_permitted = match recipe {
        Recipe::Available(replacement) => {
            editor.permit_param(param, "parameters removed", |_| replacement.describe(param))
        }
        Recipe::Operation(..) => editor.permit_param(param, "parameters recomputed", |_| {
            format!("every edge passes the same for {param}")
        }),
    };
    if !is_permitted {
        return None;
    }
    let first = clif::first_inst(editor.func(), block);
    let value = recipe.value_before(editor.func_mut(), first);
    Some(ReplacedParam {
        block,
        param,
        value,
    })
}

fn remove_inst(editor: &mut Editor, inst: Inst, results: &[Replacement]) {
    let data = editor.func().dfg.insts[inst];
    let is_call = data.opcode().is_call();
    // Cranelift would share a pure value by itself, but a load is its own short live range.
    if (is_call || matches!(data, InstructionData::Load { .. }))
        && let Some(&Replacement::Value(value)) = results.first()
        && !editor.afford_live_range(value, inst)
    {
        return;
    }

    let what = match data {
        InstructionData::Load { .. } => "loads removed",
        InstructionData::Store { .. } => "stores removed",
        _ if is_call => "calls removed",
        _ => "operations removed",
    };
    let message = |func: &Function| match results.first() {
        Some(first) => first.describe(func.dfg.first_result(inst)),
        None if is_call => "the same call has already returned".to_owned(),
        None => "the value is already there".to_owned(),
    };
    if editor.permit(inst, what, message) {
        let func = editor.func_mut();
        let mut values = SmallVec::<[Value; 2]>::new();
        for replacement in results {
            values.push(replacement.value_before(func, inst));
        }
        editor.replace_inst(inst, &values);
    }
}

fn turn_load_into_param(
    editor: &mut Editor,
    cfg: &ControlFlow,
    load: Inst,
    join: Block,
    arguments: &[Replacement],
) {
    if editor.func().dfg.num_block_params(join) >= MAX_PARAMS {
        return;
    }
    let live_blocks = cfg.blocks_between(join, clif::block_of(editor.func(), load));
    let growth = Growth::arguments(arguments.len()) + Growth::live_blocks(live_blocks);
    let message = |_: &Function| format!("every edge into {join} knows what this reads");
    if !editor.afford(load, growth) || !editor.permit(load, "loads made parameters", message) {
        return;
    }

    let func = editor.func_mut();
    let ty = func.dfg.value_type(func.dfg.first_result(load));
    let param = func.dfg.append_block_param(join, ty);
    for (edge, argument) in cfg.incoming(join).iter().zip(arguments) {
        let value = argument.value_before(func, clif::terminator(func, edge.from));
        edge.append_arg(func, value);
    }
    editor.replace_inst(load, &[param]);
    editor.changes |= Changes::EDGES;
}

/// The parameters of each block must be adjacent in `params`.
fn remove_params(editor: &mut Editor, cfg: &ControlFlow, params: &[ReplacedParam]) {
    let mut removed = DenseSet::new(editor.func().dfg.num_values());
    removed.extend(params.iter().map(|replaced| replaced.param));
    for group in params.chunk_by(|a, b| a.block == b.block) {
        let block = group[0].block;
        let incoming = cfg.incoming(block).iter().copied();
        let stays = |param| !removed.contains(param);
        edges::retain_params(editor.func_mut(), block, incoming, stays);
        for replaced in group {
            editor.replace_value(replaced.param, replaced.value);
        }
    }
}
