//! Where the paths are in each reply.

use bytes::Bytes;
use larder_proto::{Error, Result, wire};

pub(crate) trait Outgoing {
    fn map_paths(&mut self, map: &dyn Fn(Bytes) -> Bytes);
}

/// Lists, for each message, the fields that are paths or hold some.
macro_rules! paths_in {
    ($($message:ty { $($field:ident),* })*) => {$(
        impl Outgoing for $message {
            fn map_paths(&mut self, map: &dyn Fn(Bytes) -> Bytes) {
                $(self.$field.map_paths(map);)*
            }
        }
    )*};
}

paths_in! {
    wire::BatchReply { results, stopped, directories }
    wire::batch_reply::Result { outcome, skipped }
    wire::Conflict { path }
    wire::ConflictPage { conflicts }
    wire::Error { link }
    wire::LeasedEntry { path }
    wire::Link { path }
    wire::LocateReply { path }
    wire::Outcome { leased, conflict }
    wire::SettleConflictReply { kept }
}

impl Outgoing for Bytes {
    fn map_paths(&mut self, map: &dyn Fn(Bytes) -> Bytes) {
        *self = map(std::mem::take(self));
    }
}

impl Outgoing for Error {
    fn map_paths(&mut self, map: &dyn Fn(Bytes) -> Bytes) {
        if self.link().is_some() {
            let mut sent = wire::Error::from(self.clone());
            sent.map_paths(map);
            *self = sent.into();
        }
    }
}

impl<T: Outgoing> Outgoing for Result<T> {
    fn map_paths(&mut self, map: &dyn Fn(Bytes) -> Bytes) {
        match self {
            Ok(reply) => reply.map_paths(map),
            Err(error) => error.map_paths(map),
        }
    }
}

impl<T: Outgoing> Outgoing for Option<T> {
    fn map_paths(&mut self, map: &dyn Fn(Bytes) -> Bytes) {
        if let Some(part) = self {
            part.map_paths(map);
        }
    }
}

impl<T: Outgoing> Outgoing for Vec<T> {
    fn map_paths(&mut self, map: &dyn Fn(Bytes) -> Bytes) {
        for part in self {
            part.map_paths(map);
        }
    }
}
