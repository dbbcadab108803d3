//! Larder's protocol: the generated gRPC code, and checked forms of what crosses the wire.
//!
//! The `.proto` files are public and versioned. This crate's Rust API is internal.
//!
//! Invariant: a value of a type exported here is valid, whichever side sent it. Code converts from
//! [`wire`] once, at the edge.

mod attributes;
mod change;
mod conflict;
mod counter;
mod error;
mod escape;
mod event;
mod extents;
mod identity;
mod journal;
pub mod limits;
pub mod machine;
mod manifest;
mod owner;
mod path;
mod planted;
pub mod standard;
mod task;
pub mod transport;
mod update;
mod xattrs;

pub use attributes::{Attributes, Entry, Kind, Timestamp, Version};
pub use change::{Action, Change};
pub use conflict::{Conflict, ConflictId, Reason};
pub use counter::Counter;
pub use error::{Errno, Error, Link, Result, required};
pub use escape::{Escaped, sanitize};
pub use event::{Event, EventKind, EventQueue};
pub use extents::{Extent, Extents};
pub use identity::{AttributeStamp, ContentId, FileId, Proposal};
pub use journal::{JournalId, maker_of, name_in_steps, second_of};
pub use machine::since_boot;
pub use manifest::{Chunk, ChunkId, Segment, segment_count, segment_index, segment_range};
pub use owner::Owner;
pub use path::{Name, RemotePath};
pub use planted::Bug;
pub use task::{blocking, joined};
pub use update::AttributeUpdate;
pub use xattrs::{XattrChanges, XattrName, Xattrs};

/// Messages and services of the `larder.v1` package, unchecked.
#[allow(clippy::all, unreachable_pub)]
pub mod wire {
    tonic::include_proto!("larder.v1");
}
