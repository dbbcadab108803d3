//! The flags of an open.

use bytes::Bytes;
use larder_proto::wire::session_request::Open;

/// How [`Client::open_with`](crate::Client::open_with) opens a file, as [`std::fs::OpenOptions`].
///
/// Creating and truncating are writes like any other: others see them only after the close.
#[derive(Clone, Debug, Default)]
pub struct OpenOptions(Open);

impl OpenOptions {
    /// Options with every flag off.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows reading.
    pub fn read(&mut self, read: bool) -> &mut Self {
        self.0.read = read;
        self
    }

    /// Allows writing.
    pub fn write(&mut self, write: bool) -> &mut Self {
        self.0.write = write;
        self
    }

    /// Allows writing, and sends every write to the end of the session's copy.
    pub fn append(&mut self, append: bool) -> &mut Self {
        self.0.append = append;
        self
    }

    /// Starts from an empty copy. Needs write access.
    pub fn truncate(&mut self, truncate: bool) -> &mut Self {
        self.0.truncate = truncate;
        self
    }

    /// Creates the file if it is absent. Needs write access.
    pub fn create(&mut self, create: bool) -> &mut Self {
        self.0.create = create;
        self
    }

    /// Creates the file, and fails with `EEXIST` if it exists. Needs write access.
    pub fn create_new(&mut self, create_new: bool) -> &mut Self {
        self.0.create_new = create_new;
        self
    }

    /// Makes the session the file's only writer until it ends. Needs write access.
    ///
    /// The open waits its turn behind other exclusive sessions, this client's own included, and
    /// starts from their result. Drop its future to give up. Readers do not wait. If the proxy
    /// loses ownership meanwhile, by being cut off, the close fails with `ESTALE`.
    pub fn exclusive(&mut self, exclusive: bool) -> &mut Self {
        self.0.exclusive = exclusive;
        self
    }

    /// Makes the close fail with `ESTALE` if the file has changed since the open. The session
    /// then stays open, with its writes. Needs write access.
    pub fn if_unchanged(&mut self, if_unchanged: bool) -> &mut Self {
        self.0.if_unchanged = if_unchanged;
        self
    }

    /// The permission bits of a file that the session creates. The default is 0644.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.0.mode = Some(mode);
        self
    }

    pub(crate) fn request(&self, path: Bytes) -> Open {
        Open {
            path,
            write: self.0.write || self.0.append,
            report_waiting: self.0.exclusive,
            ..self.0.clone()
        }
    }
}
