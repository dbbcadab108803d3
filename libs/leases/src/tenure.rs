//! A proxy's half: whether its lease runs, and whether an answer may be cached.
//!
//! A callback can overtake the answer that it outdates. So a proxy notes each question before it
//! asks, a callback spoils the open questions that it affects, and a spoiled answer is used once
//! and not kept. The server does not call a proxy back about that proxy's own changes; they spoil
//! questions in the same way, from before they are sent until their reply.

use larder_proto::Bug;

use std::collections::BTreeMap;

use crate::{Millis, Subject, Touch};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tenure {
    valid_until: Millis,
    last_question: u64,
    /// Bounded by the calls in flight. A spoiled subject is taken out.
    open: BTreeMap<Question, Open>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Question(u64);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Open {
    subjects: Vec<Subject>,
    touches: Vec<Touch>,
}

impl Tenure {
    /// The two clocks may run at rates that differ by up to one part in this many.
    const DRIFT: Millis = 50;

    /// The server granted `term` in reply to a message that was sent at `sent_at`.
    pub fn renew(&mut self, sent_at: Millis, term: Millis) {
        let term = term.min(larder_proto::limits::LEASE_TERM_MAX.as_millis() as Millis);
        self.valid_until = self.valid_until.max(sent_at.saturating_add(term - term / Self::DRIFT));
    }

    /// How much longer cached answers may be given.
    pub fn remaining(&self, now: Millis) -> Option<Millis> {
        self.valid_until.checked_sub(now).filter(|&left| left > 0)
    }

    /// The stream is gone. The caller drops all cached answers before it asks for a new lease.
    pub fn lose(&mut self) {
        self.valid_until = 0;
        self.open.values_mut().for_each(|open| open.subjects.clear());
    }

    /// Call before sending a request whose reply tells about `subjects`. For a change, `touches`
    /// is what it alters, and the caller drops the cached answers that those affect.
    pub fn ask(&mut self, mut subjects: Vec<Subject>, touches: Vec<Touch>) -> Question {
        let changing = || self.open.values().flat_map(|open| &open.touches);
        subjects.retain(|subject| !changing().any(|touch| touch.affects(subject)));
        self.call_back(&touches);
        self.last_question += 1;
        self.open.insert(Question(self.last_question), Open { subjects, touches });
        Question(self.last_question)
    }

    /// Call once the request has ended in any way. Returns the subjects whose answers may be
    /// cached, if the server marked them as leased. After a change whose reply was lost, call
    /// [`Self::lose`] first: it may yet be applied.
    pub fn answered(&mut self, question: Question) -> Vec<Subject> {
        self.open.remove(&question).map(|open| open.subjects).unwrap_or_default()
    }

    /// The caller drops the cached answers that `touches` affect, and then acknowledges.
    pub fn call_back(&mut self, touches: &[Touch]) {
        if Bug::CachesSpoiledAnswer.is_planted() {
            return;
        }
        for open in self.open.values_mut() {
            open.subjects.retain(|subject| !touches.iter().any(|touch| touch.affects(subject)));
        }
    }
}
