//! One writer at a time: who waits, in which order, and what happens to an owner that is gone.

use futures::future::join_all;
use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Own, Request, hello::Role};
use larder_proto::{Action, Change, Error, RemotePath, wire};

use crate::harness::*;

async fn with_file(term: std::time::Duration) -> Server {
    let server = Server::with_term(term).await;
    server.disk.write("f", "old");
    server
}

#[tokio::test]
async fn writers_take_turns_in_order_of_arrival_and_readers_see_the_last_close() {
    let server = with_file(ENDLESS).await;
    let names = ["check", "lease", "delayed"];
    let start = Caching::ALL
        .into_iter()
        .zip(names)
        .map(|(caching, name)| caching.start(server.address(), name));
    let proxies = join_all(start).await;
    let mut file = proxies[0].draft("f", &exclusive("a"), " first").await;
    let order = [2, 0, 1, 2, 2, 1];
    let mut waiting = Vec::new();
    for index in order {
        waiting.push(proxies[index].queue_for("f").await);
    }
    assert_eq!(proxies[0].sharing("f").await.unwrap().queue, order.map(|index| names[index]));

    let (mut closed, mut written) = ("old".to_owned(), "old first".to_owned());
    for (turn, next) in waiting.into_iter().enumerate() {
        promptly(join_all(proxies.iter().map(|proxy| proxy.assert_reads("f", &closed)))).await;
        assert!(!next.is_finished(), "turn {turn} began early");
        file.close().await.unwrap();
        file = promptly(next).await.unwrap();
        assert_eq!(read_all(&mut file).await, written.as_bytes());
        write_at(&mut file, 0, turn.to_string().as_bytes()).await;
        (closed, written) = (written.clone(), format!("{written}{turn}"));
    }
    file.close().await.unwrap();
    server.disk.assert_holds("f", "old first012345");
    proxies[0].assert_kept(&[]).await;
}

#[tokio::test]
async fn cancelled_writer_leaves_the_queue_and_an_aborted_one_leaves_no_trace() {
    for caching in Caching::ALL {
        let server = with_file(ENDLESS).await;
        let proxies =
            join_all(["a", "b", "c"].map(|name| caching.start(server.address(), name))).await;
        let [a, b, c] = &proxies[..] else { unreachable!() };
        let owner = a.draft("f", &exclusive("w"), "aborted").await;
        let (cancelled, next) = (b.queue_for("f").await, c.queue_for("f").await);
        assert_eq!(a.shared("f").await, "ChangingOwner owner=a queue=b,c");
        drop(cancelled);
        a.until_shared("f", "ChangingOwner owner=a queue=c").await;
        owner.abort().await;
        assert_eq!(read_all(&mut promptly(next).await.unwrap()).await, b"old");
    }
}

#[tokio::test]
async fn exclusive_open_that_fails_owns_nothing() {
    for caching in Caching::ALL {
        let server = with_file(ENDLESS).await;
        server.disk.mkdir("d");
        let (a, b) =
            (caching.start(server.address(), "a").await, Proxy::start(server.address()).await);
        for (path, letters, expected) in [
            ("new", "r+", "ENOENT"),
            ("f", "wx", "EEXIST"),
            ("d", "w", "EISDIR"),
            ("f", "r", "EINVAL"),
        ] {
            assert_eq!(errno(a.open_with(path, &exclusive(letters)).await), expected);
        }
        for path in ["new", "f", "d/f"] {
            b.draft(path, &exclusive("w"), "b").await.close().await.unwrap();
        }
    }
}

#[tokio::test]
async fn plain_close_waits_behind_an_exclusive_session_and_keeps_what_it_replaces() {
    for caching in Caching::ALL {
        let server = with_file(ENDLESS).await;
        let (a, b) = tokio::join!(
            caching.start(server.address(), "a"),
            caching.start(server.address(), "b")
        );
        let mut owner = a.draft("f", &exclusive("w"), "owner's").await;
        let mut plain = b.draft("f", &mode("w"), "plain").await;
        let meanwhile = async {
            until("the write has arrived", async || b.counts().await.bytes_to_server > 0).await;
            for _ in 0..20 {
                promptly(b.assert_reads("f", "old")).await;
            }
            owner.close().await.unwrap();
        };
        tokio::join!(meanwhile, promptly(plain.close())).1.unwrap();
        a.assert_reads("f", "plain").await;
        a.assert_kept(&[("f", "owner's")]).await;
    }
}

