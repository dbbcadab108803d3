//! Saves what is left of a draft when the server had the only copy of a part, and has it no more.

use larder_proto::limits::SEGMENT_BYTES;

use super::{Draft, Fill, Source, within};

impl Draft {
    /// Whether that is why the last publish failed.
    pub(crate) fn lacks_data(&self) -> bool {
        self.lacks_data
    }

    /// Puts zeros in place of the base, and of written bytes that are gone. What remains can be
    /// sent, but is fit only for a conflict.
    pub(crate) async fn give_up_missing(&mut self) {
        for unwritten in self.written.gaps(&(0..self.base_length)) {
            self.unsent.remove(unwritten);
        }
        (self.base, self.base_length, self.keepable) = (None, 0, Vec::new());
        (self.appended_from, self.append_in_doubt, self.attempt) = (None, None, None);
        self.lacks_data = false;

        for run in within(&self.unsent, &(0..self.size)).collect::<Vec<_>>() {
            let mut at = run.start;
            while at < run.end {
                let (source, mut end) = self.locate(at..run.end);
                let is_gone = match source {
                    Source::Staging => true,
                    Source::Sealed(chunk) => self.content.chunks.local(chunk).await.is_none(),
                    // Only what the cache has of it is left.
                    Source::Version(copy) if !self.copies_on_server => {
                        let start = copy.origin(at..end).start;
                        let chunk = copy.source.known_chunk_at(start);
                        let reach = chunk
                            .map_or((start + 1).next_multiple_of(SEGMENT_BYTES), |it| it.end());
                        end = end.min(at + (reach - start));
                        copy.source.read_local(copy.origin(at..end)).await.is_none()
                    }
                    Source::Overlay | Source::Version(_) | Source::Zeros => false,
                };
                if is_gone {
                    self.sealed.remove(at..end);
                    self.fills.insert(at..end, Fill::Zeros);
                }
                at = end;
            }
        }
    }
}
