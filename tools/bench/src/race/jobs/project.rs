//! Generates the git repository that the jobs work in, in the shape of Larder's own.
//!
//! It is not a clone, because a shallow clone or a source archive has no history to pin. Its
//! files are runs of lines from the race's tree, and it is the same every time.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use fastrand::Rng;

use super::{Job, PROJECT, packages, shell};
use crate::process::Process;
use crate::race::inputs::{self, Files};
use crate::race::programs::Programs;
use crate::scenarios::Bench;

/// A mean of about 5.5 kB a file.
const LINES_PER_FILE: std::ops::Range<usize> = 20..280;
/// When the files that rsync must copy were modified: after those on the server.
const CHANGED: Duration = Duration::from_secs(1_710_000_000);

/// The index is made here and used through a mount, where inodes, owners and modes differ.
const GIT_INIT: &str = "git init --quiet --template= --initial-branch=main \
    && git config core.checkStat minimal && git config core.trustCtime false \
    && git config core.fileMode false && git config gc.auto 0 \
    && git config maintenance.auto false \
    && git config user.name race && git config user.email race@localhost";
const GIT_COMMIT: &str = "git add --all && git commit --quiet --message Change";

const MAKEFILE: &str = "\
program: $(patsubst %.c,%.o,$(sort $(wildcard *.c)))
\tcc -o $@ $^

%.o: %.c parts.h
\tcc -O2 -c -o $@ $<
";

/// Counts of files, but where a name says otherwise.
struct Shape {
    /// In `proxy`, which `rm -r` removes.
    proxy: usize,
    proxy_folders: usize,
    /// In `server/src`, which sed edits.
    server: usize,
    others: usize,
    other_folders: usize,
    /// What `git checkout` and rsync bring.
    next: Counts,
    /// How far `main` has moved on when `topic` is rebased.
    upstream: Counts,
    topic_commits: usize,
    topic_commit: Counts,
    c_files: usize,
    packages: usize,
}

#[derive(Clone, Copy)]
struct Counts {
    edited: usize,
    added: usize,
    removed: usize,
}

const FULL: Shape = Shape {
    proxy: 92,
    proxy_folders: 14,
    server: 9,
    others: 592,
    other_folders: 96,
    next: Counts { edited: 126, added: 54, removed: 14 },
    upstream: Counts { edited: 24, added: 5, removed: 1 },
    topic_commits: 5,
    topic_commit: Counts { edited: 3, added: 1, removed: 0 },
    c_files: 40,
    packages: 30,
};

const QUICK: Shape = Shape {
    proxy: 4,
    proxy_folders: 2,
    server: 2,
    others: 6,
    other_folders: 2,
    next: Counts { edited: 3, added: 1, removed: 1 },
    upstream: Counts { edited: 1, added: 1, removed: 1 },
    topic_commits: 1,
    topic_commit: Counts { edited: 1, added: 1, removed: 0 },
    c_files: 2,
    packages: 2,
};

/// Returns the export's files and a sentence about them. For rsync it also fills `source`.
pub(super) fn make(
    bench: &Bench,
    programs: &Programs,
    job: Job,
    sources: &Files,
    source: &Path,
) -> Result<(Files, String)> {
    let shape = if bench.quick { &QUICK } else { &FULL };
    let mut author = Author::new(sources);
    let mut files = author.start(shape);
    let description = format!("The jobs' project has {} source files.", files.len());
    match job {
        Job::Make => files.extend(c_program(shape.c_files)),
        Job::Npm => files.extend(packages::make(programs, shape.packages, &mut author)?),
        _ => {}
    }

    let project = programs.home.join(PROJECT);
    let run = |script: &str| Process::output(&mut shell(programs, &project, script)?).map(drop);
    let commit = |change: Change| {
        change.apply(&project)?;
        run(GIT_COMMIT)
    };
    inputs::write(&project, &files)?;
    run(GIT_INIT)?;
    run(GIT_COMMIT)?;
    match job {
        Job::Checkout => {
            run("git checkout --quiet -b next")?;
            commit(author.change(shape.next))?;
            run("git checkout --quiet main")?;
        }
        Job::Rebase => {
            commit(author.change(shape.upstream))?;
            run("git checkout --quiet -b topic main~")?;
            for _ in 0..shape.topic_commits {
                commit(author.change(shape.topic_commit))?;
            }
        }
        Job::Rsync => {
            inputs::write(source, &files)?;
            author.change(shape.next).apply(source)?;
        }
        Job::Sed | Job::Make | Job::Remove | Job::Npm => {}
    }

    // The index must know the files by the time that they will have on the server.
    let mut checked_out = inputs::read(&project, "")?;
    checked_out.retain(|name, _| !name.starts_with(".git"));
    inputs::write(&project, &checked_out)?;
    run("git update-index --refresh && git repack -adq")?;
    Ok((inputs::read(&programs.home, PROJECT)?, description))
}

