//! HTTP/2 settings for both ends of every connection. tonic's defaults suit small calls on a LAN.

use std::time::Duration;

use tonic::transport::{Endpoint, Server};

/// The link that one transfer should fill: 1 Gbit/s with a round trip of 130 ms.
const LINK_BYTES_PER_SECOND: u64 = 125_000_000;
const ROUND_TRIP_MS: u64 = 130;

/// How much one transfer keeps in flight.
pub const WINDOW_BYTES: u64 = LINK_BYTES_PER_SECOND * ROUND_TRIP_MS / 1000;

/// Room for two full streams, so that one that is not being read cannot stall the rest.
const CONNECTION_WINDOW_BYTES: u32 = 2 * WINDOW_BYTES as u32;
const FRAME_BYTES: u32 = 1 << 20;

/// A peer that answers no HTTP/2 ping for this long is gone, and what it held is released.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(120);

pub fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(WINDOW_BYTES as u32)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        // Every pinned version and every session is a stream. Their limits give a clear error;
        // HTTP/2's would make the caller wait.
        .max_concurrent_streams(1 << 20)
        // Ending many sessions at once resets as many streams, which h2 would take for a flood.
        .http2_max_pending_accept_reset_streams(Some(1 << 14))
        .http2_max_local_error_reset_streams(Some(usize::MAX))
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
}

/// An endpoint for use with a connector, which decides where it really leads.
pub fn endpoint() -> Endpoint {
    Endpoint::from_static("http://larder")
        .initial_stream_window_size(WINDOW_BYTES as u32)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .http2_max_local_error_reset_streams(usize::MAX)
}

/// The innermost cause of a transport failure, which is the one that people can act on.
pub fn root_cause(status: &tonic::Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}

/// Whether `text` is `HOST:PORT`, with an IPv6 host in brackets.
pub fn is_host_and_port(text: &str) -> bool {
    let is_name = |host: &str| {
        !host.is_empty() && host.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c))
    };
    text.parse::<std::net::SocketAddr>().is_ok()
        || text.split_once(':').is_some_and(|(host, n)| is_name(host) && n.parse::<u16>().is_ok())
}
