//! Opens a TCP connection to whichever of a name's addresses answers first, as in RFC 8305.
//!
//! One address that drops packets must not keep a caller from the others. The caller bounds the wait.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::sleep;

/// How long an address has to itself before the next is dialled too. The RFC recommends this.
const HEAD_START: Duration = Duration::from_millis(250);
/// While one address is silent, those that refused are dialled again: a server may be restarting.
const REDIAL_AFTER: Duration = Duration::from_secs(1);

/// `address` is `HOST:PORT`.
pub async fn connect(address: &str) -> io::Result<TcpStream> {
    let addresses = crate::resolve(address).await?;
    let (stream, _) = connect_to_any(&addresses).await?;
    Ok(stream)
}

/// Also returns which address it was. Fails once each of them has failed.
pub async fn connect_to_any(addresses: &[SocketAddr]) -> io::Result<(TcpStream, SocketAddr)> {
    let dial = |address| async move { (address, TcpStream::connect(address).await) };
    let mut waiting = alternate_families(addresses);
    let mut never_failed: HashSet<_> = addresses.iter().copied().collect();
    let (mut attempts, mut failed) = (FuturesUnordered::new(), Vec::new());
    let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    while !never_failed.is_empty() {
        if let Some(address) = waiting.pop_front() {
            attempts.push(dial(address));
        }
        let pause = if waiting.is_empty() { REDIAL_AFTER } else { HEAD_START };
        tokio::select! {
            Some((address, outcome)) = attempts.next() => match outcome {
                Ok(stream) => return Ok((stream, address)),
                Err(error) => {
                    never_failed.remove(&address);
                    failed.push(address);
                    // A refusal says more than that this machine has no route for one family.
                    if failure.kind() != io::ErrorKind::ConnectionRefused {
                        failure = error;
                    }
                }
            },
            () = sleep(pause) => {
                if waiting.is_empty() {
                    waiting.extend(failed.drain(..));
                }
            }
        }
    }
    Err(failure)
}

/// Keeps the resolver's order within each family, and its first choice first.
fn alternate_families(addresses: &[SocketAddr]) -> VecDeque<SocketAddr> {
    let (mut preferred, mut others): (VecDeque<SocketAddr>, VecDeque<SocketAddr>) =
        addresses.iter().partition(|it| it.is_ipv6() == addresses[0].is_ipv6());
    let mut order = VecDeque::new();
    while order.len() < addresses.len() {
        order.extend(preferred.pop_front());
        order.extend(others.pop_front());
    }
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_take_turns() {
        let [a, b, c, x] =
            ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:1"].map(|it| it.parse().unwrap());
        assert_eq!(alternate_families(&[a, b, c, x]), [a, x, b, c]);
        assert_eq!(alternate_families(&[x, a, b]), [x, a, b]);
    }

    #[tokio::test]
    async fn it_fails_once_every_address_has_refused() {
        // Bound, so that nobody else has the port, and not listening.
        let sockets = [(); 2].map(|()| tokio::net::TcpSocket::new_v4().unwrap());
        let addresses = sockets.each_ref().map(|socket| {
            socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
            socket.local_addr().unwrap()
        });
        let error = connect_to_any(&addresses).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
        assert_eq!(connect_to_any(&[]).await.unwrap_err().kind(), io::ErrorKind::NotFound);
    }
}
