//! The proxies that share chunks with each other, and where to send one that wants a chunk.

mod directory;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::StreamExt;
use larder_access::{Client, Passes};
use larder_proto::limits::{PEERS_AVOIDED_MAX, REPORT_KEYS_MAX, SITE_BYTES_MAX};
use larder_proto::wire::join_request::{Hello, Report, Request};
use larder_proto::{ChunkId, Errno, Error, RemotePath, Result, transport, wire};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;
use tonic::{Status, Streaming};

use self::directory::{Directory, Place, Serial};
use crate::authorize::Realm;
use crate::service::Replies;

const MEMBERS_MAX: usize = 1 << 14;
const ADDRESS_BYTES_MAX: usize = 300;

#[derive(Default)]
pub(crate) struct Peers(Mutex<State>);

#[derive(Default)]
struct State {
    last_serial: Serial,
    serials: HashMap<u64, Serial>,
    members: HashMap<Serial, Member>,
    directory: Directory,
    /// The addresses of the clients whose revocation is awaited. Bounded by the keyring.
    watched: HashSet<usize>,
}

struct Member {
    hello: Hello,
    ticket: String,
    /// A pass opens all that a member has, so it goes only to those who see the same files.
    top: RemotePath,
    /// Mixed into its keys, so that each site has hints of its own.
    site: u64,
    pass: watch::Sender<String>,
}

/// A request's part in this.
pub(crate) struct Asker {
    pub client: Arc<Client>,
    pub member: u64,
    pub avoid: Vec<u64>,
    pub is_direct: bool,
}

impl Peers {
    /// Serves one `Join` stream.
    pub(crate) async fn join(
        self: Arc<Self>,
        client: Arc<Client>,
        mut requests: Streaming<wire::JoinRequest>,
    ) -> Result<Replies<wire::JoinReply>, Status> {
        let Some(Request::Hello(hello)) = requests.message().await?.and_then(|first| first.request)
        else {
            return Err(Error::protocol("joining starts with hello").into());
        };
        let (serial, passes) = self.admit(&client, hello)?;
        tokio::spawn(async move {
            while let Ok(Some(wire::JoinRequest { request: Some(Request::Report(report)) })) =
                requests.message().await
            {
                self.0.lock().take_in(serial, report);
            }
            self.0.lock().remove(serial);
        });
        Ok(WatchStream::new(passes).map(|pass| Ok(wire::JoinReply { pass })).boxed())
    }

    /// Who has the chunk. If nobody does, the asker is about to, and others will be sent to it.
    pub(crate) fn direct(&self, asker: &Asker, chunk: ChunkId) -> Option<wire::Holder> {
        (asker.member != 0).then_some(())?;
        let State { serials, members, directory, .. } = &mut *self.0.lock();
        let serial = *serials.get(&asker.member)?;
        let own = members.get(&serial).filter(|own| own.ticket == asker.client.name)?;
        let key = chunk.key() ^ own.site;
        let is_usable = |other| {
            let avoids = |id| asker.avoid.iter().take(PEERS_AVOIDED_MAX).any(|&it| it == id);
            members.get(&other).is_some_and(|it| {
                other != serial
                    && (&it.hello.site, &it.top) == (&own.hello.site, &own.top)
                    && !avoids(it.hello.member)
            })
        };
        let Some(place) = directory.find(key, is_usable).filter(|_| !asker.is_direct) else {
            directory.add(key, Place { member: serial, is_fetching: true });
            return None;
        };
        let Member { hello, pass, .. } = members.get(&place.member)?;
        Some(wire::Holder {
            member: hello.member,
            address: hello.address.clone(),
            fingerprint: hello.fingerprint.clone(),
            pass: pass.borrow().clone(),
            fetching: place.is_fetching,
        })
    }

    /// Members, and chunks that are known to be with one.
    pub(crate) fn counts(&self) -> (u64, u64) {
        let state = self.0.lock();
        (state.members.len() as u64, state.directory.chunks())
    }

    fn admit(
        self: &Arc<Self>,
        client: &Arc<Client>,
        mut hello: Hello,
    ) -> Result<(Serial, watch::Receiver<String>)> {
        let is_sound = hello.member != 0
            && hello.site.len() <= SITE_BYTES_MAX
            && hello.address.len() <= ADDRESS_BYTES_MAX
            && transport::is_host_and_port(&hello.address)
            && hello.fingerprint.len() == if client.has_ticket() { 32 } else { 0 };
        if !is_sound {
            return Err(Error::protocol("a peer's number, site, address or fingerprint is wrong"));
        }
        hello.fingerprint = hello.fingerprint.to_vec().into();
        let (pass, passes) = watch::channel(Passes::new_secret()?);
        let mut state = self.0.lock();
        if let Some(&earlier) = state.serials.get(&hello.member) {
            if state.members.get(&earlier).is_some_and(|it| it.ticket != client.name) {
                return Err(Error::new(Errno::EBUSY, "another peer has this number"));
            }
            state.remove(earlier);
        }
        if state.members.len() >= MEMBERS_MAX {
            return Err(Error::new(Errno::EMFILE, "the server has too many peers"));
        }
        if client.has_ticket() && state.watched.insert(Arc::as_ptr(client).addr()) {
            tokio::spawn(self.clone().change_passes_after(client.clone()));
        }
        state.last_serial = state.last_serial.wrapping_add(1);
        let (ticket, top) = (client.name.clone(), client.rights.top.clone());
        let (serial, site) = (state.last_serial, Realm::of(&top).site(&hello.site));
        state.serials.insert(hello.member, serial);
        state.members.insert(serial, Member { hello, ticket, top, site, pass });
        Ok((serial, passes))
    }

    async fn change_passes_after(self: Arc<Self>, client: Arc<Client>) {
        client.revoked.cancelled().await;
        let mut state = self.0.lock();
        state.watched.remove(&Arc::as_ptr(&client).addr());
        for serial in state.members.keys().copied().collect::<Vec<_>>() {
            match (state.members.get(&serial), Passes::new_secret()) {
                (Some(member), Ok(pass)) if member.ticket != client.name => {
                    drop(member.pass.send_replace(pass))
                }
                _ => state.remove(serial),
            }
        }
    }
}

impl State {
    fn take_in(&mut self, serial: Serial, report: Report) {
        let Some(site) = self.members.get(&serial).map(|member| member.site) else { return };
        for key in report.dropped.into_iter().take(REPORT_KEYS_MAX) {
            self.directory.remove(key ^ site, serial);
        }
        for key in report.held.into_iter().take(REPORT_KEYS_MAX) {
            self.directory.add(key ^ site, Place { member: serial, is_fetching: false });
        }
    }

    /// Ends its stream too.
    fn remove(&mut self, serial: Serial) {
        if let Some(member) = self.members.remove(&serial) {
            self.serials.remove(&member.hello.member);
        }
    }
}
