//! The FUSE front: a proxy's export as a folder. Internal.
//!
//! One mount is one client. Inside it, all descriptors on a file share one session, so programs
//! see POSIX. Towards other clients it opens and closes sessions like any other.
//!
//! [`fuse`] only adapts calls. [`names`], [`files`] and [`locks`] carry them out on the [`tree`] of
//! nodes that the kernel knows, and [`kernel`] takes back what the kernel has cached.

mod busy;
mod files;
mod fuse;
mod kernel;
mod listing;
mod locks;
mod mountpoint;
mod names;
mod observer;
mod process;
mod suspend;
mod tree;

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{MountOption, Notifier, SessionACL};
use larder_proto::{Errno, Error, Result};
use larder_proxy::Proxy;
use parking_lot::Mutex;
use tokio::sync::{RwLock, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::busy::Busy;
use crate::files::Files;
use crate::listing::Listings;
use crate::locks::Waits;
pub use crate::mountpoint::prepare;
use crate::observer::MountObserver;
use crate::suspend::Resumes;
use crate::tree::Tree;

/// After an unmount, how long programs that still use the mount are given to let go.
const LINGER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub read_only: bool,
    pub allow_other: bool,
}

pub struct Mount {
    fs: Arc<Fs>,
    /// Fires when the kernel has closed the connection.
    ended: oneshot::Receiver<std::io::Result<()>>,
    _upkeep: [AbortOnDropHandle<()>; 2],
}

struct Fs {
    proxy: Proxy,
    mountpoint: PathBuf,
    tree: Mutex<Tree>,
    files: Files,
    listings: Listings,
    waits: Waits,
    busy: Busy,
    /// Read by whatever uses a node's path, and written by the rename of a directory. It comes
    /// before any file's session lock. One for each server, so that a silent one holds up no other.
    paths: Vec<RwLock<()>>,
    notifier: OnceLock<Notifier>,
    /// The connection to the kernel, only to be polled.
    device: OnceLock<OwnedFd>,
    /// Work that goes on after its call has been answered. Closed when the mount is ending.
    closing: TaskTracker,
}

impl Mount {
    /// `mountpoint` comes from [`prepare`].
    pub async fn start(proxy: &Proxy, mountpoint: &Path, options: Options) -> Result<Self> {
        let resumes = Resumes::watch()?;
        let fs = Arc::new_cyclic(|fs| Fs {
            proxy: proxy.observed_by(Arc::new(MountObserver(fs.clone()))),
            mountpoint: mountpoint.to_owned(),
            tree: Mutex::new(Tree::new()),
            files: Files::default(),
            listings: Listings::default(),
            waits: Waits::default(),
            busy: Busy::default(),
            paths: (0..=proxy.homes()).map(|_| RwLock::default()).collect(),
            notifier: OnceLock::new(),
            device: OnceLock::new(),
            closing: TaskTracker::new(),
        });
        let mut config = fuser::Config::default();
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName(mountpoint::SOURCE.into()),
            MountOption::Subtype(mountpoint::SOURCE.into()),
            MountOption::DefaultPermissions,
            MountOption::NoDev,
            MountOption::NoSuid,
            MountOption::NoAtime,
            if options.read_only { MountOption::RO } else { MountOption::RW },
        ];
        let (adapter, path) = (fuse::Adapter::new(fs.clone()), mountpoint.to_owned());
        let session = blocking(move || fuser::Session::new(adapter, path, &config)).await;
        let session = session.map_err(|error| mountpoint::explain(mountpoint, options, &error))?;
        let _ = fs.notifier.set(session.notifier());
        let _ = fs.device.set(session.as_fd().try_clone_to_owned()?);
        let (end, ended) = oneshot::channel();
        std::thread::Builder::new().name("fuse".into()).spawn(move || end.send(session.run()))?;
        let upkeep = [
            tokio::spawn(fs.clone().keep_tidying()),
            tokio::spawn(fs.clone().invalidate_after_each(resumes)),
        ];
        Ok(Self { fs, ended, _upkeep: upkeep.map(AbortOnDropHandle::new) })
    }

    /// Serves until `stop` or `umount`, then hands every write that programs made to the proxy.
    pub async fn serve(mut self, stop: CancellationToken) -> Result<()> {
        let mut unmounted = Ok(());
        let mut ended = stop.run_until_cancelled(&mut self.ended).await;
        if ended.is_none() {
            self.fs.await_releases().await;
            let mountpoint = self.fs.mountpoint.clone();
            unmounted = blocking(move || mountpoint::detach(&mountpoint)).await;
            ended = tokio::time::timeout(LINGER, &mut self.ended).await.ok();
        }
        self.fs.finish(ended.is_some()).await?;
        let about = |error: std::io::Error| {
            Error::new(Errno::EIO, format!("{:?}: {error}", self.fs.mountpoint))
        };
        unmounted.and(ended.and_then(Result::ok).unwrap_or(Ok(()))).map_err(about)
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> std::io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
