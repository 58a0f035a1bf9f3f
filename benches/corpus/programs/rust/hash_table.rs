//! indexmap's hash table under foldhash, with words and numbers as keys.

use foldhash::fast::FixedState;
use indexmap::IndexMap;

programs::main!(|rounds| {
    let text = programs::text(200000);
    let mut random = programs::Random(1);
    let mut sum = 0u64;
    for _ in 0..rounds {
        let mut counts = IndexMap::with_hasher(FixedState::with_seed(7));
        for word in text.as_bytes().split(|&byte| byte == b' ') {
            *counts.entry(word).or_insert(0u64) += 1;
        }
        sum = counts.values().fold(sum, |sum, &count| sum.wrapping_mul(3).wrapping_add(count));

        let mut last_seen = IndexMap::with_hasher(FixedState::with_seed(11));
        for time in 0..60000u64 {
            let key = u64::from(random.below(20000));
            let earlier = match time % 4 {
                0 => last_seen.swap_remove(&key),
                1 => last_seen.get(&key).copied(),
                _ => last_seen.insert(key, time),
            };
            sum = sum.wrapping_add(earlier.unwrap_or(1));
        }
    }
    sum
});
