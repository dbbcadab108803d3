//! Three proxies in delayed mode share two files, with the sharing state checked at each step.

use futures::future::join_all;

use crate::harness::*;

#[tokio::test]
async fn three_proxies_read_own_queue_and_append_in_turn() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("A", "");
    server.disk.write("B", "");
    let start = ["1", "2", "3"].map(|name| Caching::Delayed.start(server.address(), name));
    let mut proxies = join_all(start).await;
    let [one, two, three] = &proxies[..] else { unreachable!() };
    let expect = async |path, state: &str| assert_eq!(three.shared(path).await, state);

    expect("A", "NotShared").await;
    one.assert_reads("A", "").await;
    expect("A", "ReadShared readers=1").await;
    one.write("A", "xyz").await.unwrap();
    expect("A", "WriteOwned owner=1").await;
    one.without_rpcs("reading back", one.assert_reads("A", "xyz")).await;
    one.write("B", "123").await.unwrap();
    expect("B", "WriteOwned owner=1").await;
    server.disk.assert_holds("A", "");

    two.assert_reads("A", "xyz").await;
    expect("A", "ReadShared readers=2").await;
    three.assert_reads("A", "xyz").await;
    expect("A", "ReadShared readers=2,3").await;
    server.disk.assert_holds("B", "");

    let mut first = one.draft("A", &exclusive("w"), "xyz?!").await;
    expect("A", "WriteOwned owner=1").await;
    let second = two.queue_for("A").await;
    expect("A", "ChangingOwner owner=1 queue=2").await;
    first.close().await.unwrap();
    let mut second = promptly(second).await.unwrap();
    write_at(&mut second, 0, b"abc").await;
    expect("A", "WriteOwned owner=2 readers=2").await;
    promptly(three.assert_reads("A", "xyz?!")).await;
    expect("A", "WriteOwned owner=2 readers=2,3").await;
    promptly(one.assert_reads("A", "xyz?!")).await;
    // It is delayed or not, by whether the first has given its delegation up in time.
    second.close().await.unwrap();
    one.assert_reads("A", "xyz?!abc").await;
    three.until_shared("A", "ReadShared readers=1").await;

    let mut file = one.draft("B", &exclusive("a"), "pqr").await;
    let waiting = [(two.queue_for("B").await, "456"), (three.queue_for("B").await, "abc")];
    let states = ["ChangingOwner owner=2 readers=2 queue=3", "WriteOwned owner=3 readers=3"];
    // The first is a reader too if a delegation of another's has cost it what it had cached.
    let state = three.shared("B").await.replace(" readers=1", "");
    assert_eq!(state, "ChangingOwner owner=1 queue=2,3");
    for ((next, text), state) in waiting.into_iter().zip(states) {
        file.close().await.unwrap();
        file = promptly(next).await.unwrap();
        expect("B", state).await;
        write_at(&mut file, 0, text.as_bytes()).await;
    }
    file.close().await.unwrap();
    one.assert_kept(&[]).await;

    join_all(proxies.iter_mut().map(|proxy| proxy.daemon.stop())).await;
    server.disk.assert_holds("A", "xyz?!abc");
    server.disk.assert_holds("B", "123pqr456abc");
    assert_eq!(server.disk.names(), ["A", "B"]);
}
