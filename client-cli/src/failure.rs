//! The error of a command, whether it arose here or at the proxy.

use std::{fmt, io, os::unix::ffi::OsStrExt, path::Path};

use larder_proto::{Errno, Escaped};

pub(crate) type Result<T> = std::result::Result<T, Failure>;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Failure {
    errno_name: &'static str,
    /// One line, without control characters.
    message: String,
    pub(crate) reach: Reach,
}

/// How much of a command a failure spoils.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    OnePath,
    /// Every other path would fail in the same way.
    Everything,
    /// The arguments make no sense together.
    Misuse,
    /// Whoever reads the output has seen enough, as `head` does. Not an error.
    OutputClosed,
    /// A signal ended the command, and the exit code says which.
    Stopped {
        signal: u8,
    },
}

impl Failure {
    pub(crate) fn new(errno: Errno, message: impl AsRef<str>) -> Self {
        larder_proto::Error::new(errno, message).into()
    }

    pub(crate) fn invalid(message: impl AsRef<str>) -> Self {
        Self::new(Errno::EINVAL, message)
    }

    pub(crate) fn misuse(message: &str) -> Self {
        Self { reach: Reach::Misuse, ..Self::invalid(message) }
    }

    pub(crate) fn at(path: &Path, errno: Errno, cause: &str) -> Self {
        Self::new(errno, format!("{}: {cause}", shown(path)))
    }

    pub(crate) fn needs_recursive(path: &Path) -> Self {
        Self::at(path, Errno::EISDIR, "is a directory; add -r to include all that it holds")
    }

    pub(crate) fn not_replaced_by_directory(path: &Path) -> Self {
        Self::at(path, Errno::ENOTDIR, "a file or symlink is in the way of a directory; remove it")
    }

    /// A failure on this machine's `path`.
    pub(crate) fn local(path: &Path, error: io::Error) -> Self {
        larder_proto::Error::from(error).about(shown(path)).into()
    }

    /// Puts the path in front of the message.
    pub(crate) fn about(self, path: &Path) -> Self {
        Self { message: format!("{}: {}", shown(path), self.message), ..self }
    }

    /// Other failures name their path themselves.
    pub(crate) fn named_if_stopped(self, path: &Path) -> Self {
        if matches!(self.reach, Reach::Stopped { .. }) { self.about(path) } else { self }
    }

    pub(crate) fn followed_by(self, more: impl fmt::Display) -> Self {
        Self { message: format!("{}; {more}", self.message), ..self }
    }

    pub(crate) fn is(&self, errno: Errno) -> bool {
        self.errno_name == errno.name()
    }

    pub(crate) fn errno_name(&self) -> &'static str {
        self.errno_name
    }
}

/// A path as it is safe to show.
pub(crate) fn shown(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_bytes())
}

impl From<larder_proto::Error> for Failure {
    fn from(error: larder_proto::Error) -> Self {
        Self { errno_name: error.errno().name(), message: error.to_string(), reach: Reach::OnePath }
    }
}

impl From<larder_client::Error> for Failure {
    fn from(error: larder_client::Error) -> Self {
        let reach = match error.kind() {
            io::ErrorKind::NotConnected | io::ErrorKind::HostUnreachable => Reach::Everything,
            _ => Reach::OnePath,
        };
        Self { errno_name: error.errno_name(), message: error.to_string(), reach }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
