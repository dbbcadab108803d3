//! The FUSE front: a proxy's export as a folder. Internal.
//!
//! One mount is one client. Inside it, all descriptors on a file share one private copy, so programs
//! see POSIX. Towards other clients it opens and closes sessions like any other.
//!
//! Each part uses only those to its right:
//!
//! ```text
//! fuse ─ vfs ─ locks, changes, listings, events ─ files ─ names ─ inodes, paths, invalidator ─ kernel
//! ```

// The futures of tests that call through every layer nest deeply.
#![cfg_attr(test, recursion_limit = "256")]

mod changes;
mod events;
mod files;
mod fuse;
mod inodes;
mod invalidator;
mod kernel;
mod listings;
mod locks;
mod mountpoint;
mod names;
mod paths;
mod process;
mod suspend;
mod vfs;
mod waiting;
mod xattrs;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use larder_proto::{Errno, Error, Owner, Result};
use larder_proxy::Proxy;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use crate::events::{HELPER_COMMAND, run_helper};
use crate::fuse::Device;
use crate::kernel::Kernel;
pub use crate::mountpoint::{Unmount, find, is_dead, prepare, unmount};
use crate::suspend::Resumes;
use crate::vfs::Vfs;

/// After an unmount, how long programs that still use the mount are given to let go.
const LINGER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub read_only: bool,
    pub no_exec: bool,
    pub allow_other: bool,
    /// Show and set the owners that the server has. Otherwise every entry is `owner`'s.
    pub has_owners: bool,
    /// Where it names nobody, the mounting user.
    pub owner: Owner,
    /// Publish what is appended through an open descriptor after so long.
    pub flush_appends: Option<Duration>,
    /// Use only what FUSE has in Linux 5.6, whatever the kernel offers.
    pub as_oldest_kernel: bool,
}

pub struct Mount {
    vfs: Arc<Vfs>,
    device: Arc<Device>,
    mountpoint: PathBuf,
    /// Fires when the kernel has closed the connection.
    ended: oneshot::Receiver<std::io::Result<()>>,
    _watches_resumes: AbortOnDropHandle<()>,
    raises_events: AbortOnDropHandle<()>,
}

impl Mount {
    /// `mountpoint` comes from [`prepare`]. `source` is what `findmnt` and `df` show.
    pub async fn start(
        proxy: &Proxy,
        source: &OsStr,
        mountpoint: &Path,
        options: Options,
    ) -> Result<Self> {
        if options.has_owners && !options.read_only {
            proxy.check_sets_owners().map_err(|error| error.about("--owners server"))?;
        }
        let resumes = Resumes::watch()?;
        let (path, takes_leases) = (mountpoint.to_owned(), proxy.takes_leases());
        let source = source.to_owned();
        let device = blocking(move || {
            let connection = fuse::mount(&source, &path, options)?;
            Device::greet(connection, path.clone(), takes_leases, options.as_oldest_kernel)
                .inspect_err(|_| drop(mountpoint::detach(&path)))
        });
        let device =
            device.await.map_err(|error| mountpoint::explain(mountpoint, options, &error))?;
        let device = Arc::new(device);
        let vfs = Vfs::new(proxy, device.clone(), options);
        let (end, ended) = oneshot::channel();
        let (reader, served, runtime) =
            (device.clone(), vfs.clone(), tokio::runtime::Handle::current());
        let serve = move || end.send(fuse::serve(reader, served, runtime));
        std::thread::Builder::new().name("fuse".into()).spawn(serve)?;
        let _watches_resumes =
            AbortOnDropHandle::new(tokio::spawn(watch_resumes(resumes, vfs.clone())));
        let mountpoint = mountpoint.to_owned();
        let raising =
            events::keep_raising(vfs.names.clone(), vfs.stage.clone(), mountpoint.clone());
        let raises_events = AbortOnDropHandle::new(tokio::spawn(raising));
        Ok(Self { vfs, device, mountpoint, ended, _watches_resumes, raises_events })
    }

    /// Serves until `stop` or `umount`, then hands every write that programs made to the proxy.
    pub async fn serve(mut self, stop: CancellationToken) -> Result<()> {
        let mut unmounted = Ok(());
        let mut ended = stop.run_until_cancelled(&mut self.ended).await;
        self.raises_events.abort();
        if ended.is_none() {
            self.device.drain().await;
            let mountpoint = self.mountpoint.clone();
            unmounted = blocking(move || mountpoint::detach(&mountpoint)).await;
            ended = tokio::time::timeout(LINGER, &mut self.ended).await.ok();
        }
        self.vfs.finish(ended.is_some()).await?;
        let about = |error: std::io::Error| {
            Error::new(Errno::EIO, format!("{:?}: {error}", self.mountpoint))
        };
        unmounted.and(ended.and_then(Result::ok).unwrap_or(Ok(()))).map_err(about)
    }
}

async fn watch_resumes(mut resumes: Resumes, vfs: Arc<Vfs>) {
    while resumes.next().await.is_ok() {
        vfs.resumed().await;
        tracing::info!("the machine was suspended, so the kernel's cached names were dropped");
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> std::io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
