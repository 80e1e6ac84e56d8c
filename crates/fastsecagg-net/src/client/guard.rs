//! One update, one sum. Two sums that hold the same update and differ by one member reveal that
//! member, so the client checks its ledger before it takes a seat, and again as it starts to upload.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use fastsecagg_proto::driver::{self, MOST_ANSWERS, system_rng};
use fastsecagg_proto::{Client as Machine, Session};
use fastsecagg_tensor::Error as InputError;
use fastsecagg_tensor::codec::fingerprint;
use serde::{Deserialize, Serialize};

use super::budget::Budget;
use super::ledger::{self, History, Ledger, Locked, Upload};
use super::{ClientOptions, Submission};
use crate::compute::{lock, offload};
use crate::{ClientSettings, Error, Offer, ProtocolError, Tensors};

/// What a client does with an update that its ledger lists as sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resubmit {
    /// Sends it, with a warning. For callers who choose the update themselves.
    #[default]
    Warn,
    /// Never sends it again under the same number. For callers who let the offer's number choose
    /// the update. A ledger that cannot be kept is then an error.
    Refuse,
    /// Sends it, and lets the ledger decline nothing. For experiments.
    Allow,
}

const REPEATED: &str = "this client has sent the same update before and is sending it again; two \
    sums that hold it and differ by one member reveal that member, so train anew for each";
const RETRAINED: &str = "this client has sent this very update before and does not send it again, \
    because a server that hands out one model twice can compare the two sums; make each iteration's \
    training differ, by its seed or its choice of examples, or pass `allow_resubmit` in an experiment";
const UNGUARDED: &str = "Without a ledger it notices no repeated update, and a server that has it \
    restarted can search for its weight";

/// How many updates a roster member refuses while it runs, if the server chooses what they are
/// trained from. Each refusal is an answer about a new update, so no other count covers it.
const MOST_REFUSALS: u32 = 10;

/// A client's ledger, and what follows from it.
#[derive(Clone)]
pub(super) struct Guard {
    ledger: Option<Ledger>,
    /// Why the default ledger could not be kept.
    complaint: Option<String>,
    /// As the caller gave it. See [`Guard::on_repeat`].
    resubmit: Resubmit,
    budget: Budget,
    roster_mode: bool,
    /// Whether the server chooses what is trained from, also where its offer names no base.
    pub is_sent_the_model: bool,
    pub memory: Arc<Mutex<Memory>>,
}

/// What a client remembers while it runs, with or without a ledger.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Memory {
    /// The uploads that it has begun.
    uploads: u64,
    highest_iteration: Option<u64>,
    /// The fingerprints of the uploads that may never be repeated.
    sent_once: HashSet<u128>,
    bases: Bases,
    refusals: u32,
}

/// The bases that this client has measured its latest update against. Each was a question about it.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Bases {
    fingerprint: u128,
    digests: Vec<[u8; 32]>,
}

impl Bases {
    fn admit(&mut self, fingerprint: u128, digest: [u8; 32]) -> Result<(), ProtocolError> {
        if self.fingerprint != fingerprint {
            *self = Self {
                fingerprint,
                digests: Vec::new(),
            };
        }
        if self.digests.contains(&digest) {
            return Ok(());
        }
        if self.digests.len() >= MOST_ANSWERS {
            return Err(ProtocolError::Policy(format!(
                "this client has measured this update against {MOST_ANSWERS} different bases and \
                 answers no more, because a server can find a value by trying bases; train anew"
            )));
        }
        self.digests.push(digest);
        Ok(())
    }
}

/// An update that may take a seat.
pub(super) struct Admitted {
    pub session: Session,
    pub warnings: Vec<String>,
    pub permit: Permit,
}

/// Must be redeemed before the first share leaves.
pub(super) struct Permit {
    pub guard: Guard,
    pub claim: Claim,
}

/// An upload that has been admitted.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Claim {
    upload: Upload,
    /// Whether these values may not be sent again under any number.
    is_once_only: bool,
    /// Its cost, if it has noise.
    rho: Option<f64>,
}

