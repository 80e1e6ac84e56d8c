//! The state that all connections share: who is connected, and the current state machine.
//! The lock is never held across an await.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fastsecagg_proto::wire::{self, Frame, Join, Kind, Message};
use fastsecagg_proto::{PeerId, Server as Machine, Transmit};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;

use super::backlog::{Backlog, Store};
use super::{ServerOptions, ServerStatus};
use crate::framing::{LINGER, Writer};
use crate::system_rng;
use crate::{Dismissal, DropCause, Error, Phase, Plan, tls};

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
        let (plan, changed, closed) =
            (Arc::new(plan), Arc::new(Notify::new()), Arc::new(Notify::new()));
        let state = State {
            store: Store::new(&plan, &options)?,
            plan: plan.clone(),
            machine: None,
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
        let (tls, handshake_timeout) =
            (options.identity.as_ref().map(tls::acceptor), options.handshake_timeout);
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
            self.role = Role::Closing { linger: self.role == Role::Active };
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

/// The aggregation's side.
impl State {
    pub fn begin(&mut self) -> Result<(), Error> {
        if let Some(last) = self.last_iteration.filter(|&last| self.iteration >= last) {
            return Err(Error::settings(format!(
                "this server was set up for {last} iterations, and has run them"
            )));
        }
        self.iteration += 1;
        let now = self.epoch.elapsed();
        self.machine = Some(Machine::new(
            self.plan.clone(),
            self.iteration,
            self.last_iteration,
            now,
            &mut system_rng(),
        ));
        if let Some(reason) = self.stopped.clone() {
            self.drive(|machine, now| machine.abort(&reason, now));
        }
        for peer in self.links.keys().copied().collect::<Vec<_>>() {
            self.place(peer);
        }
        Ok(())
    }

    /// Forgets a finished aggregation.
    pub fn retire(&mut self) {
        let status = self.status();
        (self.earlier_bytes, self.machine) = ([status.bytes_in, status.bytes_out], None);
    }

    /// Calls the state machine, if there is one, and carries out what it asks for.
    pub fn drive<R>(&mut self, call: impl FnOnce(&mut Machine, Duration) -> R) -> Option<R> {
        let (machine, now) = (self.machine.as_mut()?, self.epoch.elapsed());
        let before = (machine.phase(), machine.deadline());
        let known_drops = machine.report().dropped.len();
        let result = call(machine, now);
        for dropped in machine.report().dropped.iter().skip(known_drops) {
            tracing::warn!(
                client = dropped.name,
                round = dropped.round,
                "dropped: {}",
                dropped.reason
            );
        }
        while let Some(transmit) = machine.poll_transmit() {
            if let Err(error) = deliver(&mut self.links, &mut self.store, transmit) {
                machine.abort(&spool_failure(&error), now);
            }
        }
        let (phase, deadline) = (machine.phase(), machine.deadline());
        if phase != before.0 && phase < Phase::Reconstruction {
            tracing::info!(clients = machine.progress().present, "{phase} begins");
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
        let rounds = || self.machine.iter().flat_map(|machine| machine.report().rounds);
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
        let Some(link) = self.links.get_mut(&peer) else { return };
        let Role::Waiting(first) = link.role else { return };
        if first <= self.iteration
            && self.machine.as_ref().is_some_and(|machine| machine.phase() == Phase::Keys)
        {
            link.role = Role::Active;
            let name = link.name.clone();
            self.drive(|machine, now| machine.invite(peer, &name, now));
        } else if self.last_iteration.is_some_and(|last| first.max(self.iteration + 1) > last) {
            tracing::warn!(client = link.name, "turned away: {NO_MORE}");
            link.turn_away(Dismissal::Full, NO_MORE, LINGER);
        }
    }
}

const NO_MORE: &str = "the server's last aggregation began without this client";

fn spool_failure(error: &std::io::Error) -> String {
    format!(
        "the server's spool failed: {error}; free some space, or change --spool-dir or --relay-memory"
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
    let Some(link) = links.get_mut(&peer).filter(|link| link.role == Role::Active) else {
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

/// The connections' side.
impl State {
    /// At the limit, makes room by evicting the oldest handshake or else the oldest client without
    /// a seat, so that idle connections cannot lock real clients out.
    pub fn admit(&mut self) -> Option<(PeerId, Arc<Signals>)> {
        if self.links.len() >= self.most_connections {
            let seated = |peer| self.machine.as_ref().is_some_and(|machine| machine.has_seat(peer));
            let rank = |peer, role| match role {
                Role::Closing { .. } => Some(0),
                Role::Handshake => Some(1),
                Role::Idle => Some(2),
                Role::Active if seated(peer) => None,
                Role::Waiting(_) | Role::Active => Some(3),
            };
            let (_, victim) = self
                .links
                .iter()
                .filter_map(|(&peer, link)| Some((rank(peer, link.role)?, peer)))
                .min()?;
            self.links.get_mut(&victim)?.close(Duration::ZERO);
            self.forget(victim);
        }
        let signals =
            Arc::new(Signals { has_frames: Notify::new(), cut_off: watch::Sender::new(None) });
        let (name, backlog) = Default::default();
        self.next_peer += 1;
        let link = Link {
            name,
            role: Role::Handshake,
            backlog,
            has_shared: false,
            signals: signals.clone(),
        };
        self.links.insert(self.next_peer, link);
        Some((self.next_peer, signals))
    }

    /// The connection then has `patience` to ask for its first aggregation.
    pub fn welcome(&mut self, peer: PeerId, name: String, patience: Duration) {
        if let Some(link) = self.links.get_mut(&peer).filter(|link| link.role == Role::Handshake) {
            (link.name, link.role) = (name, Role::Idle);
            link.signals.cut_off.send_replace(Instant::now().checked_add(patience));
            link.send(wire::Welcome { version: wire::VERSION }.to_frame(wire::NO_AGGREGATION));
        }
    }

    pub fn frame_limit(&self, peer: PeerId) -> usize {
        let has_shared = self.links.get(&peer).is_some_and(|link| link.has_shared);
        if has_shared { self.plan.client_frame_limit() } else { wire::MAX_SMALL_FRAME }
    }

    pub fn receive(&mut self, peer: PeerId, bytes: &[u8]) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        match (link.role, Kind::of(bytes)) {
            (Role::Active, _) => {
                self.drive(|machine, now| machine.handle_frame(peer, bytes, now));
            }
            (Role::Idle, Some(Kind::Join)) => {
                match Frame::parse(bytes).and_then(|frame| frame.read()) {
                    Ok(Join { iteration }) => {
                        link.role = Role::Waiting(iteration);
                        link.signals.cut_off.send_replace(None);
                        self.place(peer);
                    }
                    Err(error) => link.turn_away(Dismissal::Refused, &error.to_string(), LINGER),
                }
            }
            // These can still be on their way when their aggregation is aborted.
            (
                Role::Idle,
                Some(
                    Kind::Accept | Kind::Advertise | Kind::Shares | Kind::Confirm | Kind::SumShare,
                ),
            ) => {}
            _ => link.turn_away(Dismissal::Refused, "it sent a message out of turn", LINGER),
        }
    }

    /// Nothing more will be read from this peer.
    pub fn lose(&mut self, peer: PeerId, cause: DropCause, reason: &str) {
        if self.links.get(&peer).is_some_and(|link| link.role == Role::Active) {
            self.drive(|machine, now| machine.handle_loss(peer, cause, reason, now));
        }
        if let Some(link) = self.links.get_mut(&peer) {
            link.close(LINGER);
        }
    }

    pub fn forget(&mut self, peer: PeerId) {
        self.lose(peer, DropCause::Disconnected, "the connection closed");
        if let Some(mut link) = self.links.remove(&peer) {
            self.store.clear(&mut link.backlog);
        }
    }

    /// Moves about one frame's worth of a backlog to its writer.
    pub fn refill(&mut self, peer: PeerId, writer: &mut Writer) -> Next {
        let Some(link) = self.links.get_mut(&peer) else { return Next::Close { linger: false } };
        while writer.queued() < self.plan.frame_bytes().max(32 << 10) / 2
            && !link.backlog.is_empty()
        {
            match self.store.pop(&mut link.backlog) {
                Some(Ok(frame)) => writer.push(frame),
                Some(Err(error)) => {
                    self.drive(|machine, now| machine.abort(&spool_failure(&error), now));
                    return Next::Write;
                }
                None => break,
            }
        }
        match link.role {
            _ if writer.queued() > 0 => Next::Write,
            Role::Closing { linger } => Next::Close { linger },
            _ => Next::Wait,
        }
    }
}
