//! `edit`: the user's editor on a private copy, under an exclusive session.
//!
//! Invariant: a copy is removed only if it is known to be unchanged or published. On every other
//! way out it stays, and its path is printed.

mod copy;
mod editor;
pub(crate) mod signals;

use std::path::Path;

use larder_client::{Client, File, OpenOptions};
use larder_proto::Errno;

use self::{copy::PrivateCopy, editor::Editor, signals::Signals};
use crate::failure::{Failure, Result, shown};
use crate::placement::{last_name, names_a_directory};
use crate::{Report, get, local::Stream, put};

pub(crate) async fn edit(
    client: &Client,
    report: &Report,
    path: &Path,
    read_only: bool,
) -> Result<()> {
    let Some(name) = last_name(path).filter(|_| !names_a_directory(path)) else {
        return Err(Failure::at(path, Errno::EISDIR, "names a directory; name a file to edit"));
    };
    let mut signals = Signals::listen()?;
    let mut options = OpenOptions::new();
    options.read(true);
    if !read_only {
        // Ownership does not stop an edit made directly in the export.
        options.write(true).create(true).exclusive(true).if_unchanged(true);
    }
    let opening = client.open_reporting(path, &options, |owner| report.waiting(path, owner));
    let opened = signals.or_stop(async { Ok(opening.await?) }).await;
    let mut file = opened.map_err(|failure| failure.named_if_stopped(path))?;

    let mut copy = PrivateCopy::create(name).await?;
    let filled = signals.or_stop(async {
        get::copy_out(report, &mut file, &Stream::open(copy.path()).await?).await?;
        copy.seal(read_only).await
    });
    if let Err(failure) = filled.await {
        copy.remove(report).await;
        return Err(failure.named_if_stopped(path));
    }
    let session = if read_only {
        file.abort().await;
        None
    } else {
        Some(file)
    };
    Edit { report, path, copy, signals }.run(session).await
}

struct Edit<'a> {
    report: &'a Report,
    path: &'a Path,
    copy: PrivateCopy,
    signals: Signals,
}

impl Edit<'_> {
    async fn run(mut self, mut session: Option<File>) -> Result<()> {
        let result = self.edit_and_publish(session.as_mut()).await;
        // So that the next writer finds the file free as soon as this command has ended.
        if let Some(file) = session {
            let _ = tokio::time::timeout(editor::GRACE, file.abort()).await;
        }
        result
    }

    async fn edit_and_publish(&mut self, session: Option<&mut File>) -> Result<()> {
        let mut editor = Editor::from_env();
        let edited = editor.run(self.copy.path(), &mut self.signals).await;
        let edited = edited.map_err(|failure| failure.about(self.path));
        if editor.is_running() {
            return edited.map_err(|failure| self.kept(failure));
        }
        match self.copy.is_changed().await {
            Ok(true) => edited.map_err(|failure| self.kept(failure))?,
            Ok(false) => {
                if edited.is_ok() && session.is_some() {
                    let path = shown(self.path);
                    self.report.say(format_args!("{path}: unchanged, so nothing was published"));
                }
                self.copy.remove_unchanged(self.report).await;
                return edited;
            }
            Err(failure) if failure.is(Errno::ENOENT) => {
                self.copy.remove_unchanged(self.report).await;
                let cause = "the editor removed the copy, so nothing was published";
                return edited.and(Err(Failure::at(self.path, Errno::ENOENT, cause)));
            }
            Err(failure) => return Err(self.kept(failure)),
        }
        let Some(file) = session else {
            let cause = "opened with --read-only, so the changes were not published";
            return Err(self.kept(Failure::at(self.path, Errno::EROFS, cause)));
        };
        self.publish(file).await.map_err(|failure| self.kept(failure))?;
        self.copy.remove(self.report).await;
        Ok(())
    }

    async fn publish(&mut self, file: &mut File) -> Result<()> {
        self.signals.forget_keyboard();
        let publishing =
            self.signals.or_stop(put::replace_content(self.report, self.copy.path(), file));
        publishing.await.map_err(|failure| failure.named_if_stopped(self.path))
    }

    fn kept(&self, failure: Failure) -> Failure {
        failure.followed_by(format_args!("the edited copy is kept at {}", shown(self.copy.path())))
    }
}
