//! Numbers, weights, shapes and types that break other systems, through the whole protocol.

use fastsecagg_proto::{Aggregated, Client, ClientSettings, Phase, Plan, Settings};
use fastsecagg_tensor::{Aggregate, DType, Element, Schema, Tensor, TensorSpec, Tensors};
use fastshare_core::Field;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::table::{Table, name};

fn vector<T: Element>(values: &[T]) -> Tensors {
    Tensors::vector(values).unwrap()
}

fn named(tensors: &[(&str, &[usize])]) -> Tensors {
    let tensor = |&(name, shape): &(&str, &[usize])| {
        Tensor::from_values(
            name,
            shape,
            &vec![name.len() as f32 / 8.0; shape.iter().product()],
        )
        .unwrap()
    };
    Tensors::new(tensors.iter().map(tensor).collect()).unwrap()
}

fn mean_of(clients: usize, template: &Tensors, max_weight: u64) -> Settings {
    let mut settings = Settings::new(clients, template.schema());
    (settings.encoding.aggregate, settings.encoding.max_weight) = (Aggregate::Mean, max_weight);
    settings
}

fn weighted(settings: &Settings, inputs: &[(Tensors, u64)]) -> Result<Aggregated, String> {
    let mut table = Table::new(settings, inputs.iter().map(|input| input.0.clone()));
    table
        .players
        .iter_mut()
        .zip(inputs)
        .for_each(|(player, input)| player.weight = input.1);
    table.run()
}

fn first(result: &Aggregated) -> &Tensor {
    &result.tensors.as_slice()[0]
}

/// What the first of four clients is told, and what the server is told, when it offers `update`.
fn refusal(
    mut settings: Settings,
    good: &Tensors,
    update: Tensors,
    weight: u64,
    clip: bool,
) -> (String, String) {
    settings.clients = 4;
    let mut table = Table::new(
        &settings,
        [update, good.clone(), good.clone(), good.clone()],
    );
    let mut own = ClientSettings::open(&name(0)).unwrap();
    own.clip = clip;
    (table.players[0].client, table.players[0].weight) = (Client::new(own), weight);
    table.run().unwrap();
    assert_eq!(
        table.players[0].sent.len(),
        1,
        "it should send its reason and nothing else"
    );
    assert_eq!(table.server.report().included.len(), 3);
    (
        table.players[0].complaint(),
        table.server.report().dropped[0].reason.clone(),
    )
}

#[test]
fn values_outside_the_range_are_refused_or_clipped() {
    let update = Tensors::new(vec![
        Tensor::from_values("fc", &[3], &[0.5f32, 9.0, 1000.0]).unwrap(),
    ])
    .unwrap();
    let (zeros, settings) = (vector(&[0f32; 3]), Settings::new(3, update.schema()));
    let (own, public) = refusal(settings.clone(), &zeros, update.clone(), 1, false);
    assert!(
        ["\"fc\"", "has 9 at index [1]", "`range`", "`clip`"]
            .iter()
            .all(|part| own.contains(part)),
        "{own}"
    );
    assert!(
        public.contains("--range") && !public.contains(|c: char| c.is_ascii_digit()),
        "{public}"
    );

    let mut table = Table::new(&settings, [update, zeros.clone(), zeros]);
    let mut clipping = ClientSettings::open(&name(0)).unwrap();
    clipping.clip = true;
    table.players[0].client = Client::new(clipping);
    table.invite_all();
    table.clients_listen();
    assert!(
        table.players[0].session.as_ref().unwrap().warnings()[0].starts_with("2 values clipped")
    );
    assert_eq!(first(&table.finish().unwrap()).to_f64(), [0.5, 8.0, 8.0]);
}

#[test]
fn senseless_settings_are_refused() {
    let refused = |change: &dyn Fn(&mut Settings), flag: &str| {
        let mut settings = Settings::new(10, Schema::vector(1).unwrap());
        change(&mut settings);
        let message = Plan::new(&settings).unwrap_err().to_string();
        assert!(message.contains(flag), "{message}");
    };
    for range in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        refused(&|settings| settings.encoding.range = range, "`range`");
    }
    for bits in [0, 1, 49, 256 + 22] {
        refused(&|settings| settings.encoding.bits = bits, "`bits`");
    }
    for weight in [0, u64::MAX] {
        refused(
            &|settings| settings.encoding.max_weight = weight,
            "`max_weight`",
        );
    }
    refused(
        &|settings| settings.round_timeout = std::time::Duration::MAX,
        "`round_timeout`",
    );
}

