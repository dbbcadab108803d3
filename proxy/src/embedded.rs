//! Calls for a front that has caches of its own and follows symlinks itself: the mount.

mod at_risk;
mod locking;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use futures::future::BoxFuture;
use larder_folder::Format;
use larder_leases::{Scope, Token, Touch};
use larder_proto::{Attributes, Errno, Error, Owner, RemotePath, Result, blocking, wire};

pub(crate) use self::at_risk::Mark;
use crate::cache::Report;
use crate::lease::present;
use crate::{Mode, OpenOptions, Proxy, Session, WaitingCall};

/// A junction changes only when its mode becomes known.
const JUNCTION_TTL: Duration = Duration::from_secs(1);

/// Such a front, as the proxy sees it. All paths are those of the whole tree.
pub trait Observer: Send + Sync {
    /// Ends once the front has stopped answering from what is outdated.
    fn invalidate(&self, touches: Vec<Touch>) -> BoxFuture<'_, ()>;

    /// Ends once the front has released the locks of `holder` that no program has any more.
    fn settle_locks(&self, holder: Token) -> BoxFuture<'_, ()>;

    /// The files that programs have closed, and that only the front holds, with their sizes.
    fn unsent(&self) -> Vec<(RemotePath, u64)>;

    /// Its oldest calls that have no answer yet.
    fn waiting(&self, most: usize) -> BoxFuture<'_, Vec<WaitingCall>>;

    /// Publishes or parks those files, or only the ones that [`Proxy::home_of`] puts in `volume`.
    fn send_closed(&self, volume: Option<usize>) -> BoxFuture<'_, Result<()>>;

    /// Gives up the changes of such a file. False if there is none at `path`.
    fn discard_closed(&self, path: RemotePath) -> BoxFuture<'_, Result<bool>>;
}

impl Proxy {
    /// The handle for that front. The observer hears of every change but those made through it.
    #[must_use]
    pub fn observed_by(&self, observer: Arc<dyn Observer>) -> Self {
        for volume in self.grafts.volumes() {
            let _ = volume.invalidations.observer.set(observer.clone());
        }
        Self { is_observer: true, ..self.clone() }
    }

