//! Makes up requests from a seed: mostly well formed, with numbers at and past every limit.

use bytes::Bytes;
use fastrand::Rng;
use futures::stream;
use larder_proto::limits::{CHUNK_BYTES_MAX, FILE_BYTES_MAX};
use larder_proto::wire::{self, change, upload_request};

use crate::harness::{MIB, Server, noise};

pub(super) struct Any {
    rng: Rng,
    /// Whether a file may grow to terabytes. Then it is never published, which would take long.
    is_vast: bool,
}

impl Any {
    /// Also puts back a file with content, in case an earlier round has removed it.
    pub(super) fn new(seed: u64, server: &Server) -> Self {
        server.disk.write("fresh", noise(seed, 5000));
        let _ = std::fs::rename(server.disk.path("fresh"), server.disk.path("f"));
        Self { rng: Rng::with_seed(seed), is_vast: seed.is_multiple_of(2) }
    }

    /// `make` takes the kind of request. Kind 0 starts a stream, and usually comes first.
    pub(super) fn several<T>(
        &mut self,
        make: fn(&mut Self, u8) -> T,
    ) -> stream::Iter<std::vec::IntoIter<T>> {
        let request = |at| {
            let kind = if at == 0 && self.rng.u8(..8) > 0 { 0 } else { self.rng.u8(..16) };
            make(self, kind)
        };
        stream::iter((0..10).map(request).collect::<Vec<_>>())
    }

    pub(super) fn one_of<T: Clone>(&mut self, choices: &[T]) -> T {
        self.rng.choice(choices).unwrap().clone()
    }

    fn number(&mut self) -> u64 {
        let large = if self.is_vast { FILE_BYTES_MAX } else { FILE_BYTES_MAX + 3 };
        let edge = self.one_of(&[0, 2, 2, 5000, CHUNK_BYTES_MAX, large, 1 << 63, u64::MAX]);
        edge.wrapping_add_signed(self.rng.i64(-2..=1))
    }

    fn bytes(&mut self, lengths: &[usize]) -> Bytes {
        noise(self.rng.u64(..), self.one_of(lengths)).into()
    }

    pub(super) fn path(&mut self) -> Bytes {
        let (long, deep) = ("n".repeat(256), "d/".repeat(3000));
        let bad = ["", "../escaped", "/f", "f/", "d/../../escaped", "a\0", &long, &deep];
        let paths =
            if self.rng.u8(..4) == 0 { &bad[..] } else { &["f", "f", "f", "g", "d", "d/f"] };
        self.one_of(paths).to_owned().into()
    }

    fn range(&mut self) -> wire::Range {
        wire::Range { offset: self.number(), length: self.number() }
    }

    fn update(&mut self) -> wire::AttributeUpdate {
        let mut time =
            || wire::Timestamp { seconds: self.number() as i64, nanos: self.rng.u32(..) };
        let (accessed, modified) = (Some(time()), Some(time()));
        // The owner keeps its rights, so that the test can clean up.
        let (mode, setgid) = (Some(self.rng.u32(..) | 0o700), Some(self.rng.bool()));
        wire::AttributeUpdate { mode, accessed, modified, setgid, ..Default::default() }
    }

    pub(super) fn caller(&mut self) -> Option<wire::Caller> {
        let caller = wire::Caller { proxy: self.number(), generation: self.number() };
        (self.rng.u8(..8) > 0).then_some(caller)
    }

    pub(super) fn authority(&mut self) -> Option<wire::Authority> {
        let required = (self.rng.u8(..8) == 0).then(|| self.number());
        let file = (self.rng.u8(..8) == 0).then(|| self.number());
        Some(wire::Authority {
            caller: self.caller(),
            tokens: vec![self.number()],
            required,
            file,
            ..Default::default()
        })
    }

    pub(super) fn file_lock(&mut self) -> Option<wire::FileLock> {
        let [file, token, holder, inode, stamp] = [(); 5].map(|()| self.number());
        let (path, shared) = (self.path(), self.rng.bool());
        (self.rng.u8(..8) > 0).then_some(wire::FileLock {
            file,
            path,
            shared,
            token,
            holder,
            inode,
            stamp,
        })
    }

