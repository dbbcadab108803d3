//! Keeps the inode table in step with the proxy: finds the inode for a name, and the path for an inode.

use std::sync::Arc;
use std::time::Duration;

use larder_leases::Touch;
use larder_proto::{Attributes, Errno, Error, Name, RemotePath, Result};
use larder_proxy::{Proxy, Watch};
use parking_lot::{Mutex, RwLock};

use crate::inodes::{Answer, InodeId, InodeTable, Question, ROOT, Standing};
use crate::invalidator::Invalidator;
use crate::kernel::{NodeId, StaleName};
use crate::paths::{PathGuard, PathLocks, Usage};

/// Only a program that renames a file all the time outruns so many looks.
const PURSUITS_MAX: usize = 16;

pub(crate) struct Names {
    pub proxy: Proxy,
    pub invalidator: Arc<Invalidator>,
    pub paths: Arc<PathLocks>,
    /// Of the directories that the kernel has nodes for, and on which a program can have a watch.
    pub watch: Watch,
    inodes: Mutex<InodeTable>,
    /// Shared from when the table has outdated attributes until the kernel has dropped them.
    telling: RwLock<()>,
}

/// Keeps an inode in the table.
pub(crate) struct Pinned<'a> {
    names: &'a Names,
    pub id: InodeId,
}

/// What a name leads to, and for how long the kernel may rely on that.
#[expect(clippy::large_enum_variant, reason = "the large one is the rule, and it is never stored")]
pub(crate) enum Resolved<'a> {
    To(Option<Pinned<'a>>, Answer),
    /// As [`Question::IsCatchingUp`].
    OpenWithOtherContent(InodeId),
}

impl Names {
    pub(crate) fn new(proxy: Proxy, invalidator: Invalidator) -> Self {
        let (invalidator, inodes) = (Arc::new(invalidator), InodeTable::new().into());
        let watch = proxy.watch_directories();
        Self {
            proxy,
            invalidator,
            paths: Arc::default(),
            watch,
            inodes,
            telling: RwLock::default(),
        }
    }

    /// Uses the table, and tells the kernel of what that has outdated.
    pub(crate) fn table<T>(&self, work: impl FnOnce(&mut InodeTable) -> T) -> T {
        let (result, names) = self.table_but_names(work);
        self.invalidator.invalidate_soon(names);
        result
    }

    /// Returns once the kernel answers nothing that `touches` affect without asking.
    pub(crate) async fn invalidate(&self, touches: &[Touch]) {
        let ((), names) =
            self.table_but_names(|table| touches.iter().for_each(|it| table.touch(it)));
        self.invalidator.invalidate(names).await;
    }

    /// Returns once the kernel has dropped all attributes that the table has outdated so far.
    pub(crate) fn until_kernel_is_told(&self) {
        drop(self.telling.write());
    }

    /// As [`Self::table`], but leaves the outdated names to the caller.
    fn table_but_names<T>(&self, work: impl FnOnce(&mut InodeTable) -> T) -> (T, Vec<StaleName>) {
        let mut table = self.inodes.lock();
        let (result, stale) = (work(&mut table), table.take_stale());
        let _telling = (!stale.attributes.is_empty()).then(|| self.telling.read());
        let directories = std::mem::take(&mut table.directories_given);
        drop(table);
        self.invalidator.drop_attributes(&stale.attributes);
        directories.iter().for_each(|directory| self.watch.add(directory));
        (result, stale.names)
    }

    pub(crate) fn inode_of(&self, node: NodeId) -> Result<InodeId> {
        self.table(|table| Ok(table.node(node)?.inode))
    }

    pub(crate) fn last_path(&self, id: InodeId) -> Result<RemotePath> {
        self.table(|table| table.tree.path(id))
    }

    /// The one that has the inode, or had it last.
    pub(crate) fn directory_of(&self, id: InodeId) -> Result<InodeId> {
        self.table(|table| Ok(table.inode(id)?.place.as_ref().map_or(ROOT, |place| place.0)))
    }

    /// The name `path` has come or gone in `directory`, which only this mount shows so far.
    pub(crate) fn note_entry_change(&self, directory: InodeId, path: &RemotePath) {
        if let Ok(shown) =
            self.table(|table| table.inode(directory).map(|it| it.attributes.clone()))
        {
            self.proxy.note_entry_change(path, &shown);
        }
    }

    pub(crate) fn home_of(&self, path: &RemotePath) -> u32 {
        self.proxy.home_of(path) as u32
    }

    /// The directory's inode, at a path that leads to it. ENOENT if it has been removed.
    pub(crate) async fn directory(&self, node: NodeId) -> Result<InodeId> {
        let (id, standing) = self.table(|table| {
            let id = table.called(node)?;
            Ok::<_, Error>((id, table.inode(id)?.standing))
        })?;
        if standing != Standing::Named && self.find(id).await?.is_none() {
            return Err(Errno::ENOENT.into());
        }
        Ok(id)
    }

