//! Leases and ownership as state machines: events in, actions out, no I/O and no clock. Internal.
//!
//! [`Arbiter`] is the server's half and [`Tenure`] a proxy's. They live together so that they
//! judge alike. Times are milliseconds on each side's own clock.
//!
//! The agreement between them:
//!
//! - A proxy may answer from its cache only what the server marked as leased, only until a callback
//!   affects it, and only while its lease runs. Its lease ends before the server thinks it does.
//! - The server lets a change proceed only when every proxy that could answer otherwise has
//!   acknowledged a callback, or its lease has run out. Until the change ends, nothing that it
//!   affects is leased.
//! - Nobody else reads or changes what a [`Delegation`] covers until its holder has ceded that part.
//! - A file has at most one owner, and nobody else changes it. A proxy of the first release may
//!   also delay writes to what it owns, which is then recalled whole.
//! - A file with a lock has no owner. Its locks are all shared or all one holder's, and only an
//!   exclusive holder gives it new content.

mod arbiter;
mod delegation;
mod scope;
mod tenure;
mod wire;

pub use arbiter::{
    Action, Arbiter, Caller, Claim, Holdings, Lock, LockMode, Refusal, Request, Role, Sharing,
    Ticket, Wish,
};
pub use delegation::{Delegation, Purpose};
pub use scope::{Scope, Subject, Touch, take_within, within};
pub use tenure::{Question, Tenure};

pub type Millis = u64;

/// One proxy, across its connections and restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProxyId(pub u64);

/// One ownership, lock or delegation, named by the proxy. It fences a late publish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub u64);
