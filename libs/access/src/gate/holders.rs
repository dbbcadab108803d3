//! The tickets that are in use, kept in step with the register.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use larder_proto::{Errno, Error, Result};
use parking_lot::Mutex;

use crate::{Client, Limits, Purpose, Register, Ticket, TicketName};

const CHECK_EVERY: Duration = Duration::from_millis(250);
const HEADER_BYTES_MAX: usize = 4096;

pub(super) struct Holders {
    register: Arc<dyn Register>,
    purpose: Purpose,
    limits: Limits,
    /// By the digest of the secret. Bounded by the register.
    known: Mutex<HashMap<[u8; 32], Holder>>,
}

type Holder = (TicketName, Arc<Client>);

impl Holders {
    pub(super) fn new(register: Arc<dyn Register>, purpose: Purpose, limits: Limits) -> Self {
        Self { register, purpose, limits, known: Mutex::default() }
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
        let known = self.known.lock().get(&digest).map(|(_, client)| client.clone());
        if let Some(client) = known {
            return if client.has_expired() { Err(expired(&name)) } else { Ok(client) };
        }
        let Some(issued) = self.register.find(&name).await?.filter(|it| it.matches(&digest)) else {
            let message = format!(
                "the {purpose} refuses the ticket \"{name}\": it has been revoked, or the {purpose}'s state folder was removed; ask for a new one"
            );
            return Err(Error::new(Errno::EACCES, message));
        };
        if issued.rights.have_expired() {
            return Err(expired(&name));
        }
        if purpose == Purpose::Proxy && !issued.rights.top.is_root() {
            let message =
                format!("the ticket \"{name}\" has a --path, which only a server honours");
            return Err(Error::new(Errno::EACCES, message));
        }
        let client = Client::new(name.to_string(), issued.rights, &self.limits);
        Ok(self.known.lock().entry(digest).or_insert((name, client)).1.clone())
    }

    /// Side by side, so that a register which does not answer keeps no ticket from expiring.
    pub(super) async fn keep_checking(self: Arc<Self>) {
        tokio::join!(self.keep_expiring(), self.keep_revoking());
    }

    async fn keep_revoking(&self) {
        // The register's edition and the count of holders when all were last found valid.
        let mut checked = None;
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let Ok(edition) = self.register.edition().await else { continue };
            let state = edition.map(|edition| (edition, self.known.lock().len()));
            if state.is_none() || state != checked {
                checked = self.drop_revoked().await.ok().and(state);
            }
        }
    }

    async fn keep_expiring(&self) {
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            for (_, (name, client)) in self.known.lock().extract_if(|_, (_, it)| it.has_expired()) {
                client.revoked.cancel();
                tracing::info!(ticket = %name, "expired; its connections are closed");
            }
        }
    }

    /// A ticket that cannot be read just now, for want of descriptors say, is not revoked.
    async fn drop_revoked(&self) -> Result<()> {
        let known = self.known.lock().clone();
        let mut outcome = Ok(());
        for (digest, (name, client)) in known {
            match self.register.find(&name).await {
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

fn expired(name: &TicketName) -> Error {
    Error::new(Errno::EACCES, format!("the ticket \"{name}\" has expired; ask for a new one"))
}
