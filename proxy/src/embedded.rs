//! Calls for a front that has caches of its own and follows symlinks itself: the mount.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use larder_leases::{Token, Touch};
use larder_proto::{Attributes, Change, RemotePath, Result, Version, wire};

use crate::lease::Ownership;
use crate::{Listing, OpenOptions, Proxy, Session};

/// Told what is outdated. Its future ends once the front has stopped answering from it.
pub type Observer = Arc<dyn Fn(Vec<Touch>) -> BoxFuture<'static, ()> + Send + Sync>;

/// The result of a [`Change`].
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
        let _ = self.home.observer.set(observer);
        Self { is_observer: true, ..self.clone() }
    }

    pub fn takes_leases(&self) -> bool {
        self.home.lease.caches()
    }

    /// What is at `path`, and for how long that holds unless the observer is told otherwise.
    pub async fn look(&self, path: &RemotePath) -> Result<(Option<Attributes>, Duration)> {
        if let Some(leased) = self.leased(path) {
            return Ok(leased);
        }
        let found = self.home.lookup(path, false).await?;
        Ok(self.leased(path).unwrap_or((found, Duration::ZERO)))
    }

    /// As [`Self::look`], if the lease has the answer.
    pub fn leased(&self, path: &RemotePath) -> Option<(Option<Attributes>, Duration)> {
        let (lease, ttl) = (&self.home.lease, self.home.lease.remaining()?);
        match self.home.delayed.peek(path) {
            Some((unsent, token)) => {
                lease.still_delays(path, token).then(|| (Some(unsent.attributes.clone()), ttl))
            }
            None => Some((lease.entry(path)?.ok()?.attributes, ttl)),
        }
    }

    pub async fn list_at(&self, path: RemotePath) -> Result<Listing> {
        self.home.list(path).await
    }

    pub async fn open_at(&self, path: RemotePath, options: OpenOptions) -> Result<Session> {
        Session::open(self, path, options, &|_| ()).await
    }

    /// `tokens` are ownerships of this proxy that the change may pass. They follow a rename.
    pub async fn change(&self, change: &Change, tokens: Vec<Token>) -> Result<Applied> {
        self.home.apply(change, tokens).await
    }

    /// Becomes the only writer of `path`. Unless it `waits`, it fails with EBUSY if another is.
    pub async fn own(&self, path: &RemotePath, waits: bool) -> Result<Ownership> {
        self.home.own(path, waits.then_some(&|_| ())).await
    }

    pub async fn is_owned_elsewhere(&self, path: &RemotePath) -> Result<bool> {
        Ok(self.home.lease.token_of(path).is_none()
            && self.home.link.sharing(path).await?.exclusive)
    }

    /// The server's name for `version`, if it began as a delayed write here and has been sent.
    pub fn published_as(&self, version: &Version) -> Version {
        self.home.delayed.published_as(version)
    }

    /// Of the export's file system, as of the last heartbeat.
    pub fn space(&self) -> wire::Space {
        self.home.link.space()
    }
}

impl crate::Home {
    pub(crate) async fn tell_observer(&self, touches: Vec<Touch>) {
        if let Some(observer) = self.observer.get() {
            observer(touches).await;
        }
    }
}
