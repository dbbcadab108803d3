//! Asks a peer for a chunk, and remembers the peers that are not worth asking.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use larder_access::{Credential, Dialer, Fingerprint};
use larder_lru::Lru;
use larder_proto::limits::{CHUNK_BYTES_MAX, KIB, PEERS_AVOIDED_MAX};
use larder_proto::wire::peer_client::PeerClient;
use larder_proto::{Chunk, Errno, Error, Result, transport, wire};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::Peers;
use crate::link::channel;

const CONTACTS_MAX: u64 = 256;
const SHUNNED_MAX: u64 = 4096;
/// A peer that is heard from may deliver nothing for this many timeouts. It may be waiting on the slow link.
const TIMEOUTS_PER_CHUNK: u32 = 10;
/// No network within a site is slower than this. A smaller chunk counts as a whole one, for its round trip.
const SLOW_BYTES_PER_SECOND: f64 = 500_000.0;
const WHOLE_CHUNK_BYTES: u64 = 64 * KIB;

const SHUN_SLOW_FOR: Duration = Duration::from_secs(30);
const SHUN_LIAR_FOR: Duration = Duration::from_secs(86_400);

#[derive(Default)]
pub(super) struct Contacts {
    /// By member.
    open: Lru<u64, Arc<Contact>>,
    /// By address, which outlasts a peer's restart: its latest number, and until when.
    shunned: Lru<String, (u64, Instant)>,
    /// The latest of those, for the server to pass over.
    avoided: Vec<(u64, Instant)>,
}

struct Contact {
    holder: wire::Holder,
    channel: Channel,
    credential: Credential,
    last_heard: Mutex<Instant>,
    last_delivery: Mutex<Instant>,
    speed: Mutex<Speed>,
}

/// Over the time in which a peer has owed chunks that it holds.
#[derive(Default)]
struct Speed {
    last_counted: Option<Instant>,
    time: Duration,
    bytes: u64,
}

impl Peers {
    /// The chunk, checked and kept. `None` whatever goes wrong.
    pub(crate) async fn fetch(&self, holder: &wire::Holder, chunk: Chunk) -> Option<Bytes> {
        let contact = self.contact(holder)?;
        let limit = self.config.timeout;
        let began = Instant::now();
        let asked = tokio::select! {
            biased;
            asked = contact.ask(chunk, holder.fetching) => asked,
            () = lull(&contact.last_delivery, limit * TIMEOUTS_PER_CHUNK) => Err(Status::deadline_exceeded("it delivers nothing")),
            () = lull(&contact.last_heard, limit) => Err(Status::deadline_exceeded("it does not answer")),
            () = tokio::time::sleep(limit * TIMEOUTS_PER_CHUNK.pow(2)) => Err(Status::deadline_exceeded("it withholds a chunk")),
        };

        let content = match asked {
            Ok(content) => content?,
            // Its pass is just being changed.
            Err(status) if status.code() == Code::Unauthenticated => return None,
            Err(status) => {
                return self.shun(&contact, SHUN_SLOW_FOR, &transport::root_cause(&status));
            }
        };
        match self.chunks.accept(chunk, content).await {
            Ok(content) => {
                *contact.last_delivery.lock() = Instant::now();
                if !holder.fetching
                    && contact.speed.lock().is_too_low(began, content.len() as u64, 2 * limit)
                {
                    self.shun(&contact, SHUN_SLOW_FOR, "it is too slow");
                }
                self.counters.chunks_from_peers.add(1);
                self.counters.bytes_from_peers.add(content.len() as u64);
                Some(content)
            }
            Err(error) if error.is(Errno::ESTALE) => {
                self.shun(&contact, SHUN_LIAR_FOR, "it sent wrong bytes")
            }
            Err(_) => None,
        }
    }

    pub(super) fn shunned(&self) -> Vec<u64> {
        let (avoided, now) = (&mut self.contacts.lock().avoided, Instant::now());
        avoided.retain(|(_, until)| *until > now);
        avoided.iter().map(|(member, _)| *member).collect()
    }

    fn contact(&self, holder: &wire::Holder) -> Option<Arc<Contact>> {
        let holder = wire::Holder { fetching: false, ..holder.clone() };
        let mut contacts = self.contacts.lock();
        if let Some(&(_, until)) =
            contacts.shunned.peek(&holder.address).filter(|it| it.1 > Instant::now())
        {
            contacts.avoid(holder.member, until);
            return None;
        }
        if let Some(contact) = contacts.open.get(&holder.member).filter(|it| it.holder == holder) {
            return Some(contact.clone());
        }
        let dialer = self.dialer(&holder).ok()?;
        let contact = Arc::new(Contact {
            channel: channel(&holder.address, &dialer, self.config.timeout * TIMEOUTS_PER_CHUNK),
            credential: dialer.credential,
            last_heard: Instant::now().into(),
            last_delivery: Instant::now().into(),
            speed: Mutex::default(),
            holder,
        });
        contacts.open.insert_within(contact.holder.member, contact.clone(), 1, CONTACTS_MAX);
        Some(contact)
    }

