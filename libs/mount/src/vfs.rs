//! The mount as a file system: one method for each of the kernel's calls, on nodes and handles.
//!
//! It only routes them. It knows nothing of FUSE's messages, and of the kernel only what [`Kernel`]
//! offers, so a test can drive it without a mount.

mod observer;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use larder_leases::Touch;
use larder_proto::{
    Action, AttributeUpdate, Errno, Kind, Name, RemotePath, Result, Timestamp, XattrName, wire,
};
use larder_proxy::{Allocation, Proxy, Sought};

use self::observer::ProxyObserver;
use crate::Options;
use crate::changes::{Changes, NewMode};
use crate::events::Stage;
use crate::files::{self, Closed, Closer, Flags, Handle, HandleId, Held, OpenFiles, Origin};
use crate::inodes::{Found, InodeId, Question, ROOT};
use crate::invalidator::{ALL_PAGES, Invalidator};
use crate::kernel::{Kernel, NodeId};
use crate::listings::{Listings, Sink};
use crate::locks::guards::{self, Access};
use crate::locks::{Interrupts, Lock, Locker, Owner, WHOLE_FILE};
use crate::names::{Names, Resolved};
use crate::waiting::Waiters;
use crate::xattrs::{self, XattrEdit};

pub(crate) struct Vfs {
    pub waiters: Waiters,
    pub names: Arc<Names>,
    pub stage: Arc<Stage>,
    listings: Listings,
    files: Arc<OpenFiles>,
    changes: Changes,
    closer: Closer,
    locker: Arc<Locker>,
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "the large one is the rule, and it is never stored")]
pub(crate) enum Lookup {
    Found(Found),
    AbsentFor(Duration),
}

impl Vfs {
    pub(crate) fn new(proxy: &Proxy, kernel: Arc<dyn Kernel>, options: Options) -> Arc<Self> {
        Arc::new_cyclic(|vfs| {
            let proxy = proxy.observed_by(Arc::new(ProxyObserver(vfs.clone())));
            let names = Arc::new(Names::new(proxy, Invalidator::new(kernel)));
            names.table(|table| {
                (table.has_owners, table.owner) = (options.has_owners, options.owner)
            });
            let files = Arc::new(OpenFiles::new(names.clone(), options.flush_appends));
            Self {
                listings: Listings::new(names.clone()),
                stage: Arc::default(),
                waiters: Waiters::default(),
                changes: Changes::new(names.clone(), files.clone()),
                closer: Closer::new(files.clone()),
                locker: Arc::new(Locker::new(names.clone())),
                names,
                files,
            }
        })
    }

    pub(crate) async fn lookup(&self, directory: NodeId, name: &Name) -> Result<Lookup> {
        self.names.within([directory], |[parent]| self.lookup_in(parent, name)).await
    }

    async fn lookup_in(&self, parent: InodeId, name: &Name) -> Result<Lookup> {
        let (names, mut settled) = (&self.names, Vec::new());
        loop {
            let guard = names.lock_path(parent, Some(name)).await?;
            match names.resolve((parent, name), &guard.usage.path, settled.clone()).await? {
                Resolved::To(inode, answer) => {
                    let ttl_max = names.invalidator.name_ttl_max();
                    return names.table(|table| {
                        let ttl = table.usable_ttl(&answer);
                        Ok(match &inode {
                            Some(inode) => Lookup::Found(table.look_up_for(
                                inode.id,
                                Some((parent, name)),
                                ttl,
                                ttl_max,
                            )?),
                            None => {
                                Lookup::AbsentFor(table.cache_name(parent, name, ttl.min(ttl_max)))
                            }
                        })
                    });
                }
                Resolved::OpenWithOtherContent(inode) => {
                    drop(guard);
                    Box::pin(self.spare_a_generation(inode)).await;
                    settled.push(Question::IsCatchingUp(inode));
                }
            }
        }
    }

