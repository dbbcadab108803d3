//! What the proxy says about a name, and what that can leave open.

use std::time::Duration;

use larder_proto::Attributes;

use super::InodeId;

/// Orders questions to the proxy against callbacks and this mount's own changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct Tick(pub(super) u64);

/// What the proxy has said about a name.
#[derive(Clone)]
pub(crate) struct Answer {
    pub found: Option<Attributes>,
    /// For how long it holds unless a callback comes.
    pub ttl: Duration,
    pub asked: Tick,
    pub home: u32,
}

/// What has to be found out before a name can be given its inode.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Question {
    /// The file is known under another name. Has it moved, or has it both?
    IsStillAtItsPlace(InodeId),
    /// The name leads elsewhere, but this mount has changes for the file that had it. Unless that has
    /// moved, they will be published there, so it keeps the name.
    HasMoved(InodeId),
    /// The file is open with other content. Is that about to change?
    IsCatchingUp(InodeId),
    /// The file has been moved here since the answer was asked for.
    AskAgain,
}
