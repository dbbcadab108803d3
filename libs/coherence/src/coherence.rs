//! The state machine that ties the lease, the names, the delegations and the journal together.
//!
//! Invariant: an entry is [delegated](Queued::is_delegated) only while a delegation that stands at
//! the server withholds its paths from other proxies.

use std::collections::BTreeMap;
use std::sync::Arc;

use larder_leases::{Delegation, Millis, Purpose, Question, Scope, Subject, Tenure, Token, Touch};
use larder_proto::{
    Attributes, Bug, Change, Error, FileId, JournalId, Kind, Name, RemotePath, Timestamp, Version,
};

use crate::journal::Queued;
use crate::journal::overlay::{self, End};
use crate::judge::{Judge, Verdict};
use crate::names::Remembered;
use crate::times::DirectoryTimes;
use crate::underway::Underway;
use crate::view::View;
use crate::{
    Delegations, Direct, Entry, Flights, Keep, Manifest, Miss, Names, Now, Outbox, Position, Put,
    Recall, Seen, Trust,
};

pub struct Coherence {
    tenure: Tenure,
    names: Names,
    /// What was cached under leases that were lost, until it has been checked again.
    remembered: Remembered,
    times: DirectoryTimes,
    pub delegations: Delegations,
    pub outbox: Outbox,
    underway: Underway,
    salt: u64,
}

/// The result of a [`Change`].
#[derive(Clone, Debug)]
pub struct Applied {
    /// Of the entry made, moved or changed.
    pub attributes: Option<Attributes>,
    /// That entry's version just before.
    pub previous: Version,
    /// Other names at which it shows, and for which no callback comes.
    pub others: Vec<RemotePath>,
}

impl Coherence {
    /// `journal` is new for each run. `salt` is what the link adds to each `file_id`.
    pub fn new(journal: JournalId, salt: u64) -> Self {
        Self {
            tenure: Tenure::default(),
            names: Names::default(),
            remembered: Remembered::default(),
            times: DirectoryTimes::default(),
            delegations: Delegations::default(),
            outbox: Outbox::new(journal),
            underway: Underway::default(),
            salt,
        }
    }

    /// Takes over what an earlier run left unsent, before the first hello. It is due at once, and the
    /// delegation `guard` keeps other proxies from going past it. With `takes_unnamed`, entries that
    /// name no export go to any.
    pub fn restore(
        &mut self,
        entries: Vec<(Position, Arc<Entry>, Option<Keep>)>,
        takes_unnamed: bool,
        guard: Token,
    ) {
        self.times.restore(entries.iter().map(|(_, entry, _)| &**entry));
        self.outbox.journal.restore(entries, takes_unnamed);
        self.outbox.make_due();
        if let Some(top) = self.outbox.journal.common_directory() {
            let (purpose, holes) = (Purpose::Drain, Vec::new());
            self.delegations.insert(Delegation { token: guard, top, purpose, holes });
        }
    }

    // The lease.

    /// How much longer cached answers may be given.
    pub fn remaining(&self, now: Millis) -> Option<Millis> {
        self.tenure.remaining(now)
    }

    /// The server granted `term` in reply to a message that was sent at `sent_at`.
    pub fn renew(&mut self, sent_at: Millis, term: Millis) {
        self.tenure.renew(sent_at, term);
    }

    /// The stream is gone. Delegations stay until the next welcome says otherwise.
    pub fn lose(&mut self) {
        self.tenure.lose();
        if !Bug::KeepsNamesAcrossStreams.is_planted() {
            self.remembered.add(std::mem::take(&mut self.names));
        }
        self.delegations.stop_asking();
        self.underway.cross(&[Touch::deep(RemotePath::root())]);
        self.times.note_gap();
    }

    /// The questions that lost leases had answered, oldest first.
    pub fn take_remembered(&mut self) -> Vec<Subject> {
        std::mem::take(&mut self.remembered.0)
    }

    /// The server has said which delegations of the hello still stand.
    pub fn welcomed(&mut self, stands: impl Fn(Token) -> bool) {
        if self.delegations.standing().any(|it| !stands(it.token)) {
            self.delegations.retain(|it| stands(it.token));
            self.outbox.expose_from(0);
        }
        self.outbox.retry();
    }

