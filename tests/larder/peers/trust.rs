//! What a peer is trusted with: nothing. And what it hands out: only what a ticket could read anyway.

use futures::{StreamExt, stream};
use larder_access::{Credential, Dialer, Fingerprint};
use larder_proto::wire::download_request::{Open, Request};
use larder_proto::wire::{
    self, download_reply::Reply, export_client::ExportClient, peer_client::PeerClient,
};
use larder_proto::{Chunk, RemotePath};
use larder_proxy::{Config, OpenOptions, PeerConfig};
use tonic::Code;

use super::*;

#[tokio::test]
async fn lying_peer_is_dropped_and_its_bytes_reach_nobody() {
    let (server, home) = (Server::with_flags(&METRICS).await, Sandbox::new());
    let mut peers = PeerConfig::new("127.0.0.1:0".to_owned());
    (peers.is_insecure, peers.lies) = (true, true);
    let mut config = Config::new(server.address().to_owned(), home.path("cache"), 64 << 20);
    config.peers = Some(peers);
    let liar = larder_proxy::Proxy::start(config).await.unwrap();
    until("the liar has joined", async || liar.stats().servers[0].has_joined_peers).await;
    let files = [("large", noise(1, LARGE)), ("small", noise(2, SMALL))];
    for (name, content) in &files {
        server.disk.write(name, content);
        let (path, options) = (
            RemotePath::parse(name.as_bytes()).unwrap(),
            OpenOptions { read: true, ..Default::default() },
        );
        liar.open(&path, options).await.unwrap().read(0, LARGE).await.unwrap();
    }

    let victim = peer(&server, 16 * MIB, &[]).await;
    let referred =
        async || Scraper::plain(&server.daemon).metric("larder_server_chunks_referred_total").await;
    victim.assert_reads("large", &files[0].1).await;
    let before = referred().await;
    victim.assert_reads("small", &files[1].1).await;
    assert!(before > 0 && referred().await == before && liar.stats().bytes_to_peers > 0);
    assert_eq!(
        (sources(&victim).await, victim.counts().await.peers_dropped),
        ((LARGE + SMALL, 0), 1)
    );
    assert!(victim.daemon.log().contains("it sent wrong bytes"));
}

/// Joins with `ticket`, and asks the server who has the file `f`.
async fn holder_of_f(ticket: &str) -> wire::Holder {
    let (channel, credential) = channel_of(ticket);
    let mut export = ExportClient::with_interceptor(channel, credential);
    let (address, fingerprint) = ("127.0.0.1:1".to_owned(), vec![0; 32].into());
    let hello = wire::join_request::Hello { member: 7, site: String::new(), address, fingerprint };
    let hello = wire::JoinRequest { request: Some(wire::join_request::Request::Hello(hello)) };
    let _joined = export.join(stream::iter([hello]).chain(stream::pending())).await.unwrap();
    let open = wire::DownloadRequest {
        tag: 0,
        compress: false,
        request: Some(Request::Open(Open { path: "f".into(), ..Default::default() })),
        cooperation: Some(wire::Cooperation { member: 7, ..Default::default() }),
    };
    let mut replies = export.download(stream::iter([open])).await.unwrap().into_inner();
    match replies.by_ref().skip(1).next().await.unwrap().unwrap().reply {
        Some(Reply::Elsewhere(holder)) => holder,
        other => panic!("{other:?}"),
    }
}

/// Whether the peer hands out this content.
async fn ask(holder: &wire::Holder, is_tls: bool, content: &[u8]) -> Result<bool, Code> {
    let credential = Credential::new(&holder.pass).unwrap();
    let fingerprint = Fingerprint(holder.fingerprint[..].try_into().unwrap());
    let dialer = if is_tls {
        Dialer::trusting(fingerprint, credential.clone()).unwrap()
    } else {
        Dialer::default()
    };
    let mut peer = PeerClient::with_interceptor(channel_to(&holder.address, dialer), credential);
    let chunk = Some(Chunk::of(0, content).to_wire());
    let replies =
        peer.fetch(wire::FetchRequest { member: holder.member, chunk, wait: false }).await;
    let first = replies.map_err(|status| status.code())?.into_inner().message().await;
    Ok(first.map_err(|status| status.code())?.is_some_and(|reply| reply.data == content))
}

#[tokio::test]
async fn peer_serves_over_tls_and_only_while_the_ticket_is_valid() {
    let server = SecureServer::start(&[]).await;
    let first = server.proxy("ann", &PEER).await;
    until_joined(&first).await;
    first.read("f").await.unwrap();
    let holder = holder_of_f(&server.ticket("eve --read-only").await).await;
    assert_eq!(ask(&holder, true, b"soup").await, Ok(true));
    assert_eq!(ask(&holder, false, b"soup").await, Err(Code::Unauthenticated));
    let guess = wire::Holder { pass: "0".repeat(32), ..holder.clone() };
    assert_eq!(ask(&guess, true, b"soup").await, Err(Code::Unauthenticated));

    run(&server.0.home, "ticket revoke eve").await.text();
    until("the pass is refused", async || {
        ask(&holder, true, b"soup").await == Err(Code::Unauthenticated)
    })
    .await;
    let second = server.proxy("bob", &PEER).await;
    until_joined(&second).await;
    assert_eq!(second.read("f").await.unwrap(), b"soup");
    assert_eq!(sources(&second).await, (0, 4));
}

#[tokio::test]
async fn peer_withholds_what_is_unpublished_or_from_another_export() {
    let (server, other) = (SecureServer::start(&[]).await, SecureServer::start(&[]).await);
    other.0.home.write("export/secret", "of the other export");
    let graft = format!("/other={}", other.ticket("ann").await);
    let flags = ["--write", "delayed", "--write-delay", "1h", "--graft", &graft];
    let proxy = server.proxy("ann", &[&PEER[..], &flags].concat()).await;
    until_joined(&proxy).await;
    until("it has its leases", async || proxy.stats().await.unwrap().lease_held).await;
    proxy.read("f").await.unwrap();
    proxy.read("other/secret").await.unwrap();
    proxy.write("draft", "not yet sent").await.unwrap();
    assert_eq!(proxy.read("draft").await.unwrap(), b"not yet sent");
    assert_eq!(proxy.stats().await.unwrap().unsent_files, 1);

    let holder = holder_of_f(&server.ticket("eve").await).await;
    assert_eq!(ask(&holder, true, b"of the other export").await, Ok(false));
    assert_eq!(ask(&holder, true, b"not yet sent").await, Ok(false));
    proxy.sync().await.unwrap();
    assert_eq!(ask(&holder, true, b"not yet sent").await, Ok(true));
}
