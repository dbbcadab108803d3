//! `larder proxy`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};
use larder_proxy::{Compress, Config, Mode, PeerConfig, Proxy};
use larder_ssh::Target;

use crate::front::{self, Owner};
use crate::upstream::{self, Upstream};
use crate::{daemon, defaults, values};

#[derive(clap::Args)]
pub(crate) struct Command {
    /// A directory on a machine that you can ssh to, which needs nothing installed [default: a server, as the flags say]
    #[arg(value_name = "[USER@]HOST:PATH", value_parser = OsStringValueParser::new().try_map(|text| Target::parse(&text)))]
    target: Option<Target>,

    #[command(flatten)]
    arguments: Arguments,
}

// What a mount takes too.
#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    pub upstream: Upstream,

    /// A new or empty folder for the cache, or one that a proxy has used [default: under ~/.cache/larder]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,

    /// The most disk space that the cache folder ever takes
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = values::size_from(Config::CACHE_SIZE_MIN))]
    cache_size: u64,

    /// How much memory holds chunks that were used lately or fetched ahead; 0 turns that off
    #[arg(long, value_name = "SIZE", default_value = values::size_text(Config::MEMORY_CACHE), value_parser = values::size)]
    memory_cache: u64,

    /// How long the server may stay silent before calls fail
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    timeout: Duration,

    /// How the proxy knows that its cache is current [default: check; lease for a mount or delayed write]
    #[arg(long, value_name = "HOW")]
    freshness: Option<Freshness>,

    /// When a close reaches the server
    #[arg(long, value_name = "WHEN", default_value = "on-close")]
    write: Write,

    /// How long a delayed write waits before it is sent
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::age)]
    write_delay: Duration,

    /// What others see when this proxy reads or owns a file [default: HOST:PID]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,

    /// Under a lease: the most that is fetched ahead of a program that walks a tree, and not yet used; 0 turns that off
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = values::size)]
    prefetch: u64,

    /// When content crosses the link with zstd
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    compress: Compression,

    /// Append every access to this file, for `larder replay`
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    #[command(flatten)]
    peering: Peering,

    #[command(flatten)]
    pub front: front::Arguments,
}

#[derive(clap::Args)]
struct Peering {
    /// Share cached chunks with other proxies that have this flag, so that each crosses the slow link once
    #[arg(long, value_name = "HOST:PORT", value_parser = values::host_and_port)]
    peer_listen: Option<String>,

    /// Share only with proxies that give the same name [default: one site for all]
    #[arg(long, value_name = "NAME", requires = "peer_listen", value_parser = site)]
    site: Option<String>,

    /// Where peers find this proxy [default: --peer-listen; for 0.0.0.0, the address that leads to the server]
    #[arg(long, value_name = "HOST:PORT", requires = "peer_listen", value_parser = values::host_and_port)]
    peer_advertise: Option<String>,

    /// How long a peer may stay silent before the server is asked instead
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::duration)]
    peer_timeout: Duration,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Freshness {
    /// Every open asks the server
    Check,
    /// The server calls back before a change, so a warm open asks nothing
    Lease,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Write {
    /// Before the close returns
    OnClose,
    /// Later, as is every other change; implies leases. Weakens Whole: until it is sent, a change is only in this cache, where a power cut can lose the last second. Weakens Fresh if the proxy is then dead or cut off for a lease term, or the server's disk is full. O_EXCL no longer reaches the server, so lock files do not exclude programs there
    Delayed,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Compression {
    /// Unless the link is faster than the compressor
    Auto,
    /// Whatever shrinks
    Always,
    /// Only zeros are left out
    Never,
}

pub(crate) async fn run(Command { target, mut arguments }: Command) -> Result<()> {
    arguments.upstream.target = target;
    daemon::start_logging("info", arguments.front.watching.log_format);
    let stop = daemon::stop_on_signal()?;
    let Some(config) =
        stop.run_until_cancelled(arguments.config(Mode::Check, defaults::cache_dir)).await
    else {
        return Ok(());
    };
    let config = config?;
    let proxy = Proxy::start(config.clone()).await?;
    let is_insecure = arguments.upstream.insecure;
    let owner = Owner { proxy: &proxy, config: &config, mountpoint: None, log: None, is_insecure };
    let (listener, address, _upkeep) = arguments.front.open(owner).await?;
    daemon::announce(format_args!("proxy for {} on {address}", upstream::describe(&config.grafts)));

    Ok(larder_proxy::serve(proxy, listener, stop).await?)
}

impl Arguments {
    /// For a daemon that is going to leave its working directory.
    pub(crate) fn make_paths_absolute(&mut self) -> std::io::Result<()> {
        for path in
            [&mut self.cache_dir, &mut self.trace].into_iter().flatten().chain(self.front.paths())
        {
            *path = std::path::absolute(&path)?;
        }
        Ok(())
    }

    /// With an ssh target, it connects.
    pub(crate) async fn config(
        &self,
        usual_mode: Mode,
        usual_cache: impl FnOnce() -> Result<PathBuf>,
    ) -> Result<Config> {
        let mode = match (self.write, self.freshness) {
            (Write::Delayed, Some(Freshness::Check)) => {
                daemon::misuse("--write delayed needs leases; leave out --freshness check")
            }
            (Write::Delayed, _) => Mode::Delayed,
            (Write::OnClose, Some(Freshness::Lease)) => Mode::Lease,
            (Write::OnClose, Some(Freshness::Check)) => Mode::Check,
            (Write::OnClose, None) => usual_mode,
        };
        let cache_dir = self.cache_dir.clone().map_or_else(usual_cache, Ok)?;
        let mut config = Config::new(String::new(), cache_dir, self.cache_size);
        (config.grafts, config.mode) = (self.upstream.choose().await?, mode);
        (config.memory_cache, config.trace) = (self.memory_cache, self.trace.clone());
        config.prefetch = self.prefetch;
        config.compress = match self.compress {
            Compression::Auto => Compress::Auto,
            Compression::Always => Compress::Always,
            Compression::Never => Compress::Never,
        };
        config.peers = self.peering.config(self.upstream.insecure);

        (config.timeout, config.write_delay) = (self.timeout, self.write_delay);
        config.name = self.name.clone().unwrap_or(config.name);
        Ok(config)
    }
}

impl Peering {
    fn config(&self, is_insecure: bool) -> Option<PeerConfig> {
        let mut config = PeerConfig::new(self.peer_listen.clone()?);
        (config.advertise, config.site) =
            (self.peer_advertise.clone(), self.site.clone().unwrap_or_default());
        (config.timeout, config.is_insecure) = (self.peer_timeout, is_insecure);
        Some(config)
    }
}

fn site(text: &str) -> Result<String, String> {
    const MOST: usize = larder_proto::limits::SITE_BYTES_MAX;
    Some(text.trim().to_owned())
        .filter(|name| name.len() <= MOST)
        .ok_or_else(|| format!("a site's name has at most {MOST} bytes"))
}
