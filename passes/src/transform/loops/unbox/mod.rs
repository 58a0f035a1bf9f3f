//! Unboxing: carries a variable round a loop in the form that the loop computes with, such as a
//! float and not its bits, or an integer without its tag.
//!
//! ```text
//! loop(b):                              loop(x):           x starts as bitcast.f64 b
//!     x = bitcast.f64 b         =>          y = fadd x, c
//!     y = fadd x, c                         next x = y
//!     next b = bitcast.i64 y
//! ```
//!
//! Each parameter of the variable gets a twin, which is given its arguments unboxed. Where the loop
//! has just boxed a payload, that is the payload itself. The loop's unboxing is then the twin.
//!
//! Any other use must be cold or outside the loop, and boxes the twin again. That gives the old
//! value only if what came from outside was properly boxed, which its known bits must show.
//!
//! A shift that makes room for a tag loses the payload's top bits. Either the prover shows that
//! there were none to lose, or the loop must only add, multiply and the like on the way to the next
//! such shift. Then no lower bit depends on them.

mod boxing;
mod web;

use std::cell::OnceCell;

use cranelift_codegen::ir::{Function, Inst, Opcode, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use self::boxing::{Chain, Form, RoundTrip};
use self::web::{Users, Web};
use crate::analysis::Analyses;
use crate::analysis::bits::Bits;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::{self, Point, Sign};
use crate::clif::constant::Constant;
use crate::clif::{self, labels};
use crate::transform::Editor;

/// How many instructions are followed to see that some top bits do not matter.
const MAX_FOLLOWED: usize = 32;

struct Plan {
    web: Web,
    unbox: Chain,
    /// The last instruction of each unboxing, with the parameter that it starts from.
    unboxings: Vec<(Inst, Value)>,
    /// The payload of each value that the loop boxes.
    payloads: FxHashMap<Value, Value>,
    /// How to box a twin again, if anything needs that.
    rebox: Option<Chain>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut webs = Vec::new();
    // The web of an outer loop takes in those of the loops within it.
    for id in cfg.loops().preorder() {
        let Some(lp) = NaturalLoop::new(analyses.func, &cfg, id) else {
            continue;
        };
        let params = analyses.func.dfg.block_params(lp.header).iter();
        webs.extend(params.filter_map(|&param| Some((lp, Web::of(analyses, &lp, param)?))));
    }
    if webs.is_empty() {
        return;
    }
    let mut planner = Planner::new(analyses, &webs);
    let plans = webs
        .into_iter()
        .filter_map(|(lp, web)| planner.plan(&lp, web));
    let plans: Vec<_> = plans.collect();

    for plan in plans {
        let param = plan.web.params[0];
        let ty = plan.unbox[plan.unbox.len() - 1].ty;
        let message = |_: &Function| format!("{param} is carried as its {ty} payload");
        if editor.permit_param(param, "variables unboxed", message) {
            apply(editor, plan);
        }
    }
}

struct Planner<'a> {
    analyses: Analyses<'a>,
    users: Users,
    /// The loops of all the webs, which share one prover.
    loops: Vec<NaturalLoop<'a>>,
    /// The values that come into any web, and their bits.
    foreign: Vec<Value>,
    foreign_bits: OnceCell<Bits<'a>>,
    /// The parameters that earlier plans take.
    taken: FxHashSet<Value>,
    /// The payloads whose ranges earlier plans rely on.
    range_relied_on: FxHashSet<Value>,
    /// The values whose top bits earlier plans change.
    top_bits_changed: FxHashSet<Value>,
}

