//! The terms of an aggregation, checked. Server and clients build the same plan from them.

use std::fmt;
use std::time::Duration;

use fastsecagg_tensor::codec::Codec;
use fastsecagg_tensor::{Aggregate, Encoding, Schema, TensorSpec};
use fastshare_core::{Failure, Field, Grid, Layout, LayoutKind, Request, TILE_BLOCKS};

use crate::crypto::TAG_BYTES;
use crate::error::ensure;
use crate::stripes::{LEAST_CHECKED_SPAN, RECORD_HEADER, SHARES_HEADER, Stripes};
use crate::wire::{self, Geometry, MAX_SMALL_FRAME, OVERHEAD_BYTES, TensorEntry, Terms};
use crate::{Cipher, Error, Roster, Settings};

/// Elements in one stripe, over all its shares. Values and frames then fit the second-level cache.
const STRIPE_ELEMENTS: usize = 1 << 17;
/// A client's working memory for a stripe is at most about 32 bytes times this.
const MAX_STRIPE_ELEMENTS: usize = 1 << 24;
const MAX_STRIPE_BLOCKS: usize = 4096;
/// The server holds about two frames for each client. This is their size for all clients together.
const FRAME_BUDGET: usize = 64 << 20;
const FRAME_BYTES: std::ops::RangeInclusive<usize> = 4 << 10..=256 << 10;
/// A client stores `N / S` times its encoded input. Above this ratio that must stay small.
const MAX_EXPANSION: usize = 64;
const SMALL_TRAFFIC: u64 = 256 << 20;
const MAX_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3600);
/// A key-list entry with the longest name and a signature is 190 bytes.
const MEMBER_BYTES: usize = 192;

/// The checked parameters of an aggregation, and what they cost.
pub struct Plan {
    pub(crate) terms: Terms,
    pub(crate) codec: Codec,
    pub(crate) stripes: Stripes,
    pub(crate) result_bytes: usize,
    layout: Layout,
    /// Known on the server only.
    failure: Option<Failure>,
    pub(crate) cipher: Option<Cipher>,
    pub(crate) roster: Option<Roster>,
}

