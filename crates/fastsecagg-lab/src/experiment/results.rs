//! An experiment's results, as JSON, CSV and a table for the terminal.

use std::io::Write;
use std::path::Path;

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::output::write_json;
use fastsecagg_common::report::{Dropped, FORMAT_VERSION, Round, Sharing};
use fastsecagg_common::units;
use fastsecagg_net::files;
use fastsecagg_proto::wire::printable;
use fastshare_core::{Failure as Risk, Layout, wilson_interval};
use serde::Serialize;

use super::file::{Backend, Expectation, Experiment, Point};
use crate::cluster::{Job, Measured};
use crate::statistics::median;

const FILES: [&str; 3] = ["results.json", "results.csv", "report.html"];
/// The normal quantile of a two-sided 95% interval.
const CONFIDENCE: f64 = 1.96;

#[derive(Serialize)]
pub struct Results {
    format_version: u32,
    pub title: String,
    pub seed: u64,
    /// False if the experiment was interrupted.
    pub complete: bool,
    pub points: Vec<PointResult>,
}

#[derive(Serialize)]
pub struct PointResult {
    pub scenario: String,
    pub backend: Backend,
    #[serde(flatten)]
    pub sharing: Sharing,
    pub dropout_rate: Option<f64>,
    /// Sum-shares lost in every run, where the script fixes their number.
    pub scripted_dropouts: Option<usize>,
    pub expect: Option<Expectation>,
    pub as_expected: bool,
    pub trials: u64,
    pub successes: u64,
    pub success_interval: [f64; 2],
    /// The planner's chance of failure at `scripted_dropouts`.
    pub predicted_failure: Option<f64>,
    /// The erased positions of the first run that reached decoding and succeeded, and that failed.
    pub decoded_example: Option<Vec<usize>>,
    pub stalled_example: Option<Vec<usize>>,
    pub runs: Vec<Run>,
    #[serde(skip)]
    pub geometry: Layout,
}

#[derive(Serialize)]
pub struct Run {
    pub status: String,
    pub reason: Option<String>,
    /// The clients whom the script picked.
    pub scripted: Vec<String>,
    pub included: usize,
    pub dropped: Vec<Dropped>,
    pub largest_error: Option<f64>,
    pub error_bound: Option<f64>,
    pub rounds: Vec<Round>,
    pub reconstruction_seconds: f64,
    pub server_cpu_seconds: f64,
    /// The mean over the clients.
    pub client_cpu_seconds: f64,
}

impl Run {
    pub fn new(
        job: &Job<'_>,
        Measured {
            report,
            server_cpu,
            client_cpu,
            ..
        }: Measured,
        largest_error: Option<f64>,
    ) -> Self {
        Self {
            status: report.status,
            reason: report.reason,
            scripted: job
                .participants
                .iter()
                .filter(|p| p.fault.is_some())
                .map(|p| p.name.clone())
                .collect(),
            included: report.included.len(),
            dropped: report.dropped,
            largest_error,
            error_bound: report.error_bound,
            rounds: report.rounds,
            reconstruction_seconds: report.reconstruction_seconds,
            server_cpu_seconds: server_cpu,
            client_cpu_seconds: client_cpu / job.participants.len() as f64,
        }
    }

    pub fn seconds(&self) -> f64 {
        self.rounds.iter().map(|round| round.seconds).sum()
    }

    pub fn bytes_in(&self) -> f64 {
        self.rounds.iter().map(|round| round.bytes_in as f64).sum()
    }

    pub fn bytes_out(&self) -> f64 {
        self.rounds.iter().map(|round| round.bytes_out as f64).sum()
    }
}

impl PointResult {
    pub fn new(point: &Point) -> Self {
        let (plan, scripted_dropouts) = (&point.plan, point.script.erasures());
        let predict = |lost| {
            if lost > plan.dropouts() {
                1.0
            } else {
                Risk::of(plan.layout(), plan.clients(), lost).estimate
            }
        };
        Self {
            scenario: point.scenario.clone(),
            backend: point.backend,
            sharing: Sharing::of(plan),
            dropout_rate: point.dropout_rate,
            scripted_dropouts,
            expect: point.expect,
            as_expected: true,
            trials: 0,
            successes: 0,
            success_interval: [0.0, 1.0],
            predicted_failure: scripted_dropouts.map(predict),
            decoded_example: None,
            stalled_example: None,
            runs: Vec::new(),
            geometry: *plan.layout(),
        }
    }

    pub fn count(&mut self, success: bool, erased: &[usize]) {
        (self.trials, self.successes) = (self.trials + 1, self.successes + u64::from(success));
        if !erased.is_empty() {
            (if success {
                &mut self.decoded_example
            } else {
                &mut self.stalled_example
            })
            .get_or_insert_with(|| erased.to_vec());
        }
    }

    pub fn conclude(&mut self) {
        self.success_interval =
            wilson_interval(self.successes as usize, self.trials as usize, CONFIDENCE).into();
        self.as_expected = self.expect.is_none_or(|expect| {
            self.successes
                == if expect == Expectation::Success {
                    self.trials
                } else {
                    0
                }
        });
    }

    pub fn success_rate(&self) -> f64 {
        self.successes as f64 / self.trials as f64
    }

    /// The median over the runs that succeeded.
    pub fn median(&self, of: impl Fn(&Run) -> f64) -> Option<f64> {
        median(self.runs.iter().filter(|run| run.reason.is_none()).map(of))
    }

    pub fn label(&self) -> String {
        let Sharing {
            layout,
            clients,
            length,
            ..
        } = &self.sharing;
        let rate = self
            .dropout_rate
            .map_or_else(String::new, |rate| format!(", rate {rate}"));
        format!(
            "{} ({layout}, N {clients}, L {length}{rate})",
            printable(&self.scenario)
        )
    }

