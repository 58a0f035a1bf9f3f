//! Every pass, by name.

use crate::analysis::program::Program;
use crate::error::Error;
use crate::transform::{self, Editor, Journal, News};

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
        wants: News,
        brings: News,
    },
    Program(fn(&mut Program, &mut Journal)),
}

const fn function(
    name: &'static str,
    run: fn(&mut Editor),
    wants: &[News],
    brings: &[News],
    about: &'static str,
) -> Pass {
    const fn all(news: &[News]) -> News {
        if let [first, rest @ ..] = news { first.union(all(rest)) } else { News::empty() }
    }
    Pass { name, about, run: Run::Function { run, wants: all(wants), brings: all(brings) } }
}

const fn program(name: &'static str, run: fn(&mut Program, &mut Journal), about: &'static str) -> Pass {
    Pass { name, about, run: Run::Program(run) }
}

#[rustfmt::skip]
static PASSES: &[Pass] = &[
    function("slots", transform::slots::run, &[News::SLOTS], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES],
        "Splits stack slots into fields and promotes them to values"),
    function("sccp", transform::sccp::run, &[News::CONSTANTS], &[News::DEAD_CODE, News::SLOTS],
        "Propagates constants, and folds the branches and checks that they decide"),
    function("cfg", transform::cfg::run, &[News::EDGES], &[],
        "Merges blocks, skips empty ones and drops redundant parameters"),
    function("adce", transform::adce::run, &[News::DEAD_CODE], &[News::EDGES],
        "Removes the code, branches and finite loops that nothing observable needs"),
    function("simplify", transform::simplify::run, &[News::CONSTANTS], &[News::DEAD_CODE],
        "Removes needless masks, extensions and shuffles of bytes, and folds offsets into accesses"),
    function("cold", transform::cold::run, &[News::CALLS], &[],
        "Marks paths that can only trap as cold"),
    function("inline", transform::inline::run, &[News::CALLS], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES],
        "Replaces calls by their callees' bodies"),
    function("thread", transform::thread::run, &[News::EDGES], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES],
        "Sends an edge straight past a branch that it decides"),
    function("overflow", transform::overflow::run, &[News::CONSTANTS], &[News::DEAD_CODE],
        "Spells overflow checks as comparisons, which Cranelift fuses with branches"),
    function("gvn", transform::gvn::run, &[News::all()], &[News::CONSTANTS, News::DEAD_CODE],
        "Removes redundant parameters, operations, loads and stores, by numbering the gated form"),
    function("correlate", transform::correlate::run, &[News::all()], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES],
        "Removes and threads the branches and checks that earlier ones decide"),
    function("forward", transform::forward::run, &[News::all()], &[News::CONSTANTS, News::DEAD_CODE, News::SLOTS],
        "Reads bytes from the store, fill or copy that they came from"),
    function("dse", transform::dse::run, &[News::all()], &[News::DEAD_CODE, News::SLOTS],
        "Removes writes that nothing can see"),
    function("select", transform::select::run, &[News::EDGES], &[News::EDGES],
        "Turns branches with cheap arms into selects"),
    function("switch", transform::switch::run, &[News::EDGES], &[News::DEAD_CODE, News::EDGES],
        "Turns small tables into comparisons, and long chains of comparisons into tables"),
    function("unroll", transform::unroll::full::run, &[News::CONSTANTS], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES],
        "Unrolls small loops with constant trip counts"),
    function("version", transform::version::run, &[News::all()], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES],
        "Tests once that no check in a loop can fail, and then runs a copy without them"),
    function("narrow", transform::narrow::run, &[News::all()], &[News::CONSTANTS, News::DEAD_CODE],
        "Removes the overflow checks that cannot fail, and makes divisions cheaper"),
    function("flow", transform::flow::run, &[News::all()], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES, News::SLOTS],
        "Replaces a load by the value that flows to it from a store in a loop"),
    function("closed-forms", transform::closed_forms::run, &[News::all()], &[News::CONSTANTS, News::DEAD_CODE],
        "Replaces the values that leave a counted loop by their closed forms"),
    function("hoist", transform::hoist::run, &[News::all()], &[News::EDGES],
        "Moves invariant loads and checks in front of their loop"),
    function("unswitch", transform::unswitch::run, &[News::all()], &[News::DEAD_CODE, News::EDGES],
        "Makes a loop for each way of a branch that does not vary with it"),
    function("cells", transform::cells::run, &[News::all()], &[News::SLOTS, News::DEAD_CODE, News::EDGES],
        "Keeps a memory cell in a value across a loop"),
    function("idioms", transform::idioms::run, &[News::all()], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES],
        "Turns loops that fill or copy memory into calls of Memset and Memmove"),
    function("vectorize", transform::vectorize::run, &[News::all()], &[News::DEAD_CODE, News::EDGES],
        "Runs loops over arrays on 128-bit vectors"),
    function("linearize", transform::linearize::run, &[News::all()], &[News::DEAD_CODE, News::EDGES],
        "Tests before a loop that its narrow subscripts do not wrap, and counts in 64 bits"),
    function("carry", transform::carry::run, &[News::all()], &[News::DEAD_CODE],
        "Passes a value to the next iteration in a parameter instead of through an array"),
    function("partial-unroll", transform::unroll::partial::run, &[News::EDGES], &[News::DEAD_CODE, News::EDGES],
        "Runs a small counted loop several iterations at a time"),
    function("induction", transform::induction::run, &[News::all()], &[News::DEAD_CODE, News::EDGES],
        "Merges, widens and strength-reduces a loop's counters"),
    function("addresses", transform::addresses::run, &[News::all()], &[],
        "Respells addresses to fit Cranelift's address modes"),
    function("rotate", transform::rotate::run, &[News::EDGES], &[News::CONSTANTS, News::DEAD_CODE, News::EDGES],
        "Moves a loop's test from its top to its bottom"),
    function("combine", transform::combine::run, &[News::all()], &[News::DEAD_CODE],
        "Makes one load of several that are put together into a word"),
    function("divide", transform::divide::run, &[News::CONSTANTS], &[News::DEAD_CODE],
        "Divides 32-bit numbers by constants with 64-bit multiplications"),
    function("latch", transform::latch::run, &[News::EDGES], &[News::DEAD_CODE],
        "Makes a loop test its counter's next value, so that the back edge needs no move"),
    function("detour", transform::detour::run, &[News::EDGES], &[],
        "Moves the arms that make calls out of the way"),
    function("anchor", transform::anchor::run, &[News::EDGES], &[],
        "Has a loop's invariants computed before it, where Cranelift would not"),
    function("orient", transform::orient::run, &[News::EDGES], &[],
        "Turns a loop's exits so that Cranelift keeps the loop together"),
    function("widen", transform::widen::run, &[News::all()], &[],
        "Makes a load that is extended an extending load"),
    function("sink", transform::sink::run, &[News::EDGES], &[],
        "Splits edges, so that their arguments are computed only if they are taken"),
    function("isolate", transform::isolate::run, &[News::EDGES], &[],
        "Gives a loop its own copies of values that live across calls, so that they stay in registers"),
    function("returns", transform::returns::run, &[News::EDGES], &[],
        "Gives a return its own copy of a value that loops carry, and a cold loop its own return"),
    function("conditions", transform::conditions::run, &[News::all()], &[],
        "Spells each condition as one comparison, which Cranelift fuses with its branch"),
    function("shelter", transform::shelter::run, &[News::all()], &[],
        "Keeps values in slots while calls run, where that costs less than a callee-saved register"),
    function("colour", transform::colour::run, &[News::SLOTS], &[],
        "Lets slots whose lifetimes do not overlap share their space"),
    function("copies", transform::copies::run, &[News::CONSTANTS], &[News::DEAD_CODE],
        "Expands short copies and fills into loads and stores"),
    program("const-args", transform::const_args::run, "Replaces a parameter by the constant that every caller passes"),
    program("dead-args", transform::dead_args::run, "Drops unused parameters and results"),
    program("prune", transform::prune::run, "Removes functions that nothing visible reaches"),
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
            .ok_or_else(|| Error::UnknownPass { name: name.to_owned() })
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
