//! An interrupted transfer goes on from where it was. The relay counts the bytes.

use std::sync::LazyLock;
use std::time::Duration;

use larder_proto::transport::WINDOW_BYTES;
use tokio::io::AsyncWriteExt;

use crate::harness::*;

const SIZE: usize = 48 * MIB;
/// Longer than a new call tries for, and far shorter than the default `--timeout`.
const OUTAGE: Duration = Duration::from_millis(3500);
static CONTENT: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1, SIZE));

/// The cache holds the whole file, so starting over would work, and only the count can tell.
async fn start() -> (Server, Relay, Proxy) {
    let server = Server::start().await;
    let relay = Relay::start(server.address()).await;
    let proxy = Proxy::with(relay.address(), 4 * SIZE, &[]).await;
    (server, relay, proxy)
}

/// Starts a download, whose read-ahead cannot reach the end of the file.
async fn read_half(server: &Server, proxy: &Proxy) -> larder_client::File {
    server.disk.write("f", &*CONTENT);
    server.until_settled("f").await;
    let mut file = proxy.session("f", "r").await;
    assert_same(&read_at(&mut file, 0, SIZE / 2).await.unwrap(), &CONTENT[..SIZE / 2], "the start");
    file
}

#[track_caller]
fn assert_only_the_rest_came(relay: &Relay) {
    let down = relay.take_traffic().down;
    assert!((1..SIZE / 2 + MIB).contains(&down), "{down} bytes came after the interruption");
}

#[tokio::test]
async fn download_resumes_after_a_cut() {
    let (server, relay, proxy) = start().await;
    let mut file = read_half(&server, &proxy).await;
    relay.cut();
    relay.take_traffic();
    let mend = async {
        tokio::time::sleep(OUTAGE).await;
        relay.mend();
    };
    assert_same(&tokio::join!(read_all(&mut file), mend).0, &CONTENT, "the download");
    assert_only_the_rest_came(&relay);
}

#[tokio::test]
async fn download_resumes_after_the_proxy_is_killed() {
    let (server, relay, mut proxy) = start().await;
    let _file = read_half(&server, &proxy).await;
    proxy.daemon.kill().await;
    relay.cut();
    relay.take_traffic();
    relay.mend();
    proxy.start_again().await;
    proxy.assert_reads("f", &*CONTENT).await;
    assert_only_the_rest_came(&relay);
}

/// `begin` breaks the link in the midst of an upload, and `end` comes before it is mended.
async fn upload_rides_out(begin: fn(&Relay), end: fn(&Relay)) {
    const WRITTEN: usize = SIZE - 4 * MIB;
    const SENT: usize = WRITTEN - 8 * MIB;
    let (server, relay, proxy) = start().await;
    server.disk.write("f", "old");
    let mut file = proxy.session("f", "w").await;
    write_at(&mut file, 0, &CONTENT[..WRITTEN]).await;
    let mut sent = 0;
    until("most of it is sent", async || {
        sent += relay.take_traffic().up;
        sent >= SENT
    })
    .await;

    begin(&relay);
    let finish = async {
        file.write_all(&CONTENT[WRITTEN..]).await.unwrap();
        file.close().await.unwrap();
    };
    let outage = async {
        tokio::time::sleep(OUTAGE).await;
        server.disk.assert_holds("f", "old");
        end(&relay);
        relay.take_traffic();
        relay.mend();
    };
    tokio::join!(finish, outage);
    server.disk.assert_holds("f", &*CONTENT);
    // What was in flight may have to go again.
    let (after, most) = (relay.take_traffic().up, SIZE - sent + WINDOW_BYTES as usize + MIB);
    assert!(after <= most, "{sent} bytes went before the outage and {after} after it");
}

#[tokio::test]
async fn upload_rides_out_a_reset_and_a_black_hole_without_starting_over() {
    tokio::join!(
        upload_rides_out(Relay::cut, |_| ()),
        upload_rides_out(Relay::pause, |_| ()),
        upload_rides_out(Relay::stall, Relay::cut),
    );
}
