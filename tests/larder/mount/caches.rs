//! The kernel's caches of pages, attributes, names and absent names: used, and taken back in time.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirEntryExt, MetadataExt};

use super::content;
use crate::harness::*;

const NAMES: [&str; 8] = ["d", "d/e", "d/e/f", "d/e/new", "d/link", "moved", "moved/e/f", "top"];

fn plant(folder: &Folder) {
    folder.write("d/e/f", "first");
    folder.write("top", "top");
    folder.symlink("e/f", "d/link");
}

/// What stat and open say of each name. It lists nothing, since a listing refreshes the kernel.
fn view(folder: &Folder) -> Vec<String> {
    let describe = |name| {
        let found = fs::symlink_metadata(folder.path(name)).map_err(|error| error.kind());
        let found = found.map(|found| (found.mode(), found.len(), found.modified().unwrap()));
        let text = fs::read_to_string(folder.path(name)).map_err(|error| error.kind());
        format!("{name}: {found:?} {text:?}")
    };
    NAMES.map(describe).into()
}

const CHANGES: [&str; 11] = [
    "printf again > d/e/f",
    "echo more >> d/e/f",
    "chmod 600 d/e/f",
    "touch -d @1000000000.5 d/e/f",
    "echo new > d/e/new",
    "rm d/e/new",
    "chmod 700 d/e",
    "ln -sfn ../top d/link",
    "mv d moved",
    "mkdir -p d/e/f",
    "rm -r moved; mv top moved",
];

#[test]
fn warm_tree_is_read_without_a_request_to_the_server() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        plant(&server.disk);
        (0..100).for_each(|index| server.disk.write(format!("many/{index}"), noise(index, KIB)));
        server.disk.write("large", noise(0, LARGE));
        server.until_settled("large").await;
        let mount = Mount::start(server.address()).await;
        let look = |folder: &Folder| (folder.tree(), view(folder));
        let expected = look(&server.disk);
        assert_eq!(look(&mount), expected);
        assert_eq!(mount.proxy.without_rpcs("a warm tree", async { look(&mount) }).await, expected);
    });
}

#[test]
fn kernel_answers_warm_calls_while_the_mount_process_is_frozen() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        plant(&server.disk);
        server.until_settled("d/e/f").await;
        let mount = Mount::start(server.address()).await;
        view(&mount);
        // The pages were read through another descriptor, and must have outlived it.
        let file = mount.open("d/e/f", "r").unwrap();
        let [link, absent] = ["d/link", "d/e/new"].map(|name| mount.path(name));
        fs::metadata(&link).unwrap();
        mount.proxy.daemon.freeze().await;
        let calls = move || (fs::metadata(link).unwrap().len(), absent.exists(), content(&file));
        let answers = promptly(tokio::task::spawn_blocking(calls)).await.unwrap();
        assert_eq!(answers, (5, false, b"first".to_vec()));
    });
}

#[test]
fn every_change_by_another_mount_shows_at_once() {
    isolated(async {
        for (caching, flags) in
            [(Caching::Lease, &[][..]), (Caching::Check, &[]), (Caching::Lease, OLDEST_KERNEL)]
        {
            let (server, [a, b]) = Mount::several_with(caching, flags).await;
            plant(&a);
            for change in CHANGES {
                view(&b);
                a.sh(change).await.bytes();
                assert_eq!(view(&b), view(&server.disk), "{caching:?} after {change}");
                assert_eq!(view(&a), view(&server.disk), "{caching:?} after its own {change}");
            }
        }
    });
}

#[test]
fn every_direct_edit_shows_without_waiting_out_the_lease() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        plant(&server.disk);
        for change in CHANGES {
            view(&mount);
            server.disk.sh(change).await.bytes();
            until(change, async || view(&mount) == view(&server.disk)).await;
        }
    });
}

#[test]
fn rewrite_that_keeps_size_and_mtime_replaces_the_cached_pages() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Check).await;
        server.disk.write("f", "00");
        let time = server.disk.stat("f").modified().unwrap();
        for text in (10..60).map(|round| round.to_string()) {
            server.disk.edit("f", 0, text.as_bytes());
            server.disk.set_modified("f", time);
            mount.assert_holds("f", text);
        }
    });
}

#[test]
fn changes_through_the_mounts_own_socket_show_at_once() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [mount]) = Mount::several(caching).await;
            let run = async |line, input: &str| {
                mount.proxy.run_with_input(line, input.as_bytes()).await.text()
            };
            assert!(!mount.has("f") && !mount.has("d"));
            for text in ["one", "other"] {
                run("put - f", text).await;
                assert_eq!(mount.stat("f").len(), text.len() as u64, "{caching:?}");
                mount.assert_holds("f", text);
            }
            run("mkdir d", "").await;
            assert!(mount.has("d") && !mount.has("d/g"));
            run("mv f d/g", "").await;
            assert!(!mount.has("f"));
            mount.edit("d/g", 0, b"O");
            assert_eq!(run("cat d/g", "").await, "Other");
            run("rm -r d", "").await;
            assert!(!mount.has("d/g") && !mount.has("d"));
            assert!(mount.proxy.run("stats --json").await.json()["server_rpcs"].as_u64() > Some(0));
        }
    });
}

