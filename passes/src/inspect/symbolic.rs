//! The prover.

use std::fmt;
use std::ops::RangeInclusive;

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, Function, Inst, Value, ValueDef};
use cranelift_codegen::isa::TargetIsa;
use rustc_hash::FxHashMap;

use crate::analysis::control::Loop;
use crate::analysis::gated::{Form, Gated, Kind, Node};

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
    /// When it is read with a sign.
    pub signed: RangeInclusive<i64>,
    /// When it is read without.
    pub unsigned: RangeInclusive<u64>,
    /// The bits that may be set.
    pub bits: u64,
}

/// How a parameter of a loop's header goes on. The wording of its expressions may change between
/// releases.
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
        super::with_gated(func, isa, Form::Numbered, |gated| {
            let (names, inner) = (gated.names(), symbolic::Prover::new(gated));
            ask(&mut Prover { inner, names })
        })
    }

    /// Whether `x cond y` holds just before `point`.
    pub fn compare(&mut self, point: Inst, cond: IntCC, x: Value, y: Value) -> Option<bool> {
        let (left, right) = (self.operand(point, x)?, self.operand(point, y)?);
        if self.inner.graph[left].ty != self.inner.graph[right].ty {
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
        let left = self.operand(point, x)?;
        let ty = self.inner.graph[left].ty;
        self.prove(cond, x, |gated, _| gated.number(ty, y.into()))
    }

    /// What `value`, which has at most 64 bits, can be just before `point`.
    pub fn range(&mut self, point: Inst, value: Value) -> Option<Range> {
        let node = self.operand(point, value)?;
        let range = self.inner.range(node)?;
        let (signed, unsigned) = (range.get(Sign::Signed), range.get(Sign::Unsigned));
        Some(Range {
            signed: signed.0 as i64..=signed.1 as i64,
            unsigned: unsigned.0 as u64..=unsigned.1 as u64,
            bits: range.bits,
        })
    }

    /// How `param` goes on. `None` unless it is an integer that varies with the loop whose header
    /// it belongs to.
    pub fn recurrence(&mut self, param: Value) -> Option<Recurrence> {
        let func = self.inner.func;
        if !func.dfg.value_is_valid(param) || !func.dfg.value_is_attached(param) {
            return None;
        }
        let ValueDef::Param(header, _) = func.dfg.value_def(param) else {
            return None;
        };
        self.loop_headed_by(header)?;
        let mu = self.operand(clif::first_inst(func, header), param)?;
        let depth = self.inner.cfg.loops().depth(header);
        if !matches!(self.inner.graph[mu].kind, Kind::Mu(level, _) if level == depth) {
            return None;
        }
        let trends = self.trends(mu);
        let increment = self.inner.increment(mu);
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

    /// Whether `x cond y` holds at the point that `operand` has moved the prover to.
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
            let left = gated.seen_at(x, block);
            let right = y(gated, block);
            gated.graph.compare(cond, left, right)
        })
    }

    fn trends(&mut self, mu: Node) -> Vec<IntCC> {
        let mut trends = Vec::new();
        for rises in [true, false] {
            for sign in [Sign::Signed, Sign::Unsigned] {
                if self.inner.has_trend(mu, sign, rises) {
                    trends.push(if rises {
                        sign.at_most()
                    } else {
                        sign.at_most().swap_args()
                    });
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
        cfg.loops()
            .innermost(header)
            .filter(|_| cfg.is_header(header))
    }

    fn format_closed_form(&self, mu: Node, increment: AddRec) -> String {
        let graph = &self.inner.graph;
        let terms = [
            (graph[mu].operands[0], ""),
            (increment.start, "k"),
            (increment.step, "k(k - 1)/2"),
        ];
        let format = |(coefficient, factor): (Node, &str)| {
            let text = self.format(coefficient);
            Some(
                match graph
                    .as_constant(coefficient)
                    .map(|constant| constant.bits())
                {
                    Some(0) => return None,
                    _ if factor.is_empty() => text,
                    Some(1) => factor.to_owned(),
                    _ if text.contains(' ') && !text.starts_with('γ') => {
                        format!("{factor} × ({text})")
                    }
                    _ => format!("{factor} × {text}"),
                },
            )
        };
        let terms: Vec<_> = terms.into_iter().filter_map(format).collect();
        if terms.is_empty() {
            "0".to_owned()
        } else {
            terms.join(" + ")
        }
    }

    fn format_trip_count(&self, count: TripCount) -> String {
        let times = self.format(count.iteration);
        let may_fail = |&flag: &Node| {
            self.inner
                .graph
                .as_constant(flag)
                .is_none_or(|flag| flag.bits() == 0)
        };
        match count.proviso.filter(may_fail) {
            Some(proviso) => {
                format!(
                    "{times} times if {} is set, and otherwise for ever",
                    self.format(proviso)
                )
            }
            None => format!("{times} times"),
        }
    }

    fn format(&self, node: Node) -> String {
        self.inner
            .graph
            .format(node, &|node| self.names.get(&node).copied())
    }

    /// `value` as seen from `point`, if it is an integer that is defined by then. Also moves the
    /// prover there.
    fn operand(&mut self, point: Inst, value: Value) -> Option<Node> {
        let (func, cfg) = (self.inner.func, self.inner.cfg);
        let block = func.layout.inst_block(point)?;
        let value = func
            .dfg
            .value_is_valid(value)
            .then(|| func.dfg.resolve_aliases(value))?;
        let definition = func.dfg.value_def(value);
        let home = definition.inst().map_or_else(
            || Some(definition.unwrap_block()),
            |inst| func.layout.inst_block(inst),
        )?;
        let is_later = home == block
            && definition
                .inst()
                .is_some_and(|inst| func.layout.pp_cmp(inst, point).is_ge());
        let is_defined = func.layout.is_block_inserted(home)
            && cfg.dominators().dominates(home, block)
            && !is_later;
        let position = func
            .layout
            .block_insts(block)
            .position(|inst| inst == point)? as u32;
        (is_defined && func.dfg.value_type(value).is_int()).then(|| {
            self.inner
                .at(Point { block, position })
                .seen_at(value, block)
        })
    }
}
