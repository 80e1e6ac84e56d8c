//! The file `limits.json`: the limits that a client has answered about each weight and update.
//!
//! A client answers three sets of limits in its life, but a server can end that life: a refusal
//! makes a client exit, and its script starts another. So the count is kept on disk too. There it
//! goes by what is being asked about, so that a later experiment may have limits of its own.

use fastsecagg_proto::driver::{Limits, MOST_ANSWERS, ValueLimits};
use serde::{Deserialize, Serialize};

use super::Locked;
use crate::{Error, ProtocolError};

const FILE_NAME: &str = "limits.json";
const FORMAT_VERSION: u32 = 1;
/// The latest weights, and the latest updates, that are remembered.
const MOST_SECRETS: usize = 64;

/// Something that a secret either fits or does not.
trait Limit: Clone + PartialEq {
    /// Whether all that fits `other` fits this.
    fn contains(&self, other: &Self) -> bool;
}

/// A largest weight.
impl Limit for u64 {
    fn contains(&self, other: &Self) -> bool {
        self >= other
    }
}

impl Limit for ValueLimits {
    fn contains(&self, other: &Self) -> bool {
        Self::contains(self, other)
    }
}

#[derive(Serialize, Deserialize)]
struct Answer<L> {
    limit: L,
    fits: bool,
}

#[derive(Serialize, Deserialize)]
struct Secret<L> {
    id: String,
    answers: Vec<Answer<L>>,
}

/// Oldest first.
#[derive(Serialize, Deserialize)]
struct Secrets<L>(Vec<Secret<L>>);

impl<L: Limit> Secrets<L> {
    fn answers(&self, id: &str) -> &[Answer<L>] {
        let secret = self.0.iter().find(|secret| secret.id == id);
        secret.map_or(&[], |secret| &secret.answers)
    }

    /// Whether the answer follows from earlier ones, so that giving it tells nothing.
    fn is_implied(&self, id: &str, limit: &L) -> bool {
        let implies = |earlier: &Answer<L>| {
            earlier.limit == *limit || (earlier.fits && limit.contains(&earlier.limit))
        };
        self.answers(id).iter().any(implies)
    }

    fn may_answer(&self, id: &str, limit: &L) -> bool {
        self.answers(id).len() < MOST_ANSWERS || self.is_implied(id, limit)
    }

    /// Returns whether anything changed.
    fn note(&mut self, id: &str, limit: &L, fits: bool) -> bool {
        if self.is_implied(id, limit) {
            return false;
        }
        let mut secret = match self.0.iter().position(|secret| secret.id == id) {
            Some(index) => self.0.remove(index),
            None => Secret {
                id: id.into(),
                answers: Vec::new(),
            },
        };
        secret.answers.push(Answer {
            limit: limit.clone(),
            fits,
        });
        self.0.push(secret);
        self.0.drain(..self.0.len().saturating_sub(MOST_SECRETS));
        true
    }
}

#[derive(Serialize, Deserialize)]
pub struct Answers {
    format_version: u32,
    weights: Secrets<u64>,
    updates: Secrets<ValueLimits>,
}

impl Answers {
    /// Declines limits that would tell the server too much. The choice rests on earlier answers
    /// alone, which the server has had.
    pub fn check(&self, limits: &Limits, weight: u64, fingerprint: u128) -> Result<(), Error> {
        // Unweighted runs ask whether the weight is above 1. One fixed question allows no search,
        // and a client whose answer is no has nothing more to tell.
        let unweighted = weight <= 1 || limits.max_weight == 1;
        let weight_is_open = unweighted
            || self
                .weights
                .may_answer(&weight.to_string(), &limits.max_weight);
        if !weight_is_open {
            return Err(no_more("weight", "`max_weight`"));
        }
        if !self
            .updates
            .may_answer(&format!("{fingerprint:032x}"), &limits.values)
        {
            return Err(no_more("update", "`range`, `int_range` and template"));
        }
        Ok(())
    }

    /// `values_fit` is `None` if the values were not looked at. Returns whether anything changed.
    pub fn note(
        &mut self,
        limits: &Limits,
        weight: u64,
        fingerprint: u128,
        values_fit: Option<bool>,
    ) -> bool {
        let weight_fits = weight <= limits.max_weight;
        let mut changed = self
            .weights
            .note(&weight.to_string(), &limits.max_weight, weight_fits);
        if let Some(fits) = values_fit {
            changed |= self
                .updates
                .note(&format!("{fingerprint:032x}"), &limits.values, fits);
        }
        changed
    }
}

fn no_more(secret: &str, settings: &str) -> Error {
    Error::Protocol(ProtocolError::Policy(format!(
        "this client has answered {MOST_ANSWERS} different limits about this {secret} and answers no \
         more, because a server can find it by trying limits; go back to the server's earlier \
         {settings}, or in an experiment pass `allow_resubmit`, which overrides the whole ledger"
    )))
}

impl Locked<'_> {
    pub fn answers(&self) -> Result<Answers, Error> {
        Ok(self
            .read_json(FILE_NAME, FORMAT_VERSION)?
            .unwrap_or(Answers {
                format_version: FORMAT_VERSION,
                weights: Secrets(Vec::new()),
                updates: Secrets(Vec::new()),
            }))
    }

    pub fn save(&self, answers: &Answers) -> Result<(), Error> {
        self.write_json(FILE_NAME, answers)
    }
}
