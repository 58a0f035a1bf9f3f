//! Programs that tend to make an optimiser quadratic, or worse. Each is given about how many blocks
//! to have.

pub type Shape = fn(usize) -> String;

pub const ALL: &[(&str, Shape)] = &[
    ("straight", straight_line),
    ("ladder", ladder),
    ("nest", loop_nest),
    ("loops", loops_in_a_row),
    ("diamonds", diamonds),
    ("table", table),
    ("slots", slots),
    ("irreducible", irreducible),
    ("chain", call_chain),
    ("tree", call_tree),
];

fn repeat(count: usize, part: impl Fn(usize) -> String) -> String {
    (0..count).map(part).collect()
}

/// `%main(v0: pointer, v1: number)`, with 1 in `v2`. Other values are numbered from 10.
fn main(declarations: &str, body: &str) -> String {
    format!(
        "function %main(i64, i64) -> i64 {{\n{declarations}block0(v0: i64, v1: i64):\nv2 = iconst.i64 1\n{body}}}\n"
    )
}

/// Ten value numbers for the `n`th part of a body.
fn values(n: usize) -> [String; 10] {
    std::array::from_fn(|index| format!("v{}", 10 * (n + 1) + index))
}

/// One block, with a load, a check and a store where the others have a block.
fn straight_line(size: usize) -> String {
    let step = |n| {
        let ([sum, loaded, is_below, ..], [next, ..]) = (values(n), values(n + 1));
        format!(
            "{loaded} = load.i64 v0+{}\n{is_below} = icmp ult {loaded}, v1\ntrapz {is_below}, user1\n\
             {next} = iadd {sum}, {loaded}\nstore {next}, v0+{}\n",
            8 * n,
            8 * (n * 7 % size)
        )
    };
    main(
        "",
        &format!(
            "v10 = iadd v1, v2\n{}return {}\n",
            repeat(size, step),
            values(size)[0]
        ),
    )
}

/// Cytron and Ferrante's Fig. 1, whose dominance frontiers are quadratic, with a variable in a
/// slot.
fn ladder(size: usize) -> String {
    let rung = |n| {
        let ([test, old, new, ..], left, right) = (values(n), 2 * n + 1, 2 * n + 2);
        format!(
            "block{left}:\n{test} = load.i64 v0+{}\nstore {test}, v3\nbrif {test}, block{}, block{right}\n\
             block{right}:\n{old} = load.i64 v3\n{new} = imul {old}, v1\nstore {new}, v3\njump block{}\n",
            8 * n,
            left + 2,
            right + 2
        )
    };
    let (rungs, last) = (repeat(size / 2, rung), size / 2 * 2 + 2);
    let end = format!(
        "block{}:\njump block{last}\nblock{last}:\nv4 = load.i64 v3\nreturn v4\n",
        last - 1
    );
    main(
        "ss0 = explicit_slot 8\n",
        &format!("v3 = stack_addr.i64 ss0\njump block1\n{rungs}{end}"),
    )
}

/// Counted loops, each within the one before.
fn loop_nest(size: usize) -> String {
    let depth = size / 2;
    let header = |n| {
        let [counter, ..] = values(n);
        format!(
            "jump block{}(v2)\nblock{0}({counter}: i64):\nstore {counter}, v0+{}\n",
            2 * n + 1,
            8 * n
        )
    };
    let latch = |n| {
        let ([counter, next, goes_on, ..], header) = (values(depth - 1 - n), 2 * (depth - n) - 1);
        format!(
            "{next} = iadd {counter}, v2\n{goes_on} = icmp ult {next}, v1\n\
             brif {goes_on}, block{header}({next}), block{}\nblock{0}:\n",
            header + 1
        )
    };
    main(
        "",
        &format!(
            "{}{}return v1\n",
            repeat(depth, header),
            repeat(depth, latch)
        ),
    )
}

/// Checked loops over an array, one after another.
fn loops_in_a_row(size: usize) -> String {
    let one = |n| {
        let [
            counter,
            length,
            is_inside,
            address,
            old,
            new,
            next,
            goes_on,
            ..,
        ] = values(n);
        format!(
            "{length} = load.i64 v0\njump block{header}(v2)\nblock{header}({counter}: i64):\n\
             {is_inside} = icmp ult {counter}, {length}\ntrapz {is_inside}, user1\n{address} = iadd v0, {counter}\n\
             {old} = load.i8 notrap {address}+8\n{new} = iadd {old}, {old}\nstore notrap {new}, {address}+8\n\
             {next} = iadd {counter}, v2\n{goes_on} = icmp ult {next}, v1\n\
             brif {goes_on}, block{header}({next}), block{exit}\nblock{exit}:\n",
            header = 2 * n + 1,
            exit = 2 * n + 2
        )
    };
    main("", &format!("{}return v1\n", repeat(size / 2, one)))
}

