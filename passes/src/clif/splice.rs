//! Replaces a call by a copy of the callee's body.
//!
//! ```text
//! v2 = call fn0(v1)             jump block5(v1)
//! ...                   =>  block5(v5):              the callee's entry
//!                               jump block4(v6)      its `return v6`
//!                           block4(v2):
//!                               ...
//! ```
//!
//! `Context::inline` does this too, but drops source locations, mistranslates the names of symbols,
//! and keeps flags that were true only within the callee.

use cranelift_codegen::ir::{
    Block, BlockArg, ExceptionTable, ExceptionTableData, ExceptionTableItem, Function,
    GlobalValueData, Inst, InstructionData, Opcode, UserStackMapEntry, Value,
};
use cranelift_codegen::isa::CallConv;
use smallvec::SmallVec;

use super::copy::{Copier, Declarations, Dropped};
use super::edges::{self, Args};
use super::{block_of, calls, insts, is_plain_computation, normalize, terminator};

/// What a function contains that limits where it may be spliced, or what may be spliced into it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InliningConstraints {
    /// Why it cannot be spliced anywhere, if it cannot.
    needs_own_frame: Option<&'static str>,
    has_tail_calls: bool,
    has_handlers: bool,
    /// Whether one of its exception tables has a `context`.
    sets_handler_context: bool,
    has_patchable_calls: bool,
    throwing_calls: Conventions,
}

/// The conventions of a function's calls that may throw, apart from `tail`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Conventions {
    #[default]
    None,
    Only(CallConv),
    Mixed,
}

impl Conventions {
    fn are_all(self, convention: CallConv) -> bool {
        self == Self::None || self == Self::Only(convention)
    }

    fn add(&mut self, convention: CallConv) {
        *self = if self.are_all(convention) {
            Self::Only(convention)
        } else {
            Self::Mixed
        };
    }
}

impl InliningConstraints {
    pub fn of(func: &Function) -> Self {
        let mut constraints = Self::default();
        if calls::passes_struct(&func.signature) {
            constraints.needs_own_frame = Some("it takes a struct by value");
        }
        let has_keyed_slot = func
            .sized_stack_slots
            .values()
            .any(|slot| slot.key.is_some());
        if has_keyed_slot || !func.debug_tags.is_empty() {
            constraints.needs_own_frame = Some("a debugger can see its frame");
        }
        for inst in insts(func) {
            if !is_plain_computation(&func.dfg.insts[inst]) {
                constraints.visit(func, inst);
            }
        }
        constraints
    }

    /// Whether two calls of the function cannot share a frame, nor one share its caller's.
    pub fn needs_own_frame(self) -> bool {
        self.needs_own_frame.is_some()
    }

    fn visit(&mut self, func: &Function, inst: Inst) {
        let data = &func.dfg.insts[inst];
        match data.opcode() {
            Opcode::GetFramePointer | Opcode::GetStackPointer | Opcode::GetReturnAddress => {
                self.needs_own_frame = Some("it uses its own frame");
            }
            // `stack_switch` and `interrupt_poll` leave the function without calling another.
            opcode if opcode.is_call() && calls::signature(func, inst).is_none() => {
                self.needs_own_frame = Some("it uses its own frame");
            }
            Opcode::ReturnCall | Opcode::ReturnCallIndirect => self.has_tail_calls = true,
            Opcode::TryCall | Opcode::TryCallIndirect => {
                self.has_handlers = true;
                self.sets_handler_context |= edges::contexts(func, inst).next().is_some();
            }
            _ => {}
        }
        if let Some(callee) = calls::direct_callee(func, inst) {
            self.has_patchable_calls |= func.dfg.ext_funcs[callee].patchable;
        }
        if let Some(signature) = calls::signature(func, inst)
            && signature.call_conv != CallConv::Tail
            && may_throw(func, inst)
        {
            self.throwing_calls.add(signature.call_conv);
        }
        if let InstructionData::UnaryGlobalValue { global_value, .. } = *data
            && !matches!(
                func.global_values[global_value],
                GlobalValueData::Symbol { .. }
            )
        {
            self.needs_own_frame = Some("it uses its own context pointer");
        }
    }
}

/// Splices callees into one function.
pub struct Splicer {
    declarations: Declarations,
    /// Whether an alias region's `user_id` means the same memory in every function.
    has_program_wide_regions: bool,
}

impl Splicer {
    pub fn new(has_program_wide_regions: bool) -> Self {
        Self {
            declarations: Declarations::default(),
            has_program_wide_regions,
        }
    }

