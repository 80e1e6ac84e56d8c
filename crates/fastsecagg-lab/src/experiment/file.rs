//! The experiment file, and the points that its scenarios and sweeps expand to.

use std::path::{Path, PathBuf};

use fastsecagg_common::config;
use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_net::Plan;
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::events::{self, EventRule};
use super::script::{DropRule, Script};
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
    title: Option<String>,
    #[serde(default)]
    seed: u64,
    repetitions: Option<u64>,
    iterations: Option<u64>,
    #[serde(default)]
    backend: Backend,
    #[serde(default)]
    cohort: Table,
    #[serde(default)]
    inputs: Inputs,
    #[serde(default)]
    sweep: Sweep,
    #[serde(default, rename = "scenario")]
    scenarios: Vec<Scenario>,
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
#[serde(deny_unknown_fields, default)]
struct Sweep {
    layout: Vec<Value>,
    clients: Vec<Value>,
    length: Vec<Value>,
    privacy: Vec<Value>,
    dropouts: Vec<Value>,
    dropout_rate: Vec<f64>,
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
    cohort: Table,
    sweep: Option<Sweep>,
    #[serde(default, rename = "drop")]
    drops: Vec<DropRule>,
    #[serde(default, rename = "event")]
    events: Vec<EventRule>,
}

pub struct Experiment {
    pub title: String,
    pub seed: u64,
    pub inputs: Inputs,
    pub points: Vec<Point>,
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
    pub dropout_rate: Option<f64>,
    pub cohort: Cohort,
    pub plan: Plan,
    pub script: Script,
}

impl Experiment {
    /// Reads and checks everything, so that no mistake shows only after hours of runs.
    /// `backend` and `repetitions` override the file's.
    pub fn load(path: &Path, backend: Option<Backend>, repetitions: Option<u64>) -> Result<Self> {
        let table = config::read_table(path)?;
        Self::expand(table, path, backend, repetitions)
            .map_err(|failure| failure.within(path.display()))
    }

    fn expand(
        table: Table,
        path: &Path,
        backend: Option<Backend>,
        repetitions: Option<u64>,
    ) -> Result<Self> {
        let mut file: File = table
            .try_into()
            .map_err(|error| Failure::usage(error.to_string().trim().replace('\n', " ")))?;
        let home = path.parent().unwrap_or(path);
        for input in &mut file.inputs.files {
            *input = home.join(&*input);
        }

        if file.scenarios.is_empty() {
            file.scenarios.push(Scenario {
                name: "default".into(),
                ..Scenario::default()
            });
        }
        for scenario in &mut file.scenarios {
            scenario.backend = backend.or(scenario.backend);
            scenario.repetitions = repetitions.or(scenario.repetitions);
        }
        let mut points = Vec::new();
        for scenario in &file.scenarios {
            let more = file
                .points_of(scenario, home, MAX_POINTS - points.len())
                .map_err(|failure| failure.within(format_args!("scenario {:?}", scenario.name)))?;
            points.extend(more);
        }
        let title = file.title.unwrap_or_else(|| {
            path.file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into()
        });
        Ok(Self {
            title,
            seed: file.seed,
            inputs: file.inputs,
            points,
        })
    }
}

impl File {
    fn points_of(&self, scenario: &Scenario, home: &Path, most: usize) -> Result<Vec<Point>> {
        let repetitions = scenario.repetitions.or(self.repetitions).unwrap_or(1);
        if repetitions == 0 {
            return Err(Failure::usage("repetitions is at least 1"));
        }
        let backend = scenario.backend.unwrap_or(self.backend);
        let iterations = scenario.iterations.or(self.iterations).unwrap_or(1);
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
        let sweep = scenario.sweep.as_ref().unwrap_or(&self.sweep);
        if sweep.size() > most {
            return Err(Failure::Usage(format!(
                "the sweeps have more than {MAX_POINTS} points; split the file"
            )));
        }
        let mut points = Vec::new();
        for table in sweep.cohorts(self.cohort_of(scenario, home)) {
            for dropout_rate in sweep.rates() {
                let cohort = Cohort::new(&table)?;
                let plan = Plan::new(&cohort.settings)?;
                self.inputs.check(&cohort)?;
                points.push(Point {
                    scenario: scenario.name.clone(),
                    expect: scenario.expect,
                    backend,
                    iterations,
                    events: events::schedule(&scenario.events, iterations, plan.clients())?,
                    script: Script::new(&scenario.drops, dropout_rate, &plan)?,
                    repetitions,
                    dropout_rate,
                    cohort,
                    plan,
                });
            }
        }
        Ok(points)
    }

    /// Paths count from the experiment file. The first input file serves as a template if need be.
    fn cohort_of(&self, scenario: &Scenario, home: &Path) -> Table {
        let mut table = Table::new();
        if let Some(first) = self.inputs.files.first() {
            table.insert("template".into(), first.to_string_lossy().as_ref().into());
        }
        for (key, value) in self.cohort.iter().chain(&scenario.cohort) {
            let value = match value.as_str().filter(|_| key == "template") {
                Some(path) => home.join(path).to_string_lossy().as_ref().into(),
                None => value.clone(),
            };
            set(&mut table, key, value);
        }
        table
    }
}

fn set(table: &mut Table, key: &str, value: Value) {
    config::override_key(table, key);
    table.insert(key.into(), value);
}

/// A key of the cohort, and the values that a sweep gives it.
struct Axis<'a> {
    key: &'static str,
    values: &'a [Value],
}

impl Sweep {
    fn axes(&self) -> [Axis<'_>; 5] {
        let axis = |key, values| Axis { key, values };
        [
            axis("layout", &self.layout),
            axis("clients", &self.clients),
            axis("length", &self.length),
            axis("privacy", &self.privacy),
            axis("dropouts", &self.dropouts),
        ]
    }

    /// The number of points.
    fn size(&self) -> usize {
        let mut size = self.dropout_rate.len().max(1);
        for axis in self.axes() {
            size = size.saturating_mul(axis.values.len().max(1));
        }
        size
    }

    /// `base` with each combination of the swept values. The last axis varies fastest.
    fn cohorts(&self, base: Table) -> Vec<Table> {
        let mut tables = vec![base];
        for axis in self.axes() {
            if axis.values.is_empty() {
                continue;
            }
            for table in std::mem::take(&mut tables) {
                for value in axis.values {
                    let mut table = table.clone();
                    set(&mut table, axis.key, value.clone());
                    tables.push(table);
                }
            }
        }
        tables
    }

    fn rates(&self) -> Vec<Option<f64>> {
        if self.dropout_rate.is_empty() {
            return vec![None];
        }
        self.dropout_rate.iter().copied().map(Some).collect()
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
