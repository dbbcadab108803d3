//! The server's side of a journal: its batches, and the steps that come alone.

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
async fn step_gives_way_to_the_session_of_another_proxy_and_stops_at_its_own() {
    let server = Server::with_term(ENDLESS).await;
    assert_eq!(send(&server, unordered(), &[write(0, "f")]).await, "ok");
    let _session = claim(&server, 1, "f").await;
    let steps = [remove(1, "f", 0), Step { seen: id(0).into(), ..write(2, "f") }];
    for step in steps.chunks(1) {
        assert_eq!(send(&server, with_caller(1), step).await, "stopped:EBUSY");
    }
    assert_eq!(send(&server, with_caller(2), &steps).await, "EBUSY conflict");
}

#[tokio::test]
async fn reply_describes_each_changed_directory_once_and_its_caller_holds_leases_there() {
    let server = Server::with_term(ENDLESS).await;
    assert_eq!(send(&server, unordered(), &[mkdir(0, "old"), mkdir(1, "idle")]).await, "ok ok");
    let mut lease = RawLease::new(&server, 1, Role::Caches).await;
    let steps = [
        write(2, "old/f"),
        write(3, "old/g"),
        mkdir(4, "draft"),
        write(5, "draft/f"),
        rename(6, "draft", "done", 4),
    ];
    let reply = batch(&server, with_caller(1), &steps).await;
    assert!(reply.is_leased);
    assert_eq!(Vec::from_iter(reply.directories.iter().map(|it| &it.path)), ["", "done", "old"]);
    for wire::LeasedEntry { path, attributes, .. } in reply.directories {
        let now = lookup(&server, str::from_utf8(&path).unwrap()).await.unwrap();
        assert_eq!(attributes.unwrap().version, now.version);
    }

    let called_back = async {
        let Reply::CallBack(callback) = lease.next().await else { panic!("no callback") };
        assert_eq!(callback.touches[0].path, "old/h");
        lease.send(Request::Acknowledge(callback.id));
    };
    assert_eq!(tokio::join!(upload(&server, unordered(), 7, "old/h"), called_back).0, "ok");
}
