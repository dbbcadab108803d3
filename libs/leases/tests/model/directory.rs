//! A directory that a proxy has made and owns, after its `delayed::owned` and `lease::reservations`.
//!
//! Each step writes the one file. A client skips what it can no longer do in the directory: that
//! would be an ordinary write or claim, which other scenarios explore.

use larder_leases::{Claim, Millis, Role, Ticket, Token};

use crate::client::Asker;
use crate::judge::Event;
use crate::proxy::{At, Owned, Proxy};
use crate::wire::{Delayed, Down, Purpose, Up, Version, directory, file};
use crate::world::Bug;

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct Directory {
    /// `None` once the claim has fallen.
    token: Option<Token>,
    phase: Phase,
    is_recalled: bool,
    /// Acknowledged, and not known to be on the server.
    steps: Vec<Delayed>,
    latest: Version,
}

#[derive(Clone, Copy, Hash, PartialEq)]
enum Phase {
    Claiming { client: usize },
    Making,
    Made,
}

/// A session's belief that it has the file. It ends with the session or the lease, or in a claim.
#[derive(Clone, Copy, Hash, PartialEq)]
pub(crate) struct Reservation {
    pub token: Token,
    standing: Standing,
}

#[derive(Clone, Copy, Hash, PartialEq)]
enum Standing {
    Local,
    Claiming,
    /// Nobody will claim it, and the session has not been told.
    Forgotten,
}

impl Directory {
    pub(crate) fn claim(&self) -> Option<Claim> {
        Some(Claim { path: directory(), token: self.token?, may_delay: true })
    }
}

impl Proxy {
    pub(crate) fn takes_steps(&self, now: Millis) -> bool {
        let is_open =
            |it: &Directory| it.phase == Phase::Made && it.token.is_some() && !it.is_recalled;
        self.directory.as_ref().is_some_and(is_open) && self.is_leased(now)
    }

    pub(crate) fn has_steps(&self) -> bool {
        self.directory.as_ref().is_some_and(|it| !it.steps.is_empty())
    }

    pub(crate) fn can_dissolve(&self, now: Millis, bug: Option<Bug>) -> bool {
        let is_made = self.directory.as_ref().is_some_and(|it| it.phase == Phase::Made);
        let is_sent = !self.has_steps() || bug == Some(Bug::ReleasesBeforeWriteBack);
        let is_ready = match self.reservation.map(|it| it.standing) {
            Some(Standing::Local) => self.caller.is_some(),
            Some(Standing::Claiming) => false,
            Some(Standing::Forgotten) | None => true,
        };
        is_made && !self.takes_steps(now) && is_sent && is_ready
    }
}

