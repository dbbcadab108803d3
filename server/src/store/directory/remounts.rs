//! Notices when paths in the export come to lead elsewhere with no inotify event: a disk is mounted
//! or unmounted, or the root is replaced.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use larder_leases::Touch;
use larder_proto::{RemotePath, Result};

use super::mounts::{Mount, MountTable};
use super::root::Root;

/// Well within the second in which a proxy hears of an edit. A look costs two system calls.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(200);

pub(super) struct Remounts {
    root: PathBuf,
    table: MountTable,
    /// Those above, at and below the root. `None` if the table could not be read.
    mounts: Option<HashSet<Mount>>,
    had_root: bool,
}

impl Remounts {
    pub(super) fn new(root: &Path) -> Result<Self> {
        let table = MountTable::open()?;
        let mut remounts = Self { root: root.to_owned(), table, mounts: None, had_root: true };
        remounts.mounts = remounts.read();
        Ok(remounts)
    }

    /// What has changed since the last call. Blocks.
    pub(super) fn look(&mut self, root: &Root) -> Vec<Touch> {
        let mut tops = self.changed_mount_points();
        let checked = root.check();
        if checked.is_ok() != self.had_root {
            self.had_root = checked.is_ok();
            tops = vec![RemotePath::root()];
            match checked {
                Ok(()) => tracing::info!("{:?} is back", self.root),
                Err(error) => tracing::error!("{error}"),
            }
        }
        tops.into_iter().map(Touch::deep).collect()
    }

    fn changed_mount_points(&mut self) -> Vec<RemotePath> {
        if self.mounts.is_some() && !self.table.has_changed() {
            return Vec::new();
        }
        let before = self.mounts.take();
        self.mounts = self.read();
        let (Some(before), Some(now)) = (&before, &self.mounts) else {
            return vec![RemotePath::root()];
        };
        let in_export = |mount: &Mount| match mount.point.strip_prefix(&self.root) {
            Ok(below) => RemotePath::parse(below.as_os_str().as_bytes()).unwrap_or_default(),
            Err(_) => RemotePath::root(),
        };
        before.symmetric_difference(now).map(in_export).collect()
    }

    fn read(&mut self) -> Option<HashSet<Mount>> {
        let mut mounts = self.table.read().ok()?;
        mounts.retain(|it| it.point.starts_with(&self.root) || self.root.starts_with(&it.point));
        Some(mounts)
    }
}
