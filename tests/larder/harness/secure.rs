//! Daemons with TLS and tickets, for the tests of access, limits and operation.

use larder_client::Client;

use super::server::own_host;
use super::{Daemon, Outcome, Sandbox, finish};

/// A server that exports `export` of its home.
pub(crate) struct SecureServer(pub Daemon);

/// A proxy, which derefs to a client of it.
pub(crate) struct SecureProxy {
    pub daemon: Daemon,
    client: Client,
}

pub(crate) async fn run(home: &Sandbox, line: &str) -> Outcome {
    finish(home.larder(&line.split(' ').collect::<Vec<_>>()), b"").await
}

impl SecureServer {
    pub(crate) async fn start(flags: &[&str]) -> Self {
        Self::behind(&[], flags).await
    }

    pub(crate) async fn behind(wrapper: &[&str], flags: &[&str]) -> Self {
        let home = Sandbox::new();
        home.write("export/f", "soup");
        let args = [&["serve", "--root", "export"], flags].concat();
        Self(Daemon::start(home, owned(wrapper), &args, &format!("{}:0", own_host())).await)
    }

    /// `larder ticket create WORDS`.
    pub(crate) async fn ticket(&self, words: &str) -> String {
        run(&self.0.home, &format!("ticket create {words}")).await.text()
    }

    /// A proxy of another user, with a new ticket.
    pub(crate) async fn proxy(&self, ticket: &str, flags: &[&str]) -> SecureProxy {
        SecureProxy::with_ticket(self.ticket(ticket).await, flags).await
    }

    /// Words that make a command this server's user's.
    pub(crate) fn as_its_user(&self) -> Vec<String> {
        vec!["env".to_owned(), format!("XDG_STATE_HOME={}", self.0.home.path("").display())]
    }
}

impl SecureProxy {
    pub(crate) async fn with_ticket(ticket: impl AsRef<[u8]>, flags: &[&str]) -> Self {
        let home = Sandbox::new();
        home.write("ticket", ticket);
        Self::launch(home, Vec::new(), &[&["--ticket", "ticket"], flags].concat()).await
    }

    pub(crate) async fn launch(home: Sandbox, wrapper: Vec<String>, flags: &[&str]) -> Self {
        let listen = format!("unix:{}", home.path("socket").display());
        let daemon = Daemon::start(home, wrapper, &[&["proxy"], flags].concat(), &listen).await;
        Self { client: Client::connect(&listen.parse().unwrap()).await.unwrap(), daemon }
    }

    /// Checks that reading fails with this errno, and a message that mentions `cause`.
    pub(crate) async fn assert_refused(&self, errno: &str, cause: &str) {
        let error = self.read("f").await.unwrap_err();
        assert!(error.errno_name() == errno && error.to_string().contains(cause), "{error:?}");
    }
}

impl std::ops::Deref for SecureProxy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

pub(crate) fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}

/// TLS to where a ticket leads, and apart from that its credential.
pub(crate) fn channel_of(ticket: &str) -> (tonic::transport::Channel, larder_access::Credential) {
    let ticket = larder_access::Ticket::parse(ticket.as_bytes()).unwrap();
    let dialer = larder_access::Dialer::new(Some(&ticket)).unwrap();
    (channel_to(&ticket.addresses[0], dialer.clone()), dialer.credential)
}

pub(crate) fn channel_to(
    address: &str,
    dialer: larder_access::Dialer,
) -> tonic::transport::Channel {
    let address = address.to_owned();
    larder_proto::transport::endpoint().connect_with_connector_lazy(tower::service_fn(move |_| {
        let (dialer, address) = (dialer.clone(), address.clone());
        async move {
            let stream = tokio::net::TcpStream::connect(address).await?;
            dialer.secure(stream).await.map(hyper_util::rt::TokioIo::new)
        }
    }))
}
