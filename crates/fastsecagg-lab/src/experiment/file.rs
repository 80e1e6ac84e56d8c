//! The experiment file, and the experiment that it describes.

use std::num::NonZeroU64;
use std::path::{Path, PathBuf};

use fastsecagg_common::config::{ConfigFile, Keys};
use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_net::Plan;
use serde::{Deserialize, Serialize};
use toml::{Spanned, Value};

use super::events::EventRule;
use super::expansion::Expansion;
use super::script::{DropRule, Script};
use super::sweep::{Sweep, Swept};
use crate::cluster::{Cohort, Event, Source};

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
pub struct File {
    #[serde(rename = "version")]
    _version: Option<i64>,
    title: Option<String>,
    #[serde(default)]
    seed: u64,
    pub repetitions: Option<Spanned<u64>>,
    pub iterations: Option<u64>,
    #[serde(default)]
    pub backend: Backend,
    #[serde(default)]
    pub cohort: Keys<Value>,
    #[serde(default)]
    pub inputs: Inputs,
    #[serde(default)]
    pub sweep: Sweep,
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
pub struct Scenario {
    pub name: String,
    pub expect: Option<Expectation>,
    pub repetitions: Option<Spanned<u64>>,
    pub iterations: Option<u64>,
    pub backend: Option<Backend>,
    #[serde(default)]
    pub cohort: Keys<Value>,
    pub sweep: Option<Sweep>,
    #[serde(default, rename = "drop")]
    pub drops: Vec<Spanned<DropRule>>,
    #[serde(default, rename = "event")]
    pub events: Vec<Spanned<EventRule>>,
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
    pub fn load(
        path: &Path,
        backend: Option<Backend>,
        repetitions: Option<NonZeroU64>,
    ) -> Result<Self> {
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
            if let Some(count) = repetitions {
                scenario.repetitions = Some(Spanned::new(0..0, count.get()));
            }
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

impl Inputs {
    /// A client with a bad input would take no seat, and the server would wait for it.
    pub fn check(&self, cohort: &Cohort) -> Result {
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