impl<'a> Planner<'a> {
    fn new(analyses: Analyses<'a>, webs: &[(NaturalLoop<'a>, Web)]) -> Self {
        let func = analyses.func;
        let mut uses = Vec::new();
        for inst in clif::insts(func) {
            clif::for_each_operand(&func.dfg, inst, |value| uses.push((value, inst)));
        }
        let foreign = webs.iter().flat_map(|(_, web)| &web.foreign);
        Self {
            analyses,
            loops: webs.iter().map(|&(lp, _)| lp).collect(),
            foreign: foreign.map(|&(_, value)| value).collect(),
            foreign_bits: OnceCell::new(),
            users: Users::new(&uses),
            taken: FxHashSet::default(),
            range_relied_on: FxHashSet::default(),
            top_bits_changed: FxHashSet::default(),
        }
    }

    fn plan(&mut self, lp: &NaturalLoop, web: Web) -> Option<Plan> {
        let analyses = self.analyses;
        let is_barred = |param: &Value| {
            self.taken.contains(param) || analyses.spectre_conditions().contains(*param)
        };
        if web.params.iter().any(is_barred) {
            return None;
        }

        let mut hot_uses = Vec::new();
        let mut has_other_uses = false;
        for &param in &web.params {
            for inst in web.uses(analyses, &self.users, param)? {
                if is_hot_use(analyses, lp, param, inst) {
                    let (steps, insts) = web::unboxing(analyses, &self.users, inst)
                        .into_iter()
                        .unzip();
                    hot_uses.push(HotUse {
                        param,
                        steps,
                        insts,
                    });
                } else {
                    has_other_uses = true;
                }
            }
        }
        let (unbox, boxings) = longest_common_unboxing(analyses, &web, &hot_uses)?;
        let last_step = |hot_use: &HotUse| (hot_use.insts[unbox.len() - 1], hot_use.param);
        let unboxings: Vec<_> = hot_uses.iter().map(last_step).collect();

        let mut rebox = None;
        if has_other_uses {
            rebox = Some(self.reboxing(&web, &boxings)?);
        }
        if !self.try_keep_top_bits(&boxings, &unboxings) {
            return None;
        }
        self.taken.extend(&web.params);
        Some(Plan {
            payloads: boxings
                .iter()
                .map(|boxing| (boxing.boxed, boxing.payload))
                .collect(),
            web,
            unbox,
            unboxings,
            rebox,
        })
    }

    /// Returns the chain that gives back any value of `web` from its twin.
    fn reboxing(&self, web: &Web, boxings: &[Boxing]) -> Option<Chain> {
        let Boxing { payload, chain, .. } = &boxings[0];
        if boxings.iter().any(|other| other.chain != *chain) {
            return None;
        }
        let tag = Form::after(self.analyses.func.dfg.value_type(*payload), chain)?.tag_bits()?;
        if tag.mask() != 0 {
            let bits = self
                .foreign_bits
                .get_or_init(|| Bits::solve(self.analyses, self.foreign.iter().copied()));
            let is_tagged = |&(edge, value): &_| bits.along(value, edge).implies(tag);
            if !web.foreign.iter().all(is_tagged) {
                return None;
            }
        }
        Some(chain.clone())
    }

    /// Whether the twins may keep the top bits that boxing drops: either nothing reads them, or the
    /// payload has none. Records which, since one plan must not change a value whose range another
    /// relies on.
    fn try_keep_top_bits(&mut self, boxings: &[Boxing], unboxings: &[(Inst, Value)]) -> bool {
        let truncations = || {
            boxings.iter().filter_map(|boxing| match boxing.round_trip {
                RoundTrip::Exact => None,
                RoundTrip::Truncated { width, sign } => Some((boxing, width, sign)),
            })
        };
        let Some(width) = truncations().map(|(_, width, _)| width).min() else {
            return true;
        };
        if let Some(affected) = self.values_with_unread_top(unboxings, width) {
            self.top_bits_changed.extend(affected);
            return true;
        }
        let fit = truncations().all(|(boxing, width, sign)| self.fits(boxing, width, sign));
        if fit {
            self.range_relied_on
                .extend(truncations().map(|(boxing, ..)| boxing.payload));
        }
        fit
    }

    /// Returns the values that are computed from `unboxings`, if only their lowest `width` bits are
    /// ever read.
    fn values_with_unread_top(
        &self,
        unboxings: &[(Inst, Value)],
        width: u32,
    ) -> Option<Vec<Value>> {
        use Opcode::*;
        let func = self.analyses.func;
        let results = unboxings
            .iter()
            .map(|&(inst, _)| func.dfg.first_result(inst));
        let mut affected: Vec<Value> = results.collect();
        let mut next = 0;
        while let Some(&value) = affected.get(next) {
            next += 1;
            if next > MAX_FOLLOWED || self.range_relied_on.contains(&value) {
                return None;
            }
            for &user in &self.users[value] {
                let bits = func.dfg.value_type(value).bits();
                let operands = func.dfg.inst_args(user);
                let constant = operands.last().and_then(|&last| Constant::of(func, last));
                let kept_bits = match (func.dfg.insts[user].opcode(), constant) {
                    (Ireduce, _) => func.dfg.ctrl_typevar(user).bits(),
                    (Ishl, Some(amount)) => bits - amount.bits() as u32 % bits,
                    (Imul, Some(factor)) => bits.saturating_sub(factor.bits().trailing_zeros()),
                    (Band, Some(mask)) => 128 - mask.bits().leading_zeros(),
                    (Iadd | Isub | Imul | Ineg | Band | Bor | Bxor | Bnot, _) => bits,
                    _ => return None,
                };
                let result = func.dfg.first_result(user);
                if kept_bits > width && !affected.contains(&result) {
                    affected.push(result);
                }
            }
        }
        Some(affected)
    }

    /// Whether the payload is what its lowest `width` bits give when they are extended with `sign`.
    fn fits(&self, boxing: &Boxing, width: u32, sign: Sign) -> bool {
        let payload = boxing.payload;
        if self.top_bits_changed.contains(&payload) {
            return false;
        }
        let (least, greatest) = symbolic::limits(width, sign);
        let block = clif::defining_block(self.analyses.func, boxing.boxed);
        self.analyses.with_loop_prover(&self.loops, |prover| {
            let node = prover.seen_at(payload, block);
            let range = prover.at(Point::end_of(block)).range(node);
            range.is_some_and(|range| least <= range.get(sign).0 && range.get(sign).1 <= greatest)
        })
    }
}

