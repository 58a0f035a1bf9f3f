//! The loads and stores of a round.
//!
//! A store writes just the bytes that its lanes would have. A load may also read the gaps of an
//! interleaved group, as those lie between bytes that the loop does read:
//!
//! ```text
//! r g b _ r g b _ r g b _ r g b _ | r          the last gap needs one more iteration
//! ```

use cranelift_codegen::ir::types::{F32, F64, I8, I16, I32};
use cranelift_codegen::ir::{Opcode, Type};

use super::builder::Builder;
use super::permute::Source;
use super::{Effect, Lane, OpId, OpKind, Piece, Vectors};
use crate::analysis::symbolic::Sign;
use crate::transform::vector::kernel::{Kind, Place};

/// The most elements in one iteration of a group that is loaded whole, unless it fits one vector.
const MAX_GROUP_ELEMENTS: u32 = 4;

/// One lane of a store.
#[derive(Clone, Copy)]
struct StoredLane {
    place: Place,
    value: Lane,
    mask: Option<Lane>,
}

/// Loads.
impl Builder<'_> {
    /// Where the load in `lane` reads.
    pub fn place_of(&self, lane: Lane) -> Place {
        let Kind::Load(place) = self.exprs[lane.expr].kind else {
            unreachable!("the lane is a load");
        };
        self.in_iteration(place, lane.iteration)
    }

    fn in_iteration(&self, place: Place, iteration: u32) -> Place {
        let distance = self.kernel.arrays[place.array].step * i64::from(iteration);
        Place {
            offset: place.offset + distance as i32,
            ..place
        }
    }

    /// The lanes must be loads from one array, which all have masks or all have none.
    pub fn load(&mut self, lanes: &[Lane]) -> Vectors {
        let is_masked = self.exprs[lanes[0].expr].is_masked_load();
        let mut vectors = Vectors::new();
        for chunk in lanes.chunks(self.simd.lanes(self.lane_type(lanes))) {
            vectors.push(match is_masked {
                true => self.load_masked_vector(chunk),
                false => self.load_vector(chunk),
            });
        }
        vectors
    }

    fn load_vector(&mut self, lanes: &[Lane]) -> OpId {
        let lane_type = self.lane_type(lanes);
        let sources = match self.as_piece(lanes) {
            // Every lane reads one place, which is a splat.
            Some(piece) if piece.lanes == 1 => None,
            Some(piece) => {
                let vector = self.load_piece(piece.place, piece.bytes(), lane_type);
                Some(self.sources_in(vector, piece, lanes))
            }
            None => lanes.iter().map(|&lane| self.in_group(lane)).collect(),
        };
        match sources {
            Some(sources) => self.arrange(&sources, lane_type)[0],
            None => self.lane_by_lane(lanes)[0],
        }
    }

    fn load_masked_vector(&mut self, lanes: &[Lane]) -> OpId {
        let lane_type = self.lane_type(lanes);
        let ty = self.simd.vector_of(lane_type);
        // Two loads of one place may have different masks.
        let piece = self
            .as_piece(lanes)
            .filter(|piece| piece.lanes as usize == lanes.len());
        let Some(piece) = piece else {
            // The round will be discarded, so any vector will do.
            self.is_impossible = true;
            return self.constant(ty, 0);
        };
        let mut in_order = lanes.to_vec();
        in_order.sort_unstable_by_key(|&lane| self.place_of(lane).offset);
        let mask_of = |lane: &Lane| lane.with(self.exprs[lane.expr].operands[0]);
        let masks: Vec<Lane> = in_order.iter().map(mask_of).collect();
        let mask = self.row(&masks)[0];
        let bits = self.bits_of(mask, piece.lanes);

        let vector = self.op(
            OpKind::MaskedLoad(piece),
            ty,
            &[bits],
            Some(piece.masked_cost()),
        );
        let sources = self.sources_in(vector, piece, lanes);
        self.arrange(&sources, lane_type)[0]
    }

    /// Loads `lanes` with twice their width, if they lie in order and nothing has loaded them yet.
    pub fn widening_load(&mut self, lanes: &[Lane], sign: Sign) -> Option<Vectors> {
        let lane_type = self.lane_type(lanes);
        let is_plain_load = |lane: &Lane| self.exprs[lane.expr].is_unmasked_load();
        let per_vector = self.simd.lanes(lane_type) / 2;
        let is_whole = lanes.len().is_multiple_of(per_vector);
        if !is_whole || !lanes.iter().all(is_plain_load) || self.rows.contains_key(lanes) {
            return None;
        }
        let places: Vec<Place> = lanes.iter().map(|&lane| self.place_of(lane)).collect();
        if !places
            .windows(2)
            .all(|pair| follows(pair[1], pair[0], lane_type))
        {
            return None;
        }
        let opcode = match (lane_type, sign) {
            (I8, Sign::Unsigned) => Opcode::Uload8x8,
            (I8, Sign::Signed) => Opcode::Sload8x8,
            (I16, Sign::Unsigned) => Opcode::Uload16x4,
            (I16, Sign::Signed) => Opcode::Sload16x4,
            (_, Sign::Unsigned) => Opcode::Uload32x2,
            (_, Sign::Signed) => Opcode::Sload32x2,
        };
        let wide = lane_type.double_width()?;
        let ty = self.simd.vector_of(wide);
        let cost = self.simd.cost(Opcode::SwidenLow, wide);
        let load = |&place| self.op(OpKind::Load(opcode, place), ty, &[], cost);
        Some(places.iter().step_by(per_vector).map(load).collect())
    }

    /// Returns the piece that the loads in `lanes` read all of, in whatever order.
    fn as_piece(&self, lanes: &[Lane]) -> Option<Piece> {
        let lane_type = self.lane_type(lanes);
        let mut places: Vec<Place> = lanes.iter().map(|&lane| self.place_of(lane)).collect();
        places.sort_unstable_by_key(|place| place.offset);
        places.dedup();
        let is_dense = places
            .windows(2)
            .all(|pair| follows(pair[1], pair[0], lane_type));
        (is_dense && places.len().is_power_of_two()).then(|| Piece {
            place: places[0],
            lane_type,
            lanes: places.len() as u32,
        })
    }

    fn sources_in(&self, vector: OpId, piece: Piece, lanes: &[Lane]) -> Vec<Source> {
        let source = |&lane: &Lane| Source {
            vector,
            byte: (self.place_of(lane).offset - piece.place.offset) as u32,
        };
        lanes.iter().map(source).collect()
    }

    /// Returns a bit for each of the first `lanes` lanes of `mask`.
    fn bits_of(&mut self, mask: OpId, lanes: u32) -> OpId {
        let bits = self.op(OpKind::Inst(Opcode::VhighBits), I32, &[mask], Some(1));
        if lanes == self.type_of(mask).lane_count() {
            return bits;
        }
        let wanted = self.number(I32, (1 << lanes) - 1);
        self.binary(Opcode::Band, bits, wanted)
    }

    /// Loads a vector whose low `bytes` are those at `place`.
    fn load_piece(&mut self, place: Place, bytes: u32, lane_type: Type) -> OpId {
        let load = OpKind::Load(Opcode::Load, place);
        if bytes == self.simd.bytes() {
            return self.op(load, self.simd.vector_of(lane_type), &[], Some(1));
        }
        let ty = piece_type(bytes);
        let scalar = self.op(load, ty, &[], Some(1));
        if ty.is_int() {
            return self.splat(scalar);
        }
        let to_vector = OpKind::Inst(Opcode::ScalarToVector);
        self.op(to_vector, self.simd.vector_of(ty), &[scalar], Some(0))
    }

    /// Finds the load in `lane` among the vectors that cover its whole group.
    fn in_group(&mut self, lane: Lane) -> Option<Source> {
        let node = &self.exprs[lane.expr];
        let first = self.place_of(Lane {
            iteration: 0,
            ..lane
        });
        let step = self.kernel.arrays[first.array].step as i32;
        let stride = step.unsigned_abs();
        let size = node.ty.bytes();
        let max_stride = self.simd.bytes().max(MAX_GROUP_ELEMENTS * size);
        if stride < size || stride > max_stride {
            return None;
        }
        let (low, high) = self.group_around(first, size, step);

        // The gap after the last iteration's elements is the only one that may not be readable.
        let total = stride * self.round.width;
        let start = if step > 0 { low } else { high - total as i32 };
        let position = (self.place_of(lane).offset - start) as u32;
        let tile_start = position / self.simd.bytes() * self.simd.bytes();
        let tile_size = self.simd.bytes().min(total - tile_start);
        if !tile_size.is_power_of_two() || position + size > tile_start + tile_size {
            return None;
        }
        self.round.reads_ahead |= high - low < stride as i32;
        let place = Place {
            offset: start + tile_start as i32,
            ..first
        };
        Some(Source {
            vector: self.load_piece(place, tile_size, node.ty),
            byte: position - tile_start,
        })
    }

    /// Returns the offsets at which the group of a load starts and ends. A group holds as many loads
    /// as fit within one step.
    fn group_around(&self, place: Place, size: u32, step: i32) -> (i32, i32) {
        let own = (place.offset, place.offset + size as i32);
        let mut spans = vec![own];
        for &expr in &self.live {
            let node = &self.exprs[expr];
            if let Kind::Load(other) = node.kind
                && other.array == place.array
                && node.is_unmasked_load()
            {
                spans.push((other.offset, other.offset + node.ty.bytes() as i32));
            }
        }
        spans.sort_unstable();

        let mut group = spans[0];
        for span in spans {
            let (start, end) = (group.0, group.1.max(span.1));
            let is_past_own_group = span > own;
            if end - start <= step.abs() {
                group = (start, end);
            } else if is_past_own_group {
                break;
            } else {
                group = span;
            }
        }
        group
    }
}

