//! Programs of kinds that front ends emit, on which an optimiser's time or output can run away.

use std::fmt::Write;

pub struct Shape {
    pub name: &'static str,
    /// A size at which a quadratic cost is plain to see.
    pub size: usize,
    pub write: fn(usize) -> String,
}

pub const ALL: &[Shape] = &[
    Shape {
        name: "coroutine",
        size: 2000,
        write: coroutine,
    },
    Shape {
        name: "handlers",
        size: 2000,
        write: handlers,
    },
    Shape {
        name: "destructors",
        size: 10_000,
        write: destructors,
    },
    Shape {
        name: "repeated_tests",
        size: 20_000,
        write: repeated_tests,
    },
    Shape {
        name: "shift_register",
        size: 2000,
        write: shift_register,
    },
    Shape {
        name: "sums_in_a_row",
        size: 20,
        write: sums_in_a_row,
    },
    Shape {
        name: "exits_in_a_row",
        size: 6000,
        write: exits_in_a_row,
    },
    Shape {
        name: "doubling_increments",
        size: 18,
        write: doubling_increments,
    },
    Shape {
        name: "setters",
        size: 1000,
        write: setters,
    },
    Shape {
        name: "deep_whiles",
        size: 2000,
        write: deep_whiles,
    },
    Shape {
        name: "back_ladder",
        size: 1500,
        write: back_ladder,
    },
    Shape {
        name: "rotating_recursion",
        size: 3000,
        write: rotating_recursion,
    },
];

const POINTER: &str = "v0";
const X: &str = "v1";
const THROWS: &str = "sig0 = (i64) -> i64 tail\nfn0 = %labs sig0";

/// Writes `%name(pointer, x) -> i64`, whose slots are 8 bytes each.
struct Writer {
    text: String,
    values: usize,
    blocks: usize,
}

impl Writer {
    fn new(name: &str, slots: usize, declarations: &str) -> Self {
        let mut text = format!("function %{name}(i64, i64) -> i64 {{\n");
        for slot in 0..slots {
            _ = writeln!(text, "ss{slot} = explicit_slot 8");
        }
        _ = writeln!(text, "{declarations}\nblock0({POINTER}: i64, {X}: i64):");
        Self {
            text,
            values: 2,
            blocks: 1,
        }
    }

    fn block(&mut self) -> String {
        self.blocks += 1;
        format!("block{}", self.blocks - 1)
    }

    fn blocks(&mut self, count: usize) -> Vec<String> {
        (0..count).map(|_| self.block()).collect()
    }

    fn value(&mut self) -> String {
        self.values += 1;
        format!("v{}", self.values - 1)
    }

    /// Starts `block`, and returns its parameters.
    fn enter(&mut self, block: &str, params: usize) -> Vec<String> {
        let params: Vec<_> = (0..params).map(|_| self.value()).collect();
        let typed: Vec<_> = params.iter().map(|param| format!("{param}: i64")).collect();
        self.write(format!("{block}({}):", typed.join(", ")));
        params
    }

    fn write(&mut self, line: String) {
        _ = writeln!(self.text, "{line}");
    }

    fn define(&mut self, expression: String) -> String {
        let value = self.value();
        self.write(format!("{value} = {expression}"));
        value
    }

    fn constant(&mut self, number: usize) -> String {
        self.define(format!("iconst.i64 {number}"))
    }

    fn increment(&mut self, value: &str) -> String {
        let one = self.constant(1);
        self.define(format!("iadd {value}, {one}"))
    }

    fn get(&mut self, slot: usize) -> String {
        let address = self.define(format!("stack_addr.i64 ss{slot}"));
        self.define(format!("load.i64 notrap {address}"))
    }

    fn set(&mut self, slot: usize, value: &str) {
        let address = self.define(format!("stack_addr.i64 ss{slot}"));
        self.write(format!("store notrap {value}, {address}"));
    }

    /// Calls `fn0`, and goes on with its result unless it throws to `pad`.
    fn try_call(&mut self, argument: &str, pad: &str) -> String {
        let onward = self.block();
        self.write(format!(
            "try_call fn0({argument}), sig0, {onward}(ret0), [tag1: {pad}(exn0)]"
        ));
        self.enter(&onward, 1).remove(0)
    }

    /// Returns `result`, mixed with this many slots.
    fn finish(mut self, result: &str, slots: usize) -> String {
        let mut result = result.to_owned();
        for slot in 0..slots {
            let contents = self.get(slot);
            result = self.define(format!("bxor {result}, {contents}"));
        }
        self.text + &format!("return {result}\n}}\n")
    }
}

