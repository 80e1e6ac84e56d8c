//! The state that all connections share: who is connected, and the current state machine.
//! The lock is never held across an await.

mod traffic;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fastsecagg_proto::wire::{self, Frame, Kind};
use fastsecagg_proto::{PeerId, Server as Machine, Transmit};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;

use super::backlog::{Backlog, Store};
use super::{ServerOptions, ServerStatus};
use crate::framing::LINGER;
use crate::{Dismissal, Error, Phase, Plan, tls};
use fastsecagg_proto::driver::system_rng;

pub(super) struct Hub {
    pub plan: Arc<Plan>,
    pub tls: Option<TlsAcceptor>,
    pub handshake_timeout: Duration,
    pub most_connections: usize,
    /// The machine's phase or deadline has changed.
    pub changed: Arc<Notify>,
    pub closed: Arc<Notify>,
    state: Mutex<State>,
}

pub(super) struct State {
    plan: Arc<Plan>,
    machine: Option<Machine>,
    /// The latest aggregation that is over.
    retired: Option<Machine>,
    /// By age, since numbers only rise.
    links: BTreeMap<PeerId, Link>,
    store: Store,
    next_peer: PeerId,
    most_connections: usize,
    epoch: Instant,
    iteration: u64,
    last_iteration: Option<u64>,
    /// Bytes in and out in earlier aggregations.
    earlier_bytes: [u64; 2],
    stopped: Option<String>,
    changed: Arc<Notify>,
    closed: Arc<Notify>,
}

struct Link {
    name: String,
    role: Role,
    backlog: Backlog,
    /// Whether it has ever been in Round 1. Until then it may send small frames only.
    has_shared: bool,
    signals: Arc<Signals>,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Handshake,
    Idle,
    /// For the first aggregation from this number on.
    Waiting(u64),
    Active,
    /// `linger`: whether it may still be sending.
    Closing {
        linger: bool,
    },
}

/// How the hub reaches a connection's task.
pub(super) struct Signals {
    pub has_frames: Notify,
    /// When the connection must be gone.
    pub cut_off: watch::Sender<Option<Instant>>,
}

/// What a connection's writer should do next.
pub(super) enum Next {
    Write,
    Wait,
    Close { linger: bool },
}

