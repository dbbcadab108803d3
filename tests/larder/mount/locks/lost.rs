//! A mount that is cut off for a lease term while it holds a lock.

use super::openers;
use crate::harness::*;

#[test]
fn writes_through_a_lost_lock_fail_and_become_a_conflict() {
    isolated(async {
        for (caching, ending) in Caching::ALL.into_iter().zip(["close", "flock none", "close"]) {
            let server = Server::with_term(TERM).await;
            server.disk.write("f", "old");
            let relay = Relay::start(server.address()).await;
            let (a, b) = tokio::join!(
                Mount::with(caching, relay.address(), &[]),
                Mount::with(caching, server.address(), &[])
            );
            let [mut holder, mut next] = openers([&a, &b]).await;
            holder.does(&["flock exclusive", "write A"]).await;
            relay.cut();
            next.does(&["flock-wait exclusive", "write from-b", "close"]).await;
            relay.mend();
            until("it knows", async || a.proxy.daemon.log().contains("its lock is lost")).await;

            assert_eq!(holder.ask("write B 1").await, "EIO", "{caching:?}");
            assert_eq!(holder.ask("fsync").await, "EIO", "{caching:?}");
            assert_eq!(holder.ask(ending).await, "EIO", "{caching:?}");
            a.proxy.run("sync").await.assert_fails(1, "f: CONFLICT");
            b.proxy.assert_kept(&[("f", "ABd")]).await;
            for folder in [&*a, &*b, &server.disk] {
                folder.assert_holds("f", "from-b");
            }
            let [mut later] = openers([&a]).await;
            later.does(&["flock-wait exclusive", "write F", "flock none"]).await;
            b.assert_holds("f", "From-b");
        }
    });
}

#[test]
fn close_that_comes_before_the_mount_knows_of_the_loss_replaces_nothing() {
    isolated(async {
        let server = Server::with_term(TERM).await;
        server.disk.write("f", "old");
        let relay = Relay::start(server.address()).await;
        let (a, b) = tokio::join!(Mount::start(relay.address()), Mount::start(server.address()));
        let [mut holder, mut next] = openers([&a, &b]).await;
        holder.does(&["fcntl exclusive", "write A"]).await;
        relay.pause();
        holder.begin("close").await;
        next.does(&["fcntl-wait exclusive", "write from-b", "close"]).await;
        relay.mend();
        assert_eq!(holder.reply().await, "EIO");
        a.proxy.run("sync").await.assert_fails(1, "f: CONFLICT");
        b.proxy.assert_kept(&[("f", "Ald")]).await;
        server.disk.assert_holds("f", "from-b");
    });
}

#[test]
fn lock_outlasts_a_restart_of_the_server() {
    isolated(async {
        let (mut server, [a, b]) = super::two_mounts(Caching::Lease).await;
        let [mut holder, mut rival] = openers([&a, &b]).await;
        holder.does(&["flock exclusive", "write one", "fsync"]).await;
        server.daemon.crash_and_start_again().await;
        for mount in [&a, &b] {
            mount.proxy.until_reachable().await;
        }
        assert_eq!(rival.ask("flock shared").await, "EAGAIN");
        holder.does(&["write two", "flock none"]).await;
        rival.does(&["flock shared"]).await;
        assert_eq!(rival.ask("read").await, "two");
    });
}
