//! The server's lock on one file, which stands for those of all its users.

use std::collections::BTreeMap;

use larder_leases::LockMode;

use super::is_open_elsewhere;
use super::lockable::Lockable;
use crate::store::LockWish;

/// An inode that a publish has replaced.
pub(super) struct Former {
    pub inode: Lockable,
    /// It may be a file of the export under another name, and must then not stay locked for good.
    pub may_have_name: bool,
}

pub(super) struct Held {
    /// By the id of their guards. The inodes are locked in the strongest of their modes.
    users: BTreeMap<u64, User>,
    pub current: Option<Lockable>,
    pub formers: Vec<Former>,
}

#[derive(Clone, Copy)]
pub(super) struct User {
    pub wish: LockWish,
    pub is_reservation: bool,
}

impl Held {
    pub(super) fn new(id: u64, user: User, current: Option<Lockable>) -> Self {
        Self { users: [(id, user)].into(), current, formers: Vec::new() }
    }

    pub(super) fn mode(&self) -> Option<LockMode> {
        self.users.values().map(|user| user.wish.mode).max()
    }

    /// False if another user's lock or a program's is in the way.
    pub(super) fn admit(&mut self, id: u64, user: User) -> bool {
        let wish = user.wish;
        let excludes = |other: &User| {
            !other.is_reservation
                && other.wish.holder != wish.holder
                && other.wish.mode.max(wish.mode) == LockMode::Exclusive
        };
        if self.users.values().any(excludes) {
            return false;
        }
        if Some(wish.mode) > self.mode() {
            let is_alone = self.formers.iter().all(|former| former.inode.try_lock(wish.mode));
            if !is_alone || !self.current.as_mut().is_none_or(Lockable::upgrade) {
                self.share_formers();
                return false;
            }
        }
        self.users.insert(id, user);
        true
    }

    pub(super) fn reservations(&self) -> Vec<u64> {
        self.users.iter().filter(|(_, user)| user.is_reservation).map(|(id, _)| *id).collect()
    }

    pub(super) fn has_user(&self, id: u64) -> bool {
        self.users.contains_key(&id)
    }

    /// Returns whether any user is left.
    pub(super) fn dismiss(&mut self, id: u64) -> bool {
        let before = self.mode();
        self.users.remove(&id);
        if (before, self.mode()) == (Some(LockMode::Exclusive), Some(LockMode::Shared)) {
            self.share_formers();
            if let Some(current) = &mut self.current {
                current.downgrade();
            }
        }
        !self.users.is_empty()
    }

    fn share_formers(&self) {
        for former in &self.formers {
            former.inode.try_lock(LockMode::Shared);
        }
    }
}

pub(super) fn drop_unused(formers: &mut Vec<Former>) {
    formers.retain(|former| is_open_elsewhere(&former.inode.file) != Some(false));
}
