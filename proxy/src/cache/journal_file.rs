//! The file of one journal's log, in the folder `journal`. It counts against the cache's size.
//! Every method blocks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use larder_coherence::Disk;
use larder_proto::machine::{sync_all_in, sync_file, sync_folder};
use larder_proto::{Bug, ChunkId};
use parking_lot::Mutex;

use super::reports::absent_is_fine;
use super::{Cache, Key, UNFINISHED, is_disk_full};

const EXTENSION: &str = "log";
/// Syncing the whole file system may also write other programs' data, which a few chunks do not justify.
const SYNC_EACH_MAX: usize = 32;

/// Its clones are the same file.
#[derive(Clone)]
pub(crate) struct JournalFile(Arc<Inner>);

struct Inner {
    cache: Arc<Cache>,
    path: PathBuf,
    file: Mutex<Option<Arc<File>>>,
    /// Its name has come or gone since the last sync.
    is_renamed: AtomicBool,
    /// As the log has asked, and what the ledger counts for that.
    reserved: Arc<AtomicU64>,
    charged: Mutex<u64>,
}

impl JournalFile {
    /// One that does not exist yet.
    pub(crate) fn new(cache: &Arc<Cache>) -> Self {
        let name = format!("{}.{EXTENSION}", uuid::Uuid::new_v4().simple());
        Self::at(cache, &cache.journal.join(name))
    }

    pub(crate) fn at(cache: &Arc<Cache>, path: &Path) -> Self {
        let (file, is_renamed, reserved, charged) = Default::default();
        Self(Arc::new(Inner {
            cache: cache.clone(),
            path: path.to_owned(),
            file,
            is_renamed,
            reserved,
            charged,
        }))
    }

    pub(crate) fn is_one(path: &Path) -> bool {
        path.extension().is_some_and(|extension| extension == EXTENSION)
    }

    pub(crate) fn len(&self) -> u64 {
        fs::metadata(&self.0.path).map_or(0, |found| found.len())
    }

    pub(crate) fn reserved(&self) -> Arc<AtomicU64> {
        self.0.reserved.clone()
    }

    fn try_replace(&self, bytes: &[u8], is_durable: bool) -> io::Result<()> {
        let Inner { path, .. } = &*self.0;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let new = path.with_file_name(format!("{UNFINISHED}{name}"));
        let write = || {
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&new)?;
            file.write_all(bytes)?;
            if is_durable {
                sync_file(&file)?;
            }
            fs::rename(&new, path).map(|()| file)
        };
        let file = write().inspect_err(|_| drop(fs::remove_file(&new)))?;
        *self.0.file.lock() = Some(Arc::new(file));
        self.0.is_renamed.store(true, Ordering::Relaxed);
        if is_durable { self.sync_name() } else { Ok(()) }
    }

    fn sync_name(&self) -> io::Result<()> {
        if !self.0.is_renamed.swap(false, Ordering::Relaxed) {
            return Ok(());
        }
        let synced = File::open(&self.0.cache.journal).and_then(|folder| sync_folder(&folder));
        synced.inspect_err(|_| self.0.is_renamed.store(true, Ordering::Relaxed))
    }
}

impl Disk for JournalFile {
    fn reserve(&self, bytes: u64) {
        let Inner { cache, reserved, charged, .. } = &*self.0;
        reserved.store(bytes, Ordering::Relaxed);
        // Each of the two files ends in a block of its own.
        let footprint = if bytes == 0 { 0 } else { cache.footprint(bytes) + cache.block };
        let charged = &mut *charged.lock();
        if *charged != footprint {
            cache.charge(charged, footprint);
        }
    }

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let file = self.0.file.lock().clone().ok_or(io::ErrorKind::NotFound)?;
        let appended = (&*file).write_all(bytes);
        if appended.as_ref().is_err_and(is_disk_full) {
            self.0.cache.make_real_room(self.0.reserved.load(Ordering::Relaxed) / 4);
        }
        appended
    }

    fn replace(&self, bytes: &[u8], is_durable: bool) -> io::Result<()> {
        match self.try_replace(bytes, is_durable) {
            Err(error) if is_disk_full(&error) => {
                self.0.cache.make_real_room(bytes.len() as u64);
                self.try_replace(bytes, is_durable)
            }
            replaced => replaced,
        }
    }

    fn remove(&self) -> io::Result<()> {
        let had_file = self.0.file.lock().is_some();
        match absent_is_fine(fs::remove_file(&self.0.path))? {
            Some(()) => self.0.is_renamed.store(true, Ordering::Relaxed),
            // One that is missing together with its folder may come back with it.
            None if had_file => fs::metadata(&self.0.cache.journal).map(|_| ())?,
            None => {}
        }
        *self.0.file.lock() = None;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let file = self.0.file.lock().clone();
        file.map_or(Ok(()), |file| sync_file(&file))?;
        self.sync_name()
    }

    fn sync_chunks(&self, chunks: &[ChunkId]) -> io::Result<()> {
        let cache = &self.0.cache;
        if chunks.is_empty() || Bug::SyncsNoChunks.is_planted() {
            return Ok(());
        }
        let folder = File::open(&cache.objects)?;
        if chunks.len() > SYNC_EACH_MAX {
            return sync_all_in(&folder);
        }
        for id in chunks {
            // One that has been sent may be evicted by now.
            let file = absent_is_fine(File::open(cache.path_of(&Key::Chunk(*id))))?;
            file.map_or(Ok(()), |file| sync_file(&file))?;
        }
        sync_folder(&folder)
    }
}
