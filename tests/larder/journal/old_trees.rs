//! A mount works in a tree that was on the server before it, as in a local folder.

use std::os::unix::fs::MetadataExt;

use crate::harness::*;

const OLD_TREE: &str = "umask 022; mkdir -p src/deep/er docs empty full/of gone/below still spare
    for name in src/a src/b src/deep/c src/deep/er/d docs/e docs/f full/of/g gone/below/h still/i
    do echo $name > $name; done
    ln -s a src/link; find . -exec touch -h -d @1000000000 {} +";

/// Each kind of change, and some that must fail.
const WORK: &str = "umask 022
    echo new > src/new; echo more >> src/a; sed -i s/src/edited/ src/b
    (set -C; echo lock > docs/lock; ! (echo again > docs/lock) 2>/dev/null)
    mv docs/lock docs/e; mv docs/f src/deep/f; rm src/link; ln -s b src/link
    mkdir -p src/made/below; mv src/deep/er src/made/below; mv -T full empty
    ! rmdir gone 2>/dev/null; ! mkdir still 2>/dev/null; rm -r gone
    chmod 600 still/i; touch -d @1500000000 src/deep/c; chmod 750 src/made
    mkdir still/spot; mv -T spare still/spot
    truncate -s 2 empty/of/g";

const DESCRIBE: &str = "find . -mindepth 1 -printf '%p %y %m %n %l\n' | sort
    echo changed; find . -mindepth 1 -newermt @1600000000 | sort
    echo set; find . -mindepth 1 -newermt @1000000000 ! -newermt @1600000000 -printf '%p %T@\n'
    find . -type f | sort | xargs cat";

#[test]
fn changes_cost_no_rpc_and_show_as_in_a_local_folder() {
    isolated(async {
        let (server, local) = (Server::with_term(ENDLESS).await, Sandbox::new());
        server.disk.sh(OLD_TREE).await.bytes();
        local.sh(OLD_TREE).await.bytes();
        server.until_settled("src/a").await;
        let mount = Mount::with(Caching::Delayed, server.address(), &["--prefetch", "0"]).await;
        // The first change asks for the delegation, and reading needs the server once.
        mount.sh("touch first; rm first").await.bytes();
        assert_eq!(mount.sh(DESCRIBE).await.text(), local.sh(DESCRIBE).await.text());
        let before = server.disk.tree();

        local.sh(WORK).await.bytes();
        let expected = local.sh(DESCRIBE).await.text();
        mount.proxy.without_rpcs("the changes", mount.sh(WORK)).await.bytes();
        assert_eq!(mount.proxy.without_rpcs("the view", mount.sh(DESCRIBE)).await.text(), expected);
        assert_eq!(server.disk.tree(), before);

        let times = "find . -printf '%p %T@ %C@ %i\n' | sort";
        let shown = mount.sh(times).await.text();
        mount.proxy.run("sync").await.bytes();
        // On the server, a file gets new content by a rename in its directory.
        let found = server.disk.sh(DESCRIBE).await.text();
        assert_eq!(found.replacen("./empty/of\n", "", 1), expected);
        assert_eq!(mount.sh(DESCRIBE).await.text(), expected);
        assert_eq!(mount.sh(times).await.text(), shown, "sending has changed what programs see");
    });
}

#[tokio::test]
async fn what_is_made_and_removed_before_it_is_sent_never_travels() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("old/kept", "kept");
    let proxy = Caching::Delayed.with(server.address(), 16 * MIB, &["--prefetch", "0"]).await;
    let untouched = server.disk.stat("old").modified().unwrap();
    proxy.create_dir("old/build").await.unwrap();
    for seed in 0..20 {
        proxy.write("old/build/temporary", noise(seed, 10 * KIB)).await.unwrap();
        proxy.rename("old/build/temporary", "old/build/output").await.unwrap();
    }
    proxy.symlink("build/output", "old/link").await.unwrap();
    proxy.remove_file("old/link").await.unwrap();
    proxy.remove_file("old/build/output").await.unwrap();
    proxy.remove_dir("old/build").await.unwrap();

    assert_eq!(proxy.without_rpcs("a sync", proxy.sync()).await.unwrap(), []);
    assert_eq!(proxy.counts().await.bytes_to_server, 0);
    assert_eq!(server.disk.stat("old").modified().unwrap(), untouched);
}

