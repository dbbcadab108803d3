//! Everything in a project's folder, `.git` included, in a form that can be compared between runs.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use sha2::{Digest, Sha256};

use crate::compare;
use crate::process::Process;
use crate::race::programs::Programs;

/// It holds the files' inode numbers and times, so what it lists stands for its bytes.
const GIT_INDEX: &str = ".git/index";
const DIFFERENCES_SHOWN: usize = 5;

pub(super) struct Outcome(BTreeMap<PathBuf, Entry>);

/// How much must be the same. Each includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Detail {
    /// Names, kinds and bytes.
    Content,
    /// Whether a file is executable.
    Modes,
    /// The second in which a file outside `.git` was modified.
    Times,
}

enum Entry {
    Folder,
    File(File),
}

struct File {
    hash: Vec<u8>,
    is_executable: bool,
    modified: Option<i64>,
}

impl Outcome {
    pub(super) fn read(programs: &Programs, project: &Path) -> Result<Self> {
        let mut entries = BTreeMap::new();
        for (name, metadata) in compare::entries(project)? {
            if metadata.is_dir() {
                entries.insert(name, Entry::Folder);
                continue;
            }
            ensure!(metadata.is_file(), "{name:?} is neither a file nor a folder");
            let content = if name == Path::new(GIT_INDEX) {
                let mut git = programs.command("git")?;
                Process::output(git.arg("-C").arg(project).args(["ls-files", "--stage"]))?.into()
            } else {
                fs::read(project.join(&name))?
            };
            let file = File {
                hash: Sha256::digest(content).to_vec(),
                is_executable: metadata.mode() & 0o100 != 0,
                modified: (!name.starts_with(".git")).then(|| metadata.mtime()),
            };
            entries.insert(name, Entry::File(file));
        }
        Ok(Self(entries))
    }

    /// Fails, naming the first differences, unless this is `expected`.
    pub(super) fn require(&self, expected: &Self, detail: Detail) -> Result<()> {
        let mut lines = Vec::new();
        for name in self.0.keys().chain(expected.0.keys()).collect::<BTreeSet<_>>() {
            let difference = match (self.0.get(name), expected.0.get(name)) {
                (Some(found), Some(expected)) => found.difference(expected, detail),
                (Some(_), None) => Some("is extra"),
                (None, _) => Some("is missing"),
            };
            lines.extend(difference.map(|what| format!("{} {what}", name.display())));
        }
        if !lines.is_empty() {
            let count = lines.len();
            lines.truncate(DIFFERENCES_SHOWN);
            bail!("{} ({count} in all)", lines.join(", "));
        }
        Ok(())
    }
}

impl Entry {
    fn difference(&self, expected: &Self, detail: Detail) -> Option<&'static str> {
        match (self, expected) {
            (Self::Folder, Self::Folder) => None,
            (Self::File(found), Self::File(expected)) => {
                if found.hash != expected.hash {
                    Some("has wrong bytes")
                } else if detail >= Detail::Modes && found.is_executable != expected.is_executable {
                    Some("has a wrong mode")
                } else if detail >= Detail::Times && found.modified != expected.modified {
                    Some("has a wrong time")
                } else {
                    None
                }
            }
            _ => Some("is of a wrong kind"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::race::jobs::shell;

    #[test]
    fn each_kind_of_difference_fails_from_its_detail_on() {
        let home = tempfile::tempdir().unwrap();
        let programs = Programs::new(&home.path().join("larder"), home.path());
        let after = |change: &str| {
            let project = tempfile::tempdir().unwrap();
            let script = format!(
                "git init --quiet --template= && echo 1 >a && touch -d @1 a && git add a && {change}"
            );
            Process::output(&mut shell(&programs, project.path(), &script).unwrap()).unwrap();
            Outcome::read(&programs, project.path()).unwrap()
        };
        let expected = after("true");
        after("true").require(&expected, Detail::Times).unwrap();
        for (change, passes, fails, message) in [
            ("rm a", None, Detail::Content, "a is missing"),
            ("mkdir b", None, Detail::Content, "b is extra"),
            ("rm a && mkdir a", None, Detail::Content, "a is of a wrong kind"),
            ("echo 2 >a", None, Detail::Content, "a has wrong bytes"),
            ("touch .git/index.lock", None, Detail::Content, ".git/index.lock is extra"),
            ("git rm --quiet --cached a", None, Detail::Content, ".git/index has wrong bytes"),
            ("chmod +x a", Some(Detail::Content), Detail::Modes, "a has a wrong mode"),
            ("touch a", Some(Detail::Modes), Detail::Times, "a has a wrong time"),
        ] {
            let found = after(change);
            let error = found.require(&expected, fails).unwrap_err();
            assert_eq!(error.to_string(), format!("{message} (1 in all)"));
            assert!(passes.is_none_or(|detail| found.require(&expected, detail).is_ok()));
        }
    }
}
