//! Finds out which of the mount's files have inotify watches. FUSE does not say, but /proc does, for
//! the processes that this user may look into. Every function blocks.

use std::collections::HashSet;
use std::fs;

use rustix::fs::{major, minor};

/// Their `st_ino`, on the mount whose `st_dev` is `device`.
pub(super) fn watched_on(device: u64) -> HashSet<u64> {
    // As the kernel has it inside.
    let device = u64::from(major(device)) << 20 | u64::from(minor(device));
    let mut watched = HashSet::new();
    let is_process =
        |it: &fs::DirEntry| it.file_name().to_str().is_some_and(|it| it.parse::<u32>().is_ok());
    for process in fs::read_dir("/proc").into_iter().flatten().flatten().filter(is_process) {
        for open in fs::read_dir(process.path().join("fd")).into_iter().flatten().flatten() {
            if fs::read_link(open.path()).is_ok_and(|it| it.as_os_str() == "anon_inode:inotify") {
                let info = fs::read_to_string(process.path().join("fdinfo").join(open.file_name()));
                watched.extend(
                    info.iter().flat_map(|it| it.lines()).filter_map(|it| number_on(it, device)),
                );
            }
        }
    }
    watched
}

fn number_on(line: &str, device: u64) -> Option<u64> {
    let field = |name| {
        let digits = line.split(' ').find_map(|word| word.strip_prefix(name))?;
        u64::from_str_radix(digits, 16).ok()
    };
    field("ino:").filter(|_| field("sdev:") == Some(device))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

    use super::*;

    #[test]
    fn watch_is_found_on_its_own_device_only() {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let found = folder.path().metadata().unwrap();
        let is_watched_on = |device| watched_on(device).contains(&found.ino());
        assert!(!is_watched_on(found.dev()));
        let instance = inotify::init(CreateFlags::CLOEXEC).unwrap();
        inotify::add_watch(&instance, folder.path(), WatchFlags::CREATE).unwrap();
        assert!(is_watched_on(found.dev()) && !is_watched_on(found.dev() ^ 1 << 40));
    }
}
