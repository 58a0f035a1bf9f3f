//! The comments that call a function: Cranelift's `; run:` and `; print:`, `; outcome:`, which can
//! also expect a trap, and `; try:`, which expects only that optimising changes nothing.

use std::fmt::Display;

use anyhow::{Result, anyhow, bail};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_reader::{Comparison, Details, RunCommand, parse_run_command};

use crate::outcome::Outcome;

pub struct Call<'a> {
    /// The comment, as a slice of the source.
    pub text: &'a str,
    /// The position of the function that the comment follows.
    pub position: usize,
    /// The function that the comment names, which only the interpreter heeds.
    pub name: String,
    pub arguments: Vec<DataValue>,
    expectation: Expectation<'a>,
}

enum Expectation<'a> {
    Print,
    Try,
    Results(Comparison, Vec<DataValue>),
    Outcome(&'a str),
}

pub fn run_lines<'a>(details: &Details<'a>) -> impl Iterator<Item = &'a str> {
    details
        .comments
        .iter()
        .map(|comment| comment.text)
        .filter(|text| {
            matches!(
                directive(text),
                ("run" | "print", _) | ("outcome" | "try", Some(_))
            )
        })
}

/// The first word of a comment, and what follows its colon.
fn directive(text: &str) -> (&str, Option<&str>) {
    let text = text.trim_start_matches([' ', '\t', ';']);
    let (word, rest) = text.split_at(
        text.find(|c: char| !c.is_alphanumeric() && c != '_')
            .unwrap_or(text.len()),
    );
    (word, rest.strip_prefix(':'))
}

impl<'a> Call<'a> {
    pub(super) fn parse(position: usize, func: &Function, text: &'a str) -> Result<Option<Self>> {
        let own_name = func.name.to_string();
        let arguments_of =
            |call: &str| parse_arguments(func, &call[call.find('(').unwrap_or(call.len())..]);
        let (name, arguments, expectation) = if let ("try", Some(call)) = directive(text) {
            (own_name, arguments_of(call)?, Expectation::Try)
        } else if let ("outcome", Some(rest)) = directive(text) {
            let (call, outcome) = rest
                .split_once("==")
                .ok_or_else(|| anyhow!("expected `outcome: %f(…) == …`"))?;
            (
                own_name,
                arguments_of(call)?,
                Expectation::Outcome(outcome.trim()),
            )
        } else {
            let (invocation, expectation) = match parse_run_command(text, &func.signature)
                .map_err(|error| anyhow!(error.message))?
            {
                Some(RunCommand::Print(invocation)) => (invocation, Expectation::Print),
                Some(RunCommand::Run(invocation, comparison, results)) => {
                    (invocation, Expectation::Results(comparison, results))
                }
                None => return Ok(None),
            };
            // A bare `; run` gets this name.
            (
                if invocation.func == "default" {
                    own_name
                } else {
                    format!("%{}", invocation.func)
                },
                invocation.args,
                expectation,
            )
        };
        Ok(Some(Self {
            text,
            position,
            name,
            arguments,
            expectation,
        }))
    }

    pub fn is_print(&self) -> bool {
        matches!(self.expectation, Expectation::Print)
    }

    pub fn expects_no_end(&self) -> bool {
        matches!(self.expectation, Expectation::Outcome(text) if text == Outcome::RanOutOfTime.to_string())
    }

    /// Whether Cranelift's own runner knows this kind of line.
    pub fn is_standard(&self) -> bool {
        !matches!(self.expectation, Expectation::Outcome(_) | Expectation::Try)
    }

    pub fn is_try(&self) -> bool {
        matches!(self.expectation, Expectation::Try)
    }

    pub fn accepts(&self, outcome: &Outcome) -> bool {
        match (&self.expectation, outcome) {
            (Expectation::Outcome(text), _) => outcome.to_string() == *text,
            (Expectation::Print, Outcome::Returned(_)) => true,
            (Expectation::Results(comparison, results), Outcome::Returned(_)) => {
                (*outcome == Outcome::Returned(results.clone()))
                    == (*comparison == Comparison::Equals)
            }
            _ => false,
        }
    }
}

/// Reads a list such as `(1, 0x1.8p0)`. Nothing at all is an empty list.
pub fn parse_arguments(func: &Function, list: &str) -> Result<Vec<DataValue>> {
    let list = if list.trim().is_empty() {
        "()"
    } else {
        list.trim()
    };
    match parse_run_command(&format!("print: %f{list}"), &func.signature)
        .map_err(|error| anyhow!(error.message))?
    {
        Some(RunCommand::Print(invocation)) if list.find(')') == Some(list.len() - 1) => {
            Ok(invocation.args)
        }
        _ => bail!("expected nothing after the arguments"),
    }
}

/// As in `%f(1, 2)`.
pub fn spell_call(name: impl Display, arguments: &[DataValue]) -> String {
    let arguments: Vec<_> = arguments.iter().map(DataValue::to_string).collect();
    format!("{name}({})", arguments.join(", "))
}
