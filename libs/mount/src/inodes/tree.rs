//! The inodes, each under its name, its file's id and its number, for as long as it is referred to.

use std::collections::BTreeMap;
use std::ops::Index;
use std::time::Instant;

use larder_proto::{Attributes, FileId, Kind, Name, RemotePath, Result, Timestamp};

use super::entries::{Entries, Entry};
use super::id_map::IdMap;
use super::numbers::{self, Numbers};
use super::{FileKey, Inode, InodeId, Place, ROOT, Standing, Tick};
use crate::kernel::NodeId;

pub(crate) struct Tree {
    inodes: IdMap<InodeId, Box<Inode>>,
    /// Of a file with several names, the inode of the first that was seen.
    by_file: BTreeMap<FileKey, InodeId>,
    /// The inode of the names that a server keeps together.
    linked: BTreeMap<FileKey, InodeId>,
    /// As in [`super::links`], oldest first. Each pins its directory.
    aliases: BTreeMap<InodeId, Vec<Place>>,
    pub(super) entries: Entries,
    numbers: Numbers,
}

impl Tree {
    pub(super) fn new() -> Self {
        let attributes = Attributes::of_new_file(0o755, Timestamp::now());
        let attributes = Attributes { kind: Kind::Directory, links: 2, ..attributes };
        let mut root = Inode::new(attributes, numbers::OF_ROOT, 0, Tick::default());
        (root.nodes, root.references) = (vec![NodeId::ROOT], 1);
        let (mut inodes, (by_file, entries, numbers)) = (IdMap::default(), Default::default());
        inodes.insert(ROOT, Box::new(root));
        Self {
            inodes,
            by_file,
            linked: BTreeMap::new(),
            aliases: BTreeMap::new(),
            entries,
            numbers,
        }
    }

    pub(crate) fn inode_at(&self, parent: InodeId, name: &Name) -> Option<InodeId> {
        self.entries.get(parent, name).inode
    }

    /// The path at which the inode is, or was last.
    pub(crate) fn path(&self, id: InodeId) -> Result<RemotePath> {
        let mut names: Vec<_> = self.places_above(id).map(|(_, name)| name.as_bytes()).collect();
        names.reverse();
        RemotePath::from_wire(names.join(&b'/').into())
    }

    /// The entries of a directory that have unpublished changes.
    pub(crate) fn changed_in(&self, parent: InodeId) -> impl Iterator<Item = (&Name, &Inode)> {
        let with_inode = |(name, entry): (_, Entry)| Some((name, self.get(entry.inode?)?));
        self.entries.within(parent).filter_map(with_inode).filter(|(_, inode)| inode.has_changes)
    }

    /// The `st_ino` that an entry of a listing has, or would get.
    pub(crate) fn number_at(
        &self,
        parent: InodeId,
        name: &Name,
        found: &Attributes,
        home: u32,
    ) -> u64 {
        let here = self.inode_at(parent, name).and_then(|id| self.get(id));
        let here = here.filter(|inode| inode.attributes.may_be_same_file(found));
        let known = here.or_else(|| self.get(self.with_key((home, found.id?))?));
        known.map_or_else(|| self.numbers.peek(number_key(home, found), found, 0), |it| it.number)
    }

    /// This mount has removed or replaced it.
    pub(crate) fn removed(&mut self, id: InodeId) {
        self.leave_place(id);
        self.unregister(id);
        self.edit(id, |inode| inode.standing = Standing::Removed);
    }

    /// Keeps the inode here until [`Self::unpin`].
    pub(crate) fn pin(&mut self, id: InodeId) -> InodeId {
        self.edit(id, |inode| inode.references += 1);
        id
    }

