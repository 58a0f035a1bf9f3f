//! Global value numbering on the gated form: removes parameters, operations, loads and stores that
//! are redundant.
//!
//! A value is replaced by one that dominates it and has the same node as seen from there. A load
//! that is redundant along every edge into a join becomes a parameter of it. A load or a division
//! can be congruent only to a value that was got by the same access or division, so removing it
//! removes no trap.

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Value};
use smallvec::SmallVec;

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Growth;
use crate::analysis::gated::{Form, Gated, Node};
use crate::clif::constant::Constant;
use crate::clif::effects::{self, Effects};
use crate::clif::{self, edges};
use crate::transform::{Changes, Editor};

/// How many values of one node are tried, newest first.
const MAX_CANDIDATES: usize = 8;
/// A join that carries this many values gains nothing from another.
const MAX_PARAMS: usize = 32;

#[derive(Clone, Copy)]
enum Replacement {
    Value(Value),
    Constant(Constant),
}

enum Rewrite {
    Param(Block, Value, Replacement),
    Inst(Inst, SmallVec<[Replacement; 2]>),
    /// With a replacement for each of the block's edges.
    Join(Inst, Block, Vec<Replacement>),
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let gated = Gated::new(editor.analyses(), Form::Numbered);
    let mut search = Search {
        gated,
        newest: SecondaryMap::new(),
        older: SecondaryMap::new(),
        rewrites: Vec::new(),
    };
    cfg.dominators()
        .preorder()
        .iter()
        .for_each(|&block| search.visit(block));
    let rewrites = search.rewrites;

    let mut params = Vec::new();
    for rewrite in rewrites {
        apply(editor, &cfg, rewrite, &mut params);
    }
    for group in params.chunk_by(|a, b| a.0 == b.0) {
        let (func, block) = (editor.func_mut(), group[0].0);
        let mut replaced = EntitySet::new();
        replaced.extend(group.iter().map(|&(_, param, _)| param));
        edges::retain_params(func, block, cfg.incoming(block).iter().copied(), |param| {
            !replaced.contains(param)
        });
        group
            .iter()
            .for_each(|&(_, param, value)| func.dfg.change_to_alias(param, value));
    }
}

struct Search<'a> {
    gated: Gated<'a>,

    /// For each node, a linked list of the values that have it and stay.
    newest: SecondaryMap<Node, Option<Value>>,
    older: SecondaryMap<Value, Option<Value>>,
    rewrites: Vec<Rewrite>,
}

impl Search<'_> {
    fn visit(&mut self, block: Block) {
        let func = self.gated.func;
        for &param in func.dfg.block_params(block) {
            match self.available(self.gated.node(param), block) {
                Some(replacement) => self
                    .rewrites
                    .push(Rewrite::Param(block, param, replacement)),
                None => self.offer(param),
            }
        }
        for inst in func.layout.block_insts(block) {
            let rewrite = match func.dfg.insts[inst] {
                InstructionData::UnaryImm { .. } => continue,
                InstructionData::Store { .. } => self
                    .is_redundant_store(inst)
                    .then(|| Rewrite::Inst(inst, SmallVec::new())),
                InstructionData::Load { .. } => self
                    .replace(inst, block)
                    .or_else(|| self.replace_by_param(inst)),
                _ => self.replace(inst, block),
            };
            if !matches!(rewrite, Some(Rewrite::Inst(..))) {
                func.dfg
                    .inst_results(inst)
                    .iter()
                    .for_each(|&result| self.offer(result));
            }
            self.rewrites.extend(rewrite);
        }
    }

    fn offer(&mut self, value: Value) {
        self.older[value] = self.newest[self.gated.node(value)].replace(value);
    }

    /// Something that is `node` at the point that the walk has reached in `block`, or at its end.
    fn available(&mut self, node: Node, block: Block) -> Option<Replacement> {
        if let Some(constant) = self.gated.graph.as_constant(node) {
            return Some(Replacement::Constant(constant));
        }
        let (func, dominators) = (self.gated.func, self.gated.cfg.dominators());
        let mut candidates = std::iter::successors(self.newest[node], |&value| self.older[value])
            .take(MAX_CANDIDATES);
        let fits = |&value: &Value| {
            dominators.dominates(clif::defining_block(func, value), block)
                && self.gated.seen_at(value, block) == node
        };
        candidates.find(fits).map(Replacement::Value)
    }

    fn replace(&mut self, inst: Inst, block: Block) -> Option<Rewrite> {
        let (func, results) = (self.gated.func, self.gated.func.dfg.inst_results(inst));
        let is_leaf =
            func.dfg.inst_args(inst).is_empty() || Constant::of(func, *results.first()?).is_some();
        let is_pure = effects::is_pure(func.dfg.insts[inst].opcode());
        let replace = |&result: &Value| match self.available(self.gated.node(result), block)? {
            // Cranelift can fuse a comparison with a branch, and an addition with an access, but
            // not a parameter.
            Replacement::Value(value)
                if is_pure
                    && func.dfg.value_def(value).inst().is_none()
                    && !func.dfg.inst_args(inst).contains(&value) =>
            {
                None
            }
            replacement => Some(replacement),
        };
        (!is_leaf)
            .then(|| results.iter().map(replace).collect::<Option<_>>())?
            .map(|replacements| Rewrite::Inst(inst, replacements))
    }

    fn replace_by_param(&mut self, load: Inst) -> Option<Rewrite> {
        let (join, nodes) = self.gated.load_by_edges(load)?;
        let (nest, edges) = (self.gated.cfg.loops(), self.gated.cfg.incoming(join));
        let along = |(edge, node): (&edges::Edge, Node)| {
            self.available(node, edge.from)
                .filter(|_| nest.innermost(edge.from) == nest.innermost(join))
        };
        Some(Rewrite::Join(
            load,
            join,
            edges.iter().zip(nodes).map(along).collect::<Option<_>>()?,
        ))
    }

    /// Whether it cannot trap, and stores what is already there.
    fn is_redundant_store(&mut self, inst: Inst) -> bool {
        let stored = self
            .gated
            .stored(inst)
            .filter(|_| !Effects::of(self.gated.func, inst).intersects(Effects::TRAPS));
        stored.is_some()
            && self
                .gated
                .query(inst)
                .map(|query| self.gated.contents_before(inst, &query))
                == stored
    }
}

