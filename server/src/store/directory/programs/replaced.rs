//! Replaced files that a program may still have open for writing. If it does write, the file
//! becomes a conflict, which goes on taking its writes.
//!
//! In the state folder, `ID.data` is a link to the inode, and `ID.info` a `larder.v1.Conflict` that
//! describes it as it was replaced. Nothing is synced: no program outlives the machine.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use larder_proto::{Attributes, Conflict, ConflictId, Reason, RemotePath, Result, Timestamp, wire};
use parking_lot::Mutex;
use prost::Message;
use rustix::fs::{AtFlags, CWD};

use super::is_open_elsewhere;
use crate::store::directory::conflicts::Conflicts;
use crate::store::directory::root::Node;
use crate::store::new_conflict_id;

/// Most of these files have no writer, and only take up space. The newest stays whatever its size.
const AGE_MAX: Duration = Duration::from_secs(86_400);
const BYTES_MAX: u64 = 1 << 30;
const FILES_MAX: usize = 4096;
/// More than a locked file is published between two reviews.
const LATEST: usize = 32;

pub(crate) struct Replaced {
    folder: PathBuf,
    /// Oldest first.
    held: Mutex<VecDeque<Conflict>>,
}

/// A second name for a file that is about to be replaced. It goes on drop, unless it is held.
pub(super) struct Link {
    id: ConflictId,
    attributes: Attributes,
    name: Option<PathBuf>,
}

impl Replaced {
    pub(crate) fn open(folder: PathBuf) -> Result<Self> {
        let replaced = Self { folder, held: Mutex::default() };
        let mut held = Vec::new();
        for entry in fs::read_dir(&replaced.folder)? {
            let name = entry?.file_name();
            let id = name.to_str().and_then(|name| name.strip_suffix(".data")?.parse().ok());
            let Some(id) = id else { continue };
            match replaced.read_info(id) {
                Some(conflict) => held.push(conflict),
                // The server died in the midst of a publish.
                None => replaced.delete(id),
            }
        }
        held.sort_by_key(|conflict| conflict.kept);
        *replaced.held.lock() = held.into();
        Ok(replaced)
    }

    /// `None` if it cannot be linked, as from another file system.
    pub(super) fn link(&self, node: &Node) -> Option<Link> {
        let id = new_conflict_id();
        let name = self.file(id, "data");
        rustix::fs::linkat(CWD, node.handle(), CWD, &name, AtFlags::SYMLINK_FOLLOW).ok()?;
        Some(Link { id, attributes: node.attributes_as(&node.stat), name: Some(name) })
    }

    pub(super) fn hold(&self, mut link: Link, path: &RemotePath, conflicts: &Conflicts) {
        link.name = None;
        let Attributes { size, mode, modified, .. } = link.attributes;
        let (id, path, kept) = (link.id, path.clone(), Timestamp::now());
        let conflict = Conflict { id, path, reason: Reason::Replaced, size, mode, modified, kept };
        // Without it, the file is held only until the server stops.
        let _ = fs::write(
            self.file(id, "info"),
            wire::Conflict::from(conflict.clone()).encode_to_vec(),
        );
        let mut held = self.held.lock();
        held.push_back(conflict);
        let mut bytes: u64 = held.iter().map(|it| it.size).sum();
        while held.len() > 1 && (held.len() > FILES_MAX || bytes > BYTES_MAX) {
            if !self.settle(&held[0], true, conflicts) {
                break;
            }
            bytes -= held.pop_front().map_or(0, |oldest| oldest.size);
        }
    }

    /// Makes conflicts of the files that have been written since, and drops those that are past it.
    pub(crate) fn review(&self, conflicts: &Conflicts) {
        self.held.lock().retain(|held| {
            let is_due = SystemTime::from(held.kept).elapsed().is_ok_and(|age| age > AGE_MAX);
            !self.settle(held, is_due, conflicts)
        });
    }

    /// As [`Self::review`], for so few files that it can be done all the time.
    pub(crate) fn review_latest(&self, conflicts: &Conflicts) {
        let mut held = self.held.lock();
        let older = held.len().saturating_sub(LATEST);
        let mut latest = held.split_off(older);
        latest.retain(|held| !self.settle(held, false, conflicts));
        held.append(&mut latest);
    }

    /// False if it has to be held for longer.
    fn settle(&self, held: &Conflict, is_due: bool, conflicts: &Conflicts) -> bool {
        let settled = || -> Result<bool> {
            let file = File::open(self.file(held.id, "data"))?;
            // Asked first, so that no write can come between this and the look at its times.
            let is_open = is_open_elsewhere(&file);
            let now = file.metadata()?;
            if (now.len(), Timestamp::from(now.modified()?)) == (held.size, held.modified) {
                return Ok(is_due || is_open == Some(false));
            }
            let conflict = conflicts.keep(&file, &held.path, Reason::Replaced)?;
            tracing::warn!(
                path = held.path.to_string(),
                conflict = conflict.id.to_string(),
                "a program on the server wrote to it after it was replaced; that is kept as a conflict"
            );
            Ok(true)
        };
        let is_settled = settled().unwrap_or_else(|_| !self.file(held.id, "data").exists());
        if is_settled {
            self.delete(held.id);
        }
        is_settled
    }

    fn read_info(&self, id: ConflictId) -> Option<Conflict> {
        let info = fs::read(self.file(id, "info")).ok()?;
        Conflict::try_from(wire::Conflict::decode(&*info).ok()?).ok().filter(|it| it.id == id)
    }

    fn delete(&self, id: ConflictId) {
        let _ = (fs::remove_file(self.file(id, "info")), fs::remove_file(self.file(id, "data")));
    }

    fn file(&self, id: ConflictId, extension: &str) -> PathBuf {
        self.folder.join(format!("{id}.{extension}"))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            let _ = fs::remove_file(name);
        }
    }
}
