//! Drops the declarations that a function does not use. A function has no way to do that, but its
//! text has.

use std::collections::HashMap;

use cranelift_codegen::ir::Function;

use super::print::print_function;
use super::shared_tables::{has_shared_tables, share_equal_tables};
use crate::panics;

/// `None` if the function does not read back.
pub fn without_unused_declarations(func: &Function) -> Option<Function> {
    let mut text = String::new();
    print_function(&mut text, func);
    // The first round leaves the signatures of the callees that it drops.
    let text = drop_unused(&drop_unused(&text));
    let mut tidy = panics::catch(|| cranelift_reader::parse_functions(&text))
        .ok()?
        .ok()?
        .pop()?;
    if has_shared_tables(func) {
        share_equal_tables(&mut tidy);
    }
    Some(tidy)
}

fn drop_unused(text: &str) -> String {
    let mut mentions = HashMap::<&str, usize>::new();
    for word in text
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| word.starts_with(may_start_name))
    {
        *mentions.entry(word).or_default() += 1;
    }
    let is_unused = |line: &str| {
        line.trim()
            .split_once(" = ")
            .is_some_and(|(name, _)| mentions.get(name) == Some(&1))
    };
    text.split_inclusive('\n')
        .filter(|line| !is_unused(line))
        .collect()
}

/// Of a declaration, and not of a value.
fn may_start_name(first: char) -> bool {
    first.is_alphabetic() && first != 'v'
}
