//! The parts of CLIF that the passes were written for. Nothing here runs.
//!
//! Each pattern is exhaustive, so a Cranelift with a new opcode, format, variant or field stops the
//! build here, and the error names it. `docs/versions.md` says what to check before adding it.
//!
//! Memory flags are private bits, so `normalize::obstacle` looks for unknown ones at run time.

#![expect(dead_code, unused_variables)]

use cranelift_codegen::ir::function::FunctionStencil;
use cranelift_codegen::ir::{
    AbiParam, AliasRegionData, ArgumentPurpose, DebugTag, ExtFuncData, Function, GlobalValueData,
    InstructionData, Opcode, Signature, StackSlotData, StackSlotKind, UserStackMapEntry,
};
use cranelift_codegen::isa::CallConv;

#[rustfmt::skip]
fn opcode(opcode: Opcode) {
    use Opcode::*;
    match opcode {
        Jump | Brif | BrTable | Debugtrap | Trap | Trapz | Trapnz | Return | Call | CallIndirect
        | ReturnCall | ReturnCallIndirect | FuncAddr | TryCall | TryCallIndirect | Splat
        | Swizzle | X86Pshufb | Insertlane | Extractlane | Smin | Umin | Smax | Umax | AvgRound
        | UaddSat | SaddSat | UsubSat | SsubSat | Load | Store | Uload8 | Sload8 | Istore8
        | Uload16 | Sload16 | Istore16 | Uload32 | Sload32 | Istore32 | StackSwitch | Uload8x8
        | Sload8x8 | Uload16x4 | Sload16x4 | Uload32x2 | Sload32x2 | StackAddr
        | DynamicStackAddr | SymbolValue | TlsValue | GetPinnedReg | SetPinnedReg
        | GetFramePointer | GetStackPointer | GetReturnAddress | GetExceptionHandlerAddress
        | Iconst | F16const | F32const | F64const | F128const | Vconst | Shuffle | Nop | Select
        | SelectSpectreGuard | Bitselect | Blendv | VanyTrue | VallTrue | VhighBits | Icmp
        | Iadd | Isub | Ineg | Iabs | Imul | Umulhi | Smulhi | SqmulRoundSat | X86Pmulhrsw
        | Udiv | Sdiv | Urem | Srem | SaddOverflowCin | UaddOverflowCin | UaddOverflow
        | SaddOverflow | UsubOverflow | SsubOverflow | UmulOverflow | SmulOverflow
        | UaddOverflowTrap | SsubOverflowBin | UsubOverflowBin | Band | Bor | Bxor | Bnot | Rotl
        | Rotr | Ishl | Ushr | Sshr | Bitrev | Clz | Cls | Ctz | Bswap | Popcnt | Fcmp | Fadd
        | Fsub | Fmul | Fdiv | Sqrt | Fma | Fneg | Fabs | Fcopysign | Fmin | Fmax | Ceil | Floor
        | Trunc | Nearest | Bitcast | ScalarToVector | Bmask | Ireduce | Snarrow | Unarrow
        | Uunarrow | SwidenLow | SwidenHigh | UwidenLow | UwidenHigh | IaddPairwise
        | X86Pmaddubsw | Uextend | Sextend | Fpromote | Fdemote | Fvdemote | FvpromoteLow
        | FcvtToUint | FcvtToSint | FcvtToUintSat | FcvtToSintSat | X86Cvtt2dq | FcvtFromUint
        | FcvtFromSint | Isplit | Iconcat | AtomicRmw | AtomicCas | AtomicLoad | AtomicStore
        | Fence | ExtractVector | SequencePoint => {}
        #[cfg(cranelift_since = "0.138")]
        InterruptPoll => {}
    }
}

