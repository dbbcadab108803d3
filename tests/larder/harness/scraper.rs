//! Reads a daemon's metrics as Prometheus would.

use std::sync::Arc;

use larder_access::Socket;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Daemon, run};

#[derive(Clone)]
pub(crate) struct Scraper {
    pub address: String,
    /// Without one it speaks plain HTTP.
    pub certificate: Option<String>,
    pub ticket: String,
}

impl Scraper {
    /// For a daemon with `--insecure`.
    pub(crate) fn plain(daemon: &Daemon) -> Self {
        let log = daemon.log();
        let address = log.rsplit_once("metrics on ").unwrap().1.lines().next().unwrap().to_owned();
        Self { address, certificate: None, ticket: String::new() }
    }

    /// Issues the ticket `prometheus`. A proxy's log names its state folder.
    pub(crate) async fn of(daemon: &Daemon) -> Self {
        let log = daemon.log();
        let folder = log.split_once("--state-dir \"").and_then(|(_, rest)| rest.split('"').next());
        let flag = folder.map_or_else(String::new, |folder| format!(" --state-dir {folder}"));
        let ticket = async |words| run(&daemon.home, &format!("ticket {words}{flag}")).await.text();
        Self {
            certificate: Some(ticket("certificate").await),
            ticket: ticket("create prometheus --metrics-only").await.trim().to_owned(),
            ..Self::plain(daemon)
        }
    }

    pub(crate) async fn metric(&self, name: &str) -> u64 {
        let text = self.get("/metrics").await;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
    }

    /// The whole response, with its status line.
    pub(crate) async fn get(&self, path: &str) -> String {
        let mut stream = self.connect().await;
        let headers = format!("Host: larder\r\nAuthorization: Bearer {}", self.ticket);
        let request = format!("GET {path} HTTP/1.1\r\n{headers}\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        response
    }

    async fn connect(&self) -> Box<dyn Socket> {
        let stream = TcpStream::connect(&self.address).await.unwrap();
        let Some(pem) = &self.certificate else { return Box::new(stream) };
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(pem.as_bytes()).unwrap()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = rustls::ClientConfig::builder_with_provider(provider);
        let config = config.with_safe_default_protocol_versions().unwrap();
        let config = config.with_root_certificates(roots).with_no_client_auth();
        let tls = tokio_rustls::TlsConnector::from(Arc::new(config));
        Box::new(tls.connect("larder".try_into().unwrap(), stream).await.unwrap())
    }
}