/// Each tests what the one before chose.
fn diamonds(size: usize) -> String {
    let diamond = |n| {
        let ([chosen, test, sum, loaded, ..], [next, ..]) = (values(n), values(n + 1));
        let [yes, no, join] = [1, 2, 3].map(|index| 3 * n + index);
        format!(
            "{test} = icmp ult {chosen}, v1\nbrif {test}, block{yes}, block{no}\n\
             block{yes}:\n{sum} = iadd {chosen}, v2\nstore {sum}, v0\njump block{join}({sum})\n\
             block{no}:\n{loaded} = load.i64 v0+{}\njump block{join}({loaded})\nblock{join}({next}: i64):\n",
            8 * n
        )
    };
    main(
        "",
        &format!(
            "v10 = load.i64 v0\n{}return {}\n",
            repeat(size / 3, diamond),
            values(size / 3)[0]
        ),
    )
}

/// An interpreter's loop, with an arm for each opcode.
fn table(size: usize) -> String {
    let arm = |n| {
        let [factor, product, ..] = values(n);
        format!(
            "block{}:\n{factor} = iconst.i64 {n}\n{product} = imul v4, {factor}\njump block1(v6, {product})\n",
            n + 3
        )
    };
    let entries: Vec<_> = (0..size).map(|n| format!("block{}", n + 3)).collect();
    let dispatch = format!(
        "jump block1(v0, v1)\nblock1(v3: i64, v4: i64):\nv5 = load.i32 v3\nv6 = iadd v3, v1\n\
         br_table v5, block2, [{}]\nblock2:\nreturn v4\n",
        entries.join(", ")
    );
    main("", &(dispatch + &repeat(size, arm)))
}

/// A loop in which each slot may be set from the one before. Every fourth is indexed, and stays in
/// memory.
fn slots(size: usize) -> String {
    let count = size / 2;
    let step = |n: usize| {
        let ([from, to, value, element, ..], [yes, next]) = (values(n), [2 * n + 2, 2 * n + 3]);
        format!(
            "{from} = stack_addr.i64 ss{}\n{to} = stack_addr.i64 ss{n}\n{value} = load.i64 {from}\n\
             {element} = iadd {to}, v1\nstore v1, {to}\nbrif {value}, block{yes}, block{next}\n\
             block{yes}:\nstore {value}, {}\nstore {value}, v0\njump block{next}\nblock{next}:\n",
            n.saturating_sub(1),
            if n.is_multiple_of(4) { &element } else { &to }
        )
    };
    let end = format!(
        "v3 = load.i64 v0\nbrif v3, block1, block{}\nblock{0}:\nreturn v3\n",
        2 * count + 2
    );
    let declarations = repeat(count, |n| format!("ss{n} = explicit_slot 16\n"));
    main(
        &declarations,
        &format!("jump block1\nblock1:\n{}{end}", repeat(count, step)),
    )
}

/// A state machine whose states lead forwards and backwards to each other.
fn irreducible(size: usize) -> String {
    let state = |n: usize| {
        let [sum, input, next, ..] = values(n);
        format!(
            "block{}({sum}: i64):\n{input} = load.i64 {sum}\n{next} = iadd {sum}, {input}\n\
             brif {input}, block{}({next}), block{}({sum})\n",
            n + 1,
            n + 2,
            (n * 7919 + 13) % size + 1
        )
    };
    let (states, last) = (repeat(size, state), size + 1);
    main(
        "",
        &format!(
            "brif v1, block1(v0), block{}(v0)\n{states}block{last}(v3: i64):\nreturn v3\n",
            size / 2
        ),
    )
}

/// Functions that each call the next `calls` times.
fn call_graph(size: usize, calls: usize) -> String {
    let function = |n| {
        let call = |index| format!("v{} = call fn0(v0, v{})\n", 11 + index, 10 + index);
        let body = format!(
            "store v1, v0\nv10 = iadd v1, v2\n{}return v{}\n",
            repeat(calls, call),
            10 + calls
        );
        let text = main(&format!("fn0 = %f{}(i64, i64) -> i64\n", n + 1), &body);
        if n == 0 {
            text
        } else {
            text.replace("%main", &format!("%f{n}"))
        }
    };
    repeat(size, function)
}

fn call_chain(size: usize) -> String {
    call_graph(size, 1)
}

/// Inlined without restraint, it doubles at each level.
fn call_tree(size: usize) -> String {
    call_graph(size, 2)
}
