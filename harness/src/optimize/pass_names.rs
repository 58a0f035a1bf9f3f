//! Reads the names of passes, for flags and for filetests.

use std::ffi::OsStr;

use anyhow::{Result, anyhow, ensure};
use clap::builder::{PossibleValue, TypedValueParser};
use gatelift::Pass;

use crate::text::nearest;

pub fn pass_named(name: &str) -> Result<&'static Pass> {
    Pass::named(name).map_err(
        |_| match nearest(name, Pass::all().iter().map(Pass::name)) {
            Some(near) => anyhow!("there is no pass `{name}`; did you mean `{near}`?"),
            None => anyhow!("there is no pass `{name}`; `gatelift passes` lists them"),
        },
    )
}

/// The library would ignore a request to skip a required pass, so this refuses it.
pub fn skippable_pass_named(name: &str) -> Result<&'static Pass> {
    let pass = pass_named(name)?;
    ensure!(
        !pass.is_required(),
        "`{name}` cannot be skipped: it is required, since Cranelift may mistranslate optimised \
         code without it"
    );
    Ok(pass)
}

/// Reads a name with the given function. It also tells shells what to complete.
#[derive(Clone)]
pub struct PassParser(pub fn(&str) -> Result<&'static Pass>);

impl TypedValueParser for PassParser {
    type Value = &'static Pass;

    fn parse_ref(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        name: &OsStr,
    ) -> Result<Self::Value, clap::Error> {
        self.0.parse_ref(command, flag, name)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue>>> {
        let parse = self.0;
        let names = Pass::all().iter().map(Pass::name);
        let accepted = names.filter(move |name| parse(name).is_ok());
        Some(Box::new(accepted.map(PossibleValue::new)))
    }
}
