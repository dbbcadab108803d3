//! TLS and tickets.

pub(crate) mod addresses;
mod expiry;
mod leases;
mod roots;
mod subtrees;
mod uploads;

use larder_client::{Client, Ticket};
use larder_proto::wire::{self, export_client::ExportClient};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;

#[tokio::test]
async fn ticket_alone_is_enough_and_survives_a_restart_of_the_server() {
    let mut server = SecureServer::start(&[]).await;
    let proxy = server.proxy("ann", &[]).await;
    let content = noise(1, LARGE);
    proxy.write("large", &content).await.unwrap();
    server.0.crash_and_start_again().await;
    assert_same(&server.proxy("bob", &[]).await.read("large").await.unwrap(), &content, "large");
    assert_eq!(proxy.read("f").await.unwrap(), b"soup");
}

#[tokio::test]
async fn proxy_of_the_servers_own_user_needs_no_flag() {
    let server = SecureServer::start(&["--state-dir", "elsewhere"]).await;
    for flags in [&[][..], &["--server", server.0.address()]] {
        let proxy = SecureProxy::launch(Sandbox::new(), server.as_its_user(), flags).await;
        assert_eq!(proxy.read("f").await.unwrap(), b"soup");
    }
    let stranger = run(&Sandbox::new(), &format!("proxy --server {}", server.0.address())).await;
    stranger.assert_fails(1, "--ticket FILE");
}

#[tokio::test]
async fn nothing_crosses_the_link_in_the_clear() {
    let server = SecureServer::start(&[]).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, target) =
        (listener.local_addr().unwrap().to_string(), server.0.address().to_owned());
    let (record, mut recorded) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let (far, record) = (TcpStream::connect(&target).await.unwrap(), record.clone());
            let copy = move |bytes: &[u8]| drop(record.send(bytes.to_vec()));
            let near = tokio_util::io::InspectWriter::new(near, copy.clone());
            let far = tokio_util::io::InspectWriter::new(far, copy);
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut { near }, &mut { far }).await
            });
        }
    });
    let proxy = server.proxy("ann", &["--server", &address]).await;
    proxy.write("secret-name", "secret-content").await.unwrap();
    let seen: Vec<u8> = std::iter::from_fn(|| recorded.try_recv().ok()).flatten().collect();
    assert!(seen.len() > 1000 && !seen.windows(7).any(|bytes| bytes == b"secret-"));
}

#[tokio::test]
async fn each_mismatch_is_refused_with_its_cause() {
    let (server, other, insecure) =
        (SecureServer::start(&[]).await, SecureServer::start(&[]).await, Server::start().await);
    let plain = ["--insecure", "--server", server.0.address()];
    let proxy = SecureProxy::launch(Sandbox::new(), Vec::new(), &plain).await;
    proxy.assert_refused("EACCES", "needs TLS and a ticket").await;
    let proxy = other.proxy("ann", &["--server", server.0.address()]).await;
    proxy.assert_refused("EHOSTUNREACH", "not what the ticket names").await;
    let proxy = server.proxy("ann", &["--server", insecure.address()]).await;
    proxy.assert_refused("EHOSTUNREACH", "does not speak TLS").await;
}

#[tokio::test]
async fn valid_ticket_counts_for_nothing_without_tls_and_tls_for_nothing_without_a_ticket() {
    let server = SecureServer::start(&[]).await;
    let ticket = server.ticket("ann").await;
    let credential = larder_access::Credential::new(ticket.trim()).unwrap();
    let plain = tonic::transport::Endpoint::new(format!("http://{}", server.0.address())).unwrap();
    let mut plain = ExportClient::with_interceptor(plain.connect_lazy(), credential);
    let mut bare = ExportClient::new(channel_of(&ticket).0);
    let ping = wire::PingRequest::default();
    for status in [plain.ping(ping).await.unwrap_err(), bare.ping(ping).await.unwrap_err()] {
        assert_eq!(status.code(), tonic::Code::Unauthenticated, "{status}");
    }
}

#[tokio::test]
async fn read_only_ticket_reads_and_changes_nothing() {
    let server = SecureServer::start(&[]).await;
    let modes: [&[&str]; 3] = [&[], &["--freshness", "lease"], &["--write", "delayed"]];
    for (index, flags) in modes.into_iter().enumerate() {
        let proxy = server.proxy(&format!("reader{index} --read-only"), flags).await;
        assert_eq!(proxy.read("f").await.unwrap(), b"soup");
        let refusals = [
            errno(proxy.write("f", "stew").await),
            errno(proxy.write("new", "stew").await),
            errno(proxy.open_with("f", &mode("r+")).await),
            errno(proxy.open_with("f", &exclusive("r+")).await),
            errno(proxy.create_dir("d").await),
            errno(proxy.rename("f", "g").await),
            errno(proxy.remove_file("f").await),
        ];
        assert_eq!(refusals, ["EROFS"; 7], "{flags:?}");
    }
    assert_eq!(files_under(&server.0.home.path("export")).len(), 2);
    server.0.home.assert_holds("export/f", "soup");
}