/// Resumes at any of n points, with n/10 variables in slots.
fn coroutine(n: usize) -> String {
    let slots = (n / 10).max(1);
    let mut f = Writer::new("main", slots, "");
    for slot in 0..slots {
        let saved = f.define(format!("load.i64 {POINTER}+{}", 8 * slot + 8));
        f.set(slot, &saved);
    }
    let points = f.blocks(n + 1);
    let end = &points[n];
    let state = f.define(format!("load.i32 {POINTER}"));
    f.write(format!(
        "br_table {state}, {end}, [{}]",
        points[..n].join(", ")
    ));
    let mut rng = fastrand::Rng::with_seed(1);
    for k in 0..n {
        f.enter(&points[k], 0);
        let old = f.get(rng.usize(..slots));
        let new = f.define(format!("iadd {old}, {X}"));
        f.set(k % slots, &new);
        f.write(format!("brif {new}, {}, {end}", points[k + 1]));
    }
    f.enter(end, 0);
    f.finish(X, slots)
}

/// n calls that may throw, with 200 variables live in their handlers.
fn handlers(n: usize) -> String {
    const SLOTS: usize = 200;
    let mut f = Writer::new("main", SLOTS, THROWS);
    (0..SLOTS).for_each(|slot| f.set(slot, X));
    let end = f.block();
    let pads = f.blocks(n);
    let mut value = X.to_owned();
    for (k, pad) in pads.iter().enumerate() {
        value = f.try_call(&value, pad);
        f.set(k % SLOTS, &value);
    }
    f.write(format!("return {value}"));
    for (k, pad) in pads.iter().enumerate() {
        let thrown = f.enter(pad, 1).remove(0);
        let contents = f.get(k % SLOTS);
        f.define(format!("call fn0({contents})"));
        f.write(format!("jump {end}({thrown})"));
    }
    let result = f.enter(&end, 1).remove(0);
    f.finish(&result, SLOTS)
}

/// n locals. Each landing pad drops one and goes on to the pad before, as in Rust and C++.
fn destructors(n: usize) -> String {
    let mut f = Writer::new("main", n, THROWS);
    let pads = f.blocks(n + 1);
    let mut value = X.to_owned();
    for (slot, pad) in pads[..n].iter().enumerate() {
        value = f.try_call(&value, pad);
        f.set(slot, &value);
    }
    for slot in (0..n).rev() {
        f.write(format!("jump {}({value})", pads[slot + 1]));
        value = f.enter(&pads[slot + 1], 1).remove(0);
        let local = f.get(slot);
        f.define(format!("call fn0({local})"));
    }
    f.write(format!("jump {}({value})", pads[0]));
    let result = f.enter(&pads[0], 1).remove(0);
    f.finish(&result, 0)
}

/// n steps, each run only if x is below one of seven constants.
fn repeated_tests(n: usize) -> String {
    let mut f = Writer::new("main", 1, "fn0 = %labs(i64) -> i64");
    f.set(0, X);
    for k in 0..n {
        let [step, onward] = [f.block(), f.block()];
        let bound = f.constant(k % 7);
        let is_below = f.define(format!("icmp ult {X}, {bound}"));
        f.write(format!("brif {is_below}, {step}, {onward}"));
        f.enter(&step, 0);
        let old = f.get(0);
        let new = f.define(format!("call fn0({old})"));
        f.set(0, &new);
        f.write(format!("jump {onward}"));
        f.enter(&onward, 0);
    }
    let result = f.get(0);
    f.finish(&result, 0)
}

/// One loop that passes each of n variables on to the next.
fn shift_register(n: usize) -> String {
    let mut f = Writer::new("main", 0, "");
    let [header, end] = [f.block(), f.block()];
    let zero = f.constant(0);
    f.write(format!("jump {header}({})", vec![zero; n + 1].join(", ")));
    let params = f.enter(&header, n + 1);
    let next = f.increment(&params[0]);
    let loaded = f.define(format!("load.i64 {POINTER}"));
    let goes_on = f.define(format!("icmp ult {next}, {X}"));
    f.write(format!(
        "brif {goes_on}, {header}({next}, {loaded}, {}), {end}",
        params[1..n].join(", ")
    ));
    f.enter(&end, 0);
    f.finish(&params[n], 0)
}

/// n loops, each of which adds up the result of the one before.
fn sums_in_a_row(n: usize) -> String {
    let mut f = Writer::new("main", 0, "");
    let zero = f.constant(0);
    let mut addend = X.to_owned();
    for _ in 0..n {
        let [header, onward] = [f.block(), f.block()];
        f.write(format!("jump {header}({zero}, {addend})"));
        let params = f.enter(&header, 2);
        addend = f.define(format!("iadd {}, {addend}", params[1]));
        let next = f.increment(&params[0]);
        let goes_on = f.define(format!("icmp ult {next}, {POINTER}"));
        f.write(format!(
            "brif {goes_on}, {header}({next}, {addend}), {onward}"
        ));
        f.enter(&onward, 0);
    }
    f.finish(&addend, 0)
}

