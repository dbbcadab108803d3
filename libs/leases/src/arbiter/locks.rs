//! The locks that mounts hold on whole files.
//!
//! A lock is on a file and not on its name, so it holds up no rename, removal or change of
//! attributes. The name matters only against what is known by name: sessions, and new content.

use std::collections::BTreeMap;

use larder_proto::{FileId, RemotePath};

use crate::{ProxyId, Token};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LockMode {
    Shared,
    Exclusive,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lock {
    pub file: FileId,
    /// Its inode number, which helps a store to find it.
    pub inode: u64,
    /// `None` if the file has no name, or none that the server knows.
    pub path: Option<RemotePath>,
    pub mode: LockMode,
    /// Names this one spell.
    pub token: Token,
    /// Names one mount's copy of the file. Its locks go together, and its changes pass them.
    pub holder: Token,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Locks(BTreeMap<(ProxyId, Token), Lock>);

impl Lock {
    /// Whether the two cannot be held together, whoever holds them.
    pub(super) fn excludes(&self, other: &Self) -> bool {
        self.file == other.file && self.mode.max(other.mode) == LockMode::Exclusive
    }

    pub(super) fn is_at(&self, path: &RemotePath) -> bool {
        self.path.as_ref() == Some(path)
    }

    pub(super) fn is_within(&self, top: &RemotePath) -> bool {
        self.path.as_ref().is_some_and(|path| path.is_within(top))
    }

    /// What was at `from` is at `to` now, or gone.
    pub(super) fn follow(&mut self, from: &RemotePath, to: Option<&RemotePath>) {
        if self.is_within(from) {
            self.path = self.path.take().zip(to).and_then(|(path, to)| path.moved(from, to)?.ok());
        } else if to.is_some_and(|to| self.is_at(to)) {
            self.path = None;
        }
    }
}

impl Locks {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, proxy: ProxyId, token: Token) -> Option<&Lock> {
        self.0.get(&(proxy, token))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (ProxyId, &Lock)> {
        self.0.iter().map(|((proxy, _), lock)| (*proxy, lock))
    }

    pub(super) fn all_mut(&mut self) -> impl Iterator<Item = &mut Lock> {
        self.0.values_mut()
    }

    /// Those of other holders that stand in the way of `wanted`.
    pub(super) fn against(&self, wanted: &Lock) -> impl Iterator<Item = (ProxyId, &Lock)> {
        self.all().filter(|(_, held)| held.excludes(wanted) && held.holder != wanted.holder)
    }

    /// The proxy that has the file at `path` to itself, unless `passes` name its lock or holder.
    pub(super) fn writer_at(&self, path: &RemotePath, passes: &[Token]) -> Option<ProxyId> {
        let is_in_the_way = |lock: &Lock| {
            let is_passed = passes.contains(&lock.token) || passes.contains(&lock.holder);
            lock.mode == LockMode::Exclusive && lock.is_at(path) && !is_passed
        };
        self.all().find(|(_, lock)| is_in_the_way(lock)).map(|(proxy, _)| proxy)
    }

    pub(super) fn is_exclusive(&self, token: Token) -> bool {
        self.0.values().any(|lock| lock.token == token && lock.mode == LockMode::Exclusive)
    }

    pub(super) fn insert(&mut self, proxy: ProxyId, lock: Lock) {
        self.0.insert((proxy, lock.token), lock);
    }

    pub(super) fn remove(&mut self, proxy: ProxyId, token: Token) {
        self.0.remove(&(proxy, token));
    }

    pub(super) fn remove_all(&mut self, proxy: ProxyId) {
        self.0.retain(|(holder, _), _| *holder != proxy);
    }

    pub(super) fn set_path(&mut self, proxy: ProxyId, token: Token, path: Option<RemotePath>) {
        if let Some(lock) = self.0.get_mut(&(proxy, token)) {
            lock.path = path;
        }
    }
}
