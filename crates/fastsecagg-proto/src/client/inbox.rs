//! The shares that a client holds, its own among them. They are kept by sender, because which
//! senders count is not known until Round 1 ends.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use fastsecagg_tensor::memory::Buffer;

use super::peers::Peers;
use crate::crypto::{ShareKey, Wiped, wipe};
use crate::error::ensure;
use crate::stripes::{RECORD_HEADER, Stripe};
use crate::{Error, Plan, parallel};

/// A small inbox's memory, wiped, which a client keeps for its next aggregation.
pub(super) type Spare = Arc<Mutex<Option<Buffer>>>;

pub(super) struct Inbox {
    /// Every member's text for the first stripe, then for the second, and so on.
    texts: Buffer,
    spare: Spare,
    senders: Vec<Sender>,
    large: bool,
}

#[derive(Clone, Default)]
struct Sender {
    key: Option<ShareKey>,
    /// The stripes that have come from it.
    stripes: usize,
    /// Whether one of its chunks did not open. That matters only if it ends up in C1.
    garbled: bool,
}

/// A chunk that is due, and not yet opened.
pub(super) struct Sealed<'a> {
    sender: usize,
    stripe: usize,
    place: Range<usize>,
    bytes: &'a [u8],
}

impl Inbox {
    pub fn new(plan: &Plan, peers: &Peers, spare: &Spare) -> Result<Self, Error> {
        let size = plan.stripes.share_bytes() * plan.clients();
        let kept = spare
            .lock()
            .ok()
            .and_then(|mut spare| spare.take())
            .filter(|kept| kept.len() == size);
        let texts = kept.map_or_else(|| Buffer::new(size), Ok).map_err(|error| {
            Error::Policy(format!(
                "this client has no room for {size} bytes of shares ({error}); give it more memory"
            ))
        })?;
        Ok(Self {
            texts,
            spare: spare.clone(),
            senders: vec![Sender::default(); peers.members.len()],
            large: plan.is_large(),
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
        &mut self.texts[place]
    }

    /// Lists the chunks in the body of a `Relay` frame. [`Inbox::open`] must follow.
    pub fn file<'a>(
        &mut self,
        plan: &Plan,
        peers: &Peers,
        mut body: &'a [u8],
        sealed: &mut Vec<Sealed<'a>>,
    ) -> Result<(), Error> {
        let malformed = || {
            Error::Protocol("a Relay message is malformed, or has a share that is not due".into())
        };
        loop {
            let (index, rest) = body
                .split_first_chunk::<RECORD_HEADER>()
                .ok_or_else(malformed)?;
            let index = u32::from_le_bytes(*index) as usize;
            let sender = self
                .senders
                .get_mut(index)
                .filter(|_| index != peers.me)
                .ok_or_else(malformed)?;
            let stripe = plan.stripes.get(sender.stripes).ok_or_else(malformed)?;
            let (chunk, rest) = rest
                .split_at_checked(stripe.chunk_len())
                .ok_or_else(malformed)?;
            let (salt, bytes) = chunk.split_at(stripe.salt_len());
            sender
                .key
                .get_or_insert_with(|| peers.share_key([index, peers.me], salt));
            sender.stripes += 1;
            sealed.push(Sealed {
                sender: index,
                stripe: stripe.index,
                place: self.place(&stripe, index),
                bytes,
            });
            body = rest;
            if body.is_empty() {
                return Ok(());
            }
        }
    }

    /// Decrypts chunks straight into their places, and notes the senders of those that do not open.
    pub fn open(&mut self, plan: &Plan, mut sealed: Vec<Sealed<'_>>) {
        sealed.sort_unstable_by_key(|chunk| chunk.place.start);
        let (mut rest, mut passed) = (&mut self.texts[..], 0);
        let jobs = sealed.iter().map(|chunk| {
            let (text, after) = std::mem::take(&mut rest)[chunk.place.start - passed..]
                .split_at_mut(chunk.place.len());
            (rest, passed) = (after, chunk.place.end);
            (chunk, text)
        });
        let open = |(chunk, text): (&Sealed<'_>, &mut [u8])| {
            let (key, last) = (
                self.senders[chunk.sender].key.as_ref(),
                chunk.stripe + 1 == plan.stripes.count(),
            );
            (!key.is_some_and(|key| key.open(chunk.stripe, last, chunk.bytes, text)))
                .then_some(chunk.sender)
        };
        let culprits = parallel::map(self.large, jobs.collect(), open);
        for sender in culprits.into_iter().flatten() {
            self.senders[sender].garbled = true;
        }
    }

    /// The sum of the shares of exactly the survivors, of whom this client is one.
    pub fn sum(
        mut self,
        plan: &Plan,
        peers: &Peers,
        survivors: &[bool],
    ) -> Result<Wiped<u8>, Error> {
        let counted: Vec<usize> = (0..survivors.len())
            .filter(|&index| survivors[index])
            .collect();
        for &index in counted.iter().filter(|&&index| index != peers.me) {
            if self.senders[index].garbled {
                return Err(peers.blame(index));
            }
            let (whole, name) = (
                self.senders[index].stripes == plan.stripes.count(),
                &peers.members[index].name,
            );
            ensure!(
                whole,
                Protocol,
                "the server counts {name:?} but has not delivered all of its share"
            );
        }
        let mut total = Wiped::zeroed(plan.stripes.share_bytes());
        let (mut sums, mut texts) = (&mut total[..], &mut self.texts[..]);
        let jobs = plan.stripes.iter().filter_map(|stripe| {
            let size = stripe.bytes.len();
            Some((
                stripe,
                texts.split_off_mut(..size * survivors.len())?,
                sums.split_off_mut(..size)?,
            ))
        });
        let add = |(stripe, texts, out): (Stripe<'_>, &mut [u8], &mut [u8])| {
            for (scheme, part) in stripe.parts() {
                let shares: Vec<&[u8]> = counted
                    .iter()
                    .map(|index| &texts[index * out.len()..][part.clone()])
                    .collect();
                let sums = scheme
                    .field()
                    .sum_packed(&shares, stripe.blocks)
                    .map_err(|bad| peers.blame(counted[bad]))?;
                out[part].copy_from_slice(&Wiped::from(scheme.field().pack(&Wiped::from(sums))?));
            }
            // Wiping costs little now, while the stripe is in the cache.
            wipe(texts);
            Ok(())
        };
        parallel::map(self.large, jobs.collect(), add)
            .into_iter()
            .collect::<Result<(), Error>>()?;
        self.senders.clear();
        Ok(total)
    }
}

/// A successful sum has wiped the texts already, and has forgotten the senders.
impl Drop for Inbox {
    fn drop(&mut self) {
        if !self.senders.is_empty() {
            wipe(&mut self.texts);
        }
        if let (false, Ok(mut spare), Ok(nothing)) = (self.large, self.spare.lock(), Buffer::new(0))
        {
            *spare = Some(std::mem::replace(&mut self.texts, nothing));
        }
    }
}
