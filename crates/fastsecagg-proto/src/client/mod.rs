//! The client's side, in the paper's order: [`round0`], [`round1`], [`round2`], and [`result`].
//!
//! A [`Client`] lasts across aggregations. A [`Session`] is its part in one, and holds the type of
//! whichever phase it is in.

mod result;
mod round0;
mod round1;
mod round2;
mod session;
mod settings;
mod suspend;

use std::sync::Arc;

use fastsecagg_tensor::Tensors;
use rand::CryptoRng;

use crate::{Context, Error, Roster};
pub use result::Completion;
use round0::{Advertised, Keeper};
pub use round0::{Answered, Limits, MOST_ANSWERS, Offer, ValueLimits};
use round1::Spare;
pub use session::Session;
use session::{Seat, State};
pub use settings::ClientSettings;

/// A client across aggregations.
pub struct Client {
    settings: Arc<ClientSettings>,
    keeper: Keeper,
    pub(crate) answered: Answered,
    spare: Spare,
}

impl Client {
    /// A client with these settings.
    pub fn new(settings: ClientSettings) -> Self {
        Self {
            settings: Arc::new(settings),
            keeper: Keeper::default(),
            answered: Answered::default(),
            spare: Spare::default(),
        }
    }

    /// The settings.
    pub fn settings(&self) -> &ClientSettings {
        &self.settings
    }

    /// Checks an offer's parameters, and holds them to this client's policy.
    pub fn examine(&self, bytes: &[u8]) -> Result<Offer, Error> {
        Offer::examine(bytes, &self.settings)
    }

    /// Checks the update against the offer and, only if it fits, starts a session.
    ///
    /// In roster mode a client answers three different sets of limits (`max_weight`, `range`,
    /// `int_range` and the template's integer types), and declines any further one unseen.
    pub fn accept(
        &mut self,
        offer: Offer,
        update: &Tensors,
        weight: u64,
        context: Context,
        rng: &mut impl CryptoRng,
    ) -> Result<Session, Error> {
        let input = offer.admit(&self.settings, &mut self.answered, update, weight, context)?;
        if self.settings.is_behind(offer.plan().clients()) {
            Arc::make_mut(&mut self.settings).catch_up();
        }
        let keyring = self.keeper.keyring(offer.parameters(), rng);
        let mut seat = self.seat(offer);
        let advertised = Advertised::send(&mut seat, input, context, keyring, rng);
        Ok(Session::new(seat, State::Advertised(advertised)))
    }

    /// Wipes the secrets that are kept from the last aggregation, so that the next one agrees a
    /// key with every peer.
    pub fn forget_key_pair(&mut self) {
        self.keeper.replace(None);
    }

    pub(crate) fn set_roster(&mut self, roster: Roster) -> Result<(), Error> {
        Arc::make_mut(&mut self.settings).set_roster(roster)
    }

    fn seat(&self, offer: Offer) -> Seat {
        Seat {
            settings: self.settings.clone(),
            offer,
            keeper: self.keeper.clone(),
            spare: self.spare.clone(),
            outbox: Default::default(),
        }
    }
}
