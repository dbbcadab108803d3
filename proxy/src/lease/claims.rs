//! The files that exclusive sessions here have to themselves, or are waiting for.
//!
//! A *claim* is known to the server. A *reservation* is one that a delegation has let this proxy
//! grant by itself.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use larder_leases::{Claim, Token, Touch, take_within};
use larder_proto::wire::attend_request::{Own, Request};
use larder_proto::{Errno, Error, RemotePath, Result, wire};
use tokio::sync::mpsc;

use super::Lease;

/// All claims must fit in one hello. This is about 16,000 of them.
const CLAIM_BYTES_MAX: usize = 2 << 20;
const CLAIM_OVERHEAD_BYTES: usize = 64;
const RESERVATIONS_MAX: usize = 4096;

/// Told the name of each owner that an exclusive open has to wait for.
pub(crate) type OnWait<'a> = &'a (dyn Fn(String) + Send + Sync);
/// One message for each owner ahead in the queue, and one more.
pub(super) type Inbox = mpsc::UnboundedReceiver<News>;

#[derive(Default)]
pub(crate) struct Claims {
    owned: BTreeMap<RemotePath, Token>,
    pending: HashMap<Token, mpsc::UnboundedSender<News>>,
    /// Of those two.
    paths: HashMap<Token, RemotePath>,
    bytes: usize,
    reserved: BTreeMap<RemotePath, Token>,
}

pub(super) enum News {
    Behind(String),
    Decided(Result<()>),
}

/// An exclusive session's claim or reservation, from the request on. Dropping it lets the next writer in.
pub(crate) struct Ownership {
    lease: Arc<Lease>,
    pub(crate) token: Token,
}

impl Ownership {
    pub(super) fn new(lease: &Arc<Lease>, token: Token) -> Self {
        Self { lease: lease.clone(), token }
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        let mut state = self.lease.lock();
        if state.claims.remove(self.token) {
            state.send(Request::Release(self.token.0));
            self.lease.link.count_request();
        }
    }
}

impl Claims {
    /// Returns the message to send. The inbox ends without a decision if the stream breaks.
    pub(super) fn ask(
        &mut self,
        path: &RemotePath,
        token: Token,
        wait: bool,
    ) -> Result<(Request, Inbox)> {
        if self.bytes + weight(path) > CLAIM_BYTES_MAX {
            return Err(Error::new(Errno::EMFILE, "the proxy owns too many files"));
        }
        let (news, inbox) = mpsc::unbounded_channel();
        self.set_path(token, Some(path.clone()));
        self.pending.insert(token, news);
        Ok((Request::Own(Own { claim: Some(to_wire(path, token)), exclusive: true, wait }), inbox))
    }

    /// False if another session here has it or wants it.
    pub(super) fn reserve(&mut self, path: &RemotePath, token: Token) -> bool {
        let is_wanted = self.pending.keys().any(|token| self.paths.get(token) == Some(path));
        let is_free =
            self.holder_of(path).is_none() && !is_wanted && self.reserved.len() < RESERVATIONS_MAX;
        if is_free {
            self.reserved.insert(path.clone(), token);
        }
        is_free
    }

    pub(super) fn holder_of(&self, path: &RemotePath) -> Option<Token> {
        self.owned.get(path).or(self.reserved.get(path)).copied()
    }

    pub(super) fn reservations(
        &self,
        is_wanted: impl Fn(&RemotePath, Token) -> bool,
    ) -> Vec<(RemotePath, Token)> {
        let wanted = self.reserved.iter().filter(|(path, token)| is_wanted(path, **token));
        wanted.map(|(path, token)| (path.clone(), *token)).collect()
    }

    /// The claims, granted or not yet, on files that `touches` could alter or move.
    pub(super) fn reached<'a>(&'a self, touches: &'a [Touch]) -> impl Iterator<Item = Token> + 'a {
        let is_reached = |path: &RemotePath| touches.iter().any(|touch| touch.reaches(path));
        self.paths.iter().filter(move |(_, path)| is_reached(path)).map(|(token, _)| *token)
    }

