//! A parsed `.clif` file: its targets, its functions, and their `; run:` lines.

use std::cell::OnceCell;
use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::verifier::VerifierErrors;
use cranelift_codegen::verify_function;
use cranelift_reader::{Details, IsaSpec, ParseError, ParseOptions, TestFile, parse_test};
use rayon::prelude::*;

use super::calls::{Call, parse_arguments, run_lines};
use super::print::print_function;
use super::source::{Source, without_comment};
use super::{limits, local_names, old_syntax, shared_tables};
use crate::attributes::{self, Attributes, Reader};
use crate::{panics, targets, terminal};

pub struct ClifFile<'a> {
    pub source: &'a Source,
    pub parsed: TestFile<'a>,
    /// All that is declared, once `read_attributes` has run.
    pub attributes: Attributes,
    /// What the file's own `;;!` lines declare, if they are attributes.
    embedded: Option<Attributes>,
    lines: OnceCell<Vec<&'a str>>,
}

/// The error for a file whose target this Cranelift does not have.
#[derive(Debug)]
pub struct UnsupportedTarget(pub String);

impl std::fmt::Display for UnsupportedTarget {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl<'a> ClifFile<'a> {
    /// Parses and verifies, and keeps the names that the reader would confuse apart.
    pub fn load(source: &'a Source) -> Result<Self> {
        let mut file = Self::parse(source, ParseOptions::default())?;
        file.verify()?;
        local_names::separate(source, &mut file.parsed.functions);
        shared_tables::share_where_asked(&mut file.parsed.functions);
        Ok(file)
    }

    pub fn parse(source: &'a Source, options: ParseOptions<'a>) -> Result<Self> {
        limits::check_numbers(source)?;
        let parsed = panics::catch(|| parse_test(&source.text, options));
        let parsed = parsed.map_err(|panic| {
            anyhow!(
                "{}: Cranelift's reader fails on this file: {panic}",
                source.name
            )
        })?;
        Ok(Self {
            source,
            parsed: parsed.map_err(|error| explain_unparsable(source, error))?,
            attributes: Attributes::default(),
            embedded: None,
            lines: OnceCell::new(),
        })
    }

    /// Loads a file with its attributes and those at `path`, and prints the warnings about them.
    pub fn load_with_attributes(source: &'a Source, path: Option<&Path>) -> Result<Self> {
        let mut file = Self::load(source)?;
        let added = path.map(Source::read).transpose()?;
        for warning in file.read_attributes(added.as_ref())? {
            terminal::warning(warning);
        }
        Ok(file)
    }

    /// Reads the file's own attributes, and then the attributes file `added`. Returns the warnings.
    pub fn read_attributes(&mut self, added: Option<&Source>) -> Result<Vec<String>> {
        let mut reader = Reader::default();
        if reader.read_comments(self.source)? {
            self.embedded = Some(reader.attributes.clone());
        }
        if let Some(added) = added {
            reader.read_file(added)?;
        }
        reader.check(&self.source.name, self.functions())?;
        self.attributes = reader.attributes;
        Ok(reader.warnings)
    }

    /// Whether `comment` is one of the lines that hold the file's attributes.
    pub fn is_attribute_line(&self, comment: &str) -> bool {
        self.embedded.is_some() && attributes::is_attribute_line(comment)
    }

    pub fn functions(&self) -> impl ExactSizeIterator<Item = &Function> {
        self.parsed.functions.iter().map(|(func, _)| func)
    }

    pub fn function(&self, position: usize) -> &Function {
        &self.parsed.functions[position].0
    }

    /// The position of the function `name`, whose `%` may be left out.
    pub fn position(&self, name: &str) -> Result<usize> {
        let is_named = |func: &Function| {
            func.name.to_string().trim_start_matches('%') == name.trim_start_matches('%')
        };
        self.functions().position(is_named).ok_or_else(|| {
            let names: Vec<_> = self
                .functions()
                .take(10)
                .map(|func| func.name.to_string())
                .collect();
            let rest = if self.functions().len() > names.len() {
                " and more"
            } else {
                ""
            };
            anyhow!(
                "{} has no function `{name}`; it has {}{rest}",
                self.source.name,
                if names.is_empty() {
                    "none".to_owned()
                } else {
                    names.join(", ")
                }
            )
        })
    }

    /// The position of the function that a call such as `%f(1, 2)` names, and its arguments.
    pub fn parse_call(&self, call: &str) -> Result<(usize, Vec<DataValue>)> {
        let (name, arguments) = call.split_at(call.find('(').unwrap_or(call.len()));
        let position = self.position(name.trim())?;
        let func = self.function(position);
        let arguments = parse_arguments(func, arguments)
            .with_context(|| format!("cannot call {}{} as `{call}`", func.name, func.signature))?;
        Ok((position, arguments))
    }

    pub fn targets(&self) -> &[OwnedTargetIsa] {
        match &self.parsed.isa_spec {
            IsaSpec::Some(targets) => targets,
            IsaSpec::None(_) => &[],
        }
    }

    /// This machine, with the file's settings.
    pub fn host(&self) -> Result<OwnedTargetIsa> {
        targets::host(match &self.parsed.isa_spec {
            IsaSpec::Some(targets) => targets[0].flags(),
            IsaSpec::None(flags) => flags,
        })
    }

