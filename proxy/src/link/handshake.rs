//! What the server says it can do. Machines are upgraded one at a time, so a proxy works without
//! what an older server lacks, and says once what that is.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use larder_proto::sanitize;
use larder_proto::wire::{Capability, PingReply};
use parking_lot::Mutex;

/// Every capability that this proxy uses, and what happens without it.
const USED: [(Capability, &str); 7] = [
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
];
const VERSION_CHARS_MAX: usize = 64;

#[derive(Default)]
pub(super) struct Handshake {
    /// The capabilities that the server lacks; `None` until it has answered.
    lacking: Mutex<Option<Vec<Capability>>>,
    names_a_version: AtomicBool,
}

impl Handshake {
    /// Call it with every heartbeat: a server can be upgraded, or replaced by an older one.
    pub(super) fn hear(&self, address: &str, reply: &PingReply) {
        let (lacking, effects): (Vec<_>, Vec<_>) = USED
            .into_iter()
            .filter(|(used, _)| !reply.capabilities().any(|it| it == *used))
            .unzip();
        self.names_a_version.store(!reply.version.is_empty(), Relaxed);
        let known = self.lacking.lock().replace(lacking.clone());
        if lacking.is_empty() || known == Some(lacking) {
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
        self.lacking.lock().as_ref().is_some_and(|lacking| !lacking.contains(&capability))
    }

    pub(super) fn lacks(&self, capability: Capability) -> bool {
        self.lacking.lock().as_ref().is_some_and(|lacking| lacking.contains(&capability))
    }

    pub(super) fn is_first_release(&self) -> bool {
        !self.names_a_version.load(Relaxed)
    }
}
