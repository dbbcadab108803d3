//! Takes in the server's reply to a flight: its entries leave the journal, and their results enter
//! the cached names, in one step. So what programs see stays the same, and needs no lookup.

use std::collections::BTreeSet;
use std::sync::Arc;

use larder_leases::Touch;
use larder_proto::wire::Lease;
use larder_proto::{Action, Attributes, Conflict, Error, Kind, RemotePath, Version, name_in_steps};

use crate::journal::{Journal, moves};
use crate::names::Names;
use crate::schedule::Schedule;
use crate::times::DirectoryTimes;
use crate::underway::is_crossed;
use crate::{Entry, FlightId, Left, Operation, Position, is_held_up};

/// The server's answer to a flight.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    /// One for each entry, unless it has stopped.
    pub fates: Vec<Fate>,
    /// Why the next entry was not applied.
    pub stopped: Option<Error>,
    /// The proxy has a lease on each directory that the entries made, and its leases have followed
    /// those that they moved.
    pub is_leased: bool,
    /// Those in which a name has come or gone, as they are afterwards.
    pub directories: Vec<(RemotePath, Attributes)>,
}

#[derive(Clone, Debug)]
pub enum Fate {
    /// With what it has left at its place, its second entry, and for an append the version that it went into.
    Applied { attributes: Option<Attributes>, second: Option<Box<Attributes>>, previous: Version },
    /// The server keeps the content, and has left the file alone.
    Diverted(Conflict),
    /// It would have hit somebody else's work.
    Skipped(Error),
    /// It need not be sent: its content is damaged and set aside, or the server has had it long ago.
    Dropped,
}

/// What the proxy has to do about flights that have landed.
#[derive(Default)]
pub struct Landed {
    /// The entries that have left the journal. Those that were not applied must be reported before
    /// the next record is logged.
    pub settled: Vec<(Arc<Entry>, Fate)>,
    /// What programs may have been told, and is not so or may change without a callback.
    pub stale: Vec<Touch>,
    /// Flights to cancel. They need not land.
    pub abandoned: Vec<FlightId>,
    /// Why entries stay.
    pub setbacks: Vec<(RemotePath, Error)>,
}

pub(crate) struct Landing<'a> {
    pub journal: &'a mut Journal,
    pub names: &'a mut Names,
    pub times: &'a mut DirectoryTimes,
    pub schedule: &'a mut Schedule,
    pub landed: &'a mut Landed,
    pub salt: u64,
    pub is_leased: bool,
    /// What has changed during the flight, under paths from any point in it.
    pub heard: &'a [Touch],
    /// What others have changed during the flight, which the directories in the reply may show too.
    pub crossed: &'a [Touch],
    /// Nobody can have gone past these entries before the server applied them.
    pub ceded: &'a [Position],
    /// The directories whose cached attributes the entries so far have outdated.
    pub stirred: BTreeSet<RemotePath>,
    /// Each of the entries so far has left what programs were shown.
    pub is_as_shown: bool,
}

impl Fate {
    pub fn is_applied(&self) -> bool {
        matches!(self, Self::Applied { .. })
    }

    /// As [`Self::result_of`], for anything that `entry` has left.
    pub fn attributes_of(&self, entry: &Entry, left: Left) -> Option<&Attributes> {
        match (left, self) {
            (Left::Result, _) => self.result_of(entry),
            (Left::Second, Self::Applied { second, .. }) => second.as_deref(),
            _ => None,
        }
    }

    /// The server's attributes for the very content that `entry` has left.
    pub fn result_of(&self, entry: &Entry) -> Option<&Attributes> {
        let Self::Applied { attributes: Some(real), previous, .. } = self else { return None };
        let has_grown = entry.result.as_ref().is_some_and(|result| result.size != real.size);
        let follows_others = entry.appends() && !previous.is_empty() && *previous != entry.expected;
        let holds_others = follows_others || (entry.is_put() && has_grown);
        (!holds_others).then_some(real)
    }
}