impl Replacement {
    fn value_before(self, func: &mut Function, inst: Inst) -> Value {
        match self {
            Self::Value(value) => value,
            Self::Constant(constant) => constant.materialize(&mut clif::before(func, inst)),
        }
    }

    fn describe(self, value: Value) -> String {
        match self {
            Self::Value(other) => format!("{value} is always {other}"),
            Self::Constant(constant) => format!("{value} is always {constant}"),
        }
    }
}

/// Parameters are only noted in `params`, to be removed a block at a time.
fn apply(
    editor: &mut Editor,
    cfg: &ControlFlow,
    rewrite: Rewrite,
    params: &mut Vec<(Block, Value, Value)>,
) {
    match rewrite {
        Rewrite::Param(block, param, replacement) => {
            let first = clif::first_inst(editor.func(), block);
            if editor.permit_param(param, "parameters removed", |_| replacement.describe(param)) {
                params.push((
                    block,
                    param,
                    replacement.value_before(editor.func_mut(), first),
                ));
                editor.changes |= Changes::EDGES;
            }
        }
        Rewrite::Inst(inst, replacements) => {
            let what = match editor.func().dfg.insts[inst] {
                InstructionData::Load { .. } => "loads removed",
                InstructionData::Store { .. } => "stores removed",
                _ => "operations removed",
            };
            let message = |func: &Function| {
                replacements
                    .first()
                    .map_or("the value is already there".to_owned(), |first| {
                        first.describe(func.dfg.first_result(inst))
                    })
            };
            // Cranelift would share a pure value by itself, but a load is its own short live range.
            let is_affordable = match (editor.func().dfg.insts[inst], replacements.first()) {
                (InstructionData::Load { .. }, Some(&Replacement::Value(value))) => {
                    editor.afford_live_range(value, inst)
                }
                _ => true,
            };
            if is_affordable && editor.permit(inst, what, message) {
                let values: SmallVec<[_; 2]> = replacements
                    .iter()
                    .map(|replacement| replacement.value_before(editor.func_mut(), inst))
                    .collect();
                clif::replace_inst(editor.func_mut(), inst, &values);
            }
        }
        Rewrite::Join(load, join, replacements) => {
            let reach =
                Growth::live_blocks(cfg.blocks_between(join, clif::block_of(editor.func(), load)));
            let has_room = editor.func().dfg.num_block_params(join) < MAX_PARAMS;
            if has_room
                && editor.afford(load, Growth::arguments(replacements.len()) + reach)
                && editor.permit(load, "loads made parameters", |_| {
                    format!("every edge into {join} knows what this reads")
                })
            {
                let func = editor.func_mut();
                let ty = func.dfg.value_type(func.dfg.first_result(load));
                let param = func.dfg.append_block_param(join, ty);
                for (edge, replacement) in cfg.incoming(join).iter().zip(replacements) {
                    let value = replacement.value_before(func, clif::terminator(func, edge.from));
                    edge.append_arg(func, value);
                }
                clif::replace_inst(func, load, &[param]);
                editor.changes |= Changes::EDGES;
            }
        }
    }
}
