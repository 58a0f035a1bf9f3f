//! Fits a program to the simulated host, so that any linker and the interpreter can run it.
//!
//! The original and the optimised program are each staged, after optimising.
//!
//! | In the program | Becomes |
//! |---|---|
//! | The address of constant data, or of a function that it points to | A constant |
//! | An access, if the host has constant ranges | An access of where the bytes really lie |
//! | An indirect call | A call of the function that has that address |
//! | A call of an import with a body | A call of a copy of the body |
//! | An atomic, if there are reference counts | A look at the counts, and then the atomic |

use std::borrow::Cow;
use std::collections::HashMap;

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{
    AbiParam, ExtFuncData, ExternalName, FuncRef, Function, GlobalValueData, Inst, InstBuilder,
    InstructionData, LibCall, Opcode, SigRef, Signature, UserFuncName, Value,
};
use cranelift_codegen::isa::TargetIsa;

use crate::attributes::{Symbol, stands_for};
use crate::native::glue;
use crate::native::world::{self, BODY_MARK, Host, bare_name};
use crate::{clif, targets};

/// `(address) -> address`, as `Host::locate`.
const LOCATE: &str = "__gatelift_locate";

/// The functions keep their positions, and others may follow them.
pub fn stage<'a>(
    host: &Host,
    functions: &'a [Function],
    isa: &dyn TargetIsa,
) -> Cow<'a, [Function]> {
    stage_with(host, functions, isa, 0)
}

/// Like `stage`, but a body's call of its own name runs the body once more before it reaches the
/// simulated import. That is what happens after the body has been inlined.
pub fn stage_with_bodies_twice<'a>(
    host: &Host,
    functions: &'a [Function],
    isa: &dyn TargetIsa,
) -> Cow<'a, [Function]> {
    stage_with(host, functions, isa, 1)
}

fn stage_with<'a>(
    host: &Host,
    functions: &'a [Function],
    isa: &dyn TargetIsa,
    repeats: u8,
) -> Cow<'a, [Function]> {
    if host.is_empty() {
        return Cow::Borrowed(functions);
    }
    let mut stager = Stager {
        host,
        isa,
        definitions: functions
            .iter()
            .map(|func| (Symbol::defined_by(func), func))
            .collect(),
        bodies: bodies_by_name(host),
        has_ranges: host.ranges().next().is_some(),
        has_counts: host
            .functions()
            .any(|(_, it)| it.retains.or(it.releases).is_some()),
        repeats,
        copies: Vec::new(),
    };
    let mut staged = functions.to_vec();
    for func in &mut staged {
        stager.rewrite(func, None);
    }
    // A body may call others, which adds to the list.
    while let Some(copy) = stager.copies.get(staged.len() - functions.len()).cloned() {
        let mut func = copy.body.clone();
        stager.rewrite(&mut func, Some(&copy));
        func.name = UserFuncName::testcase(&copy.name);
        func.signature = copy.signature;
        staged.push(func);
    }
    if stager.has_ranges {
        staged.push(stager.locator());
    }
    Cow::Owned(staged)
}

struct Stager<'a> {
    host: &'a Host,
    isa: &'a dyn TargetIsa,
    definitions: HashMap<Symbol, &'a Function>,
    bodies: HashMap<String, (&'a str, &'a Function)>,
    has_ranges: bool,
    has_counts: bool,
    /// How often a body calls itself before it calls the simulated import.
    repeats: u8,
    copies: Vec<BodyCopy<'a>>,
}

/// The body of an import, under the calling convention of some of its callers.
#[derive(Clone)]
struct BodyCopy<'a> {
    name: String,
    import: &'a str,
    body: &'a Function,
    signature: Signature,
    /// How many more copies lie between this one and the simulated import.
    repeats: u8,
}

