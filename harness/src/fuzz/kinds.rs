//! The kinds of rewrite, so that a report can also show those that were never made.
//!
//! A test holds this list to the source of the passes.

use gatelift::Report;

/// The name of a pass, and of one of its statistics.
pub type Kind = (String, String);

const KINDS: &[(&str, &[&str])] = &[
    ("slots", &["slots promoted"]),
    (
        "sccp",
        &[
            "branches folded",
            "calls made direct",
            "certain traps",
            "checks removed",
            "loads folded",
            "selects folded",
            "values made constant",
        ],
    ),
    (
        "cfg",
        &[
            "blocks merged",
            "branches folded",
            "empty blocks skipped",
            "parameters removed",
        ],
    ),
    (
        "adce",
        &[
            "branches removed",
            "calls removed",
            "instructions removed",
            "parameters removed",
        ],
    ),
    (
        "simplify",
        &[
            "comparisons merged",
            "constants shared",
            "lanes traced",
            "offsets folded",
            "operations made cheaper",
            "operations removed",
        ],
    ),
    ("call-exits", &["dead ends cut", "handlers removed"]),
    ("allocations", &["allocations made slots"]),
    ("refcounts", &["retains cancelled"]),
    ("readable", &["loads marked notrap"]),
    ("cold", &["blocks marked cold"]),
    ("inline", &["calls inlined"]),
    ("partial-inline", &["early exits inlined"]),
    (
        "recursion",
        &[
            "calls inlined",
            "calls made accumulating loops",
            "tail calls made loops",
        ],
    ),
    ("thread", &["edges threaded"]),
    (
        "state-machines",
        &["selects made branches", "transitions threaded"],
    ),
    (
        "halves",
        &["carries chained", "operations split", "parameters split"],
    ),
    ("tail-dup", &["tests copied"]),
    ("overflow", &["operations respelled"]),
    (
        "gvn",
        &[
            "calls removed",
            "loads made parameters",
            "loads removed",
            "operations removed",
            "parameters recomputed",
            "parameters removed",
            "stores removed",
        ],
    ),
    (
        "correlate",
        &[
            "arguments made constant",
            "branches folded",
            "checks removed",
            "comparisons folded",
            "edges threaded",
            "operands made constant",
            "selects folded",
        ],
    ),
    ("forward", &["loads removed", "reads of copies redirected"]),
    ("dse", &["writes removed"]),
    ("select", &["branches made selects", "updates marked cold"]),
    (
        "switch",
        &["comparisons made tables", "tables made comparisons"],
    ),
    ("unroll", &["loops unrolled"]),
    ("version", &["loops versioned"]),
    (
        "narrow",
        &[
            "divisions narrowed",
            "operations removed",
            "overflow checks removed",
        ],
    ),
    ("flow", &["conditions decided", "loads removed"]),
    ("closed-forms", &["exit values replaced"]),
    (
        "hoist",
        &[
            "calls hoisted",
            "checks hoisted",
            "loads hoisted",
            "loops hoisted",
        ],
    ),
    ("unswitch", &["loops unswitched"]),
    (
        "cells",
        &["loops peeled for cells", "loops with cells promoted"],
    ),
    ("slow-paths", &["loops split"]),
    (
        "peel",
        &[
            "loops peeled and tested for overlap",
            "loops peeled for loads",
            "loops peeled for tests",
        ],
    ),
    ("unbox", &["variables unboxed"]),
    ("load-pre", &["loads moved to edges"]),
    ("idioms", &["loops made calls"]),
    (
        "vectorize",
        &[
            "loops vectorised",
            "vector loops that run backwards",
            "vector loops with groups",
            "vector loops packed",
            "vector loops over gaps",
            "vector loops for a stride of 1",
            "vector loops with indirect accesses",
            "vector loops with masked stores",
            "vector loops with masked loads",
            "vector loops that saturate or average",
            "vector loops with previous values",
            "vector loops in batches",
            "vector loops for a last match",
            "vector loops with rare updates",
            "vector loops with a serial part",
            "vector loops with early exits",
            "vector loops within a length",
        ],
    ),
    ("slp", &["stores packed"]),
    ("linearize", &["loops with wide subscripts"]),
    ("carry", &["loads carried"]),
    ("partial-unroll", &["loops partly unrolled"]),
    ("induction", &["loops given new counters"]),
    ("addresses", &["addresses respelled"]),
    ("rotate", &["loops rotated"]),
    ("combine", &["loads combined"]),
    ("divide", &["divisions made multiplications"]),
    ("latch", &["tests respelled"]),
    ("detour", &["arms moved aside"]),
    ("anchor", &["values anchored"]),
    ("orient", &["branches turned"]),
    ("widen", &["extensions removed"]),
    ("sink", &["edges split"]),
    ("conditions", &["conditions respelled"]),
    ("shelter", &["values sheltered"]),
    ("colour", &["slots shared"]),
    ("copies", &["calls expanded"]),
    ("returns", &["results copied", "returns copied"]),
    ("const-args", &["parameters made constant"]),
    ("specialize", &["bodies specialised"]),
    ("dead-args", &["signatures narrowed"]),
    ("prune", &["functions removed"]),
    ("volatile-accesses", &["accesses kept apart"]),
    ("wide-selects", &["selects split"]),
    ("narrow-rotations", &["shifts widened"]),
    ("null-bases", &["bases kept"]),
    ("wide-stores", &["offsets added"]),
    ("float-loads", &["loads cast"]),
    ("trap-locations", &["edges split"]),
];

/// The only target for which `pass` does anything, if few seeds of a plain run have that.
pub fn only_target(pass: &str) -> Option<&'static str> {
    match pass {
        "narrow-rotations" | "null-bases" | "wide-stores" => Some("Pulley"),
        "float-loads" => Some("x86-64 without AVX"),
        _ => None,
    }
}

/// The statistics that `pass` can count.
pub fn of_pass(pass: &str) -> &'static [&'static str] {
    KINDS
        .iter()
        .find(|&&(name, _)| name == pass)
        .map_or(&[], |&(_, kinds)| kinds)
}

/// The kinds that were made, each once.
pub fn in_report(report: &Report) -> Vec<Kind> {
    report
        .statistics()
        .iter()
        .map(|statistic| (statistic.pass.to_owned(), statistic.what.to_owned()))
        .collect()
}