/// n loops, each of which branches on what the one before loaded.
fn exits_in_a_row(n: usize) -> String {
    let mut f = Writer::new("main", 0, "");
    let headers = f.blocks(n + 1);
    f.write(format!("jump {}", headers[0]));
    let mut tested = X.to_owned();
    for k in 0..n {
        f.enter(&headers[k], 0);
        let loaded = f.define(format!("load.i64 {POINTER}"));
        f.write(format!("store {X}, {POINTER}"));
        f.write(format!("brif {tested}, {}, {}", headers[k], headers[k + 1]));
        tested = loaded;
    }
    f.enter(&headers[n], 0);
    let result = f.increment(&tested);
    f.finish(&result, 0)
}

/// The first function adds one, and each of n more calls the one before twice.
fn doubling_increments(n: usize) -> String {
    let mut first = Writer::new("f0", 0, "");
    let result = first.increment(X);
    let mut text = first.finish(&result, 0);
    for k in 0..n {
        let mut f = Writer::new(
            &format!("f{}", k + 1),
            0,
            &format!("fn0 = colocated %f{k}(i64, i64) -> i64"),
        );
        let once = f.define(format!("call fn0({POINTER}, {X})"));
        let twice = f.define(format!("call fn0({POINTER}, {once})"));
        text += &f.finish(&twice, 0);
    }
    text
}

/// n small functions, each with an alias region of its own, and one caller.
fn setters(n: usize) -> String {
    let mut text = String::new();
    let mut declarations = String::new();
    for k in 0..n {
        let mut f = Writer::new(&format!("f{k}"), 0, &format!("region0 = {k} \"field{k}\""));
        let [store, onward] = [f.block(), f.block()];
        f.write(format!("brif {X}, {store}, {onward}"));
        f.enter(&store, 0);
        f.write(format!("store region0 {X}, {POINTER}+{}", 8 * k));
        f.write(format!("jump {onward}"));
        f.enter(&onward, 0);
        let result = f.define(format!("load.i64 region0 {POINTER}+{}", 8 * k));
        text += &f.finish(&result, 0);
        _ = writeln!(declarations, "fn{k} = colocated %f{k}(i64, i64) -> i64");
    }
    let mut f = Writer::new("main", 0, &declarations);
    let mut value = X.to_owned();
    for k in 0..n {
        value = f.define(format!("call fn{k}({POINTER}, {value})"));
    }
    text + &f.finish(&value, 0)
}

/// n loops, each within the one before and tested at its top.
fn deep_whiles(n: usize) -> String {
    let mut f = Writer::new("main", 0, "");
    let headers = f.blocks(n);
    let exits = f.blocks(n);
    for (header, exit) in headers.iter().zip(&exits) {
        let body = f.block();
        f.write(format!("jump {header}"));
        f.enter(header, 0);
        let goes_on = f.define(format!("load.i64 {POINTER}"));
        f.write(format!("brif {goes_on}, {body}, {exit}"));
        f.enter(&body, 0);
    }
    for (header, exit) in headers.iter().zip(&exits).rev() {
        f.write(format!("store {X}, {POINTER}+8"));
        f.write(format!("jump {header}"));
        f.enter(exit, 0);
    }
    f.finish(X, 0)
}

/// n states that each go on or go back one. Each indexes one of 64 slots, whose liveness crosses a
/// back edge a round.
fn back_ladder(n: usize) -> String {
    const SLOTS: usize = 64;
    let mut f = Writer::new("main", SLOTS, "");
    let states = f.blocks(n + 1);
    f.write(format!("jump {}", states[0]));
    for k in 0..n {
        f.enter(&states[k], 0);
        let input = f.define(format!("load.i64 {POINTER}+{}", 8 * k));
        if k < SLOTS {
            let start = f.define(format!("stack_addr.i64 ss{k}"));
            let element = f.define(format!("iadd {start}, {X}"));
            let old = f.define(format!("uload8.i64 notrap {element}"));
            f.write(format!(
                "istore8 notrap {input}, {element}\nstore {old}, {POINTER}"
            ));
        }
        f.write(format!(
            "brif {input}, {}, {}",
            states[k + 1],
            states[k.saturating_sub(1)]
        ));
    }
    f.enter(&states[n], 0);
    f.finish(X, 0)
}

/// A function that reads through the first of n pointers, and calls itself with them rotated.
fn rotating_recursion(n: usize) -> String {
    let types = vec!["i64"; n].join(", ");
    let params: Vec<_> = (0..n).map(|k| format!("v{k}")).collect();
    let typed: Vec<_> = params.iter().map(|param| format!("{param}: i64")).collect();
    format!(
        "function %main({types}) {{
            fn0 = colocated %main({types})
        block0({}):
            v{n} = load.i64 v0
            brif v{n}, block1, block2
        block1:
            call fn0({}, v{n})
            return
        block2:
            return
        }}\n",
        typed.join(", "),
        params[1..].join(", ")
    )
}
