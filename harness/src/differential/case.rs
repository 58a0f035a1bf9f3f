//! A program, a way to optimise it, and calls to try: all that is needed to replay a fault.

use std::fmt::Write;
use std::sync::Arc;

use anyhow::Result;
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::OptLevel;
use cranelift_codegen::verify_function;
use gatelift::{Report, Visibility};

use super::compare::{Finding, Pair, Patience};
use super::fault::{Fault, FaultKind};
use crate::attributes::Attributes;
use crate::native::world::Host;
use crate::optimize::{Optimized, Options};
use crate::stage::stage;
use crate::text::{self, ClifFile};
use crate::{compile, emulate, interpret, panics, targets};

#[derive(Clone)]
pub struct Case {
    pub functions: Vec<Function>,
    pub visibilities: Vec<Visibility>,
    /// What they say of alias regions is in `options` instead.
    pub attributes: Attributes,
    pub options: Options,
    /// The one that it runs on, and then any others that the output must compile for.
    pub targets: Vec<OwnedTargetIsa>,
    /// The position of a function, and arguments on which it ends soon or never.
    pub calls: Vec<(usize, Vec<DataValue>)>,
}

/// What a file asks for.
pub struct Cases {
    /// One for each target that can be run, in the file's order.
    pub runnable: Vec<Case>,
    /// Why the other targets cannot be run.
    pub obstacles: Vec<String>,
    /// What they all share. It still has the file's targets.
    template: Case,
    host: OwnedTargetIsa,
}

pub struct Judgement {
    pub report: Report,
    /// The calls that could be compared.
    pub compared: usize,
}

impl Cases {
    /// One for each target that is this machine with fewer features, if the input compiles for it.
    pub fn with_fewer_features(&self) -> Result<Vec<Case>> {
        let Self { template, host, .. } = self;
        let mut cases = Vec::new();
        for target in template
            .targets
            .iter()
            .filter(|isa| isa.name() == host.name())
        {
            let Ok(isa) = targets::stand_in(&targets::with_flags(&**target, host.flags())?)? else {
                continue;
            };
            let compiles = |func| compile::compile(func, &*isa).is_ok();
            if !targets::is_host(&*isa) && template.functions.iter().all(compiles) {
                cases.push(template.clone().on(isa));
            }
        }
        Ok(cases)
    }
}

impl Case {
    /// A case for each target that has an emulator, and one on this machine for all the rest. They
    /// have the file's settings, and the calls of its `; try:` lines.
    pub fn of_file(
        file: &ClifFile,
        mut options: Options,
        visibilities: Vec<Visibility>,
    ) -> Result<Cases> {
        let functions: Vec<_> = file.functions().cloned().collect();
        let tries = file.calls()?.into_iter().filter(|call| call.is_try());
        let calls = tries.map(|call| (call.position, call.arguments)).collect();
        let mut attributes = file.attributes.clone();
        options.program_wide_regions |= std::mem::take(&mut attributes.program_wide_regions);
        options
            .volatile_regions
            .extend(std::mem::take(&mut attributes.volatile_regions));
        let template = Self {
            attributes,
            functions,
            visibilities,
            targets: options.targets(file)?,
            options,
            calls,
        };

        let host = file.host()?;
        let mut runnable = Vec::new();
        let mut obstacles = Vec::new();
        let mut has_host = false;
        for target in &template.targets {
            let isa = if emulate::is_emulated(&**target) {
                // `--target` brings no settings of its own.
                let is_flag = template
                    .options
                    .target
                    .as_ref()
                    .is_some_and(|flag| Arc::ptr_eq(flag, target));
                let flags = if is_flag {
                    host.flags()
                } else {
                    target.flags()
                };
                targets::stand_in(&targets::with_flags(&**target, flags)?)?
            } else if !std::mem::replace(&mut has_host, true) {
                Ok(host.clone())
            } else {
                continue;
            };
            match isa {
                Ok(isa) => runnable.push(template.clone().on(isa)),
                Err(obstacle) => obstacles.push(obstacle),
            }
        }
        Ok(Cases {
            runnable,
            obstacles,
            template,
            host,
        })
    }

    /// Runs on `isa`, and only compiles for the targets of other architectures.
    fn on(mut self, isa: OwnedTargetIsa) -> Self {
        self.targets.retain(|other| other.name() != isa.name());
        self.targets.insert(0, isa);
        self
    }

    /// With Cranelift's own optimiser on, as users have it.
    pub fn for_speed(mut self) -> Result<Self> {
        self.targets[0] = targets::for_speed(&*self.targets[0])?;
        Ok(self)
    }

    /// For messages: " on s390x", or nothing for this machine.
    pub fn place(&self) -> String {
        let isa = &*self.targets[0];
        if !targets::is_host(isa) {
            format!(" on {}", targets::spell(isa))
        } else {
            String::new()
        }
    }

    /// Whether the interpreter finds that a call has one right result, and soon reaches it.
    pub fn is_defined(&self, (entry, arguments): &(usize, Vec<DataValue>)) -> bool {
        let isa = &*self.targets[0];
        let Ok(host) = Host::new(&self.attributes, &self.functions, isa) else {
            return false;
        };
        let staged = stage(&host, &self.functions, isa);
        let are_regions_common = self.options.program_wide_regions;
        host.run(|| interpret::is_defined(&staged, *entry, arguments, are_regions_common))
    }

