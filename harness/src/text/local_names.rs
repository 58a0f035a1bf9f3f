//! Names that mean something only in their own function.
//!
//! A dump prints a symbol as `userextnameN`, an index into a table of its function's own that is
//! not in the dump. The reader takes it for the Nth name that it happens to have seen. So each gets
//! a stand-in, which is printed as the original was.

use cranelift_codegen::ir::entities::AnyEntity;
use cranelift_codegen::ir::{ExternalName, Function, GlobalValueData};
use cranelift_reader::Details;

use super::source::{Source, without_comment};

/// No `%name` can contain this, so it marks a stand-in.
const MARK: &str = "?";

/// Gives each local name its stand-in.
pub fn separate(source: &Source, functions: &mut [(Function, Details)]) {
    if !source.text.contains("userextname") {
        return;
    }
    let code: Vec<_> = source.text.lines().map(without_comment).collect();
    for (func, details) in functions {
        let code = &code[details.location.line_number - 1..];
        let func = &mut func.stencil;
        let callees = func
            .dfg
            .ext_funcs
            .iter_mut()
            .map(|(callee, data)| (AnyEntity::from(callee), &mut data.name));
        let symbols = func
            .global_values
            .iter_mut()
            .filter_map(|(global, data)| match data {
                GlobalValueData::Symbol { name, .. } => Some((global.into(), name)),
                _ => None,
            });
        for (entity, name) in callees.chain(symbols) {
            let spelling = name.display(None).to_string();
            if matches!(name, ExternalName::User(_))
                && declaration(code, entity).is_some_and(|line| line.contains(&spelling))
            {
                *name = ExternalName::testcase(format!("{MARK}{spelling}"));
            }
        }
    }
}

fn declaration<'a>(code: &[&'a str], entity: AnyEntity) -> Option<&'a str> {
    let entity = entity.to_string();
    code.iter().copied().find(|line| {
        line.split('=')
            .next()
            .is_some_and(|declared| declared.trim() == entity)
    })
}

/// A printed declaration, with its stand-in as the input spelled it.
pub fn restore(declaration: &str) -> String {
    declaration.replace(&format!("%{MARK}"), "")
}

pub fn has_local_names(func: &Function) -> bool {
    let callees = func.dfg.ext_funcs.values().map(|callee| &callee.name);
    let symbols = func.global_values.values().filter_map(|data| match data {
        GlobalValueData::Symbol { name, .. } => Some(name),
        _ => None,
    });
    callees
        .chain(symbols)
        .any(|name| matches!(name, ExternalName::TestCase(name) if name.raw().starts_with(MARK.as_bytes())))
}
