//! Reads attributes from TOML.

use std::ops::{Range, RangeInclusive};

use anyhow::Result;
use cranelift_codegen::ir::Function;
use gatelift::{Inline, Memory, Returns};

use super::claims::{self, Claim, ClaimKind};
use super::embedded::{self, Embedded};
use super::toml::{self, Item};
use super::uses::Uses;
use super::{
    Allocation, Attributes, Data, FunctionAttributes, LengthField, Symbol, ValueAttributes,
};
use crate::text::{ClifFile, Source, nearest};

pub const VERSION: i64 = 1;

pub const MEMORY: &[(&str, Memory)] = &[
    ("none", Memory::None),
    ("reads-arguments", Memory::ReadsArguments),
    ("arguments", Memory::Arguments),
    ("reads", Memory::Reads),
    ("any", Memory::Any),
];
pub const RETURNS: &[(&str, Returns)] = &[
    ("always", Returns::Always),
    ("never", Returns::Never),
    ("maybe", Returns::Maybe),
];
pub const INLINE: &[(&str, Inline)] = &[
    ("always", Inline::Always),
    ("hint", Inline::Hint),
    ("never", Inline::Never),
];

const TOP_KEYS: &[&str] = &[
    "version",
    "program-wide-regions",
    "volatile-regions",
    "regions",
    "functions",
    "data",
];
const FUNCTION_KEYS: &[&str] = &[
    "memory",
    "pointers",
    "returns",
    "nothrow",
    "noescape",
    "noalias",
    "cold",
    "inline",
    "allocates",
    "frees",
    "retains",
    "releases",
    "releases-nothing",
    "family",
    "body",
    "parameters",
    "results",
];
const PARAMETER_KEYS: &[&str] = &["noalias", "nonnull", "range", "readable", "bytes"];
const RESULT_KEYS: &[&str] = &["noalias", "nonnull", "range", "readable"];

/// Adds what it reads to `attributes`. A key that is given again replaces the earlier value, except
/// that `noescape`, `noalias` and `volatile-regions` grow.
#[derive(Default)]
pub struct Reader<'a> {
    pub attributes: Attributes,
    pub warnings: Vec<String>,
    claims: Vec<Claim<'a>>,
}

/// What one table claims of its symbol.
type Claims = Vec<(Range<usize>, ClaimKind)>;

impl<'a> Reader<'a> {
    /// Reads an attributes file.
    pub fn read_file(&mut self, source: &'a Source) -> Result<()> {
        self.read(source, &source.text)
    }

    /// Reads the `;;!` comments of a `.clif` file. Returns whether they are attributes.
    pub fn read_comments(&mut self, source: &'a Source) -> Result<bool> {
        match embedded::extract(&source.text) {
            Embedded::Nothing => Ok(false),
            Embedded::Toml(text) => self.read(source, &text).map(|()| true),
            Embedded::Foreign(line) => {
                let message = "the `;;!` lines are ordinary comments, since the first is not \
                               `;;! version = 1`";
                let warning = source.error_in(source.span_of(line), message);
                self.warnings.push(warning.to_string());
                Ok(false)
            }
        }
    }

    fn read(&mut self, source: &'a Source, text: &str) -> Result<()> {
        let document = toml::parse(source, text)?;
        let entries = Item::root(source, &document).entries()?;
        check_version(source, &entries)?;
        for entry in entries {
            match entry.key {
                "version" => {}
                "program-wide-regions" => self.attributes.program_wide_regions = entry.flag()?,
                "volatile-regions" => {
                    let ids = entry.list(Item::number::<u32>)?;
                    self.attributes.volatile_regions.extend(ids);
                }
                "regions" => {
                    for table in entry.entries()? {
                        self.read_region(&table)?;
                    }
                }
                "functions" | "data" => {
                    for table in entry.entries()? {
                        self.read_symbol(source, &table, entry.key == "data")?;
                    }
                }
                _ => return Err(entry.unknown_key(TOP_KEYS)),
            }
        }
        Ok(())
    }

