//! The inode behind a staging, and what is known of its bytes. Every method blocks.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use larder_proto::limits::{CHUNK_BYTES_MAX, SMALL_FILE_BYTES};
use larder_proto::{Attributes, ChunkId, Result, Version};
use rangemap::RangeSet;
use rustix::fs::{self, Mode, OFlags};

use super::append::{self, Appended};
use super::coverage::{Coverage, bytes_in};
use super::identities::Inode;
use super::manifests::Content;
use super::pin::PinnedFile;
use super::root::Node;
use super::spares::Spare;
use super::spool::TemporaryName;
use super::{Directory, hints, io, links, publish, root, unclosed, versions, watcher};
use crate::once::Outcome;
use crate::store::{Pin, Publish, Replacing, Tail};

/// The longest that the reply to a publish waits for the new version to settle.
const SETTLE_WAIT_MAX: Duration = Duration::from_millis(50);

pub(super) struct Staged {
    pub file: File,
    pub file_id: u64,
    pub is_published: bool,
    inode: Inode,
    name: Option<TemporaryName>,
    coverage: Coverage,
    /// About how much has been put into the file.
    dirty_bytes: u64,
    written_out: u64,
    chunks: Vec<(ChunkId, u64)>,
}

/// What a change has led to, and how long its version needs to settle if that is worth the wait.
pub(super) type Settling = (Outcome, Option<Duration>);

impl Staged {
    pub(super) fn new(
        directory: &Directory,
        file: File,
        name: Option<TemporaryName>,
    ) -> Result<Self> {
        let (inode, file_id) = identify(directory, &file, |_| ())?;
        let (coverage, dirty_bytes, written_out, chunks) = Default::default();
        let is_published = false;
        Ok(Self {
            file,
            file_id,
            is_published,
            inode,
            name,
            coverage,
            dirty_bytes,
            written_out,
            chunks,
        })
    }

    pub(super) fn write(&mut self, offset: u64, data: &[u8], id: Option<ChunkId>) -> Result<()> {
        self.note_write(offset..offset + data.len() as u64)?;
        self.file.write_all_at(data, offset)?;
        self.dirty_bytes += data.len() as u64;
        if let Some(id) = id.filter(|_| self.chunks.len() < hints::CHUNKS_MAX) {
            self.chunks.push((id, offset));
        }
        if self.dirty_bytes >= io::WRITE_OUT_BYTES
            && offset.saturating_sub(self.written_out) >= io::WRITE_OUT_BYTES
        {
            io::start_writing(&self.file, self.written_out..offset);
            self.written_out = offset;
        }
        Ok(())
    }

    pub(super) fn zero(&mut self, range: Range<u64>) -> Result<()> {
        self.note_write(range.clone())?;
        io::zero(&self.file, range)
    }

    /// Gives `ranges` the bytes of `base`, which costs nothing where a spare has them already.
    pub(super) fn keep(
        &mut self,
        directory: &Directory,
        base: &PinnedFile,
        ranges: &[Range<u64>],
    ) -> Result<()> {
        // Without the spare, it is a copy.
        let _ = self.move_to_spare(directory, base);
        let version = base.attributes();
        let lacking: Vec<_> =
            ranges.iter().flat_map(|range| self.coverage.lacking(version, range)).collect();
        for range in &lacking {
            self.note_write(range.clone())?;
            self.dirty_bytes += range.end - range.start;
        }
        let copy = |from: &File| {
            lacking.iter().try_for_each(|range| io::copy_over(from, &self.file, range.clone()))
        };
        directory.spares.giving_way(|| base.copying(copy))?;
        for range in ranges {
            self.coverage.keep(version, range.clone());
        }
        self.bound_coverage()
    }

    /// Fills `to` with the bytes of `source` from the offset `from` on.
    pub(super) fn copy(
        &mut self,
        directory: &Directory,
        source: &PinnedFile,
        from: u64,
        to: Range<u64>,
    ) -> Result<()> {
        let length = to.end - to.start;
        self.note_write(to.clone())?;
        self.dirty_bytes += length;
        let copy = |file: &File| io::copy_over_at(file, &self.file, to.start, from..from + length);
        directory.spares.giving_way(|| source.copying(copy))
    }

    /// Makes it a whole file of `size`. Returns about how much a sync has to write.
    pub(super) fn cut_to(&mut self, size: u64) -> Result<u64> {
        self.file.set_len(size)?;
        self.zero_leftovers()?;
        self.coverage.cut_to(size);
        Ok(self.dirty_bytes)
    }

    pub(super) fn append(
        &mut self,
        directory: &Directory,
        publish: &Publish,
        tail: &Tail,
    ) -> Result<Settling> {
        self.cut_to(publish.size)?;
        let node = directory.root.node(&publish.path)?;
        let had_writer = unclosed::has(directory, &publish.path);
        let (Appended { before, after, is_exact }, writer) =
            append::append(directory, &node, &self.file, publish, tail)?;
        // A program that has the file open may have overwritten a part meanwhile.
        let is_known = is_exact && tail.is_alone;
        if is_known {
            let close = || {
                drop(writer);
                Ok(Some(after.clone()))
            };
            watcher::unheard(directory, &publish.path, &node, close)?;
        } else {
            unclosed::close_own(directory, &publish.path, writer, had_writer);
        }
        self.is_published = true;
        let mut settles_in = None;
        if is_known {
            directory.pins.manifests.carry(&before, &after, &RangeSet::new());
            directory.spares.follow(&before, &after);
            settles_in = settle(directory, &after, self.has_fine_stamps(after.size));
        }
        let previous = if is_exact { before.version } else { Version::of_no_file() };
        let attributes = Some(links::describe(directory, &publish.path, node.completed(after)?)?);
        Ok((Outcome { attributes, previous, ..Outcome::default() }, settles_in))
    }

