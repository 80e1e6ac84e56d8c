//! One update, one sum. Two sums that hold the same update and differ by one member reveal that
//! member, so the client checks its ledger before it takes a seat, and again as it starts to upload.

use fastsecagg_proto::driver::{self, system_rng};
use fastsecagg_proto::{Client as Machine, Session};
use fastsecagg_tensor::Error as InputError;
use fastsecagg_tensor::codec::fingerprint;

use super::ledger::{self, History, Ledger, Upload};
use super::{ClientOptions, Submission};
use crate::{ClientSettings, Error, Offer, ProtocolError};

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
const UNGUARDED: &str = "Without a ledger it notices no repeated update, and a server that has it \
    restarted can search for its weight";

/// A client's ledger, and what follows from it.
#[derive(Clone)]
pub(super) struct Guard {
    ledger: Option<Ledger>,
    /// Why the default ledger could not be kept.
    complaint: Option<String>,
    resubmit: Resubmit,
    roster_mode: bool,
}

/// An update that may take a seat.
pub(super) struct Admitted {
    pub session: Session,
    pub warnings: Vec<String>,
    pub permit: Permit,
}

/// Must be redeemed before the first share leaves.
pub(super) struct Permit {
    record: Option<(Ledger, Upload)>,
    resubmit: Resubmit,
}

impl Guard {
    pub fn new(settings: &ClientSettings, options: &ClientOptions) -> Result<Self, Error> {
        let name = driver::lasting_name(settings);
        let mut guard = Self {
            ledger: None,
            complaint: None,
            resubmit: options.resubmit,
            roster_mode: settings.identity().is_some(),
        };
        if let Some(state_dir) = &options.state_dir {
            guard.ledger = Some(Ledger::open(state_dir, name)?);
        } else if guard.roster_mode {
            let state_dir = ledger::default_state_dir();
            // Release 0.1 ran without a home directory. A ledger that is there is never passed over.
            let required = options.resubmit == Resubmit::Refuse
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

    /// Holds a submission to the ledger and then to the offer. It blocks.
    pub fn admit(
        &self,
        machine: &mut Machine,
        offer: Offer,
        submission: &Submission,
    ) -> Result<Admitted, Error> {
        let Submission {
            update,
            weight,
            context,
            ..
        } = submission;
        let limits = driver::limits(machine, &offer);
        let iteration = offer.iteration();
        let mut accept =
            |offer| machine.accept(offer, update, *weight, *context, &mut system_rng());
        let Some(ledger) = &self.ledger else {
            return Ok(self.admitted(accept(offer)?, None, self.complaint.as_deref()));
        };

        let upload = Upload {
            iteration,
            fingerprint: fingerprint(update),
        };
        let locked = ledger.lock()?;
        let history = locked.history(upload)?;
        refuse_repeat(self.resubmit, history, iteration)?;

        let mut answers = locked.answers()?;
        let counts_answers = self.roster_mode && self.resubmit != Resubmit::Allow;
        if counts_answers {
            answers.check(&limits, *weight, upload.fingerprint)?;
        }
        let accepted = accept(offer);
        let answered = matches!(accepted, Ok(_) | Err(ProtocolError::Input(_)));
        let values_fit = match &accepted {
            Ok(_) => Some(true),
            _ if *weight > limits.max_weight => None,
            Err(ProtocolError::Input(InputError::Value { .. })) => Some(false),
            Err(_) => None,
        };
        if counts_answers
            && answered
            && answers.note(&limits, *weight, upload.fingerprint, values_fit)
        {
            locked.save(&answers)?;
        }
        let warning = (history != History::Unsent).then_some(REPEATED);
        Ok(self.admitted(accepted?, Some((ledger.clone(), upload)), warning))
    }

    fn admitted(
        &self,
        session: Session,
        record: Option<(Ledger, Upload)>,
        warning: Option<&str>,
    ) -> Admitted {
        let mut warnings = session.warnings();
        if self.resubmit != Resubmit::Allow {
            warnings.extend(warning.map(str::to_owned));
        }
        Admitted {
            session,
            warnings,
            permit: Permit {
                record,
                resubmit: self.resubmit,
            },
        }
    }
}

impl Permit {
    /// Whether [`Permit::redeem`] waits for a disk.
    pub fn blocks(&self) -> bool {
        self.record.is_some()
    }

    /// Records the upload. Another process may have made the same one since it was admitted.
    pub fn redeem(self) -> Result<(), Error> {
        let Some((ledger, upload)) = self.record else {
            return Ok(());
        };
        let locked = ledger.lock()?;
        refuse_repeat(self.resubmit, locked.history(upload)?, upload.iteration)?;
        locked.record(upload)
    }
}

fn refuse_repeat(resubmit: Resubmit, history: History, iteration: u64) -> Result<(), Error> {
    if resubmit == Resubmit::Refuse && history == History::SentForThisIteration {
        return Err(Error::AlreadySent { iteration });
    }
    Ok(())
}
