//! Finds the other names of files to which a program has just given another. The kernel reports
//! only the new one. Every function blocks.

use std::collections::HashMap;

use larder_leases::Touch;
use larder_proto::{Name, RemotePath};
use rustix::fs::Dir;

use crate::store::directory::root::Node;
use crate::store::directory::{Directory, links};

/// Reading so many names takes about a tenth of a second, if the kernel has them cached.
const NAMES_SEARCHED_MAX: usize = 200_000;
/// Opening a directory costs as much as reading this many names.
const NAMES_PER_DIRECTORY: usize = 16;

/// The touches for the other names of what has been `created`, as far as proxies can have them.
pub(super) fn touches(directory: &Directory, created: &[RemotePath]) -> Vec<Touch> {
    let (mut touches, mut sought) = (Vec::new(), HashMap::new());
    let nodes = created.iter().filter_map(|path| Some((path, directory.root.node(path).ok()?)));
    for (path, node) in nodes.filter(|(_, node)| links::has_several_names(node)) {
        let mut known = directory.watcher.table.lock().aliases.doubt(node.file_id());
        known.retain(|name| name != path && is_name_of(directory, name, &node));
        if (known.len() as u64) + 1 < node.stat.st_nlink {
            sought.insert(node.stat.st_ino, node.stat.st_nlink);
        }
        touches.extend(known.into_iter().map(Touch::shallow));
    }
    if !sought.is_empty() && search(directory, sought, &mut touches).is_none() {
        return vec![Touch::deep(RemotePath::root())];
    }
    touches
}

fn is_name_of(directory: &Directory, path: &RemotePath, node: &Node) -> bool {
    directory.root.node(path).is_ok_and(|found| found.is_same_file(&node.stat))
}

/// Looks through the watched directories for so many names of each inode number. `None` if they are too large.
fn search(
    directory: &Directory,
    mut sought: HashMap<u64, u64>,
    touches: &mut Vec<Touch>,
) -> Option<()> {
    let watched = Vec::from_iter(directory.watcher.table.lock().watches.keys().cloned());
    let mut budget = NAMES_SEARCHED_MAX;
    for parent in watched {
        budget = budget.checked_sub(NAMES_PER_DIRECTORY)?;
        let Ok(Ok(entries)) = directory.root.directory(&parent).map(Dir::new) else { continue };
        for entry in entries.map_while(Result::ok) {
            budget = budget.checked_sub(1)?;
            if let Some(left) = sought.get_mut(&entry.ino())
                && let Ok(path) =
                    Name::new(entry.file_name().to_bytes()).and_then(|it| parent.join(&it))
            {
                *left = left.saturating_sub(1);
                touches.push(Touch::shallow(path));
            }
        }
        if sought.values().all(|left| *left == 0) {
            break;
        }
    }
    Some(())
}
