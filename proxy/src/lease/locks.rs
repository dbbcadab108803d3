//! The locks that this proxy holds or awaits at the server for its mount. No I/O.
//!
//! A server without identities knows a lock only as an exclusive claim on a name.

use std::collections::{HashMap, HashSet};

use larder_leases::{Lock, LockMode, Token, Touch};
use larder_proto::wire::attend_request::{self, Hello, Own, Request};
use larder_proto::{Errno, Error, FileId, RemotePath, Result, wire};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

/// With the claims, they must fit in one hello.
const LOCK_BYTES_MAX: usize = 1 << 20;
const LOCK_OVERHEAD_BYTES: usize = 64;

#[derive(Default)]
pub(crate) struct Locks {
    by_token: HashMap<Token, Entry>,
    bytes: usize,
}

/// What a mount asks for.
#[derive(Clone, Copy, Debug)]
pub struct LockRequest {
    /// The file, and its inode number on the server.
    pub file: Option<(FileId, u64)>,
    pub mode: LockMode,
    /// Random, and the same for all locks and sessions on one copy of the file.
    pub holder: Token,
    /// Queue, rather than fail with EBUSY.
    pub waits: bool,
    /// Queue behind the holder's own locks too.
    pub yields: bool,
    /// Its program has called `flock`, and not `fcntl`.
    pub is_flock: bool,
}

struct Entry {
    path: RemotePath,
    request: LockRequest,
    bytes: usize,
    /// Until the server has decided.
    verdict: Option<oneshot::Sender<Result<()>>>,
    lost: CancellationToken,
    /// From the grant, for the next hello.
    stamp: u64,
}

impl Locks {
    /// Returns the message to send, and the verdict, which is dropped if the stream breaks.
    pub(super) fn ask(
        &mut self,
        (token, lost): (Token, CancellationToken),
        path: &RemotePath,
        request: LockRequest,
    ) -> Result<(Request, oneshot::Receiver<Result<()>>)> {
        let bytes = path.as_bytes().len() + LOCK_OVERHEAD_BYTES;
        if self.bytes + bytes > LOCK_BYTES_MAX {
            return Err(Error::new(Errno::ENOLCK, "the mount has too many files locked"));
        }
        let (verdict, decided) = oneshot::channel();
        let entry =
            Entry { path: path.clone(), request, bytes, verdict: Some(verdict), lost, stamp: 0 };
        let LockRequest { waits: wait, yields, is_flock: flock, .. } = request;
        let message = match request.to_wire(path, token) {
            lock @ Some(_) => Request::Lock(attend_request::Lock { lock, wait, yields, flock }),
            None => Request::Own(Own { claim: Some(entry.as_claim(token)), exclusive: true, wait }),
        };
        self.bytes += bytes;
        self.by_token.insert(token, entry);
        Ok((message, decided))
    }

    pub(crate) fn has(&self, token: Token) -> bool {
        self.by_token.contains_key(&token)
    }

    /// A grant comes with its stamp.
    pub(crate) fn decide(&mut self, token: Token, verdict: Result<u64>) {
        let is_refused = verdict.is_err();
        if let Some(entry) = self.by_token.get_mut(&token)
            && let Some(asker) = entry.verdict.take()
        {
            let _ = asker.send(verdict.map(|stamp| entry.stamp = stamp));
        }
        if is_refused {
            self.remove(token);
        }
    }

    /// False if the server need not be told.
    pub(super) fn remove(&mut self, token: Token) -> bool {
        self.by_token.remove(&token).inspect(|entry| self.bytes -= entry.bytes).is_some()
    }

    /// Call it with no request waiting.
    pub(super) fn add_to(&self, hello: &mut Hello) {
        for (&token, entry) in &self.by_token {
            match entry.request.to_wire(&entry.path, token) {
                Some(lock) => hello.locks.push(wire::FileLock { stamp: entry.stamp, ..lock }),
                None => hello.claims.push(entry.as_claim(token)),
            }
        }
    }

    /// The others are lost.
    pub(super) fn retain(&mut self, standing: &HashSet<Token>) {
        for token in self.tokens_where(|token, _| !standing.contains(&token)) {
            self.by_token[&token].lost.cancel();
            self.remove(token);
        }
    }

    pub(super) fn stop_waiting(&mut self) {
        for token in self.tokens_where(|_, entry| entry.verdict.is_some()) {
            self.remove(token);
        }
    }

    /// What lets this proxy's journal entries pass the locks that they meet.
    pub(super) fn holders_reached(&self, touches: &[Touch]) -> Vec<Token> {
        let is_reached = |entry: &Entry| touches.iter().any(|touch| touch.reaches(&entry.path));
        let reached = self.by_token.iter().filter(|(_, entry)| is_reached(entry));
        reached.flat_map(|(token, entry)| [*token, entry.request.holder]).collect()
    }

    /// The holder of a lock on the file at `path`, whether or not it is granted yet.
    pub(super) fn token_at(&self, path: &RemotePath) -> Option<Token> {
        let entry = self.by_token.values().find(|entry| entry.path == *path)?;
        Some(entry.request.holder)
    }

    /// The claims on names that a change must name in order to pass them.
    pub(super) fn claims_reached(&self, touches: &[Touch]) -> Vec<Token> {
        let is_reached = |entry: &Entry| touches.iter().any(|touch| touch.reaches(&entry.path));
        self.tokens_where(|_, entry| entry.request.file.is_none() && is_reached(entry))
    }

    /// The same for a publish by `holder`.
    pub(super) fn claims_of(&self, holder: Token) -> Vec<Token> {
        self.tokens_where(|_, entry| entry.request.file.is_none() && entry.request.holder == holder)
    }

    pub(super) fn renamed(&mut self, from: &RemotePath, to: &RemotePath) {
        for entry in self.by_token.values_mut() {
            if let Some(Ok(moved)) = entry.path.moved(from, to) {
                entry.path = moved;
            }
        }
    }

    /// The claims on a name whose file this proxy has just removed or replaced.
    pub(super) fn claims_at(&self, path: &RemotePath) -> Vec<Token> {
        self.tokens_where(|_, it| {
            it.request.file.is_none() && it.verdict.is_none() && it.path == *path
        })
    }

    fn tokens_where(&self, is_wanted: impl Fn(Token, &Entry) -> bool) -> Vec<Token> {
        let wanted = self.by_token.iter().filter(|(token, entry)| is_wanted(**token, entry));
        wanted.map(|(token, _)| *token).collect()
    }
}

impl LockRequest {
    /// `None` for a file without an id.
    pub(crate) fn to_wire(self, path: &RemotePath, token: Token) -> Option<wire::FileLock> {
        let ((file, inode), Self { mode, holder, .. }) = (self.file?, self);
        Some((&Lock { file, inode, path: Some(path.clone()), mode, token, holder }).into())
    }
}

impl Entry {
    fn as_claim(&self, token: Token) -> wire::Claim {
        wire::Claim {
            path: self.path.to_bytes(),
            token: token.0,
            may_delay: false,
            lock: Some(true),
        }
    }
}
