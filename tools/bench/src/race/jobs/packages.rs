//! Generates an npm project whose lock file names only tarballs beside it, so that `npm ci` needs
//! no registry.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha512};

use super::project::Author;
use super::shell;
use crate::process::Process;
use crate::race::inputs::{self, Files};
use crate::race::programs::Programs;

const VERSION: &str = "1.0.0";
/// With `package.json` and `index.js`, ten files a package. None is a command, because npm links
/// to those and rclone's mount has no symbolic links.
const FILES_IN_LIB: usize = 8;
const PACK: &str = "tar --sort=name --mtime=@0 --owner=0 --group=0 --mode=u=rwX,go=rX \
                    -czf package.tgz package";

/// The files of `web`, which depends on `count` packages.
pub(super) fn make(programs: &Programs, count: usize, author: &mut Author) -> Result<Files> {
    let (mut files, mut dependencies, mut locked) = (Files::new(), Map::new(), Map::new());
    for number in 0..count {
        let name = format!("part-{number}");
        let tarball = pack(programs, &name, author)?;
        let path = format!("vendor/{name}.tgz");
        let address = format!("file:{path}");
        let integrity = format!("sha512-{}", BASE64_STANDARD.encode(Sha512::digest(&tarball)));
        locked.insert(
            format!("node_modules/{name}"),
            json!({ "version": VERSION, "resolved": address, "integrity": integrity }),
        );
        dependencies.insert(name, address.into());
        files.insert(Path::new("web").join(path), tarball.into());
    }
    let manifest = json!({ "name": "web", "version": VERSION, "dependencies": dependencies });
    files.insert("web/package.json".into(), text(&manifest));
    locked.insert(String::new(), manifest);
    let lock =
        json!({ "name": "web", "version": VERSION, "lockfileVersion": 3, "packages": locked });
    files.insert("web/package-lock.json".into(), text(&lock));
    Ok(files)
}

fn pack(programs: &Programs, name: &str, author: &mut Author) -> Result<Vec<u8>> {
    let mut files = Files::from([
        ("package.json".into(), text(&json!({ "name": name, "version": VERSION }))),
        ("index.js".into(), author.file()),
    ]);
    for number in 0..FILES_IN_LIB {
        files.insert(format!("lib/{number}.js").into(), author.file());
    }
    let folder = programs.home.join(name);
    inputs::write(&folder.join("package"), &files)?;
    Process::output(&mut shell(programs, &folder, PACK)?)?;
    Ok(fs::read(folder.join("package.tgz"))?)
}

fn text(value: &Value) -> Arc<Vec<u8>> {
    Arc::new(format!("{value:#}\n").into_bytes())
}
