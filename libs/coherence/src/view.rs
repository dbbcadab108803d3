//! What programs see: the journal's effect, and where it says nothing, the names under the lease.

use std::collections::{BTreeMap, BTreeSet};

use larder_leases::{Scope, Subject};
use larder_proto::limits::OTHER_NAMES_MAX;
use larder_proto::{
    Attributes, Entry, Errno, Error, Kind, Link, Name, RemotePath, Version, name_in_steps,
};

use crate::journal::overlay::{self, End, Trace};
use crate::journal::{Journal, moves};
use crate::names::Names;
use crate::times::{DirectoryTimes, key_of};
use crate::underway::Underway;
use crate::{Manifest, Miss, Position};

/// Which journal entries may answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trust {
    /// Those that no other proxy can have gone past. The others have to be sent first.
    Delegated,
    /// All. For when the server has just refused them for now: they are still the last changes.
    HeldUp,
}

#[derive(Clone, Debug)]
pub struct Seen {
    /// `None` if the directory exists and the name does not.
    pub attributes: Option<Attributes>,
    pub origin: Origin,
    /// What a journal entry calls it; empty if there is nothing.
    pub(crate) name: Version,
}

#[derive(Clone, Debug)]
pub enum Origin {
    Journal {
        content: Option<Manifest>,
    },
    Server {
        /// Where the server has it.
        path: RemotePath,
        /// That path's record was made under this lease, so it is right even if it is not settled.
        is_confirmed: bool,
    },
}

pub(crate) struct View<'a> {
    pub journal: &'a Journal,
    pub names: &'a mut Names,
    pub times: &'a mut DirectoryTimes,
    pub underway: &'a Underway,
    pub is_leased: bool,
    pub trust: Trust,
    /// What the link has added to each `file_id`.
    pub salt: u64,
}

