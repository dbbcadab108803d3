//! A peer that breaks the protocol gets an error, and harms nothing.
//!
//! These builds panic on overflow, and a daemon whose log shows a panic fails its test.

mod any;
mod liar;
mod names;
mod numbers;
mod requests;