    pub(super) fn change_id(&mut self) -> Option<wire::ChangeId> {
        let first_epoch = (self.rng.u8(..8) == 0).then(|| self.number());
        Some(wire::ChangeId { id: self.bytes(&[16, 16, 16, 16, 0, 17]), first_epoch })
    }

    pub(super) fn change(&mut self) -> wire::Change {
        use change::Action::*;
        let action = match self.rng.u8(..7) {
            0 => Some(MakeDirectory(change::MakeDirectory { mode: u32::MAX, owner: None })),
            1 => Some(RemoveDirectory(change::RemoveDirectory {})),
            2 => Some(RemoveFile(change::RemoveFile {})),
            3 => Some(Rename(change::Rename { to: self.path(), no_replace: self.rng.bool() })),
            4 => Some(MakeSymlink(change::MakeSymlink { target: self.path(), owner: None })),
            5 => Some(SetAttributes(self.update())),
            _ => None,
        };
        wire::Change { path: self.path(), action }
    }

    pub(super) fn download(&mut self, kind: u8) -> wire::DownloadRequest {
        use wire::download_request::{Open, Read, Request, Resume};
        let (path, caller) = (self.path(), self.caller());
        let have = vec![self.bytes(&[32, 32, 32, 1])];
        let request = match kind {
            0 => Some(Request::Open(Open { path, caller, have, ..Open::default() })),
            1 => Some(Request::Resume(Resume {
                path,
                version: self.bytes(&[0, 16, 65]),
                prefix: None,
            })),
            2 => None,
            3..8 => Some(Request::Segment(self.number() as u32)),
            _ => {
                let chunk =
                    wire::Chunk { id: self.bytes(&[32, 32, 0]), length: self.number() as u32 };
                Some(Request::Read(Read { offset: self.number(), chunk: Some(chunk) }))
            }
        };
        let cooperation =
            wire::Cooperation { member: self.number(), avoid: vec![self.number()], direct: false };
        wire::DownloadRequest {
            tag: self.number(),
            request,
            cooperation: Some(cooperation),
            compress: self.rng.bool(),
        }
    }

    pub(super) fn upload(&mut self, kind: u8) -> wire::UploadRequest {
        use upload_request::{Begin, Keep, Offer, Publish, Request, Write};
        let (path, offset) = (self.path(), self.number());
        let request = match kind {
            0 => Request::Begin(Begin {
                staging: self.bytes(&[16, 16, 16, 16, 15]),
                path,
                resume: self.rng.u8(..8) == 0,
                may_divert: self.rng.bool(),
                generation: self.number(),
                keep_ms: self.number(),
                origin: self.caller(),
            }),
            1..4 => Request::Write(Write {
                packed: self.rng.bool().then(|| wire::Packed {
                    length: self.number() as u32,
                    zstd: self.bytes(&[0, 9]),
                }),
                offset,
                data: self.bytes(&[0, 1, 100, 100, CHUNK_BYTES_MAX as usize + 1]),
                chunk_id: self.bytes(&[0, 32, 33]),
            }),
            4..6 => {
                let chunk = wire::Chunk { id: self.bytes(&[32]), length: self.number() as u32 };
                Request::Offer(Offer { offset, chunk: Some(chunk) })
            }
            6..8 => Request::Zero(self.range()),
            8 => Request::Keep(Keep { version: self.bytes(&[16, 65]), ranges: vec![self.range()] }),
            9..14 if !self.is_vast => Request::Publish(Publish {
                change: self.change_id(),
                path,
                size: self.number(),
                default_mode: u32::MAX,
                attributes: Some(self.update()),
                if_changed: self.rng.i32(-1..5),
                authority: self.authority(),
                append: (self.rng.u8(..4) == 0).then(|| upload_request::publish::Append {
                    from: self.number(),
                    file_id: self.number(),
                    tail_only: self.rng.bool(),
                }),
                ..Publish::default()
            }),
            14 => Request::Discard(upload_request::Discard {}),
            _ => Request::Read(self.range()),
        };
        // With few tags, a later request often makes good one that failed.
        wire::UploadRequest { tag: self.one_of(&[0, u64::MAX]), request: Some(request) }
    }

