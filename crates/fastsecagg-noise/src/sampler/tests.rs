//! The output against the definition. `test_noise_sampler.py` holds the tables to mpmath, and the
//! output to OpenDP's.

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::*;

fn draw(sampler: &Sampler, count: usize) -> Vec<i64> {
    let mut noise = vec![0; count];
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(sampler.sigma.to_bits());
    for part in noise.chunks_mut(1000) {
        sampler.fill(&mut rng, part);
    }
    noise
}

/// The chance of each bin of `width` integers, from `-bins * width` on, straight from the definition.
fn chances(sigma: f64, width: i64, bins: i64) -> Vec<f64> {
    // A wide bin is summed at 256 evenly spaced points.
    let stride = (width / 256).max(1);
    let density = |x: i64| (-0.5 * ((x as f64 + (stride - 1) as f64 / 2.0) / sigma).powi(2)).exp();
    let weight = |bin: i64| {
        (bin * width..(bin + 1) * width)
            .step_by(stride as usize)
            .map(density)
            .sum()
    };
    let weights: Vec<f64> = (-bins..bins).map(weight).collect();
    let total: f64 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

/// The largest of some statistics that are standard normal for a true sampler: the χ² of all bins, the
/// count in each tail from 1σ on, the odd values, and the correlation of neighbours.
fn misfit(sigma: f64, noise: &[i64]) -> f64 {
    let count = noise.len() as f64;
    let width = ((sigma / 16.0) as u64).next_power_of_two() as i64;
    let bins = (9.0 * sigma) as i64 / width + 2;
    let chances = chances(sigma, width, bins);
    let mut found = vec![0.0; chances.len()];
    for value in noise {
        found[(value.div_euclid(width) + bins) as usize] += 1.0;
    }
    let binomial = |found: f64, chance: f64| {
        (found - count * chance) / (count * chance * (1.0 - chance)).sqrt()
    };

    let mut statistics = Vec::new();
    let common: Vec<usize> = (0..found.len())
        .filter(|&bin| count * chances[bin] > 20.0)
        .collect();
    let chi_squared: f64 = common
        .iter()
        .map(|&bin| binomial(found[bin], chances[bin]).powi(2))
        .sum();
    statistics.push((chi_squared - common.len() as f64) / (2.0 * common.len() as f64).sqrt());
    for halves in 2..12 {
        let edge = (f64::from(halves) / 2.0 * sigma / width as f64).ceil() as i64;
        for tail in [
            0..(bins - edge) as usize,
            (bins + edge) as usize..found.len(),
        ] {
            let chance: f64 = chances[tail.clone()].iter().sum();
            if count * chance > 10.0 {
                statistics.push(binomial(found[tail].iter().sum(), chance));
            }
        }
    }
    if sigma > 2.0 {
        statistics.push(binomial(
            noise.iter().filter(|&value| value & 1 == 1).count() as f64,
            0.5,
        ));
    }
    let products = noise.windows(2).map(|pair| pair[0] as f64 * pair[1] as f64);
    statistics.push(products.sum::<f64>() / sigma.powi(2) / count.sqrt());
    statistics
        .into_iter()
        .fold(0.0, |largest, statistic| largest.max(statistic.abs()))
}

const COUNT: usize = 4_000_000;

#[test]
fn the_output_has_the_distribution_at_small_and_large_sigma() {
    for sigma in [0.5, 0.9, 2.3, 4.0, 4.001, 37.5, 1000.0, 234_567.8, 3e15] {
        let misfit = misfit(sigma, &draw(&Sampler::new(sigma).unwrap(), COUNT));
        assert!(misfit < 4.5, "{sigma}: {misfit}");
    }
}

#[test]
fn so_does_the_exact_decision() {
    for sigma in [5.0, 234_567.8] {
        let mut sampler = Sampler::new(sigma).unwrap();
        sampler.doubt = 2.0;
        let misfit = misfit(sigma, &draw(&sampler, 20_000));
        assert!(misfit < 4.5, "{sigma}: {misfit}");
    }
}

#[test]
fn a_skewed_sampler_fails() {
    let skews: [fn(&mut Sampler); 4] = [
        |sampler| *sampler = Sampler::new(sampler.sigma * 1.005).unwrap(),
        |sampler| sampler.curvature *= 0.7,
        // No tail beyond about 4σ.
        |sampler| sampler.table.retain(|tail| tail.high > 1 << 51),
        |sampler| sampler.table[3].high += 1 << 55,
    ];
    for sigma in [37.5, 234_567.8] {
        for (number, skew) in skews.iter().enumerate() {
            let mut sampler = Sampler::new(sigma).unwrap();
            skew(&mut sampler);
            let misfit = misfit(sigma, &draw(&sampler, COUNT));
            assert!(misfit > 4.5, "skew {number} at {sigma}: {misfit}");
        }
    }
    let normal = draw(&Sampler::new(500.0).unwrap(), COUNT);
    let rounded: Vec<i64> = normal
        .iter()
        .map(|&x| (x as f64 / 1000.0).round() as i64)
        .collect();
    assert!(
        misfit(0.5, &rounded) > 4.5,
        "a rounded normal is no discrete Gaussian"
    );
}

/// Random bits would never reach the far tail, so each entry is met from both sides.
#[test]
fn every_entry_of_the_table_divides_where_it_should() {
    let sampler = Sampler::new(4.0).unwrap();
    let tails = sampler.tails();
    assert!((50..=54).contains(&tails.len()));
    for (index, &tail) in tails.iter().enumerate() {
        for (number, expected) in [(tail, index), (tail - 1, index + 1)] {
            let high = ((number >> LIMB_BITS) as u64) << 1;
            assert_eq!(
                sampler.look_up([high; LANES], [(number as u64) << 1; LANES]),
                [expected as u64; LANES]
            );
        }
    }
}

#[test]
fn a_sigma_outside_the_analysis_is_refused() {
    for sigma in [0.49, -1.0, 1e16, f64::NAN, f64::INFINITY] {
        assert!(Sampler::new(sigma).is_none());
    }
}