#[tokio::test]
async fn plain_changes_give_up_after_a_term_and_name_the_owner() {
    let server = Server::with_term(2 * TERM).await;
    server.disk.write("d/f", "old");
    server.disk.write("other", "other");
    let (a, b) = (
        Caching::Check.start(server.address(), "alice").await,
        Proxy::start(server.address()).await,
    );
    let mut owner = a.draft("d/f", &exclusive("w"), "owner's").await;
    let mut plain = b.draft("d/f", &mode("w"), "plain").await;
    let results = tokio::join!(
        plain.close(),
        a.write("d/f", "through the owner's proxy"),
        b.remove_file("d/f"),
        b.rename("d/f", "moved"),
        b.rename("other", "d/f"),
        b.rename("d", "e"),
    );
    for error in <[_; 6]>::from(results).map(Result::unwrap_err) {
        assert_eq!(error.errno_name(), "EBUSY", "{error}");
        assert!(error.to_string().contains("alice"), "{error}");
    }
    assert_eq!(server.disk.names(), ["d", "other"]);
    server.disk.assert_holds("d/f", "old");
    owner.close().await.unwrap();
    plain.close().await.unwrap();
    server.disk.assert_holds("d/f", "plain");
}

#[tokio::test]
async fn owner_whose_proxy_dies_loses_the_file() {
    let server = with_file(TERM).await;
    let (mut a, b) = (Proxy::start(server.address()).await, Proxy::start(server.address()).await);
    let _owner = a.draft("f", &exclusive("w"), "never closed").await;
    let next = b.queue_for("f").await;
    a.daemon.kill().await;
    assert_eq!(read_all(&mut promptly(next).await.unwrap()).await, b"old");
}

#[tokio::test]
async fn late_publish_of_a_cut_off_owner_is_refused_and_its_data_is_kept() {
    let fence = async |caching: Caching| {
        let server = with_file(TERM).await;
        let relay = Relay::start(server.address()).await;
        let (a, b) =
            (caching.start(relay.address(), "a").await, Proxy::start(server.address()).await);
        let mut late = a.draft("f", &exclusive("w+"), "late").await;
        relay.cut();
        let mut next = b.draft("f", &exclusive("a"), " and b").await;
        relay.mend();
        a.until_reachable().await;
        // The file is still the one that it saw, so only the lost ownership can refuse this.
        assert_eq!(errno(late.close().await), "ESTALE", "{caching:?}");
        next.close().await.unwrap();
        assert_eq!(errno(late.close().await), "ESTALE", "{caching:?}");
        assert_eq!(read_all(&mut late).await, b"late");
        a.assert_reads("f", "old and b").await;
    };
    join_all(Caching::ALL.map(fence)).await;
}

#[tokio::test]
async fn owners_change_is_refused_if_its_lease_ends_while_a_reader_is_called_back() {
    const TOKEN: u64 = 11;
    let server = with_file(ENDLESS).await;
    let mut owner = RawLease::new(&server, 1, Role::Checks).await;
    let mut reader = RawLease::new(&server, 2, Role::Caches).await;
    let claim = Some(wire::Claim { path: "f".into(), token: TOKEN, ..Default::default() });
    owner.send(Request::Own(Own { claim, exclusive: true, wait: false }));
    assert!(matches!(owner.next().await, Reply::Owned(_)));
    let lookup =
        wire::LookupRequest { path: "f".into(), caller: reader.caller, for_writing: false };
    server.raw().await.lookup(lookup).await.unwrap();

    let path = RemotePath::from_wire("f".into()).unwrap();
    let removal = wire::MutateRequest {
        id: Some(wire::ChangeId { id: noise(1, 16).into(), first_epoch: None }),
        change: Some(Change { path, action: Action::RemoveFile }.into()),
        authority: Some(wire::Authority { required: Some(TOKEN), ..Default::default() }),
    };
    let losing = async {
        let Reply::CallBack(call) = reader.next().await else { panic!("no callback") };
        owner.send(Request::Leave(Default::default()));
        // From here on, another writer's change may be applied first.
        owner.until_ended().await;
        reader.send(Request::Acknowledge(call.id));
    };
    let (removed, ()) = tokio::join!(async { server.raw().await.mutate(removal).await }, losing);
    assert_eq!(
        Error::from_status(&removed.unwrap_err()).unwrap().errno(),
        larder_proto::Errno::ESTALE
    );
    server.disk.assert_holds("f", "old");
}

