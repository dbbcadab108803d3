//! A slow, long link on loopback: a TCP relay that paces, delays and counts bytes.
//!
//! Each direction is one wire that all connections share. A piece's arrival is computed from when
//! the wire is next free, not from when a thread woke, so late timers cost no bandwidth. TCP ends
//! at the relay: there is no loss, no slow start, and no delay on the handshake.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

pub(crate) const ROUND_TRIP: Duration = Duration::from_millis(20);
/// 400 Mbit/s, each way.
pub(crate) const BYTES_PER_SECOND: f64 = 400e6 / 8.0;

/// How much may wait for the wire before senders block: a router's buffer of one round trip.
const BACKLOG: Duration = ROUND_TRIP;
/// Under a millisecond of the wire.
const PIECE_BYTES: usize = 32 * 1024;
/// Bounds what is held for a receiver that has stopped reading: 8 MiB, about a TCP window.
const QUEUE_PIECES: usize = 256;

/// Stops accepting on drop. A connection lasts until its ends close.
pub(crate) struct Relay {
    address: SocketAddr,
    link: Arc<Link>,
}

#[derive(Default)]
struct Link {
    up: Wire,
    down: Wire,
    closed: AtomicBool,
}

#[derive(Default)]
struct Wire {
    free_at: Mutex<Option<Instant>>,
    bytes: AtomicU64,
}

impl Relay {
    pub(crate) fn start(server: &str) -> Result<Self> {
        Self::over(Arc::default(), server)
    }

    /// A relay to another server over the same link. Both count all of its bytes, and both stop
    /// when one is dropped.
    pub(crate) fn beside(&self, server: &str) -> Result<Self> {
        Self::over(Arc::clone(&self.link), server)
    }

    fn over(link: Arc<Link>, server: &str) -> Result<Self> {
        let server: SocketAddr =
            server.parse().with_context(|| format!("cannot relay to {server:?}"))?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let relay = Self { address: listener.local_addr()?, link };
        let link = Arc::clone(&relay.link);
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                if link.closed.load(Ordering::SeqCst) {
                    break;
                }
                let link = Arc::clone(&link);
                // On an error the client sees its connection close, and reports that.
                thread::spawn(move || link.connect(&client, server));
            }
        });
        Ok(relay)
    }

    pub(crate) fn address(&self) -> String {
        self.address.to_string()
    }

    /// Bytes sent towards the server so far.
    pub(crate) fn bytes_up(&self) -> u64 {
        self.link.up.bytes.load(Ordering::SeqCst)
    }

    /// Bytes sent by the server so far.
    pub(crate) fn bytes_down(&self) -> u64 {
        self.link.down.bytes.load(Ordering::SeqCst)
    }

    /// Runs `work`, and returns the bytes that crossed meanwhile, both ways.
    pub(crate) fn count<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<u64> {
        let before = self.bytes_up() + self.bytes_down();
        work()?;
        Ok(self.bytes_up() + self.bytes_down() - before)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.link.closed.store(true, Ordering::SeqCst);
        // Wakes the thread that waits in accept.
        let _ = TcpStream::connect(self.address);
    }
}

impl Link {
    fn connect(&self, client: &TcpStream, server: SocketAddr) -> io::Result<()> {
        let server = TcpStream::connect(server)?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        thread::scope(|scope| {
            scope.spawn(|| self.up.carry(client, &server));
            self.down.carry(&server, client);
        });
        Ok(())
    }
}

impl Wire {
    /// Forwards until `from` ends or `to` fails, then passes the end on.
    fn carry(&self, mut from: &TcpStream, mut to: &TcpStream) {
        let (queue, in_flight) = mpsc::sync_channel::<(Instant, Vec<u8>)>(QUEUE_PIECES);
        thread::scope(|scope| {
            scope.spawn(move || {
                for (arrival, piece) in in_flight {
                    sleep_until(arrival);
                    if to.write_all(&piece).is_err() {
                        let _ = from.shutdown(Shutdown::Both);
                        break;
                    }
                }
                let _ = to.shutdown(Shutdown::Write);
            });
            let mut buffer = vec![0; PIECE_BYTES];
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                let sent = self.reserve(length, Instant::now());
                if queue.send((sent + ROUND_TRIP / 2, buffer[..length].to_vec())).is_err() {
                    break;
                }
                sleep_until(sent - BACKLOG);
            }
            drop(queue);
        });
    }

    /// Takes the wire's next turn, and returns when the last of `bytes` will have left.
    fn reserve(&self, bytes: usize, now: Instant) -> Instant {
        self.bytes.fetch_add(bytes as u64, Ordering::SeqCst);
        let mut free_at = self.free_at.lock().unwrap_or_else(PoisonError::into_inner);
        let start = free_at.unwrap_or(now).max(now);
        *free_at.insert(start + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND))
    }
}

fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::noise::Noise;

    #[test]
    fn bytes_arrive_intact_and_are_counted_each_way_over_all_connections() {
        let request = Noise { seed: 1, bytes: 300_001 };
        let reply = Noise { seed: 2, bytes: 70_003 };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let relay = Relay::start(&listener.local_addr().unwrap().to_string()).unwrap();
        let bounded = |stream: TcpStream| {
            stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            stream
        };
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    let stream = bounded(listener.accept().unwrap().0);
                    request.check(&stream).unwrap();
                    reply.write(&stream).unwrap();
                });
                scope.spawn(|| {
                    let stream = bounded(TcpStream::connect(relay.address()).unwrap());
                    request.write(&stream).unwrap();
                    stream.shutdown(Shutdown::Write).unwrap();
                    reply.check(&stream).unwrap();
                });
            }
        });
        assert_eq!((relay.bytes_up(), relay.bytes_down()), (2 * request.bytes, 2 * reply.bytes));
    }

    #[test]
    fn wire_ignores_late_timers_and_saves_up_no_idle_time() {
        let (wire, start) = (Wire::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let two_seconds = 2 * BYTES_PER_SECOND as usize;
        assert_eq!(wire.reserve(two_seconds, at(0)), at(2));
        assert_eq!(wire.reserve(two_seconds, at(1)), at(4));
        assert_eq!(wire.reserve(two_seconds, at(10)), at(12));
    }
}