/// Makes up source files and changes to them.
pub(super) struct Author<'a> {
    lines: Box<dyn Iterator<Item = &'a [u8]> + 'a>,
    random: Rng,
    /// The files that no change has touched, shuffled. Each is touched once, so no rebase conflicts.
    untouched: Vec<(PathBuf, Arc<Vec<u8>>)>,
    files_added: usize,
}

#[derive(Default)]
struct Change {
    written: Files,
    removed: Vec<PathBuf>,
}

impl<'a> Author<'a> {
    fn new(sources: &'a Files) -> Self {
        let lines = sources.values().flat_map(|it| it.split_inclusive(|&byte| byte == b'\n'));
        let (lines, random) = (Box::new(lines.cycle()), Rng::with_seed(0));
        Self { lines, random, untouched: Vec::new(), files_added: 0 }
    }

    /// Its first line has the words that sed replaces.
    pub(super) fn file(&mut self) -> Arc<Vec<u8>> {
        let mut content = b"// The first edition.\n".to_vec();
        for line in self.lines.by_ref().take(self.random.usize(LINES_PER_FILE)) {
            content.extend_from_slice(line);
        }
        Arc::new(content)
    }

    fn start(&mut self, shape: &Shape) -> Files {
        let proxy = (0..shape.proxy).map(|number| match number % shape.proxy_folders {
            0 => format!("proxy/{number}.rs"),
            1 => format!("proxy/src/{number}.rs"),
            folder => format!("proxy/src/{folder}/{number}.rs"),
        });
        let server = (0..shape.server).map(|number| format!("server/src/{number}.rs"));
        let others = (0..shape.others).map(|number| {
            let folder = number % shape.other_folders;
            format!("crate-{}/{folder}/{number}.rs", folder / 12)
        });
        let names = proxy.chain(server).chain(others);
        let files: Files = names.map(|name| (name.into(), self.file())).collect();
        self.untouched = files.clone().into_iter().collect();
        self.random.shuffle(&mut self.untouched);
        files
    }

    fn change(&mut self, counts: Counts) -> Change {
        let mut change = Change::default();
        let kept = self.untouched.len() - counts.edited - counts.removed;
        let mut touched = self.untouched.split_off(kept).into_iter();
        for (name, content) in touched.by_ref().take(counts.edited) {
            let mut content = content.to_vec();
            let middle = content.len() / 2;
            content.splice(middle..middle, *b"\n// An edit.\n");
            change.written.insert(name, content.into());
        }
        change.removed.extend(touched.map(|(name, _)| name));
        for _ in 0..counts.added {
            // Beside a file that is there, and one in eight in a new folder.
            let number = self.files_added;
            let folder = if number % 8 == 7 { format!("new-{number}/") } else { String::new() };
            let (neighbour, _) = &self.untouched[self.random.usize(..kept)];
            let name = neighbour.with_file_name(format!("{folder}new-{number}.rs"));
            change.written.insert(name, self.file());
            self.files_added += 1;
        }
        change
    }
}

impl Change {
    fn apply(&self, root: &Path) -> Result<()> {
        inputs::write(root, &self.written)?;
        for name in self.written.keys() {
            File::open(root.join(name))?.set_modified(UNIX_EPOCH + CHANGED)?;
        }
        for name in &self.removed {
            fs::remove_file(root.join(name))?;
        }
        Ok(())
    }
}

/// `count` C files in `native`, each of which calls the next, with their header and makefile.
fn c_program(count: usize) -> Files {
    let mut header = "#include <stdio.h>\n".to_owned();
    let mut files = vec![
        ("Makefile".to_owned(), MAKEFILE.to_owned()),
        ("main.c".to_owned(), "#include \"parts.h\"\nint main(void) { return part1(0); }\n".into()),
    ];
    for number in 1..count {
        header += &format!("int part{number}(int sum);\n");
        let next = if number + 1 < count { format!("part{}", number + 1) } else { String::new() };
        let text = format!(
            "#include \"parts.h\"\nint part{number}(int sum) {{\n    \
             sum += printf(\"part {number}: %d\\n\", sum);\n    return {next}(sum);\n}}\n"
        );
        files.push((format!("part{number}.c"), text));
    }
    files.push(("parts.h".to_owned(), header));
    let in_native = |(name, text): (String, String)| {
        (Path::new("native").join(name), Arc::new(text.into_bytes()))
    };
    files.into_iter().map(in_native).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_branch_differs_in_194_of_693_files() {
        let sources = Files::from([("a".into(), Arc::new(b"line\n".to_vec()))]);
        let mut author = Author::new(&sources);
        let files = author.start(&FULL);
        let change = author.change(FULL.next);
        let written = change.written.iter().filter(|(name, new)| files.get(*name) != Some(new));
        let removed = change.removed.iter().filter(|name| files.contains_key(*name));
        assert_eq!((written.count() + removed.count(), files.len()), (194, 693));
    }
}
