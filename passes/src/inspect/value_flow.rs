//! Value flow, dependences, and verdicts on loops.

use cranelift_codegen::ir::{Block, Function, Inst};
use cranelift_codegen::isa::TargetIsa;

use crate::analysis::value_flow::{self, DependenceKind, Distance, Model, Propagation, Relations};

const STEPS_PER_QUESTION: u32 = 400_000;
const STEPS_IN_ALL: u32 = 8_000_000;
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
    /// Without propagation, just one. With it, one after each step that splinters a relation, and
    /// then the result. There are none if the budget ran out.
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

/// `instance = value | condition`
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FRelation {
    /// As in `S3[v4, v7]`: a store or a value, at these iterations of its loops.
    pub instance: String,
    /// What that computes.
    pub value: String,
    /// The instances that this is about.
    pub condition: String,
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
    /// In the order of their later ends.
    pub dependences: Vec<Dependence>,
    /// Each loop's header, before those of its inner loops.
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
    /// What `pairs` and a [`Verdict`] call them.
    pub names: [String; 2],
    /// The header of the outermost loop whose iterations differ, if any do.
    pub carrier: Option<Block>,
    /// For each loop around both, from the outermost.
    pub distances: Vec<Distance>,
    /// If not, there may be fewer pairs, or none.
    pub is_exact: bool,
    /// The instances. Those of the earlier access are primed.
    pub pairs: String,
}

/// Whether the iterations of a loop could run in any order, in executions that do not trap.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// They could.
    #[non_exhaustive]
    Parallel {
        /// The arrays that each iteration needs its own copy of.
        private: Vec<String>,
        /// The values and arrays that only accumulate.
        reductions: Vec<String>,
        /// What must be true when the loop starts.
        conditions: Vec<String>,
    },
    /// They could not, or it is not proved, for this reason.
    Serial(String),
}

/// Renews the budget for each question, as long as the function's lasts.
struct Inquiry<'a> {
    model: Model<'a>,
    steps: u32,
}