#[test]
fn nan_and_infinity_are_refused_even_with_clip() {
    for bad in [f32::NAN, -f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
        let mut values = vec![0.0; 3000];
        let matrix = |values: &[f32]| {
            Tensors::new(vec![Tensor::from_values("w", &[3, 1000], values).unwrap()]).unwrap()
        };
        let good = matrix(&values);
        values[2007] = bad;
        let (own, _) = refusal(
            Settings::new(4, good.schema()),
            &good,
            matrix(&values),
            1,
            true,
        );
        assert!(own.contains("\"w\"") && own.contains("[2, 7]"), "{own}");
    }
}

#[test]
fn zero_stays_exactly_zero() {
    let update = vector(&[0.0f32, -0.0].repeat(5000));
    let mut settings = mean_of(5, &update, 7);
    settings.encoding.range = 0.3;
    let result = weighted(
        &settings,
        &[3, 1, 7, 2, 5].map(|weight| (update.clone(), weight)),
    )
    .unwrap();
    assert!(first(&result).bytes().iter().all(|&byte| byte == 0));
}

#[test]
fn rounding_is_unbiased() {
    let mut settings = Settings::new(3, vector(&[0f64; 60_000]).schema());
    (settings.encoding.range, settings.encoding.bits) = (8.0, 4);
    for value in [0.1, -2.75, 3.5] {
        let result = Table::new(&settings, vec![vector(&vec![value; 60_000]); 3])
            .run()
            .unwrap();
        let sums = first(&result).to_f64();
        assert!(
            sums.iter()
                .all(|sum| sum.fract() == 0.0 && (sum - 3.0 * value).abs() < result.error_bound)
        );
        // The standard error is at most 0.5 / sqrt(180,000) = 0.0012.
        assert!((sums.iter().sum::<f64>() / 180_000.0 - value).abs() < 0.005);
    }
}

#[test]
fn scalars_empty_tensors_and_counters_survive_a_mean() {
    let update = Tensors::new(vec![
        Tensor::from_values::<f32>("empty", &[0], &[]).unwrap(),
        Tensor::from_values("steps", &[], &[5000i64]).unwrap(),
        Tensor::from_values("scale", &[], &[1.5f32]).unwrap(),
        Tensor::from_values::<u8>("none", &[2, 0], &[]).unwrap(),
    ])
    .unwrap();
    assert_eq!(
        weighted(
            &mean_of(3, &update, 9),
            &[2, 9, 4].map(|weight| (update.clone(), weight))
        )
        .unwrap()
        .tensors,
        update
    );
    let nothing = vector::<f32>(&[]);
    assert_eq!(
        Table::new(
            &Settings::new(3, nothing.schema()),
            vec![nothing.clone(); 3]
        )
        .run()
        .unwrap()
        .tensors,
        nothing
    );
}

#[test]
fn a_wide_counter_does_not_make_the_floats_dearer() {
    let floats = TensorSpec::new("w", DType::F32, &[1_000_000]).unwrap();
    let counter = TensorSpec::new("steps", DType::I64, &[]).unwrap();
    let plan = |specs| Plan::new(&Settings::new(100, Schema::new(specs).unwrap())).unwrap();
    let (alone, both) = (plan(vec![floats.clone()]), plan(vec![counter, floats]));
    assert_eq!(
        both.primes().iter().map(Vec::len).collect::<Vec<_>>(),
        [3, 1]
    );
    assert!(both.upload_bytes() < alone.upload_bytes() + alone.upload_bytes() / 500);
}

#[test]
fn everyone_at_the_edge_of_the_range_does_not_wrap() {
    let update = vector(&[8.0f32, -8.0]);
    for clients in 3..=64 {
        let max_weight = [1, 60_000, 8][clients % 3];
        let mut settings = mean_of(clients, &update, max_weight);
        if clients % 2 == 0 {
            settings.encoding.aggregate = Aggregate::Sum;
        }
        let edge = 8.0
            * if clients % 2 == 0 {
                (clients as u64 * max_weight) as f64
            } else {
                1.0
            };
        let result = weighted(&settings, &vec![(update.clone(), max_weight); clients]).unwrap();
        assert_eq!(first(&result).to_f64(), [edge, -edge], "{clients} clients");
    }
    // As a float32, 0.1 lies just above the range 0.1.
    let mut settings = mean_of(3, &update, 1);
    settings.encoding.range = 0.1;
    let edge = vector(&[0.1f32, -0.1]);
    assert_eq!(
        weighted(&settings, &vec![(edge.clone(), 1); 3])
            .unwrap()
            .tensors,
        edge
    );
}

