//! Partial inlining: copies a callee's cheap early exit into its caller, and keeps the call for
//! the rest.
//!
//! ```text
//! f(p):                                 if p == 0: v = -1
//!     if p == 0: return -1      →       else: v = call f(p)
//!     ...
//! ```
//!
//! The copy is the blocks from the callee's entry to a quick `return`. Where a path leaves those,
//! the caller makes the original call, which starts again from the top. That is unobservable,
//! because such a path has only computed and loaded so far. A path that is sure to return may store
//! too.

use std::cell::LazyCell;

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{Block, Function, Inst, InstBuilder, Opcode};
use rustc_hash::FxHashMap;

use crate::analysis::cost::Growth;
use crate::analysis::cost::size::{self, Size};
use crate::clif::calls::{self, Declaration};
use crate::clif::copy::{Copier, Declarations, Dropped};
use crate::clif::effects::Effects;
use crate::clif::splice::{InliningConstraints, Splicer};
use crate::clif::{self, edges};
use crate::program::Scope;
use crate::transform::Editor;

/// The most code that is copied.
const MAX_SIZE: u32 = 14;
/// The most code that runs twice when the call is made after all.
const MAX_REPEATED_SIZE: u32 = 6;
/// The most blocks that are looked at, and the most instructions in each.
const MAX_VISITS: usize = 10;
const MAX_INSTRUCTIONS: usize = 64;

/// A function that takes the callee's early exit, and otherwise calls it.
struct Stub {
    body: Function,
    size: Size,
    /// Whether the paths that make the call are all cold in the callee.
    is_call_rare: bool,
}

pub fn run(editor: &mut Editor) {
    let scope = editor.scope.clone();
    let cfg = editor.cfg();
    let func = editor.func();
    let own_constraints = LazyCell::new(|| InliningConstraints::of(func));
    let mut stubs = FxHashMap::default();
    let mut sites = Vec::new();
    for &block in cfg
        .order()
        .iter()
        .filter(|&&block| !func.layout.is_cold(block))
    {
        for call in func.layout.block_insts(block) {
            if !may_inline(func, &scope, call) {
                continue;
            }
            let callee = calls::direct_callee(func, call);
            let stub = stubs
                .entry(callee)
                .or_insert_with(|| Stub::for_call(func, &scope, call, || *own_constraints));
            // Most calls in a recursion are its leaves.
            let is_worthwhile = |stub: &Stub| {
                stub.is_call_rare || scope.is_self_call(func, call) || cfg.loops().depth(block) != 0
            };
            if stub.as_ref().is_some_and(is_worthwhile) {
                sites.push((call, callee));
            }
        }
    }

    let mut splicer = Splicer::new(scope.program.has_program_wide_regions);
    // Splice from the end, so that splitting a block moves each instruction once.
    for (call, callee) in sites.into_iter().rev() {
        let Stub { body, size, .. } = stubs[&callee].as_ref().expect("the site has a stub");
        let message = |func: &Function| {
            format!(
                "inlined the early exit of {}",
                scope.program.callee_name(func, call)
            )
        };
        if Splicer::obstacle(editor.func(), call, body, InliningConstraints::of(body)).is_none()
            && editor.afford(call, Growth::of_code(size.copy_cost))
            && editor.permit(call, "early exits inlined", message)
        {
            splicer.splice(editor.func_mut(), call, body);
        }
    }
}

fn may_inline(caller: &Function, scope: &Scope, call: Inst) -> bool {
    caller.dfg.insts[call].opcode() == Opcode::Call
        && !calls::is_watched(caller, call)
        && scope
            .attributes(caller, call)
            .is_none_or(|callee| !callee.forbids_inlining())
}

impl Stub {
    fn for_call(
        caller: &Function,
        scope: &Scope,
        call: Inst,
        own_constraints: impl Fn() -> InliningConstraints,
    ) -> Option<Self> {
        let (callee, constraints) = if scope.is_self_call(caller, call) {
            (caller, own_constraints())
        } else {
            let callee = scope.finished_callee(scope.callee(caller, call)?)?;
            (callee.body, callee.info.constraints)
        };
        let loses_stack_check = callee.stack_limit.is_some() && caller.stack_limit.is_none();
        if constraints.needs_own_frame() || loses_stack_check {
            return None;
        }

        let mut search = Search {
            callee,
            scope,
            blocks: Vec::new(),
            path: Vec::new(),
            copied_size: 0,
            visits: 0,
        };
        search.visit(clif::entry(callee), 0, false)?;
        let blocks = search.blocks;
        let is_outside = |target: &Block| !blocks.contains(target);
        let targets = blocks
            .iter()
            .flat_map(|&block| edges::targets(callee, block));
        let mut rest = targets.filter(is_outside).peekable();
        // A callee that is all early exit is the inliner's to weigh.
        rest.peek()?;
        let is_call_rare = rest.all(|block| callee.layout.is_cold(block));

        if !scope.work.try_spend(callee.dfg.num_values() / 16) {
            return None;
        }
        let declaration = Declaration::of(caller, calls::direct_callee(caller, call)?)?;
        let body = build(callee, &blocks, &declaration, is_call_rare);
        Some(Self {
            size: Size::of(&body),
            body,
            is_call_rare,
        })
    }
}