    /// The cells under [`Results::HEADINGS`].
    pub fn cells(&self) -> Vec<String> {
        let Sharing {
            layout,
            clients,
            length,
            privacy,
            dropouts,
            ..
        } = &self.sharing;
        let largest_error = self
            .runs
            .iter()
            .filter_map(|run| run.largest_error)
            .reduce(f64::max);
        let or_dash = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
        let percent = |chance: f64| {
            if chance == 0.0 || chance >= 1e-3 {
                format!("{:.1}%", 100.0 * chance)
            } else {
                format!("{:.4}%", 100.0 * chance)
            }
        };
        vec![
            printable(&self.scenario),
            layout.clone(),
            units::count(*clients),
            units::count(*length),
            privacy.to_string(),
            dropouts.to_string(),
            or_dash(
                self.scripted_dropouts
                    .map(|count| count.to_string())
                    .or(self.dropout_rate.map(percent)),
            ),
            units::count(self.trials as usize),
            percent(1.0 - self.success_rate()),
            or_dash(self.predicted_failure.map(percent)),
            or_dash(self.median(Run::seconds).map(units::seconds)),
            or_dash(largest_error.map(|error| format!("{error:.1e}"))),
            or_dash(
                self.expect
                    .map(|_| if self.as_expected { "yes" } else { "NO" }.into()),
            ),
        ]
    }

    fn record(&self) -> Vec<(&'static str, String)> {
        let text = |value: Option<f64>| value.map_or_else(String::new, |value| value.to_string());
        let word = |value: serde_json::Value| value.as_str().unwrap_or_default().to_owned();
        let (sharing, median) = (&self.sharing, |of: fn(&Run) -> f64| text(self.median(of)));
        // A leading apostrophe keeps a spreadsheet from running a name as a formula.
        let name = printable(&self.scenario);
        let guard = if name.trim_start().starts_with(['=', '+', '-', '@']) {
            "'"
        } else {
            ""
        };
        vec![
            ("scenario", format!("{guard}{name}")),
            ("backend", word(serde_json::json!(self.backend))),
            ("layout", sharing.layout.clone()),
            ("clients", sharing.clients.to_string()),
            ("length", sharing.length.to_string()),
            ("privacy", sharing.privacy.to_string()),
            ("dropouts", sharing.dropouts.to_string()),
            ("secrets", sharing.secrets.to_string()),
            ("dropout_rate", text(self.dropout_rate)),
            (
                "scripted_dropouts",
                text(self.scripted_dropouts.map(|count| count as f64)),
            ),
            ("trials", self.trials.to_string()),
            ("successes", self.successes.to_string()),
            ("success_low", self.success_interval[0].to_string()),
            ("success_high", self.success_interval[1].to_string()),
            ("predicted_failure", text(self.predicted_failure)),
            ("expect", word(serde_json::json!(self.expect))),
            ("as_expected", self.as_expected.to_string()),
            ("seconds", median(Run::seconds)),
            ("server_cpu_seconds", median(|run| run.server_cpu_seconds)),
            (
                "reconstruction_seconds",
                median(|run| run.reconstruction_seconds),
            ),
            ("client_cpu_seconds", median(|run| run.client_cpu_seconds)),
            ("server_bytes_in", median(Run::bytes_in)),
            ("server_bytes_out", median(Run::bytes_out)),
            ("upload_bytes", sharing.upload_bytes.to_string()),
            ("format_version", FORMAT_VERSION.to_string()),
        ]
    }
}

/// Makes sure that the results will have somewhere to go.
pub fn prepare(directory: &Path) -> Result {
    std::fs::create_dir_all(directory).map_err(|error| {
        Failure::Usage(format!(
            "cannot create {}: {error}; choose another --out",
            directory.display()
        ))
    })?;
    Ok(FILES
        .iter()
        .try_for_each(|name| files::check_writable(&directory.join(name)))?)
}

impl Results {
    pub const HEADINGS: [&str; 13] = [
        "scenario",
        "layout",
        "N",
        "L",
        "T",
        "D",
        "lost",
        "runs",
        "aborted",
        "predicted",
        "time",
        "error",
        "as expected",
    ];

    pub fn new(experiment: &Experiment) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            title: experiment.title.clone(),
            seed: experiment.seed,
            complete: false,
            points: Vec::new(),
        }
    }

    pub fn summary(&self) -> String {
        let rows: Vec<_> = [Self::HEADINGS.map(str::to_owned).into()]
            .into_iter()
            .chain(self.points.iter().map(PointResult::cells))
            .collect();
        let checked = self
            .points
            .iter()
            .flat_map(|point| &point.runs)
            .filter(|run| run.largest_error.is_some())
            .count();
        let verdict = if checked > 0 {
            format!("\n\nAll {checked} results equal the plain aggregate within their error bound.")
        } else {
            String::new()
        };
        units::table(&rows) + &verdict
    }

    pub fn write(&self, directory: &Path) -> Result {
        let [json, csv, html] = FILES.map(|name| directory.join(name));
        write_json(&json, self).map_err(Failure::other)?;
        let table = files::write_atomically(&csv, |out| {
            let mut writer = csv::Writer::from_writer(out);
            for (index, record) in self.points.iter().map(PointResult::record).enumerate() {
                if index == 0 {
                    writer.write_record(record.iter().map(|(heading, _)| heading))?;
                }
                writer.write_record(record.iter().map(|(_, cell)| cell))?;
            }
            writer.flush()
        });
        let page = super::html::render(self)?;
        table
            .and(files::write_atomically(&html, |out| {
                out.write_all(page.as_bytes())
            }))
            .map_err(Failure::other)
    }
}
