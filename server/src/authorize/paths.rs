//! Where the paths are in each reply, and in each message about leases.

use bytes::Bytes;
use larder_proto::wire::attend_reply::{self, Reply};
use larder_proto::wire::attend_request::{self, Request};
use larder_proto::{Errno, Error, Result, wire};

type Map<'a> = &'a dyn Fn(Bytes) -> Option<Bytes>;

pub(crate) trait Paths {
    /// False if `map` has nothing for a path that it cannot do without. That path is then empty.
    fn map_paths(&mut self, map: Map) -> bool;
}

/// Lists, for each message, the fields that are paths or hold some.
macro_rules! paths_in {
    ($($message:ty { $($field:ident),* })*) => {$(
        impl Paths for $message {
            fn map_paths(&mut self, map: Map) -> bool {
                $(self.$field.map_paths(map))&*
            }
        }
    )*};
}

paths_in! {
    attend_reply::CallBack { touches }
    attend_reply::RecallPart { scope }
    attend_reply::Refused { error }
    attend_request::Delegate { directory, busy_tree }
    attend_request::Hello { claims, locks, delegations }
    attend_request::Lock { lock }
    attend_request::Own { claim }
    wire::Cede { scope, directories }
    wire::cede::Directory { path }
    wire::Claim { path }
    wire::Delegation { top, holes }
    wire::FileLock { path }
    wire::Scope { path }
    wire::Touch { path }
    wire::BatchReply { results, stopped, directories }
    wire::batch_reply::Result { outcome, skipped }
    wire::Conflict { path }
    wire::ConflictPage { conflicts }
    wire::Events { events }
    wire::LeasedEntry { path }
    wire::Link { path }
    wire::LocateReply { path }
    wire::Outcome { leased, conflict }
    wire::SettleConflictReply { kept }
}

impl Paths for Request {
    fn map_paths(&mut self, map: Map) -> bool {
        match self {
            Self::Hello(hello) => hello.map_paths(map),
            Self::Own(own) => own.map_paths(map),
            Self::Lock(lock) => lock.map_paths(map),
            Self::Delegate(delegate) => delegate.map_paths(map),
            Self::Cede(cede) => cede.map_paths(map),
            Self::Renew(_)
            | Self::Acknowledge(_)
            | Self::Release(_)
            | Self::Downgrade(_)
            | Self::Leave(_) => true,
        }
    }
}

impl Paths for Reply {
    fn map_paths(&mut self, map: Map) -> bool {
        match self {
            Self::CallBack(call_back) => call_back.map_paths(map),
            Self::Refused(refused) => refused.map_paths(map),
            Self::Delegated(delegation) => delegation.map_paths(map),
            Self::RecallPart(recall) => recall.map_paths(map),
            Self::Welcome(_)
            | Self::Renewed(_)
            | Self::Queued(_)
            | Self::Owned(_)
            | Self::Recall(_)
            | Self::Probe(_) => true,
        }
    }
}

impl Paths for Bytes {
    fn map_paths(&mut self, map: Map) -> bool {
        map(std::mem::take(self)).map(|mapped| *self = mapped).is_some()
    }
}

impl Paths for wire::Event {
    fn map_paths(&mut self, map: Map) -> bool {
        self.path.map_paths(map) & (self.to.is_empty() || self.to.map_paths(map))
    }
}

impl Paths for wire::Error {
    fn map_paths(&mut self, map: Map) -> bool {
        if self.link.as_mut().is_some_and(|link| !link.map_paths(map)) {
            *self = Error::new(Errno::ENOENT, "the ticket's directory is gone").into();
        }
        true
    }
}

impl Paths for Error {
    fn map_paths(&mut self, map: Map) -> bool {
        if self.link().is_some() {
            let mut sent = wire::Error::from(self.clone());
            sent.map_paths(map);
            *self = sent.into();
        }
        true
    }
}

impl<T: Paths> Paths for Result<T> {
    fn map_paths(&mut self, map: Map) -> bool {
        match self {
            Ok(reply) => reply.map_paths(map),
            Err(error) => error.map_paths(map),
        }
    }
}

impl<T: Paths> Paths for Option<T> {
    fn map_paths(&mut self, map: Map) -> bool {
        self.take_if(|part| !part.map_paths(map));
        true
    }
}

impl<T: Paths> Paths for Vec<T> {
    fn map_paths(&mut self, map: Map) -> bool {
        self.retain_mut(|part| part.map_paths(map));
        true
    }
}
