//! The `Peer` service: hands out what a [`Member`] offers. It never fetches for anybody.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use larder_access::Client;
use larder_proto::wire::peer_server::{self, PeerServer};
use larder_proto::{Chunk, Errno, Error, required, wire};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::{Member, Peers};

/// How often a peer that waits hears that this one is alive.
const SIGN_OF_LIFE_EVERY: Duration = Duration::from_millis(100);
const REQUEST_BYTES_MAX: usize = 1024;

struct Service(Arc<Peers>);

pub(super) fn routes(peers: Arc<Peers>) -> Routes {
    Routes::new(PeerServer::new(Service(peers)).max_decoding_message_size(REQUEST_BYTES_MAX))
}

#[tonic::async_trait]
impl peer_server::Peer for Service {
    type FetchStream = BoxStream<'static, Result<wire::FetchReply, Status>>;

    async fn fetch(
        &self,
        request: Request<wire::FetchRequest>,
    ) -> Result<Response<Self::FetchStream>, Status> {
        let (client, request) = (Client::of(&request)?, request.into_inner());
        let is_admitted = self.0.config.is_insecure || client.name == request.member.to_string();
        let member = self.0.member(request.member).filter(|_| is_admitted);
        let member =
            member.ok_or_else(|| Error::new(Errno::EACCES, "the pass is for another export"))?;
        let chunk = Chunk::from_wire(0, &required(request.chunk, "chunk")?)?;

        let wait = request.wait.then(|| member.wait_for(chunk.id));
        let signs_of_life = stream::unfold(wait, async |wait| {
            let mut wait = wait.filter(|wait| wait.goes_on())?;
            tokio::time::timeout(SIGN_OF_LIFE_EVERY, wait.arrival()).await.err()?;
            Some((Bytes::new(), Some(wait)))
        });
        let content = stream::once(content(member, chunk)).filter_map(std::future::ready);
        Ok(Response::new(
            signs_of_life.chain(content).map(|data| Ok(wire::FetchReply { data })).boxed(),
        ))
    }
}

async fn content(member: Arc<Member>, chunk: Chunk) -> Option<Bytes> {
    let peers = &member.peers;
    let found = if member.offers(chunk.id) { peers.chunks.local(chunk).await } else { None };
    let Some(content) = found else {
        member.correct(chunk.id);
        return None;
    };
    peers.counters.bytes_to_peers.add(content.len() as u64);
    #[cfg(feature = "planted-faults")]
    if peers.config.lies {
        return Some(content.iter().map(|byte| !byte).collect());
    }
    Some(content)
}
