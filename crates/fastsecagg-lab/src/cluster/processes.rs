//! A job as real server and client processes.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::output::ITERATION;
use fastsecagg_common::report::ClientReport;
use fastsecagg_common::{keys, usage};
use fastsecagg_net::files;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::{Cohort, Job, Measured, Source, check_interrupt};

const POLL: Duration = Duration::from_millis(5);
/// After the server has gone, only a frozen or delayed client takes longer than this to follow.
const GRACE: Duration = Duration::from_secs(3);

/// A child that does not outlive its owner.
struct Process(Child);

impl Process {
    fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.stdin(Stdio::null()).spawn().map_err(|error| {
            let program = command.get_program().display();
            Failure::Other(format!(
                "cannot start {program}: {error}; the three binaries belong in one directory"
            ))
        });
        child.map(Self)
    }

    /// Waits, and kills it at the deadline. Returns its CPU seconds.
    fn finish(&mut self, deadline: Option<Instant>) -> Result<f64> {
        let before = usage::children_cpu();
        while self.0.try_wait()?.is_none() {
            check_interrupt()?;
            if deadline.is_some_and(|deadline| Instant::now() > deadline) {
                self.0.kill()?;
            }
            std::thread::sleep(POLL);
        }
        Ok(usage::children_cpu() - before)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn sibling(name: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?.with_file_name(name));
    command.stdout(Stdio::null()).stderr(Stdio::null());
    Ok(command)
}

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
        let first_line = server
            .process
            .0
            .stdout
            .take()
            .and_then(|stdout| BufReader::new(stdout).lines().next()?.ok());
        server.address = first_line
            .as_deref()
            .and_then(|line| line.strip_prefix("listening on "))
            .ok_or_else(|| server.failure())?
            .into();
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
        let measured = |iteration| {
            let report = read_json(
                &self
                    .directory
                    .path()
                    .join(format!("report-{iteration}.json")),
            )
            .ok_or_else(|| self.failure())?;
            let path = self
                .directory
                .path()
                .join(format!("result-{iteration}.safetensors"));
            let result = path.exists().then(|| files::read(&path)).transpose()?;
            Ok(Measured {
                report,
                result,
                server_cpu,
                client_cpu: 0.0,
                client_peak_memory: None,
            })
        };
        (1..=self.iterations).map(measured).collect()
    }
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_slice(&std::fs::read(path).ok()?).ok()
}

pub fn run(job: &Job<'_>) -> Result<Vec<Measured>> {
    let directory = tempfile::tempdir()?;
    let root = directory.path().to_owned();
    let inputs = write_inputs(job, &root)?;
    let credentials = |name: &str| -> Vec<PathBuf> {
        let flags = [
            "--identity".into(),
            root.join(format!("{name}.key")),
            "--roster".into(),
            root.join("roster"),
        ];
        flags.into_iter().filter(|_| job.roster_mode).collect()
    };
    if job.roster_mode {
        keys::generate("server", &root)?;
        let lines = job.participants.iter().map(|p| {
            Ok(std::fs::read_to_string(
                &keys::generate(&p.name, &root)?[1],
            )?)
        });
        std::fs::write(root.join("roster"), lines.collect::<Result<String>>()?)?;
    }
    let mut server = ServerProcess::start(
        job.cohort,
        job.iterations,
        directory,
        &credentials("server"),
    )?;

    // One client reports its memory. A report from each would add a disk sync to every client.
    let sample = job
        .participants
        .iter()
        .position(|participant| participant.fault.is_none());
    let mut clients = Vec::new();
    for (index, participant) in job.participants.iter().enumerate() {
        check_interrupt()?;
        let mut command = sibling("fastsecagg-client")?;
        command
            .args(["--server", &server.address, "--name", &participant.name])
            .arg("--input")
            .arg(&inputs[&participant.input]);
        command.args([
            format!("--weight={}", participant.weight),
            format!("--rekey-every={}", job.iterations),
        ]);
        if job.roster_mode {
            command
                .args(credentials(&participant.name))
                .arg("--server-key")
                .arg(root.join("server.pub"))
                .arg("--state-dir")
                .arg(root.join("state"));
        }
        if let Some((stage, how)) = &participant.fault {
            command.args(["--drop-at", &stage.to_string(), "--drop-how", how]);
        }
        if sample == Some(index) {
            command
                .arg("--report")
                .arg(root.join("client-{iteration}.json"));
        }
        clients.push(Process::spawn(&mut command)?);
    }
    let mut measured = server.finish()?;
    // After an abort, a client may still be trying to reach the server that has gone.
    let grace = if measured.iter().all(|one| one.result.is_some()) {
        GRACE
    } else {
        Duration::ZERO
    };
    let deadline = Some(Instant::now() + grace);
    let client_cpu = clients
        .iter_mut()
        .map(|client| client.finish(deadline))
        .sum::<Result<f64>>()?;
    for one in &mut measured {
        let report: Option<ClientReport> =
            read_json(&root.join(format!("client-{}.json", one.report.iteration)));
        (one.client_cpu, one.client_peak_memory) = (
            client_cpu / job.iterations as f64,
            report.and_then(|r| r.peak_memory_bytes),
        );
    }
    Ok(measured)
}

/// Gives each distinct input a file, or a file for each iteration. Returns what `--input` takes.
fn write_inputs<'a>(job: &'a Job<'_>, root: &Path) -> Result<HashMap<&'a Source, PathBuf>> {
    let mut paths = HashMap::new();
    for source in job
        .participants
        .iter()
        .map(|participant| &participant.input)
    {
        check_interrupt()?;
        let stem = format!("input-{}", paths.len());
        let std::collections::hash_map::Entry::Vacant(entry) = paths.entry(source) else {
            continue;
        };
        if let (Source::File(path), 1) = (source, job.iterations) {
            entry.insert(path.clone());
            continue;
        }
        let (update, path) = (
            source.load(&job.cohort.settings)?,
            root.join(format!("{stem}.safetensors")),
        );
        files::write(&path, &update)?;
        for iteration in (1..=job.iterations).filter(|_| job.iterations > 1) {
            std::fs::hard_link(&path, root.join(format!("{stem}-{iteration}.safetensors")))?;
        }
        entry.insert(if job.iterations > 1 {
            root.join(format!("{stem}-{ITERATION}.safetensors"))
        } else {
            path
        });
    }
    Ok(paths)
}
