//! Views of value flow: F-relations, dependences, and verdicts on loops.

use cranelift_codegen::ir::{Block, Function, Inst};
use cranelift_codegen::isa::TargetIsa;

use crate::Attributes;
use crate::analysis::value_flow::{
    self, DependenceKind, Distance, FRelation, Model, Propagation, SimpleRelation,
};

/// Bounds the solver's steps for one question, such as the verdict on one loop.
const MAX_STEPS_PER_QUESTION: u32 = 400_000;
/// Bounds the solver's steps for all the questions about one function.
const MAX_STEPS_PER_FUNCTION: u32 = 8_000_000;
/// Bounds the accesses of a function, since every pair of them is compared.
const MAX_REFERENCES: usize = 400;

/// Maslov's value flow graph: what each instance of each statement computes, from which other
/// instances.
///
/// Its expressions are text, in notation like that of his paper. That may change between releases.
///
/// ```
/// use gatelift::inspect::ValueFlow;
/// # use cranelift_codegen::settings;
/// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
///
/// let func = cranelift_reader::parse_functions(
///     "function %copy(i64) {
///     block0(v0: i64):
///         v1 = load.i32 v0+8
///         store v1, v0
///         return
///     }",
/// )?
/// .remove(0);
///
/// let flow = ValueFlow::new(&func, &*isa, None).expect("it has a body");
/// assert_eq!(flow.stages[0].relations[0].value, "In.v0(2)");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ValueFlow {
    /// The graph at each stage. Without propagation there is just one. With it, there is one after
    /// each step that splinters a relation, and then the result. There are none if the budget ran
    /// out.
    pub stages: Vec<CharacteristicGraph>,
    /// The loads whose values are affine, at least in part.
    pub loads: Vec<FRelation>,
    /// What all this takes for granted.
    pub assumptions: Vec<String>,
}

/// A vertex for each simple F-relation, and an arc wherever one computes what another consumes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CharacteristicGraph {
    /// The vertices.
    pub relations: Vec<FRelation>,
    /// The producer's and the consumer's position, and the transfer set in the producer's
    /// variables.
    pub arcs: Vec<(usize, usize, String)>,
}

/// The dependences between a function's accesses, and what they mean for its loops.
///
/// ```
/// use gatelift::inspect::{DependenceKind, Dependences, Distance, Verdict};
/// # use cranelift_codegen::settings;
/// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
///
/// // for i in 0..100 { a[i + 1] = a[i] }
/// let func = cranelift_reader::parse_functions(
///     "function %smear(i64) {
///     block0(v0: i64):
///         v1 = iconst.i64 0
///         v2 = iconst.i64 1
///         v3 = iconst.i64 100
///         jump block1(v1)
///     block1(v4: i64):
///         v5 = iadd v0, v4
///         v6 = load.i8 v5
///         store v6, v5+1
///         v7 = iadd v4, v2
///         v8 = icmp slt v7, v3
///         brif v8, block1(v7), block2
///     block2:
///         return
///     }",
/// )?
/// .remove(0);
///
/// let found = Dependences::new(&func, &*isa).expect("its loop is reducible");
/// assert_eq!(found.dependences[0].kind, DependenceKind::Flow);
/// assert_eq!(found.dependences[0].distances, [Distance::Exactly(1)]);
/// assert!(matches!(found.verdicts[0].1, Verdict::Serial(_)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dependences {
    /// The dependences, in the order of their later accesses.
    pub dependences: Vec<Dependence>,
    /// Each loop's header and verdict. A loop comes before its inner loops.
    pub verdicts: Vec<(Block, Verdict)>,
    /// What the dependences take for granted.
    pub assumptions: Vec<String>,
}

/// Two accesses that must stay in order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dependence {
    /// A flow dependence is value-based. The others are memory-based.
    pub kind: DependenceKind,
    /// The earlier access and the later one.
    pub ends: [Inst; 2],
    /// What `pairs` and a [`Verdict`] call the two accesses.
    pub names: [String; 2],
    /// The header of the outermost loop whose iterations differ, if any do.
    pub carrier: Option<Block>,
    /// The distance in each loop around both accesses, from the outermost.
    pub distances: Vec<Distance>,
    /// Whether all of `pairs` are dependent. If not, there may be fewer, or none.
    pub is_exact: bool,
    /// The dependent pairs of instances. The earlier access's variables are primed.
    pub pairs: String,
}

