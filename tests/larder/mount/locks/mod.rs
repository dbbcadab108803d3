//! `flock` and `fcntl` locks: complete within a mount, and on whole files between mounts.

mod between_mounts;
mod catching_up;
mod lost;
mod random;

use std::time::Duration;

use crate::harness::*;

const KINDS: [&str; 2] = ["flock", "fcntl"];

/// A process on each folder, with `f` open.
async fn openers<const N: usize>(folders: [&Folder; N]) -> [Puppet; N] {
    let puppets = folders.map(|folder| Puppet::open(folder, "f", "r+"));
    futures::future::join_all(puppets).await.try_into().ok().unwrap()
}

async fn two_mounts(caching: Caching) -> (Server, [Mount; 2]) {
    let (server, mounts) = Mount::several(caching).await;
    mounts[0].write("f", "old");
    (server, mounts)
}

/// Returns once the server has `waiter` in its queue for `f`.
async fn queue(waiter: &mut Puppet, witness: &Mount) {
    waiter.begin("flock-wait exclusive").await;
    until("the waiter is in the queue", async || {
        witness.proxy.shared("f").await.starts_with("ChangingOwner")
    })
    .await;
}

#[test]
fn lock_test_names_the_range_within_a_mount_and_the_whole_file_between_mounts() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            let [mut holder, mut near, mut far] = openers([&a, &a, &b]).await;
            assert_eq!(far.ask("fcntl-test exclusive").await, "ok");
            holder.does(&["fcntl shared 10 5"]).await;
            assert_eq!(near.ask("fcntl-test exclusive").await, "shared 10 5");
            assert_eq!(near.ask("fcntl-test shared").await, "ok");
            assert_eq!(far.ask("fcntl-test shared 0 1").await, "exclusive 0 0", "{caching:?}");
        }
    });
}

#[test]
fn lock_through_a_writable_descriptor_shuts_out_other_mounts_until_the_last_is_released() {
    isolated(async {
        let (_server, [a, b]) = two_mounts(Caching::Lease).await;
        let [mut first, mut second, mut far] = openers([&a, &a, &b]).await;
        first.does(&["fcntl shared 0 1"]).await;
        second.does(&["flock shared"]).await;
        for release in [(&mut first, "fcntl none"), (&mut second, "flock none")] {
            assert_eq!(far.ask("fcntl shared 100 1").await, "EAGAIN");
            assert_eq!(far.ask("flock shared").await, "EAGAIN");
            b.assert_holds("f", "old");
            release.0.does(&[release.1]).await;
        }
        far.does(&["flock exclusive"]).await;
    });
}

#[test]
fn waiter_gets_the_lock_with_what_its_holder_wrote() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            for (round, (kind, other)) in
                KINDS.into_iter().flat_map(|kind| [(kind, &a), (kind, &b)]).enumerate()
            {
                let [mut holder, mut waiter] = openers([&a, other]).await;
                let text = format!("round-{round}");
                waiter.does(&["map r"]).await;
                assert_ne!(waiter.ask("peek").await, text);
                holder.does(&[&format!("{kind}-wait exclusive")]).await;
                waiter.begin(&format!("{kind}-wait exclusive")).await;
                holder.does(&[&format!("write {text}"), &format!("{kind} none")]).await;
                assert_eq!(waiter.reply().await, "ok", "{caching:?} {text}");
                assert_eq!(waiter.ask("read").await, text, "{caching:?}");
                assert_eq!(waiter.ask("peek").await, text, "{caching:?}");
                holder.kill().await;
                waiter.kill().await;
            }
        }
    });
}

#[test]
fn change_that_overlaps_the_first_lock_does_not_wait_for_its_own_mount() {
    isolated(async {
        for caching in Caching::ALL {
            for change in ["fsync", "close"] {
                println!("{caching:?} {change}");
                let (_server, [a, b]) = two_mounts(caching).await;
                let [mut holder, mut waiter, mut changer] = openers([&b, &a, &a]).await;
                holder.does(&["flock exclusive"]).await;
                queue(&mut waiter, &b).await;
                changer.does(&["write new"]).await;
                changer.begin(change).await;
                // The server now makes `a` the owner, ahead of the change.
                holder.does(&["flock none"]).await;
                assert_eq!([changer.reply().await, waiter.reply().await], ["ok", "ok"]);
                let mut far = Puppet::open(&b, "f", "r").await;
                assert_eq!(far.ask("read").await, "new");
                assert_eq!(far.ask("flock shared").await, "EAGAIN");
            }
        }
    });
}

