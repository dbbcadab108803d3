//! Keeps one ssh session to the far side, and starts another whenever that ends or falls silent.

use std::fmt;
use std::io::{self, ErrorKind};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use larder_access::{Route, Socket};
use larder_proto::{Errno, Error, Result};
use prost::Message;
use tokio::io::BufReader;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::process::{Process, can_prompt};
use crate::start::{Failure, start};
use crate::{Pipe, Request, SshCommand, Target, pipe};

/// A person may be answering prompts.
const FIRST_PATIENCE: Duration = Duration::from_secs(600);
const LATER_PATIENCE: Duration = Duration::from_secs(30);
const PAUSE_MIN: Duration = Duration::from_millis(250);
const PAUSE_MAX: Duration = Duration::from_secs(8);
/// More frequent failed logins get an address banned, as by fail2ban's five in ten minutes.
const PAUSE_AFTER_REFUSALS: Duration = Duration::from_secs(180);
/// A machine that is starting up may refuse a login or two.
const REFUSALS_MAX: u32 = 3;
const REFUSED: &str = "Permission denied";

/// Dropping it ends ssh.
pub struct Tunnel {
    target: Target,
    request: Bytes,
    standing: watch::Receiver<Standing>,
    _keeping: AbortOnDropHandle<()>,
}

#[derive(Clone)]
enum Standing {
    Up(Pipe),
    Connecting,
    Down(String),
}

struct Session {
    process: Process,
    pipe: Pipe,
}

/// Why there is no session.
struct Outage {
    cause: String,
    /// Nothing was heard, so a connection that ssh shares with others may be dead too.
    is_silence: bool,
}

impl Tunnel {
    /// Returns once the far side has a server for the target. One that it starts ends after `linger`
    /// without clients.
    pub async fn open(ssh: SshCommand, target: Target, linger: Duration) -> Result<Self> {
        let fail =
            |cause| Error::new(Errno::EHOSTUNREACH, format!("cannot reach {target}: {cause}"));
        let session = connect(&ssh, &target, false, FIRST_PATIENCE).await;
        let mut session = session.map_err(|outage| fail(outage.cause))?;
        let request = Request { path: target.path.clone(), linger_ms: linger.as_millis() as u64 };
        let request = Bytes::from(request.encode_to_vec());
        match timeout(FIRST_PATIENCE, session.pipe.open(request.clone())).await {
            Ok(Ok(_)) => {}
            Ok(Err(refusal)) if !session.pipe.has_ended() => return Err(fail(refusal.to_string())),
            Ok(Err(error)) => return Err(fail(explain(&mut session.process, &error).await.cause)),
            Err(_) => return Err(fail("Larder there gives no answer".to_owned())),
        }
        let (tell, standing) = watch::channel(Standing::Up(session.pipe.clone()));
        let keeping = tokio::spawn(keep_up(ssh, target.clone(), session, tell));
        Ok(Self { target, request, standing, _keeping: AbortOnDropHandle::new(keeping) })
    }
}

#[async_trait]
impl Route for Tunnel {
    async fn dial(&self) -> io::Result<Box<dyn Socket>> {
        let is_decided = |standing: &Standing| match standing {
            Standing::Up(pipe) => !pipe.has_ended(),
            Standing::Connecting => false,
            Standing::Down(_) => true,
        };
        let standing = self.standing.clone().wait_for(is_decided).await.map(|it| it.clone());
        match standing {
            Ok(Standing::Up(pipe)) => Ok(Box::new(pipe.open(self.request.clone()).await?)),
            Ok(Standing::Down(cause)) => Err(io::Error::other(cause)),
            _ => Err(ErrorKind::ConnectionAborted.into()),
        }
    }

    fn abandon_if_silent(&self, time: Duration) {
        if let Standing::Up(pipe) = &*self.standing.borrow()
            && pipe.silence() >= time
        {
            pipe.end(ErrorKind::TimedOut.into());
        }
    }
}

impl fmt::Debug for Tunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ssh to {}", self.target)
    }
}

async fn keep_up(
    ssh: SshCommand,
    target: Target,
    mut session: Session,
    tell: watch::Sender<Standing>,
) {
    let mut pause = Duration::ZERO;
    loop {
        let (began, error) = (Instant::now(), session.pipe.ended().await);
        let mut outage = explain(&mut session.process, &error).await;
        tracing::warn!("lost the session with {}: {}", target.destination, outage.cause);
        drop(session);
        if began.elapsed() > PAUSE_MAX {
            pause = Duration::ZERO;
        }
        let mut refusals = 0;
        session = loop {
            refusals += u32::from(outage.cause.contains(REFUSED));
            if !pause.is_zero() {
                tell.send_replace(Standing::Down(outage.cause));
                sleep(if refusals < REFUSALS_MAX { pause } else { PAUSE_AFTER_REFUSALS }).await;
            }
            pause = (pause * 2).clamp(PAUSE_MIN, PAUSE_MAX);
            tell.send_replace(Standing::Connecting);
            match connect(&ssh, &target, outage.is_silence, LATER_PATIENCE).await {
                Ok(session) => break session,
                Err(next) => outage = next,
            }
        };
        tracing::info!("ssh to {} is up again", target.destination);
        tell.send_replace(Standing::Up(session.pipe.clone()));
    }
}

async fn connect(
    ssh: &SshCommand,
    target: &Target,
    goes_alone: bool,
    patience: Duration,
) -> Result<Session, Outage> {
    let told = |cause| Outage { cause, is_silence: false };
    let started = ssh.start(&target.destination, goes_alone);
    let (mut process, mut stdin, stdout) =
        started.map_err(|error| told(format!("cannot run ssh: {error}")))?;
    let mut stdout = BufReader::with_capacity(pipe::BUFFER_BYTES, stdout);
    match start(&mut stdout, &mut stdin, &target.destination, patience).await {
        Ok(()) => {
            process.forget_words();
            Ok(Session { process, pipe: Pipe::start(stdout, stdin, None) })
        }
        Err(Failure::Told(cause)) => Err(told(cause)),
        Err(Failure::Io(error)) => Err(explain(&mut process, &error).await),
    }
}

async fn explain(process: &mut Process, error: &io::Error) -> Outage {
    let cause = match error.kind() {
        ErrorKind::TimedOut => {
            return Outage { cause: "ssh gets no answer".to_owned(), is_silence: true };
        }
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe => match process.last_words().await {
            words if words.is_empty() => "ssh has ended without a word".to_owned(),
            words if words.contains(REFUSED) && !can_prompt() => {
                format!("{words}; with no terminal to prompt on, it needs a key or an agent")
            }
            words => words,
        },
        _ => error.to_string(),
    };
    Outage { cause, is_silence: false }
}
