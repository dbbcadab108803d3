//! What a proxy is started with.

use std::path::PathBuf;
use std::time::Duration;

use larder_proto::RemotePath;
use larder_proto::limits::MIB;

use crate::{Graft, PeerConfig};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The servers. None need have the root.
    pub grafts: Vec<Graft>,
    pub cache_dir: PathBuf,
    /// 0 caches nothing, which is only of use as a baseline: the empty folder takes more than that.
    pub cache_size: u64,
    pub memory_cache: u64,
    /// The most bytes that are fetched on a guess and not yet used; 0 guesses nothing.
    pub prefetch: u64,
    pub compress: Compress,
    pub peers: Option<PeerConfig>,
    /// How long a server may stay silent before calls fail.
    pub timeout: Duration,
    pub mode: Mode,
    /// How long a delayed write waits before it is sent.
    pub write_delay: Duration,
    /// What others see when this proxy reads or owns a file.
    pub name: String,
    /// A file to which every access is appended.
    pub trace: Option<PathBuf>,
    /// Trust the cache without asking, so that a test can show that it would notice.
    #[cfg(feature = "planted-faults")]
    pub skip_freshness_check: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Every open asks the server.
    Check,
    /// The server calls back before anything changes that the proxy has read.
    Lease,
    /// As `Lease`, and a close returns before the server has the data.
    Delayed,
}

/// Whether content crosses the link with zstd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compress {
    /// Unless the link is faster than the compressor.
    Auto,
    Always,
    Never,
}

impl Config {
    /// Read-ahead waits there for its reader: a full window, and as much again for what was just read.
    pub const MEMORY_CACHE: u64 = 40 * MIB;
    pub const CACHE_SIZE_MIN: u64 = 64 << 10;

    /// For one insecure server, at `HOST:PORT`.
    pub fn new(server: String, cache_dir: PathBuf, cache_size: u64) -> Self {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        Self {
            grafts: vec![Graft { top: RemotePath::root(), server, ticket: None, route: None }],
            cache_dir,
            cache_size,
            memory_cache: Self::MEMORY_CACHE,
            prefetch: 0,
            compress: Compress::Never,
            peers: None,
            timeout: Duration::from_secs(30),
            mode: Mode::Check,
            write_delay: Duration::from_secs(1),
            name: format!("{host}:{}", std::process::id()),
            trace: None,
            #[cfg(feature = "planted-faults")]
            skip_freshness_check: false,
        }
    }
}