/// A backtracking search for the blocks that lead quickly to a `return`.
struct Search<'a> {
    callee: &'a Function,
    scope: &'a Scope<'a>,
    /// The blocks that have been taken. The entry comes last.
    blocks: Vec<Block>,
    /// The blocks on the way to the one in hand.
    path: Vec<Block>,
    copied_size: u32,
    visits: usize,
}

impl Search<'_> {
    /// Takes `block` if it leads to a `return`. The path to it has run `path_size`, and must not
    /// leave the copy if it `has_stored`.
    fn visit(&mut self, block: Block, path_size: u32, has_stored: bool) -> Option<()> {
        self.visits += 1;
        if self.visits > MAX_VISITS || self.callee.layout.is_cold(block) {
            return None;
        }
        let closes_loop = |next| next == block || self.path.contains(&next);
        if edges::targets(self.callee, block).any(closes_loop) {
            return None;
        }
        let (size, stores) = self.measure(block)?;
        let has_stored = has_stored || stores;
        let is_new = !self.blocks.contains(&block);
        let old_block_count = self.blocks.len();
        let old_size = self.copied_size;
        self.copied_size += if is_new { size } else { 0 };

        let mut returns = clif::ends_with(self.callee, block, Opcode::Return);
        let mut may_fall_back = false;
        if self.copied_size <= MAX_SIZE {
            self.path.push(block);
            for next in edges::targets(self.callee, block) {
                match self.visit(next, path_size + size, has_stored) {
                    Some(()) => returns = true,
                    None => may_fall_back = true,
                }
            }
            self.path.pop();
        }
        // The call repeats this path, so the path must be short and must not have stored.
        let cannot_restart = has_stored || path_size + size > MAX_REPEATED_SIZE;
        if self.copied_size > MAX_SIZE || !returns || (may_fall_back && cannot_restart) {
            self.blocks.truncate(old_block_count);
            self.copied_size = old_size;
            return None;
        }
        if !self.blocks.contains(&block) {
            self.blocks.push(block);
        }
        Some(())
    }

    /// Returns the size of `block` and whether it stores, if it can be copied.
    fn measure(&self, block: Block) -> Option<(u32, bool)> {
        let callee = self.callee;
        let mut size = 0;
        let mut stores = false;
        for (position, inst) in callee.layout.block_insts(block).enumerate() {
            let opcode = callee.dfg.insts[inst].opcode();
            if position == MAX_INSTRUCTIONS || opcode.is_call() || opcode == Opcode::BrTable {
                return None;
            }
            let effects = self.scope.effects(callee, inst);
            stores |= effects.intersects(Effects::WRITES);
            // A slot would stay in the caller's frame, however large it is.
            let uses_slot = matches!(opcode, Opcode::StackAddr | Opcode::DynamicStackAddr);
            if uses_slot
                || effects.intersects(Effects::ORDERED)
                || self.scope.is_in_volatile_region(callee, inst)
            {
                return None;
            }
            size += size::weight(callee, inst);
        }
        Some((size, stores))
    }
}

/// Returns a function with copies of `blocks`, in which any other block is a call of `declaration`.
fn build(
    callee: &Function,
    blocks: &[Block],
    declaration: &Declaration,
    is_call_rare: bool,
) -> Function {
    let mut stub = Function::with_name_signature(callee.name.clone(), callee.signature.clone());
    let mut copier = Copier::new(
        callee,
        &mut stub,
        Declarations::default(),
        Dropped::default(),
    );
    let rest = copier.copy_part(blocks.iter().rev().copied());

    let arguments = stub.dfg.block_params(clif::entry(&stub)).to_vec();
    let callee = declaration.declare(&mut stub);
    if is_call_rare {
        stub.layout.set_cold(rest);
    }
    let mut at = FuncCursor::new(&mut stub).at_bottom(rest);
    let call = at.ins().call(callee, &arguments);
    let results = at.func.dfg.inst_results(call).to_vec();
    at.ins().return_(&results);
    stub
}
