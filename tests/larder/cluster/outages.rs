//! The database or the object store goes away, and comes back.

use futures::future::join;
use tokio::io::AsyncWriteExt;

use super::{SHORT, assert_unreachable, server};
use crate::harness::*;

const IMPATIENT: [&str; 2] = ["--timeout", "3s"];

async fn outage_gives_a_clear_error_and_loses_nothing(service: usize, cause: &str) {
    let backend = Backend::new().await;
    let (relayed, relays) = backend.behind_relays().await;
    let server = server(&relayed, SHORT, &[]).await;
    let (writer, cold) = (
        Proxy::with(server.address(), 16 * MIB, &IMPATIENT).await,
        Proxy::with(server.address(), 16 * MIB, &IMPATIENT).await,
    );
    let delayed = Caching::Delayed.with(server.address(), 16 * MIB, &IMPATIENT).await;
    writer.write("old", "soup").await.unwrap();
    // More than the server keeps in memory.
    writer.write("ballast", noise(3, 40 * MIB)).await.unwrap();
    let mut file = writer.create("new").await.unwrap();
    file.write_all(&noise(1, SMALL)).await.unwrap();
    delayed.write("unsent", "stew").await.unwrap();

    relays[service].cut();
    assert_unreachable(file.close().await, cause);
    assert_unreachable(cold.read("old").await, cause);
    assert_unreachable(delayed.sync().await, cause);

    relays[service].mend();
    until("the close succeeds", async || file.close().await.is_ok()).await;
    until("the sync succeeds", async || delayed.sync().await.is_ok_and(|it| it.is_empty())).await;
    cold.until_reachable().await;
    for (name, content) in [("old", &b"soup"[..]), ("new", &noise(1, SMALL)), ("unsent", b"stew")] {
        cold.assert_reads(name, content).await;
    }
    backend.run("fsck --read").await.bytes();
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn outage_of_the_database_gives_a_clear_error_and_loses_nothing() {
    outage_gives_a_clear_error_and_loses_nothing(0, "the database at 127.0.0.1").await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn outage_of_the_object_store_gives_a_clear_error_and_loses_nothing() {
    outage_gives_a_clear_error_and_loses_nothing(1, "the object store of s3://larder/").await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn upload_larger_than_the_cache_rides_out_both_and_the_end_of_a_term() {
    let (backend, content) = (Backend::new().await, noise(1, 48 * MIB));
    let (relayed, relays) = backend.behind_relays().await;
    let server = server(&relayed, SHORT, &[]).await;
    let proxy = Proxy::with(server.address(), 2 * MIB, &[]).await;
    let mut file = proxy.create("f").await.unwrap();
    let parts: Vec<_> = content.chunks(16 * MIB).collect();
    file.write_all(parts[0]).await.unwrap();
    for (relay, part) in relays.iter().zip(&parts[1..]) {
        relay.cut();
        let mending = async {
            tokio::time::sleep(2 * SHORT).await;
            relay.mend();
        };
        join(file.write_all(part), mending).await.0.unwrap();
    }
    file.close().await.unwrap();
    assert_ne!(backend.sql("SELECT term FROM office").await, "1");
    Proxy::start(server.address()).await.assert_reads("f", &content).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn change_whose_commit_gets_no_answer_applies_once_and_leaves_nobody_stale() {
    let backend = Backend::new().await;
    let (relayed, [database, _bucket]) = backend.behind_relays().await;
    let server = server(&relayed, ENDLESS, &[]).await;
    let proxy = Proxy::start(server.address()).await;
    let reader = Caching::Lease.start(server.address(), "reader").await;
    proxy.write("old", "soup").await.unwrap();
    let slow = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_sleep(2); RETURN NEW; END';
        CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON changes INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION slow()";
    backend.sql(slow).await;
    let cutting = async {
        let committing = "SELECT count(*) FROM pg_stat_activity
            WHERE query = 'COMMIT' AND wait_event = 'PgSleep' AND datname = current_database()";
        until("it commits", async || backend.sql(committing).await == "1").await;
        database.cut();
        database.mend();
        until("the reader sees it", async || errno(reader.read("old").await) == "ENOENT").await;
    };
    promptly(join(proxy.rename("old", "new"), cutting)).await.0.unwrap();
    reader.assert_reads("new", "soup").await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn second_host_of_the_database_is_used_when_the_first_falls_silent() {
    let backend = Backend::new().await;
    let (relayed, [first, _bucket]) = backend.behind_relays().await;
    let both = format!("{},{}", first.address(), backend.database_address());
    let metadata = relayed.metadata.replace(first.address(), &both);
    let server = server(&Backend { metadata, ..backend }, SHORT, &[]).await;
    let proxy = Proxy::start(server.address()).await;
    proxy.write("f", "soup").await.unwrap();
    first.pause();
    until("it writes again", async || proxy.write("f", "stew").await.is_ok()).await;
    proxy.assert_reads("f", "stew").await;
}
