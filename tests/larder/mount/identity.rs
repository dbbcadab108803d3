//! A file stays the same file through edits, renames and new attributes, wherever they are made.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};

use rustix::fs::{AtFlags, unlinkat};

use super::content;
use crate::harness::*;

#[test]
fn any_store_keeps_a_files_number_through_every_change_and_a_restart() {
    isolated(async {
        for caching in Caching::ALL {
            let (mut server, [a, b]) = Mount::several(caching).await;
            a.write("d/f", "first");
            let numbers = |name| [&a, &b].map(|mount| mount.stat(name).ino());
            let before = numbers("d/f");
            for (change, name) in [
                ("echo edited > d/f", "d/f"),
                ("chmod 600 d/f; touch d/f", "d/f"),
                ("flock d/f sh -c 'echo locked >> d/f'", "d/f"),
                ("mv d/f d/g", "d/g"),
                ("mv d e; echo moved >> e/g", "e/g"),
            ] {
                b.sh(change).await.bytes();
                assert_eq!(numbers(name), before, "{caching:?} {change}");
            }
            b.proxy.sync().await.unwrap();
            server.daemon.crash_and_start_again().await;
            for mount in [&a, &b] {
                mount.proxy.until_reachable().await;
            }
            a.write("e/g", "restarted");
            assert_eq!(numbers("e/g"), before, "{caching:?}");

            let _replaced = b.open("e/g", "r").unwrap();
            a.sh("echo another > e/h; mv e/h e/g").await.bytes();
            assert_ne!(numbers("e/g")[1], before[1], "{caching:?}");
        }
    });
}

#[test]
fn any_store_lets_descriptors_follow_their_files_and_leave_successors_alone() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = Mount::several(caching).await;
            a.sh("mkdir d; printf old > d/f; touch d/g").await.bytes();
            let (directory, mut file) =
                (File::open(a.path("d")).unwrap(), a.open("d/f", "r+").unwrap());
            let script = "mv d moved; mkdir d; printf new > d/f; touch d/g; chmod 644 d/f";
            b.sh(script).await.bytes();

            file.set_permissions(Permissions::from_mode(0o600)).unwrap();
            file.write_all(b"O").unwrap();
            drop(file);
            unlinkat(directory, "g", AtFlags::empty()).unwrap();
            let seen = b.sh("stat -c '%n %a' */f; ls */g; cat d/f moved/f").await;
            assert_eq!(seen.text(), "d/f 644\nmoved/f 600\nd/g\nnewOld", "{caching:?}");
            b.proxy.assert_kept(&[]).await;
        }
    });
}

#[test]
fn descriptor_sees_new_attributes_and_reads_on_after_changes_that_spare_the_content() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = Mount::several(caching).await;
            let bytes = noise(1, LARGE);
            for (top, by) in [("mount", &*b), ("server", &server.disk)] {
                // Other bytes each time, so that none are cached.
                let bytes = bytes.iter().map(|byte| byte ^ top.len() as u8).collect::<Vec<_>>();
                server.disk.write(format!("{top}/f"), &bytes);
                server.until_settled(&format!("{top}/f")).await;
                until("the mount sees it", async || a.has(top)).await;
                let file = a.open(format!("{top}/f"), "r").unwrap();
                by.sh(&format!("cd {top}; touch f; chmod 600 f; mv f g")).await.bytes();
                until("the mount sees it", async || a.has(&format!("{top}/g"))).await;
                assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o600);
                assert_same(&content(&file), &bytes, &format!("{caching:?} {top}"));
                assert_eq!(file.metadata().unwrap().nlink(), 1);
            }
        }
    });
}

