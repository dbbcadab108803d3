//! Calls on paths.

use std::io::ErrorKind::{HostUnreachable, NotConnected, NotFound};
use std::{os::unix::ffi::OsStrExt, path::Path};

use bytes::Bytes;
use larder_access::Purpose;
use larder_proto::wire::{self, change, change::Action};
use larder_proto::{Errno, Escaped, limits::PATH_BYTES_MAX};
use tokio::io::AsyncWriteExt;

use crate::Status;
use crate::{Address, AttributeUpdate, Error, File, Metadata, OpenOptions, ReadDir, Result, Stats};
use crate::{Conflict, ConflictReader, Sharing, SyncOptions, SyncReport, Ticket, Warmth};
use crate::{connection::Connection, session::Session};

const DIRECTORY_MODE: u32 = 0o755;

/// A connection to a proxy. Clones share it, and any number of calls may run at once.
///
/// Paths are relative to the export; a leading `/` is allowed. Their bytes are kept exactly.
/// If the proxy restarts, open files fail with `ENOTCONN` and new calls connect again.
#[derive(Clone, Debug)]
pub struct Client {
    connection: Connection,
}

impl Client {
    /// Connects to the proxy at `address`. Must run inside a Tokio runtime.
    ///
    /// On the default socket, a proxy that another user runs (root aside) is refused.
    /// Over TCP, a proxy that this user runs on this machine is reached with its own ticket; any
    /// other must be `--insecure`, or needs [`connect_with_ticket`](Self::connect_with_ticket).
    pub async fn connect(address: &Address) -> Result<Self> {
        let ticket = match address.clone() {
            Address::Tcp(address) => {
                let find = move || Ok(larder_access::local::find(Purpose::Proxy, Some(&address)));
                let found = larder_proto::blocking(find).await.map_err(Error)?;
                found.into_iter().find(|local| local.is_running).map(|local| Ticket(local.ticket))
            }
            Address::Unix(_) => None,
        };
        match ticket {
            Some(ticket) => Self::connect_with_ticket(address, &ticket).await,
            None => Ok(Self { connection: Connection::open(address, None).await? }),
        }
    }

    /// Connects over TLS to the proxy that `ticket` names, at [`Ticket::address`] or another.
    ///
    /// Fails with `EACCES` if the ticket has been revoked. A Unix socket takes no ticket.
    pub async fn connect_with_ticket(address: &Address, ticket: &Ticket) -> Result<Self> {
        let client = Self { connection: Connection::open(address, Some(ticket)).await? };
        // The proxy cuts a connection on which no ticket is shown.
        client.stats().await?;
        Ok(client)
    }

    /// Opens a file for reading.
    pub async fn open(&self, path: impl AsRef<Path>) -> Result<File> {
        self.open_with(path, OpenOptions::new().read(true)).await
    }

    /// Opens an empty private copy for writing. Closing it creates or replaces the file.
    pub async fn create(&self, path: impl AsRef<Path>) -> Result<File> {
        self.open_with(path, OpenOptions::new().write(true).create(true).truncate(true)).await
    }

    /// Opens a file as `options` say.
    pub async fn open_with(&self, path: impl AsRef<Path>, options: &OpenOptions) -> Result<File> {
        self.open_reporting(path, options, |_| ()).await
    }

    /// Like [`open_with`](Self::open_with). While an [exclusive](OpenOptions::exclusive) open waits,
    /// `on_wait` is given the name of the proxy that owns the file, with control characters escaped.
    pub async fn open_reporting(
        &self,
        path: impl AsRef<Path>,
        options: &OpenOptions,
        on_wait: impl FnMut(&str),
    ) -> Result<File> {
        let open = options.request(path_bytes(path)?);
        let (session, metadata) = Session::open(&self.connection, open.clone(), on_wait).await?;
        Ok(File::new(session, open, metadata))
    }

