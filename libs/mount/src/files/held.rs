//! A file while one call has it to itself. Each change of its head is shown in the inode table.

use std::sync::Arc;

use larder_leases::Token;
use larder_proto::{
    AttributeUpdate, Attributes, ConflictId, Errno, Error, Name, Result, Timestamp,
};
use larder_proxy::{Applied, Fence, OpenOptions, Session};
use tokio::sync::OwnedMutexGuard;

use super::OpenFile;
use super::copies::Copies;
use super::file::Status;
use super::guard::Change;
use crate::inodes::{InodeId, InodeTable, Pages};
use crate::kernel::NodeId;
use crate::names::{is_absence, keeps_moving};
use crate::paths::PathGuard;

/// How often a publish follows a file that keeps being moved elsewhere.
const MOVES_MAX: usize = 16;

pub(crate) struct Held {
    pub(super) copies: OwnedMutexGuard<Copies>,
    pub file: Arc<OpenFile>,
    _path: Option<PathGuard>,
}

#[derive(Clone, Copy)]
pub(crate) enum Attempt {
    /// By a program, so the last close wins.
    Asked,
    /// By the mount itself. It fails with ESTALE rather than replace what the writer has not seen.
    Unasked,
}

impl Held {
    pub(crate) async fn new(file: &Arc<OpenFile>) -> Result<Self> {
        let path = file.names.lock_path(file.inode, None).await?;
        let mut held = Self::within_path_lock(file).await;
        held._path = Some(path);
        Ok(held)
    }

    /// For a caller that has a guard for the file's path already.
    pub(crate) async fn within_path_lock(file: &Arc<OpenFile>) -> Self {
        let copies = file.copies.clone().lock_owned().await;
        let mut held = Self { copies, file: file.clone(), _path: None };
        let users = file.status().users.clone();
        held.copies.retain_nodes(|node| users.iter().any(|user| user.node == node));
        held.follow_locks();
        held.update_paths();
        held
    }

    pub(super) fn head(&mut self) -> Result<&mut Session> {
        Ok(&mut self.copies.head.as_mut().ok_or(Errno::EBADF)?.session)
    }

    /// Whether there is anything to publish, or to keep as a conflict.
    pub(crate) fn has_changes(&self) -> bool {
        self.copies.have_changes()
    }

    pub(super) fn head_has_changes(&self) -> bool {
        self.copies.head.as_ref().is_some_and(|head| head.has_changes())
    }

    pub(crate) fn is_only_here(&self) -> bool {
        self.copies.head.as_ref().is_some_and(|head| head.session.attributes().version.is_empty())
    }

    /// Whether it was made without a name, and has never had one.
    pub(crate) fn is_unnamed(&self) -> bool {
        self.is_only_here()
            && self.copies.head.as_ref().is_some_and(|head| head.session.is_orphan())
    }

    /// Publishes such a file under its first name. After a failure it has none again.
    pub(crate) async fn publish_as(&mut self, (parent, name): (InodeId, &Name)) -> Result<()> {
        self.table(|table, file| table.named(file.inode, (parent, name)));
        self.update_paths();
        self.head()?.adopt();
        let published = self.publish(Attempt::Asked).await;
        if published.is_err() {
            self.removed();
            self.table(|table, file| table.tree.removed(file.inode));
        }
        published
    }

    pub(super) fn is_fenced(&mut self, node: NodeId) -> bool {
        self.copies.of(node).is_some_and(|copy| copy.is_fenced)
    }

    /// With `O_EXCL`, what keeps others from creating the file until its first publish.
    pub(crate) fn reservation(&self) -> Option<Token> {
        self.copies.head.as_ref()?.session.token()
    }

    /// The nodes that read the former head keep its content.
    pub(super) fn replace_head(&mut self, session: Option<Session>) {
        if let Some(former) = self.copies.replace_head(session) {
            self.file
                .names
                .table(|table| table.freeze(&former.nodes, &former.session.attributes()));
        }
    }

    /// Makes every node read the head, and returns those whose pages that outdates. A running
    /// program keeps its code.
    pub(super) fn converge(&mut self) -> Vec<NodeId> {
        let users = self.file.status().users.clone();
        self.copies.converge(|node| !users.iter().any(|it| it.node == node && it.flags.execute))
    }

