//! Logs, metrics, health, reflection, the environment and the manual.

use serde_json::Value;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

use crate::harness::*;

#[tokio::test]
async fn metrics_count_what_happened() {
    let flags = ["--metrics", "127.0.0.1:0"];
    let server = SecureServer::start(&flags).await;
    let proxy = server.proxy("ann", &flags).await;
    for _ in 0..3 {
        proxy.read("f").await.unwrap();
    }
    proxy.write("private-name", "stewed").await.unwrap();
    let (of_server, of_proxy) = (Scraper::of(&server.0).await, Scraper::of(&proxy.daemon).await);
    for (scraper, name, expected) in [
        (&of_server, "larder_server_sent_bytes_total", 4),
        (&of_server, "larder_server_received_bytes_total", 6),
        (&of_server, "larder_server_changes_total", 1),
        // The proxy's two, and the scraper's own.
        (&of_server, "larder_server_connections", 3),
        (&of_proxy, "larder_proxy_hits_total", 2),
        (&of_proxy, "larder_proxy_misses_total", 1),
    ] {
        assert_eq!(scraper.metric(name).await, expected, "{name}");
    }
    let text = of_server.get("/metrics").await;
    assert!(text.ends_with("# EOF\n") && !text.contains("private-name") && !text.contains("ann"));
    assert!(of_server.get("/").await.starts_with("HTTP/1.1 404"));
}

#[tokio::test]
async fn metrics_need_tls_and_a_ticket_on_loopback_too() {
    let flags = ["--metrics", "127.0.0.1:0"];
    let server = SecureServer::start(&flags).await;
    let proxy = server.proxy("ann", &flags).await;
    let (of_server, of_proxy) = (Scraper::of(&server.0).await, Scraper::of(&proxy.daemon).await);
    for (scraper, other) in [(&of_server, &of_proxy), (&of_proxy, &of_server)] {
        assert!(scraper.get("/metrics").await.starts_with("HTTP/1.1 200"));
        for stranger in [
            Scraper { certificate: None, ..scraper.clone() },
            Scraper { ticket: String::new(), ..scraper.clone() },
            Scraper { ticket: other.ticket.clone(), ..scraper.clone() },
        ] {
            let text = stranger.get("/metrics").await;
            assert!(text.starts_with("HTTP/1.1 401") && !text.contains("larder_"), "{text}");
        }
    }
}

#[tokio::test]
async fn each_change_is_logged_with_its_ticket() {
    let server = SecureServer::start(&["--log-format", "json"]).await;
    let proxy = server.proxy("ann", &[]).await;
    proxy.create_dir("d").await.unwrap();
    proxy.write("d/a\nb", "stew").await.unwrap();
    proxy.rename("d/a\nb", "g").await.unwrap();
    server.proxy("bob", &[]).await.remove_file("g").await.unwrap();
    proxy.remove_file("absent").await.unwrap_err();
    let log = server.0.log();
    let events = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let fields = |event: Value| {
        ["ticket", "message", "path"]
            .map(|name| event[name].as_str().unwrap_or("").to_owned())
            .join(" ")
    };
    let changes: Vec<_> = events.filter(|event| event["path"].is_string()).map(fields).collect();
    assert_eq!(
        changes,
        ["ann mkdir d", r"ann publish d/a\nb", r"ann rename d/a\nb", "bob remove g"]
    );
}

#[tokio::test]
async fn rust_log_sets_the_level_and_a_failure_to_start_is_json_too() {
    let server = SecureServer::behind(&["env", "RUST_LOG=warn"], &[]).await;
    server.proxy("ann", &[]).await.write("g", "stew").await.unwrap();
    assert_eq!(server.0.log(), "");
    let failed = run(&server.0.home, "serve --root absent --log-format json").await;
    assert_eq!(serde_json::from_str::<Value>(&failed.stderr).unwrap()["level"], "ERROR");
}