    /// Reads the whole of a file.
    pub async fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        let mut file = self.open(path).await?;
        let mut content = Vec::new();
        while let Some(block) = file.read_bytes().await? {
            content.extend_from_slice(&block);
        }
        file.close().await?;
        Ok(content)
    }

    /// Creates or replaces a file with `content`, all at once.
    pub async fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Result<()> {
        let mut file = self.create(path).await?;
        file.write_all(content.as_ref()).await?;
        file.close().await
    }

    /// Describes what `path` leads to, following symlinks.
    pub async fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.stat(path_bytes(path)?, true).await
    }

    /// Describes `path` itself, even if it is a symlink.
    pub async fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.stat(path_bytes(path)?, false).await
    }

    /// Lists a directory, a page at a time.
    pub async fn read_dir(&self, path: impl AsRef<Path>) -> Result<ReadDir> {
        ReadDir::start(self.connection.clone(), path_bytes(path)?).await
    }

    /// Reports every change at or below `path` from the moment that this returns, by whoever makes it.
    pub async fn watch(&self, path: impl AsRef<Path>) -> Result<crate::Watch> {
        crate::Watch::start(self.connection.clone(), path_bytes(path)?).await
    }

    /// Creates a directory with mode 0755.
    pub async fn create_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        self.create_dir_with_mode(path, DIRECTORY_MODE).await
    }

    /// Creates a directory with the given permission bits.
    pub async fn create_dir_with_mode(&self, path: impl AsRef<Path>, mode: u32) -> Result<()> {
        self.apply(path, Action::MakeDirectory(change::MakeDirectory { mode, owner: None })).await
    }

    /// Creates a directory and any parents that it lacks. Succeeds if it exists.
    pub async fn create_dir_all(&self, path: impl AsRef<Path>) -> Result<()> {
        let mut missing = Vec::new();
        for directory in path.as_ref().ancestors() {
            match self.ensure_dir(directory).await {
                Ok(()) => break,
                Err(error) if error.kind() == NotFound => missing.push(directory),
                Err(error) => return Err(error),
            }
        }
        for directory in missing.into_iter().rev() {
            self.ensure_dir(directory).await?;
        }
        Ok(())
    }

    /// Removes a file or a symlink. Sessions that have it open keep their version.
    pub async fn remove_file(&self, path: impl AsRef<Path>) -> Result<()> {
        self.apply(path, Action::RemoveFile(change::RemoveFile {})).await
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        self.apply(path, Action::RemoveDirectory(change::RemoveDirectory {})).await
    }

    /// Renames `from`, replacing `to` as rename(2) does.
    pub async fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let rename = change::Rename { to: path_bytes(to)?, no_replace: false };
        self.apply(from, Action::Rename(rename)).await
    }

    /// Creates the symlink `link`, whose text is `target`.
    pub async fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> Result<()> {
        let target = path_bytes(target)?;
        self.apply(link, Action::MakeSymlink(change::MakeSymlink { target, owner: None })).await
    }

    /// Gives the file or symlink `original` the further name `link`, on the same server.
    pub async fn hard_link(
        &self,
        original: impl AsRef<Path>,
        link: impl AsRef<Path>,
    ) -> Result<()> {
        self.apply(original, Action::MakeLink(change::MakeLink { to: path_bytes(link)? })).await
    }

    /// Swaps two entries in one step, as `RENAME_EXCHANGE` does. Both must exist.
    pub async fn exchange(&self, a: impl AsRef<Path>, b: impl AsRef<Path>) -> Result<()> {
        self.apply(a, Action::Exchange(change::Exchange { other: path_bytes(b)? })).await
    }

    /// Creates a FIFO, which programs on one mount can talk through.
    pub async fn create_fifo(&self, path: impl AsRef<Path>, mode: u32) -> Result<()> {
        let node = change::MakeNode { kind: wire::Kind::Fifo.into(), mode, owner: None };
        self.apply(path, Action::MakeNode(node)).await
    }

    /// Creates or replaces `to` with the content and mode of `from`, and returns the size. Within one
    /// export, the server makes the copy.
    pub async fn copy(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<u64> {
        let mode = self.metadata(&from).await?.mode();
        let mut file = self.create(to).await?;
        let size = file.copy_from(from, 0, u64::MAX).await?;
        file.set_mode(mode).await?;
        file.close().await.map(|()| size)
    }

    /// Sets attributes of `path` itself: a symlink in the last place is not followed.
    pub async fn set_attributes(
        &self,
        path: impl AsRef<Path>,
        update: &AttributeUpdate,
    ) -> Result<()> {
        let action = Some(Action::SetAttributes(update.0.clone().into()));
        let change = wire::Change { path: path_bytes(path)?, action };
        let set = self.received(self.connection.proxy().apply(change).await)?.attributes;
        let Some(Metadata(set)) = set.map(Metadata::from_wire).transpose()? else { return Ok(()) };
        let has_xattrs = update.0.xattrs.iter().all(|(name, value)| set.xattrs.get(name) == value);
        let has_owner = update.0.owner.is_empty() || !set.owner.is_empty();
        if has_xattrs && has_owner { Ok(()) } else { Err(Error::old_proxy()) }
    }

    /// The proxy's counts and present state.
    pub async fn stats(&self) -> Result<Stats> {
        let reply = self.connection.proxy().stats(wire::StatsRequest {}).await;
        Ok(Stats::from_wire(self.received(reply)?))
    }

    /// What is going on just now. The proxy asks each server, and waits only a few round trips for it.
    pub async fn status(&self) -> Result<Status> {
        match self.received(self.connection.proxy().status(wire::StatusRequest {}).await) {
            Err(error) if error.0.is(Errno::EOPNOTSUPP) => {
                self.stats().await.map(Status::from_stats)
            }
            reply => Status::from_wire(reply?),
        }
    }

    /// Returns once every delayed write that was closed before the call is on the server.
    ///
    /// **The writes in the result were not published:** their files had changed elsewhere, so the
    /// server keeps them as conflicts. A change that is lost fails the call. Each connection is told
    /// of each once, until the user has dealt with it; [`sync_with`](Self::sync_with) tells all.
    /// After an error, what could not be sent stays with the proxy, which tries again.
    pub async fn sync(&self) -> Result<Vec<Conflict>> {
        self.send_delayed(wire::SyncRequest::default()).await
    }

    /// As [`sync`](Self::sync), for the one server that has `path`.
    pub async fn sync_server_of(&self, path: impl AsRef<Path>) -> Result<Vec<Conflict>> {
        let server_of = Some(path_bytes(path)?);
        self.send_delayed(wire::SyncRequest { server_of, ..Default::default() }).await
    }

    /// Sends delayed writes as `options` say, and reports all that stands, however often it has
    /// been told. If the report is empty, every write that was closed before the call is published.
    pub async fn sync_with(&self, options: &SyncOptions) -> Result<SyncReport> {
        let reply = self.connection.proxy().sync(options.request()?).await;
        SyncReport::from_wire(self.received(reply)?)
    }

    /// **Deletes** the unsent write of the file at `path`, and leaves the server's version as it is.
    /// Fails with `NotFound` if there is none.
    pub async fn discard_unsent(&self, path: impl AsRef<Path>) -> Result<()> {
        let request = wire::DiscardUnsentRequest { path: path_bytes(path)? };
        self.received(self.connection.proxy().discard_unsent(request).await).map(drop)
    }

    async fn send_delayed(&self, request: wire::SyncRequest) -> Result<Vec<Conflict>> {
        let reply = self.connection.proxy().sync(request).await;
        self.received(reply)?.conflicts.into_iter().map(Conflict::from_wire).collect()
    }

    /// Fills the proxy's cache with a file or a tree, and tells `on_progress` how that goes.
    ///
    /// What does not fit or cannot be read is left out, and the result says so.
    pub async fn warm(
        &self,
        path: impl AsRef<Path>,
        mut on_progress: impl FnMut(&Warmth),
    ) -> Result<Warmth> {
        let request = wire::WarmRequest { path: path_bytes(path)? };
        let mut replies = self.received(self.connection.proxy().warm(request).await)?;
        let mut latest = Warmth::default();
        while let Some(reply) = replies.message().await.map_err(|it| self.connection.error(&it))? {
            latest = Warmth::from_wire(reply);
            on_progress(&latest);
        }
        Ok(latest)
    }

    /// Who is using a file. This always asks the server, and recalls no delayed write.
    pub async fn sharing(&self, path: impl AsRef<Path>) -> Result<Sharing> {
        let request = wire::SharingRequest { path: path_bytes(path)? };
        self.received(self.connection.proxy().get_sharing(request).await).map(Sharing::from_wire)
    }

    /// The conflicts that the servers keep, oldest first.
    pub async fn conflicts(&self) -> Result<Vec<Conflict>> {
        self.list_conflicts(wire::ListConflictsRequest::default()).await
    }

    /// Those at or below `path` on the one server that has it, whatever is grafted below.
    pub async fn conflicts_under(&self, path: impl AsRef<Path>) -> Result<Vec<Conflict>> {
        self.list_conflicts(wire::ListConflictsRequest {
            path: path_bytes(path)?,
            one_server: true,
        })
        .await
    }

    async fn list_conflicts(&self, request: wire::ListConflictsRequest) -> Result<Vec<Conflict>> {
        let reply = self.connection.proxy().list_conflicts(request).await;
        let (mut pages, mut all) = (self.received(reply)?, Vec::new());
        while let Some(page) =
            pages.message().await.map_err(|status| self.connection.error(&status))?
        {
            all.extend(page.conflicts);
        }
        all.into_iter().map(Conflict::from_wire).collect()
    }

    /// Reads a conflict's content. An unknown `id` is `ENOENT`, here or at the first read.
    pub async fn read_conflict(&self, id: &str) -> Result<ConflictReader> {
        let request = wire::ReadConflictRequest { id: id.into() };
        let blocks = self.received(self.connection.proxy().read_conflict(request).await)?;
        Ok(ConflictReader { connection: self.connection.clone(), blocks })
    }

    /// Publishes a conflict's content at its path, and drops the conflict. If that replaces a
    /// file, the file is kept as a conflict in turn, and returned.
    pub async fn restore_conflict(&self, id: &str) -> Result<Option<Conflict>> {
        self.resolve_conflict(id, true).await
    }

    /// Discards a conflict for good.
    pub async fn drop_conflict(&self, id: &str) -> Result<()> {
        self.resolve_conflict(id, false).await.map(drop)
    }

    async fn resolve_conflict(&self, id: &str, restore: bool) -> Result<Option<Conflict>> {
        let request = wire::ResolveConflictRequest { id: id.into(), restore };
        let reply = self.connection.proxy().resolve_conflict(request).await;
        self.received(reply)?.kept.map(Conflict::from_wire).transpose()
    }

    async fn ensure_dir(&self, path: &Path) -> Result<()> {
        match self.create_dir(path).await {
            Err(error) if matches!(error.kind(), NotFound | NotConnected | HostUnreachable) => {
                Err(error)
            }
            // A directory that exists may answer EACCES or EROFS as well as EEXIST.
            Err(_) if self.metadata(path).await.is_ok_and(|found| found.is_dir()) => Ok(()),
            result => result,
        }
    }

    async fn stat(&self, path: Bytes, follow: bool) -> Result<Metadata> {
        let reply = self.connection.proxy().stat(wire::StatRequest { path, follow }).await;
        let attributes = self.received(reply)?.attributes;
        Metadata::from_wire(attributes.ok_or_else(|| Error::protocol("missing attributes"))?)
    }

    async fn apply(&self, path: impl AsRef<Path>, action: Action) -> Result<()> {
        let change = wire::Change { path: path_bytes(path)?, action: Some(action) };
        self.received(self.connection.proxy().apply(change).await).map(drop)
    }

    fn received<T>(&self, reply: tonic::Result<tonic::Response<T>>) -> Result<T> {
        reply.map(tonic::Response::into_inner).map_err(|status| self.connection.error(&status))
    }
}

pub(crate) fn path_bytes(path: impl AsRef<Path>) -> Result<Bytes> {
    let bytes = path.as_ref().as_os_str().as_bytes();
    // The proxy applies the exact limit, after normalising. This one keeps the message small.
    if bytes.len() > 2 * PATH_BYTES_MAX {
        let start = Escaped(&bytes[..64]);
        return Err(Error(Errno::ENAMETOOLONG.into()).about(format_args!("{start}...")));
    }
    Ok(Bytes::copy_from_slice(bytes))
}
