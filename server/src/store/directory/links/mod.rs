//! Tells the hard links that this server has made from those that programs have.
//!
//! A publish puts a new inode in a file's place. The server's own links all get it. Any other is
//! somebody's backup, and keeps the old content.
//!
//! Invariant: a name is recorded before it exists, and its record is removed only after it is gone.
//! Every function blocks.

mod swap;
mod table;

use std::sync::atomic::{AtomicBool, Ordering};

use larder_proto::{Attributes, Errno, FileId, Kind, RemotePath, Result};
use parking_lot::{Mutex, MutexGuard};

pub(super) use self::swap::{Siblings, finish_swaps};
use self::table::{Link, Parent, Table};
use super::root::Node;
use super::{Directory, locate, versions};

/// Programs can remove names without a word. So after so many new ones, those of one directory are checked.
const LINKS_PER_SWEEP: u64 = 64;

pub(super) struct Links {
    state: Mutex<State>,
    exists: AtomicBool,
}

struct State {
    table: Table,
    made: u64,
    /// The directory that was checked last.
    swept: Option<FileId>,
}

/// While it lasts, no other call gives, takes or moves a recorded name.
pub(super) struct Editing<'a> {
    directory: &'a Directory,
    state: MutexGuard<'a, State>,
}

impl Links {
    pub(super) fn open(state_folder: &std::path::Path) -> Result<Self> {
        let table = Table::open(state_folder)?;
        Ok(Self {
            exists: table.exists().into(),
            state: State { table, made: 0, swept: None }.into(),
        })
    }

    pub(super) fn exist(&self) -> bool {
        self.exists.load(Ordering::SeqCst)
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.state.lock().table.sync()
    }
}

pub(super) fn edit(directory: &Directory) -> Editing<'_> {
    Editing { directory, state: directory.links.state.lock() }
}

pub(super) fn has_several_names(node: &Node) -> bool {
    node.kind() != Kind::Directory && node.stat.st_nlink > 1
}

/// The names that the server has linked with `node`, which is at `path`.
pub(super) fn others(
    directory: &Directory,
    path: &RemotePath,
    node: &Node,
) -> Result<Vec<RemotePath>> {
    if has_several_names(node) && directory.links.exist() {
        edit(directory).others(path, node)
    } else {
        Ok(Vec::new())
    }
}

/// Fails unless a publish at `path` may replace the file's other names too.
pub(super) fn check_writable(directory: &Directory, path: &RemotePath) -> Result<()> {
    if directory.links.exist()
        && let Some(node) = directory.root.find(path)?
    {
        others(directory, path, &node)?
            .iter()
            .try_for_each(|other| check_other(directory, other))?;
    }
    Ok(())
}

fn check_other(directory: &Directory, other: &RemotePath) -> Result<()> {
    let checked = directory.root.check_directory_writable(other);
    checked.map_err(|error| error.about(format_args!("the directory of its hard link {other}")))
}

/// Adds what `attributes`, those of `path`, say of its links. If its directory is watched, so are
/// those of the other names from now on.
pub(super) fn describe(
    directory: &Directory,
    path: &RemotePath,
    mut attributes: Attributes,
) -> Result<Attributes> {
    if attributes.kind == Kind::Directory || attributes.links <= 1 {
        return Ok(attributes);
    }
    let found = directory.root.find(path).ok().flatten();
    let Some(node) = found.filter(|it| it.stat.st_ino == attributes.inode) else {
        return Ok(attributes);
    };
    let (watcher, file) = (&directory.watcher, node.file_id());
    let is_covered = watcher.note_name(path, file);
    if directory.links.exist() {
        let editing = edit(directory);
        let recorded = editing.state.table.count_with(&editing.link_at(path, &node)?)?;
        attributes.own_links = recorded.clamp(1, attributes.links);
    }
    attributes.are_links_watched = match is_covered {
        Some(false) if attributes.own_links == attributes.links => {
            let mut names = others(directory, path, &node)?;
            for name in &names {
                watcher.watch(&directory.root, &name.parent().unwrap_or_default());
                watcher.note_name(name, file);
            }
            names.push(path.clone());
            // An edit may have come before those watches.
            names.len() == attributes.links as usize
                && versions::changed(&node.restat()?) == attributes.changed
                && watcher.cover(file, &names)
        }
        is_covered => is_covered == Some(true) && attributes.own_links == attributes.links,
    };
    Ok(attributes)
}

