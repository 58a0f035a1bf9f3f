//! F-relations, which describe the value flow graph: Maslov's sections 2 and 3.
//!
//! A statement is a store, or a block parameter that is more than a counter. A simple F-relation
//! says, for the instances of a statement in one conjunct, what they compute from constants, from
//! memory on entry, and from other instances.
//!
//! ```text
//! for i in 1..n { a[i] = a[i - 1] + 1 }      S1
//!
//! S1[i] = In.a(0) + 1        where i = 1
//! S1[i] = S1[i - 1] + 1      where 2 ≤ i < n
//! ```

use cranelift_codegen::ir::{Block, Opcode, Value};

use super::cases::everywhere;
use super::instances::previous_iteration;
use super::{Cases, Instance, Model, Origin, Reference, Source};
use crate::analysis::gated::{Kind, Node};
use crate::clif;
use crate::presburger::{Affine, Conjunct, Constraint, Result, Set, Unknown, Var};

/// Bounds the nesting of operations in one expression. Anything deeper becomes a symbol.
const MAX_EXPRESSION_DEPTH: u32 = 8;
/// Bounds the cases of one expression. One with more becomes a symbol.
const MAX_CASES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Statement {
    Store(usize),
    Value(Value),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expression {
    Affine(Affine),
    /// What a statement computed, at these values of its iteration variables.
    Instance(Statement, Vec<Affine>),
    /// What this load's array held on entry, at this offset.
    Input(usize, Affine),
    Apply(Opcode, Vec<Expression>),
}

/// A simple F-relation: the instances of `statement` in `when` compute `value`.
#[derive(Clone, Debug)]
pub struct SimpleRelation {
    pub statement: Statement,
    pub value: Expression,
    pub when: Conjunct,
}

impl Expression {
    pub(super) fn substitute(&self, replacement: &impl Fn(Var) -> Option<Affine>) -> Result<Self> {
        Ok(match self {
            Self::Affine(affine) => Self::Affine(affine.substitute(replacement)?),
            Self::Instance(statement, indices) => {
                let indices = indices.iter().map(|index| index.substitute(replacement));
                Self::Instance(*statement, indices.collect::<Result<_>>()?)
            }
            Self::Input(load, offset) => Self::Input(*load, offset.substitute(replacement)?),
            Self::Apply(opcode, operands) => {
                let operands = operands.iter().map(|inner| inner.substitute(replacement));
                Self::Apply(*opcode, operands.collect::<Result<_>>()?)
            }
        })
    }

    /// Returns the parts that are not operations, from left to right.
    pub(super) fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::Apply(_, operands) => operands.iter().flat_map(Self::leaves).collect(),
            _ => vec![self],
        }
    }

    pub(super) fn vars(&self) -> Vec<Var> {
        match self {
            Self::Affine(affine) | Self::Input(_, affine) => affine.vars().collect(),
            Self::Instance(_, indices) => indices.iter().flat_map(Affine::vars).collect(),
            Self::Apply(_, operands) => operands.iter().flat_map(Self::vars).collect(),
        }
    }
}

/// Returns the indices of the current instance, in the first `depth` loops.
pub(super) fn current_indices(depth: u32) -> Vec<Affine> {
    (1..=depth)
        .map(|depth| Instance::Current.var(depth).into())
        .collect()
}