impl At<'_> {
    pub(crate) fn claim_directory(&mut self, client: usize) {
        let (number, phase) = (self.proxy.number(), Phase::Claiming { client });
        let token = Some(Token(number));
        let new = Directory { token, phase, is_recalled: false, steps: Vec::new(), latest: 0 };
        let claim = self.proxy.directory.insert(new).claim().unwrap();
        self.link.send(Up::Own {
            ticket: Ticket(number),
            claim,
            is_exclusive: false,
            waits: false,
        });
    }

    pub(crate) fn make_directory(&mut self, client: usize) {
        match self.proxy.directory.as_ref().map(|it| it.token) {
            Some(passes) => self.ask(Purpose::MakeDirectory { passes }, Asker::Maker { client }),
            None => self.proxy.clients[client].go_on(),
        }
    }

    /// If the file has a version, somebody else made the directory first.
    pub(crate) fn made(&mut self, found: Option<Version>) {
        let directory = self.proxy.directory.as_mut().unwrap();
        directory.phase = Phase::Made;
        directory.is_recalled |= found != Some(0);
    }

    pub(crate) fn take_step(&mut self) -> Option<Version> {
        (self.proxy.role == Role::Delays && self.proxy.takes_steps(self.now)).then_some(())?;
        let (directory, version) = (self.proxy.directory.as_mut()?, self.judge.next_version());
        let seen = std::mem::replace(&mut directory.latest, version);
        directory.steps.push(Delayed { version, seen });
        self.proxy.committed.insert(version);
        self.judge.unapplied.push(version);
        Some(version)
    }

    pub(crate) fn reserve(&mut self) -> Option<Token> {
        self.proxy.takes_steps(self.now).then_some(())?;
        let token = Token(self.proxy.number());
        self.proxy.reservation = Some(Reservation { token, standing: Standing::Local });
        Some(token)
    }

    pub(crate) fn end_reservation(&mut self, token: Token) {
        let ended = self.proxy.reservation.take_if(|it| it.token == token);
        if ended.is_some_and(|it| it.standing == Standing::Claiming) {
            self.link.send(Up::Release(token));
        }
    }

    pub(crate) fn send_batch(&mut self) {
        let Directory { token, mut steps, .. } = self.proxy.directory.clone().unwrap();
        if self.bug == Some(Bug::SendsNewestStepFirst) {
            steps.reverse();
        }
        let passes = token.filter(|_| self.bug != Some(Bug::SendsBatchWithoutToken));
        let count = steps.len();
        self.ask(Purpose::Batch { steps, passes }, Asker::Batch { count });
    }

    pub(crate) fn retire(&mut self, count: usize) {
        if let Some(directory) = &mut self.proxy.directory {
            directory.steps.drain(..count);
        }
    }

    /// Claims the reservation, or gives the directory back if that is done.
    pub(crate) fn dissolve(&mut self) {
        let proxy = &mut *self.proxy;
        if let Some(reservation) = &mut proxy.reservation
            && reservation.standing == Standing::Local
            && self.bug != Some(Bug::ReleasesBeforeClaiming)
        {
            reservation.standing = Standing::Claiming;
            let may_delay = self.bug == Some(Bug::ClaimsReservationToDelay);
            let claim = Claim { path: file(), token: reservation.token, may_delay };
            let ticket = Ticket(proxy.number());
            proxy.directory.as_mut().unwrap().is_recalled = true;
            self.link.send(Up::Own { ticket, claim, is_exclusive: true, waits: false });
        } else if let Some(token) = proxy.directory.take().and_then(|it| it.token) {
            self.link.send(Up::Release(token));
        }
    }

    /// Claims that were not yet decided are lost with the stream.
    pub(crate) fn directory_loses_stream(&mut self) {
        self.give_up_directory();
        if let Some(reservation) = &mut self.proxy.reservation
            && reservation.standing == Standing::Claiming
        {
            let forgets = self.bug == Some(Bug::ForgetsReservationWithStream);
            reservation.standing = if forgets { Standing::Forgotten } else { Standing::Local };
            self.judge.events.push(Event::ReservationInterrupted);
        }
    }

    pub(crate) fn directory_hears(&mut self, message: &Down) {
        let is_leased = self.proxy.is_leased(self.now);
        let proxy = &mut *self.proxy;
        let Some(directory) = &mut proxy.directory else { return };
        let (own, reserved) = (directory.token, proxy.reservation.map(|it| it.token));
        match *message {
            // The server may no longer report direct edits in it.
            Down::Welcome(ref tokens) if own.is_some_and(|own| tokens.contains(&own)) => {
                directory.is_recalled |= directory.phase == Phase::Made;
                self.judge.events.push(Event::ClaimStood);
            }
            Down::Welcome(_) | Down::Lapsed => (directory.token, proxy.reservation) = (None, None),
            Down::Recall(token) if own == Some(token) => directory.is_recalled = true,
            Down::Owned { token, may_delay: true } if own == Some(token) => {
                if let Phase::Claiming { client } = directory.phase {
                    directory.phase = Phase::Making;
                    proxy.clients[client].go_on();
                }
            }
            Down::Owned { token, .. } | Down::Refused(token) if own == Some(token) => {
                self.give_up_directory();
                if matches!(message, Down::Owned { .. }) {
                    self.link.send(Up::Release(token));
                }
            }
            Down::Owned { token, may_delay } if reserved == Some(token) => {
                proxy.reservation = None;
                proxy.owned =
                    Some(Owned { token, may_delay, is_recalled: false, in_session: true });
            }
            // Only the end of the lease excuses it.
            Down::Refused(token) if reserved == Some(token) => {
                proxy.reservation =
                    is_leased.then_some(Reservation { token, standing: Standing::Forgotten });
            }
            _ => {}
        }
    }

    /// If it is still being claimed, the client does without.
    fn give_up_directory(&mut self) {
        if let Some(Directory { phase: Phase::Claiming { client }, .. }) = self.proxy.directory {
            self.proxy.directory = None;
            self.proxy.clients[client].go_on();
        }
    }
}