/// Stores.
impl Builder<'_> {
    pub fn add_stores(&mut self) {
        let mut lanes = Vec::new();
        for store in &self.kernel.stores {
            for value in self.lanes_of(store.value) {
                lanes.push(StoredLane {
                    place: self.in_iteration(store.place, value.iteration),
                    value,
                    mask: store.mask.map(|mask| value.with(mask)),
                });
            }
        }
        lanes.sort_unstable_by_key(|lane| (lane.place.array, lane.place.offset));

        let exprs = self.exprs;
        let continues = |before: &StoredLane, lane: &StoredLane| {
            let ty = exprs[before.value.expr].ty;
            let is_serial = exprs.is_serial(before.value.expr) || exprs.is_serial(lane.value.expr);
            follows(lane.place, before.place, ty)
                && exprs[lane.value.expr].ty == ty
                && lane.mask.is_some() == before.mask.is_some()
                && !is_serial
        };
        for mut run in lanes.chunk_by(continues) {
            while !run.is_empty() {
                // What is left after the whole vectors must be a power of two.
                let per_vector = self.simd.lanes(exprs[run[0].value.expr].ty);
                let rest = run.len() % per_vector;
                let last_piece = rest.checked_ilog2().map_or(0, |log| 1 << log);
                let surplus = rest - last_piece;
                let (row, others) = run.split_at(run.len() - surplus);
                self.store_row(row);
                run = others;
            }
        }

        for scatter in &self.kernel.scatters {
            self.vectorise_if_costly(scatter.value);
            for lane in self.lanes_of(scatter.value) {
                let scatter = Effect::Scatter {
                    address: self.scalar(lane.with(scatter.address)),
                    flags: scatter.flags,
                    value: self.scalar(lane),
                };
                self.round.effects.push(scatter);
            }
        }
    }

    fn store_row(&mut self, lanes: &[StoredLane]) {
        let lane_type = self.exprs[lanes[0].value.expr].ty;
        let values: Vec<Lane> = lanes.iter().map(|lane| lane.value).collect();
        let masks: Option<Vec<Lane>> = lanes.iter().map(|lane| lane.mask).collect();
        for (index, chunk) in lanes.chunks(self.simd.lanes(lane_type)).enumerate() {
            let piece = Piece {
                place: chunk[0].place,
                lane_type,
                lanes: chunk.len() as u32,
            };
            let (value, bits) = if let [lane] = chunk {
                self.vectorise_if_costly(lane.value.expr);
                let condition = lane.mask.map(|mask| self.condition(mask));
                (self.scalar(lane.value), condition)
            } else {
                let mask = masks.as_ref().map(|masks| self.row(masks)[index]);
                let bits = mask.map(|mask| self.bits_of(mask, piece.lanes));
                (self.row(&values)[index], bits)
            };
            self.round.effects.push(match bits {
                Some(bits) => Effect::MaskedStore { piece, value, bits },
                None => Effect::Store(piece, value),
            });
        }
    }
}

/// Whether `place` is just after a value of type `ty` at `before`.
fn follows(place: Place, before: Place, ty: Type) -> bool {
    place.array == before.array && place.offset - before.offset == ty.bytes() as i32
}

/// The scalar type that moves `bytes` between memory and a vector. Floats spare a trip through an
/// integer register.
pub fn piece_type(bytes: u32) -> Type {
    match bytes {
        1 => I8,
        2 => I16,
        4 => F32,
        _ => F64,
    }
}
