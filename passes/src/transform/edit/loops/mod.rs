//! What the passes on loops share: choosing loops, asking about them, and putting code in front of
//! them.

pub mod expand;
pub mod invariant;
pub mod main_loop;
pub mod unit_stride;

use std::cmp::Reverse;

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Inst, InstBuilder, InstructionData, Opcode, Value};

use self::expand::Recipe;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::cost::Growth;
use crate::analysis::cost::size;
use crate::analysis::gated::{Focus, Gated};
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::duplicate::Duplicate;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::target::Target;
use crate::program::Scope;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// Each pass may copy each loop, and Cranelift's own time grows faster than a function does.
const MAX_LOOPS: usize = 500;

/// A reducible loop that is not cold, and is entered by one edge that can be split.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub lp: Loop,
    pub header: Block,
    pub depth: u32,
    pub blocks: &'a [Block],
    pub entry: Edge,
}

impl<'a> Candidate<'a> {
    pub fn new(func: &Function, cfg: &'a ControlFlow, lp: Loop) -> Option<Self> {
        let (nest, header) = (cfg.loops(), cfg.loops().header(lp));
        let mut entries = cfg
            .incoming(header)
            .iter()
            .filter(|edge| !nest.contains(lp, edge.from));
        let (Some(&entry), None) = (entries.next(), entries.next()) else {
            return None;
        };
        let is_plain = !func.dfg.insts[clif::terminator(func, entry.from)]
            .opcode()
            .is_call();
        (is_plain && nest.is_reducible(lp) && !func.layout.is_cold(header)).then(|| Self {
            lp,
            header,
            depth: nest.depth(header),
            blocks: nest.blocks(lp),
            entry,
        })
    }

    /// Those that hold no other loop, and whose size is at most `largest`. Of too many, the deepest
    /// are chosen.
    ///
    /// They come last first, so that the copy of one inherits the edges that already lead to copies
    /// of others.
    pub fn innermost(func: &Function, cfg: &'a ControlFlow, largest: u32) -> Vec<Self> {
        let headers = cfg
            .order()
            .iter()
            .rev()
            .filter(|&&block| cfg.is_header(block));
        let loops =
            headers.filter_map(|&header| Self::new(func, cfg, cfg.loops().innermost(header)?));
        let is_innermost =
            |this: &Self| !this.blocks[1..].iter().any(|&block| cfg.is_header(block));
        let mut loops: Vec<_> = loops
            .filter(|this| is_innermost(this) && this.size(func) <= largest)
            .collect();
        if loops.len() > MAX_LOOPS {
            loops.sort_by_key(|this| Reverse(this.depth));
            loops.truncate(MAX_LOOPS);
            loops.sort_by_key(|this| Reverse(cfg.rank(this.header)));
        }
        loops
    }

    /// Even what costs no code costs time to copy.
    pub fn size(&self, func: &Function) -> u32 {
        let (weight, count) = self.insts(func).fold((0, 0), |(weight, count), inst| {
            (weight + size::weight(func, inst), count + 1)
        });
        weight
            .max(count / size::INSTRUCTIONS_PER_WEIGHT)
            .max(self.blocks.len() as u32)
    }

