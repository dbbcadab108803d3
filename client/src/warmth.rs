//! How far the warming of a cache has come.

use larder_proto::wire::WarmReply;

use crate::Error;

/// The state of [`Client::warm`](crate::Client::warm).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warmth {
    /// Files found so far.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// How much of a cache they would take if they shared no content.
    pub space_needed: u64,
    /// Files that were not fetched, because the cache has no room for them.
    pub files_left_out: u64,
    /// Files that are in the cache now.
    pub files_cached: u64,
    /// Content that is in the cache now.
    pub bytes_cached: u64,
    /// Files and directories that could not be read.
    pub failures: u64,
    /// The first of those.
    pub first_failure: Option<Error>,
}

impl Warmth {
    pub(crate) fn from_wire(reply: WarmReply) -> Self {
        Self {
            files: reply.files,
            bytes: reply.bytes,
            space_needed: reply.space_needed,
            files_left_out: reply.files_left_out,
            files_cached: reply.files_cached,
            bytes_cached: reply.bytes_cached,
            failures: reply.failures,
            first_failure: reply.first_failure.map(|error| Error(error.into())),
        }
    }
}
