//! The locks of one mount's programs, and their queues. No I/O.
//!
//! A program gets a lock when no other program's is in the way and the mount's *grant* covers it.
//! The grant is the lock that the server has given the mount on the whole file. A grant that is
//! stronger than its holders need is on its way back, and lets nobody else in.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use larder_leases::LockMode;
use rangemap::RangeInclusiveMap;

use crate::files::HandleId;
use crate::inodes::InodeId;

/// What the kernel sends for "to the end of the file".
pub(crate) const WHOLE_FILE: RangeInclusive<u64> = 0..=i64::MAX as u64;
/// Bounds what programs can make the mount remember about one file.
const RANGES_MAX: usize = 1 << 16;

#[derive(Default)]
pub(super) struct LockTable {
    files: HashMap<InodeId, File>,
    last_request: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Lock {
    pub owner: Owner,
    pub pid: u32,
    pub range: RangeInclusive<u64>,
    pub mode: LockMode,
}

/// As on a local file system, `flock` and `fcntl` locks do not meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    /// An open file.
    Flock(u64),
    /// A process, or for `F_OFD_SETLK` an open file.
    Fcntl(u64),
}

#[derive(Clone, Debug)]
pub(super) struct Request {
    pub lock: Lock,
    /// Its release ends the lock, if nothing else has.
    pub handle: HandleId,
    /// The file's.
    pub directory: InodeId,
    /// The grant that it needs.
    pub needs: LockMode,
    pub waits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct RequestId(u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Status {
    Granted,
    /// Another program of this mount has it, or is ahead in the queue.
    Blocked,
    /// Waiting for it would never end.
    Deadlocked,
    /// The grant is on its way back.
    Returning,
    NeedsGrant,
}

#[derive(Default)]
struct File {
    held: Holders,
    /// Those whose grant was lost. They keep nobody out, and last until their programs let go.
    lost: Holders,
    /// In order of arrival.
    queue: Vec<(RequestId, Request)>,
    grant: Option<LockMode>,
    /// As of the latest request.
    directory: Option<InodeId>,
}

/// A process that has one of a directory's files to its mount, or believes so.
pub(super) struct Writer {
    pub file: InodeId,
    pub pid: u32,
    pub has_lost: bool,
}

type Holders = HashMap<Owner, Held>;

struct Held {
    ranges: RangeInclusiveMap<u64, LockMode>,
    pid: u32,
    handle: HandleId,
    /// The grant that its latest `flock`, or any of its `fcntl` locks, has needed.
    needs: LockMode,
}

impl LockTable {
    /// Grants the lock if it can, and queues it otherwise. `None` if the file has too many.
    pub(super) fn request(&mut self, inode: InodeId, request: Request) -> Option<RequestId> {
        let file = self.files.entry(inode).or_default();
        if file.held.values().map(|held| held.ranges.len()).sum::<usize>() >= RANGES_MAX {
            return None;
        }
        self.last_request += 1;
        file.directory = Some(request.directory);
        file.queue.push((RequestId(self.last_request), request));
        file.advance();
        Some(RequestId(self.last_request))
    }

    pub(super) fn status(&self, inode: InodeId, id: RequestId) -> Status {
        let Some((file, at)) = self.files.get(&inode).and_then(|it| Some((it, it.position(id)?)))
        else {
            return Status::Granted;
        };
        let request = &file.queue[at].1;
        if request.waits && self.would_deadlock(file, id, &request.lock) {
            Status::Deadlocked
        } else if file.is_blocked(at) {
            Status::Blocked
        } else if file.is_returning() {
            Status::Returning
        } else {
            Status::NeedsGrant
        }
    }

    /// False if it has been granted.
    pub(super) fn withdraw(&mut self, inode: InodeId, id: RequestId) -> bool {
        self.edit(inode, |file| file.position(id).map(|at| file.queue.remove(at)).is_some())
    }

    /// False if the owner had no lock in the range.
    pub(super) fn unlock(
        &mut self,
        inode: InodeId,
        owner: Owner,
        range: RangeInclusive<u64>,
    ) -> bool {
        self.edit(inode, |file| {
            let had_lost = remove_range(&mut file.lost, owner, &range);
            remove_range(&mut file.held, owner, &range) || had_lost
        })
    }

    /// False if the handle had no locks.
    pub(super) fn release(&mut self, inode: InodeId, handle: HandleId) -> bool {
        self.edit(inode, |file| {
            let ended =
                |holders: &mut Holders| holders.extract_if(|_, it| it.handle == handle).count();
            ended(&mut file.held) + ended(&mut file.lost) > 0
        })
    }

    /// Another owner's lock that stands in the way.
    pub(super) fn conflict(&self, inode: InodeId, wanted: &Lock) -> Option<Lock> {
        self.files.get(&inode)?.conflicts(wanted).next()
    }

    pub(super) fn is_in_use(&self, inode: InodeId) -> bool {
        self.files.contains_key(&inode)
    }

    pub(super) fn grant(&self, inode: InodeId) -> Option<LockMode> {
        self.files.get(&inode)?.grant
    }

    /// The grant that the holders need.
    pub(super) fn needed(&self, inode: InodeId) -> Option<LockMode> {
        self.files.get(&inode)?.needed()
    }

    /// A new grant lets in those that have waited for it, though nobody needs it yet.
    pub(super) fn set_grant(&mut self, inode: InodeId, grant: Option<LockMode>) {
        self.files.entry(inode).or_default();
        self.edit(inode, |file| {
            if std::mem::replace(&mut file.grant, grant) < grant {
                file.admit();
            }
        });
    }

    /// The locks that were held under an exclusive grant are lost with it.
    pub(super) fn lose_grant(&mut self, inode: InodeId) {
        self.edit(inode, |file| {
            if file.grant.take() == Some(LockMode::Exclusive) {
                file.lost.extend(file.held.drain());
            }
        });
    }

    /// Whether a program believes that it has a lock which is lost.
    pub(super) fn has_lost(&self, inode: InodeId, owner: Option<Owner>) -> bool {
        let is_it = |lost: &Owner| owner.is_none_or(|owner| owner == *lost);
        self.files.get(&inode).is_some_and(|file| file.lost.keys().any(is_it))
    }

    /// Whether a program has or awaits a lock that gives the whole file to this mount.
    pub(super) fn wants_whole(&self, inode: InodeId) -> bool {
        self.files.get(&inode).is_some_and(|file| {
            let awaited = file.queue.iter().map(|(_, request)| request.needs).max();
            awaited.max(file.needed()) == Some(LockMode::Exclusive)
        })
    }

    pub(super) fn writers_in(&self, directory: InodeId) -> Vec<Writer> {
        let mut writers = Vec::new();
        for (&id, file) in self.files.iter().filter(|(_, it)| it.directory == Some(directory)) {
            for (holders, has_lost) in [(&file.held, false), (&file.lost, true)] {
                let whole = holders.values().filter(|held| held.needs == LockMode::Exclusive);
                writers.extend(whole.map(|held| Writer { file: id, pid: held.pid, has_lost }));
            }
        }
        writers
    }

    /// Follows who waits for whom among the `fcntl` owners that began to wait before request `id`.
    fn would_deadlock(&self, file: &File, id: RequestId, wanted: &Lock) -> bool {
        let mut awaited: Vec<_> = file.conflicts(wanted).map(|lock| lock.owner).collect();
        let mut next = 0;
        while let Some(&owner) =
            awaited.get(next).filter(|_| matches!(wanted.owner, Owner::Fcntl(_)))
        {
            if owner == wanted.owner {
                return true;
            }
            for file in self.files.values() {
                let waits = file.queue.iter().filter(|(earlier, it)| earlier.0 < id.0 && it.waits);
                for (_, request) in waits.filter(|(_, it)| it.lock.owner == owner) {
                    let holders = file.conflicts(&request.lock).map(|lock| lock.owner);
                    let unseen: Vec<_> = holders.filter(|it| !awaited.contains(it)).collect();
                    awaited.extend(unseen);
                }
            }
            next += 1;
        }
        false
    }

    fn edit<T: Default>(&mut self, inode: InodeId, change: impl FnOnce(&mut File) -> T) -> T {
        let Some(file) = self.files.get_mut(&inode) else { return T::default() };
        let result = change(file);
        file.advance();
        if file.held.is_empty()
            && file.lost.is_empty()
            && file.queue.is_empty()
            && file.grant.is_none()
        {
            self.files.remove(&inode);
        }
        result
    }
}

impl File {
    fn position(&self, id: RequestId) -> Option<usize> {
        self.queue.iter().position(|(queued, _)| *queued == id)
    }

    fn needed(&self) -> Option<LockMode> {
        self.held.values().map(|held| held.needs).max()
    }

    fn is_returning(&self) -> bool {
        self.needed() < self.grant
    }

    fn conflicts(&self, wanted: &Lock) -> impl Iterator<Item = Lock> {
        self.held.iter().filter_map(|(&owner, held)| {
            let mut locks = held.ranges.overlapping(&wanted.range).map(|(range, &mode)| Lock {
                owner,
                pid: held.pid,
                range: range.clone(),
                mode,
            });
            locks.find(|lock| lock.excludes(wanted))
        })
    }

    /// An earlier request goes first, unless that has to wait for a holder anyway. One that does
    /// not wait is not refused for an earlier one that the server may yet keep waiting.
    fn is_blocked(&self, at: usize) -> bool {
        let request = &self.queue[at].1;
        let is_ahead = |(_, earlier): &(_, Request)| {
            let counts = request.waits || self.grant >= Some(earlier.needs);
            counts
                && earlier.lock.excludes(&request.lock)
                && self.conflicts(&earlier.lock).count() == 0
        };
        self.conflicts(&request.lock).count() > 0 || self.queue[..at].iter().any(is_ahead)
    }

    fn advance(&mut self) {
        if !self.is_returning() {
            self.admit();
        }
    }

    /// Turning a write lock into a read lock can let an earlier request in, so each grant starts over.
    fn admit(&mut self) {
        let is_due = |file: &Self, at: usize| {
            file.grant >= Some(file.queue[at].1.needs) && !file.is_blocked(at)
        };
        while let Some(at) = (0..self.queue.len()).find(|&at| is_due(self, at)) {
            let (_, Request { lock, handle, needs, .. }) = self.queue.remove(at);
            let new = Held { ranges: RangeInclusiveMap::new(), pid: lock.pid, handle, needs };
            let held = self.held.entry(lock.owner).or_insert(new);
            held.ranges.insert(lock.range, lock.mode);
            held.handle = handle;
            held.needs = match lock.owner {
                Owner::Flock(_) => needs,
                Owner::Fcntl(_) => needs.max(held.needs),
            };
        }
    }
}

impl Lock {
    fn excludes(&self, other: &Self) -> bool {
        let meets = match (self.owner, other.owner) {
            (Owner::Flock(a), Owner::Flock(b)) | (Owner::Fcntl(a), Owner::Fcntl(b)) => a != b,
            _ => false,
        };
        let overlaps =
            self.range.start() <= other.range.end() && other.range.start() <= self.range.end();
        meets && overlaps && self.mode.max(other.mode) == LockMode::Exclusive
    }
}

/// False if the owner had nothing in the range.
fn remove_range(holders: &mut Holders, owner: Owner, range: &RangeInclusive<u64>) -> bool {
    let Some(held) = holders.get_mut(&owner).filter(|held| held.ranges.overlaps(range)) else {
        return false;
    };
    held.ranges.remove(range.clone());
    if held.ranges.is_empty() {
        holders.remove(&owner);
    }
    true
}
