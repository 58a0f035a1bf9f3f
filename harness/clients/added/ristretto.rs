//! What gatelift is told of the helpers that ristretto_jit's code calls.
//!
//! It holds for a runtime in which an array is a 64-bit length and then its elements, the context
//! starts with the pending exception, and no allocation returns null. Ours is one, and so is that
//! of the crate's own tests.

use std::sync::OnceLock;

use cranelift_codegen::isa::{CallConv, TargetIsa};
use gatelift::{Attributes, Library, Optimizer};

/// A kind of array: the letter in its helpers' names, the type of a value, the size of an element,
/// and the instructions that load and store one.
type Array = (char, &'static str, u32, &'static str, &'static str);

const ARRAYS: [Array; 8] = [
    ('b', "i32", 1, "sload8", "istore8"),
    ('c', "i32", 2, "uload16", "istore16"),
    ('s', "i32", 2, "sload16", "istore16"),
    ('i', "i32", 4, "load", "store"),
    ('l', "i64", 8, "load", "store"),
    ('f', "f32", 4, "load", "store"),
    ('d', "f64", 8, "load", "store"),
    ('a', "i64", 8, "load", "store"),
];

/// The crate's tests pass a null context, in which nothing is ever pending. It is read as this one.
static EMPTY_CONTEXT: i64 = 0;

/// Instructions that load the pending exception of the context `v0` into `v22`.
fn load_pending() -> String {
    format!(
        "v20 = iconst.i64 {:p}
        v21 = select v0, v0, v20
        v22 = load.i64 notrap aligned region0 v21",
        &EMPTY_CONTEXT
    )
}

fn queries() -> String {
    let load_pending = load_pending();
    format!(
        r#"function %jit_pending_exception(i64) -> i64 {{
            region0 = 0 "pending"
        block0(v0: i64):
            {load_pending}
            return v22
        }}
        function %jit_arraylength(i64, i32, i64) -> i32 {{
            region0 = 1 "lengths"
        block0(v0: i64, v1: i32, v2: i64):
            v3 = load.i32 notrap aligned region0 v2
            return v3
        }}"#
    )
}

/// The body of a helper that takes a context, a place in the bytecode, an array and an index, and
/// loads or stores an element. Java's types keep the kinds of array apart, so each has a region.
///
/// An index out of bounds is left to the helper, which throws. The `trapz` never fires: it shows
/// that an exception is then pending, so that this path leaves the caller's loop.
fn access(array: Array, is_store: bool, convention: CallConv) -> String {
    let (letter, ty, size, load, store) = array;
    let (head, value, fast, slow, result);
    if is_store {
        head = format!("%jit_{letter}astore(i64, i32, i64, i32, {ty}) {convention}");
        value = format!(", v4: {ty}");
        fast = format!("{store} notrap aligned region2 v4, v10+8\nreturn");
        slow = "call fn0(v0, v1, v2, v3, v4)";
        result = "";
    } else {
        head = format!("%jit_{letter}aload(i64, i32, i64, i32) -> {ty} {convention}");
        value = String::new();
        fast = format!("v11 = {load}.{ty} notrap aligned region2 v10+8\nreturn v11");
        slow = "v12 = call fn0(v0, v1, v2, v3)";
        result = "v12";
    }
    let region = u32::from(letter);
    let load_pending = load_pending();
    format!(
        r#"function {head} {{
            region0 = 0 "pending"
            region1 = 1 "lengths"
            region2 = {region} "elements"
            fn0 = {head}
        block0(v0: i64, v1: i32, v2: i64, v3: i32{value}):
            v5 = load.i32 notrap aligned region1 v2
            v6 = icmp ult v3, v5
            brif v6, block1, block2
        block1:
            v7 = uextend.i64 v3
            v8 = iconst.i64 {size}
            v9 = imul v7, v8
            v10 = iadd v2, v9
            {fast}
        block2:
            {slow}
            {load_pending}
            trapz v22, user1
            return {result}
        }}"#
    )
}

fn build(isa: &dyn TargetIsa) -> Optimizer {
    let mut text = queries();
    for array in ARRAYS {
        text += &access(array, false, isa.default_call_conv());
        // A store of a reference must check its class, which is left to the helper.
        if array.0 != 'a' {
            text += &access(array, true, isa.default_call_conv());
        }
    }
    let bodies = cranelift_reader::parse_functions(&text).expect("the bodies are CLIF");

    let mut attributes = Attributes::new();
    for kind in "bool byte char short int long float double".split(' ') {
        let allocator = attributes.function(format!("jit_new_{kind}_array"));
        allocator.result(0).nonnull();
    }
    attributes
        .function("jit_multianewarray")
        .result(0)
        .nonnull();
    attributes.function("jit_throw_npe").cold();

    let optimizer = Optimizer::new().program_wide_regions(true);
    let library = Library::new(bodies, &optimizer, isa).expect("the bodies are valid");
    attributes.library(&library);
    optimizer.attributes(attributes)
}

/// The library is built once, and shared by the modules of all methods.
pub(crate) fn optimizer(isa: &dyn TargetIsa) -> Optimizer {
    static OPTIMIZER: OnceLock<Optimizer> = OnceLock::new();
    OPTIMIZER.get_or_init(|| build(isa)).clone()
}