#[test]
fn lock_that_does_not_wait_fails_while_a_close_waits_for_another_mount() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            let [mut holder, mut writer, mut patient, mut hasty] = openers([&b, &a, &a, &a]).await;
            holder.does(&["flock exclusive"]).await;
            writer.does(&["write new"]).await;
            writer.begin("close").await;
            assert_eq!(hasty.ask("flock exclusive").await, "EAGAIN", "{caching:?}");
            patient.begin("flock-wait exclusive").await;
            assert_eq!(hasty.ask("flock exclusive").await, "EAGAIN", "{caching:?}");
            holder.does(&["flock none"]).await;
            assert_eq!([writer.reply().await, patient.reply().await], ["ok"; 2], "{caching:?}");
        }
    });
}

#[test]
fn own_mounts_claim_is_not_taken_for_anothers_lock() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("f", "text");
        let relay = Relay::start(server.address()).await;
        let mount = Mount::start(relay.address()).await;
        let [mut first, mut second, mut tester] = openers([&mount; 3].map(|it| &**it)).await;
        relay.pause();
        first.begin("fcntl-wait exclusive 0 1").await;
        second.begin("fcntl exclusive 1 1").await;
        tester.begin("fcntl-test exclusive 2 1").await;
        // A slow link: longer than a lock that does not wait is patient with another mount.
        tokio::time::sleep(Duration::from_millis(200)).await;
        relay.mend();
        assert_eq!([first.reply().await, second.reply().await, tester.reply().await], ["ok"; 3]);
    });
}

#[test]
fn unlock_publishes_what_was_written_through_a_mapping() {
    isolated(async {
        let (_server, [a, b]) = two_mounts(Caching::Lease).await;
        let [mut writer, mut reader] = openers([&a, &b]).await;
        writer.does(&["flock exclusive", "map w", "poke new", "flock none"]).await;
        reader.does(&["flock-wait exclusive"]).await;
        assert_eq!(reader.ask("read").await, "new");
    });
}

#[test]
fn signal_ends_a_wait_and_death_releases_a_lock() {
    isolated(async {
        let (_server, [a, b]) = two_mounts(Caching::Lease).await;
        for (kind, other) in KINDS.into_iter().flat_map(|kind| [(kind, &a), (kind, &b)]) {
            let wait = format!("{kind}-wait exclusive");
            let [mut holder, mut waiter, mut victim] = openers([&a, other, other]).await;
            holder.does(&[&wait]).await;
            waiter.begin(&wait).await;
            waiter.interrupt();
            assert_eq!(waiter.reply().await, "EINTR");
            victim.begin(&wait).await;
            victim.kill().await;
            waiter.begin(&wait).await;
            holder.kill().await;
            assert_eq!(waiter.reply().await, "ok");
        }
    });
}

#[test]
fn deadlock_within_a_mount_is_refused() {
    isolated(async {
        let (_server, [mount]) = Mount::several(Caching::Lease).await;
        mount.write("f", "text");
        let [mut first, mut second] = openers([&mount, &mount]).await;
        first.does(&["fcntl exclusive 0 1"]).await;
        second.does(&["fcntl exclusive 1 1"]).await;
        first.begin("fcntl-wait exclusive 1 1").await;
        assert_eq!(second.ask("fcntl-wait exclusive 0 1").await, "EDEADLK");
        second.does(&["close"]).await;
        assert_eq!(first.reply().await, "ok");
    });
}

#[test]
fn lock_of_a_killed_mount_is_released() {
    isolated(async {
        let server = Server::with_term(TERM).await;
        server.disk.write("f", "old");
        let (mut a, b) =
            tokio::join!(Mount::start(server.address()), Mount::start(server.address()));
        let [mut holder, mut waiter] = openers([&a, &b]).await;
        holder.does(&["flock exclusive", "write half"]).await;
        waiter.begin("flock-wait exclusive").await;
        a.proxy.daemon.kill().await;
        assert_eq!(waiter.reply().await, "ok");
        assert_eq!(waiter.ask("read").await, "old");
    });
}

#[test]
fn counter_under_the_flock_command_loses_no_step_between_mounts() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = Mount::several(caching).await;
            a.write("count", "0");
            let script = "for i in $(seq 5); do
                flock lock sh -c 'echo $(($(cat count) + 1)) > count'
                (flock 9; echo $(($(cat count) + 1)) > count) 9> lock
            done";
            for outcome in
                futures::future::join_all([&a, &a, &b].map(|mount| mount.sh(script))).await
            {
                outcome.bytes();
            }
            assert_eq!(b.sh("cat count").await.text(), "30\n", "{caching:?}");
        }
    });
}
