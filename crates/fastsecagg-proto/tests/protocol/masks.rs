//! The masks of the real upload path, recovered by a server that has swapped every key.

use std::collections::HashSet;

use fastsecagg_proto::{Cipher, Settings};
use fastsecagg_tensor::Tensors;
use fastshare_core::Field;

use crate::eavesdrop::swap_keys;
use crate::table::Table;

/// With `D = 1` the three other members' shares determine each block: two secrets and one mask.
const CLIENTS: usize = 4;
const SECRETS: usize = 2;

/// The masks of each stripe of one upload of `length` zeros.
fn masks(length: usize, seed: u64, seeded: bool) -> Vec<Vec<u32>> {
    let update = Tensors::vector(&vec![0i32; length]).unwrap();
    let mut settings = Settings::new(CLIENTS, update.schema());
    settings.encoding.int_range = Some(1 << 27);
    settings.cipher = Some(Cipher::ChaCha20Poly1305);
    let plan = fastsecagg_proto::Plan::new(&settings).unwrap();
    assert_eq!(plan.layout().secrets(), SECRETS);
    let field = Field::new(plan.primes()[0][0]).unwrap();
    let root = field.root_of_unity(plan.layout().length()).unwrap();

    let mut table = Table::with_plan(plan.into(), vec![update; CLIENTS], seed);
    table.invite_all();
    let shares = swap_keys(&mut table, seeded).unwrap();
    let points: Vec<u32> = shares
        .iter()
        .map(|share| field.pow(root, share.position as u64))
        .collect();
    let mut stripes = Vec::new();
    for stripe in 0..shares[0].stripes.len() {
        let mut masks = Vec::new();
        for (share, &point) in shares.iter().zip(&points) {
            let share = &share.stripes[stripe];
            // The mask is the leading coefficient: the sum of y / Π(x - x') over the three points.
            let differences = points.iter().filter(|&&other| other != point);
            let product =
                differences.fold(1, |all, &other| field.mul(all, field.sub(point, other)));
            let factor = field.invert(product);
            masks.resize(share.len(), 0);
            for (mask, &element) in masks.iter_mut().zip(share) {
                *mask = field.add(*mask, field.mul(element, factor));
            }
        }
        stripes.push(masks);
    }
    stripes
}

#[test]
fn no_two_stripes_or_uploads_have_the_same_masks() {
    // The last is large enough to be shared on several cores.
    let uploads = [
        masks(40_000, 1, false),
        masks(40_000, 2, false),
        masks(2_200_000, 3, false),
        masks(40_000, 4, true),
        masks(40_000, 5, true),
        masks(2_200_000, 6, true),
    ];
    let stripes: Vec<&Vec<u32>> = uploads.iter().flatten().collect();
    assert!(uploads[0].len() >= 4 && uploads[2].len() > 200);

    // Two masks are 60 bits, so a pair that comes twice, at any offset, is a stream used twice.
    let mut seen = HashSet::new();
    for pair in stripes.iter().flat_map(|masks| masks.windows(2)) {
        assert!(seen.insert(pair), "the masks {pair:?} repeat");
    }
}
