//! The tickets that are in use, kept in step with the keyring on disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use larder_proto::{Errno, Error, Result, blocking};
use parking_lot::Mutex;

use crate::{Client, Keyring, Limits, Purpose, Ticket, TicketName};

const CHECK_EVERY: Duration = Duration::from_millis(250);
/// A folder that changed longer ago than this gets another mtime from its next change.
const SETTLED: Duration = Duration::from_secs(3);
const HEADER_BYTES_MAX: usize = 4096;

pub(super) struct Holders {
    keyring: Keyring,
    purpose: Purpose,
    limits: Limits,
    /// By the digest of the secret. Bounded by the keyring.
    known: Mutex<HashMap<[u8; 32], Holder>>,
}

type Holder = (TicketName, Arc<Client>);

impl Holders {
    pub(super) fn new(keyring: Keyring, purpose: Purpose, limits: Limits) -> Self {
        Self { keyring, purpose, limits, known: Mutex::default() }
    }

    pub(super) async fn check(
        self: &Arc<Self>,
        header: Option<&http::HeaderValue>,
        is_encrypted: bool,
    ) -> Result<Arc<Client>> {
        let purpose = self.purpose;
        let header = header.filter(|header| header.len() <= HEADER_BYTES_MAX);
        let Some(Ok(ticket)) = header.map(|header| Ticket::parse(header.as_bytes())) else {
            let message = match (purpose, is_encrypted) {
                (_, true) => "needs a ticket, as `authorization: Bearer TICKET`",
                (Purpose::Server, false) => "needs TLS and a ticket; give --ticket, not --insecure",
                (Purpose::Proxy, false) => "needs TLS and a ticket; give --proxy-ticket",
            };
            return Err(Error::new(Errno::EACCES, format!("the {purpose} {message}")));
        };
        let (name, digest) = (ticket.name.clone(), ticket.digest());
        if let Some((_, client)) = self.known.lock().get(&digest) {
            return Ok(client.clone());
        }
        let holders = self.clone();
        blocking(move || {
            let Some(issued) = holders.keyring.find(&name)?.filter(|it| it.matches(&digest)) else {
                let message = format!(
                    "the {purpose} refuses the ticket \"{name}\": it has been revoked; ask for a new one"
                );
                return Err(Error::new(Errno::EACCES, message));
            };
            let client = Client::new(name.to_string(), issued.is_read_only, &holders.limits);
            Ok(holders.known.lock().entry(digest).or_insert((name, client)).1.clone())
        })
        .await
    }

    pub(super) async fn keep_revoking(self: Arc<Self>) {
        // The keyring's mtime and the count of holders when all were last found valid.
        let mut checked = None;
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let holders = self.clone();
            let check = move || {
                let is_settled =
                    |at: &std::time::SystemTime| at.elapsed().is_ok_and(|age| age > SETTLED);
                let changed = holders.keyring.changed().filter(is_settled);
                let state = changed.map(|at| (at, holders.known.lock().len()));
                if state.is_none() || state != checked {
                    holders.drop_revoked()?;
                }
                Ok(state)
            };
            checked = blocking(check).await.ok().flatten();
        }
    }

    /// A ticket that cannot be read just now, for want of descriptors say, is not revoked.
    fn drop_revoked(&self) -> Result<()> {
        let known = self.known.lock().clone();
        let mut outcome = Ok(());
        for (digest, (name, client)) in known {
            match self.keyring.find(&name) {
                Ok(Some(issued)) if issued.matches(&digest) => {}
                Ok(_) => {
                    self.known.lock().remove(&digest);
                    client.revoked.cancel();
                    tracing::info!(ticket = %name, "revoked; its connections are closed");
                }
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}
