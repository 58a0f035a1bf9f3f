//! `test gatelift`: filecheck on what the passes leave, on their remarks, or on a view.

use std::fmt::Write;

use anyhow::{Result, anyhow, bail, ensure};
use clap::ValueEnum;
use cranelift_reader::{Details, TestCommand, TestOption};
use gatelift::{Level, Pass};

use super::Trial;
use crate::optimize::{self, Options};
use crate::text;
use crate::views::{self, Format, View};

impl Trial<'_> {
    pub(super) fn test_passes(&mut self, command: &TestCommand) -> Result<()> {
        let (mut options, mut view) = (Options { verify_each: true, ..Options::default() }, None);
        for option in &command.options {
            match *option {
                TestOption::Flag("remarks") => options.remarks = true,
                TestOption::Flag(flag)
                    if let Some(level) = flag.trim_start_matches('-').strip_prefix('O') =>
                {
                    options.level = Some(optimize::level(level).map_err(|error| anyhow!(error))?);
                }
                TestOption::Flag(names) => options.passes.get_or_insert_default().extend(passes(names)?),
                TestOption::Value("skip", names) => options.skip.extend(passes(names)?),
                TestOption::Value("show", name) => {
                    view = Some(View::from_str(name, false).map_err(|error| anyhow!(error))?)
                }
                TestOption::Value(name, _) => bail!("unknown option `{name}`"),
            }
        }
        if view.is_some() && options.passes.is_none() {
            options.level.get_or_insert(Level::O0);
        }

        let (file, host) = (self.file, self.file.host()?);
        let optimized = options.optimize(file, &self.visibilities())?;
        let mut has_directives = false;
        for (position, (original, details)) in file.parsed.functions.iter().enumerate() {
            let mut text = String::new();
            match (optimized.functions.iter().find(|(other, _)| *other == position), view) {
                (None, _) => writeln!(text, "removed {}", original.name)?,
                (Some((_, func)), None) => text::print_function(&mut text, func),
                (Some((_, func)), Some(view)) => {
                    text = views::render(view, Format::Text, [func].into_iter(), &*host)
                }
            }
            optimized
                .report
                .remarks()
                .iter()
                .filter(|remark| remark.function == original.name)
                .try_for_each(|remark| writeln!(text, "{remark}"))?;
            has_directives |= !self.checker(details)?.is_empty();
            self.filecheck(details, &text)?;
        }
        let is_run = file
            .parsed
            .commands
            .iter()
            .any(|command| matches!(command.command, "run" | "interpret" | "check"));
        ensure!(
            has_directives || is_run,
            "nothing is checked: there is no filecheck directive, and no `test run`"
        );
        self.check_output(&optimized)?;
        self.variants.push((format!("`{}`", command.to_string().trim_end()), optimized));
        Ok(())
    }

    /// A function with a `; private` comment is not visible outside.
    pub(super) fn visibilities(&self) -> Vec<gatelift::Visibility> {
        let is_private = |details: &Details| {
            details.comments.iter().any(|comment| comment.text.trim_start_matches(';').trim() == "private")
        };
        let functions = self.file.parsed.functions.iter().enumerate();
        functions
            .map(|(position, (_, details))| {
                optimize::visibility(!is_private(details) || self.file.has_run_lines(position))
            })
            .collect()
    }
}

fn passes(names: &str) -> Result<Vec<&'static Pass>> {
    Ok(names.split(',').filter(|name| !name.is_empty()).map(Pass::named).collect::<Result<_, _>>()?)
}
