//! `larder-state-v1`, of a server that was killed while a proxy had a lease, and its tickets.

use std::fs;

use larder_access::{Identity, Purpose, Ticket};
use larder_proto::wire::{self, change, export_client::ExportClient};
use prost::Message;

use super::{KEEP_CONFLICTS, assert_serves_all, unpack};
use crate::harness::*;

const STATE: &str = "state/larder-state-v1";
/// What the fixture's log has in place of the id of its machine's boot.
const NO_BOOT: &[u8] = b"00000000-0000-0000-0000-000000000000\n";

/// Of an entry in the log of changes, the id of its change.
#[derive(Message)]
struct Logged {
    #[prost(bytes = "vec", tag = "3")]
    id: Vec<u8>,
}

async fn unpacked() -> Sandbox {
    let home = Sandbox::new();
    unpack(include_bytes!("fixtures/state.tar.gz"), "", &home).await;
    home
}

async fn serve(home: Sandbox, flags: &[&str]) -> Daemon {
    let own = ["serve", "--root", "export", "--state-dir", "state"];
    Daemon::start(home, Vec::new(), &[&own, flags].concat(), "127.0.0.1:0").await
}

#[tokio::test]
async fn identity_tickets_and_conflicts_are_kept() {
    let home = unpacked().await;
    let local = fs::read(home.path(format!("{STATE}/access/local.ticket"))).unwrap();
    let server = serve(home, &KEEP_CONFLICTS).await;
    let certificate = run(&server.home, "ticket certificate --state-dir state").await.bytes();
    server.home.assert_holds("certificate.pem", certificate);
    let own = SecureProxy::with_ticket(local, &["--server", server.address()]).await;
    assert_eq!(own.read("bill").await.unwrap(), b"twelve");
    assert_serves_all(&server, &server.home).await;
}

#[tokio::test]
async fn ticket_names_its_holder_and_its_server() {
    let home = unpacked().await;
    let pem = fs::read_to_string(home.path("certificate.pem")).unwrap();
    let ticket = Ticket::load(&home.path("reader.ticket")).unwrap();
    assert_eq!((ticket.name.as_str(), ticket.purpose), ("reader", Purpose::Server));
    assert_eq!(ticket.fingerprint, Identity::from_pem(pem).unwrap().fingerprint());
    assert!(
        matches!(&ticket.addresses[..], [one] if one.starts_with("127.0.74.23:")),
        "{ticket:?}"
    );
}

#[tokio::test]
async fn lease_is_waited_for_until_it_runs_out() {
    let server = serve(unpacked().await, &[]).await;
    let leases = server.sees(&format!("{STATE}/leases"));
    until("the lease has run out", async || leases.names().is_empty()).await;
    assert!(server.log().contains("waiting for 1 proxies to return"), "{}", server.log());
}

#[tokio::test]
async fn logged_change_applies_once() {
    let (home, name) = (unpacked().await, format!("{STATE}/changes/current"));
    let log = fs::read(home.path(&name)).unwrap();
    // A server trusts only a log that was written since its machine started.
    let at = log.windows(NO_BOOT.len()).position(|bytes| bytes == NO_BOOT).unwrap();
    home.edit(&name, at, &fs::read("/proc/sys/kernel/random/boot_id").unwrap());
    let (mut rest, mut last) = (&log[..], Logged::default());
    while !rest.is_empty() {
        last = Logged::decode_length_delimited(&mut rest).unwrap();
    }

    let server = serve(home, &["--insecure"]).await;
    let mut export = ExportClient::connect(format!("http://{}", server.address())).await.unwrap();
    let mkdir = |id: Vec<u8>| wire::MutateRequest {
        id: Some(wire::ChangeId { id: id.into(), ..Default::default() }),
        change: Some(wire::Change {
            path: "last".into(),
            action: Some(change::Action::MakeDirectory(change::MakeDirectory {
                mode: 0o755,
                owner: None,
            })),
        }),
        ..Default::default()
    };
    let repeated = promptly(export.mutate(mkdir(last.id))).await.unwrap().into_inner();
    assert_eq!(repeated.attributes.unwrap().kind(), wire::Kind::Directory);
    let another = promptly(export.mutate(mkdir(vec![1; 16]))).await.unwrap_err();
    assert_eq!(another.code(), tonic::Code::AlreadyExists, "{another}");
}