impl Editing<'_> {
    /// As [`others`].
    pub(super) fn others(&mut self, path: &RemotePath, node: &Node) -> Result<Vec<RemotePath>> {
        if !has_several_names(node) {
            return Ok(Vec::new());
        }
        let own = self.link_at(path, node)?;
        let mut recorded = self.state.table.names_of(own.inode)?;
        let Some(at) = recorded.iter().position(|it| it.is_same_name(&own)) else {
            return Ok(Vec::new());
        };
        if recorded.remove(at).parent != own.parent {
            self.state.table.place(&own.parent)?;
        }
        let (mut found, mut missing) = (Vec::new(), Vec::new());
        for siblings in recorded.chunk_by(|a, b| a.parent == b.parent) {
            let is_in_place = self.is_at(&siblings[0].parent, &siblings[0].parent.path);
            for link in siblings {
                let named = is_in_place
                    .clone()
                    .and_then(|is| if is { self.named_by(link) } else { Ok(None) });
                match named {
                    Ok(Some((path, other))) if other.is_same_file(&node.stat) => found.push(path),
                    Ok(_) => missing.push(link.clone()),
                    // The record is all there is to go by.
                    Err(error) if error.is(Errno::EACCES) => {
                        found.extend(link.parent.path.join(&link.name))
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        for link in missing {
            // A search is needless once all names are accounted for.
            let may_have_moved = (found.len() as u64) + 1 < node.restat()?.st_nlink;
            match if may_have_moved { self.find(&link)? } else { None } {
                Some((path, other)) if other.is_same_file(&node.stat) => found.push(path),
                _ => self.state.table.remove(&link)?,
            }
        }
        Ok(found)
    }

    /// Runs `make`, which gives the name `to` to `node` at `from`. With `syncs`, its record is on
    /// stable storage first.
    pub(super) fn linking(
        &mut self,
        node: &Node,
        from: &RemotePath,
        to: &RemotePath,
        syncs: bool,
        make: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if self.directory.root.find(to)?.is_some() {
            return Err(Errno::EEXIST.into());
        }
        let (old, new) = (self.link_at(from, node)?, self.link_at(to, node)?);
        self.state.table.add(&old)?;
        self.directory.links.exists.store(true, Ordering::SeqCst);
        self.recording(&new, syncs, make)?;
        self.state.made += 1;
        if self.state.made.is_multiple_of(LINKS_PER_SWEEP)
            && let Err(error) = self.sweep()
        {
            tracing::warn!("cannot check the record of hard links: {error}");
        }
        Ok(())
    }

    /// As [`Self::linking`], for a `rename` after which `from` is no longer a name of `node`.
    pub(super) fn renaming(
        &mut self,
        node: &Node,
        from: &RemotePath,
        to: &RemotePath,
        syncs: bool,
        rename: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let old = self.link_at(from, node)?;
        if self.state.table.count_with(&old)? == 0 {
            return rename(self);
        }
        let new = self.link_at(to, node)?;
        self.record(&new, syncs)?;
        let renamed = rename(self);
        self.forget(if renamed.is_ok() { &old } else { &new });
        renamed
    }

    /// `node` has lost the name `path`.
    pub(super) fn unlinked(&mut self, node: &Node, path: &RemotePath) {
        if let Ok(link) = self.link_at(path, node) {
            self.forget(&link);
        }
    }

    /// A directory has moved. If that cannot be noted, a search finds it.
    pub(super) fn moved(&mut self, from: &RemotePath, to: &RemotePath) {
        let _ = self.state.table.follow(from, to);
    }

    fn recording(
        &mut self,
        new: &Link,
        syncs: bool,
        make: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.record(new, syncs).and_then(|()| make()).inspect_err(|_| self.forget(new))
    }

    fn record(&mut self, new: &Link, syncs: bool) -> Result<()> {
        self.state.table.add(new)?;
        if syncs { self.state.table.sync() } else { Ok(()) }
    }

    /// A row that stays does no harm, and is swept away later.
    fn forget(&mut self, link: &Link) {
        let _ = self.state.table.remove(link);
    }

    /// Drops the records of the next directory that the export no longer agrees with.
    fn sweep(&mut self) -> Result<()> {
        let previous = self.state.swept;
        let (next, links) = self.state.table.next_directory(previous)?.unzip();
        self.state.swept = next;
        let mut links = links.unwrap_or_default();
        let parent =
            links.first().map(|first| self.find_parent(&first.parent)).transpose()?.flatten();
        for link in &mut links {
            link.parent = parent.clone().unwrap_or(link.parent.clone());
            if self.at_its_path(link)?.is_none_or(|(_, node)| node.inode().natural_id != link.inode)
            {
                self.state.table.remove(link)?;
            }
        }
        Ok(())
    }

    fn link_at(&self, path: &RemotePath, node: &Node) -> Result<Link> {
        let (parent, name) = path.split().ok_or(Errno::EPERM)?;
        let found = self.directory.root.node(&parent)?;
        let parent =
            Parent { id: found.inode().natural_id, number: found.stat.st_ino, path: parent };
        Ok(Link { inode: node.inode().natural_id, parent, name })
    }

    /// What has the name, if its directory is where it was last.
    fn at_its_path(&self, link: &Link) -> Result<Option<(RemotePath, Node)>> {
        if self.is_at(&link.parent, &link.parent.path)? { self.named_by(link) } else { Ok(None) }
    }

    fn named_by(&self, link: &Link) -> Result<Option<(RemotePath, Node)>> {
        let Ok(path) = link.parent.path.join(&link.name) else { return Ok(None) };
        Ok(self.directory.root.find(&path)?.map(|node| (path, node)))
    }

    /// What has the name, wherever its directory is.
    fn find(&mut self, link: &Link) -> Result<Option<(RemotePath, Node)>> {
        match self.find_parent(&link.parent)? {
            Some(parent) => self.at_its_path(&Link { parent, ..link.clone() }),
            None => Ok(None),
        }
    }

    fn find_parent(&mut self, parent: &Parent) -> Result<Option<Parent>> {
        if self.is_at(parent, &parent.path)? {
            return Ok(Some(parent.clone()));
        }
        let is_it = |number, path: &RemotePath| {
            number == parent.number && self.is_at(parent, path) == Ok(true)
        };
        let Some(path) = locate::search(self.directory, &parent.path, is_it) else {
            return Ok(None);
        };
        let found = Parent { path, ..parent.clone() };
        self.state.table.place(&found).map(|()| Some(found))
    }

    fn is_at(&self, parent: &Parent, path: &RemotePath) -> Result<bool> {
        match self.directory.root.node(path) {
            Err(error)
                if matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP) =>
            {
                Ok(false)
            }
            found => Ok(found?.inode().natural_id == parent.id),
        }
    }
}
