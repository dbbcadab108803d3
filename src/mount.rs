//! `larder mount`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use larder_mount::{Mount, Options};
use larder_proxy::{Mode, Proxy};
use tokio_util::sync::CancellationToken;

use crate::front::Owner;
use crate::{daemon, defaults, proxy, values};

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Arguments {
    /// An existing directory
    mountpoint: PathBuf,

    /// Refuse every change through the mount
    #[arg(long)]
    read_only: bool,

    /// Let other users in, as far as the files' modes allow
    #[arg(long)]
    allow_other: bool,

    /// Whom files appear to belong to
    #[arg(long, value_enum, default_value_t = Owners::Mine)]
    owners: Owners,

    /// Publish what a program has appended after this time, even if it keeps the file open; others can then see its output unfinished
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    flush_appends: Option<Duration>,

    /// Use only what FUSE has in Linux 5.6, to test that
    #[arg(long, hide = true)]
    as_oldest_kernel: bool,
    #[command(flatten)]
    proxy: proxy::Arguments,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Owners {
    /// You; `chown` changes nothing
    Mine,
    /// The server's numeric owners; new files are their creator's, and `chown` is real. Takes a ticket made with --owners
    Server,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    daemon::start_logging("info", arguments.proxy.front.watching.log_format);
    let stop = daemon::stop_on_signal()?;
    let mountpoint = larder_mount::prepare(&arguments.mountpoint)?;
    let config = arguments.proxy.config(Mode::Lease, || defaults::mount_cache_dir(&mountpoint))?;
    ensure!(
        !larder_server::lies_within(&config.cache_dir, &mountpoint),
        "the cache folder {:?} would be hidden under the mount; give --cache-dir another",
        config.cache_dir
    );
    if let Some(trace) =
        config.trace.as_ref().filter(|it| larder_server::lies_within(it, &mountpoint))
    {
        anyhow::bail!(
            "the trace {trace:?} would be hidden under the mount; give --trace another file"
        );
    }
    let (server, cache_dir) = (crate::upstream::describe(&config.grafts), config.cache_dir.clone());
    let proxy = Proxy::start(config).await?;
    let is_insecure = arguments.proxy.upstream.insecure;
    let owner =
        Owner { proxy: &proxy, cache_dir: &cache_dir, mountpoint: Some(&mountpoint), is_insecure };
    let (listener, address, _upkeep) = arguments.proxy.front.open(owner).await?;

    let Arguments { read_only, allow_other, flush_appends, as_oldest_kernel, .. } = arguments;
    let has_owners = arguments.owners == Owners::Server;
    let options = Options { read_only, allow_other, has_owners, flush_appends, as_oldest_kernel };
    let mount = Mount::start(&proxy, &mountpoint, options).await;

    // The proxy stops last, and sends what the mount has left unsent.
    let unmounted = CancellationToken::new();
    let serving = larder_proxy::serve(proxy, listener, unmounted.clone());
    let mounted = async {
        let _unmounted = unmounted.drop_guard();
        let mount = mount?;
        daemon::announce(format_args!("mounted {server} at {mountpoint:?}; proxy on {address}"));
        mount.serve(stop).await
    };
    match tokio::join!(mounted, serving) {
        // Each may name files that are not where they were written.
        (Err(first), Err(second)) => anyhow::bail!("{first}; {second}"),
        (mounted, served) => Ok(mounted.and(served)?),
    }
}
