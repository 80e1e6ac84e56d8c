//! A quick estimate of whether a geometry is worth simulating.

use super::Request;

/// Density evolution: whether peeling clears the average pattern on an endless grid with these
/// lines. Real grids do worse, so this only prunes.
pub(super) fn may_peel(request: &Request, sides: [usize; 2], parity: [usize; 2]) -> bool {
    let length = sides[0] * sides[1];
    let erasures = length - request.clients + request.dropouts;
    if erasures < (parity[0] + 1) * (parity[1] + 1) {
        return true;
    }
    // Spare positions are spread evenly, so they are kinder than this takes them to be.
    let rate = erasures as f64 / length as f64 * 0.97;
    // The chance that an erasure stays, because `parity` others on its line are still missing.
    let mut stuck = 1.0;
    for _ in 0..24 {
        let before = stuck;
        for axis in 0..2 {
            stuck = binomial_tail(sides[axis] - 1, rate * stuck, parity[axis]);
        }
        if stuck * rate * (length as f64) < 0.5 || stuck > 0.999 * before {
            break;
        }
    }
    stuck * rate * (length as f64) < 0.5
}

/// The chance of at least `least` successes in `n` trials.
fn binomial_tail(n: usize, p: f64, least: usize) -> f64 {
    let mut term = (1.0 - p).powi(n as i32);
    let mut below = 0.0;
    if term < f64::MIN_POSITIVE {
        return f64::from((least as f64) < n as f64 * p);
    }
    for k in 0..least.min(n + 1) {
        below += term;
        term *= (n - k) as f64 / (k + 1) as f64 * p / (1.0 - p);
    }
    (1.0 - below).max(0.0)
}
