//! Lets a proxy's leases follow a directory that it renames, so that it keeps what it has cached.
//!
//! A callback that overlaps the rename could name either path, and find the holder at the other.
//! Such a rename is *crossed*, and ends the leases as any other change does.

use larder_proto::RemotePath;

use super::{Arbiter, Caller, Running, Ticket};
use crate::{Touch, take_within};

impl Arbiter {
    /// Call it once the rename has applied, and all edits from before that are submitted as notices.
    /// If true, it touches only its source from now on.
    pub fn follow(&mut self, caller: Caller, from: &RemotePath, to: &RemotePath) -> bool {
        let (proxy, is_current) = (caller.proxy, self.is_current(caller));
        let is_it = |running: &&mut Running| {
            running.maker == Some(proxy)
                && running.proceed.is_none()
                && running.touches.iter().map(|touch| &touch.path).eq([from, to])
        };
        let rename = self.running.values_mut().find(is_it);
        let Some(rename) = rename.filter(|it| is_current && !it.is_crossed) else { return false };
        let moved = crate::within(&self.holders, from).filter(|it| it.1.contains(&proxy));
        let moved: Option<Vec<_>> = moved.map(|(path, _)| path.moved(from, to)?.ok()).collect();
        let Some(moved) = moved else { return false };
        rename.touches.pop();
        self.end_leases_within(to);
        self.holdings += moved.len();
        self.holders.extend(moved.into_iter().map(|path| (path, [proxy].into())));
        true
    }

    /// What a running request still touches.
    pub fn touches_of(&self, ticket: Ticket) -> &[Touch] {
        self.running.get(&ticket).map_or(&[], |running| &running.touches)
    }

    pub(super) fn run(&mut self, ticket: Ticket, mut new: Running) {
        for other in self.running.values_mut() {
            other.is_crossed |= other.is_rename_met_by(&new);
            new.is_crossed |= new.is_rename_met_by(other);
        }
        self.running.insert(ticket, new);
    }

    pub(super) fn end_leases_within(&mut self, top: &RemotePath) {
        let ended = take_within(&mut self.holders, top);
        self.holdings -= ended.iter().map(|(_, holders)| holders.len()).sum::<usize>();
    }
}

impl Running {
    fn is_rename_met_by(&self, other: &Self) -> bool {
        let ([from, to], Some(_)) = (&self.touches[..], self.maker) else { return false };
        other.touches.iter().any(|touch| touch.meets(from) || touch.meets(to))
    }
}
