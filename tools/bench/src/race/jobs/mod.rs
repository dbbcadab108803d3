//! A developer's jobs: everyday commands in a project that is on the server before the mount starts.
//!
//! [`project`] generates the files. A job first runs in a plain folder, and the [`Outcome`] there
//! is what each system's server must hold after it. A job uses its project up, so every run has
//! new servers and a new mount.

mod outcome;
mod packages;
mod project;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use self::outcome::{Detail, Outcome};
use super::inputs::{self, Files, Input};
use super::lane::{Lane, Values, timed};
use super::programs::Programs;
use super::system::{Family, System};
use super::work::Measure;
use crate::process::{Process, wait_until};
use crate::scenarios::Bench;
use crate::scratch::Scratch;

/// The project's folder in the export.
const PROJECT: &str = "project";
/// With one date, git writes the same commits and logs in every run.
const GIT_DATE: &str = "1700000000 +0000";
/// rclone starts an upload 5 s after the close, and needs some more for a job's files.
const TIME_TO_UPLOAD: Duration = Duration::from_secs(90);
/// Each look reads the whole project.
const LOOK_PERIOD: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Job {
    Checkout,
    Sed,
    Make,
    Remove,
    Rebase,
    Npm,
    Rsync,
}

/// What is measured of a job. Only delayed write has more than the command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Part {
    Command,
    /// The `larder sync` straight after it.
    Sync,
    /// The bytes sent from the start of the command to the end of the sync.
    Sent,
}

/// What a run needs besides the files on the server.
pub(super) struct Plan {
    job: Job,
    /// The local folder that rsync copies from.
    source: PathBuf,
    expected: Outcome,
    /// Holds `source`.
    _folder: Scratch,
}

impl Job {
    pub(super) const ALL: [Self; 7] =
        [Self::Checkout, Self::Sed, Self::Make, Self::Remove, Self::Rebase, Self::Npm, Self::Rsync];

    pub(super) fn title(self, part: Part) -> String {
        let name = match self {
            Self::Checkout => "git checkout",
            Self::Sed => "sed -i, then commit",
            Self::Make => "make -j2",
            Self::Remove => "rm -r",
            Self::Rebase => "git rebase",
            Self::Npm => "npm ci",
            Self::Rsync => "rsync -a",
        };
        match part {
            Part::Command if self.warm_folders().is_some() => format!("{name}, warm"),
            Part::Command => format!("{name}, cold"),
            Part::Sync => format!("{name}: the sync after it"),
            Part::Sent => format!("{name}: bytes sent"),
        }
    }

    /// What it runs besides git and the base system.
    pub(super) fn programs(self) -> &'static [&'static str] {
        match self {
            Self::Make => &["make", "cc"],
            Self::Npm => &["npm"],
            Self::Rsync => &["rsync"],
            Self::Checkout | Self::Sed | Self::Remove | Self::Rebase => &[],
        }
    }

    /// Runs in the project's folder.
    fn script(self) -> &'static str {
        match self {
            Self::Checkout => "git checkout --quiet next",
            Self::Sed => {
                "sed -i 's/first edition/second edition/' server/src/*.rs \
                 && git commit --quiet --all --message Revise"
            }
            Self::Make => "make --silent -j2 -C native",
            Self::Remove => "rm -r proxy",
            Self::Rebase => "git rebase --quiet main",
            Self::Npm => {
                "cd web && npm ci --offline --no-audit --no-fund --no-update-notifier \
                 --ignore-scripts"
            }
            Self::Rsync => "rsync -a \"$SOURCE/\" .",
        }
    }

    /// The folders whose files have been read through the mount when a warm job starts. None for
    /// a cold job, which is the first thing that its mount does.
    fn warm_folders(self) -> Option<&'static [&'static str]> {
        match self {
            Self::Checkout | Self::Rebase => Some(&[".git"]),
            Self::Sed => Some(&[".git", "server/src"]),
            Self::Make => Some(&["native"]),
            Self::Npm => Some(&["web"]),
            Self::Remove | Self::Rsync => None,
        }
    }
}

