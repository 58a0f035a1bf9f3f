//! Relations and sets as text, in notation like that of Maslov's paper.
//!
//! ```text
//! S2[v4, k3] = S1[v4 - 1] + In.v0(v4)      where 1 ≤ v4 ∧ v4 < v1
//! ```
//!
//! | Text | Means |
//! |---|---|
//! | `S1`, `S2` | The first and the second store |
//! | `v4`, `v4′` | The current and primed iteration variables of the loop that `v4` counts |
//! | `k3` | The iteration variable of the loop at `block3`, which has no counter |
//! | `In.v0(v4)` | Element `v4` of the array `v0`, as it was on entry |

use cranelift_codegen::ir::{Block, Opcode};

use super::instances::depth_of;
use super::relations::{Expression, SimpleRelation, Statement, current_indices};
use super::{ArrayPair, Bounds, Dependence, Instance, Model, SymbolKind};
use crate::analysis::gated::{Kind, Node};
use crate::presburger::{Affine, Conjunct, Constraint, Relation, Set, Var};

/// `instance = value | condition`
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FRelation {
    /// As in `S3[v4, v7]`: a store or a value, at these iterations of its loops.
    pub instance: String,
    /// What the instance computes.
    pub value: String,
    /// The instances that this is about.
    pub condition: String,
}

impl Model<'_> {
    pub fn format_node(&self, node: Node) -> String {
        self.prover.graph.format(node, &|node| {
            // A constant, or the address of a slot, is clearer than the value that holds it.
            let term = &self.prover.graph[node];
            if term.operands.is_empty() && !matches!(term.kind, Kind::Opaque(_)) {
                return None;
            }
            self.names.get(&node).copied()
        })
    }

    /// Names a load after its result. Stores are numbered, and so are other writes, as in `call1`.
    pub fn format_reference(&self, index: usize) -> String {
        let dfg = &self.func().dfg;
        let reference = &self.references[index];
        if !reference.is_write {
            return dfg.first_result(reference.inst).to_string();
        }
        let is_store = reference.element.is_some();
        let number = self.references[..=index]
            .iter()
            .filter(|other| other.is_write && other.element.is_some() == is_store)
            .count();
        if is_store {
            format!("S{number}")
        } else {
            format!("{}{number}", dfg.insts[reference.inst].opcode())
        }
    }

    pub fn format_relations(&self, relations: &[SimpleRelation]) -> Vec<FRelation> {
        relations
            .iter()
            .map(|relation| self.format_relation(relation))
            .collect()
    }

    fn format_relation(&self, relation: &SimpleRelation) -> FRelation {
        let block = self.block_of(relation.statement);
        let printer = Printer::at(self, block);
        FRelation {
            instance: printer.instance(relation.statement, &current_indices(self.depth(block))),
            value: printer.expression(&relation.value),
            condition: printer.conjunct(&relation.when),
        }
    }

    pub fn format_pairs(&mut self, dependence: &Dependence) -> String {
        let pairs = self.simplify_if_affordable(&dependence.pairs);
        let printer = Printer {
            model: self,
            current: self.references[dependence.to].block,
            primed: self.references[dependence.from].block,
        };
        printer.set(&pairs)
    }

    /// Formats a set of the instances of `producer`.
    pub fn format_transfer_set(&mut self, producer: &SimpleRelation, set: &Set) -> String {
        let set = self.simplify_if_affordable(set);
        Printer::at(self, self.block_of(producer.statement)).set(&set)
    }

    fn simplify_if_affordable(&mut self, set: &Set) -> Set {
        self.solver.simplify(set).unwrap_or_else(|_| set.clone())
    }

    pub fn format_no_alias(&self, &(a, b): &ArrayPair) -> String {
        format!(
            "{} and {} do not overlap",
            self.format_node(a),
            self.format_node(b)
        )
    }

    /// Lists the bounds that the results so far rely on.
    pub fn assumed_bounds(&self) -> Vec<String> {
        let mut vars: Vec<_> = self.symbol_vars.values().copied().collect();
        vars.sort_unstable();

        let printer = Printer::at(self, self.cfg().entry());
        let mut bounds = Vec::new();
        for var in vars {
            if self
                .symbol_of(var)
                .is_some_and(|symbol| symbol.bounds == Bounds::ReliedOn)
            {
                let (_, most) = self.solver.bounds[&var];
                bounds.push(format!("|{}| ≤ 2^{}", printer.var(var), most.ilog2()));
            }
        }
        bounds
    }

    /// Lists all that the results so far rely on.
    pub fn assumptions(&self) -> Vec<String> {
        let no_alias = self.no_alias.iter().map(|pair| self.format_no_alias(pair));
        no_alias.chain(self.assumed_bounds()).collect()
    }
}

