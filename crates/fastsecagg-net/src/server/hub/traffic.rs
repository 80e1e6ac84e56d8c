//! The hub as a connection's task sees it: admission, frames in and out, and departure.

use std::sync::Arc;
use std::time::Duration;

use fastsecagg_proto::PeerId;
use fastsecagg_proto::driver::Sizes;
use fastsecagg_proto::wire::{self, Frame, Join, Kind, Message};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::{Link, Next, Role, Signals, State, spool_failure};
use crate::framing::{LINGER, Writer};
use crate::{Dismissal, DropCause};

impl State {
    /// At the limit, makes room by evicting the oldest handshake or else the oldest client without
    /// a seat, so that idle connections cannot lock real clients out.
    pub fn admit(&mut self) -> Option<(PeerId, Arc<Signals>)> {
        if self.links.len() >= self.most_connections {
            let seated = |peer| {
                self.machine
                    .as_ref()
                    .is_some_and(|machine| machine.has_seat(peer))
            };
            let rank = |peer, role| match role {
                Role::Closing { .. } => Some(0),
                Role::Handshake => Some(1),
                Role::Active if seated(peer) => None,
                Role::Idle | Role::Waiting(_) | Role::Active => Some(2),
            };
            let (_, victim) = self
                .links
                .iter()
                .filter_map(|(&peer, link)| Some((rank(peer, link.role)?, peer)))
                .min()?;
            self.links.get_mut(&victim)?.close(Duration::ZERO);
            self.forget(victim);
        }
        let signals = Arc::new(Signals {
            has_frames: Notify::new(),
            cut_off: watch::Sender::new(None),
        });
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
        if let Some(link) = self
            .links
            .get_mut(&peer)
            .filter(|link| link.role == Role::Handshake)
        {
            (link.name, link.role) = (name, Role::Idle);
            link.signals
                .cut_off
                .send_replace(Instant::now().checked_add(patience));
            link.send(
                wire::Welcome {
                    version: wire::VERSION,
                }
                .to_frame(wire::NO_AGGREGATION),
            );
        }
    }

    pub fn frame_limit(&self, peer: PeerId) -> usize {
        let has_shared = self.links.get(&peer).is_some_and(|link| link.has_shared);
        if has_shared {
            self.plan.client_frame_limit()
        } else {
            wire::MAX_SMALL_FRAME
        }
    }

    pub fn receive(&mut self, peer: PeerId, bytes: &[u8]) {
        let Some(link) = self.links.get_mut(&peer) else {
            return;
        };
        match (link.role, Kind::of(bytes)) {
            (Role::Active, _) => {
                let newcomer = (Kind::of(bytes) == Some(Kind::Accept)).then(|| link.name.clone());
                self.drive(|machine, now| machine.handle_frame(peer, bytes, now));
                if let Some((name, machine)) = newcomer
                    .zip(self.machine.as_ref())
                    .filter(|(_, machine)| machine.has_seat(peer))
                {
                    tracing::info!(
                        client = name,
                        "joined: {} of {}",
                        machine.progress().present,
                        self.plan.clients()
                    );
                }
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
        if self
            .links
            .get(&peer)
            .is_some_and(|link| link.role == Role::Active)
        {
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
        let Some(link) = self.links.get_mut(&peer) else {
            return Next::Close { linger: false };
        };
        while writer.queued() < self.plan.frame_bytes().max(32 << 10) / 2 {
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
