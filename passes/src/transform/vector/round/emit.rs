//! Writes the instructions of a round.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Opcode, Type, Value};
use cranelift_codegen::packed_option::PackedOption;
use smallvec::SmallVec;

use super::memory::piece_type;
use super::{Effect, OpId, OpKind, Piece, Round, State, masked};
use crate::clif::constant::{self, Constant};
use crate::clif::edges::Args;
use crate::clif::emit::{as_args, bitcast, enter_with_params, inst, new_blocks};
use crate::transform::vector::kernel::Place;

/// Writes any number of copies of one round.
pub struct Emitter<'a> {
    round: &'a Round,
    /// The value of each invariant, and of what the latest copy has computed.
    values: SecondaryMap<OpId, PackedOption<Value>>,
}

/// Which iterations a copy of the round does.
#[derive(Clone, Copy)]
pub struct Position<'a> {
    /// The address of each array in some iteration.
    pub addresses: &'a [Value],
    /// How many iterations after that one the copy starts.
    pub ahead: u32,
}

/// The operands of a load or store.
#[derive(Clone, Copy)]
pub struct Address {
    pub flags: MemFlagsData,
    pub base: Value,
    pub offset: i32,
}

impl<'a> Emitter<'a> {
    /// Writes the invariants. `bases` has the address of each array in the first iteration.
    pub fn new(round: &'a Round, at: &mut FuncCursor, bases: &[Value]) -> Self {
        let mut emitter = Self {
            round,
            values: SecondaryMap::new(),
        };
        let first = Position {
            addresses: bases,
            ahead: 0,
        };
        emitter.ops(at, &round.schedule.setup, first);
        emitter
    }

    /// What the first round must be given.
    pub fn initial_states(&self) -> Vec<Value> {
        self.states()
            .map(|state| self.value(state.initial))
            .collect()
    }

    /// Returns which of the states is the kernel's carried value at `index`, which is live out.
    pub fn state_of_carried(&self, index: usize) -> usize {
        let states = &self.round.schedule.states;
        states.binary_search(&index).expect("the state is live")
    }

    /// Begins a copy of the round. Returns the flag that says that it must not go on, if it has one.
    pub fn begin(
        &mut self,
        at: &mut FuncCursor,
        position: Position,
        states: &[Value],
    ) -> Option<Value> {
        for (state, &value) in self.states().zip(states) {
            self.values[state.op] = value.into();
        }
        self.ops(at, &self.round.schedule.test, position);
        self.round.exit.map(|exit| self.value(exit))
    }

    /// Writes the rest of the copy, and returns the states for the next. If the round has branches
    /// the cursor must be at the bottom of a block, and ends at the bottom of another.
    pub fn finish(&mut self, at: &mut FuncCursor, position: Position) -> Vec<Value> {
        self.ops(at, &self.round.schedule.body, position);
        if let Some(update) = self.round.update {
            self.update_rare_states(at, position, update);
        }
        for effect in &self.round.effects {
            self.effect(at, effect, position);
        }
        let next = |state: &State| if state.is_rare { state.op } else { state.next };
        self.states().map(|state| self.value(next(state))).collect()
    }

    /// What the latest copy has for the accumulator at `index`.
    pub fn parts(&self, index: usize) -> impl Iterator<Item = Value> {
        let parts = &self.round.accumulators[index].parts;
        parts.iter().map(|&part| self.value(part))
    }

    fn states(&self) -> impl Iterator<Item = &'a State> + use<'a> {
        let round = self.round;
        round
            .schedule
            .states
            .iter()
            .map(|&index| &round.states[index])
    }

    fn value(&self, op: OpId) -> Value {
        self.values[op].expect("operands come first")
    }

    /// Goes through the lanes one by one if `update` is set. Each rare state then has its next value.
    fn update_rare_states(&mut self, at: &mut FuncCursor, position: Position, update: OpId) {
        let rare: Vec<&State> = self.states().filter(|state| state.is_rare).collect();
        let [updates, join] = new_blocks(at);
        let unchanged: Args = rare
            .iter()
            .map(|state| self.value(state.op).into())
            .collect();
        at.ins()
            .brif(self.value(update), updates, &[], join, &unchanged);
        at.func.layout.set_cold(updates);

        at.goto_bottom(updates);
        self.ops(at, &self.round.schedule.rare, position);
        let changed: Vec<Value> = rare.iter().map(|state| self.value(state.next)).collect();
        at.ins().jump(join, &as_args(&changed));
        for (state, merged) in rare.iter().zip(enter_with_params(at, join, &changed)) {
            self.values[state.op] = merged.into();
        }
    }

