//! `fastsecagg-client`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use fastsecagg_common::failure::{self, Failure, Result};
use fastsecagg_common::logging::{self, LogFlags};
use fastsecagg_common::output::{ITERATION, numbered, save, write_json};
use fastsecagg_common::report::{ClientReport, FORMAT_VERSION};
use fastsecagg_common::{config, keys, runtime, units, usage, values};
use fastsecagg_net::{
    Client, ClientOptions, ClientSettings, ClientStatus, Completion, Dismissal, Error, Fault,
    FaultAction, Offer, PublicIdentity, Resubmit, Stage, Submission, Tensors, files,
};
use fastsecagg_proto::driver::with_flags;
use fastshare_core::Backend;

/// Add one update to a server's aggregate, without showing it to anyone.
///
/// Exit codes: 0 done; 2 bad flags, config or input file; 3 the aggregation aborted, or this
/// client was refused, was dropped or left on purpose; 1 anything else.
#[derive(Debug, clap::Parser)]
#[command(name = "fastsecagg-client", version, allow_negative_numbers = true)]
struct ClientFlags {
    /// A TOML file with any of these flags as keys (dashes become underscores). Flags win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The server. It may start after this client
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7878")]
    server: String,
    /// The update (required). With {iteration} in its name, the client stays for every iteration
    #[arg(long, value_name = "FILE")]
    input: Option<String>,
    /// For logs and reports [default: the identity's name, or a random one]
    #[arg(long)]
    name: Option<String>,
    /// A whole number, such as the count of examples. The server learns only the total [default: 1]
    #[arg(long, value_name = "W", value_parser = values::weight)]
    weight: Option<u64>,
    /// Clip floats outside the server's range, in place of refusing them
    #[arg(long)]
    clip: bool,
    /// Where the result goes, if the server has --share-result
    #[arg(long, value_name = "FILE")]
    output: Option<String>,
    /// Where a JSON report of this client's part goes
    #[arg(long, value_name = "FILE")]
    report: Option<String>,
    /// Leave after this many aggregations. Needs {iteration} in --input
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u64).range(1..))]
    iterations: Option<u64>,
    /// How long to keep trying to connect
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    connect_timeout: Duration,
    /// How long to wait for the next aggregation to open
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = values::duration)]
    wait_timeout: Duration,

    /// This client's .key file, for roster mode
    #[arg(long, value_name = "KEY", help_heading = "Trust")]
    identity: Option<PathBuf>,
    /// The server's .pub file, for roster mode
    #[arg(long, value_name = "PUB", help_heading = "Trust")]
    server_key: Option<PathBuf>,
    /// This client's own copy of the clients' .pub lines, for roster mode
    #[arg(long, value_name = "FILE", help_heading = "Trust")]
    roster: Option<PathBuf>,
    /// Refuse a smaller N [default in roster mode: the roster's size]
    #[arg(long, value_name = "N", help_heading = "Trust")]
    min_clients: Option<usize>,
    /// Refuse a smaller T [default in roster mode: a tenth of the roster's size]
    #[arg(long, value_name = "T", help_heading = "Trust")]
    min_privacy: Option<usize>,
    /// Refuse a larger D [default in roster mode: N/3 rounded up]
    #[arg(long, value_name = "D", help_heading = "Trust")]
    max_dropouts: Option<usize>,
    /// A file or text, such as the global model, that all clients must agree on
    #[arg(long, value_name = "FILE|TEXT", help_heading = "Trust")]
    context: Option<String>,
    /// Keep one key pair for K aggregations. A stolen key then opens all K
    #[arg(long, value_name = "K", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..), help_heading = "Trust")]
    rekey_every: u32,
    /// Where the ledger of sent updates is kept [default in roster mode: ~/.local/state/fastsecagg]
    #[arg(long, value_name = "DIR", help_heading = "Trust")]
    state_dir: Option<PathBuf>,

    /// Override the ledger. Two sums that hold the same update can reveal it
    #[arg(long, help_heading = "Experiments")]
    allow_resubmit: bool,
    /// Fail on purpose at keys, shares, mid-shares or sum
    #[arg(long, value_name = "STAGE", help_heading = "Experiments")]
    drop_at: Option<Stage>,
    /// exit, hang, kill, freeze, delay:DURATION or slow:RATE [default: exit]
    #[arg(long, value_name = "HOW", value_parser = values::fault_action, help_heading = "Experiments")]
    drop_how: Option<FaultAction>,
    #[command(flatten)]
    log: LogFlags,
}

fn main() -> ExitCode {
    failure::exit(run())
}

