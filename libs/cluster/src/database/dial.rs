//! Makes the pool's connections to one host, and says what to do when it refuses.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use deadpool_postgres::ClientWrapper;
use larder_proto::{Error, Result, blocking};
use parking_lot::Mutex;
use rustls::CertificateError;
use tokio::time::timeout;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, TargetSessionAttrs};
use tokio_postgres::error::SqlState;

use super::connection::{explain, unavailable};
use super::tls::{Attempt, Plan};
use super::url::Target;

/// Plans are kept, and one made while a table was small must not scan it once it is large. A
/// session of a frozen server must not keep its locks.
const SESSION: &str = "-c search_path=larder -c synchronous_commit=on -c enable_seqscan=off \
    -c jit=off -c plan_cache_mode=force_generic_plan -c client_min_messages=warning \
    -c statement_timeout=10s -c idle_in_transaction_session_timeout=10s";

#[derive(Clone)]
pub(super) struct Dialer {
    pub name: Arc<str>,
    target: Arc<Target>,
    plan: Arc<Mutex<Arc<Plan>>>,
    /// For one new connection.
    patience: Duration,
}

impl Dialer {
    /// The URL's `connect_timeout` beats `patience`. Blocks.
    pub(super) fn new(mut target: Target, patience: Duration) -> Result<Self> {
        let config = &mut target.config;
        let options = format!("{} {SESSION}", config.get_options().unwrap_or_default());
        config.options(options).target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_application_name().is_none() {
            config.application_name("larder");
        }
        let patience = config.get_connect_timeout().copied().unwrap_or(patience);
        let name = target.name();
        let plan = Arc::new(Mutex::new(Arc::new(Plan::load(&target.tls, &name)?)));
        Ok(Self { name: name.into(), target: Arc::new(target), plan, patience })
    }

    /// Tries the host's addresses in the order in which they answer. The library would wait for
    /// each in turn, and it takes no socket, so a probe picks the address for it. `failure` keeps
    /// the first refusal, which says more than the silence of another address.
    async fn connect(&self, failure: &mut Option<Error>) -> Option<ClientWrapper> {
        let mut addresses = self.addresses().await;
        if addresses.len() < 2 {
            match self.log_in(self.target.config.clone()).await {
                Ok(client) => return Some(client),
                Err(error) => *failure = Some(error),
            }
            return None;
        }
        while !addresses.is_empty() {
            let address = match larder_access::connect_to_any(&addresses).await {
                Ok((_probe, address)) => address,
                Err(error) => {
                    failure.get_or_insert(unavailable(&self.name, error));
                    break;
                }
            };
            addresses.retain(|other| *other != address);
            let mut config = self.target.config.clone();
            config.hostaddr(address.ip());
            match self.log_in(config).await {
                Ok(client) => return Some(client),
                Err(error) => failure.get_or_insert(error),
            };
        }
        None
    }

    /// Empty unless the URL gives one name to look up. The library reports a name that has none.
    async fn addresses(&self) -> Vec<SocketAddr> {
        let config = &self.target.config;
        let ([Host::Tcp(name)], []) = (config.get_hosts(), config.get_hostaddrs()) else {
            return Vec::new();
        };
        let port = config.get_ports().first().copied().unwrap_or(5432);
        match name.parse() {
            Ok(ip) => vec![SocketAddr::new(ip, port)],
            Err(_) => larder_access::resolve(&format!("{name}:{port}")).await.unwrap_or_default(),
        }
    }

    async fn log_in(&self, config: Config) -> Result<ClientWrapper> {
        let plan = self.plan.lock().clone();
        let outcome = self.follow(&plan, config).await;
        if outcome.is_err() && plan.may_be_reloaded() {
            // A certificate may have been renewed since its file was read.
            let (target, name) = (self.target.clone(), self.name.clone());
            if let Ok(plan) = blocking(move || Plan::load(&target.tls, &name)).await {
                *self.plan.lock() = Arc::new(plan);
            }
        }
        outcome
    }

