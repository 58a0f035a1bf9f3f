//! `gatelift opt`

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::Verdict;
use crate::optimize::Options;
use crate::text::{self, Source};
use crate::threads::use_threads;
use crate::{explorer, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// A .clif file, or - for standard input
    input: PathBuf,
    /// Where to write the result [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Also write a page that shows what each pass did, and why it did not do more
    #[arg(long, value_name = "PAGE")]
    html: Option<PathBuf>,
    /// A function for the page to show. It may be repeated [default: as many as fit in 5000
    /// instructions]
    #[arg(long = "function", value_name = "NAME", requires = "html")]
    functions: Vec<String>,
    #[command(flatten)]
    options: Options,
}

pub fn run(
    Args {
        input,
        output,
        html,
        functions,
        options,
    }: Args,
) -> Result<Verdict> {
    use_threads(options.jobs());
    if let Some(page) = &html {
        ensure!(
            !is_same_file(page, &input) || page == Path::new("-"),
            "the page would replace the input, {}",
            page.display()
        );
        let output = output.as_deref().unwrap_or(Path::new("-"));
        ensure!(
            !is_same_file(page, output),
            "the page and the result cannot both go to {}; give -o another place",
            page.display()
        );
    }
    let source = Source::read(&input)?;
    let file = terminal::while_showing("reading", || options.load(&source))?;
    let shown = if html.is_some() {
        explorer::choose(&file, &functions)?
    } else {
        Vec::new()
    };
    let (visibilities, optimizer) = (
        options.visibilities(&file)?,
        options
            .optimizer()
            .remarks(options.remarks || html.is_some()),
    );
    let optimizer = shown.iter().fold(optimizer, |optimizer, &position| {
        optimizer.trace(file.function(position).name.clone())
    });
    let optimized = terminal::while_showing("optimising", || {
        options.optimize_with(optimizer, &file, &visibilities)
    })?;
    eprint!("{}", options.describe(&optimized.report));
    let result = file.print(&optimized.functions)?;
    if let Some(path) = html {
        let (targets, total) = (options.targets(&file)?, file.functions().len());
        let page = terminal::while_showing("drawing", || {
            explorer::page(&file, &shown, &optimized, &*targets[0])
        })?;
        text::write(Some(&path), &page)?;
        if functions.is_empty() && shown.len() < total {
            terminal::warning(format_args!(
                "the page shows {} of {total} functions, which fill its {} instructions; choose others with --function",
                shown.len(),
                explorer::MOST_INSTRUCTIONS
            ));
        }
    }
    text::write(output.as_deref(), &result)?;
    // The process is about to end, and freeing a large program piece by piece takes a while.
    std::mem::forget((file, optimized));
    Ok(Verdict::Passed)
}

fn is_same_file(this: &Path, that: &Path) -> bool {
    let resolve = |path: &Path| {
        path.canonicalize()
            .or_else(|_| std::path::absolute(path))
            .ok()
    };
    resolve(this) == resolve(that)
}