fn run() -> Result {
    let flags: ClientFlags = config::parse()?;
    flags.log.install();
    let input = flags
        .input
        .as_deref()
        .ok_or_else(|| Failure::usage("--input FILE is required"))?;
    let repeats = input.contains(ITERATION);
    if !repeats && flags.iterations.is_some_and(|count| count > 1) {
        return Err(Failure::usage(
            "--iterations needs {iteration} in --input: two sums that hold the same update can reveal it",
        ));
    } else if flags.drop_how.is_some() && flags.drop_at.is_none() {
        return Err(Failure::usage("--drop-how needs --drop-at, to say when"));
    }
    let client = flags.client(repeats)?;
    // What can be checked without a server is checked before waiting for one.
    let update = match (!repeats).then(|| files::read(input.as_ref())) {
        Some(Err(fastsecagg_tensor::Error::Ambiguous { .. })) | None => None,
        Some(read) => Some(read?),
    };
    for pattern in flags
        .output
        .iter()
        .chain(&flags.report)
        .filter(|pattern| !pattern.contains(ITERATION))
    {
        files::check_writable(pattern.as_ref())?;
    }
    let runtime = runtime::new()?;
    let result = runtime.block_on(flags.take_part(client, input, update));
    runtime.shutdown_background();
    result
}

impl ClientFlags {
    fn client(&self, numbered_inputs: bool) -> Result<Client> {
        let mut options = ClientOptions::default();
        options.state_dir = self.state_dir.clone();
        if self.allow_resubmit {
            options.resubmit = Resubmit::Allow;
        } else if numbered_inputs {
            options.resubmit = Resubmit::Refuse;
        }
        options.connect_timeout = self.connect_timeout;
        options.wait_timeout = self.wait_timeout;
        let mut settings = match (&self.identity, &self.roster, &self.server_key) {
            (Some(identity), Some(roster), Some(server_key)) => {
                let server_key: PublicIdentity = keys::load(server_key)?;
                let identity = keys::load_identity(identity)?;
                if *identity.public() == server_key {
                    return Err(Failure::usage(
                        "--identity is the server's key; give this client its own .key",
                    ));
                }
                options.server_key = Some(server_key);
                ClientSettings::member(identity, keys::load(roster)?)?
            }
            (None, None, None) => match &self.name {
                Some(name) => ClientSettings::open(name)?,
                None => ClientSettings::anonymous(&mut fastsecagg_proto::driver::system_rng()),
            },
            _ => {
                return Err(Failure::usage(
                    "roster mode needs all of --identity, --roster and --server-key, and never falls back to open mode",
                ));
            }
        };
        if self
            .name
            .as_ref()
            .is_some_and(|name| name != settings.name())
        {
            tracing::warn!("--name is ignored: in roster mode the name comes from the identity");
        }
        settings.min_clients = self.min_clients;
        settings.min_privacy = self.min_privacy;
        settings.max_dropouts = self.max_dropouts;
        settings.clip = self.clip;
        settings.rekey_every = self.rekey_every;
        tracing::info!(
            name = settings.name(),
            server = self.server,
            vector_path = Backend::best().name(),
            "starting"
        );
        Ok(Client::new(&self.server, settings, options)?)
    }

    async fn take_part(
        &self,
        mut client: Client,
        input: &str,
        mut update: Option<Tensors>,
    ) -> Result {
        let status = client.status();
        let mut setback = None;
        let mut open_ended = false;
        for _ in 0..self.iterations.unwrap_or(u64::MAX) {
            let invitation = match client.invitation().await {
                // An embedded server need not say in advance which iteration is its last.
                Err(error)
                    if open_ended
                        && matches!(
                            error.dismissal(),
                            Some(Dismissal::Closing | Dismissal::Full)
                        ) =>
                {
                    break;
                }
                other => other?,
            };
            let offer = invitation.offer().clone();
            open_ended = offer.last_iteration().is_none();
            if input.contains(ITERATION) {
                await_file(
                    &numbered(input, offer.iteration()),
                    offer.plan().join_timeout(),
                )
                .await;
            }
            let submission = match self.prepare(&offer, input, update.take()) {
                Ok(submission) => submission,
                Err(failure) => {
                    invitation
                        .decline("it cannot read its input or context, or cannot write its output")
                        .await;
                    return Err(failure);
                }
            };
            let draw = |bar: &indicatif::ProgressBar| {
                let status = status.borrow();
                bar.set_prefix(status.phase.map_or_else(String::new, |phase| {
                    format!("#{} {phase}", offer.iteration())
                }));
                bar.set_position(status.bytes_out);
                bar.set_message(format!("{} in", units::bytes(status.bytes_in as f64)));
            };
            let bar = logging::bar(
                offer.plan().upload_bytes(),
                "{decimal_bytes}/{decimal_total_bytes} out,",
            );
            let ended = logging::with_bar(bar, draw, invitation.submit(submission)).await;
            self.conclude(&offer, &ended, &status.borrow())?;

            let last =
                !input.contains(ITERATION) || offer.last_iteration() == Some(offer.iteration());
            match ended {
                Ok(_) if last => break,
                Ok(_) => {}
                // The next iteration has an input of its own, so going on resubmits nothing.
                Err(error) if !last && can_go_on(&error) => {
                    tracing::warn!(iteration = offer.iteration(), "{error}");
                    setback = Some(
                        Failure::from(error)
                            .within(format_args!("in iteration {}", offer.iteration())),
                    );
                }
                Err(error) => return Err(error.into()),
            }
        }
        setback.map_or(Ok(()), Err)
    }

