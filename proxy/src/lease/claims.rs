//! The files that this proxy owns or is waiting to own.
//!
//! A claim lasts while an exclusive session is open on it, or while it may delay writes or
//! reserve names and has not been recalled.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use larder_leases::{Claim, Role, Token, Touch, within};
use larder_lru::Lru;
use larder_proto::wire::attend_request::{Own, Request};
use larder_proto::{Errno, Error, RemotePath, Result, wire};
use tokio::sync::mpsc;

use super::reservations::busy_here;
use super::{Lease, State, now, random};
use crate::{Home, Mode};

/// All claims must fit in one hello. This is about 16,000 of them.
const CLAIM_BYTES_MAX: u64 = 2 << 20;
const CLAIM_OVERHEAD_BYTES: u64 = 64;

/// Told the name of each owner that an exclusive open has to wait for.
pub(crate) type OnWait<'a> = &'a (dyn Fn(String) + Send + Sync);
/// A claim whose unsent writes must now be published.
type Recalled = Option<(RemotePath, Token)>;

#[derive(Default)]
pub(super) struct Claims {
    pub owned: BTreeMap<RemotePath, Owned>,
    /// Weighted by their size in a hello.
    paths: Lru<Token, RemotePath>,
    pending: HashMap<Token, Pending>,
    /// Within owned directories.
    pub reserved: BTreeMap<RemotePath, Token>,
}

pub(super) struct Owned {
    pub token: Token,
    may_delay: bool,
    /// A directory under on-close write: it has reservations, and never an unsent write.
    pub only_reserves: bool,
    pub is_recalled: bool,
    in_session: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// To delay writes or to reserve names, until it is recalled.
    Delay,
    Session,
}

struct Pending {
    path: RemotePath,
    purpose: Purpose,
    only_reserves: bool,
    is_recalled: bool,
    /// One message for each owner ahead in the queue, and one more.
    news: mpsc::UnboundedSender<News>,
}

pub(super) enum News {
    Behind(String),
    Decided(Result<()>),
}

/// An exclusive session's claim, from the request on. Dropping it lets the next writer in.
pub(crate) struct Ownership {
    lease: Arc<Lease>,
    pub(crate) token: Token,
    is_exclusive: bool,
}

impl Home {
    /// Becomes the only writer of `path`. Without `on_wait`, fails with EBUSY rather than queue.
    pub(crate) async fn own(
        self: &Arc<Self>,
        path: &RemotePath,
        on_wait: Option<OnWait<'_>>,
    ) -> Result<Ownership> {
        loop {
            self.lease.attended().await?;
            // A write left from an earlier ownership goes first, or it would wait behind this one.
            self.unsent_at(path).await?;
            if let Some(owned) = self.owned_at(path, false).await? {
                match self.lease.reserve((&owned.top, owned.token), path) {
                    Some(Ok(ownership)) => {
                        owned.finish_step().await;
                        return Ok(ownership);
                    }
                    Some(Err(busy)) if on_wait.is_none() => return Err(busy),
                    // Only the server keeps a queue.
                    _ => self.leave_directories(&[Touch::shallow(path.clone())]).await?,
                }
            }
            if self.config.mode == Mode::Lease && self.lease.reservation(path).is_some() {
                on_wait.ok_or_else(busy_here)?;
                self.give_names_back(path).await?;
            }
            if let Some(ownership) = self.lease.try_own(path, on_wait).await? {
                // A plain close under the same claim may be halfway. The session starts from its result.
                self.delayed.finish_commit(path).await;
                return Ok(ownership);
            }
        }
    }
}

impl Lease {
    /// One attempt at [`Home::own`]. `None` if the stream broke, and with it the place in the queue.
    async fn try_own(
        self: &Arc<Self>,
        path: &RemotePath,
        on_wait: Option<OnWait<'_>>,
    ) -> Result<Option<Ownership>> {
        if let Some(token) = self.state.lock().begin_session(path) {
            return Ok(Some(Ownership { lease: self.clone(), token, is_exclusive: true }));
        }
        self.claim((path, Token(random())), Purpose::Session, on_wait).await
    }

