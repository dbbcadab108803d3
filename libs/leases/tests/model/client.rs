//! What a proxy does for its clients, after its sessions, `lease::asking` and `delayed`.

use std::collections::BTreeSet;

use larder_leases::{Caller, Millis, Question, Role, Subject, Ticket, Token, Touch};

use crate::judge::Event;
use crate::proxy::{At, Proxy};
use crate::wire::{Call, Purpose, Reply, Version, directory, file};
use crate::world::Bug;

#[derive(Clone, Copy)]
pub(crate) enum Op {
    Read,
    List,
    Write,
    /// A write in an exclusive session.
    Edit,
    /// Claims the file's directory and makes it. The rest happen in it, while it is owned.
    Make,
    Put,
    /// A write under a reservation.
    PutReserved,
    /// A reservation that ends without a write.
    Lock,
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct Client {
    /// The next is last.
    stages: Vec<Stage>,
    is_blocked: bool,
    session: Option<Token>,
}

#[derive(Clone, Copy, Hash, PartialEq)]
enum Stage {
    Own,
    OwnToDelay,
    Read,
    List,
    Close,
    ClaimDirectory,
    MakeDirectory,
    Reserve,
    Put,
    Unlock,
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct Unsent {
    version: Version,
    seen: Version,
    pub token: Token,
    was_tried: bool,
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct Asking {
    question: Question,
    caller: Option<Caller>,
    asker: Asker,
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) enum Asker {
    Reader { client: usize, subject: Subject, known: BTreeSet<Version> },
    Writer { client: usize },
    WriteBack { recall: Option<Token> },
    Maker { client: usize },
    Batch { count: usize },
}

impl Client {
    pub(crate) fn new(role: Role, ops: &[Op]) -> Self {
        let stages = ops.iter().flat_map(|op| match (op, role) {
            (Op::Read, _) => vec![Stage::Read],
            (Op::List, _) => vec![Stage::List],
            (Op::Write, Role::Delays) => vec![Stage::OwnToDelay, Stage::Read, Stage::Close],
            (Op::Write, _) => vec![Stage::Close],
            (Op::Edit, Role::Delays) => vec![Stage::Own, Stage::Read, Stage::Close],
            (Op::Edit, _) => vec![Stage::Own, Stage::Close],
            (Op::Make, _) => vec![Stage::ClaimDirectory, Stage::MakeDirectory],
            (Op::Put, _) => vec![Stage::Put],
            (Op::PutReserved, _) => vec![Stage::Reserve, Stage::Put],
            (Op::Lock, _) => vec![Stage::Reserve, Stage::Unlock],
        });
        Self { stages: stages.rev().collect(), is_blocked: false, session: None }
    }

    pub(crate) fn claimed(&mut self, session: Option<Token>) {
        self.session = session;
        self.go_on();
    }

    /// An exclusive open tries again. A plain close does without.
    pub(crate) fn claim_failed(&mut self, is_exclusive: bool) {
        if is_exclusive { self.is_blocked = false } else { self.go_on() }
    }

    pub(crate) fn go_on(&mut self) {
        self.stages.pop();
        self.is_blocked = false;
    }
}

impl Proxy {
    pub(crate) fn has_work(&self) -> bool {
        self.unsent.is_some()
            || self.has_steps()
            || self.clients.iter().any(|client| !client.stages.is_empty())
    }

    pub(crate) fn awaits(&self, ticket: Ticket) -> bool {
        self.asking.contains_key(&ticket)
    }

    /// The timer may fire at any moment, so nothing else has to start a write-back.
    pub(crate) fn can_write_back(&self) -> bool {
        let is_sending =
            |asking: &Asking| matches!(asking.asker, Asker::WriteBack { .. } | Asker::Batch { .. });
        (self.unsent.is_some() || self.has_steps()) && !self.asking.values().any(is_sending)
    }

    pub(crate) fn runnable(&self, now: Millis) -> impl Iterator<Item = usize> {
        let usable = self.usable(now).map(|owned| owned.token);
        let is_current = self.unsent.as_ref().is_none_or(|unsent| Some(unsent.token) == usable);
        let can_run = move |client: &Client| match client.stages.last() {
            None => false,
            Some(Stage::Own) => self.caller.is_some() && is_current,
            Some(Stage::OwnToDelay) => true,
            Some(Stage::Read | Stage::List) => is_current,
            Some(Stage::Close) if self.delays(client, now).is_some() => true,
            Some(Stage::Close) => self.unsent.is_none() && self.surrendering.is_none(),
            Some(Stage::ClaimDirectory) => self.caller.is_some(),
            Some(Stage::Put) if client.session.is_some() => {
                self.takes_steps(now) || self.directory.is_none()
            }
            Some(Stage::MakeDirectory | Stage::Reserve | Stage::Put | Stage::Unlock) => true,
        };
        let clients = self.clients.iter().enumerate();
        clients.filter(move |(_, client)| !client.is_blocked && can_run(client)).map(|(at, _)| at)
    }

    /// The token and the version seen, if the client's close need not tell the server.
    fn delays(&self, client: &Client, now: Millis) -> Option<(Token, Version)> {
        let owned = self.usable(now)?;
        (owned.in_session.then_some(owned.token) == client.session).then_some(())?;
        let seen = match &self.unsent {
            Some(earlier) => {
                (earlier.token == owned.token && !earlier.was_tried).then_some(earlier.seen)?
            }
            None => *self.cache.get(&Subject::Entry(file()))?,
        };
        Some((owned.token, seen))
    }
}

impl At<'_> {
    pub(crate) fn run(&mut self, client: usize) {
        let proxy = &mut *self.proxy;
        proxy.clients[client].is_blocked = true;
        match *proxy.clients[client].stages.last().unwrap() {
            Stage::Own => match proxy.usable(self.now).filter(|owned| !owned.in_session) {
                Some(mut owned) => {
                    owned.in_session = true;
                    proxy.owned = Some(owned);
                    proxy.clients[client].claimed(Some(owned.token));
                }
                None => self.claim(client, true),
            },
            Stage::OwnToDelay if proxy.owned.is_none() && proxy.caller.is_some() => {
                self.claim(client, false)
            }
            Stage::OwnToDelay => proxy.clients[client].go_on(),
            Stage::Read => self.read(client, Subject::Entry(file())),
            Stage::List => self.read(client, Subject::Listing(directory())),
            Stage::Close => self.close(client),
            Stage::ClaimDirectory => self.claim_directory(client),
            Stage::MakeDirectory => self.make_directory(client),
            Stage::Reserve => {
                let session = self.reserve();
                self.proxy.clients[client].claimed(session);
            }
            Stage::Put => match self.take_step() {
                None if self.proxy.clients[client].session.is_some() => self.close(client),
                version => self.closed(client, version),
            },
            Stage::Unlock => self.closed(client, None),
        }
    }

    pub(crate) fn write_back(&mut self) {
        let Some(unsent) = self.proxy.unsent.as_mut() else { return self.send_batch() };
        unsent.was_tried = true;
        let passes = self.proxy.owned.map(|owned| owned.token);
        let purpose = Purpose::WriteBack { version: unsent.version, seen: unsent.seen, passes };
        let recall = self.proxy.surrendering.take();
        self.ask(purpose, Asker::WriteBack { recall });
    }

    pub(crate) fn time_out(&mut self) -> Option<()> {
        let tickets: Vec<_> = self.proxy.asking.keys().copied().collect();
        tickets.first()?;
        for ticket in tickets {
            self.link.replies.insert(ticket, None);
            self.take_reply(ticket);
        }
        Some(())
    }

    pub(crate) fn take_reply(&mut self, ticket: Ticket) {
        let reply = self.link.replies.remove(&ticket).unwrap();
        let Asking { question, caller, asker } = self.proxy.asking.remove(&ticket).unwrap();
        let is_in_doubt = reply.is_none() && !matches!(asker, Asker::Reader { .. });
        if is_in_doubt
            && self.proxy.role >= Role::Caches
            && caller.is_some()
            && caller == self.proxy.caller
        {
            self.judge.events.push(Event::ChangeInDoubt);
            self.reconnect();
        }
        let unspoiled = self.proxy.tenure.answered(question);
        let subject = match &asker {
            Asker::Reader { subject, .. } => subject.clone(),
            _ => Subject::Entry(file()),
        };
        let mut answer = None;
        if let Some(Reply::Done { version, leased }) = &reply {
            answer = Some(*version);
            let (is_leased, is_spoiled) =
                (leased.contains(&subject), !unspoiled.contains(&subject));
            self.judge.note_if(is_leased && is_spoiled, Event::SpoiledAnswer);
            if is_leased && (!is_spoiled || self.bug == Some(Bug::CachesSpoiledAnswer)) {
                self.proxy.cache.insert(subject, *version);
            }
        }
        match asker {
            Asker::Reader { client, known, .. } => {
                answer.into_iter().for_each(|version| self.judge.read(&known, version));
                self.proxy.clients[client].go_on();
            }
            Asker::Writer { client } => self.closed(client, answer),
            Asker::Maker { client } => {
                self.made(answer);
                self.proxy.clients[client].go_on();
            }
            Asker::Batch { count } => self.retire(answer.map_or(0, |_| count)),
            Asker::WriteBack { recall } => {
                self.proxy.unsent.take_if(|_| answer.is_some());
                // If the server is out of reach, it repeats the recall on the next stream.
                self.proxy.surrendering =
                    self.proxy.surrendering.or(recall.filter(|_| reply.is_some()));
            }
        }
    }

    fn read(&mut self, client: usize, subject: Subject) {
        let known = self.judge.known.clone();
        let cached =
            self.proxy.cache.get(&subject).copied().filter(|_| self.proxy.is_leased(self.now));
        match self.proxy.unsent.as_ref().map(|unsent| unsent.version).or(cached) {
            Some(version) => {
                self.judge.events.push(Event::CacheHit);
                self.judge.read(&known, version);
                self.proxy.clients[client].go_on();
            }
            None => {
                self.ask(Purpose::Read(subject.clone()), Asker::Reader { client, subject, known })
            }
        }
    }

    fn close(&mut self, client: usize) {
        let proxy = &mut *self.proxy;
        let session = proxy.clients[client].session;
        if let Some((token, seen)) = proxy.delays(&proxy.clients[client], self.now) {
            let version = self.judge.next_version();
            proxy.unsent = Some(Unsent { version, seen, token, was_tried: false });
            proxy.committed.insert(version);
            self.judge.events.push(Event::DelayedClose);
            return self.closed(client, Some(version));
        }
        if let Some(owned) = proxy.owned.filter(|owned| owned.may_delay && session.is_none()) {
            proxy.recalled(owned.token);
            self.surrender();
        }
        self.ask(Purpose::Publish { session }, Asker::Writer { client });
    }

    fn closed(&mut self, client: usize, version: Option<Version>) {
        self.judge.known.extend(version);
        self.proxy.clients[client].go_on();
        if let Some(token) = self.proxy.clients[client].session.take() {
            self.end_reservation(token);
            self.end_session(token);
        }
    }

    pub(crate) fn ask(&mut self, purpose: Purpose, asker: Asker) {
        let touches = purpose.touches();
        let subjects = match &purpose {
            Purpose::Read(subject) => vec![subject.clone()],
            Purpose::Batch { .. } => Vec::new(),
            _ => Touch::subjects(&touches),
        };
        let proxy = &mut *self.proxy;
        proxy.forget(&touches);
        let (ticket, caller) = (Ticket(proxy.number()), proxy.caller);
        proxy.asking.insert(
            ticket,
            Asking { question: proxy.tenure.ask(subjects, touches), caller, asker },
        );
        if !self.link.is_isolated {
            self.link.requests.insert(ticket, Call { caller, purpose });
        }
    }
}
