//! Kept conflicts, in the state folder: `ID.data`, and `ID.info` with a `larder.v1.Conflict`.
//!
//! A conflict exists once its info does, and both are synced before the file is replaced.
//! Every method blocks.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use larder_proto::{
    Conflict, ConflictId, Errno, Error, Reason, RemotePath, Result, Timestamp, wire,
};
use parking_lot::Mutex;
use prost::Message;
use rustix::fs::{AtFlags, CWD};

use super::{io, root};
use crate::store::{Retention, new_conflict_id, unknown_conflict};

pub(super) struct Conflicts {
    pub folder: PathBuf,
    retention: Retention,
    kept: Mutex<HashMap<ConflictId, Conflict>>,
    /// Held from the check that an unsent write fits until it is kept.
    admitting: Mutex<()>,
}

impl Conflicts {
    pub(super) fn open(folder: PathBuf, retention: Retention) -> Result<Self> {
        let conflicts =
            Self { folder, retention, kept: Mutex::default(), admitting: Mutex::default() };
        for entry in fs::read_dir(&conflicts.folder)? {
            let name = entry?.file_name();
            let Some(Ok(id)) =
                name.to_str().and_then(|name| name.strip_suffix(".data")).map(str::parse)
            else {
                continue;
            };
            let (data, info) = conflicts.files(id);
            match fs::read(&info).map(|info| wire::Conflict::decode(&*info).map(Conflict::try_from))
            {
                Ok(Ok(Ok(conflict))) if conflict.id == id => {
                    drop(conflicts.kept.lock().insert(id, conflict))
                }
                // The server died before it replaced anything, or while it dropped this.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                    fs::remove_file(data)?
                }
                _ => tracing::warn!("cannot read {info:?}; its conflict's content is in {data:?}"),
            }
        }
        Ok(conflicts)
    }

    pub(super) fn keep(&self, file: &File, path: &RemotePath, reason: Reason) -> Result<Conflict> {
        let metadata = file.metadata()?;
        let conflict = Conflict {
            id: new_conflict_id(),
            path: path.clone(),
            reason,
            size: metadata.len(),
            mode: metadata.mode() & 0o7777,
            modified: metadata.modified()?.into(),
            kept: Timestamp::now(),
        };
        let admitting = (reason == Reason::Unsent).then(|| self.admitting.lock());
        if admitting.is_some() {
            self.retention.admit_unsent(&self.list(), conflict.size)?;
        }
        self.store(file, &conflict, metadata.nlink()).map_err(|error| {
            self.delete(conflict.id);
            // ENOENT or EACCES would be taken to be about the file, and for a final refusal.
            let is_full = matches!(error.errno(), Errno::ENOSPC | Errno::EDQUOT);
            let message = format!(
                "cannot keep the version that would be lost in the state folder, at {:?}: {error}",
                self.folder
            );
            Error::new(if is_full { error.errno() } else { Errno::EIO }, message)
        })?;
        self.kept.lock().insert(conflict.id, conflict.clone());
        self.list();
        Ok(conflict)
    }

    fn store(&self, file: &File, conflict: &Conflict, links: u64) -> Result<()> {
        let (data, info) = self.files(conflict.id);
        // Through another link, somebody could go on changing it.
        if links > 1
            || rustix::fs::linkat(CWD, root::handle(file), CWD, &data, AtFlags::SYMLINK_FOLLOW)
                .is_err()
        {
            let copy = File::create_new(&data)?;
            io::copy(file, &copy, 0..conflict.size)?;
            copy.set_len(conflict.size)?;
            copy.sync_all()?;
        } else {
            file.sync_all()?;
        }
        let mut info = File::create_new(info)?;
        info.write_all(&wire::Conflict::from(conflict.clone()).encode_to_vec())?;
        info.sync_all()?;
        Ok(File::open(&self.folder)?.sync_all()?)
    }

    /// Oldest first. Drops those beyond the limits.
    pub(super) fn list(&self) -> Vec<Conflict> {
        let all = self.kept.lock().values().cloned().collect();
        let (kept, surplus) = self.retention.divide(all);
        surplus.iter().filter(|it| self.remove(it.id).is_ok()).for_each(Retention::report_dropped);
        kept
    }

    pub(super) fn read(&self, id: ConflictId) -> Result<(Conflict, File)> {
        let conflict = self.kept.lock().get(&id).cloned().ok_or_else(|| unknown_conflict(id))?;
        Ok((self.as_now(conflict), File::open(self.files(id).0)?))
    }

    /// A program on the server may have gone on writing to the inode that was kept.
    pub(super) fn as_now(&self, conflict: Conflict) -> Conflict {
        let size = fs::metadata(self.files(conflict.id).0).map_or(conflict.size, |now| now.len());
        Conflict { size, ..conflict }
    }

    pub(super) fn remove(&self, id: ConflictId) -> Result<()> {
        self.kept.lock().remove(&id).ok_or_else(|| unknown_conflict(id))?;
        self.delete(id);
        Ok(())
    }

    fn delete(&self, id: ConflictId) {
        let (data, info) = self.files(id);
        // What stays is found again, or removed, at the next start.
        let _ = (fs::remove_file(info), fs::remove_file(data));
    }

    fn files(&self, id: ConflictId) -> (PathBuf, PathBuf) {
        (self.folder.join(format!("{id}.data")), self.folder.join(format!("{id}.info")))
    }
}