    /// Programs that queue for a lock to share a writable mapping, as LMDB's do, must end up with one
    /// page cache. So before a file gets another, an open under way ends, and those programs catch up.
    async fn spare_a_generation(&self, inode: InodeId) {
        let file = self.files.file(inode);
        drop(Held::new(&file).await);
        if self.locker.wants_whole(inode)
            && file.has_only_writers()
            && file.has_changes() == Ok(false)
        {
            let _ = tokio::spawn(async move { files::catch_up(&file).await }).await;
        }
    }

    pub(crate) fn forget(&self, node: NodeId, count: u64) {
        self.names.table(|table| table.forget(node, count));
    }

    pub(crate) async fn attributes(&self, node: NodeId) -> Result<Found> {
        let names = &self.names;
        let id = names.table(|table| table.called(node))?;
        let is_open = names.table(|table| table.node(node).map(|it| it.handles > 0))?;
        let (is_directory, has_changes) =
            names.table(|table| table.inode(id).map(|it| (it.is_directory(), it.has_changes)))?;
        let mut ttl = Duration::ZERO;
        let (may_grow, is_behind) = names.table(|table| table.growth_of(node));
        let is_asked = may_grow && names.may_have_changed(id, is_behind);
        // It brings the answer that is needed below.
        if is_asked && Box::pin(files::grow(&self.files.file(id), node)).await.is_err() {
            return names.table(|table| table.describe(node, ttl));
        }
        if is_directory || (is_open && !has_changes && names.is_in_doubt(id)) {
            let _guard = names.lock_path(id, None).await?;
            match names.find(id).await {
                Ok(Some((_, answer))) => ttl = names.table(|table| table.usable_ttl(&answer)),
                Err(error) if is_directory && id != ROOT => return Err(error),
                // A descriptor needs no server, and `umount` must be able to look at the root.
                Ok(None) | Err(_) => {}
            }
        }
        names.table(|table| table.describe(node, ttl))
    }

    /// Without a `handle`, a new `size` is truncate(2), which is a session of its own.
    pub(crate) async fn set_attributes(
        self: &Arc<Self>,
        (node, handle): (NodeId, Option<HandleId>),
        size: Option<u64>,
        update: AttributeUpdate,
        thread: u32,
    ) -> Result<Found> {
        let _call = self.names.invalidator.enter(node);
        match (size, handle) {
            (Some(size), Some(handle)) => files::resize(&*self.files.handle(handle)?, size).await?,
            (Some(size), None) => {
                let flags = Flags { write: true, truncate: size == 0, ..Flags::default() };
                let handle = self.files.handle(self.open(node, flags, thread).await?)?;
                let resized = files::resize(&handle, size).await;
                self.close_own(&handle, resized).await?;
            }
            (None, _) => {}
        }
        self.changes.set_attributes(self.names.inode_of(node)?, update).await?;
        self.attributes(node).await
    }

    /// As [`xattrs::read`].
    pub(crate) async fn read_xattr(&self, node: NodeId, name: Option<&XattrName>) -> Result<Bytes> {
        xattrs::read(&self.attributes(node).await?.attributes.xattrs, name)
    }

    pub(crate) async fn edit_xattr(&self, node: NodeId, edit: XattrEdit) -> Result<()> {
        let _call = self.names.invalidator.enter(node);
        let update = edit.update_of(&self.attributes(node).await?.attributes.xattrs)?;
        self.changes.set_attributes(self.names.inode_of(node)?, update).await
    }

    pub(crate) fn read_link(&self, node: NodeId) -> Result<Bytes> {
        let inode = self.names.inode_of(node)?;
        self.names.table(|table| Ok(table.inode(inode)?.attributes.target.clone()))
    }

    pub(crate) async fn make_directory(
        &self,
        directory: NodeId,
        name: &Name,
        new: NewMode,
    ) -> Result<Found> {
        self.make(directory, name, new, |mode, owner| Action::MakeDirectory { mode, owner }).await
    }

    pub(crate) async fn make_symlink(
        &self,
        directory: NodeId,
        name: &Name,
        target: Bytes,
        new: NewMode,
    ) -> Result<Found> {
        let action = |_, owner| Action::MakeSymlink { target: target.clone(), owner };
        self.make(directory, name, new, action).await
    }

