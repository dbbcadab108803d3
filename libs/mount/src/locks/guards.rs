//! Finds the locks that guard a file: those that its process has on other files beside it.

use std::sync::Arc;

use larder_proto::{Errno, Error, Result, blocking};
use larder_proxy::FileLock;

use super::Locker;
use crate::inodes::InodeId;
use crate::process;

/// What `thread` updates or removes in `directory`. The `subject` is that file, if it exists.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub directory: InodeId,
    pub subject: Option<InodeId>,
    pub thread: u32,
}

/// Fails with EIO if one of them is lost.
pub(crate) async fn of(locker: &Locker, access: Access) -> Result<Vec<Arc<FileLock>>> {
    let mut writers = locker.writers_in(access.directory);
    writers.retain(|(writer, _)| Some(writer.file) != access.subject);
    if writers.is_empty() {
        return Ok(Vec::new());
    }
    let pid = blocking(move || Ok(process::of_thread(access.thread))).await?;
    writers.retain(|(writer, _)| pid.is_none_or(|pid| pid == writer.pid));
    if writers.iter().any(|(writer, _)| writer.has_lost) {
        return Err(lost());
    }
    let locks = writers.into_iter().filter_map(|(_, lock)| lock);
    Ok(locks.filter(|lock| lock.can_guard_other_files()).collect())
}

/// As [`of`], once the server has confirmed those whose lease has lapsed.
pub(crate) async fn confirmed(locker: &Locker, access: Access) -> Result<Vec<Arc<FileLock>>> {
    let guards = of(locker, access).await?;
    for lock in guards.iter().filter(|lock| lock.may_have_lapsed()) {
        lock.until_decided().await?;
    }
    if guards.iter().any(|lock| lock.fence().is_lost()) { Err(lost()) } else { Ok(guards) }
}

fn lost() -> Error {
    Error::new(Errno::EIO, "a lock beside it was lost; unlock that first")
}
