//! One noisy sum. All lengths are counted in steps, so that values are integers.
//!
//! Each client clips its update to a norm, rounds it, and adds a discrete Gaussian to every value.
//! Two runs are neighbours if one client's update is replaced by zero.

use std::f64::consts::PI;

/// The parameters of a sum.
#[derive(Debug, Clone, Copy)]
pub struct Mechanism {
    /// `z`: the deviation of the honest clients' noise together, over the sensitivity.
    pub multiplier: f64,
    /// `c`: the largest Euclidean norm of an update before it is rounded.
    pub clip: f64,
    /// `d`: the values in an update.
    pub values: usize,
    /// `n`: the fewest clients in a sum who add their noise and keep it secret.
    pub honest: usize,
}

impl Mechanism {
    /// `c + √d`: rounding moves each value by less than 1, whichever way it goes.
    pub fn sensitivity(&self) -> f64 {
        self.clip + (self.values as f64).sqrt()
    }

    /// The parameter of each client's discrete Gaussian.
    pub fn sigma(&self) -> f64 {
        self.multiplier * self.sensitivity() / (self.honest as f64).sqrt()
    }

    /// The sum is ρ-zCDP for this ρ, if `σ ≥ 1/2`: theorem 1 of the paper.
    ///
    /// A sum of discrete Gaussians is not quite one, which `τ` pays for. It vanishes once σ is a few
    /// steps. Noise beyond that of `n` clients, and reduction modulo the primes, only process the sum.
    pub fn rho(&self) -> f64 {
        let decay = -2.0 * (PI * self.sigma()).powi(2);
        let term = |k: usize| (decay * k as f64 / (k + 1) as f64).exp();
        let tau = 10.0
            * (1..self.honest)
                .map(term)
                .take_while(|&term| term > 0.0)
                .sum::<f64>();
        0.5 * (1.0 / self.multiplier + tau * (self.values as f64).sqrt()).powi(2)
    }

    /// The noise of this many clients stays within it in all values, but for a chance of 2^-40.
    ///
    /// A discrete Gaussian is subgaussian, so one value passes `b` with a chance of at most
    /// `2 exp(-b² / (2 clients σ²))`.
    pub fn reach(&self, clients: usize) -> f64 {
        let surprise = (2f64.powi(41) * self.values.max(1) as f64).ln();
        (self.sigma() * (2.0 * clients as f64 * surprise).sqrt()).ceil()
    }

    /// The least multiplier with which this many sums together are (ε, δ)-private, from 10^-3 to 10^9.
    pub fn calibrate(self, epsilon: f64, delta: f64, sums: u64) -> Option<Self> {
        let with = |multiplier| Self { multiplier, ..self };
        let suffices =
            |multiplier| crate::epsilon(sums as f64 * with(multiplier).rho(), delta) <= epsilon;
        let mut low = 1e-3;
        let mut high = 1e9;
        if !suffices(high) {
            return None;
        }
        // `high` suffices throughout.
        for _ in 0..60 {
            let middle = f64::sqrt(low * high);
            if suffices(middle) {
                high = middle;
            } else {
                low = middle;
            }
        }
        Some(with(high))
    }
}
