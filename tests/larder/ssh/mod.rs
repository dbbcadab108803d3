//! Mounts through a real OpenSSH.

mod outages;
mod servers;
mod starting;

use crate::harness::*;

const DELAYED: &[&str] = &["--write", "delayed", "--write-delay", "1h"];

/// A laptop that has mounted `source` on `m`.
async fn laptop(far: &Far, source: &str, flags: &[&str]) -> Laptop {
    let laptop = Laptop::new();
    laptop.mount(far, source, "m", flags).await.text();
    laptop
}
