//! Where daemons listen, which folders they accept, and how they stop.

mod disks;
mod folders;
mod limited_disks;
mod machine;

use larder_client::Client;

use crate::harness::*;

#[tokio::test]
async fn only_its_user_can_open_a_proxys_socket_or_cache() {
    let (_server, proxy) = pair().await;
    let home = &proxy.daemon.home;
    assert_eq!((home.mode("socket"), home.mode("cache")), (0o600, 0o700));
}

#[tokio::test]
async fn proxy_serves_over_tcp_on_the_port_that_it_prints() {
    let server = Server::start().await;
    server.disk.write("f", "soup");
    let args = ["proxy", "--server", server.address(), "--insecure", "--cache-dir", "cache"];
    let proxy = Daemon::start(Sandbox::new(), Vec::new(), &args, "127.0.0.1:0").await;
    let client = Client::connect(&proxy.address().parse().unwrap()).await.unwrap();
    assert_eq!(client.read("f").await.unwrap(), b"soup");
}

#[tokio::test]
async fn servers_default_address_is_loopback() {
    let help = run(&Sandbox::new(), "serve --help").await.text();
    // Binding the default port could collide with the user's own server, so the help must do.
    let unwrapped: String = help.split_whitespace().collect();
    assert!(unwrapped.contains("[default:127.0.0.1:"), "{help}");
}

#[tokio::test]
async fn proxy_refuses_a_folder_or_socket_that_is_not_its_own() {
    let (server, running) = pair().await;
    let home = &running.daemon.home;
    home.write("documents/thesis", "mine");
    let cases = [
        ("--cache-dir documents --listen unix:other", 1, "documents"),
        ("--cache-dir cache --listen unix:other", 1, "another Larder process"),
        ("--cache-dir new --listen unix:socket", 1, "socket"),
        ("--cache-dir new --listen unix:documents/thesis", 1, "thesis"),
        ("--cache-dir new --listen unix:other --cache-size plenty", 2, "plenty"),
    ];
    for (flags, code, subject) in cases {
        let line = format!("proxy --server {} --insecure {flags}", server.address());
        run(home, &line).await.assert_fails(code, subject);
    }
    home.assert_holds("documents/thesis", "mine");
    assert_eq!(files_under(&home.path("documents")).len(), 2);
    running.new_client().await.write("f", "still serving").await.unwrap();
}

#[tokio::test]
async fn server_refuses_a_root_state_folder_or_port_that_it_cannot_use() {
    let running = Server::start().await;
    let home = &running.daemon.home;
    home.write("documents/thesis", "mine");
    let cases = [
        ("--root absent --state-dir new", "127.0.0.1:0", "absent"),
        ("--root documents/thesis --state-dir new", "127.0.0.1:0", "thesis"),
        ("--root export --state-dir documents", "127.0.0.1:0", "documents"),
        ("--root export --state-dir state", "127.0.0.1:0", "another Larder process"),
        ("--root export --state-dir export/state", "127.0.0.1:0", "inside the export"),
        ("--root export --state-dir new", running.address(), running.address()),
    ];
    for (flags, listen, subject) in cases {
        let line = format!("serve --insecure {flags} --listen {listen}");
        run(home, &line).await.assert_fails(1, subject);
    }
    assert!(running.disk.names().is_empty());
}

#[tokio::test]
async fn sigterm_stops_both_cleanly_while_sessions_are_open() {
    for server_first in [true, false] {
        let (mut server, mut proxy) = pair().await;
        server.disk.write("f", noise(1, LARGE));
        let _reader = proxy.session("f", "r").await;
        let mut writer = proxy.session("draft", "w").await;
        write_at(&mut writer, 0, b"unsent").await;
        let mut daemons = [&mut proxy.daemon, &mut server.daemon];
        daemons.rotate_left(server_first.into());
        for daemon in daemons {
            daemon.stop().await;
        }
        assert_eq!(server.disk.names(), ["f"]);
        assert!(!proxy.daemon.home.has("socket"));
    }
}