#[tokio::test]
async fn new_names_in_a_large_directory_soon_cost_no_rpc() {
    let server = Server::with_term(ENDLESS).await;
    (0..2100).for_each(|number| server.disk.write(format!("d/{number}"), ""));
    let proxy = Caching::Delayed.with(server.address(), 16 * MIB, &["--prefetch", "0"]).await;
    let write = async |names: std::ops::Range<u32>| {
        for number in names {
            proxy.write(format!("d/new {number}"), "soup").await.unwrap();
        }
    };
    write(0..8).await;
    proxy.without_rpcs("more files", write(8..40)).await;
}

#[test]
fn link_count_takes_in_directories_that_are_made_on_the_server() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.mkdir("d");
        let mount = Mount::with(Caching::Delayed, server.address(), &[]).await;
        mount.mkdir("d/mine");
        assert_eq!(mount.stat("d").nlink(), 3);
        server.disk.mkdir("d/theirs");
        until("both are counted", async || mount.stat("d").nlink() == 4).await;
    });
}

#[tokio::test]
async fn edits_on_the_server_arrive_and_a_name_that_both_changed_keeps_both_versions() {
    let server = Server::with_term(ENDLESS).await;
    for name in ["d/both", "d/theirs", "d/mine", "d/removed"] {
        server.disk.write(name, "old");
    }
    let proxy = Caching::Delayed.start(server.address(), "writer").await;
    proxy.assert_reads("d/theirs", "old").await;
    for name in ["d/both", "d/mine", "d/new"] {
        proxy.write(name, "mine").await.unwrap();
    }
    proxy.remove_file("d/removed").await.unwrap();
    proxy.daemon.freeze().await;
    let edited = ["d/both", "d/theirs", "d/new", "d/removed"];
    edited.iter().for_each(|name| server.disk.write(name, "theirs"));
    proxy.daemon.thaw();

    for name in edited {
        until(name, async || proxy.read(name).await.is_ok_and(|it| it == b"theirs")).await;
    }
    proxy.run("sync").await.assert_fails(1, "d/removed: a delayed remove was not applied");
    server.disk.assert_holds("d/mine", "mine");
    let mut kept =
        Vec::from_iter(proxy.kept().await.into_iter().map(|[_, path, text]| [path, text]));
    kept.sort();
    assert_eq!(kept, [["d/both", "mine"], ["d/new", "mine"]]);
}

/// Under on-close write. Each line starts where the one before has ended.
#[test]
fn calls_that_go_to_the_server_cost_so_many_rpcs() {
    let costs = [
        ("echo x > old/new", 1),
        ("echo y >> old/new", 1),
        ("(set -C; echo x > old/lock)", 3),
        ("mv old/lock old/new", 1),
        ("chmod 600 old/new", 1),
        ("ln -s new old/link", 1),
        ("rm old/link", 1),
        ("mkdir old/made", 2),
        ("(set -C; echo x > old/made/lock)", 1),
        ("rm old/made/lock", 1),
        ("mkdir old/made/below", 1),
        ("rmdir old/made/below", 1),
        ("cat old/new; ls -l old old/made", 0),
    ];
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.mkdir("old");
        let mount = Mount::with(Caching::Lease, server.address(), &["--prefetch", "0"]).await;
        mount.sh("ls -l . old").await.bytes();
        let mut found = Vec::new();
        for (script, _) in costs {
            let before = mount.proxy.counts().await.server_rpcs;
            mount.sh(script).await.bytes();
            // It returns once the kernel's last call is done.
            mount.proxy.sync().await.unwrap();
            found.push((script, mount.proxy.counts().await.server_rpcs - before));
        }
        assert_eq!(found, costs);
    });
}
