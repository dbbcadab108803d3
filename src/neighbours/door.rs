//! A socket in a server's state folder, through which the server's own user needs no ticket.
//!
//! A caller says one byte for its errand, and then a path after its 16-bit length. The server answers
//! with 1 if it agrees. After a join, gRPC follows.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use larder_access::{Client, Connection, Gate, Rights, STATE_FORMAT};
use larder_proto::RemotePath;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::OnDemand;

const JOIN: u8 = 0;
const END_IF_UNUSED: u8 = 1;
const END: u8 = 2;
/// What the log has in place of a ticket's name. No ticket can have it.
const CLIENT_NAME: &str = "(ssh)";
const CALLERS_MAX: usize = 64;
const TOPS_MAX: usize = 1024;
const ERRAND_TIME_MAX: Duration = Duration::from_secs(30);

pub(super) struct Door {
    listener: UnixListener,
    socket: Socket,
    gate: Arc<Gate>,
    /// Of a server that callers may end.
    on_demand: Option<OnDemand>,
    clients: Mutex<HashMap<RemotePath, Arc<Client>>>,
}

/// A socket's path has at most 107 bytes, so it goes through a descriptor of its folder.
struct Socket {
    path: PathBuf,
    _folder: File,
}

/// A connection to the server, on which `top` is the root.
pub(crate) async fn join(state_dir: &Path, top: &RemotePath) -> io::Result<UnixStream> {
    knock(state_dir, JOIN, top).await?.ok_or_else(|| io::ErrorKind::ConnectionRefused.into())
}

pub(super) async fn ask_to_end(state_dir: &Path, even_if_used: bool) -> io::Result<bool> {
    let errand = if even_if_used { END } else { END_IF_UNUSED };
    Ok(knock(state_dir, errand, &RemotePath::root()).await?.is_some())
}

pub(super) fn is_own(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == rustix::process::geteuid().as_raw())
}

async fn knock(state_dir: &Path, errand: u8, path: &RemotePath) -> io::Result<Option<UnixStream>> {
    let socket = Socket::in_folder(state_dir)?;
    let mut stream = UnixStream::connect(&socket.path).await?;
    if !is_own(&stream) {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let length = path.as_bytes().len() as u16;
    stream.write_all(&[&[errand][..], &length.to_be_bytes(), path.as_bytes()].concat()).await?;
    let agrees = timeout(ERRAND_TIME_MAX, stream.read_u8()).await?? == 1;
    Ok(agrees.then_some(stream))
}

impl Door {
    pub(super) fn open(
        state_dir: &Path,
        gate: &Arc<Gate>,
        on_demand: Option<OnDemand>,
    ) -> io::Result<Self> {
        let socket = Socket::in_folder(state_dir)?;
        let _ = std::fs::remove_file(&socket.path);
        let listener = UnixListener::bind(&socket.path)?;
        Ok(Self { listener, socket, gate: gate.clone(), on_demand, clients: Mutex::default() })
    }

    pub(super) fn connections(self) -> impl Stream<Item = Connection> + Send {
        let callers = stream::unfold(Arc::new(self), async |door| {
            let accepted = door.listener.accept().await;
            if accepted.is_err() {
                tokio::time::sleep(super::presence::PAUSE).await;
            }
            Some(((door.clone(), accepted), door))
        });
        let answers = callers.map(|(door, accepted)| async move {
            timeout(ERRAND_TIME_MAX, door.answer(accepted.ok()?.0)).await.ok()?.ok()?
        });
        answers.buffer_unordered(CALLERS_MAX).filter_map(std::future::ready)
    }

    async fn answer(&self, mut stream: UnixStream) -> io::Result<Option<Connection>> {
        if !is_own(&stream) {
            return Ok(None);
        }
        let errand = stream.read_u8().await?;
        let mut path = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut path).await?;
        if errand == JOIN {
            let top = RemotePath::from_wire(path.into()).map_err(io::Error::other)?;
            // Counted from here on, so that the server does not end for being unused.
            let mut connection = self.gate.vouch_for(stream, self.client(top));
            connection.write_u8(1).await?;
            return Ok(Some(connection));
        }
        let may_end =
            |server: &&OnDemand| errand == END || (errand == END_IF_UNUSED && !server.is_used());
        let ending = self.on_demand.as_ref().filter(may_end);
        stream.write_u8(ending.is_some().into()).await?;
        if let Some(server) = ending {
            server.end("to make room for another server");
        }
        Ok(None)
    }

    fn client(&self, top: RemotePath) -> Arc<Client> {
        let mut clients = self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        if clients.len() >= TOPS_MAX {
            clients.retain(|_, client| Arc::strong_count(client) > 1);
        }
        let rights = Rights { sets_owners: true, top: top.clone(), ..Rights::default() };
        let new = || Client::new(CLIENT_NAME.to_owned(), rights, self.gate.limits());
        clients.entry(top).or_insert_with(new).clone()
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.socket.path);
    }
}

impl Socket {
    fn in_folder(state_dir: &Path) -> io::Result<Self> {
        let folder = File::open(STATE_FORMAT.inside(state_dir))?;
        Ok(Self {
            path: format!("/proc/self/fd/{}/door", folder.as_raw_fd()).into(),
            _folder: folder,
        })
    }
}