    fn read_region(&mut self, table: &Item) -> Result<()> {
        let not_an_id = |_| table.key_error("a region is named by its id, which is a number");
        let id = table.key.parse().map_err(not_an_id)?;
        for entry in table.entries()? {
            if entry.key != "length" {
                return Err(entry.unknown_key(&["length"]));
            }
            self.attributes.lengths.insert(id, read_length(&entry, id)?);
        }
        Ok(())
    }

    fn read_symbol(&mut self, source: &'a Source, table: &Item, is_data: bool) -> Result<()> {
        let symbol = Symbol::parse(table.key);
        let symbol = symbol.ok_or_else(|| table.key_error(&not_a_symbol(table.key)))?;
        let mut claims = Claims::new();
        if is_data {
            claims.push((table.key_span.clone(), ClaimKind::IsData));
            let data = self.attributes.data.entry(symbol.clone()).or_default();
            read_data(table, data)?;
        } else {
            claims.push((table.key_span.clone(), ClaimKind::IsFunction));
            let function = self.attributes.functions.entry(symbol.clone()).or_default();
            read_function(table, function, &mut claims)?;
        }
        self.claims
            .extend(claims.into_iter().map(|(span, kind)| Claim {
                source,
                span,
                symbol: symbol.clone(),
                kind,
            }));
        Ok(())
    }

    /// Holds all that has been read against `functions`, which are those of the file `name`.
    pub fn check<'f>(
        &mut self,
        name: &str,
        functions: impl Iterator<Item = &'f Function>,
    ) -> Result<()> {
        if !self.claims.is_empty() {
            let uses = Uses::of(functions, &self.attributes);
            let warnings = claims::check(&self.claims, &self.attributes, &uses, name)?;
            self.warnings.extend(warnings);
        }
        Ok(())
    }
}

fn not_a_symbol(text: &str) -> String {
    let with_sign = format!("%{text}");
    match Symbol::parse(&with_sign) {
        Some(_) => format!("`{text}` is no symbol; did you mean \"{with_sign}\"?"),
        None => format!("`{text}` is no symbol; expected \"%name\", \"u0:7\" or \"0x7f12\""),
    }
}

/// This comes first, since a later version may have keys that this one lacks.
fn check_version(source: &Source, entries: &[Item]) -> Result<()> {
    let Some(entry) = entries.iter().find(|entry| entry.key == "version") else {
        let is_mistyped = |entry: &&Item| nearest(entry.key, ["version"]).is_some();
        let message = format!("the version is missing; start the file with `version = {VERSION}`");
        return Err(match entries.iter().find(is_mistyped) {
            Some(entry) => entry.unknown_key(TOP_KEYS),
            None => source.error_in(0..0, &message),
        });
    };
    match entry.number()? {
        VERSION => Ok(()),
        version => Err(entry.error(&format!(
            "this is version {version}, and this gatelift reads only version {VERSION}"
        ))),
    }
}

