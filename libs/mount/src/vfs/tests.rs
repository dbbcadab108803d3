//! The test plays the kernel, so it can put calls in an order that a real one seldom does.

use std::ops::Range;
use std::path::PathBuf;

use futures::FutureExt;
use futures::future::BoxFuture;
use larder_access::{Gate, Keyring, Limits, Purpose};
use larder_leases::LockMode;
use larder_proto::Errno;
use larder_proxy::{Config, Mode};
use larder_server::Server;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::*;
use crate::kernel::Features;

const READ: Flags = Flags {
    unnamed: false,
    write: false,
    update: false,
    append: false,
    truncate: false,
    create: false,
    exclusive: false,
    execute: false,
};
const WRITE: Flags = Flags { write: true, ..READ };
const REPLACE: Flags = Flags { truncate: true, ..WRITE };

/// Notes what it is told to drop.
#[derive(Default)]
struct Notes {
    pages: Mutex<Vec<NodeId>>,
    names: Mutex<Vec<Name>>,
}

struct Machine {
    vfs: Arc<Vfs>,
    kernel: Arc<Notes>,
}

/// A server, and two machines that have the file `f`.
struct Rig {
    a: Machine,
    b: Machine,
    export: PathBuf,
    _stops_server: DropGuard,
    _folder: TempDir,
}

impl Kernel for Notes {
    fn features(&self) -> Features {
        Features { skips_flush: true, expires_names: true, drops_all_names: true }
    }

    fn device_number(&self) -> Option<u64> {
        None
    }

    fn drop_attributes(&self, _: NodeId) {}

    fn drop_pages(&self, node: NodeId, _: Range<u64>) {
        self.pages.lock().push(node);
    }

    fn lengthen(&self, _: NodeId, _: u64) {}

    fn drop_name(&self, _: NodeId, name: &Name, _: bool) {
        self.names.lock().push(name.clone());
    }

    fn drop_all_names(&self) {
        self.names.lock().push(name("f"));
    }

    fn visit(&self, _: &RemotePath) {}

    fn drain(&self) -> BoxFuture<'_, ()> {
        async {}.boxed()
    }
}

impl Rig {
    async fn start(mode: Mode) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let export = folder.path().join("export");
        std::fs::create_dir(&export).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let keyring = Keyring::create(&folder.path().join("keys")).unwrap();
        let ticket = keyring.serve(Purpose::Server, address.clone()).unwrap().ticket;
        let gate = Gate::guarded(keyring, Purpose::Server, Limits::default()).unwrap();
        let exporting = larder_server::Config::new(export.clone(), folder.path().join("state"));
        let stop = CancellationToken::new();
        tokio::spawn(Server::open(exporting).unwrap().serve(listener, gate, stop.clone()));

        let machine = async |cache| {
            let mut config = Config::new(address.clone(), folder.path().join(cache), 16 << 20);
            (config.grafts[0].ticket, config.mode) = (Some(ticket.clone()), mode);
            let (proxy, kernel) = (Proxy::start(config).await.unwrap(), Arc::<Notes>::default());
            let vfs = Vfs::new(&proxy, kernel.clone(), Options::default());
            while mode != Mode::Check && !proxy.stats().lease_held {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            Machine { vfs, kernel }
        };
        let (a, b) = (machine("a").await, machine("b").await);
        b.put("f", "old").await;
        Self { a, b, export, _stops_server: stop.drop_guard(), _folder: folder }
    }
}

impl Machine {
    async fn look_up(&self, at: &str) -> Found {
        match self.vfs.lookup(NodeId::ROOT, &name(at)).await.unwrap() {
            Lookup::Found(found) => found,
            Lookup::AbsentFor(_) => panic!("{at} is absent"),
        }
    }

    async fn open(&self, at: &str, flags: Flags) -> HandleId {
        self.vfs.open(self.look_up(at).await.node, flags, 0).await.unwrap()
    }

    async fn read(&self, handle: HandleId) -> Bytes {
        self.vfs.read(handle, 0, 100).await.unwrap()
    }

    async fn write_and_close(&self, handle: HandleId, text: &'static str) {
        self.vfs.write(handle, 0, text.into(), Origin::Write).await.unwrap();
        self.vfs.flush(handle, 0, 0).await.unwrap();
        self.vfs.release(handle);
    }

    async fn put(&self, at: &str, text: &'static str) {
        let mode = NewMode { mode: 0o644, umask: 0, creator: Default::default() };
        let (_, handle) = self.vfs.create(NodeId::ROOT, &name(at), mode, REPLACE, 0).await.unwrap();
        self.write_and_close(handle, text).await;
    }

    async fn rename(&self, from: &str, to: &str) {
        let (from, to) = (name(from), name(to));
        self.vfs.rename((NodeId::ROOT, &from), (NodeId::ROOT, &to), false).await.unwrap();
    }

    async fn flock(&self, handle: HandleId, mode: LockMode) -> Result<(), Errno> {
        let lock = Lock { owner: Owner::Flock(handle.0), pid: 0, range: WHOLE_FILE, mode };
        let locked = self.vfs.lock(handle, lock, false, &Interrupts::default()).await;
        locked.map_err(|error| error.errno())
    }
}

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