impl Guard {
    pub fn new(settings: &ClientSettings, options: &ClientOptions) -> Result<Self, Error> {
        let name = driver::lasting_name(settings);
        let mut guard = Self {
            ledger: None,
            complaint: None,
            resubmit: options.resubmit,
            budget: Budget::new(options)?,
            roster_mode: settings.identity().is_some(),
            is_sent_the_model: false,
            memory: Arc::default(),
        };
        if guard.budget.is_limited() && !guard.roster_mode {
            tracing::warn!(
                "without a roster, the privacy budget holds only against a server that follows the protocol"
            );
        }
        if let Some(state_dir) = &options.state_dir {
            guard.ledger = Some(Ledger::open(state_dir, name)?);
        } else if guard.roster_mode || guard.budget.is_limited() {
            let state_dir = ledger::default_state_dir();
            // Release 0.1 ran without a home directory. A ledger that is there is never passed over.
            let required = options.resubmit == Resubmit::Refuse
                || guard.budget.is_limited()
                || state_dir
                    .as_ref()
                    .is_ok_and(|path| Ledger::exists(path, name));
            match state_dir.and_then(|path| Ledger::open(&path, name)) {
                Ok(ledger) => guard.ledger = Some(ledger),
                Err(error) if required => return Err(error),
                Err(error) => {
                    let complaint = format!("{error}. {UNGUARDED}");
                    tracing::warn!("{complaint}");
                    guard.complaint = Some(complaint);
                }
            }
        }
        Ok(guard)
    }

    pub fn last_upload(&self) -> Option<u64> {
        lock(&self.memory).highest_iteration
    }

    pub fn uploads(&self) -> u64 {
        lock(&self.memory).uploads
    }

    /// A budget covers repeats too, and declining one would depend on the values.
    fn on_repeat(&self) -> Resubmit {
        if self.budget.is_limited() {
            Resubmit::Allow
        } else {
            self.resubmit
        }
    }

    /// Declines an offer that the budget does not cover, before anything is trained for it.
    pub async fn afford(&self, offer: &Offer) -> Result<(), Error> {
        if !self.budget.is_limited() {
            return Ok(());
        }
        let guard = self.clone();
        let price = driver::rho(offer.plan());
        offload(move || guard.afford_blocking(price)).await.value
    }

    /// `price` is the offer's ρ. It waits for any other process that holds the ledger.
    pub fn afford_blocking(&self, price: Option<f64>) -> Result<(), Error> {
        let Some(ledger) = self.ledger.as_ref().filter(|_| self.budget.is_limited()) else {
            return Ok(());
        };
        let spent = ledger.lock()?.rho()?;
        Ok(self.budget.afford(spent, price)?)
    }

    /// Counts an offer as refused until [`Guard::note_seat`], or declines it unseen.
    pub fn begin_answer(&self, offer: &Offer) -> Result<(), Error> {
        if !self.counts_refusals(offer) {
            return Ok(());
        }
        let mut memory = lock(&self.memory);
        if memory.refusals >= MOST_REFUSALS {
            return Err(ProtocolError::Policy(format!(
                "this client has refused {MOST_REFUSALS} updates and answers no more, because a \
                 server that chooses the model can read values from refusals; mend their cause, or \
                 pass `clip`, and start it anew"
            ))
            .into());
        }
        memory.refusals += 1;
        Ok(())
    }

    fn note_seat(&self, offer: &Offer) {
        if self.counts_refusals(offer) {
            let mut memory = lock(&self.memory);
            memory.refusals = memory.refusals.saturating_sub(1);
        }
    }

    fn counts_refusals(&self, offer: &Offer) -> bool {
        let has_model = self.is_sent_the_model || driver::base_digest(offer).is_some();
        // A budget does not lift this count: refusals carry no noise.
        self.roster_mode && has_model && self.resubmit != Resubmit::Allow
    }

    /// Holds a submission to the ledger and then to the offer, after [`Guard::begin_answer`]. It blocks.
    ///
    /// `original` is the update as the caller gave it, so that no server can make it look new.
    pub fn admit(
        self,
        machine: &mut Machine,
        offer: Offer,
        submission: &Submission,
        original: &Tensors,
    ) -> Result<Admitted, Error> {
        let mut upload = Upload {
            iteration: offer.iteration(),
            fingerprint: 0,
        };
        let base = driver::base_digest(&offer).filter(|_| self.on_repeat() != Resubmit::Allow);
        // A server that chooses what is trained from can have an update made twice.
        let is_once_only =
            base.is_some() || (self.is_sent_the_model && self.on_repeat() != Resubmit::Allow);
        if self.ledger.is_some() || is_once_only {
            let leaving = machine.settings().selection.apply(original);
            upload.fingerprint = fingerprint(leaving.as_ref().unwrap_or(original));
        }
        let claim = Claim {
            upload,
            is_once_only,
            rho: driver::rho(offer.plan()),
        };
        if is_once_only && lock(&self.memory).sent_once.contains(&upload.fingerprint) {
            return Err(ProtocolError::Policy(RETRAINED.into()).into());
        }
        if let Some(digest) = base {
            lock(&self.memory).bases.admit(upload.fingerprint, digest)?;
        }
        let mut warning = self.complaint.clone();
        let session = if let Some(ledger) = &self.ledger {
            let locked = ledger.lock()?;
            let history = locked.history(upload)?;
            claim.refuse_repeat(self.on_repeat(), history)?;
            warning = (history != History::Unsent).then(|| REPEATED.into());
            if self.roster_mode && self.on_repeat() != Resubmit::Allow {
                answer_on_record(&locked, machine, offer, submission, upload.fingerprint)?
            } else {
                answer(machine, offer, submission)?
            }
        } else {
            answer(machine, offer, submission)?
        };

        self.note_seat(session.offer());
        let mut warnings = session.warnings();
        if self.on_repeat() != Resubmit::Allow {
            warnings.extend(warning);
        }
        Ok(Admitted {
            session,
            warnings,
            permit: Permit { guard: self, claim },
        })
    }
}