#[tokio::test]
async fn server_itself_refuses_the_upload_of_a_read_only_ticket() {
    let server = SecureServer::start(&[]).await;
    let (channel, credential) = channel_of(&server.ticket("ann --read-only").await);
    let begin = wire::upload_request::Begin {
        staging: vec![1; 16].into(),
        path: "f".into(),
        ..Default::default()
    };
    let begin =
        wire::UploadRequest { tag: 0, request: Some(wire::upload_request::Request::Begin(begin)) };
    let mut raw = ExportClient::with_interceptor(channel, credential);
    let status = raw.upload(futures::stream::iter([begin])).await.unwrap_err();
    assert!(status.message().contains("read-only"), "{status}");
}

#[tokio::test]
async fn revoking_ends_open_connections_and_leases_and_spares_others() {
    let server = SecureServer::start(&[]).await;
    server.0.home.write("export/large", noise(1, 64 * MIB));
    let revoked = server.proxy("ann", &["--freshness", "lease"]).await;
    let other = server.proxy("bob", &[]).await;
    assert_eq!(revoked.read("f").await.unwrap(), b"soup");
    let mut reader = revoked.open("large").await.unwrap();
    let mut writer = revoked.create("draft").await.unwrap();
    write_at(&mut writer, 0, b"late").await;

    run(&server.0.home, "ticket revoke ann").await.text();
    until("the cache is no longer trusted", async || revoked.read("f").await.is_err()).await;
    revoked.assert_refused("EACCES", "revoked").await;
    assert_eq!(errno(read_at(&mut reader, 60 * MIB, 10).await), "EACCES");
    assert_eq!(errno(writer.close().await), "EACCES");
    assert!(!server.0.home.has("export/draft"));
    assert_eq!(other.read("f").await.unwrap(), b"soup");

    // The name is free again, and that does not revive the old secret.
    assert_eq!(server.proxy("ann", &[]).await.read("f").await.unwrap(), b"soup");
    revoked.assert_refused("EACCES", "revoked").await;
}

#[tokio::test]
async fn tickets_are_listed_and_mistakes_are_named() {
    let home = Sandbox::new();
    run(&home, "ticket create ann").await.assert_fails(1, "larder serve");
    run(&home, "ticket list --state-dir absent").await.assert_fails(1, "absent");
    let ticket = run(&home, "ticket create ann --state-dir s --address pantry:1").await.text();
    assert_eq!(ticket.lines().count(), 1);
    run(&home, "ticket create bob --read-only --state-dir s").await.text();
    for (line, code, subject) in [
        ("create ann", 1, "revoke it first"),
        ("create local", 1, "own ticket"),
        ("create ../ann", 2, "cannot name a ticket"),
        ("revoke eve", 1, "no ticket \"eve\""),
    ] {
        run(&home, &format!("ticket {line} --state-dir s")).await.assert_fails(code, subject);
    }
    let listed = run(&home, "ticket list --json --state-dir s").await.json();
    let shown = |at: usize| format!("{} {}", listed[at]["name"], listed[at]["read_only"]);
    assert_eq!([shown(0), shown(1)], ["\"ann\" false", "\"bob\" true"]);
}

#[tokio::test]
async fn state_folder_on_the_command_line_beats_a_cluster_in_the_environment() {
    let home = Sandbox::new();
    let ticket = async |words: &[&str]| {
        let mut command = home.larder(&[&["ticket"], words].concat());
        command.env("LARDER_METADATA", "nonsense");
        finish(command, b"").await
    };
    ticket(&["create", "ann", "--state-dir", "s"]).await.text();
    assert!(ticket(&["--state-dir", "s", "list"]).await.text().starts_with("ann "));
    ticket(&["list"]).await.assert_fails(1, "--metadata");
}

#[tokio::test]
async fn ticket_made_before_the_first_start_and_saved_by_notepad_works() {
    let home = Sandbox::new();
    home.write("export/f", "soup");
    let ticket = run(&home, "ticket create ann --root export").await.text();
    let server =
        Daemon::start(home, Vec::new(), &["serve", "--root", "export"], "127.0.0.1:0").await;
    let wrapped = format!("\u{feff} {}\r\n  {}\r\n", &ticket[..70], &ticket[70..]);
    let saved: Vec<_> = wrapped.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let proxy = SecureProxy::with_ticket(saved, &["--server", server.address()]).await;
    assert_eq!(proxy.read("f").await.unwrap(), b"soup");
}

