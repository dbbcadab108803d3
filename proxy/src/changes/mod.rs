//! Changes one export: in the journal where a delegation allows that, and otherwise on the server.

mod delay;
mod direct;
pub(crate) mod support;

use std::sync::Arc;

use larder_coherence::{Applied, Put, is_held_up};
use larder_leases::{Purpose, Scope, Token, Touch};
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Errno, Error, FileId, RemotePath, Result, Version,
    blocking, joined, wire,
};

use self::delay::Delay;
use self::direct::Direct;
use crate::cache::Key;
use crate::content::Content;
use crate::draft::{Draft, Published, Terms};
use crate::invalidations::Invalidations;
use crate::lease::{Lease, OnWait, Ownership, now};
use crate::names::Names;
use crate::records::Record;
use crate::snapshot::Snapshot;
use crate::write_back::{Destination, WriteBack};
use crate::{Config, Mode};

pub(crate) struct Changes {
    lease: Arc<Lease>,
    write_back: Arc<WriteBack>,
    content: Arc<Content>,
    destination: Arc<Destination>,
    invalidations: Arc<Invalidations>,
    /// Only under delayed write.
    delay: Option<Delay>,
    direct: Direct,
}

/// A session's changes, as its close has them.
pub(crate) struct Closing<'a> {
    pub path: &'a RemotePath,
    pub draft: &'a mut Draft,
    /// As the session shows them, with the version that it began from.
    pub attributes: Attributes,
    pub update: AttributeUpdate,
    /// As in [`Terms`].
    pub appended_from: Option<u64>,
}

impl Changes {
    pub(crate) fn new(
        config: &Config,
        names: Arc<Names>,
        content: Arc<Content>,
        destination: Arc<Destination>,
        invalidations: Arc<Invalidations>,
    ) -> Arc<Self> {
        let (lease, write_back) = (names.lease.clone(), names.write_back.clone());
        let delay = (config.mode == Mode::Delayed).then(|| Delay::new(names));
        let direct = Direct::new(write_back.clone(), content.clone(), delay.is_some());
        Arc::new(Self { lease, write_back, content, destination, invalidations, delay, direct })
    }

    pub(crate) fn delays(&self) -> bool {
        self.delay.is_some()
    }