    pub(super) fn swap(
        &mut self,
        directory: &Directory,
        publish: &Publish,
        replacing: &Replacing,
    ) -> Result<Settling> {
        let (is_large, has_fine_stamps) =
            (publish.size > SMALL_FILE_BYTES, self.has_fine_stamps(publish.size));
        let changes = self.coverage.changes(publish.size).filter(|_| is_large);
        let mut spare_name = None;
        let retire = |old: &Node| {
            let is_small_edit = changes.as_ref().is_some_and(|(base, changed)| {
                Content::of(base) == Content::of(&old.attributes_as(&old.stat))
                    && bytes_in(changed) < publish.size / 2
            });
            if is_small_edit && old.stat.st_nlink == 1 && !replacing.is_kept {
                let name = directory.spares.names.link_outside(old).ok();
                spare_name = name.map(|name| (name, old.attributes_as(&old.stat)));
            }
        };
        let (staged, swapped) = ((&self.file, self.inode), || self.is_published = true);
        let result =
            publish::swap(directory, staged, &mut self.name, publish, replacing, retire, swapped);
        if self.is_published {
            stop_writing(&mut self.file);
        }
        let (stat, conflict) = result?;
        let new = directory.root.identities().attributes(self.inode, &stat);
        if is_large {
            directory.hints.learn(&publish.path, self.chunks.drain(..));
        }
        if let Some((base, changed)) = changes {
            directory.pins.manifests.carry(base, &new, &changed);
            if let Some((name, old)) = spare_name {
                let spare = Spare::new(name, &publish.path, &old, &new, changed);
                directory.spares.keep(&directory.root, spare);
            }
        }
        let settles_in = settle(directory, &new, has_fine_stamps);
        let new = versions::complete(new, &self.file, b"")?;
        let attributes = Some(links::describe(directory, &publish.path, new)?);
        let previous = replacing.previous();
        Ok((Outcome { attributes, conflict, previous, ..Outcome::default() }, settles_in))
    }

    /// Goes on in the spare of `base`, if there is one and that saves work.
    fn move_to_spare(&mut self, directory: &Directory, base: &PinnedFile) -> Result<()> {
        let version = base.attributes();
        let Some(written) = self.coverage.only_written().filter(|_| self.name.is_none()) else {
            return Ok(());
        };
        let bytes_max = (version.size / 2).saturating_sub(bytes_in(written));
        let Some((spare, file)) = directory.spares.take(directory, version, bytes_max) else {
            return Ok(());
        };
        let copy = |from: &File, ranges: &RangeSet<u64>| {
            ranges.iter().try_for_each(|range| io::copy_over(from, &file, range.clone()))
        };
        if file.metadata()?.len() != version.size {
            file.set_len(version.size)?;
        }
        base.copying(|from| copy(from, &spare.stale))?;
        copy(&self.file, written)?;
        let recycle = |inode| directory.root.identities().recycle(inode);
        (self.inode, self.file_id) = identify(directory, &file, recycle)?;
        self.dirty_bytes += bytes_in(&spare.stale);
        (self.file, self.name) = (file, Some(spare.name));
        self.coverage.start_from(version);
        Ok(())
    }

    /// Before the write, which may fail halfway.
    fn note_write(&mut self, range: Range<u64>) -> Result<()> {
        self.coverage.write(range);
        self.bound_coverage()
    }

    fn bound_coverage(&mut self) -> Result<()> {
        if self.coverage.is_full() {
            self.zero_leftovers()?;
            self.coverage.give_up();
        }
        Ok(())
    }

    fn zero_leftovers(&mut self) -> Result<()> {
        for range in self.coverage.leftovers() {
            io::zero(&self.file, range)?;
        }
        self.coverage.clear_leftovers();
        Ok(())
    }

    /// A file of one chunk is sent whole in any case, so its version need not be settled.
    fn has_fine_stamps(&self, size: u64) -> bool {
        size > CHUNK_BYTES_MAX && versions::has_fine_stamps(&self.file)
    }
}

/// The inode of `file`, and its `file_id` once `prepare` has run.
fn identify(
    directory: &Directory,
    file: &File,
    prepare: impl FnOnce(Inode),
) -> Result<(Inode, u64)> {
    let stat = fs::fstat(file)?;
    let inode = Inode::at(file, b"", &stat, directory.root.device_of(file)?);
    prepare(inode);
    Ok((inode, directory.root.identities().attributes(inode, &stat).file_id))
}

/// How long until any edit of a file that this server has just changed gives it another version.
/// `None` if nobody should wait for that.
fn settle(directory: &Directory, file: &Attributes, has_fine_stamps: bool) -> Option<Duration> {
    if has_fine_stamps {
        directory.pins.note_settled(file.version.clone());
        return Some(Duration::ZERO);
    }
    let wait = versions::time_to_settle_from(file.changed, SystemTime::now());
    (file.size > SMALL_FILE_BYTES && wait <= SETTLE_WAIT_MAX).then_some(wait)
}

/// Or the next publish would take the server's own descriptor for a program's.
fn stop_writing(file: &mut File) {
    if let Ok(located) =
        fs::open(root::handle(&*file), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
    {
        *file = located.into();
    }
}
