//! A session: one open file, from open to close.
//!
//! It reads one version plus its own writes. Dropping it publishes nothing and releases
//! everything, which is all that an abort is.

mod following;
mod lasting;
mod ranges;
mod unsent;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use larder_leases::{Token, Touch};
use larder_proto::limits::FILE_BYTES_MAX;
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, ChunkId, Errno, Error, Event, Owner, Proposal,
    RemotePath, Result, Timestamp, required,
};
use rangemap::RangeSet;

pub use self::ranges::{Allocation, Excerpt, Sought};
use crate::changes::{Closing, support};
use crate::draft::{Draft, Terms};
use crate::lease::{Fence, OnWait, Ownership};
use crate::read_ahead::ReadAhead;
use crate::resolve::{Walk, followed};
use crate::snapshot::Snapshot;
use crate::trace::{Traced, Word};
use crate::{Proxy, Volume};

const SESSIONS_MAX: u64 = 1 << 16;

/// The flags of open(2).
#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    pub read: bool,
    pub write: bool,
    pub append: bool,
    pub truncate: bool,
    pub create: bool,
    pub create_new: bool,
    /// Be the only writer, waiting for that if need be.
    pub exclusive: bool,
    /// Refuse to publish over a version that the session did not see.
    pub if_unchanged: bool,
    /// With `create_new`: own the name until the first publish, so that nobody else can create it.
    pub reserve: bool,
    /// For a file that the session creates.
    pub mode: u32,
    /// Likewise.
    pub owner: Owner,
}

pub struct Session {
    volume: Arc<Volume>,
    /// In the export, with its symlinks resolved.
    inner: RemotePath,
    /// The same in the whole tree.
    path: RemotePath,
    options: OpenOptions,
    /// Of the export that it was opened on, which alone may get its changes.
    export_id: u64,
    /// As of the open or the last publish.
    attributes: Attributes,
    /// The version read; `None` if the session began with an empty file.
    base: Option<Arc<Snapshot>>,
    /// The private copy, from the first change until it is published.
    draft: Option<Draft>,
    update: AttributeUpdate,
    /// Goes with each content that it publishes.
    preallocated: RangeSet<u64>,
    read_ahead: ReadAhead,
    ownership: Option<Ownership>,
    /// Of a mount's locks on the file, which do not hold its publishes up.
    holder: Option<Token>,
    /// Of the exclusive lock under which it is written.
    fence: Option<Fence>,
    is_orphan: bool,
    /// The draft has zeros in place of bytes that are lost, so it must never be the file's content.
    has_holes: bool,
    may_have_diverged: bool,
    /// Opened by the observer, which need not be told of its publishes.
    is_observers: bool,
    traced: Option<Traced>,
}

impl Proxy {
    pub async fn open(&self, path: &RemotePath, options: OpenOptions) -> Result<Session> {
        self.open_reporting(path, options, &|_| ()).await
    }

    /// Tells `on_wait` the name of each owner that an exclusive open has to wait for.
    pub async fn open_reporting(
        &self,
        path: &RemotePath,
        options: OpenOptions,
        on_wait: OnWait<'_>,
    ) -> Result<Session> {
        let open = |path| Session::open(self, path, options, on_wait);
        Walk::new(self).run(path, open).await.map_err(|error| error.about(path))
    }
}

impl Session {
    pub(crate) async fn open(
        proxy: &Proxy,
        shown: RemotePath,
        options: OpenOptions,
        on_wait: OnWait<'_>,
    ) -> Result<Self> {
        if proxy.grafts.is_fixed(&shown) {
            return Err(if options.create_new { Errno::EEXIST } else { Errno::EISDIR }.into());
        }
        let (volume, path) =
            proxy.grafts.volume_of(&shown, options.create || options.create_new)?;
        let opened =
            Self::open_in(volume, (path, shown), options, proxy.is_observer, on_wait).await;
        let mut session = opened.map_err(|error| proxy.grafts.outward(volume, error))?;
        session.traced = proxy.trace.as_ref().map(|trace| trace.session());
        let mode = match (&session.base, options.write) {
            (None, _) => "w",
            (Some(_), true) => "r+",
            (Some(_), false) => "r",
        };
        session.trace_content(
            "open",
            format_args!(" {} {mode} {}", Word(&session.path), session.size()),
        );
        Ok(session)
    }