    /// Runs a call on names in these [directories](Self::directory), and again if it has found
    /// nothing because one of them was renamed elsewhere meanwhile.
    pub(crate) async fn within<const N: usize, T, F: Future<Output = Result<T>>>(
        &self,
        directories: [NodeId; N],
        call: impl Fn([InodeId; N]) -> F,
    ) -> Result<T> {
        let _calls = directories.map(|directory| self.invalidator.enter(directory));
        let mut missed = None;
        for _ in 0..PURSUITS_MAX {
            let mut ids = [ROOT; N];
            for (id, node) in ids.iter_mut().zip(directories) {
                *id = self.directory(node).await?;
            }
            let paths = ids.map(|id| self.last_path(id).ok());
            if let Some((_, error)) = missed.filter(|(tried, _)| *tried == paths) {
                return Err(error);
            }
            match call(ids).await {
                Err(error) if error.is(Errno::ENOENT) => missed = Some((paths, error)),
                done => return done,
            }
            // The callback may be behind the reply.
            for id in ids {
                Box::pin(self.find(id)).await?;
            }
        }
        Err(keeps_moving())
    }

    /// The guard has the inode's path, or that of `name` in it.
    pub(crate) async fn lock_path(&self, id: InodeId, name: Option<&Name>) -> Result<PathGuard> {
        self.paths.lock(|| self.path_in(id, name).map(Usage::of)).await
    }

    pub(crate) fn path_in(&self, id: InodeId, name: Option<&Name>) -> Result<RemotePath> {
        let path = self.last_path(id)?;
        name.map_or(Ok(path.clone()), |name| path.join(name))
    }

