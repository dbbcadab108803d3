//! Programs that use the export directly lose nothing to Larder, and share locks with its mounts.

mod locks;
mod not_owner;
mod turns;

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use larder_fcntl::Mode;
use larder_proto::wire::Claim;
use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Own, Request, hello::Role};

use crate::harness::*;

const KINDS: [&str; 2] = ["flock", "fcntl"];

/// A program that logs to `f` through one descriptor.
fn job(server: &Server) -> File {
    server.disk.open("f", "a").unwrap()
}

/// Whether a process is waiting for a lock or a lease on this file to end.
fn is_awaited(server: &Server, name: &str) -> bool {
    let inode = format!(":{} ", server.disk.stat(name).ino());
    let locks = std::fs::read_to_string("/proc/locks").unwrap();
    let mut on_it = locks.lines().filter(|line| line.contains(&inode));
    on_it.any(|line| line.contains("->") || line.contains("BREAKING"))
}

/// What a new reader on the server gets when it asks for a shared lock of each kind.
async fn on_server(server: &Server, name: &str) -> Vec<String> {
    let mut program = Puppet::open(&server.disk, name, "r").await;
    let mut answers = Vec::new();
    for kind in KINDS {
        answers.push(program.ask(&format!("{kind} shared")).await);
    }
    program.kill().await;
    answers
}

/// Nobody waits for a release to reach the server.
async fn until_free(server: &Server, name: &str) {
    until("the lock is free", async || on_server(server, name).await == ["ok"; 2]).await;
}

async fn append(proxy: &Proxy, text: &str) {
    proxy.draft("f", &mode("a"), text).await.close().await.unwrap();
}

async fn kept(proxy: &Proxy) -> Vec<String> {
    proxy.kept().await.into_iter().map(|[_, _, content]| content).collect()
}

/// Returns a program that has `f` open, so that the mount's save of "mine" over "old" has to wait.
async fn hold_up_a_save(server: &Server, mount: &Mount, caching: Caching) -> Puppet {
    server.disk.write("f", "old");
    let program = Puppet::open(&server.disk, "f", "r+").await;
    let mut writer = Puppet::open(mount, "f", "w").await;
    writer.does(&["write mine"]).await;
    assert_eq!(writer.ask("close").await, close_beside_a_program(caching));
    program
}

fn close_beside_a_program(caching: Caching) -> &'static str {
    if caching == Caching::Delayed { "ok" } else { "EBUSY" }
}

#[test]
fn job_and_mount_both_append_to_one_log() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mount]) = Mount::several(caching).await;
            let mut job = job(&server);
            job.write_all(b"one\n").unwrap();
            mount.sh("echo note >> f").await.bytes();
            if caching == Caching::Delayed {
                mount.proxy.sync().await.unwrap();
            }
            job.write_all(b"two\n").unwrap();
            let mut writer = mount.open("f", "a").unwrap();
            for line in ["three\n", "four\n"] {
                writer.write_all(b"again\n").unwrap();
                job.write_all(line.as_bytes()).unwrap();
                writer.sync_all().unwrap();
            }
            drop((writer, job));

            let all = "one\nnote\ntwo\nthree\nagain\nfour\nagain\n";
            server.disk.assert_holds("f", all);
            assert_eq!(mount.proxy.conflicts().await.unwrap(), [], "{caching:?}");
            until("the mount shows every line", async || {
                std::fs::read(mount.path("f")).unwrap() == all.as_bytes()
            })
            .await;
        }
    });
}

#[tokio::test]
async fn append_to_a_large_growing_log_sends_only_itself() {
    let (server, proxy) = pair().await;
    let (mut job, old) = (job(&server), noise(1, LARGE));
    job.write_all(&old).unwrap();
    let mut session = proxy.draft("f", &mode("a"), "note\n").await;
    job.write_all(b"line\n").unwrap();
    session.close().await.unwrap();
    job.write_all(b"last\n").unwrap();

    let counts = proxy.counts().await;
    assert!(counts.bytes_from_server + counts.bytes_to_server < SMALL as u64, "{counts:?}");
    let all = [&old[..], b"line\nnote\nlast\n"].concat();
    server.disk.assert_holds("f", &all);
    proxy.assert_reads("f", &all).await;
}