    /// Why `callee` cannot replace `call`, if it cannot. The call must have the callee's types.
    pub fn obstacle(
        caller: &Function,
        call: Inst,
        callee: &Function,
        constraints: InliningConstraints,
    ) -> Option<&'static str> {
        let caller_convention = caller.signature.call_conv;
        let callee_convention = callee.signature.call_conv;
        // The body of an import may be written under another convention than its calls use.
        let signature = calls::signature(caller, call).expect("only real calls are spliced");
        let call_convention = signature.call_conv;
        let is_tail_call = caller.dfg.insts[call].opcode().is_return();
        let is_crowded =
            |func| normalize::has_more_memory_flags_than(func, normalize::MAX_MEMORY_FLAGS / 2);
        if constraints.needs_own_frame.is_some() {
            constraints.needs_own_frame
        } else if caller.debug_tags.has(call) {
            Some("a debugger can see the call")
        } else if constraints.has_tail_calls && !is_tail_call {
            Some("its tail calls would stop being tail calls")
        } else if callee.stack_limit.is_some() && caller.stack_limit.is_none() {
            Some("it checks the stack limit and the caller does not")
        } else if caller_convention == CallConv::Winch || callee_convention == CallConv::Winch {
            Some("the winch convention limits what a body may contain")
        } else if constraints.has_handlers
            && caller_convention != callee_convention
            && !caller_convention.supports_exceptions()
        {
            Some("the caller's convention has no exceptions")
        } else if caller.dfg.insts[call].exception_table().is_some()
            && !constraints.throwing_calls.are_all(call_convention)
        {
            // A convention says which registers an unwinder must restore. Only `tail` asks for
            // none.
            Some("it makes a call that cannot take this call's handlers")
        } else if constraints.sets_handler_context && has_tag_without_context(caller, call) {
            // A context holds for the rest of its table, where this call's handlers would go.
            // Nothing can unset it.
            Some("its exception context would extend to this call's handlers")
        } else if constraints.has_patchable_calls && calls::is_far(caller, call) {
            Some("it may be far away, and its patchable calls must stay near their targets")
        } else if is_crowded(caller) || is_crowded(callee) {
            Some("the table of memory flags is nearly full")
        } else {
            None
        }
    }

    /// Replaces `call` by the body of `callee`. This leaves unreachable blocks if the callee never
    /// returns or never throws.
    pub fn splice(&mut self, caller: &mut Function, call: Inst, callee: &Function) {
        let site = block_of(caller, call);
        let data = caller.dfg.insts[call];
        let handlers = data.exception_table();
        // The callee's returns jump here. In place of a tail call, they stay returns.
        let continuation = if data.opcode().is_return() {
            None
        } else if let Some(table) = handlers {
            Some(normal_return_block(caller, site, table))
        } else {
            Some(split_after(caller, call))
        };

        let dropped = Dropped {
            // These held between the callee's entry and exit, which are about to vanish.
            invariance: true,
            // The caller may give the same memory another id. An access without a region may alias
            // any, and `copy::compacted` sees to it that Cranelift agrees.
            regions: !self.has_program_wide_regions,
            // What is near a distant callee need not be near the caller.
            colocation: calls::is_far(caller, call),
        };
        let declarations = std::mem::take(&mut self.declarations);
        let mut copier = Copier::new(callee, caller, declarations, dropped);
        let blocks = copier.copy_body(Some(site));
        self.declarations = copier.finish();

        let stack_map = caller
            .dfg
            .user_stack_map_entries(call)
            .unwrap_or_default()
            .to_vec();
        replace_by_jump(caller, call, blocks[0]);
        for block in blocks {
            if caller.layout.is_cold(site) {
                caller.layout.set_cold(block);
            }
            let last = terminator(caller, block);
            if let Some(continuation) = continuation
                && caller.dfg.insts[last].opcode() == Opcode::Return
            {
                replace_by_jump(caller, last, continuation);
            }
            if !stack_map.is_empty() || handlers.is_some() {
                inherit_from_call(caller, block, &stack_map, handlers);
            }
        }
    }
}

/// Replaces `inst`, which is the last in its block, by a jump that passes its arguments to
/// `target`.
fn replace_by_jump(func: &mut Function, inst: Inst, target: Block) {
    let block = block_of(func, inst);
    let args: Args = calls::arguments(func, inst)
        .iter()
        .map(|&arg| arg.into())
        .collect();
    func.layout.remove_inst(inst);
    edges::append_jump(func, block, target, &args);
}

