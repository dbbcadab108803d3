//! Where the proxy waits for clients: a Unix socket that only its user can open, or TCP.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use larder_access::{Gate, Limits};
use rustix::fs::Mode;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use tonic::service::Routes;

const BACKLOG: i32 = 1024;

pub struct Listener {
    kind: Kind,
    gate: Arc<Gate>,
}

enum Kind {
    Unix(tokio::net::UnixListener, SocketFile),
    Tcp(tokio::net::TcpListener),
}

/// Removes the socket's name when dropped.
struct SocketFile(PathBuf);

impl Listener {
    /// Takes over a socket that a dead proxy left, but not a live one's, and no other file.
    pub fn unix(path: &Path) -> io::Result<Self> {
        let address = SocketAddrUnix::new(path).map_err(|_| {
            io::Error::new(io::ErrorKind::InvalidInput, "a socket's path has at most 107 bytes")
        })?;
        if let Ok(existing) = path.symlink_metadata() {
            let taken = |by| Err(io::Error::new(io::ErrorKind::AddrInUse, by));
            match UnixStream::connect(path) {
                _ if !existing.file_type().is_socket() => {
                    return taken("a file that is not a socket is there");
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    std::fs::remove_file(path)?
                }
                _ => {
                    return taken(
                        "another proxy is listening there; give this one its own --listen",
                    );
                }
            }
        }
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        // Linux gives the name the socket's mode, so there is no moment at which it is open to all.
        rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        net::bind(&socket, &address)?;
        let file = SocketFile(path.to_owned());
        net::listen(&socket, BACKLOG)?;
        let listener = tokio::net::UnixListener::from_std(UnixListener::from(socket))?;
        Ok(Self { kind: Kind::Unix(listener, file), gate: Gate::open(Limits::default()) })
    }

    pub fn tcp(listener: tokio::net::TcpListener, gate: Arc<Gate>) -> Self {
        Self { kind: Kind::Tcp(listener), gate }
    }

    /// For a Unix socket, whose clients need no ticket.
    #[must_use]
    pub fn limited_to(self, limits: Limits) -> Self {
        Self { gate: Gate::open(limits), ..self }
    }

    pub fn gate(&self) -> Arc<Gate> {
        self.gate.clone()
    }

    pub(super) async fn serve(self, routes: Routes) -> larder_proto::Result<()> {
        let Self { kind, gate } = self;
        match kind {
            Kind::Unix(listener, _file) => {
                gate.clone().serve(gate.accept_unix(listener), routes).await
            }
            Kind::Tcp(listener) => {
                gate.clone().serve(gate.accept_tcp(listener, "h2")?, routes).await
            }
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}
