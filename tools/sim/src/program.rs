//! A program on a proxy's machine. It makes the calls that a mount would, and records the answers.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use larder_leases::LockMode;
use larder_proto::{Attributes, Change, Entry, Errno, Error, Kind, RemotePath, Result};
use larder_proxy::{Allocation, Growth, LockRequest, OpenOptions, Proxy, Session};
use parking_lot::Mutex;

use crate::history::{Answer, Call, Close, Manner, Mtime};
use crate::kernel::{between, moment, one_in, pick, sleep};
use crate::text::{Text, bytes_of};
use crate::trace::{fail, note, reach};
use crate::tree::{Node, Shown, Tree, set_time};
use crate::workload::{Job, Workload};

const NEW_FILE_MODE: u32 = 0o644;
const POLLS_ONE_IN: u64 = 16;

pub(crate) struct Program {
    pub proxy: Proxy,
    pub workload: Arc<Mutex<Workload>>,
    pub only_reads: bool,
    /// It has one more owner for each job that is under way on this machine.
    pub busy: Weak<()>,
}

impl Program {
    pub(crate) async fn run(self) {
        let (mix, pause_max, is_lone) = {
            let plan = &self.workload.lock().plan;
            let mix = if self.only_reads { Job::READING } else { &plan.mix };
            (mix.to_vec(), plan.pause_max, plan.has_lone_writer)
        };
        // A proxy that others leave alone for a while gets far with its delegation.
        let pause_max = pause_max * if is_lone && !self.only_reads { 1 } else { pick(&[1, 1, 8]) };
        loop {
            sleep(if one_in(2) { 0 } else { between(1..=pause_max) }).await;
            match &mut *self.workload.lock() {
                Workload { jobs_left: 0, .. } => return,
                Workload { is_held: true, .. } => continue,
                workload => workload.jobs_left -= 1,
            }
            let _busy = self.busy.upgrade();
            let job = pick(&mix);
            let path = self.workload.lock().path_for(job);
            let watches = is_lone && !self.only_reads && one_in(2);
            if watches {
                self.stat(&path.parent().unwrap_or_default()).await;
            }
            self.work(job, &path).await;
            if watches {
                self.stat(&path.parent().unwrap_or_default()).await;
            }
            if one_in(POLLS_ONE_IN) {
                self.poll(&path).await;
            }
        }
    }

    /// Looks at one path for two terms. Its cache so meets the end of a lease, and what it has
    /// written gets old enough to have to survive a power cut.
    async fn poll(&self, path: &RemotePath) {
        let term = self.workload.lock().plan.term;
        for _ in 0..6 {
            sleep(term / 3).await;
            self.stat(path).await;
        }
    }

    /// The whole tree, as this proxy shows it.
    pub(crate) async fn survey(proxy: &Proxy) -> Result<Tree> {
        let root = RemotePath::root();
        let (mut tree, mut left) = (Tree::default(), vec![(proxy.stat(&root, false).await?, root)]);
        let (mut shown, mut first_names) = (Vec::new(), BTreeMap::new());
        while let Some((found @ Attributes { kind, mode, modified, .. }, path)) = left.pop() {
            let mut node = Node { set_time: set_time(kind, modified), ..Node::new(kind, mode) };
            node.label = Shown::from(&found).label;
            node.first_name = Some(first_names.entry(found.id).or_insert(path.clone()).clone());
            if kind == Kind::File {
                let options = OpenOptions { read: true, ..OpenOptions::default() };
                node.text = text_of(&mut proxy.open_at(path.clone(), options).await?).await?;
            } else if kind == Kind::Directory {
                for entry in list(proxy, &path).await? {
                    left.push((entry.attributes, path.join(&entry.name)?));
                }
            }
            shown.push((path.clone(), Shown::from(&found)));
            tree.0.insert(path, node);
        }
        tree.regroup();
        match shown.into_iter().find(|(path, shown)| tree.shown(path) != *shown) {
            Some((path, it)) => Err(Error::new(Errno::EIO, format!("{path} is shown as {it:?}"))),
            None => Ok(tree),
        }
    }

    async fn work(&self, job: Job, path: &RemotePath) {
        let change = self.workload.lock().change_for(job, path.clone());
        let write = OpenOptions { write: true, mode: NEW_FILE_MODE, ..OpenOptions::default() };
        let append = OpenOptions { read: true, append: true, create: true, ..write };
        match (job, change) {
            (_, Some(change)) => self.change(change).await,
            (Job::Stat, _) => drop(self.stat(path).await),
            (Job::List, _) => self.list(path).await,
            (Job::Write, _) => {
                self.write(path, OpenOptions { create: true, truncate: true, ..write }).await;
            }
            (Job::CreateNew, _) => {
                self.write(path, OpenOptions { create_new: true, reserve: one_in(2), ..write })
                    .await;
            }
            (Job::Append, _) => drop(self.append(path, append, |_| ()).await),
            (Job::AppendExclusively, _) => {
                self.append(path, OpenOptions { exclusive: true, ..append }, |_| ()).await;
            }
            (Job::AppendUnderLock, _) => drop(self.append_under_lock(path, append).await),
            (Job::Edit, _) => {
                if let Some((session, text)) =
                    self.read(path, OpenOptions { read: true, ..write }).await
                {
                    self.close(session, text.unwrap_or_default(), Manner::Replace).await;
                }
            }
            (Job::Copy, _) => {
                self.copy(path, OpenOptions { create: true, truncate: true, ..write }).await;
            }
            (Job::Follow, _) => drop(self.follow(path).await),
            (Job::Sync, _) => note!("sync: {:?}", self.proxy.sync_all().await.err()),
            _ => drop(self.read(path, OpenOptions { read: true, ..Default::default() }).await),
        }
    }

