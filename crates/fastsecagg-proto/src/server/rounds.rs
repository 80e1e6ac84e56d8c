//! Rounds 1 and 2 on the server: relay the shares, announce C1, collect the sum-shares.

use fastsecagg_tensor::codec::Rounding;

use super::{PeerId, Phase, Server, SumShares, Transmit};
use crate::Error;
use crate::crypto::TAG_BYTES;
use crate::error::ensure;
use crate::stripes::{RECORD_HEADER, SHARES_HEADER};
use crate::wire::{self, Frame, HEADER_BYTES, Kind, Member, Message, Survivors};

/// A member of C0.
pub(super) struct Seat {
    /// `None` once it has gone.
    pub peer: Option<PeerId>,
    pub name: String,
    pub answered: bool,
    /// Whether its upload is whole, which puts it in C1.
    pub counted: bool,
    /// The `Relay` frame that is being filled for it.
    pub relay: Vec<u8>,
    /// Its confirmation tags, and later its sum-share.
    pub reply: Vec<u8>,
    pub rounding: Rounding,
    position: usize,
    /// The stripe and the recipient of the next chunk that it owes.
    cursor: [usize; 2],
}

impl Seat {
    pub fn new(peer: PeerId, member: &Member) -> Self {
        Self {
            peer: Some(peer),
            name: member.name.clone(),
            answered: false,
            counted: false,
            relay: Vec::new(),
            reply: Vec::new(),
            rounding: wire::nonce::rounding(&member.advert.nonce),
            position: member.position as usize,
            cursor: [0, 0],
        }
    }
}

impl Server {
    pub(super) fn handle_seated(&mut self, index: usize, frame: Frame<'_>) -> Result<(), Error> {
        let (members, seat) = (self.seats.len(), &mut self.seats[index]);
        let finished = match (self.phase, frame.kind) {
            (Phase::Shares, Kind::Shares) if !seat.answered => self.relay(index, frame.body)?,
            (Phase::Confirmation, Kind::Confirm) if !seat.answered => {
                ensure!(
                    frame.body.len() == members * TAG_BYTES,
                    Protocol,
                    "its Confirm message is malformed"
                );
                seat.reply = frame.body.to_vec();
                true
            }
            (Phase::SumShares, Kind::SumShare) if !seat.answered => {
                frame.append_to(&mut seat.reply, self.plan.stripes.share_bytes())?;
                seat.reply.len() == self.plan.stripes.share_bytes()
            }
            (_, kind) => {
                return Err(Error::Protocol(format!(
                    "it sent a {kind:?} message out of turn"
                )));
            }
        };
        if finished {
            (self.seats[index].answered, self.seats[index].counted) = (true, true);
            self.awaited -= 1;
        }
        Ok(())
    }

    /// Deals a frame's chunks into the recipients' frames, which leave as they fill. So a share
    /// costs one copy, and no allocation or system call of its own. Returns whether the upload is whole.
    fn relay(&mut self, sender: usize, body: &[u8]) -> Result<bool, Error> {
        let (plan, others) = (self.plan.clone(), self.seats.len() - 1);
        let [due_stripe, first] = self.seats[sender].cursor;
        let out_of_order =
            || Error::Protocol("its shares are out of order, repeated or malformed".into());
        let stripe = plan.stripes.get(due_stripe).ok_or_else(out_of_order)?;
        let due = [due_stripe, first].map(|n| (n as u32).to_le_bytes());
        let chunks = body
            .strip_prefix(due.as_flattened())
            .ok_or_else(out_of_order)?;
        let (chunk_len, count) = (stripe.chunk_len(), chunks.len() / stripe.chunk_len());
        if count == 0 || count * chunk_len + SHARES_HEADER != body.len() || first + count > others {
            return Err(out_of_order());
        }
        // Small updates get frames no larger than all that one recipient can be sent.
        let most = others as u64
            * (plan.stripes.sealed_bytes() + (plan.stripes.count() * RECORD_HEADER) as u64);
        let capacity = most.min(plan.frame_bytes() as u64) as usize;
        for (ordinal, chunk) in (first..).zip(chunks.chunks_exact(chunk_len)) {
            let recipient = ordinal + usize::from(ordinal >= sender);
            if self.seats[recipient].relay.len() + RECORD_HEADER + chunk_len
                > HEADER_BYTES + capacity
            {
                self.flush(recipient);
            }
            let seat = &mut self.seats[recipient];
            if seat.peer.is_some() {
                if seat.relay.is_empty() {
                    seat.relay = wire::begin(Kind::Relay, self.id, capacity);
                }
                seat.relay.extend_from_slice(&(sender as u32).to_le_bytes());
                seat.relay.extend_from_slice(chunk);
            }
        }
        let stripe_done = first + count == others;
        self.seats[sender].cursor = if stripe_done {
            [due_stripe + 1, 0]
        } else {
            [due_stripe, first + count]
        };
        Ok(stripe_done && stripe.last)
    }

