//! The attributes that this server has just set, to tell their events from those of a direct edit.
//!
//! The kernel merges such events, so they cannot be counted as those of a rename are.

use std::collections::HashMap;

use larder_proto::{Kind, RemotePath};
use rustix::fs::Stat;

use super::devices::Device;
use super::versions;

/// Each is kept only until the events are next read.
const STAMPS_MAX: usize = 1 << 14;

#[derive(Default)]
pub(super) struct Stamps {
    count: u64,
    /// `None` once this server has moved, removed or replaced the entry.
    by_path: HashMap<RemotePath, (u64, Option<Stat>)>,
}

impl Stamps {
    pub(super) fn note(&mut self, path: &RemotePath, stat: &Stat) {
        self.count += 1;
        if self.by_path.len() < STAMPS_MAX {
            self.by_path.insert(path.clone(), (self.count, Some(*stat)));
        }
    }

    pub(super) fn supersede(&mut self, path: &RemotePath) {
        self.by_path.get_mut(path).into_iter().for_each(|(_, stat)| *stat = None);
    }

    /// Whether the entry is as this server has left it. `moves_later` says that the event of
    /// this server's moving it is still to come, so this one is not about what has the name now.
    pub(super) fn explains(
        &self,
        path: &RemotePath,
        now: Option<&Stat>,
        moves_later: bool,
    ) -> bool {
        let (set, now) = match (self.by_path.get(path), now) {
            (Some((_, None)), _) | (Some(_), None) => return moves_later,
            (Some((_, Some(set))), Some(now)) => (set, now),
            _ => return false,
        };
        let owners = |stat: &Stat| (stat.st_ino, stat.st_mode, stat.st_uid, stat.st_gid);
        // A new entry gives its directory one new time for both.
        let has_new_entries = versions::kind(now) == Kind::Directory
            && (now.st_mtime, now.st_mtime_nsec) == (now.st_ctime, now.st_ctime_nsec);
        let version = |stat: &Stat| versions::fingerprint(stat, Device(stat.st_dev));
        owners(set) == owners(now) && (has_new_entries || version(set) == version(now))
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// Their events have been read.
    pub(super) fn forget_first(&mut self, count: u64) {
        self.by_path.retain(|_, (number, _)| *number > count);
    }
}