    fn address(&self, place: Place, position: Position) -> Address {
        let array = self.round.arrays[place.array];
        Address {
            flags: array.flags,
            base: position.addresses[place.array],
            offset: place.offset + (array.step * i64::from(position.ahead)) as i32,
        }
    }

    fn ops(&mut self, at: &mut FuncCursor, ops: &[OpId], position: Position) {
        for &op in ops {
            self.values[op] = self.op(at, op, position).into();
        }
    }

    fn op(&self, at: &mut FuncCursor, op: OpId, position: Position) -> Value {
        let node = &self.round.ops[op].node;
        let ty = node.ty;
        let args: SmallVec<[Value; 3]> = node.operands.iter().map(|&x| self.value(x)).collect();
        match node.kind {
            OpKind::Constant(bits) if ty.is_vector() => {
                let bytes = &bits.to_le_bytes()[..ty.bytes() as usize];
                let handle = constant::intern(at.func, bytes.into());
                at.ins().vconst(ty, handle)
            }
            OpKind::Constant(bits) => Constant::new(ty, bits).materialize(at),
            OpKind::Value(value) => value,
            OpKind::State(_) => self.value(op),
            OpKind::Inst(opcode) => inst(at, opcode, ty, &args),
            OpKind::Compare(cond) => at.ins().icmp(cond, args[0], args[1]),
            OpKind::FloatCompare(cond) => at.ins().fcmp(cond, args[0], args[1]),
            OpKind::Shuffle(mask) => {
                let mask = at.func.dfg.immediates.push(mask[..].into());
                at.ins().shuffle(args[0], args[1], mask)
            }
            OpKind::Extract(lane) => at.ins().extractlane(args[0], lane),
            OpKind::Insert(lane) => at.ins().insertlane(args[0], args[1], lane),
            OpKind::Load(opcode, place) => load(at, opcode, ty, self.address(place, position)),
            OpKind::InitialLoad(place) => load(at, Opcode::Load, ty, self.address(place, position)),
            OpKind::Gather(flags) => at.ins().load(ty, flags, args[0], 0),
            OpKind::MaskedLoad(piece) => {
                let address = self.address(piece.place, position);
                masked::load(at, piece, address, ty, args[0])
            }
        }
    }

    fn effect(&self, at: &mut FuncCursor, effect: &Effect, position: Position) {
        match *effect {
            Effect::Store(piece, value) => {
                let address = self.address(piece.place, position);
                store_piece(at, piece, address, self.value(value));
            }
            Effect::MaskedStore { piece, value, bits } => {
                let address = self.address(piece.place, position);
                masked::store(at, piece, address, self.value(value), self.value(bits));
            }
            Effect::Scatter {
                address,
                flags,
                value,
            } => {
                at.ins()
                    .store(flags, self.value(value), self.value(address), 0);
            }
        }
    }
}

pub fn load(at: &mut FuncCursor, opcode: Opcode, ty: Type, address: Address) -> Value {
    let Address {
        flags,
        base,
        offset,
    } = address;
    match opcode {
        Opcode::Uload8x8 => at.ins().uload8x8(flags, base, offset),
        Opcode::Sload8x8 => at.ins().sload8x8(flags, base, offset),
        Opcode::Uload16x4 => at.ins().uload16x4(flags, base, offset),
        Opcode::Sload16x4 => at.ins().sload16x4(flags, base, offset),
        Opcode::Uload32x2 => at.ins().uload32x2(flags, base, offset),
        Opcode::Sload32x2 => at.ins().sload32x2(flags, base, offset),
        _ => at.ins().load(ty, flags, base, offset),
    }
}

/// Stores a scalar, or as much of a vector as `piece` has room for.
pub fn store_piece(at: &mut FuncCursor, piece: Piece, address: Address, mut value: Value) {
    let size = at.func.dfg.value_type(value).bytes();
    if size > piece.bytes() {
        let ty = piece_type(piece.bytes()).by(size / piece.bytes());
        let pieces = bitcast(at, value, ty.expect("pieces make a vector"));
        value = at.ins().extractlane(pieces, 0);
    }
    at.ins()
        .store(address.flags, value, address.base, address.offset);
}
