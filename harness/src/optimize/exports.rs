//! The list of `--exports-file`.

use std::collections::HashSet;

use anyhow::Result;
use gatelift::Visibility;

use super::visibility;
use crate::terminal;
use crate::text::{ClifFile, Source};

pub fn visibilities(list: &Source, file: &ClifFile) -> Result<Vec<Visibility>> {
    let mut exports = HashSet::new();
    for (line, number) in list.text.lines().zip(1..) {
        let name = line.split([';', '#']).next().unwrap_or_default().trim();
        if !name.is_empty() && !is_function_name(name) {
            return Err(list.error_at(
                number,
                "expected one function's name, such as `%main` or `u0:7`",
            ));
        }
        exports.insert(name);
    }
    let is_listed = |position| exports.contains(&*file.function(position).name.to_string());
    let visibilities: Vec<_> = (0..file.functions().len())
        .map(|position| visibility(is_listed(position) || file.has_run_lines(position)))
        .collect();
    if !visibilities.is_empty() && !visibilities.contains(&Visibility::Exported) {
        terminal::warning(format_args!(
            "{} names no function of {}, so all can be removed",
            list.name, file.source.name
        ));
    }
    Ok(visibilities)
}

fn is_function_name(name: &str) -> bool {
    if let Some(rest) = name.strip_prefix('%') {
        return rest.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    }
    let numbers = name.strip_prefix('u').and_then(|rest| rest.split_once(':'));
    numbers.is_some_and(|(namespace, index)| {
        namespace.parse::<u32>().is_ok() && index.parse::<u32>().is_ok()
    })
}
