//! Exclusive use of a file in an owned directory. The server hears of it only if the directory is given back.

use std::sync::Arc;

use larder_leases::{Claim, Token, Touch, within};
use larder_proto::{Errno, Error, RemotePath, Result};

use super::claims::News;
use super::{Lease, Ownership, random};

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
            return Some(Err(Error::new(
                Errno::EBUSY,
                "another session here has it for exclusive writing",
            )));
        }
        let token = (reserved.len() < RESERVATIONS_MAX).then(|| Token(random()))?;
        reserved.insert(path.clone(), token);
        Some(Ok(Ownership::exclusive(self, token)))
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
                        answers
                            .push((claim.token, self.send_claim(&mut state, claim, true, false)));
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
