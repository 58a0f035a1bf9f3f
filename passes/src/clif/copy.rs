//! Copies blocks from one function into another, with everything that hangs off them.
//!
//! Declarations are imported on first use, so a copy declares only what it mentions.

use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::instructions::InstructionMapper;
use cranelift_codegen::ir::{
    self, Block, BlockCall, DebugTag, ExceptionTableData, ExceptionTableItem, ExtFuncData, FuncRef,
    Function, GlobalValue, GlobalValueData, Inst, JumpTableData, MemFlags, SigRef, StackSlot,
    UserStackMapEntry, Value, ValueLabelAssignments, ValueList,
};
use cranelift_codegen::packed_option::PackedOption;
use rustc_hash::FxHashMap;

use super::{calls, edges, location, normalize};
use crate::tables;

type Imported<E> = SecondaryMap<E, PackedOption<E>>;

/// `func` with its values and blocks numbered densely, and without the declarations that it does
/// not use.
pub fn compacted(func: &Function, may_keep_regions: bool) -> Function {
    let dropped = Dropped {
        regions: !may_keep_regions || super::access::mixes_regions(func),
        ..Dropped::default()
    };
    renumbered(func, layout_order(func), dropped)
}

/// A dense copy of `func` that has its blocks in `order`.
pub fn reordered(func: &Function, order: &[Block]) -> Function {
    renumbered(func, order.iter().copied(), Dropped::default())
}

/// Returns the blocks of `func`. Unlike `Layout::blocks`, the iterator can be cloned.
fn layout_order(func: &Function) -> impl Iterator<Item = Block> + Clone {
    let layout = &func.layout;
    std::iter::successors(layout.entry_block(), |&block| layout.next_block(block))
}

fn renumbered(
    func: &Function,
    blocks: impl Iterator<Item = Block> + Clone,
    dropped: Dropped,
) -> Function {
    let mut target = Function::with_name_signature(func.name.clone(), func.signature.clone());
    let mut copier = Copier::new(func, &mut target, Declarations::default(), dropped);
    // A key is a promise to report the slot's place in the frame, used or not.
    for (slot, _) in func
        .sized_stack_slots
        .iter()
        .filter(|(_, data)| data.key.is_some())
    {
        copier.map_stack_slot(slot);
    }
    let stack_limit = func.stack_limit.map(|limit| copier.map_global_value(limit));
    copier.copy_blocks(blocks, None);
    copier.copy_value_labels();
    target.stack_limit = stack_limit;
    target
}

/// The claims of the source that may not hold in the target, and that a copy therefore leaves out.
#[derive(Clone, Copy, Default)]
pub struct Dropped {
    /// The alias regions of accesses.
    pub regions: bool,
    /// The `readonly` and `can_move` flags of loads.
    pub invariance: bool,
    /// The `colocated` flags of functions and symbols.
    pub colocation: bool,
}

/// The functions and symbols that copies have declared in one target, so that later copies share
/// them. Cranelift merges the addresses of two symbols only if they are one entity.
#[derive(Default)]
pub struct Declarations {
    signatures: FxHashMap<ir::Signature, SigRef>,
    functions: FxHashMap<(ir::ExternalName, SigRef, bool, bool), FuncRef>,
    symbols: FxHashMap<(ir::ExternalName, i64, bool, bool), GlobalValue>,
}

pub struct Copier<'a> {
    source: &'a Function,
    target: &'a mut Function,
    dropped: Dropped,
    declarations: Declarations,
    values: Imported<Value>,
    blocks: Imported<Block>,
    slots: Imported<StackSlot>,
    functions: Imported<FuncRef>,
    flags: Imported<MemFlags>,
}

impl<'a> Copier<'a> {
    pub fn new(
        source: &'a Function,
        target: &'a mut Function,
        declarations: Declarations,
        dropped: Dropped,
    ) -> Self {
        Self {
            source,
            target,
            dropped,
            declarations,
            values: tables::filled(source.dfg.num_values()),
            blocks: tables::filled(source.dfg.num_blocks()),
            slots: SecondaryMap::new(),
            functions: SecondaryMap::new(),
            flags: SecondaryMap::new(),
        }
    }

    pub fn finish(self) -> Declarations {
        self.declarations
    }

    /// Copies every block, placing the copies after `previous`, and returns them with the entry
    /// first.
    pub fn copy_body(&mut self, previous: Option<Block>) -> Vec<Block> {
        self.copy_blocks(layout_order(self.source), previous)
    }

