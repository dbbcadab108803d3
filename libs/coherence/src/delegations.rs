//! The delegations that this proxy holds or has asked for, and where asking has not been worth it.

use std::collections::BTreeMap;

use larder_leases::{Delegation, Millis, Purpose, Scope, Token, Touch, within};
use larder_lru::Lru;
use larder_proto::{AttributeUpdate, RemotePath, wire};

use crate::spread::Spread;

/// They must all fit in one hello, beside the claims and locks.
const WEIGHT_MAX: usize = 512 << 10;
const WEIGHT_OF_PATH: usize = 32;
/// After so many setbacks in a row, one change in 64 asks.
const SETBACKS_MAX: u32 = 7;
/// A directory in which nothing was lacking for this long is worth asking for again.
const QUIET_MS: Millis = 2000;
const CONTENDED_MAX: u64 = 4096;

#[derive(Default)]
pub struct Delegations {
    held: BTreeMap<RemotePath, Vec<Held>>,
    asked: BTreeMap<Token, Asked>,
    spread: Spread,
    contended: Lru<RemotePath, Contention>,
    grants: u64,
}

struct Asked {
    /// What has been recalled before the grant arrived.
    recalled: Vec<Scope>,
    at: Millis,
    is_for_busy_tree: bool,
}

struct Held {
    /// As the server is to have it after a restart.
    standing: Delegation,
    /// The same, less what is being ceded.
    usable: Delegation,
    serial: u64,
}

#[derive(Default)]
struct Contention {
    setbacks: u32,
    /// Changes that go to the server before one asks again.
    to_skip: u32,
    at: Millis,
}

/// Gives part of a delegation back.
#[derive(Clone, Debug, PartialEq)]
pub struct Cede {
    pub token: Token,
    pub scope: Scope,
    /// What unsent entries have made of the directories that the scope shows.
    pub directories: Vec<(RemotePath, AttributeUpdate)>,
}

impl Delegations {
    /// The one under which a change with this touch needs no server.
    pub(crate) fn covering(&self, touch: &Touch, purpose: Purpose) -> Option<&Delegation> {
        let around = touch.path.ancestors().filter_map(|above| self.held.get(&above)).flatten();
        around.map(|held| &held.usable).find(|it| it.purpose == purpose && it.covers(touch))
    }

    /// Counts one change in `directory` that no delegation covers. False if it should go to the
    /// server: two writers that took the directory from each other would be slower than that.
    pub(crate) fn is_worth_asking(&mut self, directory: &RemotePath, now: Millis) -> bool {
        let Some(contention) = self.contended.get(directory) else { return true };
        if now.saturating_sub(std::mem::replace(&mut contention.at, now)) > QUIET_MS {
            self.contended.remove(directory);
            return true;
        }
        let to_skip = contention.to_skip;
        contention.to_skip = to_skip.saturating_sub(1);
        to_skip == 0
    }

    /// Asking was in vain, or another writer has taken the directory.
    pub fn note_setback(&mut self, directory: &RemotePath, now: Millis) {
        let earlier =
            self.contended.remove(directory).filter(|it| now.saturating_sub(it.at) <= QUIET_MS);
        let setbacks = SETBACKS_MAX.min(earlier.unwrap_or_default().setbacks + 1);
        let contention = Contention { setbacks, to_skip: (1 << (setbacks - 1)) - 1, at: now };
        self.contended.insert_within(directory.clone(), contention, 1, CONTENDED_MAX);
    }

    /// Call before sending the request. Returns its `busy_tree`, as in `larder.v1.AttendRequest`.
    pub fn ask(
        &mut self,
        token: Token,
        directory: &RemotePath,
        purpose: Purpose,
        now: Millis,
    ) -> Option<RemotePath> {
        let tree = (purpose == Purpose::Delay).then(|| self.spread.note(directory, now)).flatten();
        let asked = Asked { recalled: Vec::new(), at: now, is_for_busy_tree: tree.is_some() };
        self.asked.insert(token, asked);
        tree
    }

    pub fn refused(&mut self, token: Token) {
        self.asked.remove(&token);
    }

    /// No answer will come to any request so far.
    pub(crate) fn stop_asking(&mut self) {
        self.asked.clear();
    }

