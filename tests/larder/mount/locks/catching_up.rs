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
fn lock_brings_every_descriptor_and_mapping_up_to_date() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            let [mut locker, mut bystander] = openers([&a, &a]).await;
            bystander.does(&["map r"]).await;
            b.write("f", "second");
            assert_eq!(bystander.ask("peek").await, "old");
            locker.does(&["flock exclusive"]).await;
            let seen = [
                locker.ask("read").await,
                bystander.ask("read").await,
                bystander.ask("peek").await,
            ];
            assert_eq!(seen, ["second"; 3], "{caching:?}");
        }
    });
}

#[test]
fn lock_keeps_unpublished_writes_unless_the_file_has_changed_under_them() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            let [mut older, mut newer] = on_two_versions(&a, &b).await;
            newer.does(&["write N"]).await;
            older.does(&["flock exclusive"]).await;
            assert_eq!(older.ask("read").await, "New", "{caching:?}");
            older.does(&["flock none"]).await;

            newer.does(&["write E 1"]).await;
            b.write("f", "third");
            older.does(&["flock exclusive"]).await;
            assert_eq!(newer.ask("read").await, "third", "{caching:?}");
            b.proxy.assert_kept(&[("f", "NEw")]).await;
        }
    });
}

#[test]
fn lock_on_a_file_that_is_gone_succeeds_and_leaves_its_successor_alone() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = Mount::several(caching).await;
            let changes = ["rm d/f", "rm -r d", "mv d/f d/g", "touch d/g; mv d/g d/f", "mv d e"];
            for (change, by) in changes.iter().flat_map(|it| [(it, &*b), (it, &server.disk)]) {
                b.sh("rm -rf d e; mkdir d; printf old > d/f").await.bytes();
                let mut late = Puppet::open(&a, "d/f", "r").await;
                by.sh(&format!("{change}; mkdir -p d; touch d/f")).await.bytes();
                assert_eq!(late.ask("flock exclusive").await, "ok", "{caching:?} {change}");
                assert_eq!(late.ask("read").await, "old", "{caching:?} {change}");
                b.sh("flock --nonblock d/f true").await.bytes();
                late.does(&["flock none"]).await;
            }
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
fn changes_by_name_pass_a_lock_on_either_of_two_open_versions() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            a.sh("chmod 644 f").await.bytes();
            let [mut older, mut newer] = on_two_versions(&a, &b).await;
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
fn newer_descriptor_goes_on_after_the_lock_of_an_older_one() {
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
fn descriptor_that_was_opened_during_the_lock_shares_the_file_afterwards() {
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
fn chmod_through_an_older_descriptor_reaches_everybody() {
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
