//! What gatelift is told of the Rust functions that Roto's code calls.
//!
//! A list is a counted reference to a mutex. A script clones it for each method, which consumes it.
//! The bodies here say that some only borrow the list and then release it, so that the clone and
//! the release can cancel. Every method still takes the lock.

use std::any::TypeId;
use std::collections::HashMap;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::OnceLock;

use cranelift_codegen::isa::TargetIsa;
use gatelift::{Attributes, Library, Optimizer, Symbol};

use crate::lir::Signature;
use crate::lir::value::IrType;
use crate::runtime::{Movability, Rt, RuntimeFunctionRef};
use crate::value::list::ffi::list_get;
use crate::value::{ErasedList, RotoOption};

/// A list's one word, without its ownership.
#[repr(transparent)]
struct Borrowed(NonNull<()>);

impl Borrowed {
    fn list(self) -> ManuallyDrop<ErasedList> {
        // SAFETY: the bodies pass the word of a live list.
        unsafe { std::mem::transmute(self) }
    }
}

extern "C" fn retain(list: Borrowed) {
    std::mem::forget(ErasedList::clone(&list.list()));
}

extern "C" fn release(list: Borrowed) {
    drop(ManuallyDrop::into_inner(list.list()));
}

// SAFETY: each method gets the pointers that Roto's own trampoline would have.

unsafe extern "C" fn len(out: *mut u64, list: Borrowed) {
    unsafe { out.write(list.list().len() as u64) }
}

unsafe extern "C" fn get(out: *mut RotoOption<()>, list: Borrowed, index: u64) {
    unsafe { list_get(out, &*list.list(), index) }
}

extern "C" fn swap(_out: *mut (), list: Borrowed, i: usize, j: usize) {
    list.list().swap(i, j);
}

/// Each method's name, its borrowing form, and the number of its arguments after the list.
///
/// `push` and `set` must not be here. Their element may be a list, which they drop or let another
/// thread drop, so a clone before them has to stay.
const METHODS: [(&str, *const (), usize); 3] = [
    ("len", len as _, 0),
    ("get", get as _, 1),
    ("swap", swap as _, 2),
];
const RETAIN: *const () = retain as _;
const RELEASE: *const () = release as _;

fn address(function: *const ()) -> Symbol {
    Symbol::Address(function as u64)
}

/// The bodies of a list's clone, of its drop, and of its methods' trampolines.
fn bodies(isa: &dyn TargetIsa) -> String {
    let convention = isa.default_call_conv();
    let mut text = format!(
        "function %clone(i64, i64) {{
            sig0 = (i64) {convention}
        block0(v0: i64, v1: i64):
            v2 = load.i64 notrap aligned v1
            v3 = iconst.i64 {RETAIN:p}
            call_indirect sig0, v3(v2)
            store notrap aligned v2, v0
            return
        }}
        function %drop(i64) {{
            sig0 = (i64) {convention}
        block0(v0: i64):
            v1 = load.i64 notrap aligned v0
            v2 = iconst.i64 {RELEASE:p}
            call_indirect sig0, v2(v1)
            return
        }}"
    );
    for (name, borrowing, count) in METHODS {
        let types = ", i64".repeat(count);
        let parameters = ["", ", v3: i64", ", v3: i64, v4: i64"][count];
        let arguments = parameters.replace(": i64", "");
        text += &format!(
            "function %{name}(i64, i64, i64{types}) {{
                sig0 = (i64, i64{types}) {convention}
                sig1 = (i64) {convention}
            block0(v0: i64, v1: i64, v2: i64{parameters}):
                v5 = load.i64 notrap aligned v2
                v6 = iconst.i64 {borrowing:p}
                call_indirect sig0, v6(v1, v5{arguments})
                v7 = iconst.i64 {RELEASE:p}
                call_indirect sig1, v7(v5)
                return
            }}"
        );
    }
    text
}

/// The bodies, and the attributes of what they call. Both are the same for every runtime.
fn build(isa: &dyn TargetIsa) -> (Library, Attributes) {
    let mut attributes = Attributes::new();
    attributes.function(address(RETAIN)).retains(0);
    attributes.function(address(RELEASE)).releases(0);
    for (_, borrowing, _) in METHODS {
        // An element's own clone can release only references that the script does not hold.
        let function = attributes.function(address(borrowing));
        function.noescape(0).releases_nothing().nothrow();
    }
    let functions = cranelift_reader::parse_functions(&bodies(isa)).expect("the bodies are CLIF");
    let optimizer = Optimizer::new().attributes(attributes.clone());
    let library = Library::new(functions, &optimizer, isa).expect("the bodies are valid");
    (library, attributes)
}

/// `imports` has the functions of `runtime` that the script calls.
pub(crate) fn optimizer(
    runtime: &Rt,
    imports: &HashMap<RuntimeFunctionRef, Signature>,
    isa: &dyn TargetIsa,
) -> Optimizer {
    static SHARED: OnceLock<(Library, Attributes)> = OnceLock::new();
    let (library, attributes) = SHARED.get_or_init(|| build(isa));
    let mut attributes = attributes.clone();

    let list = runtime.get_runtime_type(TypeId::of::<ErasedList>());
    let list = list.expect("every runtime has lists");
    if let Movability::CloneDrop(functions) = list.movability() {
        for (name, function) in [
            ("clone", functions.clone as _),
            ("drop", functions.drop as _),
        ] {
            let body = library.body(name).expect("the library has it");
            attributes.function(address(function)).body(body);
        }
    }

    let name = list.name();
    let list_scope = runtime.type_checker.get_scope_of(name.scope, name.ident);
    for (&import, signature) in imports {
        let import = runtime.get_function(import);
        let function = attributes.function(format!("runtime_function_trampoline_{}", import.id));
        // A trampoline moves its arguments out of their slots. Its closure comes before them.
        for (position, (_, ty)) in signature.parameters.iter().enumerate() {
            if *ty == IrType::Pointer {
                function.noescape(position + 1);
            }
        }
        let is_method = |method: &(&str, _, _)| method.0 == import.name.ident.as_str();
        if Some(import.name.scope) == list_scope
            && let Some((name, ..)) = METHODS.into_iter().find(is_method)
        {
            function.body(library.body(name).expect("the library has it"));
        }
    }
    Optimizer::new().attributes(attributes)
}
