//! Looks up and lists the names of one export: from the journal and the lease, or else from the server.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use larder_coherence::{Coherence, Miss, Seen, Trust, is_held_up};
use larder_leases::{Millis, Purpose, Scope, Subject, Touch};
use larder_lru::Lru;
use larder_proto::limits::{KIB, REVALIDATE_PATHS_MAX};
use larder_proto::{Attributes, Entry, Errno, Error, Kind, RemotePath, Result};
use parking_lot::Mutex;

use crate::Graft;
use crate::invalidations::Invalidations;
use crate::lease::{Lease, now};
use crate::listing::Listing;
use crate::tasks::Tasks;
use crate::volume::Shared;
use crate::write_back::WriteBack;

/// Only a program that keeps renaming the directories above a path outlasts so many.
const SENDS_MAX: usize = 16;
const CONCURRENT_CALLS: usize = 8;
/// A directory up to this size, as the server's file system counts it or in entries, costs little
/// more to list than one of its names does to look up.
const SMALL_DIRECTORY_BYTES: u64 = 64 * KIB;
const SMALL_DIRECTORY_ENTRIES: usize = 2048;
/// Listings that one miss below a delegation fetches ahead, and how many at a time.
const LISTINGS_AHEAD: usize = 512;
const CONCURRENT_LISTINGS: usize = 64;
/// Any other is listed once so many of its names have cost a round trip each.
const MISSES_BEFORE_LISTING: u64 = 4;
const LARGE_DIRECTORIES_MAX: u64 = 1024;
const LISTING_ENTRIES_MAX: usize = larder_coherence::Names::LISTING_ENTRIES_MAX;

pub(crate) struct Names {
    pub graft: Graft,
    pub lease: Arc<Lease>,
    pub write_back: Arc<WriteBack>,
    invalidations: Arc<Invalidations>,
    /// Those that are not small, with their misses.
    large: Mutex<Lru<RemotePath, u64>>,
    /// Held by the one task that lists ahead. `None` if the proxy guesses nothing.
    listing_ahead: Option<Arc<tokio::sync::Mutex<()>>>,
    /// By directory, so that a miss waits for a listing that is on its way.
    listing: larder_locks::Locks<RemotePath>,
    tasks: Tasks,
}

impl Names {
    pub(crate) fn new(
        shared: &Shared,
        graft: Graft,
        lease: Arc<Lease>,
        write_back: Arc<WriteBack>,
        invalidations: Arc<Invalidations>,
    ) -> Arc<Self> {
        let listing_ahead = (shared.config.prefetch > 0).then(Arc::default);
        let (large, listing, tasks) = (Mutex::default(), Default::default(), shared.tasks.clone());
        Arc::new(Self {
            graft,
            lease,
            write_back,
            invalidations,
            large,
            listing_ahead,
            listing,
            tasks,
        })
    }

