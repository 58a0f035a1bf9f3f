//! Puts one program into another: as a call, or as the callee's body in place of that call.

use std::borrow::Cow;
use std::collections::HashMap;

use cranelift_codegen::Context;
use cranelift_codegen::inline::{Inline, InlineCommand};
use cranelift_codegen::ir::{
    ExtFuncData, ExternalName, FuncRef, Function, Inst, InstBuilder, Opcode, UserFuncName, Value,
};
use fastrand::Rng;

use super::Specimen;
use super::site::Site;
use crate::native::world;
use crate::{clif, panics};

pub fn splice(rng: &mut Rng, host: &mut Specimen, mut donor: Specimen) -> Option<()> {
    let donor_name = rename(&mut donor.functions, rng.u32(..));
    let position = rng.usize(..host.functions.len());
    let func = &mut host.functions[position];
    let call = insert_call(rng, func, &donor, donor_name)?;
    if rng.u8(..4) != 0 {
        let mut context = Context::for_function(std::mem::replace(func, Function::new()));
        let inliner = InlineOne {
            call,
            callee: &donor.functions[0],
        };
        panics::catch(|| context.inline(inliner)).ok()?.ok()?;
        *func = context.func;
        func.dfg.resolve_all_aliases();
        // A call of the donor's entry from one of its own functions becomes an outside call.
        donor.functions.remove(0);
    }
    host.functions.extend(donor.functions);
    Some(())
}

/// Gives the functions names that the host does not have. Returns that of the first.
fn rename(functions: &mut [Function], tag: u32) -> ExternalName {
    let new_name = |position: usize| format!("spliced_{tag:x}_{position}");
    let positions: HashMap<_, _> = functions
        .iter()
        .map(|func| func.name.to_string())
        .zip(0..)
        .collect();
    for (position, func) in functions.iter_mut().enumerate() {
        func.name = UserFuncName::testcase(new_name(position));
        for callee in func.dfg.ext_funcs.keys() {
            if let Some(&position) =
                positions.get(&clif::spell(func, &func.dfg.ext_funcs[callee].name))
            {
                func.dfg.ext_funcs[callee].name = ExternalName::testcase(new_name(position));
            }
        }
    }
    ExternalName::testcase(new_name(0))
}

/// The donor gets some of the host's values, and the host uses its results.
fn insert_call(
    rng: &mut Rng,
    func: &mut Function,
    donor: &Specimen,
    name: ExternalName,
) -> Option<Inst> {
    let mut site = Site::choose(rng, func, |func, inst| {
        func.dfg.inst_values(inst).next().is_some()
    })?;
    let known_arguments = site.rng.choice(&donor.calls)?;
    let mut arguments = Vec::new();
    for known in known_arguments {
        let bits = clif::to_bits(known);
        // Few of the host's values would do for a pointer.
        let is_pointer = world::is_in_page(bits as u64);
        let keeps_known = is_pointer || site.rng.u8(..3) == 0;
        let ty = donor.functions[0].signature.params[arguments.len()].value_type;
        arguments.push(if keeps_known {
            clif::constant(&mut site.cursor(), ty, bits)
        } else {
            site.some_value(ty)
        });
    }
    let signature = site
        .func
        .import_signature(donor.functions[0].signature.clone());
    let callee = site.func.import_function(ExtFuncData {
        name,
        signature,
        colocated: false,
        patchable: false,
    });
    let call = site.cursor().ins().call(callee, &arguments);

    let results = site.func.dfg.inst_results(call).to_vec();
    site.change_operand(|site, old| {
        let ty = site.type_of(old);
        let is_fit = |&result: &Value| {
            site.type_of(result) == ty || (ty.is_int() && site.type_of(result).is_int())
        };
        let result = results.iter().copied().find(is_fit)?;
        Some(site.resize(result, ty))
    });
    Some(call)
}

struct InlineOne<'a> {
    call: Inst,
    callee: &'a Function,
}

impl Inline for InlineOne<'_> {
    fn inline(
        &mut self,
        _: &Function,
        call: Inst,
        _: Opcode,
        _: FuncRef,
        _: &[Value],
    ) -> InlineCommand<'_> {
        if call == self.call {
            InlineCommand::Inline {
                callee: Cow::Borrowed(self.callee),
                visit_callee: false,
            }
        } else {
            InlineCommand::KeepCall
        }
    }
}
