//! Clients' inputs, and the plain aggregate that a secure one must equal.

use std::collections::HashMap;
use std::path::PathBuf;

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_net::{Aggregate, DType, Settings, Tensor, TensorSpec, Tensors, files};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::{Job, Measured};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Source {
    /// Uniform over the float range; integers uniform within 100 of zero, as far as allowed.
    Synthetic(u64),
    File(PathBuf),
}

impl Source {
    pub fn load(&self, settings: &Settings) -> Result<Tensors> {
        let mut rng = match self {
            Self::File(path) => return Ok(files::read_like(path, &settings.template)?),
            Self::Synthetic(seed) => Xoshiro256PlusPlus::seed_from_u64(*seed),
        };
        let (range, most) = (
            settings.encoding.range,
            settings.encoding.int_range.unwrap_or(100).min(100) as i64,
        );
        let tensor = |spec: &TensorSpec| {
            let (name, shape, count) = (spec.name(), spec.shape(), 0..spec.count());
            let limits = match spec.dtype() {
                dtype if dtype.is_float() => {
                    let values: Vec<f32> = count
                        .map(|_| (2.0 * rng.random::<f32>() - 1.0) * range as f32)
                        .collect();
                    return Tensor::from_values(name, shape, &values);
                }
                DType::Bool => 0..=1,
                DType::U8 | DType::U16 | DType::U32 | DType::U64 => 0..=most,
                _ => -most..=most,
            };
            Tensor::from_values(
                name,
                shape,
                &count
                    .map(|_| rng.random_range(limits.clone()))
                    .collect::<Vec<_>>(),
            )
        };
        Ok(Tensors::new(
            settings
                .template
                .specs()
                .iter()
                .map(tensor)
                .collect::<Result<_, _>>()?,
        )?)
    }
}

/// Compares a result with plain arithmetic over the clients that its report names.
/// Returns the largest error of a float, or `None` after an abort.
pub fn check(job: &Job<'_>, measured: &Measured) -> Result<Option<f64>> {
    let (Some(result), settings) = (&measured.result, &job.cohort.settings) else {
        return Ok(None);
    };
    let mut weights = HashMap::new();
    for participant in job
        .participants
        .iter()
        .filter(|p| measured.report.included.binary_search(&p.name).is_ok())
    {
        *weights.entry(&participant.input).or_insert(0) += i128::from(participant.weight);
    }
    let blank = |tensor: &Tensor| {
        let (count, float) = (tensor.spec().count(), tensor.spec().dtype().is_float());
        (
            vec![0.0; if float { count } else { 0 }],
            vec![0i128; if float { 0 } else { count }],
        )
    };
    let mut sums: Vec<_> = result.as_slice().iter().map(blank).collect();
    for (source, &weight) in &weights {
        let update = source.load(settings)?;
        for (spec, (floats, integers)) in settings.template.specs().iter().zip(&mut sums) {
            let tensor = update.get(spec.name()).unwrap_or(&update.as_slice()[0]);
            floats
                .iter_mut()
                .zip(tensor.to_f64())
                .for_each(|(sum, value)| *sum += value * weight as f64);
            if !integers.is_empty() {
                let values = tensor.to_i128().unwrap_or_else(|| {
                    tensor
                        .to_f64()
                        .into_iter()
                        .map(|value| value as i128)
                        .collect()
                });
                integers
                    .iter_mut()
                    .zip(values)
                    .for_each(|(sum, value)| *sum += value * weight);
            }
        }
    }
    let divisor = if settings.encoding.aggregate == Aggregate::Mean {
        weights.values().sum()
    } else {
        1
    };
    let (bound, mut largest) = (measured.report.error_bound.unwrap_or(0.0), 0.0f64);
    for (tensor, (floats, integers)) in result.as_slice().iter().zip(sums) {
        // The type's relative precision, and the spacing of its subnormal numbers.
        let (relative, least) = match tensor.spec().dtype() {
            DType::F16 => (2f64.powi(-11), 2f64.powi(-24)),
            DType::BF16 => (2f64.powi(-8), 0.0),
            DType::F32 => (2f64.powi(-24), 0.0),
            _ => (2f64.powi(-44), 0.0),
        };
        let mut right = tensor
            .to_i128()
            .unwrap_or_default()
            .iter()
            .zip(integers)
            .all(|(got, sum)| 2 * (got * divisor - sum).abs() <= divisor);
        for (got, sum) in tensor.to_f64().into_iter().zip(floats) {
            let error = (got - sum / divisor as f64).abs();
            (right, largest) = (
                right && error <= bound + relative * got.abs() + least,
                largest.max(error),
            );
        }
        if !right {
            return Err(Failure::Other(format!(
                "WRONG RESULT: tensor {:?} differs from the plain aggregate; please report this as a bug",
                tensor.spec().name()
            )));
        }
    }
    Ok(Some(largest))
}
