//! The mtimes of directories in which this proxy's programs have changed more than the server knows.
//!
//! Programs that cache a listing trust it while the directory's mtime stands still. So an entry
//! that comes or goes only here moves that mtime at once, and the server's takes over when it is
//! later, or when somebody has set it. The two clocks need not agree. No I/O.

use std::time::{Duration, SystemTime};

use larder_lru::Lru;
use larder_proto::{Attributes, FileId, Kind, Timestamp};

/// About 10 MiB, and far more directories than have unsent files at one time.
const DIRECTORIES_MAX: u64 = 1 << 16;

/// By identity, so that they follow a rename.
#[derive(Default)]
pub(crate) struct DirectoryTimes(Lru<FileId, Ahead>);

struct Ahead {
    /// What programs are shown.
    modified: Timestamp,
    changed: Timestamp,
    /// What the server has last said, unless somebody else has changed the directory since.
    base: Option<Stamp>,
}

/// As much of the server's attributes as tells what has happened to a directory.
#[derive(Clone, Copy)]
struct Stamp {
    modified: Timestamp,
    changed: Timestamp,
    mode: u32,
}

impl DirectoryTimes {
    /// Moves the mtime of a directory that programs see as `shown` to now.
    pub(crate) fn advance(&mut self, shown: &Attributes, now: Timestamp) {
        let latest =
            self.0.peek(&key_of(shown)).map_or(shown.changed, |it| it.changed.max(shown.changed));
        let now = now_after(latest, now);
        self.keep(shown, now, now);
    }

    /// A change here has given a directory these times.
    pub(crate) fn set(&mut self, shown: &Attributes) {
        self.keep(shown, shown.modified, shown.changed);
    }

    /// The server's directory has come to this through changes that programs have seen already.
    pub(crate) fn rebase(&mut self, real: &Attributes) {
        if let Some(base) = self.0.get(&key_of(real)).and_then(|ahead| ahead.base.as_mut()) {
            *base = Stamp::of(real);
        }
    }

    /// Somebody else is changing the names in it, which the next stamp may not tell apart.
    pub(crate) fn disturb(&mut self, directory: &Attributes) {
        if let Some(ahead) = self.0.get(&key_of(directory)) {
            let later = just_after(ahead.changed);
            *ahead = Ahead { modified: later, changed: later, base: None };
        }
    }

    pub(crate) fn forget(&mut self, directory: &Attributes) {
        self.0.remove(&key_of(directory));
    }

    /// Takes in what the server says of an entry.
    pub(crate) fn hear(&mut self, real: &Attributes) {
        if real.kind == Kind::Directory
            && self.0.get(&key_of(real)).is_some_and(|ahead| !ahead.outlasts(Stamp::of(real)))
        {
            self.forget(real);
        }
    }

    pub(crate) fn show(&self, directory: &mut Attributes) {
        if let Some(ahead) = self.0.peek(&key_of(directory)) {
            (directory.modified, directory.changed) = (ahead.modified, ahead.changed);
        }
    }

    fn keep(&mut self, shown: &Attributes, modified: Timestamp, changed: Timestamp) {
        let key = key_of(shown);
        // Without an earlier one, what is shown is what the server has said.
        let base = self.0.remove(&key).map_or(Some(Stamp::of(shown)), |earlier| earlier.base);
        self.0.insert_within(key, Ahead { modified, changed, base }, 1, DIRECTORIES_MAX);
    }
}

impl Ahead {
    /// Takes in what the server says. False if its mtime is the one to show from now on.
    fn outlasts(&mut self, now: Stamp) -> bool {
        let is_as_before = match self.base {
            // An answer that a later one has overtaken.
            Some(base) if now.changed < base.changed => return true,
            Some(base) if (now.modified, now.changed) == (base.modified, base.changed) => {
                return true;
            }
            // Only a chmod explains a new ctime beside the same mtime, unless that was put back.
            Some(base) => now.modified == base.modified && now.mode != base.mode,
            None => false,
        };
        // A cede gives the server's directory the very time that is shown here.
        if !is_as_before && now.modified != self.modified {
            // An entry that comes or goes gives its directory one new time for both.
            let was_set = now.modified != now.changed;
            if was_set || now.modified > self.modified {
                return false;
            }
            // The server's clock is behind, and this change must show too.
            self.modified = just_after(self.modified);
        }
        self.changed = now.changed.max(just_after(self.changed));
        self.base = Some(now);
        true
    }
}

impl Stamp {
    fn of(attributes: &Attributes) -> Self {
        Self { modified: attributes.modified, changed: attributes.changed, mode: attributes.mode }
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

fn just_after(time: Timestamp) -> Timestamp {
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
        times.hear(&real);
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
            for set in [directory(skew, 3, 4, 0o700), directory(skew, -9, 5, 0o700)] {
                assert_eq!(shown(times, set.clone()), set.modified, "{skew}");
            }
        }
    }
}
