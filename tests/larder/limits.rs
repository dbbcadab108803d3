//! A client that is past a limit is refused, others carry on, and so does it once it is back within.

use larder_client::{Client, Error};
use larder_proto::wire::{self, export_client::ExportClient};
use tokio::io::AsyncWriteExt;

use crate::harness::*;

#[track_caller]
fn assert_limited<T>(result: Result<T, impl Into<Error>>, errno: &str, flag: &str) {
    let error: Error = result.err().expect("it was not refused").into();
    assert!(error.errno_name() == errno && error.to_string().contains(flag), "{error:?}");
}

async fn send(proxy: &Client, path: &str, bytes: usize) -> std::io::Result<larder_client::File> {
    let mut file = proxy.create(path).await?;
    file.write_all(&noise(1, bytes)).await?;
    file.flush().await.map(|()| file)
}

#[tokio::test]
async fn pins_and_streams() {
    for flag in ["--max-pins", "--max-streams"] {
        let server = SecureServer::start(&[flag, "4"]).await;
        server.0.home.write("export/large", noise(1, LARGE));
        let (greedy, other) = (server.proxy("ann", &[]).await, server.proxy("bob", &[]).await);
        let mut files = Vec::new();
        // A heartbeat is a stream too, for a moment.
        until("four are open", async || {
            files.extend(greedy.open("large").await);
            files.len() == 4
        })
        .await;
        assert_limited(greedy.open("large").await, "EMFILE", flag);
        assert_eq!(other.read("large").await.unwrap().len(), LARGE);
        files.clear();
        until("there is room again", async || greedy.read("f").await.is_ok()).await;
    }
}

#[tokio::test]
async fn staged_bytes() {
    let server = SecureServer::start(&["--max-staged", "8MiB"]).await;
    let (greedy, other) = (server.proxy("ann", &[]).await, server.proxy("bob", &[]).await);
    let mut file = send(&greedy, "f", 9 * MIB).await.unwrap();
    assert_limited(file.close().await, "EDQUOT", "--max-staged");
    server.0.home.assert_holds("export/f", "soup");
    // Only what is unpublished counts.
    for _ in 0..2 {
        other.write("g", noise(2, LARGE)).await.unwrap();
    }
    drop(file);
    until("there is room again", async || greedy.write("f", noise(3, LARGE)).await.is_ok()).await;
}

#[tokio::test]
async fn uploads_and_those_of_a_proxy_that_has_died() {
    let server = SecureServer::start(&["--max-uploads", "1", "--metrics", "127.0.0.1:0"]).await;
    let (mut greedy, other) = (server.proxy("ann", &[]).await, server.proxy("bob", &[]).await);
    let _ahead = send(&greedy, "large", 8 * MIB).await.unwrap();
    let scraper = Scraper::of(&server.0).await;
    let uploads = async || scraper.metric("larder_server_uploads").await;
    until("the upload has begun", async || uploads().await == 1).await;
    assert_limited(greedy.write("f", "stew").await, "EMFILE", "--max-uploads");
    other.write("f", "stew").await.unwrap();

    greedy.daemon.crash_and_start_again().await;
    until("its staging is gone", async || uploads().await == 0).await;
    until("there is room again", async || greedy.write("f", "pie").await.is_ok()).await;
}

#[tokio::test]
async fn connections() {
    let server = SecureServer::start(&["--max-connections", "2"]).await;
    let ticket = server.ticket("ann").await;
    let mut first = SecureProxy::with_ticket(&ticket, &[]).await;
    first.write("g", "stew").await.unwrap();
    let second = SecureProxy::with_ticket(&ticket, &[]).await;
    second.assert_refused("EMFILE", "--max-connections").await;
    assert_eq!(server.proxy("bob", &[]).await.read("f").await.unwrap(), b"soup");
    first.daemon.stop().await;
    until("there is room again", async || second.read("f").await.is_ok()).await;
}

#[tokio::test]
async fn sessions() {
    let server = Server::start().await;
    server.disk.write("f", "soup");
    let proxy = Proxy::with(server.address(), MIB, &["--max-sessions", "2"]).await;
    let (_first, mut second) = (proxy.session("f", "r").await, proxy.session("g", "w").await);
    assert_limited(proxy.open("f").await, "EMFILE", "--max-sessions");
    assert_eq!(proxy.new_client().await.read("f").await.unwrap(), b"soup");
    second.close().await.unwrap();
    proxy.assert_reads("f", "soup").await;
}

#[tokio::test]
async fn path_depth() {
    let (_server, proxy) = pair().await;
    assert_eq!(errno(proxy.read("d/".repeat(1023) + "f").await), "ENOENT");
    assert_limited(proxy.read("d/".repeat(1024) + "f").await, "ENAMETOOLONG", "1024 names");
}

#[tokio::test]
async fn message_that_is_too_large_or_compressed() {
    let server = Server::start().await;
    let lookup =
        |bytes| wire::LookupRequest { path: vec![b'a'; bytes].into(), ..Default::default() };
    let mut raw: ExportClient<_> = server.raw().await;
    assert_eq!(raw.lookup(lookup(4 * MIB)).await.unwrap_err().code(), tonic::Code::OutOfRange);
    let mut compressed = tonic::Request::new(lookup(1));
    compressed.metadata_mut().insert("grpc-encoding", "gzip".parse().unwrap());
    assert_eq!(raw.lookup(compressed).await.unwrap_err().code(), tonic::Code::Unimplemented);
    raw.lookup(lookup(1)).await.unwrap();
}

#[tokio::test]
async fn holes_cost_the_server_nothing_when_two_writers_meet() {
    let (_server, proxy) = pair().await;
    for mut writer in [proxy.session("vast", "w").await, proxy.session("vast", "w").await] {
        writer.set_len(1 << 40).await.unwrap();
        promptly(writer.close()).await.unwrap();
    }
    assert!(proxy.conflicts().await.unwrap().is_empty());
}
