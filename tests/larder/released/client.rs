//! The `larder-client` crate still has what the released one had.

use super::program;
use crate::harness::*;

#[tokio::test]
async fn program_for_the_released_crate_builds_and_works() {
    let (server, proxy) = pair().await;
    promptly(program::run(proxy.daemon.address())).await.unwrap();
    server.disk.assert_holds("menu", "soup and bread");
}
