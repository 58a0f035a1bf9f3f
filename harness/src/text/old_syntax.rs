//! Spellings of earlier Cranelift versions, and what replaced them.

use super::source::without_comment;

/// The outdated word on `line`, if there is one, and how to write it now.
pub fn explain(line: &str) -> Option<(&str, String)> {
    let mut words = without_comment(line)
        .split(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '_' | '%'));
    words.find_map(|word| {
        Some((
            word,
            format!(
                "`{word}` is from an older Cranelift; in 0.135, {}",
                replacement(word)?
            ),
        ))
    })
}

fn replacement(word: &str) -> Option<String> {
    let fixed = match word {
        "irsub_imm" => "write an `iconst`, and then `isub` with the constant first",
        "stack_load" => "write `stack_addr`, and then `load notrap`",
        "stack_store" => "write `stack_addr`, and then `store notrap`",
        "dynamic_stack_load" | "dynamic_stack_store" => {
            "write `dynamic_stack_addr`, and then `load` or `store`"
        }
        "global_value" => {
            "write `symbol_value` for a symbol, and otherwise the `load` and `iadd` that it stands for"
        }
        "band_not" | "bor_not" | "bxor_not" => {
            return Some(format!(
                "write `bnot`, and then `{}`",
                word.trim_end_matches("_not")
            ));
        }
        "brz" | "brnz" | "br_icmp" | "brff" | "fallthrough" => {
            "end the block with `brif` or `jump`, naming every destination"
        }
        "jump_table" => {
            "write the table in the instruction: `br_table v0, block1, [block2, block3]`"
        }
        "b1" | "b8" | "b16" | "b32" | "b64" | "bconst" | "bint" | "bextend" | "breduce" => {
            "there are no booleans: a comparison gives an `i8` that is 0 or 1"
        }
        "r32" | "r64" | "is_null" | "is_invalid" => {
            "references are plain integers, listed in a call's `stack_map=[…]`"
        }
        "heap_addr" | "heap_load" | "heap_store" | "table_addr" => {
            "write the bounds check and the address arithmetic out"
        }
        "raw_bitcast" => "write `bitcast little`",
        "vselect" => "write `bitselect`",
        "resumable_trap" | "resumable_trapnz" => "write `trap` or `trapnz`",
        "unreachable" | "user0" => "trap codes of your own are `user1` to `user250`",
        "wasmtime_system_v" | "wasmtime_fastcall" => {
            "write `system_v`, `windows_fastcall` or `tail`"
        }
        _ => {
            return word
                .strip_suffix("_imm")
                .filter(|base| is_opcode(base))
                .map(|base| format!("write an `iconst`, and then `{base}`"));
        }
    };
    Some(fixed.to_owned())
}

fn is_opcode(word: &str) -> bool {
    word.parse::<cranelift_codegen::ir::Opcode>().is_ok()
}
