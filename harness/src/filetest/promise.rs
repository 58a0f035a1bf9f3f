//! Holds any filetest to the promise: its functions must optimise, verify, print and compile.

use std::panic::AssertUnwindSafe;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{OwnedTargetIsa, TargetIsa};
use cranelift_codegen::{Context, verify_function};
use cranelift_reader::ParseOptions;

use super::Trial;
use crate::optimize::{self, Optimized, Options};
use crate::panics;
use crate::text::{ClifFile, Source};

impl Trial<'_> {
    pub(super) fn hold_to_promise(&mut self) -> Result<()> {
        let options = Options { verify_each: true, ..self.settings.options.clone() };
        let targets = options.targets(self.file)?;
        // A test of the verifier has invalid functions on purpose.
        let is_valid = |func: &Function| {
            targets.iter().all(|isa| {
                panics::catch(AssertUnwindSafe(|| verify_function(func, &**isa).is_ok())) == Ok(true)
            })
        };
        let visibilities = if options.exports_file.is_some() {
            options.visibilities(self.file)?
        } else {
            self.visibilities()
        };
        let valid: Vec<_> = self
            .file
            .functions()
            .zip(visibilities)
            .enumerate()
            .filter(|(_, (func, _))| is_valid(func))
            .collect();
        let mut optimized =
            optimize::optimize(options.optimizer(), valid.iter().map(|&(_, entry)| entry), &targets)
                .context("optimising")?;
        optimized.functions.iter_mut().for_each(|(position, _)| *position = valid[*position].0);
        self.findings.diagnostics += &options.describe(&optimized.report);
        self.check_output(&optimized).context("after optimising")?;
        self.variants.push(("optimising".to_owned(), optimized));
        Ok(())
    }

    pub(super) fn check_output(&self, optimized: &Optimized) -> Result<()> {
        let (file, targets) = (self.file, self.settings.options.targets(self.file)?);
        let originals: Vec<_> = file.functions().collect();
        for (position, func) in
            optimized.functions.iter().filter(|(position, func)| func != originals[*position])
        {
            still_compiles(&originals, *position, func, &targets)?;
        }
        let text = Source::new("the printed output", file.print(&optimized.functions)?);
        let again = ClifFile::parse(&text, ParseOptions::default())?;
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

/// Checks that `func`, which was `originals[position]`, compiles wherever the program did.
pub fn still_compiles(
    originals: &[&Function],
    position: usize,
    func: &Function,
    targets: &[OwnedTargetIsa],
) -> Result<()> {
    for isa in targets {
        if let Err(error) = verify_function(func, &**isa)
            .map_err(|errors| anyhow!("{errors}"))
            .and_then(|()| compile(func, &**isa))
            && reached_from(originals, position).into_iter().all(|original| compile(original, &**isa).is_ok())
        {
            bail!("{} no longer compiles for {}: {error}\n{func}", func.name, isa.triple());
        }
    }
    Ok(())
}

/// The functions whose code may have been inlined into one.
fn reached_from<'a>(functions: &[&'a Function], position: usize) -> Vec<&'a Function> {
    let (mut reached, mut done) = (vec![functions[position]], 0);
    while let Some(&func) = reached.get(done) {
        let names: Vec<_> = func
            .dfg
            .ext_funcs
            .values()
            .map(|callee| callee.name.display(Some(&func.params)).to_string())
            .collect();
        for &callee in functions.iter().filter(|callee| names.contains(&callee.name.to_string())) {
            if !reached.iter().any(|&other| std::ptr::eq(other, callee)) {
                reached.push(callee);
            }
        }
        done += 1;
    }
    reached
}

fn compile(func: &Function, isa: &dyn TargetIsa) -> Result<()> {
    let compile = || {
        Context::for_function(func.clone())
            .compile(isa, &mut ControlPlane::default())
            .map(drop)
            .map_err(|error| anyhow!("{:?}", error.inner))
    };
    panics::catch(AssertUnwindSafe(compile)).map_err(|panic| anyhow!("Cranelift panics: {panic}"))?
}
