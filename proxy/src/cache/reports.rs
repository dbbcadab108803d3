//! What the writers of delayed writes have yet to hear: conflicts and losses, in the file `reports`.
//!
//! A report stands until it is settled or acknowledged, also across a restart.
//!
//! Invariant: a journal entry is erased only once every report made before that is on disk. So
//! after a crash, either the report is there, or the entry is and will give rise to it again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use larder_proto::limits::{KIB, MIB};
use larder_proto::{Conflict, Error, RemotePath, Result, wire};
use parking_lot::Mutex;
use prost::Message;

use super::set_aside::SetAside;
use super::{Cache, Key, is_disk_full};
use crate::records::{checked, with_checksum};

/// With [`BYTES_MAX`], keeps a reply that names them all below gRPC's limit.
const COUNT_MAX: usize = 1000;
const BYTES_MAX: u64 = MIB;
/// The part of the cache that the file may take. Holds and private copies leave an eighth.
const SHARE_OF_CACHE: u64 = 32;

#[derive(Clone, Message)]
pub(crate) struct Report {
    /// Tells the reports of one run apart.
    #[prost(uint64, tag = "1")]
    pub serial: u64,
    /// In the proxy's tree, if it is known.
    #[prost(bytes = "bytes", optional, tag = "2")]
    path: Option<Bytes>,
    /// Absent for a loss.
    #[prost(message, optional, tag = "3")]
    pub conflict: Option<wire::Conflict>,
    /// Of the export that keeps the conflict.
    #[prost(fixed64, tag = "4")]
    pub export_id: u64,
    /// Of a loss.
    #[prost(string, tag = "5")]
    pub message: String,
    /// How the names of the files that were set aside for it begin.
    #[prost(string, optional, tag = "6")]
    remains: Option<String>,
    /// If not 0, it stands for this many reports for which there was no room.
    #[prost(uint64, tag = "7")]
    pub left_out: u64,
    /// A user has been shown it, and so can acknowledge it.
    #[prost(bool, tag = "8")]
    pub is_told: bool,
}

#[derive(Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    reports: Vec<Report>,
}

pub(crate) struct Reports {
    path: PathBuf,
    bytes_max: usize,
    /// Never held during I/O. It comes after `disk`.
    list: Mutex<List>,
    disk: Mutex<Disk>,
}

#[derive(Default)]
struct List {
    standing: Vec<Report>,
    last_serial: u64,
    is_unsaved: bool,
}

struct Disk {
    /// What the ledger counts for the file.
    charged: u64,
    set_aside: SetAside,
}

impl Report {
    /// The conflict's path is that in the tree.
    pub(crate) fn of_conflict(conflict: Conflict, export_id: u64) -> Self {
        let path = Some(conflict.path.to_bytes());
        Self { path, conflict: Some(conflict.into()), export_id, ..Self::default() }
    }

    pub(crate) fn of_loss(path: Option<&RemotePath>, message: String) -> Self {
        Self { path: path.map(RemotePath::to_bytes), message, ..Self::default() }
    }

    pub(crate) fn subject(&self) -> Option<RemotePath> {
        RemotePath::from_wire(self.path.clone()?).ok()
    }
}

impl Reports {
    pub(super) fn new(folder: &Path, capacity: u64) -> Self {
        let disk = Disk { charged: 0, set_aside: SetAside::new(folder) };
        Self {
            path: folder.join("reports"),
            bytes_max: (capacity / SHARE_OF_CACHE).clamp(2 * KIB, BYTES_MAX) as usize,
            list: Mutex::default(),
            disk: disk.into(),
        }
    }

    /// Takes over what an earlier run left. Blocks.
    pub(super) fn load(&self, cache: &Cache) -> io::Result<()> {
        let mut disk = self.disk.lock();
        disk.set_aside.recount(cache)?;
        absent_is_fine(fs::remove_file(self.path.with_extension("new")))?;
        let Some(file) = absent_is_fine(fs::read(&self.path))? else { return Ok(()) };
        cache.charge(&mut disk.charged, cache.footprint(file.len() as u64));
        match checked(&file).and_then(|message| Stored::decode(message).ok()) {
            Some(stored) => stored.reports.into_iter().for_each(|report| self.add(report)),
            None => self.add(Report::of_loss(
                None,
                format!(
                    "the list of delayed writes that were lost or not published is damaged; see \
                     the proxy's log, `larder conflicts`, and {}",
                    disk.set_aside.folder().display()
                ),
            )),
        }
        Ok(())
    }

    /// It is on disk by the time the next journal entry is erased.
    pub(crate) fn add(&self, mut report: Report) {
        let list = &mut *self.list.lock();
        // A change that is sent again, as after a crash, has the same outcome.
        if report.conflict.is_some()
            && list.standing.iter().any(|it| it.conflict == report.conflict)
        {
            return;
        }
        let bytes: usize = list.standing.iter().chain([&report]).map(Report::encoded_len).sum();
        if bytes > self.bytes_max || list.standing.len() >= COUNT_MAX {
            let earlier = list.standing.extract_if(.., |it| it.left_out > 0);
            let left_out = earlier.fold(report.left_out.max(1), |sum, it| sum + it.left_out);
            let message = format!(
                "{left_out} more delayed changes were lost or not published; the proxy's log \
                 names them, and `larder conflicts` lists those that the server has kept"
            );
            report = Report { left_out, is_told: report.is_told, ..Report::of_loss(None, message) };
        }
        list.last_serial += 1;
        list.standing.push(Report { serial: list.last_serial, ..report });
        list.is_unsaved = true;
    }

