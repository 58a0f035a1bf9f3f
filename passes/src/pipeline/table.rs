//! Every pass, by name.

use crate::error::Error;
use crate::program::CallGraph;
use crate::transform::{self, Changes, Editor, RewriteLog};

/// One optimisation, which can be run alone or skipped.
#[derive(Debug)]
pub struct Pass {
    name: &'static str,
    about: &'static str,
    pub(super) run: Run,
}

#[derive(Clone, Copy, Debug)]
pub enum Run {
    /// A pass runs again only after another has brought news that it wants.
    Function {
        run: fn(&mut Editor),
        wants: Changes,
        brings: Changes,
    },
    Program(fn(&mut CallGraph, &mut RewriteLog)),
}

const fn function(
    name: &'static str,
    run: fn(&mut Editor),
    wants: &[Changes],
    brings: &[Changes],
    about: &'static str,
) -> Pass {
    const fn all(changes: &[Changes]) -> Changes {
        if let [first, rest @ ..] = changes {
            first.union(all(rest))
        } else {
            Changes::empty()
        }
    }
    Pass {
        name,
        about,
        run: Run::Function {
            run,
            wants: all(wants),
            brings: all(brings),
        },
    }
}

const fn program(
    name: &'static str,
    run: fn(&mut CallGraph, &mut RewriteLog),
    about: &'static str,
) -> Pass {
    Pass {
        name,
        about,
        run: Run::Program(run),
    }
}

#[rustfmt::skip]
static PASSES: &[Pass] = &[
    function("slots", transform::memory::slots::run, &[Changes::SLOTS], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES],
        "Splits stack slots into fields and promotes them to values"),
    function("sccp", transform::scalar::sccp::run, &[Changes::CONSTANTS], &[Changes::DEAD_CODE, Changes::SLOTS],
        "Propagates constants, and folds the branches and checks that they decide"),
    function("cfg", transform::scalar::cfg::run, &[Changes::EDGES], &[],
        "Merges blocks, skips empty ones and drops redundant parameters"),
    function("adce", transform::scalar::adce::run, &[Changes::DEAD_CODE], &[Changes::EDGES],
        "Removes the code, branches and finite loops that nothing observable needs"),
    function("simplify", transform::scalar::simplify::run, &[Changes::CONSTANTS], &[Changes::DEAD_CODE],
        "Removes needless masks, extensions and shuffles of bytes, and folds offsets into accesses"),
    function("cold", transform::scalar::cold::run, &[Changes::CALLS], &[],
        "Marks paths that can only trap as cold"),
    function("inline", transform::calls::inline::run, &[Changes::CALLS], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES],
        "Replaces calls by their callees' bodies"),
    function("thread", transform::scalar::thread::run, &[Changes::EDGES], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES],
        "Sends an edge straight past a branch that it decides"),
    function("overflow", transform::scalar::overflow::run, &[Changes::CONSTANTS], &[Changes::DEAD_CODE],
        "Spells overflow checks as comparisons, which Cranelift fuses with branches"),
    function("gvn", transform::scalar::gvn::run, &[Changes::all()], &[Changes::CONSTANTS, Changes::DEAD_CODE],
        "Removes redundant parameters, operations, loads and stores, by numbering the gated form"),
    function("correlate", transform::scalar::correlate::run, &[Changes::all()], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES],
        "Removes and threads the branches and checks that earlier ones decide"),
    function("forward", transform::memory::forward::run, &[Changes::all()], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::SLOTS],
        "Reads bytes from the store, fill or copy that they came from"),
    function("dse", transform::memory::dse::run, &[Changes::all()], &[Changes::DEAD_CODE, Changes::SLOTS],
        "Removes writes that nothing can see"),
    function("select", transform::scalar::select::run, &[Changes::EDGES], &[Changes::EDGES],
        "Turns branches with cheap arms into selects"),
    function("switch", transform::scalar::switch::run, &[Changes::EDGES], &[Changes::DEAD_CODE, Changes::EDGES],
        "Turns small tables into comparisons, and long chains of comparisons into tables"),
    function("unroll", transform::loops::unroll::full::run, &[Changes::CONSTANTS], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES],
        "Unrolls small loops with constant trip counts"),
    function("version", transform::loops::version::run, &[Changes::all()], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES],
        "Tests once that no check in a loop can fail, and then runs a copy without them"),
    function("narrow", transform::scalar::narrow::run, &[Changes::all()], &[Changes::CONSTANTS, Changes::DEAD_CODE],
        "Removes the overflow checks that cannot fail, and makes divisions cheaper"),
    function("flow", transform::nests::flow::run, &[Changes::all()], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES, Changes::SLOTS],
        "Replaces a load by the value that flows to it from a store in a loop"),
    function("closed-forms", transform::loops::closed_forms::run, &[Changes::all()], &[Changes::CONSTANTS, Changes::DEAD_CODE],
        "Replaces the values that leave a counted loop by their closed forms"),
    function("hoist", transform::loops::hoist::run, &[Changes::all()], &[Changes::EDGES],
        "Moves invariant loads and checks in front of their loop"),
    function("unswitch", transform::loops::unswitch::run, &[Changes::all()], &[Changes::DEAD_CODE, Changes::EDGES],
        "Makes a loop for each way of a branch that does not vary with it"),
    function("cells", transform::loops::cells::run, &[Changes::all()], &[Changes::SLOTS, Changes::DEAD_CODE, Changes::EDGES],
        "Keeps a memory cell in a value across a loop"),
    function("idioms", transform::loops::idioms::run, &[Changes::all()], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES],
        "Turns loops that fill or copy memory into calls of Memset and Memmove"),
    function("vectorize", transform::vector::vectorize::run, &[Changes::all()], &[Changes::DEAD_CODE, Changes::EDGES],
        "Runs loops over arrays on 128-bit vectors"),
    function("linearize", transform::loops::linearize::run, &[Changes::all()], &[Changes::DEAD_CODE, Changes::EDGES],
        "Tests before a loop that its narrow subscripts do not wrap, and counts in 64 bits"),
    function("carry", transform::loops::carry::run, &[Changes::all()], &[Changes::DEAD_CODE],
        "Passes a value to the next iteration in a parameter instead of through an array"),
    function("partial-unroll", transform::loops::unroll::partial::run, &[Changes::EDGES], &[Changes::DEAD_CODE, Changes::EDGES],
        "Runs a small counted loop several iterations at a time"),
    function("induction", transform::loops::induction::run, &[Changes::all()], &[Changes::DEAD_CODE, Changes::EDGES],
        "Merges, widens and strength-reduces a loop's counters"),
    function("addresses", transform::backend::addresses::run, &[Changes::all()], &[],
        "Respells addresses to fit Cranelift's address modes"),
    function("rotate", transform::loops::rotate::run, &[Changes::EDGES], &[Changes::CONSTANTS, Changes::DEAD_CODE, Changes::EDGES],
        "Moves a loop's test from its top to its bottom"),
    function("combine", transform::memory::combine::run, &[Changes::all()], &[Changes::DEAD_CODE],
        "Makes one load of several that are put together into a word"),
    function("divide", transform::backend::divide::run, &[Changes::CONSTANTS], &[Changes::DEAD_CODE],
        "Divides 32-bit numbers by constants with 64-bit multiplications"),
    function("latch", transform::backend::latch::run, &[Changes::EDGES], &[Changes::DEAD_CODE],
        "Makes a loop test its counter's next value, so that the back edge needs no move"),
    function("detour", transform::backend::detour::run, &[Changes::EDGES], &[],
        "Moves the arms that make calls out of the way"),
    function("anchor", transform::backend::anchor::run, &[Changes::EDGES], &[],
        "Has a loop's invariants computed before it, where Cranelift would not"),
    function("orient", transform::backend::orient::run, &[Changes::EDGES], &[],
        "Turns a loop's exits so that Cranelift keeps the loop together"),
    function("widen", transform::backend::widen::run, &[Changes::all()], &[],
        "Makes a load that is extended an extending load"),
    function("sink", transform::backend::sink::run, &[Changes::EDGES], &[],
        "Splits edges, so that their arguments are computed only if they are taken"),
    function("isolate", transform::backend::isolate::run, &[Changes::EDGES], &[],
        "Gives a loop its own copies of values that live across calls, so that they stay in registers"),
    function("returns", transform::backend::returns::run, &[Changes::EDGES], &[],
        "Gives a return its own copy of a value that loops carry, and a cold loop its own return"),
    function("conditions", transform::backend::conditions::run, &[Changes::all()], &[],
        "Spells each condition as one comparison, which Cranelift fuses with its branch"),
    function("shelter", transform::backend::shelter::run, &[Changes::all()], &[],
        "Keeps values in slots while calls run, where that costs less than a callee-saved register"),
    function("colour", transform::memory::colour::run, &[Changes::SLOTS], &[],
        "Lets slots whose lifetimes do not overlap share their space"),
    function("copies", transform::memory::copies::run, &[Changes::CONSTANTS], &[Changes::DEAD_CODE],
        "Expands short copies and fills into loads and stores"),
    program("const-args", transform::calls::const_args::run, "Replaces a parameter by the constant that every caller passes"),
    program("dead-args", transform::calls::dead_args::run, "Drops unused parameters and results"),
    program("prune", transform::calls::prune::run, "Removes functions that nothing visible reaches"),
];

