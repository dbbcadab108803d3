//! Lets the next start complete an append that a kill has cut short, so that no client sees a part.
//!
//! In the state folder, `ID.note` says where the append began, and `ID.data` has its bytes.
//!
//! Crash contract: nothing is synced, so a note outlives the process but perhaps not the machine.
//! Every function blocks.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use larder_proto::{Attributes, Error, RemotePath, Result};
use prost::Message;
use rustix::fs::{AtFlags, CWD};

use super::root::{self, Root};
use super::{append, io};

/// A kill can end a write(2) only between two pages.
const PAGE_BYTES: u64 = 4096;

pub(super) struct AppendNotes {
    folder: PathBuf,
}

/// Removes its files when dropped.
pub(super) struct Note(PathBuf);

#[derive(Message)]
struct Stored {
    #[prost(bytes = "bytes", tag = "1")]
    path: Bytes,
    #[prost(uint64, tag = "2")]
    file_id: u64,
    /// The file's size before.
    #[prost(uint64, tag = "3")]
    at: u64,
    /// Where the bytes are in `ID.data`.
    #[prost(uint64, tag = "4")]
    start: u64,
    #[prost(uint64, tag = "5")]
    end: u64,
}

impl AppendNotes {
    /// Completes what a server that died has left.
    pub(super) fn open(folder: PathBuf, root: &Root) -> Result<Self> {
        let files = fs::read_dir(&folder)?.map(|entry| Ok(entry?.path()));
        let files = files.collect::<Result<Vec<_>>>()?;
        for note in files.iter().filter(|it| it.extension().is_some_and(|it| it == "note")) {
            if let Err(error) = finish(note, root) {
                tracing::warn!("cannot complete the append that {note:?} describes: {error}");
            }
        }
        files.iter().try_for_each(fs::remove_file)?;
        Ok(Self { folder })
    }

    /// Before `tail` of `staged` is added to `file`. `None` if no kill can cut that short.
    pub(super) fn write(
        &self,
        path: &RemotePath,
        file: &Attributes,
        staged: &File,
        tail: &Range<u64>,
    ) -> Result<Option<Note>> {
        if file.size % PAGE_BYTES + (tail.end - tail.start) <= PAGE_BYTES {
            return Ok(None);
        }
        let note = Note(self.folder.join(format!("{}.note", uuid::Uuid::new_v4().simple())));
        let data = note.0.with_extension("data");
        if rustix::fs::linkat(CWD, root::handle(staged), CWD, &data, AtFlags::SYMLINK_FOLLOW)
            .is_err()
        {
            let copy = File::create_new(&data)?;
            io::copy(staged, &copy, tail.clone())?;
            copy.set_len(tail.end)?;
        }
        let stored = Stored {
            path: path.to_bytes(),
            file_id: file.file_id,
            at: file.size,
            start: tail.start,
            end: tail.end,
        };
        fs::write(&note.0, stored.encode_to_vec())?;
        Ok(Some(note))
    }
}

fn finish(note: &Path, root: &Root) -> Result<()> {
    let stored = Stored::decode(&*fs::read(note)?).map_err(Error::protocol)?;
    let node = root.node(&RemotePath::from_wire(stored.path)?)?;
    if node.attributes_as(&node.stat).file_id != stored.file_id || stored.start >= stored.end {
        return Ok(());
    }
    let data = File::open(note.with_extension("data"))?;
    append::finish(&node, stored.at, &data, stored.start..stored.end)
}

impl Drop for Note {
    fn drop(&mut self) {
        let _ = (fs::remove_file(&self.0), fs::remove_file(self.0.with_extension("data")));
    }
}
