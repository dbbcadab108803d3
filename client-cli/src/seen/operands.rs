//! The arguments of a command that are paths of the export.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use larder_client::Client;

use crate::Command;

pub(super) struct Operands<'a> {
    pub paths: Vec<(&'a mut PathBuf, Role)>,
    only_reads: bool,
    /// It succeeds on what is not there, so a script may well run it again.
    is_forced: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Role {
    /// It is read, moved or removed.
    Source,
    /// It is made or replaced, or is a directory to put something into.
    Target,
}

impl<'a> Operands<'a> {
    pub(super) fn of(command: &'a mut Command) -> Self {
        use Command::{
            Cat, Conflicts, Edit, Get, Ls, Mkdir, Mv, Put, Rm, Shell, Stat, Stats, Sync, Warm,
            Watch,
        };
        let all = |paths: &'a mut Vec<PathBuf>, role| {
            Vec::from_iter(paths.iter_mut().map(move |it| (it, role)))
        };
        let only_reads = !matches!(
            command,
            Put { .. }
                | Edit { read_only: false, .. }
                | Mkdir { .. }
                | Rm { .. }
                | Mv { .. }
                | Sync { .. }
        );
        let is_forced = matches!(command, Rm { force: true, .. });
        let paths = match command {
            Cat { paths, .. }
            | Get { paths, .. }
            | Stat { paths, .. }
            | Warm { paths }
            | Rm { paths, .. } => all(paths, Role::Source),
            Ls { path, .. } | Watch { path, .. } | Edit { path, read_only: true } => {
                vec![(path, Role::Source)]
            }
            Put { path, .. } | Edit { path, .. } => vec![(path, Role::Target)],
            Mkdir { paths, .. } => all(paths, Role::Target),
            Mv { from, to, .. } => {
                all(from, Role::Source).into_iter().chain([(to, Role::Target)]).collect()
            }
            Sync { discard: path, .. } | Conflicts { under: path, .. } => {
                Vec::from_iter(path.as_mut().map(|it| (it, Role::Target)))
            }
            Stats { .. } | Shell => Vec::new(),
        };
        Self { paths, only_reads, is_forced }
    }

    /// Whether the paths may be those of this proxy's export, as they have always been.
    pub(super) async fn may_be_meant_for(&self, client: &Client) -> bool {
        for (path, _) in &self.paths {
            let is_meant = match path.components().nth(1) {
                _ if path.starts_with("..") => false,
                _ if self.only_reads => exists(client, path).await,
                // Nothing like it is there, so it is no change that has been made once already.
                Some(first) if path.is_absolute() && !self.is_forced => {
                    exists(client, first.as_ref()).await
                }
                _ => true,
            };
            if is_meant {
                return true;
            }
        }
        self.paths.is_empty()
    }

    /// Whether it would remove, move or replace something on this proxy.
    pub(super) async fn would_change_entries_on(&self, client: &Client) -> bool {
        for (path, role) in self.paths.iter().filter(|_| !self.only_reads) {
            let found = client.symlink_metadata(path).await;
            if found.is_ok_and(|found| matches!(role, Role::Source) || !found.is_dir()) {
                return true;
            }
        }
        false
    }
}

/// True unless it is sure not to.
async fn exists(client: &Client, path: &Path) -> bool {
    let is_absent = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory);
    !client.symlink_metadata(path).await.is_err_and(|error| is_absent(error.kind()))
}
