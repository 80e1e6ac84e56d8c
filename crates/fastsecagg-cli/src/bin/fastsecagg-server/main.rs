//! `fastsecagg-server`.

mod http;
mod metrics;

use std::path::Path;
use std::process::ExitCode;

use fastsecagg_common::failure::{self, Failure, Result};
use fastsecagg_common::output::{ITERATION, numbered, save, say, write_json};
use fastsecagg_common::report::ServerReport;
use fastsecagg_common::server_flags::ServerFlags;
use fastsecagg_common::{config, logging, runtime, units};
use fastsecagg_net::{Error, Monitor, Plan, Server, files};
use fastshare_core::Backend;
use tokio::signal::unix::{SignalKind, signal};

use metrics::Metrics;

fn main() -> ExitCode {
    failure::exit(run())
}

fn run() -> Result {
    let flags: ServerFlags = config::parse()?;
    flags.log.install();
    let settings = flags.settings()?;
    let plan = Plan::new(&settings)?;
    let output = flags
        .output
        .as_deref()
        .ok_or_else(|| Failure::usage("--output FILE is required"))?;
    if flags.report.as_deref() == Some(output) {
        return Err(Failure::usage(
            "--report would overwrite --output; give them different names",
        ));
    }
    files::check_format(&numbered(output, 1), &plan.result_schema())?;
    check_destinations(&flags, 1)?;
    let runtime = runtime::new()?;
    let result = runtime.block_on(serve(&flags, plan, output, settings.failure_target));
    runtime.shutdown_background();
    result
}

/// Clients should never spend their updates on a result that has nowhere to go.
fn check_destinations(flags: &ServerFlags, iteration: u64) -> Result {
    let mut destinations = flags.output.iter().chain(&flags.report);
    Ok(
        destinations
            .try_for_each(|pattern| files::check_writable(&numbered(pattern, iteration)))?,
    )
}

async fn serve(flags: &ServerFlags, plan: Plan, output: &str, failure_target: f64) -> Result {
    let mut server = Server::bind(&flags.listen, plan, flags.options()?).await?;
    let monitor = server.monitor();
    stop_on_signals(&monitor)?;
    let metrics = Metrics::start(flags.metrics.as_deref(), &monitor).await?;
    say(format!("listening on {}", server.local_addr()));
    metrics.announce();
    announce(server.plan(), failure_target);
    if flags.iterations > 1 && !output.contains(ITERATION) {
        tracing::warn!("--output has no {ITERATION}, so each result replaces the last");
    }

    let mut aborts = Vec::new();
    let iterations = async {
        for iteration in 1..=flags.iterations {
            check_destinations(flags, iteration)?;
            tracing::info!(iteration, "waiting for {} clients", server.plan().clients());
            let report = iterate(&mut server, flags, &numbered(output, iteration)).await?;
            metrics.record(&report);
            aborts.extend(report.reason);
            if monitor.status().stopped && iteration < flags.iterations {
                return Err(Failure::Aborted(format!(
                    "stopped by a signal in iteration {iteration} of {}",
                    flags.iterations
                )));
            }
        }
        Ok(())
    };
    let result = iterations.await;
    server.close().await;
    result?;
    match (aborts.last(), flags.iterations) {
        (None, _) => Ok(()),
        (Some(reason), 1) => Err(Failure::Aborted(format!(
            "the aggregation was aborted: {reason}"
        ))),
        (Some(reason), all) => Err(Failure::Aborted(format!(
            "{} of {all} aggregations were aborted; the last: {reason}",
            aborts.len()
        ))),
    }
}

/// One aggregation, with its output and report. An abort is a report, and no error.
async fn iterate(server: &mut Server, flags: &ServerFlags, output: &Path) -> Result<ServerReport> {
    let monitor = server.monitor();
    let before = server.monitor().status();
    let draw = |bar: &indicatif::ProgressBar| {
        let status = monitor.status();
        let Some(progress) = status.progress else {
            return;
        };
        let received = units::bytes((status.bytes_in - before.bytes_in) as f64);
        let sent = units::bytes((status.bytes_out - before.bytes_out) as f64);
        bar.set_prefix(format!("#{} {}", status.iteration, progress.phase));
        bar.set_position(progress.answered as u64);
        bar.set_message(format!(
            "{received} in, {sent} out, {} dropped",
            progress.dropped
        ));
    };
    let bar = logging::bar(server.plan().clients() as u64, "{pos}/{len},");
    let ended = logging::with_bar(bar, draw, server.aggregate()).await;
    let mut saved = Ok(());
    let mut report = match ended {
        Ok(outcome) => {
            let path = output.to_owned();
            let tensors = outcome.aggregated.tensors.clone();
            saved = tokio::task::spawn_blocking(move || save(&path, &tensors))
                .await
                .map_err(Failure::other)?;
            ServerReport::new(
                server.plan(),
                &outcome.report,
                Some(&outcome),
                &monitor.status(),
            )
        }
        Err(Error::Aborted(report)) => {
            ServerReport::new(server.plan(), &report, None, &monitor.status())
        }
        Err(error) => return Err(error.into()),
    };
    if let Err(failure) = &saved {
        report.abort(failure.message());
    }
    logging::summary(&report.summary(output));
    let reported = flags
        .report
        .iter()
        .try_for_each(|pattern| write_json(&numbered(pattern, report.iteration), &report));
    saved.and(reported.map_err(Failure::other)).map(|()| report)
}

fn stop_on_signals(monitor: &Monitor) -> Result {
    // With a handler in place, passing `ulimit -f` is a write error and not sudden death.
    drop(signal(SignalKind::from_raw(signal_hook::consts::SIGXFSZ))?);
    for (kind, name) in [
        (SignalKind::terminate(), "SIGTERM"),
        (SignalKind::interrupt(), "Ctrl-C"),
    ] {
        let mut signals = signal(kind)?;
        let monitor = monitor.clone();
        tokio::spawn(async move {
            signals.recv().await;
            monitor.stop(&format!("the server was stopped by {name}"));
        });
    }
    Ok(())
}

fn announce(plan: &Plan, failure_target: f64) {
    let layout = plan.layout();
    let encoding = plan.encoding();
    tracing::info!(
        mode = if plan.is_roster_mode() { "roster" } else { "open" },
        layout = %layout.kind(),
        clients = plan.clients(),
        privacy = plan.privacy(),
        dropouts = plan.dropouts(),
        secrets = layout.secrets(),
        vector_path = Backend::best().name(),
        "each client will send {} of shares",
        units::bytes(plan.upload_bytes() as f64)
    );
    if let Some(bound) = plan.error_bound(None) {
        tracing::info!(
            "error bound: each float of the {} is within {}",
            encoding.aggregate,
            units::error_bound(bound, plan.rounding_bound())
        );
    }
    if plan.failure().bound > failure_target {
        tracing::warn!(
            "this geometry misses the failure target of {failure_target}: {} random dropouts defeat \
             it with probability {:.3}; add --parity, or leave it to the planner",
            plan.dropouts(),
            plan.failure().estimate
        );
    }
}
