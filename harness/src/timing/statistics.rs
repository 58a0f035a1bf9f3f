//! Says how far pairs of timings can be trusted, without assuming anything of their distribution.

/// Where code happens to lie changes its speed by about this much, and repeating the runs cannot
/// show that.
const PLACEMENT_NOISE: f64 = 1.03;

pub struct Comparison {
    /// The median seconds of one call, before and after.
    pub seconds: [f64; 2],
    /// The median of the pairs' ratios.
    pub speed_up: f64,
    /// A 95% confidence interval for that.
    pub spread: [f64; 2],
}

impl Comparison {
    /// There must be at least six pairs, for an interval to exist.
    pub fn of(pairs: &[[f64; 2]]) -> Self {
        let sorted = |of: fn(&[f64; 2]) -> f64| {
            let mut numbers: Vec<_> = pairs.iter().map(of).collect();
            numbers.sort_by(f64::total_cmp);
            numbers
        };
        let median =
            |sorted: &[f64]| sorted[sorted.len() / 2].midpoint(sorted[(sorted.len() - 1) / 2]);
        let (ratios, outside) = (
            sorted(|[before, after]| before / after),
            outside_interval(pairs.len()),
        );
        Self {
            seconds: [
                median(&sorted(|pair| pair[0])),
                median(&sorted(|pair| pair[1])),
            ],
            speed_up: median(&ratios),
            spread: [ratios[outside], ratios[ratios.len() - 1 - outside]],
        }
    }

    pub fn is_within_noise(&self) -> bool {
        self.spread[0] < PLACEMENT_NOISE && self.spread[1] > PLACEMENT_NOISE.recip()
    }
}

/// How many of `count` sorted samples lie on each side of the interval for their median, by the
/// sign test.
fn outside_interval(count: usize) -> usize {
    let (mut log_chance, mut tail) = (count as f64 * 0.5f64.ln(), 0.0);
    let is_unlikely = |&below: &usize| {
        tail += log_chance.exp();
        log_chance += ((count - below) as f64 / (below + 1) as f64).ln();
        tail <= 0.025
    };
    (0..count).take_while(is_unlikely).last().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_have_the_ranks_of_the_binomial_distribution() {
        assert_eq!([6, 9, 21, 100].map(outside_interval), [0, 1, 5, 39]);
    }

    #[test]
    fn a_difference_counts_only_if_it_is_steady_and_not_tiny() {
        let of = |ratios: &[f64]| {
            Comparison::of(&ratios.iter().map(|&ratio| [ratio, 1.0]).collect::<Vec<_>>())
        };
        let steady = of(&[2.0, 2.1, 1.9, 0.5, 2.0, 2.2, 1.8, 2.0, 9.0]);
        assert_eq!(
            (steady.speed_up, steady.spread, steady.is_within_noise()),
            (2.0, [1.8, 2.2], false)
        );
        assert!(!of(&[0.8; 9]).is_within_noise());
        assert!(of(&[1.01; 9]).is_within_noise());
        assert!(of(&[1.3, 0.9, 1.2, 0.8, 1.4, 1.2, 1.1, 1.3, 1.2]).is_within_noise());
    }
}
