//! Change events.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Bytes;
use larder_proto::{EventKind as Kind, RemotePath, wire};
use tokio::sync::mpsc;
use tonic::Streaming;

use crate::{Error, Result, connection::Connection};

/// The changes at and below one path, by whoever makes them. Dropping it ends the watch.
///
/// A reader that falls far behind gets [`EventKind::Rescan`] in place of what it has missed.
#[derive(Debug)]
pub struct Watch {
    events: mpsc::Receiver<Result<Event>>,
}

/// One change. What is opened or listed after it has arrived is at least as new.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event(larder_proto::Event);

/// What has happened to an [`Event`]'s path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// It has appeared, also by a rename from outside the watched path.
    Created,
    /// Its content, mode or times have changed.
    Changed,
    /// It has gone, also by a rename to outside the watched path.
    Removed,
    /// It has moved to [`Event::to`], with all that is below it.
    Renamed,
    /// Changes at or below it may have gone unreported. Look at it afresh.
    Rescan,
}

impl Watch {
    /// Waits for the next event. An error ends the watch. Cancelling the call loses nothing.
    pub async fn next_event(&mut self) -> Result<Event> {
        self.events.recv().await.unwrap_or_else(|| Err(ended()))
    }

    pub(crate) async fn start(connection: Connection, path: Bytes) -> Result<Self> {
        let reply = connection.proxy().watch(wire::WatchRequest { path }).await;
        let stream = reply.map_err(|status| connection.error(&status))?.into_inner();
        let (deliver, events) = mpsc::channel(1);
        tokio::spawn(async move {
            tokio::select! {
                () = deliver.closed() => {}
                error = receive(&connection, stream, &deliver) => drop(deliver.send(Err(error)).await),
            }
        });
        Ok(Self { events })
    }
}

/// Reads on while nobody listens, since an unread stream would stall the connection's other calls.
async fn receive(
    connection: &Connection,
    mut stream: Streaming<wire::Events>,
    deliver: &mpsc::Sender<Result<Event>>,
) -> Error {
    let queue = larder_proto::EventQueue::new(RemotePath::root());
    let fill = async {
        while let Some(sent) = stream.message().await.map_err(|status| connection.error(&status))? {
            for event in sent.events {
                queue.push(event.try_into().map_err(Error)?);
            }
        }
        Ok(())
    };
    let empty = async {
        loop {
            for event in queue.take().await {
                let _ = deliver.send(Ok(Event(event))).await;
            }
        }
    };
    tokio::select! {
        biased;
        () = empty => ended(),
        filled = fill => filled.err().unwrap_or_else(ended),
    }
}

fn ended() -> Error {
    Error::new(larder_proto::Errno::ENOTCONN, "the proxy has ended the watch")
}

impl Event {
    /// What has happened.
    pub fn kind(&self) -> EventKind {
        match self.0.kind {
            Kind::Created => EventKind::Created,
            Kind::Written | Kind::Restamped => EventKind::Changed,
            Kind::Removed => EventKind::Removed,
            Kind::RenamedTo(_) => EventKind::Renamed,
            Kind::Rescan => EventKind::Rescan,
        }
    }

    /// Relative to the export, and with no symlink on the way. The root is the empty path.
    pub fn path(&self) -> &Path {
        as_path(&self.0.path)
    }

    /// The new path, for [`EventKind::Renamed`].
    pub fn to(&self) -> Option<&Path> {
        self.0.paths().nth(1).map(as_path)
    }

    /// Whether it is about a directory.
    pub fn is_dir(&self) -> bool {
        self.0.is_directory
    }
}

fn as_path(path: &RemotePath) -> &Path {
    Path::new(OsStr::from_bytes(path.as_bytes()))
}
