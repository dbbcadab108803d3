//! An upload belongs to the ticket that began it.

use larder_access::Credential;
use larder_proto::wire::export_client::ExportClient;
use larder_proto::wire::upload_reply::Reply;
use larder_proto::wire::upload_request::{Begin, Discard, Request, Write};
use larder_proto::wire::{self, Caller};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use crate::harness::*;

pub(super) type Raw = ExportClient<InterceptedService<Channel, Credential>>;

const RUN: Caller = Caller { proxy: 7, generation: 1 };
const READ: Request = Request::Read(wire::Range { offset: 0, length: 4 });

pub(super) async fn raw(server: &SecureServer, ticket: &str) -> Raw {
    let (channel, credential) = channel_of(&server.ticket(ticket).await);
    ExportClient::with_interceptor(channel, credential)
}

/// Sends one request on a new stream for the staging that everybody names, and ends the stream.
async fn send(client: &mut Raw, generation: u64, resume: bool, request: Request) -> Option<Reply> {
    let begin = Begin {
        staging: vec![9; 16].into(),
        path: "new".into(),
        resume,
        generation,
        origin: Some(RUN),
        ..Begin::default()
    };
    let requests = [Request::Begin(begin), request]
        .map(|request| wire::UploadRequest { tag: 1, request: Some(request) });
    let mut replies = client.upload(futures::stream::iter(requests)).await.unwrap().into_inner();
    let reply = replies.message().await.unwrap()?.reply;
    assert_eq!(replies.message().await.unwrap(), None);
    reply
}

fn write(text: &'static str) -> Request {
    Request::Write(Write { data: text.into(), ..Write::default() })
}

#[tokio::test]
async fn another_ticket_cannot_read_change_or_discard_an_upload() {
    let server = SecureServer::start(&[]).await;
    let (mut ann, mut bob) = (raw(&server, "ann").await, raw(&server, "bob").await);
    assert!(matches!(send(&mut ann, 1, false, write("soup")).await, Some(Reply::Done(_))));

    assert!(matches!(send(&mut bob, 5, true, READ).await, Some(Reply::Gone(_))));
    assert!(matches!(send(&mut bob, 6, false, write("stew")).await, Some(Reply::Done(_))));
    assert_eq!(send(&mut bob, 7, true, Request::Discard(Discard {})).await, None);
    assert_eq!(send(&mut ann, 2, true, READ).await, Some(Reply::Data("soup".into())));
}

#[tokio::test]
async fn new_run_of_a_proxy_abandons_only_the_uploads_of_its_own_ticket() {
    let server = SecureServer::start(&[]).await;
    let (mut ann, mut bob) = (raw(&server, "ann").await, raw(&server, "bob").await);
    let mut reader = raw(&server, "eve --read-only").await;
    send(&mut ann, 1, false, write("soup")).await;
    send(&mut bob, 1, false, write("stew")).await;

    let ping = wire::PingRequest { run: Some(Caller { generation: 2, ..RUN }) };
    reader.ping(ping).await.unwrap();
    bob.ping(ping).await.unwrap();
    let is_gone = async || matches!(send(&mut bob, 1, true, READ).await, Some(Reply::Gone(_)));
    until("its own upload is gone", is_gone).await;
    assert_eq!(send(&mut ann, 2, true, READ).await, Some(Reply::Data("soup".into())));
}