    /// `None` if the directory exists and the name does not. `for_writing` fails as such an open would.
    pub(crate) async fn lookup(
        self: &Arc<Self>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Attributes>> {
        if let Some(seen) = self.see(path, for_writing).await? {
            return Ok(seen.attributes);
        }
        if self.list_for_changes(path).await
            && let Some(seen) = self.see(path, for_writing).await?
        {
            return Ok(seen.attributes);
        }
        let scope = Scope::Entry(path.clone());
        let lacking = self.lease.coherence().outbox.lacking_in(&scope);
        let found = self.learn_from(self.ask_about(path, for_writing).await, path).await?;
        let is_coherent = {
            let outbox = &self.lease.coherence().outbox;
            outbox.lacking_in(&scope) == lacking && !outbox.blurs_link_count(path)
        };
        if is_coherent {
            return Ok(found);
        }
        // Entries there have come or gone meanwhile, or have to be sent because of a lapse.
        match self.see(path, for_writing).await? {
            Some(seen) => Ok(seen.attributes),
            None => self.ask_about(path, for_writing).await,
        }
    }

    /// What is known here, once any entries that may be outdated are sent. `None` if the server has
    /// to be asked.
    pub(crate) async fn see(
        self: &Arc<Self>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Seen>> {
        self.locally(|coherence, trust, now| coherence.lookup(path, for_writing, trust, now)).await
    }

    pub(crate) async fn list(self: &Arc<Self>, path: RemotePath) -> Result<Listing> {
        self.list_as(path, false).await
    }

    async fn list_as(self: &Arc<Self>, path: RemotePath, is_guess: bool) -> Result<Listing> {
        let (listing, is_coherent) = self.list_once(path.clone(), is_guess).await?;
        // In a second that is not, only names that change during the call can be out of step.
        Ok(if is_coherent { listing } else { Box::pin(self.list_once(path, is_guess)).await?.0 })
    }

    /// With false if the entries that are laid over the server's listing have changed meanwhile.
    async fn list_once(
        self: &Arc<Self>,
        path: RemotePath,
        is_guess: bool,
    ) -> Result<(Listing, bool)> {
        let mut listing = Listing::default();
        if let Some(entries) = self.locally(|it, trust, now| it.list(&path, trust, now)).await? {
            listing.add(entries);
            return Ok((listing, true));
        }
        let scope = Scope::Listing(path.clone());
        let lacking = self.lease.coherence().outbox.lacking_in(&scope);
        // Taken first: an entry that is sent meanwhile is then in this or in the server's listing.
        let overlaid = self.locally(|it, trust, now| it.overlaid_in(&path, trust, now)).await?;
        for (name, attributes) in overlaid.unwrap_or_default() {
            listing.overlay_name(name, attributes);
        }
        self.ask_for_listing(&mut listing, &path, is_guess).await?;
        Ok((listing, self.lease.coherence().outbox.lacking_in(&scope) == lacking))
    }

    async fn ask_for_listing(
        self: &Arc<Self>,
        listing: &mut Listing,
        path: &RemotePath,
        is_guess: bool,
    ) -> Result<()> {
        let asking = self.lease.ask(vec![Subject::Listing(path.clone())]);
        let asked = self.lease.link.read_directory(asking.caller(), path, is_guess).await;
        let (first, pages) = self.learn_from(asked, path).await?;
        if let Some(changed) = first.as_ref().and_then(|page| page.changed) {
            let (stale, invalidations) =
                (self.lease.coherence().outdate(path, changed), self.invalidations.clone());
            if !stale.is_empty() {
                // Not waited for: the observer may be the one who is listing.
                self.tasks.spawn(async move { invalidations.tell(stale).await });
            }
        }
        listing.go_on_with(self.clone(), path.clone(), asking, first, pages);
        Ok(())
    }

    /// Lists what the server has `at` a path, for the lease. The result lacks the journal's effect.
    async fn lease_listing(
        self: &Arc<Self>,
        at: &RemotePath,
        entries_max: usize,
    ) -> Result<Vec<Entry>> {
        let mut listing = Listing::default();
        self.ask_for_listing(&mut listing, at, false).await?;
        listing.take(entries_max).await
    }

    /// After [`Miss::Moved`]. A failure is left for the next miss to meet. Boxed, because a listing
    /// leads here.
    fn lease_moved(self: &Arc<Self>, subject: Subject, at: RemotePath) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            match subject {
                Subject::Entry(path) if self.list_for_changes(&path).await => {}
                Subject::Entry(_) => {
                    drop(self.learn_from(self.ask_about(&at, false).await, &at).await)
                }
                Subject::Listing(_) => drop(self.lease_listing(&at, LISTING_ENTRIES_MAX).await),
            }
        })
    }

    /// Sends what `scope` depends on. If the server holds that up, it is trusted from then on.
    pub(crate) async fn send_first(&self, scope: Scope, trust: &mut Trust) -> Result<()> {
        match self.write_back.send(&[scope]).await {
            Err(error) if is_held_up(&error) && *trust == Trust::Delegated => {
                *trust = Trust::HeldUp
            }
            sent => drop(sent?),
        }
        Ok(())
    }

    /// An error carries no lease. If a directory on the way to `path` is absent, a file or a link,
    /// this finds out which, so that the same call will not need the server again.
    pub(crate) async fn learn_from<T>(&self, result: Result<T>, path: &RemotePath) -> Result<T> {
        if let Err(error) = &result
            && matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP)
            && self.lease.caches()
        {
            let suspects: Vec<_> = error
                .link()
                .map_or_else(|| path.ancestors().collect(), |link| vec![link.path.clone()]);
            self.look_up_all(suspects.into_iter().take(REVALIDATE_PATHS_MAX).collect()).await.ok();
        }
        result
    }

    /// After a lease was lost and a new one granted: checks in bulk what was cached under the old,
    /// most recently used first. Only attributes travel, and a failure costs only a later call.
    pub(crate) async fn revalidate(self: &Arc<Self>) {
        let remembered = self.lease.coherence().take_remembered();
        let (mut entries, mut listings) = (Vec::new(), Vec::new());
        for subject in remembered.into_iter().rev() {
            match subject {
                Subject::Entry(path) => entries.push(path),
                Subject::Listing(path) => listings.push(path),
            }
        }
        let relist = |path| async move { drop(self.list_up_to(path, usize::MAX).await) };
        stream::iter(listings).for_each_concurrent(CONCURRENT_CALLS, relist).await;
        let check = |paths| async move { drop(self.look_up_all(paths).await) };
        stream::iter(entries)
            .chunks(REVALIDATE_PATHS_MAX)
            .for_each_concurrent(CONCURRENT_CALLS, check)
            .await;
    }

    /// Stops after the page that takes it to `entries_max`.
    pub(crate) async fn list_up_to(
        self: &Arc<Self>,
        path: RemotePath,
        entries_max: usize,
    ) -> Result<Vec<Entry>> {
        self.list(path).await?.take(entries_max).await
    }

    /// The same for a listing that no program has asked for. It fails where another proxy would have
    /// to send its changes first.
    pub(crate) async fn guess_listing(
        self: &Arc<Self>,
        path: RemotePath,
        entries_max: usize,
    ) -> Result<Vec<Entry>> {
        self.list_as(path, true).await?.take(entries_max).await
    }

    /// Starts to list the delegated directories around one in which changes are being delayed. Each
    /// new name there would otherwise cost a lookup.
    pub(crate) fn list_ahead(self: &Arc<Self>, directory: &RemotePath) {
        if let Some(Ok(turn)) = self.listing_ahead.clone().map(|it| it.try_lock_owned()) {
            let (names, directory) = (self.clone(), directory.clone());
            self.tasks.spawn(async move {
                names.list_around(directory).await;
                drop(turn);
            });
        }
    }

    /// Below a delegation, lists the directory of a name that is not known. False if it has not.
    async fn list_for_changes(self: &Arc<Self>, path: &RemotePath) -> bool {
        let Some(directory) = path.parent() else { return false };
        let is_worth_it = {
            let coherence = self.lease.coherence();
            !coherence.is_listed(&directory)
                && coherence.is_delegated(&Touch::deep(path.clone()), Purpose::Delay, now())
        };
        if is_worth_it {
            self.list_ahead(&directory);
        }
        is_worth_it
            && (self.list_if_small(directory.clone()).await.is_some()
                || self.list_if_missed_often(directory).await)
    }

    async fn list_if_missed_often(self: &Arc<Self>, directory: RemotePath) -> bool {
        let _turn = self.listing.write(&directory).await;
        if self.lease.coherence().is_listed(&directory) {
            return true;
        }
        let misses = {
            let mut large = self.large.lock();
            let misses = large.remove(&directory).unwrap_or(0) + 1;
            large.insert_within(directory.clone(), misses, 1, LARGE_DIRECTORIES_MAX);
            misses
        };
        // Ever more rarely, since the lease may be unable to hold the listing.
        misses >= MISSES_BEFORE_LISTING
            && misses.is_power_of_two()
            && self.list_up_to(directory, LISTING_ENTRIES_MAX).await.is_ok()
    }

    /// Outwards from `start` and breadth first, as far as the delegation reaches. Boxed, because a
    /// lookup leads here.
    fn list_around(self: Arc<Self>, start: RemotePath) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let mut met = std::collections::HashSet::from([start.clone()]);
            let (mut level, mut fetches_left) = (vec![start], LISTINGS_AHEAD);
            while !level.is_empty() && fetches_left > 0 && met.len() < 8 * LISTINGS_AHEAD {
                level.retain(|directory| {
                    let is_listed = self.lease.coherence().is_listed(directory);
                    let is_affordable = is_listed || fetches_left > 0;
                    fetches_left -= usize::from(!is_listed && is_affordable);
                    is_affordable
                });
                let listings = stream::iter(std::mem::take(&mut level)).map(|directory| {
                    let names = self.clone();
                    async move { (names.list_if_small(directory.clone()).await, directory) }
                });
                let mut listings = listings.buffer_unordered(CONCURRENT_LISTINGS);
                while let Some((entries, directory)) = listings.next().await {
                    let below = entries.into_iter().flatten();
                    let below = below.filter(|entry| entry.attributes.kind == Kind::Directory);
                    let around = below.filter_map(|entry| directory.join(&entry.name).ok());
                    let around = around.chain(directory.parent());
                    level.extend(
                        around.filter(|it| self.is_delegated(it) && met.insert(it.clone())),
                    );
                }
            }
        })
    }

    fn is_delegated(&self, directory: &RemotePath) -> bool {
        self.lease.coherence().is_delegated(
            &Touch::shallow(directory.clone()),
            Purpose::Delay,
            now(),
        )
    }

    async fn list_if_small(self: &Arc<Self>, directory: RemotePath) -> Option<Vec<Entry>> {
        let known = self.lease.peek(&directory).and_then(|seen| seen.attributes);
        if known.is_some_and(|it| it.size > SMALL_DIRECTORY_BYTES)
            || self.large.lock().get(&directory).is_some()
        {
            return None;
        }
        let _turn = self.listing.write(&directory).await;
        // A guess must not have anything sent.
        let cached = || self.lease.coherence().list(&directory, Trust::Delegated, now());
        let at = match cached() {
            Err(Miss::Listing(at) | Miss::Moved(Subject::Listing(_), at)) => at,
            cached => return cached.ok(),
        };
        let entries = self.lease_listing(&at, SMALL_DIRECTORY_ENTRIES).await.ok()?;
        if entries.len() >= SMALL_DIRECTORY_ENTRIES {
            self.large.lock().insert_within(directory, 0, 1, LARGE_DIRECTORIES_MAX);
            return None;
        }
        // Even a listing that a change has spoiled shows where to look next.
        Some(cached().unwrap_or(entries))
    }

    /// `None` if only the server has the answer.
    async fn locally<T>(
        self: &Arc<Self>,
        question: impl Fn(&mut Coherence, Trust, Millis) -> Result<T, Miss>,
    ) -> Result<Option<T>> {
        let (mut trust, mut has_asked) = (Trust::Delegated, false);
        for _ in 0..SENDS_MAX {
            let answer = question(&mut self.lease.coherence(), trust, now());
            match answer {
                Ok(answer) => return Ok(Some(answer)),
                Err(Miss::Refused(error)) => return Err(error),
                Err(Miss::Moved(subject, at)) if !std::mem::replace(&mut has_asked, true) => {
                    self.lease_moved(subject, at).await
                }
                // The answer could not be leased.
                Err(Miss::Moved(Subject::Entry(path) | Subject::Listing(path), _)) => {
                    Box::pin(self.send_first(Scope::Entry(path), &mut trust)).await?
                }
                Err(Miss::Unsent(scope)) => Box::pin(self.send_first(scope, &mut trust)).await?,
                Err(_) => return Ok(None),
            }
        }
        Err(Error::new(Errno::EAGAIN, "a directory above it keeps being renamed"))
    }

    async fn ask_about(&self, path: &RemotePath, for_writing: bool) -> Result<Option<Attributes>> {
        let asking = self.lease.ask(vec![Subject::Entry(path.clone())]);
        let (mut attributes, lease) =
            self.lease.link.lookup(asking.caller(), path, for_writing).await?;
        asking.found(path, attributes.as_ref(), false, lease);
        attributes.iter_mut().for_each(|found| self.lease.coherence().show(path, found));
        Ok(attributes)
    }

    async fn look_up_all(&self, paths: Vec<RemotePath>) -> Result<()> {
        let asking = self.lease.ask(paths.iter().cloned().map(Subject::Entry).collect());
        let found = self.lease.link.revalidate(asking.caller(), &paths).await?;
        let found = paths.into_iter().zip(found);
        asking.found_all(found.map(|(path, (attributes, lease))| (path, attributes, lease)));
        Ok(())
    }
}
