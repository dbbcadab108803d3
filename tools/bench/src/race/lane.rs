//! One system on one link, with the files of one group of rows: runs a row once.
//!
//! A cold row starts a new mount. A warm row uses the mount that is there, straight after a pass
//! of the same work. Every byte read is compared, and every write is compared on the server.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::KIB;

use super::inputs::{self, Files, GIT_STATUS, Input, LARGE};
use super::live;
use super::mount::Mount;
use super::store::Store;
use super::system::{Link, System};
use super::work::{Measure, Work};
use crate::process::Process;
use crate::scenarios::Bench;

/// As `cat` reads.
const BUFFER_BYTES: usize = 128 * KIB as usize;
/// After a longer pause, a rival's cache may have timed out, and is warmed again.
const STAYS_WARM: Duration = Duration::from_secs(2);

pub(super) type Values = Vec<(Measure, f64)>;

/// Fields are in the order in which they must end.
pub(super) struct Lane<'a> {
    bench: &'a Bench,
    pub(super) link: Link,
    pub(super) input: &'a Input,
    /// What the server should hold now.
    pub(super) files: Files,
    /// Counts the runs, so that each writes something new.
    pub(super) run: u64,
    /// Whether no other lane is running now.
    pub(super) is_alone: bool,
    pub(super) flags: String,
    /// When the mount last finished a pass over the files.
    read_at: Option<Instant>,
    mount: Option<Mount>,
    pub(super) store: Store,
}

impl<'a> Lane<'a> {
    pub(super) fn new(
        bench: &'a Bench,
        (system, link): (System, Link),
        input: &'a Input,
        flags: String,
    ) -> Result<Self> {
        let store = Store::start(bench, system, &input.files)?;
        let (files, read_at, mount) = (input.files.clone(), None, None);
        Ok(Self { bench, link, input, files, run: 0, is_alone: true, flags, read_at, mount, store })
    }

    pub(super) fn run(&mut self, work: Work) -> Result<Values> {
        self.run += 1;
        let seconds = match work {
            Work::Ready => Ok(self.cold()?.mount()?.ready_after.as_secs_f64()),
            Work::TreeCold => self.cold()?.pass(Self::read_tree),
            Work::TreeWarm => self.warm(Self::read_tree)?.pass(Self::read_tree),
            Work::LargeCold | Work::TextCold => self.cold()?.pass(Self::download),
            Work::LargeWarm => self.warm(Self::download)?.pass(Self::reread),
            Work::Git => self.warm(Self::git_status)?.pass(Self::git_status),
            Work::GitNoLock => self.warm(Self::git_no_lock)?.pass(Self::git_no_lock),
            Work::Edit if self.store.system == System::Local => self.copy(),
            Work::Edit => return self.cached()?.edit(),
            Work::Insert => return self.cached()?.insert(),
            Work::Appends => self.cold()?.appends(),
            Work::Follow => self.cold()?.follow(),
            Work::Commits => self.cold()?.commits(),
            Work::Sizes => {
                let huge_bytes = live::huge_bytes(self.bench);
                return self.cold()?.sizes(huge_bytes);
            }
            Work::Untar => self.cold()?.untar(),
            Work::Stale => self.cold()?.stale_opens(),
            Work::Busy => return self.cold()?.probe_during_download(),
            Work::Checkout
            | Work::Sed
            | Work::Make
            | Work::Remove
            | Work::Rebase
            | Work::Npm
            | Work::Rsync => return self.unused()?.job(),
        };
        Ok(vec![(work.measure(), seconds?)])
    }

    pub(super) fn another_mount(&self) -> Result<Mount> {
        Mount::start(&self.store, self.link, &self.flags)
    }

    pub(super) fn mount(&self) -> Result<&Mount> {
        self.mount.as_ref().context("nothing is mounted")
    }

    pub(super) fn large(&self) -> Result<Arc<Vec<u8>>> {
        self.files.get(Path::new(LARGE)).cloned().context("there is no large file")
    }

    /// Writes out dirty pages, so that a row does not pay for its own set-up. Beside other lanes
    /// that would only hold those up.
    pub(super) fn settle(&self) -> Result<()> {
        if self.is_alone { self.store.folder.sync() } else { Ok(()) }
    }