impl Hub {
    pub fn new(plan: Plan, options: ServerOptions, most_connections: usize) -> Result<Self, Error> {
        let (plan, changed, closed) = (
            Arc::new(plan),
            Arc::new(Notify::new()),
            Arc::new(Notify::new()),
        );
        let state = State {
            store: Store::new(&plan, &options)?,
            plan: plan.clone(),
            machine: None,
            retired: None,
            links: BTreeMap::new(),
            next_peer: 0,
            most_connections,
            epoch: Instant::now(),
            iteration: 0,
            last_iteration: options.iterations,
            earlier_bytes: [0; 2],
            stopped: None,
            changed: changed.clone(),
            closed: closed.clone(),
        };
        let (tls, handshake_timeout) = (
            options.identity.as_ref().map(tls::acceptor),
            options.handshake_timeout,
        );
        Ok(Self {
            plan,
            tls,
            handshake_timeout,
            most_connections,
            changed,
            closed,
            state: Mutex::new(state),
        })
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Link {
    fn send(&mut self, frame: impl Into<bytes::Bytes>) {
        self.backlog.push(frame.into());
        self.signals.has_frames.notify_one();
    }

    /// Closes once the backlog has gone, or after `patience` at the latest.
    fn close(&mut self, patience: Duration) {
        if !matches!(self.role, Role::Closing { .. }) {
            self.role = Role::Closing {
                linger: self.role == Role::Active,
            };
        }
        let deadline = Instant::now() + patience;
        self.signals
            .cut_off
            .send_modify(|at| *at = Some(at.map_or(deadline, |at| at.min(deadline))));
        self.signals.has_frames.notify_one();
    }

    fn turn_away(&mut self, cause: Dismissal, reason: &str, patience: Duration) {
        match self.role {
            Role::Handshake => return self.close(Duration::ZERO),
            Role::Closing { .. } => {}
            _ => self.send(wire::dismiss(cause, reason)),
        }
        self.close(patience);
    }
}

impl State {
    pub fn begin(&mut self) -> Result<(), Error> {
        if let Some(last) = self.last_iteration.filter(|&last| self.iteration >= last) {
            return Err(Error::settings(format!(
                "this server was set up for {last} iterations, and has run them"
            )));
        }
        self.iteration += 1;
        let now = self.epoch.elapsed();
        let plan = self.plan.clone();
        let mut machine = Machine::new(
            plan,
            self.iteration,
            self.last_iteration,
            now,
            &mut system_rng(),
        );
        if let Some(previous) = self.retired.take() {
            machine.follow(previous);
        }
        self.machine = Some(machine);
        if let Some(reason) = self.stopped.clone() {
            self.drive(|machine, now| machine.abort(&reason, now));
        }
        for peer in self.links.keys().copied().collect::<Vec<_>>() {
            self.place(peer);
        }
        Ok(())
    }

    /// Puts away a finished aggregation.
    pub fn retire(&mut self) {
        let status = self.status();
        self.earlier_bytes = [status.bytes_in, status.bytes_out];
        self.retired = self.machine.take();
    }

    /// Calls the state machine, if there is one, and carries out what it asks for.
    pub fn drive<R>(&mut self, call: impl FnOnce(&mut Machine, Duration) -> R) -> Option<R> {
        let (machine, now) = (self.machine.as_mut()?, self.epoch.elapsed());
        let before = (machine.phase(), machine.deadline());

        let result = call(machine, now);
        while let Some(transmit) = machine.poll_transmit() {
            if let Transmit::Dismiss(peer, Dismissal::Dropped, _) = &transmit
                && let Some(link) = self.links.get(peer)
                && let Some(dropped) = machine
                    .report()
                    .dropped
                    .iter()
                    .rfind(|dropped| dropped.name == link.name)
            {
                tracing::warn!(
                    client = dropped.name,
                    round = dropped.round,
                    "dropped: {}",
                    dropped.reason
                );
            }
            if let Err(error) = deliver(&mut self.links, &mut self.store, transmit) {
                machine.abort(&spool_failure(&error), now);
            }
        }
        let (phase, deadline) = (machine.phase(), machine.deadline());
        if phase != before.0 && phase < Phase::Reconstruction {
            tracing::info!(clients = machine.progress().present, "{phase} begins");
        }
        if phase != before.0
            && phase == Phase::Shares
            && let Some(warning) = machine.report().warning()
        {
            tracing::warn!("{warning}");
        }
        if phase != before.0 && phase == Phase::Over {
            self.links
                .values_mut()
                .filter(|link| link.role == Role::Active)
                .for_each(|link| link.role = Role::Idle);
        }
        if (phase, deadline) != before {
            self.changed.notify_one();
        }
        Some(result)
    }

    pub fn stop(&mut self, reason: &str) {
        for link in self.links.values_mut() {
            if link.role == Role::Active {
                self.store.clear(&mut link.backlog);
            }
            link.turn_away(Dismissal::Closing, reason, LINGER);
        }
        self.stopped = Some(reason.into());
        self.drive(|machine, now| machine.abort(reason, now));
        self.closed.notify_one();
    }

    pub fn close(&mut self) {
        for link in self.links.values_mut() {
            let (cause, reason) = match link.role {
                Role::Waiting(_) => (Dismissal::Full, NO_MORE),
                _ => (Dismissal::Closing, "it has run its last aggregation"),
            };
            link.turn_away(cause, reason, self.plan.round_timeout());
        }
        self.closed.notify_one();
    }

    pub fn status(&self) -> ServerStatus {
        let rounds = || {
            self.machine
                .iter()
                .flat_map(|machine| machine.report().rounds)
        };
        ServerStatus {
            iteration: self.iteration,
            progress: self.machine.as_ref().map(Machine::progress),
            connections: self.links.len(),
            waiting: self
                .links
                .values()
                .filter(|link| matches!(link.role, Role::Waiting(_)))
                .count(),
            bytes_in: self.earlier_bytes[0] + rounds().map(|round| round.bytes_in).sum::<u64>(),
            bytes_out: self.earlier_bytes[1] + rounds().map(|round| round.bytes_out).sum::<u64>(),
            relay_bytes: self.store.relay_bytes as u64,
            spool_bytes: self.store.spool_bytes,
            spool_peak_bytes: self.store.spool_peak_bytes,
            stopped: self.stopped.is_some(),
        }
    }

    /// Invites a waiting client if its aggregation is open, or tells it that there will be none.
    fn place(&mut self, peer: PeerId) {
        let Some(link) = self.links.get_mut(&peer) else {
            return;
        };
        let Role::Waiting(first) = link.role else {
            return;
        };
        if first <= self.iteration
            && self
                .machine
                .as_ref()
                .is_some_and(|machine| machine.phase() == Phase::Keys)
        {
            link.role = Role::Active;
            let name = link.name.clone();
            self.drive(|machine, now| machine.invite(peer, &name, now));
        } else if self
            .last_iteration
            .is_some_and(|last| first.max(self.iteration + 1) > last)
        {
            tracing::warn!(client = link.name, "turned away: {NO_MORE}");
            link.turn_away(Dismissal::Full, NO_MORE, LINGER);
        }
    }
}

const NO_MORE: &str = "the server's last aggregation began without this client";

fn spool_failure(error: &std::io::Error) -> String {
    format!(
        "the server's spool failed: {error}; free some space, or change `spool_dir` or `relay_memory`"
    )
}

fn deliver(
    links: &mut BTreeMap<PeerId, Link>,
    store: &mut Store,
    transmit: Transmit,
) -> std::io::Result<()> {
    let (Transmit::Send(peer, _) | Transmit::Relay(peer, _) | Transmit::Dismiss(peer, ..)) =
        transmit
    else {
        return Ok(());
    };
    let Some(link) = links
        .get_mut(&peer)
        .filter(|link| link.role == Role::Active)
    else {
        return Ok(());
    };
    match transmit {
        Transmit::Send(_, frame) => {
            link.has_shared |= Kind::of(&frame) == Some(Kind::KeyList);
            link.send(frame);
        }
        Transmit::Relay(_, frame) => {
            store.push_relay(&mut link.backlog, frame)?;
            link.signals.has_frames.notify_one();
        }
        Transmit::Dismiss(_, cause, frame) => {
            if matches!(cause, Dismissal::Full | Dismissal::Refused)
                && let Err(error) = Frame::parse(&frame).and_then(Frame::unless_dismissed)
            {
                tracing::warn!(client = link.name, "{error}");
            }
            store.clear(&mut link.backlog);
            link.send(frame);
            if cause != Dismissal::Aborted {
                link.close(LINGER);
            }
        }
        _ => {}
    }
    Ok(())
}
