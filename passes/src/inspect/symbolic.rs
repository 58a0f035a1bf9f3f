//! A view of the prover: comparisons, ranges, recurrences and trip counts.

use std::fmt;
use std::ops::RangeInclusive;

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, Function, Inst, Value, ValueDef};
use cranelift_codegen::isa::TargetIsa;
use rustc_hash::FxHashMap;

use crate::Attributes;
use crate::analysis::control::Loop;
use crate::analysis::gated::{Form, Gated, Node};
use crate::analysis::symbolic::{self, AddRec, Point, Sign, TripCount};
use crate::clif;

/// Answers questions about integers at points of a function, by Tu and Padua's symbolic analysis.
///
/// An answer holds whenever that point is reached, with arithmetic that wraps. `None` means that it
/// is unknown, or that the question makes no sense: the point is never reached, or a value is not
/// an integer defined by then.
///
/// ```
/// use cranelift_codegen::ir::{Block, Value, condcodes::IntCC};
/// use gatelift::inspect::Prover;
/// # use cranelift_codegen::settings;
/// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
///
/// let func = cranelift_reader::parse_functions(
///     "function %half(i32) -> i32 {
///     block0(v0: i32):
///         v1 = iconst.i32 1
///         v2 = ushr v0, v1
///         trapz v0, user1
///         return v2
///     }",
/// )?
/// .remove(0);
/// let (whole, half) = (Value::from_u32(0), Value::from_u32(2));
/// let end = func.layout.last_inst(Block::from_u32(0)).unwrap();
/// let check = func.layout.prev_inst(end).unwrap();
///
/// let answers = Prover::with(&func, &*isa, |prover| {
///     [check, end].map(|point| prover.compare(point, IntCC::UnsignedLessThan, half, whole))
/// });
/// assert_eq!(answers, Some([None, Some(true)]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Prover<'a> {
    inner: symbolic::Prover<'a>,
    /// The first value that has each node.
    names: FxHashMap<Node, Value>,
}

impl fmt::Debug for Prover<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Prover")
            .field("function", &self.inner.func.name)
            .finish_non_exhaustive()
    }
}

/// What an integer can be.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Range {
    /// Its values when it is read with a sign.
    pub signed: RangeInclusive<i64>,
    /// Its values when it is read without a sign.
    pub unsigned: RangeInclusive<u64>,
    /// The bits that may be set.
    pub bits: u64,
}

/// How a parameter of a loop's header changes from one iteration to the next. The wording of its
/// expressions may change between releases.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recurrence {
    /// Its value in iteration `k`, counting from 0.
    pub closed_form: Option<String>,
    /// What each iteration adds to it.
    pub increment: Option<String>,
    /// The comparisons that hold between its value in one iteration and that in the next.
    pub trends: Vec<IntCC>,
}