    async fn open_in(
        volume: &Arc<Volume>,
        (path, shown): (RemotePath, RemotePath),
        options: OpenOptions,
        is_observers: bool,
        on_wait: OnWait<'_>,
    ) -> Result<Self> {
        let OpenOptions {
            read,
            write,
            append,
            truncate,
            create,
            create_new,
            exclusive,
            if_unchanged,
            reserve,
            mode,
            owner,
        } = options;
        if !write
            && (!read || append || truncate || create || create_new || exclusive || if_unchanged)
        {
            return Err(Error::new(Errno::EINVAL, "these open options need write access"));
        }
        let ownership = match exclusive || reserve {
            true => {
                let owned = volume.changes.own(&path, exclusive.then_some(on_wait)).await;
                Some(owned.map_err(|error| {
                    if error.is(Errno::EBUSY) { Errno::EEXIST.into() } else { error }
                })?)
            }
            false => None,
        };

        let (existing, base) = if truncate || create_new {
            let found = match volume.names.lookup(&path, true).await {
                Ok(Some(_)) if create_new => return Err(Errno::EEXIST.into()),
                found => followed(&path, found?)?,
            };
            found.iter().try_for_each(|found| found.kind.expect_file())?;
            (found, None)
        } else {
            let base = volume.open(&path, write).await?;
            (base.as_ref().map(|base| base.attributes.clone()), base)
        };
        if existing.is_none() && !create && !create_new {
            return Err(Errno::ENOENT.into());
        }
        // A mount decides for itself what truncating an empty file means.
        let is_changed =
            existing.as_ref().is_none_or(|file| truncate && (file.size > 0 || !is_observers));
        let export_id =
            if write { volume.destination.in_use().await? } else { volume.link.export_id() };
        let owner = if existing.is_none() { owner } else { Owner::default() };
        let mut session = Self {
            volume: volume.clone(),
            inner: path,
            path: shown,
            options,
            export_id,
            attributes: existing.unwrap_or_else(|| Attributes::of_new_file(mode, Timestamp::now())),
            base,
            draft: None,
            preallocated: RangeSet::new(),
            update: AttributeUpdate { owner, ..Default::default() },
            read_ahead: ReadAhead::new(volume.content.chunks.clone()),
            ownership,
            holder: None,
            fence: None,
            is_orphan: false,
            has_holes: false,
            may_have_diverged: false,
            is_observers,
            traced: None,
        };
        if volume.content.counters.open_sessions.add(1) > SESSIONS_MAX {
            return Err(Error::new(
                Errno::EMFILE,
                format!("the proxy has {SESSIONS_MAX} sessions open"),
            ));
        }
        if is_changed {
            session.draft();
        }
        Ok(session)
    }

    /// The file as this session sees it.
    pub fn attributes(&self) -> Attributes {
        let mut attributes = self.attributes.clone();
        if let Some(draft) = &self.draft {
            (attributes.size, attributes.allocated) = (draft.size(), Some(draft.allocated()));
            (attributes.modified, attributes.changed) = (draft.modified(), draft.modified());
        }
        self.update.apply_to(&mut attributes);
        attributes
    }

    pub fn size(&self) -> u64 {
        self.draft.as_ref().map_or(self.attributes.size, Draft::size)
    }

    /// Returns fewer than `length` bytes only at the end of the file.
    pub async fn read(&mut self, offset: u64, length: usize) -> Result<Bytes> {
        if !self.options.read {
            return Err(Error::new(Errno::EBADF, "not open for reading").about(&self.path));
        }
        self.check_whole().map_err(|error| error.about(&self.path))?;
        let range = offset..offset.saturating_add(length as u64).min(self.size());
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        self.trace("read", format_args!(" {offset} {}", range.end - offset));
        if let Some(base) = &self.base {
            self.read_ahead.on_read(base, &range);
        }
        let read = match (&mut self.draft, &self.base) {
            (Some(draft), _) => draft.read(range).await,
            (None, Some(base)) => base.read(range).await,
            (None, None) => Ok(Bytes::new()),
        };
        read.map_err(|error| error.about(&self.path))
    }

    /// Writes all of `data` or none of it.
    pub async fn write(&mut self, offset: u64, data: Bytes) -> Result<()> {
        self.write_at((!self.options.append).then_some(offset), data).await
    }

    /// As [`Self::write`] in a session that was opened for appending.
    pub async fn append(&mut self, data: Bytes) -> Result<()> {
        self.write_at(None, data).await
    }

    async fn write_at(&mut self, place: Option<u64>, data: Bytes) -> Result<()> {
        let (offset, length) = (place.unwrap_or(self.size()), data.len());
        let written = async {
            self.check_writable(offset.saturating_add(data.len() as u64))?;
            match place {
                _ if data.is_empty() => Ok(()),
                Some(offset) => self.draft().write(offset, data).await,
                None => self.draft().append(data).await,
            }
        };
        written.await.map_err(|error| error.about(&self.path))?;
        self.trace("write", format_args!(" {offset} {length}"));
        Ok(())
    }

