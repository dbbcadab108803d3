//! The machines of one run, and the scheduler that decides which of them runs.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use larder_leases::ProxyId;
use larder_proto::machine::Simulated;
use larder_proto::{ChunkId, transport};
use larder_proxy::{Config, Proxy};
use larder_server::Server;
use parking_lot::Mutex;
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::kernel::{self, Host, Millis, SERVER, between, now};
use crate::machine::{Machine, Process, network};
use crate::plan::Member;
use crate::program::Program;
use crate::store::Memory;
use crate::trace::{fail, note, reach};
use crate::workload::Workload;

/// Every process runs so often, which is how late its timers may be.
const TICK_MS: std::ops::RangeInclusive<Millis> = 5..=90;
const CACHE_BYTES: u64 = 64 << 20;

pub(crate) struct World {
    pub workload: Arc<Mutex<Workload>>,
    pub export: Memory,
    /// By [`Host`].
    pub nodes: Vec<Node>,
    next_tick: Millis,
}

pub(crate) struct Node {
    pub machine: Rc<Machine>,
    pub cache: PathBuf,
    /// It does not run before this, as when it is suspended.
    pub paused_until: Millis,
    process: Option<Process>,
    /// Once it has started.
    proxy: Arc<Mutex<Option<Proxy>>>,
    /// As in [`Program`].
    busy: Arc<()>,
}

impl World {
    /// No process runs yet. `folder` is for the caches.
    pub(crate) fn new(workload: Workload, folder: &Path) -> Self {
        let node = |host: Host| Node {
            machine: Rc::new(Machine::new(host)),
            cache: folder.join(host.to_string()),
            paused_until: 0,
            process: None,
            proxy: Arc::default(),
            busy: Arc::default(),
        };
        let nodes = Vec::from_iter((0..=workload.plan.proxies.len()).map(node));
        network::set_latency(workload.plan.latency_max);
        larder_proto::machine::simulate(nodes[SERVER].machine.clone());
        Self { workload: Arc::new(workload.into()), export: Memory::new(1), nodes, next_tick: 0 }
    }

    pub(crate) fn proxies(&self) -> std::ops::Range<Host> {
        1..self.nodes.len()
    }

    /// Unless it runs already.
    pub(crate) fn start(&mut self, host: Host) {
        match host {
            _ if self.nodes[host].process.is_some() => {}
            SERVER => self.serve(self.export.clone()),
            proxy => self.start_proxy(proxy),
        }
    }

    pub(crate) fn serve(&mut self, store: Memory) {
        let mut settings = larder_server::Config::new(PathBuf::new(), PathBuf::new()).settings;
        settings.lease_term = Duration::from_millis(self.workload.lock().plan.term);
        self.boot(SERVER, async move {
            let server = Server::standing_by(Arc::new(store.clone()), settings);
            server.take_office(store.next_term());
            let incoming = UnboundedReceiverStream::new(network::listen());
            let router = transport::server().add_routes(server.routes());
            fail!("the server has stopped: {:?}", router.serve_with_incoming(incoming).await);
        });
    }

    pub(crate) fn kill(&mut self, host: Host) {
        let node = &mut self.nodes[host];
        if let Some(process) = node.process.take() {
            process.kill(node.proxy.lock().take());
            note!("is killed");
        }
        node.paused_until = 0;
    }

    /// Runs whichever machine is next.
    pub(crate) fn step(&mut self) {
        match kernel::advance(self.next_tick) {
            Some(host) => self.run(host),
            None => {
                self.next_tick = now() + between(TICK_MS);
                let (count, first) = (self.nodes.len(), between(0..=5) as usize);
                (first..first + count).for_each(|host| self.run(host % count));
            }
        }
    }

    pub(crate) fn run_for(&mut self, time: Millis) {
        self.run_until(time, |_| false);
    }

