//! What a server has whether or not it is the active one.

use std::sync::Arc;
use std::time::Duration;

use larder_chunking::Memory;
use larder_folder::Folder;
use larder_proto::wire;
use parking_lot::Mutex;
use tokio::sync::broadcast;
use tokio_util::task::AbortOnDropHandle;

use crate::Settings;
use crate::export::{ChangeRecord, RECORDS_MAX};
use crate::peers::Peers;
use crate::stagings::Stagings;
use crate::stats::Counters;
use crate::store::Store;

pub(crate) struct Commons {
    pub store: Arc<dyn Store>,
    pub settings: Settings,
    /// Tells this export from one at the same path on another machine.
    pub id: u64,
    pub stagings: Stagings,
    pub counters: Counters,
    pub records: broadcast::Sender<Arc<ChangeRecord>>,
    pub memory: Memory,
    pub peers: Arc<Peers>,
    space: Arc<Mutex<Option<wire::Space>>>,
    _measuring: AbortOnDropHandle<()>,
    _state: Option<Folder>,
}

impl Commons {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        settings: Settings,
        id: u64,
        state: Option<Folder>,
    ) -> Arc<Self> {
        let space = Arc::<Mutex<_>>::default();
        Arc::new(Self {
            _measuring: AbortOnDropHandle::new(tokio::spawn(keep_measuring(
                store.clone(),
                space.clone(),
            ))),
            store,
            settings,
            id,
            stagings: Stagings::default(),
            counters: Counters::default(),
            records: broadcast::Sender::new(RECORDS_MAX),
            memory: Memory::new(settings.memory_cache),
            peers: Arc::default(),
            space,
            _state: state,
        })
    }

    /// Measured ahead, so that a heartbeat never waits for the disk.
    pub(crate) fn space(&self) -> Option<wire::Space> {
        *self.space.lock()
    }
}

async fn keep_measuring(store: Arc<dyn Store>, space: Arc<Mutex<Option<wire::Space>>>) {
    loop {
        let measured = store.space().await.ok();
        *space.lock() = measured;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