    /// Tries to own `path` for delayed writes, unless it does already.
    pub(crate) async fn own_to_delay(self: &Arc<Self>, path: &RemotePath) {
        self.own_until_recalled(path, Token(random())).await;
    }

    pub(crate) async fn own_until_recalled(self: &Arc<Self>, path: &RemotePath, token: Token) {
        if !self.state.lock().claims.owned.contains_key(path) {
            let _ = self.claim((path, token), Purpose::Delay, None).await;
        }
    }

    async fn claim(
        self: &Arc<Self>,
        (path, token): (&RemotePath, Token),
        purpose: Purpose,
        on_wait: Option<OnWait<'_>>,
    ) -> Result<Option<Ownership>> {
        let is_exclusive = purpose != Purpose::Delay;
        let ownership = Ownership { lease: self.clone(), token, is_exclusive };
        let mut inbox = {
            let mut state = self.state.lock();
            // The server would grant a name that it does not know to be reserved.
            let is_reserved = self.role == Role::Caches && state.claims.reserved.contains_key(path);
            if state.caller.is_none() || is_reserved {
                return Ok(None);
            }
            if state.claims.paths.weight() + weight(path) > CLAIM_BYTES_MAX {
                return Err(Error::new(Errno::EMFILE, "the proxy owns too many files"));
            }
            let claim = Claim {
                path: path.clone(),
                token: ownership.token,
                may_delay: match purpose {
                    Purpose::Delay => true,
                    Purpose::Session => self.role == Role::Delays,
                },
            };
            self.send_claim(&mut state, claim, purpose, on_wait.is_some())
        };

        while let Some(news) = inbox.recv().await {
            match news {
                News::Behind(owner) => on_wait.into_iter().for_each(|tell| tell(owner.clone())),
                News::Decided(verdict) => return verdict.map(|()| Some(ownership)),
            }
        }
        Ok(None)
    }

    pub(super) fn send_claim(
        &self,
        state: &mut State,
        claim: Claim,
        purpose: Purpose,
        wait: bool,
    ) -> mpsc::UnboundedReceiver<News> {
        let ((news, inbox), path) = (mpsc::unbounded_channel(), claim.path.clone());
        state.claims.paths.insert(claim.token, path.clone(), weight(&path));
        let only_reserves = claim.may_delay && self.role != Role::Delays;
        let pending = Pending { path, purpose, only_reserves, is_recalled: false, news };
        state.claims.pending.insert(claim.token, pending);
        state.send(Request::Own(Own {
            claim: Some((&claim).into()),
            exclusive: purpose != Purpose::Delay,
            wait,
        }));
        self.link.count_request();
        inbox
    }

    /// Stops delaying under a claim. False if it has, or is gone.
    pub(crate) fn recall(&self, token: Token) -> bool {
        let claims = &mut self.state.lock().claims;
        claims.by_token(token).is_some_and(|owned| !owned.is_recalled)
            && claims.recalled(token).is_some()
    }

    /// The token under which a close of `path` need not tell the server. `session` is the closing
    /// session's own, if it is exclusive.
    pub(crate) fn may_delay(&self, path: &RemotePath, session: Option<Token>) -> Option<Token> {
        let mut state = self.state.lock();
        let owned = state
            .usable(path)
            .filter(|owned| owned.in_session.then_some(owned.token) == session)?;
        let token = owned.token;
        state.claims.paths.get(&token);
        Some(token)
    }

    /// Whether nobody else can have read or changed `path` since `token` was granted.
    pub(crate) fn still_delays(&self, path: &RemotePath, token: Token) -> bool {
        self.state.lock().usable(path).is_some_and(|owned| owned.token == token)
    }

