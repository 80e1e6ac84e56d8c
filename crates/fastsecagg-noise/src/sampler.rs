//! The discrete Gaussian: `x` with a chance in proportion to `exp(-x² / 2σ²)`.
//!
//! # Method
//!
//! Rejection from a narrow table, as in BLISS and Falcon. Let `k` be the least power of two with
//! `σ₀ = σ/k ≤ 4`. A trial draws
//!
//! 1. `w ≥ 0` from a table, with weights `exp(-w² / 2σ₀²)`;
//! 2. `u` uniformly below `k`, and sets `x = kw + u`;
//! 3. a sign, and rejects a negative zero;
//! 4. and accepts with the chance `exp(-t)`, where `t = (x² - (kw)²) / 2σ²`.
//!
//! Steps 1 and 4 multiply to `exp(-x² / 2σ²)`, so an accepted `x` has the right distribution. At least
//! half of all trials are accepted.
//!
//! # Error
//!
//! Step 1 compares 126 random bits with at most 54 entries, each of which is short by about 2^-126 at
//! most. So `w` is within 2^-120 in statistical distance. Step 4 is decided in floating point only if
//! the uniform number lies more than 2^-32 from an estimate that is right to 2^-39. Otherwise it is
//! decided with 256 bits. Conditioning on acceptance at most quadruples the distance. So **a sample is
//! within 2^-117 of the discrete Gaussian**.
//!
//! # Timing
//!
//! Every trial reads the whole table and does the same arithmetic. The number of trials does not depend
//! on the values that are accepted. The exception is the exact decision, in 2^-31 of all trials.

use std::hint::select_unpredictable as select;

use fastshare_core::Backend;
use num_bigint::BigUint;
use rand::Rng;

use crate::exact;

const WIDEST_TABLE: f64 = 4.0;
/// Trials that are made together, and those that are held in registers together.
const TRIALS: usize = 128;
const LANES: usize = 32;
const LIMB_BITS: u32 = 63;
const MANTISSA_BITS: u32 = 52;
const DOUBT: f64 = 1.0 / (1u64 << 32) as f64;

/// A sampler for one σ.
#[derive(Debug, Clone)]
pub struct Sampler {
    sigma: f64,
    /// `k` is 2 to this power.
    shift: u32,
    /// `1 / 2σ₀²`.
    curvature: f64,
    table: Vec<Tail>,
    /// [`DOUBT`], but in tests.
    doubt: f64,
}

/// A number of 126 bits.
#[derive(Debug, Clone, Copy)]
struct Tail {
    high: u64,
    low: u64,
}

/// The random bits of some trials, and what comes of them.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Trials {
    draws: Draws,
    /// `x`, with its sign.
    values: [i64; TRIALS],
    /// 1 or 0.
    accepted: [u64; TRIALS],
    doubtful: [u64; TRIALS],
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Draws {
    high: [u64; TRIALS],
    low: [u64; TRIALS],
    /// The sign in the top bit, and `u` in the low bits.
    offset: [u64; TRIALS],
    /// The first 52 bits of step 4's uniform number, in the low bits.
    uniform: [u64; TRIALS],
}

impl Sampler {
    /// The values of σ that the analysis covers.
    pub const SIGMAS: std::ops::RangeInclusive<f64> = 0.5..=(1u64 << 52) as f64;

    /// `None` outside [`Sampler::SIGMAS`].
    pub fn new(sigma: f64) -> Option<Self> {
        if !Self::SIGMAS.contains(&sigma) {
            return None;
        }
        let mut narrow = sigma;
        let mut shift = 0;
        while narrow > WIDEST_TABLE {
            narrow /= 2.0;
            shift += 1;
        }
        let split = |tail: u128| Tail {
            high: (tail >> LIMB_BITS) as u64,
            low: tail as u64 & (u64::MAX >> 1),
        };
        Some(Self {
            sigma,
            shift,
            curvature: 0.5 / (narrow * narrow),
            table: exact::tails(narrow).into_iter().map(split).collect(),
            doubt: DOUBT,
        })
    }

    /// Fills `noise` with independent samples. None is larger than `16σ + 1`.
    pub fn fill(&self, rng: &mut impl Rng, noise: &mut [i64]) {
        let mut trials: Trials = bytemuck::Zeroable::zeroed();
        let mut filled = 0;
        while filled < noise.len() {
            rng.fill_bytes(bytemuck::bytes_of_mut(&mut trials.draws));
            let any_doubt = Backend::best().vectorise(
                #[inline(always)]
                || self.try_all(&mut trials),
            );
            if any_doubt {
                self.settle(&mut trials, rng);
            }
            for (&value, &accepted) in trials.values.iter().zip(&trials.accepted) {
                let Some(slot) = noise.get_mut(filled) else {
                    break;
                };
                *slot = value;
                filled += accepted as usize;
            }
        }
        bytemuck::write_zeroes(&mut trials);
        zeroize::optimization_barrier(&trials);
    }

