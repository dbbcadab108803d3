//! Appends, and other publishes of a file that programs on the server may be writing too.

use std::ops::Range;
use std::time::Duration;

use larder_proto::RemotePath;
use larder_proto::limits::CHUNK_BYTES_MAX;
use larder_proto::wire::upload_request::publish as sent;
use larder_proto::{Attributes, Errno, Error, Result, Version, wire};

use super::{Authority, ChangeKind, Export};
use crate::once::{Intent, Outcome};
use crate::store::Source;
use crate::store::{
    Durability, Publish, Replacing, Staging, Tail, Usage, changed_meanwhile, within_a_file,
};

/// Most programs close a file a moment after they open it. These pauses wait for that, and are short
/// because the file's readers wait too.
const PAUSES_MS: [u64; 6] = [1, 4, 15, 30, 50, 100];

/// The checked form of `Publish.Append`.
#[derive(Clone, Copy)]
pub(crate) struct Append {
    from: u64,
    is_tail_only: bool,
}

impl Append {
    pub(crate) fn from_wire(sent: sent::Append, size: u64) -> Result<Self> {
        if sent.from >= size {
            return Err(Error::protocol("an append must add something"));
        }
        Ok(Self { from: sent.from, is_tail_only: sent.tail_only })
    }

    /// Fails unless the staging holds the whole file.
    pub(super) fn require_whole(self) -> Result<()> {
        if self.is_tail_only {
            return Err(Error::new(Errno::EOPNOTSUPP, "the server needs the whole file"));
        }
        Ok(())
    }
}

impl Export {
    /// Adds the staged tail to `file`, whoever has changed that since its writer saw it. `None` if
    /// the staging is that very result, and is to be swapped in as any other.
    ///
    /// The outcome has no `previous` if the writer saw `file`: it may know that version only by the id
    /// of a step, and would take it for somebody else's.
    pub(super) async fn append(
        &self,
        authority: &Authority,
        staging: &dyn Staging,
        publish: &Publish,
        append: Append,
        file: &Attributes,
        is_as_seen: bool,
    ) -> Result<Option<Outcome>> {
        let continues = is_as_seen && file.size == append.from;
        if !continues
            && self.was_added_and_forgotten(authority, staging, publish, append, file).await
        {
            let (attributes, previous) = (Some(file.clone()), Version::of_no_file());
            return Ok(Some(Outcome { attributes, previous, ..Outcome::default() }));
        }
        let is_result = continues && !append.is_tail_only;
        let interrupted_at = self.once.interrupted_append(authority.id, file);
        let usage = if self.store.is_shared_with_programs() {
            Some(self.store.usage(&publish.path).await)
        } else {
            None
        };
        let own_names = self.other_names(&publish.path, Some(file)).await?.len() + 1;
        let goes_in_place = usage.is_some_and(|usage| match usage {
            usage if usage.is_busy() || interrupted_at.is_some() => true,
            // A link that a program has made keeps the old content.
            _ if file.links as usize > own_names => false,
            // A batch makes all its swaps durable with two flushes.
            Usage::Idle => !(is_result && authority.id.is_batched),
            _ => true,
        });
        if goes_in_place {
            let resumes = interrupted_at.is_some() && self.once.was_continuing(authority.id);
            let mut intent = Intent::to_append(&publish.path, file, interrupted_at);
            intent.continues = continues || resumes;
            let is_alone = usage == Some(Usage::Idle);
            let seen = continues.then(|| file.version.clone());
            let tail = Tail { from: append.from, continues: seen, interrupted_at, is_alone };
            let step = async {
                let mut outcome = staging.append(publish.clone(), tail).await?;
                let is_whole =
                    outcome.attributes.as_ref().is_some_and(|it| it.size == publish.size);
                if (continues || (resumes && is_whole)) && outcome.previous == file.version {
                    outcome.previous = Version::default();
                    // Nothing vouches for the file while the server was down.
                    outcome.settled &= continues;
                }
                Ok(outcome)
            };
            match self
                .commit(authority, ChangeKind::Append, &publish.path, Some(intent), step)
                .await
            {
                Err(error) if error.is(Errno::EOPNOTSUPP) => {}
                outcome => return outcome.map(Some),
            }
        }
        if is_result {
            return Ok(None);
        }
        let mut publish = publish.clone();
        if !continues {
            // They were meant for other bytes.
            (publish.origin.proposal.content, publish.attributes.modified) = (None, None);
        }
        let swap = self.swap_extended(authority, staging, publish, append, file, continues);
        Box::pin(swap).await.map(Some)
    }