    pub(crate) fn token_of(&self, path: &RemotePath) -> Option<Token> {
        let State { claims, locks, .. } = &*self.state.lock();
        let owner = claims.owned.get(path).map(|owned| owned.token);
        owner.or_else(|| claims.reserved.get(path).copied()).or_else(|| locks.token_at(path))
    }

    /// Claims what an earlier run of this proxy may still own. Call before attending.
    pub(crate) fn reclaim(&self, path: &RemotePath) -> Token {
        let (claims, token) = (&mut self.state.lock().claims, Token(random()));
        // In any mode, or the server would wait for the earlier run's lease to end.
        self.restart.notify_one();
        claims.paths.insert(token, path.clone(), weight(path));
        let (only_reserves, is_recalled, in_session) = (false, false, false);
        let owned = Owned { token, may_delay: true, only_reserves, is_recalled, in_session };
        claims.owned.insert(path.clone(), owned);
        token
    }

    /// Recalls this proxy's own claims that stand in the way of a change.
    pub(crate) fn recall_for(&self, touches: &[Touch]) -> Vec<(RemotePath, Token)> {
        let claims = &mut self.state.lock().claims;
        let reached = touches.iter().flat_map(|touch| {
            within(&claims.owned, &touch.path).filter(|(path, _)| touch.reaches(path))
        });
        let tokens: Vec<_> = reached.map(|(_, owned)| owned.token).collect();
        tokens.into_iter().filter_map(|token| claims.recalled(token)).collect()
    }

    /// Recalls the claim that was used longest ago, once the table is half full.
    pub(crate) fn recall_surplus(&self) -> Recalled {
        let claims = &mut self.state.lock().claims;
        let (token, path, weight) =
            (claims.paths.weight() > CLAIM_BYTES_MAX / 2).then(|| claims.paths.evict())??;
        claims.paths.insert(token, path, weight);
        claims.recalled(token)
    }

    /// Ownership follows this proxy's own rename, as it does on the server.
    pub(crate) fn renamed(&self, from: &RemotePath, to: &RemotePath) {
        self.unnamed(to);
        let State { claims, locks, .. } = &mut *self.state.lock();
        locks.renamed(from, to);
        for path in within(&claims.reserved, from).map(|(path, _)| path.clone()).collect::<Vec<_>>()
        {
            let token = claims.reserved.remove(&path);
            claims.reserved.extend(path.moved(from, to).and_then(Result::ok).zip(token));
        }
        for path in within(&claims.owned, from).map(|(path, _)| path.clone()).collect::<Vec<_>>() {
            if let (Some(Ok(moved)), Some(owned)) =
                (path.moved(from, to), claims.owned.remove(&path))
            {
                claims.paths.insert(owned.token, moved.clone(), weight(&moved));
                claims.owned.insert(moved, owned);
            }
        }
    }

    /// Ends a recall, once the claim's unsent writes are dealt with.
    pub(crate) fn surrendered(&self, token: Token) {
        let mut state = self.state.lock();
        match state.claims.by_token(token) {
            Some(owned) if owned.in_session => {
                owned.may_delay = false;
                state.send(Request::Downgrade(token.0));
                self.link.count_request();
            }
            Some(_) => self.release(&mut state, token),
            None => {}
        }
    }

    fn release(&self, state: &mut State, token: Token) {
        if state.claims.remove(token) {
            state.send(Request::Release(token.0));
            self.link.count_request();
        }
    }
}

impl Ownership {
    pub(super) fn exclusive(lease: &Arc<Lease>, token: Token) -> Self {
        Self { lease: lease.clone(), token, is_exclusive: true }
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        let mut state = self.lease.state.lock();
        state.claims.reserved.retain(|_, token| *token != self.token);
        match state.claims.by_token(self.token) {
            Some(owned) if owned.may_delay => owned.in_session &= !self.is_exclusive,
            _ => self.lease.release(&mut state, self.token),
        }
    }
}

