//! The pieces that are on their way into staging, and the stream that carries them.
//!
//! A piece stays in memory until the server says that it has it, so whatever fails, the next call
//! can send it again. Pieces in the window never overlap, so their order does not matter.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use larder_proto::transport::WINDOW_BYTES;
use larder_proto::wire::upload_reply::Reply;
use larder_proto::wire::upload_request::{self as sent, Request};
use larder_proto::{Error, RemotePath, required, wire};
use rangemap::RangeSet;
use tokio::sync::OwnedSemaphorePermit;
use uuid::Uuid;

use super::UploadError;
use super::piece::Piece;
use crate::link::duplex::Duplex;
use crate::link::lanes::{Lane, Load};
use crate::link::{ChangeId, Failure, Link, Outcome, Patience};

const WINDOW_PIECES: usize = 1024;
/// The tag of a read or a publish. Pieces count from 1.
const QUESTION: u64 = 0;

type Stream = Duplex<wire::UploadRequest, wire::UploadReply>;

type Cost = (Option<OwnedSemaphorePermit>, Load);

pub(super) struct Window {
    link: Arc<Link>,
    pub path: RemotePath,
    pub may_divert: bool,
    staging: Uuid,
    /// Whether the staging holds anything that is no longer in the window.
    has_staged: bool,
    stream: Option<Stream>,
    generation: u64,
    /// False once the stream has reported an error. It stays open, to keep the staging alive.
    is_usable: bool,
    /// Requests sent before the first wait for a reply travel with the call, and count as one.
    has_waited: bool,
    lane: Lane,
    pieces: BTreeMap<u64, (Piece, Cost)>,
    ranges: RangeSet<u64>,
    bytes: u64,
    last_tag: u64,
}

/// What a call waits for.
enum Goal<'a> {
    FewerPiecesThan(usize),
    Read(Range<u64>),
    Publish(&'a sent::Publish, &'a mut ChangeId),
}

impl Window {
    pub(super) fn new(link: Arc<Link>, path: RemotePath) -> Self {
        Self {
            link,
            path,
            may_divert: false,
            staging: Uuid::new_v4(),
            has_staged: false,
            stream: None,
            generation: 0,
            is_usable: false,
            has_waited: false,
            lane: Lane::default(),
            pieces: BTreeMap::new(),
            ranges: RangeSet::new(),
            bytes: 0,
            last_tag: QUESTION,
        }
    }

    /// Waits for one piece to arrive. False if there is none.
    pub(super) async fn drain_one(&mut self) -> Result<bool, UploadError> {
        if self.pieces.is_empty() {
            return Ok(false);
        }
        self.reach(Goal::FewerPiecesThan(self.pieces.len())).await.map(|_| true)
    }

    /// Waits for room in the window, then sends `piece`. After an error it has not been taken.
    pub(super) async fn push(&mut self, piece: Piece) -> Result<(), UploadError> {
        let (bytes, ranges) = (piece.bytes(), piece.ranges());
        let permit = loop {
            let fits = self.bytes + bytes <= WINDOW_BYTES
                && self.pieces.len() < WINDOW_PIECES
                && !ranges.iter().any(|range| self.ranges.overlaps(range));
            let permit = self.link.upload_budget.clone().try_acquire_many_owned(bytes as u32).ok();
            // One piece needs no permit, so a stalled upload cannot stop the others.
            if self.pieces.is_empty() || (fits && permit.is_some()) {
                break permit;
            }
            drop(permit);
            self.reach(Goal::FewerPiecesThan(self.pieces.len())).await?;
        };
        if self.needs_stream() {
            self.link.ready().await?;
            self.lane = self.link.lane(matches!(piece, Piece::Offer { .. }));
            self.connect();
        }
        self.last_tag += 1;
        self.send(self.last_tag, piece.request(self.link.compresses()));
        self.bytes += bytes;
        self.ranges.extend(ranges);
        self.pieces.insert(self.last_tag, (piece, (permit, self.link.load(self.lane, bytes))));
        Ok(())
    }