    fn prepare(&self, offer: &Offer, input: &str, update: Option<Tensors>) -> Result<Submission> {
        let plan = offer.plan();
        let iteration = offer.iteration();
        match self
            .output
            .as_ref()
            .map(|pattern| numbered(pattern, iteration))
        {
            Some(path) if plan.shares_result() => {
                files::check_format(&path, &plan.result_schema())?;
                files::check_writable(&path)?;
            }
            Some(_) => tracing::warn!(
                "--output will not be written: the server runs without --share-result"
            ),
            None => {}
        }
        // Text that read as another size may have a second reading that fits.
        let update = update.filter(|update| update.schema().count() == plan.template().count());
        let mut submission = Submission::new(update.map_or_else(
            || files::read_like(&numbered(input, iteration), plan.template()),
            Ok,
        )?);
        submission.weight = self.weight.unwrap_or(1);
        if self.weight.is_none() && plan.encoding().max_weight > 1 {
            tracing::warn!(
                "the server expects weights and this client has no --weight, so it counts as 1"
            );
        }
        submission.fault = self
            .drop_at
            .map(|stage| Fault::new(stage, self.drop_how.unwrap_or(FaultAction::Exit)));
        if let Some(context) = &self.context {
            submission.context = keys::context(&numbered(context, iteration).to_string_lossy())?;
        }
        Ok(submission)
    }

    fn conclude(
        &self,
        offer: &Offer,
        ended: &Result<Completion, Error>,
        status: &ClientStatus,
    ) -> Result {
        let iteration = offer.iteration();
        let completion = ended.as_ref().ok();
        if let Some(completion) = completion {
            if let Some((pattern, result)) = self.output.as_ref().zip(completion.result.as_ref()) {
                save(&numbered(pattern, iteration), result)?;
            }
            let sent = units::bytes(status.bytes_out as f64);
            let received = units::bytes(status.bytes_in as f64);
            let count = completion.included.len();
            logging::summary(&format!(
                "aggregation {iteration}: this update is one of the {count} that count; sent {sent}, received {received}"
            ));
        }
        let Some(pattern) = &self.report else {
            return Ok(());
        };
        let report = ClientReport {
            format_version: FORMAT_VERSION,
            status: if ended.is_ok() { "ok" } else { "aborted" }.into(),
            reason: ended
                .as_ref()
                .err()
                .map(|error| with_flags(&error.to_string())),
            iteration,
            included: completion
                .map(|completion| completion.included.clone())
                .unwrap_or_default(),
            error_bound: completion.and_then(|completion| completion.error_bound),
            rounding_bound: completion.and_then(|completion| completion.rounding_bound),
            warnings: status
                .warnings
                .iter()
                .map(|warning| with_flags(warning))
                .collect(),
            bytes_in: status.bytes_in,
            bytes_out: status.bytes_out,
            cpu_seconds: usage::process_cpu(),
            peak_memory_bytes: usage::peak_memory(),
        };
        write_json(&numbered(pattern, iteration), &report).map_err(Failure::other)
    }
}

/// Each update is usually trained from the last result, so it appears after its iteration opens.
/// Returns once the file is there and has stopped changing, or when the round is over.
async fn await_file(path: &Path, patience: Duration) {
    const SETTLE: Duration = Duration::from_millis(200);
    let stamp = || {
        path.metadata()
            .and_then(|file| Ok((file.len(), file.modified()?)))
            .ok()
    };
    let settled = async {
        let mut seen = stamp();
        match seen {
            Some((_, written)) if written.elapsed().is_ok_and(|age| age > SETTLE) => return,
            Some(_) => {}
            None => tracing::info!("waiting for {}", path.display()),
        }
        loop {
            tokio::time::sleep(SETTLE).await;
            if std::mem::replace(&mut seen, stamp()) == seen && seen.is_some() {
                return;
            }
        }
    };
    let _ = tokio::time::timeout(patience, settled).await;
}

fn can_go_on(error: &Error) -> bool {
    matches!(error, Error::Left(_) | Error::AlreadySent { .. })
        || matches!(
            error.dismissal(),
            Some(Dismissal::Aborted | Dismissal::Dropped | Dismissal::Full)
        )
}
