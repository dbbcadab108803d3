//! Single calls on one mount: what they do, and how those that cannot be done fail.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, chown};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{self as sys, CWD, FileType, Mode};
use rustix::io::Errno;

use super::content;
use crate::harness::*;

#[test]
fn file_created_read_only_is_written_through_its_descriptor() {
    isolated(async {
        let Some(server) = Server::unprivileged().await else { return };
        let mount = Mount::start(server.address()).await;
        let mut options = File::options();
        options.read(true).write(true).create_new(true).mode(0o444);
        let mut file = options.open(mount.path("pack")).unwrap();
        for (part, whole) in [("one", "one"), ("two", "onetwo")] {
            file.write_all(part.as_bytes()).unwrap();
            file.sync_all().unwrap();
            assert_eq!(content(&file), whole.as_bytes());
            server.disk.assert_holds("pack", whole);
        }
        file.write_all(b"!").unwrap();
        drop(file);
        server.disk.assert_holds("pack", "onetwo!");
        assert_eq!(server.disk.mode("pack"), 0o444);
    });
}

#[test]
fn unlinked_file_stays_usable_and_leaves_nothing() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mut mount]) = Mount::several(caching).await;
            mount.write("d/old", "old ");
            for (name, expected) in [("d/old", "old more"), ("d/new", "more")] {
                mount.mkdir("d");
                let mut file = mount.open(name, "a+").unwrap();
                mount.remove(name);
                file.write_all(b"more").unwrap();
                assert_eq!(content(&file), expected.as_bytes());
                assert_eq!(file.metadata().unwrap().nlink(), 0);
                fs::remove_dir(mount.path("d")).unwrap();
                file.sync_all().unwrap();
            }
            assert_eq!(mount.unmount().await, Some(0));
            assert_eq!(server.disk.names(), [""; 0], "{caching:?}");
        }
    });
}

#[test]
fn open_file_follows_a_rename_of_itself_and_of_its_parent() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mount]) = Mount::several(caching).await;
            mount.write("d/f", "old");
            let mut file = mount.open("d/tmp", "w").unwrap();
            file.write_all(b"one ").unwrap();
            mount.rename("d/tmp", "d/f");
            file.write_all(b"two ").unwrap();
            mount.rename("d", "e");
            file.write_all(b"three").unwrap();
            drop(file);
            mount.proxy.run("sync").await.bytes();
            server.disk.assert_holds("e/f", "one two three");
            assert_eq!(server.disk.sh("find . | sort").await.text(), ".\n./e\n./e/f\n");
            assert_eq!(mount.tree(), server.disk.tree());
            mount.proxy.assert_kept(&[]).await;
        }
    });
}

#[test]
fn directory_with_a_reserved_or_locked_file_below_is_not_empty() {
    isolated(async {
        let (_server, [mount]) = Mount::several(Caching::Lease).await;
        mount.mkdir("reserved/below");
        mount.mkdir("empty");
        mount.write("locked/f", "text");
        let _reserved = mount.open("reserved/below/f", "wx").unwrap();
        let locked = mount.open("locked/f", "r").unwrap();
        locked.lock().unwrap();
        for name in ["reserved", "locked"] {
            let (empty, full) = (mount.path("empty"), mount.path(name));
            let calls = move || [fs::remove_dir(&full), fs::rename(empty, &full)].map(refusal);
            let refusals = promptly(tokio::task::spawn_blocking(calls)).await.unwrap();
            assert_eq!(refusals, [Errno::NOTEMPTY; 2], "{name}");
        }
    });
}

#[test]
fn modes_and_nanosecond_times_reach_the_export_and_other_mounts() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        let time = UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
        a.mkdir("directory");
        a.write("closed", "text");
        let mut open = a.open("open", "w").unwrap();
        open.write_all(b"text").unwrap();
        let names = ["directory", "closed", "open"];
        for name in names {
            a.chmod(name, 0o751);
            a.set_modified(name, time);
        }
        drop(open);
        for folder in [&server.disk, &a, &b] {
            for name in names {
                assert_eq!(
                    (folder.mode(name), folder.stat(name).modified().unwrap()),
                    (0o751, time),
                    "{name}"
                );
            }
        }
        a.edit("closed", 0, b"n");
        assert!(b.stat("closed").modified().unwrap() > time);
    });
}

