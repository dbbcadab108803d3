//! Lists a directory: from the lease or the server, with this proxy's unsent files laid over it.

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

pub struct Listing {
    home: Arc<Home>,
    path: RemotePath,
    ready: Vec<Entry>,
    received: usize,
    unsent: HashSet<Name>,
    rest: Option<Streaming<wire::DirectoryPage>>,
    /// All pages so far, while the listing may yet be kept under the lease.
    keeping: Option<(Asking, Page)>,
}

impl Home {
    pub(crate) async fn list(self: &Arc<Self>, path: RemotePath) -> Result<Listing> {
        let ready = self.unsent_in(&path).await?;
        let unsent = ready.iter().map(|entry| entry.name.clone()).collect();
        let mut listing = Listing {
            home: self.clone(),
            path,
            ready,
            received: 0,
            unsent,
            rest: None,
            keeping: None,
        };
        if let Some(entries) = self.lease.listing(&listing.path) {
            listing.add(entries);
            return Ok(listing);
        }
        self.expect_directory(&listing.path).await?;
        let asking = self.lease.ask(vec![Subject::Listing(listing.path.clone())]);
        let asked = self.link.read_directory(asking.caller(), &listing.path).await;
        let (first, rest) = self.learn_from(asked, &listing.path).await?;
        let lease = first
            .as_ref()
            .map(|(_, lease)| *lease)
            .filter(|&lease| lease != wire::Lease::Unspecified);
        listing.keeping = lease.map(|lease| (asking, (Vec::new(), lease)));
        listing.rest = Some(rest);
        listing.receive(first);
        Ok(listing)
    }
}

impl Listing {
    /// `None` after the last page.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Entry>>> {
        while self.ready.is_empty() {
            let Some(rest) = &mut self.rest else { return Ok(None) };
            let page = self
                .home
                .link
                .next_page(rest)
                .await
                .map_err(|failure| failure.error.about(&self.path))?;
            // An empty page counts too, or such pages could come for ever.
            self.received +=
                page.as_ref().map_or(0, |(entries, _)| entries.len().max(PAGE_ENTRIES));
            if self.received > DIRECTORY_ENTRIES_MAX {
                let message = format!("the directory has over {DIRECTORY_ENTRIES_MAX} entries");
                return Err(Error::new(Errno::EFBIG, message).about(&self.path));
            }
            self.receive(page);
        }
        Ok(Some(self.ready.split_off(self.ready.len().saturating_sub(PAGE_ENTRIES))))
    }

    fn receive(&mut self, page: Option<Page>) {
        let Some((entries, _)) = page else {
            self.rest = None;
            if let Some((asking, (entries, lease))) = self.keeping.take() {
                asking.listed(&self.path, entries, lease);
            }
            return;
        };
        self.keeping.take_if(|(_, (kept, _))| {
            kept.extend(entries.iter().cloned());
            kept.len() > Asking::LISTING_ENTRIES_MAX
        });
        self.add(entries);
    }

    fn add(&mut self, entries: Vec<Entry>) {
        self.ready.extend(entries.into_iter().filter(|entry| !self.unsent.contains(&entry.name)));
    }
}
