//! The experiment file, and the points that its scenarios and sweeps expand to.

use std::path::{Path, PathBuf};

use fastsecagg_common::config::{self, ConfigFile, Keys, Mistake, TableFlags, in_order};
use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::server_flags::ServerFlags;
use fastsecagg_net::Plan;
use serde::{Deserialize, Serialize};
use toml::{Spanned, Table, Value};

use super::events::{self, EventRule};
use super::script::{DropRule, Script};
use super::sweep::{RATE, Sweep, Swept};
use crate::cluster::{Cohort, Event, Source};

/// Every point is planned before the first runs, so their number is bounded.
const MAX_POINTS: usize = 10_000;
/// Each takes a file for every client.
const MAX_ITERATIONS: u64 = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// Real server and client processes
    #[default]
    Processes,
    /// Tasks in one process, over real TCP
    Tasks,
    /// Erasure patterns only, through the decoder's schedule
    Erasures,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Expectation {
    Success,
    Abort,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<i64>,
    title: Option<String>,
    #[serde(default)]
    seed: u64,
    repetitions: Option<u64>,
    iterations: Option<u64>,
    #[serde(default)]
    backend: Backend,
    #[serde(default)]
    cohort: Keys<Value>,
    #[serde(default)]
    inputs: Inputs,
    #[serde(default)]
    sweep: Sweep,
    #[serde(default, rename = "scenario")]
    scenarios: Vec<Spanned<Scenario>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inputs {
    #[serde(default)]
    pub files: Vec<PathBuf>,
    #[serde(default)]
    pub weights: Vec<u64>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Scenario {
    name: String,
    expect: Option<Expectation>,
    repetitions: Option<u64>,
    iterations: Option<u64>,
    backend: Option<Backend>,
    #[serde(default)]
    cohort: Keys<Value>,
    sweep: Option<Sweep>,
    #[serde(default, rename = "drop")]
    drops: Vec<Spanned<DropRule>>,
    #[serde(default, rename = "event")]
    events: Vec<EventRule>,
}

pub struct Experiment {
    pub title: String,
    pub seed: u64,
    pub inputs: Inputs,
    pub points: Vec<Point>,
    pub skipped: Vec<Skipped>,
}

/// A place in a sweep whose values do not go together.
#[derive(Clone, Serialize)]
pub struct Skipped {
    pub scenario: String,
    pub swept: Swept,
    pub reason: String,
}

impl std::fmt::Display for Skipped {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            out,
            "Skipped {}: {}",
            self.swept.label(&self.scenario),
            self.reason
        )
    }
}

/// One scenario at one place in its sweep.
pub struct Point {
    pub scenario: String,
    pub expect: Option<Expectation>,
    pub backend: Backend,
    pub repetitions: u64,
    /// Aggregations in a row, in each repetition.
    pub iterations: u64,
    pub events: Vec<Event>,
    pub swept: Swept,
    pub cohort: Cohort,
    pub plan: Plan,
    pub script: Script,
}

impl Experiment {
    /// Reads and checks everything, so that no mistake shows only after hours of runs.
    /// `backend` and `repetitions` override the file's.
    pub fn load(path: &Path, backend: Option<Backend>, repetitions: Option<u64>) -> Result<Self> {
        let source = ConfigFile::read(path)?;
        let mut file: File = source.parse()?;
        let home = path.parent().unwrap_or(path);
        for input in &mut file.inputs.files {
            *input = home.join(&*input);
        }

        if file.scenarios.is_empty() {
            let scenario = Scenario {
                name: "default".into(),
                ..Scenario::default()
            };
            file.scenarios.push(Spanned::new(0..0, scenario));
        }
        for scenario in file.scenarios.iter_mut().map(Spanned::get_mut) {
            scenario.backend = backend.or(scenario.backend);
            scenario.repetitions = repetitions.or(scenario.repetitions);
        }
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let mut experiment = Self {
            title: file.title.clone().unwrap_or(stem.into()),
            seed: file.seed,
            inputs: file.inputs.clone(),
            points: Vec::new(),
            skipped: Vec::new(),
        };
        for scenario in &file.scenarios {
            let expansion = Expansion {
                source: &source,
                home,
                file: &file,
                scenario: scenario.get_ref(),
                span: Some(scenario.span()).filter(|span| !span.is_empty()),
            };
            expansion.add_to(&mut experiment)?;
        }
        Ok(experiment)
    }
}

/// One scenario, on its way to points.
struct Expansion<'a> {
    source: &'a ConfigFile,
    /// Paths count from here.
    home: &'a Path,
    file: &'a File,
    scenario: &'a Scenario,
    span: Option<std::ops::Range<usize>>,
}