    pub async fn truncate(&mut self, size: u64) -> Result<()> {
        let truncated = async {
            self.check_writable(size)?;
            if size < self.size() {
                self.preallocated.remove(size..u64::MAX);
            }
            if size == self.size() { Ok(()) } else { self.draft().truncate(size).await }
        };
        truncated.await.map_err(|error| error.about(&self.path))?;
        self.has_holes &= size > 0;
        self.trace("truncate", format_args!(" {size}"));
        Ok(())
    }

    /// Takes effect with the next publish.
    pub fn set_attributes(&mut self, update: AttributeUpdate) -> Result<()> {
        let both = || {
            self.check_writable(0)?;
            support::check_update(&self.volume.link, &update)?;
            update.check(&self.attributes())?;
            self.update.then(&update).ok_or_else(|| Error::from(Errno::E2BIG))
        };
        self.update = both().map_err(|error| error.about(&self.path))?;
        self.update.xattrs.prune(&self.attributes.xattrs);
        Ok(())
    }

    /// Publishes what has changed, if anything has. Whether or not that succeeds, the session
    /// stays usable; to close it, drop it afterwards.
    pub async fn publish(&mut self) -> Result<()> {
        let fails = self.needs_file_unchanged();
        self.publish_or(if fails { IfChanged::Fail } else { IfChanged::Replace }).await
    }

    /// An exclusive session owns one name, so a writer may have got in through another.
    fn needs_file_unchanged(&self) -> bool {
        self.options.if_unchanged || (self.options.exclusive && self.attributes.is_linked())
    }

    async fn publish_or(&mut self, if_changed: IfChanged) -> Result<()> {
        let is_news = !self.is_observers && self.has_news();
        let (was_changed, is_new) = (self.is_changed(), self.attributes.version.is_empty());
        let own = [Touch::deep(self.inner.clone())];
        let names = |volume: &Volume| {
            if is_news { volume.lease.with_other_names(&own) } else { Vec::new() }
        };
        let known_before = names(&self.volume);
        // Boxed, because an unoptimised build has copies of this future in each caller's stack frame.
        let published = match self.draft.as_ref().is_some_and(Draft::is_as_it_began) {
            true => Box::pin(self.publish_allocation()).await,
            false => Box::pin(self.try_publish(if_changed)).await,
        };
        if let (Some(fence), Err(error)) = (&self.fence, &published)
            && error.is(Errno::ESTALE)
            && if_changed == IfChanged::Replace
        {
            fence.lose();
        }
        if was_changed && published.is_ok() {
            self.trace_content("publish", format_args!(""));
        }
        if is_news {
            let touches = BTreeSet::from_iter(known_before.into_iter().chain(names(&self.volume)));
            self.volume.invalidations.tell(touches.into_iter().collect()).await;
            if published.is_ok() {
                self.volume.invalidations.report(Event::of_publish(&self.path, is_new));
            }
        }
        published.map_err(|error| error.about(&self.path))
    }

    pub(crate) fn has_news(&self) -> bool {
        self.draft.is_some() || !self.update.is_empty()
    }

    /// For a draft that only allocates storage. That is not worth replacing anybody's work for.
    async fn publish_allocation(&mut self) -> Result<()> {
        match self.try_publish(IfChanged::Fail).await {
            Err(error) if error.is(Errno::ESTALE) || error.is(Errno::EBUSY) => {
                (self.draft, self.update.modified, self.may_have_diverged) = (None, None, true);
                self.try_publish(IfChanged::Fail).await
            }
            published => published,
        }
    }

