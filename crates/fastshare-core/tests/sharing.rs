//! Sharing and reconstruction: the right secrets or an error.

mod common;

use common::{planned, scheme};
use fastshare_core::{Backend, Error, Field, Layout, LayoutKind, Scheme};
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng, rngs::StdRng};

fn secrets(rng: &mut StdRng, scheme: &Scheme, count: usize) -> Vec<u32> {
    let top = scheme.field().modulus() - 1;
    (0..count)
        .map(|i| {
            if i % 7 == 0 {
                top
            } else {
                rng.random_range(0..=top)
            }
        })
        .collect()
}

fn without<'a>(shares: &'a [Vec<u32>], erased: &[usize]) -> Vec<Option<&'a [u32]>> {
    let kept = |(position, share): (usize, &'a Vec<u32>)| {
        (!erased.contains(&position)).then_some(&share[..])
    };
    shares.iter().enumerate().map(kept).collect()
}

fn papers_example() -> Scheme {
    let layout = Layout::from_fractions(LayoutKind::Product, [10, 13], 0.5, 0.25, [0.1, 0.1]);
    Scheme::new(layout.unwrap(), Field::new(131).unwrap()).unwrap()
}

#[test]
fn every_layout_and_backend_survives_its_dropouts() {
    for (clients, privacy, dropouts) in [(12, 1, 2), (37, 3, 4), (130, 13, 13), (401, 40, 41)] {
        for &kind in LayoutKind::ALL {
            let layout = planned(kind, clients, privacy, dropouts);
            for backend in Backend::available() {
                // A grid fails on one pattern in a thousand. So the patterns must not depend on
                // which back ends this machine has.
                let mut rng = StdRng::seed_from_u64((clients + layout.length()) as u64);
                let scheme = scheme(layout, 1 << rng.random_range(8..31)).with_backend(backend);
                for count in [0, 1, layout.secrets() * 64, layout.secrets() * 70 + 1] {
                    let secrets = secrets(&mut rng, &scheme, count);
                    let shares = scheme.share(&secrets, &mut rng).unwrap();
                    let erased = sample(&mut rng, clients, dropouts).into_vec();
                    let result = scheme.reconstruct(&without(&shares[..clients], &erased), count);
                    assert_eq!(result, Ok(secrets), "{kind} {clients} {}", backend.name());
                }
            }
        }
    }
}

#[test]
fn any_pattern_gives_the_secrets_or_an_error() {
    let mut rng = StdRng::seed_from_u64(2);
    let packed = Scheme::new(
        Layout::packed(130, 100, 13).unwrap(),
        Field::new(131).unwrap(),
    );
    for (scheme, guaranteed) in [(papers_example(), 3), (packed.unwrap(), 17)] {
        let mut failures = 0;
        for trial in 0..600 {
            let secrets = secrets(&mut rng, &scheme, 150);
            let shares = scheme.share(&secrets, &mut rng).unwrap();
            let erased = sample(&mut rng, 130, trial % 24).into_vec();
            match scheme.reconstruct(&without(&shares, &erased), 150) {
                Ok(result) => assert_eq!(result, secrets),
                Err(error) => {
                    assert!(
                        matches!(error, Error::Unrecoverable { .. }) && erased.len() > guaranteed
                    );
                    failures += 1;
                }
            }
        }
        assert!((50..400).contains(&failures), "{failures}");
    }
}

#[test]
fn peeling_climbs_a_staircase_but_not_a_rectangle() {
    let (scheme, mut rng) = (papers_example(), StdRng::seed_from_u64(3));
    let secrets = secrets(&mut rng, &scheme, 30);
    let shares = scheme.share(&secrets, &mut rng).unwrap();
    let at = |a: usize, b: usize| (0..130).find(|j| (j % 10, j % 13) == (a, b)).unwrap();
    let staircase: Vec<usize> = (0..9).flat_map(|i| [at(i, i), at(i + 1, i)]).collect();
    assert_eq!(
        scheme.reconstruct(&without(&shares, &staircase), 30),
        Ok(secrets)
    );
    let rectangle = [at(1, 2), at(1, 7), at(5, 2), at(5, 7)];
    let stalled = scheme.reconstruct(&without(&shares, &rectangle), 30);
    assert_eq!(stalled, Err(Error::Unrecoverable { stuck: 4 }));
}

