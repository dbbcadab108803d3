//! Locks through a descriptor whose file has changed on another mount.

use super::{openers, queue, two_mounts};
use crate::harness::*;

/// Two processes on `a`: one has `f` open as it was, and one since `b` has made it "new".
async fn on_two_versions(a: &Mount, b: &Mount) -> [Puppet; 2] {
    let older = Puppet::open(a, "f", "r+").await;
    b.write("f", "new");
    [older, Puppet::open(a, "f", "r+").await]
}

#[test]
fn lock_on_a_version_that_cannot_be_brought_up_to_date_is_stale() {
    isolated(async {
        let (_server, [a, b]) = two_mounts(Caching::Lease).await;
        let [mut locker, mut bystander] = openers([&a, &a]).await;
        b.write("f", "second");
        assert_eq!(locker.ask("flock exclusive").await, "ESTALE");
        assert_eq!(bystander.ask("read").await, "old");

        let [mut writer] = openers([&a]).await;
        writer.does(&["write S"]).await;
        b.write("f", "third");
        assert_eq!(writer.ask("fcntl exclusive").await, "ESTALE");
        assert_eq!(writer.ask("read").await, "Second");
        writer.does(&["close"]).await;

        let [mut late] = openers([&a]).await;
        b.remove("f");
        assert_eq!(late.ask("flock exclusive").await, "ESTALE");
        // None of the failures has left the file locked.
        Puppet::open(&b, "f", "w").await.does(&["flock exclusive"]).await;
    });
}

#[test]
fn lock_is_stale_once_the_directory_is_gone() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        for change in ["rm -r d", "mv d e", "mv d x; mkdir d; touch d/f", "rm -r d; touch d"] {
            b.sh("mkdir -p d; touch d/f").await.bytes();
            let mut late = Puppet::open(&a, "d/f", "r").await;
            b.sh(change).await.bytes();
            assert_eq!(late.ask("flock exclusive").await, "ESTALE", "{change}");
        }
    });
}

#[test]
fn lock_brings_the_current_version_in_a_directory_that_was_made_or_moved_here() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = Mount::several(caching).await;
            a.sh("mkdir -p top/d; printf old > top/d/f").await.bytes();
            let mut locker = Puppet::open(&a, "top/d/f", "r").await;
            a.sh("mv top/d top/e").await.bytes();
            b.write("top/e/f", "new");
            locker.does(&["flock-wait exclusive"]).await;
            assert_eq!(locker.ask("read").await, "new", "{caching:?}");
        }
    });
}

#[test]
fn change_of_a_newer_version_goes_before_the_lock_of_an_older_one() {
    isolated(async {
        let (_server, [a, b]) = two_mounts(Caching::Lease).await;
        let [mut holder, mut waiter] = openers([&b, &a]).await;
        holder.does(&["flock exclusive"]).await;
        queue(&mut waiter, &b).await;
        holder.does(&["write newer", "fsync"]).await;
        let [mut changer] = openers([&a]).await;
        changer.does(&["write N"]).await;
        let sent = async || a.proxy.counts().await.bytes_to_server;
        let before = sent().await;
        changer.begin("close").await;
        until("the close is under way", async || sent().await > before).await;
        holder.does(&["flock none"]).await;
        assert_eq!([changer.reply().await, waiter.reply().await], ["ok", "ok"]);
        assert_eq!(waiter.ask("read").await, "Newer");
    });
}

#[test]
fn name_leads_to_the_lock_holder_though_a_newer_version_is_open() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            a.sh("chmod 644 f").await.bytes();
            let [mut older, mut newer] = on_two_versions(&a, &b).await;
            // Each takes the name from the other: with a version to catch up on, and without.
            for (is_older, change, expected) in [
                (true, "true", "644 new"),
                (false, "printf 1 >> f", "644 new1"),
                (true, "chmod 600 f; printf 2 >> f", "600 new12"),
                (false, "printf 3 > g; chmod 640 g; mv g f", "640 3"),
            ] {
                let holder = if is_older { &mut older } else { &mut newer };
                holder.does(&["flock-wait exclusive"]).await;
                a.sh(change).await.bytes();
                holder.does(&["flock none"]).await;
                let seen = b.sh("stat --printf '%a ' f; cat f").await;
                assert_eq!(seen.text(), expected, "{caching:?}");
            }
            b.proxy.assert_kept(&[]).await;
        }
    });
}