#[test]
fn working_directory_follows_a_rename_made_elsewhere() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = Mount::several(caching).await;
            for (top, by) in [("mount", &*b), ("server", &server.disk)] {
                a.write(format!("{top}/d/e/f"), "text\n");
                a.proxy.sync().await.unwrap();
                let (there, here) = (by.path(top), a.path(top));
                let (there, here) = (there.display(), here.display());
                let script = format!(
                    "cd {top}/d/e; (cd '{there}'; chmod 750 d; touch d/e; mv d moved; mkdir -p d/e)
                    until ! test -e '{here}/d/e/f'; do sleep 0.01; done
                    cat f; echo new > g; ls; ls ..
                    until test \"$(env pwd -P 2>&1)\" = '{here}/moved/e'; do sleep 0.01; done"
                );
                assert_eq!(a.sh(&script).await.text(), "text\nf\ng\ne\n", "{caching:?} {top}");
                b.assert_holds(format!("{top}/moved/e/g"), "new\n");
            }
        }
    });
}

/// The kernel looks both names of a rename up while it cannot move a directory that it knows.
#[test]
fn rename_can_be_the_first_call_to_meet_a_directory_that_was_moved_elsewhere() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = Mount::several(caching).await;
            a.write("x/d/e/f", "text");
            a.mkdir("y");
            let inner = File::open(a.path("x/d/e")).unwrap();
            b.rename("x/d", "y/d");
            a.rename("y/d", "d");
            a.rename("d/e", "y/e");
            a.assert_holds("y/e/f", "text");
            unlinkat(inner, "f", AtFlags::empty()).unwrap();
            a.proxy.sync().await.unwrap();
            assert!(!a.has("y/e/f") && !server.disk.has("y/e/f"), "{caching:?}");
        }
    });
}

#[test]
fn git_index_from_the_server_is_valid_on_a_mount() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        (0..8).for_each(|index| server.disk.write(format!("d/{index}"), noise(index, 256 * KIB)));
        // Git distrusts a file that is as young as the index.
        let script = "touch -d '1 hour ago' d/*; git init -q; git add .
            git -c user.name=A -c user.email=a@example.com commit -qm first";
        server.disk.sh(script).await.bytes();
        for caching in Caching::ALL {
            let mut mount = Mount::with(caching, server.address(), &[]).await;
            let identity = |found: fs::Metadata| (found.ino(), found.ctime(), found.ctime_nsec());
            assert_eq!(identity(mount.stat("d/0")), identity(server.disk.stat("d/0")));
            assert_eq!(mount.sh("git status --porcelain").await.text(), "");
            let moved = mount.proxy.counts().await.bytes_from_server;
            assert!(moved < 128 * KIB as u64, "{caching:?}: {moved} bytes");
            assert_eq!(mount.unmount().await, Some(0));
        }
    });
}

#[test]
fn programs_chmod_or_rename_of_an_open_file_makes_no_conflict() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mount]) = Mount::several(caching).await;
            for (name, writes_first) in [("early", true), ("late", false)] {
                server.disk.write(name, "old");
                until("the mount sees it", async || mount.has(name)).await;
                let mut writer = Puppet::open(&mount, name, "r+").await;
                let moved = format!("{name}-moved");
                if writes_first {
                    writer.does(&["write O"]).await;
                }
                server.disk.sh(&format!("chmod 600 {name}; mv {name} {moved}")).await.bytes();
                until((caching, &moved), async || mount.has(&moved) && !mount.has(name)).await;
                writer.does(&["write O", "close"]).await;
                mount.proxy.sync().await.unwrap();
                server.disk.assert_holds(&moved, "Old");
                mount.proxy.assert_kept(&[]).await;
            }
        }
    });
}

#[test]
fn number_stays_if_the_kernel_forgets_a_file_whose_write_is_delayed() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Delayed).await;
        server.disk.write("f", "old");
        let mut file = a.open("f", "r+").unwrap();
        // The kernel forgets it at the close, since it has no name for it.
        b.rename("f", "g");
        let number = file.metadata().unwrap().ino();
        file.write_all(b"O").unwrap();
        drop(file);
        a.proxy.sync().await.unwrap();
        assert_eq!(a.stat("g").ino(), number);
    });
}

/// Further into a file than the server hashes at an open.
const FAR: u64 = 70 * MIB as u64;

/// The file has its own name at [`FAR`].
async fn make_large(server: &Server, mount: &Mount, name: &str) {
    server.disk.write(name, "old");
    server.disk.open(name, "r+").unwrap().write_all_at(name.as_bytes(), FAR).unwrap();
    server.until_settled(name).await;
    until("the mount sees it", async || mount.has(name) && mount.stat(name).len() > FAR).await;
}