    /// Readies the head for a change, and returns the nodes that have joined it.
    pub(super) async fn begin_change(&mut self) -> Result<Vec<NodeId>> {
        self.copies.converge(|_| false);
        if let Err(error) = self.head()?.allow_writing().await {
            if !is_absence(&error) || !self.follow().await? {
                return Err(error);
            }
            self.head()?.allow_writing().await?;
        }
        // The file's mode may have changed since the head was opened.
        let known =
            self.table(|table, file| table.inode(file.inode).map(|it| it.attributes.clone()))?;
        let head = self.head()?;
        if head.attributes().content != known.content {
            // Its publish then finds out whether the bytes differ too.
            self.table(|table, file| table.doubt(file.inode));
        } else if !head.is_changed() {
            head.restamp(known);
        }
        Ok(self.converge())
    }

    /// Makes the inode show the head.
    pub(super) fn show_head(&mut self) {
        self.show_head_by(InodeTable::update);
    }

    /// Publishes the head's changes, if it has any. The descriptors stay usable either way.
    pub(crate) async fn publish(&mut self, attempt: Attempt) -> Result<()> {
        if !self.head_has_changes() {
            return Ok(());
        }
        let published = Box::pin(self.send(attempt)).await;
        if self.follow_locks() {
            return Err(lock_lost());
        }
        let conflict = published.inspect_err(|error| tracing::warn!("cannot publish {error}"))?;
        let path = self.head()?.path().clone();
        if let Some(id) = conflict {
            self.note_diverted();
            return Err(Error::new(Errno::ESTALE, format!("kept as conflict {id}")).about(path));
        }
        // The descriptors can go on reading, whatever happens to the name.
        self.head()?.pin_soon();
        self.note_sent();
        self.table(|table, file| table.take_back_name(file.inode));
        if self.head()?.has_diverged() {
            self.table(|table, file| table.doubt_name(file.inode));
        }
        Ok(())
    }

    /// Publishes before the mount gives its lock up. If that fails, the changes are kept, and become
    /// a conflict rather than replace the next holder's.
    pub(crate) async fn publish_for_last_unlock(&mut self) -> Result<()> {
        {
            let status = &mut *self.file.status();
            status.is_as_closed = true;
            // A server that died in that close has let the next holder in already.
            status.is_left_behind |= status.has_failed_close;
        }
        let published = self.publish(Attempt::Asked).await;
        self.file.status().is_left_behind |= self.head_has_changes();
        published
    }

    /// A failure is told once. SQLite unlocks in steps, and keeps the rest if one of them fails.
    pub(crate) async fn publish_for_unlock(&mut self) -> Result<()> {
        let is_due = {
            let mut status = self.file.status();
            status.is_written && !std::mem::replace(&mut status.is_as_closed, true)
        };
        if is_due { self.publish(Attempt::Asked).await } else { Ok(()) }
    }

    /// Hands the head's changes to the proxy as a delayed write. False if it cannot hold them.
    pub(super) async fn park(&mut self) -> bool {
        let guard = self.file.status().guards.standing();
        if guard.is_some_and(|(lock, _)| lock.may_have_lapsed()) {
            // The journal would not wait to hear whether the lock still stands.
            self.fence_head();
            return true;
        }
        let Ok(head) = self.head() else { return false };
        let is_parked = !head.is_orphan() && Box::pin(head.park()).await;
        if is_parked {
            self.note_sent();
        }
        is_parked
    }

    /// Gives the head's changes up.
    pub(super) async fn discard(&mut self) {
        for copy in self.copies.all().filter(|copy| copy.has_changes()) {
            copy.session.discard().await;
        }
        self.note_diverted();
    }

