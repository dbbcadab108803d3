//! Answers that the server has leased: attributes, listings and absent names, by directory.

use std::collections::{BTreeMap, HashMap};

use larder_leases::{Subject, Touch, take_within};
use larder_lru::Lru;
use larder_proto::limits::OTHER_NAMES_MAX;
use larder_proto::wire::Lease;
use larder_proto::{Attributes, Entry, FileId, Kind, Name, RemotePath};

/// About 60 MiB.
const ENTRIES_MAX: u64 = 200_000;

#[derive(Default)]
pub struct Names {
    directories: BTreeMap<RemotePath, Directory>,
    /// Weighted by entries.
    order: Lru<RemotePath, ()>,
    /// Where files with several names have been seen, oldest first. Any may have gone since.
    links: Lru<FileId, Vec<RemotePath>>,
}

#[derive(Default)]
struct Directory {
    /// The root's own attributes are under `None`.
    slots: HashMap<Option<Name>, Slot>,
    /// A name without a slot is absent.
    is_complete: bool,
    is_writable: bool,
}

enum Slot {
    Present {
        attributes: Box<Attributes>,
        is_confirmed: bool,
    },
    Absent,
    /// Called back since a complete listing.
    Unknown,
}

/// What is at a path, and whether the path's record was made under this lease.
type Known = (Option<Attributes>, bool);
/// So many levels above a path, there is this in place of a directory.
type Blocked = (usize, Option<Attributes>);

impl Names {
    /// A larger listing would push everything else out.
    pub const LISTING_ENTRIES_MAX: usize = ENTRIES_MAX as usize * 3 / 4;

    pub(crate) fn entry(&mut self, path: &RemotePath) -> Option<Result<Known, Blocked>> {
        let nearest = |(levels, at): (usize, RemotePath)| Some((levels, self.known(&at)?));
        match path.ancestors().enumerate().find_map(nearest)? {
            (0, known) => Some(Ok(known)),
            (_, (Some(Attributes { kind: Kind::Directory, .. }), _)) => None,
            (levels, (above, _)) => Some(Err((levels, above))),
        }
    }

    fn known(&mut self, path: &RemotePath) -> Option<Known> {
        let (parent, name) = place(path);
        let directory = self.directories.get(&parent)?;
        let known = match directory.slots.get(&name) {
            Some(Slot::Present { attributes, is_confirmed }) => {
                (Some(Attributes::clone(attributes)), *is_confirmed)
            }
            Some(Slot::Absent) => (None, false),
            None if directory.is_complete && name.is_some() => (None, false),
            Some(Slot::Unknown) | None => return None,
        };
        self.order.get(&parent);
        Some(known)
    }

    /// Whether the server may create and replace files in a directory, if its lease says.
    pub(crate) fn is_writable(&self, directory: &RemotePath) -> Option<bool> {
        self.directories.get(directory).map(|directory| directory.is_writable)
    }

    pub(crate) fn is_complete(&self, directory: &RemotePath) -> bool {
        self.directories.get(directory).is_some_and(|directory| directory.is_complete)
    }

    /// Without the names for which the caller knows better.
    pub(crate) fn listing(
        &mut self,
        path: &RemotePath,
        is_overlaid: impl Fn(&Name) -> bool,
    ) -> Option<Vec<Entry>> {
        let directory = self.directories.get(path).filter(|directory| directory.is_complete)?;
        self.order.get(path);
        let mut entries = Vec::with_capacity(directory.slots.len());
        for (name, slot) in &directory.slots {
            match (name.as_ref().filter(|name| !is_overlaid(name)), slot) {
                (Some(name), Slot::Present { attributes, .. }) => {
                    entries.push(Entry {
                        name: name.clone(),
                        attributes: Attributes::clone(attributes),
                    });
                }
                (Some(_), Slot::Unknown) => return None,
                _ => {}
            }
        }
        Some(entries)
    }

    /// As [`Self::keep_entry`] under the lease that the directory has, if it has one.
    pub(crate) fn replace(
        &mut self,
        path: &RemotePath,
        attributes: Option<Attributes>,
        is_confirmed: bool,
    ) {
        if let Some(is_writable) = self.is_writable(&place(path).0) {
            let lease = if is_writable { Lease::Write } else { Lease::Read };
            self.keep_entry(path, attributes, is_confirmed, lease);
        }
    }

    pub fn keep_entry(
        &mut self,
        path: &RemotePath,
        attributes: Option<Attributes>,
        is_confirmed: bool,
        lease: Lease,
    ) {
        attributes.iter().for_each(|attributes| self.note_link(attributes, || Some(path.clone())));
        let (parent, name) = place(path);
        self.edit(parent, lease, |directory| {
            let old = directory.slots.remove(&name);
            match attributes {
                Some(attributes) => {
                    drop(directory.slots.insert(name, present(attributes, is_confirmed, old)))
                }
                None if directory.is_complete => {}
                None => drop(directory.slots.insert(name, Slot::Absent)),
            }
        });
    }