    fn copy_blocks(
        &mut self,
        blocks: impl Iterator<Item = Block> + Clone,
        mut previous: Option<Block>,
    ) -> Vec<Block> {
        let source = self.source;
        let mut copies = Vec::with_capacity(source.dfg.num_blocks());
        for block in blocks.clone() {
            let copy = self.target.dfg.make_block();
            match previous.replace(copy) {
                Some(previous) => self.target.layout.insert_block_after(copy, previous),
                None => self.target.layout.append_block(copy),
            }
            if source.layout.is_cold(block) {
                self.target.layout.set_cold(copy);
            }
            self.blocks[block] = copy.into();
            copies.push(copy);
        }
        let first_inst = self.target.dfg.num_insts();
        for (block, &copy) in blocks.zip(&copies) {
            for &param in source.dfg.block_params(block) {
                self.values[param] = self
                    .target
                    .dfg
                    .append_block_param(copy, source.dfg.value_type(param))
                    .into();
            }
            for inst in source.layout.block_insts(block) {
                self.copy_inst(inst, copy);
            }
        }
        // Layout order need not put definitions first, so operands are translated last.
        for inst in (first_inst..self.target.dfg.num_insts()).map(Inst::new) {
            self.target.dfg.map_inst_values(inst, |value| {
                self.values[value].expect("operands are defined")
            });
        }
        copies
    }

    fn copy_inst(&mut self, inst: Inst, block: Block) {
        let source = self.source;
        let data = source.dfg.insts[inst].map(&mut *self);
        let copy = self.target.dfg.make_inst(data);
        self.target.layout.append_inst(copy, block);
        if source.dfg.has_results(inst) {
            self.target
                .dfg
                .make_inst_results(copy, source.dfg.ctrl_typevar(inst));
            for (&result, &new) in source
                .dfg
                .inst_results(inst)
                .iter()
                .zip(self.target.dfg.inst_results(copy))
            {
                self.values[result] = new.into();
            }
        }
        location::set(self.target, copy, source.srcloc(inst));
        if data.opcode().is_safepoint() {
            for entry in source.dfg.user_stack_map_entries(inst).unwrap_or_default() {
                let slot = self.map_stack_slot(entry.slot);
                self.target
                    .dfg
                    .append_user_stack_map_entry(copy, UserStackMapEntry { slot, ..*entry });
            }
        }
        if source.debug_tags.has(inst) {
            let tags = source.debug_tags.get(inst).iter().map(|tag| match *tag {
                DebugTag::StackSlot(slot) => DebugTag::StackSlot(self.map_stack_slot(slot)),
                DebugTag::User(number) => DebugTag::User(number),
            });
            let tags: Vec<_> = tags.collect();
            self.target.debug_tags.set(copy, tags);
        }
    }

    /// Keeps the debug labels of the values that are left. A replaced value's go to its
    /// replacement.
    fn copy_value_labels(&mut self) {
        let Some(labels) = &self.source.dfg.values_labels else {
            return;
        };
        let survivor = |value| {
            let dfg = &self.source.dfg;
            dfg.value_is_valid_for_parser(value)
                .then(|| self.values[dfg.resolve_aliases(value)].expand())?
        };
        let rebase = |from: ir::RelSourceLoc| {
            ir::RelSourceLoc::from_base_offset(
                self.target.params.base_srcloc(),
                from.expand(self.source.params.base_srcloc()),
            )
        };
        let mut copied = std::collections::BTreeMap::new();
        for (&value, assignments) in labels {
            let (Some(value), ValueLabelAssignments::Starts(starts)) =
                (survivor(value), assignments)
            else {
                continue;
            };
            let all: &mut Vec<_> = copied.entry(value).or_default();
            all.extend(starts.iter().map(|start| ir::ValueLabelStart {
                from: rebase(start.from),
                label: start.label,
            }));
        }
        let copied = copied
            .into_iter()
            .map(|(value, starts)| (value, ValueLabelAssignments::Starts(starts)));
        self.target.dfg.values_labels = Some(copied.collect());
    }

    fn import_symbol(&mut self, mut data: GlobalValueData) -> GlobalValue {
        let GlobalValueData::Symbol {
            name,
            offset,
            colocated,
            tls,
        } = &mut data
        else {
            return self.target.create_global_value(data);
        };
        *name = calls::import_name(self.target, self.source, name);
        *colocated &= !self.dropped.colocation;
        let key = (name.clone(), offset.bits(), *colocated, *tls);
        *self
            .declarations
            .symbols
            .entry(key)
            .or_insert_with(|| self.target.create_global_value(data))
    }
}

