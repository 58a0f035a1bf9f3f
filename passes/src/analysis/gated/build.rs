//! Builds the gated form: gives each value a node, definitions before uses.
//!
//! ```text
//! v2 = iadd v0, v1         n2 = n0 + n1
//! v3 = iadd v1, v0         n2 again
//! v4 = call fn0(v3)        n3 = opaque v4
//! ```
//!
//! An opaque node equals only itself, so it is sound for any value. A partial form saves time by
//! leaving opaque whatever its user will not ask about.

#[cfg(test)]
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};
use rustc_hash::FxHashMap;

use super::{Focus, Form, Gated, Graph, Node, Operands, SavedGated, Tables, normal};
use crate::analysis::Analyses;
use crate::analysis::control::Loop;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::clif::{self, effects};
use crate::tables::DenseSet;

/// The work that it costs to number one value, or to make one more node for it.
const NODE_COST: usize = 2;
/// How many times the function is numbered again because congruent μs were found.
const MAX_RENUMBERINGS: usize = 2;

/// Decides which values are analysed, and which stay opaque.
struct ValueFilter<F> {
    is_wanted: F,
    /// The size of the graph when the previous value came up.
    previous_size: usize,
}

impl<F: Fn(Value) -> bool> ValueFilter<F> {
    /// Whether `value` is wanted, and the budget of work can pay for it.
    fn afford(&mut self, gated: &Gated, value: Value) -> bool {
        // Each value pays for the nodes that the one before it made.
        let new_nodes = gated.graph.len() - self.previous_size;
        self.previous_size = gated.graph.len();
        (self.is_wanted)(value) && gated.work().try_spend(NODE_COST * new_nodes.max(1))
    }
}

impl<'a> Gated<'a> {
    /// Builds the form of the whole function.
    pub fn new(analyses: Analyses<'a>, form: Form) -> Self {
        let tables = Tables::new(analyses, form, Focus::All);
        Self::build(analyses, tables, |_| form.is_normalised())
    }

    /// Builds a partial form for the `wanted` values, and questions about the blocks of `focus`.
    #[cfg(test)]
    pub fn of_values(analyses: Analyses<'a>, focus: Focus, wanted: &EntitySet<Value>) -> Self {
        let is_wanted = |value| wanted.contains(value);
        Self::build(
            analyses,
            Tables::new(analyses, Form::Partial, focus),
            is_wanted,
        )
    }

    /// Builds a partial form for the values of `loops`, and the constants, offsets, masks and
    /// comparisons before them.
    ///
    /// The rest is opaque. So whatever does not vary with one of the loops is made of values that
    /// are available in front of it.
    pub fn of_loops(analyses: Analyses<'a>, loops: &[Loop]) -> Self {
        Self::of_loops_supposing(analyses, loops, Vec::new())
    }

    /// Like `of_loops`, supposing that the `loaded` values do not vary with their innermost loop.
    /// What it shows is true only until one does.
    pub fn of_loops_supposing(analyses: Analyses<'a>, loops: &[Loop], loaded: Vec<Value>) -> Self {
        let Analyses { func, cfg, .. } = analyses;
        let nest = cfg.loops();
        let mut wanted = DenseSet::new(func.dfg.num_values());
        for &lp in loops {
            for &block in nest.blocks(lp) {
                wanted.extend(clif::values_of(func, block));
            }
        }
        let focus = Focus::around(cfg, loops.iter().map(|&lp| nest.header(lp)));
        for block in focus.blocks(cfg) {
            for inst in func.layout.block_insts(block) {
                if is_wanted_before_loops(func, inst) {
                    wanted.insert(func.dfg.first_result(inst));
                }
            }
        }
        let mut tables = Tables::new(analyses, Form::Partial, focus);
        tables.supposed_invariant = loaded;
        Self::build(analyses, tables, |value| wanted.contains(value))
    }