fn answer(
    machine: &mut Machine,
    offer: Offer,
    submission: &Submission,
) -> Result<Session, ProtocolError> {
    let Submission {
        update,
        weight,
        context,
        ..
    } = submission;
    machine.accept(offer, update, *weight, *context, &mut system_rng())
}

/// Check A5 across restarts. The answer is on the disk before the server hears it.
fn answer_on_record(
    ledger: &Locked<'_>,
    machine: &mut Machine,
    offer: Offer,
    submission: &Submission,
    fingerprint: u128,
) -> Result<Session, Error> {
    let weight = submission.weight;
    let limits = driver::limits(machine, &offer);
    // Otherwise the words of a refusal would tell whether the ledger knows this weight.
    driver::answered(machine).check(&limits)?;
    let mut answers = ledger.answers()?;
    answers.check(&limits, weight, fingerprint)?;

    let answered = answer(machine, offer, submission);
    let values_fit = match &answered {
        Ok(_) => Some(true),
        Err(ProtocolError::Input(InputError::Value { .. })) if weight <= limits.max_weight => {
            Some(false)
        }
        Err(ProtocolError::Input(_)) => None,
        // It declined without looking at the weight either.
        Err(_) => return Ok(answered?),
    };
    if answers.note(&limits, weight, fingerprint, values_fit) {
        ledger.save(&answers)?;
    }
    Ok(answered?)
}

impl Permit {
    /// Records the upload and charges it. Another process may have made one since it was admitted.
    /// Returns the account's ε, if it has changed.
    pub async fn redeem(self) -> Result<Option<f64>, Error> {
        self.remember();
        if self.guard.ledger.is_none() {
            return Ok(None);
        }
        offload(move || self.record()).await.value
    }

    #[cfg(feature = "unstable")]
    pub fn redeem_blocking(self) -> Result<Option<f64>, Error> {
        self.remember();
        self.record()
    }

    fn remember(&self) {
        let Claim {
            upload,
            is_once_only,
            ..
        } = self.claim;
        tracing::info!(iteration = upload.iteration, "uploading");
        let mut memory = lock(&self.guard.memory);
        memory.uploads = memory.uploads.saturating_add(1);
        memory
            .sent_once
            .extend(is_once_only.then_some(upload.fingerprint));
        memory.highest_iteration = memory.highest_iteration.max(Some(upload.iteration));
    }

    fn record(&self) -> Result<Option<f64>, Error> {
        let Some(ledger) = &self.guard.ledger else {
            return Ok(None);
        };
        let locked = ledger.lock()?;
        let history = locked.history(self.claim.upload)?;
        self.claim.refuse_repeat(self.guard.on_repeat(), history)?;
        let budget = self.guard.budget;
        if budget.is_limited() {
            budget.afford(locked.rho()?, self.claim.rho)?;
        }
        locked.record(self.claim.upload)?;
        let total = self.claim.rho.map(|rho| locked.charge(rho)).transpose()?;
        Ok(total.map(|rho| budget.epsilon(rho)))
    }
}

impl Claim {
    fn refuse_repeat(self, resubmit: Resubmit, history: History) -> Result<(), Error> {
        if resubmit == Resubmit::Refuse && history == History::SentForThisIteration {
            return Err(Error::AlreadySent {
                iteration: self.upload.iteration,
            });
        }
        if self.is_once_only && history != History::Unsent {
            return Err(ProtocolError::Policy(RETRAINED.into()).into());
        }
        Ok(())
    }
}
