//! A job as tasks in this process, over real TCP and with real cryptography.

use std::time::Duration;

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::report::ServerReport;
use fastsecagg_common::{runtime, usage, values};
use fastsecagg_net::{
    Client, ClientOptions, ClientSettings, Error, Fault, FaultAction, Plan, Server, Submission,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::{Job, Measured, check_interrupt};

pub fn raise_descriptor_limit(needed: usize) -> Result {
    let (Rlimit { current, maximum }, needed) = (getrlimit(Resource::Nofile), needed as u64 + 128);
    if current.is_some_and(|current| current < needed) {
        setrlimit(
            Resource::Nofile,
            Rlimit {
                current: Some(needed),
                maximum,
            },
        )
        .map_err(|_| {
            Failure::Other(format!(
                "this run needs {needed} open files; raise the limit with `ulimit -Hn`"
            ))
        })?;
    }
    Ok(())
}

pub fn run(job: &Job<'_>) -> Result<Vec<Measured>> {
    raise_descriptor_limit(2 * job.participants.len())?;
    let mut submissions = Vec::new();
    for participant in &job.participants {
        check_interrupt()?;
        let mut submission = Submission::new(participant.input.load(&job.cohort.settings)?);
        submission.weight = participant.weight;
        if let Some((stage, how)) = &participant.fault {
            // A signal would hit every task. These look the same from the server.
            let action = match values::fault_action(how).map_err(Failure::Usage)? {
                FaultAction::Kill => FaultAction::Vanish,
                FaultAction::Freeze => FaultAction::Delay(Duration::MAX),
                other => other,
            };
            submission.fault = Some(Fault::new(*stage, action));
        }
        submissions.push(submission);
    }
    let plan = Plan::new(&job.cohort.settings)?;
    let ((address_out, address_in), (done_out, done_in)) = (oneshot::channel(), oneshot::channel());

    // The server gets a thread of its own, so that its CPU time can be told from the clients'.
    std::thread::scope(|scope| {
        scope.spawn(move || {
            done_out.send(
                runtime::new()
                    .map_err(Failure::from)
                    .and_then(|rt| rt.block_on(serve(job, plan, address_out))),
            )
        });
        runtime::new()?.block_on(async {
            let mut clients = JoinSet::new();
            if let Ok(address) = address_in.await {
                for (participant, submission) in job.participants.iter().zip(submissions) {
                    let mut settings = ClientSettings::open(&participant.name)?;
                    settings.rekey_every = job.iterations as u32;
                    let mut options = ClientOptions::default();
                    options.connect_timeout = job.cohort.settings.join_timeout;
                    let (mut client, iterations) =
                        (Client::new(&address, settings, options)?, job.iterations);
                    clients.spawn(async move {
                        for _ in 0..iterations {
                            // The server's report says how each client fared.
                            let _ = client.aggregate(submission.clone()).await;
                        }
                    });
                }
            }
            done_in.await.map_err(Failure::other)?
        })
    })
}

async fn serve(
    job: &Job<'_>,
    plan: Plan,
    address: oneshot::Sender<String>,
) -> Result<Vec<Measured>> {
    let mut options = job.cohort.flags.options()?;
    options.iterations = Some(job.iterations);
    let mut server = Server::bind("127.0.0.1:0", plan, options).await?;
    let monitor = server.monitor();
    tokio::spawn(async move {
        while check_interrupt().is_ok() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        monitor.stop("interrupted");
    });
    let (mut measured, mut before) = (Vec::new(), [usage::thread_cpu(), usage::process_cpu()]);
    let _ = address.send(server.local_addr().to_string());
    for _ in 0..job.iterations {
        let (report, outcome) = match server.aggregate().await {
            Ok(outcome) => (outcome.report.clone(), Some(outcome)),
            Err(Error::Aborted(report)) => (*report, None),
            Err(error) => return Err(error.into()),
        };
        check_interrupt()?;
        let report = ServerReport::new(
            server.plan(),
            &report,
            outcome.as_ref(),
            &server.monitor().status(),
        );
        let now = [usage::thread_cpu(), usage::process_cpu()];
        let server_cpu = now[0] - before[0] + report.reconstruction_seconds;
        let result = outcome.map(|outcome| outcome.aggregated.tensors);
        measured.push(Measured {
            report,
            result,
            server_cpu,
            client_cpu: now[1] - before[1] - server_cpu,
            client_peak_memory: None,
        });
        before = now;
    }
    server.close().await;
    Ok(measured)
}
