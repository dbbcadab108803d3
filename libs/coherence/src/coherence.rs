//! The state machine that ties the lease, the names, the delegations and the journal together.
//!
//! Invariant: an entry is [delegated](Queued::is_delegated) only while a delegation that stands at
//! the server withholds its paths from other proxies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use larder_leases::{Delegation, Millis, Purpose, Question, Scope, Subject, Tenure, Token, Touch};
use larder_proto::{
    Attributes, Bug, Change, Errno, Error, FileId, JournalId, Kind, Name, RemotePath, Version,
};

use crate::delegations::Delegations;
use crate::journal::overlay::{self, End};
use crate::journal::{Journal, Queued, merge, order};
use crate::judge::{Judge, Verdict};
use crate::landing::Landing;
use crate::names::Remembered;
use crate::schedule::{Schedule, Wanted};
use crate::times::{DirectoryTimes, key_of};
use crate::underway::{Airborne, Underway};
use crate::view::View;
use crate::{
    Direct, Entry, Fate, Flight, FlightId, Keep, Landed, Manifest, Miss, Names, Now, Position, Put,
    Recall, Record, Reply, Seen, Sent, Stuck, Trust, WaitId,
};

pub struct Coherence {
    tenure: Tenure,
    names: Names,
    /// What was cached under leases that were lost, until it has been checked again.
    remembered: Remembered,
    times: DirectoryTimes,
    delegations: Delegations,
    journal: Journal,
    schedule: Schedule,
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
            journal: Journal::new(journal),
            schedule: Schedule::default(),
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
        self.journal.restore(entries, takes_unnamed);
        self.make_due();
        if let Some(top) = self.journal.common_directory() {
            let (purpose, holes) = (Purpose::Drain, Vec::new());
            self.delegations.insert(Delegation { token: guard, top, purpose, holes });
        }
    }

    /// Says which export the server has. Nothing is sent before the first call.
    pub fn set_export(&mut self, export: u64) {
        let known = self.journal.export();
        if export != known && export != 0 {
            self.journal.set_export(export);
            self.schedule.retry();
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
        self.delegations.stop_asking(None);
        self.underway.hear(&[Touch::deep(RemotePath::root())]);
    }

    /// The questions that lost leases had answered, oldest first.
    pub fn take_remembered(&mut self) -> Vec<Subject> {
        std::mem::take(&mut self.remembered.0)
    }

    /// For a hello.
    pub fn delegations(&self) -> impl Iterator<Item = &Delegation> {
        self.delegations.standing()
    }

    /// The server has said which delegations of the hello still stand.
    pub fn welcomed(&mut self, stands: impl Fn(Token) -> bool) {
        if self.delegations.standing().any(|it| !stands(it.token)) {
            self.delegations.retain(|it| stands(it.token));
            self.journal.expose(Vec::from_iter(self.journal.positions_in(..)));
            self.make_due();
        }
        self.schedule.retry();
    }

    /// Drops the answers that `touches` affect.
    pub fn call_back(&mut self, touches: &[Touch]) {
        self.tenure.call_back(touches);
        self.underway.hear(touches);
        for touch in touches {
            let parent = touch.path.parent().filter(|_| touch.is_deep);
            if let Some(parent) = parent
                && let Some(Ok((Some(directory), _))) = self.names.entry(&parent)
            {
                self.times.disturb(&directory);
                // Only the server can count the subdirectories that both sides have made.
                let pinning = self.journal.pinning(&parent, key_of(&directory));
                if !pinning.is_empty() {
                    self.journal.expose(pinning);
                    self.make_due();
                }
            }
            self.names.forget(touch);
            // A program on the server has been where an entry is going. Sending it settles who
            // keeps the name, and shows that program's work.
            let index = self.journal.index();
            let is_met = touch.entries().any(|path| !index.before(&path, Position::MAX).is_empty())
                || (touch.is_deep && index.has_within(&touch.path));
            if is_met {
                self.make_due();
            }
        }
    }

    /// As [`Self::call_back`], for a directory's own attributes and the entries directly in it.
    pub fn call_back_directory(&mut self, directory: &RemotePath) {
        let everything = [Touch::deep(directory.clone())];
        self.tenure.call_back(&everything);
        self.underway.hear(&everything);
        self.names.forget_directory(directory);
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
        let parent = view.directory(&directory).ok();
        if seen.attributes.as_ref().is_none_or(|found| found.is_writable)
            && view.is_editable(&directory, parent.as_ref()) == Ok(true)
        {
            return Ok(seen);
        }
        let scope = Scope::Entry(path.clone());
        let is_unsent = self.has_unsent(&scope)
            || matches!(overlay::trace(&self.journal, &directory).end, End::Made(_));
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
    pub fn show(&mut self, attributes: &mut Attributes) {
        self.view(Trust::Delegated, Millis::MAX).show(attributes);
    }

    /// A name has come or gone in a directory that programs see as `shown`, and not through here.
    pub fn stir(&mut self, shown: &Attributes, now: Now) {
        self.times.advance(shown, now.wall);
    }

    /// The server's times for this directory are the ones to show from now on.
    pub fn forget_times(&mut self, directory: &Attributes) {
        self.times.forget(directory);
    }

    /// Whether the server lacks the file at `path`, or has it under another name.
    pub fn is_only_here(&self, path: &RemotePath) -> bool {
        let End::Made(position) = overlay::trace(&self.journal, path).end else { return false };
        let (positions, before) =
            merge::history(&self.journal, &self.journal.entry(position).id, |_| true);
        before.is_empty() || positions.iter().any(|it| self.journal.entry(*it).paths().count() > 1)
    }

    /// Whether the lease has all names of a directory, but for those that were called back since.
    pub fn is_listed(&self, directory: &RemotePath) -> bool {
        match overlay::origin_of_directory(&self.journal, directory) {
            End::Server(at) => self.names.is_complete(&at),
            _ => true,
        }
    }

    // Changes.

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
        if let Some((_, content)) = content.filter(|it| it.0 == *previous && entry.result.is_some())
        {
            entry.content.get_or_insert(content);
        }
        Ok(self.enter(verdict, None, true, now))
    }

    /// Makes a close here alone. Returns the file's new attributes.
    pub fn put(&mut self, put: &Put, trust: Trust, now: Now) -> Result<Applied, Miss> {
        let touches = [Touch::deep(put.path.clone())];
        let verdict = self.judged(&touches, trust, now, |judge| judge.put(put))?;
        // The server swaps a new version in by a rename, which must not show in the directory's times.
        let parent = put.path.parent().unwrap_or_default();
        if let Ok(directory) = self.view(trust, now.elapsed).directory(&parent) {
            self.times.set(&directory);
        }
        Ok(self.enter(verdict, Some(put.keep.clone()), true, now))
    }

    /// Keeps a close that has failed, without a delegation, for the export with this id. It is due
    /// at once, and sent before the file is read again. `attempt` is the id under which it may
    /// have arrived already.
    pub fn park(&mut self, put: &Put, export: u64, attempt: Option<Version>, now: Now) -> Applied {
        let is_for_this = export == self.journal.export();
        let mut judge = self.judge(Trust::HeldUp, now);
        judge.view.is_leased &= is_for_this;
        judge.id = attempt.clone().unwrap_or(judge.id);
        let mut verdict = judge.park(put);
        verdict.entry.export = export;
        let applied = if attempt.is_none() && is_for_this {
            self.enter(verdict, Some(put.keep.clone()), false, now)
        } else {
            let (attributes, entry) = (verdict.entry.result.clone(), Arc::new(verdict.entry));
            let (keep, pins) = (Some(put.keep.clone()), Vec::new());
            self.journal.push(Queued { entry, keep, is_delegated: false, is_in_doubt: true, pins });
            self.journal.commit();
            Applied { attributes, previous: verdict.previous }
        };
        self.make_due();
        applied
    }

    /// Gives up the unsent content of the file at `path`, and leaves the server's alone. EBUSY while
    /// it is being sent, and ENOENT if there is none.
    pub fn discard(&mut self, path: &RemotePath, now: Now) -> Result<(), Error> {
        let is_it = |queued: &Queued| queued.entry.is_put() && queued.entry.path == *path;
        let foreign = self.journal.foreign().iter().filter(|(_, queued)| is_it(queued));
        let mut doomed: Vec<_> = foreign.map(|(position, _)| *position).collect();
        doomed.extend(self.history_of(path, |_| true));
        if doomed.iter().any(|position| self.schedule.is_in_flight(*position)) {
            return Err(Error::new(Errno::EBUSY, "it is being sent"));
        }
        let mut has_content = false;
        for &position in &doomed {
            has_content |= self.journal.get(position).is_none_or(|queued| queued.entry.is_put());
        }
        if !has_content {
            return Err(Errno::ENOENT.into());
        }
        let parent =
            self.view(Trust::HeldUp, now.elapsed).directory(&path.parent().unwrap_or_default());
        parent.iter().for_each(|parent| self.times.advance(parent, now.wall));
        self.withdraw(doomed);
        Ok(())
    }

    /// The entries that a removal of the file at `path` makes moot, if it depends on no other.
    pub fn moot_after_removal(&self, path: &RemotePath) -> Option<Vec<Position>> {
        let is_idle = |position| !self.schedule.is_in_flight(position);
        let moot = self.history_of(path, is_idle);
        let naming = path
            .ancestors()
            .filter_map(|it| overlay::last_naming(&self.journal, &it, Position::MAX));
        let mut in_the_way =
            naming.chain(self.journal.index().before(path, Position::MAX).iter().copied());
        in_the_way.all(|position| moot.contains(&position)).then_some(moot)
    }

    /// Takes entries out of the journal whose effect the user has undone.
    pub fn withdraw(&mut self, positions: Vec<Position>) {
        for position in positions {
            // The server may have applied it, without a callback.
            for touch in self.journal.withdraw(position).iter().flat_map(|it| it.entry.touches()) {
                self.names.forget(&touch);
            }
        }
        self.journal.commit();
    }

    /// Call before waiting for what a change depends on, and sending that change itself.
    pub fn begin_direct(&mut self, touches: Vec<Touch>) -> Direct {
        self.underway.begin_direct(touches)
    }

    /// Whether a change that is going straight to the server meets this one.
    pub fn is_changing(&self, touch: &Touch) -> bool {
        self.underway.is_changing(touch)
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

    /// A change has asked for `directory`, and still cannot be delayed.
    pub fn note_asked_in_vain(&mut self, directory: &RemotePath, now: Millis) {
        self.delegations.note_setback(directory, now);
    }

    /// Call before sending the request.
    pub fn ask_for_delegation(&mut self, token: Token) {
        self.delegations.ask(token);
    }

    pub fn refused(&mut self, token: Token) {
        self.delegations.stop_asking(Some(token));
    }

    /// Returns the tokens to release.
    pub fn delegated(&mut self, delegation: Delegation) -> Vec<Token> {
        self.delegations.granted(delegation)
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
        let idle = around.take_while(|it| !self.journal.index().has_within(it)).last();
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

    /// Whether the server may still be waiting for the answer to a recall.
    pub fn is_owed(&self, recall: &Recall) -> bool {
        let delegation = self.delegations.get(recall.cede.token);
        delegation.is_some_and(|it| it.withholds(&recall.cede.scope).is_some())
    }

    /// Call before sending the cede. Other proxies go past what could not be sent.
    pub fn cede(&mut self, recall: &Recall) {
        self.delegations.finish_cede(recall.cede.token, recall.cede.scope.clone());
        if let Some(&last) = recall.needed.iter().rfind(|it| self.journal.get(**it).is_some()) {
            // With those that build on them.
            let first = recall.needed.first().copied().unwrap_or(last);
            self.journal.expose(Vec::from_iter(self.journal.positions_in(first..)));
            self.make_due();
        }
    }

    // Sending.

    /// Entries, and the bytes of their content. With those that wait for another export.
    pub fn unsent(&self) -> (u64, u64) {
        let foreign = self.journal.foreign();
        let bytes: u64 = foreign.values().map(|queued| queued.entry.size()).sum();
        ((self.journal.len() + foreign.len()) as u64, self.journal.bytes() + bytes)
    }

    /// Those that wait for another export.
    pub fn foreign(&self) -> impl Iterator<Item = &Entry> {
        self.journal.foreign().values().map(|queued| &*queued.entry)
    }

    /// Sends them to this one after all.
    pub fn redirect(&mut self) {
        self.journal.redirect();
    }

    /// Whether an entry is waiting for its delay to pass.
    pub fn has_undue(&self) -> bool {
        self.journal.positions_in(self.schedule.due() + 1..).next().is_some()
    }

    /// Ends the delay of every entry so far.
    pub fn make_due(&mut self) {
        self.schedule.make_due(self.journal.last());
    }

    /// Whether entries are waiting for [`Self::retry`].
    pub fn needs_retry(&self) -> bool {
        self.schedule.needs_retry(&self.journal)
    }

    pub fn retry(&mut self) {
        self.schedule.retry();
    }

    /// Nothing can be sent for now. Every wait ends with this error.
    pub fn halt(&mut self, error: Error) {
        self.schedule.halt(error);
    }

    /// Rises with each entry that the server has dealt with.
    pub fn progress(&self) -> u64 {
        self.schedule.settled()
    }

    /// Whether the server lacks an entry that `scope` depends on.
    pub fn has_unsent(&self, scope: &Scope) -> bool {
        !self.needed_for(scope).is_empty()
    }

    /// Has the entries sent that `scopes` depend on, ahead of the others. `None` if there are none.
    pub fn wait_for(&mut self, scopes: &[Scope]) -> Option<WaitId> {
        let needed: BTreeSet<_> = scopes.iter().flat_map(|scope| self.needed_for(scope)).collect();
        (!needed.is_empty()).then(|| self.schedule.begin_wait(Wanted::These(needed), None))
    }

    pub fn wait_for_recall(&mut self, recall: &Recall) -> Option<WaitId> {
        let has_entries =
            recall.needed.iter().any(|position| self.journal.get(*position).is_some());
        let (needed, cede) = (recall.needed.clone(), Some(recall.cede.clone()));
        has_entries.then(|| self.schedule.begin_wait(Wanted::These(needed), cede))
    }

    /// Has the first `count` entries sent, in order.
    pub fn wait_for_first(&mut self, count: usize) -> Option<WaitId> {
        let last = self.journal.positions_in(..).take(count).last()?;
        Some(self.schedule.begin_wait(Wanted::UpTo(last), None))
    }

    /// `None` until the wait is over.
    pub fn poll(&self, wait: WaitId) -> Option<Result<Sent, Stuck>> {
        self.schedule.poll(&self.journal, wait)
    }

    /// Call it for every wait, whether or not it is over.
    pub fn end_wait(&mut self, wait: WaitId) {
        self.schedule.end_wait(wait);
    }

    /// Call it after any event until it gives `None`. `can_follow` says that the server honours
    /// [`Flight::after`].
    pub fn next_flight(&mut self, can_follow: bool, now: Millis) -> Option<Flight> {
        if self.journal.export() == 0 {
            return None;
        }
        let flight = self.schedule.next_flight(&self.journal, can_follow, now)?;
        let moves = flight.entries.iter().filter(|entry| entry.moves_directory());
        let question = self.tenure.ask(Vec::new(), moves.flat_map(|it| it.touches()).collect());
        self.underway.depart(&flight, question);
        Some(flight)
    }

    /// Call it once for each flight. After an error the server may have applied any part of it.
    pub fn land(&mut self, id: FlightId, reply: Result<Reply, Error>, now: Millis) -> Landed {
        let mut landed = Landed::default();
        self.underway.answer(id, reply);
        let mut next = Some(id);
        while let Some(id) = next.filter(|id| self.can_land(*id)) {
            next = self.land_now(id, &mut landed, now);
        }
        landed
    }

    /// What the log has to write, in order. The position is for [`Self::synced`].
    pub fn take_records(&mut self) -> (Vec<Record>, Position) {
        (self.journal.take_records(), self.journal.floor())
    }

    /// The records that were taken with `floor`, and all before them, are on stable storage.
    pub fn synced(&mut self, floor: Position) {
        self.schedule.raise_floor(floor);
    }

    fn view(&mut self, trust: Trust, now: Millis) -> View<'_> {
        let Self { journal, names, times, salt, tenure, .. } = self;
        View {
            journal,
            names,
            times,
            is_leased: tenure.remaining(now).is_some(),
            trust,
            salt: *salt,
        }
    }

    fn judge(&mut self, trust: Trust, now: Now) -> Judge<'_> {
        let id = self.journal.next_id();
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
        let Verdict { entry, previous, stirred, links } = verdict;
        stirred.iter().for_each(|directory| self.times.advance(directory, now.wall));
        if let Some(directory) = entry.result.as_ref().filter(|it| it.kind == Kind::Directory) {
            self.times.set(directory);
        }
        let attributes = entry.result.clone();
        let pins = links.iter().map(|(directory, _)| *directory).collect();
        // It is no safer from other proxies than what it builds on.
        let mut before =
            entry.paths().filter_map(|path| overlay::trace(&self.journal, path).is_delegated);
        let is_delegated = is_delegated && before.all(|is_delegated| is_delegated);
        drop(before);
        let queued =
            Queued { entry: Arc::new(entry), keep, is_delegated, is_in_doubt: false, pins };
        let schedule = &self.schedule;
        self.journal
            .with_links(&links, |journal| merge::add(journal, queued, |it| schedule.is_free(it)));
        self.journal.commit();
        if !is_delegated {
            self.make_due();
        }
        Applied { attributes, previous }
    }

    fn needed_for(&self, scope: &Scope) -> BTreeSet<Position> {
        order::needed_for(&self.journal, scope, &BTreeSet::new())
    }

    /// The latest entries that have only brought about the file at `path`.
    fn history_of(&self, path: &RemotePath, is_free: impl Fn(Position) -> bool) -> Vec<Position> {
        match overlay::trace(&self.journal, path).end {
            End::Made(position) if !self.journal.entry(position).may_leave_directory() => {
                merge::history(&self.journal, &self.journal.entry(position).id, is_free).0
            }
            _ => Vec::new(),
        }
    }

    fn give_back(&mut self, token: Token, scope: Scope) -> Recall {
        self.delegations.begin_cede(token, scope.clone());
        match self.delegations.get(token) {
            Some(_) => Recall::new(self.view(Trust::HeldUp, 0), token, scope),
            None => Recall::of_nothing(token, scope),
        }
    }

    fn can_land(&self, id: FlightId) -> bool {
        self.underway.is_answered(id)
            && self.schedule.flying(id).is_some_and(|flying| flying.after.is_none())
    }

    /// Returns the flight that follows it.
    fn land_now(&mut self, id: FlightId, landed: &mut Landed, now: Millis) -> Option<FlightId> {
        let Airborne { question, heard, is_follower, reply, is_stranded } =
            self.underway.take(id)?;
        let (flying, follower) = self.schedule.land(id, now)?;
        let entries = flying.positions.iter().filter_map(|it| self.journal.get(*it));
        let touches: Vec<_> = entries.flat_map(|queued| queued.entry.touches()).collect();
        let reply = reply?;
        let is_dropped = |reply: &Reply| matches!(reply.fates.last(), Some(Fate::Dropped));
        let ends_unsent = reply.as_ref().is_ok_and(is_dropped);
        match reply {
            Ok(Reply { fates, stopped: Some(error), .. })
                if is_follower && fates.is_empty() && error.is(Errno::EAGAIN) => {}
            Ok(reply) if !is_stranded => {
                let Self { journal, names, times, schedule, salt, .. } = self;
                let (salt, is_leased, meanwhile, stirred) =
                    (*salt, reply.is_leased, &heard, BTreeSet::new());
                Landing {
                    journal,
                    names,
                    times,
                    schedule,
                    landed,
                    salt,
                    is_leased,
                    meanwhile,
                    stirred,
                }
                .take(id, &flying.positions, reply);
            }
            unusable => {
                flying.positions.iter().for_each(|it| self.journal.set_in_doubt(*it, true));
                if let (Err(error), Some(first)) = (unusable, touches.first()) {
                    landed.setbacks.push((first.path.clone(), error.clone()));
                    self.schedule.halt(error);
                }
            }
        }
        // An answer that is still on its way may be from before the flight.
        self.tenure.call_back(&touches);
        self.tenure.answered(question);
        heard.iter().chain(self.underway.direct()).for_each(|touch| self.names.forget(touch));
        if ends_unsent || flying.positions.iter().any(|it| self.journal.get(*it).is_some()) {
            landed.abandoned.extend(follower.filter(|id| self.underway.strand(*id)));
        }
        follower
    }
}