    /// Returns whether any trial is doubtful.
    #[inline(always)]
    fn try_all(&self, trials: &mut Trials) -> bool {
        let Trials {
            draws,
            values,
            accepted,
            doubtful,
        } = trials;
        let mut narrow = [0; TRIALS];
        for (group, counts) in narrow.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
            let high = draws.high.as_chunks::<LANES>().0[group];
            let low = draws.low.as_chunks::<LANES>().0[group];
            *counts = self.look_up(high, low);
        }
        let mut any_doubt = 0;
        for trial in 0..TRIALS {
            let offset = draws.offset[trial] & ((1 << self.shift) - 1);
            let magnitude = (narrow[trial] << self.shift | offset) as i64;
            let is_negative = (draws.offset[trial] as i64) < 0;
            let counts = !(is_negative & (magnitude == 0));

            let lead = self.estimate(narrow[trial], offset) - fraction(draws.uniform[trial]);
            values[trial] = select(is_negative, -magnitude, magnitude);
            accepted[trial] = u64::from(counts & (lead > 0.0));
            doubtful[trial] = u64::from(counts & (lead.abs() <= self.doubt));
            any_doubt |= doubtful[trial];
        }
        any_doubt != 0
    }

    /// Step 1: for each number of 126 bits, how many entries lie above it.
    #[inline(always)]
    fn look_up(&self, high: [u64; LANES], low: [u64; LANES]) -> [u64; LANES] {
        let mut counts = [0u64; LANES];
        for tail in &self.table {
            for lane in 0..LANES {
                // Limbs have 63 bits, so the top bit of a difference is its borrow.
                let borrow = (low[lane] >> 1).wrapping_sub(tail.low) >> LIMB_BITS;
                let difference = (high[lane] >> 1)
                    .wrapping_sub(tail.high)
                    .wrapping_sub(borrow);
                counts[lane] = counts[lane].wrapping_add(difference >> LIMB_BITS);
            }
        }
        counts
    }

    /// `exp(-t)`, to within 2^-39.
    ///
    /// With `f = u/k`, `t = f (f + 2w) / 2σ₀²`. That is 0 if `k` is 1. Otherwise `σ₀ > 2` and
    /// `w < 13.3σ₀ + 1`, so `t < 7.1`, and five roundings leave it right to 2^-47. The series for
    /// `exp(-t/64)` stops short by under 2^-46.9, and its own roundings add under 2^-50. Six squarings
    /// multiply a relative error by 64.
    #[inline(always)]
    fn estimate(&self, narrow: u64, offset: u64) -> f64 {
        let within = fraction(offset << (MANTISSA_BITS - self.shift));
        let twice_narrow = fraction(narrow << (MANTISSA_BITS - 6)) * 128.0;
        let small = within * (within + twice_narrow) * self.curvature * (-1.0 / 64.0);
        let mut power = 1.0 / 40320.0;
        for factorial in [5040.0, 720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0] {
            power = power * small + 1.0 / factorial;
        }
        for _ in 0..6 {
            power *= power;
        }
        power
    }

    /// Decides the doubtful trials exactly, with further bits of their uniform numbers.
    #[cold]
    fn settle(&self, trials: &mut Trials, rng: &mut impl Rng) {
        for trial in (0..TRIALS).filter(|&trial| trials.doubtful[trial] != 0) {
            let mut bytes = [0; exact::BITS / 8];
            rng.fill_bytes(&mut bytes);
            let first_bits =
                BigUint::from(trials.draws.uniform[trial] & ((1 << MANTISSA_BITS) - 1));
            let later_bits = BigUint::from_bytes_le(&bytes) >> MANTISSA_BITS;
            let uniform = (first_bits << (exact::BITS - MANTISSA_BITS as usize)) + later_bits;
            let chance = self.acceptance(trials.values[trial].unsigned_abs());
            trials.accepted[trial] = u64::from(uniform < chance);
        }
    }

    fn acceptance(&self, magnitude: u64) -> BigUint {
        exact::acceptance(magnitude, magnitude >> self.shift << self.shift, self.sigma)
    }

    /// For checks from outside: the table, as chances times 2^126 of exceeding each `w`.
    pub fn tails(&self) -> Vec<u128> {
        let join = |tail: &Tail| u128::from(tail.high) << LIMB_BITS | u128::from(tail.low);
        self.table.iter().map(join).collect()
    }

    /// For checks from outside: step 4's estimate for a magnitude that a trial can have, and the exact
    /// chance times 2^256 in decimal.
    pub fn chances(&self, magnitude: u64) -> (f64, String) {
        let estimate = self.estimate(magnitude >> self.shift, magnitude & ((1 << self.shift) - 1));
        (estimate, self.acceptance(magnitude).to_string())
    }
}

/// The low 52 bits as a number in `[0, 1)`, exactly.
#[inline(always)]
fn fraction(bits: u64) -> f64 {
    f64::from_bits(1f64.to_bits() | (bits & ((1 << MANTISSA_BITS) - 1))) - 1.0
}

#[cfg(test)]
mod tests;
