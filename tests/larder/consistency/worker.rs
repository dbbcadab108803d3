//! Clients that work at random, and note what they saw.

use std::cell::Cell;
use std::io::SeekFrom;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::future::join_all;
use larder_client::{Address, Client, File, OpenOptions, Result};
use porcupine_rs::Operation;
use tokio::io::{AsyncSeekExt, AsyncWriteExt};

use super::model::{Certainty, Event, Files};
use crate::harness::*;

pub(super) const FILES: [&str; 3] = ["a", "b", "c"];
pub(super) const CLIENTS_PER_PROXY: usize = 4;
pub(super) const STEPS_PER_CLIENT: usize = 30;

/// What all clients of one test share.
pub(super) struct Run {
    start: Instant,
    has_faults: bool,
    pub steps: Cell<usize>,
    pub failures: Cell<usize>,
}

impl Run {
    pub(super) fn new(has_faults: bool) -> Self {
        Self { start: Instant::now(), has_faults, steps: 0.into(), failures: 0.into() }
    }

    pub(super) fn now(&self) -> i64 {
        self.start.elapsed().as_nanos() as i64
    }
}

pub(super) async fn record(proxies: &[Address], seed: u64, run: &Run) -> Vec<Operation<Files>> {
    let mut seeds = Rng::with_seed(seed);
    let addresses = proxies.iter().cycle().take(proxies.len() * CLIENTS_PER_PROXY);
    let workers = addresses.zip(0..).map(|(address, id)| {
        let rng = seeds.fork();
        async move {
            let client = Client::connect(address).await.unwrap();
            let mut worker = Worker { id, client, rng, run, history: Vec::new() };
            for _ in 0..STEPS_PER_CLIENT {
                let stamp = run.steps.replace(run.steps.get() + 1) as u64;
                if let Err(error) = promptly(worker.step(stamp)).await {
                    let is_expected =
                        ["EHOSTUNREACH", "EIO", "ESTALE", "EBUSY"].contains(&error.errno_name());
                    assert!(run.has_faults && is_expected, "{}: {error}", error.errno_name());
                    run.failures.set(run.failures.get() + 1);
                    // Or one outage would use up all the steps.
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
            worker.history
        }
    });
    join_all(workers).await.concat()
}

struct Worker<'a> {
    id: u32,
    client: Client,
    rng: Rng,
    run: &'a Run,
    history: Vec<Operation<Files>>,
}

impl Worker<'_> {
    /// `stamp` is unique, so an aborted session's content is one that nobody may ever see.
    async fn step(&mut self, stamp: u64) -> Result<()> {
        let name = self.rng.choice(FILES).unwrap();
        match self.rng.u8(..24) {
            0..10 => {
                if let Some((mut file, _)) = self.open_and_read(name, &mode("r")).await? {
                    file.close().await?;
                }
            }
            10..14 => {
                let file = self.client.create(name).await?;
                self.write(name, file, stamp, Event::Published(stamp), None).await?;
            }
            kind @ 14..20 => {
                let mut options = mode("r+");
                options.exclusive(kind >= 17).if_unchanged(kind == 16);
                if let Some((file, seen)) = self.open_and_read(name, &options).await? {
                    let event = if kind < 16 {
                        Event::Published(stamp)
                    } else {
                        Event::Swapped { seen, stamp }
                    };
                    self.write(name, file, stamp, event, (kind == 16).then_some("ESTALE")).await?;
                }
            }
            20..22 => {
                let called = self.run.now();
                match allow(Some("EEXIST"), self.client.open_with(name, &mode("wx")).await)? {
                    Some(file) => {
                        self.write(name, file, stamp, Event::Created(stamp), Some("EEXIST")).await?
                    }
                    None => self.note(
                        name,
                        called..self.run.now(),
                        Event::FoundPresent,
                        Certainty::Happened,
                    ),
                }
            }
            _ => {
                let called = self.run.now();
                let removed = allow(Some("ENOENT"), self.client.remove_file(name).await);
                self.note_change(name, called, Event::Unlinked, removed)?;
            }
        }
        Ok(())
    }

    /// The version is fixed by the open alone, so the reads lie outside the recorded interval.
    async fn open_and_read(
        &mut self,
        name: &'static str,
        options: &OpenOptions,
    ) -> Result<Option<(File, u64)>> {
        let called = self.run.now();
        let file = allow(Some("ENOENT"), self.client.open_with(name, options).await)?;
        let during = called..self.run.now();
        let mut opened = None;
        if let Some(mut file) = file {
            let stamp = stamp_of(&read_at(&mut file, 0, usize::MAX).await?);
            opened = Some((file, stamp));
        }
        self.note(
            name,
            during,
            Event::Opened(opened.as_ref().map(|(_, stamp)| *stamp)),
            Certainty::Happened,
        );
        Ok(opened)
    }

    async fn write(
        &mut self,
        name: &'static str,
        mut file: File,
        stamp: u64,
        event: Event,
        refusal: Option<&str>,
    ) -> Result<()> {
        let content = content(stamp);
        let middle = self.rng.usize(..content.len());
        for part in [middle..content.len(), 0..middle] {
            file.seek(SeekFrom::Start(part.start as u64)).await?;
            file.write_all(&content[part]).await?;
        }
        file.set_len(content.len() as u64).await?;
        if self.rng.u8(..5) == 0 {
            file.abort().await;
            return Ok(());
        }
        let called = self.run.now();
        let closed = allow(refusal, file.close().await);
        self.note_change(name, called, event, closed)
    }

    /// `result` holds `None` if the change was refused because of the state of the file.
    fn note_change(
        &mut self,
        name: &'static str,
        called: i64,
        event: Event,
        result: Result<Option<()>>,
    ) -> Result<()> {
        let during = called..self.run.now();
        match (&result, event) {
            (Ok(Some(())), _) => self.note(name, during, event, Certainty::Happened),
            (Ok(None), Event::Created(_)) => {
                self.note(name, during, Event::FoundPresent, Certainty::Happened)
            }
            (Ok(None), Event::Unlinked) => {
                self.note(name, during, Event::Opened(None), Certainty::Happened)
            }
            (Err(error), _) if ["EIO", "EHOSTUNREACH"].contains(&error.errno_name()) => {
                self.note(name, called..i64::MAX, event, Certainty::InDoubt);
            }
            // Nobody may see any of the others.
            _ => {}
        }
        result.map(drop)
    }

    fn note(
        &mut self,
        name: &'static str,
        during: std::ops::Range<i64>,
        event: Event,
        certainty: Certainty,
    ) {
        let (client_id, op) = (Some(self.id), (name, event, certainty));
        self.history.push(Operation {
            client_id,
            call_time: during.start,
            return_time: during.end,
            op,
            metadata: None,
        });
    }
}

/// `None` for the one errno that is an answer and not a failure.
fn allow<T>(errno: Option<&str>, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if Some(error.errno_name()) == errno => Ok(None),
        result => result.map(Some),
    }
}

/// Checks that this is one whole version, and says which.
pub(super) fn stamp_of(found: &[u8]) -> u64 {
    let stamp = u64::from_le_bytes(*found.first_chunk().expect("an empty file"));
    assert_same(found, &content(stamp), "a torn or mixed read");
    stamp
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