#[test]
fn files_are_the_mounting_users_whatever_chown_says() {
    isolated(async {
        let Some(server) = Server::unprivileged().await else { return };
        let mount = Mount::start(server.address()).await;
        mount.write("f", "text");
        let (user, group) =
            (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        assert_eq!((mount.stat("f").uid(), mount.stat("f").gid()), (user, group));
        chown(mount.path("f"), Some(user), Some(group)).unwrap();
        let given = chown(mount.path("f"), Some(user + 1), Some(group + 4321));
        assert_eq!(errno(given), if is_root() { "ok" } else { "EPERM" });
        assert_eq!((mount.stat("f").uid(), mount.stat("f").gid()), (user, group));
    });
}

#[test]
fn mknod_makes_a_regular_file() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        sys::mknodat(CWD, mount.path("new"), FileType::RegularFile, Mode::RUSR, 0).unwrap();
        server.disk.assert_holds("new", "");
    });
}

#[test]
fn odd_names_and_special_files_are_shown_as_they_are() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let long = [b'n'; 255];
        let names = [&b"caf\xe9"[..], b"two\nlines", b"\x1b[31m", &long].map(OsStr::from_bytes);
        names.iter().for_each(|name| server.disk.write(name, name.as_bytes()));
        server.disk.sh("mkfifo pipe; mkdir d; ln -s /nowhere link").await.bytes();
        let mount = Mount::start(server.address()).await;
        assert_eq!(mount.tree(), server.disk.tree());
        assert!(mount.stat("pipe").file_type().is_fifo());
        for name in names {
            let moved = std::path::Path::new("d").join(name);
            mount.rename(name, &moved);
            server.disk.assert_holds(moved, name.as_bytes());
        }
        assert_eq!(refusal(mount.open("n".repeat(256), "w")), Errno::NAMETOOLONG);
    });
}

#[test]
fn long_listing_gives_each_name_once_while_names_are_removed() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        (0..1200).for_each(|index| server.disk.write(format!("{index:0200}"), ""));
        for caching in [Caching::Check, Caching::Lease] {
            let mount = Mount::with(caching, server.address(), &[]).await;
            let (expected, mut listed) = (server.disk.names(), Vec::new());
            for (index, entry) in fs::read_dir(mount.path("")).unwrap().enumerate() {
                listed.push(entry.unwrap().file_name().into_string().unwrap());
                if index % 50 == 0 {
                    mount.remove(&listed[index]);
                }
            }
            listed.sort();
            assert!(listed == expected, "{} names for {}", listed.len(), expected.len());
        }
    });
}

#[test]
fn statfs_shows_the_exports_file_system() {
    isolated(async {
        let Some(server) = Server::on_small_disk(4 * MIB).await else { return };
        server.disk.write("f", noise(1, MIB));
        let mount = Mount::start(server.address()).await;
        until("statfs shows the export", async || {
            let found = sys::statvfs(mount.path("")).unwrap();
            let bytes =
                [found.f_blocks, found.f_bavail].map(|blocks| (blocks * found.f_frsize) as usize);
            (bytes, found.f_namemax) == ([4 * MIB, 3 * MIB], 255)
        })
        .await;
    });
}

#[test]
fn read_only_mount_or_export_refuses_every_change() {
    isolated(async {
        for (server_flags, flags) in [(&[][..], &["--read-only"][..]), (&["--read-only"], &[])] {
            let server = Server::with_flags(server_flags).await;
            server.disk.write("f", "text");
            let mount = Mount::with(Caching::Lease, server.address(), flags).await;
            for (name, mode) in [("f", "r+"), ("f", "w"), ("new", "w")] {
                assert_eq!(refusal(mount.open(name, mode)), Errno::ROFS, "{flags:?} {name} {mode}");
            }
            assert_eq!(refusal(fs::create_dir(mount.path("d"))), Errno::ROFS);
            assert_eq!(refusal(fs::remove_file(mount.path("f"))), Errno::ROFS);
            mount.open("f", "r").unwrap().lock_shared().unwrap();
            mount.assert_holds("f", "text");
            assert_eq!(server.disk.names(), ["f"]);
        }
    });
}

#[test]
fn other_users_get_in_only_with_allow_other_and_as_far_as_modes_allow() {
    isolated(async {
        // Not `skip`: CI need not run as root.
        if !is_root() {
            return eprintln!("SKIPPED --allow-other: only root can act as another user");
        }
        let (server, [private]) = Mount::several(Caching::Lease).await;
        server.disk.sh("echo hi > public; echo no > secret; chmod 644 public; chmod 600 secret; chmod 755 .").await.bytes();
        let open = Mount::with(Caching::Lease, server.address(), &["--allow-other"]).await;
        let stranger = |line| format!("setpriv --reuid 65534 --regid 65534 --clear-groups {line}");
        private.sh(&stranger("cat public")).await.assert_fails(1, "Permission denied");
        assert_eq!(open.sh(&stranger("cat public")).await.text(), "hi\n");
        for line in ["cat secret", "tee public", "touch new", "rm -f public"] {
            open.sh(&stranger(line)).await.assert_fails(1, "Permission denied");
        }
    });
}