    /// Builds a file of `file` and the staged tail, and swaps that in.
    async fn swap_extended(
        &self,
        authority: &Authority,
        staging: &dyn Staging,
        mut publish: Publish,
        append: Append,
        file: &Attributes,
        continues: bool,
    ) -> Result<Outcome> {
        let tail = append.from..publish.size;
        publish.size =
            within_a_file(wire::Range { offset: file.size, length: tail.end - tail.start })?.end;
        // A batch has flushed its content before this is staged.
        publish.durability = Durability::Now;
        let whole = self.store.stage(&publish.path, false).await?;
        let (path, top) = (&publish.path, &RemotePath::root());
        let kept = whole
            .keep(Source { path, version: &file.version, top }, Vec::from([0..file.size; 1]))
            .await;
        kept.map_err(|error| if error.is(Errno::ESTALE) { changed_meanwhile() } else { error })?;
        for piece in pieces(tail.clone()) {
            let offset = file.size + (piece.start - tail.start);
            whole.write(offset, staging.read(piece).await?, None).await?;
        }
        whole.prepare(publish.size, publish.origin.proposal.content).await?;
        let intent = Intent::to_publish(&publish.path, Some(file), whole.file_id());
        let replacing = Replacing {
            version: Some(file.version.clone()),
            is_kept: false,
            is_extended: !continues,
        };
        let step = whole.publish(publish.clone(), replacing);
        self.commit(authority, ChangeKind::Publish, &publish.path, Some(intent), step).await
    }

    /// A crash of the machine can leave a journal's append in the file, and take the mark that says
    /// so. The bytes in their very place, in a file unchanged since that crash, count as that append.
    async fn was_added_and_forgotten(
        &self,
        authority: &Authority,
        staging: &dyn Staging,
        publish: &Publish,
        append: Append,
        file: &Attributes,
    ) -> bool {
        if file.size < publish.size || !self.once.may_have_forgotten(authority.id, file) {
            return false;
        }
        let Ok(Some(pin)) = self.store.pin_at_once(&publish.path).await else { return false };
        for piece in pieces(append.from..publish.size) {
            match (pin.read(piece.clone()).await, staging.read(piece).await) {
                (Ok(theirs), Ok(ours)) if theirs == ours => {}
                _ => return false,
            }
        }
        true
    }

    /// Fails with EBUSY if a program goes on using the file. The swap itself checks once more.
    ///
    /// A program that waits for the file's lock will not stop, so the change is made under it where
    /// that can be done. The file must then still be the `replaceable` version. `None` if it is to be swapped.
    pub(super) async fn settle_with_programs(
        &self,
        authority: &Authority,
        staging: &dyn Staging,
        publish: &Publish,
        mut replaceable: Option<Version>,
    ) -> Result<Option<Outcome>> {
        let mut pauses = PAUSES_MS.into_iter();
        loop {
            let usage = self.store.usage(&publish.path).await;
            let has_waiters = matches!(usage, Usage::Awaited | Usage::Contested);
            if let Some(version) = replaceable.take_if(|_| has_waiters) {
                let intent = Intent::to_overwrite(&publish.path);
                let step = staging.overwrite(publish.clone(), version);
                let kind = ChangeKind::Overwrite;
                match self.commit(authority, kind, &publish.path, Some(intent), step).await {
                    Err(error) if error.is(Errno::EOPNOTSUPP) => {}
                    outcome => return outcome.map(Some),
                }
            }
            match pauses.next().filter(|_| usage.is_busy()) {
                Some(pause) => tokio::time::sleep(Duration::from_millis(pause)).await,
                None => return usage.refuse_swap().map(|()| None),
            }
        }
    }
}

fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = range.clone().step_by(CHUNK_BYTES_MAX as usize);
    starts.map(move |start| start..range.end.min(start + CHUNK_BYTES_MAX))
}