    /// mknod(2), and bind(2) of a Unix socket. The kernel itself serves what is opened or connected.
    pub(crate) async fn make_node(
        self: &Arc<Self>,
        directory: NodeId,
        name: &Name,
        new: NewMode,
    ) -> Result<Found> {
        let kind = match new.mode & libc::S_IFMT {
            libc::S_IFREG => return self.make_file(directory, name, new).await,
            libc::S_IFIFO => Kind::Fifo,
            libc::S_IFSOCK => Kind::Socket,
            _ => return Err(Errno::EPERM.into()),
        };
        self.make(directory, name, new, |mode, owner| Action::MakeNode { kind, mode, owner }).await
    }

    /// `action` gets the new entry's mode and owner.
    async fn make(
        &self,
        directory: NodeId,
        name: &Name,
        new: NewMode,
        action: impl Fn(u32, larder_proto::Owner) -> Action,
    ) -> Result<Found> {
        let action = &action;
        let make = |[parent]: [InodeId; 1]| async move {
            let (mode, owner) = self.changes.access_in(parent, new).await?;
            self.changes.make((parent, name), action(mode, owner)).await
        };
        self.names.within([directory], make).await
    }

    async fn make_file(
        self: &Arc<Self>,
        directory: NodeId,
        name: &Name,
        new: NewMode,
    ) -> Result<Found> {
        let flags = Flags { write: true, exclusive: true, ..Flags::default() };
        let (found, handle) = self.create(directory, name, new, flags, 0).await?;
        let closed = self.close_own(&*self.files.handle(handle)?, Ok(())).await;
        closed.inspect_err(|_| self.forget(found.node, 1)).map(|()| found)
    }

    pub(crate) async fn remove(
        &self,
        directory: NodeId,
        name: &Name,
        action: Action,
        thread: u32,
    ) -> Result<()> {
        let remove =
            |[parent]: [InodeId; 1]| self.remove_in((parent, name), action.clone(), thread);
        self.names.within([directory], remove).await
    }

    async fn remove_in(
        &self,
        (parent, name): (InodeId, &Name),
        action: Action,
        thread: u32,
    ) -> Result<()> {
        let subject = self.names.table(|table| table.tree.inode_at(parent, name));
        // By now the name of a database's journal may be that of the next holder's.
        let guards =
            guards::confirmed(&self.locker, Access { directory: parent, subject, thread }).await?;
        self.changes.remove((parent, name), action, !guards.is_empty()).await
    }

    pub(crate) async fn rename(
        &self,
        from: (NodeId, &Name),
        to: (NodeId, &Name),
        no_replace: bool,
    ) -> Result<()> {
        let rename =
            |[old, new]: [InodeId; 2]| self.changes.rename((old, from.1), (new, to.1), no_replace);
        self.names.within([from.0, to.0], rename).await
    }

    pub(crate) async fn exchange(&self, a: (NodeId, &Name), b: (NodeId, &Name)) -> Result<()> {
        let exchange =
            |[first, second]: [InodeId; 2]| self.changes.exchange((first, a.1), (second, b.1));
        self.names.within([a.0, b.0], exchange).await
    }

    pub(crate) async fn link(&self, node: NodeId, directory: NodeId, name: &Name) -> Result<Found> {
        let inode = self.names.inode_of(node)?;
        self.names.within([directory], |[parent]| self.changes.link(inode, (parent, name))).await
    }

    /// `thread` is the caller, or 0.
    pub(crate) async fn open(&self, node: NodeId, flags: Flags, thread: u32) -> Result<HandleId> {
        let mut guards = Vec::new();
        if flags.update {
            let inode = self.names.inode_of(node)?;
            let (directory, subject) = (self.names.directory_of(inode)?, Some(inode));
            guards = guards::of(&self.locker, Access { directory, subject, thread }).await?;
        }
        let handle = files::open(&self.files, node, flags, thread).await?;
        self.files.guard(handle, &guards);
        Ok(handle)
    }

