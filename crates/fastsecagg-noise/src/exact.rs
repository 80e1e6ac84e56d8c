//! The sampler's probabilities in big integers. A probability is held times 2^256.

use num_bigint::BigUint;

pub const BITS: usize = 256;
/// The width of the sampler's table.
pub const TABLE_BITS: usize = 126;

/// `exp(-(wide/scale)² / 2 + (narrow/scale)² / 2)`, for an exponent from -8 to 0.
///
/// The series of `exp(+t)` has positive terms, and each is rounded down once. It ends after at most
/// 100, and an early error grows by at most `e^8`. So the result is right to 2^-235.
fn gaussian_ratio(wide: &BigUint, narrow: &BigUint, scale: &BigUint) -> BigUint {
    let numerator = wide * wide - narrow * narrow;
    let denominator = scale * scale * 2u32;
    let mut term = BigUint::from(1u32) << BITS;
    let mut sum = BigUint::ZERO;
    let mut order = 0u32;
    while term != BigUint::ZERO {
        sum += &term;
        order += 1;
        term = term * &numerator / (&denominator * order);
    }
    (BigUint::from(1u32) << (2 * BITS)) / sum
}

/// A float from 1/2 on is a whole multiple of 2^-53.
fn times_2_to_53(value: f64) -> BigUint {
    BigUint::from((value * 2f64.powi(53)) as u128)
}

/// `exp(-(value² - floor²) / 2σ²)`.
pub fn acceptance(value: u64, floor: u64, sigma: f64) -> BigUint {
    let scaled = |whole: u64| BigUint::from(whole) << 53;
    gaussian_ratio(&scaled(value), &scaled(floor), &times_2_to_53(sigma))
}

/// For `w` from 0, with weights `exp(-w² / 2σ²)`: the chance of exceeding each `w`, times 2^126 and
/// rounded down, as long as that is not 0. σ lies from 1/2 to 4, so there are at most 54.
///
/// The weights that are left out, from `14σ + 1` on, add up to less than 2^-140. Each of the others
/// takes at most 114 roundings after the first ratio, and is right to 2^-220.
pub fn tails(sigma: f64) -> Vec<u128> {
    let first_ratio = acceptance(1, 0, sigma);
    let growth = (&first_ratio * &first_ratio) >> BITS;
    let mut ratio = first_ratio;
    let mut weight = BigUint::from(1u32) << BITS;
    let mut weights = Vec::new();
    for _ in 0..=(14.0 * sigma) as usize + 1 {
        weights.push(weight.clone());
        weight = (weight * &ratio) >> BITS;
        ratio = (ratio * &growth) >> BITS;
    }
    let total: BigUint = weights.iter().sum();
    let mut beyond = total.clone();
    let mut tails = Vec::new();
    for weight in weights {
        beyond -= weight;
        match u128::try_from((&beyond << TABLE_BITS) / &total) {
            Ok(tail @ 1..) => tails.push(tail),
            _ => break,
        }
    }
    tails
}