impl<'a> Inquiry<'a> {
    fn ask<T>(&mut self, question: impl FnOnce(&mut Model<'a>) -> T) -> T {
        let steps = self.steps.min(STEPS_PER_QUESTION);
        self.model.solver.steps = steps;
        let answer = question(&mut self.model);
        self.steps -= steps - self.model.solver.steps;
        answer
    }
}

fn inquire<T>(
    func: &Function,
    isa: &dyn TargetIsa,
    work: impl FnOnce(&mut Inquiry) -> T,
) -> Option<T> {
    super::with_analyses(func, isa, |analyses| {
        let model = Model::with_best_licence(analyses, STEPS_PER_QUESTION)?;
        (model.references.len() <= MAX_REFERENCES).then(|| {
            work(&mut Inquiry {
                model,
                steps: STEPS_IN_ALL,
            })
        })
    })?
}

fn format(model: &Model, relations: &Relations) -> Vec<FRelation> {
    let parts = relations.0.iter().map(|simple| model.format_simple(simple));
    parts
        .map(|[instance, value, condition]| FRelation {
            instance,
            value,
            condition,
        })
        .collect()
}

impl ValueFlow {
    /// `None` if `func` has no body, an irreducible loop, loops more than 8 deep or more than 400
    /// accesses, or is one that the passes leave alone.
    pub fn new(
        func: &Function,
        isa: &dyn TargetIsa,
        propagation: Option<Propagation>,
    ) -> Option<Self> {
        inquire(func, isa, |inquiry| {
            let (relations, loads) = (
                inquiry.ask(Model::relations),
                inquiry.ask(Model::loaded_values),
            );
            let stages = match propagation {
                Some(algorithm) => inquiry
                    .ask(|model| model.propagated(relations, algorithm))
                    .unwrap_or_default(),
                None => vec![relations],
            };
            let graph = |relations| inquiry.ask(|model| CharacteristicGraph::of(model, relations));
            let stages = stages
                .iter()
                .map(graph)
                .collect::<Option<_>>()
                .unwrap_or_default();
            Self {
                stages,
                loads: format(&inquiry.model, &loads),
                assumptions: inquiry.model.assumptions(),
            }
        })
    }
}

impl CharacteristicGraph {
    /// `None` if the budget runs out.
    fn of(model: &mut Model, relations: &Relations) -> Option<Self> {
        let mut arcs = Vec::new();
        for arc in model.arcs(relations).ok()? {
            let set = model.transfer_set(relations, &arc).ok()?;
            arcs.push((
                arc.from,
                arc.to,
                model.format_transfer(&relations.0[arc.from], &set),
            ));
        }
        Some(Self {
            relations: format(model, relations),
            arcs,
        })
    }
}

impl Dependences {
    /// `None` where [`ValueFlow::new`] is.
    pub fn new(func: &Function, isa: &dyn TargetIsa) -> Option<Self> {
        inquire(func, isa, |inquiry| {
            let nest = inquiry.model.prover.cfg.loops();
            let verdicts: Vec<_> = nest
                .preorder()
                .map(|lp| (nest.header(lp), inquiry.ask(|model| model.verdict(lp))))
                .collect();
            let mut dependences = Vec::new();
            for to in 0..inquiry.model.references.len() {
                for found in inquiry.ask(|model| model.dependences(to)) {
                    let pairs = inquiry.ask(|model| model.format_pairs(&found));
                    dependences.push(Dependence::of(&inquiry.model, found, pairs));
                }
            }
            let verdicts = verdicts
                .into_iter()
                .map(|(header, verdict)| (header, Verdict::of(&inquiry.model, verdict)))
                .collect();
            Self {
                dependences,
                verdicts,
                assumptions: inquiry.model.assumptions(),
            }
        })
    }
}

impl Dependence {
    fn of(model: &Model, found: value_flow::Dependence, pairs: String) -> Self {
        let (nest, ends) = (model.prover.cfg.loops(), [found.from, found.to]);
        let around: Vec<_> = nest.around(model.references[found.to].block).collect();
        let mut around_both = around.into_iter().rev().take(found.distances.len());
        Self {
            kind: found.kind,
            ends: ends.map(|end| model.references[end].inst),
            names: ends.map(|end| model.name(end)),
            carrier: around_both
                .nth(found.shared as usize)
                .map(|lp| nest.header(lp)),
            distances: found.distances,
            is_exact: found.is_exact,
            pairs,
        }
    }
}

impl Verdict {
    fn of(model: &Model, verdict: value_flow::Verdict) -> Self {
        let reason = match verdict {
            value_flow::Verdict::Parallel {
                private,
                reduced_arrays,
                reduced_values,
                apart,
            } => {
                let format =
                    |arrays: Vec<_>| arrays.into_iter().map(|array| model.format_node(array));
                let reduced_values = reduced_values.iter().map(ToString::to_string);
                let apart = apart.iter().map(|pair| model.format_apart(pair));
                return Self::Parallel {
                    private: format(private).collect(),
                    reductions: reduced_values.chain(format(reduced_arrays)).collect(),
                    conditions: apart.chain(model.assumed_bounds()).collect(),
                };
            }
            value_flow::Verdict::Carries(from, to) => {
                format!(
                    "it carries a dependence from {} to {}",
                    model.name(from),
                    model.name(to)
                )
            }
            value_flow::Verdict::CarriesValue(value) => format!("it carries {value}"),
            value_flow::Verdict::Acts(inst) => {
                format!("it has a `{}`", model.prover.func.dfg.insts[inst].opcode())
            }
            value_flow::Verdict::OpenEnded => {
                "its number of iterations is not known when it starts".to_owned()
            }
            value_flow::Verdict::Unknown => "the analysis ran out of steps".to_owned(),
        };
        Self::Serial(reason)
    }
}
