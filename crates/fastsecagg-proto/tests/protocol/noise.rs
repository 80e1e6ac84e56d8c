//! Differential privacy, on the server's own output.

use std::sync::Arc;

use fastsecagg_proto::wire::{self, Frame, Kind, Message};
use fastsecagg_proto::{Noise, Plan, Settings};
use fastsecagg_tensor::{Aggregate, Tensor, Tensors};
use rayon::prelude::*;

use crate::table::Table;

fn settings(clients: usize, update: &Tensors, noise: Noise) -> Settings {
    let mut settings = Settings::new(clients, update.schema());
    settings.noise = Some(noise);
    settings
}

/// The worst case: `D` clients drop out, and the last `T` of the rest add no noise.
fn worst_case(plan: &Arc<Plan>, update: &Tensors, seed: u64) -> Table {
    let mut table = Table::with_plan(plan.clone(), vec![update.clone(); plan.quorum()], seed);
    for player in table.players.iter_mut().rev().take(plan.privacy()) {
        player.adds_noise = false;
    }
    table
}

fn deviation(values: &[f64]) -> f64 {
    (values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64).sqrt()
}

#[test]
fn the_noise_has_the_promised_deviation_when_d_drop_out_and_t_add_none() {
    let zeros = Tensors::vector(&vec![0.0f64; 200_000]).unwrap();
    // The second needs two primes, and its noise is far beyond the range.
    for (multiplier, bits) in [(0.7, 22), (3000.0, 22), (2.0, 12)] {
        let mut settings = settings(12, &zeros, Noise::with_multiplier(0.25, multiplier));
        settings.privacy = Some(4);
        settings.dropouts = Some(3);
        settings.encoding.bits = bits;
        let plan = Arc::new(Plan::new(&settings).unwrap());
        let promised = multiplier * (0.25 + 200_000f64.sqrt() * plan.encoding().step());

        let sum = worst_case(&plan, &zeros, 1)
            .run()
            .unwrap()
            .tensors
            .as_slice()[0]
            .to_f64();
        assert!(
            (deviation(&sum) / promised - 1.0).abs() < 0.007,
            "{}",
            deviation(&sum)
        );
        assert!(sum.iter().sum::<f64>().abs() < 4.5 * promised * 200_000f64.sqrt());
        let beyond = sum
            .iter()
            .filter(|value| value.abs() > 3.0 * promised)
            .count();
        assert!((430..650).contains(&beyond), "{beyond}");

        let all = Table::with_plan(plan, vec![zeros.clone(); 12], 2)
            .run()
            .unwrap();
        let found = deviation(&all.tensors.as_slice()[0].to_f64());
        assert!((found / all.noise_deviation.unwrap() - 1.0).abs() < 0.007);
        assert!((found / promised / (12.0f64 / 5.0).sqrt() - 1.0).abs() < 0.007);
    }
}

const DELTA: f64 = 0.01;
const TRIALS: usize = 2000;

/// A lower bound on ε that holds with a confidence of about 99%. The victim holds zero, or a value far
/// beyond the norm, and the test for which is whether the sum passes a threshold.
fn audit(multiplier: f64) -> f64 {
    let zero = Tensors::vector(&[0.0f32]).unwrap();
    let plan =
        Arc::new(Plan::new(&settings(4, &zero, Noise::with_multiplier(1.0, multiplier))).unwrap());
    assert_eq!((plan.privacy(), plan.dropouts()), (1, 1));
    let sums = |value: f32| -> Vec<f64> {
        let mut table = worst_case(&plan, &zero, value.to_bits().into());
        table.players[0].update = Tensors::vector(&[value]).unwrap();
        let aggregate = |trial| {
            table.restart(trial as u64);
            table.run().unwrap().tensors.as_slice()[0].to_f64()[0]
        };
        (0..TRIALS).map(aggregate).collect()
    };
    let worlds: Vec<Vec<f64>> = [0.0, 50.0].into_par_iter().map(sums).collect();
    let threshold = 2.3 * multiplier;
    // Wilson's interval, at 2.6 deviations.
    let chance = |world: &[f64], side: f64| {
        let hits = world.iter().filter(|&&sum| sum > threshold).count() as f64;
        let count = TRIALS as f64;
        let spread = 2.6 * (hits * (1.0 - hits / count) + 2.6 * 2.6 / 4.0).sqrt();
        (hits + 2.6 * 2.6 / 2.0 + side * spread) / (count + 2.6 * 2.6)
    };
    ((chance(&worlds[1], -1.0) - DELTA) / chance(&worlds[0], 1.0)).ln()
}