    /// Oldest first.
    pub(crate) fn standing(&self) -> Vec<Report> {
        self.list.lock().standing.clone()
    }

    /// Every later report has a higher one.
    pub(crate) fn last_serial(&self) -> u64 {
        self.list.lock().last_serial
    }

    pub(crate) fn mark_told(&self, reports: &[Report]) {
        let list = &mut *self.list.lock();
        for report in list.standing.iter_mut().filter(|report| !report.is_told) {
            report.is_told = reports.iter().any(|told| told.serial == report.serial);
            list.is_unsaved |= report.is_told;
        }
    }

    /// Ends the report of a conflict that the server no longer keeps.
    pub(crate) fn settle(&self, conflict_id: &str) {
        let list = &mut *self.list.lock();
        let is_it = |it: &mut Report| it.conflict.as_ref().is_some_and(|it| it.id == conflict_id);
        list.is_unsaved |= list.standing.extract_if(.., is_it).count() > 0;
    }

    /// Ends the reports that a user has been shown, and deletes what was set aside for them. Blocks.
    pub(crate) fn acknowledge(&self, cache: &Cache) -> Result<()> {
        let mut disk = self.disk.lock();
        let mut others = self.standing();
        others.retain(|report| !report.is_told);
        // A report that stands for others does not say which remains are theirs.
        if others.iter().all(|report| report.left_out == 0) {
            let spared: Vec<_> = others.iter().filter_map(|it| it.remains.as_deref()).collect();
            let deleted = disk.set_aside.delete_all_but(cache, &spared);
            deleted.map_err(|error| Error::from(error).about(disk.set_aside.folder().display()))?;
        }
        {
            let list = &mut *self.list.lock();
            let is_acknowledged = |it: &mut Report| {
                it.is_told && others.iter().all(|other| other.serial != it.serial)
            };
            list.is_unsaved |= list.standing.extract_if(.., is_acknowledged).count() > 0;
        }
        self.flush_to(&mut disk, cache)
    }

    /// Keeps a journal entry that cannot be sent and what is left of its `chunks`, and reports the
    /// loss. After that the entry may be erased. Blocks.
    pub(crate) fn set_aside(
        &self,
        cache: &Cache,
        entry: &[u8],
        chunks: &[Key],
        mut loss: Report,
    ) -> Result<()> {
        let set_aside = &mut self.disk.lock().set_aside;
        let name = set_aside.keep(cache, entry, chunks).map_err(|error| {
            let folder = set_aside.folder().display();
            Error::new(
                larder_proto::Errno::EIO,
                format!("{}; cannot set the rest aside in {folder}: {error}", loss.message),
            )
        })?;
        loss.message += &format!("; what is left is in {}/{name}.*", set_aside.folder().display());
        tracing::error!("{}", loss.message);
        if self.standing().iter().all(|report| report.remains.as_ref() != Some(&name)) {
            self.add(Report { remains: Some(name), ..loss });
        }
        Ok(())
    }

    /// Saves the reports, unless the disk has them already. Blocks.
    pub(crate) fn flush(&self, cache: &Cache) -> Result<()> {
        self.flush_to(&mut self.disk.lock(), cache)
    }

    fn flush_to(&self, disk: &mut Disk, cache: &Cache) -> Result<()> {
        let unsaved = {
            let mut list = self.list.lock();
            std::mem::take(&mut list.is_unsaved).then(|| list.standing.clone())
        };
        if let Some(reports) = unsaved
            && let Err(error) = self.save(disk, cache, reports)
        {
            self.list.lock().is_unsaved = true;
            return Err(Error::from(error).about(format_args!("cannot write {:?}", self.path)));
        }
        Ok(())
    }

    fn save(&self, disk: &mut Disk, cache: &Cache, reports: Vec<Report>) -> io::Result<()> {
        if reports.is_empty() {
            absent_is_fine(fs::remove_file(&self.path))?;
            cache.charge(&mut disk.charged, 0);
            return Ok(());
        }
        let content = with_checksum(Stored { reports }.encode_to_vec());
        let (old, new) = (disk.charged, cache.footprint(content.len() as u64));
        cache.charge(&mut disk.charged, old + new);
        let written = match replace_durably(&self.path, &content) {
            Err(error) if is_disk_full(&error) => {
                cache.make_real_room(new);
                replace_durably(&self.path, &content)
            }
            written => written,
        };
        cache.charge(&mut disk.charged, if written.is_ok() { new } else { old.max(new) });
        written
    }
}

fn replace_durably(path: &Path, content: &[u8]) -> io::Result<()> {
    let new = path.with_extension("new");
    let replace = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&new)?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&new, path)?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    replace().inspect_err(|_| drop(fs::remove_file(&new)))
}

pub(super) fn absent_is_fine<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
