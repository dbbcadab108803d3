//! Sizes that both ends of a connection must agree on.

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// `NAME_MAX` of Linux.
pub const NAME_BYTES_MAX: usize = 255;
/// `PATH_MAX` of Linux, less its terminator.
pub const PATH_BYTES_MAX: usize = 4095;
/// Names in a path. Some work grows with the square of this.
pub const PATH_DEPTH_MAX: usize = 1024;
/// 16 TiB, the most that ext4 stores in one file.
pub const FILE_BYTES_MAX: u64 = 1 << 44;
/// The extended attributes of one entry: a little less than ext4 has room for.
pub const XATTR_BYTES_MAX: usize = 4000;
/// Names that a file can be given. A change goes to each, and one callback names them all.
pub const LINKS_MAX: u32 = 1000;
/// A proxy follows a change to so many other names of its file. With more, that is the server's work.
pub const OTHER_NAMES_MAX: usize = 32;
pub const VERSION_BYTES_MAX: usize = 64;

/// Chunking restarts at every multiple of this, so any part of a file can be hashed alone.
pub const SEGMENT_BYTES: u64 = 32 * MIB;
pub const CHUNK_BYTES_MAX: u64 = 512 * KIB;
/// Four times what the smallest regular chunks need.
pub const SEGMENT_CHUNKS_MAX: usize = 4096;
/// A file up to this size arrives whole in the call that opens it.
pub const SMALL_FILE_BYTES: u64 = 4 * MIB;
/// Ranges in one request of an upload. Keeps a message far below gRPC's limit.
pub const UPLOAD_RANGES_MAX: usize = 4096;
/// Chunks by which a session shows what it has seen of a file: those of about 1 GiB.
pub const PROBES_MAX: usize = 8192;
/// The most that one read or write between a client and its proxy carries.
pub const SESSION_IO_BYTES: usize = MIB as usize;
/// So many paths of the greatest length still fit in one message.
pub const REVALIDATE_PATHS_MAX: usize = 512;
/// Ownerships that one change may pass: more than a proxy can hold.
pub const TOKENS_MAX: usize = 1 << 15;
/// A listing ends here at the latest, whatever the server sends.
pub const DIRECTORY_ENTRIES_MAX: usize = 1 << 24;
pub const LEASE_TERM_MAX: std::time::Duration = std::time::Duration::from_secs(86_400);
pub const SITE_BYTES_MAX: usize = 64;
pub const PEERS_AVOIDED_MAX: usize = 32;
/// In each list of a peer's report. Bounds how long it holds the server's directory.
pub const REPORT_KEYS_MAX: usize = 1 << 14;
/// Each may be a descriptor on the server.
pub const BATCH_STEPS_MAX: usize = 256;
/// The unit of holes, and of the storage that a file is said to take.
pub const BLOCK_BYTES: u64 = 4 * KIB;
/// Ranges of data in one answer about holes.
pub const EXTENTS_MAX: usize = 4096;
/// Ranges of one file that can be given storage ahead of their data.
pub const PREALLOCATED_MAX: usize = 1024;
