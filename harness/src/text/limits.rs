//! Limits on the numbers in a file, checked before it is parsed.
//!
//! Cranelift's reader fills each table up to the highest number that a function names, so a tiny
//! file can make it ask for gigabytes.

use anyhow::Result;

use super::Source;

/// Cranelift's reader refuses more.
pub const MOST_BLOCKS: usize = 100_000;
const MOST_VALUES: usize = 10_000_000;
const MOST_DECLARATIONS: usize = 1_000_000;

const KINDS: [(&[u8], usize); 10] = [
    (b"v", MOST_VALUES),
    (b"block", MOST_BLOCKS),
    (b"fn", MOST_DECLARATIONS),
    (b"sig", MOST_DECLARATIONS),
    (b"ss", MOST_DECLARATIONS),
    (b"gv", MOST_DECLARATIONS),
    (b"const", MOST_DECLARATIONS),
    (b"region", MOST_DECLARATIONS),
    (b"dss", MOST_DECLARATIONS),
    (b"dt", MOST_DECLARATIONS),
];

pub fn check_numbers(source: &Source) -> Result<()> {
    // Numbers that are skipped cost memory too, so they are limited over the whole file.
    let (mut spare, mut highest) = (MOST_VALUES + source.text.len(), [0; KINDS.len()]);
    for word in words(&source.text) {
        if word == "function" {
            highest = [0; KINDS.len()];
        }
        let (prefix, digits) =
            word.split_at(word.trim_end_matches(|c: char| c.is_ascii_digit()).len());
        let Some(kind) = KINDS
            .iter()
            .position(|(name, _)| *name == prefix.as_bytes())
            .filter(|_| !digits.is_empty())
        else {
            continue;
        };
        let (number, limit) = (digits.parse().unwrap_or(usize::MAX), KINDS[kind].1);
        let error =
            |message: String| source.error(source.line_of(word), Some(word), &message, None);
        if number >= limit {
            return Err(error(format!(
                "`{word}` is beyond the limit: these numbers must be below {limit}"
            )));
        }
        let growth =
            number.saturating_sub(highest[kind]) * (MOST_VALUES / limit.max(MOST_DECLARATIONS));
        spare = spare.checked_sub(growth).ok_or_else(|| {
            error("the functions up to here skip too many numbers; renumber them".to_owned())
        })?;
        highest[kind] = highest[kind].max(number);
    }
    Ok(())
}

/// The words that are not in a comment, a string, or a name such as `%v1`.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let (bytes, mut position) = (text.as_bytes(), 0);
    let is_word = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
    std::iter::from_fn(move || {
        loop {
            let (start, first) = (position, *bytes.get(position)?);
            let end_of_run = |continues: &dyn Fn(u8) -> bool| {
                start
                    + 1
                    + bytes[start + 1..]
                        .iter()
                        .take_while(|&&byte| continues(byte))
                        .count()
            };
            position = match first {
                b';' => end_of_run(&|byte| byte != b'\n'),
                b'"' => end_of_run(&|byte| byte != b'"' && byte != b'\n') + 1,
                _ if is_word(first) || first == b'%' => end_of_run(&is_word),
                _ => start + 1,
            };
            if first.is_ascii_lowercase() {
                return Some(&text[start..position]);
            }
        }
    })
}
