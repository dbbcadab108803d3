//! The one error that crosses the wire: an errno, a message for people, and perhaps a symlink.

use std::{fmt, io};

use bytes::Bytes;
use prost::Message;
use tonic::{Code, Status, metadata::MetadataValue};

use crate::limits::PATH_BYTES_MAX;
use crate::{RemotePath, escape::sanitize, wire};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    errno: Errno,
    message: String,
    link: Option<Box<Link>>,
}

/// A symlink that the server met and left for the proxy to follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub path: RemotePath,
    pub target: Bytes,
}

impl Error {
    /// Not the status's details: gRPC libraries take those for a `google.rpc.Status`.
    pub const METADATA_KEY: &str = "larder-error-bin";

    pub fn new(errno: Errno, message: impl AsRef<str>) -> Self {
        Self { errno, message: sanitize(message.as_ref()), link: None }
    }

    /// The other side sent something that the protocol does not allow.
    pub fn protocol(what: impl fmt::Display) -> Self {
        Self::new(Errno::EPROTO, format!("protocol error: {what}"))
    }

    pub fn at_link(link: Link) -> Self {
        let message = format!("{} is a symlink", link.path);
        Self { link: Some(Box::new(link)), ..Self::new(Errno::ELOOP, message) }
    }

    /// Puts the path, or whatever else failed, in front of the message.
    #[must_use]
    pub fn about(mut self, subject: impl fmt::Display) -> Self {
        self.message = sanitize(&format!("{subject}: {}", self.message));
        self
    }

    pub fn errno(&self) -> Errno {
        self.errno
    }

    pub fn is(&self, errno: Errno) -> bool {
        self.errno == errno
    }

    pub fn link(&self) -> Option<&Link> {
        self.link.as_deref()
    }

    /// The error that a Larder daemon put in `status`. `None` if the transport failed instead.
    pub fn from_status(status: &Status) -> Option<Self> {
        let sent = status.metadata().get_bin(Self::METADATA_KEY).and_then(|it| it.to_bytes().ok());
        match wire::Error::decode(sent.unwrap_or_default()) {
            Ok(error) if error.errno != 0 => Some(error.into()),
            _ => match status.code() {
                Code::Unimplemented => Some(Self::new(
                    Errno::EOPNOTSUPP,
                    "the other side does not know this call; check its address and its version",
                )),
                Code::OutOfRange => Some(Self::protocol(status.message())),
                _ => None,
            },
        }
    }
}

/// Unwraps a field that proto3 makes optional and the protocol does not.
pub fn required<T>(field: Option<T>, name: &str) -> Result<T> {
    field.ok_or_else(|| Error::protocol(format_args!("missing {name}")))
}

macro_rules! errnos {
    ($($name:ident = $number:literal, $os:ident, $code:ident, $text:literal;)*) => {
        /// The error numbers of the protocol.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Errno { $($name = $number,)* }

        impl Errno {
            /// `"ENOENT"` and the like.
            pub fn name(self) -> &'static str {
                match self { $(Self::$name => stringify!($name),)* }
            }

            /// This machine's number for the error.
            pub fn raw_os_error(self) -> i32 {
                match self { $(Self::$name => rustix::io::Errno::$os.raw_os_error(),)* }
            }

            fn from_os(errno: rustix::io::Errno) -> Option<Self> {
                match errno { $(rustix::io::Errno::$os => Some(Self::$name),)* _ => None }
            }

            fn from_wire(number: i32) -> Self {
                match number { $($number => Self::$name,)* _ => Self::EIO }
            }

            fn code(self) -> Code {
                match self { $(Self::$name => Code::$code,)* }
            }

            fn text(self) -> &'static str {
                match self { $(Self::$name => $text,)* }
            }
        }
    };
}

