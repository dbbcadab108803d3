//! `larder-cache-v1`, of a proxy that was killed with unsent files and steps.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bytes::Bytes;
use larder_proto::{ChunkId, wire};
use prost::Message;

use super::{MODIFIED, long_text, unpack};
use crate::harness::*;

const FIXTURE: &[u8] = include_bytes!("fixtures/cache.tar.gz");

/// The fields of a journal entry that tie it to one export and its files.
#[derive(Message)]
struct Ties {
    #[prost(bytes = "bytes", tag = "1")]
    path: Bytes,
    /// The version that the entry expects at `path`, if any.
    #[prost(bytes = "bytes", tag = "5")]
    seen: Bytes,
    #[prost(fixed64, optional, tag = "7")]
    export_id: Option<u64>,
    #[prost(string, tag = "8")]
    server: String,
}

/// Export ids and versions come from inodes, so no fixture can have those of a test's server.
async fn tie_to(server: &Server, journal: &Path, names_export: bool) {
    let mut export = server.raw().await;
    let export_id = export.ping(wire::PingRequest::default()).await.unwrap().get_ref().export_id;
    let export_id = Some(if names_export { export_id } else { 0 });
    for entry in fs::read_dir(journal).unwrap() {
        let file = entry.unwrap().path();
        let stored = fs::read(&file).unwrap();
        let (message, _checksum) = stored.split_last_chunk::<32>().unwrap();
        let mut ties = Ties {
            export_id,
            server: server.address().to_owned(),
            ..Ties::decode(message).unwrap()
        };
        // What the server does not have yet is expected by the id of the step that makes it.
        if !ties.seen.is_empty() && server.disk.has(str::from_utf8(&ties.path).unwrap()) {
            let lookup = wire::LookupRequest { path: ties.path.clone(), ..Default::default() };
            let found = export.lookup(lookup).await.unwrap().into_inner();
            ties.seen = found.attributes.unwrap().version;
        }
        // Of two values for one field, protobuf takes the later.
        let message = [message, &ties.encode_to_vec()].concat();
        fs::write(file, [&message[..], &ChunkId::of(&message).0].concat()).unwrap();
    }
}

/// The proxy is stopped.
async fn with_released_cache(names_export: bool) -> (Server, Proxy) {
    let server = Server::start().await;
    unpack(FIXTURE, "export", &server.daemon.home).await;
    let mut proxy = Caching::Delayed.start(server.address(), "writer").await;
    proxy.daemon.stop().await;
    fs::remove_dir_all(proxy.cache_dir()).unwrap();
    unpack(FIXTURE, "cache", &proxy.daemon.home).await;
    tie_to(&server, &proxy.cache_dir().join("larder-cache-v1/journal"), names_export).await;
    (server, proxy)
}

#[tokio::test]
async fn writes_that_name_no_export_go_by_its_address() {
    let (server, mut proxy) = with_released_cache(false).await;
    let elsewhere = Server::start().await;
    proxy.daemon.set_flag("--server", elsewhere.address());
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, "has another export now");
    proxy.daemon.kill().await;
    proxy.daemon.set_flag("--server", server.address());
    proxy.start_again().await;
    proxy.run("sync").await.text();
    server.disk.assert_holds("new", "a new file");
    server.disk.assert_holds("own/sub/deep", "deep");
    assert!(elsewhere.disk.names().is_empty());
}

#[tokio::test]
async fn unsent_files_and_steps_arrive_and_cached_content_is_used() {
    let (server, mut proxy) = with_released_cache(true).await;
    proxy.start_again().await;

    proxy.run("sync").await.bytes();
    let disk = &server.disk;
    let names = disk.sh("find . -mindepth 1 -printf '%P\\n' | sort | xargs").await.text();
    assert_eq!(names, "cached edited long new own own/moved own/sub own/sub/deep own/sub/link\n");
    disk.assert_holds("edited", "an edit");
    disk.assert_holds("long", long_text());
    disk.assert_holds("new", "a new file");
    assert_eq!((disk.mode("new"), disk.stat("new").mtime() as u64), (0o640, MODIFIED.as_secs()));
    disk.assert_holds("own/moved", "sent, then moved");
    disk.assert_holds("own/sub/deep", "deep");
    assert_eq!(fs::read_link(disk.path("own/sub/link")).unwrap(), Path::new("../moved"));

    proxy.assert_reads("cached", "read before").await;
    let counts = proxy.counts().await;
    assert_eq!((counts.bytes_from_server, counts.unsent_files), (0, 0));
    proxy.assert_kept(&[]).await;
}
