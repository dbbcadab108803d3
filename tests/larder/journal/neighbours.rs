//! What other proxies cost a writer that holds a delegation, and what it costs them.

use super::with_owner;
use crate::harness::*;

async fn rpcs_of(proxy: &Proxy, work: impl Future<Output = ()>) -> u64 {
    let before = proxy.counts().await.server_rpcs;
    work.await;
    proxy.counts().await.server_rpcs - before
}

async fn write_many(proxy: &Proxy, directory: &str) {
    for number in 0..20 {
        proxy.write(format!("{directory}/{number}"), "soup").await.unwrap();
    }
}

#[tokio::test]
async fn reader_waits_only_for_what_it_reads_and_the_writer_goes_on_at_no_cost() {
    for caching in Caching::ALL {
        let (server, writer) = with_owner(ENDLESS).await;
        let reader = caching.with(server.address(), 16 * MIB, &["--prefetch", "0"]).await;
        writer.create_dir_all("own/backlog/deep").await.unwrap();
        write_many(&writer, "own/backlog/deep").await;
        for text in ["first", "second"] {
            writer.write("own/status", text).await.unwrap();
            let read = promptly(reader.assert_reads("own/status", text));
            assert_eq!(rpcs_of(&reader, read).await, 1, "{caching:?}");
            let entries = reader.read_dir("own").await.unwrap().collect().await.unwrap();
            assert_eq!(entries.len(), 2);
            assert!(!server.disk.has("own/backlog/deep/0"), "{caching:?}: the backlog was sent");
            writer.without_rpcs("other files", write_many(&writer, "own/backlog/deep")).await;
        }
        writer.write("own/status", "third").await.unwrap();
        writer
            .without_rpcs("the file that was read", writer.write("own/status", "last"))
            .await
            .unwrap();
        reader.assert_reads("own/status", "last").await;
        reader.assert_reads("own/backlog/deep/19", "soup").await;
    }
}

#[tokio::test]
async fn reader_that_has_walked_the_tree_slows_only_the_first_changes_and_sees_them_all() {
    let server = Server::with_term(ENDLESS).await;
    let directories = Vec::from_iter((0..40).map(|number| format!("p/{}/{number}", number % 5)));
    for directory in directories.iter().map(String::as_str).chain(["tools"]) {
        server.disk.mkdir(directory);
        server.disk.write(format!("{directory}/f"), "old");
    }
    let start = async |caching: Caching| {
        let proxy = caching.start(server.address(), "either").await;
        for directory in directories.iter().map(String::as_str).chain(["tools"]) {
            proxy.metadata(directory).await.unwrap();
            proxy.assert_reads(format!("{directory}/f"), "old").await;
        }
        proxy
    };
    let (writer, reader) = (start(Caching::Delayed).await, start(Caching::Lease).await);

    let edit = async |directories: &[String]| {
        for directory in directories {
            writer.write(format!("{directory}/f"), "new").await.unwrap();
        }
    };
    edit(&directories[..4]).await;
    writer.without_rpcs("the rest of the tree", edit(&directories[4..])).await;
    server.disk.assert_holds("p/4/39/f", "old");
    reader.without_rpcs("another tree", reader.assert_reads("tools/f", "old")).await;
    for directory in &directories {
        reader.assert_reads(format!("{directory}/f"), "new").await;
    }
}

#[tokio::test]
async fn readers_guesses_make_the_writer_send_nothing() {
    let (server, writer) = with_owner(ENDLESS).await;
    server.disk.mkdir("own/idle/below");
    writer.create_dir("own/backlog").await.unwrap();
    writer.sync().await.unwrap();
    write_many(&writer, "own/backlog").await;
    let reader = Caching::Lease.with(server.address(), 16 * MIB, &["--prefetch", "1MiB"]).await;
    let before = reader.counts().await.server_rpcs;
    for directory in ["", "own"] {
        reader.read_dir(directory).await.unwrap().collect().await.unwrap();
    }
    // Those two listings, and a guess at each directory in the second.
    until("the guesses", async || reader.counts().await.server_rpcs >= before + 4).await;

    reader.assert_reads("own/backlog/0", "soup").await;
    assert!(!server.disk.has("own/backlog/19"), "the backlog was sent");
    let entries = reader.read_dir("own/backlog").await.unwrap().collect().await.unwrap();
    assert_eq!(entries.len(), 20);
}

#[tokio::test]
async fn writers_in_sibling_directories_do_not_disturb_each_other() {
    let server = Server::with_term(ENDLESS).await;
    let mut writers = Vec::new();
    for name in ["home/a", "home/b"] {
        server.disk.mkdir(name);
        writers.push((name, Caching::Delayed.start(server.address(), name).await));
    }
    // The first has had the whole tree, and the second has taken its part.
    for (name, writer) in writers.iter().chain(&writers) {
        write_many(writer, name).await;
    }
    for round in 0..5 {
        for (name, writer) in &writers {
            let directory = format!("{name}/d{round}");
            writer.without_rpcs(name, writer.create_dir(&directory)).await.unwrap();
            writer.without_rpcs(name, write_many(writer, &directory)).await;
        }
    }
    assert!(!server.disk.has("home/a/d4/0") && !server.disk.has("home/b/d4/0"));
    writers[0].1.assert_reads("home/b/d4/19", "soup").await;
    writers[1].1.assert_reads("home/a/d4/19", "soup").await;
}

#[tokio::test]
async fn two_writers_in_one_directory_cost_about_what_they_do_under_on_close_write() {
    const ROUNDS: u64 = 200;
    let mut costs = Vec::new();
    for caching in [Caching::Lease, Caching::Delayed] {
        let server = Server::with_term(ENDLESS).await;
        server.disk.mkdir("d");
        let start = |name| caching.start(server.address(), name);
        let writers = [start("a").await, start("b").await];
        let mut rpcs = 0;
        for round in 0..ROUNDS {
            for (number, writer) in writers.iter().enumerate() {
                let write =
                    async { writer.write(format!("d/{number}-{round}"), "soup").await.unwrap() };
                rpcs += rpcs_of(writer, write).await;
            }
        }
        for writer in &writers {
            assert_eq!(writer.sync().await.unwrap(), []);
        }
        assert_eq!(files_under(&server.disk.path("d")).len() as u64, 2 * ROUNDS + 1);
        costs.push(rpcs);
    }
    assert!(costs[1] <= costs[0] + costs[0] / 10, "on-close and delayed: {costs:?}");
}

#[tokio::test]
async fn delegation_and_its_backlog_outlast_a_reconnect() {
    for restarts_server in [false, true] {
        let mut server = Server::with_term(ENDLESS).await;
        server.disk.mkdir("d");
        let relay = Relay::start(server.address()).await;
        let writer = Caching::Delayed.start(relay.address(), "writer").await;
        write_many(&writer, "d").await;
        relay.cut();
        writer.until_lease_held(false).await;
        if restarts_server {
            server.daemon.crash_and_start_again().await;
        }
        relay.mend();
        writer.until_lease_held(true).await;

        writer.without_rpcs("changes", write_many(&writer, "d")).await;
        assert!(!server.disk.has("d/0"));
        Proxy::start(server.address()).await.assert_reads("d/19", "soup").await;
    }
}
