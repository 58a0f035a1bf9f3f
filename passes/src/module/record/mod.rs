//! Writes a module's input as a file that the `gatelift` command accepts.
//!
//! ```text
//! test verifier
//! set opt_level=speed
//! target x86_64-unknown-linux-gnu has_avx=true
//! ;;! version = 1
//!
//! ;;! [functions."%length"]
//! ;;! memory = "reads-arguments"
//! function %main(i64) -> i64 system_v {
//!     fn0 = %length sig0
//! ```
//!
//! Each function is written before it is optimised, after the attributes of all that it is the
//! first to refer to. So the file is whole even if the process then crashes.

mod attributes;
mod spelling;

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write as _};
use std::path::Path;

use cranelift_codegen::ir::{Function, InstructionData, UserFuncName};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::settings::{self, Flags};
use cranelift_module::{FuncId, ModuleDeclarations};
use rustc_hash::FxHashSet;

use self::spelling::{Speller, Spellings};
use super::names;
use crate::clif::{self, calls};
use crate::program::{CallGraph, Symbol, SymbolId};

/// Starts each line of attributes.
const MARK: &str = ";;!";

pub struct Record {
    file: File,
    spellings: Spellings,
    /// The symbols whose attributes have been written, as the file spells them.
    described: FxHashSet<String>,
}

impl Record {
    pub fn create(path: &Path, isa: &dyn TargetIsa, program: &CallGraph) -> io::Result<Self> {
        let mut text = header(isa);
        text += &commented(&attributes::header(program));
        let mut file = File::create(path)?;
        file.write_all(text.as_bytes())?;
        Ok(Self {
            file,
            spellings: Spellings::default(),
            described: FxHashSet::default(),
        })
    }

    pub fn add(
        &mut self,
        declarations: &ModuleDeclarations,
        program: &CallGraph,
        id: FuncId,
        func: &Function,
    ) -> io::Result<()> {
        let mut speller = Speller {
            declarations,
            spellings: &mut self.spellings,
        };
        let mut tables = String::new();
        let mut pending = referenced_symbols(program, func);
        pending.push(id.into());
        while let Some(symbol) = pending.pop() {
            let Some(id) = attributes_of(declarations, program, &symbol) else {
                continue;
            };
            let name = speller.spell(&symbol);
            if !self.described.insert(name.clone()) {
                continue;
            }
            if let Some(declared) = program.attributes.declared(id) {
                let function = &declared.attributes;
                tables += &attributes::function(&name, function, &mut speller);
                if let Some(body) = &function.body {
                    pending.extend(referenced_symbols(program, body.original()));
                }
            }
            if let Some(data) = program.attributes.constant(id) {
                tables += &attributes::data(&name, data, &mut speller);
                for (target, addend) in data.pointers.values() {
                    pending.push(target.clone());
                    if let Symbol::Address(address) = *target {
                        pending.extend(range_around(program, address.wrapping_add_signed(*addend)));
                    }
                }
            }
        }

        let mut named = speller.rename_declarations(func);
        named.name = UserFuncName::testcase(speller.identifier(&id.into()));
        let text = format!("\n{}{named}", commented(&tables));
        self.file.write_all(text.as_bytes())
    }
}

fn attributes_of(
    declarations: &ModuleDeclarations,
    program: &CallGraph,
    symbol: &Symbol,
) -> Option<SymbolId> {
    // The file has one name for a symbol that the module knows both by number and by name.
    let numbered = names::item(declarations, symbol).map(names::symbol);
    let by_number = numbered.and_then(|numbered| program.symbol_id(&numbered));
    by_number.or_else(|| program.symbol_id(symbol))
}

/// Returns the symbols that `func` declares, and those whose addresses its constants may be.
fn referenced_symbols(program: &CallGraph, func: &Function) -> Vec<Symbol> {
    let names = calls::declared_names(func);
    let mut symbols: Vec<_> = names.filter_map(|name| Symbol::of(func, name)).collect();
    for inst in clif::insts(func) {
        if let InstructionData::UnaryImm { imm, .. } = func.dfg.insts[inst] {
            let address = imm.bits() as u64;
            symbols.push(Symbol::Address(address));
            symbols.extend(range_around(program, address));
        }
    }
    symbols
}

/// The constant range of the host's memory that holds `address`.
fn range_around(program: &CallGraph, address: u64) -> Option<Symbol> {
    let attributes = &program.attributes;
    let start = attributes.range_before(address)?;
    let symbol = Symbol::Address(start);
    let data = attributes.constant(attributes.id(&symbol)?)?;
    let last_pointer = data.pointers.keys().next_back().copied();
    let end = data.known_size().max(last_pointer.unwrap_or(0));
    (address - start <= end).then_some(symbol)
}

/// The lines that give the target, and the settings that are not Cranelift's defaults.
fn header(isa: &dyn TargetIsa) -> String {
    let mut text = "test verifier\n".to_owned();
    let defaults = Flags::new(settings::builder());
    for (flag, default) in isa.flags().iter().zip(defaults.iter()) {
        if flag.value_string() != default.value_string() {
            _ = writeln!(text, "set {flag}");
        }
    }
    _ = write!(text, "target {}", isa.triple());
    for flag in isa.isa_flags() {
        if flag.as_bool() != Some(false) {
            _ = write!(text, " {flag}");
        }
    }
    text + "\n"
}

fn commented(toml: &str) -> String {
    let mut text = String::new();
    for line in toml.lines() {
        text += format!("{MARK} {line}").trim_end();
        text.push('\n');
    }
    text
}