    /// False if that has not come about in `time`.
    pub(crate) fn run_until(&mut self, time: Millis, is_done: impl Fn(&Self) -> bool) -> bool {
        let limit = now() + time;
        while !is_done(self) && now() < limit {
            self.step();
        }
        is_done(self)
    }

    /// Makes a call on a proxy, and runs all machines until it has ended. `None` if it hangs.
    pub(crate) fn call<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &mut self,
        host: Host,
        limit: Millis,
        call: impl FnOnce(Proxy) -> F,
    ) -> Option<T> {
        self.run_until(limit, |world| world.nodes[host].proxy.lock().is_some());
        let (node, result) = (&self.nodes[host], Arc::new(Mutex::new(None)));
        let (call, slot) = (call(node.proxy.lock().clone()?), result.clone());
        node.process.as_ref()?.spawn(async move {
            let result = call.await;
            *slot.lock() = Some(result);
        });
        self.run(host);
        self.run_until(limit, |_| result.lock().is_some());
        result.lock().take()
    }

    /// Whether no program is in the midst of a job.
    pub(crate) fn is_quiet(&self) -> bool {
        self.nodes.iter().all(Node::is_quiet)
    }

    fn start_proxy(&mut self, host: Host) {
        let (node, workload) = (&self.nodes[host], self.workload.clone());
        let mut config = Config::new("server:1".to_owned(), node.cache.clone(), CACHE_BYTES);
        let (member, only_reads): (Member, _) = {
            let plan = &workload.lock().plan;
            config.timeout = plan.timeout;
            (plan.proxies[host - 1], plan.has_lone_writer && host > 1)
        };
        (config.name, config.mode) = (format!("proxy {host}"), member.mode);
        config.write_delay = member.write_delay;
        config.prefetch = if member.prefetches { CACHE_BYTES / 8 } else { 0 };
        config.memory_cache = if member.has_memory_cache { Config::MEMORY_CACHE } else { 0 };
        let (slot, busy) = (node.proxy.clone(), Arc::downgrade(&node.busy));
        self.boot(host, async move {
            let proxy = Proxy::start(config).await;
            let proxy = proxy.unwrap_or_else(|error| fail!("a proxy cannot start: {error}"));
            for _ in 0..member.programs {
                let (proxy, workload, busy) = (proxy.clone(), workload.clone(), busy.clone());
                tokio::spawn(Program { proxy, workload, only_reads, busy }.run());
            }
            *slot.lock() = Some(proxy);
        });
    }

    fn boot(&mut self, host: Host, main: impl Future<Output = ()> + Send + 'static) {
        let process = Process::new(self.nodes[host].machine.clone());
        process.spawn(async {
            note!("starts");
            main.await;
        });
        self.nodes[host].process = Some(process);
        self.run(host);
    }

    fn run(&mut self, host: Host) {
        let node = &mut self.nodes[host];
        if let Some(process) = node.process.as_mut().filter(|_| node.paused_until <= now()) {
            process.run();
        }
        let lapses = std::mem::take(&mut self.export.lock().books.lapses);
        for proxy in lapses {
            reach("lapsed leases");
            if self.nodes.iter().any(|node| node.id() == proxy && node.has_unsent()) {
                reach("leases that lapsed with entries unsent");
                note!("a lease has lapsed with entries unsent");
                self.workload.lock().history.expose();
            }
        }
    }
}

impl Node {
    pub(crate) fn has_started(&self) -> bool {
        self.proxy.lock().is_some()
    }

    pub(crate) fn has_unsent(&self) -> bool {
        match &*self.proxy.lock() {
            Some(proxy) => proxy.stats().unsent_files > 0,
            None => Proxy::has_left_unsent(&self.cache).unwrap_or(true),
        }
    }

    fn is_quiet(&self) -> bool {
        Arc::strong_count(&self.busy) == 1
    }

    fn id(&self) -> ProxyId {
        ProxyId(ChunkId::of(&self.machine.boot_id()).key())
    }
}
