//! Local folders, as other programs see them.

use std::collections::HashMap;
use std::fs::{self, File, Metadata, Permissions};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use super::assert_same;

/// Plain file operations below one folder, which panic on failure.
pub(crate) struct Folder(PathBuf);

impl Folder {
    pub(super) fn new(path: PathBuf) -> Self {
        Self(path)
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    pub(crate) fn mkdir(&self, name: impl AsRef<Path>) {
        fs::create_dir_all(self.path(name)).unwrap();
    }

    /// Writes a file, and any parents that it lacks.
    pub(crate) fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        self.mkdir(name.as_ref().parent().unwrap());
        fs::write(self.path(name), content).unwrap();
    }

    /// Overwrites part of a file, keeping its inode.
    pub(crate) fn edit(&self, name: &str, offset: usize, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, offset as u64).unwrap();
    }

    /// Opens a file with a mode of fopen(3).
    pub(crate) fn open(&self, name: impl AsRef<Path>, mode: &str) -> std::io::Result<File> {
        let has = |letters: &str| mode.contains(|letter| letters.contains(letter));
        let mut options = File::options();
        options.read(has("r+")).write(has("w+")).append(has("a"));
        options.create(has("wa")).truncate(has("w")).create_new(has("x")).open(self.path(name))
    }

    pub(crate) fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub(crate) fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    pub(crate) fn symlink(&self, target: impl AsRef<Path>, name: &str) {
        std::os::unix::fs::symlink(target, self.path(name)).unwrap();
    }

    pub(crate) fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    pub(crate) fn set_modified(&self, name: &str, time: SystemTime) {
        File::open(self.path(name)).unwrap().set_modified(time).unwrap();
    }

    pub(crate) fn stat(&self, name: impl AsRef<Path>) -> Metadata {
        fs::symlink_metadata(self.path(name)).unwrap()
    }

    pub(crate) fn mode(&self, name: &str) -> u32 {
        self.stat(name).mode() & 0o7777
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        fs::symlink_metadata(self.path(name)).is_ok()
    }

    /// The sorted names in the folder itself.
    pub(crate) fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap().file_name());
        let mut names: Vec<_> = entries.map(|name| name.to_string_lossy().into_owned()).collect();
        names.sort();
        names
    }

    /// A sorted line for everything below: its path, type, mode, and a digest of its content.
    pub(crate) fn tree(&self) -> Vec<String> {
        let describe = |(path, found): (PathBuf, Metadata)| {
            let content = if found.is_file() {
                let digest = fs::read(&path).map(|bytes| {
                    (bytes.len(), BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes))
                });
                format!("{} {digest:x?}", found.len())
            } else {
                format!("{:?}", fs::read_link(&path).ok())
            };
            format!("{:?} {:o} {content}", path.strip_prefix(&self.0).unwrap(), found.mode())
        };
        let mut lines: Vec<_> = files_under(&self.0).into_iter().skip(1).map(describe).collect();
        lines.sort();
        lines
    }

    #[track_caller]
    pub(crate) fn assert_holds(&self, name: impl AsRef<Path>, expected: impl AsRef<[u8]>) {
        let what = format!("{:?} on disk", name.as_ref());
        assert_same(&fs::read(self.path(name)).expect(&what), expected.as_ref(), &what);
    }
}

/// `top` and every entry below it, but for those that vanish during the walk.
pub(crate) fn files_under(top: &Path) -> Vec<(PathBuf, Metadata)> {
    let (mut found, mut pending) = (Vec::new(), vec![top.to_owned()]);
    while let Some(path) = pending.pop() {
        let Ok(metadata) = fs::symlink_metadata(&path) else { continue };
        if metadata.is_dir() {
            let entries = fs::read_dir(&path).into_iter().flatten().flatten();
            pending.extend(entries.map(|entry| entry.path()));
        }
        found.push((path, metadata));
    }
    found
}

/// Samples a folder's disk usage on a thread of its own.
#[must_use = "call `assert_bounded` at the end"]
pub(crate) struct DiskWatch {
    stop: mpsc::Sender<()>,
    peak_bytes: JoinHandle<u64>,
    bound_bytes: u64,
}

impl DiskWatch {
    pub(super) fn start(folder: PathBuf, bound_bytes: u64) -> Self {
        let (stop, stopped) = mpsc::channel();
        let peak_bytes = thread::spawn(move || {
            let mut peak = 0;
            loop {
                let start = Instant::now();
                peak = peak.max(usage(&folder, bound_bytes));
                let pause = Duration::from_millis(2) + 8 * start.elapsed();
                if stopped.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                    return peak.max(usage(&folder, bound_bytes));
                }
            }
        });
        Self { stop, peak_bytes, bound_bytes }
    }

    #[track_caller]
    pub(crate) fn assert_bounded(self) {
        drop(self.stop);
        let (peak, bound) = (self.peak_bytes.join().unwrap(), self.bound_bytes);
        assert!(peak <= bound, "the cache folder reached {peak} bytes of {bound}");
        assert!(peak > bound / 16, "the samples saw only {peak} bytes, which proves nothing");
    }
}

/// One walk can count both an evicted chunk and the one that took its room. So an excess is
/// confirmed by a second: what both walks saw was all there in the moment between them.
fn usage(folder: &Path, bound_bytes: u64) -> u64 {
    let walk = || -> HashMap<_, _> {
        let entries = files_under(folder).into_iter();
        entries.map(|(path, found)| ((path, found.ino()), found.blocks() * 512)).collect()
    };
    let first = walk();
    match first.values().sum() {
        bytes if bytes <= bound_bytes => bytes,
        _ => walk().iter().filter_map(|(file, bytes)| Some(first.get(file)?.min(bytes))).sum(),
    }
}
