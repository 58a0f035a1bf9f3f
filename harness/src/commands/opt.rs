//! `gatelift opt`

use std::path::PathBuf;

use anyhow::Result;

use super::{Verdict, use_threads};
use crate::optimize::Options;
use crate::text::{self, ClifFile, Source};

#[derive(clap::Args)]
pub struct Args {
    /// A .clif file, or - for standard input
    input: PathBuf,
    /// Where to write the result [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

pub fn run(Args { input, output, options }: Args) -> Result<Verdict> {
    use_threads(options.jobs());
    let source = Source::read(&input)?;
    let file = ClifFile::load(&source)?;
    let optimized = options.optimize(&file, &options.visibilities(&file)?)?;
    eprint!("{}", options.describe(&optimized.report));
    text::write(output.as_deref(), &file.print(&optimized.functions)?)?;
    // The process is about to end, and freeing a large program piece by piece takes a while.
    std::mem::forget((file, optimized));
    Ok(Verdict::Passed)
}
