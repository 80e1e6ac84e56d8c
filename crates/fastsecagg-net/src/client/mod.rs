//! The client: it connects, waits for an offer, and takes part.

mod connect;
mod exchange;
mod fault;
mod guard;
mod ledger;
mod link;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastsecagg_proto::Client as Machine;
use fastsecagg_proto::wire::{self, Join, Message};
use tokio::sync::watch;
use tokio_rustls::TlsConnector;

use crate::compute::{lock, offload};
use crate::framing::Connection;
use crate::{
    ClientSettings, Completion, Context, Dismissal, Error, Offer, Phase, ProtocolError,
    PublicIdentity, Tensors, tls,
};
use exchange::Exchange;
use fault::Faulty;
pub use fault::{Fault, FaultAction, Stage};
pub use guard::Resubmit;
use guard::{Admitted, Guard};

/// How a client reaches its server.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ClientOptions {
    /// The server's public key. Roster mode needs it.
    pub server_key: Option<PublicIdentity>,
    /// How long to keep trying to connect. Default 60 seconds.
    pub connect_timeout: Duration,
    /// How long to wait for the next aggregation to open. Default 1 hour.
    pub wait_timeout: Duration,
    /// Where the client keeps its ledger of sent updates and answered limits. Default: in roster
    /// mode, `fastsecagg` under `$XDG_STATE_HOME` or `~/.local/state`; in open mode, nowhere.
    pub state_dir: Option<PathBuf>,
    /// What to do with an update that the ledger lists. Default: send it, with a warning.
    pub resubmit: Resubmit,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            server_key: None,
            connect_timeout: Duration::from_secs(60),
            wait_timeout: Duration::from_secs(3600),
            state_dir: None,
            resubmit: Resubmit::default(),
        }
    }
}

/// What a client brings to one aggregation.
#[derive(Clone)]
#[non_exhaustive]
pub struct Submission {
    /// The tensors.
    pub update: Tensors,
    /// The weight. Default 1. The server learns only the total.
    pub weight: u64,
    /// What all clients must agree on, such as the global model. Default: nothing.
    pub context: Context,
    /// The one aggregation that this update is for. Default: whichever comes next.
    pub iteration: Option<u64>,
    /// A failure to act out, for experiments.
    pub fault: Option<Fault>,
}

impl Submission {
    /// An update of weight 1.
    pub fn new(update: Tensors) -> Self {
        Self {
            update,
            weight: 1,
            context: Context::default(),
            iteration: None,
            fault: None,
        }
    }
}

/// A client's current or latest aggregation.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ClientStatus {
    /// The phase, once the client has answered an offer.
    pub phase: Option<Phase>,
    /// Bytes of frames sent.
    pub bytes_out: u64,
    /// Bytes of frames received.
    pub bytes_in: u64,
    /// CPU time in the protocol, without sockets or helper threads.
    pub compute: Duration,
    /// What the owner should know about the update, such as clipping or a repeat.
    pub warnings: Vec<String>,
}

/// A client that stays connected from one aggregation to the next.
///
/// It never submits an update by itself. After an error, the next call connects again if need be.
pub struct Client {
    address: String,
    options: ClientOptions,
    tls: Option<TlsConnector>,
    /// Shared with the thread that checks an update, so that cancelling a call forgets nothing.
    machine: Arc<Mutex<Machine>>,
    name: String,
    guard: Guard,
    connection: Option<Connection>,
    /// The earliest aggregation to ask for next.
    next_iteration: u64,
    status: watch::Sender<ClientStatus>,
}

/// An offer that waits for this client's answer. Dropping it declines, and takes no seat.
pub struct Invitation<'a> {
    client: &'a mut Client,
    connection: Connection,
    offer: Offer,
}

impl Client {
    /// A client of the server at `HOST:PORT`. It connects when first used.
    pub fn new(
        address: &str,
        settings: ClientSettings,
        options: ClientOptions,
    ) -> Result<Self, Error> {
        if address.rsplit_once(':').is_none_or(|(host, port)| {
            host.is_empty() || host.contains('/') || port.parse::<u16>().is_err()
        }) {
            return Err(Error::settings(format!(
                "`server` takes HOST:PORT, such as 127.0.0.1:7878, not {address:?}"
            )));
        }
        let tls = match (settings.identity(), &options.server_key) {
            (Some(identity), Some(server)) => Some(tls::connector(identity, server)),
            (None, None) => None,
            _ => {
                return Err(Error::settings(
                    "roster mode needs all of `identity`, `roster` and `server_key`",
                ));
            }
        };
        let status = watch::Sender::new(ClientStatus::default());
        Ok(Self {
            address: address.into(),
            guard: Guard::new(&settings, &options)?,
            options,
            tls,
            name: settings.name().into(),
            machine: Arc::new(Mutex::new(Machine::new(settings))),
            connection: None,
            next_iteration: 0,
            status,
        })
    }

    /// Follows this client's progress.
    pub fn status(&self) -> watch::Receiver<ClientStatus> {
        self.status.subscribe()
    }

    /// Sits out the aggregations numbered below `iteration`.
    pub fn skip_to(&mut self, iteration: u64) {
        self.next_iteration = iteration;
    }

