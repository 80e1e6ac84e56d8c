//! The server's state machine for one aggregation.

mod key_owners;
mod lobby;
mod reconstruct;
mod report;
mod rounds;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::seq::SliceRandom;
use rand::{CryptoRng, RngExt};

use crate::crypto::{Digest, Transcript, digest};
use crate::wire::{self, AggregationId, Done, Frame, Kind, Leave, Message, printable};
use crate::{Dismissal, Error, Plan};
use key_owners::KeyOwners;
use lobby::Lobby;
pub use reconstruct::{Aggregated, SumShares};
pub use report::{DropCause, Dropped, Phase, Progress, Report, RoundCost};
use rounds::Seat;

/// The driver's number for a connection.
pub type PeerId = u64;

/// Something that the driver must do, in order.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Transmit {
    /// Send this frame. Several peers may share its memory.
    Send(PeerId, Bytes),
    /// Send this frame of other clients' shares. It is ciphertext, and may wait on a disk.
    Relay(PeerId, Bytes),
    /// Send this dismissal in place of anything still waiting. The peer's part is over.
    Dismiss(PeerId, Dismissal, Bytes),
}

/// One aggregation, from the offer to the result.
///
/// Times are durations since any fixed moment. After each call, drain [`Server::poll_transmit`].
/// In [`Phase::Reconstruction`], take the sum-shares, reconstruct on any thread, and [`Server::finish`].
pub struct Server {
    plan: Arc<Plan>,
    id: AggregationId,
    offer: Bytes,
    offer_digest: Digest,
    transcript: Transcript,
    phase: Phase,
    deadline: Duration,
    now: Duration,
    round_start: Duration,
    lobby: Lobby,
    key_owners: KeyOwners,
    /// Positions in a random order, so that neighbours who fail together erase a random pattern.
    positions: Vec<u32>,
    /// From Round 1 on: C0, in the order of the key list.
    seats: Vec<Seat>,
    /// The index in `seats` of each client that is still connected.
    connected: HashMap<PeerId, usize>,
    /// Connected clients that have not answered in this phase.
    awaited: usize,
    /// Clients that are connected or have delivered their sum-share.
    remaining: usize,
    outbox: VecDeque<Transmit>,
    report: Report,
}

impl Server {
    /// Opens Round 0 of aggregation `iteration`, of which there will be `last_iteration` if known.
    pub fn new(
        plan: Arc<Plan>,
        iteration: u64,
        last_iteration: Option<u64>,
        now: Duration,
        rng: &mut impl CryptoRng,
    ) -> Self {
        let id = rng.random();
        let offer = wire::Offer {
            iteration,
            last_iteration: last_iteration.unwrap_or(0),
            terms: plan.terms.clone(),
        };
        let body = wire::to_bytes(&offer);
        let mut positions: Vec<u32> = (0..plan.terms.clients).collect();
        positions.shuffle(rng);
        Self {
            offer: wire::frame(Kind::Offer, id, &body).into(),
            offer_digest: digest("offer", &[&id, &body]),
            transcript: Transcript([0; 32]),
            phase: Phase::Keys,
            deadline: now + plan.join_timeout(),
            round_start: now,
            lobby: Lobby::default(),
            key_owners: KeyOwners::default(),
            seats: Vec::new(),
            connected: HashMap::new(),
            awaited: 0,
            remaining: 0,
            outbox: VecDeque::new(),
            report: Report::new(iteration),
            plan,
            id,
            now,
            positions,
        }
    }

    /// Takes over what the previous aggregation knew of clients' kept keys, so that no member can
    /// claim another's. Call it before the first invitation.
    pub fn follow(&mut self, previous: Self) {
        self.key_owners = previous.key_owners;
    }

    /// The offer, for a driver that learns a peer's name only from its answer. Such a driver
    /// invites the peer when the answer comes, and does not send the offer again.
    pub fn offer(&self) -> &Bytes {
        &self.offer
    }

    /// The current phase.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// When to call [`Server::handle_timeout`].
    pub fn deadline(&self) -> Option<Duration> {
        (self.phase < Phase::Reconstruction).then_some(self.deadline)
    }