    pub fn run_passes(&self) -> Result<Optimized, Fault> {
        let functions = self.functions.iter().zip(self.visibilities.iter().copied());
        let optimized = panics::catch(|| {
            self.options.optimize_functions(
                self.options.optimizer(),
                functions,
                &self.attributes,
                &self.targets,
            )
        });
        optimized
            .map_err(|panic| {
                Fault::new(FaultKind::Panic, format!("the optimiser panics: {panic}"))
            })?
            .map_err(|error| Fault::new(FaultKind::Invalid, error))
    }

    /// The optimised functions, which have been verified.
    pub fn optimize(&self) -> Result<(Vec<Function>, Report), Fault> {
        let optimized = self.run_passes()?;
        let originals: Vec<_> = self.functions.iter().collect();
        for (position, func) in &optimized.functions {
            if let Err(errors) = verify_function(func, &*self.targets[0])
                && func != originals[*position]
            {
                return Err(Fault::new(
                    FaultKind::Invalid,
                    format!("{} is no longer valid:\n{errors}", func.name),
                ));
            }
            compile::still_compiles(&originals, *position, func, &self.targets[1..])
                .map_err(|error| Fault::new(FaultKind::Uncompilable, error))?;
        }
        Ok((
            optimized
                .functions
                .into_iter()
                .map(|(_, func)| func)
                .collect(),
            optimized.report,
        ))
    }

    pub fn link<'a>(
        &'a self,
        optimized: &'a [Function],
        entries: &[usize],
    ) -> Result<Pair<'a>, Fault> {
        let pair = Pair::link(
            &*self.targets[0],
            &self.functions,
            optimized,
            &self.attributes,
            entries,
        )
        .map_err(|error| Fault::new(FaultKind::Unlinkable, format!("{error:#}")))?;
        pair.new_failure().map_or(Ok(()), |cause| {
            Err(Fault::new(
                FaultKind::Uncompilable,
                format!("after optimising, {cause}"),
            ))
        })?;
        Ok(pair.with_volatile_regions(&self.options.volatile_regions))
    }

    pub fn judge(&self) -> Result<Judgement, Fault> {
        self.judge_with(Patience::Strict)
    }

    pub fn judge_with(&self, patience: Patience) -> Result<Judgement, Fault> {
        let (optimized, report) = self.optimize()?;
        let pair = self.link(
            &optimized,
            &self
                .calls
                .iter()
                .map(|&(entry, _)| entry)
                .collect::<Vec<_>>(),
        )?;
        let mut compared = 0;
        for (index, (entry, arguments)) in self.calls.iter().enumerate() {
            let finding = pair
                .compare(*entry, arguments, patience)
                .map_err(|error| Fault::new(FaultKind::Unlinkable, format!("{error:#}")))?;
            compared += usize::from(matches!(finding, Finding::Same));
            Fault::of(finding, &self.functions[*entry], arguments, &self.place()).map_or(
                Ok(()),
                |fault| {
                    Err(Fault {
                        call: Some(index),
                        ..fault
                    })
                },
            )?;
        }
        Ok(Judgement { report, compared })
    }

    /// A filetest that replays the case.
    pub fn to_filetest(&self, comment: &str) -> String {
        let mut text: String = comment.lines().map(|line| format!(";; {line}\n")).collect();
        _ = writeln!(
            text,
            "{}",
            format!("test check {}", self.options.to_test_words()).trim_end()
        );
        let is_set = |flag: &cranelift_codegen::settings::Value| {
            matches!(
                flag.name,
                "enable_llvm_abi_extensions" | "enable_multi_ret_implicit_sret"
            ) && flag.as_bool() == Some(true)
        };
        self.targets[0]
            .flags()
            .iter()
            .filter(is_set)
            .for_each(|flag| _ = writeln!(text, "set {}", flag.name));
        // What compiles, and what Cranelift gets wrong, both depend on its own optimiser.
        let mut level = OptLevel::None;
        for isa in &self.targets {
            if std::mem::replace(&mut level, isa.flags().opt_level()) != level {
                _ = writeln!(text, "set opt_level={level}");
            }
            // This machine brings its own features.
            let spelling = match targets::is_host(&**isa) {
                true => isa.triple().architecture.to_string(),
                false => targets::spell(&**isa),
            };
            _ = writeln!(text, "target {spelling}");
        }
        text += &self.attributes.to_comments();
        for (position, (func, &visibility)) in
            self.functions.iter().zip(&self.visibilities).enumerate()
        {
            text.push('\n');
            text::print_function(&mut text, func);
            if visibility == Visibility::Private {
                text.push_str("; private\n");
            }
            if text::has_shared_tables(func) {
                _ = writeln!(text, "; {}", text::SHARED_TABLES);
            }
            let calls = self.calls.iter().filter(|(entry, _)| *entry == position);
            calls.for_each(|(_, arguments)| {
                _ = writeln!(text, "; try: {}", text::spell_call(&func.name, arguments))
            });
        }
        text
    }
}
