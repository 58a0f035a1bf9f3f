//! Follows the addresses of stack slots, the function's parameters, and the pointers that are
//! declared `noalias`, to their uses.
//!
//! ```text
//! v1 = stack_addr ss0+4         ss0, at 4
//! v2 = iadd v1, v0              ss0, at an unknown offset
//! v3 = load v2                  ss0 is read
//! store v1, v0                  ss0 escapes
//! ```
//!
//! A pointer is followed through additions, `select` and block parameters. Any use that is not
//! understood lets its base escape, so every access to a base that has not escaped is a known one.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{
    Block, DebugTag, Function, Inst, InstructionData, Opcode, StackSlot, Value, types,
};
use rustc_hash::FxHashMap;

use crate::analysis::control::ControlFlow;
use crate::clif;
use crate::clif::access::{Access, BulkWrite};
use crate::clif::constant::Constant;
use crate::clif::{calls, edges};
use crate::program::Scope;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Base {
    Slot(StackSlot),
    /// The function's parameter at this position, which may well be no pointer at all.
    Param(u16),
    /// A parameter or a call's result that is declared `noalias`.
    NoAlias(Value),
}

impl Base {
    /// Whether it is a slot or an allocation of `func`, whose place a pass may choose.
    fn is_made_by(self, func: &Function) -> bool {
        match self {
            Self::Slot(_) => true,
            Self::Param(_) => false,
            Self::NoAlias(value) => func.dfg.value_def(value).inst().is_some(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer {
    pub base: Base,
    /// The distance from `base` in bytes. `None` if it is not a constant.
    pub offset: Option<i32>,
}

/// What is done with the pointers to one base.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub read: bool,
    pub written: bool,
    /// A pointer goes where it cannot be followed: into memory, a result, or unknown code.
    pub escapes: bool,
    /// A pointer is compared with something that may have another base.
    pub compared: bool,
}

impl Usage {
    pub const ANY: Self = Self {
        read: true,
        written: true,
        escapes: true,
        compared: true,
    };
    pub const NONE: Self = Self {
        read: false,
        written: false,
        escapes: false,
        compared: false,
    };
    pub const READ: Self = Self {
        read: true,
        ..Self::NONE
    };
    pub const WRITTEN: Self = Self {
        written: true,
        ..Self::NONE
    };
    pub const ESCAPES: Self = Self {
        escapes: true,
        ..Self::COMPARED
    };
    const COMPARED: Self = Self {
        compared: true,
        ..Self::NONE
    };

    pub fn add(&mut self, other: Self) {
        self.read |= other.read;
        self.written |= other.written;
        self.escapes |= other.escapes;
        self.compared |= other.compared;
    }
}

#[derive(PartialEq)]
pub struct Pointers {
    pointers: SecondaryMap<Value, Option<Pointer>>,
    slots: SecondaryMap<StackSlot, Usage>,
    params: Vec<Usage>,
    /// The `NoAlias` bases. `None` if they are not followed.
    noalias: Option<FxHashMap<Value, Usage>>,
    users: Vec<Inst>,
}

impl Pointers {
    /// Whether any value may point into a slot.
    pub fn has_slot_pointers(&self) -> bool {
        self.pointers.keys().len() != 0
    }

    /// The instructions that may make or use a pointer, other than by passing it along an edge.
    /// They are in the order of `ControlFlow::order`.
    pub fn users(&self) -> &[Inst] {
        &self.users
    }

    fn empty() -> Self {
        Self {
            pointers: SecondaryMap::new(),
            slots: SecondaryMap::new(),
            params: Vec::new(),
            noalias: None,
            users: Vec::new(),
        }
    }

    /// Follows slots, and the pointers that are declared `noalias`.
    pub fn to_slots(func: &Function, cfg: &ControlFlow, scope: &Scope) -> Self {
        let mut pointers = Self::empty();
        let has_noalias = has_noalias_pointers(func, scope);
        if has_noalias || uses_slots(func) {
            pointers.allocate_tables(func);
            pointers.noalias = has_noalias.then(FxHashMap::default);
            pointers.add_noalias(func, scope, func.dfg.block_params(cfg.entry()));
            pointers.follow(func, cfg, scope);
        }
        pointers
    }

    /// Follows slots, and each parameter whose type can hold an address.
    pub fn to_slots_and_params(func: &Function, cfg: &ControlFlow, scope: &Scope) -> Self {
        let mut pointers = Self::empty();
        pointers.allocate_tables(func);
        let params = func.dfg.block_params(cfg.entry());
        pointers.params = vec![Usage::NONE; params.len()];
        for (position, &param) in params.iter().enumerate() {
            if matches!(func.dfg.value_type(param), types::I32 | types::I64) {
                pointers.pointers[param] = Some(Pointer {
                    base: Base::Param(position as u16),
                    offset: Some(0),
                });
            } else {
                pointers.params[position] = Usage::ANY;
            }
        }
        pointers.follow(func, cfg, scope);
        pointers
    }

    fn allocate_tables(&mut self, func: &Function) {
        self.pointers.resize(func.dfg.num_values());
        self.slots.resize(func.sized_stack_slots.len());
        self.users.reserve(func.dfg.num_insts() / 2);
    }

    /// Makes a base of each of `values` that is declared `noalias`.
    fn add_noalias(&mut self, func: &Function, scope: &Scope, values: &[Value]) {
        let Some(usages) = &mut self.noalias else {
            return;
        };
        for &value in values {
            let is_pointer = matches!(func.dfg.value_type(value), types::I32 | types::I64);
            if is_pointer && scope.is_noalias(func, value) {
                usages.insert(value, Usage::NONE);
                self.pointers[value] = Some(Pointer {
                    base: Base::NoAlias(value),
                    offset: Some(0),
                });
            }
        }
    }

    /// Where `value` points. Once a base has escaped, an unknown offset may lead out of it (it may
    /// be the distance to something else), so such a pointer is not reported.
    pub fn get(&self, value: Value) -> Option<Pointer> {
        self.pointers[value]
            .filter(|pointer| pointer.offset.is_some() || !self.usage(pointer.base).escapes)
    }

    /// The slot that `value` points into, if every access to it is known.
    pub fn private_slot(&self, value: Value) -> Option<StackSlot> {
        match self.pointers[value]?.base {
            Base::Slot(slot) if !self.slots[slot].escapes => Some(slot),
            _ => None,
        }
    }

    /// The slot and offset that `access` reaches, if it lies wholly within one and so cannot fault.
    pub fn place_in_slot(&self, func: &Function, access: &Access) -> Option<(StackSlot, u32)> {
        self.range_in_slot(func, access.address, access.offset, access.ty.bytes())
    }

    /// The slot and offset of the `size` bytes at `address + offset`, if they lie wholly within
    /// one.
    pub fn range_in_slot(
        &self,
        func: &Function,
        address: Value,
        offset: i32,
        size: u32,
    ) -> Option<(StackSlot, u32)> {
        let Pointer {
            base: Base::Slot(slot),
            offset: Some(start),
        } = self.pointers[address]?
        else {
            return None;
        };
        let start = u32::try_from(start.checked_add(offset)?).ok()?;
        (start.checked_add(size)? <= func.sized_stack_slots[slot].size).then_some((slot, start))
    }

    pub fn usage(&self, base: Base) -> Usage {
        match base {
            Base::Slot(slot) => self.slots[slot],
            Base::Param(position) => self.params[usize::from(position)],
            Base::NoAlias(value) => match &self.noalias {
                Some(usages) if let Some(&usage) = usages.get(&value) => usage,
                _ => Usage::ANY,
            },
        }
    }

    /// What `value` is computed from, even if that has escaped.
    pub fn base(&self, value: Value) -> Option<Base> {
        self.pointers[value].map(|pointer| pointer.base)
    }

    /// Adds `usage` to the base of `value`, if it has one.
    fn note(&mut self, value: Value, usage: Usage) {
        match self.base(value) {
            Some(Base::Slot(slot)) => self.slots[slot].add(usage),
            Some(Base::Param(position)) => self.params[usize::from(position)].add(usage),
            Some(Base::NoAlias(root)) => {
                let usages = self.noalias.get_or_insert_default();
                usages.entry(root).or_default().add(usage);
            }
            None => {}
        }
    }

    fn escape(&mut self, value: Value) {
        self.note(value, Usage::ANY);
    }

    fn escape_operands(&mut self, func: &Function, inst: Inst) {
        for &operand in func.dfg.inst_args(inst) {
            self.escape(operand);
        }
    }

    fn follow(&mut self, func: &Function, cfg: &ControlFlow, scope: &Scope) {
        // The embedder is told where a slot with a key is, and may do anything to it.
        for (slot, data) in func.sized_stack_slots.iter() {
            if data.key.is_some() {
                self.slots[slot] = Usage::ANY;
            }
        }
        for &block in cfg.order() {
            self.guess_params(func, cfg, block);
            for inst in func.layout.block_insts(block) {
                if self.may_involve_pointer(func, inst) {
                    self.users.push(inst);
                    self.visit(func, scope, inst);
                }
            }
        }
        for &block in &cfg.order()[1..] {
            self.check_params(func, cfg, block);
        }
    }

    /// Merges the pointers that reach the parameters of `block`. The arguments of retreating edges
    /// are not known yet, so they are guessed to keep each parameter's base.
    fn guess_params(&mut self, func: &Function, cfg: &ControlFlow, block: Block) {
        let Some((first, others)) = cfg.incoming(block).split_first() else {
            return;
        };
        let params = func.dfg.block_params(block);
        if params.is_empty() {
            return;
        }
        for (position, (&param, arg)) in params.iter().zip(first.args(func)).enumerate() {
            let mut guess = arg
                .as_value()
                .and_then(|arg| self.pointers[func.dfg.resolve_aliases(arg)]);
            for edge in others {
                let Some(pointer) = guess else { break };
                let arg = edge.value(func, position);
                if arg == Some(param) {
                    continue;
                }
                guess = if cfg.retreats(edge.from, block) {
                    Some(Pointer {
                        offset: None,
                        ..pointer
                    })
                } else {
                    arg.and_then(|arg| merge(pointer, self.pointers[arg]?))
                };
            }
            self.pointers[param] = guess;
        }
    }

    /// A wrong guess, or a pointer that meets something else, lets both sides escape.
    fn check_params(&mut self, func: &Function, cfg: &ControlFlow, block: Block) {
        let params = func.dfg.block_params(block);
        if params.is_empty() {
            return;
        }
        for edge in cfg.incoming(block) {
            for (arg, &param) in edge.args(func).zip(params) {
                let arg = arg.as_value();
                if arg.and_then(|arg| self.base(arg)) == self.base(param) {
                    continue;
                }
                self.escape(param);
                if let Some(arg) = arg {
                    self.escape(arg);
                }
            }
        }
    }

    /// Whether `visit` needs to see `inst`. This is quick, and rules out most instructions.
    fn may_involve_pointer(&self, func: &Function, inst: Inst) -> bool {
        let is_pointer = |value| self.pointers[value].is_some();
        match func.dfg.insts[inst] {
            // `check_params` sees to the arguments of edges.
            InstructionData::UnaryImm { .. }
            | InstructionData::Jump { .. }
            | InstructionData::Brif { .. }
            | InstructionData::CondTrap { .. } => false,
            InstructionData::Unary { arg, .. } | InstructionData::Load { arg, .. } => {
                is_pointer(arg)
            }
            InstructionData::Binary { args: [x, y], .. }
            | InstructionData::IntCompare { args: [x, y], .. }
            | InstructionData::Store { args: [x, y], .. } => is_pointer(x) || is_pointer(y),
            _ => true,
        }
    }

    fn visit(&mut self, func: &Function, scope: &Scope, inst: Inst) {
        match func.dfg.insts[inst] {
            InstructionData::StackAddr {
                stack_slot, offset, ..
            } => {
                self.pointers[func.dfg.first_result(inst)] = Some(Pointer {
                    base: Base::Slot(stack_slot),
                    offset: Some(offset.into()),
                });
            }
            InstructionData::Load { .. } | InstructionData::Store { .. }
                if scope.is_volatile(func, inst) =>
            {
                self.escape_operands(func, inst)
            }
            // These bytes must stay to the end, so their space may not be shared or used again.
            InstructionData::Load { arg, flags, .. }
                if clif::version::freezes_memory(func.dfg.mem_flags[flags])
                    && self.base(arg).is_some_and(|base| base.is_made_by(func)) =>
            {
                self.escape(arg)
            }
            InstructionData::Load { arg, .. } => self.note(arg, Usage::READ),
            InstructionData::Store {
                args: [value, address],
                ..
            } => {
                self.escape(value);
                self.note(address, Usage::WRITTEN);
            }
            InstructionData::Binary {
                opcode: opcode @ (Opcode::Iadd | Opcode::Isub),
                args: [x, y],
            } => self.visit_sum(func, inst, opcode, x, y),
            InstructionData::Ternary {
                opcode: Opcode::Select,
                args: [_, x, y],
            } => {
                let merged = self.pointers[x]
                    .zip(self.pointers[y])
                    .and_then(|(x, y)| merge(x, y));
                self.pointers[func.dfg.first_result(inst)] = merged;
                if merged.is_none() {
                    self.escape(x);
                    self.escape(y);
                }
            }
            InstructionData::IntCompare { args: [x, y], .. } => {
                if self.base(x) != self.base(y) && Constant::of(func, y).is_none() {
                    self.note(x, Usage::COMPARED);
                    self.note(y, Usage::COMPARED);
                }
            }
            data if data.opcode().is_call() || data.opcode() == Opcode::SequencePoint => {
                self.visit_call(func, scope, inst)
            }
            _ => self.escape_operands(func, inst),
        }
    }

    /// Follows a pointer through `iadd x, y` or `isub x, y`.
    fn visit_sum(&mut self, func: &Function, inst: Inst, opcode: Opcode, x: Value, y: Value) {
        let is_addition = opcode == Opcode::Iadd;
        // A slot's address is surely a pointer, whereas a parameter may be a number.
        let certainty = |value| match self.base(value) {
            Some(Base::Slot(_)) => 2,
            Some(Base::Param(_) | Base::NoAlias(_)) => 1,
            None => 0,
        };
        let (start, distance) = if is_addition && certainty(y) > certainty(x) {
            (y, x)
        } else {
            (x, y)
        };

        if let Some(pointer) = self.pointers[start] {
            let constant = Constant::of(func, distance)
                .and_then(|constant| i32::try_from(constant.signed()).ok());
            let offset = match pointer.offset.zip(constant) {
                Some((offset, constant)) if is_addition => offset.checked_add(constant),
                Some((offset, constant)) => offset.checked_sub(constant),
                None => None,
            };
            self.pointers[func.dfg.first_result(inst)] = Some(Pointer { offset, ..pointer });
        }
        // The difference of two pointers can carry either into the other's base.
        if !is_addition && self.pointers[distance].is_some() {
            self.escape(start);
        }
        self.escape(distance);
    }

    fn visit_call(&mut self, func: &Function, scope: &Scope, inst: Inst) {
        for context in edges::contexts(func, inst) {
            self.escape(context);
        }
        if let Some(address) = calls::indirect_callee(func, inst) {
            self.escape(address);
        }
        for (position, &argument) in calls::arguments(func, inst).iter().enumerate() {
            if let Some(base) = self.base(argument) {
                self.note(argument, usage_by_call(func, scope, inst, position, base));
            }
        }
        self.add_noalias(func, scope, func.dfg.inst_results(inst));
        // A copy or a fill returns its destination.
        if let &[result] = func.dfg.inst_results(inst)
            && let Some(write) = BulkWrite::of(func, inst)
        {
            self.pointers[result] = self.pointers[write.to];
        }
        // A collector may read and rewrite what a stack map names, and a debugger what a tag names.
        for entry in func.dfg.user_stack_map_entries(inst).unwrap_or_default() {
            self.slots[entry.slot] = Usage::ANY;
        }
        for tag in func.debug_tags.get(inst) {
            if let DebugTag::StackSlot(slot) = *tag {
                self.slots[slot] = Usage::ANY;
            }
        }
    }
}

/// What `call` does with its argument at `position`, which points to `base`.
fn usage_by_call(func: &Function, scope: &Scope, call: Inst, position: usize, base: Base) -> Usage {
    let usage = scope.summary(func, call).param(position);
    if !matches!(base, Base::NoAlias(_)) {
        return usage;
    }
    let frees = scope.attributes(func, call).and_then(|callee| callee.frees);
    if frees == Some(position) {
        return Usage::WRITTEN;
    }
    // Only this function's own comparisons can hide what a pointer is based on.
    Usage {
        compared: usage.escapes,
        ..usage
    }
}

/// Returns a pointer that stands for both `x` and `y`, if they have one base.
fn merge(x: Pointer, y: Pointer) -> Option<Pointer> {
    if x.base != y.base {
        return None;
    }
    let offset = if x.offset == y.offset { x.offset } else { None };
    Some(Pointer { offset, ..x })
}

/// Whether any instruction takes the address of a slot. One that has been promoted stays declared.
fn uses_slots(func: &Function) -> bool {
    let is_address = |inst| matches!(func.dfg.insts[inst], InstructionData::StackAddr { .. });
    !func.sized_stack_slots.is_empty() && clif::insts(func).any(is_address)
}

fn has_noalias_pointers(func: &Function, scope: &Scope) -> bool {
    if !scope.has_function_attributes() {
        return false;
    }
    let params = func.dfg.block_params(clif::entry(func));
    let returns_noalias = |inst| {
        let callee = scope.attributes(func, inst);
        callee.is_some_and(|callee| callee.has_noalias_result())
    };
    params.iter().any(|&param| scope.is_noalias(func, param))
        || clif::insts(func).any(returns_noalias)
}
