//! Check A5. An offer's limits are questions: whether a client accepts them tells the server whether
//! its weight and values fit. A server that could ask without end would find both by bisection.

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::crypto::digest;
use crate::plan::Parameters;

/// How many different questions a roster member answers.
pub const MOST_ANSWERS: usize = 3;

/// All in an offer on which a refusal of a weight or a value depends.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    /// The largest weight.
    pub max_weight: u64,
    /// The limits of the update's values.
    pub values: ValueLimits,
}

/// The part of [`Limits`] that concerns values.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ValueLimits {
    /// `None` if no float can be refused for its size.
    range: Option<f64>,
    int_range: Option<u64>,
    /// A digest of which tensors are integers, and of which type. That is a limit too: `uint8` asks
    /// whether every value is a whole number from 0 to 255.
    /// It also covers each tensor's own range, and which tensors the server selects.
    integer_types: String,
    /// The digest of the base, around which the range lies.
    #[serde(default)]
    base: Option<String>,
}

impl Limits {
    pub(crate) fn new(parameters: &Parameters, clip: bool) -> Self {
        let codec = &parameters.codec;
        let mut integer_types = String::new();
        for (index, spec) in codec.schema().specs().iter().enumerate() {
            if !spec.dtype().is_float() {
                integer_types += &format!("{index} {:?} {}\n", spec.name(), spec.dtype());
            }
        }
        let has_integers = !integer_types.is_empty();
        let features = &parameters.features;
        if features.ranges.is_some() || features.selection.is_some() {
            integer_types += &format!(
                "{:?} {:?} {:?}",
                features.ranges, features.selection, parameters.terms.tensors
            );
        }
        let encoding = codec.encoding();
        let values = ValueLimits {
            range: (codec.has_floats() && !clip).then_some(encoding.range),
            int_range: encoding.int_range.filter(|_| has_integers),
            base: features.base.as_ref().map(|base| hex::encode(base.digest)),
            integer_types: hex::encode(&digest("types", &[integer_types.as_bytes()])[..16]),
        };
        Self {
            max_weight: encoding.max_weight,
            values,
        }
    }
}

impl ValueLimits {
    /// Whether every update that fits `other` fits these.
    pub fn contains(&self, other: &Self) -> bool {
        self.integer_types == other.integer_types
            && self.base == other.base
            && self.range.unwrap_or(f64::INFINITY) >= other.range.unwrap_or(f64::INFINITY)
            && self.int_range.unwrap_or(u64::MAX) >= other.int_range.unwrap_or(u64::MAX)
    }
}

/// The limits that a client has answered in its life, with a yes or a no.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Answered(Vec<Limits>);

impl Answered {
    /// Declines a fourth set of limits. It never sees the update.
    pub fn check(&self, limits: &Limits) -> Result<(), Error> {
        self.clone().admit(limits.clone())
    }

    /// Counts these limits as answered, or declines them.
    pub(crate) fn admit(&mut self, mut limits: Limits) -> Result<(), Error> {
        // Each iteration has a new base and a new update. The driver counts the bases of one update.
        limits.values.base = None;
        if self.0.contains(&limits) {
            return Ok(());
        }
        if self.0.len() >= MOST_ANSWERS {
            return Err(Error::Policy(format!(
                "this client has answered {MOST_ANSWERS} different sets of limits and answers no \
                 more, because a server can find a weight or a largest value by trying limits; keep \
                 the server's `max_weight`, `range`, `int_range` and template fixed during a run"
            )));
        }
        self.0.push(limits);
        Ok(())
    }
}
