//! Follows the addresses of stack slots, and the function's parameters, to their uses.
//!
//! A pointer is followed through additions, `select` and block parameters. Any use that is not
//! understood lets its base escape, so every access to a base that has not escaped is a known one.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{
    Block, DebugTag, Function, Inst, InstructionData, Opcode, StackSlot, Value, types,
};

use crate::analysis::control::ControlFlow;
use crate::clif;
use crate::clif::access::{Access, BulkWrite};
use crate::clif::constant::Constant;
use crate::clif::edges;
use crate::program::Scope;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Base {
    Slot(StackSlot),
    /// The function's parameter at this position, which may well be no pointer at all.
    Param(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer {
    pub base: Base,
    /// `None` if it is not a constant.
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
}

impl Pointers {
    /// Whether any value may point into a slot.
    pub fn has_any(&self) -> bool {
        self.pointers.keys().len() != 0
    }

    /// Follows slots alone.
    pub fn to_slots(func: &Function, cfg: &ControlFlow, scope: &Scope) -> Self {
        let mut this = Self {
            pointers: SecondaryMap::new(),
            slots: SecondaryMap::new(),
            params: Vec::new(),
        };
        if uses_slots(func) {
            this.follow(func, cfg, scope);
        }
        this
    }

    pub fn to_slots_and_params(func: &Function, cfg: &ControlFlow, scope: &Scope) -> Self {
        let mut this = Self {
            pointers: SecondaryMap::new(),
            slots: SecondaryMap::new(),
            params: Vec::new(),
        };
        for (position, &param) in func.dfg.block_params(cfg.entry()).iter().enumerate() {
            let could_point = matches!(func.dfg.value_type(param), types::I32 | types::I64);
            this.pointers[param] = could_point.then_some(Pointer {
                base: Base::Param(position as u16),
                offset: Some(0),
            });
            this.params
                .push(if could_point { Usage::NONE } else { Usage::ANY });
        }
        this.follow(func, cfg, scope);
        this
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
        }
    }

    fn note(&mut self, value: Value, usage: Usage) {
        match self.pointers[value].map(|pointer| pointer.base) {
            Some(Base::Slot(slot)) => self.slots[slot].add(usage),
            Some(Base::Param(position)) => self.params[usize::from(position)].add(usage),
            None => {}
        }
    }

    fn follow(&mut self, func: &Function, cfg: &ControlFlow, scope: &Scope) {
        self.pointers.resize(func.dfg.num_values());
        for (slot, _) in func
            .sized_stack_slots
            .iter()
            .filter(|(_, data)| data.key.is_some())
        {
            self.slots[slot] = Usage::ANY;
        }
        for &block in cfg.order() {
            self.guess_params(func, cfg, block);
            func.layout
                .block_insts(block)
                .for_each(|inst| self.visit(func, scope, inst));
        }
        // A wrong guess, or a pointer that meets something else, lets both sides escape.
        for &block in &cfg.order()[1..] {
            if func.dfg.num_block_params(block) == 0 {
                continue;
            }
            for edge in cfg.incoming(block) {
                for (arg, &param) in edge.args(func).zip(func.dfg.block_params(block)) {
                    let base = |value: Value| self.pointers[value].map(|pointer| pointer.base);
                    if arg.as_value().and_then(base) != base(param) {
                        arg.as_value()
                            .into_iter()
                            .chain([param])
                            .for_each(|value| self.note(value, Usage::ANY));
                    }
                }
            }
        }
    }

    /// Supposes that retreating edges, whose arguments are not known yet, keep each parameter's
    /// base.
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
                guess = match edge.value(func, position) {
                    Some(arg) if arg == param => guess,
                    _ if cfg.retreats(edge.from, block) => Some(Pointer {
                        offset: None,
                        ..pointer
                    }),
                    arg => arg.and_then(|arg| either(pointer, self.pointers[arg]?)),
                };
            }
            self.pointers[param] = guess;
        }
    }

    fn visit(&mut self, func: &Function, scope: &Scope, inst: Inst) {
        let mut define = |pointer| self.pointers[func.dfg.first_result(inst)] = pointer;
        match func.dfg.insts[inst] {
            InstructionData::StackAddr {
                stack_slot, offset, ..
            } => {
                define(Some(Pointer {
                    base: Base::Slot(stack_slot),
                    offset: Some(offset.into()),
                }));
            }
            InstructionData::Load { .. } | InstructionData::Store { .. }
                if scope.is_volatile(func, inst) =>
            {
                func.dfg
                    .inst_args(inst)
                    .iter()
                    .for_each(|&operand| self.note(operand, Usage::ANY));
            }
            InstructionData::Load { arg, .. } => self.note(arg, Usage::READ),
            InstructionData::Store {
                args: [value, address],
                ..
            } => {
                self.note(value, Usage::ANY);
                self.note(address, Usage::WRITTEN);
            }
            InstructionData::Binary {
                opcode: opcode @ (Opcode::Iadd | Opcode::Isub),
                args: [x, y],
            } => {
                if self.pointers[x].is_none() && self.pointers[y].is_none() {
                    return;
                }
                let rank = |value: Value| {
                    self.pointers[value].map(|pointer| matches!(pointer.base, Base::Slot(_)))
                };
                let (start, distance) = if opcode == Opcode::Iadd && rank(y) > rank(x) {
                    (y, x)
                } else {
                    (x, y)
                };
                if let Some(pointer) = self.pointers[start] {
                    let distance =
                        Constant::of(func, distance).and_then(|c| i32::try_from(c.signed()).ok());
                    let step = if opcode == Opcode::Iadd {
                        i32::checked_add
                    } else {
                        i32::checked_sub
                    };
                    let offset = pointer
                        .offset
                        .zip(distance)
                        .and_then(|(offset, distance)| step(offset, distance));
                    self.pointers[func.dfg.first_result(inst)] =
                        Some(Pointer { offset, ..pointer });
                }
                // The difference of two pointers can carry either into the other's base.
                if opcode == Opcode::Isub && self.pointers[distance].is_some() {
                    self.note(start, Usage::ANY);
                }
                self.note(distance, Usage::ANY);
            }
            InstructionData::Ternary {
                opcode: Opcode::Select,
                args: [_, x, y],
            } => {
                let merged = self.pointers[x]
                    .zip(self.pointers[y])
                    .and_then(|(x, y)| either(x, y));
                self.pointers[func.dfg.first_result(inst)] = merged;
                [x, y]
                    .into_iter()
                    .filter(|_| merged.is_none())
                    .for_each(|arm| self.note(arm, Usage::ANY));
            }
            InstructionData::Unary { arg, .. } => self.note(arg, Usage::ANY),
            InstructionData::IntCompare { args, .. } => {
                let [x, y] = args.map(|arg| self.pointers[arg].map(|pointer| pointer.base));
                if x != y && Constant::of(func, args[1]).is_none() {
                    args.into_iter().for_each(|arg| {
                        self.note(
                            arg,
                            Usage {
                                compared: true,
                                ..Usage::NONE
                            },
                        )
                    });
                }
            }
            InstructionData::UnaryImm { .. }
            | InstructionData::Jump { .. }
            | InstructionData::Brif { .. } => {}
            data if data.opcode().is_call() || data.opcode() == Opcode::SequencePoint => {
                self.visit_call(func, scope, inst)
            }
            _ => func
                .dfg
                .inst_args(inst)
                .iter()
                .for_each(|&operand| self.note(operand, Usage::ANY)),
        }
    }

    fn visit_call(&mut self, func: &Function, scope: &Scope, inst: Inst) {
        edges::contexts(func, inst).for_each(|context| self.note(context, Usage::ANY));
        for (position, &operand) in func.dfg.inst_args(inst).iter().enumerate() {
            if self.pointers[operand].is_some() {
                self.note(operand, scope.summary(func, inst).param(position));
            }
        }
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

fn either(x: Pointer, y: Pointer) -> Option<Pointer> {
    (x.base == y.base).then_some(Pointer {
        offset: x.offset.filter(|_| x.offset == y.offset),
        ..x
    })
}

/// Whether any instruction takes the address of a slot. One that has been promoted stays declared.
fn uses_slots(func: &Function) -> bool {
    let is_address = |inst| matches!(func.dfg.insts[inst], InstructionData::StackAddr { .. });
    !func.sized_stack_slots.is_empty() && clif::insts(func).any(is_address)
}
