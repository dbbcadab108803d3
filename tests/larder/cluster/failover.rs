//! Proxies follow the active server, and their users see no error.

use std::cell::Cell;
use std::time::Duration;

use futures::future::{join, join_all};

use super::{Pair, SHORT, server};
use crate::harness::*;

const ROUNDS: u64 = 20;
/// Longer than a segment, which is where a reader moves to a standby.
const LONG: usize = 70 * MIB;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Kill,
    Freeze,
}

/// Each proxy counts up in a file of its own, and reads those of the others.
struct Load {
    proxies: Vec<Proxy>,
    acknowledged: [Cell<u64>; 3],
    is_over: Cell<bool>,
}

impl Load {
    /// Any error fails the test, and so does a change that applies twice: its repeat would fail.
    async fn work(&self, own: usize) {
        let proxy = &self.proxies[own];
        for id in (1..).take_while(|_| !self.is_over.get()) {
            let stamp = Stamp { id, body_bytes: if id % 16 == 0 { SMALL } else { KIB } };
            let [made, moved] = ["made", "moved"].map(|name| format!("{name}{own}"));
            proxy.write(own.to_string(), stamp.bytes()).await.unwrap();
            proxy.create_dir(&made).await.unwrap();
            proxy.rename(&made, &moved).await.unwrap();
            proxy.remove_dir(&moved).await.unwrap();
            assert_eq!(proxy.sync().await.unwrap(), []);
            self.acknowledged[own].set(id);
            self.assert_fresh(proxy).await;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn assert_fresh(&self, reader: &Proxy) {
        for (file, least) in self.counts().into_iter().enumerate().filter(|(_, least)| *least > 0) {
            let found = Stamp::parse(&reader.read(file.to_string()).await.unwrap()).expect("torn");
            assert!(found[0].id >= least, "file {file} has {found:?} after {least}");
        }
    }

    fn counts(&self) -> [u64; 3] {
        self.acknowledged.each_ref().map(Cell::get)
    }

    async fn until_all_go_on(&self) {
        let before = self.counts();
        let have_gone_on =
            async || self.counts().iter().zip(before).all(|(now, then)| *now > then + 1);
        until("every proxy has written again", have_gone_on).await;
    }
}

async fn take_over_under_load(fault: Fault) {
    let mut pair = Pair::start(SHORT, &[]).await;
    let (addresses, time) = (pair.addresses(), Duration::from_secs(30 * ROUNDS));
    let start = |mode: Caching| mode.with(&addresses, 16 * MIB, &[]);
    let mut proxies = join_all(Caching::ALL.map(start)).await;
    proxies.iter_mut().for_each(|proxy| proxy.daemon.expect_to_run(time));
    pair.servers.iter_mut().for_each(|server| server.expect_to_run(time));
    let load = Load { proxies, acknowledged: Default::default(), is_over: false.into() };
    let disturbing = async {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..ROUNDS {
            load.until_all_go_on().await;
            let active = pair.active().await;
            tokio::time::sleep(Duration::from_millis(rng.u64(..100))).await;
            match fault {
                Fault::Kill => pair.servers[active].kill().await,
                Fault::Freeze => pair.servers[active].freeze().await,
            }
            load.until_all_go_on().await;
            assert_eq!(pair.active().await, 1 - active);
            match fault {
                Fault::Kill => pair.servers[active].start_again().await,
                Fault::Freeze => pair.servers[active].thaw(),
            }
        }
        load.is_over.set(true);
    };
    join(join_all((0..3).map(|own| load.work(own))), disturbing).await;

    let cold = Proxy::start(&addresses).await;
    load.assert_fresh(&cold).await;
    cold.assert_kept(&[]).await;
    pair.backend.run("fsck --read").await.bytes();
}

async fn sent_by(server: &Daemon) -> usize {
    Scraper::plain(server).metric("larder_server_sent_bytes_total").await as usize
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn twenty_kills_under_load_lose_no_write_and_show_nothing_stale() {
    take_over_under_load(Fault::Kill).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn twenty_freezes_under_load_lose_no_write_and_show_nothing_stale() {
    take_over_under_load(Fault::Freeze).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn caches_ownership_and_unsent_writes_outlast_a_takeover() {
    let mut pair = Pair::start(2 * SHORT, &[]).await;
    let reader = Caching::Lease.start(&pair.addresses(), "reader").await;
    let owner = Caching::Delayed.start(&pair.addresses(), "owner").await;
    for (name, size) in [("small", SMALL), ("large", LARGE)] {
        owner.write(name, noise(1, size)).await.unwrap();
        reader.assert_reads(name, noise(1, size)).await;
    }
    let mut locked = reader.draft("locked", &exclusive("w"), "mine").await;
    owner.create_dir("own").await.unwrap();
    owner.write("own/unsent", "late").await.unwrap();
    let fetched = reader.counts().await.bytes_from_server;

    pair.servers[0].kill().await;
    pair.until_active(1).await;
    reader.assert_reads("small", noise(1, SMALL)).await;
    reader.assert_reads("large", noise(1, LARGE)).await;
    assert_eq!(reader.counts().await.bytes_from_server, fetched);
    reader.assert_reads("own/unsent", "late").await;
    locked.close().await.unwrap();
    owner.assert_reads("locked", "mine").await;
    owner.assert_kept(&[]).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn change_whose_reply_is_lost_applies_once_on_the_server_that_is_handed_the_term() {
    let mut pair = Pair::start(ENDLESS, &[]).await;
    let relay = Relay::start(pair.servers[0].address()).await;
    let proxy = Proxy::start(&format!("{},{}", relay.address(), pair.servers[1].address())).await;
    proxy.write("old", "soup").await.unwrap();
    relay.drop_replies();
    let handing_over = async {
        let is_renamed = "SELECT count(*) FROM nodes WHERE name = 'new'";
        until("it is renamed", async || pair.backend.sql(is_renamed).await == "1").await;
        pair.servers[0].stop().await;
    };
    promptly(join(proxy.rename("old", "new"), handing_over)).await.0.unwrap();
    proxy.assert_reads("new", "soup").await;
    assert_eq!(pair.active().await, 1);
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn standby_serves_a_long_read_even_while_no_server_is_active() {
    let (mut pair, content) = (Pair::start(ENDLESS, &[]).await, noise(1, LONG));
    Proxy::start(&pair.addresses()).await.write("f", &content).await.unwrap();
    let proxy = Proxy::start(&pair.addresses()).await;
    proxy.assert_reads("f", &content).await;
    assert!(sent_by(&pair.servers[1]).await > LONG / 3);

    let proxy = Proxy::start(&pair.addresses()).await;
    let mut file = proxy.session("f", "r").await;
    pair.servers[0].kill().await;
    assert_same(&read_at(&mut file, MIB, MIB).await.unwrap(), &content[MIB..2 * MIB], "f");
    assert_eq!(pair.active().await, 0);
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn read_goes_on_when_its_standby_dies_freezes_or_loses_the_bucket() {
    let (backend, content) = (Backend::new().await, noise(1, LONG));
    let active = server(&backend, SHORT, &[]).await;
    Proxy::start(active.address()).await.write("f", &content).await.unwrap();
    for (fault, at) in [("kill", 50 * MIB), ("freeze", 55 * MIB), ("bucket", 60 * MIB)] {
        let (relayed, [_database, bucket]) = backend.behind_relays().await;
        let mut standby = server(&relayed, SHORT, &[]).await;
        let proxy = Proxy::start(&format!("{},{}", standby.address(), active.address())).await;
        let (mut file, mut next) = (proxy.session("f", "r").await, 48 * MIB);
        until("the standby has served a read", async || {
            next -= MIB / 4;
            read_at(&mut file, next, 1).await.unwrap();
            sent_by(&standby).await > 0
        })
        .await;
        match fault {
            "kill" => standby.kill().await,
            "freeze" => standby.freeze().await,
            _ => bucket.cut(),
        }
        let found = promptly(read_at(&mut file, at, KIB)).await.unwrap();
        assert_same(&found, &content[at..][..KIB], fault);
    }
}
