//! What the release stored opens whole, and what was written against it still works.
//!
//! The release itself wrote the fixtures, through `tools/compat/make-fixtures`. What they hold is
//! in `tools/compat/lib/stored.sh`. `tools/compat/run` checks against the running release.

mod cache;
mod client;
mod cluster;
mod program;
mod state;
mod trace;

use std::time::{Duration, SystemTime};

use larder_client::ConflictReason;

use crate::harness::*;

/// The mtime that the fixtures give to a file.
const MODIFIED: Duration = Duration::from_secs(1_000_000_000);
/// The fixtures' conflicts grow older, and must stay.
const KEEP_CONFLICTS: [&str; 2] = ["--conflict-age", "1000years"];

/// Unpacks the `members` of a fixture, or all if that is empty.
async fn unpack(fixture: &[u8], members: &str, into: &Folder) {
    into.write("fixture.tar.gz", fixture);
    into.sh(&format!("tar -xpzf fixture.tar.gz {members}")).await.bytes();
}

/// A file of two chunks.
fn long_text() -> String {
    "soup\n".repeat(120_000)
}

/// Checks the files, conflicts and tickets that both stores' fixtures have.
async fn assert_serves_all(server: &Daemon, tickets: &Folder) {
    let proxy = async |name| {
        let ticket = std::fs::read(tickets.path(format!("{name}.ticket"))).unwrap();
        SecureProxy::with_ticket(ticket, &["--server", server.address()]).await
    };
    let (writer, reader, revoked) =
        tokio::join!(proxy("writer"), proxy("reader"), proxy("revoked"));

    assert_same(&writer.read("shelf/link").await.unwrap(), long_text().as_bytes(), "shelf/link");
    let long = writer.metadata("shelf/long").await.unwrap();
    assert_eq!((long.mode(), long.modified()), (0o640, SystemTime::UNIX_EPOCH + MODIFIED));

    let kept = writer.conflicts().await.unwrap();
    let expected = [
        ("menu", ConflictReason::Replaced, "soup", "stew"),
        ("bill", ConflictReason::Unsent, "ten", "twelve"),
    ];
    assert_eq!(kept.len(), expected.len(), "{kept:?}");
    for (conflict, (path, reason, lost, winner)) in kept.iter().zip(expected) {
        assert_eq!((conflict.path.to_str(), conflict.reason), (Some(path), reason));
        assert_eq!(reader.read(path).await.unwrap(), winner.as_bytes());
        writer.restore_conflict(&conflict.id).await.unwrap();
        assert_eq!(reader.read(path).await.unwrap(), lost.as_bytes());
    }

    assert_eq!(errno(reader.write("menu", "changed").await), "EROFS");
    revoked.assert_refused("EACCES", "has been revoked").await;
}
