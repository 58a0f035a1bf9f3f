//! Shows that the check for a stale cache can fail, for each result that the cache keeps.

use super::{Analyses, Cache};
use crate::testing;

const FUNCTION: &str = "function %f(i64, i64) -> i64 {
    ss0 = explicit_slot 16
block0(v0: i64, v1: i64):
    v2 = stack_addr.i64 ss0+4
    v3 = icmp ult v0, v1
    v4 = icmp eq v0, v1
    v5 = select_spectre_guard v3, v0, v1
    store notrap v1, v5+8
    brif v4, block1(v0), block2
block1(v6: i64):
    v7 = iadd v6, v1
    brif v7, block1(v7), block3
block2:
    return v0
block3:
    return v6
}";

/// Has `fill` ask for a result, and then replaces `old` by `new` behind the cache's back.
#[track_caller]
fn assert_noticed(name: &str, old: &str, new: &str, fill: impl Fn(Analyses)) {
    assert!(FUNCTION.contains(old));
    let edited = testing::parse(&FUNCTION.replace(old, new));
    testing::with_analyses(testing::parse(FUNCTION), |original| {
        let scope = original.scope;
        let mut cache = Cache::default();
        let before = Analyses::new(original.func, scope, &cache);
        fill(before);
        assert_eq!(before.stale_result(), None);

        let after = Analyses::new(&edited, scope, &cache);
        assert_eq!(after.stale_result(), Some(name));

        cache.invalidate(&edited);
        let after = Analyses::new(&edited, scope, &cache);
        assert_eq!(after.stale_result(), None);
    });
}

#[test]
fn a_stale_graph_is_noticed() {
    let new = "brif v7, block2, block3";
    assert_noticed(
        "control-flow graph",
        "brif v7, block1(v7), block3",
        new,
        |_| {},
    );
}

#[test]
fn a_stale_size_is_noticed() {
    let new = "v8 = imul v0, v1 \n return v8";
    assert_noticed("size", "return v0", new, |analyses| {
        analyses.code_size();
    });
}

#[test]
fn stale_frequencies_are_noticed() {
    assert_noticed("frequencies", "block2:", "block2 cold:", |analyses| {
        analyses.frequencies();
    });
}

#[test]
fn stale_pointers_are_noticed() {
    assert_noticed("pointers", "ss0+4", "ss0+8", |analyses| {
        analyses.pointers();
    });
}

#[test]
fn stale_memory_ssa_is_noticed() {
    assert_noticed("memory SSA", "v5+8", "v5+16", |analyses| {
        analyses.memory_ssa();
    });
}

#[test]
fn stale_live_out_values_are_noticed() {
    assert_noticed("live-out values", "return v6", "return v7", |analyses| {
        analyses.live_out_values();
    });
}

#[test]
fn stale_spectre_conditions_are_noticed() {
    assert_noticed("Spectre conditions", "guard v3", "guard v4", |analyses| {
        analyses.spectre_conditions();
    });
}
