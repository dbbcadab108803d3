//! Many clients on several proxies work on a few files at random. What they saw must have an order
//! in which each open, close and unlink takes effect at one instant between its call and return.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::future::join_all;
use larder_client::{Address, Client, File};
use larder_proxy::{Config, Listener};
use porcupine_rs::{CheckResult, Model, Operation};
use tokio_util::sync::CancellationToken;

use crate::harness::*;

const CLIENTS_PER_PROXY: usize = 4;
const STEPS_PER_CLIENT: u64 = 80;
const FILES: [&str; 3] = ["a", "b", "c"];

#[tokio::test]
async fn history_of_many_clients_is_linearizable() {
    assert_linearizable(&[&[], &[], &[]], 1).await;
}

#[tokio::test]
async fn history_is_not_linearizable_without_the_freshness_check() {
    let (server, home) = (Server::start().await, Sandbox::new());
    let mut addresses = Vec::new();
    for index in 0..3 {
        let (cache, socket) = (home.path(format!("cache{index}")), home.path(index.to_string()));
        let mut config = Config::new(server.address().to_owned(), cache, 64 * MIB as u64);
        config.skip_freshness_check = true;
        let proxy = larder_proxy::Proxy::start(config).await.unwrap();
        let listener = Listener::unix(&socket).unwrap();
        tokio::spawn(larder_proxy::serve(proxy, listener, CancellationToken::new()));
        addresses.push(Address::Unix(socket));
    }
    assert_eq!(check(&record(&addresses, 1).await), CheckResult::Illegal);
}

/// Runs the workload on one proxy for each list of flags.
pub(crate) async fn assert_linearizable(flags: &[&[&str]], seed: u64) {
    let server = Server::start().await;
    let start = flags.iter().map(|flags| Proxy::with(server.address(), 16 * MIB, flags));
    let proxies = join_all(start).await;
    let watches: Vec<_> = proxies.iter().map(Proxy::watch_disk).collect();
    let addresses: Vec<_> = proxies.iter().map(|p| p.daemon.address().parse().unwrap()).collect();

    let history = record(&addresses, seed).await;
    let listing: Vec<_> =
        history.iter().map(|op| (op.client_id, op.call_time, op.return_time, op.op)).collect();
    assert_eq!(check(&history), CheckResult::Ok, "seed {seed}: {listing:?}");
    for (proxy, watch) in proxies.iter().zip(watches) {
        watch.assert_bounded();
        proxy.until_sessions(0).await;
        assert!(proxy.counts().await.hits > 0, "the cache took no part");
    }
    assert!(server.disk.names().iter().all(|name| FILES.contains(&name.as_str())));
}

fn check(history: &[Operation<Files>]) -> CheckResult {
    porcupine_rs::check_operations_timeout(history, Duration::from_secs(30))
}

/// Each file is a register that holds the stamp of its last close, or nothing.
#[derive(Clone, Debug)]
struct Files;

#[derive(Clone, Copy, Debug)]
enum Event {
    Opened(Option<u64>),
    Published(u64),
    /// An exclusive creation that succeeded.
    Created(u64),
    /// An exclusive creation that did not.
    FoundPresent,
    Unlinked,
}

impl Model for Files {
    type State = Option<u64>;
    type Op = (&'static str, Event);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let mut by_file = BTreeMap::<_, Vec<_>>::new();
        for operation in history {
            by_file.entry(operation.op.0).or_default().push(operation.clone());
        }
        by_file.into_values().collect()
    }

    fn init() -> Self::State {
        None
    }

    fn step(&state: &Self::State, &(_, event): &Self::Op) -> (bool, Self::State) {
        match event {
            Event::Opened(seen) => (seen == state, state),
            Event::Published(stamp) => (true, Some(stamp)),
            Event::Created(stamp) => (state.is_none(), Some(stamp)),
            Event::FoundPresent => (state.is_some(), state),
            Event::Unlinked => (state.is_some(), None),
        }
    }
}

async fn record(proxies: &[Address], seed: u64) -> Vec<Operation<Files>> {
    let (start, mut seeds) = (Instant::now(), Rng::with_seed(seed));
    let addresses = proxies.iter().cycle().take(proxies.len() * CLIENTS_PER_PROXY);
    let workers = addresses.zip(0..).map(|(address, id)| {
        let rng = seeds.fork();
        async move {
            let client = Client::connect(address).await.unwrap();
            let mut worker = Worker { id, client, rng, start, history: Vec::new() };
            for step in 0..STEPS_PER_CLIENT {
                worker.step(u64::from(id) * STEPS_PER_CLIENT + step).await;
            }
            worker.history
        }
    });
    join_all(workers).await.concat()
}