    /// Builds a partial form for all that the branches, checks and selects of `focus` test, and for
    /// `others`.
    pub fn of_conditions(
        analyses: Analyses<'a>,
        focus: Focus,
        others: impl Iterator<Item = Value>,
    ) -> Self {
        let Analyses { func, cfg, .. } = analyses;
        let roots = focus
            .blocks(cfg)
            .flat_map(|block| func.layout.block_insts(block))
            .filter_map(|inst| clif::condition::tested(func, inst))
            .chain(others)
            .collect();

        // The backward slice of the roots stops at loads and calls, which will be opaque.
        let mut wanted = DenseSet::new(func.dfg.num_values());
        cfg.slice(func, roots, |value| {
            let is_new = wanted.insert(value);
            is_new && is_transparent(func, value)
        });
        let is_wanted = |value| wanted.contains(value);
        Self::build(
            analyses,
            Tables::new(analyses, Form::Partial, focus),
            is_wanted,
        )
    }

    fn build(
        analyses: Analyses<'a>,
        tables: Tables,
        is_wanted: impl Fn(Value) -> bool + Copy,
    ) -> Self {
        let empty = SavedGated {
            graph: Graph::default(),
            tables,
        };
        let mut gated = Self::resume(analyses, empty);
        gated.number_all(is_wanted);
        // Each round can show more, since normalising may have hidden a twin behind another.
        for _ in 0..MAX_RENUMBERINGS {
            if gated.work().has_run_out() {
                break;
            }
            let known_twins = gated.tables.twins.len();
            gated.find_twins();
            if gated.tables.twins.len() == known_twins {
                break;
            }
            gated.number_all(is_wanted);
        }
        gated
    }

    /// Numbers every value in a new graph. Once the work runs out, the remaining values are opaque.
    fn number_all(&mut self, is_wanted: impl Fn(Value) -> bool) {
        self.reset_graph();
        let func = self.func;
        let mut filter = ValueFilter {
            is_wanted,
            previous_size: 0,
        };
        for &block in self.cfg.nested_order() {
            let depth = self.cfg.loops().depth(block);
            for &param in func.dfg.block_params(block) {
                let node = if filter.afford(self, param) {
                    self.gate_of(param)
                } else {
                    None
                };
                self.define(param, node, depth);
            }
            for inst in func.layout.block_insts(block) {
                for (position, &result) in func.dfg.inst_results(inst).iter().enumerate() {
                    let node = if filter.afford(self, result) {
                        self.number_result(block, inst, position)
                    } else {
                        None
                    };
                    self.define(result, node, depth);
                }
            }
        }
    }

    fn reset_graph(&mut self) {
        let values = self.func.dfg.num_values();
        // A partial form leaves most values opaque.
        let interned = match self.tables.form {
            Form::Numbered => values,
            _ => values / 3,
        };
        self.graph = Graph::with_capacity(values / 2, interned + 16);
        self.tables.exit_conditions.clear();
        self.tables.etas.clear();
        self.tables.exit_values.clear();
    }

    /// Gives `value` this node, or else an opaque one that varies with the loops down to `depth`.
    fn define(&mut self, value: Value, node: Option<Node>, depth: u32) {
        let node = match node {
            Some(node) => node,
            None => {
                let ty = self.func.dfg.value_type(value);
                let is_invariant = self.tables.supposed_invariant.contains(&value);
                self.graph
                    .opaque(value, ty, depth - u32::from(is_invariant))
            }
        };
        self.tables.nodes[value] = node.into();
    }

    fn number_result(&mut self, block: Block, inst: Inst, position: usize) -> Option<Node> {
        match self.func.dfg.insts[inst] {
            InstructionData::Load { .. } if self.tables.form == Form::Numbered => self.load(inst),
            InstructionData::Call { .. } | InstructionData::CallIndirect { .. }
                if self.tables.form == Form::Numbered =>
            {
                self.call(inst, position)
            }
            _ => self.apply(inst, position, |gated, arg| gated.seen_at(arg, block)),
        }
    }