    fn flush(&mut self, recipient: usize) {
        let seat = &mut self.seats[recipient];
        if let Some(peer) = seat.peer.filter(|_| !seat.relay.is_empty()) {
            let frame = wire::finish(Kind::Relay, std::mem::take(&mut seat.relay));
            self.transmit(Transmit::Relay(peer, frame.into()));
        }
    }

    pub(super) fn announce_survivors(&mut self) {
        (0..self.seats.len()).for_each(|recipient| self.flush(recipient));
        let counted: Vec<bool> = self.seats.iter().map(|seat| seat.counted).collect();
        self.broadcast(Survivors::new(&counted).to_frame(self.id));
        self.enter(if self.plan.is_roster_mode() {
            Phase::Confirmation
        } else {
            Phase::SumShares
        });
    }

    pub(super) fn deliver_confirmations(&mut self) {
        let tags: Vec<Vec<u8>> = self
            .seats
            .iter_mut()
            .map(|seat| std::mem::take(&mut seat.reply))
            .collect();
        for recipient in 0..tags.len() {
            let Some(peer) = self.seats[recipient].peer else {
                continue;
            };
            let mut frame = wire::begin(
                Kind::Confirmations,
                self.id,
                tags.len() * (RECORD_HEADER + TAG_BYTES),
            );
            for (sender, tags) in tags
                .iter()
                .enumerate()
                .filter(|(sender, _)| *sender != recipient)
            {
                if let Some(tag) = tags.as_chunks::<TAG_BYTES>().0.get(recipient) {
                    frame.extend_from_slice(&(sender as u32).to_le_bytes());
                    frame.extend_from_slice(tag);
                }
            }
            self.transmit(Transmit::Send(
                peer,
                wire::finish(Kind::Confirmations, frame).into(),
            ));
        }
        self.enter(Phase::SumShares);
    }

    /// Hands over the sum-shares, once, in [`Phase::Reconstruction`].
    pub fn take_sum_shares(&mut self) -> Option<SumShares> {
        let ready = self.phase == Phase::Reconstruction;
        let delivered = self
            .seats
            .iter_mut()
            .filter(|seat| ready && !seat.reply.is_empty());
        let (positions, shares): (Vec<_>, Vec<_>) = delivered
            .map(|seat| (seat.position, std::mem::take(&mut seat.reply)))
            .unzip();
        if shares.is_empty() {
            return None;
        }
        self.report.erased = (0..self.plan.clients())
            .filter(|p| positions.binary_search(p).is_err())
            .collect();
        let included = self
            .seats
            .iter()
            .filter(|seat| seat.counted)
            .map(|seat| seat.rounding)
            .collect();
        Some(SumShares {
            plan: self.plan.clone(),
            transcript: self.transcript,
            included,
            positions,
            shares,
        })
    }
}
