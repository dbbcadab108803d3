//! Calls for a front that has caches of its own and follows symlinks itself: the mount.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use larder_leases::Touch;
use larder_proto::{Attributes, RemotePath, Result, Version, wire};

use crate::lease::{OnWait, Ownership, Purpose};
use crate::{Home, Mode, OpenOptions, Proxy, Session};

/// A junction changes only when its mode becomes known.
const JUNCTION_TTL: Duration = Duration::from_secs(1);

/// Told what is outdated. Its future ends once the front has stopped answering from it.
pub type Observer = Arc<dyn Fn(Vec<Touch>) -> BoxFuture<'static, ()> + Send + Sync>;

/// The result of a [`larder_proto::Change`].
pub struct Applied {
    /// Of the entry made, moved or changed.
    pub attributes: Option<Attributes>,
    /// That entry's version just before.
    pub previous: Version,
}

impl Proxy {
    /// The handle for that front. The observer hears of every change but those made through it.
    #[must_use]
    pub fn observed_by(&self, observer: Observer) -> Self {
        for home in self.grafts.homes() {
            let _ = home.observer.set(observer.clone());
        }
        Self { is_observer: true, ..self.clone() }
    }

    /// How many servers there are.
    pub fn homes(&self) -> usize {
        self.grafts.homes().len()
    }

    /// Which of them has `path`: their number if none does.
    pub fn home_of(&self, path: &RemotePath) -> usize {
        self.grafts.index_of(path)
    }

    pub fn takes_leases(&self) -> bool {
        self.shared.config.mode != Mode::Check
    }

    /// What is at `path`, and for how long that holds unless the observer is told otherwise.
    pub async fn look(&self, path: &RemotePath) -> Result<(Option<Attributes>, Duration)> {
        if let Some(leased) = self.leased(path) {
            return Ok(leased);
        }
        let found = self.lookup(path).await?;
        Ok(self.leased(path).unwrap_or((found, Duration::ZERO)))
    }

    /// As [`Self::look`], if the lease has the answer.
    pub fn leased(&self, path: &RemotePath) -> Option<(Option<Attributes>, Duration)> {
        if self.grafts.is_junction(path) {
            return Some((Some(self.grafts.placeholder(path)), JUNCTION_TTL));
        }
        let (home, inner) = self.grafts.route(path)?;
        let ttl = home.lease.remaining()?;
        if let Some(owned) = home.delayed.directories.around(&inner) {
            return Some((home.still_owns(&owned).then(|| owned.lookup(&inner).ok())??, ttl));
        }
        let found = match home.delayed.peek(&inner) {
            Some((unsent, token)) => {
                Some(home.lease.still_delays(&inner, token).then(|| unsent.attributes.clone())?)
            }
            None => home.lease.entry(&inner)?.ok()?.attributes,
        };
        Some((self.grafts.present(path, found), ttl))
    }

    pub async fn open_at(&self, path: RemotePath, options: OpenOptions) -> Result<Session> {
        Session::open(self, path, options, &|_| ()).await
    }

    /// Locks `path` against other proxies and against programs on the server. If one of them has
    /// it, this tells `on_wait` and queues, or without that fails with EBUSY.
    pub async fn own(&self, path: &RemotePath, on_wait: Option<OnWait<'_>>) -> Result<Ownership> {
        let (home, inner) = self.grafts.home_of(path, true)?;
        home.own(&inner, Purpose::Lock, on_wait).await
    }

    pub async fn is_owned_elsewhere(&self, path: &RemotePath) -> Result<bool> {
        let (home, inner) = self.grafts.home_of(path, false)?;
        Ok(home.lease.token_of(&inner).is_none()
            && home.link.is_owned_by_another(home.lease.proxy, &inner).await?)
    }

    /// Returns once the changes that were made in the directory at `path` are on the server.
    pub async fn make_durable(&self, path: &RemotePath) -> Result<()> {
        let owner = self
            .grafts
            .route(path)
            .and_then(|(home, inner)| Some((home, home.delayed.directories.around(&inner)?)));
        match owner {
            Some((home, owned)) => home.flush(&owned).await,
            None => Ok(()),
        }
    }

    /// The server's name for `version`, if it began as a delayed write here and has been sent.
    pub fn published_as(&self, version: &Version) -> Version {
        let mut names = self.grafts.homes().iter().map(|home| home.delayed.published_as(version));
        names.find(|name| name != version).unwrap_or_else(|| version.clone())
    }

    /// Of the file system of the export that has `path`, as of the last heartbeat.
    pub fn space(&self, path: &RemotePath) -> wire::Space {
        self.grafts.route(path).map(|(home, _)| home.link.space()).unwrap_or_default()
    }

    pub(crate) async fn tell_observer(&self, touches: Vec<Touch>) {
        if let Some(observer) = self.grafts.homes().first().and_then(|home| home.observer.get()) {
            observer(touches).await;
        }
    }
}

impl Home {
    /// The paths are this export's. One that is too long for the tree cannot have been cached.
    pub(crate) async fn tell_observer(&self, touches: Vec<Touch>) {
        if let Some(observer) = self.observer.get() {
            let outward =
                |touch: Touch| Some(Touch { path: self.graft.outward(&touch.path).ok()?, ..touch });
            observer(touches.into_iter().filter_map(outward).collect()).await;
        }
    }
}
