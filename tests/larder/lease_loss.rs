//! Holders that die or lose touch, and servers that restart: a bounded wait, and nothing stale.

use crate::harness::*;

/// A server with the file `f`, and a proxy behind a relay that holds a lease on it.
async fn held(term: std::time::Duration) -> (Server, Relay, Proxy) {
    let server = Server::with_term(term).await;
    server.disk.write("f", "old");
    let relay = Relay::start(server.address()).await;
    let holder = Caching::Lease.impatient(relay.address(), "holder").await;
    holder.warm_view(&["f"]).await;
    (server, relay, holder)
}

/// Writes "new" to `f` many times. The first write waits until the holder's lease has ended, which
/// leaves the others nobody to wait for.
async fn write_with_one_wait(server: &Server) {
    let writer = Proxy::start(server.address()).await;
    let leases_ended = || server.daemon.log().matches("the lease of holder has ended").count();
    promptly(writer.write("f", "new")).await.unwrap();
    let after_the_first = leases_ended();
    assert!(after_the_first > 0, "the holder still has its lease, and would delay the next write");
    for _ in 0..20 {
        promptly(writer.write("f", "new")).await.unwrap();
    }
    assert_eq!(leases_ended(), after_the_first, "a later write waited out another lease");
}

#[tokio::test]
async fn dead_holder_delays_a_writer_once() {
    let (server, _relay, mut holder) = held(TERM).await;
    holder.daemon.kill().await;
    write_with_one_wait(&server).await;
    holder.start_again().await;
    holder.assert_reads("f", "new").await;
}

#[tokio::test]
async fn frozen_holder_delays_a_writer_once_and_wakes_to_the_new_version() {
    let (server, relay, holder) = held(TERM).await;
    holder.daemon.freeze().await;
    write_with_one_wait(&server).await;
    // It finds no callback waiting, so only its own clock can tell it.
    relay.drop_replies();
    holder.daemon.thaw();
    assert_eq!(errno(holder.read("f").await), "EHOSTUNREACH");
    relay.cut();
    relay.mend();
    holder.until_reachable().await;
    holder.assert_reads("f", "new").await;
}

#[tokio::test]
async fn cut_off_holder_delays_a_writer_once_and_serves_nothing_stale() {
    // With only replies lost, its connection stays open and its renewals still arrive.
    for cut in [Relay::cut, Relay::drop_replies] {
        let (server, relay, holder) = held(TERM).await;
        cut(&relay);
        write_with_one_wait(&server).await;
        assert_eq!(errno(holder.read("f").await), "EHOSTUNREACH");
        assert_eq!(errno(holder.metadata("f").await), "EHOSTUNREACH");
        assert!(!holder.counts().await.lease_held);
        relay.cut();
        relay.mend();
        holder.until_lease_held(true).await;
        holder.assert_reads("f", "new").await;
    }
}

#[tokio::test]
async fn holder_that_stops_cleanly_or_starts_again_delays_nobody() {
    let (server, _relay, mut holder) = held(ENDLESS).await;
    let writer = Proxy::start(server.address()).await;
    holder.daemon.kill().await;
    holder.start_again().await;
    promptly(writer.write("f", "new")).await.unwrap();
    holder.assert_reads("f", "new").await;
    holder.daemon.stop().await;
    promptly(writer.write("f", "newest")).await.unwrap();
}

#[tokio::test]
async fn dead_proxy_that_holds_nothing_delays_nobody() {
    let server = Server::with_term(ENDLESS).await;
    Caching::Lease.start(server.address(), "idle").await.daemon.kill().await;
    promptly(Proxy::start(server.address()).await.write("f", "new")).await.unwrap();
}

#[tokio::test]
async fn new_lease_revalidates_in_bulk_and_fetches_only_what_changed() {
    let mut server = Server::with_term(ENDLESS).await;
    let names: Vec<_> = (0..300).map(|index| format!("{}/{index}", index % 30)).collect();
    names.iter().for_each(|name| server.disk.write(name, name));
    server.until_settled(&names[299]).await;
    let relay = Relay::start(server.address()).await;
    let proxy = Caching::Lease.start(relay.address(), "a").await;
    for name in &names {
        proxy.assert_reads(name, name).await;
    }
    let (changed, unchanged) = names.split_first().unwrap();

    for (restarts, text) in [(false, "after a cut"), (true, "after a restart")] {
        let before = proxy.counts().await;
        relay.cut();
        proxy.until_lease_held(false).await;
        server.disk.write(changed, text);
        if restarts {
            server.daemon.crash_and_start_again().await;
        }
        relay.mend();
        proxy.until_lease_held(true).await;
        let rpcs = proxy.counts().await.server_rpcs - before.server_rpcs;
        assert!((1..=4).contains(&rpcs), "{rpcs} RPCs {text}");
        let read_all = async {
            for name in unchanged {
                proxy.assert_reads(name, name).await;
            }
        };
        proxy.without_rpcs(text, read_all).await;
        proxy.assert_reads(changed, text).await;
        assert_eq!(
            proxy.counts().await.bytes_from_server - before.bytes_from_server,
            text.len() as u64
        );
    }
}

#[tokio::test]
async fn restarted_server_waits_out_a_lease_that_it_may_have_granted() {
    let (mut server, relay, holder) = held(2 * TERM).await;
    // The holder cannot tell that the server has gone. A shorter term now must not shorten the wait.
    relay.stall();
    server.daemon.set_flag("--lease-term", "100ms");
    server.daemon.crash_and_start_again().await;
    promptly(Proxy::start(server.address()).await.write("f", "new")).await.unwrap();
    assert_eq!(errno(holder.read("f").await), "EHOSTUNREACH");
}

#[tokio::test]
async fn restarted_server_serves_reads_at_once_and_changes_when_its_holders_are_back() {
    let (mut server, relay, holder) = held(ENDLESS).await;
    relay.cut();
    // The second start must remember what the first was waiting for.
    for _ in 0..2 {
        server.daemon.crash_and_start_again().await;
    }
    let writer = Proxy::start(server.address()).await;
    let meanwhile = async {
        until("the write has arrived", async || writer.counts().await.bytes_to_server > 0).await;
        for _ in 0..20 {
            promptly(writer.assert_reads("f", "old")).await;
        }
        relay.mend();
    };
    tokio::join!(meanwhile, promptly(writer.write("f", "new"))).1.unwrap();
    holder.assert_reads("f", "new").await;
}

#[tokio::test]
async fn server_with_no_lease_outstanding_starts_with_no_wait() {
    let mut server = Server::with_term(ENDLESS).await;
    let writer = Proxy::start(server.address()).await;
    for caching in Caching::ALL {
        let mut earlier = caching.start(server.address(), "earlier").await;
        earlier.write("f", "old").await.unwrap();
        earlier.daemon.stop().await;
        server.daemon.stop().await;
        server.daemon.start_again().await;
        writer.until_reachable().await;
        promptly(writer.write("f", "new")).await.unwrap();
    }
}
