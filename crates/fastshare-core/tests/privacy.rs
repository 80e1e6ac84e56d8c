//! The paper's rank condition, and that the sharing code really draws the masks that it assumes.

mod common;

use std::collections::HashSet;

use common::{planned, scheme};
use fastshare_core::{Backend, Cell, Field, Grid, Layout, LayoutKind, Scheme};
use rand::seq::index::sample;
use rand::{SeedableRng, rngs::StdRng};

/// Whether a coalition's shares are independent of the secrets: no secret column of its part of
/// the generator matrix may add to the rank of the mask columns.
fn hides(field: Field, cells: &[Cell], coalition: &[usize]) -> bool {
    let root = field.root_of_unity(cells.len()).unwrap();
    let of = |cell| (0..cells.len()).filter(move |&point| cells[point] == cell);
    let points: Vec<usize> = of(Cell::Mask).chain(of(Cell::Secret)).collect();
    let row = |&k: &usize| {
        points
            .iter()
            .map(|&j| field.pow(root, (j * k % cells.len()) as u64))
            .collect()
    };
    let mut rows: Vec<Vec<u32>> = coalition.iter().map(row).collect();
    for column in 0..of(Cell::Mask).count() {
        let Some(pivot) = rows.iter().position(|row| row[column] != 0) else {
            continue;
        };
        let pivot = rows.swap_remove(pivot);
        for row in &mut rows {
            let factor = field.mul(row[column], field.invert(pivot[column]));
            row.iter_mut()
                .zip(&pivot)
                .for_each(|(x, &p)| *x = field.sub(*x, field.mul(factor, p)));
        }
    }
    rows.iter().flatten().all(|&entry| entry == 0)
}

fn cells(layout: &Layout) -> Vec<Cell> {
    (0..layout.length())
        .map(|point| layout.cell(point))
        .collect()
}

fn every_coalition_is_blind(cells: &[Cell], size: usize) -> bool {
    fn extend(field: Field, cells: &[Cell], size: usize, chosen: &mut Vec<usize>) -> bool {
        if chosen.len() == size {
            return hides(field, cells, chosen);
        }
        (chosen.last().map_or(0, |last| last + 1)..cells.len()).all(|next| {
            chosen.push(next);
            let blind = extend(field, cells, size, chosen);
            chosen.pop();
            blind
        })
    }
    // The smallest field is the hardest case: accidental dependencies are likeliest there.
    extend(
        Field::covering(1, cells.len()).unwrap()[0],
        cells,
        size,
        &mut Vec::new(),
    )
}

#[test]
fn no_coalition_of_size_t_learns_anything_in_small_layouts() {
    let mut layouts: Vec<Layout> = (1..=5)
        .map(|t| Layout::packed(12, 10 - t, t).unwrap())
        .collect();
    for sides in [
        [2, 3],
        [3, 4],
        [4, 3],
        [3, 5],
        [5, 3],
        [4, 5],
        [5, 4],
        [3, 7],
        [5, 6],
    ] {
        for parity in [[0, 0], [1, 0], [1, 1], [2, 1]] {
            for masks in [[1, 1], [1, 2], [2, 1], [3, 1], [1, 3], [2, 2]] {
                let grid = Grid {
                    sides,
                    parity,
                    masks,
                };
                layouts.extend(
                    LayoutKind::ALL
                        .iter()
                        .flat_map(|&kind| Layout::on_grid(kind, grid)),
                );
            }
        }
    }
    assert!(layouts.len() > 150, "{}", layouts.len());
    for layout in layouts {
        assert!(
            every_coalition_is_blind(&cells(&layout), layout.privacy()),
            "{layout:?}"
        );
    }
}

#[test]
fn broken_layouts_fail_the_rank_condition() {
    let packed = cells(&Layout::packed(12, 6, 3).unwrap());
    assert!(!every_coalition_is_blind(&packed, 4), "T + 1 must leak");

    // As many masks as before, but at points 0, 4 and 8, where shares 0 and 3 get the same mask.
    let mut spread = packed;
    spread.swap(0, 6);
    spread.swap(4, 7);
    assert!(!every_coalition_is_blind(&spread, 3));

    // A product layout that keeps only its T rectangle of masks.
    let grid = Grid {
        sides: [5, 6],
        parity: [1, 1],
        masks: [2, 2],
    };
    let mut bare = cells(&Layout::on_grid(LayoutKind::Product, grid).unwrap());
    for (point, cell) in bare.iter_mut().enumerate() {
        if *cell == Cell::Mask && !(point % 5 < 3 && point % 6 >= 4) {
            *cell = Cell::Secret;
        }
    }
    assert!(!every_coalition_is_blind(&bare, 4));
}

