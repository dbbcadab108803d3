//! A lease and an ownership belong to the ticket that began them.

use futures::{StreamExt, stream};
use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Hello, Own, Request, hello::Role};
use larder_proto::wire::{self, Authority, Caller, Claim};
use tonic::Streaming;

use super::uploads::{Raw, raw};
use crate::harness::*;

const ANNS: Option<Caller> = Some(Caller { proxy: 7, generation: 1 });
const TOKEN: u64 = 11;

/// A server on which a proxy with the first ticket has a lease and owns `f` until it is recalled.
async fn start() -> (SecureServer, [Raw; 2], Streaming<wire::AttendReply>) {
    let server = SecureServer::start(&["--lease-term", "10m"]).await;
    let (mut ann, bob) = (raw(&server, "ann").await, raw(&server, "bob").await);
    let hello = Hello { caller: ANNS, role: Role::Caches.into(), ..Hello::default() };
    let claim = Some(Claim { path: "f".into(), token: TOKEN, may_delay: true, lock: None });
    let requests = [Request::Hello(hello), Request::Own(Own { claim, ..Own::default() })]
        .map(|request| wire::AttendRequest { request: Some(request) });
    let requests = stream::iter(requests).chain(stream::pending());
    let mut told = ann.attend(requests).await.unwrap().into_inner();
    assert!(matches!(next(&mut told).await, Reply::Welcome(_)));
    assert!(matches!(next(&mut told).await, Reply::Owned(_)));
    (server, [ann, bob], told)
}

async fn next(told: &mut Streaming<wire::AttendReply>) -> Reply {
    promptly(told.message()).await.unwrap().unwrap().reply.unwrap()
}

async fn remove(client: &mut Raw, path: &str, authority: Authority) -> Result<(), tonic::Status> {
    let path = larder_proto::RemotePath::from_wire(path.as_bytes().to_vec().into()).unwrap();
    let change = larder_proto::Change { path, action: larder_proto::Action::RemoveFile };
    let request = wire::MutateRequest {
        id: Some(wire::ChangeId { id: noise(1, 16).into(), first_epoch: None }),
        change: Some(change.into()),
        authority: Some(authority),
    };
    client.mutate(request).await.map(drop)
}

#[tokio::test]
async fn another_ticket_cannot_pass_an_owner_with_its_token() {
    let (_server, [_ann, mut bob], mut told) = start().await;
    let as_owner = Authority { required: Some(TOKEN), ..Authority::default() };
    let refusal = remove(&mut bob, "f", as_owner).await.unwrap_err();
    assert!(refusal.message().contains("another ticket"), "{refusal}");

    let passing = Authority { tokens: vec![TOKEN], ..Authority::default() };
    tokio::select! {
        outcome = remove(&mut bob, "f", passing) => panic!("it has not waited: {outcome:?}"),
        reply = next(&mut told) => assert_eq!(reply, Reply::Recall(TOKEN)),
    }
}

#[tokio::test]
async fn another_ticket_cannot_act_as_a_proxy_that_has_a_lease() {
    let (_server, [mut ann, mut bob], mut told) = start().await;
    let lease = async |client: &mut Raw| {
        let lookup = wire::LookupRequest { path: "g".into(), caller: ANNS, for_writing: false };
        client.lookup(lookup).await.unwrap().into_inner().lease()
    };
    assert_eq!(lease(&mut bob).await, wire::Lease::Unspecified);
    assert_eq!(lease(&mut ann).await, wire::Lease::Write);

    let as_ann = Authority { caller: ANNS, ..Authority::default() };
    tokio::select! {
        outcome = remove(&mut bob, "g", as_ann) => panic!("it has not waited: {outcome:?}"),
        reply = next(&mut told) => assert!(matches!(reply, Reply::CallBack(_)), "{reply:?}"),
    }
}