    pub(crate) async fn create(
        &self,
        directory: NodeId,
        name: &Name,
        new: NewMode,
        flags: Flags,
        thread: u32,
    ) -> Result<(Found, HandleId)> {
        let create = |[parent]: [InodeId; 1]| self.create_in((parent, name), new, flags, thread);
        self.names.within([directory], create).await
    }

    async fn create_in(
        &self,
        (parent, name): (InodeId, &Name),
        new: NewMode,
        flags: Flags,
        thread: u32,
    ) -> Result<(Found, HandleId)> {
        let access = self.changes.access_in(parent, new).await?;
        let mut guards = Vec::new();
        if flags.update {
            guards = guards::of(&self.locker, Access { directory: parent, subject: None, thread })
                .await?;
        }
        let (found, handle) =
            files::create(&self.files, (parent, name), access, flags, thread).await?;
        self.files.guard(handle, &guards);
        Ok((found, handle))
    }

    pub(crate) async fn read(&self, handle: HandleId, offset: u64, length: usize) -> Result<Bytes> {
        files::read(&*self.files.handle(handle)?, offset, length).await
    }

    pub(crate) async fn write(
        &self,
        handle: HandleId,
        offset: u64,
        data: Bytes,
        origin: Origin,
    ) -> Result<()> {
        files::write(&self.files, &*self.files.handle(handle)?, offset, data, origin).await
    }

    pub(crate) async fn allocate(&self, handle: HandleId, allocation: Allocation) -> Result<()> {
        files::allocate(&*self.files.handle(handle)?, allocation).await
    }

    /// As [`files::copy`].
    pub(crate) async fn copy(
        &self,
        from: (HandleId, u64),
        to: (HandleId, u64),
        length: u64,
    ) -> Result<u32> {
        let (source, target) = (self.files.handle(from.0)?, self.files.handle(to.0)?);
        files::copy((&source, from.1), (&target, to.1), length).await
    }

    pub(crate) async fn seek(&self, handle: HandleId, offset: u64, sought: Sought) -> Result<u64> {
        files::seek(&*self.files.handle(handle)?, offset, sought).await
    }

    /// A FLUSH adds half to the cost of a warm open and close. A reader needs it only to end its
    /// process's locks, so it goes without if the file has none now. Its own end at the release.
    pub(crate) fn needs_flush(&self, handle: HandleId) -> bool {
        let Ok(handle) = self.files.handle(handle) else { return true };
        handle.flags.may_change()
            || self.locker.is_in_use(handle.file.inode)
            || !self.names.invalidator.features().skips_flush
    }

    /// `thread` has closed a descriptor, which also ends the `fcntl` locks of `owner` on the file.
    pub(crate) async fn flush(&self, handle: HandleId, owner: u64, thread: u32) -> Result<()> {
        let handle = self.files.handle(handle)?;
        let closed = self.closer.flush(&handle, Some(thread)).await;
        let closed = self.finish_close(&handle, closed).await;
        closed.and(self.locker.unlock(&handle.file, Owner::Fcntl(owner), WHOLE_FILE).await)
    }

    pub(crate) async fn fsync(&self, handle: HandleId) -> Result<()> {
        self.closer.fsync(&*self.files.handle(handle)?).await
    }

    /// The handle and its locks are gone when this returns, and the rest goes on in the background.
    pub(crate) fn release(self: &Arc<Self>, handle: HandleId) {
        let Ok(handle) = self.files.handle(handle) else { return };
        let (rest, had_locks) = (self.closer.release(handle.clone()), self.locker.release(&handle));
        if rest.is_none() && !had_locks {
            return;
        }
        let vfs = self.clone();
        self.closer.tasks.spawn(Box::pin(async move {
            if let Some(rest) = rest
                && let Err(error) = vfs.finish_close(&handle, Ok(rest.await)).await
            {
                tracing::warn!("cannot set an mtime: {error}");
            }
            if had_locks {
                vfs.locker.clone().settle_unasked(handle.file.clone()).await;
            }
        }));
    }

