//! The chance that a uniformly random set of dropouts cannot be decoded.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use super::lines::Lines;
use crate::{Grid, Layout, LayoutKind, Peeler};

/// The normal quantile of a one-sided 99.5% bound. It is strict because the planner tries many
/// candidates, and the first to pass may have been lucky.
const CONFIDENCE: f64 = 2.576;
/// Erasures that a simulation may place before more trials stop being worth the wait.
const SIMULATION_WORK: usize = 8_000_000;
const MOST_TRIALS: usize = 200_000;

/// A failure probability.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Failure {
    /// The value of a formula, or the observed rate of a seeded simulation.
    pub estimate: f64,
    /// The value of a formula, or a simulation's upper bound at 99.5% confidence.
    pub bound: f64,
    /// Simulated trials, or 0 for a formula. Formulas are exact, except the one that bounds
    /// `product` layouts that are too large to simulate.
    pub trials: usize,
}

/// Wilson's score interval for a proportion, `z` standard deviations wide on each side.
pub fn wilson_interval(hits: usize, trials: usize, z: f64) -> (f64, f64) {
    let k = hits as f64;
    let n = trials.max(1) as f64;
    let centre = (k + z * z / 2.0) / (n + z * z);
    let radius = z * (k * (n - k) / n + z * z / 4.0).sqrt() / (n + z * z);
    let lower = (centre - radius).clamp(0.0, k / n);
    let upper = (centre + radius).clamp(k / n, 1.0);
    (lower, upper)
}

impl Failure {
    pub(super) fn exact(probability: f64) -> Self {
        Self {
            estimate: probability,
            bound: probability,
            trials: 0,
        }
    }

    /// For `dropouts` random ones of the clients who hold positions `0..clients`.
    /// Exact for `packed` and `row`; simulated for `product` beyond its guaranteed range.
    pub fn of(layout: &Layout, clients: usize, dropouts: usize) -> Self {
        let clients = clients.min(layout.length());
        let dropouts = dropouts.min(clients);
        if let Some(failure) = known(layout, clients, dropouts) {
            return failure;
        }
        let trials = trials(layout, clients, dropouts, 1e-3);
        simulate(layout, clients, dropouts, trials, |_, _| false)
    }
}

/// The exact probability, where there is a formula.
pub(super) fn known(layout: &Layout, clients: usize, dropouts: usize) -> Option<Failure> {
    let erasures = layout.length() - clients + dropouts;
    let Some(Grid {
        sides,
        parity: [z0, z1],
        ..
    }) = layout.grid()
    else {
        let too_many = erasures > layout.length() - layout.secrets() - layout.privacy();
        return Some(Failure::exact(f64::from(too_many)));
    };
    // Peeling stalls only on at least z1 + 1 lines with at least z0 + 1 erasures each.
    if erasures < (z0 + 1) * (z1 + 1) {
        Some(Failure::exact(0.0))
    } else if layout.kind() == LayoutKind::Row {
        Some(Failure::exact(
            Lines::new(clients, dropouts).exact(sides, z0),
        ))
    } else if dropouts == 0 {
        // There is only one pattern to try.
        let outcome = simulate(layout, clients, 0, 1, |_, _| false);
        Some(Failure::exact(outcome.estimate))
    } else {
        None
    }
}

/// Enough trials that a clean run proves `target`, and more where they are cheap.
pub(super) fn trials(layout: &Layout, clients: usize, dropouts: usize, target: f64) -> usize {
    let affordable = SIMULATION_WORK / trial_work(layout, clients, dropouts);
    affordable
        .min(MOST_TRIALS)
        .max((1.05 * CONFIDENCE * CONFIDENCE / target) as usize)
}

pub(super) fn trial_work(layout: &Layout, clients: usize, dropouts: usize) -> usize {
    layout.length() - clients + dropouts + 16
}

/// Runs the decoder's own schedule on random patterns, until `give_up(failures, trials)`.
pub(super) fn simulate(
    layout: &Layout,
    clients: usize,
    dropouts: usize,
    most_trials: usize,
    give_up: impl Fn(usize, usize) -> bool,
) -> Failure {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0x5eed);
    let mut positions: Vec<u32> = (0..clients as u32).collect();
    let mut peeler = Peeler::new(layout);
    let mut failures = 0;
    let mut trials = 0;
    while trials < most_trials && !give_up(failures, trials) {
        let (dropped, _) = positions.partial_shuffle(&mut rng, dropouts);
        let erased = dropped
            .iter()
            .map(|&position| position as usize)
            .chain(clients..layout.length());
        failures += usize::from(peeler.peel(erased, |_, _| ()) > 0);
        trials += 1;
    }
    let (_, bound) = wilson_interval(failures, trials, CONFIDENCE);
    Failure {
        estimate: failures as f64 / trials.max(1) as f64,
        bound,
        trials,
    }
}
