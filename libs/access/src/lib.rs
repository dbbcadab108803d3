//! Who may connect, and how much each may take. Internal.
//!
//! A listener has an [`Identity`] and a [`Keyring`] in its state folder. A [`Ticket`] names that
//! identity, which TLS then proves, and holds a secret, which every call then shows to the [`Gate`].
//!
//! Invariant: a secret is never part of an error, a log line or `Debug` output.

mod client;
mod connect;
mod dial;
mod gate;
mod identity;
mod keyring;
pub mod local;
mod register;
mod resolve;
mod throttle;
mod ticket;

pub use client::{Client, Limits, Quota, Share};
pub use connect::{connect, connect_to_any};
pub use dial::{Credential, Dialer, Route, Socket};
pub use gate::{Connection, Gate, Line, Pass, Passes, Traffic};
pub use identity::{Fingerprint, Identity};
pub use keyring::{Keyring, STATE_FORMAT, Serving};
pub use register::{Issued, Register, Rights, TICKETS_MAX};
pub use resolve::{resolve, resolve_with_getent};
pub use ticket::{Purpose, Ticket, TicketName};