    /// Has the server, or else the journal, keep the changes of fenced copies as conflicts.
    pub(super) async fn divert_fenced(&mut self) -> Result<()> {
        for copy in self.copies.all().filter(|copy| copy.is_fenced && copy.has_changes()) {
            if let Err(error) = Box::pin(copy.session.send_as_conflict()).await
                && !Box::pin(copy.session.park_as_conflict()).await
            {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Once no program believes in the lost lock any more. Fails with EIO if changes were made under it.
    pub(crate) async fn lift_fences(&mut self) -> Result<()> {
        let had_changes = self.copies.all().any(|copy| copy.is_fenced && copy.has_changes());
        self.divert_fenced().await.map_err(|_| lock_lost())?;
        for copy in self.copies.all() {
            copy.is_fenced = false;
        }
        self.file.status().has_fenced_copy = false;
        if had_changes { Err(lock_lost()) } else { Ok(()) }
    }

    /// Sets attributes without the server, if they can go with the content. False otherwise.
    pub(crate) fn set_with_content(&mut self, update: &AttributeUpdate) -> Result<bool> {
        let Some(head) = self.head().ok().filter(|head| head.is_changed()) else {
            return Ok(false);
        };
        head.set_attributes(update.clone())?;
        self.show_head_by(|table, inode, attributes, nodes| {
            table.update(inode, Attributes { changed: Timestamp::now(), ..attributes }, nodes);
        });
        Ok(true)
    }

    /// Takes on the attributes that a change of this mount gave. False if the content is not the head's.
    pub(crate) fn restamp(&mut self, applied: &Applied) -> bool {
        let (Ok(head), Some(new)) = (self.head(), &applied.attributes) else { return false };
        let old = head.attributes();
        let is_ours = old.content == new.content || old.version == applied.previous;
        if is_ours {
            head.restamp(new.clone());
            self.show_head();
        }
        is_ours
    }

    /// Sees that the descriptors can go on reading once the file has no name.
    pub(crate) async fn prepare_removal(&mut self) -> Result<()> {
        for copy in self.copies.all() {
            copy.session.check_export()?;
            copy.session.pin().await;
        }
        Ok(())
    }

    pub(crate) fn removed(&mut self) {
        for copy in self.copies.all() {
            copy.session.orphan();
        }
    }

    /// Finds out where the file is now. False if that is where the sessions had it.
    pub(super) async fn follow(&mut self) -> Result<bool> {
        let (names, inode) = (self.file.names.clone(), self.file.inode);
        let state = |copies: &mut Copies| {
            copies.all().next().map(|it| (it.session.path().clone(), it.session.attributes().id))
        };
        let before = state(&mut self.copies);
        if self.is_only_here() {
            let place = names.table(|table| table.inode(inode).map(|it| it.place.clone()))?;
            if let Some((parent, _)) = place {
                names.find(parent).await?;
            }
        } else if let Some((_, answer)) = names.find(inode).await? {
            self.update_paths();
            let content = answer.found.map(|found| found.content);
            if self.head_has_changes() && content != Some(self.head()?.attributes().content) {
                // A program's rename or chmod on the server gives the same bytes another id.
                if let Ok(current) = self.open_current().await {
                    self.head()?.expect_instead(&current);
                }
            }
        } else if let Ok(head) = self.head() {
            head.forget_identity();
            if self.head_has_changes() {
                names.table(|table| table.take_back_name(inode));
            }
        }
        self.update_paths();
        Ok(state(&mut self.copies) != before)
    }

    /// Opens whatever has the file's path now.
    pub(super) async fn open_current(&self) -> Result<Session> {
        let (names, options) = (&self.file.names, OpenOptions { read: true, ..Default::default() });
        Box::pin(names.proxy.open_at(names.last_path(self.file.inode)?, options)).await
    }

    /// Returns the conflict, if the changes have become one.
    async fn send(&mut self, attempt: Attempt) -> Result<Option<ConflictId>> {
        if self.is_in_doubt() {
            self.follow().await?;
        }
        let guard = self.file.status().guards.standing();
        let (holder, fence, is_left_behind) = {
            let status = self.file.status();
            if status.guards.has_lost() {
                return Err(lock_lost());
            }
            let fence = status.fence.clone().or(guard.as_ref().map(|(_, fence)| fence.clone()));
            (self.file.holder, fence, status.is_left_behind)
        };
        for _ in 0..MOVES_MAX {
            let head = self.head()?;
            head.set_lock(holder, fence.clone());
            // So that fstat before the close and stat after it agree, which git relies on.
            let modified = Some(head.attributes().modified);
            head.set_attributes(AttributeUpdate { modified, ..Default::default() })?;
            let sent = match attempt {
                _ if is_left_behind => head.send_unsent().await,
                Attempt::Asked => head.publish().await.map(|()| None),
                Attempt::Unasked => head.publish_if_unchanged().await.map(|()| None),
            };
            match sent {
                Err(error) if error.is(Errno::EREMCHG) => drop(self.follow().await?),
                Err(error) if is_absence(&error) && self.follow().await? => {}
                sent => return sent,
            }
            if fence.as_ref().is_some_and(Fence::is_lost) {
                break;
            }
        }
        Err(keeps_moving().about(self.head()?.path()))
    }

    /// Takes in the end of the locks that the head depends on. True if one was lost.
    fn follow_locks(&mut self) -> bool {
        let has_changes = self.head_has_changes();
        let is_lost = {
            let Status { users, fence, guards, is_left_behind, .. } = &mut *self.file.status();
            if !has_changes {
                guards.retain_handles(|handle| users.iter().any(|user| user.handle == handle));
            }
            let change = guards.take_change();
            // What was written under a guard must not replace the next holder's work either.
            *is_left_behind |= change == Change::Unlocked && has_changes && fence.is_none();
            fence.take_if(|fence| fence.is_lost()).is_some() || change == Change::Lost
        };
        if is_lost {
            self.fence_head();
        }
        is_lost
    }

    /// A file that the server lacks has a place only in its directory.
    fn is_in_doubt(&self) -> bool {
        let place = self.table(|table, file| table.inode(file.inode).ok()?.place.clone());
        match place.filter(|_| self.is_only_here()) {
            Some((parent, _)) => self.file.names.is_in_doubt(parent),
            None => self.file.names.is_in_doubt(self.file.inode),
        }
    }

    /// The head's changes are on the server or in the journal.
    fn note_sent(&mut self) {
        self.forget_writes();
        self.show_head_by(InodeTable::published);
    }

    /// The head has content now that the file never had, so the next open must not get it.
    pub(super) fn note_diverted(&mut self) {
        self.forget_writes();
        self.show_head();
        self.table(|table, file| table.doubt_name(file.inode));
    }

    /// The lock is lost, so the head must never be published, nor be read by a later open.
    fn fence_head(&mut self) {
        self.forget_writes();
        if let Some(head) = &mut self.copies.head {
            head.is_fenced = true;
            head.session.set_lock(self.file.holder, None);
            tracing::error!("{}: its lock is lost, so writes through it fail", head.session.path());
        }
        self.file.status().has_fenced_copy = true;
        self.replace_head(None);
        self.table(|table, file| {
            table.doubt_name(file.inode);
            table.give_up_changes(file.inode);
        });
    }

    pub(super) fn forget_writes(&self) {
        let status = &mut *self.file.status();
        (status.is_written, status.wants_stamp) = (false, false);
        (status.has_failed_close, status.is_left_behind) = (false, false);
    }

    fn show_head_by(&mut self, show: impl FnOnce(&mut InodeTable, InodeId, Attributes, &[NodeId])) {
        let Some(head) = &self.copies.head else { return };
        let pages = pages_of(&head.session);
        self.table(|table, file| {
            if let Ok(inode) = table.inode(file.inode) {
                inode.has_changes = head.session.is_changed();
            }
            show(table, file.inode, head.session.attributes(), &head.nodes);
            for &node in &head.nodes {
                if let Ok(node) = table.node(node) {
                    node.pages = pages;
                }
            }
        });
    }

    fn update_paths(&mut self) {
        let mut copies = self.copies.all().peekable();
        if copies.peek().is_some()
            && let Ok(path) = self.file.names.last_path(self.file.inode)
        {
            copies.for_each(|copy| copy.session.move_to(path.clone()));
        }
    }

    fn table<T>(&self, work: impl FnOnce(&mut InodeTable, &OpenFile) -> T) -> T {
        self.file.names.table(|table| work(table, &self.file))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if !self.has_changes() {
            let unsent = self.file.status().unsent.take();
            drop(unsent);
        }
    }
}

pub(super) fn pages_of(session: &Session) -> Pages {
    if session.is_changed() {
        return Pages::Other;
    }
    let fingerprint = session.fingerprint().map(|digest| digest.key());
    Pages::Of { content: session.attributes().content, fingerprint, size: session.size() }
}

pub(super) fn lock_lost() -> Error {
    Error::new(Errno::EIO, "its lock was lost; what was written is kept as a conflict")
}
