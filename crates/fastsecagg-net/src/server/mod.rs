//! The server: a listener, one task for each connection, and a hub that they all feed.

mod backlog;
mod connection;
mod hub;
mod listener;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use crate::compute::offload;
use crate::{Aggregated, Error, Identity, Phase, Plan, Progress, Report};
use hub::Hub;

/// How a server runs, as opposed to what it aggregates.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ServerOptions {
    /// The server's own key. Roster mode needs it.
    pub identity: Option<Identity>,
    /// Allows open mode on an address that is not loopback. Default: no.
    pub open: bool,
    /// How many aggregations there will be, if known. A client that comes too late for the last
    /// is then told so at once; otherwise it waits for the next.
    pub iterations: Option<u64>,
    /// Bytes of shares that may wait in memory for slow recipients. Default 128 MiB.
    pub relay_memory: usize,
    /// Where the rest waits, in a file without a name. Default: the temporary directory.
    pub spool_dir: PathBuf,
    /// How long a new connection has to introduce itself. Default 10 seconds.
    pub handshake_timeout: Duration,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            identity: None,
            open: false,
            iterations: None,
            relay_memory: 128 << 20,
            spool_dir: std::env::temp_dir(),
            handshake_timeout: Duration::from_secs(10),
        }
    }
}

/// An aggregation that ended well.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outcome {
    /// The result.
    pub aggregated: Aggregated,
    /// Who counted, who dropped, time and traffic.
    pub report: Report,
    /// The CPU time of reconstruction.
    pub reconstruction: Duration,
}

/// A server's state at one moment.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ServerStatus {
    /// The number of the current or latest aggregation.
    pub iteration: u64,
    /// Head counts, while an aggregation runs.
    pub progress: Option<Progress>,
    /// Open connections.
    pub connections: usize,
    /// Clients that wait for a later aggregation.
    pub waiting: usize,
    /// Bytes of frames received in all aggregations.
    pub bytes_in: u64,
    /// Bytes of frames sent in all aggregations.
    pub bytes_out: u64,
    /// Bytes of shares that wait in memory.
    pub relay_bytes: u64,
    /// Bytes of shares that wait in the spool.
    pub spool_bytes: u64,
    /// The most that the spool has held.
    pub spool_peak_bytes: u64,
    /// Whether [`Monitor::stop`] has been called.
    pub stopped: bool,
}

/// Watches or stops a server from another task or thread.
#[derive(Clone)]
pub struct Monitor(Arc<Hub>);

impl Monitor {
    /// The state now.
    pub fn status(&self) -> ServerStatus {
        self.0.lock().status()
    }

    /// Aborts the current aggregation and any later one, and tells every client `reason`.
    pub fn stop(&self, reason: &str) {
        self.0.lock().stop(reason);
    }
}

/// Runs aggregations one after another. Clients may stay connected between them.
pub struct Server {
    hub: Arc<Hub>,
    address: SocketAddr,
    listener: JoinHandle<()>,
}

impl Server {
    /// Listens on `address`, and raises the process's limit on open files as far as the cohort needs.
    pub async fn bind(address: &str, plan: Plan, options: ServerOptions) -> Result<Self, Error> {
        if plan.is_roster_mode() != options.identity.is_some() {
            return Err(Error::settings(
                "roster mode needs both `identity` and `roster`; give both or neither",
            ));
        }
        let most_connections = listener::reserve_descriptors(plan.clients())?;
        let (socket, address) =
            listener::bind(address, plan.is_roster_mode() || options.open).await?;
        let hub = Arc::new(Hub::new(plan, options, most_connections)?);
        Ok(Self {
            listener: tokio::spawn(listener::run(socket, hub.clone())),
            hub,
            address,
        })
    }

    /// The address, with the real port if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// The parameters.
    pub fn plan(&self) -> &Plan {
        &self.hub.plan
    }

    /// A handle for progress displays, metrics and signals.
    pub fn monitor(&self) -> Monitor {
        Monitor(self.hub.clone())
    }

    /// Runs one aggregation. Dropping the future aborts it, and the clients are told.
    pub async fn aggregate(&mut self) -> Result<Outcome, Error> {
        struct AbortOnDrop<'a>(&'a Hub);
        impl Drop for AbortOnDrop<'_> {
            fn drop(&mut self) {
                let mut state = self.0.lock();
                state.drive(|machine, now| machine.abort("the server cancelled it", now));
                state.retire();
            }
        }
        let hub = &*self.hub;
        hub.lock().begin()?;
        let _guard = AbortOnDrop(hub);

        let (mut result, mut reconstruction) = (None, Duration::ZERO);
        loop {
            let changed = hub.changed.notified();
            let step = hub.lock().drive(|machine, now| {
                machine.handle_timeout(now);
                let time_left = machine
                    .deadline()
                    .map(|deadline| deadline.saturating_sub(now));
                (machine.take_sum_shares(), time_left)
            });
            match step {
                Some((Some(sum_shares), _)) => {
                    let aggregated;
                    (aggregated, reconstruction) = offload(move || sum_shares.reconstruct()).await;
                    hub.lock()
                        .drive(|machine, now| machine.finish(aggregated.as_ref(), now));
                    result = aggregated.ok();
                }
                Some((None, Some(time_left))) => {
                    drop(tokio::time::timeout(time_left, changed).await)
                }
                _ => break,
            }
        }
        let report = hub
            .lock()
            .drive(|machine, _| (machine.phase() == Phase::Over).then(|| machine.report().clone()));
        let report = report
            .flatten()
            .expect("the loop ends only with the aggregation");
        match result.filter(|_| report.abort.is_none()) {
            Some(aggregated) => Ok(Outcome {
                aggregated,
                report,
                reconstruction,
            }),
            None => Err(Error::Aborted(Box::new(report))),
        }
    }

    /// Delivers what clients are still owed, for at most a round's timeout, and disconnects them.
    /// Dropping a server instead cuts every connection at once.
    pub async fn close(mut self) {
        self.hub.lock().close();
        let _ = (&mut self.listener).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.listener.abort();
    }
}