    async fn stat(&self, path: &RemotePath) -> Option<Attributes> {
        let answer = |(found, _): &(Option<Attributes>, _)| {
            let directory = found.as_ref().filter(|found| found.kind == Kind::Directory);
            Answer::Entry(found.as_ref().map(Shown::from), Mtime(directory.map(|it| it.modified)))
        };
        self.record(Call::Stat(path.clone()), self.proxy.look(path), answer).await?.0
    }

    async fn list(&self, path: &RemotePath) {
        let shown = |entry: &Entry| (entry.name.clone(), Shown::from(&entry.attributes));
        let answer = |entries: &Vec<_>| Answer::Names(entries.iter().map(shown).collect());
        self.record(Call::List(path.clone()), list(&self.proxy, path), answer).await;
    }

    async fn change(&self, change: Change) {
        let changing = self.proxy.change(&change, Vec::new(), None);
        self.record(Call::Change(change.clone()), changing, |_| Answer::Done).await;
    }

    /// The text is `None` if the session will make the file.
    async fn read(
        &self,
        path: &RemotePath,
        options: OpenOptions,
    ) -> Option<(Session, Option<Text>)> {
        let reading = async {
            let mut session = self.proxy.open_at(path.clone(), options).await?;
            let text = text_of(&mut session).await?;
            Ok((session, Some(text).filter(|text| text.size > 0)))
        };
        self.record(Call::Read(path.clone()), reading, |it| Answer::Text(it.1.clone())).await
    }

    /// Whatever a session grows into is a read of the file, and begins with what it had.
    async fn follow(&self, path: &RemotePath) -> Option<()> {
        let options = OpenOptions { read: true, ..Default::default() };
        let (mut session, mut seen) = self.read(path, options).await?;
        for _ in 0..3 {
            let pause_max = self.workload.lock().plan.pause_max;
            sleep(between(1..=2 * pause_max)).await;
            let number = self.workload.lock().history.begin(Call::Read(path.clone()));
            let text = match Box::pin(session.grow()).await {
                Ok(Growth::Grown) => text_of(&mut session).await.ok(),
                _ => None,
            };
            let answer =
                text.clone().map_or(Answer::Failed(Errno::EAGAIN), |it| Answer::Text(Some(it)));
            self.conclude(number, answer);
            let Some(text) = text else { continue };
            if seen.as_ref().is_some_and(|seen| !text.writes.starts_with(&seen.writes)) {
                fail!("a session on {path} has grown from {seen:?} to {text:?}");
            }
            reach("sessions grown");
            seen = Some(text);
        }
        Some(())
    }

    async fn write(&self, path: &RemotePath, options: OpenOptions) {
        let OpenOptions { create_new, reserve, .. } = options;
        let opening = async {
            self.proxy.open_at(path.clone(), options).await.map_err(|error| match error.errno() {
                // Another may have reserved the name, which is no file yet.
                Errno::EEXIST if reserve => Errno::EBUSY.into(),
                _ => error,
            })
        };
        let call = Call::Open { path: path.clone(), create_new };
        if let Some(session) = self.record(call, opening, |_| Answer::Done).await {
            let manner = if create_new { Manner::CreateNew } else { Manner::Replace };
            self.close(session, Text::default(), manner).await;
        }
    }

    async fn copy(&self, from: &RemotePath, options: OpenOptions) -> Option<()> {
        let (mut source, text) =
            self.read(from, OpenOptions { read: true, ..Default::default() }).await?;
        let path = self.workload.lock().path_for(Job::Write);
        let (call, opening) = (
            Call::Open { path: path.clone(), create_new: false },
            self.proxy.open_at(path, options),
        );
        let mut copy = self.record(call, opening, |_| Answer::Done).await?;
        // What it pastes first is to turn into a hole, and then into the file's bytes again.
        for punches in [true, false].into_iter().skip(usize::from(one_in(2))) {
            let mut at = 0;
            while let Some(excerpt) = source.excerpt(at..u64::MAX).await.ok()? {
                copy.paste(at, &excerpt).await.ok()?;
                at += excerpt.length();
            }
            let (zeros, reserves) = (punches, !punches);
            let allocation =
                Allocation { offset: 0, length: at + 1, zeros, reserves, keeps_size: true };
            copy.allocate(allocation).await.ok()?;
        }
        drop(source);
        self.close(copy, text.unwrap_or_default(), Manner::Replace).await;
        Some(())
    }