    pub fn verify(&self) -> Result<()> {
        let (source, spec, host) = (self.source, &self.parsed.isa_spec, self.host().ok());
        let verify = |func: &Function| match spec {
            IsaSpec::Some(targets) => targets
                .iter()
                .try_for_each(|isa| verify_function(func, &**isa)),
            // Some checks need a target, and a file that names none need not be for this machine.
            IsaSpec::None(flags) => verify_function(func, flags).or_else(|errors| {
                host.as_ref()
                    .map_or(Err(errors), |isa| verify_function(func, &**isa))
            }),
        };
        let failure = self
            .parsed
            .functions
            .par_iter()
            .find_map_first(|(func, details)| match panics::catch(|| verify(func)) {
                Ok(Ok(())) => None,
                Ok(Err(errors)) => Some(explain_invalid(source, func, details, &errors)),
                Err(panic) => {
                    let message = format!("Cranelift's verifier fails on {}: {panic}", func.name);
                    Some(source.error_at(details.location.line_number, message))
                }
            });
        failure.map_or(Ok(()), Err)
    }

    pub fn error_at(&self, function: &Details, message: &str) -> Error {
        self.source.error_at(function.location.line_number, message)
    }

    /// The calls that the comments of all the functions ask for.
    pub fn calls(&self) -> Result<Vec<Call<'a>>> {
        let mut calls = Vec::new();
        for (position, (func, details)) in self.parsed.functions.iter().enumerate() {
            for text in run_lines(details) {
                calls.extend(
                    Call::parse(position, func, text)
                        .map_err(|error| self.source.error_on(text, error))?,
                );
            }
        }
        Ok(calls)
    }

    pub fn has_run_lines(&self, position: usize) -> bool {
        run_lines(&self.parsed.functions[position].1)
            .next()
            .is_some()
    }

    /// The file with its functions replaced. Each comes with the position of the one that it
    /// replaces.
    pub fn print(&self, functions: &[(usize, Function)]) -> Result<String> {
        let header_end = self
            .parsed
            .functions
            .first()
            .map_or(usize::MAX, |(_, details)| details.location.line_number - 1);
        let mut text: String = self
            .source
            .text
            .split_inclusive('\n')
            .take(header_end)
            .filter(|line| !self.is_attribute_line(line))
            .collect();
        if let Some(embedded) = &self.embedded {
            let originals: Vec<_> = self.functions().collect();
            text += &embedded
                .after_optimizing(&originals, functions)
                .to_comments();
        }
        let print = |(_, func): &(usize, Function)| {
            let mut text = String::new();
            // Cranelift cannot print dynamic vector types, and the passes leave such functions
            // alone.
            func.dfg
                .dynamic_types
                .is_empty()
                .then(|| print_function(&mut text, func))
                .map(|()| text)
        };
        let printed: Vec<_> = functions.par_iter().map(print).collect();
        for (index, ((position, func), printed)) in functions.iter().zip(printed).enumerate() {
            let blocks = func.dfg.num_blocks();
            ensure!(
                blocks <= limits::MOST_BLOCKS,
                "{} has grown to {blocks} blocks, which is more than CLIF text can hold",
                func.name
            );
            text.push_str(if index == 0 { "" } else { "\n" });
            text.push_str(&printed.map_or_else(|| self.original_text(*position), Ok)?);
            run_lines(&self.parsed.functions[*position].1)
                .try_for_each(|line| writeln!(text, "{line}"))?;
        }
        Ok(text)
    }

    /// A function as it was written, without its comments.
    fn original_text(&self, position: usize) -> Result<String> {
        let (func, details) = &self.parsed.functions[position];
        let lines = &self
            .lines
            .get_or_init(|| self.source.text.lines().collect())[details.location.line_number - 1..];
        let mut text = String::new();
        for code in lines.iter().map(|line| without_comment(line).trim_end()) {
            writeln!(text, "{code}")?;
            if code.ends_with('}')
                && text.trim_start().starts_with("function")
                && text.matches('}').count() == 1
            {
                return Ok(text);
            }
        }
        bail!(
            "{}: Cranelift cannot print {}; start it and end it on lines of its own, so that it can be copied",
            self.source.name,
            func.name
        )
    }
}

fn explain_unparsable(source: &Source, error: ParseError) -> Error {
    let line = error.location.line_number;
    let quoted = error.message.split('\'').nth(1);
    let explained = match old_syntax::explain(source.line(line)) {
        Some((word, help)) => source.error(line, Some(word), &error.message, Some(&help)),
        None => source.error(line, quoted, &error.message, None),
    };
    if error.is_warning {
        anyhow!(UnsupportedTarget(explained.to_string()))
    } else {
        explained
    }
}

fn explain_invalid(
    source: &Source,
    func: &Function,
    details: &Details,
    errors: &VerifierErrors,
) -> Error {
    let Some(error) = errors.0.first() else {
        return source.error_at(
            details.location.line_number,
            format_args!("{} is invalid", func.name),
        );
    };
    let line = details
        .map
        .location(error.location)
        .unwrap_or(details.location)
        .line_number;
    source.error_at(
        line,
        format_args!("{} is invalid: {}", func.name, error.message),
    )
}