/// Gives the calls in `block` the stack map and the handlers of the call that was replaced. To the
/// collector and the unwinder, each stands where that one did.
fn inherit_from_call(
    func: &mut Function,
    block: Block,
    stack_map: &[UserStackMapEntry],
    handlers: Option<ExceptionTable>,
) {
    let is_safepoint = |&inst: &Inst| func.dfg.insts[inst].opcode().is_safepoint();
    let safepoints: Vec<_> = func
        .layout
        .block_insts(block)
        .filter(is_safepoint)
        .collect();
    // Adding handlers splits the block. Going backwards moves each instruction only once.
    for call in safepoints.into_iter().rev() {
        func.dfg
            .append_user_stack_map_entries(call, stack_map.iter().cloned());
        if let Some(table) = handlers
            && may_throw(func, call)
        {
            add_handlers(func, call, table);
        }
    }
}

fn may_throw(func: &Function, call: Inst) -> bool {
    super::access::memory_libcall(func, call).is_none()
}

/// Whether `call` has a handler for a tag that comes before any `context`.
fn has_tag_without_context(func: &Function, call: Inst) -> bool {
    let Some(table) = func.dfg.insts[call].exception_table() else {
        return false;
    };
    func.dfg.exception_tables[table]
        .items()
        .take_while(|item| !matches!(item, ExceptionTableItem::Context(_)))
        .any(|item| matches!(item, ExceptionTableItem::Tag(..)))
}

/// A new block, placed after `previous` and as cold as it.
fn block_after(func: &mut Function, previous: Block) -> Block {
    let block = edges::new_block_after(func, previous);
    if func.layout.is_cold(previous) {
        func.layout.set_cold(block);
    }
    block
}

/// Moves what follows `call` to a new block, and makes the call's results its parameters.
fn split_after(func: &mut Function, call: Inst) -> Block {
    let rest = block_after(func, block_of(func, call));
    while let Some(inst) = func.layout.next_inst(call) {
        func.layout.remove_inst(inst);
        func.layout.append_inst(inst, rest);
    }
    let results = SmallVec::<[Value; 4]>::from_slice(func.dfg.inst_results(call));
    func.dfg.clear_results(call);
    for result in results {
        func.dfg.attach_block_param(rest, result);
    }
    rest
}

/// A new block that takes a `try_call`'s results and goes on as its normal edge does.
fn normal_return_block(func: &mut Function, site: Block, table: ExceptionTable) -> Block {
    let block = block_after(func, site);
    let table = func.dfg.exception_tables[table].clone();
    for result in func.dfg.signatures[table.signature()].returns.clone() {
        func.dfg.append_block_param(block, result.value_type);
    }
    let results = func.dfg.block_params(block).to_vec();
    edges::append_normal_return(func, block, *table.normal_return(), &results);
    block
}

/// Makes `call` a `try_call` that falls back on the handlers of `outer`, after any of its own.
fn add_handlers(func: &mut Function, call: Inst, outer: ExceptionTable) {
    let data = func.dfg.insts[call];
    let signature = func
        .dfg
        .call_signature(call)
        .expect("only real calls are spliced");
    let own = match data.exception_table() {
        Some(own) => func.dfg.exception_tables[own].clone(),
        None => {
            // A plain call must first end its block, and pass its results to the rest.
            let results = (0..func.dfg.inst_results(call).len() as u32)
                .map(BlockArg::TryCallRet)
                .collect::<Args>();
            let rest = split_after(func, call);
            ExceptionTableData::new(signature, func.dfg.block_call(rest, &results), [])
        }
    };
    let dfg = &mut func.stencil.dfg;
    let outer = dfg.exception_tables[outer].deep_clone(&mut dfg.value_lists);
    let table = ExceptionTableData::new(
        signature,
        *own.normal_return(),
        own.items().chain(outer.items()),
    );
    let exception = dfg.exception_tables.push(table);
    dfg.insts[call] = match data {
        InstructionData::Call { args, func_ref, .. }
        | InstructionData::TryCall { args, func_ref, .. } => InstructionData::TryCall {
            opcode: Opcode::TryCall,
            args,
            func_ref,
            exception,
        },
        InstructionData::CallIndirect { args, .. }
        | InstructionData::TryCallIndirect { args, .. } => InstructionData::TryCallIndirect {
            opcode: Opcode::TryCallIndirect,
            args,
            exception,
        },
        _ => unreachable!("{call} has a signature"),
    };
}
