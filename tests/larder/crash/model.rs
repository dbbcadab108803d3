//! What a worker's directory must hold, given what the worker was told.
//!
//! Each directory has one writer, which stops at its first error. So at most one change is in
//! doubt, and the directory is as it was either before that change or after it.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::operation::Operation;
use crate::harness::{Stamp, files_under};

/// By path. An executable file has a child named [`EXECUTABLE`], which moves and goes with it.
pub(super) type Tree = BTreeMap<String, Entry>;

pub(super) const EXECUTABLE: &str = "+x";

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Entry {
    Mark,
    Directory,
    File(Vec<Stamp>),
    Torn { bytes: usize },
}

#[derive(Clone, Debug, Default)]
pub(super) struct Model {
    /// The result of every change that was acknowledged.
    pub tree: Tree,
    pub in_doubt: Option<Operation>,
}

/// What a worker has been through in a round, which decides the errors that it may get.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Excuses {
    pub proxy_died: bool,
    pub server_died: bool,
}

impl Model {
    pub(super) fn acknowledge(&mut self, operation: &Operation) {
        operation.apply(&mut self.tree);
    }

    /// Takes note of an error, unless the fault does not explain it.
    pub(super) fn fail(
        &mut self,
        operation: &Operation,
        errno: &str,
        excuses: Excuses,
    ) -> Result<(), String> {
        let may_have_applied = match errno {
            "ENOTCONN" if excuses.proxy_died => true,
            // What had streamed ahead went with the server.
            "ESTALE" if excuses.server_died && operation.writes() => false,
            _ => return Err(format!("{operation:?} failed with {errno}")),
        };
        self.in_doubt = may_have_applied.then(|| operation.clone());
        Ok(())
    }

    pub(super) fn check(&self, found: &Tree) -> Result<(), String> {
        let mut after = self.tree.clone();
        self.in_doubt.iter().for_each(|operation| operation.apply(&mut after));
        if *found == self.tree || *found == after {
            return Ok(());
        }
        let mut names = self.tree.keys().chain(found.keys());
        let name = names.find(|name| self.tree.get(*name) != found.get(*name)).unwrap();
        let (is, should) = (found.get(name), self.tree.get(name));
        Err(format!("{name} is {is:?}, not {should:?}; in doubt: {:?}", self.in_doubt))
    }
}

impl Entry {
    pub(super) fn of(content: &[u8]) -> Self {
        Stamp::parse(content).map_or(Self::Torn { bytes: content.len() }, Self::File)
    }
}

/// A directory as it is on disk, without what vanishes meanwhile.
pub(super) fn survey(directory: &Path) -> Tree {
    let mut tree = Tree::new();
    for (path, found) in files_under(directory).into_iter().skip(1) {
        let name = path.strip_prefix(directory).unwrap().to_str().unwrap().to_owned();
        if found.is_dir() {
            tree.insert(name, Entry::Directory);
        } else if let Ok(content) = fs::read(&path) {
            add_file(&mut tree, name, &content, found.mode());
        }
    }
    tree
}

pub(super) fn add_file(tree: &mut Tree, name: String, content: &[u8], mode: u32) {
    if mode & 0o100 != 0 {
        tree.insert(format!("{name}/{EXECUTABLE}"), Entry::Mark);
    }
    tree.insert(name, Entry::of(content));
}

mod tests {
    use super::*;
    use crate::harness::Sandbox;

    const OLD: Stamp = Stamp { id: 1, body_bytes: 100 };
    const NEW: Stamp = Stamp { id: 2, body_bytes: 100 };
    const KILLED: Excuses = Excuses { proxy_died: true, server_died: true };

    /// Whether these files pass after a write of `OLD` to `f`, and an append of `NEW` to it.
    fn passes(append_result: &str, files: &[(&str, &[u8])]) -> bool {
        let mut model = Model::default();
        model.acknowledge(&Operation::Write("f".into(), OLD));
        let append = Operation::Append("f".into(), NEW);
        match append_result {
            "ok" => model.acknowledge(&append),
            errno => model.fail(&append, errno, KILLED).unwrap(),
        }
        let folder = Sandbox::new();
        files.iter().for_each(|(name, content)| folder.write(name, content));
        model.check(&survey(&folder.path(""))).is_ok()
    }

    #[test]
    fn change_must_be_there_if_acknowledged_and_absent_if_refused() {
        let (before, after) = (OLD.bytes(), [OLD.bytes(), NEW.bytes()].concat());
        for (result, expected) in
            [("ok", [false, true]), ("ENOTCONN", [true, true]), ("ESTALE", [true, false])]
        {
            let verdicts = [&before, &after].map(|content| passes(result, &[("f", content)]));
            assert_eq!(verdicts, expected, "{result}");
        }
    }

    #[test]
    fn doubt_excuses_no_lost_torn_repeated_or_stray_file() {
        let (old, new) = (OLD.bytes(), NEW.bytes());
        for (what, content) in [
            ("empty", Vec::new()),
            ("cut short", [&old, &new[..50]].concat()),
            ("mixed", [&old[..50], &new[50..]].concat()),
            ("appended twice", [&old[..], &new, &new].concat()),
            ("without the first write", new.clone()),
        ] {
            assert!(!passes("ENOTCONN", &[("f", &content)]), "{what}");
        }
        assert!(!passes("ENOTCONN", &[]));
        assert!(!passes("ENOTCONN", &[("f", &old), (".larder-1", &new)]));
    }

    #[test]
    fn change_that_trips_over_its_first_attempt_or_fails_for_no_reason_is_caught() {
        for (operation, errno, excuses) in [
            (Operation::MakeDirectory("d".into()), "EEXIST", KILLED),
            (Operation::Remove("f".into()), "ENOENT", KILLED),
            (Operation::Remove("f".into()), "ESTALE", KILLED),
            (Operation::Remove("f".into()), "EIO", KILLED),
            (Operation::Write("f".into(), NEW), "ENOTCONN", Excuses::default()),
        ] {
            assert!(Model::default().fail(&operation, errno, excuses).is_err(), "{errno}");
        }
    }
}
