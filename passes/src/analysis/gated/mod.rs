//! Thinned gated single assignment, after Havlak, and value numbering on it.
//!
//! A block parameter says which value came, but not why. Here it becomes a γ of the branches that
//! decided it, or at a loop's header a μ, and a value that leaves a loop passes through an η. Those
//! are functions of their operands alone, so values in different parts of a function can be
//! compared. The function is not changed: preheaders, postbodies and postexits are only implied.
//!
//! Whenever a value is computed, it equals its node at the current iterations of the loops around
//! it. So two values are equal if they have one node *as seen from one place*, which is Havlak's
//! rule of levels. Twin loops share nodes, and the ηs that `seen_in` adds are what keeps them
//! apart.

mod focus;
mod format;
mod gate;
mod graph;
mod memory;
mod normal;
#[cfg(test)]
mod tests;
mod twins;

use std::rc::Rc;

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{
    Block, Function, Inst, InstructionData, Opcode, Value, ValueDef, types,
};
use cranelift_codegen::packed_option::PackedOption;
use rustc_hash::FxHashMap;

pub use self::focus::Focus;
use self::gate::{Choice, Gate};
pub use self::graph::{Graph, Kind, Node, Operands, Recurrence, UNTYPED, operands_from};
use super::control::{ControlFlow, Loop};
use super::memory::MemorySsa;
use crate::analysis::Analyses;
use crate::analysis::cost::Work;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::clif::{self, effects};
use crate::tables;
use crate::tables::DenseSet;

/// Deeper loops are opaque.
const MAX_LOOP_DEPTH: u32 = 16;
/// How many loops' exit conditions and exit values may wait for each other. This bounds the
/// recursion along a row of loops.
const LONGEST_CHAIN_OF_LOOPS: u32 = 20;
/// What numbering one value, or making one more node for it, draws from the budget of work.
const NODE_COST: usize = 2;
/// How far an η is pushed down towards the μs that it is about.
const DEEPEST_ETA: u32 = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// Normalised, for comparing values.
    Numbered,
    /// The same, but only for some values. Loads and all else are opaque.
    Partial,
    /// As in the paper: the gates' operands are the function's own values.
    Thinned,
    /// The same, but with a γ also for each branch that only decides whether the merge is reached.
    Unthinned,
}

impl Form {
    fn is_normalised(self) -> bool {
        matches!(self, Self::Numbered | Self::Partial)
    }
}

/// The gated form of a function, which grows as it is asked about.
pub struct Gated<'a> {
    pub analyses: Analyses<'a>,
    pub func: &'a Function,
    pub cfg: &'a ControlFlow,
    pub graph: Graph,
    tables: Tables,
}

/// A gated form apart from its function, as the cache keeps it.
pub struct SavedGated {
    graph: Graph,
    tables: Tables,
}

/// How the function's values, merges and loops map to nodes.
struct Tables {
    form: Form,
    focus: Focus,
    nodes: SecondaryMap<Value, PackedOption<Node>>,
    /// The loops that are irreducible or too deep, and those within them.
    is_opaque_loop: SecondaryMap<Loop, bool>,
    /// By block, and whether it is for the back edges.
    gates: FxHashMap<(Block, bool), Option<Rc<Gate>>>,
    exit_conditions: SecondaryMap<Loop, PackedOption<Node>>,
    etas: FxHashMap<(Loop, Node), Node>,
    /// The closed form of each η that has been asked for one.
    exit_values: FxHashMap<Node, Option<Node>>,
    /// How many questions about loops are waiting for the current one.
    waiting_loops: u32,
    /// The parameters of headers that are known to go on as others do, or with `None`, never to
    /// change.
    twins: FxHashMap<Value, Option<Recurrence>>,
}

impl<'a> Gated<'a> {
    pub fn new(analyses: Analyses<'a>, form: Form) -> Self {
        Self::build(analyses, form, Focus::All, |_| form.is_normalised())
    }

