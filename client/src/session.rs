//! The stream of one session: requests out, and one reply to each, in order.
//!
//! A task takes replies off the connection as they arrive. Otherwise the read-ahead of a few idle
//! files would fill the connection's window and stall every other call.

use std::task::{Context, Poll, ready};

use larder_proto::wire::session_request::{Open, Request};
use larder_proto::wire::{SessionReply, SessionRequest, session_reply::Reply};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::{Error, Metadata, Result, connection::Connection};

/// The most requests that may await their replies.
pub(crate) const REQUESTS_MAX: usize = 4;

/// Dropping it ends the request stream, which aborts the session.
pub(crate) struct Session {
    requests: mpsc::Sender<SessionRequest>,
    replies: mpsc::Receiver<Result<Reply>>,
    /// Once the stream has failed, every reply is this error.
    broken: Option<Error>,
}

impl Session {
    pub(crate) async fn open(
        connection: &Connection,
        open: Open,
        mut on_wait: impl FnMut(&str),
    ) -> Result<(Self, Metadata)> {
        let (mut session, requests, replies) = Self::new();
        session.send(Request::Open(open));
        let stream = connection.proxy().session(ReceiverStream::new(requests)).await;
        let stream = stream.map_err(|status| connection.error(&status))?.into_inner();
        tokio::spawn(receive(connection.clone(), stream, replies));
        loop {
            match std::future::poll_fn(|cx| session.poll_reply(cx)).await? {
                Reply::Attributes(attributes) => {
                    return Ok((session, Metadata::from_wire(attributes)?));
                }
                Reply::WaitingFor(owner) => on_wait(&larder_proto::sanitize(&owner)),
                other => return Err(refusal(other)),
            }
        }
    }

    /// A session, and the other ends of its requests and its replies.
    pub(crate) fn new() -> (Self, mpsc::Receiver<SessionRequest>, mpsc::Sender<Result<Reply>>) {
        let (requests, requests_out) = mpsc::channel(REQUESTS_MAX);
        let (replies_in, replies) = mpsc::channel(REQUESTS_MAX);
        (Self { requests, replies, broken: None }, requests_out, replies_in)
    }

    /// The caller keeps within [`REQUESTS_MAX`].
    pub(crate) fn send(&mut self, request: Request) {
        let sent = self.requests.try_send(SessionRequest { request: Some(request) });
        // A closed stream needs no care here: the reply will say why it closed.
        if let Err(mpsc::error::TrySendError::Full(_)) = sent {
            self.broken = Some(Error::protocol("a reply came before its request"));
        }
    }

    /// The next reply. `Err` means that the session is lost, not that a request failed.
    pub(crate) fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Result<Reply>> {
        if let Some(error) = &self.broken {
            return Poll::Ready(Err(error.clone()));
        }
        let reply = ready!(self.replies.poll_recv(cx)).unwrap_or_else(|| {
            let message = "the proxy ended the session; open the file again";
            Err(Error::new(larder_proto::Errno::ENOTCONN, message))
        });
        self.broken = reply.as_ref().err().cloned();
        Poll::Ready(reply)
    }

    /// Ends the stream, and waits until the proxy has done the same.
    pub(crate) async fn end(self) {
        let Self { requests, mut replies, .. } = self;
        drop(requests);
        while replies.recv().await.is_some() {}
    }
}

/// The error in a reply that is not of the expected kind.
pub(crate) fn refusal(reply: Reply) -> Error {
    match reply {
        Reply::Error(error) => Error(error.into()),
        _ => Error::protocol("a reply does not fit its request"),
    }
}

async fn receive(
    connection: Connection,
    mut stream: Streaming<SessionReply>,
    replies: mpsc::Sender<Result<Reply>>,
) {
    // This reads on after the session is dropped, so that the stream ends without a reset.
    while let Some(message) = stream.message().await.transpose() {
        let reply = message
            .map_err(|status| connection.error(&status))
            .and_then(|message| message.reply.ok_or_else(|| Error::protocol("empty reply")));
        let lost = reply.is_err();
        let _ = replies.send(reply).await;
        if lost {
            break;
        }
    }
}