    /// Takes part in the next aggregation, or in the one that the submission names.
    pub async fn aggregate(&mut self, submission: Submission) -> Result<Completion, Error> {
        if let Some(iteration) = submission.iteration {
            self.skip_to(iteration);
        }
        self.await_offer(None).await?.submit(submission).await
    }

    /// Waits for the next aggregation's offer, for a caller that must see it to choose its update.
    ///
    /// Its number is above any that this client has uploaded for, whatever the server does. For a
    /// server that has been restarted and counts from 1 again, make a new client.
    pub async fn invitation(&mut self) -> Result<Invitation<'_>, Error> {
        self.await_offer(self.guard.last_upload()).await
    }

    /// Check A3: declines an offer whose number is below the one asked for, or not above `after`.
    async fn await_offer(&mut self, after: Option<u64>) -> Result<Invitation<'_>, Error> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        // Forgotten on failure: the next server to answer may have been restarted, and count from 1.
        let wanted = std::mem::take(&mut self.next_iteration);
        let wanted = wanted.max(after.map_or(0, |after| after.saturating_add(1)));
        let join = Join { iteration: wanted }.to_frame(wire::NO_AGGREGATION);
        let answer = connection.ask(join, wire::MAX_FRAME);
        let Ok(frame) = tokio::time::timeout(self.options.wait_timeout, answer).await else {
            return Err(Error::Connection(format!(
                "the server opened no aggregation within {:?}; see `wait_timeout`",
                self.options.wait_timeout
            )));
        };
        let examined = lock(&self.machine).examine(&frame?);
        let error = match examined {
            Ok(offer) if offer.iteration() >= wanted && Some(offer.iteration()) > after => {
                return Ok(Invitation {
                    client: self,
                    connection,
                    offer,
                });
            }
            Ok(offer) => ProtocolError::Policy(format!(
                "the server offers iteration {}, and this client asked for {wanted} or later; it \
                 never goes back, because two sums that hold one update can reveal it",
                offer.iteration()
            )),
            Err(error) => error,
        };
        Err(self.recover(connection, error.into()).await)
    }

    async fn connect(&mut self) -> Result<Connection, Error> {
        lock(&self.machine).forget_key_pair();
        let patience = self.options.connect_timeout;
        Box::pin(connect::connect(
            &self.address,
            &self.name,
            self.tls.as_ref(),
            patience,
        ))
        .await
    }

    async fn take_part(
        &mut self,
        connection: &mut Connection,
        offer: Offer,
        submission: Submission,
    ) -> Result<Completion, Error> {
        let fault = submission.fault;
        let machine = self.machine.clone();
        let guard = self.guard.clone();
        let admission = offload(move || guard.admit(&mut lock(&machine), offer, &submission)).await;
        let Admitted {
            session,
            warnings,
            permit,
        } = admission.value?;
        for warning in &warnings {
            tracing::warn!("{warning}");
        }
        self.status.send_replace(ClientStatus {
            compute: admission.cpu_time,
            warnings,
            ..ClientStatus::default()
        });

        let offer = session.offer().clone();
        self.next_iteration = offer.iteration().saturating_add(1);
        let exchange = Exchange::new(offer.clone(), permit, &self.status);
        match fault {
            Some(fault) => {
                exchange
                    .run(&mut Faulty::new(connection, fault, offer.plan()), session)
                    .await
            }
            None => exchange.run(connection, session).await,
        }
    }

    /// Keeps the connection after an abort. Otherwise leaves, saying why if the server cannot know.
    async fn recover(&mut self, mut connection: Connection, error: Error) -> Error {
        connection.writer.abandon();
        match &error {
            _ if error.dismissal() == Some(Dismissal::Aborted) => {
                self.connection = Some(connection)
            }
            Error::Protocol(ProtocolError::Dismissed { .. }) | Error::Left(_) => {}
            Error::Protocol(cause) => connection.leave(&cause.public_reason()).await,
            Error::AlreadySent { iteration } => {
                self.next_iteration = iteration.saturating_add(1);
                connection
                    .leave("it has already sent its update for this iteration")
                    .await;
            }
            Error::Ledger(_) => connection.leave("it cannot keep its ledger").await,
            _ => self.next_iteration = 0,
        }
        error
    }
}

impl Invitation<'_> {
    /// The aggregation's number and parameters.
    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    /// Declines, with a reason for the server's report.
    pub async fn decline(self, reason: &str) {
        self.connection.leave(reason).await;
    }

    /// Checks the update, takes a seat, and runs the three rounds.
    ///
    /// After an error the update may still have counted. Submitting it again lets the server
    /// compare two sums, so do that only with a fresh update.
    pub async fn submit(self, submission: Submission) -> Result<Completion, Error> {
        let iteration = self.offer.iteration();
        if let Some(wanted) = submission.iteration.filter(|&wanted| wanted != iteration) {
            let reason = format!(
                "this update is for iteration {wanted}, and the server has reached {iteration}"
            );
            self.decline(&reason).await;
            return Err(ProtocolError::Dismissed {
                cause: Dismissal::Full,
                reason,
            }
            .into());
        }
        let Self {
            client,
            mut connection,
            offer,
        } = self;
        let result = client.take_part(&mut connection, offer, submission).await;
        match result {
            Ok(completion) => {
                client.connection = Some(connection);
                Ok(completion)
            }
            Err(error) => Err(client.recover(connection, error).await),
        }
    }
}
