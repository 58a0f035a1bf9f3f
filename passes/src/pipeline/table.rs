//! Every pass, by name.
//!
//! A pass runs again on a function only if another has made a change that it `wants` since its last
//! run. Without `wants`, any change will do. `brings` lists the changes that a rewrite of its own
//! always makes. The pass reports any others in `Editor::changes`.

use super::pass::Pass;
use crate::transform::{Changes, backend, calls, loops, memory, nests, scalar, vector};

const CONSTANTS: Changes = Changes::CONSTANTS;
const SLOTS: Changes = Changes::SLOTS;
const CALLS: Changes = Changes::CALLS;
const DEAD_CODE: Changes = Changes::DEAD_CODE;
const EDGES: Changes = Changes::EDGES;

#[rustfmt::skip]
pub static PASSES: &[Pass] = &[
    Pass::function("slots", memory::slots::run)
        .wants(&[SLOTS])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Scalar replacement: splits stack slots into fields and promotes them to values"),
    Pass::function("sccp", scalar::sccp::run)
        .wants(&[CONSTANTS])
        .brings(&[DEAD_CODE, SLOTS])
        .does("Constant propagation: propagates constants, and folds the branches and checks that they decide"),
    Pass::function("cfg", scalar::cfg::run)
        .wants(&[EDGES])
        .does("Control-flow simplification: merges blocks, skips empty ones and drops redundant parameters"),
    Pass::function("adce", scalar::adce::run)
        .wants(&[DEAD_CODE])
        .brings(&[EDGES])
        .does("Dead-code elimination: removes the code, branches and finite loops that nothing observable needs"),
    Pass::function("simplify", scalar::simplify::run)
        .wants(&[CONSTANTS])
        .brings(&[DEAD_CODE])
        .does("Peepholes: removes needless masks, extensions and shuffles of bytes, and folds offsets"),
    Pass::function("cold", scalar::cold::run)
        .wants(&[CALLS])
        .does("Cold-path marking: marks paths that can only trap as cold"),
    Pass::function("inline", calls::inline::run)
        .wants(&[CALLS])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Inlining: replaces calls by their callees' bodies"),
    Pass::function("partial-inline", calls::inline::partial::run)
        .wants(&[CALLS])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Partial inlining: copies a callee's cheap early exit into its caller, and keeps the call for the rest"),
    Pass::function("recursion", calls::recursion::run)
        .wants(&[CALLS])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Recursion elimination: turns tail calls of a function itself into a loop, and inlines other ones once"),
    Pass::function("call-exits", calls::exits::run)
        .wants(&[CALLS])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES, SLOTS, CALLS])
        .does("Call-edge pruning: cuts what follows a call that never returns, and the handlers of one that never throws"),
    Pass::function("allocations", memory::allocations::run)
        .wants(&[CALLS, CONSTANTS, SLOTS])
        .brings(&[CONSTANTS, DEAD_CODE, SLOTS, CALLS])
        .does("Heap-to-stack conversion: replaces an allocation that never escapes by a slot"),
    Pass::function("refcounts", calls::refcounts::run)
        .brings(&[DEAD_CODE, SLOTS, EDGES])
        .does("Reference-count elimination: cancels a retain against the releases that follow it"),
    Pass::function("readable", memory::readable::run)
        .wants(&[CONSTANTS])
        .brings(&[DEAD_CODE])
        .does("Dereferenceability: marks the loads of bytes that are declared readable as unable to trap"),
    Pass::function("thread", scalar::thread::run)
        .wants(&[EDGES])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Jump threading: sends an edge straight past a branch that it decides"),
    Pass::function("state-machines", scalar::thread::state_machines::run)
        .wants(&[EDGES])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("State-machine threading: jumps straight to the next state's code, past a loop's dispatch"),
    Pass::function("tail-dup", scalar::tail_dup::run)
        .wants(&[EDGES])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Tail duplication: gives a cold path its own copy of the test that it rejoins"),
    Pass::function("overflow", scalar::overflow::run)
        .wants(&[CONSTANTS])
        .brings(&[DEAD_CODE])
        .does("Overflow lowering: turns overflow flags into comparisons, which Cranelift fuses with branches"),
    Pass::function("halves", scalar::halves::run)
        .useful_for(|target| target.multiplies_wide)
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Wide-integer splitting: shifts, masks and passes 128-bit integers by halves"),
    Pass::function("gvn", scalar::gvn::run)
        .brings(&[CONSTANTS, DEAD_CODE])
        .does("Value numbering: removes redundant parameters, operations, loads, stores and calls"),
    Pass::function("correlate", scalar::correlate::run)
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Correlated branches: removes and threads the branches and checks that earlier ones decide"),
    Pass::function("forward", memory::forward::run)
        .brings(&[CONSTANTS, DEAD_CODE, SLOTS])
        .does("Store forwarding: reads bytes from the store, fill or copy that they came from"),
    Pass::function("dse", memory::dse::run)
        .brings(&[DEAD_CODE, SLOTS])
        .does("Dead-store elimination: removes writes that nothing can see"),
    Pass::function("load-pre", memory::load_pre::run)
        .brings(&[DEAD_CODE, EDGES])
        .does("Partial redundancy elimination: moves a load at a join to the edges that lack its value"),
    Pass::function("select", scalar::select::run)
        .wants(&[EDGES])
        .brings(&[EDGES])
        .does("If-conversion: turns branches with cheap arms into selects"),
    Pass::function("switch", scalar::switch::run)
        .wants(&[EDGES])
        .brings(&[DEAD_CODE, EDGES])
        .does("Switch lowering: turns small tables into comparisons, and long chains of those into tables"),
    Pass::function("unroll", loops::unroll::full::run)
        .wants(&[CONSTANTS])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Full unrolling: unrolls small loops with constant trip counts"),
    Pass::function("slow-paths", loops::slow_paths::run)
        .brings(&[EDGES])
        .does("Slow-path splitting: makes a loop's hot paths an inner loop, which a rare call leaves"),
    Pass::function("peel", loops::peel::run)
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Loop peeling: runs the first iteration apart, where that settles a test or a load for the rest"),
    Pass::function("unbox", loops::unbox::run)
        .brings(&[DEAD_CODE, EDGES])
        .does("Unboxing: carries a float and not its bits, or an integer without its tag, round a loop"),
    Pass::function("version", loops::version::run)
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Loop versioning: tests once that no check in a loop can fail, and runs a copy without them"),
    Pass::function("narrow", scalar::narrow::run)
        .brings(&[CONSTANTS, DEAD_CODE])
        .does("Range-based narrowing: removes the overflow checks that cannot fail, and makes divisions cheaper"),
    Pass::function("flow", nests::flow::run)
        .brings(&[CONSTANTS, DEAD_CODE, EDGES, SLOTS])
        .does("Array dataflow: replaces a load by the value that flows to it from a store in a loop"),
    Pass::function("closed-forms", loops::closed_forms::run)
        .brings(&[CONSTANTS, DEAD_CODE])
        .does("Exit-value replacement: replaces the values that leave a counted loop by their closed forms"),
    Pass::function("hoist", loops::hoist::run)
        .brings(&[EDGES])
        .does("Invariant code motion: moves invariant loads, checks and calls in front of their loop"),
    Pass::function("unswitch", loops::unswitch::run)
        .brings(&[DEAD_CODE, EDGES])
        .does("Unswitching: makes a loop for each way of a branch that does not vary with it"),
    Pass::function("cells", loops::cells::run)
        .brings(&[SLOTS, DEAD_CODE, EDGES])
        .does("Scalar promotion: keeps a memory cell in a value across a loop"),
    Pass::function("idioms", loops::idioms::run)
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Idiom recognition: turns loops that fill or copy memory into calls of Memset and Memmove"),
    Pass::function("vectorize", vector::vectorize::run)
        .brings(&[DEAD_CODE, EDGES])
        .does("Vectorisation: runs loops over arrays on the target's vectors"),
    Pass::function("slp", vector::slp::run)
        .brings(&[DEAD_CODE])
        .does("Superword-level parallelism: packs like operations whose results are stored side by side"),
    Pass::function("linearize", loops::linearize::run)
        .brings(&[DEAD_CODE, EDGES])
        .does("Subscript widening: tests before a loop that narrow subscripts do not wrap, and counts in 64 bits"),
    Pass::function("carry", loops::carry::run)
        .brings(&[DEAD_CODE])
        .does("Predictive commoning: passes a value to the next iteration in a parameter, not through an array"),
    Pass::function("partial-unroll", loops::unroll::partial::run)
        .wants(&[EDGES])
        .brings(&[DEAD_CODE, EDGES])
        .does("Partial unrolling: runs a small counted loop several iterations at a time"),
    Pass::function("induction", loops::induction::run)
        .brings(&[DEAD_CODE, EDGES])
        .does("Strength reduction: merges, widens and strength-reduces a loop's counters"),
    Pass::function("addresses", backend::addresses::run)
        .does("Address-mode folding: rearranges addresses to fit Cranelift's address modes"),
    Pass::function("rotate", loops::rotate::run)
        .wants(&[EDGES])
        .brings(&[CONSTANTS, DEAD_CODE, EDGES])
        .does("Loop rotation: moves a loop's test from its top to its bottom"),
    Pass::function("combine", memory::combine::run)
        .brings(&[DEAD_CODE])
        .does("Load combining: makes one load of several that are put together into a word"),
    Pass::function("divide", backend::divide::run)
        .wants(&[CONSTANTS])
        .brings(&[DEAD_CODE])
        .does("Division by constants: divides 32-bit numbers by constants with 64-bit multiplications"),
    Pass::function("latch", backend::latch::run)
        .wants(&[EDGES])
        .brings(&[DEAD_CODE])
        .does("Exit-test rewriting: tests a counter's next value, so that the back edge needs no move"),
    Pass::function("detour", backend::detour::run)
        .wants(&[EDGES])
        .does("Block placement: moves the arms that make calls out of the way"),
    Pass::function("anchor", backend::anchor::run)
        .useful_for(|target| target.forgets_loops_at_exits)
        .wants(&[EDGES])
        .does("Invariant placement: has a loop's invariants computed before it, where Cranelift would not"),
    Pass::function("orient", backend::orient::run)
        .wants(&[EDGES])
        .does("Branch inversion: turns a loop's exits so that Cranelift keeps the loop together"),
    Pass::function("widen", backend::widen::run)
        .does("Load widening: makes a load that is extended an extending load"),
    Pass::function("sink", backend::sink::run)
        .wants(&[EDGES])
        .does("Edge splitting: splits edges, so that their arguments are computed only if they are taken"),
    Pass::function("returns", backend::returns::run)
        .wants(&[EDGES])
        .does("Return shaping: copies a result that loops carry, and gives a cold loop its own return"),
    Pass::function("conditions", backend::conditions::run)
        .does("Compare-and-branch fusion: makes each condition one comparison, which Cranelift fuses with its branch"),
    Pass::function("shelter", backend::shelter::run)
        .does("Spilling: chooses which values wait in slots, so that calls and crowded places cost only their own paths"),
    Pass::function("colour", memory::colour::run)
        .wants(&[SLOTS])
        .does("Stack colouring: lets slots whose lifetimes do not overlap share their space"),
    Pass::function("copies", memory::copies::run)
        .wants(&[CONSTANTS])
        .brings(&[DEAD_CODE])
        .does("Memcpy expansion: expands short copies and fills into loads and stores"),
    Pass::program("const-args", calls::const_args::run)
        .does("Constant arguments: replaces a parameter by the constant that every caller passes"),
    Pass::program("specialize", calls::const_args::specialize::run)
        .does("Function specialisation: gives a function a copy of its body for the constants that some callers pass"),
    Pass::program("dead-args", calls::dead_args::run)
        .does("Dead-argument elimination: drops unused parameters and results"),
    Pass::program("prune", calls::prune::run)
        .does("Dead-function elimination: removes functions that nothing visible reaches"),
    Pass::function("wide-selects", backend::wide_selects::run)
        .required()
        .does("Legalisation: selects between 128-bit integers by halves"),
    Pass::function("narrow-rotations", backend::narrow_rotations::run)
        .required()
        .does("Legalisation: shifts 8 and 16 bits right in 32, where the target cannot rotate them"),
    Pass::function("null-bases", backend::null_bases::run)
        .required()
        .does("Legalisation: hides the constants in a base, where the target traps on a null one"),
    Pass::function("wide-stores", backend::wide_stores::run)
        .required()
        .does("Legalisation: adds a 128-bit store's offset to its address, where the target drops it"),
    Pass::function("float-loads", backend::float_loads::run)
        .useful_for(|target| target.folds_unaligned_loads_into_fcmp)
        .required()
        .does("Legalisation: keeps unaligned loads out of comparisons of float vectors, where the target would fault"),
    Pass::function("volatile-accesses", backend::volatile_accesses::run)
        .required()
        .does("Keeps Cranelift from merging volatile accesses"),
    Pass::function("trap-locations", backend::trap_locations::run)
        .required()
        .does("Keeps Cranelift from reporting a trap at the branch that leads to it"),
];

/// The names of passes whose work others now do. They are accepted, and change nothing.
pub static RETIRED: &[Pass] =
    &[Pass::function("isolate", |_| ()).does("Nothing: `shelter` splits live ranges")];

/// Wrong rewrites, which show that the fuzzer can find them.
#[cfg(feature = "planted-faults")]
pub static PLANTED: &[Pass] = {
    macro_rules! planted {
        ($($name:ident)*) => {
            &[$(
                Pass::function(concat!("planted_", stringify!($name)), crate::transform::planted::$name)
                    .does("Wrong")
            ),*]
        };
    }
    planted!(
        dropped_trap changed_trap_code lost_location store_past_trap store_past_call
        dropped_trapping_load forwarded_past_alias ignored_wrap deleted_endless_loop
        merged_parallel_edges ignored_nan dropped_handlers quadratic_search quadratic_tables
        quadratic_output dropped_volatile_load merged_volatile_loads swapped_volatile_loads
        dropped_contexts ended_process merged_calls_past_store dropped_call_that_may_trap
        dropped_free doubled_free early_free dropped_retain retain_past_atomic
        dropped_trap_without_avx
    )
};

#[cfg(not(feature = "planted-faults"))]
pub static PLANTED: &[Pass] = &[];
