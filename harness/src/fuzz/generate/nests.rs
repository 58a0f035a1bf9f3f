//! Loop nests that pass values through arrays: one nest fills an array, and later ones read it.
//!
//! What is read feeds the starts and bounds of counters, conditions and sums. Counters are of any
//! width and are extended with either sign. Beside them run variables that step, take turns or lag
//! behind.
//!
//! A condition shows a wrong analysis only if it is close to flipping. So each value comes with a
//! sample, a guess at what it is in the first iteration, and is compared with numbers near that.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{InstBuilder, LibCall, MemFlagsData, Opcode, Type, Value};
use cranelift_frontend::Variable;

use super::Generator;
use super::loops::Count;
use super::memory::Object;

/// The elements of each array. A loop over them is too long to be unrolled.
const LENGTH: u32 = 20;
const WIDTHS: [Type; 6] = [I8, I8, I16, I32, I64, I64];

#[derive(Clone, Copy)]
struct Term {
    value: Value,
    /// Only as many bits count as the value has.
    sample: i64,
}

#[derive(Clone, Copy)]
struct Array {
    object: Object,
    element: Type,
    /// Of its first element.
    sample: i64,
}

/// What the statements of a nest can use.
struct Scope {
    arrays: Vec<Array>,
    /// The counters and other variables of the enclosing loops.
    variables: Vec<Term>,
    loaded: Vec<Term>,
    total: Variable,
    depth: u32,
    style: Style,
}

/// The habits of one set of nests, as chances in eight. Faults tend to need several choices to fall
/// the same way, which independent even chances would seldom bring about.
#[derive(Clone, Copy)]
struct Style {
    /// That an extension or a loop's test is unsigned.
    unsigned: u8,
    /// That a variable starts from what was loaded.
    loaded_starts: u8,
    /// That a store goes to the last element, which short loops do not read.
    distant_stores: u8,
}

/// How a variable other than the counter changes in each iteration.
#[derive(Clone, Copy)]
enum Update {
    Step(i64),
    /// `x = constant - x` or `x = constant ^ x`.
    Mirror(Opcode, Value),
    /// It takes the value of the variable at this position.
    Follow(usize),
    /// It takes the value of the counter.
    Lag,
}