fn read_function(
    table: &Item,
    function: &mut FunctionAttributes,
    claims: &mut Claims,
) -> Result<()> {
    for entry in table.entries()? {
        let mut position = |item: &Item| read_position(item, claims);
        match entry.key {
            "memory" if entry.is_table() => function.memory = read_regions(&entry)?,
            "memory" => function.memory = entry.choice(MEMORY)?,
            "pointers" => function.pointers = Some(entry.list(position)?.into_iter().collect()),
            "returns" => function.returns = entry.choice(RETURNS)?,
            "nothrow" => function.is_nothrow = entry.flag()?,
            "noescape" => function.noescape.extend(entry.list(position)?),
            "noalias" => {
                for position in entry.list(position)? {
                    function.parameters.entry(position).or_default().is_noalias = true;
                }
            }
            "cold" => function.is_cold = entry.flag()?,
            "inline" => function.inline = entry.choice(INLINE)?,
            "allocates" => function.allocates = Some(read_allocation(&entry, claims)?),
            "frees" => function.frees = Some(position(&entry)?),
            "retains" => function.retains = Some(position(&entry)?),
            "releases" => function.releases = Some(position(&entry)?),
            "releases-nothing" => function.releases_nothing = entry.flag()?,
            "family" => function.family = entry.string()?.to_owned(),
            "body" => {
                claims.push((entry.key_span.clone(), ClaimKind::FitsBody));
                function.body = Some(read_body(&entry)?);
            }
            "parameters" => {
                for table in entry.entries()? {
                    let position = numeric_key(&table, "a position")?;
                    claims.push((table.key_span.clone(), ClaimKind::HasParameter(position)));
                    let parameter = function.parameters.entry(position).or_default();
                    read_value(&table, PARAMETER_KEYS, parameter)?;
                }
            }
            "results" => {
                for table in entry.entries()? {
                    let position = numeric_key(&table, "a position")?;
                    claims.push((table.key_span.clone(), ClaimKind::HasResult(position)));
                    let result = function.results.entry(position).or_default();
                    read_value(&table, RESULT_KEYS, result)?;
                }
            }
            _ => return Err(entry.unknown_key(FUNCTION_KEYS)),
        }
    }
    Ok(())
}

fn read_position(item: &Item, claims: &mut Claims) -> Result<usize> {
    let position = item.number()?;
    claims.push((item.span(), ClaimKind::HasParameter(position)));
    Ok(position)
}

fn numeric_key<T: TryFrom<u64>>(item: &Item, what: &str) -> Result<T> {
    let number = parse_number(item.key).and_then(|number| T::try_from(number).ok());
    number.ok_or_else(|| item.key_error(&format!("expected {what}, such as `0`")))
}

fn parse_number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

fn read_regions(table: &Item) -> Result<Memory> {
    let mut reads = Vec::new();
    let mut writes = Vec::new();
    for entry in table.entries()? {
        match entry.key {
            "reads" => reads = entry.list(Item::number)?,
            "writes" => writes = entry.list(Item::number)?,
            _ => return Err(entry.unknown_key(&["reads", "writes"])),
        }
    }
    Ok(Memory::Regions { reads, writes })
}

/// A length is in the `region` of its pointer, unless it says otherwise.
fn read_length(table: &Item, mut region: u32) -> Result<LengthField> {
    let mut offset = None;
    for entry in table.entries()? {
        match entry.key {
            "offset" => offset = Some(entry.number()?),
            "region" => region = entry.number()?,
            _ => return Err(entry.unknown_key(&["offset", "region"])),
        }
    }
    let offset =
        offset.ok_or_else(|| table.error("a length needs its `offset` from the pointer"))?;
    Ok(LengthField { offset, region })
}

fn read_allocation(table: &Item, claims: &mut Claims) -> Result<Allocation> {
    claims.push((table.key_span.clone(), ClaimKind::HasResult(0)));
    let mut allocation = Allocation::default();
    for entry in table.entries()? {
        match entry.key {
            "bytes" => allocation.bytes = entry.number()?,
            "times" => allocation.times = entry.list(|item| read_position(item, claims))?,
            "align" => {
                allocation.align = entry.number()?;
                if !allocation.align.is_power_of_two() {
                    return Err(entry.expected("a power of two"));
                }
            }
            "zeroed" => allocation.is_zeroed = entry.flag()?,
            _ => return Err(entry.unknown_key(&["bytes", "times", "align", "zeroed"])),
        }
    }
    Ok(allocation)
}

