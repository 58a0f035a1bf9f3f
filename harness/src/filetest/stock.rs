//! The tests of what stock Cranelift prints: `cat`, `verifier`, `optimize` and `compile`.

use anyhow::{Result, bail, ensure};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::FlagsOrIsa;
use cranelift_codegen::{Context, verify_function};
use cranelift_reader::{IsaSpec, TestCommand};

use super::{Trial, flags};
use crate::compile;
use crate::text::ClifFile;

pub fn required_targets<'a>(file: &'a ClifFile) -> Result<&'a [OwnedTargetIsa]> {
    ensure!(
        !file.targets().is_empty(),
        "this test needs a `target` line"
    );
    Ok(file.targets())
}

/// What tests that need no target are checked against.
pub fn flags_or_only_target<'a>(file: &'a ClifFile) -> FlagsOrIsa<'a> {
    let flags = match &file.parsed.isa_spec {
        IsaSpec::None(flags) => flags,
        IsaSpec::Some(targets) => targets[targets.len() - 1].flags(),
    };
    FlagsOrIsa {
        flags,
        isa: file.parsed.isa_spec.unique_isa(),
    }
}

impl Trial<'_> {
    pub(super) fn test_cat(&mut self, command: &TestCommand) -> Result<()> {
        flags(command, [])?;
        self.file
            .parsed
            .functions
            .iter()
            .try_for_each(|(func, details)| self.filecheck(details, &func.to_string()))
    }

    pub(super) fn test_verifier(&mut self, command: &TestCommand) -> Result<()> {
        flags(command, [])?;
        for (func, details) in &self.file.parsed.functions {
            let mut errors = verify_function(func, flags_or_only_target(self.file))
                .err()
                .unwrap_or_default()
                .0;
            for comment in &details.comments {
                let Some(expected) = comment
                    .text
                    .trim_start_matches(';')
                    .trim_start()
                    .strip_prefix("error:")
                    .map(str::trim)
                else {
                    continue;
                };
                let index = errors
                    .iter()
                    .position(|error| {
                        error.location == comment.entity && error.message.contains(expected)
                    })
                    .ok_or_else(|| {
                        self.file
                            .source
                            .error_on(comment.text, "the verifier does not report this")
                    })?;
                errors.remove(index);
            }
            if let Some(error) = errors.first() {
                return Err(self
                    .file
                    .error_at(details, &format!("the verifier also reports {error}")));
            }
        }
        Ok(())
    }

    pub(super) fn test_optimize(&mut self, command: &TestCommand) -> Result<()> {
        let [is_precise] = flags(command, ["precise-output"])?;
        for isa in required_targets(self.file)? {
            for (func, details) in &self.file.parsed.functions {
                let mut context = Context::for_function(func.clone());
                context
                    .optimize(&**isa, &mut ControlPlane::default())
                    .map_err(|error| self.file.error_at(details, &format!("{error:?}")))?;
                self.expect(details, &context.func.to_string(), is_precise)?;
            }
        }
        Ok(())
    }

    pub(super) fn test_compile(&mut self, command: &TestCommand) -> Result<()> {
        let [is_precise, expects_failure] = flags(command, ["precise-output", "expect-fail"])?;
        for isa in required_targets(self.file)? {
            for (func, details) in &self.file.parsed.functions {
                let mut context = Context::for_function(func.clone());
                context.set_disasm(true);
                let code = match context.compile(&**isa, &mut ControlPlane::default()) {
                    Err(_) if expects_failure => continue,
                    Ok(_) if expects_failure => {
                        bail!(
                            self.file
                                .error_at(details, "this compiles, and was expected not to")
                        )
                    }
                    result => result.map_err(|error| {
                        self.file.error_at(
                            details,
                            &format!("it does not compile for {}: {}", isa.triple(), error.inner),
                        )
                    })?,
                };
                let mut text = code.vcode.clone().unwrap_or_default();
                if is_precise {
                    text = format!(
                        "VCode:\n{text}\nDisassembled:\n{}",
                        compile::disassemble(&**isa, func, code)?
                    );
                }
                self.expect(details, &text, is_precise)?;
            }
        }
        Ok(())
    }
}
