//! Sharing chunks with the other proxies at a site.
//!
//! [`member`] tells one server what this proxy has, [`service`] hands that to peers, and [`asking`]
//! gets it from them. No peer is trusted: whatever one does costs a bounded wait, and no error.

mod asking;
mod member;
mod service;

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use larder_access::{Gate, Identity, Passes};
use larder_proto::{Errno, Error, Result};
use parking_lot::{Mutex, RwLock};
use tokio::net::TcpListener;

use self::asking::Contacts;
pub(crate) use self::member::Member;
use crate::cache::Key;
use crate::chunks::Chunks;
use crate::stats::Counters;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerConfig {
    /// `HOST:PORT`.
    pub listen: String,
    /// Where peers find the listener, if not at its own address.
    pub advertise: Option<String>,
    pub site: String,
    /// How long a peer may be silent.
    pub timeout: Duration,
    /// No TLS, and no passes.
    pub is_insecure: bool,
    /// Send wrong bytes, so that a test can show that others notice.
    #[cfg(feature = "planted-faults")]
    pub lies: bool,
}

impl PeerConfig {
    pub fn new(listen: String) -> Self {
        Self {
            listen,
            advertise: None,
            site: String::new(),
            timeout: Duration::from_secs(1),
            is_insecure: false,
            #[cfg(feature = "planted-faults")]
            lies: false,
        }
    }
}

pub(crate) struct Peers {
    config: PeerConfig,
    address: SocketAddr,
    /// Made anew at each start: the server vouches for it.
    identity: Option<Identity>,
    passes: Arc<Passes>,
    /// One for each volume.
    members: RwLock<Vec<Weak<Member>>>,
    contacts: Mutex<Contacts>,
    chunks: Arc<Chunks>,
    counters: Arc<Counters>,
}

impl Peers {
    /// Also returns the task that serves peers.
    pub(crate) async fn start(
        config: PeerConfig,
        chunks: Arc<Chunks>,
        counters: Arc<Counters>,
    ) -> Result<(Arc<Self>, impl Future<Output = ()>)> {
        let listener = TcpListener::bind(&config.listen).await.map_err(|error| {
            Error::new(
                Errno::EINVAL,
                format!("cannot listen for peers on {}: {error}", config.listen),
            )
        })?;
        let identity = (!config.is_insecure).then(Identity::generate).transpose()?;
        let (address, passes) = (listener.local_addr()?, Arc::<Passes>::default());
        let gate = match &identity {
            Some(identity) => Gate::for_passes(identity.clone(), passes.clone()),
            None => Gate::open(Default::default()),
        };
        tracing::info!("peers on {address}");
        let (members, contacts) = Default::default();
        let peers = Arc::new(Self {
            config,
            address,
            identity,
            passes,
            members,
            contacts,
            chunks,
            counters,
        });
        let serving =
            gate.clone().serve(gate.accept_tcp(listener, "h2")?, service::routes(peers.clone()));
        let serving = async {
            serving
                .await
                .unwrap_or_else(|error| tracing::error!("no longer serving peers: {error}"))
        };
        Ok((peers, serving))
    }

    pub(crate) fn evicted(&self, keys: &[Key]) {
        for member in self.members.read().iter().filter_map(Weak::upgrade) {
            for key in keys {
                if let Key::Chunk(id) = key {
                    member.withdraw(*id);
                }
            }
        }
    }

    fn member(&self, id: u64) -> Option<Arc<Member>> {
        self.members.read().iter().filter_map(Weak::upgrade).find(|member| member.id == id)
    }
}