impl Model<'_> {
    pub(super) fn block_of(&self, statement: Statement) -> Block {
        match statement {
            Statement::Store(store) => self.references[store].block,
            Statement::Value(value) => clif::defining_block(self.func(), value),
        }
    }

    /// Returns the F-relations of every statement. One that the budget does not reach has none.
    pub fn relations(&mut self) -> Vec<SimpleRelation> {
        let mut relations = Vec::new();
        for &block in self.cfg().nested_order() {
            for statement in self.statements(block) {
                if let Ok(cases) = self.definition(statement)
                    && let Ok(simple) = self.simple_relations(statement, cases)
                {
                    relations.extend(simple);
                }
            }
        }
        relations.sort_by_key(|relation| relation.statement);
        relations
    }

    /// Returns the F-relations of the loads, wherever value flow makes their values affine.
    pub fn load_relations(&mut self) -> Vec<SimpleRelation> {
        let mut relations = Vec::new();
        for load in 0..self.references.len() {
            let Reference {
                inst,
                block,
                is_write,
                ..
            } = self.references[load];
            if is_write {
                continue;
            }
            let result = self.func().dfg.first_result(inst);
            let symbol = self.opaque_value(self.prover.node(result), block);
            let mut cases = Vec::new();
            for (when, value) in self.loaded_value(result, block).unwrap_or_default() {
                if value != symbol {
                    cases.push((when, Expression::Affine(value)));
                }
            }
            if let Ok(simple) = self.simple_relations(Statement::Value(result), cases) {
                relations.extend(simple);
            }
        }
        relations
    }

    /// Returns the parameters of `block`, and then its plain stores.
    fn statements(&self, block: Block) -> Vec<Statement> {
        let mut statements = Vec::new();
        if block != self.cfg().entry() {
            let params = self.func().dfg.block_params(block);
            statements.extend(params.iter().copied().map(Statement::Value));
        }
        for (index, reference) in self.references.iter().enumerate() {
            if reference.block == block && reference.is_write && reference.element.is_some() {
                statements.push(Statement::Store(index));
            }
        }
        statements
    }

    /// Returns the F-relations for the instances of `cases` that run, with as few conjuncts as can
    /// be.
    fn simple_relations(
        &mut self,
        statement: Statement,
        cases: Cases<Expression>,
    ) -> Result<Vec<SimpleRelation>> {
        // A header runs once more than its body, and its parameters then matter to nothing.
        let block = self.block_of(statement);
        let domain = match (statement, self.body_of_top_tested_loop(block)) {
            (Statement::Value(_), Some(body)) => self.domain(body)?,
            _ => self.domain(block)?,
        };

        // Group the cases by value, so that their conditions can be coalesced.
        let mut groups: Vec<(Expression, Set)> = Vec::new();
        for (when, value) in cases {
            let instances = self.solver.intersection(&domain, &when.into())?;
            match groups.iter_mut().find(|(other, _)| *other == value) {
                Some((_, group)) => group.conjuncts.extend(instances.conjuncts),
                None => groups.push((value, instances)),
            }
        }

        let mut relations = Vec::new();
        for (value, mut instances) in groups {
            for conjunct in &mut instances.conjuncts {
                *conjunct = self.solver.tighten(conjunct)?;
            }
            for when in self.solver.simplify(&instances)?.conjuncts {
                relations.push(SimpleRelation {
                    statement,
                    value: value.clone(),
                    when,
                });
            }
        }
        Ok(relations)
    }

    /// Returns the successor that stays in the loop, if `header` is a header that tests for the
    /// exit.
    fn body_of_top_tested_loop(&self, header: Block) -> Option<Block> {
        let is_child = |block| self.parent(block) == Some(header);
        let is_body = |block| is_child(block) && self.depth(block) == self.depth(header);
        let is_exit = |block| !is_child(block) && block != header;
        if !self.cfg().is_header(header) {
            return None;
        }
        match *self.cfg().successors(header) {
            [body, exit] | [exit, body] if is_body(body) && is_exit(exit) => Some(body),
            _ => None,
        }
    }

    /// Returns what `statement` computes. A counter has no cases.
    fn definition(&mut self, statement: Statement) -> Result<Cases<Expression>> {
        let block = self.block_of(statement);
        let depth = self.depth(block);
        let node = match statement {
            Statement::Store(store) => {
                let inst = self.references[store].inst;
                self.prover.stored(inst).ok_or(Unknown)?
            }
            Statement::Value(param) => self.prover.node(param),
        };
        let is_loop_param = matches!(statement, Statement::Value(_)) && self.cfg().is_header(block);
        if is_loop_param {
            if self.prover.linear(node, depth).is_some() {
                return Ok(Vec::new());
            }
            if self.prover.is_mu_at(node, depth) && self.affine_expression(node, block).is_none() {
                return self.recurrence(node, block);
            }
        }
        self.expression(node, block, MAX_EXPRESSION_DEPTH)
    }

    /// Returns `mu` as its start in the first iteration, and in the others as what the one before
    /// computed.
    fn recurrence(&mut self, mu: Node, header: Block) -> Result<Cases<Expression>> {
        let depth = self.depth(header);
        let lp = self.loop_at_depth(header, depth).ok_or(Unknown)?;
        let start = *self.prover.graph[mu].operands.first().ok_or(Unknown)?;
        let next = self.prover.next(mu).ok_or(Unknown)?;
        let latch = self.cfg().predecessors(header).last().ok_or(Unknown)?;
        let start_cases = self.expression(start, header, MAX_EXPRESSION_DEPTH)?;
        let next_cases = self.expression(next, latch, MAX_EXPRESSION_DEPTH)?;
        let previous = previous_iteration(depth)?;

        let mut cases = Vec::new();
        for (count_when, count) in self.iteration_count(lp)? {
            let is_first = Constraint::zero(count.clone());
            let is_later = Constraint::positive(count)?;
            for (when, value) in &start_cases {
                if let Some(when) = count_when.meet(when)
                    && let Some(when) = when.and([is_first.clone()])
                {
                    cases.push((when, value.clone()));
                }
            }
            for (when, value) in &next_cases {
                // A symbol that varies in the loop has no name for its previous value.
                if self.any_varies_below(when.vars().chain(value.vars()), depth - 1) {
                    return Err(Unknown);
                }
                let when = when.substitute(&previous)?;
                let value = value.substitute(&previous)?;
                if let Some(when) = when
                    && let Some(when) = count_when.meet(&when)
                    && let Some(when) = when.and([is_later.clone()])
                {
                    cases.push((when, value));
                }
            }
        }
        Ok(cases)
    }

    /// Returns `node` in terms of instances, memory on entry and affine values.
    fn expression(
        &mut self,
        node: Node,
        block: Block,
        depth_left: u32,
    ) -> Result<Cases<Expression>> {
        self.solver.spend(1)?;
        if let Some(cases) = self.affine_expression(node, block) {
            return Ok(cases);
        }
        let term = self.prover.graph[node].clone();
        let symbol = Expression::Affine(self.opaque_value(node, block));
        if let Some(load) = self.load_of(node) {
            return self.load_expression(load, &symbol);
        }

        let cases = match (term.kind, &term.operands[..]) {
            (Kind::Mu(depth, _), _) if let Some(&param) = self.names.get(&node) => {
                let statement = Statement::Value(param);
                everywhere(Expression::Instance(statement, current_indices(depth)))
            }
            (Kind::Gamma, &[test, if_true, if_false]) if depth_left > 0 => {
                self.gamma_expression([test, if_true, if_false], block, depth_left - 1)?
            }
            (Kind::Operation(data, 0), operands) if depth_left > 0 => {
                self.operation_expression(data.opcode(), operands, block, depth_left - 1)?
            }
            _ => Vec::new(),
        };
        if cases.is_empty() || cases.len() > MAX_CASES {
            return Ok(everywhere(symbol));
        }
        Ok(cases)
    }

    /// Returns the cases of `node`, if it needs no load, and no symbol that varies.
    fn affine_expression(&mut self, node: Node, block: Block) -> Option<Cases<Expression>> {
        if self.depends_on_load(node, MAX_EXPRESSION_DEPTH) {
            return None;
        }
        let mut cases = Vec::new();
        for (when, value) in self.value(node, block).iter() {
            if self.any_varies_below(value.vars(), 0) {
                return None;
            }
            cases.push((when.clone(), Expression::Affine(value.clone())));
        }
        Some(cases)
    }

    fn gamma_expression(
        &mut self,
        [test, if_true, if_false]: [Node; 3],
        block: Block,
        depth_left: u32,
    ) -> Result<Cases<Expression>> {
        let mut cases = Vec::new();
        for (outcome, arm) in [(true, if_true), (false, if_false)] {
            let chosen = self.where_test_is(test, outcome, block)?;
            let arm_cases = self.expression(arm, block, depth_left)?;
            for conjunct in &chosen.conjuncts {
                for (when, value) in &arm_cases {
                    if let Some(when) = conjunct.meet(when) {
                        cases.push((when, value.clone()));
                    }
                }
            }
        }
        Ok(cases)
    }

    /// Applies `opcode` to each combination of its operands' cases that can hold at once.
    fn operation_expression(
        &mut self,
        opcode: Opcode,
        operands: &[Node],
        block: Block,
        depth_left: u32,
    ) -> Result<Cases<Expression>> {
        let mut combinations: Cases<Vec<Expression>> = everywhere(Vec::new());
        for &operand in operands {
            let operand_cases = self.expression(operand, block, depth_left)?;
            for (prefix_when, prefix) in std::mem::take(&mut combinations) {
                for (when, value) in &operand_cases {
                    if let Some(when) = prefix_when.meet(when) {
                        let mut values = prefix.clone();
                        values.push(value.clone());
                        combinations.push((when, values));
                    }
                }
            }
        }
        let apply = |(when, values)| (when, Expression::Apply(opcode, values));
        Ok(combinations.into_iter().map(apply).collect())
    }

    /// Returns the instances and the memory that `load` reads, or `symbol` where that is unknown.
    fn load_expression(&mut self, load: usize, symbol: &Expression) -> Result<Cases<Expression>> {
        let mut cases = Vec::new();
        for Source { origin, when } in self.sources(load)?.iter() {
            match *origin {
                Origin::Unknown => cases.push((when.clone(), symbol.clone())),
                Origin::Initial => {
                    for (offset_when, offset) in self.offsets(load)? {
                        if let Some(when) = offset_when.meet(when) {
                            cases.push((when, Expression::Input(load, offset)));
                        }
                    }
                }
                Origin::Write { reference, shared } => {
                    let pairs = self.solver.tighten(when)?;
                    let instance = self.source_instance(reference, shared, &pairs);
                    let value = instance.unwrap_or_else(|| symbol.clone());
                    for when in self.later_instances(&pairs.into())?.conjuncts {
                        cases.push((when, value.clone()));
                    }
                }
            }
        }
        Ok(cases)
    }

    /// Returns the instance of `store` that `pairs` ties to a load, in the variables of that load.
    fn source_instance(&self, store: usize, shared: u32, pairs: &Conjunct) -> Option<Expression> {
        let depth = self.depth(self.references[store].block);
        let mut indices = current_indices(shared);
        for var in Instance::Primed.vars(shared, depth) {
            indices.push(pairs.solve(var, |other| !Instance::Primed.owns(other))?);
        }
        Some(Expression::Instance(Statement::Store(store), indices))
    }

    /// Returns the load that `node` is the result of.
    fn load_of(&self, node: Node) -> Option<usize> {
        let Kind::Opaque(value) = self.prover.graph[node].kind else {
            return None;
        };
        let inst = self.func().dfg.value_def(value).inst()?;
        self.reference_of(inst)
            .filter(|&reference| !self.references[reference].is_write)
    }

    /// Whether `node` is a load, or is computed from one by operations and γs.
    fn depends_on_load(&self, node: Node, depth_left: u32) -> bool {
        if self.load_of(node).is_some() {
            return true;
        }
        let term = &self.prover.graph[node];
        if depth_left == 0 || !matches!(term.kind, Kind::Operation(..) | Kind::Gamma) {
            return false;
        }
        term.operands
            .iter()
            .any(|&operand| self.depends_on_load(operand, depth_left - 1))
    }
}
