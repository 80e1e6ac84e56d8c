//! Who a client is, and what it accepts.

use rand::CryptoRng;

use crate::error::ensure;
use crate::wire::check_name;
use crate::{Error, Identity, Roster};

#[derive(Debug, Clone)]
struct Membership {
    identity: Identity,
    roster: Roster,
    /// The size that the default policy goes by. After members are added it stays as it was until
    /// the server has them too, so that the copies of a roster need not all change at once.
    policy_size: usize,
}

/// Who a client is and what it accepts.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ClientSettings {
    name: String,
    /// Whether the name was drawn at random, and so will differ after a restart.
    pub(crate) anonymous: bool,
    membership: Option<Membership>,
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
        Ok(Self {
            name: name.into(),
            anonymous: false,
            membership: None,
            min_clients: None,
            min_privacy: None,
            max_dropouts: None,
            clip: false,
            rekey_every: 1,
        })
    }

    /// A client in open mode with a random name.
    pub fn anonymous(rng: &mut impl CryptoRng) -> Self {
        let name = format!("client-{:012x}", rng.next_u64() >> 16);
        let mut settings = Self::open(&name).expect("the name is short and printable");
        settings.anonymous = true;
        settings
    }

    /// A client in roster mode, which trusts its own copy of the roster and not the server.
    pub fn member(identity: Identity, roster: Roster) -> Result<Self, Error> {
        let name = identity.public().name();
        ensure!(
            roster.name_of(identity.public().key()) == Some(name),
            Policy,
            "this client's identity {name:?} is not on its roster; add {name}.pub to every copy of the roster"
        );
        let mut settings = Self::open(name)?;
        settings.membership = Some(Membership {
            identity,
            policy_size: roster.size(),
            roster,
        });
        Ok(settings)
    }

    /// The name in logs and reports.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The identity, in roster mode.
    pub fn identity(&self) -> Option<&Identity> {
        self.membership
            .as_ref()
            .map(|membership| &membership.identity)
    }

    pub(super) fn policy_size(&self) -> Option<usize> {
        self.membership
            .as_ref()
            .map(|membership| membership.policy_size)
    }

    /// Does nothing in open mode.
    pub(super) fn set_roster(&mut self, roster: Roster) -> Result<(), Error> {
        let Some(membership) = &mut self.membership else {
            return Ok(());
        };
        Self::member(membership.identity.clone(), roster.clone())?;
        membership.policy_size = membership.policy_size.min(roster.size());
        membership.roster = roster;
        Ok(())
    }

    /// Notes an offer of this many seats. The policy never falls back from what a server has met.
    pub(super) fn catch_up(&mut self, clients: usize) {
        if let Some(membership) = &mut self.membership {
            membership.policy_size =
                clients.clamp(membership.policy_size, membership.roster.size());
        }
    }

    pub(super) fn roster(&self) -> Option<&Roster> {
        self.membership
            .as_ref()
            .map(|membership| &membership.roster)
    }
}