fn three_bytes(file: &File, at: u64) -> Result<String, ErrorKind> {
    let mut bytes = [0; 3];
    file.read_exact_at(&mut bytes, at).map_err(|error| error.kind())?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

async fn count_kept(mount: &Mount) -> usize {
    mount.proxy.run("conflicts").await.text().lines().filter(|line| line.ends_with("/f")).count()
}

#[test]
fn large_file_is_read_and_written_on_after_a_program_has_changed_its_attributes() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        // The last two open the file for writing, so what a publish replaces after them is kept.
        let changes = [
            ("chmod 600 f", 0),
            ("ln f g; rm g", 0),
            ("touch -c f", 0),
            ("touch f", 1),
            ("touch -d 2001-01-01 f; touch f", 2),
        ];
        for (index, (change, kept)) in (0..).zip(changes) {
            let name = format!("{index}/f");
            make_large(&server, &mount, &name).await;
            let mut file = mount.open(&name, "r+").unwrap();
            server.disk.sh(&format!("cd {index}; {change}")).await.bytes();
            assert_eq!(three_bytes(&file, FAR), Ok(name.clone()), "{change}");

            file.write_all(b"new").unwrap();
            server.disk.sh(&format!("cd {index}; {change}")).await.bytes();
            file.sync_all().unwrap();
            let published = server.disk.open(&name, "r").unwrap();
            assert_eq!([0, FAR].map(|at| three_bytes(&published, at).unwrap()), ["new", &name]);
            assert_eq!(count_kept(&mount).await, kept, "{change}");
        }
    });
}

#[test]
fn touch_hides_no_edit_of_a_large_file_from_its_reader() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        let edits: [&[&str]; 4] = [
            &["write x", "close"],
            &["map w", "poke x"],
            &["map w", "poke x", "unmap", "close"],
            &["map w", "poke x", "unmap", "chmod", "close"],
        ];
        for (index, edit) in (0..).zip(edits) {
            let name = format!("{index}/f");
            make_large(&server, &mount, &name).await;
            let file = mount.open(&name, "r").unwrap();
            assert_eq!(three_bytes(&file, 0).unwrap(), "old");
            let mut editor = Puppet::open(&server.disk, &name, "r+").await;
            editor.does(edit).await;
            server.disk.sh(&format!("touch {name}")).await.bytes();
            assert_eq!(three_bytes(&file, FAR), Err(ErrorKind::StaleNetworkFileHandle), "{edit:?}");
            let start = || three_bytes(&mount.open(&name, "r").unwrap(), 0).unwrap();
            until("the next open sees it", async || start() == "xld").await;
        }
    });
}

#[test]
fn new_modes_around_a_mapped_edit_hide_it_from_no_reader_and_no_publish() {
    isolated(async {
        for caching in [Caching::Lease, Caching::Check] {
            let (server, [mount]) = Mount::several(caching).await;
            let edit = async |name: &str, steps: &[&str]| {
                server.disk.sh(&format!("chmod 664 {name}")).await.bytes();
                let mut editor = Puppet::open(&server.disk, name, "r+").await;
                editor.does(steps).await;
                server.disk.sh(&format!("chmod 644 {name}")).await.bytes();
            };
            // It puts back the byte that it found, so no hash gives it away.
            make_large(&server, &mount, "read/f").await;
            let reader = mount.open("read/f", "r").unwrap();
            edit("read/f", &["map w", "poke o", "unmap", "close"]).await;
            assert_eq!(three_bytes(&reader, FAR), Err(ErrorKind::StaleNetworkFileHandle));

            make_large(&server, &mount, "written/f").await;
            let mut writer = Puppet::open(&mount, "written/f", "r+").await;
            writer.does(&["write new"]).await;
            edit("written/f", &["map w", "poke o", "unmap", "chmod", "close"]).await;
            writer.does(&["close"]).await;
            assert_eq!(count_kept(&mount).await, 1, "{caching:?}");
        }
    });
}
