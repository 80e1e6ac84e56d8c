//! The state that all connections share: who is connected, and the current state machine.
//! The lock is never held across an await.

mod link;
mod traffic;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastsecagg_proto::wire::{Frame, Kind};
use fastsecagg_proto::{PeerId, Server as Machine, Transmit};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;

use super::backlog::Store;
use super::{ServerOptions, ServerStatus};
use crate::framing::LINGER;
use crate::{Dismissal, Error, Phase, Plan, Report, tls};
use fastsecagg_proto::driver::system_rng;
use link::{Link, Role};
pub(super) use link::{Next, Signals};
pub(super) use traffic::Admitted;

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
    /// Of the aggregations that are over.
    earlier_bytes_in: u64,
    earlier_bytes_out: u64,
    stopped: Option<String>,
    changed: Arc<Notify>,
    closed: Arc<Notify>,
}

impl Hub {
    pub fn new(plan: Plan, options: ServerOptions, most_connections: usize) -> Result<Self, Error> {
        let plan = Arc::new(plan);
        let changed = Arc::new(Notify::new());
        let closed = Arc::new(Notify::new());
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
            earlier_bytes_in: 0,
            earlier_bytes_out: 0,
            stopped: None,
            changed: changed.clone(),
            closed: closed.clone(),
        };
        Ok(Self {
            plan,
            tls: options.identity.as_ref().map(tls::acceptor),
            handshake_timeout: options.handshake_timeout,
            most_connections,
            changed,
            closed,
            state: Mutex::new(state),
        })
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        crate::compute::lock(&self.state)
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
        self.earlier_bytes_in = status.bytes_in;
        self.earlier_bytes_out = status.bytes_out;
        self.retired = self.machine.take();
    }

    /// Calls the state machine, if there is one, and carries out what it asks for.
    pub fn drive<R>(&mut self, call: impl FnOnce(&mut Machine, Duration) -> R) -> Option<R> {
        let machine = self.machine.as_mut()?;
        let now = self.epoch.elapsed();
        let earlier_phase = machine.phase();
        let earlier_deadline = machine.deadline();

        let result = call(machine, now);
        while let Some(transmit) = machine.poll_transmit() {
            if let Transmit::Dismiss(peer, Dismissal::Dropped, _) = &transmit
                && let Some(link) = self.links.get(peer)
            {
                log_dropout(machine.report(), &link.name);
            }
            if let Err(error) = deliver(&mut self.links, &mut self.store, transmit) {
                machine.abort(&spool_failure(&error), now);
            }
        }
        if machine.phase() != earlier_phase || machine.deadline() != earlier_deadline {
            self.changed.notify_one();
        }
        if machine.phase() != earlier_phase {
            self.enter_phase();
        }
        Some(result)
    }

    fn enter_phase(&mut self) {
        let Some(machine) = &self.machine else { return };
        let phase = machine.phase();
        if phase < Phase::Reconstruction {
            tracing::info!(clients = machine.progress().present, "{phase} begins");
        }
        if phase == Phase::Shares
            && let Some(warning) = machine.report().warning()
        {
            tracing::warn!("{warning}");
        }
        if phase == Phase::Over {
            for link in self
                .links
                .values_mut()
                .filter(|link| link.role == Role::Active)
            {
                link.role = Role::Idle;
            }
        }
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
            let patience = self.plan.round_timeout();
            match link.role {
                Role::Waiting(_) => link.turn_away(Dismissal::Full, NO_MORE, patience),
                _ => link.turn_away(
                    Dismissal::Closing,
                    "it has run its last aggregation",
                    patience,
                ),
            }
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
            bytes_in: self.earlier_bytes_in + rounds().map(|round| round.bytes_in).sum::<u64>(),
            bytes_out: self.earlier_bytes_out + rounds().map(|round| round.bytes_out).sum::<u64>(),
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

fn log_dropout(report: &Report, name: &str) {
    if let Some(dropped) = report.dropped.iter().rfind(|dropped| dropped.name == name) {
        tracing::warn!(
            client = dropped.name,
            round = dropped.round,
            "dropped: {}",
            dropped.reason
        );
    }
}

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
