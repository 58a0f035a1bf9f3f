//! The page of `gatelift opt --html`: one file that needs nothing else.
//!
//! All that comes from the input is in one JSON block, and the script puts it in the page as text
//! only.

mod drawing;
mod history;

use std::collections::BTreeMap;

use anyhow::Result;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use gatelift::{Attributes, Pass, RemarkKind};
use rayon::prelude::*;
use serde::Serialize;
use serde_json::json;

use self::drawing::Drawing;
use self::history::History;
use crate::optimize::Optimized;
use crate::text::ClifFile;
use crate::views::View;
use crate::{compile, targets};

/// Unless functions are named, the page takes them in order while they stay within this many
/// instructions.
pub const MOST_INSTRUCTIONS: usize = 5000;
/// Analyses can be quadratic in this.
const MOST_BLOCKS_ANALYSED: usize = 2000;

const VIEWS: [View; 4] = [
    View::Cfg,
    View::ControlDependence,
    View::Gated,
    View::Dependences,
];

#[derive(Serialize)]
struct Entry {
    name: String,
    history: History,
    /// Before and after. A function that was removed has no second.
    sides: Vec<Side>,
}

#[derive(Serialize)]
struct Side {
    views: [Analysis; VIEWS.len()],
    machine_code: String,
    bytes: Option<usize>,
}

#[derive(Serialize)]
struct Analysis {
    text: Vec<String>,
    drawing: Result<Drawing, String>,
}

/// The positions of the functions that the page is to show.
pub fn choose(file: &ClifFile, names: &[String]) -> Result<Vec<usize>> {
    let mut room = MOST_INSTRUCTIONS;
    let fits = |&position: &usize| {
        room.checked_sub(file.function(position).dfg.num_insts())
            .inspect(|&left| room = left)
            .is_some()
    };
    let mut positions = match names {
        [] => (0..file.functions().len()).filter(fits).collect(),
        _ => names
            .iter()
            .map(|name| file.position(name))
            .collect::<Result<Vec<_>>>()?,
    };
    positions.sort_unstable();
    positions.dedup();
    Ok(positions)
}

/// The `chosen` functions must have been traced, with remarks.
pub fn page(
    file: &ClifFile,
    chosen: &[usize],
    optimized: &Optimized,
    isa: &dyn TargetIsa,
) -> Result<String> {
    let (isa, functions) = (targets::for_speed(isa)?, &file.parsed.functions);
    let originals: Vec<_> = file.functions().collect();
    let narrowed = file
        .attributes
        .after_optimizing(&originals, &optimized.functions);
    let attributes = [
        file.attributes.for_inspection(&*isa)?,
        narrowed.for_inspection(&*isa)?,
    ];
    let entry = |&position: &usize| {
        let (original, report) = (&functions[position].0, &optimized.report);
        // The passes know a function only by its name, so namesakes get no history.
        let is_unique = functions
            .iter()
            .filter(|(other, _)| other.name == original.name)
            .count()
            == 1;
        let snapshots: Vec<_> = report
            .snapshots()
            .iter()
            .filter(|it| is_unique && it.function.name == original.name)
            .collect();
        let missed: Vec<_> = (report.remarks().iter())
            .filter(|it| is_unique && it.kind == RemarkKind::Missed && it.function == original.name)
            .collect();
        let result = optimized.result_of(position);
        // The last snapshot has the numbers that the listings have, which the result does not.
        let sides = [(original, original)]
            .into_iter()
            .chain(result.map(|result| {
                (
                    snapshots.last().map_or(original, |last| &last.function),
                    result,
                )
            }));
        Entry {
            name: original.name.to_string(),
            history: History::new(original, &snapshots, &missed),
            sides: sides
                .zip(&attributes)
                .map(|((analysed, compiled), attributes)| {
                    side(analysed, compiled, &*isa, attributes)
                })
                .collect(),
        }
    };
    let data = json!({
        "file": file.source.name,
        "target": isa.triple().architecture.to_string(),
        "passes": Pass::all().iter().map(|pass| (pass.name(), pass.about())).collect::<BTreeMap<_, _>>(),
        "functions": chosen.par_iter().map(entry).collect::<Vec<_>>(),
        "omitted": functions.len() - chosen.len(),
    });
    // Without a `<`, nothing in the data can end its element or start a comment.
    let data = data.to_string().replace('<', "\\u003c");
    let template = include_str!("page.html")
        .replace("/* style */", include_str!("page.css"))
        .replace("/* script */", include_str!("page.js"));
    Ok(template.replacen("/* data */", &data, 1))
}

fn side(
    analysed: &Function,
    compiled: &Function,
    isa: &dyn TargetIsa,
    attributes: &Attributes,
) -> Side {
    let analysis = |view: View| {
        let blocks = analysed.layout.blocks().count();
        let picture = if blocks > MOST_BLOCKS_ANALYSED {
            Err(format!(
                "This function has {blocks} blocks, and at most {MOST_BLOCKS_ANALYSED} are analysed here. `gatelift show` has no such limit."
            ))
        } else {
            view.draw(analysed, isa, attributes)
                .ok_or_else(|| "The passes leave this function as it is.".to_owned())
        };
        match picture {
            Ok(picture) => Analysis {
                drawing: drawing::draw(&picture.graph),
                text: picture.lines,
            },
            Err(reason) => Analysis {
                drawing: Err(reason),
                text: Vec::new(),
            },
        }
    };
    let code = compile::compile(compiled, isa);
    let bytes = code.as_ref().ok().map(|code| code.code_buffer().len());
    let machine_code = code.and_then(|code| compile::disassemble(isa, compiled, &code));
    Side {
        views: VIEWS.map(analysis),
        machine_code: machine_code
            .unwrap_or_else(|error| format!("Cranelift cannot compile this: {error:#}")),
        bytes,
    }
}