impl View<'_> {
    /// The one place that decides between the journal and the server. Follows no symlink.
    pub(crate) fn lookup(&mut self, path: &RemotePath) -> Result<Seen, Miss> {
        let unsent = || Miss::Unsent(Scope::Entry(path.clone()));
        let trace = overlay::trace(self.journal, path);
        let absent = || Seen {
            attributes: None,
            origin: Origin::Journal { content: None },
            name: Version::default(),
        };
        let (is_plain, mut uncounted_from) = (trace.is_delegated.is_none(), 0);
        if self.lacks_link_count(path) {
            return Err(unsent());
        }
        let mut seen = match self.trusted(trace).ok_or_else(unsent)? {
            End::Unknown => return Err(unsent()),
            End::Gone => absent(),
            End::Made(position, left) => {
                let entry = self.journal.entry(position);
                uncounted_from = position + 1;
                let origin = Origin::Journal { content: entry.content_of(left).cloned() };
                Seen {
                    attributes: entry.attributes_of(left).cloned(),
                    origin,
                    name: entry.name_of(left),
                }
            }
            End::Below { levels, made } => {
                match made.and_then(|(made, left)| self.journal.entry(made).attributes_of(left)) {
                    Some(above) if above.kind == Kind::Directory && levels == 1 => absent(),
                    above => return Err(blocked(path, levels, above).into()),
                }
            }
            End::Server(at) => match self.names.entry(&at).filter(|_| self.is_leased) {
                None if is_plain => return Err(Miss::Entry(at)),
                None if self.is_leased => {
                    return Err(Miss::Moved(Subject::Entry(path.clone()), at));
                }
                None => return Err(unsent()),
                Some(Err((levels, above))) => {
                    return Err(blocked(path, levels, above.as_ref()).into());
                }
                Some(Ok((attributes, is_confirmed))) => {
                    let name = attributes.as_ref().map(|it| self.name_of(it)).unwrap_or_default();
                    attributes.iter().for_each(|attributes| self.hear(&at, attributes));
                    Seen { attributes, origin: Origin::Server { path: at, is_confirmed }, name }
                }
            },
        };
        seen.attributes.iter_mut().for_each(|it| self.bring_up_to_date(path, it, uncounted_from));
        Ok(seen)
    }

    /// The other names of `found`, the entry at `path`, as far as they are known here.
    pub(crate) fn other_names(&mut self, path: &RemotePath, found: &Attributes) -> Vec<RemotePath> {
        let Some(file) = found.id.filter(|_| found.is_linked()) else { return Vec::new() };
        // The last entry for a file has all its names.
        let (since, guesses) = match overlay::trace(self.journal, path).end {
            End::Made(position, _) => {
                (position, self.journal.entry(position).paths().cloned().collect())
            }
            _ => (0, self.names.links_of(file)),
        };
        let guesses =
            guesses.into_iter().map(|guess| moves::moved_since(self.journal, guess, since));
        let guesses = BTreeSet::from_iter(guesses.filter(|guess| guess != path));
        let is_name = |guess: &RemotePath| {
            let other = self.lookup(guess).ok().and_then(|seen| seen.attributes);
            other.is_some_and(|other| other.id == found.id && other.is_linked())
        };
        guesses.into_iter().filter(is_name).take(OTHER_NAMES_MAX).collect()
    }

    pub(crate) fn list(&mut self, path: &RemotePath) -> Result<Vec<Entry>, Miss> {
        let overlaid = self.overlaid_in(path)?;
        let origin = overlay::origin_of_directory(self.journal, path);
        let mut entries = match origin.end {
            End::Server(at) => {
                let listed = self.names.listing(&at, |name| overlaid.contains_key(name));
                let listed = listed.filter(|_| self.is_leased);
                listed.ok_or_else(|| self.unlisted(path, at, origin.is_delegated.is_none()))?
            }
            _ => Vec::new(),
        };
        self.show_in(path, &mut entries);
        entries.extend(
            overlaid.into_iter().filter_map(|(name, it)| Some(Entry { name, attributes: it? })),
        );
        Ok(entries)
    }

    /// The names in a directory for which the journal has the last word. It fails if what is known
    /// shows that `path` cannot be listed.
    pub(crate) fn overlaid_in(
        &mut self,
        path: &RemotePath,
    ) -> Result<BTreeMap<Name, Option<Attributes>>, Miss> {
        match self.directory(path) {
            Ok(_) | Err(Miss::Entry(_) | Miss::Moved(..)) => {}
            Err(miss) => return Err(miss),
        }
        let unsent = || Miss::Unsent(Scope::Listing(path.clone()));
        let (trace, names) = overlay::trace_directory(self.journal, path);
        if matches!(self.trusted(trace), None | Some(End::Unknown)) {
            return Err(unsent());
        }
        let mut overlaid = BTreeMap::new();
        for name in names {
            let Ok(inside) = path.join(&name) else { continue };
            if self.lacks_link_count(&inside) {
                return Err(unsent());
            }
            if !matches!(overlay::trace(self.journal, &inside).end, End::Server(_)) {
                let seen = self.lookup(&inside).map_err(|_| unsent())?;
                overlaid.insert(name, seen.attributes);
            }
        }
        Ok(overlaid)
    }

    /// Fails as a call on something in `path` would, unless it is a directory.
    pub(crate) fn directory(&mut self, path: &RemotePath) -> Result<Attributes, Miss> {
        match self.lookup(path)?.attributes {
            Some(found) if found.kind == Kind::Directory => Ok(found),
            other => Err(blocked(path, 0, other.as_ref()).into()),
        }
    }

    /// Whether the server is sure to let names come and go in a directory, whose attributes are
    /// `known` unless the journal does not have them.
    pub(crate) fn is_editable(
        &mut self,
        path: &RemotePath,
        known: Option<&Attributes>,
    ) -> Result<bool, Miss> {
        if known.is_some_and(|it| it.is_settable && it.mode & 0o700 != 0o700) {
            return Ok(false);
        }
        let origin = overlay::origin_of_directory(self.journal, path);
        match origin.end {
            End::Server(at) => (self.names.is_writable(&at).filter(|_| self.is_leased))
                .ok_or_else(|| self.unlisted(path, at, origin.is_delegated.is_none())),
            End::Unknown => Ok(false),
            _ => Ok(true),
        }
    }

    /// Whether the server is sure to let a publish replace what is `found` at `path`, under all its names.
    pub(crate) fn is_writable(&mut self, path: &RemotePath, found: Option<&Attributes>) -> bool {
        let others = found.map(|file| self.other_names(path, file)).unwrap_or_default();
        found.is_none_or(|file| file.is_writable && others.len() + 1 >= file.own_links as usize)
            && others.iter().chain([path]).all(|name| {
                let directory = name.parent().unwrap_or_default();
                let parent = self.directory(&directory).ok();
                self.is_editable(&directory, parent.as_ref()) == Ok(true)
            })
    }

    /// Turns attributes that the server has given into those that programs are shown.
    pub(crate) fn show(&mut self, path: &RemotePath, attributes: &mut Attributes) {
        self.hear(path, attributes);
        self.bring_up_to_date(path, attributes, 0);
    }

    /// As [`Self::show`], for the entries of a directory.
    pub(crate) fn show_in(&mut self, directory: &RemotePath, entries: &mut [Entry]) {
        for entry in entries.iter_mut().filter(|entry| entry.attributes.kind == Kind::Directory) {
            if let Ok(path) = directory.join(&entry.name) {
                self.show(&path, &mut entry.attributes);
            }
        }
    }

    pub(crate) fn name_of(&self, entry: &Attributes) -> Version {
        name_in_steps(entry.kind, entry.file_id ^ self.salt, &entry.version)
    }

    /// For the directory at `path`, which the server has `at` another unless it `is_plain`.
    fn unlisted(&self, path: &RemotePath, at: RemotePath, is_plain: bool) -> Miss {
        match (is_plain, self.is_leased) {
            (true, _) => Miss::Listing(at),
            (false, true) => Miss::Moved(Subject::Listing(path.clone()), at),
            (false, false) => Miss::Unsent(Scope::Entry(path.clone())),
        }
    }

    fn hear(&mut self, path: &RemotePath, real: &Attributes) {
        if real.kind == Kind::Directory {
            self.times.hear(path, real, self.underway.is_changing_alone(path));
        }
    }

    /// The entries before `uncounted_from` are in the link count that `attributes` have.
    fn bring_up_to_date(
        &mut self,
        path: &RemotePath,
        attributes: &mut Attributes,
        uncounted_from: Position,
    ) {
        if attributes.kind != Kind::Directory {
            return;
        }
        self.times.show(attributes);
        if let Some(links) = self.journal.links().pinned(key_of(attributes)) {
            attributes.links = links;
        } else if attributes.links >= 2 {
            let added = self.journal.links_added(path, uncounted_from);
            attributes.links = attributes.links.saturating_add_signed(added).max(2);
        }
    }

    fn lacks_link_count(&self, directory: &RemotePath) -> bool {
        self.trust == Trust::Delegated && !self.journal.links().exposed(directory).is_empty()
    }

    fn trusted(&self, trace: Trace) -> Option<End> {
        let is_current =
            trace.is_delegated.is_none_or(|is_delegated| is_delegated && self.is_leased);
        (is_current || self.trust == Trust::HeldUp).then_some(trace.end)
    }
}

/// The error for a path that has `above` so many levels up, where it needs a directory that goes on.
fn blocked(path: &RemotePath, levels: usize, above: Option<&Attributes>) -> Error {
    match above {
        Some(Attributes { kind: Kind::Symlink, target, .. }) => {
            let path = path.ancestors().nth(levels).unwrap_or_default();
            Error::at_link(Link { path, target: target.clone() })
        }
        Some(Attributes { kind: Kind::Directory, .. }) | None => Errno::ENOENT.into(),
        Some(_) => Errno::ENOTDIR.into(),
    }
}