    pub(crate) fn unpin(&mut self, mut id: InodeId) {
        while let Some(inode) = self.inodes.get_mut(id) {
            inode.references -= 1;
            if inode.references > 0 {
                return;
            }
            self.leave_place(id);
            for (parent, name) in self.take_aliases(id, 0) {
                self.entries.remove(parent, &name);
                self.unpin(parent);
            }
            if self[id].is_directory() {
                self.entries.remove_all(id);
            }
            let is_first_name = self.unregister(id);
            let Some(inode) = self.inodes.remove(id) else { return };
            // A callback may have told of a new number, and a delayed write is about to get one.
            let is_odd = inode.number != inode.attributes.inode
                || inode.standing != Standing::Named
                || inode.has_own_ctime;
            match number_key(inode.home, &inode.attributes) {
                Some(key) if is_odd && is_first_name && inode.has_name() => {
                    self.numbers.keep(key, inode.number);
                }
                _ => self.numbers.free(inode.number),
            }
            let Some((parent, _)) = inode.place else { return };
            id = parent;
        }
    }

    pub(super) fn get(&self, id: InodeId) -> Option<&Inode> {
        self.inodes.get(id).map(Box::as_ref)
    }

    pub(super) fn get_mut(&mut self, id: InodeId) -> Option<&mut Inode> {
        self.inodes.get_mut(id).map(Box::as_mut)
    }

    pub(super) fn edit(&mut self, id: InodeId, change: impl FnOnce(&mut Inode)) {
        if let Some(inode) = self.get_mut(id) {
            change(inode);
        }
    }

    pub(super) fn with_key(&self, key: FileKey) -> Option<InodeId> {
        self.by_file.get(&key).copied()
    }

    pub(super) fn find(&self, path: &RemotePath) -> Option<InodeId> {
        let mut names = path.as_bytes().split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(ROOT, |parent, name| self.inode_at(parent, &Name::new(name).ok()?))
    }

    /// Its place, if that leads to it.
    pub(super) fn current_place(&self, id: InodeId) -> Option<Place> {
        let place = self.get(id)?.place.as_ref();
        place.filter(|(parent, name)| self.inode_at(*parent, name) == Some(id)).cloned()
    }

    pub(super) fn places_above(&self, id: InodeId) -> impl Iterator<Item = &Place> {
        let place = |id| self.get(id).and_then(|inode| inode.place.as_ref());
        std::iter::successors(place(id), move |(parent, _)| place(*parent))
    }

    /// The caller must give it a place, and pin it.
    pub(super) fn add(&mut self, id: InodeId, attributes: Attributes, home: u32, as_of: Tick) {
        let first = attributes.id.and_then(|id| self.get(self.with_key((home, id))?));
        let number = match first {
            Some(first) if attributes.links > 1 && !first.is_directory() => {
                self.numbers.share(first.number)
            }
            Some(_) => self.numbers.take(None, &attributes, id.0),
            None => self.numbers.take(number_key(home, &attributes), &attributes, id.0),
        };
        let is_linked = attributes.is_linked();
        self.inodes.insert(id, Inode::new(attributes, number, home, as_of).into());
        self.rekey(id, None);
        self.note_linked(id, is_linked);
    }

    pub(super) fn linked_with(&self, key: FileKey) -> Option<InodeId> {
        self.linked.get(&key).copied()
    }

    pub(super) fn note_linked(&mut self, id: InodeId, is_linked: bool) {
        let Some(key) = self.get(id).and_then(Inode::key) else { return };
        if is_linked {
            self.linked.entry(key).or_insert(id);
        } else if self.linked_with(key) == Some(id) {
            self.linked.remove(&key);
        }
    }

    /// The caller has pinned its directory. The kernel may have it `cached_until` then.
    pub(super) fn add_alias(
        &mut self,
        id: InodeId,
        (parent, name): Place,
        cached_until: Option<Instant>,
    ) {
        self.entries.fill(parent, &name, id);
        if let Some(until) = cached_until {
            self.entries.cache(parent, &name, until, Instant::now());
        }
        self.aliases.entry(id).or_default().push((parent, name));
    }