    /// Reads staged bytes back; at most one chunk's length.
    pub(super) async fn read(&mut self, range: Range<u64>) -> Result<Bytes, UploadError> {
        while self.ranges.overlaps(&range) {
            self.reach(Goal::FewerPiecesThan(self.pieces.len())).await?;
        }
        match self.reach(Goal::Read(range.clone())).await? {
            Some(Reply::Data(data)) if data.len() as u64 == range.end - range.start => {
                self.link.counters.bytes_from_server.add(data.len() as u64);
                Ok(data)
            }
            _ => Err(unexpected().into()),
        }
    }

    pub(super) async fn publish(
        &mut self,
        publish: &sent::Publish,
        id: &mut ChangeId,
    ) -> Result<Outcome, UploadError> {
        // A lacking chunk is sent as soon as that is known, so the second round is the last.
        for _ in 0..2 {
            if let Some(Reply::Published(published)) =
                self.reach(Goal::Publish(publish, id)).await?
            {
                self.stream = None;
                return Ok(self.link.outcome(published)?);
            }
        }
        Err(unexpected().into())
    }

    async fn reach(&mut self, mut goal: Goal<'_>) -> Result<Option<Reply>, UploadError> {
        let link = self.link.clone();
        let mut retry = link.attempts(Patience::Full).await?;
        loop {
            if self.needs_stream() {
                self.connect();
            }
            match self.attempt(&mut goal).await {
                Ok(outcome) => {
                    self.is_usable = outcome.is_ok();
                    return outcome.inspect_err(|error| self.recover(error));
                }
                Err(failure) => {
                    self.is_usable = false;
                    if let Goal::Publish(_, id) = &mut goal {
                        id.failed(&failure);
                    }
                    retry.after(failure).await?;
                }
            }
        }
    }

    /// The outer error is the connection's, and the inner one the server's.
    async fn attempt(
        &mut self,
        goal: &mut Goal<'_>,
    ) -> Result<Result<Option<Reply>, UploadError>, Failure> {
        match goal {
            Goal::FewerPiecesThan(_) => {}
            Goal::Read(range) => self.send(QUESTION, Request::Read(range.clone().into())),
            Goal::Publish(publish, id) => {
                let change = Some(id.for_attempt(&self.link));
                self.send(
                    QUESTION,
                    Request::Publish(sent::Publish { change, ..(*publish).clone() }),
                );
            }
        }
        self.has_waited = true;
        let mut refusal = None;
        loop {
            let stream = self.stream.as_mut().ok_or_else(|| self.link.broken_stream())?;
            let wire::UploadReply { tag, reply } = stream.receive().await?;
            match (tag, required(reply, "reply")?) {
                (_, Reply::Error(error)) if error.errno() == wire::Errno::Ehostunreach => {
                    return Err(error.into());
                }
                // A repeat of a publish that had succeeded: errors before it mean nothing.
                (QUESTION, reply @ Reply::Published(_)) => return Ok(Ok(Some(reply))),
                (QUESTION, Reply::Error(error)) => return Ok(Err(Error::from(error).into())),
                (QUESTION, Reply::Gone(_)) => {
                    return Ok(Err(UploadError::StagingLost(self.ranges.clone())));
                }
                (QUESTION, reply) => return Ok(refusal.map_or(Ok(Some(reply)), Err)),
                (_, Reply::Error(error)) => refusal = refusal.or(Some(Error::from(error).into())),
                (_, Reply::Gone(_)) => {
                    refusal =
                        refusal.or_else(|| Some(UploadError::StagingLost(self.ranges.clone())))
                }
                (_, Reply::Lacking(_))
                    if matches!(self.pieces.get(&tag), Some((Piece::Keep { .. }, _))) =>
                {
                    refusal = refusal.or(Some(UploadError::BaseGone));
                }
                (_, Reply::Lacking(_))
                    if matches!(self.pieces.get(&tag), Some((Piece::Copy { .. }, _))) =>
                {
                    let copies = self.pieces.values().filter(|(piece, _)| piece.is_copy());
                    let ranges = copies.flat_map(|(piece, _)| piece.ranges());
                    refusal = refusal.or(Some(UploadError::SourceGone(ranges.collect())));
                }
                (_, reply) => self.settle(tag, &reply)?,
            }
            if let Goal::FewerPiecesThan(count) = goal {
                match refusal {
                    Some(refusal) => return Ok(Err(refusal)),
                    None if self.pieces.len() < *count => return Ok(Ok(None)),
                    None => {}
                }
            }
        }
    }

