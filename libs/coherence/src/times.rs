//! The mtimes of directories in which this proxy's programs have changed more than the server knows.
//!
//! Programs that cache a listing trust it while the directory's mtime stands still. So an entry
//! that comes or goes only here moves that mtime at once, and the server's takes over when it is
//! later, or when somebody has set it. The two clocks need not agree. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use larder_lru::Lru;
use larder_proto::{Attributes, FileId, Kind, RemotePath, Timestamp};

use crate::Entry;

/// About 10 MiB, and far more directories than have unsent files at one time.
const DIRECTORIES_MAX: u64 = 1 << 16;
/// How far the entries of an earlier run move a directory's mtime.
const RESTORED_LEAD: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct DirectoryTimes {
    /// By identity, so that they follow a rename.
    ahead: Lru<FileId, Ahead>,
    /// Those in which an earlier run has left entries, and whose times show none of them yet.
    restored: BTreeSet<RemotePath>,
    /// The mtimes that the server sets for this proxy, on its way to what is shown: since it has last
    /// caught up with the journal, and before that. It carries out a cede after the last entry.
    given: [Lru<(FileId, Timestamp), ()>; 2],
    /// Counts the occasions on which any directory may have changed unheard.
    gaps: u64,
}

struct Ahead {
    shown: Stamp,
    /// What the server has last said.
    base: Stamp,
    /// Somebody else may have changed the directory since.
    is_disturbed: bool,
    /// As they were counted then.
    gaps: u64,
}

/// Of a directory that the server does not have yet, both are the earliest time there is.
#[derive(Clone, Copy, Default, PartialEq)]
struct Stamp {
    modified: Timestamp,
    changed: Timestamp,
}

