//! Under on-close write, `O_EXCL` costs no round trip below a directory that the mount has made.

use std::io::Write;

use rustix::io::Errno;

use crate::harness::*;

#[test]
fn exclusive_create_costs_one_request_in_all_even_after_others_have_read() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        a.mkdir("made/below");
        for name in ["made/f", "made/below/f", "made/below/g"] {
            let mut file = a.proxy.without_rpcs(name, async { a.open(name, "wx").unwrap() }).await;
            let before = a.proxy.counts().await.server_rpcs;
            file.write_all(b"soup").unwrap();
            drop(file);
            assert_eq!(a.proxy.counts().await.server_rpcs - before, 1, "{name}");
            server.disk.assert_holds(name, "soup");
            assert_eq!(b.tree(), server.disk.tree());
        }
        assert_eq!(b.proxy.shared("made").await, "NotShared");
    });
}

#[test]
fn reserved_name_is_refused_to_all_others_and_its_file_is_published() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        for rival in ["mount", "own client", "renamed"] {
            a.mkdir(format!("{rival}/d"));
            let mut name = format!("{rival}/d/f");
            let mut file =
                a.proxy.without_rpcs(rival, async { a.open(&name, "wx").unwrap() }).await;
            match rival {
                "own client" => {
                    let waiting = a.proxy.queue_for("own client/d/f").await;
                    assert!(!waiting.is_finished());
                }
                "renamed" => {
                    a.rename("renamed/d", "outside");
                    name = "outside/f".to_owned();
                }
                _ => {}
            }
            assert_eq!(refusal(b.open(&name, "wx")), Errno::EXIST, "{rival}");
            file.write_all(b"first").unwrap();
            file.sync_all().unwrap();
            server.disk.assert_holds(&name, "first");
        }
    });
}

#[test]
fn reserved_name_outlasts_a_restart_of_the_server() {
    isolated(async {
        let (mut server, [a, b]) = Mount::several(Caching::Lease).await;
        a.mkdir("made");
        let mut file =
            a.proxy.without_rpcs("a create", async { a.open("made/f", "wx") }).await.unwrap();
        server.daemon.crash_and_start_again().await;
        b.proxy.until_reachable().await;
        assert_eq!(refusal(b.open("made/f", "wx")), Errno::EXIST);
        file.write_all(b"first").unwrap();
        file.sync_all().unwrap();
        server.disk.assert_holds("made/f", "first");
    });
}

#[test]
fn lock_on_a_reserved_name_shows_at_the_server() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        a.mkdir("made");
        let mut file = a.open("made/f", "wx").unwrap();
        file.lock().unwrap();
        file.write_all(b"first").unwrap();
        file.sync_all().unwrap();
        let far = b.open("made/f", "r").unwrap();
        assert!(b.proxy.sharing("made/f").await.unwrap().owner.is_some());
        assert!(matches!(far.try_lock(), Err(std::fs::TryLockError::WouldBlock)));
        file.unlock().unwrap();
        far.lock().unwrap();
    });
}

#[test]
fn frozen_maker_holds_up_no_reader() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("made/f", "soup");
        a.proxy.daemon.freeze().await;
        promptly(b.proxy.assert_reads("made/f", "soup")).await;
        a.proxy.daemon.thaw();
    });
}

#[test]
fn names_stay_reserved_when_two_are_claimed_at_once() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let relay = Relay::start(server.address()).await;
        let (a, b) = (Mount::start(relay.address()).await, Mount::start(server.address()).await);
        a.mkdir("made");
        let names = ["made/f", "made/g"];
        let _files = names.map(|name| a.open(name, "wx").unwrap());
        let requests = async || a.proxy.counts().await.server_rpcs;
        let before = requests().await;
        relay.pause();
        let options = exclusive("a");
        let opening =
            futures::future::join_all(names.map(|name| a.proxy.open_with(name, &options)));
        let queued = async {
            until("a name is claimed", async || requests().await > before).await;
            // Room for the second open to arrive while the first still waits.
            tokio::time::sleep(TERM / 5).await;
            relay.mend();
            for name in names {
                until("its open is queued", async || b.proxy.shared(name).await.contains("queue"))
                    .await;
            }
            assert_eq!(requests().await - before, 4, "two claims, and the two opens");
        };
        tokio::select! {
            _ = opening => panic!("an exclusive open has passed a reservation"),
            () = queued => {}
        }
        for name in names {
            assert_eq!(refusal(b.open(name, "wx")), Errno::EXIST);
        }
    });
}

#[test]
fn lock_does_not_rest_on_a_reservation_that_has_lapsed() {
    isolated(async {
        let server = Server::with_term(TERM).await;
        let relay = Relay::start(server.address()).await;
        let (a, b) = (Mount::start(relay.address()).await, Mount::start(server.address()).await);
        a.mkdir("made");
        let first = a.open("made/f", "wx").unwrap();
        relay.cut();
        b.write("made/f", "theirs");
        let second = b.open("made/f", "r").unwrap();
        second.lock().unwrap();
        relay.mend();
        a.proxy.until_lease_held(true).await;
        assert!(first.try_lock().is_err());
    });
}

#[test]
fn making_a_directory_that_exists_does_not_wait_for_a_writer_in_it() {
    isolated(async {
        let (server, [a]) = Mount::several(Caching::Lease).await;
        a.mkdir("made");
        let other = Proxy::start(server.address()).await;
        let _reserved = a.open("made/f", "wx").unwrap();
        assert_eq!(errno(promptly(other.create_dir("made")).await), "EEXIST");
    });
}