    /// Returns the node of a result of `inst`, if that depends only on the operands. `node_of`
    /// gives their nodes.
    fn apply(
        &mut self,
        inst: Inst,
        position: usize,
        mut node_of: impl FnMut(&mut Self, Value) -> Node,
    ) -> Option<Node> {
        let dfg = &self.func.dfg;
        let data = dfg.insts[inst];
        let args = dfg.inst_args(inst);
        let result = dfg.inst_results(inst)[position];
        let ty = dfg.value_type(result);
        if args.is_empty()
            && let Some(constant) = Constant::of(self.func, result)
        {
            return Some(self.graph.constant(constant));
        }
        match data {
            // All the addresses in a slot are offsets from one node.
            InstructionData::StackAddr {
                opcode,
                stack_slot,
                offset,
            } => {
                let slot_start = InstructionData::StackAddr {
                    opcode,
                    stack_slot,
                    offset: 0.into(),
                };
                let base = self.graph.operation(slot_start, 0, ty, &[]);
                Some(self.graph.plus(base, i32::from(offset).into()))
            }
            // These read the state of the frame.
            InstructionData::NullAry { .. } => None,
            _ if is_function_of_operands(data.opcode()) => {
                let mut operands = Operands::new();
                for &arg in args {
                    operands.push(node_of(self, arg));
                }
                let data = normal::without_operands(data);
                Some(self.graph.operation(data, position as u8, ty, &operands))
            }
            _ => None,
        }
    }

    /// Returns what the branch that ends the target of `edge` tests, when `edge` has been taken.
    /// This is φ translation: the target's parameters are replaced by the edge's arguments.
    pub fn selector_after(&mut self, edge: Edge) -> Option<Node> {
        let func = self.func;
        let block = self.cfg.target(edge);
        let mut translated = FxHashMap::default();
        for (arg, &param) in edge.args(func).zip(func.dfg.block_params(block)) {
            if let Some(arg) = arg.as_value() {
                translated.insert(param, self.seen_at(arg, block));
            }
        }
        for inst in func.layout.block_insts(block) {
            let &[result] = func.dfg.inst_results(inst) else {
                continue;
            };
            let args = func.dfg.inst_args(inst);
            if !args.iter().any(|arg| translated.contains_key(arg)) {
                continue;
            }
            let node_of = |gated: &mut Self, arg| gated.translate(arg, block, &translated);
            if let Some(node) = self.apply(inst, 0, node_of) {
                translated.insert(result, node);
            }
        }
        let selector = edges::selector(func, clif::terminator(func, block))?;
        Some(self.translate(selector, block, &translated))
    }

    fn translate(
        &mut self,
        value: Value,
        block: Block,
        translated: &FxHashMap<Value, Node>,
    ) -> Node {
        match translated.get(&value) {
            Some(&node) => node,
            None => self.seen_at(value, block),
        }
    }
}

/// Whether `inst` is a constant, a constant offset or mask, or a comparison.
fn is_wanted_before_loops(func: &Function, inst: Inst) -> bool {
    match func.dfg.insts[inst] {
        InstructionData::Binary {
            opcode: Opcode::Iadd | Opcode::Band,
            args: [_, rhs],
        } => Constant::of(func, rhs).is_some(),
        data => matches!(
            data.opcode(),
            Opcode::Iconst | Opcode::StackAddr | Opcode::Icmp
        ),
    }
}

/// Whether a partial form can express `value` by other values.
fn is_transparent(func: &Function, value: Value) -> bool {
    clif::definition(func, value).is_none_or(|(opcode, _)| is_function_of_operands(opcode))
}

/// A division counts too: if it gives a result at all, its operands decide which.
fn is_function_of_operands(opcode: Opcode) -> bool {
    effects::is_pure(opcode) || (opcode.can_trap() && !opcode.can_load())
}
