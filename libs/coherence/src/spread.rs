//! Notices that programs are changing a whole tree, and pay for one directory after another.
//!
//! The server cannot tell a reader that has gone idle from one that is served by its cache. So it
//! leaves out of a delegation whatever another proxy has cached, until the writer says that it is
//! at work all over that tree.

use std::collections::VecDeque;

use larder_leases::Millis;
use larder_proto::RemotePath;

/// So many directories in one tree make it worth the readers' while to list it again.
const DIRECTORIES_MIN: usize = 4;
/// How long a request counts. Also, readers lose one tree at most once in this time.
const MEMORY_MS: Millis = 10_000;
const REQUESTS_MAX: usize = 64;

#[derive(Default)]
pub(crate) struct Spread {
    /// Oldest first.
    recent: VecDeque<Request>,
}

struct Request {
    directory: RemotePath,
    at: Millis,
    /// It has had the whole tree there, whoever had read in it.
    was_whole: bool,
}

impl Spread {
    /// Counts a request for `directory`. Returns the tree around it that is worth taking from readers.
    pub(crate) fn note(&mut self, directory: &RemotePath, now: Millis) -> Option<RemotePath> {
        self.recent.retain(|it| now.saturating_sub(it.at) < MEMORY_MS);
        // Somebody has taken that part back, and so is not idle.
        if self.recent.iter().any(|it| it.was_whole && directory.is_within(&it.directory)) {
            return None;
        }
        self.recent.retain(|it| it.directory != *directory);
        self.add(Request { directory: directory.clone(), at: now, was_whole: false });
        directory.ancestors().find(|top| {
            self.recent.iter().filter(|it| it.directory.is_within(top)).count() >= DIRECTORIES_MIN
        })
    }

    /// A request for such a tree, made at `asked_at`, has brought the one at `top`.
    pub(crate) fn note_taken(&mut self, top: &RemotePath, asked_at: Millis) {
        self.recent.retain(|it| !it.directory.is_within(top));
        self.add(Request { directory: top.clone(), at: asked_at, was_whole: true });
    }

    fn add(&mut self, request: Request) {
        if self.recent.len() >= REQUESTS_MAX {
            self.recent.pop_front();
        }
        self.recent.push_back(request);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> RemotePath {
        RemotePath::parse(text.as_bytes()).unwrap()
    }

    fn trees(spread: &mut Spread, directories: &str, now: Millis) -> Vec<Option<RemotePath>> {
        directories.split(' ').map(|it| spread.note(&path(it), now)).collect()
    }

    #[test]
    fn fourth_directory_asks_for_the_smallest_tree_that_has_four() {
        let spread = &mut Spread::default();
        assert_eq!(trees(spread, "p/a p/a p/b/c p/a p/b", 0), [None, None, None, None, None]);
        assert_eq!(trees(spread, "p/d x", 1), [Some(path("p")), Some(path(""))]);
        assert_eq!(trees(spread, "p/e", MEMORY_MS), [None], "after a pause");
    }

    #[test]
    fn tree_that_readers_take_back_is_left_to_them_for_a_while() {
        let spread = &mut Spread::default();
        spread.note_taken(&path("p"), 0);
        assert_eq!(trees(spread, "p/a p/b p/c p/d", 1), [None, None, None, None]);
        assert_eq!(trees(spread, "p/a p/b p/c p/d", MEMORY_MS)[3], Some(path("p")));
    }
}
