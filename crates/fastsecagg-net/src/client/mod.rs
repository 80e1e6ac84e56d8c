//! The client: it connects, waits for an offer, and takes part.

mod connect;
mod exchange;
mod fault;

use std::time::Duration;

use fastsecagg_proto::wire::{self, Join, Message};
use tokio::sync::watch;
use tokio_rustls::TlsConnector;

use crate::compute::offload;
use crate::system_rng;
use crate::{
    ClientSettings, Completion, Context, Dismissal, Error, Offer, Phase, ProtocolError,
    PublicIdentity, Tensors, tls,
};
use connect::Connection;
pub use fault::{Fault, FaultAction, Stage};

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
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            server_key: None,
            connect_timeout: Duration::from_secs(60),
            wait_timeout: Duration::from_secs(3600),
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
    /// A failure to act out, for experiments.
    pub fault: Option<Fault>,
}

impl Submission {
    /// An update of weight 1.
    pub fn new(update: Tensors) -> Self {
        Self { update, weight: 1, context: Context::default(), fault: None }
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
    /// What the owner should know about the update: clipping, or values below one step.
    pub warnings: Vec<String>,
}

/// A client that stays connected from one aggregation to the next.
///
/// It never submits an update by itself. After an error, the next call connects again if need be.
pub struct Client {
    address: String,
    options: ClientOptions,
    tls: Option<TlsConnector>,
    /// Away while it checks an update on another thread.
    machine: Option<fastsecagg_proto::Client>,
    settings: ClientSettings,
    connection: Option<Connection>,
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
                "--server takes HOST:PORT, such as 127.0.0.1:7878, not {address:?}"
            )));
        }
        let tls = match (settings.identity(), &options.server_key) {
            (Some(identity), Some(server)) => Some(tls::connector(identity, server)),
            (None, None) => None,
            _ => {
                return Err(Error::settings(
                    "roster mode needs all of --identity, --roster and --server-key",
                ));
            }
        };
        let status = watch::Sender::new(ClientStatus::default());
        Ok(Self {
            address: address.into(),
            options,
            tls,
            machine: None,
            settings,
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

    /// Takes part in the next aggregation.
    pub async fn aggregate(&mut self, submission: Submission) -> Result<Completion, Error> {
        self.invitation().await?.submit(submission).await
    }

    /// Waits for the next aggregation's offer, for a caller that must see it to choose its update.
    pub async fn invitation(&mut self) -> Result<Invitation<'_>, Error> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                Box::pin(connect::connect(
                    &self.address,
                    self.settings.name(),
                    self.tls.as_ref(),
                    self.options.connect_timeout,
                ))
                .await?
            }
        };
        // Forgotten on failure: the next server to answer may have been restarted, and count from 1.
        let join = Join { iteration: std::mem::take(&mut self.next_iteration) }
            .to_frame(wire::NO_AGGREGATION);
        let answer =
            tokio::time::timeout(self.options.wait_timeout, connection.ask(join, wire::MAX_FRAME))
                .await;
        let frame = answer.map_err(|_| {
            Error::Connection(format!(
                "the server opened no aggregation within {:?}; see --wait-timeout",
                self.options.wait_timeout
            ))
        })??;
        let machine = self
            .machine
            .get_or_insert_with(|| fastsecagg_proto::Client::new(self.settings.clone()));
        match machine.examine(&frame) {
            Ok(offer) => Ok(Invitation { client: self, connection, offer }),
            Err(error) => Err(self.recover(connection, error.into()).await),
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
        let Self { client, mut connection, offer } = self;
        let (Submission { update, weight, context, fault }, iteration) =
            (submission, offer.iteration());
        let mut machine = client
            .machine
            .take()
            .unwrap_or_else(|| fastsecagg_proto::Client::new(client.settings.clone()));
        let ((session, machine), compute) = offload(move || {
            (machine.accept(offer, &update, weight, context, &mut system_rng()), machine)
        })
        .await;
        client.machine = Some(machine);
        let result = match session {
            Ok(session) => {
                let warnings = session.warnings();
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                client.status.send_replace(ClientStatus {
                    compute,
                    warnings,
                    ..ClientStatus::default()
                });
                client.next_iteration = iteration.saturating_add(1);
                exchange::run(&mut connection, session, fault, &client.status).await
            }
            Err(error) => Err(error.into()),
        };
        match result {
            Ok(completion) => {
                client.connection = Some(connection);
                Ok(completion)
            }
            Err(error) => Err(client.recover(connection, error).await),
        }
    }
}