#[tokio::test]
async fn reader_of_a_large_log_keeps_its_version_through_real_appends_and_a_swap() {
    let (server, proxy) = pair().await;
    let old = noise(1, 100 * MIB);
    server.disk.write("f", &old);
    server.until_settled("f").await;
    let (job, inode) = (job(&server), server.disk.stat("f").ino());
    let reader = Proxy::with(server.address(), 4 * MIB, &[]).await;
    let mut file = reader.session("f", "r").await;
    append(&proxy, "one").await;
    append(&proxy, "two").await;
    assert_eq!(server.disk.stat("f").ino(), inode);
    assert_same(&read_at(&mut file, 40 * MIB, 9).await.unwrap(), &old[40 * MIB..][..9], "appended");
    drop(job);
    proxy.write("f", "new").await.unwrap();
    assert_same(&read_at(&mut file, 70 * MIB, 9).await.unwrap(), &old[70 * MIB..][..9], "swapped");
}

#[tokio::test]
async fn delayed_append_joins_the_lines_of_a_job_that_came_and_went() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("f", "old\n");
    let mut proxy = Caching::Delayed.start(server.address(), "a").await;
    append(&proxy, "first\n").await;
    append(&proxy, "second\n").await;
    assert_eq!(proxy.counts().await.unsent_files, 1);
    proxy.daemon.kill().await;
    job(&server).write_all(b"job\n").unwrap();

    proxy.start_again().await;
    assert_eq!(proxy.sync().await.unwrap(), []);
    server.disk.assert_holds("f", "old\njob\nfirst\nsecond\n");
}

#[tokio::test]
async fn append_to_a_file_that_nobody_has_open_leaves_its_other_link_alone() {
    for size in [KIB, LARGE] {
        let (server, proxy) = pair().await;
        let old = noise(1, size);
        server.disk.write("f", &old);
        proxy.assert_reads("f", &old).await;
        let mut session = proxy.draft("f", &mode("a"), "note").await;
        std::fs::hard_link(server.disk.path("f"), server.disk.path("backup")).unwrap();
        session.close().await.unwrap();
        server.disk.assert_holds("f", [&old[..], b"note"].concat());
        server.disk.assert_holds("backup", &old);
    }
}

#[tokio::test]
async fn append_applies_once_if_the_server_dies_before_its_reply() {
    let deadly = |home: &Sandbox| {
        let only = home.path("export/f");
        strace(&["-e", "inject=fsync:signal=KILL", "-P", only.to_str().unwrap()])
    };
    let Some(mut server) = Server::behind(deadly).await else { return };
    let (proxy, mut job) = (Proxy::start(server.address()).await, job(&server));
    job.write_all(b"one\n").unwrap();
    let restart = async {
        assert_eq!(server.daemon.ended().await.code(), None, "it was not killed");
        job.write_all(b"two\n").unwrap();
        server.daemon.set_wrapper(Vec::new());
        server.daemon.start_again().await;
    };
    tokio::join!(append(&proxy, "note\n"), restart);
    server.daemon.sees("export").assert_holds("f", "one\nnote\ntwo\n");
}