impl Prover<'_> {
    /// Lends `ask` a prover for `func`. `None` if that has no body, or is one that the passes leave
    /// alone.
    pub fn with<T>(
        func: &Function,
        isa: &dyn TargetIsa,
        ask: impl FnOnce(&mut Prover) -> T,
    ) -> Option<T> {
        Self::with_attributes(func, isa, &Attributes::new(), ask)
    }

    /// Like [`with`](Self::with), for a function that has these attributes, as do its callees.
    pub fn with_attributes<T>(
        func: &Function,
        isa: &dyn TargetIsa,
        attributes: &Attributes,
        ask: impl FnOnce(&mut Prover) -> T,
    ) -> Option<T> {
        super::with_gated(func, isa, attributes, Form::Numbered, |gated| {
            let names = gated.names();
            let inner = symbolic::Prover::new(gated);
            ask(&mut Prover { inner, names })
        })
    }

    /// Whether `x cond y` holds just before `point`.
    pub fn compare(&mut self, point: Inst, cond: IntCC, x: Value, y: Value) -> Option<bool> {
        let lhs = self.move_to_use(point, x)?;
        let rhs = self.move_to_use(point, y)?;
        if self.inner.graph[lhs].ty != self.inner.graph[rhs].ty {
            return None;
        }
        let y = self.inner.func.dfg.resolve_aliases(y);
        self.prove(cond, x, |gated, block| gated.seen_at(y, block))
    }

    /// Whether `x cond y` holds just before `point`. `y` wraps to the type of `x`.
    pub fn compare_with_constant(
        &mut self,
        point: Inst,
        cond: IntCC,
        x: Value,
        y: i64,
    ) -> Option<bool> {
        let lhs = self.move_to_use(point, x)?;
        let ty = self.inner.graph[lhs].ty;
        self.prove(cond, x, |gated, _| gated.number(ty, y.into()))
    }

    /// What `value`, which has at most 64 bits, can be just before `point`.
    pub fn range(&mut self, point: Inst, value: Value) -> Option<Range> {
        let node = self.move_to_use(point, value)?;
        let range = self.inner.range(node)?;
        let (signed_min, signed_max) = range.get(Sign::Signed);
        let (unsigned_min, unsigned_max) = range.get(Sign::Unsigned);
        Some(Range {
            signed: signed_min as i64..=signed_max as i64,
            unsigned: unsigned_min as u64..=unsigned_max as u64,
            bits: range.bits,
        })
    }

    /// Describes how `param` changes. Returns `None` unless it is an integer that varies with the
    /// loop whose header it belongs to.
    pub fn recurrence(&mut self, param: Value) -> Option<Recurrence> {
        let func = self.inner.func;
        if !func.dfg.value_is_valid(param) || !func.dfg.value_is_attached(param) {
            return None;
        }
        let ValueDef::Param(header, _) = func.dfg.value_def(param) else {
            return None;
        };
        self.loop_headed_by(header)?;
        let mu = self.move_to_use(clif::first_inst(func, header), param)?;
        let depth = self.inner.cfg.loops().depth(header);
        if !self.inner.is_mu_at(mu, depth) {
            return None;
        }

        let trends = self.trends(mu);
        let increment = self.inner.increment(mu);
        // There is a closed form if the increment is itself linear.
        let linear = increment.and_then(|increment| self.inner.linear(increment, depth));
        Some(Recurrence {
            closed_form: linear.map(|increment| self.format_closed_form(mu, increment)),
            increment: increment.map(|increment| self.format(increment)),
            trends,
        })
    }

    /// For each test that every iteration of the loop at `header` makes, the block that it ends and
    /// how often it passes before it fails, as an unsigned number. The wording may change between
    /// releases.
    pub fn trip_counts(&mut self, header: Block) -> Vec<(Block, String)> {
        let Some(lp) = self.loop_headed_by(header) else {
            return Vec::new();
        };
        let exits = self.inner.counted_exits(lp);
        exits
            .into_iter()
            .map(|exit| (exit.stays.from, self.format_trip_count(exit.count)))
            .collect()
    }

    /// Whether it is proved that the loop at `header` goes round only finitely often. Its inner
    /// loops may not end.
    pub fn ends(&mut self, header: Block) -> bool {
        self.loop_headed_by(header)
            .is_some_and(|lp| self.inner.ends(lp))
    }

    /// Whether `x cond y` holds at the point that the prover was last moved to. `y` builds its node
    /// in the gated form that it is given.
    fn prove(
        &mut self,
        cond: IntCC,
        x: Value,
        y: impl Fn(&mut Gated, Block) -> Node,
    ) -> Option<bool> {
        let x = self.inner.func.dfg.resolve_aliases(x);
        let block = self.inner.point().block;
        self.inner.renew_value_flow_steps();
        self.inner.truth_by_all_methods(|gated| {
            let lhs = gated.seen_at(x, block);
            let rhs = y(gated, block);
            gated.graph.compare(cond, lhs, rhs)
        })
    }

    /// Returns the comparisons that hold between `mu` and its value in the next iteration.
    fn trends(&mut self, mu: Node) -> Vec<IntCC> {
        let mut trends = Vec::new();
        for rises in [true, false] {
            for sign in [Sign::Signed, Sign::Unsigned] {
                let at_most = sign.at_most();
                if self.inner.is_monotonic(mu, sign, rises) {
                    trends.push(if rises { at_most } else { at_most.swap_args() });
                }
            }
        }
        trends
    }

    fn loop_headed_by(&self, header: Block) -> Option<Loop> {
        let Gated { func, cfg, .. } = *self.inner;
        if !func.layout.is_block_inserted(header) {
            return None;
        }
        cfg.loop_headed_by(header)
    }

    /// Formats `start + k × a + k(k - 1)/2 × b`, where iteration `k` adds `a + k × b`.
    fn format_closed_form(&self, mu: Node, increment: AddRec) -> String {
        let start = self.inner.graph[mu].operands[0];
        let mut terms = Vec::new();
        if !self.is_constant(start, 0) {
            terms.push(self.format(start));
        }
        for (factor, coefficient) in [("k", increment.start), ("k(k - 1)/2", increment.step)] {
            if !self.is_constant(coefficient, 0) {
                terms.push(self.format_product(factor, coefficient));
            }
        }
        if terms.is_empty() {
            "0".to_owned()
        } else {
            terms.join(" + ")
        }
    }

    fn format_product(&self, factor: &str, coefficient: Node) -> String {
        if self.is_constant(coefficient, 1) {
            return factor.to_owned();
        }
        let text = self.format(coefficient);
        // A γ has brackets of its own.
        if text.contains(' ') && !text.starts_with('γ') {
            format!("{factor} × ({text})")
        } else {
            format!("{factor} × {text}")
        }
    }

    fn format_trip_count(&self, count: TripCount) -> String {
        let times = self.format(count.iteration);
        match count.proviso {
            Some(proviso) if !self.is_always_set(proviso) => {
                let proviso = self.format(proviso);
                format!("{times} times if {proviso} is set, and otherwise for ever")
            }
            _ => format!("{times} times"),
        }
    }

    fn format(&self, node: Node) -> String {
        let name = |node| self.names.get(&node).copied();
        self.inner.graph.format(node, &name)
    }

    fn is_constant(&self, node: Node, bits: u128) -> bool {
        let constant = self.inner.graph.as_constant(node);
        constant.is_some_and(|constant| constant.bits() == bits)
    }

    fn is_always_set(&self, flag: Node) -> bool {
        let constant = self.inner.graph.as_constant(flag);
        constant.is_some_and(|constant| constant.bits() != 0)
    }

    /// Moves the prover to `point`, and returns `value` as seen from there. Returns `None` unless
    /// that is an integer that is defined by then.
    fn move_to_use(&mut self, point: Inst, value: Value) -> Option<Node> {
        let func = self.inner.func;
        let block = func.layout.inst_block(point)?;
        if !func.dfg.value_is_valid(value) {
            return None;
        }
        let value = func.dfg.resolve_aliases(value);
        if !self.is_defined_before(value, point) || !func.dfg.value_type(value).is_int() {
            return None;
        }
        let mut insts = func.layout.block_insts(block);
        let position = insts.position(|inst| inst == point)? as u32;
        let prover = self.inner.at(Point { block, position });
        Some(prover.seen_at(value, block))
    }

    /// The caller may name a value that is no longer in the layout.
    fn is_defined_before(&self, value: Value, point: Inst) -> bool {
        let Gated { func, analyses, .. } = *self.inner;
        let definition = func.dfg.value_def(value);
        let is_in_layout = match definition.inst() {
            Some(inst) => func.layout.inst_block(inst).is_some(),
            None => func.layout.is_block_inserted(definition.unwrap_block()),
        };
        is_in_layout && analyses.is_available(value, point)
    }
}
