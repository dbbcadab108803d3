//! Hard links, and which names share an edit.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use rustix::io::Errno;

use super::{in_each_mode, rpcs_of, views};
use crate::harness::*;

#[track_caller]
pub(super) fn assert_linked(folder: &Folder, names: &[&str], content: impl AsRef<[u8]>) {
    for name in names {
        folder.assert_holds(name, &content);
        let (found, first) = (folder.stat(name), folder.stat(names[0]));
        assert_eq!((found.ino(), found.nlink()), (first.ino(), names.len() as u64), "{name}");
    }
}

#[test]
fn change_through_one_name_shows_through_the_others_in_any_store() {
    in_each_mode(async |server, here, there| {
        here.sh("mkdir d e; printf one > a; ln a d/b; ln d/b e/c").await.bytes();
        let names = ["a", "d/b", "e/c"];
        for (mount, script, content) in [
            (here, "printf two > d/b", "two"),
            (there, "printf ' more' >> e/c", "two more"),
            (here, "printf T | dd of=a conv=notrunc status=none", "Two more"),
            (there, "truncate -s 1 d/b; chmod 600 a", "T"),
        ] {
            mount.sh(script).await.bytes();
            for folder in [here, there] {
                assert_linked(folder, &names, content);
            }
        }
        here.sh("mv d moved; rm a; printf last > moved/b").await.bytes();
        for folder in views(server, here, there).await {
            assert_linked(folder, &["moved/b", "e/c"], "last");
            assert_eq!(folder.mode("e/c"), 0o600);
        }
        // An editor's save gives one name a new file.
        here.sh("printf new > e/saved; mv e/saved e/c").await.bytes();
        for folder in views(server, here, there).await {
            assert_linked(folder, &["moved/b"], "last");
            assert_linked(folder, &["e/c"], "new");
        }
    });
}

#[test]
fn open_file_goes_on_under_its_other_name_in_any_store() {
    in_each_mode(async |server, here, there| {
        let mut file = here.open("first", "w").unwrap();
        file.write_all(b"before").unwrap();
        fs::hard_link(here.path("first"), here.path("second")).unwrap();
        file.write_all(b" between").unwrap();
        here.assert_holds("second", "before between");
        here.remove("first");
        file.write_all(b" after").unwrap();
        drop(file);
        for folder in views(server, here, there).await {
            assert_eq!(folder.names(), ["second"]);
            assert_linked(folder, &["second"], "before between after");
        }
    });
}

#[test]
fn links_that_cannot_be_made_are_refused_in_any_store() {
    in_each_mode(async |_, here, _| {
        here.sh("mkdir d; touch f g").await.bytes();
        let link = |from, to| refusal(fs::hard_link(here.path(from), here.path(to)));
        assert_eq!(link("d", "e"), Errno::PERM);
        assert_eq!(link("f", "g"), Errno::EXIST);
        assert_eq!(link("absent", "h"), Errno::NOENT);
        assert_eq!(link("f", "absent/h"), Errno::NOENT);
    });
}

#[test]
fn file_with_more_names_than_a_proxy_follows_is_edited_under_all_in_any_store() {
    in_each_mode(async |_, here, there| {
        let names = Vec::from_iter((0..40).map(|index| index.to_string()));
        here.write("0", "old");
        names[1..].iter().for_each(|name| fs::hard_link(here.path("0"), here.path(name)).unwrap());
        let names = Vec::from_iter(names.iter().map(String::as_str));
        [here, there].iter().for_each(|folder| assert_linked(folder, &names, "old"));
        here.write("20", "new");
        [here, there].iter().for_each(|folder| assert_linked(folder, &names, "new"));
    });
}

#[test]
fn link_that_a_backup_has_made_keeps_the_old_content() {
    in_each_mode(async |server, here, there| {
        here.sh("echo old > a; ln a b").await.bytes();
        here.proxy.sync().await.unwrap();
        server.disk.sh("ln a backup").await.bytes();
        until("the link shows", async || here.has("backup") && there.has("backup")).await;
        here.sh("echo more >> a; echo last >> b").await.bytes();
        for folder in views(server, here, there).await {
            assert_linked(folder, &["a", "b"], "old\nmore\nlast\n");
            folder.assert_holds("backup", "old\n");
        }
        assert_eq!(server.disk.stat("backup").nlink(), 1);
    });
}

#[tokio::test]
async fn links_stay_together_after_a_restart_and_a_move_behind_the_servers_back() {
    let (mut server, proxy) = pair().await;
    server.disk.write("d/a", "old");
    server.disk.mkdir("e");
    proxy.hard_link("d/a", "e/b").await.unwrap();
    server.daemon.kill().await;
    server.disk.rename("e", "elsewhere");
    server.daemon.start_again().await;
    proxy.until_reachable().await;
    proxy.write("d/a", "new").await.unwrap();
    assert_linked(&server.disk, &["d/a", "elsewhere/b"], "new");
}

