//! The client's side: its policy towards offers, and one [`Session`] for each aggregation.

mod confirm;
mod inbox;
mod limits;
mod peers;
mod session;
mod suspend;
mod upload;
mod warnings;

use std::sync::Arc;

use fastsecagg_tensor::Tensors;
use rand::CryptoRng;

use crate::crypto::{Digest, digest};
use crate::error::ensure;
use crate::settings::default_privacy;
use crate::wire::{self, AggregationId, Frame, check_name, printable};
use crate::{Context, Error, Identity, Plan, Roster};
use limits::Answered;
pub use limits::{Limits, MOST_ANSWERS, ValueLimits};
use peers::Keyring;
pub use session::{Completion, Session};

/// Who a client is and what it accepts.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ClientSettings {
    name: String,
    /// Whether the name was drawn at random, and so will differ after a restart.
    anonymous: bool,
    membership: Option<(Identity, Roster)>,
    /// Refuse a smaller `N`. Default: the roster's size in roster mode.
    pub min_clients: Option<usize>,
    /// Refuse a smaller `T`. Default: a tenth of the roster's size in roster mode.
    pub min_privacy: Option<usize>,
    /// Refuse a larger `D`. Default: a third of `N`, rounded up, in roster mode.
    pub max_dropouts: Option<usize>,
    /// Clip floats to the range instead of refusing them. Default: no.
    pub clip: bool,
    /// Aggregations for which an X25519 pair is kept. Default 1.
    pub rekey_every: u32,
}

impl ClientSettings {
    /// A client in open mode, which trusts the server to follow the protocol.
    pub fn open(name: &str) -> Result<Self, Error> {
        check_name(name)?;
        let (min_clients, min_privacy, max_dropouts) = (None, None, None);
        Ok(Self {
            name: name.into(),
            anonymous: false,
            membership: None,
            min_clients,
            min_privacy,
            max_dropouts,
            clip: false,
            rekey_every: 1,
        })
    }

    /// A client in open mode with a random name.
    pub fn anonymous(rng: &mut impl CryptoRng) -> Self {
        let name = format!("client-{:012x}", rng.next_u64() >> 16);
        let settings = Self::open(&name).expect("the name is short and printable");
        Self {
            anonymous: true,
            ..settings
        }
    }

    /// A client in roster mode, which trusts its own copy of the roster and not the server.
    pub fn member(identity: Identity, roster: Roster) -> Result<Self, Error> {
        let name = identity.public().name();
        ensure!(
            roster.name_of(identity.public().key()) == Some(name),
            Policy,
            "this client's identity {name:?} is not on its roster; add {name}.pub to every copy of the roster"
        );
        let settings = Self::open(name)?;
        Ok(Self {
            membership: Some((identity, roster)),
            ..settings
        })
    }

    /// The name in logs and reports.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name, unless it is a random one.
    #[doc(hidden)]
    pub fn lasting_name(&self) -> Option<&str> {
        (!self.anonymous).then_some(&self.name)
    }

    /// The identity, in roster mode.
    pub fn identity(&self) -> Option<&Identity> {
        self.membership.as_ref().map(|(identity, _)| identity)
    }

    fn roster(&self) -> Option<&Roster> {
        self.membership.as_ref().map(|(_, roster)| roster)
    }