impl Generator<'_> {
    pub(super) fn nests(&mut self) {
        let zero = self.number(I64, 0);
        let total = self.new_variable(zero);
        let [unsigned, loaded_starts, distant_stores] =
            [(); 3].map(|()| self.pick(&[0, 1, 4, 7, 8, 8]));
        let style = Style {
            unsigned,
            loaded_starts,
            distant_stores,
        };
        let mut scope = Scope {
            arrays: Vec::new(),
            variables: Vec::new(),
            loaded: Vec::new(),
            total,
            depth: 0,
            style,
        };
        for _ in 0..self.pick(&[1, 1, 1, 2]) {
            // A fill that was left out would leave a slot uninitialised.
            if self.has_time_for(2 * LENGTH) {
                let array = self.filled_array(&mut scope);
                scope.arrays.push(array);
            }
        }
        if scope.arrays.is_empty() {
            return;
        }
        for _ in 0..self.pick(&[1, 1, 1, 2]) {
            let has_inner_loop = self.chance(5);
            self.reading_loop(&mut scope, has_inner_loop);
        }
        let total = self.builder.use_var(total);
        self.publish(total);
        // Stores that nothing reads would be gone before the nests are analysed.
        for &array in &scope.arrays {
            if self.chance(6) {
                let index = self.small(I64, 15);
                let index = self.builder.ins().iadd_imm_u(index, i64::from(LENGTH - 16));
                let address = self.element_address(array, index);
                let element =
                    self.builder
                        .ins()
                        .load(array.element, array.object.flags, address, 0);
                self.publish(element);
            }
        }
    }

    fn chance(&mut self, in_eight: u8) -> bool {
        self.rng.u8(..8) < in_eight
    }

    fn filled_array(&mut self, scope: &mut Scope) -> Array {
        let element = self.pick(&WIDTHS);
        let is_shared = self.one_in(4);
        let object = if is_shared {
            let number = self.rng.u32(..3);
            self.area(number)
        } else {
            self.new_slot(LENGTH * element.bytes())
        };
        // The near misses leave some elements as they were.
        let has_gaps = self.one_in(6);
        if has_gaps && !is_shared {
            let byte = self.literal(I32);
            self.bulk(LibCall::Memset, object.address, byte, object.size);
        }

        let mut array = Array {
            object,
            element,
            sample: 0,
        };
        let mut fill = |this: &mut Self, scope: &mut Scope, index: Value| {
            let stored = if this.one_in(2) {
                this.constant_term(element)
            } else {
                this.affine(scope, element)
            };
            array.sample = stored.sample;
            let address = this.element_address(array, index);
            this.builder
                .ins()
                .store(object.flags.with_notrap(), stored.value, address, 0);
        };
        let is_matrix = self.one_in(5);
        let columns = if is_matrix {
            self.pick(&[4, 5, 10])
        } else {
            LENGTH
        };
        let step = if has_gaps { self.pick(&[1, 2, 3]) } else { 1 };
        let end = if has_gaps {
            columns - self.rng.u32(..3)
        } else {
            columns
        };
        let along_row = self.count_up_to(end, step);
        if is_matrix {
            let along_column = self.count_up_to(LENGTH / columns, 1);
            self.nest_loop(scope, along_column, 0, |this, scope, row| {
                this.nest_loop(scope, along_row, 0, |this, scope, column| {
                    let [row, column] = [row, column].map(|counter| this.resize(counter, I64));
                    let row_start = this.builder.ins().imul_imm_u(row, i64::from(columns));
                    let index = this.builder.ins().iadd(row_start, column);
                    fill(this, scope, index);
                });
            });
        } else {
            self.nest_loop(scope, along_row, 0, fill);
        }
        array
    }

    fn reading_loop(&mut self, scope: &mut Scope, has_inner_loop: bool) {
        let trips = match (has_inner_loop, scope.depth) {
            (true, _) => self.rng.u32(2..8),
            (false, 0) => self.rng.u32(16..=LENGTH),
            (false, _) => self.rng.u32(15..48),
        };
        let (count, sample) = self.reading_count(scope, trips);
        self.nest_loop(scope, count, sample, |this, scope, _| {
            if scope.loaded.is_empty() || this.one_in(4) {
                let element = this.load_element(scope);
                scope.loaded.push(element);
            }
            if has_inner_loop {
                this.reading_loop(scope, false);
            }
            let statements = if has_inner_loop {
                this.rng.u8(..2)
            } else {
                this.rng.u8(1..7)
            };
            for _ in 0..statements {
                this.nest_statement(scope);
            }
        });
    }

    /// At most `trips` trips. It comes with a sample of the counter's start.
    fn reading_count(&mut self, scope: &Scope, trips: u32) -> (Count, i64) {
        let has_loaded = !scope.loaded.is_empty();
        let less_than = if self.chance(scope.style.unsigned) {
            IntCC::UnsignedLessThan
        } else {
            IntCC::SignedLessThan
        };
        match self.rng.u8(..6) {
            0..3 if has_loaded => {
                let start = self.start_term(scope);
                let step = self.pick(&[1, 1, 1, 2, -1]);
                let bound = self
                    .builder
                    .ins()
                    .iadd_imm_s(start.value, step * i64::from(trips));
                let stays = match step {
                    1 => self.pick(&[IntCC::NotEqual, less_than]),
                    _ => IntCC::NotEqual,
                };
                let step = step.into();
                (
                    Count {
                        start: start.value,
                        stays,
                        bound,
                        step,
                        most_trips: trips,
                        limit: None,
                    },
                    start.sample,
                )
            }
            3 if has_loaded => {
                let count = self.count_up_to(trips, 1);
                let wanted = self.affine(scope, self.type_of(count.bound));
                let bound = self.builder.ins().umin(wanted.value, count.bound);
                (Count { bound, ..count }, 0)
            }
            _ => {
                let step = if scope.depth == 0 {
                    self.pick(&[1, 1, 1, 2])
                } else {
                    self.pick(&[1, 1, 2, 3])
                };
                let end = if scope.depth == 0 {
                    trips
                } else {
                    (trips * step).min(120)
                };
                (self.count_up_to(end, step), 0)
            }
        }
    }

    /// From 0 to just below `end`, which must fit any counter.
    fn count_up_to(&mut self, end: u32, step: u32) -> Count {
        let ty = self.pick(&[I8, I16, I32, I32, I64, I64, I64]);
        let stays = match self.rng.u8(..3) {
            0 if step == 1 => IntCC::NotEqual,
            1 => IntCC::SignedLessThan,
            _ => IntCC::UnsignedLessThan,
        };
        let start = self.number(ty, 0);
        let bound = self.number(ty, end.into());
        Count {
            start,
            stays,
            bound,
            step: step.into(),
            most_trips: end.div_ceil(step),
            limit: Some(end),
        }
    }

    /// A loop with a counter and some other variables. The body is given the counter.
    fn nest_loop(
        &mut self,
        scope: &mut Scope,
        count: Count,
        sample: i64,
        body: impl FnOnce(&mut Self, &mut Scope, Value),
    ) {
        let companions = self.companions(scope);
        let variables: Vec<_> = companions
            .iter()
            .map(|(start, _)| self.new_variable(start.value))
            .collect();
        let outer_variables = scope.variables.len();
        let outer_loaded = scope.loaded.len();
        scope.depth += 1;
        self.repeat(count, |this, counter| {
            let values: Vec<_> = variables
                .iter()
                .map(|&variable| this.builder.use_var(variable))
                .collect();
            scope.variables.push(Term {
                value: counter,
                sample,
            });
            for (&value, (start, _)) in values.iter().zip(&companions) {
                scope.variables.push(Term {
                    value,
                    sample: start.sample,
                });
            }
            body(this, scope, counter);
            for (position, &(_, update)) in companions.iter().enumerate() {
                let value = values[position];
                let next = match update {
                    Update::Step(step) => this.builder.ins().iadd_imm_s(value, step),
                    Update::Mirror(opcode, constant) => this.binary(opcode, constant, value),
                    Update::Follow(other) => values[other],
                    Update::Lag => this.convert(counter, this.type_of(value)),
                };
                this.builder.def_var(variables[position], next);
            }
        });
        scope.depth -= 1;
        scope.variables.truncate(outer_variables);
        scope.loaded.truncate(outer_loaded);
    }

    /// The variables of a loop other than its counter, each with its start.
    fn companions(&mut self, scope: &Scope) -> Vec<(Term, Update)> {
        let mut companions = Vec::new();
        // The commonest is a wide index beside a counter that is narrow or starts from anywhere.
        if self.chance(5) {
            let ty = self.pick(&[I32, I64]);
            companions.push((
                self.constant_term(ty),
                Update::Step(self.pick(&[1, 1, 2, 4])),
            ));
        }
        for _ in 0..self.pick(&[0, 0, 1, 1, 2]) {
            let start = self.start_term(scope);
            let ty = self.type_of(start.value);
            match self.rng.u8(..8) {
                0 => {
                    let opcode = self.pick(&[Opcode::Isub, Opcode::Bxor]);
                    companions.push((start, Update::Mirror(opcode, self.constant_term(ty).value)));
                }
                1 => {
                    let first = companions.len();
                    let period = self.pick(&[2, 2, 3, 4, 5]);
                    for phase in 0..period {
                        let start = if phase == 0 {
                            start
                        } else {
                            self.constant_term(ty)
                        };
                        companions.push((start, Update::Follow(first + (phase + 1) % period)));
                    }
                }
                2 => companions.push((start, Update::Lag)),
                _ => companions.push((start, Update::Step(self.pick(&[1, 1, 1, 2, 3, -1])))),
            }
        }
        companions
    }

    /// Where a variable starts: at a constant, at what was loaded, or at some function of what is
    /// in scope.
    fn start_term(&mut self, scope: &Scope) -> Term {
        let ty = self.pick(&WIDTHS);
        let loaded = scope
            .loaded
            .last()
            .filter(|_| self.chance(scope.style.loaded_starts));
        match (self.rng.u8(..3), loaded) {
            (0, Some(&loaded)) => self.resize_term(scope, loaded, ty),
            (_, Some(&loaded)) => loaded,
            (0, None) => self.affine(scope, ty),
            _ => self.constant_term(ty),
        }
    }

    fn nest_statement(&mut self, scope: &mut Scope) {
        match self.rng.u8(..8) {
            0..4 => {
                let condition = self.close_condition(scope);
                let [then, join] = self.blocks();
                self.builder.ins().brif(condition, then, &[], join, &[]);
                self.builder.switch_to_block(then);
                self.nest_effect(scope, 1);
                self.fall_into(join);
            }
            4 if self.taste.traps => {
                let condition = self.close_condition(scope);
                self.check(condition);
            }
            _ => self.nest_effect(scope, 6),
        }
    }

    /// Stores an element, with this chance in eight, or else adds to the total.
    fn nest_effect(&mut self, scope: &Scope, stores: u8) {
        if self.chance(stores) {
            let array = self.pick(&scope.arrays);
            let stored = self.affine(scope, array.element);
            let index = if self.chance(scope.style.distant_stores) {
                self.number(I64, (LENGTH - 1).into())
            } else {
                self.some_index()
            };
            let address = self.element_address(array, index);
            self.builder
                .ins()
                .store(array.object.flags.with_notrap(), stored.value, address, 0);
        } else {
            let addend = self.affine(scope, I64);
            let total = self.builder.use_var(scope.total);
            let total = self.builder.ins().iadd(total, addend.value);
            // Even an addend of zero leaves a mark.
            let total = self.builder.ins().iadd_imm_u(total, 1);
            self.builder.def_var(scope.total, total);
        }
    }

    /// A comparison that flips during the loop, or only just fails to.
    fn close_condition(&mut self, scope: &Scope) -> Value {
        let ty = self.pick(&[I8, I16, I32, I32, I64, I64]);
        let mut left = self.term(scope, ty);
        if let Some(&loaded) = scope.loaded.last().filter(|_| self.rng.u8(..4) != 0) {
            let loaded = self.resize_term(scope, loaded, ty);
            left = if self.one_in(4) {
                loaded
            } else {
                self.sum(left, loaded)
            };
        }
        let distance = match self.rng.u8(..4) {
            0 => self.rng.i64(-2..3),
            1 | 2 => self.rng.i64(1..=LENGTH.into()),
            _ => self.rng.i64(-100..200),
        };
        let right = if self.one_in(6) {
            self.affine(scope, ty).value
        } else {
            self.number(ty, left.sample.wrapping_add(distance).into())
        };
        let cond = self.some_condition_code();
        self.builder.ins().icmp(cond, left.value, right)
    }

    fn load_element(&mut self, scope: &Scope) -> Term {
        let array = self.pick(&scope.arrays);
        let index = self.some_index();
        let address = self.element_address(array, index);
        let flags = if self.one_in(8) {
            MemFlagsData::new()
        } else {
            MemFlagsData::new().with_notrap()
        };
        let flags = flags.with_alias_region(array.object.flags.alias_region());
        Term {
            value: self.builder.ins().load(array.element, flags, address, 0),
            sample: array.sample,
        }
    }

    /// Below `LENGTH`. It follows a counter where one fits.
    fn some_index(&mut self) -> Value {
        let fitting = self
            .indices
            .iter()
            .rev()
            .find(|&&(_, limit)| limit <= LENGTH)
            .copied();
        let Some((counter, limit)) = fitting.filter(|_| !self.one_in(8)) else {
            let index = self.rng.u32(..LENGTH);
            return self.number(I64, index.into());
        };
        match self.rng.u8(..6) {
            0 => {
                let last = self.number(self.type_of(counter), (LENGTH - 1).into());
                self.builder.ins().isub(last, counter)
            }
            1 => self
                .builder
                .ins()
                .iadd_imm_u(counter, i64::from(self.rng.u32(..=LENGTH - limit))),
            _ => counter,
        }
    }

    fn element_address(&mut self, array: Array, index: Value) -> Value {
        let index = self.convert(index, I64);
        let distance = self
            .builder
            .ins()
            .imul_imm_u(index, i64::from(array.element.bytes()));
        self.builder.ins().iadd(array.object.address, distance)
    }

    /// A term, perhaps scaled, plus perhaps another.
    fn affine(&mut self, scope: &Scope, ty: Type) -> Term {
        let mut term = self.term(scope, ty);
        match self.rng.u8(..8) {
            0 | 1 => {
                let factor = self.pick(&[2, 3, 8, -1, 13]);
                let value = self.builder.ins().imul_imm_s(term.value, factor);
                term = Term {
                    value,
                    sample: term.sample.wrapping_mul(factor),
                };
            }
            2 => {
                let mask = self.pick(&[1, 3, 7]);
                term = Term {
                    value: self.builder.ins().band_imm_u(term.value, mask),
                    sample: term.sample & mask,
                };
            }
            _ => {}
        }
        let addend = match self.rng.u8(..4) {
            0 => self.term(scope, ty),
            1 => self.constant_term(ty),
            _ => return term,
        };
        self.sum(term, addend)
    }

    fn sum(&mut self, x: Term, y: Term) -> Term {
        if self.one_in(5) {
            Term {
                value: self.builder.ins().isub(x.value, y.value),
                sample: x.sample.wrapping_sub(y.sample),
            }
        } else {
            Term {
                value: self.builder.ins().iadd(x.value, y.value),
                sample: x.sample.wrapping_add(y.sample),
            }
        }
    }

    /// Mostly a variable of the innermost loop.
    fn term(&mut self, scope: &Scope, ty: Type) -> Term {
        let recent = &scope.variables[scope.variables.len().saturating_sub(3)..];
        let term = match self.rng.u8(..12) {
            0 => Term {
                value: self.leaf(ty),
                sample: 0,
            },
            1 | 2 if !scope.loaded.is_empty() => self.pick(&scope.loaded),
            _ if recent.is_empty() => self.constant_term(ty),
            3 => self.pick(&scope.variables),
            _ => self.pick(recent),
        };
        self.resize_term(scope, term, ty)
    }

    /// Small, or near a place where one reading of the type wraps, or anywhere.
    fn constant_term(&mut self, ty: Type) -> Term {
        let sample = match self.rng.u8(..5) {
            0 => self.rng.i64(0..10),
            1 | 2 => self.rng.i64(-60..0),
            3 => (1i64 << (ty.bits() - 1)).wrapping_add(self.rng.i64(-30..30)),
            _ => self.rng.i64(0..256),
        };
        Term {
            value: self.number(ty, sample.into()),
            sample,
        }
    }

    fn resize_term(&mut self, scope: &Scope, term: Term, ty: Type) -> Term {
        let bits = self.type_of(term.value).bits();
        if bits >= ty.bits() {
            return Term {
                value: self.resize(term.value, ty),
                ..term
            };
        }
        let spare = 64 - bits;
        let at_top = term.sample << spare;
        if self.chance(scope.style.unsigned) {
            let sample = (at_top as u64 >> spare) as i64;
            Term {
                value: self.builder.ins().uextend(ty, term.value),
                sample,
            }
        } else {
            Term {
                value: self.builder.ins().sextend(ty, term.value),
                sample: at_top >> spare,
            }
        }
    }
}