#[test]
fn an_audit_finds_no_more_than_the_stated_epsilon_and_more_with_half_the_noise() {
    let mut noise = Noise::with_multiplier(1.0, 1.0);
    noise.delta = DELTA;
    let plan = Plan::new(&settings(4, &Tensors::vector(&[0.0f32]).unwrap(), noise)).unwrap();
    let stated = plan.spent_after(1).unwrap().epsilon;
    let whole = audit(1.0);
    let halved = audit(0.5);
    println!("stated {stated:.2}, found {whole:.2}, and with half the noise {halved:.2}");
    assert!(0.8 < whole && whole < stated && stated < halved);
}

#[test]
fn updates_are_clipped_as_a_whole_and_nothing_in_them_makes_a_client_refuse() {
    let update = |first: f64, second: f32, count: i64| {
        let tensors = [
            Tensor::from_values("a", &[1], &[first]),
            Tensor::from_values("b", &[1], &[second]),
            Tensor::from_values("count", &[1], &[count]),
        ];
        Tensors::new(tensors.map(Result::unwrap).into()).unwrap()
    };
    let base = update(10.0, 20.0, 7);
    let mut settings = settings(3, &base, Noise::with_multiplier(5.0, 1e-4));
    settings.encoding.aggregate = Aggregate::Mean;
    settings.encoding.int_range = Some(100);
    settings.base = Some(base.clone());
    let plan = Arc::new(Plan::new(&settings).unwrap());
    for (victim, weight, expected, warning) in [
        (update(13.0, 16.0, 7), 1, [11.0, 18.667], None),
        (update(3010.0, -3980.0, 1 << 40), 1, [11.0, 18.667], None),
        (
            update(11.5, 20.0, 9),
            500,
            [10.5, 20.0],
            Some("counts once"),
        ),
        (update(11.5, 20.0, 9), 0, [10.5, 20.0], Some("counts once")),
        (
            update(13.0, f32::NAN, 7),
            1,
            [10.0, 20.0],
            Some("counts as zero"),
        ),
        (
            update(1e300, 16.0, 7),
            1,
            [10.0, 20.0],
            Some("counts as zero"),
        ),
    ] {
        let mut table = Table::with_plan(plan.clone(), [victim, base.clone(), base.clone()], 1);
        table.players[0].weight = weight;
        table.invite_all();
        table.clients_listen();
        let warnings = table.players[0]
            .session
            .as_ref()
            .unwrap()
            .warnings()
            .concat();
        assert!(
            warning.map_or(warnings.is_empty(), |text| warnings.contains(text)),
            "{warnings}"
        );
        let result = table.finish().unwrap();
        let values: Vec<f64> = result
            .tensors
            .as_slice()
            .iter()
            .flat_map(Tensor::to_f64)
            .collect();
        assert!(
            (values[0] - expected[0]).abs() < 0.002 && (values[1] - expected[1]).abs() < 0.002,
            "{values:?}"
        );
        assert_eq!((values[2], result.total_weight), (7.0, 3));
    }
}

#[test]
fn terms_that_noise_would_not_cover_are_refused_by_the_client() {
    let update = Tensors::vector(&[0.5f32; 4]).unwrap();
    let refused = |complaint: &str, change: fn(&mut wire::Terms, &mut wire::Features)| {
        let mut table = Table::new(
            &settings(10, &update, Noise::with_multiplier(1.0, 1.0)),
            [update.clone()],
        );
        table.invite_all();
        let frame = Frame::parse(&table.players[0].down[0]).unwrap();
        let (mut offer, mut features) = wire::read_offer(frame).unwrap();
        change(&mut offer.terms, &mut features);
        table.players[0].down[0] = wire::frame(
            Kind::Offer,
            frame.id,
            &[offer.encode(), features.to_bytes()].concat(),
        );
        table.clients_listen();
        assert!(
            table.players[0].complaint().contains(complaint),
            "{}",
            table.players[0].complaint()
        );
    };
    refused("equal weights", |terms, _| terms.max_weight = 2);
    refused("only floats", |terms, _| {
        terms.tensors[0].dtype = "int8".into()
    });
    refused("every tensor", |_, features| {
        features.ranges = Some(vec![1])
    });
    refused("from 0.5", |_, features| features.noise = Some(1e-9));
    refused("from 0.5", |_, features| features.noise = Some(1e300));
    refused("positive", |_, features| features.noise = Some(f64::NAN));
    // The primes were chosen for less noise.
    refused("exceeds the span", |_, features| {
        features.noise = Some(50.0)
    });
}
