//! The way up from one export to a front that has caches of its own.

use std::sync::{Arc, OnceLock};

use larder_leases::Touch;
use larder_proto::{Event, EventQueue};

use crate::{Graft, Observer};

pub(crate) struct Invalidations {
    graft: Graft,
    pub observer: OnceLock<Arc<dyn Observer>>,
    /// The observer's. The server reports none of this proxy's changes to it.
    pub events: OnceLock<Arc<EventQueue>>,
}

impl Invalidations {
    pub(crate) fn new(graft: Graft) -> Arc<Self> {
        Arc::new(Self { graft, observer: OnceLock::new(), events: OnceLock::new() })
    }

    /// For a change that another front has made. Its paths are those of the whole tree.
    pub(crate) fn report(&self, event: Event) {
        if let Some(events) = self.events.get() {
            events.push(event);
        }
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
