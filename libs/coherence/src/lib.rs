//! What a proxy knows of one export, as a state machine: events in, actions out. Internal.
//!
//! [`Coherence`] holds the lease, the names cached under it, the delegations, and the journal of
//! changes that the server lacks. It has no socket, disk, clock or source of randomness, so the
//! simulator runs the very code that the proxy does. [`Log`] keeps the journal on a [`Disk`].
//!
//! What programs see is the journal's effect laid over the cached names. A question that cannot be
//! answered from those gives a [`Miss`], which says what to fetch or send before asking again.

mod coherence;
mod delegations;
mod entry;
mod flights;
mod journal;
mod judge;
mod landing;
mod log;
mod names;
mod outbox;
mod recall;
mod schedule;
mod spread;
mod times;
mod underway;
mod view;

use larder_leases::{Millis, Scope, Subject};
use larder_proto::{Errno, Error, RemotePath, Timestamp};

pub use self::coherence::{Applied, Coherence};
pub use self::delegations::{Cede, Delegations};
pub use self::entry::{Base, Entry, Keep, Left, Manifest, Operation, Position, Second};
pub use self::flights::Flights;
pub use self::journal::Record;
pub use self::judge::Put;
pub use self::landing::{Fate, Landed, Reply};
pub use self::log::{Disk, Header, Log, Replayed};
pub use self::names::Names;
pub use self::outbox::{Lacking, Outbox};
pub use self::recall::Recall;
pub use self::schedule::{Flight, FlightId, Sent, Stuck, WaitId};
pub use self::underway::Direct;
pub use self::view::{Origin, Seen, Trust};

/// The present on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Of leases.
    pub elapsed: Millis,
    /// Of files.
    pub wall: Timestamp,
}

/// Why a call has no result yet, or none at all.
#[derive(Clone, Debug, PartialEq)]
pub enum Miss {
    /// The call fails, as it would on the server.
    Refused(Error),
    /// Look this path up on the server.
    Entry(RemotePath),
    /// List this directory on the server.
    Listing(RemotePath),
    /// The server has this under that path, until renames are sent. Ask about it there, and use the
    /// answer only through the lease: they may arrive before the question.
    Moved(Subject, RemotePath),
    /// Send the journal entries that this depends on.
    Unsent(Scope),
    /// Ask for a delegation of this directory.
    Delegation(RemotePath),
    /// Only the server can decide about this change.
    Server,
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Errno> for Miss {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno.into())
    }
}

/// The server is there, and will go on refusing new content until somebody does something.
pub fn is_no_room(error: &Error) -> bool {
    matches!(error.errno(), Errno::ENOSPC | Errno::EDQUOT | Errno::EROFS | Errno::EFBIG)
}

/// The entry is still to apply, once there is room or a program on the server has let go.
pub fn is_held_up(error: &Error) -> bool {
    is_no_room(error) || error.is(Errno::EBUSY)
}