#[test]
fn newer_version_has_its_name_back_after_the_lock_of_an_older_one() {
    isolated(async {
        for caching in Caching::ALL {
            for (change, expected) in [("true", "f 600 NEw"), ("mv f g", "g 600 NEw"), ("rm f", "")]
            {
                let (_server, [a, b]) = two_mounts(caching).await;
                let [mut older, mut newer] = on_two_versions(&a, &b).await;
                older.does(&["flock exclusive", "flock none"]).await;
                newer.does(&["chmod", "write N"]).await;
                a.assert_holds("f", "New");
                a.sh(change).await.bytes();
                newer.does(&["write E 1", "close"]).await;
                let seen = b.sh(r"find . -type f -printf '%f %m ' -exec cat {} \;").await;
                assert_eq!(seen.text(), expected, "{caching:?}");
            }
        }
    });
}

#[test]
fn name_stays_with_a_descriptor_that_was_opened_during_the_lock() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            let [mut older, _newer] = on_two_versions(&a, &b).await;
            older.does(&["flock exclusive"]).await;
            let [mut during] = openers([&a]).await;
            older.does(&["flock none", "close"]).await;
            during.does(&["write N"]).await;
            a.sh("printf er >> f; mv f g").await.bytes();
            during.does(&["write E 1", "close"]).await;
            assert_eq!(b.sh("ls; cat g").await.text(), "g\nNEwer", "{caching:?}");
            b.proxy.assert_kept(&[]).await;
        }
    });
}

#[test]
fn chmod_counts_on_the_current_version_though_a_lock_has_moved_the_name() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            a.sh("chmod 644 f").await.bytes();
            let [mut older, _newer] = on_two_versions(&a, &b).await;
            older.does(&["flock exclusive", "flock none"]).await;
            let mode = async |mount: &Mount| mount.sh("stat -c %a f").await.text().to_owned();
            assert_eq!(mode(&a).await, "644\n");
            older.does(&["chmod"]).await;
            assert_eq!([mode(&a).await, mode(&b).await], ["600\n"; 2], "{caching:?}");
        }
    });
}

#[test]
fn lock_of_an_older_version_is_stale_while_a_newer_one_has_unpublished_writes() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            let [mut older, mut newer] = on_two_versions(&a, &b).await;
            newer.does(&["write N"]).await;
            assert_eq!(older.ask("flock exclusive").await, "ESTALE", "{caching:?}");
            assert_eq!(older.ask("read").await, "old");
            newer.does(&["close"]).await;
            // As `9> f` does, ahead of its own lock.
            let _truncating = Puppet::open(&a, "f", "w").await;
            older.does(&["flock-wait exclusive"]).await;
            assert_eq!(older.ask("read").await, "New", "{caching:?}");
        }
    });
}

#[test]
fn lock_on_one_version_shows_on_the_other() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            let [mut older, mut newer] = on_two_versions(&a, &b).await;
            for _ in ["the older holds", "the newer holds"] {
                older.does(&["fcntl-wait exclusive"]).await;
                assert_eq!(newer.ask("fcntl-test shared").await, "exclusive 0 0", "{caching:?}");
                assert_eq!(newer.ask("fcntl shared").await, "EAGAIN", "{caching:?}");
                older.does(&["fcntl none"]).await;
                assert_eq!(newer.ask("fcntl-test shared").await, "ok", "{caching:?}");
                std::mem::swap(&mut older, &mut newer);
            }
        }
    });
}