#[cfg(not(feature = "planted-faults"))]
static PLANTED: &[Pass] = &[];

#[cfg(feature = "planted-faults")]
static PLANTED: &[Pass] = {
    macro_rules! planted {
        ($($name:ident)*) => { &[$(function(concat!("planted_", stringify!($name)), transform::planted::$name, &[], &[], "Wrong")),*] };
    }
    planted!(
        dropped_trap changed_trap_code lost_location store_past_trap store_past_call dropped_trapping_load
        forwarded_past_alias ignored_wrap deleted_endless_loop merged_parallel_edges ignored_nan dropped_handlers
        quadratic_search quadratic_tables quadratic_output
        dropped_volatile_load merged_volatile_loads swapped_volatile_loads dropped_contexts ended_process
    )
};

impl Pass {
    /// Every pass. Later releases add more.
    pub fn all() -> &'static [Pass] {
        PASSES
    }

    /// The pass with this name.
    pub fn named(name: &str) -> Result<&'static Pass, Error> {
        PASSES
            .iter()
            .chain(PLANTED)
            .find(|pass| pass.name == name)
            .ok_or_else(|| Error::UnknownPass {
                name: name.to_owned(),
            })
    }

    /// Its position in `all`.
    pub(super) fn index(&self) -> Option<usize> {
        PASSES.element_offset(self)
    }

    /// The name that selects it.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What it does, in one line.
    pub fn about(&self) -> &'static str {
        self.about
    }
}