#[tokio::test]
async fn swap_that_a_kill_cuts_short_is_finished_for_all_names() {
    let (mut server, proxy) = pair().await;
    ["d", "e", "f"].iter().for_each(|name| server.disk.mkdir(name));
    proxy.write("d/a", "old").await.unwrap();
    proxy.hard_link("d/a", "e/a").await.unwrap();
    proxy.hard_link("d/a", "f/a").await.unwrap();
    let middle = server.disk.path("e");
    let Some(killer) =
        strace(&["-e", "inject=/^renameat:error=EIO:signal=KILL", "-P", middle.to_str().unwrap()])
    else {
        return;
    };
    server.daemon.stop().await;
    server.daemon.set_wrapper(killer);
    server.daemon.start_again().await;
    let writer = Proxy::start(server.address()).await;
    tokio::select! {
        written = writer.write("d/a", "new") => panic!("{written:?}"),
        _ = server.daemon.ended() => drop(writer),
    }
    server.disk.assert_holds("d/a", "new");
    server.disk.assert_holds("e/a", "old");
    server.daemon.set_wrapper(Vec::new());
    server.daemon.start_again().await;
    assert_linked(&server.disk, &["d/a", "e/a", "f/a"], "new");
}

#[test]
fn delayed_links_wait_for_no_server_and_outlive_a_kill_in_any_store() {
    isolated(async {
        let server = Server::with_term(TERM).await;
        let mut mount = Mount::with(Caching::Delayed, server.address(), &[]).await;
        mount
            .sh("mkdir -p top/store; echo package > top/store/a; echo other > top/store/b")
            .await
            .bytes();
        let script = "cd top; cp -al store copy; echo edit >> copy/a; rm store/b; mkfifo pipe";
        assert_eq!(rpcs_of(&mount, script).await, 0);
        mount.proxy.daemon.kill().await;
        mount.proxy.start_again().await;
        assert_eq!(mount.proxy.sync().await.unwrap(), []);
        let other = Mount::start(server.address()).await;
        assert_linked(&other, &["top/store/a", "top/copy/a"], "package\nedit\n");
        assert_linked(&other, &["top/copy/b"], "other\n");
        other.sh("test -p top/pipe").await.bytes();
    });
}

#[test]
fn local_clone_shares_its_objects_in_any_store() {
    in_each_mode(async |_, here, there| {
        let script = "git init -q one; cd one; echo soup > menu; git add menu
            git -c user.name=A -c user.email=a@example.com commit -qm first
            cd ..; git clone -q --local one two";
        here.sh(script).await.bytes();
        let counts = "find two/.git/objects -type f -printf '%n\n' | sort -u; git -C two fsck";
        assert_eq!(there.sh(counts).await.text(), "2\n");
    });
}

#[test]
fn unpublished_writes_reach_a_name_that_another_mount_has_added_in_any_store() {
    in_each_mode(async |server, here, there| {
        here.write("a", "old");
        let mut file = here.open("a", "r+").unwrap();
        file.write_all(b"new").unwrap();
        fs::hard_link(there.path("a"), there.path("b")).unwrap();
        here.remove("a");
        file.write_all(b"er").unwrap();
        drop(file);
        for folder in views(server, here, there).await {
            assert_linked(folder, &["b"], "newer");
        }
    });
}

#[test]
fn name_in_a_closed_directory_stops_writes_at_their_open_and_nothing_else() {
    isolated(async {
        for caching in [Caching::Lease, Caching::Delayed] {
            let Some(server) = Server::unprivileged().await else { return };
            let (here, there) = (
                Mount::with(caching, server.address(), &[]).await,
                Mount::start(server.address()).await,
            );
            here.sh("mkdir a b; printf old > a/f; ln a/f b/f").await.bytes();
            for mode in [0o555, 0] {
                here.chmod("b", mode);
                assert_eq!(there.sh("ls a; cat a/f").await.text(), "f\nold");
                for mount in [&here, &there] {
                    assert_eq!(refusal(mount.open("a/f", "w")), Errno::ACCESS);
                }
            }
            here.sh("rm a/f; chmod 755 b; printf new > b/f").await.bytes();
            assert_linked(&there, &["b/f"], "new");
        }
    });
}

#[tokio::test]
async fn of_two_exclusive_sessions_on_different_names_one_publishes_in_any_store() {
    for caching in Caching::ALL {
        let server = Server::with_term(ENDLESS).await;
        let (here, there) = (
            caching.start(server.address(), "here").await,
            caching.start(server.address(), "there").await,
        );
        here.write("a", "0").await.unwrap();
        here.hard_link("a", "b").await.unwrap();
        for other in [&here, &there] {
            let before = here.read("a").await.unwrap();
            let mut first = here.open_with("a", &exclusive("a")).await.unwrap();
            let mut second = other.open_with("b", &exclusive("a")).await.unwrap();
            write_at(&mut first, 0, b"+").await;
            write_at(&mut second, 0, b"+").await;
            let close = async |mut file: larder_client::File| errno(file.close().await);
            let mut closed: [_; 2] =
                promptly(async { tokio::join!(close(first), close(second)) }).await.into();
            closed.sort_unstable();
            assert_eq!(closed, ["ESTALE", "ok"], "{caching:?}");
            there.assert_reads("b", [&before[..], b"+"].concat()).await;
        }
    }
}
