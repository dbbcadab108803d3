//! A `larder serve` process and its export.

use std::fs;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use larder_proto::wire::export_client::ExportClient;
use larder_proto::wire::{self, download_reply, download_request};
use tonic::transport::Channel;

use super::command::succeeds;
use super::{Daemon, Folder, Sandbox, is_root, skip, until};

const NOBODY: u32 = 65534;

pub(crate) struct Server {
    pub daemon: Daemon,
    /// The exported directory, for edits and checks behind the server's back.
    pub disk: Folder,
}

impl Server {
    pub(crate) async fn start() -> Self {
        Self::with_flags(&[]).await
    }

    pub(crate) async fn with_flags(flags: &[&str]) -> Self {
        Self::launch(home(), Vec::new(), flags).await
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
        let home = home();
        let export = home.path("export").into_os_string().into_string().unwrap();
        let mut wrapper = words(if is_root() { "unshare -m sh -c" } else { "unshare -Urm sh -c" });
        wrapper.push(format!(r#"mount -t tmpfs -o size={bytes} tmpfs "$0" && exec "$@""#));
        wrapper.push(export.clone());
        if !succeeds(&wrapper) {
            skip("cannot mount a tmpfs in a namespace");
            return None;
        }
        let Self { daemon, .. } = Self::launch(home, wrapper, &[]).await;
        let disk = Folder::new(daemon.proc(&format!("root{export}")).into());
        Some(Self { daemon, disk })
    }

    async fn launch(home: Sandbox, wrapper: Vec<String>, flags: &[&str]) -> Self {
        let disk = Folder::new(home.path("export"));
        let args = [&["serve", "--root", "export", "--state-dir", "state", "--insecure"], flags];
        let listen = format!("{}:0", own_host());
        Self { daemon: Daemon::start(home, wrapper, &args.concat(), &listen).await, disk }
    }

    pub(crate) fn address(&self) -> &str {
        self.daemon.address()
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
            let requests =
                futures::stream::iter([wire::DownloadRequest { tag: 0, request: request.clone() }]);
            let mut replies = self.raw().await.download(requests).await.unwrap().into_inner();
            let reply = replies.message().await.unwrap().unwrap().reply;
            matches!(reply, Some(download_reply::Reply::Opened(opened)) if opened.settled)
        })
        .await;
    }

    /// How many files in the export the server holds open: pinned versions and stagings.
    pub(crate) fn open_files(&self) -> usize {
        let descriptors = fs::read_dir(self.daemon.proc("fd")).unwrap().flatten();
        let in_export = |fd: &fs::DirEntry| {
            fs::read_link(fd.path()).is_ok_and(|file| file.starts_with(self.disk.path("")))
        };
        descriptors.filter(in_export).filter(|fd| fd.path().is_file()).count()
    }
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
fn own_host() -> String {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let next = NEXT.fetch_add(1, Ordering::Relaxed);
    format!("127.{}.{}.{}", 1 + std::process::id() % 250, next / 250, 1 + next % 250)
}
