//! The error of every call: an errno and a message.

use std::{fmt, io};

use larder_proto::Errno;

/// The result of a call to a proxy.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed: the errno that a local file would give, and a message that names the path.
///
/// Three errnos have a meaning of their own:
///
/// | Errno | Meaning |
/// |---|---|
/// | `ENOTCONN` | The client cannot reach its proxy. |
/// | `EHOSTUNREACH` | The proxy cannot reach the server. |
/// | `ESTALE` | The version that a session reads is gone for good, or its close came too late: see [`OpenOptions::exclusive`](crate::OpenOptions::exclusive) and [`if_unchanged`](crate::OpenOptions::if_unchanged). |
///
/// It converts to an [`io::Error`] of the same kind, and back without loss.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) larder_proto::Error);

impl Error {
    /// `"ENOENT"` and the like.
    pub fn errno_name(&self) -> &'static str {
        self.0.errno().name()
    }

    /// This machine's number for the errno.
    pub fn raw_os_error(&self) -> i32 {
        self.0.errno().raw_os_error()
    }

    /// The category that [`std::io`] gives the errno.
    pub fn kind(&self) -> io::ErrorKind {
        io::Error::from_raw_os_error(self.raw_os_error()).kind()
    }

    pub(crate) fn new(errno: Errno, message: impl AsRef<str>) -> Self {
        Self(larder_proto::Error::new(errno, message))
    }

    /// A proxy of the first release passes over an owner and extended attributes.
    pub(crate) fn old_proxy() -> Self {
        Self::new(
            Errno::EOPNOTSUPP,
            "the proxy is too old for owners and extended attributes; upgrade it",
        )
    }

    pub(crate) fn protocol(what: &str) -> Self {
        Self(larder_proto::Error::protocol(what))
    }

    pub(crate) fn about(self, subject: impl fmt::Display) -> Self {
        Self(self.0.about(subject))
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.kind(), error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|other: io::Error| Self(other.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn error_survives_a_trip_through_io_error() {
        let error = Error::new(Errno::ESTALE, "a: gone");
        let converted = io::Error::from(error.clone());
        assert_eq!(converted.kind(), io::ErrorKind::StaleNetworkFileHandle);
        assert_eq!(Error::from(converted), error);
    }
}
