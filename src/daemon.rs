//! What every daemon does alike: logs, signals, and the line that says it is ready.

use std::io::{ErrorKind, IsTerminal, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::background::IS_DETACHING;
use crate::values;

static LOG_FORMAT: OnceLock<LogFormat> = OnceLock::new();

#[derive(clap::Args)]
pub(crate) struct Watching {
    /// Serve Prometheus metrics at /metrics; they need TLS and a ticket, unless --insecure
    #[arg(long, value_name = "HOST:PORT", value_parser = values::host_and_port)]
    pub metrics: Option<String>,

    /// How to write the log on stderr; RUST_LOG sets its level
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    /// For people
    Text,
    /// One object a line
    Json,
}

/// `RUST_LOG` overrides `level`.
pub(crate) fn start_logging(level: &str, format: LogFormat) {
    let wanted = std::env::var("RUST_LOG").ok().filter(|wanted| !wanted.trim().is_empty());
    let (filter, mistake) = match EnvFilter::try_new(wanted.as_deref().unwrap_or(level)) {
        Ok(filter) => (filter, None),
        Err(error) => (EnvFilter::new(level), Some(error)),
    };
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(std::io::stderr);
    match LOG_FORMAT.get_or_init(|| format) {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal() && !*IS_DETACHING).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    mistake.into_iter().for_each(|error| tracing::warn!("ignoring RUST_LOG: {error}"));
}

/// The last word of a command that fails.
pub(crate) fn report_failure(error: &anyhow::Error) {
    let error = larder_access::Ticket::hide(&format!("{error:#}"));
    if LOG_FORMAT.get() == Some(&LogFormat::Json) && tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{error}");
    } else {
        let _ = writeln!(std::io::stderr(), "larder: {error}");
    }
}

/// Exits as clap does for flags that do not go together.
pub(crate) fn misuse(message: &str) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{message}\n")).exit()
}

/// Writes a result. A reader that has had enough is no failure.
pub(crate) fn print(result: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout();
    match stdout.write_all(result).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// A token that SIGTERM, Ctrl-C or the end of the terminal cancels.
pub(crate) fn stop_on_signal() -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    let hangup = (!is_under_nohup()).then(SignalKind::hangup);
    for kind in [SignalKind::terminate(), SignalKind::interrupt()].into_iter().chain(hangup) {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}

fn is_under_nohup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    // SIGHUP is signal 1, the lowest bit.
    ignored.is_some_and(|signals| signals & 1 != 0)
}

/// The line's last word is the address, for scripts. Nobody need be listening.
pub(crate) fn announce(line: std::fmt::Arguments) {
    let _ = writeln!(std::io::stdout(), "{line}");
    if let Some(Err(error)) = std::env::var_os("NOTIFY_SOCKET").map(tell_systemd) {
        tracing::warn!("cannot tell systemd that this is ready: {error}");
    }
}

fn tell_systemd(socket: std::ffi::OsString) -> std::io::Result<usize> {
    let address = match socket.as_encoded_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&socket),
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address?)
}

/// Every pin, staging and private copy is a descriptor, and the usual soft limit is 1,024.
pub(crate) fn allow_many_open_files() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