    pub(crate) fn open_directory(&self) -> u64 {
        self.listings.open()
    }

    pub(crate) async fn read_directory(
        &self,
        node: NodeId,
        handle: u64,
        offset: u64,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        self.listings.read(node, handle, offset, sink).await
    }

    pub(crate) fn release_directory(&self, handle: u64) {
        self.listings.close(handle);
    }

    pub(crate) async fn sync_directory(&self, node: NodeId) -> Result<()> {
        self.names.proxy.make_durable(&self.path_of(node, None)).await
    }

    pub(crate) fn space(&self, node: NodeId) -> wire::Space {
        self.names.proxy.space(&self.path_of(node, None))
    }

    pub(crate) async fn test_lock(&self, handle: HandleId, wanted: Lock) -> Result<Option<Lock>> {
        self.locker.test(&*self.files.handle(handle)?, wanted).await
    }

    pub(crate) async fn lock(
        &self,
        handle: HandleId,
        lock: Lock,
        waits: bool,
        interrupts: &Interrupts,
    ) -> Result<()> {
        self.locker.lock(&*self.files.handle(handle)?, lock, waits, interrupts).await
    }

    pub(crate) async fn unlock(
        &self,
        handle: HandleId,
        owner: Owner,
        range: RangeInclusive<u64>,
    ) -> Result<()> {
        self.locker.unlock(&self.files.handle(handle)?.file, owner, range).await
    }

    /// Whether the server that has the node, or `name` in it, has stopped answering.
    pub(crate) async fn is_silent(&self, node: NodeId, name: Option<&Name>) -> bool {
        self.names.proxy.is_silent(&self.path_of(node, name)).await
    }

    /// As [`Proxy::heard`].
    pub(crate) fn heard(&self, node: NodeId, name: Option<&Name>) -> u64 {
        self.names.proxy.heard(&self.path_of(node, name))
    }

    /// The program no longer waits for its close, which goes on.
    pub(crate) fn abandon_flush(&self, handle: HandleId) {
        if let Ok(handle) = self.files.handle(handle) {
            self.closer.abandon_flush(&handle);
        }
    }

    /// A change to the node, or to `name` in it, has ended after the kernel was told that it failed.
    pub(crate) async fn correct(&self, node: NodeId, name: Option<&Name>) {
        match name {
            Some(_) => self.names.invalidate(&[Touch::deep(self.path_of(node, name))]).await,
            None => self.names.invalidator.drop_pages(vec![(node, ALL_PAGES)]).await,
        }
    }

    /// What the kernel cached before a suspend may have outlasted the lease.
    pub(crate) async fn resumed(&self) {
        self.names.invalidator.drop_all_names();
        self.names.invalidate(&[Touch::deep(RemotePath::root())]).await;
    }

    /// As [`Closer::finish`].
    pub(crate) async fn finish(&self, is_unused: bool) -> Result<()> {
        self.closer.finish(is_unused).await
    }

    /// Closes and releases a handle that the mount opened for itself.
    async fn close_own(self: &Arc<Self>, handle: &Handle, so_far: Result<()>) -> Result<()> {
        let closed = async {
            so_far?;
            self.finish_close(handle, self.closer.flush(handle, None).await).await
        };
        let closed = closed.await;
        self.release(handle.id);
        closed
    }

    async fn finish_close(&self, handle: &Handle, closed: Result<Closed>) -> Result<()> {
        if closed? == Closed::WantsStamp {
            let update = AttributeUpdate { modified: Some(Timestamp::now()), ..Default::default() };
            Box::pin(self.changes.set_attributes(handle.file.inode, update)).await?;
            self.names.table(|table| table.outdate_attributes(handle.file.inode));
        }
        Ok(())
    }

    /// The root's path stands in for one that is too long.
    fn path_of(&self, node: NodeId, name: Option<&Name>) -> RemotePath {
        self.names.inode_of(node).and_then(|id| self.names.path_in(id, name)).unwrap_or_default()
    }
}
