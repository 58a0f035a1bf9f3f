//! A program, a way to optimise it, and calls to try: all that is needed to replay a fault.

use std::fmt::Write;

use anyhow::Result;
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::OptLevel;
use cranelift_codegen::verify_function;
use gatelift::{Report, Visibility};

use super::compare::{Finding, Pair, Patience};
use super::fault::{Fault, FaultKind};
use crate::optimize::{self, Optimized, Options};
use crate::text::{self, ClifFile};
use crate::{compile, panics, targets};

#[derive(Clone)]
pub struct Case {
    pub functions: Vec<Function>,
    pub visibilities: Vec<Visibility>,
    pub options: Options,
    /// This machine, and then any others that the output must compile for.
    pub targets: Vec<OwnedTargetIsa>,
    /// The position of a function, and arguments on which it ends soon or never.
    pub calls: Vec<(usize, Vec<DataValue>)>,
}

pub struct Judgement {
    pub report: Report,
    /// The calls that could be compared.
    pub compared: usize,
}

impl Case {
    /// The calls are those of the file's `; try:` lines.
    pub fn of_file(file: &ClifFile, options: Options, visibilities: Vec<Visibility>) -> Result<Self> {
        let host = file.host()?;
        let others = options.targets(file)?.into_iter().filter(|isa| isa.name() != host.name());
        let calls = file
            .calls()?
            .into_iter()
            .filter(|call| call.is_try())
            .map(|call| (call.position, call.arguments))
            .collect();
        let targets = [targets::for_speed(&*host)?].into_iter().chain(others).collect();
        Ok(Self { functions: file.functions().cloned().collect(), visibilities, options, targets, calls })
    }

    pub fn run_passes(&self) -> Result<Optimized, Fault> {
        let functions = self.functions.iter().zip(self.visibilities.iter().copied());
        let optimized =
            panics::catch(|| optimize::optimize(self.options.optimizer(), functions, &self.targets));
        optimized
            .map_err(|panic| Fault::new(FaultKind::Panic, format!("the optimiser panics: {panic}")))?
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
        Ok((optimized.functions.into_iter().map(|(_, func)| func).collect(), optimized.report))
    }

    pub fn link<'a>(&'a self, optimized: &'a [Function], entries: &[usize]) -> Result<Pair<'a>, Fault> {
        let pair = Pair::link(&*self.targets[0], &self.functions, optimized, entries)
            .map_err(|error| Fault::new(FaultKind::Unlinkable, format!("{error:#}")))?;
        pair.new_failure().map_or(Ok(()), |cause| {
            Err(Fault::new(FaultKind::Uncompilable, format!("after optimising, {cause}")))
        })?;
        Ok(pair)
    }

    pub fn judge(&self) -> Result<Judgement, Fault> {
        let (optimized, report) = self.optimize()?;
        let pair = self.link(&optimized, &self.calls.iter().map(|&(entry, _)| entry).collect::<Vec<_>>())?;
        let mut compared = 0;
        for (index, (entry, arguments)) in self.calls.iter().enumerate() {
            let finding = pair
                .compare(*entry, arguments, Patience::Strict)
                .map_err(|error| Fault::new(FaultKind::Unlinkable, format!("{error:#}")))?;
            compared += usize::from(matches!(finding, Finding::Same));
            Fault::of(finding, &self.functions[*entry], arguments)
                .map_or(Ok(()), |fault| Err(Fault { call: Some(index), ..fault }))?;
        }
        Ok(Judgement { report, compared })
    }

    /// A filetest that replays the case.
    pub fn to_filetest(&self, comment: &str) -> String {
        let mut text: String = comment.lines().map(|line| format!(";; {line}\n")).collect();
        _ = writeln!(text, "{}", format!("test check {}", self.options.to_test_words()).trim_end());
        let is_set = |flag: &cranelift_codegen::settings::Value| {
            matches!(flag.name, "enable_llvm_abi_extensions" | "enable_multi_ret_implicit_sret")
                && flag.as_bool() == Some(true)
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
            _ = writeln!(text, "target {}", isa.triple().architecture);
        }
        for (position, (func, &visibility)) in self.functions.iter().zip(&self.visibilities).enumerate() {
            text.push('\n');
            text::print_function(&mut text, func);
            if visibility == Visibility::Private {
                text.push_str("; private\n");
            }
            let calls = self.calls.iter().filter(|(entry, _)| *entry == position);
            calls.for_each(|(_, arguments)| {
                _ = writeln!(text, "; try: {}", text::spell_call(&func.name, arguments))
            });
        }
        text
    }
}
