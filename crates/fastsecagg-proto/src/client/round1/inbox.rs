//! Check C, and the shares that a client holds, its own among them. They are kept by sender,
//! because which senders count is not known until Round 1 ends.

use std::ops::Range;

use super::Peers;
use super::texts::{Spare, Texts};
use crate::crypto::{ChunkLabel, ShareKey};
use crate::plan::Parameters;
use crate::stripes::Stripe;
use crate::wire::{Frame, SENDER_BYTES};
use crate::{Error, parallel};

pub(in crate::client) struct Inbox {
    /// Every member's text for the first stripe, then for the second, and so on.
    pub texts: Texts,
    /// By index in the key list. This client's own entry is unused.
    pub senders: Vec<Sender>,
}

#[derive(Clone, Default)]
pub(in crate::client) struct Sender {
    /// Known from its first chunk, which has its salt.
    key: Option<ShareKey>,
    /// The stripes that have come from it.
    pub stripes: usize,
    /// Whether one of its chunks did not open. That matters only if it ends up in C1.
    pub garbled: bool,
}

/// A chunk that is due, and not yet opened.
struct Sealed<'a> {
    sender: usize,
    label: ChunkLabel,
    /// Where its text goes.
    place: Range<usize>,
    bytes: &'a [u8],
}

struct Opening<'a> {
    chunk: Sealed<'a>,
    text: &'a mut [u8],
}

impl Inbox {
    pub fn new(parameters: &Parameters, peers: &Peers, spare: &Spare) -> Result<Self, Error> {
        // Sized for N, so that it can be used again whatever C0 is. Only the first |C0| shares'
        // worth is ever written, and that is what summing wipes.
        Ok(Self {
            texts: spare.take(parameters.stripes.share_bytes() * parameters.clients())?,
            senders: vec![Sender::default(); peers.members.len()],
        })
    }

    /// Whether nothing has come from anyone else.
    pub fn is_empty(&self) -> bool {
        self.senders.iter().all(|sender| sender.stripes == 0)
    }

    fn place(&self, stripe: &Stripe<'_>, member: usize) -> Range<usize> {
        let start = stripe.bytes.start * self.senders.len() + member * stripe.bytes.len();
        start..start + stripe.bytes.len()
    }

    pub fn own_text(&mut self, peers: &Peers, stripe: &Stripe<'_>) -> &mut [u8] {
        let place = self.place(stripe, peers.me);
        &mut self.texts.buffer[place]
    }

    pub(super) fn receive(
        &mut self,
        parameters: &Parameters,
        peers: &Peers,
        frames: &[Frame<'_>],
    ) -> Result<(), Error> {
        let mut chunks = Vec::new();
        for frame in frames {
            let mut records = frame.body;
            loop {
                let chunk = self
                    .next_chunk(parameters, peers, &mut records)
                    .ok_or_else(|| {
                        Error::Protocol(
                            "a Relay message is malformed, or has a share that is not due".into(),
                        )
                    })?;
                chunks.push(chunk);
                if records.is_empty() {
                    break;
                }
            }
        }
        self.open(chunks, parameters.is_large());
        Ok(())
    }

    /// Check C: the sender is another member, and has a stripe left to send. A chunk does not say
    /// which stripe it is. It is opened as the next one, so any other order fails its tag.
    fn next_chunk<'a>(
        &mut self,
        parameters: &Parameters,
        peers: &Peers,
        records: &mut &'a [u8],
    ) -> Option<Sealed<'a>> {
        let index =
            u32::from_le_bytes(records.split_off(..SENDER_BYTES)?.try_into().ok()?) as usize;
        if index == peers.me {
            return None;
        }
        let sender = self.senders.get_mut(index)?;
        let stripe = parameters.stripes.get(sender.stripes)?;
        let (salt, bytes) = records
            .split_off(..stripe.chunk_len())?
            .split_at(stripe.salt_len());
        sender
            .key
            .get_or_insert_with(|| peers.key_from(index, salt));
        sender.stripes += 1;
        Some(Sealed {
            sender: index,
            label: stripe.label(),
            place: self.place(&stripe, index),
            bytes,
        })
    }

    /// Decrypts chunks straight into their places, and notes the senders of those that do not open.
    fn open(&mut self, mut chunks: Vec<Sealed<'_>>, on_several_cores: bool) {
        // No two places overlap, so in rising order each can be cut off the front of the rest.
        chunks.sort_unstable_by_key(|chunk| chunk.place.start);
        let mut rest = &mut self.texts.buffer[..];
        let mut rest_start = 0;
        let mut openings = Vec::with_capacity(chunks.len());
        for chunk in chunks {
            let (text, after) =
                rest[chunk.place.start - rest_start..].split_at_mut(chunk.place.len());
            rest = after;
            rest_start = chunk.place.end;
            openings.push(Opening { chunk, text });
        }

        let culprit = |Opening { chunk, text }| {
            let key = self.senders[chunk.sender].key.as_ref();
            let authentic = key.is_some_and(|key| key.open(chunk.label, chunk.bytes, text));
            (!authentic).then_some(chunk.sender)
        };
        for sender in parallel::map(on_several_cores, openings, culprit)
            .into_iter()
            .flatten()
        {
            self.senders[sender].garbled = true;
        }
    }
}
