//! A server, a proxy of each mode behind a relay, their workers, and the course of one round.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;
use tokio_util::sync::CancellationToken;

use super::model::Excuses;
use super::moment::Moment;
use super::worker::{Shift, Worker};
use super::{Fault, Plan};
use crate::harness::*;

pub(super) const ACKNOWLEDGED: &str = "operations acknowledged";
/// Smaller than the largest files, which therefore stream ahead.
const CACHE_BYTES: usize = 3 * MIB;
const WORKERS_PER_PROXY: usize = 2;
/// Connections that a relay refuses in one round. A call must outlast these; later ones are kept
/// waiting, so that no call has reason to give up however slowly the server starts.
const REFUSALS: usize = 10;

pub(super) struct Rig {
    pub proxies: Vec<Proxy>,
    /// What happened how often, which shows whether the faults bite.
    pub tally: BTreeMap<String, u64>,
    relays: Vec<Relay>,
    server: Server,
    workers: Vec<Worker>,
    /// Those that left off last round. The server may still have been at their last change.
    retired: Vec<Worker>,
    directories_made: usize,
}

impl Rig {
    pub(super) async fn start() -> Self {
        let server = Server::with_term(TERM).await;
        let (mut relays, mut proxies) = (Vec::new(), Vec::new());
        for caching in Caching::ALL {
            let relay = Relay::start(server.address()).await;
            let all = ["--write-delay", "10ms", "--prefetch", "64MiB", "--compress", "always"];
            let flags = if caching == Caching::Delayed { &all[..] } else { &all[2..] };
            proxies.push(caching.with(relay.address(), CACHE_BYTES, flags).await);
            relays.push(relay);
        }
        let (workers, retired, tally) = Default::default();
        let mut rig =
            Self { proxies, tally, relays, server, workers, retired, directories_made: 0 };
        for number in 0..WORKERS_PER_PROXY * rig.proxies.len() {
            rig.hire(number / WORKERS_PER_PROXY).await;
        }
        rig
    }

    pub(super) async fn play(&mut self, plan: Plan, rng: &mut Rng) {
        self.relays.iter().for_each(|relay| relay.refuse_at_most(REFUSALS));
        let stop = CancellationToken::new();
        let directories: Arc<[_]> = self.workers.iter().map(|one| one.directory.clone()).collect();
        let start = |worker: &Worker| {
            let client = larder_client::Client::clone(&self.proxies[worker.proxy]);
            tokio::spawn(worker.clone().work(client, rng.fork(), directories.clone(), stop.clone()))
        };
        let working: Vec<_> = self.workers.iter().map(start).collect();

        tokio::time::sleep(Duration::from_millis(rng.u64(5..80))).await;
        let (staging, objects) = (self.server.staging().path(""), self.objects(plan.proxy));
        let is_on_cue = tokio::task::block_in_place(|| plan.moment.wait(&staging, &objects));
        stop.cancel();
        self.strike(plan, Duration::from_millis(rng.u64(5..30))).await;
        self.count(format!("rounds of {:?}", plan.fault), 1);
        if plan.moment == Moment::Evicting && is_on_cue {
            self.count("kills set off by an eviction", 1);
        }

        let shifts = promptly(futures::future::join_all(working)).await;
        self.settle(plan, shifts.into_iter().map(Result::unwrap)).await;
    }

    /// Causes the fault and repairs it. `gap` is how long a link stays broken.
    async fn strike(&mut self, Plan { fault, proxy, .. }: Plan, gap: Duration) {
        let relays = match fault {
            Fault::KillMutedServer => 0..self.relays.len(),
            Fault::Cut | Fault::LoseReplies => proxy..proxy + 1,
            Fault::KillServer | Fault::KillProxy => 0..0,
        };
        if !relays.is_empty() {
            let begin = if fault == Fault::Cut { Relay::cut } else { Relay::drop_replies };
            self.relays[relays.clone()].iter().for_each(begin);
            tokio::time::sleep(gap).await;
        }
        if fault.kills_server() {
            // Stopped first, so that its descriptors still show what it was doing.
            self.server.daemon.signal(Signal::STOP);
            self.count_uploads("server", |_| true);
            self.count("server kills between link and rename", self.has_staged_names().into());
            self.server.daemon.crash_and_start_again().await;
        } else if fault == Fault::KillProxy {
            self.proxies[proxy].daemon.signal(Signal::KILL);
            self.count_uploads("proxy", |other| other == proxy);
            self.proxies[proxy].daemon.ended().await;
            self.count("proxy kills with unsent writes", self.has_unsent(proxy).into());
            self.proxies[proxy].start_again().await;
        }
        for relay in &self.relays[relays] {
            relay.cut();
            relay.mend();
        }
    }

