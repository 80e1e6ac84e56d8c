//! From a scenario and its sweep to points, with each mistake placed at its line.

use std::ops::Range;
use std::path::Path;

use fastsecagg_common::config::{self, ConfigFile, Mistake, TableFlags, in_order};
use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::server_flags::ServerFlags;
use fastsecagg_net::Plan;
use fastsecagg_proto::driver::{from_flags, reword};
use toml::{Spanned, Table, Value};

use super::events;
use super::file::{Backend, Experiment, File, Point, Scenario, Skipped};
use super::script::Script;
use super::sweep::{RATE, Sweep, Swept};
use crate::cluster::Cohort;

/// Every point is planned before the first runs, so their number is bounded.
const MAX_POINTS: usize = 10_000;
/// Each takes a file for every client.
const MAX_ITERATIONS: u64 = 100_000;

/// One scenario, on its way to points.
pub struct Expansion<'a> {
    pub source: &'a ConfigFile,
    /// Paths count from here.
    pub home: &'a Path,
    pub file: &'a File,
    pub scenario: &'a Scenario,
    /// `None` for the scenario of a file that has none.
    pub span: Option<Range<usize>>,
}

/// Why a point cannot be, and the part of the file that is to blame.
struct Misfit {
    failure: Failure,
    span: Option<Range<usize>>,
}

impl<E: Into<Failure>> From<E> for Misfit {
    fn from(error: E) -> Self {
        Self {
            failure: error.into(),
            span: None,
        }
    }
}

fn at<T>(rule: &Spanned<T>) -> impl FnOnce(Failure) -> Misfit {
    let span = Some(rule.span());
    |failure| Misfit { failure, span }
}