/// Formats expressions and sets. Iteration variables are named after the loops around two blocks.
struct Printer<'a, 'm> {
    model: &'a Model<'m>,
    /// The block of the current instance.
    current: Block,
    /// The block of the primed instance.
    primed: Block,
}

impl<'a, 'm> Printer<'a, 'm> {
    fn at(model: &'a Model<'m>, block: Block) -> Self {
        Self {
            model,
            current: block,
            primed: block,
        }
    }

    fn var(&self, var: Var) -> String {
        match self.model.symbol_kind(var) {
            Some(kind) => self.symbol(kind),
            None if Instance::Current.owns(var) => self.iteration_var(self.current, depth_of(var)),
            None => self.iteration_var(self.primed, depth_of(var)) + "′",
        }
    }

    fn iteration_var(&self, block: Block, depth: u32) -> String {
        let Some(lp) = self.model.loop_at_depth(block, depth) else {
            return String::new();
        };
        match self.model.counter(lp) {
            Some(counter) => counter.to_string(),
            None => format!("k{}", self.model.header(lp).as_u32()),
        }
    }

    fn symbol(&self, kind: &SymbolKind) -> String {
        let model = self.model;
        match kind {
            SymbolKind::Value(node, _) => {
                let text = model.format_node(*node);
                if text.contains(' ') {
                    format!("⟨{text}⟩")
                } else {
                    text
                }
            }
            SymbolKind::Product(stride, count) => {
                format!("{}·({})", self.var(*stride), self.affine(count))
            }
            SymbolKind::Offset(inst) => {
                let reference = model.reference_of(*inst);
                let name = reference.map(|reference| model.format_reference(reference));
                format!("offset({})", name.unwrap_or_default())
            }
            SymbolKind::Last(lp) => format!("last({})", model.header(*lp)),
            SymbolKind::Taken(edge) => {
                format!("taken({}→{})", edge.from, model.cfg().target(*edge))
            }
        }
    }

    /// Puts positive terms first, then negative ones, and then the constant.
    fn affine(&self, affine: &Affine) -> String {
        let mut terms = affine.terms().to_vec();
        terms.sort_by_key(|&(_, factor)| factor < 0);

        let mut text = String::new();
        for (position, &(var, factor)) in terms.iter().enumerate() {
            text += sign_before(position, factor);
            if factor.abs() != 1 {
                text += &format!("{}·", factor.abs());
            }
            text += &self.var(var);
        }
        let constant = affine.constant();
        if constant != 0 || terms.is_empty() {
            text += sign_before(terms.len(), constant);
            text += &constant.abs().to_string();
        }
        text
    }

    /// Moves terms across the relation, so that none is negative.
    fn constraint(&self, Constraint { relation, affine }: &Constraint) -> String {
        // The expression is `plus - minus + constant`. The constant can go on either side.
        let constant = affine.constant();
        let plus = positive_terms(affine);
        let minus = positive_terms(&affine.negated());
        let side = |terms: &Affine, constant| {
            self.affine(&terms.clone().offset(constant).unwrap_or_default())
        };
        let has_plus = !plus.terms().is_empty();
        let has_minus = !minus.terms().is_empty();

        match *relation {
            Relation::MultipleOf(modulus) => {
                let remainder = (-constant).rem_euclid(modulus);
                format!("{} ≡ {remainder} mod {modulus}", side(&plus, 0))
            }
            // An equality gives a primed variable in terms of the others.
            Relation::Zero if minus.vars().any(|var| Instance::Primed.owns(var)) => {
                format!("{} = {}", side(&minus, 0), side(&plus, constant))
            }
            Relation::Zero => format!("{} = {}", side(&plus, 0), side(&minus, -constant)),
            Relation::NotNegative if constant == -1 && has_minus && has_plus => {
                format!("{} < {}", side(&minus, 0), side(&plus, 0))
            }
            // The constant goes on a side that has no terms, or else where it is positive.
            Relation::NotNegative if !has_minus || (constant < 0 && has_plus) => {
                format!("{} ≤ {}", side(&minus, -constant), side(&plus, 0))
            }
            Relation::NotNegative => format!("{} ≤ {}", side(&minus, 0), side(&plus, constant)),
        }
    }

