//! A trace in format 1, beside what the release's `larder replay` made of it.

use serde_json::Value;

use super::unpack;
use crate::harness::*;

#[tokio::test]
async fn trace_replays_as_it_did_in_the_release() {
    let home = Sandbox::new();
    unpack(include_bytes!("fixtures/trace.tar.gz"), "", &home).await;
    let released: Value =
        serde_json::from_slice(&std::fs::read(home.path("replay.json")).unwrap()).unwrap();
    let today = run(&home, "replay day.trace --json --cache-size 4MiB").await.json();
    for field in ["digest", "bytes_read", "hits", "misses"] {
        let pointer = format!("/runs/1/{field}");
        let expected = released.pointer(&pointer).unwrap();
        assert_eq!(today.pointer(&pointer), Some(expected), "{field}");
    }
}
