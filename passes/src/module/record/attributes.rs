//! Writes attributes in the format of an attributes file.

use std::fmt::{Display, Write};

use cranelift_codegen::ir::UserFuncName;

use super::spelling::Speller;
use crate::program::{
    CallGraph, DataAttributes, FunctionAttributes, Inline, Memory, Returns, ValueAttributes,
};

/// A TOML table that is being written.
#[derive(Default)]
struct Table(String);

impl Table {
    fn new(header: &str) -> Self {
        Self(format!("[{header}]\n"))
    }

    fn set(&mut self, key: &str, value: impl Display) {
        _ = writeln!(self.0, "{key} = {value}");
    }

    fn set_flag(&mut self, key: &str, is_set: bool) {
        if is_set {
            self.set(key, true);
        }
    }

    fn set_list(&mut self, key: &str, items: impl IntoIterator<Item = impl Display>) {
        let items = list(items);
        if items != "[]" {
            self.set(key, items);
        }
    }
}

/// The keys that come before any table.
pub fn header(program: &CallGraph) -> String {
    let mut table = Table::default();
    table.set("version", 1);
    table.set_flag("program-wide-regions", program.has_program_wide_regions);
    table.set_list("volatile-regions", &program.volatile_regions);
    for (id, (offset, region)) in program.attributes.regions_with_lengths() {
        let length = format_args!("{{ offset = {offset}, region = {region} }}");
        table.set(&format!("regions.{id}.length"), length);
    }
    table.0
}

pub fn function(name: &str, function: &FunctionAttributes, speller: &mut Speller) -> String {
    let header = format!("functions.{}", quoted(name));
    let mut table = Table::new(&header);
    describe_effects(&mut table, function);
    describe_role(&mut table, function);
    table.set_flag("cold", function.is_cold);
    match function.inline {
        Inline::Always => table.set("inline", quoted("always")),
        Inline::Hint => table.set("inline", quoted("hint")),
        Inline::Never => table.set("inline", quoted("never")),
        Inline::Auto => {}
    }
    if let Some(body) = &function.body {
        let mut func = speller.rename_declarations(body.original());
        func.name = UserFuncName::testcase(speller.identifier(&func.name.clone().into()));
        // CLIF has quotes only in the descriptions of alias regions.
        let text = func.to_string().replace('\'', "_");
        table.set("body", format_args!("'''\n{text}'''"));
    }

    let mut text = table.0;
    for (position, parameter) in &function.parameters {
        let mut table = value(&format!("{header}.parameters.{position}"), parameter);
        if let Some(constant) = &parameter.constant {
            table.set("bytes", hexadecimal(&constant.bytes));
        }
        text += &table.0;
    }
    for (position, result) in &function.results {
        text += &value(&format!("{header}.results.{position}"), result).0;
    }
    text
}

fn describe_effects(table: &mut Table, function: &FunctionAttributes) {
    let memory = match &function.memory {
        Memory::None => Some(quoted("none")),
        Memory::ReadsArguments => Some(quoted("reads-arguments")),
        Memory::Arguments => Some(quoted("arguments")),
        Memory::Reads => Some(quoted("reads")),
        Memory::Regions { reads, writes } => Some(format!(
            "{{ reads = {}, writes = {} }}",
            list(reads),
            list(writes)
        )),
        Memory::Any => None,
    };
    if let Some(memory) = memory {
        table.set("memory", memory);
    }
    if let Some(pointers) = &function.pointers {
        table.set("pointers", list(pointers));
    }
    match function.returns {
        Returns::Always => table.set("returns", quoted("always")),
        Returns::Never => table.set("returns", quoted("never")),
        Returns::Maybe => {}
    }
    table.set_flag("nothrow", function.is_nothrow);
    table.set_list("noescape", &function.noescape);
}

/// Says whether it allocates, frees, retains or releases.
fn describe_role(table: &mut Table, function: &FunctionAttributes) {
    if let Some(allocation) = &function.allocates {
        let fields = format!(
            "{{ bytes = {}, times = {}, align = {}, zeroed = {} }}",
            allocation.bytes,
            list(&allocation.times),
            allocation.align,
            allocation.is_zeroed
        );
        table.set("allocates", fields);
    }
    let roles = [
        ("frees", function.frees),
        ("retains", function.retains),
        ("releases", function.releases),
    ];
    for (key, position) in roles {
        if let Some(position) = position {
            table.set(key, position);
        }
    }
    table.set_flag("releases-nothing", function.releases_nothing);
    if !function.family.is_empty() {
        table.set("family", quoted(&function.family));
    }
}

fn value(header: &str, value: &ValueAttributes) -> Table {
    let mut table = Table::new(header);
    table.set_flag("noalias", value.is_noalias);
    table.set_flag("nonnull", value.is_nonnull);
    if let Some(range) = &value.range {
        table.set("range", list([range.start(), range.end()]));
    }
    if value.readable != 0 {
        // TOML's integers have a sign.
        table.set("readable", value.readable.min(i64::MAX as u64));
    }
    table
}

pub fn data(name: &str, data: &DataAttributes, speller: &mut Speller) -> String {
    let header = format!("data.{}", quoted(name));
    let mut table = Table::new(&header);
    table.set("bytes", hexadecimal(&data.bytes));
    if data.known_size() > data.bytes.len() as u64 {
        table.set("size", data.known_size());
    }
    if data.pointers.is_empty() {
        return table.0;
    }

    let mut pointers = Table::new(&format!("{header}.pointers"));
    for (offset, (target, addend)) in &data.pointers {
        let mut text = speller.spell(target);
        if *addend != 0 {
            _ = write!(text, "{addend:+}");
        }
        pointers.set(&offset.to_string(), quoted(&text));
    }
    table.0 + &pointers.0
}

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    format!("[{}]", items.join(", "))
}

fn hexadecimal(bytes: &[u8]) -> String {
    let pairs: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    quoted(&pairs.join(" "))
}

fn quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        if c == '"' || c == '\\' || c.is_control() {
            _ = write!(quoted, "\\u{:04x}", u32::from(c));
        } else {
            quoted.push(c);
        }
    }
    quoted + "\""
}