impl Plan {
    /// Chooses the layout, the primes and the sizes of chunks and frames.
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        let (request, encoding) = (settings.request(), settings.encoding);
        let codec = Codec::new(settings.template.clone(), encoding)?;
        let choice = request.plan()?;
        let length = choice.layout.length();
        let mut primes = Vec::new();
        for section in codec.sections() {
            let span = codec.span(section, request.clients).max(LEAST_CHECKED_SPAN);
            let fields = Field::covering(span, length)?;
            primes.push(fields.into_iter().map(Field::modulus).collect());
        }
        let stripe_blocks = (STRIPE_ELEMENTS / length).clamp(TILE_BLOCKS, MAX_STRIPE_BLOCKS);
        let stripe_blocks = stripe_blocks / TILE_BLOCKS * TILE_BLOCKS;
        // The floor leaves room for a chunk of four 31-bit primes.
        let frame_bytes = (FRAME_BUDGET / request.clients).max(16 * stripe_blocks + 64);
        let entry = |spec: &TensorSpec| TensorEntry {
            name: spec.name().into(),
            dtype: spec.dtype().name().into(),
            shape: spec.shape().iter().map(|&side| side as u64).collect(),
        };
        let millis = |timeout: Duration| timeout.as_millis().try_into().unwrap_or(u64::MAX);
        let terms = Terms {
            clients: request.clients as u32,
            privacy: request.privacy as u32,
            dropouts: request.dropouts as u32,
            layout: geometry(&choice.layout),
            mean: encoding.aggregate == Aggregate::Mean,
            range: encoding.range,
            bits: encoding.bits as u8,
            int_range: encoding.int_range,
            max_weight: encoding.max_weight,
            tensors: settings.template.specs().iter().map(entry).collect(),
            primes,
            stripe_blocks: stripe_blocks as u32,
            frame_bytes: frame_bytes.clamp(*FRAME_BYTES.start(), *FRAME_BYTES.end()) as u32,
            roster_mode: settings.roster.is_some(),
            share_result: settings.share_result,
            context: settings.context.map(|context| context.0),
            join_timeout_ms: millis(settings.join_timeout),
            round_timeout_ms: millis(settings.round_timeout),
        };
        ensure!(
            wire::to_bytes(&terms).len() < wire::MAX_FRAME - MAX_SMALL_FRAME,
            Settings,
            "the template's names and shapes take more than 64 MiB; shorten the names"
        );
        let mut plan = Self::from_terms(terms)?;
        if let Some(roster) = &settings.roster {
            ensure!(
                roster.size() >= plan.quorum(),
                Settings,
                "the roster lists {} clients, and --clients {} less --dropouts {} needs {}; lower --clients or add members",
                roster.size(),
                plan.clients(),
                plan.dropouts(),
                plan.quorum()
            );
        }
        (plan.failure, plan.cipher) = (Some(choice.failure), settings.cipher);
        plan.roster.clone_from(&settings.roster);
        Ok(plan)
    }

    /// Trusts nothing in `terms`.
    pub(crate) fn from_terms(terms: Terms) -> Result<Self, Error> {
        let [clients, privacy, dropouts] =
            [terms.clients, terms.privacy, terms.dropouts].map(|n| n as usize);
        Request::new(clients, privacy, dropouts).check()?;
        ensure!(
            !terms.roster_mode || 2 * dropouts + privacy < clients,
            Settings,
            "roster mode needs 2D + T < N, so that two survivor sets cannot both be confirmed, and \
             2*{dropouts} + {privacy} is not below {clients}; lower --dropouts or --privacy"
        );
        let layout = layout(terms.layout)?;
        ensure!(
            layout.privacy() >= privacy && layout.length() >= clients,
            Settings,
            "the layout hides inputs from {} colluders and seats {} clients, where {privacy} and \
             {clients} are announced",
            layout.privacy(),
            layout.length()
        );
        for millis in [terms.join_timeout_ms, terms.round_timeout_ms] {
            let valid = millis > 0 && Duration::from_millis(millis) <= MAX_TIMEOUT;
            ensure!(
                valid,
                Settings,
                "--join-timeout and --round-timeout lie from 1ms to 7 days"
            );
        }
        let codec = codec(&terms)?;
        let (blocks, frame_bytes) = (terms.stripe_blocks as usize, terms.frame_bytes as usize);
        ensure!(
            (TILE_BLOCKS..=MAX_STRIPE_BLOCKS).contains(&blocks)
                && blocks * layout.length() <= MAX_STRIPE_ELEMENTS
                && FRAME_BYTES.contains(&frame_bytes),
            Settings,
            "stripes of {blocks} blocks or frames of {frame_bytes} bytes are outside the limits"
        );
        let stripes = Stripes::new(&codec, layout, clients, &terms.primes, blocks)?;
        let fits = stripes.longest_chunk() + SHARES_HEADER.max(RECORD_HEADER) <= frame_bytes;
        ensure!(
            fits,
            Settings,
            "a frame of {frame_bytes} bytes cannot hold one chunk"
        );
        let result = codec.encoding().result_schema(codec.schema());
        let result_bytes = result.specs().iter().map(TensorSpec::byte_len).sum();
        let plan = Self {
            terms,
            codec,
            stripes,
            result_bytes,
            layout,
            failure: None,
            cipher: None,
            roster: None,
        };
        ensure!(
            clients <= MAX_EXPANSION * layout.secrets() || plan.upload_bytes() <= SMALL_TRAFFIC,
            Settings,
            "each client would send and store {} times its input, and the limit is {MAX_EXPANSION}; \
             use --layout packed, or lower --privacy or --dropouts",
            clients / layout.secrets()
        );
        Ok(plan)
    }

    /// `N`.
    pub fn clients(&self) -> usize {
        self.terms.clients as usize
    }

    /// `T` as announced. The layout's own threshold is at least this.
    pub fn privacy(&self) -> usize {
        self.terms.privacy as usize
    }

    /// `D`.
    pub fn dropouts(&self) -> usize {
        self.terms.dropouts as usize
    }

    /// `N - D`: the fewest clients with which a round can end.
    pub fn quorum(&self) -> usize {
        self.clients() - self.dropouts()
    }

    /// The layout.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The chance that `D` random dropouts cannot be decoded.
    pub fn failure(&self) -> Failure {
        self.failure
            .unwrap_or_else(|| Failure::of(&self.layout, self.clients(), self.dropouts()))
    }

    /// The names, shapes and types of an update.
    pub fn template(&self) -> &Schema {
        self.codec.schema()
    }

    /// The names, shapes and types of the aggregate.
    pub fn result_schema(&self) -> Schema {
        self.encoding().result_schema(self.template())
    }

    /// Ranges, precision and weights.
    pub fn encoding(&self) -> &Encoding {
        self.codec.encoding()
    }

    /// The most that a float of the result is off by at this total weight, or at the largest
    /// possible one, before it is rounded to its type. `None` if the template has no floats.
    ///
    /// It holds if clients have no narrower floats than the template. Each result has a bound of
    /// its own for the clients and weights that came, which is often far lower.
    pub fn error_bound(&self, total_weight: Option<u128>) -> Option<f64> {
        let total_weight = total_weight.unwrap_or(self.largest_total_weight());
        self.codec
            .has_floats()
            .then(|| self.codec.planned_error_bound(total_weight))
    }

    /// The most that rounding to the result's types can add to [`Plan::error_bound`].
    pub fn rounding_bound(&self) -> f64 {
        self.codec
            .planned_rounding_bound(self.largest_total_weight())
    }

    fn largest_total_weight(&self) -> u128 {
        u128::from(self.encoding().max_weight) * self.clients() as u128
    }

    /// The primes of each group of tensors that have the same limits.
    pub fn primes(&self) -> &[Vec<u32>] {
        &self.terms.primes
    }

    /// Whether clients get the aggregate.
    pub fn shares_result(&self) -> bool {
        self.terms.share_result
    }

    /// Whether identities are checked and survivors confirmed.
    pub fn is_roster_mode(&self) -> bool {
        self.terms.roster_mode
    }

    /// The roster, on a server in roster mode.
    pub fn roster(&self) -> Option<&Roster> {
        self.roster.as_ref()
    }

    /// The deadline of Round 0.
    pub fn join_timeout(&self) -> Duration {
        Duration::from_millis(self.terms.join_timeout_ms)
    }

    /// The deadline of each later round.
    pub fn round_timeout(&self) -> Duration {
        Duration::from_millis(self.terms.round_timeout_ms)
    }

    /// The size of one share, and so of a sum-share.
    pub fn share_bytes(&self) -> u64 {
        self.stripes.share_bytes() as u64
    }

    /// What a client sends when all `N` take part: its sealed shares and its sum-share.
    /// It receives about as much.
    pub fn upload_bytes(&self) -> u64 {
        self.stripes.sealed_bytes() * (self.clients() as u64 - 1) + self.share_bytes()
    }

    /// The size of each chunk that one client sends to another.
    #[doc(hidden)]
    pub fn chunk_sizes(&self) -> Vec<usize> {
        self.stripes
            .iter()
            .map(|stripe| stripe.chunk_len())
            .collect()
    }

    /// The most bytes in the body of a frame of bulk data.
    #[doc(hidden)]
    pub fn frame_bytes(&self) -> usize {
        self.terms.frame_bytes as usize
    }

    /// The longest frame that a client may send.
    #[doc(hidden)]
    pub fn client_frame_limit(&self) -> usize {
        let confirm = if self.is_roster_mode() {
            TAG_BYTES * self.clients()
        } else {
            0
        };
        self.frame_bytes().max(confirm) + OVERHEAD_BYTES
    }

    /// The longest frame that the server may send after its offer.
    #[doc(hidden)]
    pub fn server_frame_limit(&self) -> usize {
        self.frame_bytes().max(MEMBER_BYTES * self.clients()) + MAX_SMALL_FRAME
    }

    /// Whether an update is large enough to be worth several cores.
    #[doc(hidden)]
    pub fn is_large(&self) -> bool {
        self.stripes.share_bytes() as u64 * self.clients() as u64 >= 16 << 20
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan")
            .field("clients", &self.clients())
            .field("layout", &self.layout)
            .finish_non_exhaustive()
    }
}