struct Worker {
    id: u32,
    client: Client,
    rng: Rng,
    start: Instant,
    history: Vec<Operation<Files>>,
}

impl Worker {
    /// `stamp` is unique, so an aborted session's content is one that nobody may ever see.
    async fn step(&mut self, stamp: u64) {
        let name = self.rng.choice(FILES).unwrap();
        match self.rng.u8(..20) {
            0..10 => {
                if let Some(mut file) = self.open_and_read(name, "r").await {
                    file.close().await.unwrap();
                }
            }
            10..14 => {
                let file = self.client.create(name).await.unwrap();
                self.write(name, file, stamp, Event::Published).await;
            }
            14..16 => {
                if let Some(file) = self.open_and_read(name, "r+").await {
                    self.write(name, file, stamp, Event::Published).await;
                }
            }
            16..18 => {
                let called = self.now();
                match allow("EEXIST", self.client.open_with(name, &mode("wx")).await) {
                    Some(file) => self.write(name, file, stamp, Event::Created).await,
                    None => self.note(name, called, self.now(), Event::FoundPresent),
                }
            }
            _ => {
                let called = self.now();
                let removed = allow("ENOENT", self.client.remove_file(name).await);
                let event = removed.map_or(Event::Opened(None), |()| Event::Unlinked);
                self.note(name, called, self.now(), event);
            }
        }
    }

    /// The version is fixed by the open alone, so the reads lie outside the recorded interval.
    async fn open_and_read(&mut self, name: &'static str, letters: &str) -> Option<File> {
        let called = self.now();
        let mut file = allow("ENOENT", self.client.open_with(name, &mode(letters)).await);
        let returned = self.now();
        let mut seen = None;
        if let Some(file) = &mut file {
            let found = read_all(file).await;
            let stamp = u64::from_le_bytes(*found.first_chunk().expect("an empty file"));
            assert_same(&found, &content(stamp), "a torn or mixed read");
            seen = Some(stamp);
        }
        self.note(name, called, returned, Event::Opened(seen));
        file
    }

    async fn write(
        &mut self,
        name: &'static str,
        mut file: File,
        stamp: u64,
        ok: fn(u64) -> Event,
    ) {
        let content = content(stamp);
        let middle = self.rng.usize(..content.len());
        write_at(&mut file, middle, &content[middle..]).await;
        write_at(&mut file, 0, &content[..middle]).await;
        file.set_len(content.len() as u64).await.unwrap();
        if self.rng.u8(..5) == 0 {
            return file.abort().await;
        }
        let called = self.now();
        let event = match (file.close().await, ok(stamp)) {
            (closed, created @ Event::Created(_)) => {
                allow("EEXIST", closed).map_or(Event::FoundPresent, |()| created)
            }
            (closed, published) => closed.map(|()| published).unwrap(),
        };
        self.note(name, called, self.now(), event);
    }

    fn now(&self) -> i64 {
        self.start.elapsed().as_nanos() as i64
    }

    fn note(&mut self, name: &'static str, call_time: i64, return_time: i64, event: Event) {
        let (client_id, op) = (Some(self.id), (name, event));
        self.history.push(Operation { client_id, call_time, return_time, op, metadata: None });
    }
}

/// `None` for the one errno that is an answer and not a failure.
#[track_caller]
fn allow<T>(errno: &str, result: larder_client::Result<T>) -> Option<T> {
    match result {
        Err(error) if error.errno_name() == errno => None,
        result => Some(result.unwrap()),
    }
}

/// Every KiB starts with the stamp, so parts of two versions never pass for one. Most versions
/// have the same size, so that size cannot tell them apart.
fn content(stamp: u64) -> Vec<u8> {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(0, 4 * MIB + KIB));
    let size = match stamp % 61 {
        0 => NOISE.len(),
        1..8 => SMALL,
        _ => 2 * KIB,
    };
    let mut content = NOISE[..size].to_vec();
    for block in content.chunks_mut(KIB) {
        block[..8].copy_from_slice(&stamp.to_le_bytes());
    }
    content
}
