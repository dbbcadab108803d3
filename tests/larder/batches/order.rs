//! Several batches and uploads of one journal in flight at once. `libs/cluster/run` repeats these.

use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Request, hello::Role};
use larder_proto::wire::{self, batch_request::Step};

use super::journal::*;
use super::{claim, with_caller};
use crate::harness::*;

#[tokio::test]
async fn batches_and_uploads_apply_in_their_order_whichever_arrives_first() {
    let server = Server::start().await;
    let (first, last) = ([mkdir(0, "a")], [rename(2, "a/f", "a/g", 1), write(3, "a/h")]);
    let replies = tokio::join!(
        send(&server, after(1), &last),
        upload(&server, after(0), 1, "a/f"),
        send(&server, unordered(), &first),
    );
    assert_eq!(replies, ("ok ok".into(), "ok", "ok".into()));
    server.contents().await.assert_holds("a/g", "a/f");
}

#[tokio::test]
async fn followers_with_more_files_than_the_server_stages_let_their_predecessor_in() {
    let server = Server::start().await;
    let batches: Vec<Vec<Step>> = (0..14)
        .map(|batch| (0..256).map(|step| put(1 + batch * 256 + step, file("f", ""))).collect())
        .collect();
    let _session = claim(&server, 1, "held").await;
    let stops = [write(0, "held")];
    let followers = batches.iter().map(|steps| send(&server, after(0), steps));
    let (followers, first) = tokio::join!(futures::future::join_all(followers), async {
        if server.disk.has("") {
            until("some are staged", async || server.open_files() >= 1024).await;
        }
        send(&server, with_caller(1), &stops).await
    });
    assert_eq!(first, "stopped:EBUSY");
    assert_eq!(followers, ["stopped:EAGAIN"; 14]);
}

#[tokio::test]
async fn stop_fails_all_that_follow_until_it_is_made_good() {
    let server = Server::with_term(ENDLESS).await;
    let _session = claim(&server, 1, "held").await;
    let (first, last) = ([write(0, "a"), write(1, "held")], [write(3, "c")]);
    let replies = tokio::join!(
        send(&server, after(2), &last),
        upload(&server, after(1), 2, "b"),
        send(&server, with_caller(1), &first),
    );
    assert_eq!(replies, ("stopped:EAGAIN".into(), "EAGAIN", "ok stopped:EBUSY".into()));
    assert_eq!((lookup(&server, "b").await, lookup(&server, "c").await), (None, None));

    let passing = wire::Authority { tokens: vec![1], ..with_caller(1) };
    assert_eq!(send(&server, passing, &first).await, "ok ok");
    assert_eq!(upload(&server, after(1), 2, "b").await, "ok");
    assert_eq!(send(&server, after(2), &last).await, "ok");
}

#[tokio::test]
async fn batch_that_waits_for_a_callback_holds_up_no_other_but_its_repeat() {
    let server = Server::with_term(ENDLESS).await;
    assert_eq!(send(&server, unordered(), &[mkdir(0, "a"), mkdir(1, "a/read")]).await, "ok ok");
    let mut reader = RawLease::new(&server, 2, Role::Caches).await;
    let path = "a/read/f".into();
    let read = wire::LookupRequest { path, caller: reader.caller, ..Default::default() };
    server.raw().await.lookup(read).await.unwrap();

    let slow = [write(2, "a/read/f"), rename(3, "a/read/f", "g", 2)];
    let meanwhile = async {
        let Reply::CallBack(first) = reader.next().await else { panic!("no callback") };
        assert_eq!(send(&server, unordered(), &[write(4, "other")]).await, "ok");
        reader.send(Request::Acknowledge(first.id));
        let Reply::CallBack(second) = reader.next().await else { panic!("no callback") };
        reader.send(Request::Acknowledge(second.id));
    };
    let (first, repeat, ()) = tokio::join!(
        send(&server, unordered(), &slow),
        send(&server, unordered(), &slow),
        meanwhile
    );
    assert_eq!([first, repeat], ["ok ok"; 2]);
}

#[tokio::test]
async fn stray_steps_below_the_floor_change_nothing_even_after_a_restart() {
    let mut server = Server::start().await;
    let first = [write(0, "f"), mkdir(1, "d")];
    assert_eq!(send(&server, unordered(), &first).await, "ok ok");
    assert_eq!(upload(&server, unordered(), 2, "large").await, "ok");
    let removals = [remove(3, "f", 0), remove(4, "large", 2)];
    assert_eq!(send(&server, unordered(), &removals).await, "ok ok");
    assert_eq!(send(&server, floor(4), &[write(5, "last")]).await, "ok");
    for _ in 0..2 {
        assert_eq!(send(&server, unordered(), &first).await, "EEXIST EEXIST");
        assert_eq!(upload(&server, floor(1), 2, "large").await, "EEXIST");
        assert_eq!(send(&server, unordered(), &removals).await, "EEXIST ok");
        assert_eq!(send(&server, after(1), &[write(6, "d/follower")]).await, "ok");
        assert_eq!((lookup(&server, "f").await, lookup(&server, "large").await), (None, None));
        server.daemon.crash_and_start_again().await;
        until("it serves", async || {
            server.raw().await.lookup(wire::LookupRequest::default()).await.is_ok()
        })
        .await;
    }
}