impl Expansion<'_> {
    /// An impossible point is skipped. A scenario with no other is a mistake.
    fn add_to(&self, experiment: &mut Experiment) -> Result {
        let points_before = experiment.points.len();
        let skipped_before = experiment.skipped.len();
        if self.sweep().size() > MAX_POINTS - points_before - skipped_before {
            return Err(self.fail(Failure::Usage(format!(
                "the sweeps have more than {MAX_POINTS} points; split the file"
            ))));
        }
        for rule in &self.scenario.drops {
            rule.get_ref()
                .check()
                .map_err(|failure| self.source.place(failure, Some(rule.span())))?;
        }
        for swept in self.sweep().combinations() {
            let flags = self.flags(&swept).map_err(|mistake| {
                let keys = self.sweep().keys().chain(self.scenario.cohort.keys());
                self.source
                    .locate(mistake, keys.chain(self.file.cohort.keys()))
            })?;
            match self.point(flags, swept.clone()) {
                Ok(point) => experiment.points.push(point),
                Err(failure) => experiment.skipped.push(Skipped {
                    scenario: self.scenario.name.clone(),
                    swept,
                    reason: failure.message().into(),
                }),
            }
        }
        if experiment.points.len() == points_before {
            return Err(self.fail(Failure::usage(&experiment.skipped[skipped_before].reason)));
        }
        Ok(())
    }

    fn fail(&self, failure: Failure) -> Failure {
        let failure = failure.within(format_args!("scenario {:?}", self.scenario.name));
        self.source.place(failure, self.span.clone())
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
            self.set(&mut table, key.get_ref(), value);
        }
        for (key, value) in &swept.0 {
            let problem = match key.as_str() {
                RATE if value.is_integer() || value.is_float() => continue,
                RATE => format!("{RATE} takes numbers from 0 to 1, not {value}"),
                // The server has no such key, so its parser would suggest another.
                _ if key.contains("rate") => config::unknown_key(key, &[RATE]),
                _ => {
                    self.set(&mut table, key, value);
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

    fn set(&self, table: &mut Table, key: &str, value: &Value) {
        let value = match value.as_str().filter(|_| key == "template") {
            Some(path) => self.home.join(path).to_string_lossy().as_ref().into(),
            None => value.clone(),
        };
        config::override_key(table, key);
        table.insert(key.into(), value);
    }

    fn point(&self, flags: TableFlags<ServerFlags>, swept: Swept) -> Result<Point> {
        let Self { file, scenario, .. } = self;
        let repetitions = scenario.repetitions.or(file.repetitions).unwrap_or(1);
        if repetitions == 0 {
            return Err(Failure::usage("repetitions is at least 1"));
        }
        let backend = scenario.backend.unwrap_or(file.backend);
        let iterations = scenario.iterations.or(file.iterations).unwrap_or(1);
        if !(1..=MAX_ITERATIONS).contains(&iterations) {
            return Err(Failure::Usage(format!(
                "iterations lies from 1 to {MAX_ITERATIONS}"
            )));
        }
        if iterations > 1 && backend != Backend::Processes {
            return Err(Failure::usage(
                "several iterations need the back end \"processes\"",
            ));
        }
        let cohort = Cohort::from_flags(flags)?;
        let plan = Plan::new(&cohort.settings)?;
        file.inputs.check(&cohort)?;
        let drops: Vec<DropRule> = scenario
            .drops
            .iter()
            .map(|rule| rule.get_ref().clone())
            .collect();
        Ok(Point {
            scenario: scenario.name.clone(),
            expect: scenario.expect,
            backend,
            iterations,
            events: events::schedule(&scenario.events, iterations, plan.clients())?,
            script: Script::new(&drops, swept.number(RATE), &plan)?,
            repetitions,
            swept,
            cohort,
            plan,
        })
    }
}

impl Inputs {
    /// A client with a bad input would take no seat, and the server would wait for it.
    fn check(&self, cohort: &Cohort) -> Result {
        let settings = &cohort.settings;
        if let Some(weight) = self
            .weights
            .iter()
            .find(|&&weight| weight > settings.encoding.max_weight)
        {
            return Err(Failure::Usage(format!(
                "the weight {weight} is above the maximum; raise max_weight under [cohort]"
            )));
        }
        let codec =
            fastsecagg_tensor::codec::Codec::new(settings.template.clone(), settings.encoding)?;
        for path in &self.files {
            let update = Source::File(path.clone()).load(settings)?;
            codec
                .admit(&update, 1, false)
                .map_err(|error| Failure::from(error).within(path.display()))?;
        }
        Ok(())
    }
}
