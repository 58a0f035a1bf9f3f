//! The text of an input file, and errors that point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use anyhow::{Context, Error, Result, anyhow, bail};

const LARGEST_FILE: u64 = 1 << 30;

pub struct Source {
    pub name: String,
    /// With `\n` at the end of every line.
    pub text: String,
}

impl Source {
    /// `-` is standard input.
    pub fn read(path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin {
            "<stdin>".to_owned()
        } else {
            path.display().to_string()
        };
        let bytes = if is_stdin {
            read_limited(io::stdin(), 0)
        } else {
            read_file(path)
        };
        let text = bytes
            .and_then(decode)
            .with_context(|| format!("cannot read {name}"))?;
        Ok(Self::new(name, text))
    }

    pub fn new(name: impl Into<String>, mut text: String) -> Self {
        if text.contains('\r') {
            text = text.replace("\r\n", "\n").replace('\r', "\n");
        }
        if !text.ends_with('\n') {
            text.push('\n');
        }
        Self {
            name: name.into(),
            text,
        }
    }

    /// Lines count from 1.
    pub(super) fn line(&self, number: usize) -> &str {
        self.text
            .lines()
            .nth(number.saturating_sub(1))
            .unwrap_or_default()
    }

    /// The number of the line that holds `part`, which is a slice of the text.
    pub(super) fn line_of(&self, part: &str) -> usize {
        let offset = part
            .as_ptr()
            .addr()
            .saturating_sub(self.text.as_ptr().addr())
            .min(self.text.len());
        1 + self.text.as_bytes()[..offset]
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count()
    }

    /// Where `part`, which is a slice of the text, lies in it.
    pub fn span_of(&self, part: &str) -> Range<usize> {
        let start = part.as_ptr().addr() - self.text.as_ptr().addr();
        start..start + part.len()
    }

    /// An error with a line and a column, and with carets under the first line of these bytes.
    pub fn error_in(&self, span: Range<usize>, message: &str) -> Error {
        // The text ends with a line end, and an error at the very end belongs to the last line.
        let start = self
            .text
            .floor_char_boundary(span.start.min(self.text.len() - 1));
        let before = &self.text[..start];
        let line_number = 1 + before.matches('\n').count();
        let line_start = before.rfind('\n').map_or(0, |end| end + 1);
        let column = 1 + before[line_start..].chars().count();

        let line = self.line(line_number);
        let end = line.ceil_char_boundary(span.end.max(start) - line_start);
        let snippet = self.render(line_number, start - line_start..end, message, None);
        anyhow!("{}:{line_number}:{column}: {snippet}", self.name)
    }

    pub fn error_at(&self, line_number: usize, message: impl Display) -> Error {
        self.error(line_number, None, &message.to_string(), None)
    }

    /// An error that shows the line of `part`, which is a slice of the text.
    pub fn error_on(&self, part: &str, message: impl Display) -> Error {
        self.error_at(self.line_of(part), message)
    }

    /// An error that shows a line, with carets under `culprit` if it is there, and else under all
    /// of it.
    pub(super) fn error(
        &self,
        line_number: usize,
        culprit: Option<&str>,
        message: &str,
        help: Option<&str>,
    ) -> Error {
        let line_number = line_number.clamp(1, self.text.lines().count().max(1));
        let line = self.line(line_number);
        let code = Some(without_comment(line))
            .filter(|code| !code.trim().is_empty())
            .unwrap_or(line);
        let whole = code.len() - code.trim_start().len()..code.trim_end().len();
        let span = culprit
            .and_then(|word| find_word(line, word).map(|start| start..start + word.len()))
            .unwrap_or(whole);
        let snippet = self.render(
            line_number,
            span.start.min(span.end)..span.end,
            message,
            help,
        );
        anyhow!("{}:{line_number}: {snippet}", self.name)
    }

    /// Shows `message` above a line, with carets under the bytes `span` of that line.
    fn render(
        &self,
        line_number: usize,
        span: Range<usize>,
        message: &str,
        help: Option<&str>,
    ) -> String {
        let carets = AnnotationKind::Primary.span(span);
        let snippet = Snippet::source(self.line(line_number))
            .line_start(line_number)
            .path(&self.name)
            .annotation(carets);
        let group = Level::ERROR
            .no_name()
            .primary_title(message)
            .element(snippet)
            .elements(help.map(|help| Level::HELP.message(help)));
        Renderer::plain().render(&[group])
    }
}

pub fn without_comment(line: &str) -> &str {
    line.split(';').next().unwrap_or_default()
}

fn find_word(line: &str, word: &str) -> Option<usize> {
    let is_word =
        |next: Option<char>| next.is_some_and(|next| next.is_alphanumeric() || next == '_');
    let mut starts = line.match_indices(word).map(|(start, _)| start);
    starts.find(|&start| {
        !is_word(line[..start].chars().next_back())
            && !is_word(line[start + word.len()..].chars().next())
    })
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    read_limited(file, size)
}

fn read_limited(input: impl Read, expected_size: u64) -> Result<Vec<u8>> {
    if expected_size <= LARGEST_FILE {
        let mut bytes = Vec::with_capacity(expected_size as usize + 1);
        if input.take(LARGEST_FILE + 1).read_to_end(&mut bytes)? as u64 <= LARGEST_FILE {
            return Ok(bytes);
        }
    }
    bail!("it is larger than the limit of {} MiB", LARGEST_FILE >> 20)
}

/// CLIF itself is ASCII. So zero bytes give UTF-16 away even without a mark, and a wrong guess at a
/// code page can spoil only comments.
fn decode(bytes: Vec<u8>) -> Result<String> {
    let text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32; save it as UTF-8"),
        [0xff, 0xfe, ..] | [1..=255, 0, _, 0, ..] => {
            encoding_rs::UTF_16LE.decode(&bytes).0.into_owned()
        }
        [0xfe, 0xff, ..] | [0, 1..=255, 0, ..] => {
            encoding_rs::UTF_16BE.decode(&bytes).0.into_owned()
        }
        [0xef, 0xbb, 0xbf, ..] => encoding_rs::UTF_8.decode(&bytes).0.into_owned(),
        _ => String::from_utf8(bytes).unwrap_or_else(|error| {
            encoding_rs::WINDOWS_1252
                .decode(error.as_bytes())
                .0
                .into_owned()
        }),
    };
    if text.contains('\0') {
        bail!("it is not a text file");
    }
    // Joining files leaves their marks in the middle, and DOS editors end a file with ^Z.
    let has_marks = text.contains('\u{feff}') || text.ends_with('\x1a');
    Ok(if has_marks {
        text.trim_end_matches('\x1a').replace('\u{feff}', "")
    } else {
        text
    })
}