    fn cold(&mut self) -> Result<&mut Self> {
        if self.mount.take().is_some() {
            self.store.forget()?;
        }
        self.read_at = None;
        self.mount = Some(self.another_mount()?);
        Ok(self)
    }

    /// A new mount, of servers that hold the input as it was made.
    fn unused(&mut self) -> Result<&mut Self> {
        if self.mount.take().is_some() {
            self.store = Store::start(self.bench, self.store.system, &self.input.files)?;
        }
        self.cold()
    }

    fn warm(&mut self, pass: fn(&Self, &Path) -> Result<f64>) -> Result<&mut Self> {
        if self.mount.is_none() {
            self.cold()?;
        }
        if self.read_at.is_none_or(|time| time.elapsed() > STAYS_WARM) {
            self.pass(pass)?;
        }
        Ok(self)
    }

    /// Makes sure that the large file has been read through this mount.
    fn cached(&mut self) -> Result<&mut Self> {
        if self.read_at.is_none() { self.warm(Self::download) } else { Ok(self) }
    }

    fn pass(&mut self, pass: fn(&Self, &Path) -> Result<f64>) -> Result<f64> {
        self.settle()?;
        let seconds = self.mount()?.bounded(|root| pass(self, root))?;
        self.read_at = Some(Instant::now());
        Ok(seconds)
    }

    fn read_tree(&self, root: &Path) -> Result<f64> {
        let (found, seconds) = timed(|| inputs::read(root, "tree"))?;
        ensure!(found == self.files, "the tree was read with wrong files or bytes");
        Ok(seconds)
    }

    /// Comparing counts here, because read-ahead goes on meanwhile.
    fn download(&self, root: &Path) -> Result<f64> {
        let content = self.large()?;
        Ok(timed(|| compare(&root.join(LARGE), &content, |_| true))?.1)
    }

    /// Comparing does not count here: it takes about as long as a local read, and would hide
    /// half of any difference.
    fn reread(&self, root: &Path) -> Result<f64> {
        let content = self.large()?;
        let (comparing, seconds) = timed(|| compare(&root.join(LARGE), &content, |_| true))?;
        Ok(seconds - comparing.as_secs_f64())
    }

    fn git_status(&self, root: &Path) -> Result<f64> {
        self.git(root, &["status"])
    }

    fn git_no_lock(&self, root: &Path) -> Result<f64> {
        self.git(root, &["--no-optional-locks", "status"])
    }

    fn git(&self, root: &Path, words: &[&str]) -> Result<f64> {
        let mut git = self.store.programs.command("git")?;
        git.arg("-C").arg(root.join("repo")).args(words).arg("--porcelain");
        let (status, seconds) = timed(|| Process::output(&mut git))?;
        ensure!(status == GIT_STATUS, "git status printed {:.200}", format!("{status:?}"));
        Ok(seconds)
    }
}

pub(super) fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed().as_secs_f64()))
}

/// Reads `path` for as long as `goes_on` says, given the bytes so far, and fails unless it holds
/// `content`. Returns the time that went into comparing.
pub(super) fn compare(
    path: &Path,
    content: &[u8],
    mut goes_on: impl FnMut(usize) -> bool,
) -> Result<Duration> {
    let (mut file, mut buffer) = (File::open(path)?, vec![0; BUFFER_BYTES]);
    let (mut offset, mut comparing) = (0, Duration::ZERO);
    while let count @ 1.. = file.read(&mut buffer)? {
        let start = Instant::now();
        let is_right = content.get(offset..offset + count) == Some(&buffer[..count]);
        ensure!(is_right, "wrong bytes in the {count} at offset {offset}");
        comparing += start.elapsed();
        offset += count;
        if !goes_on(offset) {
            return Ok(comparing);
        }
    }
    ensure!(offset == content.len(), "the file ended after {offset} of {} bytes", content.len());
    Ok(comparing)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn compare_accepts_only_the_exact_bytes() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "larder").unwrap();
        let accepts = |content: &str| compare(file.path(), content.as_bytes(), |_| true).is_ok();
        assert_eq!(
            ["larder", "larde", "larders", "harder"].map(accepts),
            [true, false, false, false]
        );
    }
}
