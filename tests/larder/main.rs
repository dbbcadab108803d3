//! Larder from the outside: real servers and proxies, on real sockets and files.

mod attributes;
mod cache;
mod commands;
mod confinement;
mod consistency;
mod daemons;
mod deltas;
mod errors;
mod freshness;
mod harness;
mod names;
mod outages;
mod random_access;
mod round_trips;
mod sessions;
mod shell;
mod stability;
mod trees;