    async fn follow(&self, plan: &Plan, config: Config) -> Result<ClientWrapper> {
        if let Some((attempt, proof)) = &plan.full_check {
            match open(attempt, config.clone()).await {
                Ok(client) => {
                    proof.record().await;
                    return Ok(client);
                }
                Err(error) if proof.exists() && refused_certificate(&error).is_some() => {
                    return Err(advise(&self.explain(plan, &error), &proof.advice()));
                }
                Err(error) if proof.exists() => return Err(self.explain(plan, &error)),
                Err(_) => {}
            }
        }
        let first = match open(&plan.first, config.clone()).await {
            Ok(client) => return Ok(client),
            Err(error) => self.explain(plan, &error),
        };
        let Some(attempt) = &plan.second else { return Err(first) };
        open(attempt, config).await.map_err(|error| match self.explain(plan, &error) {
            second if second == first => first,
            second => advise(&first, &format!("at the second try, {second}")),
        })
    }

    fn explain(&self, plan: &Plan, error: &tokio_postgres::Error) -> Error {
        if let Some(refusal) = refused_certificate(error) {
            return unavailable(&self.name, refusal);
        }
        let plain = explain(&self.name, error);
        let says = |words| plain.to_string().contains(words);
        let is_unauthorized = error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
        let is_alert = matches!(tls_error(error), Some(rustls::Error::AlertReceived(_)));
        // The database hangs up right after its alert, and that can overtake the alert.
        let is_cut = !plan.about_own_certificate.is_empty()
            && io_error(error).is_some_and(|it| matches!(it.kind(), BrokenPipe | ConnectionReset));
        if is_alert || is_cut || is_unauthorized && says("certificate") {
            advise(&plain, &plan.about_own_certificate)
        } else if says("does not support TLS") {
            advise(&plain, "turn on ssl there, or do without TLS by ?sslmode=disable")
        } else if is_unauthorized && says("no encryption") {
            advise(&plain, "if it wants TLS, give ?sslmode=verify-full")
        } else if says("password missing") {
            advise(&plain, "set PGPASSWORD")
        } else {
            plain
        }
    }
}

impl Manager for Dialer {
    type Type = ClientWrapper;
    type Error = Error;

    async fn create(&self) -> Result<ClientWrapper> {
        let mut failure = None;
        match timeout(self.patience, self.connect(&mut failure)).await {
            Ok(Some(client)) => Ok(client),
            _ => Err(failure.unwrap_or_else(|| unavailable(&self.name, "no answer in time"))),
        }
    }

    async fn recycle(&self, client: &mut ClientWrapper, _: &Metrics) -> RecycleResult<Error> {
        if client.is_closed() { Err(RecycleError::message("it is closed")) } else { Ok(()) }
    }
}

async fn open(
    attempt: &Attempt,
    mut config: Config,
) -> Result<ClientWrapper, tokio_postgres::Error> {
    let (client, connection) = config.ssl_mode(attempt.mode).connect(attempt.tls.clone()).await?;
    // Its failure reaches whoever uses the client next.
    let driver = tokio::spawn(async move { drop(connection.await) });
    Ok(ClientWrapper::new(client, driver))
}

/// Why this side has refused the database's certificate, if it has.
fn refused_certificate(error: &tokio_postgres::Error) -> Option<&rustls::OtherError> {
    match tls_error(error)? {
        rustls::Error::InvalidCertificate(CertificateError::Other(refusal)) => Some(refusal),
        _ => None,
    }
}

fn tls_error(error: &tokio_postgres::Error) -> Option<&rustls::Error> {
    io_error(error)?.get_ref()?.downcast_ref()
}

fn io_error(error: &tokio_postgres::Error) -> Option<&std::io::Error> {
    std::error::Error::source(error)?.downcast_ref()
}

fn advise(error: &Error, advice: &str) -> Error {
    Error::new(error.errno(), format!("{error}; {advice}"))
}
