//! A `larder mount` process, which derefs to its folder.
//!
//! A child process inherits every descriptor and closes it at exec, and on a mount a close
//! publishes. So each test runs in a process of its own, where only its own commands do that.

use std::fmt::Debug;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use rustix::io::Errno;

use super::command::orphan_guard;
use super::{Caching, ENDLESS, Folder, MIB, Proxy, Server, skip};

const IS_ISOLATED: &str = "ISOLATED_MOUNT_TEST";
/// What the tests run on a mount, beyond the base system.
const PROGRAMS: [&str; 7] = ["cc", "flock", "git", "make", "rsync", "sqlite3", "vim"];

/// Makes a mount use only what FUSE has in Linux 5.6.
pub(crate) const OLDEST_KERNEL: &[&str] = &["--as-oldest-kernel"];

pub(crate) struct Mount {
    /// Dropped first: killing the process fails every call that still waits for it.
    pub proxy: Proxy,
    folder: Folder,
    _point: MountPoint,
}

/// Unmounts on drop. It is never removed recursively, which could reach into the export.
struct MountPoint(PathBuf);

impl Mount {
    /// A mount under a lease, with a cache of 16 MiB.
    pub(crate) async fn start(server: &str) -> Self {
        Self::with(Caching::Lease, server, &[]).await
    }

    pub(crate) async fn with(caching: Caching, server: &str, flags: &[&str]) -> Self {
        Self::with_cache(caching, server, 16 * MIB, flags).await
    }

    pub(crate) async fn with_cache(
        caching: Caching,
        server: &str,
        cache_bytes: usize,
        flags: &[&str],
    ) -> Self {
        // The space is escaped in the kernel's table of mounts.
        let point =
            MountPoint(tempfile::Builder::new().prefix("larder mount-").tempdir().unwrap().keep());
        let command = ["mount", point.0.to_str().unwrap()];
        let proxy = caching.launch(&command, server, cache_bytes, flags).await;
        Self { proxy, folder: Folder::new(point.0.clone()), _point: point }
    }

    /// A server whose leases never run out, and `N` mounts of it.
    pub(crate) async fn several<const N: usize>(caching: Caching) -> (Server, [Self; N]) {
        Self::several_with(caching, &[]).await
    }

    pub(crate) async fn several_with<const N: usize>(
        caching: Caching,
        flags: &[&str],
    ) -> (Server, [Self; N]) {
        let server = Server::with_term(ENDLESS).await;
        let mounts = [(); N].map(|()| Self::with(caching, server.address(), flags));
        let mounts = futures::future::join_all(mounts).await;
        (server, mounts.try_into().ok().unwrap())
    }

    /// How many mounts the kernel has on the mount point, dead ones included.
    pub(crate) fn times_mounted(&self) -> usize {
        let name = self.path("").file_name().unwrap().to_str().unwrap().replace(' ', "\\040");
        std::fs::read_to_string("/proc/self/mounts").unwrap().matches(&name).count()
    }

    /// Unmounts as a user would, and returns the daemon's exit code.
    pub(crate) async fn unmount(&mut self) -> Option<i32> {
        let unmounted = Command::new("fusermount3").arg("-u").arg(self.path("")).output().unwrap();
        assert!(unmounted.status.success(), "{unmounted:?}");
        self.proxy.daemon.ended().await.code()
    }
}

impl std::ops::Deref for Mount {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.folder
    }
}

impl Drop for MountPoint {
    fn drop(&mut self) {
        let detach = || Command::new("fusermount3").arg("-uz").arg(&self.0).output();
        while std::fs::remove_dir(&self.0).is_err()
            && detach().is_ok_and(|detached| detached.status.success())
        {}
    }
}

/// Runs `test` in a process of its own: this one under nextest, or else one that runs the calling
/// test again. Skips without FUSE.
///
/// `test` may block on a mount: relays and watchdogs run on another thread.
pub(crate) fn isolated(test: impl Future<Output = ()>) {
    if std::env::var_os(IS_ISOLATED).is_some() {
        return run_here(test);
    }
    if let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        return skip(&format!("cannot open /dev/fuse: {error}"));
    }
    if let Err(error) = Command::new("fusermount3").arg("-V").output() {
        return skip(&format!("cannot run fusermount3: {error}"));
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_installed =
        |program| std::env::split_paths(&path).any(|folder| folder.join(program).exists());
    if let Some(missing) = PROGRAMS.into_iter().find(|&program| !is_installed(program)) {
        return skip(&format!("{missing} is not installed"));
    }
    if std::env::var("NEXTEST_EXECUTION_MODE").as_deref() == Ok("process-per-test") {
        return run_here(test);
    }
    // This works even if a build has replaced the binary meanwhile.
    let (binary, thread) = (format!("/proc/{}/exe", std::process::id()), std::thread::current());
    let own = [&binary, "--exact", thread.name().unwrap(), "--nocapture"];
    let words = [orphan_guard(), &own].concat();
    let output = Command::new(words[0]).args(&words[1..]).env(IS_ISOLATED, "1").output().unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && stdout.contains(" 1 passed"), "{stdout}{stderr}");
    for line in stderr.lines().filter(|line| line.starts_with("SKIPPED")) {
        let _ = writeln!(std::io::stderr(), "{line}");
    }
}

fn run_here(test: impl Future<Output = ()>) {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(1).enable_all().build().unwrap().block_on(test);
}

/// The errno of a system call that must fail.
#[track_caller]
pub(crate) fn refusal(result: Result<impl Debug, impl Into<std::io::Error>>) -> Errno {
    Errno::from_io_error(&result.map_err(Into::into).unwrap_err()).unwrap()
}