#[test]
fn the_weighted_mean_keeps_its_precision_at_any_maximum_weight() {
    let (mut rng, mut bounds) = (StdRng::seed_from_u64(1), Vec::new());
    for (weights, max_weight, bits) in [
        (&[1, 10, 1000][..], 1000, 22),
        (&[60_000; 10], 60_000, 22),
        (&[10; 3], 60_000, 22),
        (&[0, 1 << 20, 77], 1 << 20, 42),
    ] {
        let rows: Vec<Vec<f64>> = weights
            .iter()
            .map(|_| (0..2000).map(|_| rng.random_range(-8.0..8.0)).collect())
            .collect();
        let inputs: Vec<_> = rows
            .iter()
            .map(|row| vector(row))
            .zip(weights.iter().copied())
            .collect();
        let mut settings = mean_of(weights.len(), &inputs[0].0, max_weight);
        settings.encoding.bits = bits;
        let (result, total) = (
            weighted(&settings, &inputs).unwrap(),
            weights.iter().sum::<u64>(),
        );
        assert_eq!(result.total_weight, total.into());
        for (index, got) in first(&result).to_f64().into_iter().enumerate() {
            let plain = rows
                .iter()
                .zip(weights)
                .map(|(row, &weight)| row[index] * weight as f64)
                .sum::<f64>()
                / total as f64;
            assert!((got - plain).abs() <= result.error_bound, "{got} {plain}");
        }
        bounds.push(result.error_bound);
    }
    // Nine steps for each client, over the total weight.
    assert!(bounds[0] < 1.1e-7 && bounds[1] < 6e-10 && bounds[2] < 3.5e-6 && bounds[3] < 8e-15);
}

#[test]
fn the_bound_covers_a_float32_just_beyond_the_range() {
    let mut settings = mean_of(3, &vector(&[0f64]), 1000);
    settings.encoding.range = 0.1;
    let result = weighted(&settings, &vec![(vector(&[0.1f32]), 1000); 3]).unwrap();
    assert!((first(&result).to_f64()[0] - f64::from(0.1f32)).abs() <= result.error_bound);
}

#[test]
fn the_bound_covers_the_narrowest_floats_that_a_client_holds() {
    let precise = vector(&[4.5f32; 4000]);
    // 4.5 as bfloat16, whose numbers are 1/32 apart there.
    let spec = TensorSpec::new("", DType::BF16, &[4000]).unwrap();
    let coarse = Tensor::from_bytes(spec, [0x90, 0x40].repeat(4000)).unwrap();
    let coarse = Tensors::new(vec![coarse]).unwrap();
    let inputs = [(coarse, 1000), (precise.clone(), 1), (precise.clone(), 1)];
    let result = weighted(&mean_of(3, &precise, 1000), &inputs).unwrap();
    let worst = first(&result)
        .to_f64()
        .iter()
        .map(|mean| (mean - 4.5).abs())
        .fold(0.0, f64::max);
    assert!(0.015 < worst && worst < result.error_bound && result.error_bound < 0.016);
}

#[test]
fn weighted_floats_that_look_widened_draw_a_warning() {
    let mut rng = StdRng::seed_from_u64(2);
    for (kept_bits, count, max_weight, warned) in [
        (0xffff_0000, 5000, 9, true),
        (0xffff_e000, 5000, 9, true),
        (0xffff_0000, 5000, 1, false),
        (0xffff_0000, 10, 9, false),
        (0xff80_0000, 5000, 9, false),
        (0xffff_ffff, 5000, 9, false),
    ] {
        let mut draw = || f32::from_bits(rng.random_range(0.5f32..2.0).to_bits() & kept_bits);
        let update = vector(&(0..count).map(|_| draw()).collect::<Vec<_>>());
        let mut table = Table::new(&mean_of(3, &update, max_weight), [update]);
        table.invite_all();
        table.clients_listen();
        let warnings = table.players[0].session.as_ref().unwrap().warnings();
        assert_eq!(
            warnings.concat().contains("widened"),
            warned,
            "{kept_bits:x} {count}"
        );
    }
}