/// A use of a parameter on the loop's hot paths, and the steps that start there.
struct HotUse {
    param: Value,
    steps: Chain,
    insts: Vec<Inst>,
}

fn is_hot_use(analyses: Analyses, lp: &NaturalLoop, param: Value, inst: Inst) -> bool {
    let Analyses { func, cfg, .. } = analyses;
    let block = clif::block_of(func, inst);
    let is_exit_argument = func.dfg.insts[inst].opcode().is_branch()
        && !func.dfg.inst_args(inst).contains(&param)
        && cfg.successors(block).iter().any(|&to| !lp.contains(to));
    lp.contains(block) && !func.layout.is_cold(block) && !is_exit_argument
}

/// Returns the longest chain that all the `hot_uses` start with, and that undoes every boxing.
fn longest_common_unboxing(
    analyses: Analyses,
    web: &Web,
    hot_uses: &[HotUse],
) -> Option<(Chain, Vec<Boxing>)> {
    let longest = &hot_uses.first()?.steps;
    (1..=longest.len()).rev().find_map(|length| {
        let unbox = Chain::from_slice(&longest[..length]);
        if !hot_uses.iter().all(|other| other.steps.starts_with(&unbox)) {
            return None;
        }
        let undone = |&value: &Value| undone_boxing(analyses, value, &unbox);
        let boxings = web.boxed.iter().map(undone).collect::<Option<_>>()?;
        Some((unbox, boxings))
    })
}

/// How one value is boxed.
struct Boxing {
    boxed: Value,
    payload: Value,
    chain: Chain,
    round_trip: RoundTrip,
}

/// Returns the boxing of `value` that `unbox` undoes.
fn undone_boxing(analyses: Analyses, value: Value, unbox: &Chain) -> Option<Boxing> {
    web::boxings(analyses, value).find_map(|(payload, chain)| {
        let ty = analyses.func.dfg.value_type(payload);
        let round_trip =
            boxing::round_trip(ty, &chain, unbox).filter(|_| chain[0].changes_form())?;
        Some(Boxing {
            boxed: value,
            payload,
            chain,
            round_trip,
        })
    })
}

fn apply(editor: &mut Editor, plan: Plan) {
    let cfg = editor.cfg();
    let func = editor.func_mut();
    let ty = plan.unbox[plan.unbox.len() - 1].ty;
    let mut twins = plan.payloads;
    for &param in &plan.web.params {
        let block = clif::defining_block(func, param);
        twins.insert(param, func.dfg.append_block_param(block, ty));
    }

    for &param in &plan.web.params {
        let position = func.dfg.value_def(param).num();
        for edge in cfg.incoming(clif::defining_block(func, param)) {
            let argument = edge.value(func, position).expect("the web has only values");
            let unboxed = match twins.get(&argument) {
                Some(&twin) => twin,
                None => {
                    let mut at = clif::before(func, clif::terminator(func, edge.from));
                    boxing::emit(&mut at, &plan.unbox, argument)
                }
            };
            edge.append_arg(func, unboxed);
        }
    }
    for (inst, param) in plan.unboxings {
        editor.replace_inst(inst, &[twins[&param]]);
    }

    // Without other uses, the old parameters are left for `adce`.
    let Some(rebox) = plan.rebox else {
        return;
    };
    for param in plan.web.params {
        let func = editor.func_mut();
        let first = clif::first_inst(func, clif::defining_block(func, param));
        let boxed = boxing::emit(&mut clif::before(func, first), &rebox, twins[&param]);
        labels::copy(func, param, boxed);
        let boxed_type = func.dfg.value_type(param);
        func.dfg.replace_block_param(param, boxed_type);
        editor.replace_value(param, boxed);
    }
}