    fn dialer(&self, holder: &wire::Holder) -> Result<Dialer> {
        if !transport::is_host_and_port(&holder.address) {
            return Err(Error::protocol("a peer's address"));
        }
        if self.config.is_insecure {
            return Ok(Dialer::default());
        }
        let fingerprint = holder.fingerprint[..].try_into().map_err(Error::protocol)?;
        Dialer::trusting(Fingerprint(fingerprint), Credential::new(&holder.pass)?)
    }

    fn shun(&self, contact: &Arc<Contact>, time: Duration, cause: &str) -> Option<Bytes> {
        let (wire::Holder { member, address, .. }, until) =
            (&contact.holder, Instant::now() + time);
        let mut contacts = self.contacts.lock();
        let is_open = contacts.open.peek(member).is_some_and(|open| Arc::ptr_eq(open, contact));
        let is_worse = |(_, earlier): &(u64, Instant)| *earlier + SHUN_SLOW_FOR < until;
        // A contact that was replaced has lost its connection to a change of pass, most likely.
        if is_open || (time == SHUN_LIAR_FOR && contacts.shunned.peek(address).is_none_or(is_worse))
        {
            contacts.open.remove(member);
            contacts.shunned.insert_within(address.clone(), (*member, until), 1, SHUNNED_MAX);
            contacts.avoid(*member, until);
            self.counters.peers_dropped.add(1);
            tracing::warn!(
                "not asking peer {address} for {time:?}: {}",
                larder_proto::sanitize(cause)
            );
        }
        None
    }
}

impl Contacts {
    fn avoid(&mut self, member: u64, until: Instant) {
        self.avoided.retain(|(other, _)| *other != member);
        self.avoided.insert(0, (member, until));
        self.avoided.truncate(PEERS_AVOIDED_MAX / 2);
    }
}

impl Contact {
    /// `None` if the peer lacks the chunk.
    async fn ask(&self, chunk: Chunk, wait: bool) -> Result<Option<Bytes>, Status> {
        let mut client =
            PeerClient::with_interceptor(self.channel.clone(), self.credential.clone())
                .max_decoding_message_size((CHUNK_BYTES_MAX + KIB) as usize);
        let request =
            wire::FetchRequest { member: self.holder.member, chunk: Some(chunk.to_wire()), wait };
        let mut replies = client.fetch(request).await?.into_inner();
        let mut content = None;
        // To its end, or each call would cost a reset.
        while let Some(wire::FetchReply { data }) = replies.message().await? {
            *self.last_heard.lock() = Instant::now();
            content = content.or((!data.is_empty()).then_some(data));
        }
        *self.last_heard.lock() = Instant::now();
        Ok(content)
    }
}

impl Speed {
    /// Takes in a chunk that has just arrived. Judges once `span` has been measured.
    fn is_too_low(&mut self, asked: Instant, bytes: u64, span: Duration) -> bool {
        let now = Instant::now();
        self.time += now - self.last_counted.replace(now).map_or(asked, |last| last.max(asked));
        self.bytes += bytes.max(WHOLE_CHUNK_BYTES);
        self.time >= span && {
            let (time, bytes) = (std::mem::take(&mut self.time), std::mem::take(&mut self.bytes));
            (bytes as f64) < SLOW_BYTES_PER_SECOND * time.as_secs_f64()
        }
    }
}

/// Resolves once `last` has not moved on for `limit`.
async fn lull(last: &Mutex<Instant>, limit: Duration) {
    let mut since = Instant::now();
    loop {
        sleep_until(since + limit).await;
        let latest = *last.lock();
        if latest <= since {
            return;
        }
        since = latest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_peer_that_has_been_slow_for_the_whole_span_is_too_slow() {
        let span = Duration::from_secs(2);
        for (took_ms, bytes, is_too_low) in
            [(1000, 1, false), (3000, 300_000, true), (3000, 3_000_000, false)]
        {
            let asked = Instant::now() - Duration::from_millis(took_ms);
            assert_eq!(Speed::default().is_too_low(asked, bytes, span), is_too_low);
        }
    }
}
