//! Secrets that a server hands to the holders of its tickets, and that a peer accepts in their place.

use std::sync::Arc;

use larder_proto::{Errno, Error, Result};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use crate::{Client, Limits, Rights};

/// One for each export that the peer caches.
#[derive(Default)]
pub struct Passes(Mutex<Vec<(String, Arc<Client>)>>);

/// Dropping it ends the pass, and cuts the connections that showed it.
pub struct Pass {
    passes: Arc<Passes>,
    client: Arc<Client>,
}

impl Passes {
    /// Whoever shows `secret` is the client `name`.
    pub fn accept(self: &Arc<Self>, name: String, secret: &str) -> Pass {
        let client = Client::new(
            name,
            Rights { is_read_only: true, ..Rights::default() },
            &Limits::default(),
        );
        self.0.lock().push((format!("Bearer {secret}"), client.clone()));
        Pass { passes: self.clone(), client }
    }

    pub fn new_secret() -> Result<String> {
        crate::identity::random::<16>().map(hex::encode)
    }

    pub(super) fn check(&self, header: Option<&http::HeaderValue>) -> Result<Arc<Client>> {
        let shown = header.map_or(&[][..], |header| header.as_bytes());
        let passes = self.0.lock();
        let found = passes.iter().find(|(valid, _)| valid.as_bytes().ct_eq(shown).into());
        let refusal =
            || Error::new(Errno::EACCES, "a peer needs TLS and a current pass from the server");
        found.map(|(_, client)| client.clone()).ok_or_else(refusal)
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.passes.0.lock().retain(|(_, client)| !Arc::ptr_eq(client, &self.client));
        self.client.revoked.cancel();
    }
}
