//! The client's X25519 pair, which it may keep for several aggregations.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use rand::CryptoRng;
use zeroize::Zeroizing;

use crate::crypto::{KeyPair, PairSecret};

/// Secrets with peers, by their public keys.
pub(in crate::client) type Secrets = HashMap<[u8; 32], PairSecret>;

/// A key pair, and its secrets with the peers of its latest aggregation.
pub(in crate::client) struct Keyring {
    pub pair: KeyPair,
    known: Mutex<Secrets>,
}

impl Keyring {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self {
            pair: KeyPair::new(secret),
            known: Mutex::default(),
        }
    }

    fn generate(rng: &mut impl CryptoRng) -> Self {
        let mut secret = Zeroizing::new([0; 32]);
        rng.fill_bytes(&mut *secret);
        Self::new(&secret)
    }

    pub fn public(&self) -> [u8; 32] {
        self.pair.public()
    }

    /// Replaces the remembered secrets, and returns the former ones.
    pub fn exchange_known(&self, secrets: Secrets) -> Secrets {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        std::mem::replace(&mut known, secrets)
    }
}

/// A key pair between aggregations, if it is to be used again.
#[derive(Default)]
pub(in crate::client) struct KeptKeys(Option<Kept>);

struct Kept {
    keyring: Arc<Keyring>,
    /// At least 1.
    uses_left: u32,
}

impl KeptKeys {
    /// The pair for the next aggregation. After its last use only that session holds it.
    pub fn next(&mut self, rekey_every: u32, rng: &mut impl CryptoRng) -> Arc<Keyring> {
        let Kept { keyring, uses_left } = self.0.take().unwrap_or_else(|| Kept {
            keyring: Arc::new(Keyring::generate(rng)),
            uses_left: rekey_every.max(1),
        });
        if uses_left > 1 {
            self.0 = Some(Kept {
                keyring: keyring.clone(),
                uses_left: uses_left - 1,
            });
        }
        keyring
    }
}
