//! Serves one `Session` stream. The stream owns the session, so a client that dies aborts it.

use futures::{StreamExt, stream};
use larder_proto::limits::SESSION_IO_BYTES;
use larder_proto::wire::session_reply::Reply;
use larder_proto::wire::session_request::{Open, Request};
use larder_proto::{Errno, Error, Result, wire};
use tonic::{Status, Streaming};

use super::{Replies, parse};
use crate::{OpenOptions, Proxy, Session};

enum State {
    Unopened(Proxy),
    Open(Box<Session>),
    Ended,
}

pub(super) fn serve(
    proxy: Proxy,
    requests: Streaming<wire::SessionRequest>,
) -> Replies<wire::SessionReply> {
    let replies = stream::try_unfold(
        (State::Unopened(proxy), requests),
        |(state, mut requests)| async move {
            if matches!(state, State::Ended) {
                return Ok::<_, Status>(None);
            }
            let Some(wire::SessionRequest { request }) = requests.message().await? else {
                return Ok(None);
            };
            let (state, reply) = step(state, request).await;
            let reply = Some(reply.unwrap_or_else(|error| Reply::Error(error.into())));
            Ok(Some((wire::SessionReply { reply }, (state, requests))))
        },
    );
    replies.boxed()
}

async fn step(state: State, request: Option<Request>) -> (State, Result<Reply>) {
    match (state, request) {
        (State::Unopened(proxy), Some(Request::Open(request))) => match open(&proxy, request).await
        {
            Ok(session) => {
                let reply = Reply::Attributes(session.attributes().into());
                (State::Open(Box::new(session)), Ok(reply))
            }
            Err(error) => (State::Ended, Err(error)),
        },
        (State::Open(mut session), Some(Request::Close(_))) => match session.publish().await {
            Ok(()) => (State::Ended, Ok(Reply::Attributes(session.attributes().into()))),
            Err(error) => (State::Open(session), Err(error)),
        },
        (State::Open(mut session), request) => {
            let reply = answer(&mut session, request).await;
            (State::Open(session), reply)
        }
        _ => (State::Ended, Err(Error::new(Errno::EBADF, "a session starts with open"))),
    }
}

async fn open(proxy: &Proxy, request: Open) -> Result<Session> {
    let Open { path, read, write, append, truncate, create, create_new, mode } = request;
    let options = OpenOptions {
        read,
        write,
        append,
        truncate,
        create,
        create_new,
        mode: mode.unwrap_or(0o644),
    };
    proxy.open(&parse(&path)?, options).await
}

async fn answer(session: &mut Session, request: Option<Request>) -> Result<Reply> {
    match request {
        Some(Request::Read(read)) => {
            return session
                .read(read.offset, SESSION_IO_BYTES.min(read.length as usize))
                .await
                .map(Reply::Data);
        }
        Some(Request::Write(write)) if write.data.len() > SESSION_IO_BYTES => {
            return Err(Error::new(Errno::EINVAL, "one write carries at most 1 MiB"));
        }
        Some(Request::Write(write)) => session.write(write.offset, write.data).await?,
        Some(Request::Truncate(truncate)) => session.truncate(truncate.size).await?,
        Some(Request::SetAttributes(update)) => session.set_attributes(update.into())?,
        _ => return Err(Error::new(Errno::EINVAL, "not a request that an open session knows")),
    }
    Ok(Reply::Size(session.size()))
}