#[tokio::test]
async fn any_other_close_is_busy_and_keeps_its_data_until_the_program_is_done() {
    for (caching, letters) in [(Caching::Check, "w"), (Caching::Lease, "r+")] {
        let server = Server::with_term(ENDLESS).await;
        let proxy = caching.start(server.address(), "a").await;
        let mut job = job(&server);
        job.write_all(b"job").unwrap();
        let mut session = proxy.draft("f", &mode(letters), "mine").await;
        let refusal = session.close().await.unwrap_err();
        assert_eq!(refusal.errno_name(), "EBUSY", "{caching:?}");
        assert!(refusal.to_string().contains("a program on the server"), "{refusal}");
        job.write_all(b" goes on").unwrap();
        server.disk.assert_holds("f", "job goes on");

        drop(job);
        session.close().await.unwrap();
        assert_eq!(proxy.sync().await.unwrap(), []);
        server.disk.assert_holds("f", "mine");
        assert_eq!(kept(&proxy).await, ["job goes on"]);
    }
}

#[test]
fn busy_close_on_a_mount_is_sent_once_the_program_is_done() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        let mut program = hold_up_a_save(&server, &mount, Caching::Lease).await;
        assert_eq!(program.ask("read").await, "old");
        server.disk.assert_holds("f", "old");

        program.does(&["close"]).await;
        until("it is sent", async || std::fs::read(server.disk.path("f")).unwrap() == b"mine")
            .await;
    });
}

#[test]
fn save_that_waits_for_a_program_shows_to_its_writer_and_gives_way_to_the_next() {
    isolated(async {
        for caching in [Caching::Lease, Caching::Delayed] {
            let (server, [mount]) = Mount::several(caching).await;
            server.disk.write("f", "old");
            let mut program = Puppet::open(&server.disk, "f", "r+").await;
            for text in ["first", "later"] {
                let mut writer = Puppet::open(&mount, "f", "w").await;
                writer.does(&[&format!("write {text}")]).await;
                assert_eq!(writer.ask("close").await, close_beside_a_program(caching));
                // It has been handed to the journal once this has tried it.
                assert_eq!(mount.proxy.run("sync").await.code, Some(1));
                mount.assert_holds("f", text);
            }

            program.does(&["close"]).await;
            mount.proxy.run("sync").await.text();
            server.disk.assert_holds("f", "later");
            assert_eq!(mount.proxy.conflicts().await.unwrap(), [], "{caching:?}");
        }
    });
}

#[test]
fn waiting_write_stays_when_a_proxy_asks_in_vain_to_delay_its_own() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        let mut program = hold_up_a_save(&server, &mount, Caching::Lease).await;
        // This proxy never gives anything back, so whatever the server grants it stands.
        let mut other = RawLease::new(&server, 7, Role::Delays).await;
        let claim = Some(Claim { path: "f".into(), token: 11, may_delay: true, lock: None });
        other.send(Request::Own(Own { claim, ..Own::default() }));
        while !matches!(other.next().await, Reply::Owned(_) | Reply::Refused(_)) {}
        assert_eq!(mount.proxy.run("sync").await.code, Some(1));
        assert_eq!(kept(&mount.proxy).await, [""; 0]);

        program.does(&["close"]).await;
        mount.proxy.run("sync").await.text();
        server.disk.assert_holds("f", "mine");
    });
}

#[tokio::test]
async fn readers_and_the_servers_own_descriptors_hold_up_no_close() {
    let (server, proxy) = pair().await;
    server.disk.write("f", noise(0, LARGE));
    let _readers = (server.disk.open("f", "r").unwrap(), proxy.session("f", "r").await);
    for round in 0..20 {
        proxy.write("f", round.to_string()).await.unwrap();
    }
    assert_eq!(kept(&proxy).await, [""; 0]);
    assert_eq!(server.daemon.sees("state/larder-state-v1/replaced").names(), [""; 0]);
}

