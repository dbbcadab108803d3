//! Temporary names in local directories. None outlives a failure, a Ctrl-C or a SIGTERM.

use std::ffi::{OsStr, OsString};
use std::{collections::BTreeMap, io, os::fd::OwnedFd, sync::Arc};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, renameat, unlinkat};

/// Every temporary name that exists, with its directory: at most one for each running job.
static IN_USE: Mutex<BTreeMap<OsString, Arc<OwnedFd>>> = Mutex::new(BTreeMap::new());

/// A directory entry that is removed on drop, unless it was renamed.
pub(super) struct TemporaryName {
    directory: Arc<OwnedFd>,
    name: OsString,
}

impl TemporaryName {
    /// Calls `create` with a fresh name for it to make in `directory`.
    pub(super) fn make<T>(
        directory: &Arc<OwnedFd>,
        create: impl FnOnce(&OsStr) -> rustix::io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let name = OsString::from(format!(".larder-{:032x}", fastrand::u128(..)));
        let temporary = Self { directory: Arc::clone(directory), name };
        let mut in_use = IN_USE.lock();
        in_use.insert(temporary.name.clone(), Arc::clone(directory));
        let made = create(&temporary.name);
        drop(in_use);
        Ok((temporary, made?))
    }

    pub(super) fn rename_to(self, name: &OsStr) -> io::Result<()> {
        renameat(&self.directory, &self.name, &self.directory, name)?;
        IN_USE.lock().remove(&self.name);
        Ok(())
    }
}

impl Drop for TemporaryName {
    fn drop(&mut self) {
        let mut in_use = IN_USE.lock();
        if in_use.remove(&self.name).is_some() {
            let _ = unlinkat(&self.directory, &self.name, AtFlags::empty());
        }
    }
}

/// Ends the process without waiting for its threads, one of which may be stuck on a FIFO.
pub(super) fn remove_all_and_exit(code: i32) -> ! {
    // The lock is kept to the end, so that no thread makes another name.
    let in_use = IN_USE.lock();
    for (name, directory) in in_use.iter() {
        let _ = unlinkat(directory, name, AtFlags::empty());
    }
    std::process::exit(code)
}
