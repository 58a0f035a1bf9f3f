//! Compares text with what a function's comments expect: by filecheck, or line for line.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use cranelift_reader::Details;
use filecheck::{Checker, CheckerBuilder, NO_VARIABLES};

use super::Trial;
use crate::text::{self, Source};

impl Trial<'_> {
    pub(super) fn checker(&self, function: &Details) -> Result<Checker> {
        let mut builder = CheckerBuilder::new();
        for comment in self
            .file
            .parsed
            .preamble_comments
            .iter()
            .chain(&function.comments)
            .filter(|comment| !self.file.is_attribute_line(comment.text))
        {
            builder
                .directive(comment.text)
                .map_err(|error| self.file.source.error_on(comment.text, error))?;
        }
        Ok(builder.finish())
    }

    pub(super) fn filecheck(&self, function: &Details, text: &str) -> Result<()> {
        let checker = self.checker(function)?;
        if !checker.check(text, NO_VARIABLES)? {
            let (_, explanation) = checker.explain(text, NO_VARIABLES)?;
            bail!(
                "filecheck failed for the function on line {}:\n{checker}{explanation}",
                function.location.line_number
            );
        }
        Ok(())
    }

    pub(super) fn expect(
        &mut self,
        function: &Details,
        text: &str,
        is_precise: bool,
    ) -> Result<()> {
        if !is_precise {
            return self.filecheck(function, text);
        }
        let comments = function
            .comments
            .iter()
            .map(|comment| comment.text)
            .filter(|text| !text.starts_with(";;"));
        let expected: Vec<_> = comments
            .map(|text| text.strip_prefix("; ").unwrap_or(&text[1..]).trim_end())
            .collect();
        let actual: Vec<_> = text.lines().map(str::trim_end).collect();
        let line = function.location.line_number;
        if expected != actual && self.settings.blesses {
            self.blessings.0.insert(line, text.to_owned());
        } else if expected != actual {
            let same = expected
                .iter()
                .zip(&actual)
                .take_while(|(a, b)| a == b)
                .count();
            let [expected, actual] =
                [&expected, &actual].map(|lines| lines.get(same).copied().unwrap_or("(the end)"));
            let message = format!(
                "the output for the function on line {line} differs at its line {}:\n  expected: {expected}\n  actual:   {actual}\n`--bless` accepts the new output",
                same + 1
            );
            ensure!(self.settings.optimizes, message);
            self.findings.stock_failure.get_or_insert(message);
        }
        Ok(())
    }
}

/// New expected output, by the line on which its function starts.
#[derive(Default)]
pub struct Blessings(BTreeMap<usize, String>);

impl Blessings {
    pub fn apply(&self, path: &Path, source: &Source) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let (mut text, mut lines) = (String::new(), source.text.lines().zip(1..).peekable());
        for (&start, output) in &self.0 {
            loop {
                let (line, number) = lines.next().ok_or_else(|| {
                    anyhow!("the function on line {start} must end with `}}` on a line of its own")
                })?;
                writeln!(text, "{line}")?;
                if number >= start && line.trim() == "}" {
                    break;
                }
            }
            text.push('\n');
            output
                .lines()
                .try_for_each(|line| writeln!(text, "{}", format!("; {line}").trim_end()))?;
            text.push('\n');
            while let Some((line, _)) = lines
                .next_if(|(line, _)| line.trim().is_empty() || line.trim_start().starts_with(';'))
            {
                if line.trim_start().starts_with(";;") {
                    writeln!(text, "{line}")?;
                }
            }
        }
        lines.try_for_each(|(line, _)| writeln!(text, "{line}"))?;
        text::write(Some(path), &text).context("cannot bless")
    }
}
