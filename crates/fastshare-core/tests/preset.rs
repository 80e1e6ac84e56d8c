//! Sharings in which `t` shares are given, against the definition of a share.

use fastshare_core::{Backend, Field, Layout, Preset, Scheme};
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng, rngs::StdRng};

fn share(scheme: &Scheme, positions: &[usize], secrets: &[u32], given: &[u32]) -> Vec<Vec<u32>> {
    let field = scheme.field();
    let blocks = scheme.blocks(secrets.len());
    let mut packed = vec![vec![0; field.packed_len(blocks)]; scheme.layout().length()];
    let mut outputs: Vec<_> = packed
        .iter_mut()
        .map(Vec::as_mut_slice)
        .enumerate()
        .collect();
    let preset = Preset::new(scheme, positions).unwrap();
    preset
        .share_packed(scheme, secrets, given, &mut outputs)
        .unwrap();
    let unpack = |share: &Vec<u8>| field.sum_packed(&[share], blocks).unwrap();
    packed.iter().map(unpack).collect()
}

#[test]
fn the_given_shares_come_out_and_the_secrets_come_back() {
    let mut rng = StdRng::seed_from_u64(1);
    for (length, secrets, masks) in [
        (3, 2, 1),
        (10, 2, 7),
        (12, 5, 4),
        (20, 8, 10),
        (100, 80, 10),
        (100, 40, 50),
        (105, 18, 66),
    ] {
        let layout = Layout::packed(length, secrets, masks).unwrap();
        for (trial, backend) in Vec::from_iter(Backend::available())
            .into_iter()
            .cycle()
            .take(16)
            .enumerate()
        {
            let field = Field::covering([1, 1 << 30][trial / 8], length).unwrap()[0];
            let scheme = Scheme::new(layout, field).unwrap().with_backend(backend);
            let first = rng.random_range(0..length);
            let positions = match trial / 4 % 2 {
                0 => (0..masks)
                    .map(|k| (first + k * length / masks) % length)
                    .collect(),
                _ => sample(&mut rng, length, masks).into_vec(),
            };
            let count = rng.random_range(1..150 * secrets);
            let blocks = scheme.blocks(count);
            let mut draw = |count| -> Vec<u32> {
                (0..count)
                    .map(|_| rng.random_range(0..field.modulus()))
                    .collect()
            };
            let values = draw(count);
            let given = draw(masks * blocks);

            let shares = share(&scheme, &positions, &values, &given);
            for (&position, given) in positions.iter().zip(given.chunks(blocks)) {
                assert_eq!(shares[position], given);
            }
            // With every share at hand, this also checks all the zeros of the signal.
            let all: Vec<_> = shares.iter().map(|share| Some(&share[..])).collect();
            assert_eq!(scheme.reconstruct(&all, count).unwrap(), values);
        }
    }
}

/// Every choice of the two given shares modulo 13, as 169 blocks with the same three secrets.
#[test]
fn any_t_shares_are_uniform_whatever_the_secrets() {
    let scheme = Scheme::new(Layout::packed(6, 3, 2).unwrap(), Field::new(13).unwrap()).unwrap();
    let given: Vec<u32> = (0..169)
        .map(|n| n / 13)
        .chain((0..169).map(|n| n % 13))
        .collect();
    for positions in [[1, 4], [0, 1], [5, 3]] {
        for secret in [0, 7] {
            let shares = share(&scheme, &positions, &[secret; 3 * 169], &given);
            for (a, b) in (0..6).flat_map(|a| (0..a).map(move |b| (a, b))) {
                let views: std::collections::HashSet<_> =
                    shares[a].iter().zip(&shares[b]).collect();
                assert_eq!(views.len(), 169, "shares {a} and {b}");
            }
        }
    }
}

#[test]
fn one_given_share_more_or_fewer_is_refused() {
    let scheme = Scheme::new(Layout::packed(6, 3, 2).unwrap(), Field::new(13).unwrap()).unwrap();
    for positions in [&[0, 2, 4][..], &[1], &[2, 2], &[0, 6]] {
        assert!(Preset::new(&scheme, positions).is_err());
    }
}
