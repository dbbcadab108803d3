//! The names in each directory that the kernel or an inode depends on.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use larder_proto::Name;

use super::InodeId;
use super::id_map::IdMap;

const ABSENT_NAMES_MAX: usize = 1 << 16;
/// For each directory that goes, at most so many absent names are looked through.
const SWEEP_PER_DIRECTORY: usize = 1024;

#[derive(Default)]
pub(super) struct Entries {
    directories: IdMap<InodeId, BTreeMap<Name, Entry>>,
    /// The entries without an inode, more or less in the order in which the kernel lets them lapse.
    absent: VecDeque<(Instant, InodeId, Name)>,
    /// The directories that have gone since that was last rid of theirs.
    gone: usize,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    pub inode: Option<InodeId>,
    /// The kernel may answer for this name by itself until then.
    pub cached_until: Option<Instant>,
}

impl Entries {
    pub(super) fn get(&self, parent: InodeId, name: &Name) -> Entry {
        self.directories.get(parent).and_then(|names| names.get(name)).copied().unwrap_or_default()
    }

    pub(super) fn within(&self, parent: InodeId) -> impl Iterator<Item = (&Name, Entry)> {
        self.directories.get(parent).into_iter().flatten().map(|(name, entry)| (name, *entry))
    }

    pub(super) fn fill(&mut self, parent: InodeId, name: &Name, inode: InodeId) {
        self.entry(parent, name).inode = Some(inode);
    }

    /// The name leads to no inode any more. It is remembered while the kernel may have it.
    pub(super) fn empty(&mut self, parent: InodeId, name: &Name, now: Instant) {
        let entry = self.remove(parent, name);
        if let Some(until) = entry.and_then(|entry| entry.cached_until).filter(|&until| until > now)
        {
            self.cache(parent, name, until, now);
        }
    }

    /// For a name that the kernel has dropped.
    pub(super) fn remove(&mut self, parent: InodeId, name: &Name) -> Option<Entry> {
        let names = self.directories.get_mut(parent)?;
        let entry = names.remove(name);
        if names.is_empty() {
            self.directories.remove(parent);
        }
        entry
    }

    /// For a directory that the kernel has dropped, and with it the absent names in there.
    pub(super) fn remove_all(&mut self, parent: InodeId) {
        self.directories.remove(parent);
        self.gone += 1;
        if self.gone * SWEEP_PER_DIRECTORY >= self.absent.len() {
            self.absent.retain(|(_, parent, _)| self.directories.get(*parent).is_some());
            self.absent.shrink_to_fit();
            self.gone = 0;
        }
    }

    /// False if there is no room to remember it, and then the kernel must not either.
    pub(super) fn cache(
        &mut self,
        parent: InodeId,
        name: &Name,
        until: Instant,
        now: Instant,
    ) -> bool {
        let entry = self.directories.get_mut(parent).and_then(|names| names.get_mut(name));
        if let Some(entry) = entry.filter(|entry| entry.inode.is_some()) {
            entry.cached_until = entry.cached_until.max(Some(until));
            return true;
        }
        self.drop_lapsed(now);
        if self.absent.len() >= ABSENT_NAMES_MAX {
            return false;
        }
        let entry = self.entry(parent, name);
        entry.cached_until = entry.cached_until.max(Some(until));
        self.absent.push_back((until, parent, name.clone()));
        true
    }

    fn entry(&mut self, parent: InodeId, name: &Name) -> &mut Entry {
        self.directories.get_or_default(parent).entry(name.clone()).or_default()
    }

    fn drop_lapsed(&mut self, now: Instant) {
        while let Some((_, parent, name)) = self.absent.pop_front_if(|(until, ..)| *until < now) {
            let entry = self.get(parent, &name);
            if entry.inode.is_none() && entry.cached_until < Some(now) {
                self.remove(parent, &name);
            }
        }
    }
}
