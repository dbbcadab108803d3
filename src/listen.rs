//! A daemon's TCP listeners, and the gate before them.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use larder_access::{Gate, Keyring, Limits, Purpose, Serving, local};
use tokio::net::TcpListener;

use crate::values;

/// The limits that server and proxy share. A client is a ticket, or else a connection.
#[derive(clap::Args)]
#[command(next_help_heading = "Limits for each client")]
pub(crate) struct ClientLimits {
    /// Connections of one ticket; a proxy takes up to three [default: 4096, or a quarter of `ulimit -Hn`]
    #[arg(long, value_name = "COUNT", value_parser = values::count)]
    max_connections: Option<u64>,

    /// Calls under way; an open file or session is one
    #[arg(long, value_name = "COUNT", value_parser = values::count, default_value_t = Limits::default().streams)]
    max_streams: u64,
}

impl ClientLimits {
    pub(crate) fn limits(&self) -> Limits {
        let usual = Limits::default();
        let connections = self.max_connections.unwrap_or(usual.connections);
        Limits { connections, streams: self.max_streams, ..usual }
    }
}

pub(crate) async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

/// A gate for the tickets in `state_dir`. This user's other processes find it from `home`.
pub(crate) fn guard(
    state_dir: &Path,
    home: Result<std::path::PathBuf>,
    (purpose, address): (Purpose, SocketAddr),
    limits: Limits,
) -> Result<(Arc<Gate>, Serving)> {
    let keyring = Keyring::create(state_dir)?;
    let serving = keyring.serve(purpose, address.to_string())?;
    leave_word(home, &keyring, purpose);
    Ok((Gate::guarded(keyring, purpose, limits)?, serving))
}

pub(crate) fn leave_word(home: Result<std::path::PathBuf>, keyring: &Keyring, purpose: Purpose) {
    if let Err(error) = home.and_then(|home| Ok(local::register(&home, keyring)?)) {
        tracing::warn!(
            "cannot leave word of this {purpose} in your home ({error}), so name its ticket to use it: {:?}",
            keyring.local_ticket_file()
        );
    }
}

/// How other machines are likely to reach a listener. `None` if this one's name is no address.
pub(crate) fn as_others_see(bound: SocketAddr) -> Option<String> {
    if !bound.ip().is_unspecified() {
        return Some(bound.to_string());
    }
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    values::host_and_port(&format!("{host}:{}", bound.port())).ok()
}

pub(crate) fn warn_if_exposed(address: SocketAddr) {
    if !address.ip().is_loopback() {
        tracing::warn!("--insecure: anyone who can reach {address} has the export");
    }
}