#[test]
fn bad_weights_are_clear_errors() {
    let update = vector(&[1.0f32]);
    let (own, public) = refusal(
        mean_of(4, &update, 100),
        &update,
        update.clone(),
        101,
        false,
    );
    assert!(own.contains("101") && own.contains("`max_weight`") && !public.contains("101"));
    let abort = weighted(&mean_of(3, &update, 100), &vec![(update, 0); 3]).unwrap_err();
    assert!(abort.contains("total weight of 0"), "{abort}");
}

#[test]
fn values_below_one_step_draw_a_warning() {
    for (value, warnings) in [(1e-4f32, 1), (0.0, 0), (3.0, 0)] {
        let mut settings = Settings::new(3, Schema::vector(4).unwrap());
        settings.encoding.range = 1e6;
        let mut table = Table::new(&settings, [vector(&[value; 4])]);
        table.invite_all();
        table.clients_listen();
        let found = table.players[0].session.as_ref().unwrap().warnings();
        assert_eq!(
            found
                .iter()
                .filter(|warning| warning.contains("below one step"))
                .count(),
            warnings
        );
    }
}

#[test]
fn a_mean_with_dropouts_divides_by_the_included_weight() {
    let mut table = Table::new(
        &mean_of(4, &vector(&[0f32]), 50),
        [1f32, 2.0, 4.0, 8.0].map(|value| vector(&[value])),
    );
    table
        .players
        .iter_mut()
        .zip([4, 2, 2, 50])
        .for_each(|(player, weight)| player.weight = weight);
    table.invite_all();
    table.run_to(Phase::Shares);
    table.players[3].down.clear();
    let result = table.finish().unwrap();
    assert_eq!(
        (first(&result).to_f64(), result.total_weight),
        (vec![2.0], 8)
    );
}

#[test]
fn integers_are_exact_over_their_whole_range() {
    fn check<T: Element + TryFrom<i128>>(low: i128, high: i128) {
        let of = |values: [i128; 4]| vector(&values.map(|value| T::try_from(value).ok().unwrap()));
        let rows = [[low, high, high, 1], [low, high, low, 2], [low, high, 1, 2]];
        let mean = weighted(
            &mean_of(3, &of(rows[0]), 60_000),
            &rows.map(|row| (of(row), 60_000)),
        )
        .unwrap();
        let middle = ((high + low + 1) + 1).div_euclid(3);
        assert_eq!(mean.tensors, of([low, high, middle, 2]), "{}", T::DTYPE);

        let rows = [[low, high, 0, 1], [0, 0, high, 2], [0, 0, low, 3]];
        let sum = Table::new(&Settings::new(3, of(rows[0]).schema()), rows.map(of))
            .run()
            .unwrap();
        assert_eq!(first(&sum).to_i128().unwrap(), [low, high, high + low, 6]);
        assert_eq!(
            first(&sum).spec().dtype(),
            if T::DTYPE == DType::U64 {
                DType::U64
            } else {
                DType::I64
            }
        );
        assert_eq!(sum.error_bound, 0.0);
    }
    macro_rules! each {
        ($($kind:ty)*) => {$(check::<$kind>(<$kind>::MIN.into(), <$kind>::MAX.into());)*};
    }
    each!(u8 i8 u16 i16 u32 i32 u64 i64);
}

#[test]
fn booleans_count_in_a_sum_and_vote_in_a_mean() {
    let flags = |bytes: [u8; 3]| {
        Tensors::new(vec![
            Tensor::from_bytes(
                TensorSpec::new("", DType::Bool, &[3]).unwrap(),
                bytes.to_vec(),
            )
            .unwrap(),
        ])
        .unwrap()
    };
    let updates = [[1, 1, 0], [1, 0, 0], [255, 1, 1]].map(flags);
    assert_eq!(
        Table::new(&Settings::new(3, updates[0].schema()), updates.clone())
            .run()
            .unwrap()
            .tensors,
        vector(&[3i64, 2, 1])
    );
    assert_eq!(
        Table::new(&mean_of(3, &updates[0], 1), updates)
            .run()
            .unwrap()
            .tensors,
        flags([1, 1, 0])
    );
}

#[test]
fn a_sum_that_does_not_fit_its_type_is_an_error() {
    let update = vector(&[i64::MAX / 2]);
    let abort = Table::new(&Settings::new(3, update.schema()), vec![update; 3])
        .run()
        .unwrap_err();
    assert!(abort.contains("does not fit int64"), "{abort}");

    let update = vector(&[3e38f32]);
    let mut settings = Settings::new(3, update.schema());
    settings.encoding.range = 1e39;
    assert!(
        Table::new(&settings, vec![update; 3])
            .run()
            .unwrap_err()
            .contains("does not fit float32")
    );
}

