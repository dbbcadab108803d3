//! Exclusive use of a file below a directory that this proxy has claimed. The server hears of it
//! only if the directory is given back.

use std::sync::Arc;

use larder_leases::{Claim, Token, Touch, within};
use larder_proto::{Errno, Error, RemotePath, Result};

use super::claims::{Claims, News, Owned, Purpose};
use super::{Lease, Ownership, now, random};

const RESERVATIONS_MAX: usize = 4096;

impl Lease {
    /// `None` if the server has to decide. EBUSY if it is reserved already.
    pub(crate) fn reserve(
        self: &Arc<Self>,
        (top, owner): (&RemotePath, Token),
        path: &RemotePath,
    ) -> Option<Result<Ownership>> {
        let mut state = self.state.lock();
        state.usable(top).filter(|owned| owned.token == owner && path != top)?;
        let reserved = &mut state.claims.reserved;
        if reserved.contains_key(path) {
            return Some(Err(busy_here()));
        }
        let token = (reserved.len() < RESERVATIONS_MAX).then(|| Token(random()))?;
        reserved.insert(path.clone(), token);
        Some(Ok(Ownership::exclusive(self, token)))
    }

    /// Under on-close write: reserves a name that is known to be free. `None` if the server has to
    /// decide. A change of this proxy that is under way has made the name unknown.
    pub(crate) fn reserve_free(self: &Arc<Self>, path: &RemotePath) -> Option<Ownership> {
        let mut state = self.state.lock();
        state.tenure.remaining(now())?;
        state.names.entry(path)?.ok().filter(|known| known.attributes.is_none())?;
        let claims = &mut state.claims;
        claims.reserving_above(path).filter(|(_, directory)| !directory.is_recalled)?;
        (!claims.has(path) && claims.reserved.len() < RESERVATIONS_MAX).then_some(())?;
        let token = Token(random());
        claims.reserved.insert(path.clone(), token);
        Some(Ownership::exclusive(self, token))
    }

    /// The directory in which names such as `path` are reserved under on-close write.
    pub(crate) fn reserving_above(&self, path: &RemotePath) -> Option<(RemotePath, Token)> {
        self.state.lock().claims.reserving_above(path).map(|(top, owned)| (top, owned.token))
    }

    /// The tokens with which a change passes such directories. There are none if it meets a
    /// reservation other than its `own`: the server then recalls the directory, and learns of it.
    /// Call it once the change has begun, after which nothing that it touches is reserved.
    pub(crate) fn passes_for(&self, touches: &[Touch], own: &[Token]) -> Vec<Token> {
        if self.is_reserved_against(touches, own) {
            return Vec::new();
        }
        let claims = &self.state.lock().claims;
        let around = |touch: &Touch| Some(claims.reserving_above(&touch.path)?.1.token);
        touches.iter().filter_map(around).collect()
    }

    pub(super) fn recall_reserving(&self) -> Vec<(RemotePath, Token)> {
        let claims = &mut self.state.lock().claims;
        let reserving = claims.owned.values().filter(|owned| owned.only_reserves);
        let tokens: Vec<_> = reserving.map(|owned| owned.token).collect();
        tokens.into_iter().filter_map(|token| claims.recalled(token)).collect()
    }

    pub(crate) fn only_reserves(&self, token: Token) -> bool {
        self.state.lock().claims.by_token(token).is_some_and(|owned| owned.only_reserves)
    }

    pub(crate) fn reservation(&self, path: &RemotePath) -> Option<Token> {
        self.state.lock().claims.reserved.get(path).copied()
    }

    pub(crate) fn is_reserved_against(&self, touches: &[Touch], tokens: &[Token]) -> bool {
        let reserved = &self.state.lock().claims.reserved;
        touches.iter().any(|touch| {
            within(reserved, &touch.path)
                .any(|(path, token)| touch.reaches(path) && !tokens.contains(token))
        })
    }

    /// Turns the reservations below `top` into claims. They are lost if the directory is.
    pub(crate) async fn claim_reservations(&self, top: &RemotePath, owner: Token) -> Result<()> {
        let _turn = self.claiming.write(&owner).await;
        while within(&self.state.lock().claims.reserved, top).next().is_some() {
            self.attended().await?;
            let mut answers = Vec::new();
            {
                let mut state = self.state.lock();
                let is_owned = state.claims.by_token(owner).is_some();
                state.claims.reserved.retain(|path, _| is_owned || !path.is_within(top));
                let claim = |(path, &token): (&RemotePath, _)| Claim {
                    path: path.clone(),
                    token,
                    may_delay: false,
                };
                let claims: Vec<_> = within(&state.claims.reserved, top).map(claim).collect();
                if state.caller.is_some() {
                    for claim in claims {
                        answers.push((
                            claim.token,
                            self.send_claim(&mut state, claim, Purpose::Session, false),
                        ));
                    }
                }
            }
            // One that is undecided when the stream breaks stays, and is claimed on the next.
            for (token, mut inbox) in answers {
                while let Some(news) = inbox.recv().await {
                    if matches!(news, News::Decided(_)) {
                        self.state.lock().claims.reserved.retain(|_, held| *held != token);
                    }
                }
            }
        }
        Ok(())
    }
}

impl Claims {
    fn reserving_above(&self, path: &RemotePath) -> Option<(RemotePath, &Owned)> {
        path.ancestors().skip(1).find_map(|above| {
            self.owned.get(&above).filter(|owned| owned.only_reserves).map(|owned| (above, owned))
        })
    }
}

pub(super) fn busy_here() -> Error {
    Error::new(Errno::EBUSY, "another session here has it for exclusive writing")
}
