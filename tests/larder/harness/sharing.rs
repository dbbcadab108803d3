//! Proxies that hold leases and own files, and ways to look at what they share.

use std::fmt::Debug;
use std::time::Duration;

use larder_client::{File, OpenOptions};
use tokio_util::task::AbortOnDropHandle;

use super::{MIB, Proxy, mode, promptly, until, write_at};

/// A lease term that a test waits out.
pub(crate) const TERM: Duration = Duration::from_secs(1);
/// A lease term that outlasts any test, so that whatever finishes has not waited for it.
pub(crate) const ENDLESS: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Caching {
    Check,
    Lease,
    /// With a delay that outlasts any test.
    Delayed,
}

impl Caching {
    pub(crate) const ALL: [Self; 3] = [Self::Check, Self::Lease, Self::Delayed];

    /// A proxy that others know by `name`, with its lease if the mode has one.
    pub(crate) async fn start(self, server: &str, name: &str) -> Proxy {
        self.with(server, 16 * MIB, &["--name", name]).await
    }

    /// As [`Self::start`], and quick to call the server unreachable.
    pub(crate) async fn impatient(self, server: &str, name: &str) -> Proxy {
        self.with(server, 16 * MIB, &["--name", name, "--timeout", "1s"]).await
    }

    pub(crate) async fn with(self, server: &str, cache_bytes: usize, flags: &[&str]) -> Proxy {
        self.launch(&["proxy"], server, cache_bytes, flags).await
    }

    pub(super) async fn launch(
        self,
        command: &[&str],
        server: &str,
        cache_bytes: usize,
        flags: &[&str],
    ) -> Proxy {
        // Each command is left to its own default.
        let own: &[_] = match (self, command[0]) {
            (Self::Check, "proxy") | (Self::Lease, "mount") => &[],
            (Self::Check, _) => &["--freshness", "check"],
            (Self::Lease, _) => &["--freshness", "lease"],
            (Self::Delayed, _) if flags.contains(&"--write-delay") => &["--write", "delayed"],
            (Self::Delayed, _) => &["--write", "delayed", "--write-delay", "1h"],
        };
        let proxy = Proxy::launch(command, server, cache_bytes, &[own, flags].concat()).await;
        proxy.until_lease_held(self != Self::Check).await;
        proxy
    }
}

/// Options for an exclusive session with a mode of fopen(3).
pub(crate) fn exclusive(letters: &str) -> OpenOptions {
    let mut options = mode(letters);
    options.exclusive(true);
    options
}

impl Proxy {
    pub(crate) async fn until_lease_held(&self, held: bool) {
        until(("lease held", held), async || self.counts().await.lease_held == held).await;
    }

    pub(crate) async fn until_reachable(&self) {
        until("the proxy reconnects", async || self.metadata("").await.is_ok()).await;
    }

    /// Checks that `work` sends nothing to the server.
    pub(crate) async fn without_rpcs<T>(
        &self,
        what: impl Debug,
        work: impl Future<Output = T>,
    ) -> T {
        let before = self.counts().await.server_rpcs;
        let result = work.await;
        assert_eq!(self.counts().await.server_rpcs - before, 0, "RPCs for {what:?}");
        result
    }

    /// An open session that has written `text` at the start, or at the end if it appends.
    pub(crate) async fn draft(&self, path: &str, options: &OpenOptions, text: &str) -> File {
        let mut file = promptly(self.open_with(path, options)).await.unwrap();
        write_at(&mut file, 0, text.as_bytes()).await;
        file
    }

    /// Starts an exclusive open for appending, and returns once it is in the server's queue.
    /// Dropping the handle cancels it.
    pub(crate) async fn queue_for(&self, path: &'static str) -> AbortOnDropHandle<File> {
        let queued = async || self.sharing(path).await.unwrap().queue.len();
        let (ahead, client) = (queued().await, self.new_client().await);
        let opening = async move { client.open_with(path, &exclusive("a+")).await.unwrap() };
        let opening = AbortOnDropHandle::new(tokio::spawn(opening));
        until("the writer is in the queue", async || queued().await > ahead).await;
        opening
    }

    /// Such as `ChangingOwner owner=a readers=b,c queue=d`, without the parts that are empty.
    pub(crate) async fn shared(&self, path: &str) -> String {
        let found = self.sharing(path).await.unwrap();
        let parts = [
            ("owner", found.owner.unwrap_or_default()),
            ("readers", found.readers.join(",")),
            ("queue", found.queue.join(",")),
        ];
        let parts = parts.iter().filter(|(_, names)| !names.is_empty());
        parts.fold(format!("{:?}", found.state), |line, (part, names)| {
            format!("{line} {part}={names}")
        })
    }

    /// For a state that follows a release, which nobody waits for.
    pub(crate) async fn until_shared(&self, path: &str, expected: &str) {
        let mut last = String::new();
        until((path, expected), async || {
            let found = self.shared(path).await;
            if found != last {
                println!("{path} is {found}");
                last = found;
            }
            last == expected
        })
        .await;
    }

    /// All that stat, open and listing tell of each path, in a form to compare.
    pub(crate) async fn view(&self, paths: &[impl AsRef<str>]) -> Vec<String> {
        let describe = |found: &larder_client::Metadata| {
            let content = found.is_file().then(|| (found.len(), found.modified()));
            format!("{:?} {:o} {content:?}", found.file_type(), found.mode())
        };
        let mut lines = Vec::new();
        for path in paths.iter().map(AsRef::as_ref) {
            let found = self.symlink_metadata(path).await;
            lines.push(format!(
                "{path}: {:?}",
                found.as_ref().map(describe).map_err(|error| error.errno_name())
            ));
            // A direct edit can come between the stat and what follows.
            if found.as_ref().is_ok_and(|found| found.is_file()) {
                lines.push(format!(
                    "{path} holds {:?}",
                    self.read(path).await.map(String::from_utf8)
                ));
            } else if found.is_ok_and(|found| found.is_dir())
                && let Ok(listing) = self.read_dir(path).await
            {
                let entries = listing.collect().await.unwrap_or_default();
                lines.extend(entries.iter().map(|entry| {
                    format!("{path} lists {:?}: {}", entry.file_name(), describe(entry.metadata()))
                }));
            }
        }
        lines.sort();
        lines
    }

    /// As [`Self::view`], and checks that the lease now covers all of it.
    pub(crate) async fn warm_view(&self, paths: &[impl AsRef<str>]) -> Vec<String> {
        self.view(paths).await;
        self.without_rpcs(paths[0].as_ref(), self.view(paths)).await
    }

    /// The id, path and content of each kept conflict, oldest first, as the commands give them.
    pub(crate) async fn kept(&self) -> Vec<[String; 3]> {
        let mut kept = Vec::new();
        for conflict in self.run("conflicts --json").await.json().as_array().unwrap() {
            let [id, path] = ["id", "path"].map(|key| conflict[key].as_str().unwrap().to_owned());
            let content = self.run(&format!("conflicts cat {id}")).await.text();
            kept.push([id, path, content]);
        }
        kept
    }

    /// Checks the path and content of each kept conflict, and returns their ids.
    pub(crate) async fn assert_kept(&self, expected: &[(&str, &str)]) -> Vec<String> {
        let kept = self.kept().await;
        let found: Vec<_> = kept.iter().map(|[_, path, content]| (&**path, &**content)).collect();
        assert_eq!(found, expected);
        kept.into_iter().map(|[id, ..]| id).collect()
    }
}
