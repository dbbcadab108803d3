//! The mtimes of directories in which this proxy's programs have changed more than the server knows.
//!
//! Programs that cache a listing trust it while the directory's mtime stands still. So an entry
//! that comes or goes only here moves that mtime at once, and the server's takes over when it is
//! later, or when somebody has set it. The two clocks need not agree. No I/O.

use std::time::{Duration, SystemTime};

use larder_lru::Lru;
use larder_proto::{Attributes, Entry, Kind, RemotePath, Timestamp};
use parking_lot::Mutex;

/// About 10 MiB, and far more directories than have unsent files at one time.
const DIRECTORIES_MAX: u64 = 1 << 16;

#[derive(Default)]
pub(crate) struct DirectoryTimes(Mutex<Lru<RemotePath, Ahead>>);

struct Ahead {
    /// What programs are shown.
    modified: Timestamp,
    /// What the server has last said, if it has.
    base: Option<Stamp>,
}

/// As much of the server's attributes as tells what has happened to a directory.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub modified: Timestamp,
    changed: Timestamp,
    mode: u32,
}

impl DirectoryTimes {
    /// Moves a directory's mtime to now. `known` is what the server has said of it.
    pub(super) fn advance(&self, directory: &RemotePath, known: Option<Attributes>) {
        let mut all = self.0.lock();
        let earlier = all.remove(directory);
        let base = known.as_ref().map(Stamp::of).or(earlier.as_ref().and_then(|it| it.base));
        let shown = earlier.map(|it| it.modified).max(base.map(|it| it.changed));
        let modified = now_after(shown.unwrap_or_default());
        all.insert_within(directory.clone(), Ahead { modified, base }, 1, DIRECTORIES_MAX);
    }

    /// Goes on from the mtime that a directory had while this proxy owned it.
    pub(crate) fn keep(&self, directory: RemotePath, modified: Timestamp, base: Stamp) {
        let ahead = Ahead { modified, base: Some(base) };
        self.0.lock().insert_within(directory, ahead, 1, DIRECTORIES_MAX);
    }

    pub(crate) fn forget(&self, directory: &RemotePath) {
        self.0.lock().remove(directory);
    }

    /// Turns the server's attributes of `path` into those that programs are shown.
    pub(crate) fn show(&self, path: &RemotePath, attributes: &mut Attributes) {
        if attributes.kind != Kind::Directory {
            return;
        }
        let mut all = self.0.lock();
        let Some(ahead) = all.get(path) else { return };
        if ahead.outlasts(Stamp::of(attributes)) {
            attributes.modified = ahead.modified;
            attributes.changed = attributes.changed.max(ahead.modified);
        } else {
            all.remove(path);
        }
    }

    /// The same for a listing.
    pub(crate) fn show_in(&self, directory: &RemotePath, entries: &mut [Entry]) {
        for entry in entries.iter_mut().filter(|it| it.attributes.kind == Kind::Directory) {
            if let Ok(path) = directory.join(&entry.name) {
                self.show(&path, &mut entry.attributes);
            }
        }
    }
}

impl Ahead {
    /// Takes in what the server says. False if its mtime is the one to show from now on.
    fn outlasts(&mut self, now: Stamp) -> bool {
        let is_as_before = match self.base {
            // An answer that a later one has overtaken.
            Some(base) if now.changed < base.changed => return true,
            // Only a chmod explains a new ctime beside the same mtime, unless that was put back.
            Some(base) => {
                now.modified == base.modified
                    && (now.changed == base.changed || now.mode != base.mode)
            }
            None => now.changed < self.modified,
        };
        if !is_as_before {
            // An entry that comes or goes gives its directory one new time for both.
            let was_set = now.modified != now.changed;
            if was_set || now.modified > self.modified {
                return false;
            }
            // The server's clock is behind, and this change must show too.
            self.modified = just_after(self.modified);
        }
        self.base = Some(now);
        true
    }
}

impl Stamp {
    pub(crate) fn of(attributes: &Attributes) -> Self {
        Self { modified: attributes.modified, changed: attributes.changed, mode: attributes.mode }
    }
}

/// The present, but later than `time`, which may be from a clock that is ahead.
pub(crate) fn now_after(time: Timestamp) -> Timestamp {
    Timestamp::now().max(just_after(time))
}

fn just_after(time: Timestamp) -> Timestamp {
    (SystemTime::from(time) + Duration::from_nanos(1)).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// By a server whose clock is `skew` seconds ahead, in seconds from now.
    fn directory(skew: i64, modified: i64, changed: i64, mode: u32) -> Attributes {
        static START: std::sync::LazyLock<i64> =
            std::sync::LazyLock::new(|| Timestamp::now().seconds());
        let at = |seconds| Timestamp::new(*START + skew + seconds, 0);
        let attributes = Attributes::of_new_file(mode, at(changed));
        Attributes { kind: Kind::Directory, modified: at(modified), ..attributes }
    }

    #[test]
    fn mtime_rises_with_each_change_whatever_the_servers_clock_until_it_is_set() {
        for skew in [-86_400, 86_400] {
            let (times, path) = (DirectoryTimes::default(), RemotePath::root());
            let shown = |mut attributes: Attributes| {
                times.show(&path, &mut attributes);
                attributes.modified
            };
            let old = directory(skew, -5, -5, 0o755);
            times.advance(&path, Some(old.clone()));
            let created = shown(old.clone());
            assert!(created > old.modified, "{skew}");
            assert_eq!(shown(directory(skew, -5, 1, 0o700)), created, "{skew}: chmod");
            let sent = shown(directory(skew, 2, 2, 0o700));
            assert!(sent >= created, "{skew}");
            assert!(shown(directory(skew, 3, 3, 0o700)) > sent, "{skew}: another's file");
            for set in [directory(skew, 3, 4, 0o700), directory(skew, -9, 5, 0o700)] {
                assert_eq!(shown(set.clone()), set.modified, "{skew}");
            }
        }
    }
}