async fn in_each_mode(test: impl AsyncFn(&Rig)) {
    for mode in [Mode::Check, Mode::Lease, Mode::Delayed] {
        println!("{mode:?}");
        let run = async { test(&Rig::start(mode).await).await };
        tokio::time::timeout(Duration::from_secs(60), Box::pin(run)).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn open_that_comes_long_after_its_lookup_gets_what_has_the_name_by_then() {
    in_each_mode(async |Rig { a, b, .. }| {
        let node = a.look_up("f").await.node;
        b.put("g", "another").await;
        b.rename("g", "f").await;
        let handle = a.vfs.open(node, READ, 0).await.unwrap();
        assert_eq!(a.read(handle).await, "another");
        assert_eq!(a.vfs.attributes(node).await.unwrap().attributes.size, 7);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn late_open_never_gets_a_file_that_has_only_had_another_name() {
    in_each_mode(async |Rig { a, b, .. }| {
        for (mover, expected) in [(b, Ok("next".into())), (a, Err(Errno::ESTALE))] {
            b.put("f", "wanted").await;
            let node = a.look_up("f").await.node;
            mover.look_up("f").await;
            mover.rename("f", "g").await;
            a.look_up("g").await;
            b.put("h", "a stranger").await;
            b.rename("h", "g").await;
            b.put("f", "next").await;
            let read = async {
                let handle = a.vfs.open(node, READ, 0).await?;
                let read = a.read(handle).await;
                a.vfs.release(handle);
                Ok(read)
            };
            assert_eq!(read.await.map_err(|error: larder_proto::Error| error.errno()), expected);
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_that_the_kernel_has_cut_short_do_not_serve_when_their_content_returns() {
    in_each_mode(async |Rig { a, b, .. }| {
        a.vfs.release(a.open("f", READ).await);
        b.put("f", "o").await;
        let node = a.look_up("f").await.node;
        b.put("f", "old").await;
        a.vfs.open(node, READ, 0).await.unwrap();
        assert!(a.kernel.pages.lock().contains(&node));
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn descriptors_keep_their_content_until_one_of_them_locks() {
    in_each_mode(async |Rig { a, b, .. }| {
        let (node, old) = (a.look_up("f").await.node, a.open("f", READ).await);
        b.put("f", "second").await;
        let second = a.open("f", READ).await;
        b.put("f", "the third").await;
        assert_eq!([a.read(old).await, a.read(second).await], ["old", "second"]);
        assert!(!a.kernel.pages.lock().contains(&node));

        a.flock(second, LockMode::Shared).await.unwrap();
        assert_eq!([a.read(old).await, a.read(second).await], ["the third"; 2]);
        assert!(a.kernel.pages.lock().contains(&node));
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn chmod_elsewhere_costs_the_kernel_no_pages() {
    in_each_mode(async |Rig { a, b, .. }| {
        let before = a.look_up("f").await;
        a.vfs.release(a.open("f", READ).await);
        let update = AttributeUpdate { mode: Some(0o600), ..Default::default() };
        b.vfs.set_attributes((b.look_up("f").await.node, None), None, update, 0).await.unwrap();

        let after = a.look_up("f").await;
        a.open("f", READ).await;
        assert_eq!((after.node, after.number), (before.node, before.number));
        assert_eq!(after.attributes.mode, 0o600);
        assert_eq!(*a.kernel.pages.lock(), []);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn close_follows_a_rename_that_no_call_has_noticed() {
    in_each_mode(async |Rig { a, b, export, .. }| {
        let handle = a.open("f", WRITE).await;
        b.rename("f", "g").await;
        b.put("f", "a stranger").await;
        a.write_and_close(handle, "new").await;
        for machine in [a, b] {
            machine.vfs.sync_directory(NodeId::ROOT).await.unwrap();
        }
        for (at, text) in [("f", "a stranger"), ("g", "new")] {
            assert_eq!(b.read(b.open(at, READ).await).await, text);
        }
        assert_eq!(std::fs::read_dir(export).unwrap().count(), 2);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn release_alone_frees_a_lock_for_another_machine() {
    in_each_mode(async |Rig { a, b, .. }| {
        let (near, far) = (a.open("f", READ).await, b.open("f", READ).await);
        a.flock(near, LockMode::Exclusive).await.unwrap();
        assert_eq!(b.flock(far, LockMode::Shared).await, Err(Errno::EAGAIN));
        a.vfs.release(near);
        assert_eq!(b.flock(far, LockMode::Shared).await, Ok(()));
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn change_elsewhere_returns_only_after_the_kernel_has_lost_the_name() {
    let Rig { a, b, .. } = &Rig::start(Mode::Lease).await;
    while a.look_up("f").await.name_ttl.is_zero() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    a.kernel.names.lock().clear();
    b.rename("f", "g").await;
    assert!(a.kernel.names.lock().contains(&name("f")));
}