#[tokio::test]
async fn secrets_are_private_and_never_logged() {
    let verbose = ["env", "RUST_LOG=trace"];
    let server = SecureServer::behind(&verbose, &["--state-dir", "state"]).await;
    let ticket = server.ticket("ann").await;
    let flags = ["--ticket", ticket.trim()];
    let proxy = SecureProxy::launch(Sandbox::new(), owned(&verbose), &flags).await;
    proxy.write("g", "stew").await.unwrap();
    let mistakes = [
        format!("proxy --server {ticket}"),
        format!("proxy {ticket}"),
        format!("ticket revoke {ticket}"),
    ];
    let mut said = server.0.log() + &proxy.daemon.log();
    for mistake in mistakes {
        said += &run(&Sandbox::new(), mistake.trim()).await.stderr;
    }
    let secret = &ticket[ticket.len() - 40..ticket.len() - 10];
    assert!(said.contains("TRACE") && !said.contains(secret));

    let stored = files_under(&server.0.home.path("state/larder-state-v1/access"));
    assert_eq!(stored.iter().filter(|(_, found)| found.is_file()).count(), 6);
    for (path, found) in stored {
        let mode = std::os::unix::fs::MetadataExt::mode(&found) & 0o777;
        assert_eq!(mode, if found.is_file() { 0o600 } else { 0o700 }, "{path:?}");
    }
}

#[tokio::test]
async fn proxys_tcp_listener_needs_a_ticket_too() {
    let server = SecureServer::start(&[]).await;
    let (home, stranger) = (Sandbox::new(), Sandbox::new());
    home.write("ticket", server.ticket("ann").await);
    let args = ["proxy", "--ticket", "ticket", "--state-dir", "state"];
    let proxy = Daemon::start(home, Vec::new(), &args, "127.0.0.1:0").await;
    let cat = format!("--proxy {} cat f", proxy.address());
    assert_eq!(run(&proxy.home, &cat).await.text(), "soup");
    run(&stranger, &cat).await.assert_fails(1, "--proxy-ticket");
    run(&proxy.home, "--proxy-ticket ticket cat f").await.assert_fails(1, "is for a server");

    let create = async |words| {
        run(&proxy.home, &format!("ticket create {words} --state-dir state")).await.text()
    };
    stranger.write("rw", create("bob").await);
    run(&stranger, "--proxy-ticket rw put rw copy").await.text();
    assert!(proxy.log().contains(r#"publish ticket="bob" path="copy""#), "{}", proxy.log());

    let ticket: Ticket = create("eve --read-only").await.parse().unwrap();
    let client = Client::connect_with_ticket(&ticket.address(), &ticket).await.unwrap();
    assert_eq!(client.read("f").await.unwrap(), b"soup");
    assert_eq!(
        [errno(client.write("f", "").await), errno(client.remove_file("f").await)],
        ["EROFS"; 2]
    );
    run(&proxy.home, "ticket revoke eve --state-dir state").await.text();
    until("the ticket is refused", async || errno(client.read("f").await) == "EACCES").await;
}

#[tokio::test]
async fn silent_strangers_keep_nobody_out() {
    let server = SecureServer::start(&[]).await;
    let first = server.proxy("ann", &[]).await;
    first.read("f").await.unwrap();
    let mut oldest = TcpStream::connect(server.0.address()).await.unwrap();
    let mut crowd = Vec::new();
    for _ in 0..520 {
        crowd.push(TcpStream::connect(server.0.address()).await.unwrap());
    }
    assert_eq!(promptly(oldest.read(&mut [0])).await.unwrap(), 0);
    for proxy in [first, server.proxy("bob", &[]).await] {
        assert_eq!(proxy.read("f").await.unwrap(), b"soup");
    }
}

#[tokio::test]
async fn change_that_is_still_waiting_ends_with_its_ticket() {
    let server = SecureServer::start(&[]).await;
    let (owner, revoked) = (server.proxy("ann", &[]).await, server.proxy("bob", &[]).await);
    let mut late = owner.create("f").await.unwrap();
    owner.write("f", "stew").await.unwrap();
    late.close().await.unwrap();
    let kept = owner.conflicts().await.unwrap().remove(0).id;
    let mut held = owner.open_with("f", &exclusive("r+")).await.unwrap();
    revoked.read("f").await.unwrap();
    let before = revoked.stats().await.unwrap().server_rpcs;
    let revoke = async {
        until("it is sent", async || revoked.stats().await.unwrap().server_rpcs > before).await;
        run(&server.0.home, "ticket revoke bob").await.text();
    };
    assert_eq!(errno(tokio::join!(revoked.restore_conflict(&kept), revoke).0), "EACCES");
    held.close().await.unwrap();
    // It would have gone ahead of this one.
    drop(owner.open_with("f", &exclusive("r+")).await.unwrap());
    server.0.home.assert_holds("export/f", "");
}

#[tokio::test]
async fn proxy_cannot_take_a_servers_state_folder() {
    let server = SecureServer::start(&["--state-dir", "state"]).await;
    let taken = run(&server.0.home, "proxy --listen 127.0.0.1:0 --state-dir state").await;
    taken.assert_fails(1, "a --state-dir of its own");
    assert_eq!(server.proxy("ann", &[]).await.read("f").await.unwrap(), b"soup");
}
