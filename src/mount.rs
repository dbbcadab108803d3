//! `larder mount`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use larder_mount::{Mount, Options};
use larder_proxy::{Mode, Proxy};
use larder_ssh::Target;
use tokio_util::sync::CancellationToken;

use crate::background::{self, IS_DETACHING};
use crate::front::Owner;
use crate::{daemon, defaults, proxy, values};

#[derive(clap::Args)]
#[group(skip)]
#[command(
    override_usage = "larder mount [OPTIONS] [USER@]HOST:PATH MOUNTPOINT\n       larder mount [OPTIONS] MOUNTPOINT"
)]
pub(crate) struct Arguments {
    /// An existing directory. Before it may stand [USER@]HOST:PATH, a directory on a machine that you can ssh to, which needs nothing installed; otherwise the flags name a server
    #[arg(required = true, value_name = "MOUNTPOINT")]
    operands: Vec<PathBuf>,

    /// Return once the mount is ready, or with its error; `larder umount` ends it, and `larder status` names its log
    #[arg(long)]
    pub background: bool,

    /// Refuse every change through the mount
    #[arg(long)]
    read_only: bool,

    /// Let no program run from the mount
    #[arg(long)]
    no_exec: bool,

    /// Let other users in, as far as the files' modes allow
    #[arg(long)]
    allow_other: bool,

    /// Whom files appear to belong to
    #[arg(long, value_enum, default_value_t = Owners::Mine)]
    owners: Owners,

    /// The user that files appear to belong to, for a mount that root makes for somebody else [default: you]
    #[arg(long, value_name = "NUMBER", requires = "allow_other")]
    uid: Option<u32>,

    /// Likewise, their group
    #[arg(long, value_name = "NUMBER", requires = "allow_other")]
    gid: Option<u32>,

    /// What the table of mounts shows as the source, so that `mount -a` finds its line
    #[arg(long, hide = true)]
    source_name: Option<OsString>,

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

pub(crate) async fn run(mut arguments: Arguments) -> Result<()> {
    if arguments.owners == Owners::Server && (arguments.uid.is_some() || arguments.gid.is_some()) {
        daemon::misuse("give --owners server, or --uid and --gid, not both");
    }
    daemon::start_logging("info", arguments.proxy.front.watching.log_format);
    let stop = daemon::stop_on_signal()?;
    let mountpoint = arguments.prepare()?;
    let log = IS_DETACHING.then(|| background::log_of("mount", &mountpoint)).transpose()?;
    if log.is_some() {
        arguments.proxy.make_paths_absolute()?;
    }
    let config = arguments.proxy.config(Mode::Lease, || defaults::mount_cache_dir(&mountpoint));
    let Some(config) = stop.run_until_cancelled(config).await.transpose()? else { return Ok(()) };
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
    let (server, proxy) =
        (crate::upstream::describe(&config.grafts), Proxy::start(config.clone()).await?);
    if log.is_some() {
        // Nobody would see the warning.
        stop.run_until_cancelled(proxy.check_reachable()).await.transpose()?;
    }
    let is_insecure = arguments.proxy.upstream.insecure;
    let owner = Owner {
        proxy: &proxy,
        config: &config,
        mountpoint: Some(&mountpoint),
        log: log.as_deref(),
        is_insecure,
    };
    let (listener, address, _upkeep) = arguments.proxy.front.open(owner).await?;
    let target = arguments.proxy.upstream.target.as_ref().map(Target::as_os_str);
    let source =
        arguments.source_name.as_deref().or(target).unwrap_or(config.grafts[0].server.as_ref());
    let mount = Mount::start(&proxy, source, &mountpoint, arguments.options()).await;

    // The proxy stops last, and sends what the mount has left unsent.
    let unmounted = CancellationToken::new();
    let serving = larder_proxy::serve(proxy, listener, unmounted.clone());
    let mounted = async {
        let _unmounted = unmounted.drop_guard();
        let mount = mount?;
        let line = format!("mounted {server} at {mountpoint:?}; proxy on {address}");
        match log.map(|log| background::detach(log, &line)) {
            None => daemon::announce(format_args!("{line}")),
            Some(Ok(())) => {}
            Some(Err(error)) => {
                tracing::error!("unmounting: {error:#}");
                stop.cancel();
            }
        }
        mount.serve(stop).await
    };
    match tokio::join!(mounted, serving) {
        // Each may name files that are not where they were written.
        (Err(first), Err(second)) => anyhow::bail!("{first}; {second}"),
        (mounted, served) => Ok(mounted.and(served)?),
    }
}

impl Arguments {
    /// Reads the operands, and returns the mount point.
    fn prepare(&mut self) -> Result<PathBuf> {
        let mountpoint = match &self.operands[..] {
            [only]
                if Target::parse(only.as_os_str()).is_ok()
                    && only
                        .symlink_metadata()
                        .is_err_and(|it| it.kind() == ErrorKind::NotFound) =>
            {
                anyhow::bail!(
                    "{only:?} is no directory here; if it is a source, name a mount point after it"
                );
            }
            [mountpoint] => mountpoint,
            [source, mountpoint] => {
                let target = Target::parse(source.as_os_str());
                self.proxy.upstream.target =
                    Some(target.unwrap_or_else(|why| daemon::misuse(&why)));
                mountpoint
            }
            _ => daemon::misuse("give a MOUNTPOINT, and at most one [USER@]HOST:PATH before it"),
        };
        Ok(larder_mount::prepare(mountpoint)?)
    }

    fn options(&self) -> Options {
        let Self {
            read_only, no_exec, allow_other, uid, gid, flush_appends, as_oldest_kernel, ..
        } = *self;
        let (has_owners, owner) = (self.owners == Owners::Server, larder_proto::Owner { uid, gid });
        Options {
            read_only,
            no_exec,
            allow_other,
            has_owners,
            owner,
            flush_appends,
            as_oldest_kernel,
        }
    }
}
