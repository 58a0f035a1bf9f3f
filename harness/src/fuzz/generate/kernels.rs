//! Array kernels: loops over arrays that may overlap, with affine subscripts, checks, cells and
//! reductions.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I64};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Opcode, Type, Value};
use cranelift_frontend::Variable;

use super::Generator;
use super::memory::Object;

/// What the loops of one kernel share.
struct Kernel {
    ty: Type,
    arrays: Vec<Object>,
    /// Two values of the elements' type that no loop changes, and a small `i64`.
    factors: [Value; 2],
    shift: Value,
    length: Value,
    switch: Value,
    total: Variable,
    /// Whether it keeps to what vectors can do.
    is_plain: bool,
}

impl Generator<'_> {
    pub(super) fn kernel(&mut self) {
        let ty = Some(self.some_type())
            .filter(|ty| ty.bits() <= 64)
            .unwrap_or(I64);
        let arrays = (0..self.rng.u8(1..4)).map(|_| self.array(ty)).collect();
        let (factors, shift, switch) = (
            [self.leaf(ty), self.literal(ty)],
            self.small(I64, 3),
            self.condition(),
        );
        let length = if self.one_in(2) {
            self.small(I64, 31)
        } else {
            self.leaf(I64)
        };
        let total = self.new_variable(factors[0]);
        let kernel = Kernel {
            ty,
            arrays,
            factors,
            shift,
            length,
            switch,
            total,
            is_plain: self.one_in(2),
        };
        let (most, seed) = (self.pick(&[7, 15, 31, 31]), self.rng.u64(..));
        for _ in 0..self.pick(&[1, 1, 2, 3]) {
            let seed = if self.one_in(4) {
                self.rng.u64(..)
            } else {
                seed
            };
            let count = self.replay(seed, |this| this.count_over_indices(most));
            let walker = &mut Some(self.new_variable(kernel.arrays[0].address));
            self.repeat(count, |this, _| {
                (0..this.rng.u8(1..4)).for_each(|_| this.kernel_statement(&kernel, walker))
            });
        }
        let total = self.builder.use_var(total);
        self.assign(total);
    }

    /// Room for at least 36 elements.
    pub(super) fn array(&mut self, ty: Type) -> Object {
        let roomy: Vec<_> = self
            .slots
            .iter()
            .copied()
            .filter(|&(_, size)| size >= 36 * ty.bytes())
            .collect();
        if !roomy.is_empty() && self.one_in(2) {
            let (slot, size) = self.pick(&roomy);
            return Object {
                address: self.builder.ins().stack_addr(I64, slot, 0),
                size,
                flags: MemFlagsData::new(),
            };
        }
        let number = self.pick(&[0, 0, 0, 1, 2]);
        let (area, stride) = (
            self.area(number),
            self.pick(&[1, ty.bytes(), ty.bytes(), 64]),
        );
        let distance = self.small(I64, 7);
        let distance = self.builder.ins().imul_imm_u(distance, i64::from(stride));
        Object {
            address: self.builder.ins().iadd(area.address, distance),
            size: area.size - 7 * stride,
            ..area
        }
    }

    fn kernel_statement(&mut self, kernel: &Kernel, walker: &mut Option<Variable>) {
        let value = self.element_expression(kernel, walker, 2);
        let [then, join] = self.blocks();
        let is_conditional = !kernel.is_plain && self.one_in(4);
        if is_conditional {
            let condition = if self.one_in(2) {
                kernel.switch
            } else {
                self.condition()
            };
            self.builder.ins().brif(condition, then, &[], join, &[]);
            self.builder.switch_to_block(then);
        }
        match self.rng.u8(..6) {
            0 => {
                let total = self.builder.use_var(kernel.total);
                let total = self.combine(total, value);
                self.builder.def_var(kernel.total, total);
            }
            kind => {
                let (flags, address, offset) = self.element(kernel, walker);
                let old =
                    (kind == 1).then(|| self.builder.ins().load(kernel.ty, flags, address, offset));
                let value = old.map_or(value, |old| self.combine(old, value));
                self.builder.ins().store(flags, value, address, offset);
            }
        }
        if is_conditional {
            self.fall_into(join);
        }
    }

    fn combine(&mut self, x: Value, y: Value) -> Value {
        use Opcode::*;
        let ty = self.type_of(x);
        if ty.is_int() && self.one_in(8) {
            let (cond, other) = (self.some_condition_code(), self.pick(&[x, y]));
            let holds = self.builder.ins().icmp(cond, x, y);
            return self.builder.ins().select(holds, other, x);
        }
        let opcode = if ty.is_float() {
            self.pick(&[Fadd, Fsub, Fmul, Fdiv])
        } else {
            self.pick(&[Iadd, Iadd, Iadd, Isub, Imul, Band, Bor, Bxor, Umin, Smax])
        };
        let (inst, dfg) = self.builder.ins().Binary(opcode, ty, x, y);
        dfg.first_result(inst)
    }

    fn element_expression(
        &mut self,
        kernel: &Kernel,
        walker: &mut Option<Variable>,
        depth: u32,
    ) -> Value {
        match self.rng.u8(..if depth == 0 { 6 } else { 11 }) {
            0 => self.pick(&kernel.factors),
            1 => self.convert(self.indices[self.indices.len() - 1].0, kernel.ty),
            2..6 => {
                let (flags, address, offset) = self.element(kernel, walker);
                self.builder.ins().load(kernel.ty, flags, address, offset)
            }
            6 if kernel.ty.is_int() => {
                let (x, amount) = (
                    self.element_expression(kernel, walker, depth - 1),
                    self.rng.i64(0..10),
                );
                if self.one_in(2) {
                    self.builder.ins().ushr_imm_u(x, amount)
                } else {
                    self.builder.ins().ishl_imm_u(x, amount)
                }
            }
            _ => {
                let [x, y] = [(); 2].map(|()| self.element_expression(kernel, walker, depth - 1));
                self.combine(x, y)
            }
        }
    }

    /// The flags, address and offset of an access.
    fn element(
        &mut self,
        kernel: &Kernel,
        walker: &mut Option<Variable>,
    ) -> (MemFlagsData, Value, i32) {
        let (size, (counter, limit)) = (kernel.ty.bytes(), self.indices[self.indices.len() - 1]);
        let mut array = self.pick(&kernel.arrays);
        let (room, kind) = (
            array.size / size,
            self.rng.u8(..if kernel.is_plain { 9 } else { 16 }),
        );
        let (address, offset) = match kind {
            // It is advanced at most once in an iteration, so it stays within its array.
            0 if let Some(variable) = walker.take() => {
                let here = self.builder.use_var(variable);
                let next = self.builder.ins().iadd_imm_u(here, i64::from(size));
                self.builder.def_var(variable, next);
                array = kernel.arrays[0];
                (here, 0)
            }
            _ => {
                let index = self.subscript(kernel, counter, limit, room, kind);
                let distance = self.builder.ins().imul_imm_u(index, i64::from(size));
                (
                    self.builder.ins().iadd(array.address, distance),
                    if self.one_in(4) { size as i32 } else { 0 },
                )
            }
        };
        self.relocate();
        let may_trap = self.taste.traps && !kernel.is_plain && self.one_in(3);
        (
            if may_trap {
                array.flags
            } else {
                array.flags.with_notrap()
            },
            address,
            offset,
        )
    }

    /// An `i64` below `room - 1`, for a `counter` below `limit`.
    fn subscript(
        &mut self,
        kernel: &Kernel,
        counter: Value,
        limit: u32,
        room: u32,
        kind: u8,
    ) -> Value {
        let (ty, constant) = (self.type_of(counter), self.rng.i64(0..3));
        let shift = if self.one_in(3) && room >= limit + 5 {
            self.resize(kernel.shift, ty)
        } else {
            self.number(ty, constant.into())
        };
        let narrow = match kind {
            8 | 9 => shift,
            10 if room > 3 * limit + 4 => {
                let stride = self.rng.i64(2..4);
                let scaled = self.builder.ins().imul_imm_u(counter, stride);
                self.builder.ins().iadd(scaled, shift)
            }
            11 => {
                let last = self.builder.ins().iadd_imm_u(shift, i64::from(limit) - 1);
                self.builder.ins().isub(last, counter)
            }
            12 if room > 3 * limit => {
                let stride = self.resize(kernel.shift, ty);
                self.builder.ins().imul(counter, stride)
            }
            // It may wrap.
            13 | 14 if room > 257 => {
                let (byte, start) = (self.resize(counter, I8), self.rng.i64(100..256));
                let byte = self.builder.ins().iadd_imm_u(byte, start);
                let wide = if kind == 13 {
                    self.builder.ins().uextend(I64, byte)
                } else {
                    self.builder.ins().sextend(I64, byte)
                };
                self.builder
                    .ins()
                    .iadd_imm_u(wide, if kind == 13 { 0 } else { 128 })
            }
            _ => self.builder.ins().iadd(counter, shift),
        };
        if self.taste.traps && self.one_in(4) {
            let (length, cond) = (
                self.resize(kernel.length, self.type_of(narrow)),
                self.some_condition_code(),
            );
            let is_inside = self.builder.ins().icmp(
                if self.rng.bool() {
                    cond
                } else {
                    IntCC::UnsignedLessThan
                },
                narrow,
                length,
            );
            self.check(is_inside);
        }
        if self.type_of(narrow) != I64 && self.one_in(2) {
            self.builder.ins().sextend(I64, narrow)
        } else {
            self.resize(narrow, I64)
        }
    }
}