    /// `tokens` are ownerships of this proxy that the change may pass. With a `file`, it fails with
    /// EREMCHG unless its path leads there.
    pub(crate) async fn apply(
        self: &Arc<Self>,
        change: &Change,
        tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Applied> {
        self.destination.check_paths(&Touch::of(change))?;
        if !support::is_always_known(&change.action) {
            self.destination.in_use().await?;
            support::check(&self.lease.link, &change.action)?;
        }
        if let Some(applied) = self.apply_here(change, &tokens, file).await? {
            return Ok(applied);
        }
        if matches!(change.action, Action::MakeDirectory { .. })
            && self.would_reserve_in(&change.path)
        {
            // In a task, so that the delegation is given back if there is no directory.
            let (changes, change) = (self.clone(), change.clone());
            return joined(
                tokio::spawn(async move { changes.make_and_reserve(&change).await }).await,
            );
        }
        Box::pin(self.direct.change(change, tokens, file)).await
    }

    /// Makes a draft the file's current version here, to be sent later. `None` if it has to be
    /// published now instead. `session` is the closing session's ownership or lock.
    pub(crate) async fn close_here(
        &self,
        closing: Closing<'_>,
        session: Option<Token>,
    ) -> Result<Option<Arc<Snapshot>>> {
        let Some(delay) =
            self.delay.as_ref().filter(|_| self.lease.lock().may_close(closing.path, session))
        else {
            return Ok(None);
        };
        if !support::is_certain(&self.lease.link, closing.update.owner) || !delay.make_room().await
        {
            return Ok(None);
        }
        if closing.draft.is_large_copy() {
            return Ok(None);
        }
        let base = closing.draft.patch_base();
        let Some(put) = self.seal(closing, base).await else { return Ok(None) };
        let touches = [Touch::deep(put.path.clone())];
        let applied = delay.try_here(&touches, |state, trust, now| {
            let others = state.coherence.with_other_names(&touches, now.elapsed).split_off(1);
            if !state.may_close(&put.path, session)
                || others.iter().any(|it| !state.may_close(&it.path, None))
            {
                return Err(larder_coherence::Miss::Server);
            }
            state.coherence.put(&put, trust, now)
        });
        Ok(applied.await?.and_then(|applied| self.snapshot_of(&put, applied)))
    }

    /// Keeps a draft that could not be published, for the export with this id. It becomes a conflict
    /// unless the file still has the version that it began from. `None` if the cache cannot hold it.
    pub(crate) async fn park(&self, closing: Closing<'_>, export: u64) -> Option<Arc<Snapshot>> {
        let attempt =
            closing.draft.append_in_doubt().map(|id| Version::from_digest(id.into_bytes()));
        if !self.write_back.has_room() {
            return None;
        }
        // It may well become a conflict, which should not depend on the server for its base.
        let base = closing.draft.patch_base().filter(|_| !closing.draft.can_be_sealed_whole());
        let put = self.seal(closing, base).await?;
        let applied = self.lease.coherence().park(&put, export, attempt, crate::lease::present());
        if let Err(error) = self.write_back.log().await {
            tracing::error!("{}: it is kept only while the proxy runs: {error}", put.path);
        }
        self.snapshot_of(&put, applied)
    }

    /// Publishes a draft on the server, after all that it depends on.
    pub(crate) async fn publish(
        &self,
        path: &RemotePath,
        draft: &mut Draft,
        terms: Terms,
        seen: &Attributes,
    ) -> Result<Published> {
        self.direct.publish(path, draft, terms, seen).await
    }

    /// Becomes the only writer of `path`. Without `on_wait`, fails with EBUSY rather than queue.
    pub(crate) async fn own(
        &self,
        path: &RemotePath,
        on_wait: Option<OnWait<'_>>,
    ) -> Result<Ownership> {
        let mut has_queued = false;
        loop {
            self.lease.attended().await?;
            let reserved = match &self.delay {
                _ if has_queued => None,
                Some(delay) => delay.reserve(path).await,
                None if on_wait.is_none() => self.lease.reserve(path, Purpose::Reserve),
                None => None,
            };
            if let Some(ownership) = reserved {
                return Ok(ownership);
            }
            if on_wait.is_none() && self.lease.is_reserved(path) {
                return Err(Error::new(
                    Errno::EBUSY,
                    "another session here has it for exclusive writing",
                ));
            }
            // Only the server keeps a queue.
            self.tell_server_of(path).await?;
            if let Some(ownership) = self.lease.try_own(path, on_wait).await? {
                return Ok(ownership);
            }
            has_queued = true;
        }
    }

    /// Lets the server know the file at `path` by that name, and who here has it to themselves.
    pub(crate) async fn tell_server_of(&self, path: &RemotePath) -> Result<()> {
        let entry = [Scope::Entry(path.clone())];
        match self.write_back.send(&entry).await {
            // It waits for a program on the server or for room, and the caller may too.
            Err(error) if is_held_up(&error) => {}
            sent => drop(sent?),
        }
        self.lease.claim_reservations(|reserved, _| reserved == path).await
    }

    /// `None` if the change has to go to the server.
    async fn apply_here(
        &self,
        change: &Change,
        tokens: &[Token],
        file: Option<FileId>,
    ) -> Result<Option<Applied>> {
        // A removal that names its file is under a lock, as that of a database's journal is. The
        // next holder may be a program on the server, which would play that journal back.
        let is_guarded = change.action == Action::RemoveFile && file.is_some();
        let Some(delay) = self.delay.as_ref().filter(|_| !is_guarded) else { return Ok(None) };
        if !support::is_certain(&self.lease.link, change.action.owner()) || !delay.make_room().await
        {
            return Ok(None);
        }
        let touches = Touch::of(change);
        let is_linked = || {
            self.lease
                .peek(&change.path)
                .and_then(|it| it.attributes)
                .is_some_and(|it| it.is_linked())
        };
        let keeps_content = change.action.keeps_content() || is_linked();
        let record = if keeps_content { self.current_record(&change.path).await } else { None };
        let content = record.map(|record| (record.version.clone(), record.chunks().collect()));
        let applied = delay.try_here(&touches, |state, trust, now| {
            // Making an entry where there is one fails whoever has it open.
            let must_fail = change.action.makes()
                && state
                    .coherence
                    .lookup(&change.path, false, trust, now.elapsed)
                    .is_ok_and(|it| it.attributes.is_some());
            let touches = state.coherence.with_other_names(&touches, now.elapsed);
            if !must_fail && state.is_taken(&touches, tokens) {
                return Err(larder_coherence::Miss::Server);
            }
            let applied = state.coherence.change(change, file, content.clone(), trust, now)?;
            change.moves().iter().for_each(|(from, to)| state.renamed(from, to, tokens));
            Ok(applied)
        });
        let applied = applied.await?;
        if applied.as_ref().is_some_and(|it| it.others.is_empty())
            && change.action == Action::RemoveFile
        {
            let place = self.lease.coherence().outbox.place_of(&change.path);
            place.iter().for_each(|place| self.content.forget(place));
        }
        Ok(applied)
    }

    /// The whole manifest of the server's file at `path`, if the cache is sure of it.
    async fn current_record(&self, path: &RemotePath) -> Option<Arc<Record>> {
        self.content.record_of(&self.lease.peek(path)?).await.filter(|record| record.is_complete())
    }

    /// Lets a mount under on-close write create with `O_EXCL` at no cost, below a directory that it made.
    fn would_reserve_in(&self, directory: &RemotePath) -> bool {
        let touch = Touch::deep(directory.clone());
        self.delay.is_none()
            && self.lease.caches()
            && self.lease.link.supports(wire::Capability::Delegations)
            && self.invalidations.observer.get().is_some()
            && !self.lease.coherence().is_delegated(&touch, Purpose::Reserve, now())
    }

    /// Both go in one round trip.
    async fn make_and_reserve(&self, change: &Change) -> Result<Applied> {
        let (made, ()) = tokio::join!(
            self.direct.change(change, Vec::new(), None),
            self.lease.delegate(&change.path, Purpose::Reserve)
        );
        if made.is_err() {
            self.write_back.give_back_reserving(&Touch::deep(change.path.clone()));
        }
        self.write_back.give_back_needless();
        made
    }

    /// Puts a draft into the cache, and holds it there: as a patch over `base`, or else whole.
    async fn seal(&self, closing: Closing<'_>, base: Option<Arc<Snapshot>>) -> Option<Put> {
        let Closing { path, draft, attributes, update, appended_from } = closing;
        let content = match &base {
            Some(base) => {
                self.content.bases.add(base);
                draft.seal_patch(base).await?
            }
            None => draft.seal_all().await?,
        };
        let unchecked: Vec<_> =
            content.chunks.iter().filter(|it| !draft.has_cached(it)).copied().collect();
        let cache = self.content.cache.clone();
        // An entry rests only on chunks that this run has written or checked.
        if !unchecked.is_empty() {
            let check = move || Ok(unchecked.iter().all(|chunk| cache.vouches_for(chunk)));
            blocking(check).await.ok().filter(|is_vouched| *is_vouched)?;
        }
        let keys = content.chunks.iter().map(|chunk| Key::Chunk(chunk.id));
        let Some(hold) = self.content.cache.hold(keys) else {
            self.write_back.hurry();
            return None;
        };
        let keep = Arc::new((hold, base));
        Some(Put { path: path.clone(), attributes, update, content, keep, appended_from })
    }

    fn snapshot_of(&self, put: &Put, applied: Applied) -> Option<Arc<Snapshot>> {
        Snapshot::of_unsent(&self.content, &put.path, applied.attributes?, &put.content)
            .map(Arc::new)
    }
}
