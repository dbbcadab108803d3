//! Tells people whom a call may be waiting for. Nothing is decided by it.

use std::collections::BTreeSet;

use larder_proto::RemotePath;

use super::Arbiter;
use crate::{ProxyId, Scope};

impl Arbiter {
    /// The proxies that owe an answer about `path`, or about what is above or below it.
    pub fn awaited_at(&self, path: &RemotePath) -> BTreeSet<ProxyId> {
        let is_near = |other: &RemotePath| other.is_within(path) || path.is_within(other);
        let tree = Scope::Tree(path.clone());
        // The grant of a delegation has no touches.
        let grants_here = |maker| self.delegations.against(&tree).any(|it| Some(it.proxy) == maker);
        let running = self.running.values().filter(|running| {
            (running.touches.is_empty() && grants_here(running.maker))
                || running.touches.iter().any(|touch| is_near(&touch.path))
        });
        let mut awaited: BTreeSet<_> = running.flat_map(|it| &it.unacknowledged).copied().collect();
        awaited.extend(
            self.delegations.against(&tree).filter(|it| it.is_recalled()).map(|it| it.proxy),
        );
        let recalled = self.owners.iter().filter(|(owned, it)| it.is_recalled && is_near(owned));
        awaited.extend(recalled.map(|(_, owner)| owner.proxy));
        awaited
            .extend(self.attendees.iter().filter(|it| it.1.generation.is_none()).map(|it| *it.0));
        awaited
    }

    /// The proxies that have a lock or an exclusive session on the file.
    pub fn lockers_at(&self, path: &RemotePath) -> BTreeSet<ProxyId> {
        let locks = self.locks.all().filter(|(_, lock)| lock.is_at(path));
        locks.map(|(proxy, _)| proxy).chain(self.holder_against(path, &[])).collect()
    }
}