fn read_value(table: &Item, keys: &[&str], value: &mut ValueAttributes) -> Result<()> {
    for entry in table.entries()? {
        match entry.key {
            "noalias" => value.is_noalias = entry.flag()?,
            "nonnull" => value.is_nonnull = entry.flag()?,
            "range" => value.range = Some(read_range(&entry)?),
            "readable" => value.readable = entry.number()?,
            "bytes" if keys.contains(&"bytes") => value.bytes = Some(read_bytes(&entry)?),
            _ => return Err(entry.unknown_key(keys)),
        }
    }
    Ok(())
}

fn read_range(item: &Item) -> Result<RangeInclusive<i64>> {
    match item.list(Item::number::<i64>)?[..] {
        [least, greatest] if least <= greatest => Ok(least..=greatest),
        [_, _] => Err(item.error("this range is empty; the least value comes first")),
        _ => Err(item.expected("the least and the greatest value, such as [0, 255]")),
    }
}

/// Reads pairs of hexadecimal digits, with any spaces between the pairs.
fn read_bytes(item: &Item) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for word in item.string()?.split_whitespace() {
        for pair in word.as_bytes().chunks(2) {
            let digit = |position| char::from(*pair.get(position)?).to_digit(16);
            let Some((high, low)) = digit(0).zip(digit(1)) else {
                let what = format!("pairs of hexadecimal digits, such as \"40 00\", not `{word}`");
                return Err(item.expected(&what));
            };
            bytes.push((16 * high + low) as u8);
        }
    }
    Ok(bytes)
}

fn read_data(table: &Item, data: &mut Data) -> Result<()> {
    for entry in table.entries()? {
        match entry.key {
            "bytes" => data.bytes = read_bytes(&entry)?,
            "size" => data.size = entry.number()?,
            "pointers" => {
                for pointer in entry.entries()? {
                    let offset = numeric_key(&pointer, "an offset")?;
                    data.pointers.insert(offset, read_pointer(&pointer)?);
                }
            }
            _ => return Err(entry.unknown_key(&["bytes", "size", "pointers"])),
        }
    }
    Ok(())
}

/// Reads `%name`, `%name+8` or `%name-8`.
fn read_pointer(item: &Item) -> Result<(Symbol, i64)> {
    let text = item.string()?;
    let (name, addend) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
    let name = name.trim();
    let symbol = Symbol::parse(name).ok_or_else(|| item.error(&not_a_symbol(name)))?;
    if addend.is_empty() {
        return Ok((symbol, 0));
    }
    let sign = if addend.starts_with('-') { -1 } else { 1 };
    let addend = parse_number(addend[1..].trim()).map(|distance| sign * i128::from(distance));
    match addend.map(i64::try_from) {
        Some(Ok(addend)) => Ok((symbol, addend)),
        _ => Err(item.error("expected a number after the symbol, as in \"%name+8\"")),
    }
}

fn read_body(item: &Item) -> Result<Function> {
    let text = item.string()?;
    let load = |text: String| -> Result<Vec<Function>> {
        let source = Source::new(&item.source.name, text);
        Ok(ClifFile::load(&source)?.functions().cloned().collect())
    };
    // Padding takes time, so it is only for the sake of an error's position.
    let functions = load(text.to_owned()).or_else(|_| load(padding(item) + text))?;
    match <[Function; 1]>::try_from(functions) {
        Ok([func]) if func.layout.entry_block().is_some() => Ok(func),
        _ => Err(item.key_error("a body must be one function, with at least one block")),
    }
}

/// The line ends and spaces that put the text of a string where it stands in its file.
fn padding(string: &Item) -> String {
    let text = &string.source.text;
    let literal = &text[string.span()];
    let is_multiline = literal.starts_with("'''") || literal.starts_with("\"\"\"");
    let mut start = string.span().start + if is_multiline { 3 } else { 1 };
    // TOML drops a line end that follows the opening quotes.
    start += usize::from(text[start..].starts_with('\n'));

    let before = &text[..start];
    let line = before.rsplit('\n').next().unwrap_or_default();
    "\n".repeat(before.matches('\n').count()) + &" ".repeat(line.chars().count())
}