    pub(super) fn to_wire(&self) -> Vec<wire::Claim> {
        self.owned.iter().map(|(path, token)| to_wire(path, *token)).collect()
    }

    /// Forgets the claims that the server did not confirm, and the reservations that have lost their
    /// delegation.
    pub(super) fn retain(
        &mut self,
        standing: &HashSet<Token>,
        is_withheld: impl Fn(&RemotePath) -> bool,
    ) {
        for token in
            Vec::from_iter(self.owned.values().copied().filter(|it| !standing.contains(it)))
        {
            self.remove(token);
        }
        self.reserved.retain(|path, _| is_withheld(path));
    }

    pub(super) fn stop_waiting(&mut self) {
        for (token, _) in std::mem::take(&mut self.pending) {
            self.set_path(token, None);
        }
    }

    /// Only the claims that the rename has `passed` go with it. The server has granted any other
    /// afterwards, although that news may come first.
    pub(super) fn renamed(&mut self, from: &RemotePath, to: &RemotePath, passed: &[Token]) {
        for (path, token) in take_within(&mut self.reserved, from) {
            self.reserved
                .extend(path.moved(from, to).and_then(Result::ok).map(|path| (path, token)));
        }
        for (path, token) in take_within(&mut self.owned, from) {
            let moved = path.moved(from, to).and_then(Result::ok);
            let moved = moved.filter(|_| passed.contains(&token)).unwrap_or(path);
            self.set_path(token, Some(moved.clone()));
            self.owned.insert(moved, token);
        }
    }

    pub(crate) fn queued(&mut self, token: Token, behind: String) {
        if let Some(news) = self.pending.get(&token) {
            let _ = news.send(News::Behind(behind));
        }
    }

    /// False if nobody is waiting for it any more.
    pub(crate) fn granted(&mut self, token: Token) -> bool {
        let (Some(news), Some(path)) = (self.pending.remove(&token), self.paths.get(&token)) else {
            return self.paths.contains_key(&token);
        };
        self.reserved.retain(|_, reserved| *reserved != token);
        if let Some(earlier) = self.owned.insert(path.clone(), token) {
            self.set_path(earlier, None);
        }
        let _ = news.send(News::Decided(Ok(())));
        true
    }

    pub(crate) fn refused(&mut self, token: Token, error: Error) {
        if let Some(news) = self.pending.get(&token) {
            let _ = news.send(News::Decided(Err(error)));
            self.remove(token);
        }
    }

    /// False if the server need not be told.
    fn remove(&mut self, token: Token) -> bool {
        self.reserved.retain(|_, reserved| *reserved != token);
        self.pending.remove(&token);
        let Some(path) = self.set_path(token, None) else { return false };
        if self.owned.get(&path) == Some(&token) {
            self.owned.remove(&path);
        }
        true
    }

    /// Returns the one before.
    fn set_path(&mut self, token: Token, path: Option<RemotePath>) -> Option<RemotePath> {
        self.bytes += path.as_ref().map_or(0, weight);
        let earlier = match path {
            Some(path) => self.paths.insert(token, path),
            None => self.paths.remove(&token),
        };
        self.bytes -= earlier.as_ref().map_or(0, weight);
        earlier
    }
}

fn to_wire(path: &RemotePath, token: Token) -> wire::Claim {
    (&Claim { path: path.clone(), token, may_delay: false }).into()
}

fn weight(path: &RemotePath) -> usize {
    path.as_bytes().len() + CLAIM_OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claim_that_is_granted_after_a_rename_stays_at_its_name() {
        let path = |text: &str| RemotePath::parse(text.as_bytes()).unwrap();
        let mut claims = Claims::default();
        for (name, token) in [("a/early", Token(1)), ("a/late", Token(2))] {
            claims.ask(&path(name), token, true).unwrap();
            assert!(claims.granted(token));
        }
        claims.renamed(&path("a"), &path("b"), &[Token(1)]);
        let holders = ["b/early", "a/late", "b/late"].map(|name| claims.holder_of(&path(name)));
        assert_eq!(holders, [Some(Token(1)), Some(Token(2)), None]);
    }
}