    /// Looks a name up at `path`. The `settled` questions are not raised again.
    pub(crate) async fn resolve(
        &self,
        place: (InodeId, &Name),
        path: &RemotePath,
        mut settled: Vec<Question>,
    ) -> Result<Resolved<'_>> {
        if let Some(own) = self.own_entry(place, path) {
            return Ok(own);
        }
        let mut answer = self.ask(path).await?;
        loop {
            match self.table(|table| table.enter(place, &answer, &settled)) {
                Ok(id) => return Ok(Resolved::To(id.map(|id| Pinned { names: self, id }), answer)),
                Err(Question::IsCatchingUp(id)) => return Ok(Resolved::OpenWithOtherContent(id)),
                Err(question) => {
                    self.settle(question).await?;
                    if question == Question::AskAgain {
                        answer = self.ask(path).await?;
                    }
                    settled.push(question);
                }
            }
        }
    }

    /// Takes in an answer that the caller has for a name.
    pub(crate) async fn enter(
        &self,
        place: (InodeId, &Name),
        answer: &Answer,
    ) -> Result<Pinned<'_>> {
        let mut settled = Vec::new();
        loop {
            match self.table(|table| table.enter(place, answer, &settled)) {
                Ok(id) => return Ok(Pinned { names: self, id: id.ok_or(Errno::ENOENT)? }),
                Err(question) => {
                    self.settle(question).await?;
                    settled.push(question);
                }
            }
        }
    }

    /// Where the inode is now, and what the proxy says of it there. It follows a rename that was
    /// made elsewhere. `None` if the inode has no name any more.
    pub(crate) async fn find(&self, id: InodeId) -> Result<Option<(RemotePath, Answer)>> {
        let _pinned = self.pin(id);
        for _ in 0..PURSUITS_MAX {
            if !self.table(|table| table.inode(id).map(|inode| inode.has_name()))? {
                return Ok(None);
            }
            if let Some(found) = self.check(id).await? {
                return Ok(Some(found));
            }
            Box::pin(self.pursue(id)).await?;
        }
        Err(keeps_moving())
    }

    /// Whether the inode should be [found](Self::find) before its path is relied on. A callback is
    /// no reason for that while the server may be out of reach.
    pub(crate) fn is_in_doubt(&self, id: InodeId) -> bool {
        match self.table(|table| table.inode(id).map(|inode| inode.standing)) {
            Ok(Standing::Displaced | Standing::Doubted) => {
                let path = self.last_path(id).unwrap_or_default();
                self.proxy.holds_lease(&path) || !self.proxy.takes_leases()
            }
            _ => false,
        }
    }

    /// Whether it is worth asking for what has been appended to the file. That `is_longer` is no
    /// reason either while the server may be out of reach.
    pub(crate) fn may_have_changed(&self, id: InodeId, is_longer: bool) -> bool {
        let is_unleased = self.table(|table| table.inode(id).is_ok_and(|inode| inode.is_unleased));
        self.is_in_doubt(id)
            || ((is_longer || is_unleased)
                && self.proxy.is_reachable(&self.last_path(id).unwrap_or_default()))
    }

    /// Gives the name a new inode, for an entry that this mount has just made.
    pub(crate) fn insert(
        &self,
        place: (InodeId, &Name),
        made: Attributes,
        home: u32,
    ) -> Pinned<'_> {
        let id = self.table(|table| {
            let now = table.tick();
            table.insert(place, made, home, now)
        });
        Pinned { names: self, id }
    }

    fn pin(&self, id: InodeId) -> Pinned<'_> {
        Pinned { names: self, id: self.table(|table| table.tree.pin(id)) }
    }

    async fn settle(&self, question: Question) -> Result<()> {
        match question {
            Question::IsStillAtItsPlace(id) => drop(self.check(id).await?),
            Question::HasMoved(id) if self.find(id).await?.is_none() => {
                self.table(|table| table.take_back_name(id));
            }
            _ => {}
        }
        Ok(())
    }

    /// Looks at the inode's last path, and displaces it if that leads elsewhere.
    async fn check(&self, id: InodeId) -> Result<Option<(RemotePath, Answer)>> {
        let (_pinned, path) = (self.pin(id), self.last_path(id)?);
        let answer = match self.ask(&path).await {
            Err(error) if is_absence(&error) && id != ROOT => None,
            answer => Some(answer?),
        };
        self.table(|table| {
            let has_moved = table.tree.path(id)? != path;
            let Ok(inode) = table.inode(id) else { return Ok(None) };
            let is_it =
                |found: &Attributes| id == ROOT || found.may_be_same_file(&inode.attributes);
            let is_placed = matches!(inode.standing, Standing::Named | Standing::Doubted);
            match answer.filter(|answer| answer.found.as_ref().is_some_and(is_it)) {
                _ if has_moved || !is_placed => {}
                Some(answer) => {
                    table.confirm(id, &answer);
                    return Ok(Some((path, answer)));
                }
                None => table.displace(id),
            }
            Ok(None)
        })
    }

    /// Asks the server where a displaced inode is, and looks that path up, which moves it there.
    async fn pursue(&self, id: InodeId) -> Result<()> {
        let (standing, is_directory, seen) = self.table(|table| {
            table.inode(id).map(|it| (it.standing, it.is_directory(), it.attributes.clone()))
        })?;
        if standing != Standing::Displaced {
            return Ok(());
        }
        // A link that a program has made is somebody's backup, and not where this file went.
        let path = if is_directory || seen.links <= seen.own_links {
            self.proxy.locate(&self.last_path(id)?, &seen).await?
        } else {
            None
        };
        let Some(path) = path else {
            return self.table(|table| {
                let inode = table.inode(id)?;
                if inode.standing == Standing::Displaced {
                    inode.standing = Standing::Gone;
                    table.outdate_attributes(id);
                }
                Ok(())
            });
        };
        let (mut parent, mut steps) = (self.pin(ROOT), path.ancestors().collect::<Vec<_>>());
        while let Some(step) = steps.pop() {
            let Some((_, name)) = step.split() else { continue };
            parent = match self.ask(&step).await {
                Ok(answer) if answer.found.is_some() => {
                    self.enter((parent.id, &name), &answer).await?
                }
                Err(error) if !is_absence(&error) => return Err(error),
                _ => return Ok(()),
            };
        }
        self.table(|table| table.take_over(id, parent.id));
        if is_directory {
            self.invalidator.reveal(path);
        }
        Ok(())
    }

    async fn ask(&self, path: &RemotePath) -> Result<Answer> {
        let asked = self.table(InodeTable::tick);
        let (found, ttl) = self.proxy.look(path).await?;
        Ok(Answer { found, ttl, asked, home: self.home_of(path) })
    }

    /// The inode at a name, if this mount knows better than the server what that is.
    fn own_entry(
        &self,
        (parent, name): (InodeId, &Name),
        path: &RemotePath,
    ) -> Option<Resolved<'_>> {
        self.table(|table| {
            let id = table.tree.inode_at(parent, name)?;
            let inode = table.inode(id).ok()?;
            let may_have_moved = inode.standing == Standing::Doubted && !inode.is_only_here();
            let is_own = inode.changes_under_way > 0
                || (inode.has_changes && !(may_have_moved && self.proxy.holds_lease(path)));
            if !is_own {
                return None;
            }
            let answer = Answer { found: None, ttl: Duration::ZERO, asked: table.tick(), home: 0 };
            Some(Resolved::To(Some(Pinned { names: self, id: table.tree.pin(id) }), answer))
        })
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        self.names.table(|table| table.tree.unpin(self.id));
    }
}

/// Whether the error says that a directory on the way is not there any more.
pub(crate) fn is_absence(error: &Error) -> bool {
    matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP)
}

pub(crate) fn keeps_moving() -> Error {
    Error::new(Errno::ESTALE, "it keeps being moved elsewhere")
}