    pub fn insts<'b>(&self, func: &'b Function) -> impl Iterator<Item = Inst> + use<'a, 'b> {
        self.blocks
            .iter()
            .flat_map(|&block| func.layout.block_insts(block))
    }

    pub fn hot_insts<'b>(&self, func: &'b Function) -> impl Iterator<Item = Inst> + use<'a, 'b> {
        self.blocks
            .iter()
            .filter(|&&block| !func.layout.is_cold(block))
            .flat_map(|&block| func.layout.block_insts(block))
    }

    pub fn makes_calls(&self, func: &Function) -> bool {
        self.hot_insts(func)
            .any(|inst| func.dfg.insts[inst].opcode().is_call())
    }

    pub fn latches(&self, cfg: &'a ControlFlow) -> impl Iterator<Item = Edge> + use<'a> {
        let header = self.header;
        cfg.incoming(header)
            .iter()
            .copied()
            .filter(move |edge| cfg.retreats(edge.from, header))
    }

    pub fn exits(&self, cfg: &'a ControlFlow) -> impl Iterator<Item = Edge> + use<'a> {
        let leaving =
            |&block| (0..cfg.successors(block).len()).map(move |index| Edge::new(block, index));
        let lp = self.lp;
        self.blocks
            .iter()
            .flat_map(leaving)
            .filter(move |&edge| !cfg.loops().contains(lp, cfg.target(edge)))
    }

    /// Gives the entry a block of its own, and returns the jump that ends it.
    pub fn preheader(&mut self, func: &mut Function) -> Inst {
        if func.dfg.insts[clif::terminator(func, self.entry.from)].opcode() != Opcode::Jump {
            self.entry = Edge::new(edges::split(func, self.entry), 0);
        }
        clif::terminator(func, self.entry.from)
    }

    /// A new parameter of a loop that has one back edge.
    pub fn add_counter(
        &self,
        func: &mut Function,
        cfg: &'a ControlFlow,
        start: Value,
        step: Value,
    ) -> Value {
        let latch = self.latches(cfg).next().expect("the loop has one");
        let (ty, bottom) = (
            func.dfg.value_type(start),
            clif::terminator(func, latch.from),
        );
        let param = func.dfg.append_block_param(self.header, ty);
        let next = clif::before(func, bottom).ins().iadd(param, step);
        self.entry.append_arg(func, start);
        latch.append_arg(func, next);
        param
    }

    /// Whether the budget of growth allows `version`. If so it is paid for.
    #[must_use]
    pub fn afford_version(
        &self,
        editor: &mut Editor,
        repair: &mut Repair,
        guards: &[Recipe],
    ) -> bool {
        let first = clif::first_inst(&editor.func, self.header);
        let tests = Growth::instructions(guards.iter().map(Recipe::instructions).sum());
        guards.is_empty()
            || (repair.afford(editor, first, self.blocks, 1) && editor.afford(first, tests))
    }

    /// From now on the loop is entered only if all of `guards` are non-zero. Otherwise a cold copy
    /// of it is.
    pub fn version(&mut self, func: &mut Function, repair: &mut Repair, guards: &[Recipe]) {
        if guards.is_empty() {
            return;
        }
        let slow = repair.duplicate(func, self.blocks);
        slow.blocks
            .values()
            .for_each(|&block| func.layout.set_cold(block));

        // All the guards share one way in, which can then fall through to the copy.
        let args: Args = self.entry.args(func).collect();
        let way_in = edges::new_block_after(func, self.blocks[self.blocks.len() - 1]);
        func.layout.set_cold(way_in);
        edges::append_jump(func, way_in, slow.blocks[&self.header], &args);
        for guard in guards {
            let jump = self.preheader(func);
            let holds = guard.follow(&mut clif::before(func, jump));
            func.replace(jump)
                .brif(holds, self.header, &args, way_in, &[]);
        }
    }

    /// Enters `copy` instead if `condition` is zero.
    pub fn divert(&mut self, func: &mut Function, copy: &Duplicate, condition: Value) {
        let jump = self.preheader(func);
        let args: Args = self.entry.args(func).collect();
        func.replace(jump).brif(
            condition,
            self.header,
            &args,
            copy.blocks[&self.header],
            &args,
        );
    }
}

/// For the values of `loops`, and the constants, offsets, masks and comparisons before them. The
/// rest is opaque, so whatever does not vary with one of the loops is made of values that are at
/// hand in front of it.
pub fn gated<'a, 'b>(
    func: &'a Function,
    cfg: &'a ControlFlow,
    scope: &'a Scope<'a>,
    target: Target,
    loops: impl IntoIterator<Item = &'b Candidate<'b>>,
) -> Gated<'a> {
    let (mut wanted, mut headers) = (EntitySet::with_capacity(func.dfg.num_values()), Vec::new());
    for this in loops {
        wanted.extend(
            this.blocks
                .iter()
                .flat_map(|&block| clif::values_of(func, block)),
        );
        headers.push(this.header);
    }
    let is_plain = |&inst: &Inst| match func.dfg.insts[inst] {
        InstructionData::Binary {
            opcode: Opcode::Iadd | Opcode::Band,
            args: [_, y],
        } => Constant::of(func, y).is_some(),
        data => matches!(
            data.opcode(),
            Opcode::Iconst | Opcode::StackAddr | Opcode::Icmp
        ),
    };
    let focus = Focus::around(cfg, headers);
    let before = focus
        .blocks(cfg)
        .flat_map(|block| func.layout.block_insts(block));
    wanted.extend(
        before
            .filter(is_plain)
            .map(|inst| func.dfg.first_result(inst)),
    );
    Gated::of_values(func, cfg, scope, target, focus, &wanted)
}

pub fn prover<'a, 'b>(
    func: &'a Function,
    cfg: &'a ControlFlow,
    scope: &'a Scope<'a>,
    target: Target,
    loops: impl IntoIterator<Item = &'b Candidate<'b>>,
) -> Prover<'a> {
    Prover::new(gated(func, cfg, scope, target, loops))
}

/// The values that are used outside the innermost loop that defines them.
pub fn escaping_values(func: &Function, cfg: &ControlFlow) -> EntitySet<Value> {
    let (nest, mut escaping) = (cfg.loops(), EntitySet::new());
    for &block in cfg.order() {
        for inst in func.layout.block_insts(block) {
            clif::for_each_operand(&func.dfg, inst, |value| {
                if nest
                    .innermost(clif::defining_block(func, value))
                    .is_some_and(|home| !nest.contains(home, block))
                {
                    escaping.insert(value);
                }
            });
        }
    }
    escaping
}

/// The values of the loop that `roots` are computed from by transparent instructions, those
/// included.
pub fn needed_values(
    func: &Function,
    cfg: &ControlFlow,
    this: &Candidate,
    roots: Vec<Value>,
    is_transparent: impl Fn(Opcode) -> bool,
) -> rustc_hash::FxHashSet<Value> {
    let mut needed = rustc_hash::FxHashSet::default();
    cfg.slice(func, roots, |value| {
        cfg.loops()
            .contains(this.lp, clif::defining_block(func, value))
            && needed.insert(value)
            && clif::definition(func, value).is_none_or(|(opcode, _)| is_transparent(opcode))
    });
    needed
}
