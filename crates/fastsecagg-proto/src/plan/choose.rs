//! From an operator's settings to terms. Only the server runs this, and clients trust none of it.

use std::time::Duration;

use fastsecagg_tensor::codec::{Codec, Doublings, select};
use fastsecagg_tensor::{Aggregate, Encoding, Schema};
use fastshare_core::{Failure, Field, Layout, LayoutKind, TILE_BLOCKS};

use super::parameters::{FRAME_BYTES, MAX_STRIPE_BLOCKS, base_digest};
use super::precision;
use crate::error::ensure;
use crate::stripes::LEAST_CHECKED_SPAN;
use crate::wire::{self, BaseEntry, Features, Geometry, Patterns, TensorEntry, Terms};
use crate::{Error, Settings};

/// Elements in one stripe, over all its shares. Values and frames then fit the second-level cache.
const STRIPE_ELEMENTS: usize = 1 << 17;
/// The server holds about two frames for each client. This is their size for all clients together.
const FRAME_BUDGET: usize = 64 << 20;

pub(super) struct Chosen {
    pub terms: Terms,
    pub features: Features,
    /// What the planner found out about the layout on the way.
    pub failure: Failure,
}

pub(super) fn terms(settings: &Settings) -> Result<Chosen, Error> {
    let request = settings.request();
    request.check()?;
    let encoding = precision::encoding(settings)?;
    let template = select(&settings.selection, &settings.template)?;
    let mut features = features(settings, encoding, &template)?;
    let mut codec = Codec::with_ranges(template, encoding, features.ranges.as_deref())?;
    if let Some(noise) = &settings.noise {
        let multiplier = noise.multiplier(&codec, &request)?;
        let honest = request.clients - request.dropouts - request.privacy;
        codec.set_noise(multiplier, honest, request.clients)?;
        features.noise = Some(multiplier);
    }
    let choice = request.plan()?;
    let stripe_blocks = stripe_blocks(&choice.layout);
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
        tensors: TensorEntry::list(codec.schema()),
        primes: primes(&codec, request.clients, &choice.layout)?,
        stripe_blocks: stripe_blocks as u32,
        frame_bytes: frame_bytes(request.clients, stripe_blocks) as u32,
        roster_mode: settings.roster.is_some(),
        share_result: settings.share_result || settings.base.is_some(),
        context: settings.context.map(|context| context.0),
        join_timeout_ms: millis(settings.join_timeout),
        round_timeout_ms: millis(settings.round_timeout),
    };
    ensure!(
        wire::to_bytes(&terms).len() + features.to_bytes().len()
            < wire::MAX_FRAME - wire::MAX_SMALL_FRAME,
        Settings,
        "the template's names and shapes take more than 64 MiB; shorten the names"
    );
    Ok(Chosen {
        terms,
        features,
        failure: choice.failure,
    })
}

fn primes(codec: &Codec, clients: usize, layout: &Layout) -> Result<Vec<Vec<u32>>, Error> {
    let mut primes = Vec::new();
    for section in codec.sections() {
        let span = codec.span(section, clients).max(LEAST_CHECKED_SPAN);
        let fields = Field::covering(span, layout.length())?;
        primes.push(fields.into_iter().map(Field::modulus).collect());
    }
    Ok(primes)
}

/// A whole number of tiles.
fn stripe_blocks(layout: &Layout) -> usize {
    let blocks = (STRIPE_ELEMENTS / layout.length()).clamp(TILE_BLOCKS, MAX_STRIPE_BLOCKS);
    blocks / TILE_BLOCKS * TILE_BLOCKS
}

fn frame_bytes(clients: usize, stripe_blocks: usize) -> usize {
    // Four 31-bit primes a block, and the headers.
    let longest_chunk = 16 * stripe_blocks + 64;
    (FRAME_BUDGET / clients)
        .max(longest_chunk)
        .clamp(*FRAME_BYTES.start(), *FRAME_BYTES.end())
}

fn millis(timeout: Duration) -> u64 {
    timeout.as_millis().try_into().unwrap_or(u64::MAX)
}

fn features(settings: &Settings, encoding: Encoding, template: &Schema) -> Result<Features, Error> {
    let mut doublings = Doublings::new(template, encoding)?;
    if settings.auto_range && settings.noise.is_none() {
        doublings.widen_small_tensors();
    }
    for wanted in &settings.tensor_ranges {
        doublings.cover(&wanted.pattern, wanted.range)?;
    }
    let selection = &settings.selection;
    Ok(Features {
        base: settings.base.as_ref().map(|base| BaseEntry {
            digest: base_digest(base),
            tensors: TensorEntry::list(&base.schema()),
            metadata: base.metadata().clone(),
        }),
        noise: None,
        ranges: doublings.finish(),
        selection: (!selection.is_everything()).then(|| Patterns {
            only: selection.only.clone(),
            exclude: selection.exclude.clone(),
        }),
    })
}

fn geometry(layout: &Layout) -> Geometry {
    let Some(grid) = layout.grid() else {
        return Geometry::Packed {
            length: layout.length() as u32,
            secrets: layout.secrets() as u32,
            masks: layout.privacy() as u32,
        };
    };
    let sides = grid.sides.map(|count| count as u32);
    let parity = grid.parity.map(|count| count as u32);
    let masks = grid.masks.map(|count| count as u32);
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
