//! Starts daemons, stands between them, and watches what they do.
//!
//! Every process has a temporary home, dies with its test, and shows its log if the test fails.

mod backend;
mod command;
mod daemon;
mod disk;
mod mount;
mod proxy;
mod puppet;
mod python;
mod raw_lease;
mod relay;
mod scraper;
mod secure;
mod server;
mod sharing;
mod sqlite;
mod ssh;
mod stamp;
mod tap;
mod terminal;
mod trace;

use std::fmt::Debug;
use std::io::{SeekFrom, Write};
use std::time::{Duration, Instant};

use larder_client::{File, OpenOptions};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

pub(crate) use backend::Backend;
pub(crate) use command::{Outcome, Sandbox, finish};
pub(crate) use daemon::Daemon;
pub(crate) use disk::{Folder, files_under};
pub(crate) use mount::{Mount, OLDEST_KERNEL, isolated, refusal};
pub(crate) use proxy::Proxy;
pub(crate) use puppet::Puppet;
pub(crate) use python::Python;
pub(crate) use raw_lease::RawLease;
pub(crate) use relay::Relay;
pub(crate) use scraper::Scraper;
pub(crate) use secure::{SecureProxy, SecureServer, channel_of, channel_to, owned, run};
pub(crate) use server::Server;
pub(crate) use sharing::{Caching, ENDLESS, TERM, exclusive};
pub(crate) use sqlite::Sqlite;
pub(crate) use ssh::{Far, Laptop};
pub(crate) use stamp::Stamp;
pub(crate) use tap::{Call, TappedServer};
pub(crate) use terminal::Terminal;
pub(crate) use trace::{Syscall, strace};

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;
/// A file of several chunks that arrives whole in its open.
pub(crate) const SMALL: usize = 600 * KIB;
/// A file that is read on demand.
pub(crate) const LARGE: usize = 6 * MIB;

/// The bound on every wait. Only a failing test reaches it.
const PATIENCE: Duration = Duration::from_secs(60);
/// The pause between two looks at a condition.
const POLL: Duration = Duration::from_millis(5);

/// A server and one proxy with the usual cache.
pub(crate) async fn pair() -> (Server, Proxy) {
    let server = Server::start().await;
    let proxy = Proxy::start(server.address()).await;
    (server, proxy)
}

/// Bytes that neither compress nor repeat, and depend only on the seed.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub(crate) fn assert_same(found: &[u8], expected: &[u8], what: &str) {
    if found != expected {
        let at = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("{what}: {} bytes for {}, differing from {at} on", found.len(), expected.len());
    }
}

/// The name of the errno in a result, or `"ok"`.
pub(crate) fn errno<T>(result: Result<T, impl Into<larder_client::Error>>) -> &'static str {
    result.map_or_else(|error| error.into().errno_name(), |_| "ok")
}

/// Waits until `condition` holds.
pub(crate) async fn until(what: impl Debug, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what:?}");
        tokio::time::sleep(POLL).await;
    }
}

/// Awaits something that would hang if the behaviour under test were broken.
pub(crate) async fn promptly<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("it is still waiting")
}

/// Options for a mode of fopen(3).
pub(crate) fn mode(mode: &str) -> OpenOptions {
    let has = |letters: &str| mode.chars().any(|letter| letters.contains(letter));
    let mut options = OpenOptions::new();
    options.read(has("r+")).write(has("w+")).append(has("a"));
    options.create(has("wa")).truncate(has("w")).create_new(has("x"));
    options
}

/// Up to `length` bytes from `offset`; fewer only at the end of the file.
pub(crate) async fn read_at(
    file: &mut File,
    offset: usize,
    length: usize,
) -> std::io::Result<Vec<u8>> {
    file.seek(SeekFrom::Start(offset as u64)).await?;
    let mut bytes = Vec::new();
    file.take(length as u64).read_to_end(&mut bytes).await?;
    Ok(bytes)
}

/// Everything that the session sees.
pub(crate) async fn read_all(file: &mut File) -> Vec<u8> {
    read_at(file, 0, usize::MAX).await.unwrap()
}

/// Writes, and waits until the proxy has the bytes.
pub(crate) async fn write_at(file: &mut File, offset: usize, bytes: &[u8]) {
    file.seek(SeekFrom::Start(offset as u64)).await.unwrap();
    file.write_all(bytes).await.unwrap();
    file.flush().await.unwrap();
}

/// A number from the environment, for a longer or another run of a test.
pub(crate) fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} is not a number"));
    std::env::var(name).map_or(default, parse)
}

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Says that this machine cannot run the current test. In CI that is a failure.
pub(crate) fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip in CI: {reason}");
    let line = format!("SKIPPED {}: {reason}\n", std::thread::current().name().unwrap_or("a test"));
    // Not `eprintln!`, whose output is hidden when a test passes. Nextest hides stderr too, so
    // `tools/test/run` names a file, and shows it at the end.
    let _ = match std::env::var_os("LARDER_TEST_SKIPS") {
        Some(path) => std::fs::File::options()
            .append(true)
            .open(path)
            .and_then(|mut file| file.write_all(line.as_bytes())),
        None => std::io::stderr().write_all(line.as_bytes()),
    };
}
