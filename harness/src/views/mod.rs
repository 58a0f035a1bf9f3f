//! Analyses as text, as Graphviz graphs and as JSON.

mod control;
mod flow;
mod gated;
pub mod graph;
mod symbolic;

use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use gatelift::Attributes;
use gatelift::inspect::{
    ControlFlow, Dependences, GatedForm, Propagation, Prover, Thinning, ValueFlow, ValueNumbers,
};
use rayon::prelude::*;
use serde_json::{Map, Value, json};

use self::graph::Graph;

/// Raised when a field of the JSON changes its meaning or goes. New fields do not raise it.
const JSON_VERSION: u32 = 1;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum View {
    /// Blocks, labelled edges, dominators and post-dominators
    Cfg,
    /// Dominance frontiers, and iterated ones
    Frontiers,
    /// The blocks that each branch decides
    ControlDependence,
    /// The loop nest, with irreducible regions marked
    Loops,
    /// Thinned gated form: γ, μ and η, memory as a value, and the values that are congruent
    Gated,
    /// The same, with a γ also for each branch that only decides whether a merge is reached
    GatedUnthinned,
    /// Ranges, decided comparisons, recurrences and trip counts
    Symbolic,
    /// F-relations: what each store and parameter computes, from which others, and their
    /// characteristic graph
    Flow,
    /// The same after safe propagation, which never splinters a relation
    FlowSafe,
    /// The same after constant propagation, which stays clear of cycles
    FlowConstant,
    /// The same after heuristic propagation
    FlowHeuristic,
    /// Flow, anti and output dependences, and whether each loop is parallel
    Dependences,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Dot,
    Json,
}

/// One function's analysis, in each format.
#[derive(Default)]
pub struct Picture {
    pub lines: Vec<String>,
    pub graph: Graph,
    fields: Map<String, Value>,
}

impl View {
    /// `None` for a function that the passes leave alone.
    pub fn draw(
        self,
        func: &Function,
        isa: &dyn TargetIsa,
        attributes: &Attributes,
    ) -> Option<Picture> {
        let flow = ControlFlow::new(func)?;
        let gated = |thinning| {
            Some(gated::gated(
                func,
                &GatedForm::with_attributes(func, isa, attributes, thinning)?,
                &ValueNumbers::with_attributes(func, isa, attributes)?,
            ))
        };
        let values = |propagation| {
            ValueFlow::with_attributes(func, isa, attributes, propagation)
                .as_ref()
                .map_or_else(flow::too_hard, flow::flow)
        };
        Some(match self {
            Self::Cfg => control::cfg(func, &flow),
            Self::Frontiers => control::frontiers(&flow),
            Self::ControlDependence => control::dependence(func, &flow),
            Self::Loops => control::loops(func, &flow),
            Self::Gated => gated(Thinning::Thinned)?,
            Self::GatedUnthinned => gated(Thinning::Unthinned)?,
            Self::Flow => values(None),
            Self::FlowSafe => values(Some(Propagation::Safe)),
            Self::FlowConstant => values(Some(Propagation::Constant)),
            Self::FlowHeuristic => values(Some(Propagation::Heuristic)),
            Self::Dependences => Dependences::with_attributes(func, isa, attributes)
                .as_ref()
                .map_or_else(flow::too_hard, flow::dependences),
            Self::Symbolic => Prover::with_attributes(func, isa, attributes, |prover| {
                symbolic::symbolic(func, &flow, prover)
            })?,
        })
    }
}

pub fn render(
    view: View,
    format: Format,
    functions: &[&Function],
    isa: &dyn TargetIsa,
    attributes: &Attributes,
) -> String {
    let draw = |func: &&Function| {
        (
            func.name.to_string(),
            view.draw(func, isa, attributes).unwrap_or_default(),
        )
    };
    let pictures = functions
        .par_iter()
        .map(draw)
        .collect::<Vec<_>>()
        .into_iter();
    match format {
        Format::Text => {
            let section = |(name, picture): (String, Picture)| {
                picture
                    .lines
                    .iter()
                    .fold(format!("function {name}\n"), |text, line| {
                        text + "    " + line + "\n"
                    })
            };
            pictures.map(section).collect::<Vec<_>>().join("\n")
        }
        Format::Dot => pictures
            .map(|(name, picture)| picture.graph.to_dot(&name))
            .collect(),
        Format::Json => {
            let entry = |(name, picture): (String, Picture)| {
                [("name".to_owned(), name.into())]
                    .into_iter()
                    .chain(picture.fields)
                    .collect()
            };
            let functions: Vec<Map<_, _>> = pictures.map(entry).collect();
            format!(
                "{:#}\n",
                json!({ "version": JSON_VERSION, "functions": functions })
            )
        }
    }
}