    fn check_policy(&self, plan: &Plan) -> Result<(), Error> {
        let roster = self.roster().map(Roster::size);
        ensure!(
            roster.is_none() || plan.is_roster_mode(),
            Policy,
            "the server offers open mode, and a client with a roster never falls back to it; give \
             the server --identity and --roster"
        );
        ensure!(
            roster.is_some() || !plan.is_roster_mode(),
            Policy,
            "the server runs roster mode; give this client --identity, --roster and --server-key"
        );
        let (clients, privacy, dropouts) = (plan.clients(), plan.privacy(), plan.dropouts());
        let least = self.min_clients.or(roster).unwrap_or(0);
        ensure!(
            clients >= least,
            Policy,
            "the server offers {clients} clients and this client requires {least}{}; raise the \
             server's --clients, or lower --min-clients if you accept that",
            if self.min_clients.is_none() {
                ", the size of its roster, which should list clients only"
            } else {
                ""
            }
        );
        let least = self
            .min_privacy
            .or(roster.map(default_privacy))
            .unwrap_or(0);
        ensure!(
            privacy >= least,
            Policy,
            "the server offers privacy against {privacy} colluders and this client requires {least}; \
             raise the server's --privacy, or lower --min-privacy if you accept that"
        );
        let most = self
            .max_dropouts
            .or(roster.map(|_| clients.div_ceil(3)))
            .unwrap_or(usize::MAX);
        ensure!(
            dropouts <= most,
            Policy,
            "the server may leave out {dropouts} clients and this client allows {most}; lower the \
             server's --dropouts, or raise --max-dropouts if you accept that"
        );
        Ok(())
    }
}

/// A server's offer that meets this client's policy.
#[derive(Debug, Clone)]
pub struct Offer {
    frame: Vec<u8>,
    id: AggregationId,
    digest: Digest,
    iteration: u64,
    last_iteration: u64,
    plan: Arc<Plan>,
}

impl Offer {
    /// The parameters.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The aggregation's number on its server, from 1.
    pub fn iteration(&self) -> u64 {
        self.iteration
    }

    /// The number of the server's last aggregation, if it has set one.
    pub fn last_iteration(&self) -> Option<u64> {
        Some(self.last_iteration).filter(|&last| last > 0)
    }
}

/// A client across aggregations.
pub struct Client {
    settings: Arc<ClientSettings>,
    /// A key pair that may be used again, and for how many more aggregations.
    kept: Option<(Arc<Keyring>, u32)>,
    spare: inbox::Spare,
    answered: Answered,
}

impl Client {
    /// A client with these settings.
    pub fn new(settings: ClientSettings) -> Self {
        Self {
            settings: Arc::new(settings),
            kept: None,
            spare: Default::default(),
            answered: Answered::default(),
        }
    }

    /// The settings.
    pub fn settings(&self) -> &ClientSettings {
        &self.settings
    }

    /// Checks an offer's parameters, and holds them to this client's policy.
    pub fn examine(&self, bytes: &[u8]) -> Result<Offer, Error> {
        let frame = Frame::parse(bytes)?.unless_dismissed()?;
        let wire::Offer {
            iteration,
            last_iteration,
            terms,
        } = frame.read()?;
        let plan = Plan::from_terms(terms).map_err(|error| {
            Error::Protocol(printable(&format!(
                "the server's offer is invalid: {error}"
            )))
        })?;
        self.settings.check_policy(&plan)?;
        let digest = digest("offer", &[&frame.id, frame.body]);
        Ok(Offer {
            frame: bytes.to_vec(),
            id: frame.id,
            digest,
            iteration,
            last_iteration,
            plan: Arc::new(plan),
        })
    }

    /// What this client would tell the server by accepting or refusing an offer.
    #[doc(hidden)]
    pub fn limits(&self, offer: &Offer) -> Limits {
        Limits::new(&offer.plan, self.settings.clip)
    }

    /// Takes a fresh key pair for the next aggregation. Call it on a new connection: a restarted
    /// server no longer knows whose a kept key is, and another member could claim it.
    pub fn forget_key_pair(&mut self) {
        self.kept = None;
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
        ensure!(
            offer
                .plan
                .terms
                .context
                .is_none_or(|wanted| wanted == context.0),
            Policy,
            "this client's context differs from the server's, so it may have trained on another \
             model; give both the same --context"
        );
        if self.settings.membership.is_some() {
            self.answered.admit(self.limits(&offer))?;
        }
        let input = offer.plan.codec.admit(update, weight, self.settings.clip)?;
        let (keyring, uses) = self
            .kept
            .take()
            .unwrap_or_else(|| (Arc::new(Keyring::generate(rng)), self.settings.rekey_every));
        self.kept = (uses > 1).then(|| (keyring.clone(), uses - 1));
        Ok(Session::start(self, offer, input, context, keyring, rng))
    }
}
