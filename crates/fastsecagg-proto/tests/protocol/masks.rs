//! The masks of the real upload path, recovered by a server that has swapped every key.

use std::collections::HashSet;

use fastsecagg_proto::crypto::{
    ChunkLabel, KeyPair, PairSecret, Route, SALT_BYTES, TAG_BYTES, Transcript, digest,
};
use fastsecagg_proto::driver::Sizes;
use fastsecagg_proto::wire::{Frame, KeyList, Kind, Message};
use fastsecagg_proto::{Cipher, Phase, Settings};
use fastsecagg_tensor::Tensors;
use fastshare_core::Field;

use crate::table::{Table, name};

/// With `D = 1` the three other members' shares determine each block: two secrets and one mask.
const CLIENTS: usize = 4;
const SECRETS: usize = 2;

/// The masks of each stripe of one upload of `length` zeros.
fn masks(length: usize, seed: u64) -> Vec<Vec<u32>> {
    let update = Tensors::vector(&vec![0i32; length]).unwrap();
    let mut settings = Settings::new(CLIENTS, update.schema());
    settings.encoding.int_range = Some(1 << 27);
    settings.cipher = Some(Cipher::ChaCha20Poly1305);
    let plan = fastsecagg_proto::Plan::new(&settings).unwrap();
    assert_eq!(plan.layout().secrets(), SECRETS);
    let field = Field::new(plan.primes()[0][0]).unwrap();
    let root = field.root_of_unity(plan.layout().length()).unwrap();
    let chunk_sizes = plan.chunk_sizes();

    let mut table = Table::with_plan(plan.into(), vec![update; CLIENTS], seed);
    table.invite_all();
    let offer = table.players[0].down[0].clone();
    let offer = Frame::parse(&offer).unwrap();
    table.run_to(Phase::Shares);
    let genuine = table.players[0].down.pop_front().unwrap();
    let mut list: KeyList = Frame::parse(&genuine).unwrap().read().unwrap();
    let victim = list
        .members
        .iter()
        .position(|member| member.name == name(0))
        .unwrap();
    let others: Vec<usize> = (0..CLIENTS).filter(|&index| index != victim).collect();
    let pair = |index: usize| KeyPair::new(&[index as u8 + 1; 32]);
    for &index in &others {
        list.members[index].advert.key = pair(index).public();
    }
    let forged = list.to_frame(offer.id);
    table.players[0].hear(forged.clone(), &mut table.rng);
    let offer_digest = digest("offer", &[&offer.id, offer.body]);
    let transcript = Transcript::new(&offer_digest, Frame::parse(&forged).unwrap().body);

    let mut upload = Vec::new();
    for frame in table.players[0].frames(Kind::Shares) {
        upload.extend_from_slice(&Frame::parse(frame).unwrap().body[8..]);
    }
    let salt = &upload[..SALT_BYTES];
    let points: Vec<u32> = others
        .iter()
        .map(|&index| field.pow(root, list.members[index].position.into()))
        .collect();
    let mut rest = &upload[..];
    let mut stripes = Vec::new();
    for (stripe, &size) in chunk_sizes.iter().enumerate() {
        let mut masks = Vec::new();
        for (&index, &point) in others.iter().zip(&points) {
            let chunk = rest.split_off(..size).unwrap();
            let sealed = &chunk[if stripe == 0 { SALT_BYTES } else { 0 }..];
            let shared = pair(index).agree(&list.members[victim].advert.key).unwrap();
            let key = PairSecret::new(&shared).share_key(
                Cipher::ChaCha20Poly1305,
                &transcript,
                Route {
                    sender: victim,
                    recipient: index,
                },
                salt,
            );
            let mut text = vec![0; sealed.len() - TAG_BYTES];
            assert!(key.open(
                ChunkLabel {
                    stripe,
                    last: stripe + 1 == chunk_sizes.len()
                },
                sealed,
                &mut text
            ));
            let share = field
                .sum_packed(&[&text], text.len() * 8 / field.bits() as usize)
                .unwrap();

            // The mask is the leading coefficient: the sum of y / Π(x - x') over the three points.
            let differences = points.iter().filter(|&&other| other != point);
            let product =
                differences.fold(1, |all, &other| field.mul(all, field.sub(point, other)));
            let factor = field.invert(product);
            masks.resize(share.len(), 0);
            for (mask, element) in masks.iter_mut().zip(share) {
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
    let uploads = [masks(40_000, 1), masks(40_000, 2), masks(2_200_000, 3)];
    let stripes: Vec<&Vec<u32>> = uploads.iter().flatten().collect();
    assert!(uploads[0].len() >= 4 && uploads[2].len() > 200);

    // Two masks are 60 bits, so a pair that comes twice, at any offset, is a stream used twice.
    let mut seen = HashSet::new();
    for pair in stripes.iter().flat_map(|masks| masks.windows(2)) {
        assert!(seen.insert(pair), "the masks {pair:?} repeat");
    }
}