impl State {
    pub(super) fn usable(&mut self, path: &RemotePath) -> Option<&mut Owned> {
        self.tenure.remaining(now())?;
        self.claims.owned.get_mut(path).filter(|owned| owned.may_delay && !owned.is_recalled)
    }

    fn begin_session(&mut self, path: &RemotePath) -> Option<Token> {
        let owned = self.usable(path).filter(|owned| !owned.in_session && !owned.only_reserves)?;
        owned.in_session = true;
        Some(owned.token)
    }
}

impl Claims {
    pub(super) fn to_wire(&self) -> Vec<wire::Claim> {
        let claim = |(path, owned): (&RemotePath, &Owned)| wire::Claim {
            path: path.to_bytes(),
            token: owned.token.0,
            may_delay: owned.may_delay,
            lock: Some(false),
        };
        self.owned.iter().map(claim).collect()
    }

    /// Whether any may have unsent writes.
    pub(super) fn delay(&self) -> bool {
        self.owned.values().any(|owned| owned.may_delay && !owned.only_reserves)
    }

    /// Whether `path` is owned, asked for or reserved.
    pub(super) fn has(&self, path: &RemotePath) -> bool {
        self.owned.contains_key(path)
            || self.reserved.contains_key(path)
            || self.pending.values().any(|pending| pending.path == *path)
    }

    /// Forgets the claims that the server did not confirm.
    pub(super) fn retain(&mut self, standing: &HashSet<Token>) {
        let lost: Vec<_> = self
            .owned
            .values()
            .map(|owned| owned.token)
            .filter(|token| !standing.contains(token))
            .collect();
        for token in lost {
            self.remove(token);
        }
    }

    pub(super) fn stop_waiting(&mut self) {
        for (token, _) in self.pending.drain() {
            self.paths.remove(&token);
        }
    }

    pub(super) fn knows(&self, token: Token) -> bool {
        self.paths.peek(&token).is_some()
    }

    pub(super) fn queued(&mut self, token: Token, behind: String) -> Recalled {
        let _ = self.pending.get(&token)?.news.send(News::Behind(behind));
        None
    }

    pub(super) fn granted(&mut self, token: Token, may_delay: bool) -> Recalled {
        let Pending { path, purpose, only_reserves, is_recalled, news } =
            self.pending.remove(&token)?;
        let in_session = purpose == Purpose::Session;
        let owned = Owned { token, may_delay, only_reserves, is_recalled: false, in_session };
        if let Some(earlier) = self.owned.insert(path, owned) {
            self.paths.remove(&earlier.token);
        }
        let _ = news.send(News::Decided(Ok(())));
        is_recalled.then(|| self.recalled(token))?
    }

    pub(super) fn refused(&mut self, token: Token, error: Error) -> Recalled {
        let _ = self.pending.get(&token)?.news.send(News::Decided(Err(error)));
        self.remove(token);
        None
    }

    pub(super) fn recalled(&mut self, token: Token) -> Recalled {
        if let Some(pending) = self.pending.get_mut(&token) {
            pending.is_recalled = true;
        }
        self.by_token(token).filter(|owned| owned.may_delay)?.is_recalled = true;
        Some((self.paths.peek(&token)?.clone(), token))
    }

    pub(super) fn by_token(&mut self, token: Token) -> Option<&mut Owned> {
        self.owned.get_mut(self.paths.peek(&token)?).filter(|owned| owned.token == token)
    }

    fn remove(&mut self, token: Token) -> bool {
        if self.by_token(token).is_some()
            && let Some(top) = self.paths.peek(&token)
            && self.owned.remove(top).is_some_and(|owned| owned.only_reserves)
        {
            self.reserved.retain(|path, _| !path.is_within(top));
        }
        self.pending.remove(&token);
        self.paths.remove(&token).is_some()
    }
}

fn weight(path: &RemotePath) -> u64 {
    path.as_bytes().len() as u64 + CLAIM_OVERHEAD_BYTES
}
