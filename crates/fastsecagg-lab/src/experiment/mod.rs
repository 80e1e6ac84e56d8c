//! `fastsecagg experiment`: scripted dropouts, run and written up.

mod charts;
mod file;
mod html;
mod results;
mod script;

use std::path::PathBuf;

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::logging;
use fastsecagg_common::output::say;
use fastshare_core::Peeler;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::cluster::{self, Job, Participant, Source, check_interrupt, client_name};
use file::{Backend, Experiment, Point};
use results::{PointResult, Results, Run};

/// Erasure trials between looks at the progress bar and at Ctrl-C.
const BATCH: u64 = 1000;

/// Run the dropout scenarios of a TOML file, and write results.json, results.csv and report.html
#[derive(clap::Args)]
pub struct ExperimentFlags {
    /// The experiment file
    #[arg(value_name = "CONFIG")]
    file: PathBuf,
    /// The directory for the results
    #[arg(long, value_name = "DIR", required_unless_present = "check")]
    out: Option<PathBuf>,
    /// Run every scenario on this back end, whatever the file says
    #[arg(long)]
    backend: Option<Backend>,
    /// Run every point this many times, whatever the file says
    #[arg(long, value_name = "COUNT")]
    repetitions: Option<u64>,
    /// Only check the file, and say how many runs it makes
    #[arg(long)]
    check: bool,
}

impl ExperimentFlags {
    /// Runs the experiment. A point that ends otherwise than it expects is a failure.
    pub fn run(&self) -> Result {
        let experiment = Experiment::load(&self.file, self.backend, self.repetitions)?;
        let Some(out) = self.out.as_ref().filter(|_| !self.check) else {
            let runs: u128 = experiment
                .points
                .iter()
                .map(|point| u128::from(point.repetitions))
                .sum();
            say(format_args!(
                "{} points, {runs} runs",
                experiment.points.len()
            ));
            return Ok(());
        };
        results::prepare(out)?;
        cluster::catch_interrupts()?;

        let steps = |point: &Point| {
            point
                .repetitions
                .div_ceil(if point.backend == Backend::Erasures {
                    BATCH
                } else {
                    1
                })
        };
        let bar = logging::bar(
            experiment
                .points
                .iter()
                .map(steps)
                .fold(0, u64::saturating_add),
            "{percent}%, {eta} left,",
        );
        let (mut results, mut stopped) = (Results::new(&experiment), Ok(()));
        for (number, point) in experiment.points.iter().enumerate() {
            let mut result = PointResult::new(point);
            let label = format!("{}/{}", number + 1, experiment.points.len());
            bar.iter().for_each(|bar| bar.set_prefix(label.clone()));
            bar.iter().for_each(|bar| bar.set_message(result.label()));
            let tick = || bar.iter().for_each(|bar| bar.inc(1));
            stopped = match point.backend {
                Backend::Erasures => erasures(&experiment, point, &mut result, tick),
                _ => aggregations(&experiment, point, &mut result, tick),
            };
            if result.trials > 0 {
                result.conclude();
                if bar.is_none() {
                    logging::summary(&format!(
                        "[{label}] {}: {} summed, {} aborted{}",
                        result.label(),
                        result.successes,
                        result.trials - result.successes,
                        if result.expect.is_some() && result.as_expected {
                            ", as expected"
                        } else {
                            ""
                        }
                    ));
                }
                results.points.push(result);
            }
            if stopped.is_err() {
                break;
            }
        }
        if let Some(bar) = &bar {
            bar.finish_and_clear();
        }
        results.complete = stopped.is_ok();
        results.write(out)?;
        say(format_args!(
            "{}\n\nThe report is {}",
            results.summary(),
            out.join("report.html").display()
        ));
        stopped.map_err(|failure| failure.within("the finished runs are kept"))?;
        match results
            .points
            .iter()
            .filter(|point| !point.as_expected)
            .map(PointResult::label)
            .collect::<Vec<_>>()
        {
            surprises if surprises.is_empty() => Ok(()),
            surprises => Err(Failure::Other(format!(
                "not as expected: {}",
                surprises.join("; ")
            ))),
        }
    }
}

/// The seed fixes inputs and dropouts. Keys, masks and positions come from the operating system.
fn seeded(experiment: &Experiment, repetition: u64) -> Xoshiro256PlusPlus {
    let base = Xoshiro256PlusPlus::seed_from_u64(experiment.seed).next_u64();
    Xoshiro256PlusPlus::seed_from_u64(base.wrapping_add(repetition))
}

fn aggregations(
    experiment: &Experiment,
    point: &Point,
    result: &mut PointResult,
    tick: impl Fn(),
) -> Result {
    let inputs = &experiment.inputs;
    for repetition in 0..point.repetitions {
        let mut rng = seeded(experiment, repetition);
        let first_seed = rng.next_u64();
        let participants =
            point
                .script
                .draw(&mut rng)
                .into_iter()
                .enumerate()
                .map(|(index, rule)| Participant {
                    name: client_name(index),
                    input: inputs.files.iter().cycle().nth(index).cloned().map_or(
                        Source::Synthetic(first_seed.wrapping_add(index as u64)),
                        Source::File,
                    ),
                    weight: inputs
                        .weights
                        .iter()
                        .cycle()
                        .nth(index)
                        .copied()
                        .unwrap_or(1),
                    fault: rule.map(|rule| (rule.stage, rule.how.clone())),
                });
        let job = Job {
            cohort: &point.cohort,
            participants: participants.collect(),
            iterations: 1,
            roster_mode: false,
        };
        for measured in if point.backend == Backend::Tasks {
            cluster::tasks(&job)
        } else {
            cluster::processes(&job)
        }? {
            let largest_error = cluster::check(&job, &measured)?;
            result.count(measured.result.is_some(), &measured.report.erased_positions);
            result.runs.push(Run::new(&job, measured, largest_error));
        }
        tick();
    }
    Ok(())
}

/// The server deals positions at random, so whoever a script picks, the erased positions are a
/// uniform choice of that many.
fn erasures(
    experiment: &Experiment,
    point: &Point,
    result: &mut PointResult,
    tick: impl Fn(),
) -> Result {
    let (plan, mut rng) = (&point.plan, seeded(experiment, 0));
    let (mut peeler, mut positions) = (
        Peeler::new(plan.layout()),
        (0..plan.clients()).collect::<Vec<_>>(),
    );
    let fixed = point.script.erasures();
    for trial in 0..point.repetitions {
        if trial % BATCH == 0 {
            check_interrupt()?;
            tick();
        }
        let lost = fixed.unwrap_or_else(|| {
            point
                .script
                .draw(&mut rng)
                .into_iter()
                .flatten()
                .filter(|rule| rule.erases)
                .count()
        });
        if lost > plan.dropouts() {
            result.count(false, &[]);
            continue;
        }
        let erased = &*positions.partial_shuffle(&mut rng, lost).0;
        let stuck = peeler.peel(
            erased
                .iter()
                .copied()
                .chain(plan.clients()..plan.layout().length()),
            |_, _| (),
        );
        result.count(stuck == 0, erased);
    }
    Ok(())
}
