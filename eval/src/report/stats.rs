//! Summaries of samples. Each needs at least one.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const RESAMPLES: usize = 10_000;

pub fn mean(samples: &[f64]) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}

/// Between two samples, it lies on the line that joins them.
pub fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let place = (sorted.len() - 1) as f64 * share;
    let (below, above) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
    below + (above - below) * place.fract()
}

pub fn median(samples: &[f64]) -> f64 {
    quantile(samples, 0.5)
}

/// The 95% interval of the mean, by the bootstrap: latencies and small counts are far from normal.
pub fn interval_of_mean(samples: &[f64]) -> [f64; 2] {
    let mut random = StdRng::seed_from_u64(0);
    let mut resample = || samples.iter().map(|_| samples[random.random_range(..samples.len())]).collect::<Vec<_>>();
    let means: Vec<_> = (0..RESAMPLES).map(|_| mean(&resample())).collect();
    [0.025, 0.975].map(|share| quantile(&means, share))
}

/// Wilson's 95% interval, which still has a width when the share is 0 or 1.
pub fn interval_of_share(hits: usize, trials: usize) -> [f64; 2] {
    const Z: f64 = 1.959_964;
    let (hits, trials) = (hits as f64, trials as f64);
    let reach = Z * (hits * (trials - hits) / trials + Z * Z / 4.0).sqrt();
    [-reach, reach].map(|reach| ((hits + Z * Z / 2.0 + reach) / (trials + Z * Z)).clamp(0.0, 1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_near(found: [f64; 2], wanted: [f64; 2], within: f64) {
        assert!((found[0] - wanted[0]).abs() < within && (found[1] - wanted[1]).abs() < within, "{found:?}");
    }

    #[test]
    fn quantiles_interpolate() {
        assert_eq!([0.0, 0.5, 0.75, 1.0].map(|share| quantile(&[4.0, 1.0, 2.0, 8.0], share)), [1.0, 3.0, 5.0, 8.0]);
        assert_eq!(quantile(&[7.0], 0.95), 7.0);
    }

    #[test]
    fn intervals_agree_with_their_closed_forms() {
        // 1 to 100 have a mean of 50.5, and a standard error of 2.887.
        let samples: Vec<_> = (1..=100).map(f64::from).collect();
        assert_near(interval_of_mean(&samples), [44.84, 56.16], 0.25);
        assert_near(interval_of_share(0, 30), [0.0, 0.1135], 0.0001);
        assert_near(interval_of_share(50, 100), [0.4038, 0.5962], 0.0001);
    }
}
