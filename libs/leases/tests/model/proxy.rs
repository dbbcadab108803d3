//! The code around a [`Tenure`], after the proxy's `lease` module: its stream and its claims.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use larder_leases::{Caller, Claim, Millis, ProxyId, Role, Subject, Tenure, Ticket, Token, Touch};

use crate::client::{Asking, Client, Op, Unsent};
use crate::directory::{Directory, Reservation};
use crate::judge::{Event, Judge};
use crate::shared::Shared;
use crate::wire::{Down, Link, Up, Version, file};
use crate::world::{Bug, TERM, World};

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct Proxy {
    id: ProxyId,
    pub role: Role,
    pub tenure: Tenure,
    pub cache: BTreeMap<Subject, Version>,
    /// From the welcome on.
    pub caller: Option<Caller>,
    /// When the hello and the renewals that are not yet answered were sent.
    sent_at: VecDeque<Millis>,
    pub is_deaf: bool,
    pub owned: Option<Owned>,
    pub pending: BTreeMap<Token, Pending>,
    /// The claim whose recall is being answered.
    pub surrendering: Option<Token>,
    pub unsent: Option<Unsent>,
    pub directory: Option<Directory>,
    pub reservation: Option<Reservation>,
    /// Every version that was closed here without telling the server.
    pub committed: BTreeSet<Version>,
    pub asking: BTreeMap<Ticket, Asking>,
    pub clients: Vec<Client>,
    last_number: u64,
}

#[derive(Clone, Copy, Hash, PartialEq)]
pub(crate) struct Owned {
    pub token: Token,
    pub may_delay: bool,
    pub is_recalled: bool,
    pub in_session: bool,
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct Pending {
    pub client: usize,
    pub is_exclusive: bool,
    pub is_recalled: bool,
}

/// One proxy, and what it can touch in a step.
pub(crate) struct At<'a> {
    pub proxy: &'a mut Proxy,
    pub link: &'a mut Shared<Link>,
    pub judge: &'a mut Shared<Judge>,
    pub now: Millis,
    pub bug: Option<Bug>,
}

impl World {
    pub(crate) fn at(&mut self, proxy: usize) -> At<'_> {
        let (link, judge) = (&mut self.links[proxy], &mut self.judge);
        At { proxy: &mut self.proxies[proxy], link, judge, now: self.now, bug: self.bug }
    }
}

impl Proxy {
    pub(crate) fn new(at: usize, role: Role, clients: &[Vec<Op>]) -> Self {
        let (tenure, cache, sent_at, pending, committed, asking) = Default::default();
        Self {
            id: ProxyId(at as u64),
            role,
            tenure,
            cache,
            caller: None,
            sent_at,
            is_deaf: false,
            owned: None,
            pending,
            surrendering: None,
            unsent: None,
            directory: None,
            reservation: None,
            committed,
            asking,
            clients: clients.iter().map(|ops| Client::new(role, ops)).collect(),
            last_number: 100 * at as u64,
        }
    }

    /// For a ticket or a token. Counted by proxy, so that the order of arrival leaves no trace.
    pub(crate) fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub(crate) fn is_leased(&self, now: Millis) -> bool {
        self.tenure.remaining(now).is_some()
    }

    /// The claim under which a close need not tell the server.
    pub(crate) fn usable(&self, now: Millis) -> Option<Owned> {
        self.owned.filter(|owned| owned.may_delay && !owned.is_recalled && self.is_leased(now))
    }

    pub(crate) fn can_surrender(&self, bug: Option<Bug>) -> bool {
        let is_sent = |token| self.unsent.as_ref().is_none_or(|unsent| unsent.token != token);
        let is_hasty = bug == Some(Bug::ReleasesBeforeWriteBack);
        self.surrendering.is_some_and(|token| is_sent(token) || is_hasty)
    }

    pub(crate) fn forget(&mut self, touches: &[Touch]) {
        self.cache.retain(|subject, _| !touches.iter().any(|touch| touch.affects(subject)));
    }

    pub(crate) fn recalled(&mut self, token: Token) {
        if let Some(owned) =
            self.owned.as_mut().filter(|owned| owned.token == token && owned.may_delay)
        {
            owned.is_recalled = true;
            self.surrendering = Some(token);
        }
    }
}

