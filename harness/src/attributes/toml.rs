//! TOML values that know where they stand, so that every complaint has a line and a column.

use std::ops::Range;

use anyhow::{Error, Result};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::text::{Source, nearest};

/// A value, and the key that it has.
#[derive(Clone)]
pub struct Item<'a> {
    pub source: &'a Source,
    pub key: &'a str,
    pub key_span: Range<usize>,
    value: &'a Spanned<DeValue<'a>>,
}

/// Positions in `text` must be those in `source`.
pub fn parse<'a>(source: &Source, text: &'a str) -> Result<Spanned<DeValue<'a>>> {
    match DeTable::parse(text) {
        Ok(table) => Ok(Spanned::new(0..0, DeValue::Table(table.into_inner()))),
        Err(error) => {
            let span = error.span().unwrap_or_default();
            let message = format!("this is not valid TOML: {}", error.message());
            Err(source.error_in(span, &message))
        }
    }
}

impl<'a> Item<'a> {
    pub fn root(source: &'a Source, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self {
            source,
            key: "",
            key_span: 0..0,
            value,
        }
    }

    pub fn span(&self) -> Range<usize> {
        self.value.span()
    }

    pub fn error(&self, message: &str) -> Error {
        self.source.error_in(self.span(), message)
    }

    pub fn key_error(&self, message: &str) -> Error {
        self.source.error_in(self.key_span.clone(), message)
    }

    pub fn expected(&self, what: &str) -> Error {
        self.error(&format!("`{}` takes {what}", self.key))
    }

    pub fn unknown_key(&self, known: &[&str]) -> Error {
        let advice = advice(self.key, known);
        self.key_error(&format!("unknown key `{}`; {advice}", self.key))
    }

    pub fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    /// In the order of the file.
    pub fn entries(&self) -> Result<Vec<Self>> {
        let table = self.value.get_ref().as_table();
        let mut entries = Vec::new();
        for (key, value) in table.ok_or_else(|| self.expected("a table"))? {
            entries.push(Self {
                source: self.source,
                key: key.get_ref(),
                key_span: key.span(),
                value,
            });
        }
        entries.sort_by_key(|entry| entry.key_span.start);
        Ok(entries)
    }

    pub fn list<T>(&self, mut read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        let array = self.value.get_ref().as_array();
        let mut elements = Vec::new();
        for value in array.ok_or_else(|| self.expected("a list, such as [0, 1]"))? {
            elements.push(read(&Self {
                value,
                ..self.clone()
            })?);
        }
        Ok(elements)
    }

    pub fn flag(&self) -> Result<bool> {
        let flag = self.value.get_ref().as_bool();
        flag.ok_or_else(|| self.expected("true or false"))
    }

    pub fn string(&self) -> Result<&'a str> {
        let text = self.value.get_ref().as_str();
        text.ok_or_else(|| self.expected("a string in quotes"))
    }

    pub fn number<T: TryFrom<i64>>(&self) -> Result<T> {
        let integer = self.value.get_ref().as_integer();
        let integer = integer.ok_or_else(|| self.expected("a whole number here"))?;
        let number = i64::from_str_radix(integer.as_str(), integer.radix()).ok();
        let number = number.and_then(|number| T::try_from(number).ok());
        number.ok_or_else(|| self.error(&format!("this is out of range for `{}`", self.key)))
    }

    /// The meaning of a string that must be one of `choices`.
    pub fn choice<T: Clone>(&self, choices: &[(&str, T)]) -> Result<T> {
        let word = self.string()?;
        if let Some((_, meaning)) = choices.iter().find(|(name, _)| *name == word) {
            return Ok(meaning.clone());
        }
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        let advice = advice(word, &names);
        Err(self.error(&format!(
            "unknown value `{word}` of `{}`; {advice}",
            self.key
        )))
    }
}

fn advice(word: &str, known: &[&str]) -> String {
    match nearest(word, known.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("expected one of `{}`", known.join("`, `")),
    }
}