    pub fn keep_listing(&mut self, path: &RemotePath, entries: Vec<Entry>, lease: Lease) {
        for entry in &entries {
            self.note_link(&entry.attributes, || path.join(&entry.name).ok());
        }
        self.edit(path.clone(), lease, |directory| {
            let mut old = std::mem::take(&mut directory.slots);
            directory.slots.extend(old.remove_entry(&None));
            for Entry { name, attributes } in entries {
                let name = Some(name);
                let slot = present(attributes, false, old.remove(&name));
                directory.slots.insert(name, slot);
            }
            directory.is_complete = true;
        });
    }

    /// Paths that may be names of `file`.
    pub(crate) fn links_of(&mut self, file: FileId) -> Vec<RemotePath> {
        self.links.get(&file).cloned().unwrap_or_default()
    }

    fn note_link(&mut self, found: &Attributes, path: impl FnOnce() -> Option<RemotePath>) {
        let Some(file) = found.id.filter(|_| found.is_linked()) else { return };
        let (Some(path), mut paths) = (path(), self.links.remove(&file).unwrap_or_default()) else {
            return;
        };
        paths.retain(|known| *known != path);
        paths.push(path);
        paths.drain(..paths.len().saturating_sub(2 * OTHER_NAMES_MAX));
        let weight = paths.len() as u64;
        self.links.insert_within(file, paths, weight, ENTRIES_MAX);
    }

    fn edit(&mut self, path: RemotePath, lease: Lease, change: impl FnOnce(&mut Directory)) {
        let directory = self.directories.entry(path.clone()).or_default();
        directory.is_writable = lease == Lease::Write;
        change(directory);
        self.order.insert(path, (), 2 + directory.slots.len() as u64);
        self.trim();
    }

    fn trim(&mut self) {
        while self.order.weight() > ENTRIES_MAX
            && let Some((oldest, ..)) = self.order.evict()
        {
            self.directories.remove(&oldest);
        }
    }

    /// Drops every answer that `touch` affects.
    pub(crate) fn forget(&mut self, touch: &Touch) {
        for entry in touch.entries() {
            let (parent, name) = place(&entry);
            let Some(directory) = self.directories.get_mut(&parent) else { continue };
            if !directory.is_complete {
                directory.slots.remove(&name);
            } else if directory.slots.insert(name, Slot::Unknown).is_none() {
                self.order.insert(parent, (), 2 + directory.slots.len() as u64);
            }
        }
        if touch.is_deep {
            self.forget_below(&touch.path);
        }
        self.trim();
    }

    /// Drops the answers about what is in the directory at `top`, however deep.
    pub(crate) fn forget_below(&mut self, top: &RemotePath) {
        for (path, _) in take_within(&mut self.directories, top) {
            self.order.remove(&path);
        }
    }

    /// Moves those along with their directory.
    pub(crate) fn follow(&mut self, from: &RemotePath, to: &RemotePath) {
        self.forget_below(to);
        for (path, directory) in take_within(&mut self.directories, from) {
            self.order.remove(&path);
            if let Some(Ok(path)) = path.moved(from, to) {
                for (name, slot) in &directory.slots {
                    if let (Some(name), Slot::Present { attributes, .. }) = (name, slot) {
                        self.note_link(attributes, || path.join(name).ok());
                    }
                }
                self.order.insert(path.clone(), (), 2 + directory.slots.len() as u64);
                self.directories.insert(path, directory);
            }
        }
    }

    /// Drops those about a directory and the entries directly in it.
    pub(crate) fn forget_directory(&mut self, path: &RemotePath) {
        self.forget(&Touch::shallow(path.clone()));
        self.directories.remove(path);
        self.order.remove(path);
    }
}

fn place(path: &RemotePath) -> (RemotePath, Option<Name>) {
    path.split().map_or_else(Default::default, |(parent, name)| (parent, Some(name)))
}

fn present(attributes: Attributes, is_confirmed: bool, old: Option<Slot>) -> Slot {
    let was_confirmed = matches!(old, Some(Slot::Present { attributes: old, is_confirmed: true }) if old.version == attributes.version);
    Slot::Present { attributes: Box::new(attributes), is_confirmed: is_confirmed || was_confirmed }
}

/// The questions whose answers were cached, oldest first.
#[derive(Default)]
pub(crate) struct Remembered(pub Vec<Subject>);

impl Remembered {
    /// Each listing costs a call of its own. Beyond these, only a directory's entries are checked.
    const LISTINGS_MAX: usize = 256;

    pub(crate) fn add(&mut self, mut names: Names) {
        while let Some((path, ..)) = names.order.evict() {
            let Some(directory) = names.directories.remove(&path) else { continue };
            let is_listed = directory.is_complete && names.directories.len() < Self::LISTINGS_MAX;
            let entries = directory.slots.into_keys().filter_map(|name| match name {
                Some(name) => path.join(&name).ok().filter(|_| !is_listed),
                None => Some(RemotePath::root()),
            });
            self.0.extend(entries.map(Subject::Entry));
            self.0.extend(is_listed.then_some(Subject::Listing(path)));
        }
        self.0.drain(..self.0.len().saturating_sub(ENTRIES_MAX as usize));
    }
}
