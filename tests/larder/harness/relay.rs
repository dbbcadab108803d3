//! A TCP relay in front of a server, which counts bytes and breaks on request.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{KIB, POLL};

pub(crate) struct Relay {
    address: String,
    link: Arc<Link>,
    _accepting: AbortOnDropHandle<()>,
}

/// Bytes on the wire, framing and heartbeats included.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Traffic {
    pub up: usize,
    pub down: usize,
}

#[derive(Default)]
struct Link {
    up: AtomicUsize,
    down: AtomicUsize,
    is_down: AtomicBool,
    drops_replies: AtomicBool,
    is_stalled: AtomicBool,
    holds_requests: watch::Sender<bool>,
    holds_replies: watch::Sender<bool>,
    /// The count of bytes down at which the link is cut; zero for never.
    cut_at: AtomicUsize,
    /// How many more connections may be refused, if there is a limit.
    refusals_left: Mutex<Option<usize>>,
    /// Sending ends the connections that exist.
    cuts: watch::Sender<()>,
}

impl Relay {
    pub(crate) async fn start(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let link = Arc::new(Link::default());
        let (server, shared) = (server.to_owned(), link.clone());
        let accepting = tokio::spawn(async move {
            loop {
                let (proxy, _) = listener.accept().await.unwrap();
                tokio::spawn(shared.clone().carry(proxy, server.clone()));
            }
        });
        Self { address, link, _accepting: AbortOnDropHandle::new(accepting) }
    }

    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    /// The traffic since the last call.
    pub(crate) fn take_traffic(&self) -> Traffic {
        Traffic { up: self.link.up.swap(0, SeqCst), down: self.link.down.swap(0, SeqCst) }
    }

    /// Lets requests through and loses all that the server sends, until the next cut.
    pub(crate) fn drop_replies(&self) {
        self.link.drops_replies.store(true, SeqCst);
    }

    /// Passes nothing on, not even the end of a connection, until the next cut.
    pub(crate) fn stall(&self) {
        self.link.is_stalled.store(true, SeqCst);
        self.drop_replies();
    }

    /// Holds everything back until [`Self::mend`], as TCP does while its packets are lost.
    pub(crate) fn pause(&self) {
        self.link.holds_requests.send_replace(true);
        self.hold_replies();
    }

    /// Lets requests through, and holds back all that the server sends until [`Self::mend`].
    pub(crate) fn hold_replies(&self) {
        self.link.holds_replies.send_replace(true);
    }

    /// Ends every connection, and new ones too until [`Self::mend`].
    pub(crate) fn cut(&self) {
        self.link.cut();
    }

    /// Cuts once the server has sent this many more bytes.
    pub(crate) fn cut_after(&self, bytes: usize) {
        self.link.cut_at.store(self.link.down.load(SeqCst) + bytes, SeqCst);
    }

    pub(crate) fn is_cut(&self) -> bool {
        self.link.is_down.load(SeqCst)
    }

    /// Refuses only this many more connections for a cut link or an absent server. Later ones wait
    /// until both are back.
    pub(crate) fn refuse_at_most(&self, connections: usize) {
        *self.link.refusals_left.lock().unwrap() = Some(connections);
    }

    pub(crate) fn mend(&self) {
        self.link.cut_at.store(0, SeqCst);
        self.link.drops_replies.store(false, SeqCst);
        self.link.is_stalled.store(false, SeqCst);
        self.link.is_down.store(false, SeqCst);
        self.link.holds_requests.send_replace(false);
        self.link.holds_replies.send_replace(false);
    }
}

impl Link {
    fn cut(&self) {
        self.is_down.store(true, SeqCst);
        self.cuts.send_replace(());
    }

    /// Counts bytes from the proxy, and says whether they pass.
    fn passes_up(&self, bytes: usize) -> bool {
        self.up.fetch_add(bytes, SeqCst);
        !self.is_stalled.load(SeqCst)
    }

    fn passes_down(&self, bytes: usize) -> bool {
        let total = self.down.fetch_add(bytes, SeqCst) + bytes;
        if (1..=total).contains(&self.cut_at.load(SeqCst)) {
            self.cut();
        }
        !self.drops_replies.load(SeqCst) && !self.is_down.load(SeqCst)
    }

    /// Counts a refusal, unless none is left.
    fn may_refuse(&self) -> bool {
        match &mut *self.refusals_left.lock().unwrap() {
            None => true,
            Some(0) => false,
            Some(left) => {
                *left -= 1;
                true
            }
        }
    }

    /// A connection to the server and the news of its cut, or `None` to refuse the proxy's.
    async fn connect(&self, server: &str) -> Option<(TcpStream, watch::Receiver<()>)> {
        loop {
            let cut = self.cuts.subscribe();
            if !self.is_down.load(SeqCst)
                && let Ok(server) = TcpStream::connect(server).await
            {
                return Some((server, cut));
            }
            if self.may_refuse() {
                return None;
            }
            tokio::time::sleep(POLL).await;
            // The cut that ends a loss of replies would be one more refusal.
            while self.drops_replies.load(SeqCst) {
                tokio::time::sleep(POLL).await;
            }
        }
    }

    async fn carry(self: Arc<Self>, mut proxy: TcpStream, server: String) -> std::io::Result<()> {
        let Some((mut server, mut cut)) = self.connect(&server).await else { return Ok(()) };
        proxy.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let ((from_proxy, to_proxy), (from_server, to_server)) = (proxy.split(), server.split());
        let carrying = async {
            let up = pump(from_proxy, to_server, &self.holds_requests, |it| self.passes_up(it));
            let down = pump(from_server, to_proxy, &self.holds_replies, |it| self.passes_down(it));
            let ended = tokio::select! {
                ended = up => ended,
                ended = down => ended,
            };
            if self.is_stalled.load(SeqCst) { std::future::pending().await } else { ended }
        };
        tokio::select! {
            // The cut comes first, so that no reply slips out after it.
            biased;
            _ = cut.changed() => Ok(()),
            ended = carrying => ended,
        }
    }
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    is_held: &watch::Sender<bool>,
    passes: impl Fn(usize) -> bool,
) -> std::io::Result<()> {
    let (mut buffer, mut is_held) = (vec![0; 256 * KIB], is_held.subscribe());
    while let length @ 1.. = from.read(&mut buffer).await? {
        drop(is_held.wait_for(|is_held| !is_held).await);
        if passes(length) {
            to.write_all(&buffer[..length]).await?;
        }
    }
    Ok(())
}
