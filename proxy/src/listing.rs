//! Lists a directory: from the lease or the server, with this proxy's unsent files and grafts laid over it.

use std::collections::HashSet;
use std::sync::Arc;

use larder_leases::Subject;
use larder_proto::limits::DIRECTORY_ENTRIES_MAX;
use larder_proto::{Entry, Errno, Error, Name, RemotePath, Result, wire};
use tonic::Streaming;

use crate::Home;
use crate::lease::Asking;
use crate::link::Page;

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
    home: Arc<Home>,
    path: RemotePath,
    pages: Streaming<wire::DirectoryPage>,
    received: usize,
    /// All pages so far, while the listing may yet be kept under the lease.
    keeping: Option<(Asking, Page)>,
}

impl Home {
    pub(crate) async fn list(self: &Arc<Self>, path: RemotePath) -> Result<Listing> {
        let mut listing = Listing::default();
        if let Some(owned) = self.owned_at(&path, false).await? {
            listing.add(owned.list(&path)?);
            return Ok(listing);
        }
        listing.overlay(self.unsent_in(&path).await?);

        if let Some(entries) = self.lease.listing(&path) {
            listing.add(entries);
            return Ok(listing);
        }
        self.expect_directory(&path).await?;
        let asking = self.lease.ask(vec![Subject::Listing(path.clone())]);
        let asked = self.link.read_directory(asking.caller(), &path).await;
        let (first, pages) = self.learn_from(asked, &path).await?;
        let lease = first
            .as_ref()
            .map(|(_, lease)| *lease)
            .filter(|&lease| lease != wire::Lease::Unspecified);
        let keeping = lease.map(|lease| (asking, (Vec::new(), lease)));
        listing.rest = Some(Rest { home: self.clone(), path, pages, received: 0, keeping });
        listing.was_fetched = true;
        listing.receive(first);
        Ok(listing)
    }
}

impl Listing {
    /// `None` after the last page.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Entry>>> {
        while self.ready.is_empty() {
            let Some(rest) = &mut self.rest else { return Ok(None) };
            let page = rest
                .next_page()
                .await
                .map_err(|error| error.about(rest.home.graft.shown(&rest.path)))?;
            self.receive(page);
        }
        Ok(Some(self.ready.split_off(self.ready.len().saturating_sub(PAGE_ENTRIES))))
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

    fn receive(&mut self, page: Option<Page>) {
        match (page, &mut self.rest) {
            (Some((mut entries, _)), Some(rest)) => {
                rest.keeping.take_if(|(_, (kept, _))| {
                    kept.extend(entries.iter().cloned());
                    kept.len() > Asking::LISTING_ENTRIES_MAX
                });
                rest.home.lease.times.show_in(&rest.path, &mut entries);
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

    fn add(&mut self, entries: Vec<Entry>) {
        self.ready.extend(entries.into_iter().filter(|entry| !self.overlaid.contains(&entry.name)));
    }
}

impl Rest {
    async fn next_page(&mut self) -> Result<Option<Page>> {
        let page =
            self.home.link.next_page(&mut self.pages).await.map_err(|failure| failure.error)?;
        // An empty page counts too, or such pages could come for ever.
        self.received += page.as_ref().map_or(0, |(entries, _)| entries.len().max(PAGE_ENTRIES));
        if self.received > DIRECTORY_ENTRIES_MAX {
            return Err(Error::new(
                Errno::EFBIG,
                format!("the directory has over {DIRECTORY_ENTRIES_MAX} entries"),
            ));
        }
        Ok(page)
    }
}
