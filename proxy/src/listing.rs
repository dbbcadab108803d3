//! A directory's entries, page by page, with the journal's and the grafts' laid over the server's.

use std::collections::HashSet;
use std::sync::Arc;

use larder_proto::limits::DIRECTORY_ENTRIES_MAX;
use larder_proto::{Attributes, Entry, Errno, Error, Name, RemotePath, Result, wire};
use tonic::Streaming;

use crate::lease::Asking;
use crate::link::Page;
use crate::names::Names;

/// As many as the server sends at once, so a page fits in a message.
const PAGE_ENTRIES: usize = 512;

#[derive(Default)]
pub struct Listing {
    ready: Vec<Entry>,
    /// Names for which the proxy has an entry of its own.
    overlaid: HashSet<Name>,
    rest: Option<Rest>,
    /// It took a call to the server.
    pub(crate) was_fetched: bool,
}

/// What is still to come from the server.
struct Rest {
    names: Arc<Names>,
    path: RemotePath,
    pages: Streaming<wire::DirectoryPage>,
    received: usize,
    /// All pages so far, while the listing may yet be kept under the lease.
    keeping: Option<(Asking, (Vec<Entry>, wire::Lease))>,
}

impl Listing {
    /// `None` after the last page.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Entry>>> {
        while self.ready.is_empty() {
            let Some(rest) = &mut self.rest else { return Ok(None) };
            let page = rest
                .next_page()
                .await
                .map_err(|error| error.about(rest.names.graft.shown(&rest.path)))?;
            self.receive(page);
        }
        Ok(Some(self.ready.split_off(self.ready.len().saturating_sub(PAGE_ENTRIES))))
    }

    /// Stops after the page that takes it to `entries_max`.
    pub(crate) async fn take(mut self, entries_max: usize) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        while entries.len() < entries_max
            && let Some(page) = self.next_page().await?
        {
            entries.extend(page);
        }
        Ok(entries)
    }

    /// Adds entries that hide any others of their names.
    pub(crate) fn overlay(&mut self, entries: Vec<Entry>) {
        if !entries.is_empty() {
            let names: HashSet<_> = entries.iter().map(|entry| entry.name.clone()).collect();
            self.ready.retain(|entry| !names.contains(&entry.name));
            self.ready.extend(entries);
            self.overlaid.extend(names);
        }
    }

    /// Hides the server's entry of this name, and shows `attributes` if there are any.
    pub(crate) fn overlay_name(&mut self, name: Name, attributes: Option<Attributes>) {
        self.overlaid.insert(name.clone());
        self.ready.extend(attributes.map(|attributes| Entry { name, attributes }));
    }

    /// Takes the rest from the server, which has answered `asking` with the `first` page.
    pub(crate) fn go_on_with(
        &mut self,
        names: Arc<Names>,
        path: RemotePath,
        asking: Asking,
        first: Option<Page>,
        pages: Streaming<wire::DirectoryPage>,
    ) {
        let lease =
            first.as_ref().map(|page| page.lease).filter(|it| *it != wire::Lease::Unspecified);
        let keeping = lease.map(|lease| (asking, (Vec::new(), lease)));
        self.rest = Some(Rest { names, path, pages, received: 0, keeping });
        self.was_fetched = true;
        self.receive(first);
    }

    fn receive(&mut self, page: Option<Page>) {
        match (page, &mut self.rest) {
            (Some(Page { mut entries, .. }), Some(rest)) => {
                rest.keeping.take_if(|(_, (kept, _))| {
                    kept.extend(entries.iter().cloned());
                    kept.len() > larder_coherence::Names::LISTING_ENTRIES_MAX
                });
                rest.names.lease.coherence().show_in(&rest.path, &mut entries);
                self.add(entries);
            }
            _ => {
                if let Some(Rest { path, keeping: Some((asking, (entries, lease))), .. }) =
                    self.rest.take()
                {
                    asking.listed(&path, entries, lease);
                }
            }
        }
    }

    pub(crate) fn add(&mut self, entries: Vec<Entry>) {
        self.ready.extend(entries.into_iter().filter(|entry| !self.overlaid.contains(&entry.name)));
    }
}

impl Rest {
    async fn next_page(&mut self) -> Result<Option<Page>> {
        let page = self
            .names
            .lease
            .link
            .next_page(&mut self.pages)
            .await
            .map_err(|failure| failure.error)?;
        // An empty page counts too, or such pages could come for ever.
        self.received += page.as_ref().map_or(0, |page| page.entries.len().max(PAGE_ENTRIES));
        if self.received > DIRECTORY_ENTRIES_MAX {
            return Err(Error::new(
                Errno::EFBIG,
                format!("the directory has over {DIRECTORY_ENTRIES_MAX} entries"),
            ));
        }
        Ok(page)
    }
}
