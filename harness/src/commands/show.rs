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
}

pub fn run(
    Args {
        view,
        input,
        function,
        format,
    }: Args,
) -> Result<Verdict> {
    let source = Source::read(&input)?;
    let file = ClifFile::load(&source)?;
    let only = function.map(|name| file.position(&name)).transpose()?;
    let chosen = only.map_or_else(
        || file.functions().collect(),
        |position| vec![file.function(position)],
    );
    let isa = file.host()?;
    text::write(
        None,
        &terminal::while_showing("analysing", || views::render(view, format, &chosen, &*isa)),
    )?;
    Ok(Verdict::Passed)
}
