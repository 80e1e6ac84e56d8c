//! How an update is cut into stripes. A stripe is shared, sealed, relayed, summed and decoded as a
//! unit; one recipient's part of it is a chunk.
//!
//! Each stripe ends in check values, which are linear in its other values and so survive the sum.
//! With exactly `D` dropouts the `packed` layout has no redundancy left, and they are then all
//! that tells a wrong sum-share from a right one.

use std::ops::Range;

use fastsecagg_tensor::codec::Codec;
use fastshare_core::{Field, Layout, Scheme};

use crate::Error;
use crate::crypto::{SALT_BYTES, TAG_BYTES, Transcript};
use crate::error::ensure;

/// The stripe and the first recipient, before the chunks of a `Shares` frame.
pub(crate) const SHARES_HEADER: usize = 8;
/// The sender, before each chunk of a `Relay` frame.
pub(crate) const RECORD_HEADER: usize = 4;
/// Small primes get several check values, of at least this many bits together.
const CHECK_BITS: u32 = 24;
/// The server takes primes above this even where the sum needs less.
///
/// A wrong element spoils one block, whose values lie up to 64 places apart, so the checks see a
/// polynomial in `r^64`. It has one root on average, which up to 64 points `r` share. So `c` checks
/// all miss with a chance of about `(64/q)^(c-1) / q`. That is 2^-26 for two checks and 16 bits,
/// and 1/17 for any number of checks modulo 17.
pub(crate) const LEAST_CHECKED_SPAN: u128 = 1 << 15;
const MAX_PRIMES: usize = 4;

/// The stripes are computed and never listed: an offer may claim billions of values.
pub(crate) struct Stripes {
    sections: Vec<Section>,
    count: usize,
    share_bytes: usize,
}

pub(crate) struct Section {
    pub fields: Vec<Field>,
    pub schemes: Vec<Scheme>,
    checks: usize,
    values: usize,
    /// Values in a full stripe.
    capacity: usize,
    first_stripe: usize,
    first_byte: usize,
}

pub(crate) struct Stripe<'a> {
    pub index: usize,
    pub last: bool,
    pub section: &'a Section,
    /// The section's index, and the values within it.
    pub place: (usize, Range<usize>),
    /// The values and their checks.
    pub secrets: usize,
    pub blocks: usize,
    /// Where its chunk's plaintext lies in a whole share.
    pub bytes: Range<usize>,
}

impl Section {
    fn plain_len(&self, values: usize) -> usize {
        let blocks = self.schemes[0].blocks(values + self.checks);
        self.fields
            .iter()
            .map(|field| field.packed_len(blocks))
            .sum()
    }
}

impl Stripes {
    pub fn new(
        codec: &Codec,
        layout: Layout,
        clients: usize,
        primes: &[Vec<u32>],
        blocks: usize,
    ) -> Result<Self, Error> {
        ensure!(
            primes.len() == codec.sections().len(),
            Settings,
            "each section needs its own list of primes"
        );
        let mut stripes = Self {
            sections: Vec::new(),
            count: 0,
            share_bytes: 0,
        };
        for (values, primes) in codec.sections().iter().zip(primes) {
            ensure!(
                (1..=MAX_PRIMES).contains(&primes.len())
                    && (1..primes.len()).all(|i| !primes[..i].contains(&primes[i]))
                    && primes
                        .iter()
                        .map(|&prime| u128::from(prime))
                        .product::<u128>()
                        > codec.span(values, clients),
                Settings,
                "a section needs up to {MAX_PRIMES} distinct primes whose product exceeds the span of its sum"
            );
            let fields = primes
                .iter()
                .map(|&prime| Field::new(prime))
                .collect::<Result<Vec<_>, _>>()?;
            let checks = fields
                .iter()
                .map(|field| CHECK_BITS.div_ceil(field.bits()))
                .fold(1, u32::max) as usize;
            let section = Section {
                schemes: fields
                    .iter()
                    .map(|&field| Scheme::new(layout, field))
                    .collect::<Result<_, _>>()?,
                values: values.count(),
                capacity: layout.secrets() * blocks - checks,
                first_stripe: stripes.count,
                first_byte: stripes.share_bytes,
                fields,
                checks,
            };
            let (full, rest) = (
                section.values / section.capacity,
                section.values % section.capacity,
            );
            stripes.count += full + usize::from(rest > 0);
            stripes.share_bytes += full * section.plain_len(section.capacity);
            stripes.share_bytes += if rest > 0 { section.plain_len(rest) } else { 0 };
            stripes.sections.push(section);
        }
        Ok(stripes)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn share_bytes(&self) -> usize {
        self.share_bytes
    }

    /// All the chunks from one sender to one recipient.
    pub fn sealed_bytes(&self) -> u64 {
        (SALT_BYTES + self.share_bytes + self.count * TAG_BYTES) as u64
    }

    pub fn longest_chunk(&self) -> usize {
        let longest = self
            .sections
            .iter()
            .map(|s| s.plain_len(s.capacity.min(s.values)))
            .max();
        SALT_BYTES + longest.unwrap_or(0) + TAG_BYTES
    }

    pub fn get(&self, index: usize) -> Option<Stripe<'_>> {
        let mut sections = self.sections.iter().enumerate();
        let (number, section) =
            sections.rfind(|(_, s)| s.first_stripe <= index && index < self.count)?;
        let before = index - section.first_stripe;
        let values = before * section.capacity..section.values.min((before + 1) * section.capacity);
        let start = section.first_byte + before * section.plain_len(section.capacity);
        let secrets = values.len() + section.checks;
        Some(Stripe {
            index,
            last: index + 1 == self.count,
            section,
            secrets,
            blocks: section.schemes[0].blocks(secrets),
            bytes: start..start + section.plain_len(values.len()),
            place: (number, values),
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Stripe<'_>> {
        (0..self.count).filter_map(|index| self.get(index))
    }
}

impl Stripe<'_> {
    /// The first chunk opens with the sender's salt.
    pub fn salt_len(&self) -> usize {
        if self.index == 0 { SALT_BYTES } else { 0 }
    }

    pub fn chunk_len(&self) -> usize {
        self.salt_len() + self.bytes.len() + TAG_BYTES
    }

    /// Each prime's scheme, and where its elements lie in a chunk's plaintext.
    pub fn parts(&self) -> impl Iterator<Item = (&Scheme, Range<usize>)> {
        self.section.schemes.iter().scan(0, |end, scheme| {
            let start = *end;
            *end += scheme.field().packed_len(self.blocks);
            Some((scheme, start..*end))
        })
    }

    /// The check values: the stripe's values as a polynomial, at points that the transcript fixes.
    pub fn checks(&self, field: Field, transcript: &Transcript, secrets: &[u32]) -> Vec<u32> {
        let check = |index: usize| {
            let word: u32 = bytemuck::pod_read_unaligned(&transcript.0[2 * index..][..4]);
            field.evaluate(
                &secrets[..self.place.1.len()],
                1 + word % (field.modulus() - 1),
            )
        };
        (0..self.section.checks).map(check).collect()
    }
}
