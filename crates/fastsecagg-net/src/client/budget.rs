//! A client's own limit on its loss of privacy. It rests on the terms that the client has checked, and
//! on nothing that the server says it has spent.

use fastsecagg_noise::epsilon;

use super::ClientOptions;
use crate::{Error, ProtocolError};

#[derive(Clone, Copy)]
pub(super) struct Budget {
    max_epsilon: Option<f64>,
    delta: f64,
}

impl Budget {
    pub fn new(options: &ClientOptions) -> Result<Self, Error> {
        let delta = options.dp_delta;
        if !(delta > 0.0 && delta < 1.0) {
            return Err(Error::settings(format!(
                "`dp_delta` lies between 0 and 1, not {delta}"
            )));
        }
        if let Some(most) = options
            .max_epsilon
            .filter(|most| !(*most > 0.0 && most.is_finite()))
        {
            return Err(Error::settings(format!(
                "`max_epsilon` is a positive number, not {most}"
            )));
        }
        Ok(Self {
            max_epsilon: options.max_epsilon,
            delta,
        })
    }

    pub fn is_limited(self) -> bool {
        self.max_epsilon.is_some()
    }

    pub fn epsilon(self, rho: f64) -> f64 {
        epsilon(rho, self.delta)
    }

    /// Check A8. `price` is the aggregation's ρ, or `None` if it has no noise.
    pub fn afford(self, spent: f64, price: Option<f64>) -> Result<(), ProtocolError> {
        let Some(most) = self.max_epsilon else {
            return Ok(());
        };
        let Some(price) = price else {
            return Err(ProtocolError::Policy(
                "this client has a `max_epsilon`, and the aggregation has no noise; give the server \
                 `dp_clip` and `dp_epsilon`"
                    .into(),
            ));
        };
        let after = self.epsilon(spent + price);
        // A server's run for the same ε adds up its iterations with other roundings.
        if after <= most * (1.0 + 1e-9) {
            return Ok(());
        }
        Err(ProtocolError::Policy(format!(
            "this aggregation would take this client from an ε of {:.3} to {after:.3} at δ = {:e}, and \
             `max_epsilon` is {most}; add more noise, or raise that. The account goes by `name` and `state_dir`, so \
             new data needs another of these",
            self.epsilon(spent),
            self.delta
        )))
    }
}