#[rustfmt::skip]
fn format(data: InstructionData) {
    use InstructionData::*;
    match data {
        AtomicCas { opcode, args, flags } => {}
        AtomicRmw { opcode, args, flags, op } => {}
        Binary { opcode, args } => {}
        BinaryImm8 { opcode, arg, imm } => {}
        BranchTable { opcode, arg, table } => {}
        Brif { opcode, arg, blocks } => {}
        Call { opcode, args, func_ref } => {}
        CallIndirect { opcode, args, sig_ref } => {}
        CondTrap { opcode, arg, code } => {}
        DynamicStackAddr { opcode, dynamic_stack_slot } => {}
        ExceptionHandlerAddress { opcode, block, imm } => {}
        FloatCompare { opcode, args, cond } => {}
        FuncAddr { opcode, func_ref } => {}
        IntAddTrap { opcode, args, code } => {}
        IntCompare { opcode, args, cond } => {}
        Jump { opcode, destination } => {}
        Load { opcode, arg, flags, offset } => {}
        LoadNoOffset { opcode, arg, flags } => {}
        MultiAry { opcode, args } => {}
        NullAry { opcode } => {}
        Shuffle { opcode, args, imm } => {}
        StackAddr { opcode, stack_slot, offset } => {}
        Store { opcode, args, flags, offset } => {}
        StoreNoOffset { opcode, args, flags } => {}
        Ternary { opcode, args } => {}
        TernaryImm8 { opcode, args, imm } => {}
        Trap { opcode, code } => {}
        TryCall { opcode, args, func_ref, exception } => {}
        TryCallIndirect { opcode, args, exception } => {}
        Unary { opcode, arg } => {}
        UnaryConst { opcode, constant_handle } => {}
        UnaryGlobalValue { opcode, global_value } => {}
        UnaryIeee16 { opcode, imm } => {}
        UnaryIeee32 { opcode, imm } => {}
        UnaryIeee64 { opcode, imm } => {}
        UnaryImm { opcode, imm } => {}
    }
}

/// `copy` must carry over each of these, unless `normalize::obstacle` refuses it.
#[rustfmt::skip]
fn function(func: Function) {
    let Function { name, stencil, params } = func;
    let FunctionStencil {
        version_marker, signature, sized_stack_slots, dynamic_stack_slots, global_values, dfg,
        layout, srclocs, debug_tags, stack_limit,
    } = stencil;
}

#[rustfmt::skip]
fn signature(signature: Signature, param: AbiParam) {
    use ArgumentPurpose::*;
    use CallConv::*;
    let Signature { params, returns, call_conv } = signature;
    let (Fast | Tail | SystemV | WindowsFastcall | AppleAarch64 | Probestack | Winch | PreserveAll) =
        call_conv;
    let AbiParam { value_type, purpose, extension } = param;
    let (Normal | StructArgument(_) | StructReturn | VMContext) = purpose;
}

#[rustfmt::skip]
fn declarations(slot: StackSlotData, callee: ExtFuncData, region: AliasRegionData) {
    let StackSlotData { kind, size, align_shift, key } = slot;
    let (StackSlotKind::ExplicitSlot | StackSlotKind::ExplicitDynamicSlot) = kind;
    let ExtFuncData { name, signature, colocated, patchable } = callee;
    let AliasRegionData { user_id, description } = region;
}

#[rustfmt::skip]
fn global(data: GlobalValueData) {
    use GlobalValueData::*;
    match data {
        VMContext => {}
        Load { base, offset, global_type, flags } => {}
        IAddImm { base, offset, global_type } => {}
        Symbol { name, offset, colocated, tls } => {}
        DynScaleTargetConst { vector_type } => {}
    }
}

fn annotations(entry: UserStackMapEntry, tag: DebugTag) {
    let UserStackMapEntry { ty, slot, offset } = entry;
    let (DebugTag::User(_) | DebugTag::StackSlot(_)) = tag;
}

// These have private fields, which no pattern can list, so a new one shows only in their sizes.
// Those may also change in a patch release or with the compiler, which must not stop a user's
// build.
#[cfg(all(test, target_pointer_width = "64"))]
const _: () = {
    use cranelift_codegen::ir::function::FunctionParameters;
    use cranelift_codegen::ir::{DataFlowGraph, ExceptionTableData, JumpTableData, Layout};
    let _: [(); 544] = [(); size_of::<DataFlowGraph>()];
    let _: [(); 80] = [(); size_of::<FunctionParameters>()];
    let _: [(); 104] = [(); size_of::<Layout>()];
    let _: [(); 56] = [(); size_of::<ExceptionTableData>()];
    let _: [(); 24] = [(); size_of::<JumpTableData>()];
};
