//! The rows that write. A time runs until the server has the result.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytesize::{KIB, MIB};

use super::inputs::{self, LARGE, NOTE, note};
use super::lane::{Lane, Values, compare, timed};
use super::work::Measure;
use crate::process::Process;

const EDIT_BYTES: usize = 4 * KIB as usize;
/// Near the front, so that nearly every byte moves.
const INSERT_AT: usize = 1000;
const STALE_ROUNDS: u64 = 20;

impl Lane<'_> {
    pub(super) fn edit(&mut self) -> Result<Values> {
        let mut content = self.large()?.to_vec();
        let mut random = fastrand::Rng::with_seed(self.run);
        let offset = random.usize(..content.len() / EDIT_BYTES) * EDIT_BYTES;
        let changed = offset..offset + EDIT_BYTES;
        random.fill(&mut content[changed.clone()]);
        let (seconds, moved) = self.save(content, changed.clone(), |path, content| {
            let file = File::options().write(true).open(path)?;
            Ok(file.write_all_at(&content[changed], offset as u64)?)
        })?;
        let moved = moved.map(|[up, down]| [(Measure::EditUp, up), (Measure::EditDown, down)]);
        Ok([(Measure::Edit, seconds)].into_iter().chain(moved.into_iter().flatten()).collect())
    }

    /// Truncates the file and writes all of it, as `cp` does.
    pub(super) fn insert(&mut self) -> Result<Values> {
        let mut content = self.large()?.to_vec();
        content.insert(INSERT_AT, self.run as u8);
        let (seconds, moved) = self.save(content, 0..EDIT_BYTES, |path, content| {
            let mut file = File::create(path)?;
            Ok(content.chunks(MIB as usize).try_for_each(|block| file.write_all(block))?)
        })?;
        let moved = moved.map(|[up, down]| (Measure::InsertMoved, up + down));
        Ok([(Measure::Insert, seconds)].into_iter().chain(moved).collect())
    }

    /// What a change costs at least where it must be whole: a copy of the file, synced.
    pub(super) fn copy(&self) -> Result<f64> {
        let [original, copy] = [LARGE, "copy"].map(|name| self.store.export().join(name));
        self.settle()?;
        let ((), seconds) = timed(|| {
            fs::copy(&original, &copy)?;
            Ok(File::open(&copy)?.sync_all()?)
        })?;
        compare(&copy, &self.large()?, |_| true)?;
        fs::remove_file(copy)?;
        Ok(seconds)
    }

    pub(super) fn untar(&self) -> Result<f64> {
        let (archive, tree) = self.input.archive.as_ref().context("there is no archive")?;
        let (mount, folder) = (self.mount()?, format!("untar-{}", self.run));
        let mut awaited: Vec<_> = tree.iter().collect();
        self.settle()?;
        let ((), seconds) = mount.bounded(|root| {
            let mut tar = self.store.programs.command("tar")?;
            // As for any user but root.
            tar.args(["--no-same-owner", "--no-same-permissions", "-xf"]).arg(archive);
            timed(|| {
                fs::create_dir(root.join(&folder))?;
                Process::output(tar.arg("-C").arg(root.join(&folder)))?;
                mount.drain(&self.store, |export| {
                    while let Some((name, content)) = awaited.last()
                        && has_length(&export.join(&folder).join(name), content)
                    {
                        awaited.pop();
                    }
                    awaited.is_empty()
                })
            })
        })?;
        let found = self.store.visit(|root| inputs::read(&root.join(&folder), "tree"))?;
        ensure!(found == *tree, "the server has wrong files or bytes");
        Ok(seconds)
    }

    /// Counts the reads through a second mount that fail or miss the close just before them.
    pub(super) fn stale_opens(&self) -> Result<f64> {
        let (writer, reader) = (self.mount()?, self.another_mount()?);
        let last = note(STALE_ROUNDS);
        let stale = writer.bounded(|written| {
            let stale = reader.bounded(|read| {
                ensure!(fs::read(read.join(NOTE))? == note(0), "the first read was wrong");
                (1..=STALE_ROUNDS).try_fold(0, |stale, round| {
                    fs::write(written.join(NOTE), note(round))?;
                    Ok(stale + u32::from(fs::read(read.join(NOTE)).ok() != Some(note(round))))
                })
            })?;
            writer.drain(&self.store, |export| holds(&export.join(NOTE), &last, 0..last.len()))?;
            Ok(stale)
        })?;
        self.expect_on_server(NOTE, &last)?;
        Ok(stale.into())
    }

    /// Has `write` turn the large file into `content`, which differs at `telltale`. Returns the
    /// seconds, and the bytes sent and received.
    fn save(
        &mut self,
        content: Vec<u8>,
        telltale: Range<usize>,
        write: impl FnOnce(&Path, &[u8]) -> Result<()>,
    ) -> Result<(f64, Option<[f64; 2]>)> {
        self.settle()?;
        let mount = self.mount()?;
        let before = mount.moved();
        let ((), seconds) = mount.bounded(|root| {
            timed(|| {
                write(&root.join(LARGE), &content)?;
                let has_arrived = |at: &Path| holds(&at.join(LARGE), &content, telltale.clone());
                mount.drain(&self.store, has_arrived)
            })
        })?;
        let moved = before.zip(mount.moved());
        let moved =
            moved.map(|(before, after)| [0, 1].map(|way| (after[way] - before[way]) as f64));
        self.expect_on_server(LARGE, &content)?;
        self.files.insert(LARGE.into(), Arc::new(content));
        Ok((seconds, moved))
    }

    pub(super) fn expect_on_server(&self, name: &str, content: &[u8]) -> Result<()> {
        let compared = self.store.visit(|root| compare(&root.join(name), content, |_| true));
        compared.map(drop).context("the server does not have what was written")
    }
}

/// A quick look, for an upload that is written from front to back.
fn holds(path: &Path, content: &[u8], telltale: Range<usize>) -> bool {
    let mut found = vec![0; telltale.len()];
    let read = File::open(path).and_then(|it| it.read_exact_at(&mut found, telltale.start as u64));
    read.is_ok() && found == content[telltale] && has_length(path, content)
}

fn has_length(path: &Path, content: &[u8]) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.len() == content.len() as u64)
}