#[tokio::test]
async fn owner_keeps_the_file_through_a_brief_cut_and_a_server_restart() {
    for caching in Caching::ALL {
        let mut server = with_file(ENDLESS).await;
        let relay = Relay::start(server.address()).await;
        let (a, b) =
            tokio::join!(caching.start(relay.address(), "a"), caching.start(server.address(), "b"));
        let mut owner = a.draft("f", &exclusive("a"), " and a").await;
        let next = b.queue_for("f").await;
        for restarts in [false, true] {
            relay.cut();
            if restarts {
                server.daemon.crash_and_start_again().await;
                // The waiter is back first, and must not get ahead.
                until("the waiter is back", async || {
                    b.sharing("f").await.is_ok_and(|found| found.queue == ["b"])
                })
                .await;
            }
            relay.mend();
            a.until_reachable().await;
        }
        promptly(owner.close()).await.unwrap();
        assert_eq!(read_all(&mut promptly(next).await.unwrap()).await, b"old and a");
    }
}

#[tokio::test]
async fn stat_shows_the_state_the_owner_the_readers_and_the_queue() {
    let server = with_file(ENDLESS).await;
    let proxies = join_all(
        ["alice", "bob", "carol"].map(|name| Caching::Lease.start(server.address(), name)),
    )
    .await;
    let [alice, bob, carol] = &proxies[..] else { unreachable!() };
    let assert_shows = async |words: &[&str]| {
        let text = alice.run("stat f").await.text();
        assert!(words.iter().all(|word| text.contains(word)), "no {words:?} in {text}");
    };
    assert_shows(&["not shared"]).await;
    bob.assert_reads("f", "old").await;
    assert_shows(&["read-shared", "bob"]).await;
    let _owner = alice.draft("f", &exclusive("w"), "new").await;
    assert_shows(&["write-owned", "alice", "bob"]).await;
    let _next = carol.queue_for("f").await;
    assert_shows(&["changing owner", "alice", "bob", "carol"]).await;
}

#[tokio::test]
async fn shell_opens_exclusive_and_if_unchanged_sessions() {
    let server = with_file(ENDLESS).await;
    let proxy = Proxy::start(server.address()).await;
    let mut owner = proxy.draft("f", &exclusive("w"), "first").await;
    let script = b"open f a if-unchanged\nopen f a exclusive\nwrite 4 !\nclose 4\nwrite 3 ?\nclose 3\nabort 3\n";
    let meanwhile = async {
        until("the shell waits", async || !proxy.sharing("f").await.unwrap().queue.is_empty())
            .await;
        owner.close().await.unwrap();
    };
    let output = tokio::join!(meanwhile, proxy.run_with_input("shell", script)).1.stdout;
    let output = String::from_utf8(output).unwrap();
    assert!(output.starts_with("ok 3\nok 4\nok 1\nok\nok 1\nerror ESTALE "), "{output}");
    server.disk.assert_holds("f", "first!");
}

#[tokio::test]
async fn close_that_is_given_up_while_it_waits_publishes_nothing() {
    let server = with_file(ENDLESS).await;
    let (owner, other) =
        (Proxy::start(server.address()).await, Proxy::start(server.address()).await);
    let mut held = owner.draft("f", &exclusive("w"), "owner's").await;
    let idle = server.open_files();
    std::fs::write(other.local.path("local"), "given up").unwrap();
    let put = other.command(&["put", "local", "f"]).kill_on_drop(true).spawn().unwrap();
    until("the server has staged it", async || {
        other.counts().await.bytes_to_server > 0 && server.open_files() > idle
    })
    .await;
    drop(put);
    until("the server has dropped it", async || server.open_files() <= idle).await;
    held.close().await.unwrap();
    other.assert_reads("f", "owner's").await;
}
