//! Round 2 on the client: return the sum of the shares. Section 5.2 of `proto-spec.md`.
//!
//! - **Receives** `Survivors`, which is the set C1, and in roster mode then `Confirmations`.
//! - **Checks** the set (D1), its members' shares (D2, D3), and that a quorum saw the same set (E,
//!   in [`confirm`]).
//! - **Sends** `Confirm` in roster mode, and one `SumShare`.

mod confirm;

use super::Seat;
use super::result::Released;
use super::round1::{Holding, Inbox, Peers};
use crate::crypto::{Wiped, wipe};
use crate::error::ensure;
use crate::plan::Parameters;
use crate::stripes::Stripe;
use crate::wire::{self, Frame, Kind, Survivors};
use crate::{Error, parallel};
pub(super) use confirm::Ballot;

/// A sum of shares that has not left the client.
pub(super) struct SumShare {
    pub bytes: Wiped<u8>,
    /// The names of C1.
    pub included: Vec<String>,
}

/// A roster member that has vouched for C1, and waits to hear the same from the others.
pub(super) struct Confirming {
    pub ballot: Ballot,
    pub sum_share: SumShare,
}

/// How the survivor set leaves the client.
pub(super) enum Summed {
    Confirming(Confirming),
    Released(Released),
}

impl Holding {
    /// Consumes the shares, so a session sums for one set only.
    pub(super) fn on_survivors(self, seat: &mut Seat, frame: Frame<'_>) -> Result<Summed, Error> {
        let Self { peers, mut inbox } = self;
        let parameters = seat.offer.parameters();
        let set: Survivors = frame.read()?;
        let survivors = check_set(&set, &peers, parameters)?;
        check_shares(&survivors, &inbox, &peers, parameters)?;

        let sum_share = SumShare {
            bytes: sum(&survivors, &mut inbox, &peers, parameters)?,
            included: survivors
                .iter()
                .map(|&index| peers.members[index].name.clone())
                .collect(),
        };
        if !parameters.is_large() {
            seat.spare.keep(inbox.texts);
        }
        if seat.settings.roster().is_none() {
            return Ok(Summed::Released(sum_share.release(seat)));
        }
        let ballot = Ballot::cast(seat, &peers, &survivors, &set);
        Ok(Summed::Confirming(Confirming { ballot, sum_share }))
    }
}

impl Confirming {
    pub fn on_confirmations(self, seat: &mut Seat, frame: Frame<'_>) -> Result<Released, Error> {
        self.ballot
            .count(frame.body, seat.offer.parameters().quorum())?;
        Ok(self.sum_share.release(seat))
    }
}

impl SumShare {
    fn release(self, seat: &mut Seat) -> Released {
        let frame_bytes = seat.offer.parameters().frame_bytes();
        seat.outbox.extend(wire::parts(
            Kind::SumShare,
            seat.offer.id,
            0,
            &self.bytes,
            frame_bytes,
        ));
        Released::new(self.included)
    }
}

/// Check D1: C1 has at least `N - D` members, this client among them. Returns their indices.
fn check_set(set: &Survivors, peers: &Peers, parameters: &Parameters) -> Result<Vec<usize>, Error> {
    let Some(flags) = set
        .flags(peers.members.len())
        .filter(|flags| flags[peers.me])
    else {
        return Err(Error::Protocol(
            "the survivor set is malformed or lacks this client".into(),
        ));
    };
    let survivors: Vec<usize> = (0..flags.len()).filter(|&index| flags[index]).collect();
    ensure!(
        survivors.len() >= parameters.quorum(),
        Protocol,
        "the survivor set has {} clients, and {} are needed",
        survivors.len(),
        parameters.quorum()
    );
    Ok(survivors)
}

/// Check D2: every survivor's share has opened and is whole.
fn check_shares(
    survivors: &[usize],
    inbox: &Inbox,
    peers: &Peers,
    parameters: &Parameters,
) -> Result<(), Error> {
    for &index in survivors.iter().filter(|&&index| index != peers.me) {
        let sender = &inbox.senders[index];
        if sender.garbled {
            return Err(peers.blame(index));
        }
        ensure!(
            sender.stripes == parameters.stripes.count(),
            Protocol,
            "the server counts {:?} but has not delivered all of its share",
            peers.members[index].name
        );
    }
    Ok(())
}

/// One stripe of the sum.
struct Addition<'a> {
    stripe: Stripe<'a>,
    /// Every member's text, end to end.
    texts: &'a mut [u8],
    sum: &'a mut [u8],
}

/// The element-wise sum of the survivors' shares. It wipes the inbox.
fn sum(
    survivors: &[usize],
    inbox: &mut Inbox,
    peers: &Peers,
    parameters: &Parameters,
) -> Result<Wiped<u8>, Error> {
    let mut total = Wiped::zeroed(parameters.stripes.share_bytes());
    let mut later_sums = &mut total[..];
    let mut later_texts = &mut inbox.texts.buffer[..];
    let mut additions = Vec::new();
    for stripe in parameters.stripes.iter() {
        let (sum, sums_after) = later_sums.split_at_mut(stripe.bytes.len());
        let (texts, texts_after) = later_texts.split_at_mut(sum.len() * peers.members.len());
        later_sums = sums_after;
        later_texts = texts_after;
        additions.push(Addition { stripe, texts, sum });
    }
    let add = |addition: Addition<'_>| addition.run(survivors, peers);
    for added in parallel::map(parameters.is_large(), additions, add) {
        added?;
    }
    inbox.texts.holds_shares = false;
    Ok(total)
}

impl Addition<'_> {
    fn run(self, survivors: &[usize], peers: &Peers) -> Result<(), Error> {
        let text_len = self.sum.len();
        for part in self.stripe.parts() {
            let field = part.scheme.field();
            let share = |index: &usize| &self.texts[index * text_len..][part.bytes.clone()];
            let shares: Vec<&[u8]> = survivors.iter().map(share).collect();
            // Check D3: every element is below its prime.
            let elements = field.sum_packed(&shares, self.stripe.blocks);
            let elements = Wiped::from(elements.map_err(|bad| peers.blame(survivors[bad]))?);
            self.sum[part.bytes].copy_from_slice(&Wiped::from(field.pack(&elements)?));
        }
        // Wiping costs little now, while the stripe is in the cache.
        wipe(self.texts);
        Ok(())
    }
}