    /// Judges a round, and gives a new directory to each worker that cannot know its own.
    async fn settle(&mut self, plan: Plan, shifts: impl Iterator<Item = Shift>) {
        for proxy in &self.proxies {
            proxy.until_reachable().await;
            assert_eq!(promptly(proxy.sync()).await.unwrap(), [], "delayed writes were diverted");
        }
        for worker in std::mem::take(&mut self.retired) {
            worker.assert_in_export(&self.server.disk).await;
            fs::remove_dir_all(self.server.disk.path(worker.directory)).unwrap();
        }
        self.workers.clear();
        for Shift { mut worker, acknowledged, failure } in shifts {
            self.count(ACKNOWLEDGED, acknowledged);
            let excuses = Excuses {
                proxy_died: plan.fault == Fault::KillProxy && plan.proxy == worker.proxy,
                server_died: plan.fault.kills_server(),
            };
            if let Some((operation, error)) = failure {
                let judged = worker.model.fail(&operation, error.errno_name(), excuses);
                judged.unwrap_or_else(|bad| panic!("in {}: {bad}: {error}", worker.directory));
                self.count(format!("operations failed with {}", error.errno_name()), 1);
            }
            worker.assert_in_export(&self.server.disk).await;
            if excuses.proxy_died || worker.model.in_doubt.is_some() {
                worker.assert_seen_by(&self.proxies[worker.proxy]).await;
                self.hire(worker.proxy).await;
                self.retired.push(worker);
            } else {
                self.workers.push(worker);
            }
        }
        self.assert_no_litter(plan.fault).await;
    }

    async fn assert_no_litter(&self, fault: Fault) {
        let all = self.workers.iter().chain(&self.retired);
        let mut directories: Vec<_> = all.map(|worker| worker.directory.clone()).collect();
        directories.sort();
        assert_eq!(self.server.disk.names(), directories);
        assert_eq!(self.proxies[0].conflicts().await.unwrap(), []);
        until("no staged file has a name", async || !self.has_staged_names()).await;
        // After other faults, an upload that broke off waits some minutes for its proxy.
        if fault.kills_server() {
            until("the server has no file open", async || self.server.open_files() == 0).await;
        }
    }

    async fn hire(&mut self, proxy: usize) {
        self.directories_made += 1;
        let directory = format!("{:?}-{}", Caching::ALL[proxy], self.directories_made);
        let worker = Worker::start(proxy, &self.proxies[proxy], directory).await;
        let is_brisk = Caching::ALL[proxy] == Caching::Delayed && self.directories_made % 2 == 1;
        self.workers.push(Worker { is_brisk, ..worker });
    }

    /// Counts a kill of `victim` if the server has a staging for a proxy that it affects.
    fn count_uploads(&mut self, victim: &str, affects: impl Fn(usize) -> bool) {
        let open = self.server.open_paths();
        let is_uploading = |worker: &&Worker| {
            let staging = format!("{}/#", worker.directory);
            open.iter().any(|path| path.to_string_lossy().starts_with(&staging))
        };
        let uploading = self.workers.iter().filter(is_uploading).map(|worker| worker.proxy);
        let proxies: Vec<_> = uploading.filter(|&proxy| affects(proxy)).collect();
        let writes_back = proxies.iter().any(|&proxy| self.has_unsent(proxy));
        self.count(format!("{victim} kills in a publish"), (!proxies.is_empty()).into());
        self.count(format!("{victim} kills in a write-back"), writes_back.into());
    }

    fn has_staged_names(&self) -> bool {
        !self.server.staging().names().is_empty()
    }

    fn has_unsent(&self, proxy: usize) -> bool {
        let mut objects =
            fs::read_dir(self.objects(proxy).with_file_name("journal")).unwrap().flatten();
        objects.any(|object| object.file_name().as_encoded_bytes().ends_with(b".unsent"))
    }

    fn objects(&self, proxy: usize) -> PathBuf {
        self.proxies[proxy].cache_dir().join("larder-cache-v1/objects")
    }

    fn count(&mut self, what: impl Into<String>, times: u64) {
        *self.tally.entry(what.into()).or_default() += times;
    }
}

impl Fault {
    fn kills_server(self) -> bool {
        matches!(self, Self::KillServer | Self::KillMutedServer)
    }
}
