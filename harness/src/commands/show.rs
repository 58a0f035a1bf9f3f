//! `gatelift show`

use std::path::PathBuf;

use anyhow::Result;

use super::Verdict;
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

pub fn run(Args { view, input, function, format }: Args) -> Result<Verdict> {
    let source = Source::read(&input)?;
    let file = ClifFile::load(&source)?;
    let only = function.map(|name| file.position(&name)).transpose()?;
    let chosen =
        file.functions().enumerate().filter(|&(position, _)| only.is_none_or(|only| only == position));
    text::write(None, &views::render(view, format, chosen.map(|(_, func)| func), &*file.host()?))?;
    Ok(Verdict::Passed)
}