impl<'a> Stager<'a> {
    /// `own` is what `func` is to become, if it is a body.
    fn rewrite(&mut self, func: &mut Function, own: Option<&BodyCopy>) {
        func.dfg.resolve_all_aliases();
        for inst in clif::insts(func).collect::<Vec<_>>() {
            self.fix_address(func, inst);
            if self.has_ranges {
                self.redirect_access(func, inst);
            }
            if let Some((callee, signature)) = clif::indirect_call(func, inst) {
                self.dispatch(func, inst, callee, signature);
            }
            if self.has_counts && is_atomic(func.dfg.insts[inst].opcode()) {
                let signature = Signature::new(self.isa.default_call_conv());
                let look = self.import(func, bare_name(world::COUNTS), signature);
                before(func, inst).ins().call(look, &[]);
            }
        }
        for callee in func.dfg.ext_funcs.keys() {
            self.link_to_body(func, callee, own);
        }
    }

    fn fix_address(&self, func: &mut Function, inst: Inst) {
        let (name, offset) = match func.dfg.insts[inst] {
            InstructionData::FuncAddr { func_ref, .. } => (&func.dfg.ext_funcs[func_ref].name, 0),
            InstructionData::UnaryGlobalValue {
                opcode: Opcode::SymbolValue,
                global_value,
            } => match &func.global_values[global_value] {
                GlobalValueData::Symbol { name, offset, .. } => (name, offset.bits()),
                _ => return,
            },
            _ => return,
        };
        if let Some(address) = self.host.address_of(&Symbol::named_in(func, name))
            && func.dfg.ctrl_typevar(inst) == I64
        {
            let address = address.wrapping_add_signed(offset);
            func.replace(inst).iconst(I64, address as i64);
        }
    }

    fn redirect_access(&self, func: &mut Function, inst: Inst) {
        let data = func.dfg.insts[inst];
        let offset = i64::from(data.load_store_offset().unwrap_or(0));
        for &position in address_operands(func, inst) {
            let Some(&base) = func.dfg.inst_args(inst).get(position) else {
                continue;
            };
            if func.dfg.value_type(base) != I64 {
                continue;
            }
            let locate = self.import(func, LOCATE, self.locator_signature());
            let mut at = before(func, inst);
            let address = at.ins().iadd_imm_s(base, offset);
            let call = at.ins().call(locate, &[address]);
            let located = at.func.dfg.first_result(call);
            let base = at.ins().iadd_imm_s(located, -offset);
            func.dfg.inst_args_mut(inst)[position] = base;
        }
    }

    fn locator_signature(&self) -> Signature {
        let mut signature = glue::of_pointers(self.isa, 1, self.isa.default_call_conv());
        signature.returns.push(AbiParam::new(I64));
        signature
    }

    fn locator(&self) -> Function {
        let mut func = glue::build(self.locator_signature(), |at, params| {
            let mut located = params[0];
            for (start, place) in self.host.ranges() {
                let offset = at.ins().iadd_imm_s(params[0], start.wrapping_neg() as i64);
                let size = at.ins().iconst(I64, (place.end - place.start) as i64);
                let is_inside = at.ins().icmp(IntCC::UnsignedLessThan, offset, size);
                let moved = at.ins().iadd_imm_s(offset, place.start as i64);
                located = at.ins().select(is_inside, moved, located);
            }
            at.ins().return_(&[located]);
        });
        func.name = UserFuncName::testcase(LOCATE);
        func
    }

    /// Makes an indirect call reach the code of the function that the program means.
    fn dispatch(&self, func: &mut Function, call: Inst, callee: Value, signature: SigRef) {
        if func.dfg.value_type(callee) != I64 {
            return;
        }
        let constant = clif::integer(func, callee);
        let mut code = callee;
        for (symbol, &address) in &self.host.callees {
            let definition = self.definitions.get(symbol);
            if constant.is_some_and(|constant| constant != address)
                || definition.is_some_and(|it| it.signature != func.dfg.signatures[signature])
            {
                continue;
            }
            let name = symbol.declare_in(func);
            let candidate = func.import_function(ExtFuncData {
                name,
                signature,
                colocated: false,
                patchable: false,
            });
            let mut at = before(func, call);
            let address = at.ins().iconst(I64, address as i64);
            let is_meant = at.ins().icmp(IntCC::Equal, callee, address);
            let candidate = at.ins().func_addr(I64, candidate);
            code = at.ins().select(is_meant, candidate, code);
        }
        func.dfg.inst_args_mut(call)[0] = code;
    }