    async fn try_publish(&mut self, if_changed: IfChanged) -> Result<()> {
        self.check_whole()?;
        if self.has_news() {
            self.enter_export(self.volume.destination.in_use().await?)?;
            self.volume.destination.check_paths(&[Touch::deep(self.inner.clone())])?;
            self.adopt_sent().await;
        }
        let (volume, attributes) = (&self.volume, self.attributes());
        let owner = self.token().or(self.fence.as_ref().map(|fence| fence.token));
        let may_append = !self.options.create_new && !self.needs_file_unchanged();
        let update = self.update_with_content();
        if let Some(draft) = &mut self.draft {
            let mut terms = Terms {
                create_new: self.options.create_new,
                mode: self.attributes.mode,
                update: update.clone(),
                seen: self.attributes.version.clone(),
                if_changed,
                owner,
                passes: self.holder,
                id: None,
                appended_from: draft.appended_from().filter(|_| may_append),
                file_id: self.attributes.file_id,
                // A mount's descriptor stands for a file, and any other session for a path.
                file: self.attributes.id.filter(|_| self.is_observers),
                proposal: Proposal::default(),
            };
            // A mount that asks whether the file is unchanged needs the server's answer.
            let is_a_question =
                (self.is_observers || draft.is_as_it_began()) && if_changed == IfChanged::Fail;
            let (path, appended_from) = (&self.inner, terms.appended_from);
            let closed = match volume.changes.delays() && !is_a_question {
                true => {
                    let closing = Closing { path, draft, attributes, update, appended_from };
                    volume.changes.close_here(closing, owner).await?
                }
                false => None,
            };
            let (snapshot, may_have_diverged) = match closed {
                Some(snapshot) => (snapshot, appended_from.is_some()),
                None => {
                    if self.options.reserve {
                        // Creating only if the name is free needs no fence.
                        terms.passes = terms.owner.take();
                    }
                    let published =
                        Box::pin(volume.changes.publish(path, draft, terms, &self.attributes))
                            .await?;
                    if let Some(conflict) = &published.outcome.conflict {
                        volume.reporter.report_conflict(conflict);
                    }
                    let snapshot = required(published.snapshot, "attributes")?;
                    (Arc::new(snapshot), published.real_size.is_some())
                }
            };
            self.rebase(snapshot);
            self.may_have_diverged = may_have_diverged;
        } else if !self.update.is_empty() {
            let change = Change {
                path: self.inner.clone(),
                action: Action::SetAttributes(self.update.clone()),
            };
            volume.changes.apply(&change, Vec::from_iter(owner), None).await?;

            self.update.apply_to(&mut self.attributes);
        }
        self.update = AttributeUpdate::default();
        Ok(())
    }

    fn update_with_content(&self) -> AttributeUpdate {
        AttributeUpdate {
            preallocated: self.preallocated.iter().cloned().collect(),
            ..self.update.clone()
        }
    }

    /// Goes on from a version that this session has just made.
    fn rebase(&mut self, snapshot: Arc<Snapshot>) {
        self.attributes = snapshot.attributes.clone();
        (self.base, self.draft, self.update) = (Some(snapshot), None, AttributeUpdate::default());
        (self.options.create_new, self.has_holes, self.may_have_diverged) = (false, false, false);
        self.ownership.take_if(|_| std::mem::take(&mut self.options.reserve));
    }

    fn trace(&self, verb: &str, rest: std::fmt::Arguments) {
        self.traced.iter().for_each(|traced| traced.note(verb, rest));
    }

    /// Ends the line with a tag for the content, if the session has any that it did not write.
    fn trace_content(&self, verb: &str, rest: std::fmt::Arguments) {
        match self.base.as_ref().filter(|_| self.traced.is_some()) {
            Some(base) => {
                let tag = self
                    .fingerprint()
                    .unwrap_or_else(|| ChunkId::of(&base.record.version.to_bytes()));
                self.trace(verb, format_args!("{rest} {:016x}", tag.key()));
            }
            None => self.trace(verb, rest),
        }
    }

    /// Fails with EXDEV unless the session belongs to that export, or the user has redirected it.
    fn enter_export(&mut self, export_id: u64) -> Result<()> {
        self.volume.destination.check_session(self.export_id, export_id)?;
        self.export_id = export_id;
        Ok(())
    }

    fn check_whole(&self) -> Result<()> {
        if self.has_holes {
            return Err(Error::new(Errno::ESTALE, "part of it is lost; see `larder sync`"));
        }
        Ok(())
    }

    fn check_writable(&self, up_to: u64) -> Result<()> {
        if !self.options.write {
            return Err(Error::new(Errno::EBADF, "not open for writing"));
        }
        if up_to > FILE_BYTES_MAX { Err(Errno::EFBIG.into()) } else { Ok(()) }
    }

    fn draft(&mut self) -> &mut Draft {
        self.draft.get_or_insert_with(|| {
            let mut draft = Draft::new(
                &self.volume.content,
                &self.inner,
                self.base.clone(),
                !self.attributes.version.is_empty(),
            );
            if self.is_orphan {
                draft.orphan();
            }
            draft
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.volume.content.counters.open_sessions.subtract(1);
        self.trace(if self.is_changed() { "abort" } else { "close" }, format_args!(""));
    }
}