    fn conjunct(&self, conjunct: &Conjunct) -> String {
        let mut constraints: Vec<_> = conjunct.constraints().iter().collect();
        if constraints.is_empty() {
            return "true".to_owned();
        }
        // Outer loops come first, and each variable's lower bound before its upper.
        constraints.sort_by_key(|&constraint| {
            let mut terms = constraint.affine.terms().iter();
            let innermost = terms.rfind(|&&(var, _)| self.model.symbol_of(var).is_none());
            let position = innermost.map(|&(var, factor)| (var, factor < 0));
            (position, constraint)
        });
        join(constraints, " ∧ ", |constraint| {
            self.constraint(constraint)
        })
    }

    fn set(&self, set: &Set) -> String {
        if set.is_empty() {
            return "false".to_owned();
        }
        join(&set.conjuncts, "  ∨  ", |conjunct| {
            self.conjunct(conjunct)
        })
    }

    fn instance(&self, statement: Statement, indices: &[Affine]) -> String {
        let name = match statement {
            Statement::Store(store) => self.model.format_reference(store),
            Statement::Value(value) => value.to_string(),
        };
        let indices = join(indices, ", ", |index| self.affine(index));
        format!("{name}[{indices}]")
    }

    fn expression(&self, value: &Expression) -> String {
        match value {
            Expression::Affine(affine) => self.affine(affine),
            Expression::Instance(statement, indices) => self.instance(*statement, indices),
            Expression::Input(load, offset) => self.input(*load, offset),
            Expression::Apply(opcode, operands) => match infix_operator(*opcode) {
                Some(operator) => join(operands, operator, |operand| self.infix_operand(operand)),
                None => {
                    let operands = join(operands, ", ", |operand| self.expression(operand));
                    format!("{opcode}({operands})")
                }
            },
        }
    }

    /// Formats `value`, in brackets if it has an infix operator of its own.
    fn infix_operand(&self, value: &Expression) -> String {
        let text = self.expression(value);
        let may_be_infix = match value {
            Expression::Affine(_) => true,
            Expression::Apply(opcode, _) => infix_operator(*opcode).is_some(),
            Expression::Instance(..) | Expression::Input(..) => false,
        };
        if may_be_infix && text.contains(' ') {
            format!("({text})")
        } else {
            text
        }
    }

    /// Formats what the array of `load` held on entry. The subscript is in elements, if it can be.
    fn input(&self, load: usize, offset: &Affine) -> String {
        let Ok(element) = self.model.element(load) else {
            return String::new();
        };
        let subscript = match offset.divided(element.size()) {
            Some(index) => self.affine(&index),
            None => format!("{} bytes", self.affine(offset)),
        };
        format!("In.{}({subscript})", self.model.format_node(element.array))
    }
}

fn join<T>(
    items: impl IntoIterator<Item = T>,
    separator: &str,
    format: impl Fn(T) -> String,
) -> String {
    let texts: Vec<_> = items.into_iter().map(format).collect();
    texts.join(separator)
}

/// Returns the sign that goes before the term at `position` in a sum.
fn sign_before(position: usize, factor: i128) -> &'static str {
    match (position, factor) {
        (0, 0..) => "",
        (0, _) => "-",
        (_, 0..) => " + ",
        (_, _) => " - ",
    }
}

/// Returns the terms of `affine` that have positive coefficients, without its constant.
fn positive_terms(affine: &Affine) -> Affine {
    let mut positive = affine.clone();
    for &(var, factor) in affine.terms() {
        if factor < 0 {
            positive = positive.without(var);
        }
    }
    positive.offset(-affine.constant()).unwrap_or_default()
}

fn infix_operator(opcode: Opcode) -> Option<&'static str> {
    match opcode {
        Opcode::Iadd | Opcode::Fadd => Some(" + "),
        Opcode::Isub | Opcode::Fsub => Some(" - "),
        Opcode::Imul | Opcode::Fmul => Some(" × "),
        Opcode::Fdiv => Some(" / "),
        _ => None,
    }
}