    fn scope(&mut self) -> wire::Scope {
        wire::Scope { path: self.path(), extent: self.rng.i32(0..5) }
    }

    fn delegation(&mut self) -> wire::Delegation {
        let holes = vec![self.scope(); self.one_of(&[0, 1, 513])];
        let (token, top, purpose) = (self.number(), self.path(), self.rng.i32(0..5));
        wire::Delegation { token, top, purpose, holes }
    }

    pub(super) fn attend(&mut self, kind: u8) -> wire::AttendRequest {
        use wire::attend_request::{Delegate, Hello, Leave, Lock, Own, Renew, Request};
        let token = self.number();
        let lock = self.one_of(&[None, Some(false), Some(true)]);
        let claim = wire::Claim { path: self.path(), token, may_delay: self.rng.bool(), lock };
        let request = match kind {
            0 => Request::Hello(Hello {
                caller: self.caller(),
                role: self.rng.i32(-1..5),
                name: "€\n".repeat(self.rng.usize(..100)),
                claims: vec![claim; self.rng.usize(..3)],
                locks: Vec::from_iter(self.file_lock()),
                delegations: vec![self.delegation(); self.rng.usize(..3)],
            }),
            1..3 => Request::Renew(Renew { progress: token }),
            3..5 => Request::Acknowledge(token),
            5..7 => Request::Release(token),
            7..9 => Request::Downgrade(token),
            9 => Request::Leave(Leave {}),
            10..12 => Request::Lock(Lock {
                lock: self.file_lock(),
                wait: self.rng.bool(),
                yields: self.rng.bool(),
                flock: self.rng.bool(),
            }),
            12 => {
                let wire::Delegation { token, top, purpose, .. } = self.delegation();
                let busy_tree = Some(self.path()).filter(|_| self.rng.bool());
                Request::Delegate(Delegate { token, directory: top, purpose, busy_tree })
            }
            13 => {
                let attributes = Some(wire::AttributeUpdate::default()).filter(|_| self.rng.bool());
                let directory = wire::cede::Directory { path: self.path(), attributes };
                let directories = vec![directory; self.one_of(&[0, 1, 257])];
                Request::Cede(wire::Cede { token, scope: Some(self.scope()), directories })
            }
            _ => {
                let (exclusive, wait) = (self.rng.bool(), self.rng.bool());
                Request::Own(Own { claim: Some(claim), exclusive, wait })
            }
        };
        wire::AttendRequest { request: Some(request) }
    }

    pub(super) fn session(&mut self, kind: u8) -> wire::SessionRequest {
        use wire::session_request::{Close, Open, Read, Request, Truncate, Write};
        let offset = self.number();
        let [read, write, create] = [(); 3].map(|()| self.rng.u8(..8) > 0);
        let [append, truncate, create_new, exclusive, if_unchanged] =
            [(); 5].map(|()| self.rng.u8(..8) == 0);
        let request = match kind {
            0 => Some(Request::Open(Open {
                path: self.path(),
                mode: Some(u32::MAX),
                report_waiting: true,
                read,
                write,
                append,
                truncate,
                create,
                create_new,
                exclusive,
                if_unchanged,
            })),
            1 => None,
            2..6 => {
                Some(Request::Write(Write { offset, data: self.bytes(&[0, 1, 2, 9, MIB + 1]) }))
            }
            6..8 => Some(Request::Truncate(Truncate { size: offset })),
            8 => Some(Request::SetAttributes(self.update())),
            9..11 if !self.is_vast => Some(Request::Close(Close {})),
            _ => Some(Request::Read(Read { offset, length: self.number() as u32 })),
        };
        wire::SessionRequest { request }
    }
}
