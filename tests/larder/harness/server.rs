//! A `larder serve` process and its export.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use larder_proto::wire::export_client::ExportClient;
use larder_proto::wire::{self, download_reply, download_request};
use tonic::transport::Channel;

use super::command::succeeds;
use super::{Backend, Daemon, Folder, Proxy, Sandbox, is_root, skip, until};

const STAGING: &str = "state/larder-state-v1/staging";
const NOBODY: u32 = 65534;

pub(crate) struct Server {
    pub daemon: Daemon,
    /// The exported directory, for edits and checks behind the server's back.
    pub disk: Folder,
    /// The flags by which `larder ticket` finds its tickets.
    register: String,
}

impl Server {
    pub(crate) async fn start() -> Self {
        Self::with_flags(&[]).await
    }

    /// With `LARDER_TEST_STORE=cluster` its export is in PostgreSQL and S3, and `disk` does not exist.
    pub(crate) async fn with_flags(flags: &[&str]) -> Self {
        if is_in_cluster() {
            let daemon = Backend::new().await.server(&[&["--insecure"], flags].concat()).await;
            let disk = Folder::new(daemon.home.path("export"));
            return Self { disk, daemon, register: String::new() };
        }
        Self::launch(home(), Vec::new(), flags).await
    }

    /// A server with TLS in any store, and a ticket for it that may set owners.
    pub(crate) async fn with_owners() -> (Self, String) {
        let server = Self::with_tickets(&[]).await;
        let ticket = server.ticket("create admin --owners").await.text();
        (server, ticket)
    }

    /// A server with TLS in any store.
    pub(crate) async fn with_tickets(flags: &[&str]) -> Self {
        let (daemon, register) = if is_in_cluster() {
            let backend = Backend::new().await;
            (backend.server(flags).await, format!("--metadata {}", backend.metadata))
        } else {
            let args = [&["serve", "--root", "export"], flags].concat();
            let listen = format!("{}:0", own_host());
            (Daemon::start(home(), Vec::new(), &args, &listen).await, "--root export".to_owned())
        };
        Self { disk: Folder::new(daemon.home.path("export")), daemon, register }
    }

    /// `larder ticket WORDS`, for a server that has tickets.
    pub(crate) async fn ticket(&self, words: &str) -> super::Outcome {
        super::run(&self.daemon.home, &format!("ticket {words} {}", self.register)).await
    }

    pub(crate) async fn with_term(term: Duration) -> Self {
        Self::with_flags(&["--lease-term", &format!("{}ms", term.as_millis())]).await
    }

