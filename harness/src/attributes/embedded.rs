//! Attributes in the comments of a `.clif` file.
//!
//! ```text
//! ;;! version = 1
//! ;;! [functions."%length"]
//! ;;! memory = "reads-arguments"
//! ```

use std::iter::repeat_n;

const MARK: &str = ";;!";

pub enum Embedded<'a> {
    Nothing,
    /// Other tools use the mark too. This is the first line that has it.
    Foreign(&'a str),
    /// The file with all else turned to spaces, so that a position in one is that in the other.
    Toml(String),
}

pub fn is_attribute_line(line: &str) -> bool {
    content(line).is_some()
}

fn content(line: &str) -> Option<&str> {
    line.trim_start().strip_prefix(MARK)
}

pub fn extract(text: &str) -> Embedded<'_> {
    if !text.contains(MARK) {
        return Embedded::Nothing;
    }
    let Some(first) = text.lines().find(|line| is_attribute_line(line)) else {
        return Embedded::Nothing;
    };
    let first_key = content(first).and_then(|content| content.split('=').next());
    if first_key.map(str::trim) != Some("version") {
        return Embedded::Foreign(first.trim());
    }

    let mut toml = String::with_capacity(text.len());
    for line in text.lines() {
        let content = content(line).unwrap_or_default();
        toml.extend(repeat_n(' ', line.len() - content.len()));
        toml.push_str(content);
        toml.push('\n');
    }
    Embedded::Toml(toml)
}

pub fn to_comments(toml: &str) -> String {
    let mut text = String::new();
    for line in toml.lines() {
        text += format!("{MARK} {line}").trim_end();
        text.push('\n');
    }
    text
}