#[test]
fn changes_missed_while_the_lease_was_lost_show_afterwards() {
    isolated(async {
        let server = Server::with_term(TERM).await;
        plant(&server.disk);
        let relay = Relay::start(server.address()).await;
        let a = Mount::start(server.address()).await;
        let b = Mount::with(Caching::Lease, relay.address(), &["--timeout", "500ms"]).await;
        view(&b);
        relay.stall();
        // This returns once the lease of the mount that hears nothing has run out.
        a.sh("printf again > d/e/f; echo new > d/e/new; rm top").await.bytes();
        for name in ["d/e/f", "d/e/new", "top"] {
            assert_eq!(
                refusal(fs::metadata(b.path(name))),
                rustix::io::Errno::HOSTUNREACH,
                "{name}"
            );
        }
        relay.cut();
        relay.mend();
        b.proxy.until_lease_held(true).await;
        assert_eq!(view(&b), view(&server.disk));
    });
}

#[test]
fn working_directory_survives_changes_around_it() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        plant(&a);
        let other = b.path("d").display().to_string();
        let script =
            format!("cd d/e; chmod 750 '{other}'; echo new > '{other}/e/new'; cat new; env pwd -P");
        assert_eq!(a.sh(&script).await.text(), format!("new\n{}\n", a.path("d/e").display()));
    });
}

#[test]
fn change_that_crosses_a_rename_of_its_directory_follows_that() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.mkdir("old/work");
        let mount = Mount::start(server.address()).await;
        let directory = fs::File::open(mount.path("old/work")).unwrap();
        let new = format!("/proc/self/fd/{}/new", directory.as_raw_fd());
        assert!(!fs::exists(&new).unwrap());

        server.daemon.freeze().await;
        server.disk.rename("old", "moved");
        let before = mount.proxy.counts().await.server_rpcs;
        let making = tokio::task::spawn_blocking(move || fs::create_dir(new));
        until("it is sent", async || mount.proxy.counts().await.server_rpcs > before).await;
        server.daemon.thaw();
        promptly(making).await.unwrap().unwrap();
        assert!(server.disk.has("moved/work/new"));
        let shown = || fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd())).unwrap();
        until("the kernel has its new name", async || shown() == mount.path("moved/work")).await;
    });
}

#[test]
fn listing_brings_up_to_date_a_directory_that_was_edited_before_anybody_read_in_it() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.mkdir("d");
        // So that the edit comes in a later tick of the clock.
        server.disk.write("f", "");
        server.until_settled("f").await;
        let mount = Mount::start(server.address()).await;
        let state =
            |folder: &Folder| (folder.stat("d").nlink(), folder.stat("d").modified().unwrap());
        assert_eq!(state(&mount), state(&server.disk));
        server.disk.mkdir("d/new");
        assert_eq!(mount.sh("ls d").await.text(), "new\n");
        until("the new attributes", async || state(&mount) == state(&server.disk)).await;
    });
}

#[test]
fn inode_numbers_are_distinct_and_outlast_the_kernels_memory_of_them() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        plant(&server.disk);
        let relay = Relay::start(server.address()).await;
        let mount = Mount::start(relay.address()).await;
        mount.write("own", "written here");
        mount.mkdir("own-directory");
        let names = ["d", "d/e", "d/e/f", "d/link", "top", "own", "own-directory"];
        let numbers = || names.map(|name| mount.stat(name).ino());
        let before = numbers();
        assert_eq!(std::collections::HashSet::from(before).len(), names.len());
        for entry in fs::read_dir(mount.path("")).unwrap().map(Result::unwrap) {
            assert_eq!(entry.ino(), mount.stat(entry.file_name()).ino(), "{entry:?}");
        }

        mount.write("d/e/neighbour", "text");
        assert_eq!(numbers(), before, "after a change beside them");
        relay.cut();
        mount.proxy.until_lease_held(false).await;
        relay.mend();
        mount.proxy.until_lease_held(true).await;
        assert_eq!(numbers(), before, "after a lost lease");
        if is_root() {
            // A remount makes the kernel forget every unused node of this mount, and of no other.
            let flags = rustix::mount::MountFlags::NOATIME;
            rustix::mount::mount_remount(mount.path(""), flags, "").unwrap();
            assert_eq!(numbers(), before, "after the kernel forgot them");
        }
    });
}

#[test]
fn inode_number_follows_a_file_through_its_own_mounts_changes() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [mount]) = Mount::several(caching).await;
            let number = mount.open("f", "w").unwrap().metadata().unwrap().ino();
            mount.write("f", "text");
            mount.proxy.run("sync").await.bytes();
            assert_eq!(mount.stat("f").ino(), number, "{caching:?}");
            mount.chmod("f", 0o600);
            mount.rename("f", "g");
            assert_eq!(mount.stat("g").ino(), number, "{caching:?}");
        }
    });
}
