//! Reaches a server through the user's own `ssh`, with nothing but a shell on the far side. Internal.
//!
//! A [`Tunnel`] runs `ssh`, has a script there find or install Larder, and then speaks to that
//! *far side* over a [`Pipe`]. Each of a proxy's connections is one stream in the pipe.
//!
//! Invariant: no text of the user's reaches a shell. The far path travels in a [`Request`].

mod pipe;
mod process;
mod start;
mod target;
mod tunnel;

pub use crate::pipe::{Call, Pipe};
pub use crate::process::SshCommand;
pub use crate::target::Target;
pub use crate::tunnel::Tunnel;

/// The first argument that makes the binary a far side. Its number changes with the protocol.
/// With `check` after it, the binary only exits with 0.
pub const FAR_SIDE_COMMAND: &str = "ssh-far-side-1";

/// Opens each stream.
#[derive(Clone, prost::Message)]
pub struct Request {
    /// The directory to reach. Unless it is absolute, it is in the user's home.
    #[prost(bytes = "vec", tag = "1")]
    pub path: Vec<u8>,
    /// How long a server that is started for it outlasts its last client.
    #[prost(uint64, tag = "2")]
    pub linger_ms: u64,
}