    /// Drops the answers that `touches` affect.
    pub fn call_back(&mut self, touches: &[Touch]) {
        self.tenure.call_back(touches);
        self.underway.cross(touches);
        for touch in touches {
            if let Some(directory) = touch.path.parent().filter(|_| touch.is_naming) {
                self.disturb(&directory);
            }
            self.names.forget(touch);
            // A program on the server has been where an entry is going. Sending it settles who
            // keeps the name, and shows that program's work.
            let index = self.outbox.journal.index();
            let is_met =
                touch.path.ancestors().any(|path| !index.before(&path, Position::MAX).is_empty())
                    || (touch.is_deep && index.has_within(&touch.path));
            if is_met {
                self.outbox.make_due();
            }
        }
    }

    /// As [`Self::call_back`], for a directory's own attributes and the entries directly in it.
    pub fn call_back_directory(&mut self, directory: &RemotePath) {
        let everything = [Touch::deep(directory.clone())];
        self.tenure.call_back(&everything);
        self.underway.cross(&everything);
        self.names.forget_directory(directory);
    }

    /// The server's `directory` has this ctime. Drops older attributes, unless a change from here
    /// explains it. Returns what programs may have been told of those.
    pub fn outdate(&mut self, directory: &RemotePath, changed: Timestamp) -> Vec<Touch> {
        let cached = self.names.entry(directory).and_then(|known| known.ok()?.0);
        if cached.is_none_or(|it| it.changed >= changed)
            || self.underway.is_changing_alone(directory)
        {
            return Vec::new();
        }
        let touch = Touch::shallow(directory.clone());
        self.names.forget(&touch);
        self.outbox.as_shown(touch)
    }

    /// Call before sending a request whose reply tells about `subjects`, or that changes `touches`.
    pub fn ask(&mut self, subjects: Vec<Subject>, touches: Vec<Touch>) -> Question {
        touches.iter().for_each(|touch| self.names.forget(touch));
        self.underway.hear(&touches);
        self.tenure.ask(subjects, touches)
    }

    /// Call once the request has ended in any way. Returns the subjects whose answers may be kept,
    /// if the server has marked them as leased, and where to keep them.
    pub fn answered(&mut self, question: Question) -> (Vec<Subject>, &mut Names) {
        (self.tenure.answered(question), &mut self.names)
    }

    // What programs see.

    /// With `for_writing`, it answers only if the server is sure to let the file be written.
    pub fn lookup(
        &mut self,
        path: &RemotePath,
        for_writing: bool,
        trust: Trust,
        now: Millis,
    ) -> Result<Seen, Miss> {
        let mut view = self.view(trust, now);
        let seen = view.lookup(path)?;
        if !for_writing {
            return Ok(seen);
        }
        let directory = path.parent().unwrap_or_default();
        if view.is_writable(path, seen.attributes.as_ref()) {
            return Ok(seen);
        }
        let scope = Scope::Entry(path.clone());
        let is_unsent = self.outbox.has_unsent(&scope)
            || matches!(overlay::trace(&self.outbox.journal, &directory).end, End::Made(..));
        match trust {
            Trust::HeldUp if is_unsent => Ok(seen),
            _ if is_unsent => Err(Miss::Unsent(Scope::Tree(directory))),
            _ => Err(Miss::Entry(path.clone())),
        }
    }

    pub fn list(
        &mut self,
        path: &RemotePath,
        trust: Trust,
        now: Millis,
    ) -> Result<Vec<larder_proto::Entry>, Miss> {
        self.view(trust, now).list(path)
    }

    /// After [`Miss::Listing`]: the names that the server's listing does not have right.
    pub fn overlaid_in(
        &mut self,
        path: &RemotePath,
        trust: Trust,
        now: Millis,
    ) -> Result<BTreeMap<Name, Option<Attributes>>, Miss> {
        self.view(trust, now).overlaid_in(path)
    }

    /// Turns attributes that the server has given into those that programs are shown.
    pub fn show(&mut self, path: &RemotePath, attributes: &mut Attributes) {
        self.view(Trust::Delegated, Millis::MAX).show(path, attributes);
    }

    /// As [`Self::show`], for the entries of a directory.
    pub fn show_in(&mut self, directory: &RemotePath, entries: &mut [larder_proto::Entry]) {
        self.view(Trust::Delegated, Millis::MAX).show_in(directory, entries);
    }

    /// A name has come or gone in a directory that programs see as `shown`, and not through here.
    pub fn stir(&mut self, shown: &Attributes, now: Now) {
        self.times.advance(shown, now.wall);
    }

    /// The server's times for this directory are the ones to show from now on.
    pub fn adopt_times(&mut self, directory: &Attributes) {
        self.times.adopt(directory);
    }