fn geometry(layout: &Layout) -> Geometry {
    let Some(grid) = layout.grid() else {
        let [length, secrets, masks] =
            [layout.length(), layout.secrets(), layout.privacy()].map(|n| n as u32);
        return Geometry::Packed {
            length,
            secrets,
            masks,
        };
    };
    let [sides, parity, masks] =
        [grid.sides, grid.parity, grid.masks].map(|pair| pair.map(|n| n as u32));
    match layout.kind() {
        LayoutKind::Row => Geometry::Row {
            sides,
            parity,
            masks,
        },
        _ => Geometry::Product {
            sides,
            parity,
            masks,
        },
    }
}

fn layout(geometry: Geometry) -> Result<Layout, fastshare_core::Error> {
    let (kind, pairs) = match geometry {
        Geometry::Packed {
            length,
            secrets,
            masks,
        } => {
            return Layout::packed(length as usize, secrets as usize, masks as usize);
        }
        Geometry::Product {
            sides,
            parity,
            masks,
        } => (LayoutKind::Product, [sides, parity, masks]),
        Geometry::Row {
            sides,
            parity,
            masks,
        } => (LayoutKind::Row, [sides, parity, masks]),
    };
    let [sides, parity, masks] = pairs.map(|pair| pair.map(|n| n as usize));
    Layout::on_grid(
        kind,
        Grid {
            sides,
            parity,
            masks,
        },
    )
}

fn codec(terms: &Terms) -> Result<Codec, fastsecagg_tensor::Error> {
    let spec = |entry: &TensorEntry| {
        let shape: Vec<usize> = entry
            .shape
            .iter()
            .map(|&side| side.try_into().unwrap_or(usize::MAX))
            .collect();
        TensorSpec::new(&entry.name, entry.dtype.parse()?, &shape)
    };
    let mut encoding = Encoding::default();
    encoding.aggregate = if terms.mean {
        Aggregate::Mean
    } else {
        Aggregate::Sum
    };
    (encoding.range, encoding.bits) = (terms.range, terms.bits.into());
    (encoding.int_range, encoding.max_weight) = (terms.int_range, terms.max_weight);
    Codec::new(
        Schema::new(terms.tensors.iter().map(spec).collect::<Result<_, _>>()?)?,
        encoding,
    )
}
