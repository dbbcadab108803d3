//! A two-way stream on which requests can be sent before the server has answered the call.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Response, Status, Streaming};

use super::{Failure, Link};

/// Dropping it ends the requests. Those already sent still reach the server.
pub(crate) struct Duplex<Request, Reply> {
    pub link: Arc<Link>,
    /// Bounded by the sender's window.
    pub requests: mpsc::UnboundedSender<Request>,
    pub replies: mpsc::Receiver<Result<Reply, Failure>>,
}

impl<Request, Reply: Send + 'static> Duplex<Request, Reply> {
    /// Up to `backlog` replies are read off the connection before anybody asks for them.
    pub(super) fn start<F>(
        link: &Arc<Link>,
        backlog: usize,
        call: impl FnOnce(UnboundedReceiverStream<Request>) -> F,
    ) -> Self
    where
        F: Future<Output = Result<Response<Streaming<Reply>>, Status>> + Send + 'static,
    {
        let (requests, queued) = mpsc::unbounded_channel();
        let (deliver, replies) = mpsc::channel(backlog);
        let (call, pumping) = (call(queued.into()), link.clone());
        tokio::spawn(async move {
            let pump = pumping.while_up(async {
                let mut stream = call.await?.into_inner();
                while let Some(reply) = stream.message().await? {
                    // With nobody listening, read on to the end: a reset could overtake requests.
                    let _ = deliver.send(Ok(reply)).await;
                }
                Ok(())
            });
            if let Err(failure) = pump.await {
                let _ = deliver.send(Err(failure)).await;
            }
        });
        Self { link: link.clone(), requests, replies }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.replies.is_closed()
    }

    /// If the stream is broken, the next [`Self::receive`] says so.
    pub(super) fn send(&self, request: Request) {
        let _ = self.requests.send(request);
    }

    pub(crate) async fn receive(&mut self) -> Result<Reply, Failure> {
        let (link, replies) = (&self.link, &mut self.replies);
        link.within_reason(async {
            replies.recv().await.unwrap_or_else(|| Err(link.broken_stream()))
        })
        .await
    }
}