    /// Whether the lease has all names of a directory, but for those that were called back since.
    pub fn is_listed(&self, directory: &RemotePath) -> bool {
        match overlay::origin_of_directory(&self.outbox.journal, directory).end {
            End::Server(at) => self.names.is_complete(&at),
            _ => true,
        }
    }

    // Changes.

    /// `touches`, and after them those for the other names of their files that are known here.
    pub fn with_other_names(&mut self, touches: &[Touch], now: Millis) -> Vec<Touch> {
        let (mut view, mut all) = (self.view(Trust::HeldUp, now), touches.to_vec());
        for Touch { path, .. } in touches {
            let Some(found) = view.lookup(path).ok().and_then(|seen| seen.attributes) else {
                continue;
            };
            for other in view.other_names(path, &found) {
                if all.iter().all(|touch| touch.path != other) {
                    all.push(Touch::shallow(other));
                }
            }
        }
        all
    }

    /// Makes a change here alone. `content` is that of the file at its path, if the caller has it for
    /// that version. With a `file`, it fails with EREMCHG unless its path leads there.
    pub fn change(
        &mut self,
        change: &Change,
        file: Option<FileId>,
        content: Option<(Version, Manifest)>,
        trust: Trust,
        now: Now,
    ) -> Result<Applied, Miss> {
        let touches = Touch::of(change);
        let mut verdict = self.judged(&touches, trust, now, |judge| judge.change(change, file))?;
        let Verdict { entry, previous, .. } = &mut verdict;
        if let Some((_, content)) = content.filter(|it| it.0 == *previous) {
            match (&entry.result, &mut entry.second) {
                (Some(_), _) => drop(entry.content.get_or_insert(content)),
                (None, Some(survivor)) => drop(survivor.content.get_or_insert(content)),
                (None, None) => {}
            }
        }
        Ok(self.enter(verdict, None, true, now))
    }

    /// Makes a close here alone. Returns the file's new attributes.
    pub fn put(&mut self, put: &Put, trust: Trust, now: Now) -> Result<Applied, Miss> {
        let touches = [Touch::deep(put.path.clone())];
        let verdict = self.judged(&touches, trust, now, |judge| judge.put(put))?;
        self.hold_times(&put.path, now.elapsed);
        Ok(self.enter(verdict, Some(put.keep.clone()), true, now))
    }

    /// Keeps a close that has failed, without a delegation, for the export with this id. It is due
    /// at once, and sent before the file is read again. `attempt` is the id under which it may
    /// have arrived already.
    pub fn park(&mut self, put: &Put, export: u64, attempt: Option<Version>, now: Now) -> Applied {
        let is_for_this = export == self.outbox.journal.export();
        let mut judge = self.judge(Trust::HeldUp, now);
        judge.view.is_leased &= is_for_this;
        judge.id = attempt.clone().unwrap_or(judge.id);
        let mut verdict = judge.park(put);
        verdict.entry.export = export;
        let applied = if attempt.is_none() && is_for_this {
            self.enter(verdict, Some(put.keep.clone()), false, now)
        } else {
            let (attributes, entry) = (verdict.entry.result.clone(), Arc::new(verdict.entry));
            let others = entry.others.clone();
            let (keep, pins) = (Some(put.keep.clone()), Vec::new());
            self.outbox.journal.push(Queued {
                entry,
                keep,
                is_delegated: false,
                is_in_doubt: true,
                pins,
            });
            self.outbox.journal.commit();
            Applied { attributes, previous: verdict.previous, others }
        };
        self.outbox.make_due();
        applied
    }

    /// Gives up the unsent content of the file at `path`, and leaves the server's alone. EBUSY while
    /// it is being sent, and ENOENT if there is none.
    pub fn discard(&mut self, path: &RemotePath, now: Now) -> Result<(), Error> {
        let doomed = self.outbox.content_at(path)?;
        let parent =
            self.view(Trust::HeldUp, now.elapsed).directory(&path.parent().unwrap_or_default());
        parent.iter().for_each(|parent| self.times.advance(parent, now.wall));
        self.withdraw(doomed);
        Ok(())
    }

    /// Takes entries out of the journal whose effect the user has undone.
    pub fn withdraw(&mut self, positions: Vec<Position>) {
        for position in positions {
            // The server may have applied it, without a callback.
            for touch in
                self.outbox.journal.withdraw(position).iter().flat_map(|it| it.entry.touches())
            {
                self.names.forget(&touch);
            }
        }
        self.outbox.journal.commit();
    }