impl InstructionMapper for Copier<'_> {
    fn map_value(&mut self, value: Value) -> Value {
        value
    }

    fn map_value_list(&mut self, list: ValueList) -> ValueList {
        ValueList::from_slice(
            list.as_slice(&self.source.dfg.value_lists),
            &mut self.target.dfg.value_lists,
        )
    }

    fn map_global_value(&mut self, global: GlobalValue) -> GlobalValue {
        let mut chain = vec![self.source.global_values[global].clone()];
        while let Some(
            &(GlobalValueData::Load { base, .. } | GlobalValueData::IAddImm { base, .. }),
        ) = chain.last()
        {
            chain.push(self.source.global_values[base].clone());
        }
        chain.into_iter().rfold(global, |imported, mut data| {
            if let GlobalValueData::Load { base, .. } | GlobalValueData::IAddImm { base, .. } =
                &mut data
            {
                *base = imported;
            }
            if let GlobalValueData::Load { flags, .. } = &mut data {
                *flags = self.map_mem_flags(*flags);
            }
            self.import_symbol(data)
        })
    }

    fn map_jump_table(&mut self, table: ir::JumpTable) -> ir::JumpTable {
        let calls = self.source.dfg.jump_tables[table].all_branches();
        let calls: Vec<_> = calls
            .iter()
            .map(|&call| self.map_block_call(call))
            .collect();
        self.target
            .create_jump_table(JumpTableData::new(calls[0], &calls[1..]))
    }

    fn map_exception_table(&mut self, table: ir::ExceptionTable) -> ir::ExceptionTable {
        let table = &self.source.dfg.exception_tables[table];
        let signature = self.map_sig_ref(table.signature());
        let normal_return = self.map_block_call(*table.normal_return());
        let items = table.items().map(|item| match item {
            ExceptionTableItem::Tag(tag, call) => {
                ExceptionTableItem::Tag(tag, self.map_block_call(call))
            }
            ExceptionTableItem::Default(call) => {
                ExceptionTableItem::Default(self.map_block_call(call))
            }
            ExceptionTableItem::Context(value) => ExceptionTableItem::Context(value),
        });
        let table = ExceptionTableData::new(signature, normal_return, items);
        self.target.dfg.exception_tables.push(table)
    }

    fn map_block_call(&mut self, call: BlockCall) -> BlockCall {
        let pool = &self.source.dfg.value_lists;
        let block = self.map_block(call.block(pool));
        self.target
            .dfg
            .block_call(block, &call.args(pool).collect::<edges::Args>())
    }

    fn map_block(&mut self, block: Block) -> Block {
        self.blocks[block].expect("edges lead to blocks in the layout")
    }

    fn map_func_ref(&mut self, callee: FuncRef) -> FuncRef {
        if let Some(imported) = self.functions[callee].expand() {
            return imported;
        }
        let ExtFuncData {
            ref name,
            signature,
            colocated,
            patchable,
        } = self.source.dfg.ext_funcs[callee];
        let colocated = colocated && !self.dropped.colocation;
        let (name, signature) = (
            calls::import_name(self.target, self.source, name),
            self.map_sig_ref(signature),
        );
        let imported =
            *(self
                .declarations
                .functions
                .entry((name.clone(), signature, colocated, patchable)))
            .or_insert_with(|| {
                self.target.import_function(ExtFuncData {
                    name,
                    signature,
                    colocated,
                    patchable,
                })
            });
        self.functions[callee] = imported.into();
        imported
    }

    fn map_sig_ref(&mut self, signature: SigRef) -> SigRef {
        let signature = &self.source.dfg.signatures[signature];
        self.declarations
            .signatures
            .get(signature)
            .copied()
            .unwrap_or_else(|| {
                let imported = self.target.import_signature(signature.clone());
                self.declarations
                    .signatures
                    .insert(signature.clone(), imported);
                imported
            })
    }

    fn map_stack_slot(&mut self, slot: StackSlot) -> StackSlot {
        self.slots[slot].expand().unwrap_or_else(|| {
            let imported = self
                .target
                .create_sized_stack_slot(self.source.sized_stack_slots[slot].clone());
            self.slots[slot] = imported.into();
            imported
        })
    }

    fn map_dynamic_stack_slot(&mut self, _: ir::DynamicStackSlot) -> ir::DynamicStackSlot {
        unreachable!("functions with dynamic vectors are left alone")
    }

    fn map_constant(&mut self, constant: ir::Constant) -> ir::Constant {
        super::constant::intern(self.target, self.source.dfg.constants.get(constant).clone())
    }

    fn map_immediate(&mut self, immediate: ir::Immediate) -> ir::Immediate {
        self.target
            .dfg
            .immediates
            .push(self.source.dfg.immediates[immediate].clone())
    }

    fn map_mem_flags(&mut self, flags: MemFlags) -> MemFlags {
        self.flags[flags].expand().unwrap_or_else(|| {
            let mut data = self.source.dfg.mem_flags[flags];
            if self.dropped.invariance {
                data = normalize::weakened(data, false);
            }
            if self.dropped.regions {
                data = data.with_alias_region(None);
            }
            let region = data
                .alias_region()
                .map(|region| self.source.dfg.alias_regions[region].clone());
            let region = region.map(|region| self.target.dfg.alias_regions.insert(region));
            // `normalize::obstacle` and `splice::obstacle` keep the table far from full.
            let imported = self
                .target
                .dfg
                .mem_flags
                .insert_unchecked(data.with_alias_region(region));
            self.flags[flags] = imported.into();
            imported
        })
    }
}