/// Whether the iterations of a loop could run in any order, in executions that do not trap.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The iterations could run in any order.
    #[non_exhaustive]
    Parallel {
        /// The arrays that each iteration needs its own copy of.
        private: Vec<String>,
        /// The values and arrays that only accumulate.
        reductions: Vec<String>,
        /// What must be true when the loop starts.
        conditions: Vec<String>,
    },
    /// The iterations must stay in order, or nothing else is proved, for this reason.
    Serial(String),
}

/// A model whose budget is renewed for each question, for as long as the function's lasts.
struct BudgetedModel<'a> {
    model: Model<'a>,
    steps_left: u32,
}

impl<'a> BudgetedModel<'a> {
    fn ask<T>(&mut self, question: impl FnOnce(&mut Model<'a>) -> T) -> T {
        let granted = self.steps_left.min(MAX_STEPS_PER_QUESTION);
        self.model.solver.steps = granted;
        let answer = question(&mut self.model);
        self.steps_left -= granted - self.model.solver.steps;
        answer
    }
}

/// Lends `describe` the value flow of `func`. Returns `None` where [`ValueFlow::new`] does.
fn with_model<T>(
    func: &Function,
    isa: &dyn TargetIsa,
    attributes: &Attributes,
    describe: impl FnOnce(&mut BudgetedModel) -> T,
) -> Option<T> {
    super::with_analyses(func, isa, attributes, |analyses| {
        let model = Model::with_best_assumptions(analyses, MAX_STEPS_PER_QUESTION)?;
        if model.references.len() > MAX_REFERENCES {
            return None;
        }
        let mut budgeted = BudgetedModel {
            model,
            steps_left: MAX_STEPS_PER_FUNCTION,
        };
        Some(describe(&mut budgeted))
    })?
}

impl ValueFlow {
    /// Builds the value flow graph of `func`. Returns `None` if `func` has no body, an irreducible
    /// loop, loops more than 8 deep or more than 400 accesses, or is one that the passes leave
    /// alone.
    pub fn new(
        func: &Function,
        isa: &dyn TargetIsa,
        propagation: Option<Propagation>,
    ) -> Option<Self> {
        Self::with_attributes(func, isa, &Attributes::new(), propagation)
    }

    /// Like [`new`](Self::new), for a function that has these attributes, as do its callees.
    pub fn with_attributes(
        func: &Function,
        isa: &dyn TargetIsa,
        attributes: &Attributes,
        propagation: Option<Propagation>,
    ) -> Option<Self> {
        with_model(func, isa, attributes, |budgeted| {
            Self::of(budgeted, propagation)
        })
    }

    fn of(budgeted: &mut BudgetedModel, propagation: Option<Propagation>) -> Self {
        let relations = budgeted.ask(Model::relations);
        let loads = budgeted.ask(Model::load_relations);
        let stages = match propagation {
            Some(algorithm) => budgeted
                .ask(|model| model.propagate(relations, algorithm))
                .unwrap_or_default(),
            None => vec![relations],
        };

        // If the budget runs out for one stage, none is shown.
        let graphs: Option<Vec<_>> = stages
            .iter()
            .map(|relations| budgeted.ask(|model| CharacteristicGraph::of(model, relations)))
            .collect();
        Self {
            stages: graphs.unwrap_or_default(),
            loads: budgeted.model.format_relations(&loads),
            assumptions: budgeted.model.assumptions(),
        }
    }
}

impl CharacteristicGraph {
    /// Builds the characteristic graph of `relations`. Returns `None` if the budget runs out.
    fn of(model: &mut Model, relations: &[SimpleRelation]) -> Option<Self> {
        let mut arcs = Vec::new();
        for arc in model.arcs(relations).ok()? {
            let set = model.transfer_set(relations, &arc).ok()?;
            let text = model.format_transfer_set(&relations[arc.from], &set);
            arcs.push((arc.from, arc.to, text));
        }
        Some(Self {
            relations: model.format_relations(relations),
            arcs,
        })
    }
}

impl Dependences {
    /// Finds the dependences of `func`. Returns `None` where [`ValueFlow::new`] does.
    pub fn new(func: &Function, isa: &dyn TargetIsa) -> Option<Self> {
        Self::with_attributes(func, isa, &Attributes::new())
    }

