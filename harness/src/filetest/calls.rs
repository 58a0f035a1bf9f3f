//! The tests that call functions: `run` and `interpret`. Each optimised variant must pass them too.

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use cranelift_codegen::ir::Function;
use cranelift_reader::TestCommand;

use super::{Trial, flags, stock};
use crate::emulate::Stack;
use crate::native::Outside;
use crate::native::world::{self, Host};
use crate::outcome::Outcome;
use crate::runnable::Runnable;
use crate::stage::stage;
use crate::text::{self, Call};
use crate::{interpret, targets};

/// How long a call runs before it counts as the endless loop that it was expected to be.
const ENDLESS: Duration = Duration::from_millis(50);

/// The functions of the file or of a variant.
struct Version {
    label: String,
    functions: Vec<Function>,
    positions: Vec<usize>,
}

impl Trial<'_> {
    pub(super) fn test_run(&mut self, command: &TestCommand) -> Result<()> {
        let [is_simulated] = flags(command, ["simulate"])?;
        let (mut calls, mut reasons) = (self.file.calls()?, Vec::new());
        calls.retain(|call| !call.is_try());
        let targets = stock::required_targets(self.file)?;
        for target in targets {
            let isa = match targets::stand_in(target)? {
                Ok(isa) => isa,
                Err(reason) => {
                    reasons.push(reason);
                    continue;
                }
            };
            let host = if is_simulated {
                let originals: Vec<_> = self.file.functions().cloned().collect();
                Host::new(&self.file.attributes, &originals, &*isa)?
            } else {
                Host::default()
            };
            let run = |version: &Version| {
                let functions = stage(&host, &version.functions, &*isa);
                let entry = |call: &Call| {
                    version
                        .positions
                        .binary_search(&call.position)
                        .expect("a function that is called is exported")
                };
                let outside = if is_simulated {
                    Outside::Simulated
                } else {
                    Outside::Nothing
                };
                let executable = Runnable::link(
                    &*isa,
                    &functions,
                    &calls.iter().map(entry).collect::<Vec<_>>(),
                    outside,
                )?;
                let call = |call: &Call| {
                    if let Some(cause) = executable.failures().get(&entry(call)) {
                        bail!("{cause}");
                    }
                    if is_simulated {
                        world::reset(0);
                        world::place_arguments(&functions[entry(call)], &call.arguments);
                    }
                    let limit = call.expects_no_end().then_some(ENDLESS);
                    executable.call(entry(call), &call.arguments, limit, Stack::AsLeft)
                };
                host.run(|| calls.iter().map(call).collect())
            };
            self.check_calls(&calls, run)
                .with_context(|| format!("on {}", targets::spell(&**target)))?;
        }
        if reasons.len() == targets.len() {
            self.findings.skip = reasons.into_iter().next();
        } else {
            self.findings.targets_left_out.extend(reasons);
        }
        Ok(())
    }

    pub(super) fn test_interpret(&mut self, command: &TestCommand) -> Result<()> {
        flags(command, [])?;
        let calls: Vec<_> = self
            .file
            .calls()?
            .into_iter()
            .filter(Call::is_standard)
            .collect();
        self.check_calls(&calls, |version| {
            calls
                .iter()
                .map(|call| interpret::call(&version.functions, &call.name, &call.arguments))
                .collect()
        })
    }

    fn check_calls(
        &mut self,
        calls: &[Call],
        run: impl Fn(&Version) -> Result<Vec<Outcome>>,
    ) -> Result<()> {
        let functions: Vec<_> = self.file.functions().cloned().collect();
        let original = Version {
            label: "without optimisation".to_owned(),
            positions: (0..functions.len()).collect(),
            functions,
        };
        let variants = self.variants.iter().map(|(label, optimized)| {
            let (positions, functions) = optimized.functions.iter().cloned().unzip();
            Version {
                label: format!("after {label}"),
                functions,
                positions,
            }
        });
        let source = self.file.source;
        for (index, version) in [original].into_iter().chain(variants).enumerate() {
            for (call, outcome) in calls
                .iter()
                .zip(run(&version).context(version.label.clone())?)
            {
                if !call.accepts(&outcome) {
                    return Err(source.error_on(
                        call.text,
                        format_args!("{}, this gives {outcome}", version.label),
                    ));
                }
                if call.is_print() && index == 0 {
                    let invocation = text::spell_call(&call.name, &call.arguments);
                    writeln!(self.findings.printed, "{invocation} -> {outcome}")?;
                }
            }
        }
        Ok(())
    }
}