    /// Call before waiting for what a change depends on, and sending that change itself.
    pub fn begin_direct(&mut self, touches: Vec<Touch>) -> Direct {
        self.underway.begin_direct(touches)
    }

    /// Call before a direct change gives the file at `path` new content. No name is to come or go.
    pub fn begin_rewrite(&mut self, direct: Direct, path: &RemotePath, now: Millis) {
        let directory = path.parent().unwrap_or_default();
        // Only a lease on that tells of others' changes in it.
        if self.view(Trust::HeldUp, now).is_editable(&directory, None).is_ok() {
            self.hold_times(path, now);
            self.underway.begin_rewrite(direct, directory);
        }
    }

    /// The file was still there, and its directory has gone from `before` to `after`. False if the
    /// times of that have to move even so.
    pub fn end_rewrite(&mut self, direct: Direct, before: &Attributes, after: &Attributes) -> bool {
        let is_alone = self.underway.end_rewrite(direct);
        if is_alone {
            if !self.times.is_held(before) {
                self.times.hold(before);
            }
            self.times.rebase(after);
        }
        is_alone
    }

    /// Whether a change that is going straight to the server meets this one.
    pub fn is_changing(&self, touch: &Touch) -> bool {
        self.underway.is_changing(touch)
    }

    /// A direct change has given or taken a name in a directory that was shown as `before`, and that
    /// its reply describes as `after`. Either may be unknown.
    pub fn named_directly(
        &mut self,
        before: Option<&Attributes>,
        after: Option<&Attributes>,
        now: Now,
    ) {
        match (before, after) {
            (_, Some(real)) => self.times.catch_up(real, now.wall),
            (Some(shown), None) => self.times.follow(shown, now.wall),
            (None, None) => self.times.note_gap(),
        }
    }

    pub fn end_direct(&mut self, direct: Direct) {
        self.underway.end_direct(direct);
    }

    // Delegations.

    /// Whether a change with this touch needs no server, as far as other proxies go.
    pub fn is_delegated(&self, touch: &Touch, purpose: Purpose, now: Millis) -> bool {
        self.remaining(now).is_some() && self.delegations.covering(touch, purpose).is_some()
    }

    /// Call it once for each change that lacks a delegation. False if it should not ask for one.
    pub fn is_worth_asking(&mut self, directory: &RemotePath, now: Millis) -> bool {
        self.remaining(now).is_some() && self.delegations.is_worth_asking(directory, now)
    }

    /// Stops delaying in `wanted`, and in as much around it as has nothing unsent. The caller sends
    /// what the result [needs](Self::wait_for_recall), and then [cedes](Self::cede) it.
    pub fn recalled(&mut self, token: Token, wanted: Scope, now: Millis) -> Recall {
        if let Scope::Tree(path) = &wanted {
            path.ancestors().take(2).for_each(|it| self.delegations.note_setback(&it, now));
        }
        let top = self.delegations.get(token).map(|it| it.top.clone());
        let around = wanted
            .path()
            .ancestors()
            .take_while(|it| top.as_ref().is_some_and(|top| it.is_within(top)));
        let idle = around.take_while(|it| !self.outbox.journal.index().has_within(it)).last();
        self.give_back(token, idle.map_or(wanted, Scope::Tree))
    }

    /// Starts to give back the delegations that this proxy has no more use for, or no room.
    pub fn give_back_needless(&mut self) -> Vec<Recall> {
        let root = RemotePath::root();
        let drained =
            self.delegations.usable_within(&root).filter(|it| it.purpose == Purpose::Drain);
        let needless = drained.chain(self.delegations.surplus());
        let needless: Vec<_> = needless.map(|it| (it.token, it.whole())).collect();
        needless.into_iter().map(|(token, whole)| self.give_back(token, whole)).collect()
    }

    /// The same for those that reserve names in a directory which `touch` may move or remove. What
    /// comes to its place need not be new.
    pub fn give_back_reserving(&mut self, touch: &Touch) -> Vec<Recall> {
        let reached = self.delegations.usable_within(&touch.path).take_while(|_| touch.is_deep);
        let reached = reached.filter(|it| it.purpose == Purpose::Reserve);
        let reached: Vec<_> = reached.map(|it| (it.token, it.whole())).collect();
        reached.into_iter().map(|(token, whole)| self.give_back(token, whole)).collect()
    }