impl DirectoryTimes {
    /// Takes the entries of an earlier run, in order.
    pub(crate) fn restore<'a>(&mut self, entries: impl Iterator<Item = &'a Entry>) {
        // For these, an entry tells the times that later ones have moved on from.
        let mut described = BTreeMap::new();
        for entry in entries {
            for touch in entry.touches().filter(|touch| touch.is_deep) {
                described.remove(&touch.path);
                let directory = touch.path.parent().unwrap_or_default();
                match described.get(&directory) {
                    Some(&shown) => self.lead(shown),
                    None => drop(self.restored.insert(directory)),
                }
            }
            if let Some(result) = entry.result.as_ref().filter(|it| it.kind == Kind::Directory) {
                self.ahead.remove(&key_of(result));
                self.give(result);
                described.insert(entry.place().clone(), result);
            }
        }
    }

    /// A flight has left the directory at `path` like this. If that is the first sign of an earlier
    /// run's entries, no answer that it has overtaken may be shown after it.
    pub(crate) fn note_landed(&mut self, path: &RemotePath, real: &Attributes) {
        if self.restored.remove(path) && !self.is_held(real) {
            self.hold(real);
        }
    }

    /// The server has dealt with an entry at `path`.
    pub(crate) fn note_settled(&mut self, path: &RemotePath) {
        if !self.restored.is_empty() {
            self.restored.remove(&path.parent().unwrap_or_default());
        }
    }

    /// Only the server's times will tell whether a directory has changed meanwhile.
    pub(crate) fn note_gap(&mut self) {
        self.gaps += 1;
    }

    /// Moves the mtime of a directory that programs see as `shown` to now.
    pub(crate) fn advance(&mut self, shown: &Attributes, now: Timestamp) {
        let earlier = self.ahead.peek(&key_of(shown)).map(|it| it.shown.changed);
        let latest = earlier.unwrap_or_default().max(shown.changed);
        // Behind the server's clock, equal steps would repeat the times of an earlier run.
        let step = Duration::from_nanos((now.nanos() % 1000).into());
        let now = now_after((SystemTime::from(latest) + step).into(), now);
        self.keep(key_of(shown), Stamp::of(shown), Stamp::at(now));
    }

    /// These are the times to show, whatever this proxy's own changes make of the server's.
    pub(crate) fn hold(&mut self, shown: &Attributes) {
        self.set(Some(shown), shown);
    }

    /// A change here has made a directory, or given new times to one that was shown as `before`.
    pub(crate) fn set(&mut self, before: Option<&Attributes>, after: &Attributes) {
        self.keep(key_of(after), before.map(Stamp::of).unwrap_or_default(), Stamp::of(after));
    }

    /// An entry or a cede will give the server's directory the mtime of `shown`.
    pub(crate) fn give(&mut self, shown: &Attributes) {
        self.given[0].insert_within((key_of(shown), shown.modified), (), 1, DIRECTORIES_MAX);
    }

    /// The server has caught up with the journal.
    pub(crate) fn note_all_sent(&mut self) {
        self.given[1] = std::mem::take(&mut self.given[0]);
    }

    /// The server's times are the ones to show from now on.
    pub(crate) fn adopt(&mut self, real: &Attributes) {
        if let Some(ahead) = self.ahead.get(&key_of(real)) {
            (ahead.shown, ahead.base) = (Stamp::of(real), Stamp::of(real));
            ahead.is_disturbed = false;
        }
    }

    /// The server's directory has come to this through changes that programs have seen already.
    pub(crate) fn rebase(&mut self, real: &Attributes) {
        let ahead = self.ahead.get(&key_of(real)).filter(|ahead| ahead.gaps == self.gaps);
        let base = ahead.filter(|ahead| !ahead.is_disturbed).map(|ahead| &mut ahead.base);
        // Replies can cross.
        if let Some(base) = base.filter(|base| base.changed <= real.changed) {
            *base = Stamp::of(real);
        }
    }

    /// False if programs are simply shown the server's times.
    pub(crate) fn is_held(&self, directory: &Attributes) -> bool {
        self.ahead.peek(&key_of(directory)).is_some()
    }

    /// As [`Self::advance`], unless programs are shown the server's times anyway.
    pub(crate) fn follow(&mut self, directory: &Attributes, now: Timestamp) {
        if self.is_held(directory) {
            self.advance(directory, now);
        }
    }

    /// A change that programs have not seen yet has brought the server's directory to `real`.
    pub(crate) fn catch_up(&mut self, real: &Attributes, now: Timestamp) {
        match self.ahead.get(&key_of(real)) {
            Some(ahead) if real.modified > ahead.shown.changed => ahead.shown = Stamp::of(real),
            _ => self.follow(real, now),
        }
        self.rebase(real);
    }

    /// Somebody else is changing the names in it, which the next stamp may not tell apart.
    pub(crate) fn disturb(&mut self, directory: &Attributes) {
        if let Some(ahead) = self.ahead.get(&key_of(directory)) {
            (ahead.shown, ahead.is_disturbed) = (Stamp::at(just_after(ahead.shown.changed)), true);
        }
    }

    /// Takes in what the server says of the directory at `path`. If it `is_in_flight`, the reply to
    /// that will tell what entries have made of its times.
    pub(crate) fn hear(&mut self, path: &RemotePath, real: &Attributes, is_in_flight: bool) {
        if let Some(ahead) = self.ahead.get(&key_of(real))
            && !(is_in_flight && ahead.gaps == self.gaps)
        {
            let time = (key_of(real), real.modified);
            ahead.hear(Stamp::of(real), self.given.iter().any(|it| it.peek(&time).is_some()));
            ahead.gaps = self.gaps;
        }
        if self.restored.remove(path) {
            self.lead(real);
        }
    }

    pub(crate) fn show(&self, directory: &mut Attributes) {
        if let Some(Ahead { shown, .. }) = self.ahead.peek(&key_of(directory)) {
            (directory.modified, directory.changed) = (shown.modified, shown.changed);
        }
    }

    /// Moves the mtime for an entry of an earlier run.
    fn lead(&mut self, directory: &Attributes) {
        self.advance(directory, (SystemTime::from(directory.changed) + RESTORED_LEAD).into());
    }

    /// Unless it has shown other times `before`, those are the server's.
    fn keep(&mut self, key: FileId, before: Stamp, shown: Stamp) {
        let new = Ahead { shown, base: before, is_disturbed: false, gaps: self.gaps };
        let ahead = self.ahead.remove(&key).map_or(new, |earlier| Ahead { shown, ..earlier });
        self.ahead.insert_within(key, ahead, 1, DIRECTORIES_MAX);
    }
}

