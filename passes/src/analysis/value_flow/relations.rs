//! F-relations, which describe the value flow graph: Maslov's sections 2 and 3.
//!
//! A statement is a store, or a parameter that is more than a counter. A simple F-relation says,
//! for the instances of a statement in one conjunct, what they compute from constants, from memory
//! on entry, and from other instances.

use cranelift_codegen::ir::{Block, Opcode, Value};

use super::counters::one_iteration_back;
use super::{Instance, Model, Origin};
use crate::analysis::gated::{Kind, Node};
use crate::clif;
use crate::presburger::{Affine, Conjunct, Constraint, Relation, Result, Set, Unknown, Var};

const DEEPEST_EXPRESSION: u32 = 8;
const MAX_CASES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Statement {
    Store(usize),
    Value(Value),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expression {
    Affine(Affine),
    Instance(Statement, Vec<Affine>),
    /// What this load's array held on entry, at this offset.
    Input(usize, Affine),
    Apply(Opcode, Vec<Expression>),
}

/// The instances of `statement` in `when` compute `value`.
#[derive(Clone, Debug)]
pub struct Simple {
    pub statement: Statement,
    pub value: Expression,
    pub when: Conjunct,
}

#[derive(Clone, Default)]
pub struct Relations(pub Vec<Simple>);

type Cases = super::Cases<Expression>;

impl Expression {
    pub(super) fn substitute(&self, replacement: &impl Fn(Var) -> Option<Affine>) -> Result<Self> {
        Ok(match self {
            Self::Affine(affine) => Self::Affine(affine.substitute(replacement)?),
            Self::Instance(statement, indices) => Self::Instance(
                *statement,
                indices
                    .iter()
                    .map(|index| index.substitute(replacement))
                    .collect::<Result<_>>()?,
            ),
            Self::Input(load, offset) => Self::Input(*load, offset.substitute(replacement)?),
            Self::Apply(opcode, operands) => Self::Apply(
                *opcode,
                operands
                    .iter()
                    .map(|operand| operand.substitute(replacement))
                    .collect::<Result<_>>()?,
            ),
        })
    }

    pub(super) fn leaves(&self) -> Vec<&Self> {
        if let Self::Apply(_, operands) = self {
            operands.iter().flat_map(Self::leaves).collect()
        } else {
            vec![self]
        }
    }

    pub(super) fn vars(&self) -> Vec<Var> {
        let affines = self.leaves().into_iter().flat_map(|leaf| match leaf {
            Self::Affine(affine) | Self::Input(_, affine) => std::slice::from_ref(affine),
            Self::Instance(_, indices) => indices,
            Self::Apply(..) => &[],
        });
        affines.flat_map(Affine::vars).collect()
    }
}

impl Model<'_> {
    pub(super) fn block_of(&self, statement: Statement) -> Block {
        match statement {
            Statement::Store(store) => self.references[store].block,
            Statement::Value(value) => clif::defining_block(self.func(), value),
        }
    }

    /// A statement that the budget does not reach has none.
    pub fn relations(&mut self) -> Relations {
        let mut relations = Relations::default();
        for &block in self.cfg().nested_order() {
            for statement in self.statements(block) {
                let simples = self
                    .definition(statement)
                    .and_then(|cases| self.simples(statement, cases));
                relations.0.extend(simples.unwrap_or_default());
            }
        }
        relations.0.sort_by_key(|simple| simple.statement);
        relations
    }

    fn statements(&self, block: Block) -> Vec<Statement> {
        let params = self
            .func()
            .dfg
            .block_params(block)
            .iter()
            .filter(|_| block != self.cfg().entry());
        let stores = (0..self.references.len()).filter(|&index| {
            let reference = &self.references[index];
            reference.block == block && reference.is_write && reference.element.is_some()
        });
        params
            .copied()
            .map(Statement::Value)
            .chain(stores.map(Statement::Store))
            .collect()
    }

    /// For each load whose value is affine somewhere, once values have been propagated to it.
    pub fn loaded_values(&mut self) -> Relations {
        let loads = self
            .references
            .iter()
            .filter(|reference| !reference.is_write)
            .map(|load| (self.func().dfg.first_result(load.inst), load.block));
        let mut relations = Relations::default();
        for (value, block) in loads.collect::<Vec<_>>() {
            let own = self.opaque(self.prover.node(value), block);
            let cases = self
                .loaded(value, block)
                .unwrap_or_default()
                .into_iter()
                .filter(|(_, value)| *value != own)
                .map(|(when, value)| (when, Expression::Affine(value)));
            relations.0.extend(
                self.simples(Statement::Value(value), cases.collect())
                    .unwrap_or_default(),
            );
        }
        relations
    }

    /// The F-relations for the instances of `cases` that run, with as few conjuncts as can be.
    fn simples(&mut self, statement: Statement, cases: Cases) -> Result<Vec<Simple>> {
        // A header runs once more than its body, and its parameters then matter to nothing.
        let (cfg, block) = (self.cfg(), self.block_of(statement));
        let body = match (statement, cfg.successors(block)) {
            (Statement::Value(_), &[body, exit] | &[exit, body])
                if cfg.is_header(block)
                    && self.parent(body) == Some(block)
                    && self.depth(body) == self.depth(block)
                    && self.parent(exit) != Some(block)
                    && exit != block =>
            {
                body
            }
            _ => block,
        };
        let domain = self.domain(body)?;
        let (mut groups, mut simples) = (Vec::<(Expression, Set)>::new(), Vec::new());
        for (when, value) in cases {
            let set = self.solver.intersection(&domain, &when.into())?;
            match groups.iter_mut().find(|(other, _)| *other == value) {
                Some((_, so_far)) => so_far.0.extend(set.0),
                None => groups.push((value, set)),
            }
        }
        for (value, set) in groups {
            let set = set
                .0
                .iter()
                .map(|when| self.solver.tighten(when))
                .collect::<Result<_>>()?;
            simples.extend(
                self.solver
                    .simplify(&set)?
                    .0
                    .into_iter()
                    .map(|when| Simple {
                        statement,
                        value: value.clone(),
                        when,
                    }),
            );
        }
        Ok(simples)
    }

    /// What `statement` computes. A counter has no cases.
    fn definition(&mut self, statement: Statement) -> Result<Cases> {
        let (block, depth) = (
            self.block_of(statement),
            self.depth(self.block_of(statement)),
        );
        let node = match statement {
            Statement::Store(store) => self
                .prover
                .stored(self.references[store].inst)
                .ok_or(Unknown)?,
            Statement::Value(param) => self.prover.node(param),
        };
        let is_header = matches!(statement, Statement::Value(_)) && self.cfg().is_header(block);
        if is_header && self.prover.linear(node, depth).is_some() {
            return Ok(Vec::new());
        }
        let recurs_here =
            matches!(self.prover.graph[node].kind, Kind::Mu(level, _) if level == depth);
        if !is_header || !recurs_here || self.affine(node, block).is_some() {
            return self.expression(node, block, DEEPEST_EXPRESSION);
        }
        self.recurrence(node, block)
    }

    /// `mu` as its start in the first iteration, and in the others as what the one before computed.
    fn recurrence(&mut self, mu: Node, header: Block) -> Result<Cases> {
        let depth = self.depth(header);
        let lp = self.lp(header, depth).ok_or(Unknown)?;
        let start = self.prover.graph[mu]
            .operands
            .first()
            .copied()
            .ok_or(Unknown)?;
        let next = self.prover.next(mu).ok_or(Unknown)?;
        let latch = self.cfg().predecessors(header).last().ok_or(Unknown)?;
        let first = self.expression(start, header, DEEPEST_EXPRESSION)?;
        let later = self.expression(next, latch, DEEPEST_EXPRESSION)?;
        let (back, mut cases) = (one_iteration_back(depth)?, Vec::new());
        for (when, count) in self.count(lp)? {
            let is_first = Constraint::new(count.clone(), Relation::Zero);
            let is_later = Constraint::new(count.offset(-1)?, Relation::NotNegative);
            cases.extend(first.iter().filter_map(|(also, value)| {
                Some((when.meet(also)?.and([is_first.clone()])?, value.clone()))
            }));
            for (also, value) in &later {
                if self.any_varies_below(also.vars().chain(value.vars()), depth - 1) {
                    return Err(Unknown);
                }
                let (also, value) = (also.substitute(&back)?, value.substitute(&back)?);
                let when = also.and_then(|also| when.meet(&also)?.and([is_later.clone()]));
                cases.extend(when.map(|when| (when, value)));
            }
        }
        Ok(cases)
    }

    /// The pieces of a node that needs no load, and no symbol that varies.
    fn affine(&mut self, node: Node, block: Block) -> Option<Cases> {
        let pieces =
            (!self.needs_load(node, DEEPEST_EXPRESSION)).then(|| self.value(node, block))?;
        let varies = self.any_varies_below(pieces.iter().flat_map(|(_, value)| value.vars()), 0);
        (!varies).then(|| {
            pieces
                .iter()
                .map(|(when, value)| (when.clone(), Expression::Affine(value.clone())))
                .collect()
        })
    }

    fn load_of(&self, node: Node) -> Option<usize> {
        let Kind::Opaque(value) = self.prover.graph[node].kind else {
            return None;
        };
        self.reference_of(self.func().dfg.value_def(value).inst()?)
            .filter(|&index| !self.references[index].is_write)
    }

    fn needs_load(&self, node: Node, reach: u32) -> bool {
        let term = &self.prover.graph[node];
        let is_pointwise = matches!(term.kind, Kind::Operation(..) | Kind::Gamma);
        self.load_of(node).is_some()
            || (is_pointwise
                && reach != 0
                && term
                    .operands
                    .iter()
                    .any(|&operand| self.needs_load(operand, reach - 1)))
    }

    fn expression(&mut self, node: Node, block: Block, reach: u32) -> Result<Cases> {
        self.solver.spend(1)?;
        if let Some(cases) = self.affine(node, block) {
            return Ok(cases);
        }
        let (term, mut cases) = (self.prover.graph[node].clone(), Vec::new());
        let symbol = Expression::Affine(self.opaque(node, block));
        match (term.kind, &term.operands[..], reach.checked_sub(1)) {
            _ if let Some(load) = self.load_of(node) => return self.arguments(load, &symbol),
            (Kind::Mu(depth, _), ..) if let Some(&param) = self.names.get(&node) => {
                let indices = Instance::This
                    .vars(0, depth)
                    .into_iter()
                    .map(Affine::from)
                    .collect();
                cases.push((
                    Conjunct::default(),
                    Expression::Instance(Statement::Value(param), indices),
                ));
            }
            (Kind::Gamma, &[test, yes, no], Some(reach)) => {
                for (truth, arm) in [(true, yes), (false, no)] {
                    let (set, arm) = (
                        self.test(test, truth, block)?,
                        self.expression(arm, block, reach)?,
                    );
                    cases.extend(set.0.iter().flat_map(|when| {
                        arm.iter()
                            .filter_map(|(also, value)| Some((when.meet(also)?, value.clone())))
                    }));
                }
            }
            (Kind::Operation(data, 0), operands, Some(reach)) => {
                let apply = |(when, operands)| (when, Expression::Apply(data.opcode(), operands));
                cases.extend(
                    self.combinations(operands, block, reach)?
                        .into_iter()
                        .map(apply),
                );
            }
            _ => {}
        }
        Ok(if (1..=MAX_CASES).contains(&cases.len()) {
            cases
        } else {
            vec![(Conjunct::default(), symbol)]
        })
    }

    /// The ways in which a case of each of `operands` can hold at once.
    fn combinations(
        &mut self,
        operands: &[Node],
        block: Block,
        reach: u32,
    ) -> Result<super::Cases<Vec<Expression>>> {
        let mut combinations = vec![(Conjunct::default(), Vec::new())];
        for &operand in operands {
            let cases = self.expression(operand, block, reach)?;
            for (when, so_far) in std::mem::take(&mut combinations) {
                for (also, next) in &cases {
                    let longer = || [&so_far[..], std::slice::from_ref(next)].concat();
                    combinations.extend(when.meet(also).map(|both| (both, longer())));
                }
            }
        }
        Ok(combinations)
    }

    /// The instances and the memory that `load` consumes.
    fn arguments(&mut self, load: usize, symbol: &Expression) -> Result<Cases> {
        let mut cases = Vec::new();
        for source in self.sources(load)?.iter() {
            match source.origin {
                Origin::Unknown => cases.push((source.when.clone(), symbol.clone())),
                Origin::Initial => {
                    cases.extend(
                        self.offsets(load)?
                            .into_iter()
                            .filter_map(|(when, offset)| {
                                Some((when.meet(&source.when)?, Expression::Input(load, offset)))
                            }),
                    );
                }
                Origin::Write { reference, shared } => {
                    let when = self.solver.tighten(&source.when)?;
                    let depth = self.depth(self.references[reference].block);
                    let solve = |var| when.solve(var, |other| !Instance::Other.owns(other));
                    let outer = Instance::This
                        .vars(0, shared)
                        .into_iter()
                        .map(|var| Some(var.into()));
                    let inner = Instance::Other.vars(shared, depth).into_iter().map(solve);
                    let indices = outer.chain(inner).collect::<Option<_>>();
                    let value = indices.map_or(symbol.clone(), |indices| {
                        Expression::Instance(Statement::Store(reference), indices)
                    });
                    cases.extend(
                        self.readers(&when.into())?
                            .0
                            .into_iter()
                            .map(|when| (when, value.clone())),
                    );
                }
            }
        }
        Ok(cases)
    }
}