    fn settle(&mut self, tag: u64, reply: &Reply) -> Result<(), Error> {
        match (self.pieces.get_mut(&tag), reply) {
            (Some(_), Reply::Done(_)) => {
                self.has_staged = true;
                self.forget(tag);
            }
            (Some((piece, _)), Reply::Lacking(_)) => {
                let Piece::Offer { chunk, data } = piece else { return Err(unexpected()) };
                *piece =
                    Piece::Write { offset: chunk.offset, data: data.clone(), id: Some(chunk.id) };
                let request = piece.request(self.link.compresses());
                self.send(tag, request);
            }
            _ => return Err(unexpected()),
        }
        Ok(())
    }

    fn recover(&mut self, error: &UploadError) {
        match error {
            UploadError::StagingLost(_) => {
                (self.staging, self.has_staged) = (Uuid::new_v4(), false)
            }
            UploadError::BaseGone => self.forget_all(|piece| matches!(piece, Piece::Keep { .. })),
            UploadError::SourceGone(_) => self.forget_all(Piece::is_copy),
            UploadError::Failed(_) => {}
        }
    }

    fn forget_all(&mut self, is_meant: impl Fn(&Piece) -> bool) {
        let meant = self.pieces.iter().filter(|(_, (piece, _))| is_meant(piece));
        for tag in meant.map(|(&tag, _)| tag).collect::<Vec<_>>() {
            self.forget(tag);
        }
    }

    fn forget(&mut self, tag: u64) {
        if let Some((piece, (_, load))) = self.pieces.remove(&tag) {
            // What a compressed piece took on the link is not kept, so it says nothing of the rate.
            if matches!(piece, Piece::Write { .. }) && !self.link.compresses() {
                load.arrived(piece.bytes());
            }
            self.bytes -= piece.bytes();
            piece.ranges().into_iter().for_each(|range| self.ranges.remove(range));
        }
    }

    /// A publish sent on a stream that is already dead would needlessly be in doubt.
    fn needs_stream(&self) -> bool {
        !self.is_usable || self.stream.as_ref().is_none_or(Stream::has_ended)
    }

    /// Opens a stream and sends the whole window on it.
    fn connect(&mut self) {
        self.link.count_request();
        let mut client = self.link.on(self.lane);
        // Room for every reply, so that the end of the stream is noticed while the writer is idle.
        let backlog = WINDOW_PIECES + 2;
        self.stream = Some(Duplex::start(&self.link, backlog, |requests| async move {
            client.upload(requests).await
        }));
        (self.is_usable, self.has_waited) = (true, false);
        self.generation += 1;
        let staging = Bytes::copy_from_slice(self.staging.as_bytes());
        self.send(
            QUESTION,
            Request::Begin(sent::Begin {
                staging,
                path: self.path.to_bytes(),
                resume: self.has_staged,
                generation: self.generation,
                may_divert: self.may_divert,
                origin: Some(self.link.run),
                keep_ms: 2 * self.link.timeout.as_millis() as u64,
            }),
        );
        for (&tag, (piece, _)) in &self.pieces {
            self.send(tag, piece.request(self.link.compresses()));
        }
    }

    fn send(&self, tag: u64, request: Request) {
        let Some(stream) = &self.stream else { return };
        self.link.counters.server_rpcs.add(self.has_waited.into());
        if let Request::Write(sent::Write { data, packed, .. })
        | Request::Scatter(sent::Scatter { data, packed, .. }) = &request
        {
            let travels = packed.as_ref().map_or(data, |it| &it.zstd);
            self.link.counters.bytes_to_server.add(travels.len() as u64);
        }
        stream.send(wire::UploadRequest { tag, request: Some(request) });
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.send(QUESTION, Request::Discard(sent::Discard {}));
    }
}

fn unexpected() -> Error {
    Error::protocol("unexpected reply on an upload")
}
