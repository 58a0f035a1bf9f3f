//! `gatelift show`

use std::path::PathBuf;

use anyhow::Result;

use super::Verdict;
use crate::terminal;
use crate::text::{self, ClifFile, Source};
use crate::views::{self, Format, View};

#[derive(clap::Args)]
pub struct Args {
    view: View,
    /// A .clif file, or - for standard input
    input: PathBuf,
    /// Show only this function
    #[arg(long, value_name = "NAME")]
    function: Option<String>,
    #[arg(long, default_value = "text")]
    format: Format,
    /// A TOML file that says what functions do, and which memory is constant
    #[arg(long, value_name = "FILE")]
    attributes: Option<PathBuf>,
}

pub fn run(
    Args {
        view,
        input,
        function,
        format,
        attributes,
    }: Args,
) -> Result<Verdict> {
    let source = Source::read(&input)?;
    let file = ClifFile::load_with_attributes(&source, attributes.as_deref())?;
    let only = function.map(|name| file.position(&name)).transpose()?;
    let chosen = only.map_or_else(
        || file.functions().collect(),
        |position| vec![file.function(position)],
    );
    let isa = file.host()?;
    let attributes = file.attributes.for_inspection(&*isa)?;
    text::write(
        None,
        &terminal::while_showing("analysing", || {
            views::render(view, format, &chosen, &*isa, &attributes)
        }),
    )?;
    Ok(Verdict::Passed)
}
