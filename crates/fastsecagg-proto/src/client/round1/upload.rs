//! From the update to sealed shares, one stripe at a time: encode, append checks, share, seal.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use fastsecagg_tensor::codec::Input;
use rand::{CryptoRng, RngExt};
use zeroize::Zeroizing;

use super::Peers;
use crate::crypto::{Keystream, SALT_BYTES, ShareKey, Wiped};
use crate::plan::Parameters;
use crate::stripes::Stripe;
use crate::wire::{self, HEADER_BYTES, Kind, SHARES_HEADER_BYTES};
use crate::{Error, Offer, parallel};

/// What each core makes in one step of a large upload.
const STEP_BYTES_PER_CORE: usize = 3 << 20;
/// Each adds a few megabytes of frames in flight, and no link is fast enough to need more.
const MOST_CORES: usize = 4;

pub(super) struct Upload {
    dealer: Dealer,
    unshared: Range<usize>,
    /// One buffer of field elements for each core.
    scratch: Vec<Wiped<u32>>,
}

/// The secrets of one upload.
struct Dealer {
    input: Input,
    /// Of the masks and the rounding noise. Each stripe has its own stream of it.
    seed: Zeroizing<[u8; 32]>,
    salt: [u8; SALT_BYTES],
    /// For everyone else, in the order of the key list.
    keys: Vec<ShareKey>,
}

pub(super) struct SharedStripe<'a> {
    pub stripe: Stripe<'a>,
    /// This client's own share, which it keeps.
    pub own_text: Wiped<u8>,
    /// Everyone else's, sealed.
    pub frames: Vec<Vec<u8>>,
}

impl Upload {
    /// Draws the salt and the seed of the masks only now, so that a session that is suspended
    /// after Round 0 and resumed twice still repeats neither.
    pub fn new(
        parameters: &Parameters,
        peers: &Peers,
        input: Input,
        rng: &mut impl CryptoRng,
    ) -> Self {
        let seed = Zeroizing::new(rng.random());
        let salt: [u8; SALT_BYTES] = rng.random();
        let keys = peers
            .others()
            .map(|other| peers.key_to(other, &salt))
            .collect();
        let cores = if parameters.is_large() {
            rayon::current_num_threads().min(MOST_CORES)
        } else {
            1
        };
        Self {
            dealer: Dealer {
                input,
                seed,
                salt,
                keys,
            },
            unshared: 0..parameters.stripes.count(),
            scratch: (0..cores).map(|_| Wiped::default()).collect(),
        }
    }

    pub fn is_finished(&self) -> bool {
        self.unshared.is_empty()
    }

    /// Shares the next stripes, and returns them in order.
    pub fn step<'a>(
        &mut self,
        offer: &'a Offer,
        peers: &Peers,
    ) -> Result<Vec<SharedStripe<'a>>, Error> {
        let stripes = &offer.parameters().stripes;
        let stripe_bytes = stripes.longest_chunk() * peers.members.len();
        let count = match self.scratch.len() {
            1 => 1,
            cores => cores * STEP_BYTES_PER_CORE.div_ceil(stripe_bytes),
        };
        let next = AtomicUsize::new(self.unshared.start);
        let end = self.unshared.end.min(self.unshared.start + count);
        self.unshared.start = end;

        // Each core takes stripes as it becomes free, and keeps its own buffer warm.
        let work = |scratch: &mut Wiped<u32>| {
            let mut shared = Vec::new();
            while let Some(stripe) = stripes.get(next.fetch_add(1, Ordering::Relaxed))
                && stripe.index < end
            {
                shared.push(self.dealer.share(offer, peers, stripe, scratch)?);
            }
            Ok::<_, Error>(shared)
        };
        let mut shared = Vec::new();
        for of_one_core in parallel::map(true, self.scratch.iter_mut().collect(), work) {
            shared.extend(of_one_core?);
        }
        shared.sort_by_key(|shared| shared.stripe.index);
        Ok(shared)
    }
}

impl Dealer {
    fn share<'a>(
        &self,
        offer: &Offer,
        peers: &Peers,
        stripe: Stripe<'a>,
        scratch: &mut Wiped<u32>,
    ) -> Result<SharedStripe<'a>, Error> {
        let mut rng = Keystream::new(&self.seed, stripe.index as u64);

        // Encode: the stripe's values as integers, modulo each prime.
        let fields = &stripe.section.fields;
        let elements = fields.len() * stripe.secrets;
        if scratch.len() < elements {
            *scratch = Wiped::zeroed(elements);
        }
        let mut residues: Vec<_> = scratch[..elements]
            .chunks_exact_mut(stripe.secrets)
            .collect();
        let codec = &offer.parameters().codec;
        codec.encode(&self.input, &stripe.slice, fields, &mut rng, &mut residues);

        // Shares are packed straight into the frames, and then encrypted where they lie.
        let mut frames = blank_frames(offer, &stripe, self.keys.len());
        let mut chunks = Vec::with_capacity(self.keys.len());
        for frame in &mut frames {
            let body = &mut frame[HEADER_BYTES + SHARES_HEADER_BYTES..];
            chunks.extend(body.chunks_exact_mut(stripe.chunk_len()));
        }
        let mut own_text = Wiped::zeroed(stripe.bytes.len());
        let salt_len = stripe.salt_len();

        // Append the checks, and share.
        for (part, secrets) in stripe.parts().zip(residues) {
            let checks = stripe.checks(part.scheme.field(), &peers.transcript, secrets);
            secrets[stripe.value_count()..].copy_from_slice(&checks);

            let mut outputs = Vec::with_capacity(peers.members.len());
            for (other, chunk) in peers.others().zip(&mut chunks) {
                let text = &mut chunk[salt_len..];
                outputs.push((peers.members[other].position, &mut text[part.bytes.clone()]));
            }
            outputs.push((peers.members[peers.me].position, &mut own_text[part.bytes]));
            part.scheme.share_packed(secrets, &mut rng, &mut outputs)?;
        }

        // Seal.
        for (chunk, key) in chunks.into_iter().zip(&self.keys) {
            let (salt, text) = chunk.split_at_mut(salt_len);
            salt.copy_from_slice(&self.salt[..salt_len]);
            key.seal(stripe.label(), text);
        }
        Ok(SharedStripe {
            stripe,
            own_text,
            frames,
        })
    }
}

/// `Shares` frames with room for this many chunks of a stripe.
fn blank_frames(offer: &Offer, stripe: &Stripe<'_>, recipients: usize) -> Vec<Vec<u8>> {
    // At least 1, by check A1.
    let per_frame = (offer.parameters().frame_bytes() - SHARES_HEADER_BYTES) / stripe.chunk_len();
    let mut frames = Vec::new();
    for first in (0..recipients).step_by(per_frame) {
        let body = SHARES_HEADER_BYTES + per_frame.min(recipients - first) * stripe.chunk_len();
        let mut frame = wire::begin(Kind::Shares, offer.id, body);
        frame.extend((stripe.index as u32).to_le_bytes());
        frame.extend((first as u32).to_le_bytes());
        frame.resize(HEADER_BYTES + body, 0);
        frames.push(wire::finish(Kind::Shares, frame));
    }
    frames
}
