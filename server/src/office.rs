//! Whether this server is the active one. The server of a directory always is. In a cluster, the
//! store decides, and each term starts afresh as after a restart.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use larder_access::Client;
use larder_leases::{Millis, ProxyId, Role};
use larder_proto::wire::Capability;
use larder_proto::wire::standing::Role as Sent;
use larder_proto::{Errno, Error, JournalId, Result, wire};
use uuid::Uuid;

use crate::authorize::Realm;
use crate::commons::Commons;
use crate::export::Export;
use crate::leases::Leases;
use crate::once::{Once, Outcome};
use crate::store::Store;
use crate::{Server, Settings};

const CAPABILITIES: [Capability; 8] = [
    Capability::Append,
    Capability::FileLocks,
    Capability::JournalMarks,
    Capability::Identity,
    Capability::Delegations,
    Capability::LiveFiles,
    Capability::Events,
    Capability::Posix,
];

/// A proxy that may hold a lease from an earlier server, and how long to wait for it.
pub type Earlier = (ProxyId, Role, Millis);

/// Tells the next server whom to wait for.
#[async_trait]
pub trait Roster: Send + Sync {
    /// Returns once that is on stable storage.
    async fn set(&self, proxy: ProxyId, lease: Option<(Role, Duration)>) -> Result<()>;
}

/// One term as the active server.
#[async_trait]
pub trait Office: Roster {
    /// For so long no other server can be active. Once it is `None`, it stays so.
    fn remaining(&self) -> Option<Duration>;
    /// Of those among these changes that any server has applied.
    async fn outcomes_of(&self, changes: &[Uuid]) -> Result<Vec<(Uuid, Outcome)>>;
    /// The mark that any server has last saved for a journal.
    async fn load_mark(&self, journal: JournalId) -> Result<Option<Vec<u8>>>;
    /// Returns once it is on stable storage. Beyond a bound, the oldest marks go.
    async fn save_mark(&self, journal: JournalId, mark: Vec<u8>) -> Result<()>;
}

pub struct Term {
    pub number: u64,
    pub office: Arc<dyn Office>,
    pub earlier: Vec<Earlier>,
}

#[derive(Clone)]
pub(crate) enum Standing {
    Active(Arc<Export>),
    /// For the server at this address, or why it cannot tell.
    Standby(Result<String>),
}

impl Server {
    /// Needs a Tokio runtime.
    pub fn standing_by(store: Arc<dyn Store>, settings: Settings) -> Self {
        let commons = Commons::new(store.clone(), settings, store.id(), None);
        Self::new(commons, Standing::Standby(Err(deposed())))
    }

    pub fn take_office(&self, Term { number, office, earlier }: Term) {
        tracing::info!(term = number, "this server is now the active one");
        let leases = Leases::new(office.clone(), earlier, self.commons.settings.lease_term);
        let once = Once::in_store(office.clone());
        self.turn(Standing::Active(Export::new(
            &self.commons,
            leases,
            once,
            Some((number, office)),
        )));
    }

    pub fn stand_by(&self, active: Result<String>) {
        match (&*self.standing.borrow(), &active) {
            (Standing::Standby(known), _) if *known == active => return,
            (_, Ok(address)) => tracing::info!("standing by for {address}"),
            (_, Err(error)) => tracing::error!("out of service: {error}"),
        }
        self.turn(Standing::Standby(active));
    }

    fn turn(&self, standing: Standing) {
        if let Standing::Active(former) = self.standing.send_replace(standing) {
            former.retire();
        }
    }

    /// Fails unless this server is the active one.
    pub(crate) fn export(&self) -> Result<Arc<Export>> {
        match &*self.standing.borrow() {
            Standing::Active(export) => export.check_term().map(|()| export.clone()),
            Standing::Standby(Ok(active)) => Err(Error::new(
                Errno::EHOSTUNREACH,
                format!("this server stands by for {active}; name all of them, as --server A,B"),
            )),
            Standing::Standby(Err(error)) => {
                Err(Error::new(Errno::EHOSTUNREACH, error.to_string()))
            }
        }
    }

    pub(crate) fn heartbeat(&self, client: &Client) -> Result<wire::PingReply> {
        let standing = self.standing.borrow().clone();
        let (epoch, role) = match standing {
            Standing::Standby(Ok(active)) => (u64::MAX, Some(Sent::StandbyFor(active))),
            _ => {
                let export = self.export()?;
                (export.epoch(), export.term.as_ref().map(|(number, _)| Sent::Term(*number)))
            }
        };
        let lease_term_ms = self.commons.settings.lease_term.as_millis() as u64;
        let standing = role.map(|role| wire::Standing { role: Some(role), lease_term_ms });
        let (store, sets_owners) = (&self.commons.store, client.rights.sets_owners);
        let mut capabilities = CAPABILITIES.to_vec();
        capabilities.extend(store.has_xattrs().then_some(Capability::Xattrs));
        capabilities.extend(sets_owners.then_some(Capability::Owners));
        capabilities
            .extend((sets_owners && store.gives_any_owner()).then_some(Capability::AnyOwner));
        Ok(wire::PingReply {
            epoch,
            export_id: Realm::of(&client.rights.top).export_id(self.commons.id),
            space: self.commons.space(),
            standing,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            capabilities: capabilities.into_iter().map(Into::into).collect(),
        })
    }
}

pub fn deposed() -> Error {
    Error::new(Errno::EHOSTUNREACH, "the server's term as the active one has ended")
}
