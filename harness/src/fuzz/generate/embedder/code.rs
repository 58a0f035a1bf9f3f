//! The code of helpers, which does about as much as their attributes allow.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{
    AbiParam, AliasRegionData, ExtFuncData, ExternalName, Function, InstBuilder, MemFlagsData,
    Signature, SourceLoc, TrapCode, UserFuncName, Value,
};
use cranelift_codegen::isa::CallConv;
use fastrand::Rng;
use gatelift::{Memory, Returns};

use super::{Convention, pick};
use crate::attributes::FunctionAttributes;
use crate::clif;
use crate::native::glue;
use crate::native::world::{self, REGION_IDS};

struct Writer<'a, 'f> {
    at: &'a mut FuncCursor<'f>,
    rng: &'a mut Rng,
    /// What has been computed so far.
    sum: Value,
}

/// With `has_slow_path`, it passes some calls on to its own name.
pub(super) fn helper(
    rng: &mut Rng,
    name: &str,
    convention: &Convention,
    attributes: &FunctionAttributes,
    has_slow_path: bool,
) -> Function {
    let mut func = glue::build(convention.signature.clone(), |at, params| {
        let (pointers, x) = params.split_at(convention.pointer_count);
        let mut writer = Writer { at, rng, sum: x[0] };
        if has_slow_path {
            writer.slow_path(name, params);
        }
        writer.compare(convention.mask.unwrap_or(7));
        writer.use_memory(&attributes.memory, pointers);
        if attributes.returns == Returns::Maybe {
            writer.perhaps_trap();
        }
        if let Some(range) = attributes.results.get(&0).and_then(|it| it.range.as_ref()) {
            let offset = writer.masked(range.end() - range.start());
            let least = writer.number(*range.start());
            writer.sum = writer.at.ins().iadd(offset, least);
        }
        writer.at.ins().return_(&[writer.sum]);
    });
    func.name = UserFuncName::testcase(name);
    func
}

/// Reads within the 12 bytes that are declared, across their end, or past it.
pub(super) fn peek(rng: &mut Rng, call_conv: CallConv) -> Function {
    let mut signature = Signature::new(call_conv);
    signature.params.push(AbiParam::new(I64));
    signature.returns.push(AbiParam::new(I32));
    let mut func = glue::build(signature, |at, params| {
        let [x, y] = [(); 2].map(|()| {
            at.ins()
                .load(I32, MemFlagsData::new(), params[0], rng.i32(0..14))
        });
        let sum = at.ins().iadd(x, y);
        at.ins().return_(&[sum]);
    });
    func.name = UserFuncName::testcase("peek");
    func
}

impl Writer<'_, '_> {
    fn number(&mut self, number: i64) -> Value {
        let ty = self.at.func.dfg.value_type(self.sum);
        clif::constant(self.at, ty, number as u128)
    }

    fn masked(&mut self, mask: i64) -> Value {
        let mask = self.number(mask);
        self.at.ins().band(self.sum, mask)
    }

    fn mix(&mut self, value: Value) {
        let factor = self.number(3);
        let product = self.at.ins().imul(self.sum, factor);
        self.sum = self.at.ins().iadd(product, value);
    }

    fn call(&mut self, name: &str, signature: Signature, arguments: &[Value]) -> Value {
        let signature = self.at.func.import_signature(signature);
        let callee = self.at.func.import_function(ExtFuncData {
            name: ExternalName::testcase(name),
            signature,
            colocated: false,
            patchable: false,
        });
        let call = self.at.ins().call(callee, arguments);
        self.at.func.dfg.first_result(call)
    }

    fn slow_path(&mut self, name: &str, params: &[Value]) {
        let [slow, fast] = [(); 2].map(|()| self.at.func.dfg.make_block());
        let is_common = self.masked(3);
        self.at.ins().brif(is_common, fast, &[], slow, &[]);
        self.at.insert_block(slow);
        let result = self.call(name, self.at.func.signature.clone(), params);
        self.at.ins().return_(&[result]);
        self.at.insert_block(fast);
    }

    /// A comparison that the parameter's range decides, or just fails to.
    fn compare(&mut self, greatest: i64) {
        let cond = pick(
            self.rng,
            &[IntCC::UnsignedLessThan, IntCC::UnsignedLessThanOrEqual],
        );
        let bound = self.number(greatest);
        let holds = self.at.ins().icmp(cond, self.sum, bound);
        let other = self.number(77);
        self.sum = self.at.ins().select(holds, self.sum, other);
    }

    fn perhaps_trap(&mut self) {
        let location = SourceLoc::new(0x9000 + self.rng.u32(..0x100));
        self.at.func.params.ensure_base_srcloc(SourceLoc::new(0));
        let bits = self.masked(15);
        self.at.set_srcloc(location);
        self.at.ins().trapz(bits, TrapCode::unwrap_user(12));
        self.at.set_srcloc(SourceLoc::default());
    }

    fn use_memory(&mut self, memory: &Memory, pointers: &[Value]) {
        match memory {
            Memory::ReadsArguments | Memory::Arguments if !pointers.is_empty() => {
                for _ in 0..self.rng.u8(1..6) {
                    let pointer = pick(self.rng, pointers);
                    let writes = *memory == Memory::Arguments && self.rng.bool();
                    self.access(pointer, None, writes);
                }
            }
            Memory::Reads | Memory::Any => {
                let page = self.at.ins().iconst(I64, world::MEMORY as i64);
                let writes = *memory == Memory::Any && self.rng.bool();
                self.access(page, None, writes);
                if let Some(&pointer) = pointers.first() {
                    self.access(pointer, None, writes);
                }
            }
            Memory::Regions { reads, writes } => {
                for (area, id) in (1..).zip(REGION_IDS) {
                    if reads.contains(&id) || writes.contains(&id) {
                        let start = self
                            .at
                            .ins()
                            .iconst(I64, world::MEMORY as i64 + 1024 * area);
                        let region = Some(id).filter(|_| self.rng.bool());
                        self.access(start, region, writes.contains(&id));
                    }
                }
            }
            _ => {}
        }
    }

    fn access(&mut self, pointer: Value, region: Option<u32>, writes: bool) {
        let region = region.map(|user_id| {
            self.at.func.dfg.alias_regions.insert(AliasRegionData {
                user_id,
                description: "area".into(),
            })
        });
        let mut flags = MemFlagsData::new().with_alias_region(region);
        if self.rng.bool() {
            flags.set_notrap();
        }
        let offset = pick(self.rng, &[0, 0, 0, 8, 16]);
        if writes {
            self.at.ins().store(flags, self.sum, pointer, offset);
        } else {
            let ty = self.at.func.dfg.value_type(self.sum);
            let loaded = self.at.ins().load(ty, flags, pointer, offset);
            self.mix(loaded);
        }
    }
}
