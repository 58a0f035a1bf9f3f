//! Relations and sets as text, in notation like the paper's. An iteration variable has its counter's name, or is `k`
//! with its header's number. Stores are `S1`, `S2` and so on.

use cranelift_codegen::ir::{Block, Opcode};

use super::relations::{Expression, Simple, Statement};
use super::{Bounds, DEEPEST_LOOP, Dependence, Instance, Meaning, Model};
use crate::analysis::gated::{Kind, Node};
use crate::presburger::{Affine, Conjunct, Constraint, Relation, Set, Var};

/// The blocks of this instance and of the primed one.
type Places = [Block; 2];

impl Model<'_> {
    pub fn spell_node(&self, node: Node) -> String {
        let graph = &self.prover.gated.graph;
        // A constant, or the address of a slot, is clearer than the value that holds it.
        let needs_name =
            |node: Node| !graph[node].operands.is_empty() || matches!(graph[node].kind, Kind::Opaque(_));
        graph.spell(node, &|node| self.names.get(&node).copied().filter(|_| needs_name(node)))
    }

    fn spell_var(&self, var: Var, places: Places) -> String {
        let Some(symbol) = self.symbol_of(var) else {
            let is_primed = !Instance::This.owns(var);
            let cycle = self.cycle(places[usize::from(is_primed)], var.0 % DEEPEST_LOOP + 1);
            let name = cycle.map(|cycle| match self.counter(cycle) {
                Some(counter) => counter.to_string(),
                None => format!("k{}", self.flow().loops().header(cycle).as_u32()),
            });
            return name.unwrap_or_default() + if is_primed { "′" } else { "" };
        };
        match &symbol.meaning {
            Meaning::Value(node, _) => {
                let text = self.spell_node(*node);
                if text.contains(' ') { format!("⟨{text}⟩") } else { text }
            }
            Meaning::Product(stride, count) => {
                format!("{}·({})", self.spell_var(*stride, places), self.spell_affine(count, places))
            }
            Meaning::Offset(inst) => format!(
                "offset({})",
                self.reference_of(*inst).map(|index| self.name(index)).unwrap_or_default()
            ),
            Meaning::Last(cycle) => format!("last({})", self.flow().loops().header(*cycle)),
            Meaning::Taken(edge) => format!("taken({}→{})", edge.from, self.flow().target(*edge)),
        }
    }

    fn spell_affine(&self, affine: &Affine, places: Places) -> String {
        let term = |&(var, factor): &(Var, i128)| {
            let times = if factor.abs() == 1 { String::new() } else { format!("{}·", factor.abs()) };
            (factor < 0, times + &self.spell_var(var, places))
        };
        let mut terms: Vec<_> = affine.terms().iter().map(term).collect();
        terms.sort_by_key(|&(is_negative, _)| is_negative);
        if affine.constant() != 0 || terms.is_empty() {
            terms.push((affine.constant() < 0, affine.constant().abs().to_string()));
        }
        let signs = |index| if index == 0 { ["", "-"] } else { [" + ", " - "] };
        terms
            .into_iter()
            .enumerate()
            .map(|(index, (is_negative, text))| signs(index)[usize::from(is_negative)].to_owned() + &text)
            .collect()
    }

    fn spell_constraint(&self, Constraint { relation, affine }: &Constraint, places: Places) -> String {
        // `affine` is both `high - low` and `positive - bare`, which differ in the side that has the constant.
        let positive = affine
            .terms()
            .iter()
            .filter(|term| term.1 < 0)
            .fold(affine.clone(), |rest, term| rest.without(term.0));
        let high = positive.clone().offset(-affine.constant()).unwrap_or_default();
        let low = high.minus(affine).unwrap_or_default();
        let spell = |affine: &Affine| self.spell_affine(affine, places);
        let bare = low.clone().offset(affine.constant()).unwrap_or_default();
        match relation {
            Relation::MultipleOf(modulus) => {
                format!("{} ≡ {} mod {modulus}", spell(&high), (-affine.constant()).rem_euclid(*modulus))
            }
            Relation::Zero if low.vars().any(|var| Instance::Other.owns(var)) => {
                format!("{} = {}", spell(&bare), spell(&positive))
            }
            Relation::Zero => format!("{} = {}", spell(&high), spell(&low)),
            Relation::NotNegative
                if affine.constant() == -1 && low.as_constant().is_none() && high.as_constant().is_none() =>
            {
                format!("{} < {}", spell(&bare), spell(&high))
            }
            Relation::NotNegative
                if low.as_constant().is_some() || (affine.constant() < 0 && high.as_constant().is_none()) =>
            {
                format!("{} ≤ {}", spell(&low), spell(&high))
            }
            Relation::NotNegative => format!("{} ≤ {}", spell(&bare), spell(&positive)),
        }
    }

    fn spell_conjunct(&self, conjunct: &Conjunct, places: Places) -> String {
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
            .map(|constraint| self.spell_constraint(constraint, places))
            .reduce(|all, next| all + " ∧ " + &next)
            .unwrap_or_else(|| "true".to_owned())
    }

    fn spell_set(&mut self, set: &Set, places: Places) -> String {
        let simple = self.solver.simplify(set).unwrap_or_else(|_| set.clone());
        simple
            .0
            .iter()
            .map(|conjunct| self.spell_conjunct(conjunct, places))
            .reduce(|all, next| all + "  ∨  " + &next)
            .unwrap_or_else(|| "false".to_owned())
    }

    pub fn spell_pairs(&mut self, dependence: &Dependence) -> String {
        self.spell_set(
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
            (true, None) => format!("{}{}", self.func().dfg.insts[this.inst].opcode(), count(false)),
        }
    }

    fn spell_instance(&self, statement: Statement, indices: &[Affine], places: Places) -> String {
        let name = match statement {
            Statement::Store(store) => self.name(store),
            Statement::Value(value) => value.to_string(),
        };
        format!(
            "{name}[{}]",
            indices.iter().map(|index| self.spell_affine(index, places)).collect::<Vec<_>>().join(", ")
        )
    }

    fn spell_expression(&self, value: &Expression, places: Places, is_operand: bool) -> String {
        let text = match value {
            Expression::Affine(affine) => self.spell_affine(affine, places),
            Expression::Instance(statement, indices) => {
                return self.spell_instance(*statement, indices, places);
            }
            Expression::Input(load, offset) => {
                let Ok(element) = self.element(*load) else { return String::new() };
                let index = offset.divided(element.size()).map(|index| self.spell_affine(&index, places));
                return format!(
                    "In.{}({})",
                    self.spell_node(element.array),
                    index.unwrap_or_else(|| format!("{} bytes", self.spell_affine(offset, places)))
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
                    .map(|operand| self.spell_expression(operand, places, infix.is_some()))
                    .collect();
                let Some(infix) = infix else { return format!("{opcode}({})", operands.join(", ")) };
                operands.join(infix)
            }
        };
        if is_operand && text.contains(' ') { format!("({text})") } else { text }
    }

    /// Its instance, its value and its condition.
    pub fn spell_simple(&self, Simple { statement, value, when }: &Simple) -> [String; 3] {
        let block = self.block_of(*statement);
        let indices: Vec<_> =
            Instance::This.vars(0, self.depth(block)).into_iter().map(Affine::from).collect();
        [
            self.spell_instance(*statement, &indices, [block; 2]),
            self.spell_expression(value, [block; 2], false),
            self.spell_conjunct(when, [block; 2]),
        ]
    }

    pub fn spell_transfer(&mut self, producer: &Simple, set: &Set) -> String {
        self.spell_set(set, [self.block_of(producer.statement); 2])
    }

    pub fn spell_apart(&self, &(this, that): &(Node, Node)) -> String {
        format!("{} and {} do not overlap", self.spell_node(this), self.spell_node(that))
    }

    /// The bounds that the results so far rely on.
    pub fn assumed_bounds(&self) -> Vec<String> {
        let places = [self.flow().entry(); 2];
        let mut assumed: Vec<_> = self
            .symbol_index
            .values()
            .filter(|&&var| self.symbol_of(var).is_some_and(|symbol| symbol.bounds == Bounds::ReliedOn))
            .collect();
        assumed.sort_unstable();
        assumed
            .into_iter()
            .map(|&var| {
                format!("|{}| ≤ 2^{}", self.spell_var(var, places), self.solver.bounds[&var].1.ilog2())
            })
            .collect()
    }

    /// All that the results so far rely on.
    pub fn assumptions(&self) -> Vec<String> {
        self.apart.iter().map(|pair| self.spell_apart(pair)).chain(self.assumed_bounds()).collect()
    }
}
