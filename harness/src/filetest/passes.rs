//! `test gatelift`: filecheck on what the passes leave, on their remarks, or on a view.

use std::fmt::Write;

use anyhow::{Result, anyhow, ensure};
use clap::ValueEnum;
use cranelift_reader::{TestCommand, TestOption};
use gatelift::Level;

use super::Trial;
use crate::optimize::Options;
use crate::text;
use crate::views::{self, Format, View};

impl Trial<'_> {
    pub(super) fn test_passes(&mut self, command: &TestCommand) -> Result<()> {
        let (mut options, mut view) = (
            Options {
                verify_each: true,
                ..Options::default()
            },
            None,
        );
        for option in &command.options {
            match *option {
                TestOption::Flag("remarks") => options.remarks = true,
                TestOption::Value("show", name) => {
                    view = Some(View::from_str(name, false).map_err(|error| anyhow!(error))?)
                }
                _ => options.apply_test_word(option)?,
            }
        }
        if view.is_some() && options.passes.is_none() {
            options.level.get_or_insert(Level::O0);
        }

        let (file, host) = (self.file, self.file.host()?);
        let optimized = options.optimize(file, &options.test_visibilities(file)?)?;
        let mut has_directives = false;
        for (position, (original, details)) in file.parsed.functions.iter().enumerate() {
            let mut text = String::new();
            match (optimized.result_of(position), view) {
                (None, _) => writeln!(text, "removed {}", original.name)?,
                (Some(func), None) => text::print_function(&mut text, func),
                (Some(func), Some(view)) => {
                    let originals: Vec<_> = file.functions().collect();
                    let attributes = file
                        .attributes
                        .after_optimizing(&originals, &optimized.functions);
                    let attributes = attributes.for_inspection(&*host)?;
                    text = views::render(view, Format::Text, &[func], &*host, &attributes)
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
        self.variants
            .push((format!("`{}`", command.to_string().trim_end()), optimized));
        Ok(())
    }
}
