//! The chance that a uniformly random set of dropouts cannot be decoded.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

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
    let (k, n) = (hits as f64, trials.max(1) as f64);
    let centre = (k + z * z / 2.0) / (n + z * z);
    let radius = z * (k * (n - k) / n + z * z / 4.0).sqrt() / (n + z * z);
    (
        (centre - radius).clamp(0.0, k / n),
        (centre + radius).clamp(k / n, 1.0),
    )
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
        known(layout, clients, dropouts).unwrap_or_else(|| {
            simulate(
                layout,
                clients,
                dropouts,
                trials(layout, clients, dropouts, 1e-3),
                |_, _| false,
            )
        })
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
    if erasures < (z0 + 1) * (z1 + 1) {
        Some(Failure::exact(0.0))
    } else if layout.kind() == LayoutKind::Row {
        Some(Failure::exact(
            Lines::new(clients, dropouts).exact(sides, z0),
        ))
    } else {
        // Without dropouts there is only one pattern to try.
        (dropouts == 0)
            .then(|| Failure::exact(simulate(layout, clients, 0, 1, |_, _| false).estimate))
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
    let (mut failures, mut trials) = (0, 0);
    while trials < most_trials && !give_up(failures, trials) {
        let dropped = positions.partial_shuffle(&mut rng, dropouts).0.iter();
        let erased = dropped
            .map(|&position| position as usize)
            .chain(clients..layout.length());
        failures += usize::from(peeler.peel(erased, |_, _| ()) > 0);
        trials += 1;
    }
    let bound = wilson_interval(failures, trials, CONFIDENCE).1;
    Failure {
        estimate: failures as f64 / trials.max(1) as f64,
        bound,
        trials,
    }
}

/// How dropouts fall on the lines of a grid.
pub(super) struct Lines {
    clients: usize,
    dropouts: usize,
    log_factorials: Vec<f64>,
}

impl Lines {
    pub fn new(clients: usize, dropouts: usize) -> Self {
        let logs = (0..=clients).scan(0.0, |sum, n| {
            *sum += (n.max(1) as f64).ln();
            Some(*sum)
        });
        Self {
            clients,
            dropouts,
            log_factorials: logs.collect(),
        }
    }

    fn log_choose(&self, n: usize, k: usize) -> f64 {
        let logs = &self.log_factorials;
        if k > n {
            f64::NEG_INFINITY
        } else {
            logs[n] - logs[k] - logs[n - k]
        }
    }

    /// The two kinds of line, as (lines, clients on each).
    fn kinds(&self, lines: usize) -> impl Iterator<Item = (usize, usize)> {
        let (held, fuller) = (self.clients / lines, self.clients % lines);
        [(fuller, held + 1), (lines - fuller, held)]
            .into_iter()
            .filter(|kind| kind.0 > 0)
    }

    /// The chance that a line with `held` clients loses exactly `lost` of them.
    fn loses(&self, held: usize, lost: usize) -> f64 {
        let Some(elsewhere) = self.dropouts.checked_sub(lost) else {
            return 0.0;
        };
        let ways = self.log_choose(held, lost) + self.log_choose(self.clients - held, elsewhere);
        (ways - self.log_choose(self.clients, self.dropouts)).exp()
    }

    /// A proven but loose bound for the `product` layout, for when simulation would take too long.
    ///
    /// Peeling ends in two steps unless more lines overflow than the crossing lines have parity.
    /// Overflows are negatively associated, so `k` of them have chance at most `mean^k / k!`.
    pub fn product_bound(&self, Grid { sides, parity, .. }: Grid) -> Failure {
        let along = |axis: usize| {
            let mut mean = 0.0;
            for (lines, held) in self.kinds(sides[1 - axis]) {
                let Some(spare) = parity[axis].checked_sub(sides[axis] - held) else {
                    return 1.0;
                };
                if spare * self.clients < held * self.dropouts {
                    return 1.0;
                }
                // Past the mean the terms fall off, so what is cut is far below any target.
                let tail = (spare + 1..=held).map(|lost| self.loses(held, lost));
                mean += lines as f64 * tail.take_while(|&term| term > 1e-18).sum::<f64>();
            }
            (1..=parity[1 - axis] + 1)
                .map(|k| mean / k as f64)
                .product::<f64>()
                .min(1.0)
        };
        Failure::exact(along(0).min(along(1)))
    }

    /// The least parity for which the union bound over the lines meets `target`.
    pub fn sufficient_parity(&self, [n0, n1]: [usize; 2], target: f64) -> usize {
        let mut tail = 0.0;
        let emptiest = n0 - self.clients / n1;
        for parity in (emptiest + 1..=n0.min(emptiest + self.dropouts)).rev() {
            // Adds the chance that a line has exactly `parity` erasures.
            for (lines, held) in self.kinds(n1) {
                tail += lines as f64 * self.loses(held, parity - (n0 - held));
            }
            if tail > target {
                return parity;
            }
        }
        emptiest
    }

    /// The chance that some line has more than `parity` erasures.
    ///
    /// Clients drop independently at rate `D / N`, conditioned on `D` in all. That is the uniform
    /// choice of `D`, and keeps every intermediate value a probability.
    fn exact(&self, [n0, n1]: [usize; 2], parity: usize) -> f64 {
        let rate = (self.dropouts as f64 / self.clients as f64).clamp(1e-12, 1.0 - 1e-12);
        let binomial = |n: usize, k: usize| {
            (self.log_choose(n, k) + k as f64 * rate.ln() + (n - k) as f64 * (-rate).ln_1p()).exp()
        };
        // Terms this small cannot show in the result, and skipping them keeps the work near D * sqrt(N).
        const NEGLIGIBLE: f64 = 1e-30;
        let mut survives = vec![0.0; self.dropouts + 1];
        survives[0] = 1.0;
        for (lines, held) in self.kinds(n1) {
            let Some(spare) = parity.checked_sub(n0 - held) else {
                return 1.0;
            };
            let line: Vec<f64> = (0..=spare.min(held))
                .map(|lost| binomial(held, lost))
                .collect();
            for _ in 0..lines {
                let mut next = vec![0.0; survives.len()];
                for (lost, &before) in survives
                    .iter()
                    .enumerate()
                    .filter(|(_, p)| **p > NEGLIGIBLE)
                {
                    next[lost..]
                        .iter_mut()
                        .zip(&line)
                        .for_each(|(sum, p)| *sum += before * p);
                }
                survives = next;
            }
        }
        (1.0 - survives[self.dropouts] / binomial(self.clients, self.dropouts)).clamp(0.0, 1.0)
    }
}
