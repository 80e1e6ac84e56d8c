//! From sum-shares to the aggregate.

use std::sync::Arc;

use fastsecagg_tensor::Tensors;
use fastsecagg_tensor::codec::{Assembler, Rounding, rounding_bound};
use fastshare_core::Decoder;

use crate::crypto::Transcript;
use crate::{Error, Plan};

/// All that reconstruction needs, so that it can run on another thread.
pub struct SumShares {
    pub(super) plan: Arc<Plan>,
    pub(super) transcript: Transcript,
    /// How each member of C1 rounds.
    pub(super) included: Vec<Rounding>,
    pub(super) positions: Vec<usize>,
    pub(super) shares: Vec<Vec<u8>>,
}

/// The result of an aggregation.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Aggregated {
    /// The sum or the mean, in the template's order.
    pub tensors: Tensors,
    /// The sum of the included clients' weights.
    pub total_weight: u128,
    /// The most that any float is off by, before rounding to its type. 0 without floats.
    pub error_bound: f64,
    /// The most that rounding to its type adds. 0 for float64 and integers.
    pub rounding_bound: f64,
}

impl SumShares {
    /// Decodes and checks every stripe.
    pub fn reconstruct(self) -> Result<Aggregated, Error> {
        let plan = &self.plan;
        let mut assembler = Assembler::new(&plan.codec, self.included.len());
        let (mut decoders, mut secrets) = (Vec::new(), Vec::new());
        for stripe in plan.stripes.iter() {
            let section = stripe.section;
            if stripe.place.1.start == 0 {
                let schedules = section
                    .schemes
                    .iter()
                    .map(|scheme| Decoder::new(scheme, &self.positions));
                decoders = schedules
                    .collect::<Result<_, _>>()
                    .map_err(|error| self.explain(&error))?;
            }
            secrets.resize(section.fields.len() * stripe.secrets, 0);
            let outputs = decoders
                .iter()
                .zip(secrets.chunks_exact_mut(stripe.secrets));
            for ((scheme, part), (decoder, secrets)) in stripe.parts().zip(outputs) {
                let shares: Vec<&[u8]> = self
                    .shares
                    .iter()
                    .map(|s| &s[stripe.bytes.clone()][part.clone()])
                    .collect();
                decoder
                    .reconstruct(&shares, secrets)
                    .map_err(|error| self.explain(&error))?;
                if stripe.checks(scheme.field(), &self.transcript, secrets)
                    != secrets[stripe.place.1.len()..]
                {
                    return Err(self.explain(&fastshare_core::Error::Inconsistent));
                }
            }
            let residues: Vec<&[u32]> = secrets.chunks_exact(stripe.secrets).collect();
            assembler.push(stripe.place, &section.fields, &residues)?;
        }
        let (tensors, total_weight) = assembler.finish()?;
        let error_bound = if plan.codec.has_floats() {
            plan.codec.error_bound(total_weight, &self.included)
        } else {
            0.0
        };
        Ok(Aggregated {
            rounding_bound: rounding_bound(&tensors),
            tensors,
            total_weight,
            error_bound,
        })
    }

    fn explain(&self, error: &fastshare_core::Error) -> Error {
        Error::Protocol(match error {
            fastshare_core::Error::Unrecoverable { .. } => format!(
                "the {} missing sum-shares fall in a pattern that the {} layout cannot mend; use \
                 --layout packed, or more --parity",
                self.plan.clients() - self.shares.len(),
                self.plan.layout().kind()
            ),
            _ => {
                "the sum-shares fail their checks: a client sent a wrong share or sum-share".into()
            }
        })
    }
}