    /// Head counts, for a progress display.
    pub fn progress(&self) -> Progress {
        let (present, awaited) = match self.phase {
            Phase::Keys => self.lobby.head_count(),
            _ => (self.remaining, self.awaited),
        };
        Progress {
            phase: self.phase,
            present,
            answered: present - awaited,
            dropped: self.report.dropped.len(),
        }
    }

    /// What has happened so far. It is final in [`Phase::Over`].
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// The next thing to do.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.pop_front()
    }

    /// Takes one whole frame. A peer that breaks the protocol is dropped, and the rest go on.
    pub fn handle_frame(&mut self, peer: PeerId, bytes: &[u8], now: Duration) {
        self.now = now;
        if !self.connected.contains_key(&peer) && !self.lobby.knows(peer) {
            return;
        }
        self.report.rounds[self.phase.round()].bytes_in += bytes.len() as u64;
        if let Err(error) = Frame::parse(bytes).and_then(|frame| self.dispatch(peer, frame)) {
            self.remove(peer, DropCause::Violation, &error.to_string());
        }
        self.advance();
    }

    fn dispatch(&mut self, peer: PeerId, frame: Frame<'_>) -> Result<(), Error> {
        if frame.kind == Kind::Leave {
            let Leave { reason } = frame.read()?;
            self.remove(peer, DropCause::Left, &reason);
        } else if frame.id != self.id {
            // The tail of an upload may outlive the abort of its aggregation.
        } else if let Some(&index) = self.connected.get(&peer) {
            self.handle_seated(index, frame)?;
        } else {
            self.handle_guest(peer, frame)?;
        }
        Ok(())
    }

    /// Tells the machine that a peer is gone, and why.
    pub fn handle_loss(&mut self, peer: PeerId, cause: DropCause, reason: &str, now: Duration) {
        self.now = now;
        self.remove(peer, cause, reason);
        self.advance();
    }

    /// Drops whoever has not answered, if the deadline has come.
    pub fn handle_timeout(&mut self, now: Duration) {
        if self.deadline().is_some_and(|deadline| now >= deadline) {
            self.end_phase(now);
        }
    }

    /// Drops whoever has not answered, for a driver that keeps its own deadlines.
    pub fn end_phase(&mut self, now: Duration) {
        self.now = now;
        let late: Vec<PeerId> = match self.phase {
            Phase::Keys => self.lobby.close(),
            Phase::Reconstruction | Phase::Over => return,
            _ => self
                .seats
                .iter()
                .filter(|seat| !seat.answered)
                .filter_map(|seat| seat.peer)
                .collect(),
        };
        let reason = match self.phase {
            Phase::Keys => {
                "timed out before sending its key (see --join-timeout, --round-timeout)".into()
            }
            phase => format!("timed out in {phase} (see --round-timeout)"),
        };
        for peer in late {
            self.remove(peer, DropCause::TimedOut, &reason);
        }
        self.advance();
    }

    /// Ends the aggregation with a result, or with the reason why reconstruction gave none.
    pub fn finish(&mut self, result: Result<&Aggregated, &Error>, now: Duration) {
        self.now = now;
        let aggregated = match result {
            _ if self.phase != Phase::Reconstruction => return,
            Ok(aggregated) => aggregated,
            Err(error) => return self.abort(&error.to_string(), now),
        };
        let shared = self.plan.shares_result();
        let mut offset = 0;
        for tensor in aggregated.tensors.as_slice().iter().filter(|_| shared) {
            for frame in wire::parts(
                Kind::Result,
                self.id,
                offset,
                tensor.bytes(),
                self.plan.frame_bytes(),
            ) {
                self.broadcast(frame);
            }
            offset += tensor.bytes().len();
        }
        self.broadcast(
            Done {
                error_bound: shared.then_some(aggregated.error_bound),
            }
            .to_frame(self.id),
        );
        self.report.included = self
            .seats
            .iter()
            .filter(|seat| seat.counted)
            .map(|seat| seat.name.clone())
            .collect();
        self.report.included.sort();
        self.enter(Phase::Over);
    }

    /// Ends the aggregation without a result, and tells every client why.
    pub fn abort(&mut self, reason: &str, now: Duration) {
        if self.phase == Phase::Over {
            return;
        }
        self.now = now;
        self.outbox
            .retain(|transmit| matches!(transmit, Transmit::Dismiss(..)));
        let seated = self.seats.iter().filter_map(|seat| seat.peer);
        for peer in seated.chain(self.lobby.peers()).collect::<Vec<_>>() {
            self.dismiss(peer, Dismissal::Aborted, reason);
        }
        self.report.abort = Some(reason.into());
        self.enter(Phase::Over);
    }

    fn remove(&mut self, peer: PeerId, cause: DropCause, reason: &str) {
        let reason = printable(reason);
        let Some(index) = self.connected.remove(&peer) else {
            return self.remove_guest(peer, cause, reason);
        };
        self.dismiss(peer, Dismissal::Dropped, &reason);
        let seat = &mut self.seats[index];
        (seat.peer, seat.relay) = (None, Vec::new());
        // A client that has delivered its sum-share has nothing left to drop out of.
        if self.phase < Phase::SumShares || !seat.answered {
            self.remaining -= 1;
            self.awaited -= usize::from(!seat.answered);
            seat.reply = Vec::new();
            let name = seat.name.clone();
            self.report.dropped.push(Dropped {
                name,
                round: self.phase.round(),
                cause,
                reason,
            });
        }
    }

    /// Moves on if nobody is awaited, and gives up as soon as too few remain.
    fn advance(&mut self) {
        if self.phase == Phase::Keys && self.lobby.is_complete(self.plan.clients()) {
            self.seat_clients();
        }
        if !(Phase::Shares..=Phase::SumShares).contains(&self.phase) {
            return;
        }
        if self.remaining < self.plan.quorum() {
            return self.abort_for_quorum(self.remaining);
        }
        match self.phase {
            _ if self.awaited > 0 => {}
            Phase::Shares => self.announce_survivors(),
            Phase::Confirmation => self.deliver_confirmations(),
            _ => self.enter(Phase::Reconstruction),
        }
    }

    fn abort_for_quorum(&mut self, left: usize) {
        let cure = match self.phase {
            Phase::Keys => "start every client within --join-timeout",
            _ => "raise --round-timeout if clients were slow",
        };
        let has_room = self.plan.quorum() > self.plan.privacy() + 2;
        let cure = format!(
            "{cure}{}",
            if has_room {
                ", or allow more --dropouts"
            } else {
                ""
            }
        );
        let (clients, quorum, dropouts) = (
            self.plan.clients(),
            self.plan.quorum(),
            self.plan.dropouts(),
        );
        let reason = format!(
            "only {left} of {clients} clients remain in {}, and {quorum} are needed with at most \
             {dropouts} dropouts; {cure}",
            self.phase
        );
        self.abort(&reason, self.now);
    }

    fn enter(&mut self, phase: Phase) {
        self.report.rounds[self.phase.round()].time += self.now.saturating_sub(self.round_start);
        (self.phase, self.round_start) = (phase, self.now);
        self.deadline = self.now + self.plan.round_timeout();
        match phase {
            Phase::Over => {
                (self.seats, self.connected, self.lobby, self.awaited) = Default::default()
            }
            Phase::Reconstruction => {}
            _ => {
                self.seats.iter_mut().for_each(|seat| seat.answered = false);
                self.awaited = self.connected.len();
            }
        }
    }

    fn transmit(&mut self, transmit: Transmit) {
        let (Transmit::Send(_, frame) | Transmit::Relay(_, frame) | Transmit::Dismiss(_, _, frame)) =
            &transmit;
        self.report.rounds[self.phase.round()].bytes_out += frame.len() as u64;
        self.outbox.push_back(transmit);
    }

    fn broadcast(&mut self, frame: Vec<u8>) {
        let frame = Bytes::from(frame);
        for index in 0..self.seats.len() {
            if let Some(peer) = self.seats[index].peer {
                self.transmit(Transmit::Send(peer, frame.clone()));
            }
        }
    }

    fn dismiss(&mut self, peer: PeerId, cause: Dismissal, reason: &str) {
        self.transmit(Transmit::Dismiss(
            peer,
            cause,
            wire::dismiss(cause, reason).into(),
        ));
    }
}
