//! Speaks FUSE with the kernel. It holds no policy about files.
//!
//! [`request`] and [`reply`] are the codec, [`device`] is the connection, [`session`] reads the
//! calls, [`dispatch`] hands each to the [`Vfs`](crate::vfs::Vfs), and [`patience`] ends those whose
//! programs are told to stop.

mod device;
mod dispatch;
mod mounting;
mod patience;
mod reply;
mod request;
mod session;

pub(crate) use self::device::Device;
pub(crate) use self::mounting::mount;
pub(crate) use self::session::serve;
