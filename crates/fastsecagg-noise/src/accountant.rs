//! From ρ, which adds up over sums, to ε.

/// The part of δ that is set aside for the sampler.
///
/// A sample is within 2^-117 of the discrete Gaussian in statistical distance, so `m` samples add
/// `(1 + e^ε) m 2^-117` to δ. That is covered for ε ≤ 20, δ ≥ 10^-9 and 10^14 samples.
const SAMPLERS_SHARE: f64 = 1e-3;

/// Whether the part of δ that [`epsilon`] sets aside pays for this many samples.
pub fn covers_samples(epsilon: f64, delta: f64, samples: f64) -> bool {
    (1.0 + epsilon.exp()) * samples * 2f64.powi(-117) <= SAMPLERS_SHARE * delta
}

/// The ε for which ρ-zCDP gives (ε, δ)-differential privacy. δ lies between 0 and 1.
///
/// By Canonne, Kamath and Steinke, every order α > 1 gives a valid
/// `ε = αρ + ln(1 - 1/α) - ln(δα) / (α - 1)`. So the search for the best cannot make it unsound.
pub fn epsilon(rho: f64, delta: f64) -> f64 {
    if rho == 0.0 {
        return 0.0;
    }
    let delta = delta * (1.0 - SAMPLERS_SHARE);
    // As a function of ln(α - 1), it falls and then rises.
    let at = |log_excess: f64| {
        let excess = log_excess.exp();
        let log_order = excess.ln_1p();
        (1.0 + excess) * rho + log_excess - log_order - (delta.ln() + log_order) / excess
    };
    let mut low = -30.0;
    let mut high = 30.0;
    for _ in 0..100 {
        let third = (high - low) / 3.0;
        if at(low + third) < at(high - third) {
            high -= third;
        } else {
            low += third;
        }
    }
    let best = at(low);
    // Not `max`, which would turn a NaN into 0.
    if best < 0.0 { 0.0 } else { best }
}
