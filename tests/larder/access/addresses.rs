//! A name whose IPv6 address drops packets still leads to its IPv4 one.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::harness::*;

const NAME: &str = "pantry.test";

/// A name with two addresses, for the processes behind its wrapper. The first is silent.
pub(crate) struct HalfDeadName {
    /// `NAME:PORT`.
    pub name: String,
    /// The second address, free to listen on.
    pub good: SocketAddr,
    pub wrapper: Vec<String>,
    _held: (Sandbox, TcpListener, TcpStream),
}

/// A loopback address that nothing else in the tests uses.
pub(crate) fn spare_host() -> Ipv4Addr {
    Ipv4Addr::new(127, fastrand::u8(252..255), fastrand::u8(..), fastrand::u8(1..255))
}

impl HalfDeadName {
    pub(crate) async fn new() -> Option<Self> {
        let bind = |socket: TcpSocket| socket.bind("[::1]:0".parse().unwrap()).map(|()| socket);
        let Ok(socket) = TcpSocket::new_v6().and_then(bind) else {
            skip("this machine has no IPv6");
            return None;
        };
        // One connection fills this backlog, and then the kernel drops every SYN.
        let listener = socket.listen(0).unwrap();
        let silent = listener.local_addr().unwrap();
        let filler = TcpStream::connect(silent).await.unwrap();

        let (home, good) = (Sandbox::new(), SocketAddr::from((spare_host(), silent.port())));
        home.write("hosts", format!("::1 {NAME}\n{} {NAME}\n", good.ip()));
        let namespaces = if is_root() { "-m" } else { "-Urm" };
        let script = r#"mount --bind "$0" /etc/hosts && RESOLV_MULTI=on exec "$@""#;
        let hosts = home.path("hosts");
        let wrapper = owned(&["unshare", namespaces, "sh", "-c", script, hosts.to_str().unwrap()]);
        let mut lookup = tokio::process::Command::new(&wrapper[0]);
        let found = lookup.args(&wrapper[1..]).args(["getent", "ahosts", NAME]).output().await;
        if !found.is_ok_and(|found| found.stdout.starts_with(b"::1 ")) {
            skip("cannot give a namespace an /etc/hosts in which IPv6 comes first");
            return None;
        }
        let name = format!("{NAME}:{}", good.port());
        Some(Self { name, good, wrapper, _held: (home, listener, filler) })
    }
}

#[tokio::test]
async fn proxy_reaches_a_server_that_starts_late_on_its_second_address() {
    let Some(place) = HalfDeadName::new().await else { return };
    let flags = ["--insecure", "--server", &place.name, "--timeout", "10m"];
    let proxy = SecureProxy::launch(Sandbox::new(), place.wrapper.clone(), &flags).await;
    let home = Sandbox::new();
    home.write("export/f", "soup");
    let args = ["serve", "--insecure", "--root", "export"];
    let _server = Daemon::start(home, Vec::new(), &args, &place.good.to_string()).await;
    assert_eq!(promptly(proxy.read("f")).await.unwrap(), b"soup");
}

#[tokio::test]
async fn command_reaches_a_proxy_on_its_second_address() {
    let Some(place) = HalfDeadName::new().await else { return };
    let server = SecureServer::start(&[]).await;
    let home = Sandbox::new();
    home.write("ticket", server.ticket("ann").await);
    let args = ["proxy", "--ticket", "ticket", "--state-dir", "state"];
    let proxy = Daemon::start(home, Vec::new(), &args, &place.good.to_string()).await;
    let create = format!("ticket create bob --state-dir state --address {}", place.name);
    let ticket = run(&proxy.home, &create).await.text();
    let stranger = Sandbox::new();
    let command = stranger.wrapped(&place.wrapper, &["--proxy-ticket", ticket.trim(), "ls"]);
    assert_eq!(finish(command, b"").await.text(), "f\n");
}

#[tokio::test]
async fn proxy_reaches_a_peer_on_its_second_address() {
    let Some(place) = HalfDeadName::new().await else { return };
    let (server, content) = (Server::start().await, noise(1, SMALL));
    server.disk.write("f", &content);
    let good = place.good.to_string();
    let flags = ["--peer-listen", &good, "--peer-advertise", &place.name];
    let holder = Proxy::with(server.address(), 16 * MIB, &flags).await;
    let own = format!("--insecure --server {} --peer-listen 127.0.0.1:0", server.address());
    let flags: Vec<_> = own.split(' ').chain(["--peer-timeout", "20s"]).collect();
    let asker = SecureProxy::launch(Sandbox::new(), place.wrapper.clone(), &flags).await;
    for proxy in [&*holder, &*asker] {
        let has_joined = async || proxy.stats().await.unwrap().servers[0].has_joined_peers;
        until("the proxy has joined its peers", has_joined).await;
        assert_same(&proxy.read("f").await.unwrap(), &content, "f");
    }
    assert_eq!(asker.stats().await.unwrap().bytes_from_peers, SMALL as u64);
}
