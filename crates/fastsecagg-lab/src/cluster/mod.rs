//! A whole aggregation on this machine, measured and checked, for experiments and benchmarks.

mod child;
mod hosts;
mod inputs;
mod interrupt;
mod long_run;
mod plain;
mod processes;
mod server;
mod tasks;

use fastsecagg_common::config::{self, Mistake, TableFlags};
use fastsecagg_common::failure::Result;
use fastsecagg_common::report::ServerReport;
use fastsecagg_common::server_flags::ServerFlags;
use fastsecagg_net::{Settings, Stage, Tensors};
use toml::Table;

pub use hosts::{Hosts, Link, Side};
pub use inputs::Source;
pub use interrupt::{catch_interrupts, check_interrupt};
pub use long_run::{Change, Event, run as long_run};
pub use plain::{check, tolerance};
pub use processes::{run as processes, steady};
pub use server::ServerProcess;
pub use tasks::run as tasks;

/// A server's flags, in every form that a run needs.
#[derive(Clone)]
pub struct Cohort {
    pub flags: ServerFlags,
    pub arguments: Vec<String>,
    pub settings: Settings,
    pub hosts: Hosts,
}

impl Cohort {
    /// From server flags as TOML keys. Those that say where things go belong to the runner.
    pub fn new(table: &Table) -> Result<Self> {
        Self::from_flags(Self::flags(table)?)
    }

    /// Fails if a key or a value is mistaken by itself.
    pub fn flags(table: &Table) -> Result<TableFlags<ServerFlags>, Mistake> {
        const RESERVED: [&str; 14] = [
            "listen",
            "output",
            "report",
            "identity",
            "roster",
            "context",
            "metrics",
            "iterations",
            "first_iteration",
            "resume",
            "base",
            "only",
            "exclude",
            "tensor_range",
        ];
        if let Some(key) = RESERVED.iter().find(|key| table.contains_key(**key)) {
            return Err(Mistake {
                key: Some(key.to_string()),
                problem: format!("a cohort cannot set {key}; remove it"),
            });
        }
        config::from_table(table)
    }

    /// Fails if the values do not go together.
    pub fn from_flags(TableFlags { flags, arguments }: TableFlags<ServerFlags>) -> Result<Self> {
        Ok(Self {
            settings: flags.settings()?,
            flags,
            arguments,
            hosts: Hosts::default(),
        })
    }
}

#[derive(Clone)]
pub struct Participant {
    pub name: String,
    pub input: Source,
    pub weight: u64,
    pub fault: Option<ScriptedFault>,
}

#[derive(Clone)]
pub struct ScriptedFault {
    pub stage: Stage,
    /// In the words of `--drop-how`.
    pub how: String,
}

pub struct Job<'a> {
    pub cohort: &'a Cohort,
    pub participants: Vec<Participant>,
    /// Aggregations in a row by the same clients.
    pub iterations: u64,
    pub roster_mode: bool,
}

/// One aggregation.
pub struct Measured {
    pub report: ServerReport,
    pub result: Option<Tensors>,
    pub server_cpu: f64,
    /// Of all clients together.
    pub client_cpu: f64,
    pub client_peak_memory: Option<u64>,
}

impl Measured {
    pub fn total_cpu(&self) -> f64 {
        self.server_cpu + self.client_cpu
    }
}

pub fn client_name(index: usize) -> String {
    format!("client-{}", index + 1)
}