impl Ahead {
    fn hear(&mut self, now: Stamp, is_given: bool) {
        // It is nothing new, or an answer that a later one has overtaken.
        if !self.is_disturbed && (now == self.base || now.changed < self.base.changed) {
            return;
        }
        // A chmod or a rename gives it only a new ctime.
        let is_new = now.modified != self.base.modified;
        // A cede gives it the time just after.
        let is_shown =
            (self.shown.modified..=just_after(self.shown.modified)).contains(&now.modified);
        let has_moved = !is_given && !is_shown && (is_new || self.is_disturbed);
        // An entry that comes or goes gives its directory one new time for both.
        let was_set = is_new && now.modified != now.changed;
        (self.base, self.is_disturbed) = (now, false);
        if has_moved && (was_set || now.modified > self.shown.modified) {
            self.shown = now;
            return;
        }
        if has_moved {
            // The server's clock is behind, and this change must show too.
            self.shown.modified = just_after(self.shown.modified);
        }
        self.shown.changed = now_after(self.shown.changed, now.changed);
    }
}

impl Stamp {
    fn of(attributes: &Attributes) -> Self {
        Self { modified: attributes.modified, changed: attributes.changed }
    }

    fn at(time: Timestamp) -> Self {
        Self { modified: time, changed: time }
    }
}

/// A server of the first release gives no ids.
pub(crate) fn key_of(directory: &Attributes) -> FileId {
    directory.id.unwrap_or(FileId(directory.file_id))
}

/// `now`, but later than `time`, which may be from a clock that is ahead.
pub(crate) fn now_after(time: Timestamp, now: Timestamp) -> Timestamp {
    now.max(just_after(time))
}

pub(crate) fn just_after(time: Timestamp) -> Timestamp {
    (SystemTime::from(time) + Duration::from_nanos(1)).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 1_000_000;

    /// By a server whose clock is `skew` seconds ahead, in seconds from now.
    fn directory(skew: i64, modified: i64, changed: i64, mode: u32) -> Attributes {
        let at = |seconds| Timestamp::new(NOW + skew + seconds, 0);
        let attributes = Attributes::of_new_file(mode, at(changed));
        Attributes { kind: Kind::Directory, modified: at(modified), ..attributes }
    }

    fn shown(times: &mut DirectoryTimes, mut real: Attributes) -> Timestamp {
        times.hear(&RemotePath::root(), &real, false);
        times.show(&mut real);
        real.modified
    }

    #[test]
    fn mtime_rises_with_each_change_whatever_the_servers_clock_until_it_is_set() {
        for skew in [-86_400, 86_400] {
            let times = &mut DirectoryTimes::default();
            let old = directory(skew, -5, -5, 0o755);
            times.advance(&old, Timestamp::new(NOW, 0));
            let created = shown(times, old.clone());
            assert!(created > old.modified, "{skew}");
            assert_eq!(shown(times, directory(skew, -5, 1, 0o700)), created, "{skew}: chmod");
            times.rebase(&directory(skew, 2, 2, 0o700));
            assert_eq!(shown(times, directory(skew, 2, 2, 0o700)), created, "{skew}: sent");
            assert!(shown(times, directory(skew, 3, 3, 0o700)) > created, "{skew}: another's file");
            for set in [directory(skew, 2, 4, 0o700), directory(skew, -9, 5, 0o700)] {
                assert_eq!(shown(times, set.clone()), set.modified, "{skew}");
            }
        }
    }
}