impl Expansion<'_> {
    /// An impossible point is skipped. A scenario with no other is a mistake.
    pub fn add_to(&self, experiment: &mut Experiment) -> Result {
        let points_before = experiment.points.len();
        let skipped_before = experiment.skipped.len();
        if self.sweep().size() > MAX_POINTS - points_before - skipped_before {
            return Err(self.fail(
                Failure::Usage(format!(
                    "the sweeps have more than {MAX_POINTS} points; split the file"
                ))
                .into(),
            ));
        }
        for rule in &self.scenario.drops {
            rule.get_ref()
                .check()
                .map_err(|failure| self.source.place(failure, Some(rule.span())))?;
        }
        let mut first_misfit = None;
        for swept in self.sweep().combinations() {
            let flags = self
                .flags(&swept)
                .map_err(|mistake| self.source.locate(mistake, self.keys().into_iter()))?;
            match self.point(flags, swept.clone()) {
                Ok(point) => experiment.points.push(point),
                Err(misfit) => {
                    experiment.skipped.push(Skipped {
                        scenario: self.scenario.name.clone(),
                        swept,
                        reason: with_keys(misfit.failure.message()),
                    });
                    first_misfit.get_or_insert(misfit);
                }
            }
        }
        match first_misfit {
            Some(misfit) if experiment.points.len() == points_before => Err(self.fail(misfit)),
            _ => Ok(()),
        }
    }

    fn fail(&self, misfit: Misfit) -> Failure {
        let named = ConfigFile::first_named(&misfit.failure, self.keys().into_iter());
        let span = misfit.span.or(named.map(Spanned::span));
        let mut failure = Failure::Usage(with_keys(misfit.failure.message()));
        if self.span.is_some() {
            failure = failure.within(format_args!("scenario {:?}", self.scenario.name));
        }
        self.source.place(failure, span.or(self.span.clone()))
    }

    /// The server's settings, with those that override others first.
    fn keys(&self) -> Vec<&Spanned<String>> {
        let own = self.sweep().keys().chain(self.scenario.cohort.keys());
        own.chain(self.file.cohort.keys()).collect()
    }

    fn sweep(&self) -> &Sweep {
        self.scenario.sweep.as_ref().unwrap_or(&self.file.sweep)
    }

    /// The first input file serves as a template if need be.
    fn flags(&self, swept: &Swept) -> Result<TableFlags<ServerFlags>, Mistake> {
        let mut table = Table::new();
        if let Some(first) = self.file.inputs.files.first() {
            table.insert("template".into(), first.to_string_lossy().as_ref().into());
        }
        let given = in_order(&self.file.cohort)
            .into_iter()
            .chain(in_order(&self.scenario.cohort));
        for (key, value) in given {
            self.set(&mut table, key.get_ref(), value)?;
        }
        for (key, value) in &swept.0 {
            let problem = match key.as_str() {
                RATE if value.is_integer() || value.is_float() => continue,
                RATE => format!("{RATE} takes numbers from 0 to 1, not {value}"),
                // The server has no such key, so its parser would suggest another.
                _ if key.contains("rate") || key.starts_with("dropout_") => {
                    config::unknown_key(key, &[RATE])
                }
                _ => {
                    self.set(&mut table, key, value)?;
                    continue;
                }
            };
            return Err(Mistake {
                key: Some(key.clone()),
                problem,
            });
        }
        Cohort::flags(&table)
    }

    fn set(&self, table: &mut Table, key: &str, value: &Value) -> Result<(), Mistake> {
        if let Some(mistake) = misplaced(key) {
            return Err(mistake);
        }
        let value = match value.as_str().filter(|_| key == "template") {
            Some(path) => self.home.join(path).to_string_lossy().as_ref().into(),
            None => value.clone(),
        };
        config::override_key(table, key);
        table.insert(key.into(), value);
        Ok(())
    }

    fn point(&self, flags: TableFlags<ServerFlags>, swept: Swept) -> Result<Point, Misfit> {
        let Self { file, scenario, .. } = self;
        let repetitions = scenario.repetitions.as_ref().or(file.repetitions.as_ref());
        if let Some(zero) = repetitions.filter(|count| *count.get_ref() == 0) {
            return Err(at(zero)(Failure::usage("repetitions is at least 1")));
        }
        let backend = scenario.backend.unwrap_or(file.backend);
        let iterations = scenario.iterations.or(file.iterations).unwrap_or(1);
        if !(1..=MAX_ITERATIONS).contains(&iterations) {
            return Err(
                Failure::Usage(format!("iterations lies from 1 to {MAX_ITERATIONS}")).into(),
            );
        }
        if iterations > 1 && backend != Backend::Processes {
            return Err(
                Failure::usage("several iterations need the back end \"processes\"").into(),
            );
        }
        let cohort = Cohort::from_flags(flags)?;
        let plan = Plan::new(&cohort.settings)?;
        file.inputs.check(&cohort)?;
        let rate = swept.number(RATE);
        let mut drops = Vec::new();
        for rule in &scenario.drops {
            drops.push(rule.get_ref().resolve(rate, &plan).map_err(at(rule))?);
        }
        let mut events = Vec::new();
        for rule in &scenario.events {
            let event = rule.get_ref().resolve(iterations, plan.clients());
            events.push(event.map_err(at(rule))?);
        }
        Ok(Point {
            scenario: scenario.name.clone(),
            expect: scenario.expect,
            backend,
            iterations,
            events: events::schedule(events, plan.clients())?,
            script: Script::new(drops, rate, &plan)?,
            repetitions: repetitions.map_or(1, |count| *count.get_ref()),
            swept,
            cohort,
            plan,
        })
    }
}

/// The cure for a key of the experiment that stands among the server's settings.
fn misplaced(key: &str) -> Option<Mistake> {
    let cure = match key {
        "repetitions" | "iterations" | "backend" => {
            "move it to the top of the file, or into a scenario"
        }
        "title" | "seed" => "move it to the top of the file",
        "expect" | "drop" | "event" => "move it into a scenario",
        "count" | "fraction" | "group" => "move it into a drop, or sweep dropout_rate",
        RATE => "move it under [sweep], or give a drop a fraction",
        _ => return None,
    };
    Some(Mistake {
        key: Some(key.into()),
        problem: format!("a cohort cannot set {key}; {cure}"),
    })
}

/// With settings spelled as the file's keys.
fn with_keys(message: &str) -> String {
    reword(&from_flags(message), |mention| match mention.value {
        Some(value) => format!("{} = {value}", mention.setting),
        None => mention.setting.into(),
    })
}
