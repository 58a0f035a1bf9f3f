//! A program, a way to optimise it, and calls to try: all that is needed to replay a fault.

use std::fmt::Write;
use std::panic::AssertUnwindSafe;

use anyhow::Result;
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::OptLevel;
use cranelift_codegen::verify_function;
use cranelift_reader::Invocation;
use gatelift::{Report, Visibility};
use serde::{Deserialize, Serialize};

use super::{Finding, Pair, Patience};
use crate::optimize::{self, Optimized, Options};
use crate::text::{self, ClifFile};
use crate::{compile, native, panics};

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

#[derive(Clone, Serialize, Deserialize)]
pub struct Fault {
    /// Two faults of one kind are likely to have one cause.
    pub kind: String,
    pub description: String,
    /// The position of the call that shows it.
    pub call: Option<usize>,
    pub is_ours: bool,
}

pub struct Judgement {
    pub report: Report,
    /// The calls that could be compared.
    pub compared: usize,
}

impl Fault {
    pub fn new(kind: &str, description: impl ToString) -> Self {
        Self { kind: kind.to_owned(), description: description.to_string(), call: None, is_ours: true }
    }

    pub fn of(finding: Finding, func: &Function, arguments: &[DataValue]) -> Option<Self> {
        let (is_ours, difference) = match finding {
            Finding::Same | Finding::Undecided(_) => return None,
            Finding::Ours(difference) => (true, difference),
            Finding::Cranelifts(difference) => (false, difference),
        };
        Some(Self {
            is_ours,
            ..Self::new(
                difference.aspect,
                format!("{} {}", spell_call(func, arguments), difference.description),
            )
        })
    }
}

fn spell_call(func: &Function, arguments: &[DataValue]) -> String {
    let call = Invocation { func: String::new(), args: arguments.to_vec() }.to_string();
    format!("{}{}", func.name, &call[1..])
}

impl Case {
    /// The calls are those of the file's `; try:` lines.
    pub fn of_file(file: &ClifFile, options: Options, visibilities: Vec<Visibility>) -> Result<Self> {
        let host = file.host()?;
        let others = options.targets(file)?.into_iter().filter(|isa| isa.name() != host.name());
        let calls = file
            .calls()?
            .into_iter()
            .filter(|call| call.is_trial())
            .map(|call| (call.position, call.arguments))
            .collect();
        let targets =
            [native::with_settings(&*host, &[("opt_level", "speed")])?].into_iter().chain(others).collect();
        Ok(Self { functions: file.functions().cloned().collect(), visibilities, options, targets, calls })
    }

    pub fn run_passes(&self) -> Result<Optimized, Fault> {
        let functions = self.functions.iter().zip(self.visibilities.iter().copied());
        let optimized = panics::catch(AssertUnwindSafe(|| {
            optimize::optimize(self.options.optimizer(), functions, &self.targets)
        }));
        optimized
            .map_err(|panic| Fault::new("panic", format!("the optimiser panics: {panic}")))?
            .map_err(|error| Fault::new("invalid", error))
    }

    /// The optimised functions, which have been verified.
    pub fn optimize(&self) -> Result<(Vec<Function>, Report), Fault> {
        let optimized = self.run_passes()?;
        let originals: Vec<_> = self.functions.iter().collect();
        for (position, func) in &optimized.functions {
            if let Err(errors) = verify_function(func, &*self.targets[0])
                && func != originals[*position]
            {
                return Err(Fault::new("invalid", format!("{} is no longer valid:\n{errors}", func.name)));
            }
            compile::still_compiles(&originals, *position, func, &self.targets[1..])
                .map_err(|error| Fault::new("compile", error))?;
        }
        Ok((optimized.functions.into_iter().map(|(_, func)| func).collect(), optimized.report))
    }

    pub fn link<'a>(&'a self, optimized: &'a [Function], entries: &[usize]) -> Result<Pair<'a>, Fault> {
        let pair = Pair::link(&*self.targets[0], &self.functions, optimized, entries)
            .map_err(|error| Fault::new("link", format!("{error:#}")))?;
        pair.new_failure()
            .map_or(Ok(()), |cause| Err(Fault::new("compile", format!("after optimising, {cause}"))))?;
        Ok(pair)
    }

    pub fn judge(&self) -> Result<Judgement, Fault> {
        let (optimized, report) = self.optimize()?;
        let pair = self.link(&optimized, &self.calls.iter().map(|&(entry, _)| entry).collect::<Vec<_>>())?;
        let mut compared = 0;
        for (index, (entry, arguments)) in self.calls.iter().enumerate() {
            let finding = pair
                .compare(*entry, arguments, Patience::Strict)
                .map_err(|error| Fault::new("link", format!("{error:#}")))?;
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
            calls.for_each(|(_, arguments)| _ = writeln!(text, "; try: {}", spell_call(func, arguments)));
        }
        text
    }
}