impl Landing<'_> {
    /// `positions` are those of the flight's entries.
    pub(crate) fn take(mut self, flight: FlightId, positions: &[Position], reply: Reply) {
        let Reply { fates, stopped, directories, .. } = reply;
        let mut answered =
            positions.iter().take(fates.len()).filter_map(|it| self.journal.get(*it));
        if answered.any(|queued| queued.entry.action() == Some(&Action::RemoveFile)) {
            self.schedule.note_room();
        }
        if let (Some(error), Some(&position)) = (stopped, positions.get(fates.len()))
            && let Some(queued) = self.journal.get(position)
        {
            self.landed.setbacks.push((queued.entry.path.clone(), error.clone()));
            if is_held_up(&error) {
                self.journal.set_in_doubt(position, false);
            }
            self.schedule.hold_up(position, error, flight);
        }
        // They include those of entries that it has not come to.
        if fates.len() == positions.len() {
            directories.iter().for_each(|(path, real)| self.times.note_landed(path, real));
        }
        for (&position, fate) in positions.iter().zip(fates) {
            self.schedule.note_settled(position, fate.is_applied());
            self.settle(position, fate);
        }
        self.finish(directories);
    }

    fn settle(&mut self, position: Position, fate: Fate) {
        let Some(queued) = self.journal.get(position).cloned() else { return };
        let entry = queued.entry;
        entry.paths().for_each(|path| self.times.note_settled(path));
        let result = fate.result_of(&entry);
        self.journal.settle(position);
        self.tell_successors(&entry, &fate);
        let is_as_shown = match (&entry.result, result) {
            (Some(shown), Some(real)) => {
                let has_own_names = real.kind == Kind::Directory && !entry.only_sets_attributes();
                let is_heard = |own: Touch| self.heard.iter().any(|heard| heard.meets(&own));
                shown.kind == real.kind
                    && (self.is_leased || !has_own_names)
                    && !(entry.moves_directory() && entry.touches().any(is_heard))
            }
            (shown, _) => shown.is_none() && fate.is_applied() && result.is_none(),
        };
        let is_as_linked = |left| {
            let links = |it: &Attributes| (it.kind != Kind::Directory).then_some(it.links);
            entry.attributes_of(left).map(links) == fate.attributes_of(&entry, left).map(links)
        };
        let is_as_shown = is_as_shown && is_as_linked(Left::Result) && is_as_linked(Left::Second);
        let was_delegated = queued.is_delegated || self.ceded.contains(&position);
        if is_as_shown && was_delegated && !queued.is_in_doubt {
            self.cache(&entry, &fate);
        } else {
            self.is_as_shown = false;
            for touch in entry.touches() {
                self.names.forget(&touch);
                self.landed.stale.extend(moves::as_shown(self.journal, touch));
            }
        }
        self.landed.settled.push((entry, fate));
    }

    /// Gives the entries that expect what `entry` has left the server's names for that.
    fn tell_successors(&mut self, entry: &Entry, fate: &Fate) {
        let Fate::Applied { attributes, second, .. } = fate else { return };
        let left = [(Left::Result, attributes.as_ref()), (Left::Second, second.as_deref())];
        let left =
            left.map(|(left, real)| (left, real, self.journal.successor_of(&entry.name_of(left))));
        for (left, real, successor) in left {
            let (Some(real), Some(successor)) = (real, successor) else { continue };
            let name = match fate.attributes_of(entry, left) {
                Some(real) => name_in_steps(real.kind, real.file_id ^ self.salt, &real.version),
                // Only another append can go on from a file that holds others' bytes too.
                None => Version::of_no_file(),
            };
            self.journal.amend(successor, |next| learn(next, &entry.name_of(left), name, real));
        }
    }

    fn finish(mut self, directories: Vec<(RemotePath, Attributes)>) {
        for (path, attributes) in directories {
            if self.stirred.remove(&path) && attributes.kind == Kind::Directory {
                self.cache_directory(&path, attributes);
            } else if self.is_as_shown && !is_crossed(self.crossed, &path) {
                // The entry that has made or moved it has described it already.
                self.times.rebase(&attributes);
            }
        }
        for path in self.stirred {
            self.names.forget(&Touch::shallow(path));
        }
        if self.journal.len() == 0 {
            self.times.note_all_sent();
        }
        self.journal.commit();
    }

    fn cache(&mut self, entry: &Entry, fate: &Fate) {
        let named = || entry.paths().filter(|path| entry.names(path));
        if entry.moves_directory() {
            let (from, to) = (&entry.path, entry.place());
            self.names.follow(from, to);
            let inside = Vec::from_iter(self.stirred.extract_if(.., |it| it.is_within(from)));
            self.stirred.extend(inside.iter().filter_map(|it| it.moved(from, to)?.ok()));
        } else {
            named().for_each(|path| self.names.forget_below(path));
        }
        for path in named() {
            self.names.replace(path, None, false);
            self.stirred.extend(path.parent());
        }
        for (path, left) in entry.paths().map(|path| (path, entry.left_at(path))) {
            if let Some(real) =
                fate.attributes_of(entry, left).filter(|it| it.kind != Kind::Directory)
            {
                self.names.replace(path, Some(real.clone()), entry.content_of(left).is_some());
            }
        }
        let (place, Some(real @ Attributes { kind: Kind::Directory, .. })) =
            (entry.place(), fate.result_of(entry))
        else {
            return;
        };
        self.stirred.remove(place);
        self.cache_directory(place, real.clone());
        if matches!(entry.action(), Some(Action::MakeDirectory { .. })) {
            let lease = if real.is_writable { Lease::Write } else { Lease::Read };
            self.names.keep_listing(place, Vec::new(), lease);
        }
    }

    fn cache_directory(&mut self, path: &RemotePath, real: Attributes) {
        // The replies to two flights can cross.
        let cached = self.names.entry(path).and_then(|known| known.ok()?.0);
        if cached.is_none_or(|cached| cached.changed <= real.changed) {
            if !is_crossed(self.crossed, path) {
                self.times.rebase(&real);
            }
            self.names.replace(path, Some(real), false);
        }
    }
}

fn learn(next: &mut Entry, id: &Version, name: Version, real: &Attributes) {
    if next.source == *id {
        next.source = name;
        return;
    }
    next.expected = name;
    if let (Operation::Put { .. }, Some(result)) = (&next.operation, &mut next.result) {
        result.file_id = real.file_id;
    }
}