    /// Takes out all but the `kept` latest. The caller sees to their entries and pins.
    pub(super) fn take_aliases(&mut self, id: InodeId, kept: usize) -> Vec<Place> {
        let Some(mut all) = self.aliases.remove(&id) else { return Vec::new() };
        let latest = all.split_off(all.len().saturating_sub(kept));
        self.aliases.extend((!latest.is_empty()).then_some((id, latest)));
        all
    }

    /// If that is an alias of the inode, it becomes its place.
    pub(crate) fn prefer(&mut self, id: InodeId, (parent, name): (InodeId, &Name)) {
        let (Some(aliases), Some(inode)) = (self.aliases.get_mut(&id), self.inodes.get_mut(id))
        else {
            return;
        };
        if let Some(at) = aliases.iter().position(|it| (it.0, &it.1) == (parent, name)) {
            let former = inode.place.replace(aliases.remove(at));
            aliases.extend(former);
        }
    }

    /// The inode has lost its place, and takes an alias for that. False if it has none.
    pub(super) fn fall_back(&mut self, id: InodeId) -> bool {
        let Some(alias) = self.aliases.get_mut(&id).and_then(Vec::pop) else { return false };
        if self.aliases[&id].is_empty() {
            self.aliases.remove(&id);
        }
        if let Some((parent, _)) = self.get_mut(id).and_then(|inode| inode.place.replace(alias)) {
            self.unpin(parent);
        }
        true
    }

    /// Makes a name that leads to no other inode lead to this one.
    pub(super) fn place(&mut self, id: InodeId, (parent, name): (InodeId, &Name), as_of: Tick) {
        self.leave_place(id);
        let Some(inode) = self.get_mut(id) else { return };
        (inode.standing, inode.placed_at) = (Standing::Named, as_of);
        let old = inode.place.replace((parent, name.clone()));
        self.entries.fill(parent, name, id);
        self.pin(parent);
        if let Some((parent, _)) = old {
            self.unpin(parent);
        }
    }

    /// The inode has new attributes, and had `old` as its key before.
    pub(super) fn rekey(&mut self, id: InodeId, old: Option<FileKey>) {
        let new = self.get(id).and_then(Inode::key);
        if old == new || id == ROOT {
            return;
        }
        if let Some(old) = old.filter(|&old| self.with_key(old) == Some(id)) {
            self.by_file.remove(&old);
        }
        if let Some(old) = old.filter(|&old| self.linked_with(old) == Some(id)) {
            self.linked.remove(&old);
        }
        if let Some(new) = new {
            self.by_file.entry(new).or_insert(id);
        }
    }

    pub(super) fn inodes(&self) -> impl Iterator<Item = &Inode> {
        self.inodes.values().map(Box::as_ref)
    }

    #[cfg(test)]
    pub(super) fn all(&self) -> impl Iterator<Item = &Inode> {
        assert!(self.by_file.values().all(|id| self.get(*id).is_some()));
        self.inodes()
    }

    pub(super) fn leave_place(&mut self, id: InodeId) {
        if let Some((parent, name)) = self.current_place(id) {
            self.entries.remove(parent, &name);
        }
    }

    /// Stops finding the inode by its file's id. False if that id finds another.
    fn unregister(&mut self, id: InodeId) -> bool {
        self.note_linked(id, false);
        let Some(key) = self.get(id).and_then(Inode::key) else { return true };
        self.with_key(key) == Some(id) && self.by_file.remove(&key).is_some()
    }
}

impl Index<InodeId> for Tree {
    type Output = Inode;

    fn index(&self, id: InodeId) -> &Inode {
        &self.inodes[id]
    }
}

/// What a file's number is kept under. A server without ids at least tells its inodes apart.
fn number_key(home: u32, attributes: &Attributes) -> Option<FileKey> {
    let inode = Some(FileId(attributes.file_id)).filter(|id| id.0 != 0);
    Some((home, attributes.id.or(inode)?))
}