    async fn append(
        &self,
        path: &RemotePath,
        options: OpenOptions,
        prepare: impl FnOnce(&mut Session),
    ) -> Option<()> {
        let (mut session, text) = self.read(path, options).await?;
        prepare(&mut session);
        let manner =
            if options.exclusive { Manner::Exclusive(text.clone()) } else { Manner::Append };
        self.close(session, text.unwrap_or_default(), manner).await;
        Some(())
    }

    async fn append_under_lock(&self, path: &RemotePath, options: OpenOptions) -> Option<()> {
        let file = self.stat(path).await.filter(|found| found.kind == Kind::File)?;
        let (id, holder) = (file.id?, Proxy::new_lock_holder());
        let request = LockRequest {
            file: Some((id, file.inode)),
            mode: LockMode::Exclusive,
            holder,
            waits: one_in(2),
            yields: false,
            is_flock: true,
        };
        let lock = self.proxy.lock(path, request).await;
        note!("locks {path}: {:?}", lock.as_ref().err());
        let (lock, since) = (lock.ok()?, moment());
        self.append(path, options, |session| session.set_lock(holder, Some(lock.fence()))).await;
        if lock.is_certain() {
            reach("locks held");
            self.workload.lock().history.locks.push((id, since..moment()));
        }
        Some(())
    }

    /// Adds one write to the `text` that the session has, and publishes that.
    async fn close(&self, mut session: Session, text: Text, manner: Manner) {
        let (write, large_bytes, pause_max, parks) = {
            let Workload { history, plan, .. } = &mut *self.workload.lock();
            (history.next_write(), plan.large_bytes, plan.pause_max, plan.parks)
        };
        let is_large = large_bytes > 0 && text.size < 1000 && one_in(3);
        let bytes = bytes_of(write, if is_large { large_bytes } else { 0 });
        let (end, added) = (text.size, Text::of(&bytes));
        let (path, text) = (session.path().clone(), text.followed_by(&added));
        if session.write(end, bytes).await.is_err() {
            return;
        }
        if one_in(3) {
            sleep(between(1..=pause_max)).await;
        }
        let mode = session.attributes().mode;
        let call = Call::Close(Close { path, write, text, added, mode, manner });
        let number = self.workload.lock().history.begin(call);
        let answer = match session.publish().await {
            Ok(()) => Answer::Done,
            Err(error) => match self.judge(&error) {
                Answer::Unknown | Answer::Failed(Errno::ENOSPC) if parks => {
                    // It is acknowledged without a delegation, and may become a conflict.
                    self.workload.lock().history.disturb();
                    if session.park().await { Answer::Parked } else { Answer::Unknown }
                }
                answer => answer,
            },
        };
        self.conclude(number, answer);
    }

    async fn record<T>(
        &self,
        call: Call,
        result: impl Future<Output = Result<T>>,
        answer: impl FnOnce(&T) -> Answer,
    ) -> Option<T> {
        let number = self.workload.lock().history.begin(call);
        let result = Box::pin(result).await;
        self.conclude(number, result.as_ref().map_or_else(|error| self.judge(error), answer));
        result.ok()
    }

    fn conclude(&self, number: usize, answer: Answer) {
        let workload = &mut *self.workload.lock();
        let call = workload.history.calls[number].call.clone();
        match answer {
            Answer::Done if call.changes() => {
                workload.learn(&call);
                let is_delayed = self.proxy.stats().unsent_files > 0;
                reach(if is_delayed {
                    "changes that left entries"
                } else {
                    "changes that left none"
                });
            }
            Answer::Parked => reach("parked closes"),
            _ => {}
        }
        workload.history.end(number, answer);
    }

    fn judge(&self, error: &Error) -> Answer {
        use Errno::*;
        let Workload { history, plan, .. } = &*self.workload.lock();
        let is_alone = plan.has_lone_writer && !self.only_reads;
        match error.errno() {
            errno @ (ENOENT | EEXIST | ENOTDIR | EISDIR | ENOTEMPTY | ELOOP | EINVAL
            | EOPNOTSUPP | EPERM) => {
                return Answer::Refused(errno);
            }
            EBUSY => {}
            ESTALE | EAGAIN | EREMCHG if history.has_faults || !is_alone => {}
            ENOSPC | EHOSTUNREACH | EIO | EXDEV if history.has_faults => {}
            _ => fail!("a call fails without a cause: {error:?}"),
        }
        note!("  error: {error}");
        match error.errno() {
            EHOSTUNREACH | EIO => Answer::Unknown,
            errno => Answer::Failed(errno),
        }
    }
}

async fn list(proxy: &Proxy, path: &RemotePath) -> Result<Vec<Entry>> {
    let (mut listing, mut entries) = (proxy.list_at(path.clone()).await?, Vec::new());
    while let Some(page) = listing.next_page().await? {
        entries.extend(page);
    }
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}

async fn text_of(session: &mut Session) -> Result<Text> {
    Ok(Text::of(&session.read(0, session.size() as usize).await?))
}
