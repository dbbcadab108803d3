//! The proxy's end of a `Subscribe` stream.

use std::sync::Arc;

use larder_proto::{Event, RemotePath, wire};

use super::duplex::Duplex;
use super::{Failure, Link};

pub(crate) struct Subscribed(Duplex<wire::SubscribeRequest, wire::Events>);

impl Link {
    pub(crate) fn subscribe(self: &Arc<Self>, first: wire::SubscribeRequest) -> Subscribed {
        let mut client = self.control();
        let stream =
            Duplex::start(self, 4, |requests| async move { client.subscribe(requests).await });
        stream.send(first);
        Subscribed(stream)
    }
}

impl Subscribed {
    pub(crate) fn add(&self, directories: &[RemotePath]) {
        let directories = directories.iter().map(RemotePath::to_bytes).collect();
        self.0.send(wire::SubscribeRequest { directories, ..Default::default() });
    }

    /// Waits for as long as the server answers heartbeats.
    pub(crate) async fn next(&mut self) -> Result<Vec<Event>, Failure> {
        let Duplex { link, replies, .. } = &mut self.0;
        let sent = replies.recv().await.unwrap_or_else(|| Err(link.broken_stream()))?;
        Ok(sent.events.into_iter().map(Event::try_from).collect::<Result<_, _>>()?)
    }
}
