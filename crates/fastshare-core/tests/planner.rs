//! The planner's layouts, primes and probabilities, against counting and plain simulation.

use fastshare_core::{Failure, Field, Grid, Layout, LayoutKind, Request};
use rand::seq::index::sample;
use rand::{SeedableRng, rngs::StdRng};

fn request(kind: LayoutKind, clients: usize, privacy: usize, dropouts: usize) -> Request {
    let mut request = Request::new(clients, privacy, dropouts);
    request.kind = Some(kind);
    request
}

/// Peeling as the paper describes it, on a matrix of flags.
fn stalls(
    Grid {
        sides: [n0, n1],
        parity: [z0, z1],
        ..
    }: Grid,
    erased: &[usize],
) -> bool {
    let mut lost = vec![vec![false; n1]; n0];
    erased.iter().for_each(|k| lost[k % n0][k % n1] = true);
    for _ in 0..n0.min(n1) + 1 {
        for b in 0..n1 {
            if lost.iter().filter(|line| line[b]).count() <= z0 {
                lost.iter_mut().for_each(|line| line[b] = false);
            }
        }
        for line in lost
            .iter_mut()
            .filter(|line| line.iter().filter(|&&lost| lost).count() <= z1)
        {
            line.fill(false);
        }
    }
    lost.concat().contains(&true)
}

fn observed(layout: &Layout, clients: usize, dropouts: usize, trials: usize) -> f64 {
    let mut rng = StdRng::seed_from_u64(9);
    let failures = (0..trials).filter(|_| {
        let dropped = sample(&mut rng, clients, dropouts).into_iter();
        stalls(
            layout.grid().unwrap(),
            &dropped.chain(clients..layout.length()).collect::<Vec<_>>(),
        )
    });
    failures.count() as f64 / trials as f64
}

#[test]
fn any_cohort_gets_a_packed_layout_with_the_least_traffic() {
    for clients in (3..300).chain([997, 9973, 10_000, 65_537, 100_000]) {
        let (privacy, dropouts) = ((clients / 10).max(1), clients / 10);
        let layout = Request::new(clients, privacy, dropouts)
            .plan()
            .unwrap()
            .layout;
        assert_eq!(
            (layout.kind(), layout.secrets()),
            (LayoutKind::Packed, clients - privacy - dropouts)
        );
        assert!(layout.length() >= clients && layout.privacy() == privacy);
    }
}

#[test]
fn grid_layouts_meet_their_thresholds() {
    for clients in [8usize, 11, 17, 23, 64, 101, 997, 10_000] {
        for kind in [LayoutKind::Product, LayoutKind::Row] {
            let (privacy, dropouts) = ((clients / 10).max(1), clients.div_ceil(10));
            let choice = request(kind, clients, privacy, dropouts).plan().unwrap();
            assert!(choice.layout.privacy() >= privacy && choice.layout.length() >= clients);
            assert!(choice.failure.bound <= 1e-3);
            if clients == 10_000 {
                assert!(choice.layout.secrets() >= 1800);
            } else {
                assert!(
                    observed(&choice.layout, clients, dropouts, 3000) < 3e-3,
                    "{choice:?}"
                );
            }
        }
    }
}

#[test]
fn predicted_failure_matches_a_plain_simulation() {
    for (kind, parity, clients, dropouts) in [
        (LayoutKind::Product, [1, 1], 130, 12),
        (LayoutKind::Product, [2, 1], 121, 12),
        (LayoutKind::Row, [3, 0], 130, 13),
        (LayoutKind::Row, [3, 0], 123, 13),
    ] {
        let layout = Layout::on_grid(
            kind,
            Grid {
                sides: [10, 13],
                parity,
                masks: [2, 2],
            },
        )
        .unwrap();
        let predicted = Failure::of(&layout, clients, dropouts).estimate;
        let seen = observed(&layout, clients, dropouts, 20_000);
        assert!(
            seen > 0.01 && (predicted - seen).abs() < 0.012,
            "{layout:?}: {predicted} {seen}"
        );
    }
}

#[test]
fn row_failure_is_exact() {
    // Two dropouts fail just when they share a line of 5: 4 of the other 14 clients.
    let grid = Grid {
        sides: [5, 3],
        parity: [1, 0],
        masks: [1, 1],
    };
    let failure = Failure::of(&Layout::on_grid(LayoutKind::Row, grid).unwrap(), 15, 2);
    assert!((failure.bound - 4.0 / 14.0).abs() < 1e-12);
}

#[test]
fn a_target_too_small_to_simulate_is_met_by_a_bound() {
    let mut strict = request(LayoutKind::Product, 200, 20, 20);
    strict.failure_target = 1e-8;
    let choice = strict.plan().unwrap();
    assert!(choice.failure.bound <= 1e-8 && choice.failure.trials == 0);
    assert_eq!(observed(&choice.layout, 200, 20, 20_000), 0.0);
}

#[test]
fn a_fixed_geometry_is_kept_even_when_it_misses_the_target() {
    let mut fixed = Request::new(130, 12, 12);
    (fixed.grid, fixed.parity) = (Some([10, 13]), Some([1, 1]));
    let choice = fixed.plan().unwrap();
    assert!(
        (choice.failure.estimate - 0.166).abs() < 0.004,
        "{choice:?}"
    );
}

#[test]
fn impossible_requests_say_what_to_change() {
    let with_grid = |grid| {
        let mut request = Request::new(30, 3, 3);
        request.grid = Some(grid);
        request
    };
    for (request, cure) in [
        (Request::new(2, 1, 0), "`clients`"),
        (Request::new(10, 0, 1), "`privacy 1`"),
        (Request::new(10, 5, 4), "at most 8"),
        (Request::new(10, usize::MAX, usize::MAX), "at most 8"),
        (request(LayoutKind::Product, 20, 12, 5), "`layout packed`"),
        (with_grid([6, 8]), "coprime"),
        (with_grid([4, 5]), "larger `grid`"),
    ] {
        let message = request.plan().unwrap_err().to_string();
        assert!(message.contains(cure), "{message}");
    }
}

#[test]
fn primes_cover_the_span_with_few_bits_to_spare() {
    for length in [3, 130, 10_240] {
        for bits in [20, 29, 31, 32, 61, 64, 71, 93, 120] {
            let fields = Field::covering(3 << (bits - 2), length).unwrap();
            let product: u128 = fields
                .iter()
                .map(|field| u128::from(field.modulus()))
                .product();
            assert!(product > 3 << (bits - 2));
            assert!(
                fields
                    .iter()
                    .all(|field| field.modulus() as usize % length == 1)
            );
            let width: u32 = fields.iter().map(|field| field.bits()).sum();
            assert!(
                width <= bits + if length < 1000 { 0 } else { 2 },
                "{length} {bits}: {fields:?}"
            );
        }
    }
    assert!(
        Field::covering(u128::MAX, 4)
            .unwrap_err()
            .to_string()
            .contains("`int_range`")
    );
}