#[test]
fn integer_templates_refuse_fractions_and_values_beyond_the_range() {
    let (good, mut settings) = (
        vector(&[100i32, -100]),
        Settings::new(4, vector(&[0i32; 2]).schema()),
    );
    settings.encoding.int_range = Some(100);
    assert!(
        refusal(settings.clone(), &good, vector(&[0i32, -101]), 1, true)
            .0
            .contains("`int_range`")
    );
    assert!(
        refusal(settings.clone(), &good, vector(&[0.5f64, 1.0]), 1, true)
            .0
            .contains("whole number")
    );
    assert!(
        refusal(settings, &good, vector(&[f64::NAN, 1.0]), 1, true)
            .0
            .contains("NaN")
    );
}

#[test]
fn tensors_are_matched_by_name_and_come_out_in_the_templates_order() {
    let names: Vec<String> = (0..12).map(|index| format!("arr_{index}")).collect();
    let build = |order: &[String]| {
        let tensor = |name: &String| {
            Tensor::from_values(name, &[1], &[name[4..].parse::<f32>().unwrap() / 2.0]).unwrap()
        };
        Tensors::new(order.iter().map(tensor).collect()).unwrap()
    };
    let (mut sorted, mut reversed) = (names.clone(), names.clone());
    sorted.sort();
    reversed.reverse();
    let result = Table::new(
        &mean_of(3, &build(&names), 1),
        [&sorted, &reversed, &sorted].map(|order| build(order)),
    )
    .run();
    assert_eq!(result.unwrap().tensors, build(&names));
}

#[test]
fn a_missing_extra_or_misshapen_tensor_is_named() {
    let good = named(&[("w", &[2, 3]), ("bias", &[3])]);
    for (update, parts) in [
        (named(&[("w", &[2, 3])]), ["\"bias\"", "(3,)", "missing"]),
        (
            named(&[("w", &[2, 3]), ("bias", &[3]), ("more", &[])]),
            ["\"more\"", "()", "not in the template"],
        ),
        (
            named(&[("w", &[3, 2]), ("bias", &[3])]),
            ["\"w\"", "(3, 2)", "(2, 3)"],
        ),
    ] {
        let (own, _) = refusal(Settings::new(4, good.schema()), &good, update, 1, false);
        assert!(parts.iter().all(|part| own.contains(part)), "{own}");
    }
}

#[test]
fn any_float_type_fits_any_float_template() {
    let raw = |dtype, bits: u16| {
        Tensors::new(vec![
            Tensor::from_bytes(
                TensorSpec::new("", dtype, &[1]).unwrap(),
                bits.to_le_bytes().to_vec(),
            )
            .unwrap(),
        ])
        .unwrap()
    };
    // 1.5 as float16, and 2.5 as bfloat16.
    let updates = [
        raw(DType::F16, 0x3e00),
        raw(DType::BF16, 0x4020),
        vector(&[2.0f64]),
    ];
    for template in [vector(&[0f32]), raw(DType::F16, 0), raw(DType::BF16, 0)] {
        assert_eq!(
            Table::new(&Settings::new(3, template.schema()), updates.clone())
                .run()
                .unwrap()
                .tensors,
            vector(&[6f32])
        );
        let mean = Table::new(&mean_of(3, &template, 1), updates.clone())
            .run()
            .unwrap();
        assert_eq!(
            (first(&mean).to_f64(), mean.tensors.schema()),
            (vec![2.0], template.schema())
        );
    }
}

#[test]
fn the_packed_upload_is_within_a_tenth_of_the_formula() {
    let plan = Plan::new(&Settings::new(130, Schema::vector(1_000_000).unwrap())).unwrap();
    let bits = Field::new(plan.primes()[0][0]).unwrap().bits();
    let formula = 130.0 / plan.layout().secrets() as f64 * 1e6 * f64::from(bits) / 8.0;
    assert!((plan.upload_bytes() as f64 / formula - 1.0).abs() < 0.1);

    let mut table = Table::new(
        &Settings::new(6, Schema::vector(50_000).unwrap()),
        vec![vector(&[1f32; 50_000]); 6],
    );
    table.run().unwrap();
    let sent = table.players[0].sent.concat().len() as f64;
    assert!(
        (sent / table.plan.upload_bytes() as f64 - 1.0).abs() < 0.01,
        "the plan should predict real traffic"
    );
}
