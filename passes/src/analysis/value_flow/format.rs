//! Relations and sets as text, in notation like the paper's. An iteration variable has its
//! counter's name, or is `k` with its header's number. Stores are `S1`, `S2` and so on.

use cranelift_codegen::ir::{Block, Opcode};

use super::relations::{Expression, Simple, Statement};
use super::{Bounds, Dependence, Instance, MAX_LOOP_DEPTH, Meaning, Model};
use crate::analysis::gated::{Kind, Node};
use crate::presburger::{Affine, Conjunct, Constraint, Relation, Set, Var};

/// The blocks of this instance and of the primed one.
type Places = [Block; 2];

impl Model<'_> {
    pub fn format_node(&self, node: Node) -> String {
        let graph = &self.prover.graph;
        // A constant, or the address of a slot, is clearer than the value that holds it.
        let needs_name = |node: Node| {
            !graph[node].operands.is_empty() || matches!(graph[node].kind, Kind::Opaque(_))
        };
        graph.format(node, &|node| {
            self.names.get(&node).copied().filter(|_| needs_name(node))
        })
    }

    fn format_var(&self, var: Var, places: Places) -> String {
        let Some(symbol) = self.symbol_of(var) else {
            let is_primed = !Instance::This.owns(var);
            let lp = self.lp(places[usize::from(is_primed)], var.0 % MAX_LOOP_DEPTH + 1);
            let name = lp.map(|lp| match self.counter(lp) {
                Some(counter) => counter.to_string(),
                None => format!("k{}", self.cfg().loops().header(lp).as_u32()),
            });
            return name.unwrap_or_default() + if is_primed { "′" } else { "" };
        };
        match &symbol.meaning {
            Meaning::Value(node, _) => {
                let text = self.format_node(*node);
                if text.contains(' ') {
                    format!("⟨{text}⟩")
                } else {
                    text
                }
            }
            Meaning::Product(stride, count) => {
                format!(
                    "{}·({})",
                    self.format_var(*stride, places),
                    self.format_affine(count, places)
                )
            }
            Meaning::Offset(inst) => format!(
                "offset({})",
                self.reference_of(*inst)
                    .map(|index| self.name(index))
                    .unwrap_or_default()
            ),
            Meaning::Last(lp) => format!("last({})", self.cfg().loops().header(*lp)),
            Meaning::Taken(edge) => format!("taken({}→{})", edge.from, self.cfg().target(*edge)),
        }
    }

    fn format_affine(&self, affine: &Affine, places: Places) -> String {
        let term = |&(var, factor): &(Var, i128)| {
            let times = if factor.abs() == 1 {
                String::new()
            } else {
                format!("{}·", factor.abs())
            };
            (factor < 0, times + &self.format_var(var, places))
        };
        let mut terms: Vec<_> = affine.terms().iter().map(term).collect();
        terms.sort_by_key(|&(is_negative, _)| is_negative);
        if affine.constant() != 0 || terms.is_empty() {
            terms.push((affine.constant() < 0, affine.constant().abs().to_string()));
        }
        let signs = |index| {
            if index == 0 {
                ["", "-"]
            } else {
                [" + ", " - "]
            }
        };
        terms
            .into_iter()
            .enumerate()
            .map(|(index, (is_negative, text))| {
                signs(index)[usize::from(is_negative)].to_owned() + &text
            })
            .collect()
    }

    fn format_constraint(
        &self,
        Constraint { relation, affine }: &Constraint,
        places: Places,
    ) -> String {
        // `affine` is both `high - low` and `positive - bare`, which differ in the side that has
        // the constant.
        let positive = affine
            .terms()
            .iter()
            .filter(|term| term.1 < 0)
            .fold(affine.clone(), |rest, term| rest.without(term.0));
        let high = positive
            .clone()
            .offset(-affine.constant())
            .unwrap_or_default();
        let low = high.minus(affine).unwrap_or_default();
        let format = |affine: &Affine| self.format_affine(affine, places);
        let bare = low.clone().offset(affine.constant()).unwrap_or_default();
        match relation {
            Relation::MultipleOf(modulus) => {
                format!(
                    "{} ≡ {} mod {modulus}",
                    format(&high),
                    (-affine.constant()).rem_euclid(*modulus)
                )
            }
            Relation::Zero if low.vars().any(|var| Instance::Other.owns(var)) => {
                format!("{} = {}", format(&bare), format(&positive))
            }
            Relation::Zero => format!("{} = {}", format(&high), format(&low)),
            Relation::NotNegative
                if affine.constant() == -1
                    && low.as_constant().is_none()
                    && high.as_constant().is_none() =>
            {
                format!("{} < {}", format(&bare), format(&high))
            }
            Relation::NotNegative
                if low.as_constant().is_some()
                    || (affine.constant() < 0 && high.as_constant().is_none()) =>
            {
                format!("{} ≤ {}", format(&low), format(&high))
            }
            Relation::NotNegative => format!("{} ≤ {}", format(&bare), format(&positive)),
        }
    }

    fn format_conjunct(&self, conjunct: &Conjunct, places: Places) -> String {
        let mut constraints: Vec<_> = conjunct.constraints().iter().collect();
        // Outer loops first, and each variable's lower bound before its upper.
        let innermost = |constraint: &Constraint| {
            constraint
                .affine
                .terms()
                .iter()
                .rfind(|term| self.symbol_of(term.0).is_none())
                .map(|&(var, factor)| (var, factor < 0))
        };
        constraints.sort_by_key(|&constraint| (innermost(constraint), constraint));
        constraints
            .into_iter()
            .map(|constraint| self.format_constraint(constraint, places))
            .reduce(|all, next| all + " ∧ " + &next)
            .unwrap_or_else(|| "true".to_owned())
    }

    fn format_set(&mut self, set: &Set, places: Places) -> String {
        let simple = self.solver.simplify(set).unwrap_or_else(|_| set.clone());
        simple
            .0
            .iter()
            .map(|conjunct| self.format_conjunct(conjunct, places))
            .reduce(|all, next| all + "  ∨  " + &next)
            .unwrap_or_else(|| "false".to_owned())
    }

    pub fn format_pairs(&mut self, dependence: &Dependence) -> String {
        self.format_set(
            &dependence.pairs,
            [dependence.to, dependence.from].map(|end| self.references[end].block),
        )
    }

    /// A load has its result's name.
    pub fn name(&self, reference: usize) -> String {
        let this = &self.references[reference];
        let count = |is_store: bool| {
            self.references[..=reference]
                .iter()
                .filter(|other| other.is_write && other.element.is_some() == is_store)
                .count()
        };
        match (this.is_write, this.element) {
            (false, _) => self.func().dfg.first_result(this.inst).to_string(),
            (true, Some(_)) => format!("S{}", count(true)),
            (true, None) => format!(
                "{}{}",
                self.func().dfg.insts[this.inst].opcode(),
                count(false)
            ),
        }
    }

    fn format_instance(&self, statement: Statement, indices: &[Affine], places: Places) -> String {
        let name = match statement {
            Statement::Store(store) => self.name(store),
            Statement::Value(value) => value.to_string(),
        };
        format!(
            "{name}[{}]",
            indices
                .iter()
                .map(|index| self.format_affine(index, places))
                .collect::<Vec<_>>()
                .join(", ")
        )
    }

    fn format_expression(&self, value: &Expression, places: Places, is_operand: bool) -> String {
        let text = match value {
            Expression::Affine(affine) => self.format_affine(affine, places),
            Expression::Instance(statement, indices) => {
                return self.format_instance(*statement, indices, places);
            }
            Expression::Input(load, offset) => {
                let Ok(element) = self.element(*load) else {
                    return String::new();
                };
                let index = offset
                    .divided(element.size())
                    .map(|index| self.format_affine(&index, places));
                return format!(
                    "In.{}({})",
                    self.format_node(element.array),
                    index
                        .unwrap_or_else(|| format!("{} bytes", self.format_affine(offset, places)))
                );
            }
            Expression::Apply(opcode, operands) => {
                let infix = match opcode {
                    Opcode::Iadd | Opcode::Fadd => Some(" + "),
                    Opcode::Isub | Opcode::Fsub => Some(" - "),
                    Opcode::Imul | Opcode::Fmul => Some(" × "),
                    Opcode::Fdiv => Some(" / "),
                    _ => None,
                };
                let operands: Vec<_> = operands
                    .iter()
                    .map(|operand| self.format_expression(operand, places, infix.is_some()))
                    .collect();
                let Some(infix) = infix else {
                    return format!("{opcode}({})", operands.join(", "));
                };
                operands.join(infix)
            }
        };
        if is_operand && text.contains(' ') {
            format!("({text})")
        } else {
            text
        }
    }

    /// Its instance, its value and its condition.
    pub fn format_simple(
        &self,
        Simple {
            statement,
            value,
            when,
        }: &Simple,
    ) -> [String; 3] {
        let block = self.block_of(*statement);
        let indices: Vec<_> = Instance::This
            .vars(0, self.depth(block))
            .into_iter()
            .map(Affine::from)
            .collect();
        [
            self.format_instance(*statement, &indices, [block; 2]),
            self.format_expression(value, [block; 2], false),
            self.format_conjunct(when, [block; 2]),
        ]
    }

    pub fn format_transfer(&mut self, producer: &Simple, set: &Set) -> String {
        self.format_set(set, [self.block_of(producer.statement); 2])
    }

    pub fn format_apart(&self, &(this, that): &(Node, Node)) -> String {
        format!(
            "{} and {} do not overlap",
            self.format_node(this),
            self.format_node(that)
        )
    }

    /// The bounds that the results so far rely on.
    pub fn assumed_bounds(&self) -> Vec<String> {
        let places = [self.cfg().entry(); 2];
        let mut assumed: Vec<_> = self
            .symbol_index
            .values()
            .filter(|&&var| {
                self.symbol_of(var)
                    .is_some_and(|symbol| symbol.bounds == Bounds::ReliedOn)
            })
            .collect();
        assumed.sort_unstable();
        assumed
            .into_iter()
            .map(|&var| {
                format!(
                    "|{}| ≤ 2^{}",
                    self.format_var(var, places),
                    self.solver.bounds[&var].1.ilog2()
                )
            })
            .collect()
    }

    /// All that the results so far rely on.
    pub fn assumptions(&self) -> Vec<String> {
        self.apart
            .iter()
            .map(|pair| self.format_apart(pair))
            .chain(self.assumed_bounds())
            .collect()
    }
}
