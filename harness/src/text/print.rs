//! Prints a function so that it reads back the same, which Cranelift's printer does not quite do.

use std::fmt::{self, Write};

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::entities::AnyEntity;
use cranelift_codegen::ir::{
    Block, ExternalName, Function, GlobalValueData, Inst, InstructionData, Value,
};
use cranelift_codegen::write::{FuncWriter, PlainWriter, decorate_function};

use super::local_names;
use crate::{clif, version};

pub fn print_function(text: &mut String, func: &Function) {
    decorate_function(&mut FaithfulWriter, text, func).expect("a string takes any text");
}

struct FaithfulWriter;

impl FuncWriter for FaithfulWriter {
    fn write_block_header(
        &mut self,
        w: &mut dyn Write,
        func: &Function,
        block: Block,
        indent: usize,
    ) -> fmt::Result {
        PlainWriter.write_block_header(w, func, block, indent)?;
        if func.layout.entry_block() == Some(block) && would_lose_a_location(func) {
            writeln!(w, "{:indent$}nop", "@0000")?;
        }
        Ok(())
    }

    /// Before 0.138 Cranelift leaves out the flags of two atomic instructions.
    fn write_instruction(
        &mut self,
        w: &mut dyn Write,
        func: &Function,
        aliases: &SecondaryMap<Value, Vec<Value>>,
        inst: Inst,
        indent: usize,
    ) -> fmt::Result {
        if version::PRINTS_ATOMIC_FLAGS {
            return PlainWriter.write_instruction(w, func, aliases, inst, indent);
        }
        let (InstructionData::AtomicRmw { flags, opcode, .. }
        | InstructionData::AtomicCas { flags, opcode, .. }) = func.dfg.insts[inst]
        else {
            return PlainWriter.write_instruction(w, func, aliases, inst, indent);
        };
        let mut line = String::new();
        PlainWriter.write_instruction(&mut line, func, aliases, inst, indent)?;
        let start = line.find(&opcode.to_string()).unwrap_or_default();
        let (head, operands) = line.split_at(start + line[start..].find(' ').unwrap_or_default());
        write!(w, "{head}{}{operands}", func.dfg.mem_flags[flags])
    }

    /// Cranelift prints a symbol's `u1:2` as an index into a table that it does not print.
    fn write_entity_definition(
        &mut self,
        w: &mut dyn Write,
        func: &Function,
        entity: AnyEntity,
        value: &dyn fmt::Display,
    ) -> fmt::Result {
        let name = match entity {
            AnyEntity::GlobalValue(global)
                if let GlobalValueData::Symbol { name, .. } = &func.global_values[global] =>
            {
                name
            }
            AnyEntity::FuncRef(callee) => &func.dfg.ext_funcs[callee].name,
            _ => return self.super_entity_definition(w, func, entity, value),
        };
        let full_name = clif::spell(func, name);
        // The reader fills skipped numbers with nameless symbols.
        if *name == ExternalName::testcase("") {
            return Ok(());
        }
        let text = value
            .to_string()
            .replace(&name.display(None).to_string(), &full_name);
        self.super_entity_definition(w, func, entity, &local_names::restore(&text))
    }
}

/// The reader stores locations relative to the first, and takes the difference -1 to mean none.
fn would_lose_a_location(func: &Function) -> bool {
    let mut locations = clif::insts(func)
        .map(|inst| func.srcloc(inst))
        .filter(|location| !location.is_default());
    !func.srclocs.is_empty()
        && locations.next().is_some_and(|first| {
            locations.any(|other| other.bits().wrapping_add(1) == first.bits())
        })
}
