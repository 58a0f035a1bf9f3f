//! Writes attributes so that they read back the same.

use std::fmt::{Display, Write};

use gatelift::{Inline, Memory, Returns};

use super::read::{INLINE, MEMORY, RETURNS, VERSION};
use super::{Attributes, Data, FunctionAttributes, LengthField, Symbol, ValueAttributes, embedded};
use crate::text;

#[derive(Default)]
struct Writer(String);

impl Attributes {
    /// As the `;;!` lines of a `.clif` file. There are none if nothing is declared.
    pub fn to_comments(&self) -> String {
        if self.is_empty() {
            return String::new();
        }
        let mut writer = Writer::default();
        writer.set("version", VERSION);
        writer.set_flag("program-wide-regions", self.program_wide_regions);
        if !self.volatile_regions.is_empty() {
            writer.set("volatile-regions", list(&self.volatile_regions));
        }
        for (id, LengthField { offset, region }) in &self.lengths {
            writer.start_table(format_args!("regions.{id}"));
            writer.set(
                "length",
                format_args!("{{ offset = {offset}, region = {region} }}"),
            );
        }
        for (symbol, function) in &self.functions {
            writer.function(symbol, function);
        }
        for (symbol, data) in &self.data {
            writer.data(symbol, data);
        }
        embedded::to_comments(&writer.0)
    }
}

impl Writer {
    fn start_table(&mut self, header: impl Display) {
        _ = writeln!(self.0, "[{header}]");
    }

    fn set(&mut self, key: impl Display, value: impl Display) {
        _ = writeln!(self.0, "{key} = {value}");
    }

    fn set_flag(&mut self, key: &str, is_set: bool) {
        if is_set {
            self.set(key, true);
        }
    }

    fn set_choice<T: PartialEq>(&mut self, key: &str, choices: &[(&str, T)], chosen: &T) {
        if let Some((name, _)) = choices.iter().find(|(_, choice)| choice == chosen) {
            self.set(key, quoted(name));
        }
    }

    fn function(&mut self, symbol: &Symbol, function: &FunctionAttributes) {
        let header = format!("functions.\"{symbol}\"");
        self.start_table(&header);
        self.effects(function);
        self.role(function);
        self.set_flag("nothrow", function.is_nothrow);
        self.set_flag("cold", function.is_cold);
        if function.inline != Inline::Auto {
            self.set_choice("inline", INLINE, &function.inline);
        }
        if let Some(body) = &function.body {
            let mut clif = String::new();
            text::print_function(&mut clif, body);
            // CLIF has such quotes only in the descriptions of alias regions.
            self.set("body", format_args!("'''\n{}'''", clif.replace('\'', "_")));
        }
        for (position, parameter) in &function.parameters {
            self.start_table(format_args!("{header}.parameters.{position}"));
            self.value(parameter);
        }
        for (position, result) in &function.results {
            self.start_table(format_args!("{header}.results.{position}"));
            self.value(result);
        }
    }

    fn effects(&mut self, function: &FunctionAttributes) {
        match &function.memory {
            Memory::Any => {}
            Memory::Regions { reads, writes } => {
                let regions = format!("{{ reads = {}, writes = {} }}", list(reads), list(writes));
                self.set("memory", regions);
            }
            memory => self.set_choice("memory", MEMORY, memory),
        }
        if let Some(pointers) = &function.pointers {
            self.set("pointers", list(pointers));
        }
        if function.returns != Returns::Maybe {
            self.set_choice("returns", RETURNS, &function.returns);
        }
        if !function.noescape.is_empty() {
            self.set("noescape", list(&function.noescape));
        }
    }

    /// Says whether it allocates, frees, retains or releases.
    fn role(&mut self, function: &FunctionAttributes) {
        if let Some(allocation) = &function.allocates {
            let fields = format!(
                "{{ bytes = {}, times = {}, align = {}, zeroed = {} }}",
                allocation.bytes,
                list(&allocation.times),
                allocation.align,
                allocation.is_zeroed
            );
            self.set("allocates", fields);
        }
        let roles = [
            ("frees", function.frees),
            ("retains", function.retains),
            ("releases", function.releases),
        ];
        for (key, position) in roles {
            if let Some(position) = position {
                self.set(key, position);
            }
        }
        self.set_flag("releases-nothing", function.releases_nothing);
        if !function.family.is_empty() {
            self.set("family", quoted(&function.family));
        }
    }

    fn value(&mut self, value: &ValueAttributes) {
        self.set_flag("noalias", value.is_noalias);
        self.set_flag("nonnull", value.is_nonnull);
        if let Some(range) = &value.range {
            self.set("range", list([range.start(), range.end()]));
        }
        if value.readable != 0 {
            self.set("readable", value.readable);
        }
        if let Some(bytes) = &value.bytes {
            self.set("bytes", hexadecimal(bytes));
        }
    }

    fn data(&mut self, symbol: &Symbol, data: &Data) {
        self.start_table(format_args!("data.\"{symbol}\""));
        self.set("bytes", hexadecimal(&data.bytes));
        if data.size != 0 {
            self.set("size", data.size);
        }
        if !data.pointers.is_empty() {
            self.start_table(format_args!("data.\"{symbol}\".pointers"));
        }
        for (offset, (target, addend)) in &data.pointers {
            match addend {
                0 => self.set(offset, format_args!("\"{target}\"")),
                _ => self.set(offset, format_args!("\"{target}{addend:+}\"")),
            }
        }
    }
}

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    format!("[{}]", items.join(", "))
}

fn hexadecimal(bytes: &[u8]) -> String {
    let pairs: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    quoted(&pairs.join(" "))
}

/// A JSON string is a TOML string, except that it may hold a raw DEL.
fn quoted(text: &str) -> String {
    let json = serde_json::Value::from(text).to_string();
    json.replace('\x7f', "\\u007f")
}
