//! Two mounts of one export: each open is fresh, and each descriptor stable.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::content;
use crate::harness::*;

#[test]
fn open_always_sees_what_another_mount_just_replaced_or_recreated() {
    isolated(async {
        for (caching, rounds) in
            [(Caching::Lease, 500), (Caching::Check, 30), (Caching::Delayed, 30)]
        {
            let (_server, [a, b]) = Mount::several(caching).await;
            for round in 0..rounds {
                let text = format!("{caching:?} {round:03}");
                match round % 3 {
                    0 => a.write("f", &text),
                    1 => {
                        a.write("tmp", &text);
                        a.rename("tmp", "f");
                    }
                    _ => {
                        a.remove("f");
                        a.write("f", &text);
                    }
                }
                assert_eq!(fs::read_to_string(b.path("f")).unwrap(), text);
            }
        }
    });
}

#[test]
fn mapped_file_stays_old_while_a_new_open_is_all_new() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = Mount::several(caching).await;
            b.write("f", "old");
            let mut old = Puppet::open(&a, "f", "r").await;
            old.does(&["map r"]).await;
            b.write("f", "newer");
            let mut new = Puppet::open(&a, "f", "r").await;
            new.does(&["map r"]).await;
            for command in ["peek", "read", "peek"] {
                assert_eq!(new.ask(command).await, "newer", "{caching:?}");
                assert_eq!(old.ask(command).await, "old", "{caching:?}");
            }
        }
    });
}

#[test]
fn reader_of_a_large_file_keeps_its_version_through_replacement_and_removal() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        let (old, new) = (noise(1, LARGE), noise(2, LARGE - MIB));
        server.disk.write("f", &old);
        let first = a.open("f", "r").unwrap();
        first.read_exact_at(&mut [0], 0).unwrap();
        b.write("f", &new);
        let second = a.open("f", "r").unwrap();
        b.remove("f");
        assert!(!a.has("f"));
        assert_same(&content(&second), &new, "the second reader");
        assert_same(&content(&first), &old, "the first reader");
    });
}

#[test]
fn readers_see_only_whole_versions_while_another_mount_keeps_writing() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        let version = |round: u8| vec![round; 40 * KIB - usize::from(round) * 100];
        a.write("f", version(0));
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| (1..=100).for_each(|round| a.write("f", version(round))));
            let writer = std::sync::Arc::new(writer);
            for writer in [writer.clone(), writer.clone(), writer] {
                let b = &b;
                scope.spawn(move || {
                    let mut last = 0;
                    while !writer.is_finished() {
                        let seen = fs::read(b.path("f")).unwrap();
                        assert!(seen[0] >= last, "version {} came after {last}", seen[0]);
                        last = seen[0];
                        assert_same(&seen, &version(last), "a reader");
                    }
                });
            }
        });
        b.assert_holds("f", version(100));
    });
}

#[test]
fn renaming_a_file_to_itself_does_nothing_while_it_keeps_changing() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Check).await;
        server.disk.write("f", "text");
        let mut mover = Puppet::open(&mount, "f", "r").await;
        let file = server.disk.open("f", "r+").unwrap();
        let renames = async {
            for _ in 0..50 {
                mover.does(&["rename f"]).await;
            }
        };
        let touches = async {
            loop {
                file.set_modified(std::time::SystemTime::now()).unwrap();
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            () = renames => mount.assert_holds("f", "text"),
            () = touches => {}
        }
    });
}

#[test]
fn last_close_wins_whole_and_the_other_version_is_kept() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("f", "....");
        let mut slow = a.open("f", "r+").unwrap();
        slow.write_all(b"a").unwrap();
        b.edit("f", 3, b"b");
        drop(slow);
        a.assert_holds("f", "a...");
        b.assert_holds("f", "a...");
        a.proxy.assert_kept(&[("f", "...b")]).await;
    });
}

/// Each holds the kernel's lock on the directory while it waits for the other's acknowledgement.
#[test]
fn two_mounts_change_one_directory_at_once_without_waiting_out_a_lease() {
    isolated(change_one_directory_at_once(&[]));
}

#[test]
fn two_mounts_on_the_oldest_kernel_change_one_directory_at_once() {
    isolated(change_one_directory_at_once(OLDEST_KERNEL));
}

async fn change_one_directory_at_once(flags: &[&str]) {
    let (server, [a, b]) = Mount::several_with(Caching::Lease, flags).await;
    let script = |own: &str, other: &str| {
        format!(
            "for i in $(seq 25); do
                    test -e {other}$i || ls -l > /dev/null 2>&1 || true
                    mkdir {own}-dir; echo $i > {own}-tmp; mv {own}-tmp {own}$i; rmdir {own}-dir
                done"
        )
    };
    let scripts = [script("a", "b"), script("b", "a")];
    let (first, second) = tokio::join!(a.sh(&scripts[0]), b.sh(&scripts[1]));
    assert_eq!((first.text(), second.text()), Default::default());
    assert_eq!(server.disk.names().len(), 50);
    assert_eq!(a.tree(), server.disk.tree());
    assert_eq!(b.tree(), server.disk.tree());
}

#[test]
fn exactly_one_of_two_racing_exclusive_creates_succeeds() {
    isolated(async {
        let (server, mounts) = Mount::several::<2>(Caching::Lease).await;
        for round in 0..60 {
            // Every other race is in a directory that one of them has just made.
            mounts[round % 4 / 2].mkdir(round.to_string());
            let name = format!("{round}{}f", ["-", "/"][round % 2]);
            let create = |side: usize| {
                let created = mounts[side].open(&name, "wx");
                created.and_then(|mut file| write!(file, "{side}")).map_err(|error| error.kind())
            };
            let results = std::thread::scope(|scope| {
                [0, 1]
                    .map(|side| scope.spawn(move || create(side)))
                    .map(|racer| racer.join().unwrap())
            });
            let winner = results.iter().position(Result::is_ok).expect("both failed");
            assert_eq!(results[1 - winner], Err(std::io::ErrorKind::AlreadyExists));
            server.disk.assert_holds(&name, winner.to_string());
        }
    });
}

#[test]
fn truncating_an_empty_file_gives_it_a_new_mtime() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("stamp", "");
        a.set_modified("stamp", std::time::UNIX_EPOCH);
        a.write("stamp", "");
        for mount in [a, b] {
            assert!(mount.stat("stamp").modified().unwrap() > std::time::UNIX_EPOCH);
        }
    });
}