    /// Call before sending the cede. Other proxies go past what could not be sent.
    pub fn cede(&mut self, recall: &Recall) {
        self.delegations.finish_cede(&recall.cede);
        if let Some(&last) =
            recall.needed.iter().rfind(|it| self.outbox.journal.get(**it).is_some())
        {
            // With those that build on them.
            let first = recall.needed.first().copied().unwrap_or(last);
            self.outbox.expose_from(first);
        }
    }

    // Sending.

    /// For the one task that sends the journal.
    pub fn flights(&mut self) -> Flights<'_> {
        let Self {
            outbox: Outbox { journal, schedule }, tenure, names, times, underway, salt, ..
        } = self;
        Flights { journal, schedule, tenure, names, times, underway, salt: *salt }
    }

    fn view(&mut self, trust: Trust, now: Millis) -> View<'_> {
        let Self { outbox, names, times, underway, salt, tenure, .. } = self;
        View {
            journal: &outbox.journal,
            names,
            times,
            underway,
            is_leased: tenure.remaining(now).is_some(),
            trust,
            salt: *salt,
        }
    }

    fn judge(&mut self, trust: Trust, now: Now) -> Judge<'_> {
        let id = self.outbox.journal.next_id();
        Judge { view: self.view(trust, now.elapsed), id, now: now.wall }
    }

    /// A change that is bound to fail needs no delegation to say so.
    fn judged(
        &mut self,
        touches: &[Touch],
        trust: Trust,
        now: Now,
        decide: impl FnOnce(Judge<'_>) -> Result<Verdict, Miss>,
    ) -> Result<Verdict, Miss> {
        let touches = self.with_other_names(touches, now.elapsed);
        if self.remaining(now.elapsed).is_none() || touches.iter().any(|it| self.is_changing(it)) {
            return Err(Miss::Server);
        }
        let verdict = decide(self.judge(trust, now));
        let uncovered =
            touches.iter().find(|it| self.delegations.covering(it, Purpose::Delay).is_none());
        match (verdict, uncovered) {
            (Err(miss @ (Miss::Refused(_) | Miss::Server)), _) => Err(miss),
            (_, Some(touch)) => Err(Miss::Delegation(touch.path.parent().unwrap_or_default())),
            (verdict, None) => verdict,
        }
    }

    fn enter(
        &mut self,
        verdict: Verdict,
        keep: Option<Keep>,
        is_delegated: bool,
        now: Now,
    ) -> Applied {
        let Verdict { entry, previous, before, stirred, links } = verdict;
        stirred.iter().for_each(|directory| self.times.advance(directory, now.wall));
        if let Some(directory) = entry.result.as_ref().filter(|it| it.kind == Kind::Directory) {
            self.times.set(before.as_ref(), directory);
            if before.is_some_and(|before| before.modified != directory.modified) {
                self.times.give(directory);
            }
        }
        let (attributes, others) = (entry.result.clone(), entry.others.clone());
        // It is no safer from other proxies than what it builds on.
        let mut earlier = entry
            .paths()
            .filter_map(|path| overlay::trace(&self.outbox.journal, path).is_delegated);
        let is_delegated = is_delegated && earlier.all(|is_delegated| is_delegated);
        drop(earlier);
        let pins = links.iter().map(|(directory, _)| *directory).filter(|_| is_delegated).collect();
        let queued =
            Queued { entry: Arc::new(entry), keep, is_delegated, is_in_doubt: false, pins };
        self.outbox.add(queued, &links);
        Applied { attributes, previous, others }
    }

    /// The server swaps a new version in by a rename, which must not show in its directory's times.
    fn hold_times(&mut self, file: &RemotePath, now: Millis) {
        let directory = file.parent().unwrap_or_default();
        if let Ok(shown) = self.view(Trust::HeldUp, now).directory(&directory) {
            self.times.hold(&shown);
        }
    }

    /// Somebody else is giving or taking a name in `directory`.
    fn disturb(&mut self, directory: &RemotePath) {
        if let Some(Ok((Some(attributes), _))) = self.names.entry(directory) {
            self.times.disturb(&attributes);
        }
        // What these say of the directory's attributes lacks that.
        let own = self.outbox.journal.index().before(directory, Position::MAX);
        let outdated = [own, self.outbox.journal.links().linking(directory)].concat();
        if !outdated.is_empty() {
            self.outbox.expose(outdated);
        }
    }

    fn give_back(&mut self, token: Token, scope: Scope) -> Recall {
        self.delegations.begin_cede(token, scope.clone());
        match self.delegations.get(token) {
            Some(_) => Recall::new(self.view(Trust::HeldUp, 0), token, scope),
            None => Recall::of_nothing(token, scope),
        }
    }
}
