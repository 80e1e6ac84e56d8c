//! The experiment file, and the points that its scenarios and sweeps expand to.

use std::path::{Path, PathBuf};

use fastsecagg_common::config;
use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_net::Plan;
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::script::{DropRule, Script};
use crate::cluster::{Cohort, Source};

/// Every point is planned before the first runs, so their number is bounded.
const MAX_POINTS: usize = 10_000;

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
    backend: Option<Backend>,
    #[serde(default)]
    cohort: Table,
    sweep: Option<Sweep>,
    #[serde(default, rename = "drop")]
    drops: Vec<DropRule>,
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
        file.inputs
            .files
            .iter_mut()
            .for_each(|input| *input = home.join(&*input));
        if file.scenarios.is_empty() {
            file.scenarios.push(Scenario {
                name: "default".into(),
                ..Scenario::default()
            });
        }
        let mut points = Vec::new();
        for scenario in &file.scenarios {
            let sweep = scenario.sweep.as_ref().unwrap_or(&file.sweep);
            let within =
                |failure: Failure| failure.within(format_args!("scenario {:?}", scenario.name));
            let repetitions = repetitions
                .or(scenario.repetitions)
                .or(file.repetitions)
                .unwrap_or(1);
            if repetitions == 0 {
                return Err(within(Failure::usage("repetitions is at least 1")));
            }
            for (table, dropout_rate) in sweep
                .expand(file.cohort_of(scenario, home), MAX_POINTS - points.len())
                .map_err(within)?
            {
                let cohort = Cohort::new(&table).map_err(within)?;
                let plan = Plan::new(&cohort.settings).map_err(|error| within(error.into()))?;
                file.inputs.check(&cohort).map_err(within)?;
                points.push(Point {
                    scenario: scenario.name.clone(),
                    expect: scenario.expect,
                    backend: backend.or(scenario.backend).unwrap_or(file.backend),
                    script: Script::new(&scenario.drops, dropout_rate, &plan).map_err(within)?,
                    repetitions,
                    dropout_rate,
                    cohort,
                    plan,
                });
            }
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

impl Sweep {
    fn expand(&self, base: Table, most: usize) -> Result<Vec<(Table, Option<f64>)>> {
        let axes = [
            ("layout", &self.layout),
            ("clients", &self.clients),
            ("length", &self.length),
            ("privacy", &self.privacy),
            ("dropouts", &self.dropouts),
        ];
        if axes
            .iter()
            .fold(self.dropout_rate.len().max(1), |count, axis| {
                count.saturating_mul(axis.1.len().max(1))
            })
            > most
        {
            return Err(Failure::Usage(format!(
                "the sweeps have more than {MAX_POINTS} points; split the file"
            )));
        }
        let mut tables = vec![base];
        for (key, values) in axes.into_iter().filter(|(_, values)| !values.is_empty()) {
            let with = |mut table: Table, value: &Value| {
                set(&mut table, key, value.clone());
                table
            };
            tables = tables
                .iter()
                .flat_map(|table| values.iter().map(move |value| with(table.clone(), value)))
                .collect();
        }
        let rates: Vec<_> = if self.dropout_rate.is_empty() {
            vec![None]
        } else {
            self.dropout_rate.iter().copied().map(Some).collect()
        };
        Ok(tables
            .iter()
            .flat_map(|table| rates.iter().map(move |&rate| (table.clone(), rate)))
            .collect())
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
