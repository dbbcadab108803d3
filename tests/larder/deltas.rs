//! Only chunks that the other side lacks travel. Bytes are counted on the wire, overhead and all.

use crate::harness::*;

const SIZE: usize = 64 * MIB;

#[track_caller]
fn assert_under_two_percent(relay: &Relay, what: &str) {
    let traffic = relay.take_traffic();
    assert!(traffic.up + traffic.down < SIZE / 50, "{what}: {traffic:?}");
}

#[tokio::test]
async fn inserting_one_byte_moves_under_two_percent_of_a_large_file() {
    let server = Server::start().await;
    let relay = Relay::start(server.address()).await;
    let roomy = async || Proxy::with(relay.address(), 4 * SIZE, &[]).await;
    let (writer, reader) = (roomy().await, roomy().await);
    let mut content = noise(1, SIZE);
    writer.write("f", &content).await.unwrap();
    reader.assert_reads("f", &content).await;
    let first = relay.take_traffic();
    assert!(first.up >= SIZE && first.down >= SIZE, "{first:?}");

    content.insert(0, b'1');
    writer.write("f", &content).await.unwrap();
    assert_under_two_percent(&relay, "up");
    server.disk.assert_holds("f", &content);
    reader.assert_reads("f", &content).await;
    assert_under_two_percent(&relay, "down");

    content.insert(0, b'2');
    let cold = Proxy::start(relay.address()).await;
    cold.local.write("f", &content);
    cold.run("put f f").await.bytes();
    assert_under_two_percent(&relay, "put through a cold proxy with a small cache");
    server.disk.assert_holds("f", &content);

    cold.run("put f copy").await.bytes();
    assert_under_two_percent(&relay, "a copy, up");
    server.disk.assert_holds("copy", &content);
    reader.assert_reads("copy", &content).await;
    assert_under_two_percent(&relay, "a copy, down");
}

#[tokio::test]
async fn patching_a_large_file_that_is_not_cached_moves_under_two_percent() {
    let server = Server::start().await;
    let relay = Relay::start(server.address()).await;
    let proxy = Proxy::start(relay.address()).await;
    let mut content = noise(2, SIZE);
    server.disk.write("f", &content);

    let mut file = proxy.session("f", "r+").await;
    write_at(&mut file, 40 * MIB, b"patch").await;
    file.close().await.unwrap();
    assert_under_two_percent(&relay, "a patch");
    content[40 * MIB..][..5].copy_from_slice(b"patch");
    server.disk.assert_holds("f", &content);
}
