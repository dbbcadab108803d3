//! Several servers in one tree.

use std::path::Path;

use futures::future::join_all;

use crate::harness::*;

/// Servers at `/`, `/far/a` and `/far/a/deep`. Each has a file `f` that holds its number.
pub(crate) struct Forest {
    pub servers: Vec<Server>,
    grafts: [String; 2],
}

impl Forest {
    pub(crate) async fn start() -> Self {
        let servers = join_all([(); 3].map(|()| Server::with_term(ENDLESS))).await;
        servers.iter().enumerate().for_each(|(at, server)| server.disk.write("f", at.to_string()));
        let graft = |top, at: usize| format!("--graft={top}={}", servers[at].address());
        Self { grafts: [graft("/far/a", 1), graft("far/a/deep/", 2)], servers }
    }

    pub(crate) fn flags<'a>(&'a self, more: &[&'a str]) -> Vec<&'a str> {
        [&[&*self.grafts[0], &*self.grafts[1]], more].concat()
    }

    pub(crate) async fn proxy(&self, caching: Caching, more: &[&str]) -> Proxy {
        caching.with(self.servers[0].address(), 16 * MIB, &self.flags(more)).await
    }
}

pub(crate) const FILES: [&str; 3] = ["f", "far/a/f", "far/a/deep/f"];

#[tokio::test]
async fn longest_prefix_wins_and_every_home_is_fresh() {
    let forest = Forest::start().await;
    forest.servers[0].disk.write("far/a/hidden", "");
    forest.servers[0].disk.write("far/ab", "");
    let writer = forest.proxy(Caching::Check, &[]).await;
    let readers = join_all(Caching::ALL.map(|caching| forest.proxy(caching, &[]))).await;
    for (caching, reader) in Caching::ALL.into_iter().zip(&readers) {
        for (path, server) in FILES.into_iter().zip(&forest.servers) {
            for (from, to, text) in [(&writer, reader, "there"), (reader, &writer, "back")] {
                let text = format!("{path} {caching:?} {text}");
                to.read(path).await.unwrap();
                from.write(path, &text).await.unwrap();
                to.assert_reads(path, &text).await;
                server.disk.assert_holds("f", &text);
            }
        }
        for (path, names) in
            [("/", "f\nfar\n"), ("far", "a\nab\n"), ("far/a", "deep\nf\n"), ("far/a/deep", "f\n")]
        {
            assert_eq!(reader.run(&format!("ls {path}")).await.text(), names);
        }
    }
    assert_eq!(forest.servers[1].disk.names(), ["f"]);
}

#[tokio::test]
async fn errors_are_those_of_mount_points_and_name_the_whole_path() {
    let forest = Forest::start().await;
    let proxy = forest.proxy(Caching::Check, &[]).await;
    let found = [
        errno(proxy.rename("f", "far/a/g").await),
        errno(proxy.rename("far/a/deep/f", "far/a/g").await),
        errno(proxy.rename("far/a/deep", "far/a/g").await),
        errno(proxy.rename("far", "near").await),
        errno(proxy.remove_dir("far/a/deep").await),
        errno(proxy.create_dir("far/a").await),
        errno(proxy.read("far").await),
        errno(proxy.rename("far/a/f", "far/a/g").await),
    ];
    assert_eq!(found, ["EXDEV", "EXDEV", "EBUSY", "EBUSY", "EBUSY", "EEXIST", "EISDIR", "ok"]);
    proxy.run("cat far/a/absent").await.assert_fails(1, "far/a/absent: no such file");
}

#[tokio::test]
async fn symlinks_lead_from_one_home_to_another() {
    let forest = Forest::start().await;
    forest.servers[0].disk.symlink("far/a/deep", "down");
    forest.servers[2].disk.symlink("../f", "up");
    for proxy in &join_all(Caching::ALL.map(|caching| forest.proxy(caching, &[]))).await {
        for (path, text) in
            [("down/f", "2"), ("down/up", "1"), ("down/../f", "1"), ("far/a/../../f", "0")]
        {
            proxy.assert_reads(path, text).await;
        }
        proxy.rename("down/f", "far/a/deep/g").await.unwrap();
        proxy.rename("far/a/deep/g", "down/f").await.unwrap();
        assert_eq!(errno(proxy.rename("f", "down/g").await), "EXDEV");
    }
}

#[tokio::test]
async fn one_cache_and_one_bound_cover_all() {
    let forest = Forest::start().await;
    let proxy = forest.proxy(Caching::Check, &[]).await;
    let watch = proxy.watch_disk();
    for server in &forest.servers {
        server.disk.write("f", noise(0, LARGE));
    }
    for path in FILES {
        proxy.assert_reads(path, noise(0, LARGE)).await;
    }
    assert_eq!(proxy.counts().await.bytes_from_server, LARGE as u64);
    let fill = async |(seed, path)| {
        proxy.write(path, noise(seed, 10 * MIB)).await.unwrap();
        proxy.assert_reads(path, noise(seed, 10 * MIB)).await;
    };
    join_all((1..).zip(FILES).map(fill)).await;
    watch.assert_bounded();
}

#[tokio::test]
async fn frozen_server_holds_up_no_other() {
    let forest = Forest::start().await;
    // Were anything to wait for the frozen server, it would outlast the test.
    let proxy = forest.proxy(Caching::Check, &["--timeout", "1h"]).await;
    for (down, server) in forest.servers.iter().enumerate() {
        server.daemon.freeze().await;
        for (_, path) in FILES.into_iter().enumerate().filter(|(at, _)| *at != down) {
            promptly(proxy.write(path, "soup")).await.unwrap();
            promptly(proxy.rename(path, format!("{path}2"))).await.unwrap();
            promptly(proxy.assert_reads(format!("{path}2"), "soup")).await;
            promptly(proxy.read_dir(Path::new(path).parent().unwrap())).await.unwrap();
        }
        server.daemon.thaw();
    }
}

#[tokio::test]
async fn stats_and_conflicts_tell_the_servers_apart() {
    let mut forest = Forest::start().await;
    let proxy = forest.proxy(Caching::Check, &["--timeout", "5s"]).await;
    let mut late = proxy.session("far/a/deep/f", "w").await;
    proxy.write("far/a/deep/f", "first").await.unwrap();
    late.close().await.unwrap();
    forest.servers[0].daemon.stop().await;
    let reach =
        async || proxy.counts().await.servers.iter().map(|it| it.reachable).collect::<Vec<_>>();
    until("one is missed", async || reach().await == [false, true, true]).await;
    assert_eq!(errno(proxy.conflicts().await), "EHOSTUNREACH");
    let kept = proxy.conflicts_under("far/a/deep").await.unwrap();
    assert_eq!(kept[0].path, Path::new("far/a/deep/f"));
    proxy.restore_conflict(&kept[0].id).await.unwrap();
    forest.servers[2].disk.assert_holds("f", "first");
}

#[tokio::test]
async fn unsent_writes_find_their_own_server_when_the_grafts_change() {
    let (root, other) = (Server::with_term(ENDLESS).await, Server::with_term(5 * TERM).await);
    let graft = |top| format!("{top}={}", other.address());
    let mut proxy = Caching::Delayed.with(root.address(), MIB, &["--graft", &graft("/a")]).await;
    proxy.write("f", "for the root").await.unwrap();
    proxy.write("a/f", "for the other").await.unwrap();
    proxy.daemon.kill().await;

    let third = Server::start().await;
    proxy.daemon.set_flag("--graft", &format!("/b={}", third.address()));
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, other.address());
    root.disk.assert_holds("f", "for the root");
    proxy.daemon.kill().await;