#[test]
fn planned_layouts_hide_from_sampled_and_structured_coalitions() {
    let mut rng = StdRng::seed_from_u64(1);
    for (clients, privacy) in [(50, 5), (130, 13), (200, 40), (420, 42)] {
        for &kind in LayoutKind::ALL {
            let layout = planned(kind, clients, privacy, clients / 10);
            let (length, size) = (layout.length(), layout.privacy());
            assert!(size >= privacy);
            let mut coalitions: Vec<Vec<usize>> = (0..20)
                .map(|_| sample(&mut rng, length, size).into_vec())
                .collect();
            // Cosets of each subgroup, filled one after another: on a grid, whole lines.
            for step in (1..length).filter(|step| length % step == 0) {
                let order = (0..step).flat_map(|first| (first..length).step_by(step));
                coalitions.push(order.take(size).collect());
            }
            // Rectangles of every height.
            let [n0, n1] = layout.grid().map_or([0, 0], |grid| grid.sides);
            for height in 1..=n0.min(size) {
                let mut inside: Vec<usize> = (0..length).filter(|k| k % n0 < height).collect();
                inside.sort_by_key(|k| k % n1);
                coalitions.push(inside.into_iter().take(size).collect());
            }
            let (field, cells) = (Field::covering(1, length).unwrap()[0], cells(&layout));
            for coalition in coalitions {
                assert!(
                    hides(field, &cells, &coalition),
                    "{layout:?} leaks to {coalition:?}"
                );
            }
        }
    }
}

/// The signal behind real shares, by a naive inverse transform: `[point][block]`.
fn signal(scheme: &Scheme, shares: &[Vec<u32>]) -> Vec<Vec<u32>> {
    let (field, length) = (scheme.field(), shares.len());
    let inverse_root = field.invert(field.root_of_unity(length).unwrap());
    let point = |j: usize| {
        let mut values = vec![0; shares[0].len()];
        for (k, share) in shares.iter().enumerate() {
            let weight = field.mul(
                field.pow(inverse_root, (j * k) as u64),
                field.invert(length as u32),
            );
            values
                .iter_mut()
                .zip(share)
                .for_each(|(x, &y)| *x = field.add(*x, field.mul(weight, y)));
        }
        values
    };
    (0..length).map(point).collect()
}

#[test]
fn every_mask_cell_gets_fresh_randomness() {
    let mut rng = StdRng::seed_from_u64(2);
    for &kind in LayoutKind::ALL {
        for backend in Backend::available() {
            let layout = planned(kind, 30, 3, 3);
            let scheme = scheme(layout, 1 << 30).with_backend(backend);
            let mut masks = Vec::new();
            for blocks in [1, 64, 64, 149] {
                let shares = scheme
                    .share(&vec![7; layout.secrets() * blocks], &mut rng)
                    .unwrap();
                for (point, values) in signal(&scheme, &shares).into_iter().enumerate() {
                    match layout.cell(point) {
                        Cell::Zero => assert_eq!(values, vec![0; blocks]),
                        Cell::Secret => assert_eq!(values, vec![7; blocks]),
                        Cell::Mask => masks.extend(values),
                    }
                }
            }
            // A few thousand draws from 2^31 values: a repeat would be a reused or constant mask.
            let distinct: HashSet<u32> = masks.iter().copied().collect();
            assert_eq!(distinct.len(), masks.len(), "{kind} on {}", backend.name());
        }
    }
}

#[test]
fn masks_are_uniform_where_half_the_draws_are_rejected() {
    let scheme = Scheme::new(Layout::packed(10, 1, 9).unwrap(), Field::new(131).unwrap()).unwrap();
    let shares = scheme
        .share(&[0; 13_100], &mut StdRng::seed_from_u64(3))
        .unwrap();
    let mut counts = [0.0f64; 131];
    signal(&scheme, &shares)[1..]
        .iter()
        .flatten()
        .for_each(|&mask| counts[mask as usize] += 1.0);
    let chi_squared: f64 = counts
        .iter()
        .map(|count| (count - 900.0).powi(2) / 900.0)
        .sum();
    // 130 degrees of freedom. Reducing a byte modulo 131 would score above 1,400.
    assert!(chi_squared < 200.0, "{chi_squared}");
}
