//! What a batch does in every store. `libs/cluster/run` repeats these.

use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Request, hello::Role};
use larder_proto::wire::{self, batch_request::Step};

use super::journal::*;
use super::{claim, with_caller};
use crate::harness::*;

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
