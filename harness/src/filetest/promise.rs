//! Holds any filetest to the promise: its functions must optimise, verify, print and compile.

use anyhow::{Context, Result, ensure};
use cranelift_codegen::ir::Function;
use cranelift_codegen::verify_function;
use cranelift_reader::ParseOptions;

use super::Trial;
use crate::optimize::{Optimized, Options};
use crate::text::{ClifFile, Source};
use crate::{compile, panics};

impl Trial<'_> {
    pub(super) fn hold_to_promise(&mut self) -> Result<()> {
        let options = Options {
            verify_each: true,
            ..self.settings.options.clone()
        };
        let targets = options.targets(self.file)?;
        // A test of the verifier has invalid functions on purpose.
        let is_valid = |func: &Function| {
            targets
                .iter()
                .all(|isa| panics::catch(|| verify_function(func, &**isa).is_ok()) == Ok(true))
        };
        let visibilities = options.test_visibilities(self.file)?;
        let valid: Vec<_> = self
            .file
            .functions()
            .zip(visibilities)
            .enumerate()
            .filter(|(_, (func, _))| is_valid(func))
            .collect();
        let mut optimized = options
            .optimize_functions(
                options.optimizer(),
                valid.iter().map(|&(_, entry)| entry),
                &self.file.attributes,
                &targets,
            )
            .context("optimising")?;
        optimized
            .functions
            .iter_mut()
            .for_each(|(position, _)| *position = valid[*position].0);
        self.findings.diagnostics += &options.describe(&optimized.report);
        self.check_output(&optimized).context("after optimising")?;
        self.variants.push(("optimising".to_owned(), optimized));
        Ok(())
    }

    pub(super) fn check_output(&self, optimized: &Optimized) -> Result<()> {
        let (file, targets) = (self.file, self.settings.options.targets(self.file)?);
        let originals: Vec<_> = file.functions().collect();
        for (position, func) in optimized
            .functions
            .iter()
            .filter(|(position, func)| func != originals[*position])
        {
            compile::still_compiles(&originals, *position, func, &targets)?;
        }
        let text = Source::new("the printed output", file.print(&optimized.functions)?);
        let mut again = ClifFile::parse(&text, ParseOptions::default())?;
        again.read_attributes(None)?;
        let functions: Vec<_> = again.functions().cloned().enumerate().collect();
        ensure!(
            is_same_text(&again.print(&functions)?, &text.text),
            "the printed output reads back as something else"
        );
        Ok(())
    }
}

/// Apart from spacing.
fn is_same_text(first: &str, second: &str) -> bool {
    let words = |text| {
        str::lines(text)
            .map(|line| line.split_whitespace().collect::<Vec<_>>())
            .filter(|words| !words.is_empty())
    };
    words(first).eq(words(second))
}
