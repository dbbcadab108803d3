//! A running `larder mount`, which leaves no mount point behind.

use std::fs::File;
use std::path::PathBuf;

use rustix::mount::{UnmountFlags, unmount};

use crate::rig::Daemon;

pub(crate) struct Mounted<'a> {
    pub(crate) daemon: Daemon<'a>,
    pub(crate) path: PathBuf,
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        // The daemon unmounts when it is ended, but not if it has crashed. Only root may do this.
        let _ = unmount(&self.path, UnmountFlags::DETACH);
    }
}

/// Why nothing can be mounted on this machine, if so.
pub(crate) fn obstacle() -> Option<String> {
    let device = File::options().read(true).write(true).open("/dev/fuse");
    device.err().map(|error| format!("it needs FUSE, and /dev/fuse cannot be opened: {error}"))
}
