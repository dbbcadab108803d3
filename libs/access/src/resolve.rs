//! From `HOST:PORT` to addresses. The caller bounds the wait.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tokio::process::Command;

static ASKS_GETENT: AtomicBool = AtomicBool::new(false);

/// For a program whose C library cannot use all of the machine's name services.
pub fn resolve_with_getent() {
    ASKS_GETENT.store(true, Relaxed);
}

pub async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    if ASKS_GETENT.load(Relaxed)
        && address.parse::<SocketAddr>().is_err()
        && let Some(found) = ask_getent(address).await
    {
        return Ok(found);
    }
    Ok(tokio::net::lookup_host(address).await?.collect())
}

/// `None` if it knows none, or cannot be run.
async fn ask_getent(address: &str) -> Option<Vec<SocketAddr>> {
    let (host, port) = address.rsplit_once(':')?;
    let (port, mut getent) = (port.parse().ok()?, Command::new("getent"));
    getent.args(["ahosts", "--", host]).stdin(Stdio::null()).kill_on_drop(true);
    let lines = String::from_utf8(getent.output().await.ok()?.stdout).ok()?;
    let address = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [ip, "STREAM", ..] => Some(SocketAddr::new(ip.parse::<IpAddr>().ok()?, port)),
        _ => None,
    };
    Some(Vec::from_iter(lines.lines().filter_map(address))).filter(|found| !found.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn getent_finds_what_the_c_library_does() {
        let (found, known) =
            (ask_getent("localhost:7").await.unwrap(), resolve("localhost:7").await.unwrap());
        assert!(found.iter().all(|address| known.contains(address)), "{found:?}");
    }
}
