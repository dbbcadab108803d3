//! Tickets with `--expires`, and with `--metrics-only`.

use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Renew, Request, hello::Role};
use larder_proto::wire::{self, export_client::ExportClient};
use tonic::Code;

use crate::harness::*;

#[tokio::test]
async fn expiry_ends_connections_and_leases_in_any_store() {
    let server = Server::with_tickets(&["--lease-term", "1h"]).await;
    let boss = SecureProxy::with_ticket(server.ticket("create boss").await.text(), &[]).await;
    boss.write("f", "soup").await.unwrap();

    // On a busy machine, a ticket can end before it is first used.
    let mut seconds = 1;
    let guest = loop {
        seconds *= 2;
        let ticket = server.ticket(&format!("create guest{seconds} --expires {seconds}s")).await;
        let guest = SecureProxy::with_ticket(ticket.text(), &["--freshness", "lease"]).await;
        if guest.read("f").await.is_ok() && guest.stats().await.unwrap().lease_held {
            break guest;
        }
        assert!(seconds < 30, "the ticket never works");
    };
    guest.daemon.freeze().await;
    promptly(boss.write("f", "stew")).await.unwrap();
    guest.daemon.thaw();
    assert!(guest.read("f").await.is_err());
    let is_told =
        async || guest.read("f").await.is_err_and(|it| it.to_string().contains("has expired"));
    until("it is told why", is_told).await;
    assert!(server.ticket("list").await.text().contains("(expired 20"));
}

#[tokio::test]
async fn no_lease_term_goes_beyond_the_ticket() {
    let server = SecureServer::start(&["--lease-term", "1h"]).await;
    let (channel, credential) = channel_of(&server.ticket("guest --expires 10m").await);
    let mut client = ExportClient::with_interceptor(channel, credential);
    let mut lease = RawLease::over(1, Role::Caches, async |it| client.attend(it).await).await;
    lease.send(Request::Renew(Renew::default()));
    assert!(matches!(lease.next().await, Reply::Renewed(1..=601_000)));
}

#[tokio::test]
async fn expiry_is_a_time_to_come() {
    let server = Server::with_tickets(&[]).await;
    for bad in ["0s", "2001-01-01", "soon", "30", "9999years"] {
        server.ticket(&format!("create x --expires {bad}")).await.assert_fails(2, "--expires");
    }
    server.ticket("create a --expires 2100-01-31").await.text();
    assert_eq!(server.ticket("list --json").await.json()[0]["expires"], "2100-01-31T00:00:00Z");
}

#[tokio::test]
async fn ticket_for_metrics_reads_them_and_makes_no_call_in_any_store() {
    let server = Server::with_tickets(&["--metrics", "127.0.0.1:0"]).await;
    let boss = SecureProxy::with_ticket(server.ticket("create boss").await.text(), &[]).await;
    boss.create_dir("part").await.unwrap();
    let certificate = Some(server.ticket("certificate").await.text());
    let scrape = async |ticket: &str| {
        let (certificate, ticket) = (certificate.clone(), ticket.trim().to_owned());
        Scraper { certificate, ticket, ..Scraper::plain(&server.daemon) }.get("/metrics").await
    };
    let ticket = server.ticket("create prometheus --metrics-only").await.text();
    assert!(scrape(&ticket).await.contains("larder_server_"));
    let confined = server.ticket("create ann --path part").await.text();
    assert!(scrape(&confined).await.contains(" 403 "));

    let (channel, credential) = channel_of(&ticket);
    let mut client = ExportClient::with_interceptor(channel, credential);
    let refusal = client.lookup(wire::LookupRequest::default()).await.unwrap_err();
    assert_eq!(refusal.code(), Code::Unauthenticated);
    SecureProxy::with_ticket(ticket, &[]).await.assert_refused("EACCES", "only for metrics").await;
}