/// Generates the project of `job`, and runs the job in a plain folder to learn its outcome.
pub(super) fn input(bench: &Bench, job: Job, sources: &Files) -> Result<Input> {
    let folder = Scratch::new(bench.scratch.path())?;
    let programs = Programs::new(&bench.larder, folder.path());
    let [source, reference] = ["source", "reference"].map(|name| folder.path().join(name));
    let rehearse = || -> Result<_> {
        let (files, description) = project::make(bench, &programs, job, sources, &source)?;
        inputs::write(&reference, &files)?;
        let project = reference.join(PROJECT);
        let before = Outcome::read(&programs, &project)?;
        Process::output(shell(&programs, &project, job.script())?.env("SOURCE", &source))?;
        let expected = Outcome::read(&programs, &project)?;
        ensure!(before.require(&expected, Detail::Content).is_err(), "it changed nothing");
        Ok((files, description, expected))
    };
    let (files, description, expected) = rehearse().with_context(|| {
        format!("cannot run `{}` in a plain folder:\n{}", job.script(), programs.last_logged())
    })?;
    let plan = Plan { job, source, expected, _folder: folder };
    Ok(Input { files, archive: None, plan: Some(plan), description: Some(description) })
}

impl Lane<'_> {
    /// Runs the lane's job on a mount that has done nothing yet.
    pub(super) fn job(&self) -> Result<Values> {
        let plan = self.input.plan.as_ref().context("there is no job")?;
        let (mount, job) = (self.mount()?, plan.job);
        let mut values = Values::new();
        mount.bounded(|root| {
            let project = root.join(PROJECT);
            let mut command = shell(&self.store.programs, &project, job.script())?;
            command.env("SOURCE", &plan.source);
            self.prepare(job, &project)?;

            let before = mount.moved();
            let (_, seconds) = timed(|| Process::output(&mut command))?;
            values.push((Measure::Job(job, Part::Command), seconds));
            if self.store.system == System::LarderDelayed {
                let ((), seconds) = timed(|| mount.sync(&self.store))?;
                values.push((Measure::Job(job, Part::Sync), seconds));
                if let (Some([before, _]), Some([after, _])) = (before, mount.moved()) {
                    values.push((Measure::Job(job, Part::Sent), (after - before) as f64));
                }
            }
            Ok(())
        })?;
        self.expect_outcome(plan).context("the server does not have the job's outcome")?;
        Ok(values)
    }

    /// `git status` comes last, so that what a rival caches only briefly is as fresh as it can be.
    fn prepare(&self, job: Job, project: &Path) -> Result<()> {
        let Some(folders) = job.warm_folders() else { return self.settle() };
        for folder in folders {
            inputs::read(project, folder)?;
        }
        self.settle()?;
        let mut git = shell(&self.store.programs, project, "git status --porcelain")?;
        let status = Process::output(&mut git)?;
        ensure!(status.is_empty(), "git status printed {:.200}", format!("{status:?}"));
        Ok(())
    }

    /// Larder and sshfs get no time to catch up: they have said that the server has everything.
    fn expect_outcome(&self, plan: &Plan) -> Result<()> {
        let family = self.store.system.family();
        let detail = match (family, plan.job) {
            // WebDAV carries neither modes nor times.
            (Family::Rclone, _) => Detail::Content,
            (_, Job::Rsync) => Detail::Times,
            _ => Detail::Modes,
        };
        let check = |root: &Path| {
            Outcome::read(&self.store.programs, &root.join(PROJECT))?
                .require(&plan.expected, detail)
        };
        match family {
            Family::Rclone => {
                // If this wait fails, the check below says what is missing.
                let _ = wait_until("the upload", TIME_TO_UPLOAD, LOOK_PERIOD, || {
                    Ok(self.store.visit(check).is_ok())
                });
            }
            Family::Juicefs => self.mount()?.drain(&self.store, |_| true)?,
            Family::Local | Family::Larder | Family::Sshfs => {}
        }
        self.store.visit(check)
    }
}

fn shell(programs: &Programs, folder: &Path, script: &str) -> Result<Command> {
    let mut command = programs.command("sh")?;
    command.current_dir(folder).args(["-c", script]);
    command.env("GIT_AUTHOR_DATE", GIT_DATE).env("GIT_COMMITTER_DATE", GIT_DATE);
    Ok(command)
}
