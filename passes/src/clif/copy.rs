//! Copies blocks from one function into another, with everything that hangs off them.
//!
//! Declarations are imported on first use, so a copy declares only what it mentions.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;

use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::instructions::InstructionMapper;
use cranelift_codegen::ir::{
    self, Block, BlockCall, DebugTag, ExceptionTableData, ExceptionTableItem, ExtFuncData, FuncRef,
    Function, GlobalValue, GlobalValueData, Inst, JumpTableData, MemFlags, SigRef, StackSlot,
    UserStackMapEntry, Value, ValueLabelAssignments, ValueList,
};
use cranelift_codegen::packed_option::PackedOption;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{calls, edges, location, normalize};
use crate::tables;

/// What each entity of the source has become in the target.
type Imported<E> = SecondaryMap<E, PackedOption<E>>;

/// Returns `func` with its values and blocks numbered densely, and without the declarations that it
/// does not use.
pub fn compacted(func: &Function, may_keep_regions: bool) -> Function {
    let dropped = Dropped {
        regions: !may_keep_regions || super::access::mixes_regions(func),
        ..Dropped::default()
    };
    renumbered(func, layout_order(func), dropped)
}

/// A dense copy of `func` that keeps all its claims, for the inliner to copy from.
pub fn dense(func: &Function) -> Function {
    renumbered(func, layout_order(func), Dropped::default())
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

/// Copies `blocks` into a new function.
fn renumbered(
    func: &Function,
    blocks: impl Iterator<Item = Block> + Clone,
    dropped: Dropped,
) -> Function {
    let mut target = Function::with_name_signature(func.name.clone(), func.signature.clone());
    let mut copier = Copier::new(func, &mut target, Declarations::default(), dropped);
    // A key is a promise to report the slot's place in the frame, used or not.
    for (slot, data) in func.sized_stack_slots.iter() {
        if data.key.is_some() {
            copier.map_stack_slot(slot);
        }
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
    functions: FxHashMap<FunctionKey, FuncRef>,
    symbols: FxHashMap<SymbolKey, GlobalValue>,
}

#[derive(PartialEq, Eq, Hash)]
struct FunctionKey {
    name: ir::ExternalName,
    signature: SigRef,
    colocated: bool,
    patchable: bool,
}

#[derive(PartialEq, Eq, Hash)]
struct SymbolKey {
    name: ir::ExternalName,
    offset: i64,
    colocated: bool,
    tls: bool,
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
    /// Whether the current instruction has an operand that has no copy yet.
    has_forward_reference: bool,
    /// The instructions that had such an operand, each with its copy.
    unfinished: Vec<(Inst, Inst)>,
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
            slots: tables::filled(source.sized_stack_slots.len()),
            functions: SecondaryMap::new(),
            flags: SecondaryMap::new(),
            has_forward_reference: false,
            unfinished: Vec::new(),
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

    /// Copies `blocks`, of which the first must be the entry. Returns a new, empty block, to which
    /// their edges to all other blocks lead.
    pub fn copy_part(&mut self, blocks: impl Iterator<Item = Block> + Clone) -> Block {
        let source = self.source;
        let rest = self.target.dfg.make_block();
        let mut stand_ins = Vec::new();
        for outside in blocks
            .clone()
            .flat_map(|block| edges::targets(source, block))
        {
            if self.blocks[outside].is_none() && !blocks.clone().any(|block| block == outside) {
                let stand_in = self.target.dfg.make_block();
                for &param in source.dfg.block_params(outside) {
                    self.target
                        .dfg
                        .append_block_param(stand_in, source.dfg.value_type(param));
                }
                self.blocks[outside] = stand_in.into();
                stand_ins.push(stand_in);
            }
        }
        self.copy_blocks(blocks, None);
        for stand_in in stand_ins {
            self.target.layout.append_block(stand_in);
            edges::append_jump(self.target, stand_in, rest, &[]);
        }
        self.target.layout.append_block(rest);
        rest
    }

    fn copy_blocks(
        &mut self,
        blocks: impl Iterator<Item = Block> + Clone,
        previous: Option<Block>,
    ) -> Vec<Block> {
        let source = self.source;
        // All the blocks come first, so that any edge can name its target.
        let copies = self.make_blocks(blocks.clone(), previous);
        for (block, &copy) in blocks.zip(&copies) {
            for &param in source.dfg.block_params(block) {
                let ty = source.dfg.value_type(param);
                self.values[param] = self.target.dfg.append_block_param(copy, ty).into();
            }
            for inst in source.layout.block_insts(block) {
                self.copy_inst(inst, copy);
            }
        }

        // Layout order need not put definitions first, so some operands could not be translated.
        for (inst, copy) in self.unfinished.drain(..) {
            let translate = |value| self.values[value].expect("operands are defined");
            let operands = source.dfg.inst_values(inst).map(translate);
            self.target.dfg.overwrite_inst_values(copy, operands);
        }
        copies
    }

    /// Makes an empty copy of each of `blocks`, after `previous` or else at the end of the target.
    fn make_blocks(
        &mut self,
        blocks: impl Iterator<Item = Block>,
        mut previous: Option<Block>,
    ) -> Vec<Block> {
        let mut copies = Vec::with_capacity(self.source.dfg.num_blocks());
        for block in blocks {
            let copy = self.target.dfg.make_block();
            match previous {
                Some(previous) => self.target.layout.insert_block_after(copy, previous),
                None => self.target.layout.append_block(copy),
            }
            if self.source.layout.is_cold(block) {
                self.target.layout.set_cold(copy);
            }
            self.blocks[block] = copy.into();
            copies.push(copy);
            previous = Some(copy);
        }
        copies
    }

    /// Appends a copy of `inst` to `block`.
    fn copy_inst(&mut self, inst: Inst, block: Block) {
        let source = self.source;
        self.has_forward_reference = false;
        let data = source.dfg.insts[inst].map(&mut *self);
        let copy = self.target.dfg.make_inst(data);
        self.target.layout.append_inst(copy, block);
        if self.has_forward_reference {
            self.unfinished.push((inst, copy));
        }

        self.copy_results(inst, copy);
        if !source.srclocs.is_empty() {
            location::set(self.target, copy, source.srcloc(inst));
        }
        if data.opcode().is_safepoint() {
            self.copy_stack_map(inst, copy);
        }
        if source.debug_tags.has(inst) {
            self.copy_debug_tags(inst, copy);
        }
    }

    fn copy_results(&mut self, inst: Inst, copy: Inst) {
        let results = self.source.dfg.inst_results(inst);
        if results.is_empty() {
            return;
        }
        let dfg = &mut self.target.dfg;
        // New values are numbered consecutively, which spares looking them up.
        let first = dfg.num_values();
        dfg.make_inst_results(copy, self.source.dfg.ctrl_typevar(inst));
        debug_assert_eq!(dfg.first_result(copy).index(), first);
        for (position, &result) in results.iter().enumerate() {
            self.values[result] = Value::new(first + position).into();
        }
    }

    fn copy_stack_map(&mut self, inst: Inst, copy: Inst) {
        let entries = self.source.dfg.user_stack_map_entries(inst);
        for entry in entries.unwrap_or_default() {
            let slot = self.map_stack_slot(entry.slot);
            let entry = UserStackMapEntry { slot, ..*entry };
            self.target.dfg.append_user_stack_map_entry(copy, entry);
        }
    }

    fn copy_debug_tags(&mut self, inst: Inst, copy: Inst) {
        let mut tags = self.source.debug_tags.get(inst).to_vec();
        for tag in &mut tags {
            if let DebugTag::StackSlot(slot) = tag {
                *slot = self.map_stack_slot(*slot);
            }
        }
        self.target.debug_tags.set(copy, tags);
    }

    /// Keeps the debug labels of the values that are left. A replaced value's go to its
    /// replacement.
    fn copy_value_labels(&mut self) {
        let Some(labels) = &self.source.dfg.values_labels else {
            return;
        };
        let source_base = self.source.params.base_srcloc();
        let target_base = self.target.params.base_srcloc();
        let mut copied = BTreeMap::<Value, Vec<_>>::new();
        for (&value, assignments) in labels {
            let ValueLabelAssignments::Starts(starts) = assignments else {
                continue;
            };
            let Some(copy) = self.surviving_copy(value) else {
                continue;
            };
            let copied_starts = copied.entry(copy).or_default();
            for start in starts {
                let location = start.from.expand(source_base);
                copied_starts.push(ir::ValueLabelStart {
                    from: ir::RelSourceLoc::from_base_offset(target_base, location),
                    label: start.label,
                });
            }
        }
        let copied = copied
            .into_iter()
            .map(|(value, starts)| (value, ValueLabelAssignments::Starts(starts)));
        self.target.dfg.values_labels = Some(copied.collect());
    }

    /// Returns the copy of `value`, or of the value that has replaced it.
    fn surviving_copy(&self, value: Value) -> Option<Value> {
        let dfg = &self.source.dfg;
        if !dfg.value_is_valid_for_parser(value) {
            return None;
        }
        self.values[dfg.resolve_aliases(value)].expand()
    }

    /// Declares a global value in the target. A symbol is declared only once.
    fn import_global(&mut self, mut data: GlobalValueData) -> GlobalValue {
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
        let key = SymbolKey {
            name: name.clone(),
            offset: offset.bits(),
            colocated: *colocated,
            tls: *tls,
        };
        if let Some(&declared) = self.declarations.symbols.get(&key) {
            return declared;
        }
        let imported = self.target.create_global_value(data);
        self.declarations.symbols.insert(key, imported);
        imported
    }
}

impl InstructionMapper for Copier<'_> {
    #[inline]
    fn map_value(&mut self, value: Value) -> Value {
        match self.values[value].expand() {
            Some(copy) => copy,
            None => {
                // `copy_blocks` comes back to this instruction.
                self.has_forward_reference = true;
                value
            }
        }
    }

    fn map_value_list(&mut self, list: ValueList) -> ValueList {
        let values = list.as_slice(&self.source.dfg.value_lists);
        let copies: SmallVec<[Value; 8]> =
            values.iter().map(|&value| self.map_value(value)).collect();
        ValueList::from_slice(&copies, &mut self.target.dfg.value_lists)
    }

    fn map_global_value(&mut self, global: GlobalValue) -> GlobalValue {
        // A global may be computed from another. Import the whole chain, from its root.
        let mut chain = vec![self.source.global_values[global].clone()];
        while let Some(
            &(GlobalValueData::Load { base, .. } | GlobalValueData::IAddImm { base, .. }),
        ) = chain.last()
        {
            chain.push(self.source.global_values[base].clone());
        }
        let mut imported = global;
        for mut data in chain.into_iter().rev() {
            match &mut data {
                GlobalValueData::Load { base, flags, .. } => {
                    *base = imported;
                    *flags = self.map_mem_flags(*flags);
                }
                GlobalValueData::IAddImm { base, .. } => *base = imported,
                _ => {}
            }
            imported = self.import_global(data);
        }
        imported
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
            ExceptionTableItem::Context(value) => {
                ExceptionTableItem::Context(self.map_value(value))
            }
        });
        let table = ExceptionTableData::new(signature, normal_return, items);
        self.target.dfg.exception_tables.push(table)
    }

    fn map_block_call(&mut self, call: BlockCall) -> BlockCall {
        let pool = &self.source.dfg.value_lists;
        let block = self.map_block(call.block(pool));
        let args: edges::Args = call
            .args(pool)
            .map(|arg| arg.map_value(|value| self.map_value(value)))
            .collect();
        self.target.dfg.block_call(block, &args)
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
        let name = calls::import_name(self.target, self.source, name);
        let signature = self.map_sig_ref(signature);
        let key = FunctionKey {
            name: name.clone(),
            signature,
            colocated,
            patchable,
        };
        let imported = match self.declarations.functions.entry(key) {
            Entry::Occupied(declared) => *declared.get(),
            Entry::Vacant(entry) => {
                let data = ExtFuncData {
                    name,
                    signature,
                    colocated,
                    patchable,
                };
                *entry.insert(self.target.import_function(data))
            }
        };
        self.functions[callee] = imported.into();
        imported
    }

    fn map_sig_ref(&mut self, signature: SigRef) -> SigRef {
        let signature = &self.source.dfg.signatures[signature];
        let signatures = &mut self.declarations.signatures;
        if let Some(&declared) = signatures.get(signature) {
            return declared;
        }
        let imported = self.target.import_signature(signature.clone());
        signatures.insert(signature.clone(), imported);
        imported
    }

    fn map_stack_slot(&mut self, slot: StackSlot) -> StackSlot {
        if let Some(imported) = self.slots[slot].expand() {
            return imported;
        }
        let data = self.source.sized_stack_slots[slot].clone();
        let imported = self.target.create_sized_stack_slot(data);
        self.slots[slot] = imported.into();
        imported
    }

    fn map_dynamic_stack_slot(&mut self, _: ir::DynamicStackSlot) -> ir::DynamicStackSlot {
        unreachable!("functions with dynamic vectors are left alone")
    }

    fn map_constant(&mut self, constant: ir::Constant) -> ir::Constant {
        super::constant::intern(self.target, self.source.dfg.constants.get(constant).clone())
    }

    fn map_immediate(&mut self, immediate: ir::Immediate) -> ir::Immediate {
        let data = self.source.dfg.immediates[immediate].clone();
        self.target.dfg.immediates.push(data)
    }

    fn map_mem_flags(&mut self, flags: MemFlags) -> MemFlags {
        if let Some(imported) = self.flags[flags].expand() {
            return imported;
        }
        let mut data = self.source.dfg.mem_flags[flags];
        if self.dropped.invariance {
            data = normalize::weakened(data, false);
        }
        if self.dropped.regions {
            data = data.with_alias_region(None);
        }
        if let Some(region) = data.alias_region() {
            let region = self.source.dfg.alias_regions[region].clone();
            let imported_region = self.target.dfg.alias_regions.insert(region);
            data = data.with_alias_region(Some(imported_region));
        }
        // `normalize::obstacle` and `Splicer::obstacle` keep the table far from full.
        let imported = self.target.dfg.mem_flags.insert_unchecked(data);
        self.flags[flags] = imported.into();
        imported
    }
}
