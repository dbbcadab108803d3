//! The arguments of a command that are paths of the export, and what it needs of each.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use larder_client::Client;

use crate::Command;

pub(super) struct Operands<'a> {
    pub paths: Vec<(&'a mut PathBuf, Need)>,
    pub only_reads: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Need {
    Entry,
    /// The command may make the entry.
    Parent,
    /// It makes whatever is missing.
    Nothing,
}

impl<'a> Operands<'a> {
    pub(super) fn of(command: &'a mut Command) -> Self {
        use Command::{
            Cat, Conflicts, Edit, Get, Ls, Mkdir, Mv, Put, Rm, Shell, Stat, Stats, Sync, Warm,
            Watch,
        };
        let all = |paths: &'a mut Vec<PathBuf>, need| {
            Vec::from_iter(paths.iter_mut().map(move |it| (it, need)))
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
        let paths = match command {
            Cat { paths, .. }
            | Get { paths, .. }
            | Stat { paths, .. }
            | Warm { paths }
            | Rm { paths, .. } => all(paths, Need::Entry),
            Ls { path, .. } | Watch { path, .. } | Edit { path, read_only: true } => {
                vec![(path, Need::Entry)]
            }
            Put { path, .. } | Edit { path, .. } => vec![(path, Need::Parent)],
            Mkdir { parents, paths } => {
                all(paths, if *parents { Need::Nothing } else { Need::Parent })
            }
            Mv { from, to, .. } => {
                all(from, Need::Entry).into_iter().chain([(to, Need::Parent)]).collect()
            }
            Sync { discard: path, .. } | Conflicts { under: path, .. } => {
                Vec::from_iter(path.as_mut().map(|it| (it, Need::Parent)))
            }
            Stats { .. } | Shell => Vec::new(),
        };
        Self { paths, only_reads }
    }

    /// False only if it is sure that the command would do nothing on this proxy but fail.
    pub(super) async fn work_on(&self, client: &Client) -> bool {
        let is_there = async |path: &Path| {
            let is_absent = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory);
            !path.starts_with("..")
                && !client.symlink_metadata(path).await.is_err_and(|it| is_absent(it.kind()))
        };
        for (path, need) in &self.paths {
            let works = match need {
                Need::Entry => is_there(path).await,
                Need::Parent => {
                    !path.starts_with("..") && is_there(path.parent().unwrap_or(path)).await
                }
                Need::Nothing => !path.starts_with(".."),
            };
            if works {
                return true;
            }
        }
        self.paths.is_empty()
    }
}