    /// For the `wanted` values. Questions will be about the blocks of `focus`.
    pub fn of_values(analyses: Analyses<'a>, focus: Focus, wanted: &EntitySet<Value>) -> Self {
        Self::build(analyses, Form::Partial, focus, |value| {
            wanted.contains(value)
        })
    }

    /// For the values of `loops`, and the constants, offsets, masks and comparisons before them.
    ///
    /// The rest is opaque. So whatever does not vary with one of the loops is made of values that
    /// are available in front of it.
    pub fn of_loops(analyses: Analyses<'a>, loops: &[Loop]) -> Self {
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
                let is_simple = match func.dfg.insts[inst] {
                    InstructionData::Binary {
                        opcode: Opcode::Iadd | Opcode::Band,
                        args: [_, y],
                    } => Constant::of(func, y).is_some(),
                    data => matches!(
                        data.opcode(),
                        Opcode::Iconst | Opcode::StackAddr | Opcode::Icmp
                    ),
                };
                if is_simple {
                    wanted.insert(func.dfg.first_result(inst));
                }
            }
        }
        Self::build(analyses, Form::Partial, focus, |value| {
            wanted.contains(value)
        })
    }

    /// For all that the branches, checks and selects of `focus` test, and for `others`.
    pub fn of_conditions(
        analyses: Analyses<'a>,
        focus: Focus,
        others: impl Iterator<Item = Value>,
    ) -> Self {
        let Analyses { func, cfg, .. } = analyses;
        let insts = focus
            .blocks(cfg)
            .flat_map(|block| func.layout.block_insts(block));
        let roots = insts
            .filter_map(|inst| clif::condition::tested(func, inst))
            .chain(others)
            .collect();
        let mut wanted = DenseSet::new(func.dfg.num_values());
        let is_transparent = |value| {
            clif::definition(func, value).is_none_or(|(opcode, _)| is_function_of_operands(opcode))
        };
        cfg.slice(func, roots, |value| {
            wanted.insert(value) && is_transparent(value)
        });
        Self::build(analyses, Form::Partial, focus, |value| {
            wanted.contains(value)
        })
    }

    fn build(
        analyses: Analyses<'a>,
        form: Form,
        focus: Focus,
        is_wanted: impl Fn(Value) -> bool + Copy,
    ) -> Self {
        let nest = analyses.cfg.loops();
        let mut is_opaque_loop = SecondaryMap::new();
        for lp in nest.all().rev() {
            is_opaque_loop[lp] = nest.parent(lp).is_some_and(|parent| is_opaque_loop[parent])
                || !nest.is_reducible(lp)
                || nest.depth(nest.header(lp)) > MAX_LOOP_DEPTH;
        }
        let tables = Tables {
            form,
            focus,
            nodes: tables::filled(analyses.func.dfg.num_values()),
            is_opaque_loop,
            gates: FxHashMap::default(),
            exit_conditions: SecondaryMap::new(),
            etas: FxHashMap::default(),
            exit_values: FxHashMap::default(),
            waiting_loops: 0,
            twins: FxHashMap::default(),
        };
        let mut gated = Self::resume(
            analyses,
            SavedGated {
                graph: Graph::default(),
                tables,
            },
        );
        gated.number_all(is_wanted);
        // Each round can show more, since normalising may have hidden a twin behind another.
        for _ in 0..2 {
            if gated.work().has_run_out() || !gated.find_twins() {
                break;
            }
            gated.number_all(is_wanted);
        }
        gated
    }

    /// The function must be as it was when the form was saved.
    pub fn resume(analyses: Analyses<'a>, saved: SavedGated) -> Self {
        analyses.protect_spectre_conditions();
        Self {
            analyses,
            func: analyses.func,
            cfg: analyses.cfg,
            graph: saved.graph,
            tables: saved.tables,
        }
    }

    pub fn save(self) -> SavedGated {
        SavedGated {
            graph: self.graph,
            tables: self.tables,
        }
    }

    /// The blocks that questions will be about.
    pub fn focus(&self) -> &Focus {
        &self.tables.focus
    }

    pub fn work(&self) -> &'a Work {
        &self.analyses.scope.work
    }

    /// The closed forms of ηs that have been worked out so far.
    pub(super) fn exit_values(&mut self) -> &mut FxHashMap<Node, Option<Node>> {
        &mut self.tables.exit_values
    }

    pub fn memory(&self) -> MemorySsa<'a> {
        self.analyses.memory_ssa()
    }

    /// The first value that has each node.
    pub fn names(&self) -> FxHashMap<Node, Value> {
        let values: Vec<_> = self
            .cfg
            .order()
            .iter()
            .flat_map(|&block| clif::values_of(self.func, block))
            .collect();
        values
            .into_iter()
            .rev()
            .map(|value| (self.node(value), value))
            .collect()
    }

    /// `value` where it is defined.
    pub fn node(&self, value: Value) -> Node {
        self.tables.nodes[value].expect("definitions are numbered before their uses")
    }

    /// `value` as it is in a block that its definition dominates.
    pub fn seen_at(&mut self, value: Value, block: Block) -> Node {
        self.seen_in(value, self.cfg.loops().innermost(block))
    }

    fn seen_in(&mut self, value: Value, place: Option<Loop>) -> Node {
        match self.node(value) {
            node if self.graph.level(node) == 0 => node,
            node => self.carry_out(node, clif::defining_block(self.func, value), place),
        }
    }

    /// Takes `node`, which is as seen at `from`, through an η for each loop that does not hold
    /// `place`.
    fn carry_out(&mut self, node: Node, from: Block, place: Option<Loop>) -> Node {
        let nest = self.cfg.loops();
        let is_left = |lp| !place.is_some_and(|place| nest.contains(lp, nest.header(place)));
        // Tangled loops share no nodes, so one η serves for any number of them.
        let first = nest
            .outermost(from, |lp| self.tables.is_opaque_loop[lp] && is_left(lp))
            .map_or(from, |lp| nest.header(lp));
        let left = nest.around(first).take_while(|&lp| is_left(lp));
        left.fold(node, |node, lp| self.eta(lp, node, DEEPEST_ETA))
    }

    fn eta(&mut self, lp: Loop, node: Node, reach: u32) -> Node {
        let depth = self.cfg.loops().depth(self.cfg.loops().header(lp));
        if self.graph.level(node) < depth {
            return node;
        }
        if let Some(&eta) = self.tables.etas.get(&(lp, node)) {
            return eta;
        }
        let is_pointwise = matches!(
            self.graph[node].kind,
            Kind::Operation(..) | Kind::Test(_) | Kind::Gamma | Kind::Access
        );
        let eta = if is_pointwise && reach != 0 {
            let mut operands = operands_from(&self.graph[node].operands);
            operands
                .iter_mut()
                .for_each(|operand| *operand = self.eta(lp, *operand, reach - 1));
            self.graph.rebuild(node, &operands)
        } else {
            let exits = self.exit_condition(lp);
            self.graph
                .intern(Kind::Eta(depth), self.graph[node].ty, &[exits, node])
        };
        self.tables.etas.insert((lp, node), eta);
        eta
    }

    /// Non-zero in the iteration that leaves the loop: Havlak's Fig. 6.
    pub fn exit_condition(&mut self, lp: Loop) -> Node {
        if let Some(condition) = self.tables.exit_conditions[lp].expand() {
            return condition;
        }
        let nest = self.cfg.loops();
        let header = nest.header(lp);
        let condition = self
            .follow_loop(|this| this.gate_of_exits(lp))
            .unwrap_or_else(|| {
                self.graph
                    .leaf(Kind::Exits(header), types::I8, nest.depth(header))
            });
        self.tables.exit_conditions[lp] = condition.into();
        condition
    }

    /// Asks a question about one loop that may lead to the same about another. `None` if too many
    /// are waiting already.
    pub(super) fn follow_loop<T>(
        &mut self,
        question: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        if self.tables.waiting_loops == LONGEST_CHAIN_OF_LOOPS {
            return None;
        }
        self.tables.waiting_loops += 1;
        let answer = question(self);
        self.tables.waiting_loops -= 1;
        answer
    }

    fn gate_of_exits(&mut self, lp: Loop) -> Option<Node> {
        let cfg = self.cfg;
        let nest = cfg.loops();
        let header = nest.header(lp);
        let blocks = nest.blocks(lp);
        if self.tables.is_opaque_loop[lp] || !self.work().spend(blocks.len()) {
            return None;
        }
        let ends_iteration =
            |&edge: &Edge| cfg.target(edge) == header || !nest.contains(lp, cfg.target(edge));
        let leaving = blocks
            .iter()
            .flat_map(|&block| edges::leaving(self.func, block));
        let edges: Vec<_> = leaving.filter(ends_iteration).collect();
        let exits: Operands = edges
            .iter()
            .map(|&edge| self.graph.flag(cfg.target(edge) != header))
            .collect();
        let gate = self.gate(header, &edges, true)?;
        let never = self.graph.never();
        self.choose(&gate, &exits, never, Some(lp))
    }

    fn gate(&self, start: Block, edges: &[Edge], is_thinned: bool) -> Option<Gate> {
        Gate::new(
            self.cfg,
            start,
            edges,
            is_thinned,
            |block| self.is_in_opaque_loop(block),
            self.work(),
        )
    }

    /// Non-zero just when `join` is reached from its dominator. It is as seen from `join`.
    pub fn arrival_condition(&mut self, join: Block) -> Option<Node> {
        let (cfg, edges) = (self.cfg, self.cfg.incoming(join));
        let start = cfg
            .dominators()
            .parent(join)
            .filter(|_| !cfg.is_header(join) && !self.is_in_opaque_loop(join))?;
        let gate = self.gate(start, edges, false)?;
        let [arrives, strays] = [true, false].map(|is_set| self.graph.flag(is_set));
        self.choose(
            &gate,
            &Operands::from_elem(arrives, edges.len()),
            strays,
            cfg.loops().innermost(join),
        )
    }

    fn is_in_opaque_loop(&self, block: Block) -> bool {
        self.cfg
            .loops()
            .innermost(block)
            .is_some_and(|lp| self.tables.is_opaque_loop[lp])
    }

    /// The γ DAG that picks among `leaves` as `gate` does. `None` if that depends on whether a call
    /// throws.
    fn choose(
        &mut self,
        gate: &Gate,
        leaves: &[Node],
        otherwise: Node,
        place: Option<Loop>,
    ) -> Option<Node> {
        let (never, mut chosen) = (self.graph.never(), Operands::new());
        let node = |choice, chosen: &Operands| match choice {
            Choice::Never => otherwise,
            Choice::Edge(position) => leaves[usize::from(position)],
            Choice::Selector(position) => chosen[usize::from(position)],
        };
        for (block, choices) in &gate.selectors {
            if !self.work().spend(choices.len()) {
                return None;
            }
            let arms: Operands = choices
                .iter()
                .map(|&choice| node(choice, &chosen))
                .collect();
            let first = *arms.iter().find(|&&arm| arm != never)?;
            if arms
                .iter()
                .all(|&arm| arm == first || (arm == never && self.tables.form != Form::Unthinned))
            {
                chosen.push(first);
                continue;
            }
            let branch = clif::terminator(self.func, *block);
            let selector = self.seen_in(edges::selector(self.func, branch)?, place);
            chosen.push(
                match (
                    self.tables.form.is_normalised(),
                    self.func.dfg.insts[branch].opcode() == Opcode::BrTable,
                ) {
                    (true, true) => self.graph.switch(selector, &arms),
                    (true, false) => self.graph.select(selector, arms[0], arms[1]),
                    (_, is_table) => self.graph.intern(
                        Kind::Branch { is_table },
                        self.graph[first].ty,
                        &[&[selector], &arms[..]].concat(),
                    ),
                },
            );
        }
        Some(node(gate.root, &chosen))
    }

    /// Merges what `along` gives for each forward edge into `block`, or for each back edge. It is
    /// passed the loop to see that from: a header's forward edges meet in its preheader, outside
    /// its own loop.
    fn merge(
        &mut self,
        block: Block,
        is_back: bool,
        mut along: impl FnMut(&mut Self, Edge, Option<Loop>) -> Option<Node>,
    ) -> Option<Node> {
        let (cfg, nest) = (self.cfg, self.cfg.loops());
        let edges = if is_back {
            cfg.retreating_edges(block)
        } else {
            cfg.forward_edges(block)
        };
        if self.is_in_opaque_loop(block) || !self.work().spend(edges.len()) {
            return None;
        }
        let place = nest
            .around(block)
            .nth(usize::from(cfg.is_header(block) && !is_back));
        let leaves: Operands = edges
            .iter()
            .map(|&edge| along(self, edge, place))
            .collect::<Option<_>>()?;
        if leaves.iter().all(|&leaf| leaf == leaves[0])
            && (self.tables.form != Form::Unthinned || leaves.len() == 1)
        {
            return leaves.first().copied();
        }
        if !self.tables.gates.contains_key(&(block, is_back)) {
            let start = if is_back {
                block
            } else {
                cfg.dominators().parent(block)?
            };
            let gate = self.gate(start, edges, self.tables.form != Form::Unthinned);
            self.tables
                .gates
                .insert((block, is_back), gate.map(Rc::new));
        }
        let never = self.graph.never();
        self.choose(
            &*self.tables.gates[&(block, is_back)].clone()?,
            &leaves,
            never,
            place,
        )
    }

    fn merge_arguments(&mut self, param: Value, is_back: bool) -> Option<Node> {
        let ValueDef::Param(block, position) = self.func.dfg.value_def(param) else {
            return None;
        };
        self.merge(block, is_back, |this, edge, place| {
            Some(this.seen_in(edge.value(this.func, position)?, place))
        })
    }

    /// The γ or μ that `param` is. `None` for a function's own, or where there is no gate.
    pub fn gate_of(&mut self, param: Value) -> Option<Node> {
        let (block, initial) = (
            clif::defining_block(self.func, param),
            self.merge_arguments(param, false)?,
        );
        if !self.cfg.is_header(block) {
            return Some(initial);
        }
        let step = self
            .tables
            .form
            .is_normalised()
            .then(|| crate::analysis::loops::counter::step(self.func, self.cfg, param))
            .flatten();
        let recurrence = self.tables.twins.get(&param).copied().unwrap_or(Some(
            step.map_or(Recurrence::Param(param), Recurrence::Step),
        ));
        let depth = self.cfg.loops().depth(block);
        Some(recurrence.map_or(initial, |recurrence| {
            self.graph.intern(
                Kind::Mu(depth, recurrence),
                self.graph[initial].ty,
                &[initial],
            )
        }))
    }

    /// What the μ `node` is in the next iteration. `None` if its back edges have no gate.
    pub fn next(&mut self, node: Node) -> Option<Node> {
        match self.graph[node].kind {
            Kind::Mu(_, Recurrence::Step(step)) => Some(self.graph.plus(node, step.signed())),
            Kind::Mu(_, Recurrence::Param(param)) => self.merge_arguments(param, true),
            Kind::Mu(_, Recurrence::Memory(partition, header)) => {
                self.merge_states(partition, header, true)
            }
            _ => None,
        }
    }

    fn number_all(&mut self, is_wanted: impl Fn(Value) -> bool) {
        // A partial form leaves most values opaque.
        let values = self.func.dfg.num_values();
        let interned = if self.tables.form == Form::Numbered {
            values
        } else {
            values / 3
        };
        self.graph = Graph::with_capacity(values / 2, interned + 16);
        self.tables.exit_conditions.clear();
        self.tables.etas.clear();
        self.tables.exit_values.clear();
        // Once the work runs out every value is opaque, which is always sound.
        let mut old_nodes = 0;
        let mut looks_into = |this: &Self, value| {
            // Each value pays for the nodes that the one before it made.
            let new_nodes = this.graph.len() - old_nodes;
            old_nodes = this.graph.len();
            is_wanted(value) && this.work().spend(NODE_COST * new_nodes.max(1))
        };
        for &block in self.cfg.nested_order() {
            let depth = self.cfg.loops().depth(block);
            let opaque = |this: &mut Self, value| {
                this.graph
                    .fresh(value, this.func.dfg.value_type(value), depth)
            };
            for &param in self.func.dfg.block_params(block) {
                let gate = if looks_into(self, param) {
                    self.gate_of(param)
                } else {
                    None
                };
                self.tables.nodes[param] = gate.unwrap_or_else(|| opaque(self, param)).into();
            }
            for inst in self.func.layout.block_insts(block) {
                for (position, &result) in self.func.dfg.inst_results(inst).iter().enumerate() {
                    let node = match self.func.dfg.insts[inst] {
                        _ if !looks_into(self, result) => None,
                        InstructionData::Load { .. } if self.tables.form == Form::Numbered => {
                            self.load(inst)
                        }
                        _ => self
                            .compute(inst, position, |this, operand| this.seen_at(operand, block)),
                    };
                    self.tables.nodes[result] = node.unwrap_or_else(|| opaque(self, result)).into();
                }
            }
        }
    }

    /// A result of `inst`, if it depends only on the operands.
    fn compute(
        &mut self,
        inst: Inst,
        position: usize,
        mut operand: impl FnMut(&mut Self, Value) -> Node,
    ) -> Option<Node> {
        let (data, result) = (
            self.func.dfg.insts[inst],
            self.func.dfg.inst_results(inst)[position],
        );
        let (opcode, args) = (data.opcode(), self.func.dfg.inst_args(inst));
        if args.is_empty()
            && let Some(constant) = Constant::of(self.func, result)
        {
            return Some(self.graph.constant(constant));
        }
        if let InstructionData::StackAddr {
            stack_slot, offset, ..
        } = data
        {
            let start = InstructionData::StackAddr {
                opcode,
                stack_slot,
                offset: 0.into(),
            };
            let start = self
                .graph
                .operation(start, 0, self.func.dfg.value_type(result), &[]);
            return Some(self.graph.plus(start, i32::from(offset).into()));
        }
        let is_tied_to_frame = matches!(data, InstructionData::NullAry { .. });
        (is_function_of_operands(opcode) && !is_tied_to_frame).then(|| {
            let mut operands = Operands::new();
            args.iter()
                .for_each(|&arg| operands.push(operand(self, arg)));
            self.graph.operation(
                normal::blank(data),
                position as u8,
                self.func.dfg.value_type(result),
                &operands,
            )
        })
    }

    /// What the selector of the branch that ends the target of `edge` is, when that edge has been
    /// taken.
    pub fn selector_after(&mut self, edge: Edge) -> Option<Node> {
        let (func, block) = (self.func, self.cfg.target(edge));
        let passed = edge
            .args(func)
            .zip(func.dfg.block_params(block))
            .filter_map(|(arg, &param)| Some((param, arg.as_value()?)));
        let mut local: FxHashMap<_, _> = passed
            .map(|(param, arg)| (param, self.seen_at(arg, block)))
            .collect();
        let operand = |this: &mut Self, local: &FxHashMap<_, _>, value| {
            local
                .get(&value)
                .copied()
                .unwrap_or_else(|| this.seen_at(value, block))
        };
        for inst in func.layout.block_insts(block) {
            if let (&[result], true) = (
                func.dfg.inst_results(inst),
                func.dfg
                    .inst_args(inst)
                    .iter()
                    .any(|arg| local.contains_key(arg)),
            ) {
                let node = self.compute(inst, 0, |this, value| operand(this, &local, value));
                local.extend(node.map(|node| (result, node)));
            }
        }
        Some(operand(
            self,
            &local,
            edges::selector(func, clif::terminator(func, block))?,
        ))
    }
}

fn is_function_of_operands(opcode: Opcode) -> bool {
    effects::is_pure(opcode) || (opcode.can_trap() && !opcode.can_load())
}
