//! The shares that a client receives. They are kept by sender, because which senders count is not
//! known until Round 1 ends.

use std::ops::Range;

use super::peers::Peers;
use crate::crypto::{ShareKey, Wiped};
use crate::error::ensure;
use crate::stripes::{RECORD_HEADER, Stripe};
use crate::wire::HEADER_BYTES;
use crate::{Error, Plan, parallel};

/// Relay frames stay as they came and are decrypted in place, so a share is never copied.
/// Every byte in them is an expected chunk, which bounds the memory at about one upload.
pub(super) struct Inbox {
    frames: Vec<Wiped<u8>>,
    senders: Vec<Sender>,
    /// The chunks of the last frames, which are still encrypted.
    sealed: Vec<Vec<Sealed>>,
}

#[derive(Default)]
struct Sender {
    key: Option<ShareKey>,
    /// The frame and the offset of each chunk's text, by stripe.
    chunks: Vec<(u32, u32)>,
}

struct Sealed {
    sender: usize,
    stripe: usize,
    place: Range<usize>,
}

impl Inbox {
    pub fn new(peers: &Peers) -> Self {
        let senders = peers.members.iter().map(|_| Sender::default()).collect();
        Self { frames: Vec::new(), senders, sealed: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// Files the chunks of a `Relay` frame. [`Inbox::open`] must follow before they are used.
    pub fn file(&mut self, plan: &Plan, peers: &Peers, frame: Vec<u8>) -> Result<(), Error> {
        let malformed = || {
            Error::Protocol("a Relay message is malformed, or has a share that is not due".into())
        };
        let (mut offset, mut sealed) = (HEADER_BYTES, Vec::new());
        while offset < frame.len() || sealed.is_empty() {
            let index =
                u32::from_le_bytes(*frame[offset..].first_chunk().ok_or_else(malformed)?) as usize;
            let sender =
                self.senders.get_mut(index).filter(|_| index != peers.me).ok_or_else(malformed)?;
            let stripe = plan.stripes.get(sender.chunks.len()).ok_or_else(malformed)?;
            let start = offset + RECORD_HEADER;
            let (text, end) = (start + stripe.salt_len(), start + stripe.chunk_len());
            if end > frame.len() {
                return Err(malformed());
            }
            sender
                .key
                .get_or_insert_with(|| peers.share_key([index, peers.me], &frame[start..text]));
            sender.chunks.push((self.frames.len() as u32, text as u32));
            sealed.push(Sealed { sender: index, stripe: stripe.index, place: text..end });
            offset = end;
        }
        self.frames.push(frame.into());
        self.sealed.push(sealed);
        Ok(())
    }

    /// Decrypts what has been filed since the last call.
    pub fn open(&mut self, plan: &Plan, peers: &Peers) -> Result<(), Error> {
        let first = self.frames.len() - self.sealed.len();
        let jobs: Vec<_> = self.frames[first..].iter_mut().zip(self.sealed.drain(..)).collect();
        let open = |(frame, chunks): (&mut Wiped<u8>, Vec<Sealed>)| {
            chunks.into_iter().try_for_each(|Sealed { sender, stripe, place }| {
                let (key, last) =
                    (self.senders[sender].key.as_ref(), stripe + 1 == plan.stripes.count());
                let opened = key.is_some_and(|key| key.open(stripe, last, &mut frame[place]));
                if opened { Ok(()) } else { Err(peers.blame(sender)) }
            })
        };
        parallel::map(plan.is_large(), jobs, open).into_iter().collect()
    }

    /// The sum of the shares of exactly the survivors, of whom this client is one.
    pub fn sum(
        mut self,
        plan: &Plan,
        peers: &Peers,
        own_share: &[u8],
        survivors: &[bool],
    ) -> Result<Wiped<u8>, Error> {
        self.open(plan, peers)?;
        let senders: Vec<usize> = peers.others().filter(|&index| survivors[index]).collect();
        for &index in &senders {
            let whole = self.senders[index].chunks.len() == plan.stripes.count();
            let name = &peers.members[index].name;
            ensure!(
                whole,
                Protocol,
                "the server counts {name:?} but has not delivered all of its share"
            );
        }
        let mut total = Wiped::zeroed(own_share.len());
        let mut rest = &mut total[..];
        let jobs: Vec<_> = (plan.stripes.iter())
            .filter_map(|stripe| rest.split_off_mut(..stripe.bytes.len()).map(|out| (stripe, out)))
            .collect();
        let add = |(stripe, out): (Stripe<'_>, &mut [u8])| {
            let text = |&index: &usize| {
                let (frame, offset) = self.senders[index].chunks[stripe.index];
                &self.frames[frame as usize][offset as usize..]
            };
            for (scheme, part) in stripe.parts() {
                let texts = senders.iter().map(text).chain([&own_share[stripe.bytes.clone()]]);
                let shares: Vec<&[u8]> = texts.map(|text| &text[part.clone()]).collect();
                let sums = scheme.field().sum_packed(&shares, stripe.blocks).map(Wiped::from);
                let sums =
                    sums.map_err(|bad| peers.blame(senders.get(bad).copied().unwrap_or(peers.me)))?;
                out[part].copy_from_slice(&Wiped::from(scheme.field().pack(&sums)?));
            }
            Ok(())
        };
        parallel::map(plan.is_large(), jobs, add).into_iter().collect::<Result<(), Error>>()?;
        parallel::map(plan.is_large(), self.frames, drop);
        Ok(total)
    }
}
