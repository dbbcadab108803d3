//! The scratch export, and the server and proxies of one run.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use larder_access::{Gate, Keyring, Limits, Purpose};
use larder_proto::RemotePath;
use larder_proto::limits::MIB;
use larder_proxy::{Config, Mode, Proxy};
use larder_server::Server;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::Options;
use crate::content::pieces;
use crate::model::Model;

/// The server does not trust a version that is younger than 20 ms, which would show in the counts.
pub(crate) const SETTLING: Duration = Duration::from_millis(25);
const LEASE_WITHIN: Duration = Duration::from_secs(30);

pub(crate) struct Rig {
    /// The one that is measured.
    pub proxy: Proxy,
    /// Makes the changes that the trace saw and did not make. Unlike an edit in the export, its
    /// publish returns only once a lease has been called back.
    pub elsewhere: Proxy,
    server: JoinHandle<larder_proto::Result<()>>,
    stops_server: DropGuard,
}

impl Rig {
    /// `folder` is empty, and gets the state and the caches. A `cache_size` of 0 caches nothing.
    pub(crate) async fn start(
        export: &Path,
        folder: &Path,
        cache_size: u64,
        options: &Options,
    ) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.context("cannot use loopback")?;
        let address = listener.local_addr()?.to_string();
        let keyring = Keyring::create(&folder.join("keys"))?;
        let ticket = keyring.serve(Purpose::Server, address.clone())?.ticket;
        let gate = Gate::guarded(keyring, Purpose::Server, Limits::default())?;
        let mut exporting = larder_server::Config::new(export.to_owned(), folder.join("state"));
        exporting.settings.retention.bytes = MIB;
        let stop = CancellationToken::new();
        let server = tokio::spawn(Server::open(exporting)?.serve(listener, gate, stop.clone()));
        let stops_server = stop.drop_guard();

        let start = |name, cache_size, memory_cache, mode| {
            let mut config = Config::new(address.clone(), folder.join(name), cache_size);
            config.grafts[0].ticket = Some(ticket.clone());
            (config.memory_cache, config.mode) = (memory_cache, mode);
            Proxy::start(config)
        };
        let proxy = match cache_size {
            0 => start("cache", 0, 0, options.mode).await?,
            _ => start("cache", cache_size, options.memory_cache, options.mode).await?,
        };
        let elsewhere = start("elsewhere", 16 * MIB, 0, Mode::Check).await?;
        let leased = async {
            while options.mode != Mode::Check && !proxy.stats().lease_held {
                sleep(Duration::from_millis(1)).await;
            }
        };
        timeout(LEASE_WITHIN, leased).await.context("the scratch server grants no lease")?;
        sleep(SETTLING).await;
        Ok(Self { proxy, elsewhere, server, stops_server })
    }

    pub(crate) async fn stop(self) -> Result<()> {
        let stopped = self.proxy.stop().await.and(self.elsewhere.stop().await);
        drop((self.proxy, self.elsewhere, self.stops_server));
        self.server.await??;
        Ok(stopped?)
    }
}

/// Makes `export` anew, with the files that were there before the trace began.
pub(crate) fn fill(export: &Path, plan: &Model, stop: &CancellationToken) -> Result<()> {
    if export.exists() {
        fs::remove_dir_all(export)?;
    }
    fs::create_dir(export)?;
    let on_disk = |path: RemotePath| export.join(OsStr::from_bytes(path.as_bytes()));
    for folder in plan.places.folders_at_start() {
        fs::create_dir(on_disk(folder?))?;
    }
    for (place, content) in &plan.first_files {
        let (file, content) = (File::create(on_disk(place.at_start()?))?, &plan.contents[*content]);
        file.set_len(content.size)?;
        for piece in content.filled().into_iter().flat_map(pieces) {
            ensure!(!stop.is_cancelled(), "interrupted");
            file.write_all_at(&content.seed.bytes(piece.clone()), piece.start)?;
        }
    }
    Ok(())
}