    /// A server that file permissions apply to, whoever runs the tests.
    pub(crate) async fn unprivileged() -> Option<Self> {
        if !is_root() {
            return Some(Self::start().await);
        }
        let wrapper = words(&format!("setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups"));
        if !succeeds(&wrapper) {
            skip("setpriv cannot switch to another user");
            return None;
        }
        let home = home();
        for folder in ["", "export"] {
            std::os::unix::fs::chown(home.path(folder), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        Some(Self::launch(home, wrapper, &[]).await)
    }

    /// A server whose export is a file system of this size. The mount ends with the process.
    pub(crate) async fn on_small_disk(bytes: usize) -> Option<Self> {
        Self::behind(|home| home.small_disk("export", bytes)).await
    }

    /// A server behind a wrapper that is made for its home, if this machine can run that.
    pub(crate) async fn behind(
        wrapper: impl FnOnce(&Sandbox) -> Option<Vec<String>>,
    ) -> Option<Self> {
        let home = home();
        let wrapper = wrapper(&home)?;
        let server = Self::launch(home, wrapper, &[]).await;
        Some(Self { disk: server.daemon.sees("export"), ..server })
    }

    async fn launch(home: Sandbox, wrapper: Vec<String>, flags: &[&str]) -> Self {
        let disk = Folder::new(home.path("export"));
        let args = [&["serve", "--root", "export", "--state-dir", "state", "--insecure"], flags];
        let listen = format!("{}:0", own_host());
        let daemon = Daemon::start(home, wrapper, &args.concat(), &listen).await;
        Self { daemon, disk, register: String::new() }
    }

    pub(crate) fn address(&self) -> &str {
        self.daemon.address()
    }

    /// What the export holds now, in any store: `disk`, or a copy made through a new proxy.
    pub(crate) async fn contents(&self) -> Folder {
        if self.disk.has("") {
            return Folder::new(self.disk.path(""));
        }
        let copy = tempfile::tempdir_in(self.daemon.home.path("")).unwrap().keep().join("copy");
        Proxy::start(self.address())
            .await
            .run(&format!("get -r / {}", copy.display()))
            .await
            .bytes();
        Folder::new(copy)
    }

    /// The gRPC service, with no proxy to check what is sent.
    pub(crate) async fn raw(&self) -> ExportClient<Channel> {
        ExportClient::connect(format!("http://{}", self.address())).await.unwrap()
    }

    /// Waits until a file is old enough for its version alone to prove its content.
    pub(crate) async fn until_settled(&self, path: &str) {
        let open = download_request::Open { path: path.to_owned().into(), ..Default::default() };
        let request = Some(download_request::Request::Open(open));
        until((path, "has settled"), async || {
            let requests = futures::stream::iter([wire::DownloadRequest {
                request: request.clone(),
                ..Default::default()
            }]);
            let mut replies = self.raw().await.download(requests).await.unwrap().into_inner();
            let reply = replies.message().await.unwrap().unwrap().reply;
            matches!(reply, Some(download_reply::Reply::Opened(opened)) if opened.settled)
        })
        .await;
    }

    /// How many files in the export the server holds open: pinned versions and stagings.
    pub(crate) fn open_files(&self) -> usize {
        self.open_paths().len()
    }

    /// How many requests are asleep in the kernel's queues for locks on this file.
    pub(crate) fn lock_waiters(&self, name: &str) -> usize {
        let Ok(file) = fs::metadata(self.disk.path(name)) else { return 0 };
        let file = format!(":{} ", file.ino());
        // Each `read` finds its place anew, so other programs' locks can make it skip or repeat an
        // entry. Hence few reads, and a count that comes twice in a row.
        let count = || {
            let lines = BufReader::new(fs::File::open("/proc/locks").unwrap()).lines();
            lines.map(Result::unwrap).filter(|it| it.contains(&file) && it.contains("->")).count()
        };
        let mut last = None;
        std::iter::repeat_with(count).find(|count| last.replace(*count) == Some(*count)).unwrap()
    }

    /// Their paths below the export. That of a staging is `DIRECTORY/#INODE (deleted)`.
    pub(crate) fn open_paths(&self) -> Vec<PathBuf> {
        let export = self.daemon.home.path("export");
        let descriptors = fs::read_dir(self.daemon.proc("fd")).unwrap().flatten();
        let files = descriptors.map(|fd| fd.path()).filter(|fd| fd.is_file());
        let paths = files.filter_map(|fd| fs::read_link(fd).ok());
        paths.filter_map(|path| Some(path.strip_prefix(&export).ok()?.to_owned())).collect()
    }

    /// Where a staged file has its name while it is being published.
    pub(crate) fn staging(&self) -> Folder {
        self.daemon.sees(STAGING)
    }

    pub(crate) fn spares(&self) -> Folder {
        self.daemon.sees(&STAGING.replace("staging", "spares"))
    }
}

fn is_in_cluster() -> bool {
    std::env::var("LARDER_TEST_STORE").as_deref() == Ok("cluster")
}

fn home() -> Sandbox {
    let home = Sandbox::new();
    home.mkdir("export");
    home
}

fn words(line: &str) -> Vec<String> {
    line.split(' ').map(str::to_owned).collect()
}

/// A loopback address for one server alone, so that no test can take its port while it is down.
pub(super) fn own_host() -> String {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    static NETWORK: LazyLock<(u8, UnixDatagram)> = LazyLock::new(claim_network);
    let next = NEXT.fetch_add(1, Ordering::Relaxed);
    format!("127.{}.{}.{}", NETWORK.0, next / 250, 1 + next % 250)
}

/// An N such that no other test process uses 127.N.0.0/16 while the socket is open. The claim is an
/// abstract socket's name, which the kernel frees however the process ends.
fn claim_network() -> (u8, UnixDatagram) {
    let claim = |network| {
        let name = SocketAddr::from_abstract_name(format!("larder-tests-127.{network}")).unwrap();
        Some((network, UnixDatagram::bind_addr(&name).ok()?))
    };
    // Not from the first each time: a proxy that outlives its test must not meet the next server.
    let first = std::process::id() % 250;
    let mut networks = (first..first + 250).map(|number| 1 + (number % 250) as u8);
    networks.find_map(claim).expect("250 test processes are running already")
}
