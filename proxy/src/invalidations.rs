//! The way up from one export to a front that has caches of its own.

use std::sync::{Arc, OnceLock};

use larder_leases::Touch;

use crate::{Graft, Observer};

pub(crate) struct Invalidations {
    graft: Graft,
    pub observer: OnceLock<Arc<dyn Observer>>,
}

impl Invalidations {
    pub(crate) fn new(graft: Graft) -> Arc<Self> {
        Arc::new(Self { graft, observer: OnceLock::new() })
    }

    /// The paths are this export's. One that is too long for the tree cannot have been cached.
    pub(crate) async fn tell(&self, touches: Vec<Touch>) {
        if let Some(observer) = self.observer.get() {
            let outward =
                |touch: Touch| Some(Touch { path: self.graft.outward(&touch.path).ok()?, ..touch });
            observer.invalidate(touches.into_iter().filter_map(outward).collect()).await;
        }
    }
}
