//! Serves one `Session` stream. The stream owns the session, so a client that dies aborts it.

use std::pin::Pin;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::stream::Peekable;
use futures::{FutureExt, StreamExt, stream};
use larder_access::Client;
use larder_proto::limits::SESSION_IO_BYTES;
use larder_proto::wire::session_reply::Reply;
use larder_proto::wire::session_request::{Allocate, Copy, Open, Request};
use larder_proto::{AttributeUpdate, Errno, Error, Escaped, Owner, Result, wire};
use tokio::sync::mpsc;
use tonic::Streaming;

use super::Replies;
use crate::resolve::names_a_directory;
use crate::{Allocation, OpenOptions, Proxy, Session, Sought};

type Requests = Pin<Box<Peekable<Streaming<wire::SessionRequest>>>>;

enum State {
    Unopened,
    /// With the names of the owners that it waits for.
    Opening(BoxFuture<'static, Result<Session>>, mpsc::Receiver<String>),
    Open(Box<Session>),
    Ended,
}

pub(super) fn serve(
    proxy: Proxy,
    client: Arc<Client>,
    requests: Streaming<wire::SessionRequest>,
) -> Replies<wire::SessionReply> {
    let answer = |reply: Result<Reply>| {
        Ok(wire::SessionReply {
            reply: Some(reply.unwrap_or_else(|error| Reply::Error(error.into()))),
        })
    };
    let share = match client.sessions.take(1) {
        Ok(share) => Some(share),
        Err(error) => return stream::iter([answer(Err(error))]).boxed(),
    };
    let start = (State::Unopened, Box::pin(requests.peekable()), (proxy, client), share);
    let replies = stream::unfold(start, move |(state, mut requests, ends, share)| async move {
        let (state, reply) = step(state, &ends.0, &ends.1, &mut requests).await?;
        // Given back before the reply to a close, so that the next open finds the room.
        let share = share.filter(|_| !matches!(state, State::Ended));
        Some((answer(reply), (state, requests, ends, share)))
    });
    replies.boxed()
}

/// `None` ends the stream.
async fn step(
    state: State,
    proxy: &Proxy,
    client: &Client,
    requests: &mut Requests,
) -> Option<(State, Result<Reply>)> {
    let (mut opening, mut owners) = match state {
        State::Ended => return None,
        State::Opening(opening, owners) => (opening, owners),
        State::Unopened => match requests.next().await?.map(|sent| sent.request) {
            Ok(Some(Request::Open(request))) => {
                if let Some(error) = client.refuse_if_read_only().err().filter(|_| request.write) {
                    return Some((State::Ended, Err(error.about(Escaped(&request.path)))));
                }
                let (tell, owners) = mpsc::channel(16);
                (open(proxy.clone(), request, tell).boxed(), owners)
            }
            _ => {
                return Some((
                    State::Ended,
                    Err(Error::new(Errno::EBADF, "a session starts with open")),
                ));
            }
        },
        State::Open(mut session) => {
            let request = requests.next().await?.map(|sent| sent.request);
            let word = match request {
                Ok(Some(Request::Close(_))) => "close",
                Ok(Some(Request::Read(_) | Request::Seek(_) | Request::Extend(_))) => "read",
                _ => "write",
            };
            let _call = proxy.shared.calls.begin(word, session.path(), word == "close");
            return Some(match request {
                Ok(Some(Request::Close(_))) => match close(&mut session, client).await {
                    Ok(()) => (State::Ended, Ok(Reply::Attributes(session.attributes().into()))),
                    Err(error) => (State::Open(session), Err(error)),
                },
                Ok(request) => {
                    let reply = answer(&mut session, proxy, client, request).await;
                    (State::Open(session), reply)
                }
                Err(status) => (State::Ended, Err(Error::protocol(status.message()))),
            });
        }
    };
    let given_up = async {
        if let Some(Ok(_)) = requests.as_mut().peek().await {
            std::future::pending().await
        }
    };
    tokio::select! {
        biased;
        opened = &mut opening => Some(match opened {
            Ok(session) => {
                let reply = Reply::Attributes(session.attributes().into());
                (State::Open(Box::new(session)), Ok(reply))
            }
            Err(error) => (State::Ended, Err(error)),
        }),
        Some(owner) = owners.recv() => Some((State::Opening(opening, owners), Ok(Reply::WaitingFor(owner)))),
        () = given_up => None,
    }
}

async fn open(proxy: Proxy, request: Open, tell: mpsc::Sender<String>) -> Result<Session> {
    let Open {
        path,
        read,
        write,
        append,
        truncate,
        create,
        create_new,
        mode,
        exclusive,
        if_unchanged,
        report_waiting,
    } = request;
    let mode = mode.unwrap_or(0o644);
    let options = OpenOptions {
        read,
        write,
        append,
        truncate,
        create,
        create_new,
        exclusive,
        if_unchanged,
        reserve: false,
        mode,
        owner: Owner::default(),
    };
    // A client that reads too slowly misses some names, and nothing else.
    let on_wait = |owner| drop(report_waiting.then(|| tell.try_send(owner)));
    let resolved = proxy.resolve(&path).await?;
    if names_a_directory(&path) && (create || create_new) {
        return Err(Error::from(Errno::EISDIR).about(resolved));
    }
    let _call = proxy.shared.calls.begin("open", &resolved, exclusive);
    proxy.open_reporting(&resolved, options, &on_wait).await
}

async fn close(session: &mut Session, client: &Client) -> Result<()> {
    let is_changed = session.has_news();
    session.publish().await?;
    if is_changed {
        super::report(client, "publish", session.path());
    }
    Ok(())
}

async fn answer(
    session: &mut Session,
    proxy: &Proxy,
    client: &Client,
    request: Option<Request>,
) -> Result<Reply> {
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
        Some(Request::SetAttributes(update)) => {
            let update = AttributeUpdate::try_from(update)?;
            super::check_owner(client, update.owner)?;
            let is_basic = update.is_basic();
            session.set_attributes(update)?;
            if !is_basic {
                return Ok(Reply::Attributes(session.attributes().into()));
            }
        }
        Some(Request::Allocate(Allocate { offset, length, zero, reserve, keep_size })) => {
            let allocation = Allocation {
                offset,
                length,
                zeros: zero,
                reserves: reserve,
                keeps_size: keep_size,
            };
            session.allocate(allocation).await?;
            return Ok(Reply::Attributes(session.attributes().into()));
        }
        Some(Request::Copy(request)) => {
            return copy(session, proxy, request).await.map(Reply::Offset);
        }
        Some(Request::Seek(seek)) => {
            let sought = if seek.hole { Sought::Hole } else { Sought::Data };
            return session.seek(seek.offset, sought).await.map(Reply::Offset);
        }
        Some(Request::Extend(_)) => session.extend().await?,
        _ => return Err(Error::new(Errno::EINVAL, "not a request that an open session knows")),
    }
    Ok(Reply::Size(session.size()))
}

/// Returns where the copied bytes end.
async fn copy(session: &mut Session, proxy: &Proxy, request: Copy) -> Result<u64> {
    let Copy { path, mut from, mut to, length } = request;
    let options = OpenOptions { read: true, ..OpenOptions::default() };
    let mut source = proxy.open(&proxy.resolve(&path).await?, options).await?;
    let end = from.saturating_add(length);
    while let Some(excerpt) = source.excerpt(from..end).await? {
        session.paste(to, &excerpt).await?;
        (from, to) = (from + excerpt.length(), to + excerpt.length());
    }
    Ok(to)
}