#[tokio::test]
async fn program_that_opens_a_file_during_its_swap_loses_nothing() {
    let slow = |_: &Sandbox| strace(&["-e", "inject=/^rename:delay_enter=1s"]);
    let Some(server) = Server::behind(slow).await else { return };
    let proxy = Proxy::start(server.address()).await;
    server.disk.write("f", "old ");
    let (replaced, path) =
        (server.daemon.sees("state/larder-state-v1/replaced"), server.disk.path("f"));
    let program = async {
        let is_swapping =
            || !replaced.names().is_empty() || std::fs::read(&path).unwrap() == b"new ";
        until("the swap has begun", async || is_swapping()).await;
        let path = path.clone();
        let open = move || File::options().append(true).open(path);
        tokio::task::spawn_blocking(open).await.unwrap().unwrap()
    };
    let (written, mut late) = tokio::join!(proxy.write("f", "new "), program);
    written.unwrap();
    late.write_all(b"line").unwrap();

    let found = (std::fs::read_to_string(path).unwrap(), kept(&proxy).await);
    let during = ("new ".to_owned(), vec!["old line".to_owned()]);
    assert!(found == during || found == ("new line".to_owned(), Vec::new()), "{found:?}");
}

#[test]
fn append_whose_close_failed_after_it_arrived_is_not_sent_again() {
    let slow = |home: &Sandbox| {
        let only = home.path("export/f");
        strace(&["-e", "inject=fsync:delay_enter=500ms", "-P", only.to_str().unwrap()])
    };
    isolated(async {
        let Some(server) = Server::behind(slow).await else { return };
        let relay = Relay::start(server.address()).await;
        let mount = Mount::with(Caching::Check, relay.address(), &["--timeout", "1s"]).await;
        let _job = job(&server);
        let mut writer = Puppet::open(&mount, "f", "a").await;
        writer.does(&["write note"]).await;
        let cut = async {
            until("it has arrived", async || server.disk.stat("f").len() > 0).await;
            relay.pause();
        };
        tokio::join!(writer.ask("close"), cut);
        relay.mend();
        until("all is sent", async || mount.proxy.sync().await.is_ok_and(|it| it.is_empty())).await;
        server.disk.assert_holds("f", "note");
    });
}

#[tokio::test]
async fn line_that_a_program_adds_while_a_close_is_under_way_is_not_lost() {
    let (server, proxy) = pair().await;
    for (letters, expected) in [("a", "old job mine"), ("w", "mine")] {
        server.disk.write("f", "old ");
        let mut session = proxy.draft("f", &mode(letters), "mine").await;
        // This lease holds the server up once it has judged the file, and opens it.
        let mut job = job(&server);
        until("it is leased", async || larder_fcntl::try_lease(&job, Mode::Write).unwrap()).await;
        let program = async {
            until("the server waits", async || is_awaited(&server, "f")).await;
            job.write_all(b"job ").unwrap();
            drop(job);
        };
        tokio::join!(session.close(), program).0.unwrap();
        server.disk.assert_holds("f", expected);
    }
    assert_eq!(kept(&proxy).await, ["old job "]);
}

#[test]
fn short_appends_from_both_sides_each_arrive_once() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Check).await;
        server.disk.write("f", "");
        let stop = server.daemon.home.path("stop");
        let there = format!(
            "i=0; until [ -e {stop:?} ]; do i=$((i + 1)); echo there $i >> f; sleep 0.002; done; echo $i"
        );
        let here =
            format!("trap 'touch {stop:?}' EXIT; for i in $(seq 40); do echo here $i >> f; done");
        let (there, here) = tokio::join!(server.disk.sh(&there), mount.sh(&here));
        here.bytes();
        let count: usize = there.text().trim().parse().unwrap();

        let log = std::fs::read_to_string(server.disk.path("f")).unwrap();
        let own: Vec<_> = log.lines().filter(|line| line.starts_with("here")).collect();
        assert_eq!(own, Vec::from_iter((1..=40).map(|n| format!("here {n}"))));
        // A line that is written in the very moment of a swap is in a conflict.
        let all = log + &kept(&mount.proxy).await.concat();
        for n in 1..=count {
            assert!(all.contains(&format!("there {n}\n")), "line {n} of {count} is lost");
        }
    });
}