impl At<'_> {
    /// Loses the stream, and says hello on a new one.
    pub(crate) fn reconnect(&mut self) {
        self.directory_loses_stream();
        let proxy = &mut *self.proxy;
        proxy.tenure.lose();
        if self.bug != Some(Bug::KeepsCacheAcrossStreams) {
            proxy.cache.clear();
        }
        for pending in std::mem::take(&mut proxy.pending).into_values() {
            proxy.clients[pending.client].claim_failed(pending.is_exclusive);
        }
        (proxy.caller, proxy.is_deaf, proxy.sent_at) = (None, false, [self.now].into());
        self.link.generation += 1;
        self.link.is_broken = false;
        self.link.down.clear();
        let claim = |Owned { token, may_delay, .. }| Claim { path: file(), token, may_delay };
        let directory = proxy.directory.as_ref().and_then(Directory::claim);
        self.link.send(Up::Hello(directory.into_iter().chain(proxy.owned.map(claim)).collect()));
    }

    pub(crate) fn renew(&mut self) -> Option<()> {
        self.proxy.caller?;
        self.proxy.sent_at.push_back(self.now);
        self.link.send(Up::Renew);
        Some(())
    }

    pub(crate) fn hear(&mut self) {
        let Some(message) = self.link.down.pop_front() else { return self.reconnect() };
        self.directory_hears(&message);
        match message {
            Down::Welcome(tokens) => {
                if let Some(owned) = self.proxy.owned {
                    let stands = tokens.contains(&owned.token);
                    self.judge.events.push(if stands {
                        Event::ClaimStood
                    } else {
                        Event::ClaimFell
                    });
                    self.proxy.owned = stands.then_some(owned);
                }
                self.extend_lease(TERM);
                self.proxy.caller =
                    Some(Caller { proxy: self.proxy.id, generation: self.link.generation });
            }
            Down::Lapsed => {
                self.proxy.owned = None;
                self.judge.events.push(Event::ClaimFell);
                self.reconnect();
            }
            Down::Renewed(term) => {
                self.extend_lease(term);
                self.judge.events.push(Event::Renewed);
            }
            Down::CallBack(ticket, touches) => {
                self.proxy.tenure.call_back(&touches);
                self.proxy.forget(&touches);
                if !self.proxy.is_deaf {
                    self.link.send(Up::Acknowledge(ticket));
                }
            }
            Down::Owned { token, may_delay } => self.granted(token, may_delay),
            Down::Refused(token) => {
                if let Some(pending) = self.proxy.pending.remove(&token) {
                    self.proxy.clients[pending.client].claim_failed(pending.is_exclusive);
                }
            }
            Down::Recall(token) => {
                self.judge.events.push(Event::Recalled);
                if let Some(pending) = self.proxy.pending.get_mut(&token) {
                    pending.is_recalled = self.bug != Some(Bug::IgnoresEarlyRecall);
                    self.judge.events.push(Event::RecallOvertookGrant);
                }
                self.proxy.recalled(token);
            }
        }
    }

    pub(crate) fn claim(&mut self, client: usize, is_exclusive: bool) {
        let number = self.proxy.number();
        let claim = Claim {
            path: file(),
            token: Token(number),
            may_delay: self.proxy.role == Role::Delays,
        };
        self.proxy
            .pending
            .insert(claim.token, Pending { client, is_exclusive, is_recalled: false });
        self.link.send(Up::Own {
            ticket: Ticket(number),
            claim,
            is_exclusive,
            waits: is_exclusive,
        });
    }

    pub(crate) fn surrender(&mut self) {
        let token = self.proxy.surrendering.take();
        match self.proxy.owned.as_mut().filter(|owned| Some(owned.token) == token) {
            Some(owned) if owned.in_session => {
                owned.may_delay = false;
                self.link.send(Up::Downgrade(owned.token));
                self.judge.events.push(Event::Downgraded);
            }
            Some(_) => self.release(),
            None => {}
        }
    }

    pub(crate) fn end_session(&mut self, token: Token) {
        match self.proxy.owned.as_mut().filter(|owned| owned.token == token) {
            Some(owned) if owned.may_delay => owned.in_session = false,
            Some(_) => self.release(),
            None => {}
        }
    }

    fn release(&mut self) {
        if let Some(owned) = self.proxy.owned.take() {
            self.link.send(Up::Release(owned.token));
        }
    }

    fn granted(&mut self, token: Token, may_delay: bool) {
        let proxy = &mut *self.proxy;
        let Some(Pending { client, is_exclusive, is_recalled }) = proxy.pending.remove(&token)
        else {
            return;
        };
        proxy.owned =
            Some(Owned { token, may_delay, is_recalled: false, in_session: is_exclusive });
        proxy.clients[client].claimed(is_exclusive.then_some(token));
        if is_recalled {
            proxy.recalled(token);
        }
        if !is_exclusive && !may_delay {
            self.release();
        }
    }

    fn extend_lease(&mut self, term: Millis) {
        let sent_at = self.proxy.sent_at.pop_front().unwrap();
        let from = if self.bug == Some(Bug::CountsLeaseFromReply) { self.now } else { sent_at };
        self.proxy.tenure.renew(from, term);
    }
}