    /// Like [`new`](Self::new), for a function that has these attributes, as do its callees.
    pub fn with_attributes(
        func: &Function,
        isa: &dyn TargetIsa,
        attributes: &Attributes,
    ) -> Option<Self> {
        with_model(func, isa, attributes, Self::of)
    }

    fn of(budgeted: &mut BudgetedModel) -> Self {
        let nest = budgeted.model.prover.cfg.loops();
        let mut verdicts = Vec::new();
        for lp in nest.preorder() {
            let verdict = budgeted.ask(|model| model.verdict(lp));
            verdicts.push((nest.header(lp), verdict));
        }

        let mut dependences = Vec::new();
        for to in 0..budgeted.model.references.len() {
            for found in budgeted.ask(|model| model.dependences(to)) {
                let pairs = budgeted.ask(|model| model.format_pairs(&found));
                dependences.push(Dependence::of(&budgeted.model, found, pairs));
            }
        }

        // A verdict lists every bound that any result has relied on, so verdicts are worded last.
        let model = &budgeted.model;
        let verdicts = verdicts
            .into_iter()
            .map(|(header, verdict)| (header, Verdict::of(model, verdict)))
            .collect();
        Self {
            dependences,
            verdicts,
            assumptions: model.assumptions(),
        }
    }
}

impl Dependence {
    fn of(model: &Model, found: value_flow::Dependence, pairs: String) -> Self {
        // The carrier is the first loop whose iterations differ, if that holds both accesses.
        let nest = model.prover.cfg.loops();
        let is_carried = (found.shared as usize) < found.distances.len();
        let carrier = if is_carried {
            nest.at_depth(model.references[found.to].block, found.shared + 1)
        } else {
            None
        };
        let ends = [found.from, found.to];
        Self {
            kind: found.kind,
            ends: ends.map(|end| model.references[end].inst),
            names: ends.map(|end| model.format_reference(end)),
            carrier: carrier.map(|lp| nest.header(lp)),
            distances: found.distances,
            is_exact: found.is_exact,
            pairs,
        }
    }
}

impl Verdict {
    fn of(model: &Model, verdict: value_flow::Verdict) -> Self {
        use value_flow::Verdict::*;
        let reason = match verdict {
            Parallel(parallel) => return Self::parallel(model, &parallel),
            CarriesDependence { from, to } => {
                let from = model.format_reference(from);
                let to = model.format_reference(to);
                format!("it carries a dependence from {from} to {to}")
            }
            CarriesValue(value) => format!("it carries {value}"),
            OpaqueAccess(inst) => {
                format!("it has a `{}`", model.prover.func.dfg.insts[inst].opcode())
            }
            UnknownTripCount => "its number of iterations is not known when it starts".to_owned(),
            Unknown => "the analysis ran out of steps".to_owned(),
        };
        Self::Serial(reason)
    }

    fn parallel(model: &Model, parallel: &value_flow::Parallel) -> Self {
        let format_array = |&array| model.format_node(array);
        let reduced_values = parallel.reduced_values.iter().map(ToString::to_string);
        let reduced_arrays = parallel.reduced_arrays.iter().map(format_array);
        let no_alias = parallel
            .no_alias
            .iter()
            .map(|pair| model.format_no_alias(pair));
        Self::Parallel {
            private: parallel.private_arrays.iter().map(format_array).collect(),
            reductions: reduced_values.chain(reduced_arrays).collect(),
            conditions: no_alias.chain(model.assumed_bounds()).collect(),
        }
    }
}
