//! The server's side of a journal: its batches, and the steps that come alone.

mod any_store;
mod flushes;
mod journal;
mod order;

use std::io::Write;

use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Own, Request, hello::Role};
use larder_proto::wire::batch_request::{File, Step};
use larder_proto::wire::{self, upload_request::publish::Append};

use self::journal::*;
use crate::harness::*;

/// An exclusive session, whose token is the number of its proxy.
async fn claim(server: &Server, proxy: u64, path: &'static str) -> RawLease {
    let mut lease = RawLease::new(server, proxy, Role::Checks).await;
    let claim =
        wire::Claim { path: path.into(), token: proxy, may_delay: false, lock: Some(false) };
    lease.send(Request::Own(Own { claim: Some(claim), exclusive: true, wait: false }));
    assert!(matches!(lease.next().await, Reply::Owned(_)));
    lease
}

fn with_caller(proxy: u64) -> wire::Authority {
    wire::Authority { caller: Some(wire::Caller { proxy, generation: 1 }), ..unordered() }
}

#[tokio::test]
async fn append_joins_what_a_program_is_writing() {
    let server = Server::start().await;
    server.disk.write("log", "old ");
    let seen = lookup(&server, "log").await.unwrap();
    let mut program = server.disk.open("log", "a").unwrap();
    program.write_all(b"theirs ").unwrap();
    let append = Some(Append { from: 4, file_id: seen.file_id, tail_only: false });
    let steps =
        [Step { seen: seen.version, ..put(0, File { append, ..file("log", "old mine ") }) }];
    for _ in 0..2 {
        assert_eq!(send(&server, unordered(), &steps).await, "ok");
    }
    program.write_all(b"more").unwrap();
    server.disk.assert_holds("log", "old theirs mine more");
}

#[tokio::test]
async fn file_that_a_program_is_writing_stops_the_batch_until_it_is_closed() {
    let server = Server::start().await;
    server.disk.write("f", "old");
    let seen = lookup(&server, "f").await.unwrap().version;
    let program = server.disk.open("f", "a").unwrap();
    let steps = [write(0, "before"), Step { seen, ..write(1, "f") }, write(2, "behind")];
    assert_eq!(send(&server, unordered(), &steps).await, "ok stopped:EBUSY");
    drop(program);
    assert_eq!(send(&server, unordered(), &steps).await, "ok ok ok");
    server.disk.assert_holds("f", "f");
}

#[tokio::test]
async fn file_whose_place_is_a_mount_point_is_kept_as_a_conflict() {
    let wrapper = |home: &Sandbox| {
        let script = r#"echo old > export/f && mount --bind export/f export/f && exec "$@""#;
        let bind = ["sh", "-c", script, "sh"].map(str::to_owned);
        Some([home.small_disk("export", MIB)?, bind.into()].concat())
    };
    let Some(server) = Server::behind(wrapper).await else { return };
    let seen = lookup(&server, "f").await.unwrap().version;
    let steps = [Step { seen, ..write(0, "f") }, write(1, "behind")];
    assert_eq!(send(&server, unordered(), &steps).await, "conflict ok");
}