#[test]
fn shares_satisfy_the_papers_parity_check_lemma() {
    let mut rng = StdRng::seed_from_u64(4);
    for scheme in [
        papers_example(),
        scheme(planned(LayoutKind::Product, 200, 20, 20), 1 << 29),
    ] {
        let (field, length) = (scheme.field(), scheme.layout().length());
        let grid = scheme.layout().grid().unwrap();
        let inverse_root = field.invert(field.root_of_unity(length).unwrap());
        let shares = scheme
            .share(&secrets(&mut rng, &scheme, 20), &mut rng)
            .unwrap();
        for (side, parity) in grid.sides.into_iter().zip(grid.parity) {
            let step = length / side;
            let check = |c: usize, v: usize| {
                let weight = |u: usize| u64::from(field.pow(inverse_root, (u * v * step) as u64));
                let terms = (0..side).map(|u| weight(u) * u64::from(shares[u * step + c][0]));
                terms.map(u128::from).sum::<u128>() % u128::from(field.modulus())
            };
            assert!((0..step).all(|c| (0..parity).all(|v| check(c, v) == 0)));
            assert!((0..step).any(|c| check(c, parity) != 0));
        }
    }
}

#[test]
fn sums_of_shares_are_shares_of_the_sum() {
    let mut rng = StdRng::seed_from_u64(5);
    for &kind in LayoutKind::ALL {
        let scheme = scheme(planned(kind, 30, 3, 3), 1 << 30);
        let q = scheme.field().modulus();
        let add = |a: &Vec<u32>, b: &Vec<u32>| -> Vec<u32> {
            a.iter().zip(b).map(|(a, b)| (a + b) % q).collect()
        };
        let (x, y) = (
            secrets(&mut rng, &scheme, 999),
            secrets(&mut rng, &scheme, 999),
        );
        let [of_x, of_y] = [&x, &y].map(|secrets| scheme.share(secrets, &mut rng).unwrap());
        let sums: Vec<_> = of_x.iter().zip(&of_y).map(|(a, b)| add(a, b)).collect();
        assert_eq!(
            scheme.reconstruct(&without(&sums, &[3, 17]), 999),
            Ok(add(&x, &y))
        );
    }
}

#[test]
fn a_damaged_share_is_an_error() {
    let mut rng = StdRng::seed_from_u64(6);
    for &kind in LayoutKind::ALL {
        let scheme = scheme(planned(kind, 30, 3, 3), 1 << 20);
        let count = scheme.layout().secrets() * 80;
        let shares = scheme
            .share(&secrets(&mut rng, &scheme, count), &mut rng)
            .unwrap();
        for position in 1..30 {
            let mut shares = shares[..30].to_vec();
            let value = &mut shares[position][rng.random_range(0..80)];
            *value = scheme.field().add(*value, 1);
            let result = scheme.reconstruct(&without(&shares, &[0]), count);
            assert_eq!(result, Err(Error::Inconsistent), "{kind} {position}");
        }
    }
}

#[test]
fn malformed_arguments_are_errors() {
    let scheme = papers_example();
    assert_eq!(
        scheme.share(&[131], &mut rand::rng()),
        Err(Error::Unreduced { modulus: 131 })
    );
    assert_eq!(
        scheme.reconstruct(&[Some(&[1, 2])], 1),
        Err(Error::Length {
            found: 2,
            expected: 1
        })
    );
    assert!(scheme.reconstruct(&[Some(&[0u32][..]); 131], 1).is_err());
    assert!(Scheme::new(*scheme.layout(), Field::new(137).unwrap()).is_err());
    assert!(
        [0, 1, 2, 9, 2_147_483_659]
            .into_iter()
            .all(|modulus| Field::new(modulus).is_err())
    );
}

#[test]
fn evaluation_equals_horners_rule() {
    let (scheme, mut rng) = (
        scheme(planned(LayoutKind::Packed, 5, 1, 1), 1 << 30),
        StdRng::seed_from_u64(7),
    );
    let q = u64::from(scheme.field().modulus());
    for count in [0, 1, 127, 128, 1000] {
        let values = secrets(&mut rng, &scheme, count);
        let plain = values
            .iter()
            .rev()
            .fold(0, |sum, &value| (sum * 987_654_321 + u64::from(value)) % q);
        assert_eq!(
            u64::from(scheme.field().evaluate(&values, 987_654_321)),
            plain
        );
    }
}
