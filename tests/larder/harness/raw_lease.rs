//! A lease stream on which a test says each word itself, and so decides the order of events.

use futures::channel::mpsc;
use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Hello, Request, hello::Role};
use larder_proto::wire::{AttendReply, AttendRequest, Caller};
use tonic::{Response, Status, Streaming};

use super::{Server, promptly};

pub(crate) struct RawLease {
    pub(crate) caller: Option<Caller>,
    requests: mpsc::UnboundedSender<AttendRequest>,
    replies: Streaming<AttendReply>,
}

impl RawLease {
    pub(crate) async fn new(server: &Server, proxy: u64, role: Role) -> Self {
        Self::over(proxy, role, async |requests| server.raw().await.attend(requests).await).await
    }

    /// `attend` makes the call.
    pub(crate) async fn over(
        proxy: u64,
        role: Role,
        attend: impl AsyncFnOnce(
            mpsc::UnboundedReceiver<AttendRequest>,
        ) -> Result<Response<Streaming<AttendReply>>, Status>,
    ) -> Self {
        let ((requests, outbox), caller) =
            (mpsc::unbounded(), Some(Caller { proxy, generation: 1 }));
        let hello = Hello { caller, role: role.into(), ..Hello::default() };
        requests.unbounded_send(AttendRequest { request: Some(Request::Hello(hello)) }).unwrap();
        let replies = attend(outbox).await.unwrap().into_inner();
        let mut lease = Self { caller, requests, replies };
        assert!(matches!(lease.next().await, Reply::Welcome(_)));
        lease
    }

    pub(crate) fn send(&self, request: Request) {
        self.requests.unbounded_send(AttendRequest { request: Some(request) }).unwrap();
    }

    pub(crate) async fn next(&mut self) -> Reply {
        promptly(self.replies.message()).await.unwrap().unwrap().reply.unwrap()
    }

    pub(crate) async fn until_ended(&mut self) {
        assert_eq!(promptly(self.replies.message()).await.unwrap(), None);
    }
}
