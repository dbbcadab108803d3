//! Works out what must be sent before a part of a delegation can be given back.

use std::collections::BTreeSet;

use larder_leases::{Scope, Token};
use larder_proto::{AttributeUpdate, Kind, Name, RemotePath};

use crate::journal::order;
use crate::times::just_after;
use crate::view::View;
use crate::{Cede, Origin, Position};

/// As many as the server takes with a cede.
const EXCUSED_MAX: usize = 256;

/// A recall that is being answered. Nothing more is delayed in its scope.
#[derive(Clone, Debug)]
pub struct Recall {
    pub cede: Cede,
    pub(crate) needed: BTreeSet<Position>,
}

impl Recall {
    pub(crate) fn new(mut view: View<'_>, token: Token, scope: Scope) -> Self {
        let shown = match &scope {
            Scope::Entry(path) => vec![path.clone()],
            Scope::Listing(path) => {
                let names = view.journal.index().names_in(path);
                names.iter().filter_map(|name| path.join(name).ok()).collect()
            }
            Scope::Tree(_) => Vec::new(),
        };
        let directories =
            shown.into_iter().filter_map(|path| Some((path.clone(), excuse(&mut view, &path)?)));
        let directories: Vec<_> = directories.take(EXCUSED_MAX).collect();
        let excused = directories.iter().map(|(path, _)| path.clone()).collect();
        let needed = order::needed_for(view.journal, &scope, &excused);
        Self { cede: Cede { token, scope, directories }, needed }
    }

    /// Of a delegation that is only asked for, and so has nothing unsent.
    pub(crate) fn of_nothing(token: Token, scope: Scope) -> Self {
        Self { cede: Cede { token, scope, directories: Vec::new() }, needed: BTreeSet::new() }
    }
}

/// What the server can set on a directory, so that its reader need not wait for what is in it.
fn excuse(view: &mut View<'_>, path: &RemotePath) -> Option<AttributeUpdate> {
    let index = view.journal.index();
    let has_entries =
        |name: &Name| path.join(name).is_ok_and(|it| !index.before(&it, Position::MAX).is_empty());
    if !index.names_in(path).iter().any(has_entries) {
        return None;
    }
    let own = index.before(path, Position::MAX).iter();
    let updates: Vec<_> = own.filter_map(|it| view.journal.entry(*it).update().cloned()).collect();
    let seen = view.lookup(path).ok()?;
    let mut shown = seen.attributes.filter(|it| it.kind == Kind::Directory)?;
    // Each of them is still to arrive, and must then take back nothing that a reader has seen.
    let agrees =
        |it: &AttributeUpdate| it.is_basic() && it.mode_of(shown.kind, shown.mode) == shown.mode;
    if !updates.iter().all(agrees) {
        return None;
    }
    // The entries in it still have to get in.
    let is_open = shown.mode & 0o700 == 0o700 || matches!(seen.origin, Origin::Server { .. });
    // Its entries may yet cancel out. The server must then not keep a time that programs here have
    // seen with other names.
    if shown.modified == shown.changed && view.times.is_held(&shown) {
        shown.modified = just_after(shown.modified);
    }
    if is_open {
        view.times.give(&shown);
    }
    let (mode, setgid) =
        (updates.iter().find_map(|it| it.mode), updates.iter().find_map(|it| it.setgid));
    is_open.then(|| AttributeUpdate {
        mode,
        setgid,
        modified: Some(shown.modified),
        ..Default::default()
    })
}