    fn link_to_body(&mut self, func: &mut Function, callee: FuncRef, own: Option<&BodyCopy>) {
        let data = &func.dfg.ext_funcs[callee];
        let symbol = Symbol::named_in(func, &data.name);
        if self.definitions.contains_key(&symbol) || matches!(data.name, ExternalName::LibCall(_)) {
            return;
        }
        let Some(&(import, body)) = self.bodies.get(bare_name(&symbol.to_string())) else {
            return;
        };
        let signature = &func.dfg.signatures[data.signature];
        let repeats = match own {
            Some(own) if own.body.name == body.name => own.repeats.checked_sub(1),
            _ => Some(self.repeats),
        };
        let name = match repeats {
            Some(repeats) if stands_for(body, signature) => {
                self.copy_of(import, body, signature, repeats)
            }
            Some(_) => return,
            // Its slow path is the simulated import.
            None => import.to_owned(),
        };
        let data = &mut func.dfg.ext_funcs[callee];
        data.name = ExternalName::testcase(name);
        data.colocated |= targets::is_pulley(self.isa);
    }

    /// Returns the name of the copy.
    fn copy_of(
        &mut self,
        import: &'a str,
        body: &'a Function,
        signature: &Signature,
        repeats: u8,
    ) -> String {
        let is_wanted = |copy: &&BodyCopy| {
            copy.import == import && copy.signature == *signature && copy.repeats == repeats
        };
        if let Some(copy) = self.copies.iter().find(is_wanted) {
            return copy.name.clone();
        }
        let name = format!("{import}{BODY_MARK}{}", self.copies.len());
        self.copies.push(BodyCopy {
            name: name.clone(),
            import,
            body,
            signature: signature.clone(),
            repeats,
        });
        name
    }

    fn import(&self, func: &mut Function, name: &str, signature: Signature) -> FuncRef {
        let name = ExternalName::testcase(name);
        if let Some((known, _)) = func.dfg.ext_funcs.iter().find(|(_, it)| it.name == name) {
            return known;
        }
        let signature = func.import_signature(signature);
        func.import_function(ExtFuncData {
            name,
            signature,
            // On Pulley any other direct call goes to the host.
            colocated: targets::is_pulley(self.isa),
            patchable: false,
        })
    }
}

/// The import and the body that each name means. A body may have another name than its import, and
/// calls of both reach it.
fn bodies_by_name(host: &Host) -> HashMap<String, (&str, &Function)> {
    let with_body = host
        .functions()
        .filter_map(|(import, it)| Some((import, it.body.as_ref()?)));
    let mut imports: Vec<_> = with_body.collect();
    imports.sort_by_key(|&(import, _)| import);

    let mut bodies = HashMap::new();
    let mut by_import = Vec::new();
    for (import, body) in imports {
        // Imports that share a body are one function, since inlining loses the difference.
        let own_name = bare_name(&body.name.to_string()).to_owned();
        let first = *bodies.entry(own_name).or_insert((import, body));
        by_import.push((import.to_owned(), first));
    }
    bodies.extend(by_import);
    bodies
}

fn before(func: &mut Function, inst: Inst) -> FuncCursor<'_> {
    FuncCursor::new(func).at_inst(inst)
}

fn is_atomic(opcode: Opcode) -> bool {
    use Opcode::{AtomicCas, AtomicLoad, AtomicRmw, AtomicStore, Fence};
    matches!(
        opcode,
        AtomicCas | AtomicLoad | AtomicRmw | AtomicStore | Fence
    )
}

/// The positions of the operands through which `inst` accesses memory.
fn address_operands(func: &Function, inst: Inst) -> &'static [usize] {
    match func.dfg.insts[inst] {
        InstructionData::Call { func_ref, .. } => match func.dfg.ext_funcs[func_ref].name {
            ExternalName::LibCall(LibCall::Memset) => &[0],
            ExternalName::LibCall(LibCall::Memcpy | LibCall::Memmove | LibCall::Memcmp) => &[0, 1],
            _ => &[],
        },
        data if data.memflags().is_none() => &[],
        data if data.opcode().can_load() => &[0],
        data if data.opcode().can_store() => &[1],
        _ => &[],
    }
}