errnos! {
    EPERM = 1, PERM, PermissionDenied, "operation not permitted";
    ENOENT = 2, NOENT, NotFound, "no such file or directory";
    EINTR = 4, INTR, Aborted, "interrupted";
    EIO = 5, IO, Internal, "input/output error";
    ENXIO = 6, NXIO, OutOfRange, "no such device or address";
    E2BIG = 7, TOOBIG, ResourceExhausted, "too large";
    EBADF = 9, BADF, FailedPrecondition, "bad file descriptor";
    EAGAIN = 11, AGAIN, Aborted, "resource temporarily unavailable";
    EACCES = 13, ACCESS, PermissionDenied, "permission denied";
    EBUSY = 16, BUSY, Aborted, "resource busy";
    EEXIST = 17, EXIST, AlreadyExists, "file exists";
    EXDEV = 18, XDEV, FailedPrecondition, "not on the same file system";
    ENOTDIR = 20, NOTDIR, FailedPrecondition, "not a directory";
    EISDIR = 21, ISDIR, FailedPrecondition, "is a directory";
    EINVAL = 22, INVAL, InvalidArgument, "invalid argument";
    EMFILE = 24, MFILE, ResourceExhausted, "too many open files";
    ETXTBSY = 26, TXTBSY, FailedPrecondition, "the file is a running program";
    EFBIG = 27, FBIG, ResourceExhausted, "file too large";
    ENOSPC = 28, NOSPC, ResourceExhausted, "no space left on device";
    EROFS = 30, ROFS, PermissionDenied, "read-only file system";
    EMLINK = 31, MLINK, ResourceExhausted, "too many links";
    EPIPE = 32, PIPE, Aborted, "broken pipe";
    EDEADLK = 35, DEADLK, Aborted, "waiting for this lock would deadlock";
    ENAMETOOLONG = 36, NAMETOOLONG, InvalidArgument, "file name too long";
    ENOLCK = 37, NOLCK, ResourceExhausted, "too many locks";
    ENOTEMPTY = 39, NOTEMPTY, FailedPrecondition, "directory not empty";
    ELOOP = 40, LOOP, FailedPrecondition, "too many levels of symbolic links";
    ENODATA = 61, NODATA, NotFound, "no such attribute";
    EPROTO = 71, PROTO, InvalidArgument, "protocol error";
    EREMCHG = 78, REMCHG, Aborted, "the file has been moved, replaced or removed";
    EOPNOTSUPP = 95, OPNOTSUPP, Unimplemented, "operation not supported";
    ENOTCONN = 107, NOTCONN, Unavailable, "not connected";
    ETIMEDOUT = 110, TIMEDOUT, DeadlineExceeded, "timed out";
    EHOSTUNREACH = 113, HOSTUNREACH, Unavailable, "server unreachable";
    ESTALE = 116, STALE, Aborted, "this version of the file is gone; open it again";
    EDQUOT = 122, DQUOT, ResourceExhausted, "disk quota exceeded";
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::new(errno, errno.text())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match rustix::io::Errno::from_io_error(&error).and_then(Errno::from_os) {
            Some(errno) => errno.into(),
            None => Self::new(Errno::EIO, error.to_string()),
        }
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

impl From<wire::Error> for Error {
    fn from(mut error: wire::Error) -> Self {
        // Two paths of the greatest length, and their cause.
        keep_the_end(&mut error.message, 3 * PATH_BYTES_MAX);
        let link = error.link.filter(|link| link.target.len() <= PATH_BYTES_MAX).and_then(|link| {
            let path = RemotePath::from_wire(link.path).ok()?;
            Some(Box::new(Link { path, target: link.target }))
        });
        Self { link, ..Self::new(Errno::from_wire(error.errno), error.message) }
    }
}

/// The cause is at the end of a message.
fn keep_the_end(message: &mut String, bytes: usize) {
    if let Some(excess @ 1..) = message.len().checked_sub(bytes) {
        message.replace_range(..message.ceil_char_boundary(excess), "...");
    }
}

impl From<Error> for wire::Error {
    fn from(error: Error) -> Self {
        let link =
            error.link.map(|link| wire::Link { path: link.path.to_bytes(), target: link.target });
        Self { errno: error.errno as i32, message: error.message, link }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        // A status travels in HTTP/2 headers, which peers cap at 16 KiB.
        const MESSAGE_BYTES_MAX: usize = 1024;
        let errno = error.errno;
        let mut error = wire::Error::from(error);
        keep_the_end(&mut error.message, MESSAGE_BYTES_MAX);

        let summary = if error.message.is_ascii() { &error.message } else { errno.text() };
        let mut status = Status::new(errno.code(), summary);
        status
            .metadata_mut()
            .insert_bin(Error::METADATA_KEY, MetadataValue::from_bytes(&error.encode_to_vec()));
        status
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_errno_of_the_protocol_has_its_name_and_number() {
        let known: Vec<_> = (1..200).filter_map(|n| wire::Errno::try_from(n).ok()).collect();
        assert_eq!(known.len(), 36);
        for errno in known {
            let ours = Errno::from_wire(errno as i32);
            assert_eq!(format!("ERRNO_{}", ours.name()), errno.as_str_name());
        }
    }

    #[test]
    fn error_survives_a_status() {
        let path = RemotePath::parse(b"a/b").unwrap();
        let error = Error::at_link(Link { path, target: "../c".into() });
        assert_eq!(Error::from_status(&error.clone().into()), Some(error));
        assert_eq!(Error::from_status(&Status::unavailable("refused")), None);
    }

    #[test]
    fn message_from_the_wire_cannot_drive_a_terminal() {
        let sent = wire::Error { errno: 2, message: "a\x1b[2J\nb".into(), link: None };
        assert_eq!(Error::from(sent).to_string(), "a\\x1b[2J\\nb");
    }
}
