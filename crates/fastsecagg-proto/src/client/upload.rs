//! Round 1 on the client: encode, share, pack and seal, one stripe at a time.

use std::sync::atomic::{AtomicUsize, Ordering};

use fastsecagg_tensor::codec::Input;
use rand::{CryptoRng, RngExt};
use zeroize::Zeroizing;

use super::Offer;
use super::inbox::Inbox;
use super::peers::Peers;
use crate::crypto::{Keystream, SALT_BYTES, ShareKey, Wiped};
use crate::stripes::{SHARES_HEADER, Stripe};
use crate::wire::{self, HEADER_BYTES, Kind};
use crate::{Error, parallel};

/// What each core makes in one step of a large upload.
const STEP_BYTES_PER_CORE: usize = 3 << 20;

/// Each adds a few megabytes of frames in flight, and no link is fast enough to need more.
const MOST_CORES: usize = 4;

pub(super) struct Upload {
    source: Source,
    next_stripe: usize,
    /// One buffer of field elements for each core.
    scratch: Vec<Wiped<u32>>,
}

struct Source {
    input: Input,
    seed: Zeroizing<[u8; 32]>,
    salt: [u8; SALT_BYTES],
    /// For everyone else, in the order of the key list.
    keys: Vec<ShareKey>,
}

impl Upload {
    /// Draws the salt and the seed of the masks only now, so that a session that is suspended
    /// after Round 0 and resumed twice still repeats neither.
    pub fn new(offer: &Offer, peers: &Peers, input: Input, rng: &mut impl CryptoRng) -> Self {
        let (seed, salt): (_, [u8; SALT_BYTES]) = (Zeroizing::new(rng.random()), rng.random());
        let keys = peers
            .others()
            .map(|other| peers.share_key([peers.me, other], &salt))
            .collect();
        let cores = if offer.plan.is_large() {
            rayon::current_num_threads().min(MOST_CORES)
        } else {
            1
        };
        let scratch = (0..cores).map(|_| Wiped::default()).collect();
        Self {
            source: Source {
                input,
                seed,
                salt,
                keys,
            },
            next_stripe: 0,
            scratch,
        }
    }

    pub fn is_finished(&self, offer: &Offer) -> bool {
        self.next_stripe == offer.plan.stripes.count()
    }

    /// The frames of the next stripes. This client's own chunks go to its inbox.
    pub fn step(
        &mut self,
        offer: &Offer,
        peers: &Peers,
        inbox: &mut Inbox,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let (stripes, cores) = (&offer.plan.stripes, self.scratch.len());
        let count = if cores > 1 {
            cores * STEP_BYTES_PER_CORE.div_ceil(stripes.longest_chunk() * peers.members.len())
        } else {
            1
        };
        let next = AtomicUsize::new(self.next_stripe);
        self.next_stripe = stripes.count().min(self.next_stripe + count);
        // Each core takes stripes as it becomes free, and keeps its own buffer warm.
        let work = |scratch: &mut Wiped<u32>| {
            let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            let taken =
                indices.map_while(|index| stripes.get(index).filter(|_| index < self.next_stripe));
            taken
                .map(|stripe| (self.source.share(offer, peers, &stripe, scratch), stripe))
                .collect::<Vec<_>>()
        };
        let mut shared: Vec<_> = parallel::map(true, self.scratch.iter_mut().collect(), work)
            .into_iter()
            .flatten()
            .collect();
        shared.sort_by_key(|(_, stripe)| stripe.index);
        let mut frames = Vec::new();
        for (result, stripe) in shared {
            let (own, sealed) = result?;
            inbox.own_text(peers, &stripe).copy_from_slice(&own);
            frames.extend(sealed);
        }
        Ok(frames)
    }
}

impl Source {
    /// Returns this client's own chunk, and the frames with everyone else's.
    fn share(
        &self,
        offer: &Offer,
        peers: &Peers,
        stripe: &Stripe<'_>,
        scratch: &mut Wiped<u32>,
    ) -> Result<(Wiped<u8>, Vec<Vec<u8>>), Error> {
        let (plan, fields) = (&offer.plan, &stripe.section.fields);
        let mut rng = Keystream::new(&self.seed, stripe.index as u64);
        if scratch.len() < fields.len() * stripe.secrets {
            *scratch = Wiped::zeroed(fields.len() * stripe.secrets);
        }
        let mut residues: Vec<&mut [u32]> = scratch
            .chunks_exact_mut(stripe.secrets)
            .take(fields.len())
            .collect();
        plan.codec.encode(
            &self.input,
            stripe.place.clone(),
            fields,
            &mut rng,
            &mut residues,
        );

        let (chunk_len, salt_len) = (stripe.chunk_len(), stripe.salt_len());
        let per_frame = (plan.frame_bytes() - SHARES_HEADER) / chunk_len;
        let blank_frame = |first: usize| {
            let body = SHARES_HEADER + per_frame.min(self.keys.len() - first) * chunk_len;
            let mut frame = wire::begin(Kind::Shares, offer.id, body);
            frame.extend(
                [stripe.index, first]
                    .iter()
                    .flat_map(|&n| (n as u32).to_le_bytes()),
            );
            frame.resize(HEADER_BYTES + body, 0);
            wire::finish(Kind::Shares, frame)
        };
        let mut frames: Vec<Vec<u8>> = (0..self.keys.len())
            .step_by(per_frame)
            .map(blank_frame)
            .collect();
        let bodies = frames
            .iter_mut()
            .map(|frame| &mut frame[HEADER_BYTES + SHARES_HEADER..]);
        let mut chunks: Vec<&mut [u8]> = bodies
            .flat_map(|body| body.chunks_exact_mut(chunk_len))
            .collect();
        let mut own = Wiped::zeroed(stripe.bytes.len());

        // Shares are packed straight into the frames, and encrypted where they lie.
        for ((scheme, part), secrets) in stripe.parts().zip(residues) {
            let checks = stripe.checks(scheme.field(), &peers.transcript, secrets);
            secrets[stripe.place.1.len()..].copy_from_slice(&checks);
            let texts = chunks
                .iter_mut()
                .map(|chunk| &mut chunk[salt_len..])
                .chain([&mut own[..]]);
            let positions = peers
                .others()
                .chain([peers.me])
                .map(|index| peers.members[index].position);
            let mut outputs: Vec<_> = positions
                .zip(texts.map(|text| &mut text[part.clone()]))
                .collect();
            scheme.share_packed(secrets, &mut rng, &mut outputs)?;
        }
        for (chunk, key) in chunks.into_iter().zip(&self.keys) {
            chunk[..salt_len].copy_from_slice(&self.salt[..salt_len]);
            key.seal(stripe.index, stripe.last, &mut chunk[salt_len..]);
        }
        Ok((own, frames))
    }
}
