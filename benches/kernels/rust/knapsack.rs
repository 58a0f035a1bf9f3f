//! The knapsack problem: dynamic programming from one row to the next, with bounds checks.

fn add_item(weight: usize, worth: u32, without: &[u32], with: &mut [u32]) {
    for room in 0..weight {
        with[room] = without[room];
    }
    for room in weight..without.len() {
        with[room] = without[room].max(without[room - weight] + worth);
    }
}

programs::main!(|rounds| {
    let mut random = programs::Random(1);
    let capacity = 4000 + random.below(100) as usize;
    let (mut best, mut next) = (vec![0; capacity], vec![0; capacity]);
    for _ in 0..600 * rounds {
        add_item(1 + random.below(300) as usize, random.below(1000), &best, &mut next);
        std::mem::swap(&mut best, &mut next);
    }
    best[capacity - 1]
});
