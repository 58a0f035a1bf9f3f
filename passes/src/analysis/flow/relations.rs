//! F-relations, which describe the value flow graph: Maslov's sections 2 and 3.
//!
//! A statement is a store, or a parameter that is more than a counter. A simple F-relation says, for the instances of a
//! statement in one conjunct, what they compute from constants, from memory on entry, and from other instances.

use cranelift_codegen::ir::{Block, Opcode, Value};

use super::{Instance, Model, Origin};
use crate::analysis::gated::{Kind, Node};
use crate::clif;
use crate::presburger::{Affine, Conjunct, Constraint, Relation, Result, Set, Unknown, Var};

const DEEPEST_EXPRESSION: u32 = 8;
const MOST_CASES: usize = 32;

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

#[derive(Clone, Debug)]
pub struct Simple {
    pub statement: Statement,
    pub value: Expression,
    pub when: Conjunct,
}

#[derive(Clone, Default)]
pub struct Relations(pub Vec<Simple>);

type Cases = Vec<(Conjunct, Expression)>;

impl Expression {
    pub(super) fn substitute(&self, replacement: &impl Fn(Var) -> Option<Affine>) -> Result<Self> {
        Ok(match self {
            Self::Affine(affine) => Self::Affine(affine.substitute(replacement)?),
            Self::Instance(statement, indices) => Self::Instance(
                *statement,
                indices.iter().map(|index| index.substitute(replacement)).collect::<Result<_>>()?,
            ),
            Self::Input(load, offset) => Self::Input(*load, offset.substitute(replacement)?),
            Self::Apply(opcode, operands) => Self::Apply(
                *opcode,
                operands.iter().map(|operand| operand.substitute(replacement)).collect::<Result<_>>()?,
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
        for &block in self.flow().nested_order() {
            let params = self
                .func()
                .dfg
                .block_params(block)
                .iter()
                .filter(|_| block != self.flow().entry())
                .map(|&param| Statement::Value(param));
            let stores = (0..self.references.len()).filter(|&index| {
                self.references[index].block == block
                    && self.element(index).is_ok()
                    && self.references[index].is_write
            });
            for statement in params.chain(stores.map(Statement::Store)).collect::<Vec<_>>() {
                relations.0.extend(
                    self.definition(statement)
                        .and_then(|cases| self.simples(statement, cases))
                        .unwrap_or_default(),
                );
            }
        }
        relations.0.sort_by_key(|simple| simple.statement);
        relations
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
            let own = self.opaque(self.prover.gated.node(value), block);
            let cases = self
                .loaded(value, block)
                .unwrap_or_default()
                .into_iter()
                .filter(|(_, value)| *value != own)
                .map(|(when, value)| (when, Expression::Affine(value)));
            relations.0.extend(self.simples(Statement::Value(value), cases.collect()).unwrap_or_default());
        }
        relations
    }

    fn simples(&mut self, statement: Statement, cases: Cases) -> Result<Vec<Simple>> {
        // A header runs once more than its body, and its parameters then matter to nothing.
        let (flow, block) = (self.flow(), self.block_of(statement));
        let body = match (statement, flow.successors(block)) {
            (Statement::Value(_), &[body, exit] | &[exit, body])
                if flow.is_header(block)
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
            let set = set.0.iter().map(|when| self.solver.tighten(when)).collect::<Result<_>>()?;
            simples.extend(self.solver.simplify(&set)?.0.into_iter().map(|when| Simple {
                statement,
                value: value.clone(),
                when,
            }));
        }
        Ok(simples)
    }

    fn definition(&mut self, statement: Statement) -> Result<Cases> {
        let (block, depth) = (self.block_of(statement), self.depth(self.block_of(statement)));
        let node = match statement {
            Statement::Store(store) => {
                self.prover.gated.stored(self.references[store].inst).ok_or(Unknown)?
            }
            Statement::Value(param) => self.prover.gated.node(param),
        };
        let is_header = matches!(statement, Statement::Value(_)) && self.flow().is_header(block);
        if is_header && self.prover.gated.linear(node, depth).is_some() {
            return Ok(Vec::new());
        }
        let recurs_here = matches!(self.prover.gated.graph[node].kind, Kind::Mu(level, _) if level == depth);
        if !is_header || !recurs_here || self.affine(node, block).is_some() {
            return self.expression(node, block, DEEPEST_EXPRESSION);
        }

        let (cycle, var) = (self.cycle(block, depth).ok_or(Unknown)?, Instance::This.var(depth));
        let (start, next) = (
            self.prover.gated.graph[node].operands.first().copied().ok_or(Unknown)?,
            self.prover.gated.next(node).ok_or(Unknown)?,
        );
        let latch = self.flow().predecessors(block).last().ok_or(Unknown)?;
        let (first, later) = (
            self.expression(start, block, DEEPEST_EXPRESSION)?,
            self.expression(next, latch, DEEPEST_EXPRESSION)?,
        );
        let (previous, mut cases) = (Affine::from(var).offset(-1)?, Vec::new());
        let back = |other| (other == var).then(|| previous.clone());
        for (when, count) in self.count(cycle)? {
            let (is_first, is_later) = (
                Constraint::new(count.clone(), Relation::Zero),
                Constraint::new(count.offset(-1)?, Relation::NotNegative),
            );
            cases.extend(first.iter().filter_map(|(also, value)| {
                Some((when.meet(also)?.and([is_first.clone()])?, value.clone()))
            }));
            for (also, value) in &later {
                let is_known = !also.vars().chain(value.vars()).any(|var| self.varies_below(var, depth - 1));
                let (also, value) = if is_known {
                    (also.substitute(&back)?, value.substitute(&back)?)
                } else {
                    return Err(Unknown);
                };
                cases.extend(
                    also.and_then(|also| when.meet(&also)?.and([is_later.clone()])).map(|when| (when, value)),
                );
            }
        }
        Ok(cases)
    }

    /// The pieces of a node that needs no load, and no symbol that varies.
    fn affine(&mut self, node: Node, block: Block) -> Option<Cases> {
        let pieces = (!self.needs_load(node, DEEPEST_EXPRESSION)).then(|| self.value(node, block))?;
        let varies = pieces.iter().flat_map(|(_, value)| value.vars()).any(|var| self.varies_below(var, 0));
        (!varies).then(|| {
            pieces.iter().map(|(when, value)| (when.clone(), Expression::Affine(value.clone()))).collect()
        })
    }

    fn load_of(&self, node: Node) -> Option<usize> {
        let Kind::Opaque(value) = self.prover.gated.graph[node].kind else { return None };
        self.reference_of(self.func().dfg.value_def(value).inst()?)
            .filter(|&index| !self.references[index].is_write)
    }

    fn needs_load(&self, node: Node, reach: u32) -> bool {
        let term = &self.prover.gated.graph[node];
        let is_pointwise = matches!(term.kind, Kind::Operation(..) | Kind::Gamma);
        self.load_of(node).is_some()
            || (is_pointwise
                && reach != 0
                && term.operands.iter().any(|&operand| self.needs_load(operand, reach - 1)))
    }

    fn expression(&mut self, node: Node, block: Block, reach: u32) -> Result<Cases> {
        self.solver.spend(1)?;
        if let Some(cases) = self.affine(node, block) {
            return Ok(cases);
        }
        let (term, mut cases) = (self.prover.gated.graph[node].clone(), Vec::new());
        let symbol = Expression::Affine(self.opaque(node, block));
        match (term.kind, &term.operands[..], reach.checked_sub(1)) {
            _ if let Some(load) = self.load_of(node) => return self.arguments(load, &symbol),
            (Kind::Mu(depth, _), ..) if let Some(&param) = self.names.get(&node) => {
                cases.push((
                    Conjunct::default(),
                    Expression::Instance(
                        Statement::Value(param),
                        Instance::This.vars(0, depth).into_iter().map(Into::into).collect(),
                    ),
                ));
            }
            (Kind::Gamma, &[test, yes, no], Some(reach)) => {
                for (truth, arm) in [(true, yes), (false, no)] {
                    let (set, arm) = (self.test(test, truth, block)?, self.expression(arm, block, reach)?);
                    cases.extend(set.0.iter().flat_map(|when| {
                        arm.iter().filter_map(|(also, value)| Some((when.meet(also)?, value.clone())))
                    }));
                }
            }
            (Kind::Operation(data, 0), operands, Some(reach)) => {
                let mut partial = vec![(Conjunct::default(), Vec::new())];
                for &operand in operands {
                    let more = self.expression(operand, block, reach)?;
                    let extended = |(when, so_far): &(Conjunct, Vec<Expression>)| {
                        more.iter()
                            .filter_map(|(also, next)| {
                                Some((when.meet(also)?, [&so_far[..], std::slice::from_ref(next)].concat()))
                            })
                            .collect::<Vec<_>>()
                    };
                    partial = partial.iter().flat_map(extended).collect();
                }
                cases.extend(
                    partial
                        .into_iter()
                        .map(|(when, operands)| (when, Expression::Apply(data.opcode(), operands))),
                );
            }
            _ => {}
        }
        Ok(if (1..=MOST_CASES).contains(&cases.len()) { cases } else { vec![(Conjunct::default(), symbol)] })
    }

    /// The instances and the memory that `load` consumes.
    fn arguments(&mut self, load: usize, symbol: &Expression) -> Result<Cases> {
        let mut cases = Vec::new();
        for source in self.sources(load)?.iter() {
            match source.origin {
                Origin::Unknown => cases.push((source.when.clone(), symbol.clone())),
                Origin::Initial => {
                    cases.extend(self.offsets(load)?.into_iter().filter_map(|(when, offset)| {
                        Some((when.meet(&source.when)?, Expression::Input(load, offset)))
                    }));
                }
                Origin::Write { reference, shared } => {
                    let (when, depth) =
                        (self.solver.tighten(&source.when)?, self.depth(self.references[reference].block));
                    let solved = Instance::Other
                        .vars(shared, depth)
                        .into_iter()
                        .map(|var| when.solve(var, |other| !Instance::Other.owns(other)));
                    let indices = Instance::This
                        .vars(0, shared)
                        .into_iter()
                        .map(|var| Some(var.into()))
                        .chain(solved)
                        .collect::<Option<_>>();
                    let value = indices.map_or(symbol.clone(), |indices| {
                        Expression::Instance(Statement::Store(reference), indices)
                    });
                    cases.extend(self.readers(&when.into())?.0.into_iter().map(|when| (when, value.clone())));
                }
            }
        }
        Ok(cases)
    }
}