#[tokio::test]
async fn health_and_reflection_answer_a_ticket() {
    let mut server = SecureServer::start(&[]).await;
    let (ticket, home) = (server.ticket("ann").await, Sandbox::new());
    home.write("ticket", &ticket);
    let args = ["proxy", "--ticket", "ticket", "--state-dir", "state", "--timeout", "2s"];
    let proxy = Daemon::start(home, Vec::new(), &args, "127.0.0.1:0").await;
    let proxys_ticket = run(&proxy.home, "ticket create bob --state-dir state").await.text();
    let until_health = async |ticket: &str, service: &str, status: ServingStatus| {
        let (channel, credential) = channel_of(ticket);
        let mut health = HealthClient::with_interceptor(channel, credential);
        let request = HealthCheckRequest { service: service.to_owned() };
        until((service, status), async || {
            health.check(request.clone()).await.unwrap().get_ref().status() == status
        })
        .await;
    };
    for (ticket, service, method) in
        [(&ticket, "larder.v1.Export", "Download"), (&proxys_ticket, "larder.v1.Proxy", "Session")]
    {
        until_health(ticket, "", ServingStatus::Serving).await;
        until_health(ticket, service, ServingStatus::Serving).await;
        let (channel, credential) = channel_of(ticket);
        let message_request = Some(MessageRequest::FileContainingSymbol(service.to_owned()));
        let requests = futures::stream::iter([ServerReflectionRequest {
            host: String::new(),
            message_request,
        }]);
        let mut reflection = ServerReflectionClient::with_interceptor(channel, credential);
        let mut replies = reflection.server_reflection_info(requests).await.unwrap().into_inner();
        let reply = prost::Message::encode_to_vec(&replies.message().await.unwrap().unwrap());
        assert!(String::from_utf8_lossy(&reply).contains(method));
    }
    server.0.stop().await;
    until_health(&proxys_ticket, "larder.v1.Proxy", ServingStatus::NotServing).await;
}

#[tokio::test]
async fn flags_come_from_the_environment_unless_given() {
    let server =
        SecureServer::behind(&["env", "LARDER_READ_ONLY=1", "LARDER_ROOT=absent"], &[]).await;
    let ticket = format!("LARDER_TICKET={}", server.ticket("ann").await);
    let variables =
        ["env", &ticket, "LARDER_CACHE_SIZE=3MiB", "LARDER_INSECURE=no", "LARDER_SERVER="];
    let proxy = SecureProxy::launch(Sandbox::new(), owned(&variables), &[]).await;
    assert_eq!(errno(proxy.write("f", "stew").await), "EROFS");
    let mut stats = proxy.daemon.home.larder(&["stats"]);
    stats.env("LARDER_PROXY", proxy.daemon.address()).env("LARDER_STATS_JSON", "true");
    assert_eq!(finish(stats, b"").await.json()["cache_size"], 3 * MIB);

    let insecure = Server::start().await;
    let flags = ["--insecure", "--server", insecure.address()];
    let proxy = SecureProxy::launch(Sandbox::new(), owned(&["env", &ticket]), &flags).await;
    proxy.write("f", "stew").await.unwrap();
}

#[tokio::test]
async fn help_of_delayed_write_says_what_it_gives_up() {
    let help = run(&Sandbox::new(), "mount --help").await.text();
    let unwrapped = Vec::from_iter(help.split_whitespace()).join(" ");
    for loss in ["Weakens Whole", "Weakens Fresh", "O_EXCL no longer reaches the server"] {
        assert!(unwrapped.contains(loss), "{loss}: {help}");
    }
}

#[tokio::test]
async fn help_names_a_variable_for_every_flag() {
    let home = Sandbox::new();
    for command in ["up", "serve", "proxy", "mount", "ticket create", "get", "rm", "stats"] {
        let help = run(&home, &format!("{command} --help")).await.text();
        let is_flag = |line: &&str| line.starts_with("      --") || line.starts_with("  -");
        // But for --help.
        assert_eq!(
            help.matches("LARDER_").count(),
            help.lines().filter(is_flag).count() - 1,
            "{help}"
        );
    }
}

#[tokio::test]
async fn completions_and_manual_cover_the_flags() {
    let home = Sandbox::new();
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&home, &format!("completions {shell}")).await.text().contains("cache-size"));
    }
    assert!(run(&home, "man").await.text().contains(".TH larder 1"));
    run(&home, "man pages").await.text();
    assert!(
        std::fs::read_to_string(home.path("pages/larder-mount.1"))
            .unwrap()
            .contains("LARDER_CACHE_SIZE")
    );
}

#[tokio::test]
async fn daemon_tells_systemd_that_it_is_ready() {
    let home = Sandbox::new();
    let systemd = tokio::net::UnixDatagram::bind(home.path("notify")).unwrap();
    let variable = format!("NOTIFY_SOCKET={}", home.path("notify").display());
    let _server = SecureServer::behind(&["env", &variable], &[]).await;
    let mut message = Vec::with_capacity(64);
    promptly(systemd.recv_buf(&mut message)).await.unwrap();
    assert_eq!(message, b"READY=1");
}
