//! The server of a cluster, as a process of its own.

use std::fs::File;
use std::path::PathBuf;
use std::process::Stdio;

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_net::files;
use tempfile::TempDir;

use super::child::{Process, read_json, sibling};
use super::{Cohort, Measured, check_interrupt};

/// A running `fastsecagg-server` on a free loopback port, with a scratch directory.
pub struct ServerProcess {
    process: Process,
    pub address: String,
    iterations: u64,
    directory: TempDir,
}

impl ServerProcess {
    pub fn start(
        cohort: &Cohort,
        iterations: u64,
        directory: TempDir,
        extra: &[PathBuf],
    ) -> Result<Self> {
        let mut command = sibling("fastsecagg-server")?;
        command.args(&cohort.arguments).args(extra).args([
            "--listen=127.0.0.1:0",
            &format!("--iterations={iterations}"),
        ]);
        command
            .arg("--output")
            .arg(directory.path().join("result-{iteration}.safetensors"));
        command
            .arg("--report")
            .arg(directory.path().join("report-{iteration}.json"));
        command
            .stdout(Stdio::piped())
            .stderr(File::create(directory.path().join("server.log"))?);
        let mut server = Self {
            process: Process::spawn(&mut command)?,
            address: String::new(),
            iterations,
            directory,
        };
        let first_line = server.process.first_line().unwrap_or_default();
        let Some(address) = first_line.strip_prefix("listening on ") else {
            return Err(server.failure());
        };
        server.address = address.into();
        Ok(server)
    }

    fn failure(&self) -> Failure {
        let log =
            std::fs::read_to_string(self.directory.path().join("server.log")).unwrap_or_default();
        Failure::Other(format!(
            "the server failed: {}",
            log.lines().last().unwrap_or("it left no message")
        ))
    }

    /// Waits for the server. Its CPU time is spread evenly over its iterations.
    pub fn finish(&mut self) -> Result<Vec<Measured>> {
        let server_cpu = self.process.finish(None)? / self.iterations as f64;
        check_interrupt()?;
        (1..=self.iterations)
            .map(|iteration| self.read_back(iteration, server_cpu))
            .collect()
    }

    fn read_back(&self, iteration: u64, server_cpu: f64) -> Result<Measured> {
        let root = self.directory.path();
        let report = read_json(&root.join(format!("report-{iteration}.json")))
            .ok_or_else(|| self.failure())?;
        let path = root.join(format!("result-{iteration}.safetensors"));
        let result = path.exists().then(|| files::read(&path)).transpose()?;
        Ok(Measured {
            report,
            result,
            server_cpu,
            client_cpu: 0.0,
            client_peak_memory: None,
        })
    }
}
