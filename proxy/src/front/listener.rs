//! Where the proxy waits for clients: a Unix socket that only its user can open, or TCP.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::Mode;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::server::{Router, TcpIncoming};

const BACKLOG: i32 = 1024;

pub struct Listener(Kind);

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
        Ok(Self(Kind::Unix(tokio::net::UnixListener::from_std(UnixListener::from(socket))?, file)))
    }

    pub fn tcp(listener: tokio::net::TcpListener) -> Self {
        Self(Kind::Tcp(listener))
    }

    pub(super) async fn serve(self, server: Router) -> Result<(), tonic::transport::Error> {
        match self.0 {
            Kind::Unix(listener, _file) => {
                server.serve_with_incoming(UnixListenerStream::new(listener)).await
            }
            Kind::Tcp(listener) => {
                server
                    .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
                    .await
            }
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}
