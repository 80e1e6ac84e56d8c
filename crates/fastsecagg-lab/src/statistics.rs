//! Summaries of repeated measurements.

pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
}

/// The chance of each number of successes, from 0 to `trials`.
pub fn binomial(trials: usize, chance: f64) -> impl Iterator<Item = f64> {
    // In logarithms, since the first terms underflow.
    let chance = chance.clamp(1e-300, 1.0 - f64::EPSILON);
    let log_odds = chance.ln() - (-chance).ln_1p();
    let mut log_term = trials as f64 * (-chance).ln_1p();
    (0..=trials).map(move |successes| {
        let term = log_term.exp();
        log_term += log_odds + ((trials - successes) as f64 / (successes + 1) as f64).ln();
        term
    })
}