    proxy.daemon.set_flag("--graft", &graft("/c"));
    proxy.start_again().await;
    assert_eq!(proxy.sync().await.unwrap(), []);
    other.disk.assert_holds("f", "for the other");
}

#[tokio::test]
async fn grafts_alone_make_a_tree_from_ticket_files() {
    let (own, far, home) =
        (SecureServer::start(&[]).await, SecureServer::start(&[]).await, Sandbox::new());
    home.write("far.ticket", far.ticket("ann").await);
    let by_address = format!("/own={}", own.0.address());
    let flags = ["--graft", "/x/far=far.ticket", "--graft", &by_address];
    let proxy = SecureProxy::launch(home, own.as_its_user(), &flags).await;
    proxy.write("x/far/g", proxy.read("own/f").await.unwrap()).await.unwrap();
    far.0.home.assert_holds("export/g", "soup");
    assert_eq!(proxy.read_dir("/").await.unwrap().collect().await.unwrap().len(), 2);
    assert_eq!(
        [errno(proxy.write("x/g", "").await), errno(proxy.read("g").await)],
        ["EROFS", "ENOENT"]
    );
    for (flags, code, subject) in [
        ("--graft nonsense", 2, "/PATH="),
        ("--graft /a=absent.ticket", 1, "absent.ticket"),
        ("--graft /a=far.ticket --graft a/=far.ticket", 1, "two servers"),
    ] {
        run(&proxy.daemon.home, &format!("proxy {flags}")).await.assert_fails(code, subject);
    }
}

#[tokio::test]
async fn directory_above_a_graft_has_its_servers_mode_and_can_be_made_there() {
    let forest = Forest::start().await;
    forest.servers[0].disk.chmod("", 0o750);
    let proxy = forest.proxy(Caching::Check, &[]).await;
    until("it is known", async || proxy.metadata("/").await.unwrap().mode() == 0o750).await;
    proxy.create_dir_all("far/b").await.unwrap();
    assert!(forest.servers[0].disk.has("far/b"));
}

#[tokio::test]
async fn file_is_not_moved_onto_itself_through_a_second_graft() {
    let server = Server::start().await;
    server.disk.write("f", "soup");
    let proxy =
        Proxy::with(server.address(), MIB, &["--graft", &format!("/again={}", server.address())])
            .await;
    proxy.run("mv f again/f").await.assert_fails(1, "onto itself");
    proxy.run("mv f again/g").await.text();
    assert_eq!(server.disk.names(), ["g"]);
}
