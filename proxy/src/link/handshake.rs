//! What the server says it can do. Machines are upgraded one at a time, so a proxy works without
//! what an older server lacks, and says once what that is.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use larder_proto::sanitize;
use larder_proto::wire::{Capability, PingReply};
use parking_lot::Mutex;

/// Every capability that any server of this release has, and what happens without it.
const USED: [(Capability, &str); 8] = [
    (Capability::Append, "a close can replace a file that a program on the server is writing"),
    (Capability::FileLocks, "locks do not exclude programs on the server"),
    (
        Capability::JournalMarks,
        "a delayed rename can move another's file, and a delayed change can apply twice",
    ),
    (
        Capability::Identity,
        "open files do not follow renames made elsewhere, every lock excludes other machines, and \
         a lost lock does not cover a database's journal",
    ),
    (Capability::Delegations, "no change is delayed, and `O_EXCL` always costs a round trip"),
    (Capability::LiveFiles, "appends can conflict, and a descriptor does not see later ones"),
    (Capability::Events, "watchers hear of no change"),
    (Capability::Posix, "there are no hard links, FIFOs, sockets, extended attributes or holes"),
];
const VERSION_CHARS_MAX: usize = 64;

#[derive(Default)]
pub(super) struct Handshake {
    /// `None` until the server has answered.
    offered: Mutex<Option<Vec<Capability>>>,
    names_a_version: AtomicBool,
}

impl Handshake {
    /// Call it with every heartbeat: a server can be upgraded, or replaced by an older one.
    pub(super) fn hear(&self, address: &str, reply: &PingReply) {
        let offered: Vec<_> = reply.capabilities().collect();
        let lacking = USED.into_iter().filter(|(used, _)| !offered.contains(used));
        let effects: Vec<_> = lacking.map(|(_, effect)| effect).collect();
        self.names_a_version.store(!reply.version.is_empty(), Relaxed);
        let known = self.offered.lock().replace(offered.clone());
        if effects.is_empty() || known == Some(offered) {
            return;
        }
        let version: String = match reply.version.as_str() {
            "" => "the first release".to_owned(),
            version => version.chars().take(VERSION_CHARS_MAX).collect(),
        };
        tracing::warn!(
            "upgrade the server at {address}: it runs {}, which is older than this proxy. Until then, {}",
            sanitize(&version),
            effects.join("; ")
        );
    }

    pub(super) fn supports(&self, capability: Capability) -> bool {
        self.offered.lock().as_ref().is_some_and(|offered| offered.contains(&capability))
    }

    pub(super) fn lacks(&self, capability: Capability) -> bool {
        self.offered.lock().as_ref().is_some_and(|offered| !offered.contains(&capability))
    }

    pub(super) fn is_first_release(&self) -> bool {
        !self.names_a_version.load(Relaxed)
    }
}