    /// Whether a proxy that is not running has left anything unsent or a report in its cache. Blocks.
    pub fn has_left_unsent(cache_dir: &Path) -> io::Result<bool> {
        let folder = Format { kind: "cache", version: 1 }.inside(cache_dir);
        match fs::read_dir(folder.join("journal")) {
            Ok(mut entries) => Ok(entries.next().is_some()
                || folder.join("reports").try_exists()?
                || !at_risk::losses(&folder)?.is_empty()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Which of the servers has `path`: their number if none does.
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
        let (volume, inner) = self.grafts.route(path)?;
        let ttl = volume.lease.remaining()?;
        let found = volume.lease.peek(&inner)?.attributes;
        Some((self.grafts.present(path, found), ttl))
    }

    /// If `path` is a junction, which has attributes of its own: those of the directory behind it.
    pub async fn behind_junction(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        match self.grafts.route(path).filter(|_| self.grafts.is_junction(path)) {
            Some((volume, inner)) => volume.names.lookup(&inner, false).await,
            None => Ok(None),
        }
    }

    pub async fn open_at(&self, path: RemotePath, options: OpenOptions) -> Result<Session> {
        Session::open(self, path, options, &|_| ()).await
    }

    /// Where an entry is now that was last seen at `path`. `None` if it is gone or cannot be found.
    pub async fn locate(&self, path: &RemotePath, seen: &Attributes) -> Result<Option<RemotePath>> {
        let (volume, inner) = self.grafts.volume_of(path, false)?;
        let Some(file) = seen.id.filter(|_| volume.link.supports(wire::Capability::Identity))
        else {
            return Ok(None);
        };
        let locate = async |near: &RemotePath| {
            // An unsent rename may have moved a directory above it.
            volume.write_back.send(&[Scope::Entry(near.clone())]).await?;
            volume.link.locate(&inner, file, seen.inode).await
        };
        let found = match locate(&inner).await? {
            Some(found)
                if volume.lease.coherence().outbox.has_unsent(&Scope::Entry(found.clone())) =>
            {
                locate(&found).await?
            }
            found => found,
        };
        let Some(found) = found else { return Ok(None) };
        // Another graft may cover that place.
        Ok(volume.graft.outward(&found).ok().filter(|it| self.home_of(it) == self.home_of(path)))
    }

    /// Whether the server that has `path` is sure to tell the observer of changes at present.
    pub fn holds_lease(&self, path: &RemotePath) -> bool {
        self.takes_leases()
            && self.grafts.route(path).is_some_and(|(volume, _)| volume.lease.is_held())
    }

    /// Whether the server that has `path` has answered the last heartbeat, and keeps any lease up.
    pub fn is_reachable(&self, path: &RemotePath) -> bool {
        let is_up = self.grafts.route(path).is_some_and(|(volume, _)| volume.link.is_up());
        is_up && (self.holds_lease(path) || !self.takes_leases())
    }

    /// Whether the server that has `path` lets this proxy give any entry to anybody.
    pub async fn gives_any_owner(&self, path: &RemotePath) -> Result<bool> {
        let Some((volume, _)) = self.grafts.route(path) else { return Ok(false) };
        volume.destination.in_use().await?;
        Ok(volume.link.supports(wire::Capability::AnyOwner))
    }

    /// Fails with EPERM if a server has answered, and does not let this proxy set owners.
    pub fn check_sets_owners(&self) -> Result<()> {
        let mut volumes = self.grafts.volumes().iter();
        match volumes.find(|volume| volume.link.is_known_to_lack(wire::Capability::Owners)) {
            Some(volume) => Err(Owner::refusal().about(&volume.graft.server)),
            None => Ok(()),
        }
    }

    /// Whether the server that has `path` has stopped answering. It takes a moment to be sure.
    pub async fn is_silent(&self, path: &RemotePath) -> bool {
        match self.grafts.route(path) {
            Some((volume, _)) => volume.link.is_silent().await,
            None => false,
        }
    }

    /// A number that stays the same for as long as the server that has `path` is silent.
    pub fn heard(&self, path: &RemotePath) -> u64 {
        self.grafts.route(path).map_or(0, |(volume, _)| volume.link.heard())
    }

    /// Returns once the changes that were made in the directory at `path` are on the server.
    pub async fn make_durable(&self, path: &RemotePath) -> Result<()> {
        let Some((volume, inner)) = self.grafts.route(path) else { return Ok(()) };
        let scopes = [Scope::Entry(inner.clone()), Scope::Listing(inner)];
        if volume.write_back.send(&scopes).await?.is_applied {
            return Ok(());
        }
        Err(Error::new(Errno::ESTALE, "a change in it was not applied; see `larder sync`"))
    }

    /// For a front that shows a file before it is published: the name `path` has come or gone there,
    /// in a directory that it shows as `directory`. Call it once the change shows, or a program could
    /// pair the new time with the old listing.
    pub fn note_entry_change(&self, path: &RemotePath, directory: &Attributes) {
        if let Some((volume, inner)) = self.grafts.route(path) {
            let known = inner.parent().and_then(|parent| volume.lease.peek(&parent)?.attributes);
            volume.lease.coherence().stir(known.as_ref().unwrap_or(directory), present());
        }
    }

    /// Of the file system of the export that has `path`, as of the last heartbeat.
    pub fn space(&self, path: &RemotePath) -> wire::Space {
        self.grafts.route(path).map(|(volume, _)| volume.link.space()).unwrap_or_default()
    }

    pub(crate) async fn tell_observer(&self, touches: Vec<Touch>) {
        if let Some(observer) = self.observer() {
            observer.invalidate(touches).await;
        }
    }

    /// The first step of a `sync`, of all servers or of the one that has `path`: what the
    /// observer cannot publish, it adds to the delayed writes if it can.
    pub(crate) async fn send_closed(&self, path: Option<&RemotePath>) -> Result<()> {
        if let Some(observer) = self.observer() {
            observer.send_closed(path.map(|path| self.home_of(path))).await?;
        }
        if path.is_none() { self.report_lost_closes().await } else { Ok(()) }
    }

    /// False unless the observer held a closed file at `path`.
    pub(crate) async fn discard_closed(&self, path: &RemotePath) -> Result<bool> {
        match self.observer() {
            Some(observer) => observer.discard_closed(path.clone()).await,
            None => Ok(false),
        }
    }

    /// Tells of the closed files that only the observer of an earlier run held.
    async fn report_lost_closes(&self) -> Result<()> {
        let cache = self.shared.cache.clone();
        blocking(move || {
            let about = |error| Error::from(error).about(cache.path().display());
            let losses = at_risk::losses(cache.path()).map_err(about)?;
            if losses.is_empty() {
                return Ok(());
            }
            for loss in &losses {
                cache.reports().add(Report::of_loss(Some(&loss.path), loss.message()));
            }
            cache.reports().flush(&cache)?;
            for loss in losses {
                let _ = fs::remove_file(loss.mark);
            }
            Ok(())
        })
        .await
    }

    /// The files and bytes that are closed, and that only the observer holds.
    pub(crate) fn unsent_of_observer(&self) -> (u64, u64) {
        let files = self.observer().map(|observer| observer.unsent()).unwrap_or_default();
        (files.len() as u64, files.iter().map(|(_, size)| size).sum())
    }

    pub(crate) fn observer(&self) -> Option<&Arc<dyn Observer>> {
        self.grafts.volumes().first()?.invalidations.observer.get()
    }
}
