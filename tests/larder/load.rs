//! A thousand sessions at once on fifty proxies: no error, and memory and descriptors stay flat.
//!
//! It needs the machine to itself, so it runs only when asked for:
//! `cargo test --release --test larder load:: -- --ignored --nocapture`.
//! `LARDER_LOAD_SECONDS` changes its five minutes. In a much shorter run the chunks that proxies
//! keep in memory are still piling up, which counts as growth.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::future::try_join_all;
use larder_client::{Client, File, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Barrier;
use tokio_util::sync::CancellationToken;

use crate::harness::*;

const PROXIES: usize = 50;
const USERS: usize = 1000;
/// Each fifth user writes, to two files of its own in turn. The others read anybody's.
const WRITERS: usize = USERS / 5;
const SAMPLES: u32 = 100;
/// Caches in memory fill during the samples before the early ones.
const EARLY: std::ops::Range<usize> = 40..60;
const LATE: std::ops::Range<usize> = 80..100;
const GROWTH_MAX: f64 = 1.15;

const MEASURES: [&str; 4] =
    ["server MiB", "server descriptors", "proxies' MiB", "proxies' descriptors"];

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes five minutes and the whole machine"]
async fn thousand_sessions_on_fifty_proxies_see_no_error_and_leak_nothing() {
    let duration = Duration::from_secs(setting("LARDER_LOAD_SECONDS", 300));
    let mut rng = Rng::with_seed(1);
    let mut server = Server::start().await;
    server.daemon.expect_to_run(duration);
    for file in 0..2 * WRITERS {
        server.disk.write(path(file), stamp(&mut rng).bytes());
    }
    let mut proxies = Vec::new();
    for caching in Caching::ALL.into_iter().cycle().take(PROXIES) {
        let flags: &[_] = if caching == Caching::Delayed { &["--write-delay", "1s"] } else { &[] };
        let mut proxy = caching.with(server.address(), 16 * MIB, flags).await;
        proxy.daemon.expect_to_run(duration);
        proxies.push(proxy);
    }

    let (all_open, stop) = (Arc::new(Barrier::new(USERS + 1)), CancellationToken::new());
    let users = (0..USERS).map(|number| {
        let client = Client::clone(&proxies[number % PROXIES]);
        let user = User { client, number, rng: rng.fork(), sessions: 0, bytes: 0 };
        let working = tokio::spawn(user.work(all_open.clone(), stop.clone()));
        async move { working.await.unwrap() }
    });
    let watching = async {
        promptly(all_open.wait()).await;
        let samples = watch(&server, &proxies, duration).await;
        stop.cancel();
        Ok(samples)
    };
    let (users, samples) = tokio::try_join!(try_join_all(users), watching).unwrap();
    for proxy in &proxies {
        assert_eq!(proxy.sync().await.unwrap(), []);
        proxy.until_sessions(0).await;
    }
    assert_eq!(proxies[0].conflicts().await.unwrap(), []);
    until("the server has no file open", async || server.open_files() == 0).await;

    let sessions: usize = users.iter().map(|user| user.sessions).sum();
    let moved = users.iter().map(|user| user.bytes).sum::<usize>() / MIB;
    println!("{sessions} sessions read or wrote {moved} MiB in {duration:?}, with no error");
    assert_flat(&samples);
}

async fn watch(server: &Server, proxies: &[Proxy], duration: Duration) -> Vec<[f64; 4]> {
    let (start, mut samples) = (Instant::now(), Vec::new());
    for number in 1..=SAMPLES {
        tokio::time::sleep_until((start + duration * number / SAMPLES).into()).await;
        let counts = futures::future::join_all(proxies.iter().map(Proxy::counts)).await;
        let open: u64 = counts.iter().map(|counts| counts.open_sessions).sum();
        assert!(open >= USERS as u64, "only {open} sessions are open");
        let total = |of: fn(&Daemon) -> f64| proxies.iter().map(|proxy| of(&proxy.daemon)).sum();
        let daemon = &server.daemon;
        let sample = [resident(daemon), descriptors(daemon), total(resident), total(descriptors)];
        if number % 10 == 0 {
            println!("{:>4.0?}: {open} sessions; {MEASURES:?} = {sample:.0?}", start.elapsed());
        }
        samples.push(sample);
    }
    samples
}

fn assert_flat(samples: &[[f64; 4]]) {
    let mut growing = Vec::new();
    for (at, measure) in MEASURES.into_iter().enumerate() {
        let [early, late] = [&samples[EARLY], &samples[LATE]].map(|window| {
            window.iter().map(|sample| sample[at]).sum::<f64>() / window.len() as f64
        });
        println!("{measure}: {early:.0} early, {late:.0} late");
        growing.extend((late > early * GROWTH_MAX).then_some(measure));
    }
    assert!(growing.is_empty(), "these grew: {growing:?}");
}

/// In MiB.
fn resident(daemon: &Daemon) -> f64 {
    let status = fs::read_to_string(daemon.proc("status")).unwrap();
    let kib = status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap();
    kib.parse::<f64>().unwrap() / 1024.0
}

fn descriptors(daemon: &Daemon) -> f64 {
    fs::read_dir(daemon.proc("fd")).unwrap().count() as f64
}

struct User {
    client: Client,
    number: usize,
    rng: Rng,
    sessions: usize,
    bytes: usize,
}

impl User {
    /// Opens each session before it closes the last, so that it always has one.
    async fn work(mut self, all_open: Arc<Barrier>, stop: CancellationToken) -> Result<Self> {
        let mut file = self.use_a_file().await?;
        all_open.wait().await;
        while !stop.is_cancelled() {
            tokio::time::sleep(Duration::from_millis(self.rng.u64(..1000))).await;
            let next = self.use_a_file().await?;
            std::mem::replace(&mut file, next).close().await?;
        }
        file.close().await.map(|()| self)
    }

    async fn use_a_file(&mut self) -> Result<File> {
        self.sessions += 1;
        if self.number < WRITERS {
            let content = stamp(&mut self.rng).bytes();
            let mut file = self.client.create(path(2 * self.number + self.sessions % 2)).await?;
            file.write_all(&content).await?;
            self.bytes += content.len();
            return Ok(file);
        }
        let (path, mut content) = (path(self.rng.usize(..2 * WRITERS)), Vec::new());
        let mut file = self.client.open(&path).await?;
        self.bytes += file.read_to_end(&mut content).await?;
        assert!(Stamp::parse(&content).is_some(), "{path} is torn");
        Ok(file)
    }
}

fn path(file: usize) -> String {
    format!("{}/{file}", file % 20)
}

fn stamp(rng: &mut Rng) -> Stamp {
    let body_bytes = match rng.u32(..100) {
        0 => LARGE,
        1..20 => rng.usize(..SMALL),
        _ => rng.usize(..16 * KIB),
    };
    Stamp { id: rng.u64(..), body_bytes }
}