    /// Returns the tokens to release: its own if it is not wanted, and those that it makes needless.
    pub fn granted(&mut self, mut new: Delegation) -> Vec<Token> {
        let Some(asked) = self.asked.remove(&new.token) else { return vec![new.token] };
        if asked.is_for_busy_tree {
            self.spread.note_taken(&new.top, asked.at);
        }
        asked.recalled.into_iter().for_each(|scope| new.add_hole(scope));
        if new.is_spent() {
            return vec![new.token];
        }
        let is_needless = |old: &&Delegation| {
            old.purpose == new.purpose && new.holes.iter().all(|hole| old.withholds(hole).is_none())
        };
        let below = within(&self.held, &new.top).flat_map(|(_, held)| held);
        let needless: Vec<_> =
            below.map(|held| &held.standing).filter(is_needless).map(|old| old.token).collect();
        self.retain(|old| !needless.contains(&old.token));
        self.insert(new);
        needless
    }

    pub(crate) fn insert(&mut self, delegation: Delegation) {
        self.grants += 1;
        let held = Held { usable: delegation.clone(), standing: delegation, serial: self.grants };
        self.held.entry(held.standing.top.clone()).or_default().push(held);
    }

    pub(crate) fn get(&self, token: Token) -> Option<&Delegation> {
        self.standing().find(|delegation| delegation.token == token)
    }

    /// No change is delayed in `scope` from now on.
    pub(crate) fn begin_cede(&mut self, token: Token, scope: Scope) {
        match self.held.values_mut().flatten().find(|held| held.standing.token == token) {
            Some(held) => held.usable.add_hole(scope),
            None => drop(self.asked.entry(token).and_modify(|asked| asked.recalled.push(scope))),
        }
    }

    /// A server that restarts may have lost what a cede said of directories, so it has to recall
    /// such a scope again.
    pub(crate) fn finish_cede(&mut self, Cede { token, scope, directories }: &Cede) {
        let held = self.held.values_mut().flatten().find(|it| it.standing.token == *token);
        if let Some(held) = held.filter(|_| directories.is_empty()) {
            held.standing.add_hole(scope.clone());
        }
        self.retain(|delegation| !delegation.is_spent());
    }

    /// Whether the server may still be waiting for it.
    pub fn is_owed(&self, cede: &Cede) -> bool {
        self.get(cede.token).is_some_and(|it| it.withholds(&cede.scope).is_some())
    }

    /// For a hello.
    pub fn standing(&self) -> impl Iterator<Item = &Delegation> {
        self.held.values().flatten().map(|held| &held.standing)
    }

    /// Those that still take changes, at or below `top`.
    pub(crate) fn usable_within(&self, top: &RemotePath) -> impl Iterator<Item = &Delegation> {
        let all = within(&self.held, top).flat_map(|(_, held)| held);
        all.map(|held| &held.usable).filter(|usable| !usable.is_spent())
    }

    /// The oldest, if they take too much room.
    pub(crate) fn surplus(&self) -> Option<&Delegation> {
        let usable = || self.held.values().flatten().filter(|held| !held.usable.is_spent());
        let weight = |held: &Held| {
            let paths = held.usable.holes.iter().map(Scope::path).chain([&held.usable.top]);
            paths.map(|path| path.as_bytes().len() + WEIGHT_OF_PATH).sum::<usize>()
        };
        let is_too_much = usable().map(weight).sum::<usize>() > WEIGHT_MAX;
        usable().filter(|_| is_too_much).min_by_key(|held| held.serial).map(|held| &held.usable)
    }

    pub(crate) fn retain(&mut self, stands: impl Fn(&Delegation) -> bool) {
        self.held.retain(|_, at_top| {
            at_top.retain(|held| stands(&held.standing));
            !at_top.is_empty()
        });
    }
}

impl From<&Cede> for wire::Cede {
    fn from(cede: &Cede) -> Self {
        let directory = |(path, update): &(RemotePath, AttributeUpdate)| wire::cede::Directory {
            path: path.to_bytes(),
            attributes: Some(update.clone().into()),
        };
        Self {
            token: cede.token.0,
            scope: Some((&cede.scope).into()),
            directories: cede.directories.iter().map(directory).collect(),
        }
    }
}
